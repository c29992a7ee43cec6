"""A sheet of netting sets: each one's credit spread, recovery and collateral agreement."""

import math
import re
from typing import Any

import numpy as np

from levylibor_jax.files.settings import AgreementSettings
from levylibor_jax.files.sheets.cells import CURRENCIES, Reader, as_name, is_missing, words
from levylibor_jax.files.sheets.choosing import read_sheets
from levylibor_jax.files.sheets.columns import Column
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.tables import SheetTable, find_table
from levylibor_jax.files.sheets.units import read_numbers, unit_in
from levylibor_jax.files.trades.columns import SCALE
from levylibor_jax.files.trades.scales import amount_scale

UNLIMITED = ("inf", "infinite", "infinity", "unlimited")

_THEIRS = r"((their|counter ?party|cpty) )?"
_OURS = r"(own|our) "
_TRANSFER = r"(min(imum)? transfer( amount)?|mta)"
_IN_MONEY = rf"( (in|{CURRENCIES}|{SCALE}))*"
_DESCRIPTIONS = r"notes?|comments?|description|rating|sector|country|lei"


def _amounts(table: SheetTable, role: str) -> list[float | None]:
    scale = amount_scale(table, role)
    found: list[float | None] = []
    for row, cell in table.cells(role):
        amount = math.inf if words(cell) in UNLIMITED else None if cell == "" else table.reader.amount(cell, row)
        if amount is None and cell != "":
            raise table.reader.error(f"the {role.replace('_', ' ')} {cell!r} is no amount; write 0, 250k or inf.", row)
        found.append(amount and amount * scale)
    return found


def _recoveries(table: SheetTable, role: str) -> np.ndarray:
    values, scales = read_numbers(table.reader, role, table.cells(role))
    in_percent = unit_in(table.header(role)) == "percent" or np.any(np.isnan(scales) & (values > 1))
    return values / np.nan_to_num(scales, nan=100.0 if in_percent else 1.0)


def _margin_period(table: SheetTable, row: int, cell: Cell) -> str | None:
    if is_missing(cell) or table.reader.number(cell, row) is None:
        return None if is_missing(cell) else str(cell)
    said = set(table.header("margin_period").split())
    if not said & {"business", "bd", "calendar"}:
        raise table.reader.error(f"the margin period {cell} does not say which days it counts; write 10BD or 14D.", row)
    return f"{table.reader.number(cell, row)[0]:g}{'CD' if 'calendar' in said else 'BD'}"  # type: ignore[index]


def _margin_periods(table: SheetTable, role: str) -> list[str | None]:
    return [_margin_period(table, row, cell) for row, cell in table.cells(role)]


COLUMNS = {
    "name": Column(r"netting( ?(set|agreement))?( ?(name|id))?|name", "as the trades name it", title="netting set"),
    "counterparty": Column(r"(counter ?party|cpty|client)( ?(name|id))?", "in its place"),
    "spread": Column(r"((credit|cds) )?spread", "the counterparty's credit spread, with its unit", SheetTable.spreads),
    "recovery": Column(r"recovery( rate)?", "its recovery rate; by default 40%", _recoveries),
    "threshold": Column(rf"{_THEIRS}threshold{_IN_MONEY}", "what they need not cover: 0, `5m` or `inf`", _amounts),
    "own_threshold": Column(rf"{_OURS}threshold{_IN_MONEY}", "ours; by default the same", _amounts),
    "minimum_transfer": Column(_THEIRS + _TRANSFER + _IN_MONEY, "theirs; by default 0", _amounts),
    "own_minimum_transfer": Column(_OURS + _TRANSFER + _IN_MONEY, "ours; by default the same", _amounts),
    "independent_amount": Column(
        rf"(independent amount( held)?|ia){_IN_MONEY}", "what we hold; negative if they do", _amounts
    ),
    "margin_period": Column(
        r"(margin period( of risk)?|mpor|mpr)( (in|business|calendar|days|bd))*",
        "of risk; by default `10BD`",
        _margin_periods,
    ),
}


def read_agreements(settings: AgreementSettings) -> dict[str, dict[str, Any]]:
    """For each netting set, the terms whose cells are filled."""

    def read(reader: Reader) -> dict[str, dict[str, Any]]:
        table = find_table(reader, COLUMNS, [("name", "counterparty")])
        terms = (role for role, column in COLUMNS.items() if column.holds and role in table)
        columns = {role: np.asarray(COLUMNS[role].holds(table, role)).tolist() for role in terms}
        parties = table.cells("counterparty")
        found: dict[str, dict[str, Any]] = {}
        for place, (row, cell) in enumerate(table.cells("name") if "name" in table else parties):
            name = as_name(cell)
            if not name or name in found:
                raise reader.error(
                    f"{name!r} has a row already; keep one." if name else "it has no name; add one.", row
                )
            cells = {role: column[place] for role, column in columns.items()}
            found[name] = {
                role: term for role, term in cells.items() if isinstance(term, str) or not np.isnan(np.float64(term))
            }
        table.close_unless(lambda header, _: not re.fullmatch(_DESCRIPTIONS, header))
        reader.account.found.append(f"{len(found)} netting sets")
        return found

    return read_sheets(settings, read)[0]

"""A sheet of netting sets: each one's credit spread, recovery and collateral agreement."""

import math
import re
from typing import Any

import numpy as np

from levylibor_jax.files.sheets.cells import CURRENCIES, Reader, is_missing, words
from levylibor_jax.files.sheets.choosing import Explain, read_sheets
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.tables import SheetTable, find_table, with_stated_unit
from levylibor_jax.files.sheets.units import read_numbers, unit_in
from levylibor_jax.files.trades.columns import SCALE
from levylibor_jax.files.trades.scales import amount_scale

AMOUNTS = ("threshold", "own_threshold", "minimum_transfer", "own_minimum_transfer", "independent_amount")
UNLIMITED = ("inf", "infinite", "infinity", "unlimited")

_THEIRS = r"((their|counter ?party|cpty) )?"
_OURS = r"(own|our) "
_TRANSFER = r"(min(imum)? transfer( amount)?|mta)"
_IN_MONEY = rf"( (in|{CURRENCIES}|{SCALE}))*"
_COLUMNS = {
    "name": r"netting( ?(set|agreement))?( ?(name|id))?|name",
    "counterparty": r"(counter ?party|cpty|client)( ?(name|id))?",
    "spread": r"((credit|cds) )?spread",
    "recovery": r"recovery( rate)?",
    "threshold": rf"{_THEIRS}threshold{_IN_MONEY}",
    "own_threshold": rf"{_OURS}threshold{_IN_MONEY}",
    "minimum_transfer": _THEIRS + _TRANSFER + _IN_MONEY,
    "own_minimum_transfer": _OURS + _TRANSFER + _IN_MONEY,
    "independent_amount": rf"(independent amount( held)?|ia){_IN_MONEY}",
    "margin_period": r"(margin period( of risk)?|mpor|mpr)( (in|business|calendar|days|bd))*",
}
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


def _recoveries(table: SheetTable) -> np.ndarray:
    values, scales = read_numbers(table.reader, "recovery", table.cells("recovery"))
    in_percent = unit_in(table.header("recovery")) == "percent" or np.any(np.isnan(scales) & (values > 1))
    return values / np.nan_to_num(scales, nan=100.0 if in_percent else 1.0)


def _margin_period(table: SheetTable, row: int, cell: Cell) -> str | None:
    if is_missing(cell) or table.reader.number(cell, row) is None:
        return None if is_missing(cell) else str(cell)
    said = set(table.header("margin_period").split())
    if not said & {"business", "bd", "calendar"}:
        raise table.reader.error(f"the margin period {cell} does not say which days it counts; write 10BD or 14D.", row)
    return f"{table.reader.number(cell, row)[0]:g}{'CD' if 'calendar' in said else 'BD'}"  # type: ignore[index]


def read_agreements(
    source: Any, *, sheet: str | None, encoding: str | None, explain: Explain, **options: Any
) -> dict[str, dict[str, Any]]:
    """For each netting set, the terms whose cells are filled."""

    def read(reader: Reader) -> dict[str, dict[str, Any]]:
        table = find_table(reader, _COLUMNS, [("name", "counterparty")])
        columns: dict[str, Any] = {role: _amounts(table, role) for role in AMOUNTS if role in table}
        columns |= {"spread": with_stated_unit(table, "spread").tolist(), "recovery": _recoveries(table).tolist()}
        columns["margin_period"] = [_margin_period(table, *own) for own in table.cells("margin_period")]
        parties = table.cells("counterparty")
        found: dict[str, dict[str, Any]] = {}
        for place, (row, cell) in enumerate(table.cells("name") if "name" in table else parties):
            name = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
            if not name or name in found:
                raise reader.error(
                    f"{name!r} has a row already; keep one." if name else "it has no name; add one.", row
                )
            cells = {role: column[place] for role, column in columns.items()}
            found[name] = {
                role: own for role, own in cells.items() if isinstance(own, str) or not np.isnan(np.float64(own))
            }
        table.close_unless(lambda header, _: not re.fullmatch(_DESCRIPTIONS, header))
        reader.account.found.append(f"{len(found)} netting sets")
        return found

    return read_sheets(source, "netting-sets", read, explain, sheet, encoding, **options)[0]

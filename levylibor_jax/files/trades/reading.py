"""Reading a book of trades from a user's table."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from levylibor_jax.dates.fixings import as_fixings
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import one_valuation_date, valuation_day
from levylibor_jax.files.fixings.reading import fixings_by_index
from levylibor_jax.files.sheets.cells import Reader, choose, is_missing, words
from levylibor_jax.files.sheets.choosing import Columns, Explain, read_sheets
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.subjects import Subject
from levylibor_jax.files.sheets.tables import NoTable, SheetTable, find_table, is_footer
from levylibor_jax.files.sheets.units import RATE_UNITS, read_numbers, read_rates, unit_in
from levylibor_jax.files.trades.batching import Batcher
from levylibor_jax.files.trades.booked import Trades
from levylibor_jax.files.trades.cells import SOLVABLE, SOLVE, Row, split_schedule
from levylibor_jax.files.trades.columns import COLUMNS, HEADERS, could_state_a_term
from levylibor_jax.files.trades.kinds import with_types
from levylibor_jax.files.trades.netting import netting_sets_in
from levylibor_jax.files.trades.scales import notional_scale
from levylibor_jax.files.trades.titles import with_title_terms
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_TRADES, check_size
from levylibor_jax.support.promotion import usual_promotion


@usual_promotion()
def read_trades(
    source: Any,
    market: TermStructure,
    *,
    fixings: Any = None,
    fixings_unit: str | None = None,
    fixings_sheet: str | None = None,
    fixings_columns: Columns = None,
    indices: Sequence[Index] = (),
    strike_unit: str | None = None,
    trade_type: str | None = None,
    no_basis: bool = False,
    until: Any = None,
    netting_sets: bool = False,
    sheet: str | None = None,
    columns: Columns = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Trades:
    """Caps, swaps, swaptions, bonds, callables, CMS and digitals, for `market`, which may be a model.

    docs/files.md lists the columns. A bad trade raises an error that names its row.

    Args:
        fixings: a file of past fixings, or a dict of rates by date.
        indices: your own, which the `index` column may then name.
        trade_type: the type of every row, for a sheet with no column of types.
        no_basis: project an index for which the model has no curve on the model's own, in place of refusing it.
        until: the second day of a profit and loss. Up to then, `exercised` may be about a date that is still to come.
        netting_sets: read each trade's, from a column of netting sets or else of counterparties.
    """
    choose("strike_unit", strike_unit, RATE_UNITS)
    if not isinstance(market, TermStructure):
        raise InputError(f"market is a {type(market).__name__}; give a model, or a term structure.")
    today = one_valuation_date(market.valuation_date, valuation_day(valuation_date), "the model")
    conventions: dict[str, Any] = {"decimal": decimal, "date_order": date_order}
    by_index: Mapping[Subject, Any] = {Subject(): fixings}
    if fixings is not None and not isinstance(fixings, Mapping):
        short_rate = float(np.asarray(market.forwards)[0])
        by_index = fixings_by_index(
            fixings, fixings_unit, short_rate, explain, fixings_sheet, encoding, columns=fixings_columns, **conventions
        )
    past = {name: as_fixings(rates) for name, rates in by_index.items()}
    own_indices = {index.name.upper(): index for index in (market.index, *indices) if index is not None}

    def read(reader: Reader) -> Trades:
        picked = reader.picked.pop("netting_set", None) if netting_sets else None
        table = with_title_terms(_table_in(reader, trade_type), market.index)
        sets = netting_sets_in(table, picked) if netting_sets else None
        check_size("trades", len(table.rows), MAX_TRADES, "split the book")
        rows = _rows(table, market, own_indices, strike_unit, no_basis)
        table.close_unless(could_state_a_term)
        return dataclasses.replace(Batcher(rows, market, past, valuation_day(until)).trades(), netting_sets=sets)

    return read_sheets(
        source, "trades", read, explain, sheet, encoding, valuation_date=today, columns=columns, **conventions
    )[0]


def _table_in(reader: Reader, trade_type: str | None) -> SheetTable:
    rates = ("strike", "coupon", "cap_strike", "floor_strike", "length", "spread", "issue_date", "clean_price")
    of_hedges = ("pay_index", "futures_price")
    required = [(*rates, *of_hedges), ("start", "expiry", "end", "tenor", "contract")]
    try:
        table = find_table(reader, HEADERS, [("type",), *required], _is_trade)
    except NoTable:
        table = find_table(reader, HEADERS, required)
    return with_types(table, trade_type)


def _is_trade(cells: list[Cell], columns: dict[str, list[int]]) -> bool:
    """A row with a type is a trade, whatever its name."""
    kind = cells[columns["type"][0]]
    others = [cells[found[0]] for role, found in columns.items() if role != "type"]
    return kind != "" and not is_footer([kind]) and any(cell != "" for cell in others)


def _is_at_the_money(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.upper().startswith("ATM")


def _is_unknown(role: str, cell: Cell) -> bool:
    return role in SOLVABLE and isinstance(cell, str) and cell.lower() == SOLVE


def _offset(reader: Reader, cell: Cell, row: int) -> float:
    """Of a strike such as ATM+50bp."""
    if not (text := re.sub(r"^ATMF?|\s", "", str(cell), flags=re.I)):
        return 0.0
    number, unit = reader.number(text.removeprefix("+"), row) or (0.0, None)
    if unit is None or text[0].isdigit():
        raise reader.error(f"strike is {cell!r}; write it as ATM, ATM+50bp or ATM-0.5%.", row)
    return number / (100 if unit == "percent" else 10_000)


def _rates(table: SheetTable, role: str, unit: str | None) -> dict[int, list[float]]:
    """By row."""
    reader = table.reader
    header = table.header(role)
    given = [(row, cell) for row, cell in table.cells(role) if not is_missing(cell) and not _is_unknown(role, cell)]
    offsets = {row: [_offset(reader, cell, row)] for row, cell in given if role == "strike" and _is_at_the_money(cell)}
    cells = [(row, part) for row, cell in given if row not in offsets for part in split_schedule(cell)]
    if role.endswith(("spread", "oas")):
        values, scales = read_numbers(reader, role, cells)
        if (unit := unit_in(header)) is None and np.any(np.abs(values[np.isnan(scales)]) > 0.02):
            raise reader.error(f"the spreads have no unit; write them as 25bp, or head the column '{role} (bp)'.")
        unit = unit or "decimal"
    elif unit_in(header) is None:
        titled = (re.search(rf"\b{role}s? (are )?in \S+", words(line)) for line in table.surroundings)
        header = next((match[0] for match in titled if match), header)
    found = defaultdict(list, offsets)
    for (row, _), rate in zip(
        cells,
        read_rates(reader, role.replace("_", " "), cells, header, unit, "--strike-unit", True).tolist(),
        strict=True,
    ):
        found[row].append(rate)
    return found


def _rows(
    table: SheetTable, market: TermStructure, indices: dict[str, Index], strike_unit: str | None, no_basis: bool
) -> list[Row]:
    reader = table.reader
    rates = {role: _rates(table, role, strike_unit) for role in table.columns if COLUMNS[role].holds == "rate"}
    columns = {role: table.cells(role, holes=role in ("name", "id")) for role in table.columns}
    headers = {role: table.header(role) for role in table.columns}
    if len({words(cell) for _, cell in columns.get("currency", []) if cell != ""}) > 1:
        raise reader.error("its trades are in several currencies, and a model has one; split the book.")
    scale = notional_scale(table)
    rows = []
    for position, row in enumerate(table.rows):
        cells = {role: cell for role, each in columns.items() if (cell := each[position][1]) != ""}
        cells = {role: cell for role, cell in cells.items() if role in ("name", "id") or not is_missing(cell)}
        own_rates = {role: each[row] for role, each in rates.items() if row in each}
        rows.append(
            Row(
                table,
                row,
                cells,
                own_rates,
                headers,
                market,
                indices,
                no_basis,
                scale,
                _is_at_the_money(cells.get("strike", "")),
            )
        )
    # Until it is solved for, a rate stands at the mean forward, and a spread or a fee at a basis point.
    level = float(np.mean(np.asarray(market.forwards)))
    return [
        row.at(level if role.endswith(("strike", "coupon")) else BP) if (role := row.unknown) else row for row in rows
    ]

"""Reading a book of trades from a user's table."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from levylibor_jax.dates.fixings import as_fixings
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import one_valuation_date, valuation_day
from levylibor_jax.files.fixings.reading import fixings_by_index
from levylibor_jax.files.settings import FixingsSettings, TradeSettings, taking
from levylibor_jax.files.sheets.cells import Reader, is_missing, words
from levylibor_jax.files.sheets.choosing import read_sheets
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.subjects import Subject
from levylibor_jax.files.sheets.tables import NoTable, SheetTable, find_table, is_footer
from levylibor_jax.files.sheets.units import read_rates, unit_in, unit_of_spreads
from levylibor_jax.files.trades.batching import Batcher
from levylibor_jax.files.trades.booked import Trades
from levylibor_jax.files.trades.cells import SOLVABLE, SOLVE, Row, is_at_the_money, split_schedule
from levylibor_jax.files.trades.columns import COLUMNS, could_state_a_term
from levylibor_jax.files.trades.kinds import with_types
from levylibor_jax.files.trades.netting import netting_sets_in
from levylibor_jax.files.trades.scales import notional_scale
from levylibor_jax.files.trades.titles import with_title_terms
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_TRADES, check_size
from levylibor_jax.support.promotion import usual_promotion

_LARGEST_SPREAD = 0.02


@taking(TradeSettings)
@usual_promotion()
def read_trades(settings: TradeSettings) -> Trades:
    """Caps, swaps, swaptions, bonds, callables, CMS and digitals, for `market`, which may be a model.

    docs/files.md lists the columns. A bad trade raises an error that names its row. `fixings` is a file, or a dict of
    rates by date.
    """
    market, fixings = settings.market, settings.fixings
    if not isinstance(market, TermStructure):
        raise InputError(f"market is a {type(market).__name__}; give a model, or a term structure.")
    today = one_valuation_date(market.valuation_date, valuation_day(settings.valuation_date), "the model")
    by_index: Mapping[Subject, Any] = {Subject(): fixings}
    if fixings is not None and not isinstance(fixings, Mapping):
        theirs = {
            "rate_unit": settings.fixings_unit,
            "sheet": settings.fixings_sheet,
            "columns": settings.fixings_columns,
        }
        short_rate = float(np.asarray(market.forwards)[0])
        by_index = fixings_by_index(settings.for_sheet(FixingsSettings, fixings, **theirs), short_rate)
    past = {name: as_fixings(rates) for name, rates in by_index.items()}
    own_indices = {index.name.upper(): index for index in (market.index, *settings.indices) if index is not None}

    def read(reader: Reader) -> Trades:
        picked = reader.picked.pop("netting_set", None) if settings.netting_sets else None
        table = with_title_terms(_table_in(reader, settings.trade_type), market.index)
        sets = netting_sets_in(table, picked) if settings.netting_sets else None
        check_size("trades", len(table.rows), MAX_TRADES, "split the book")
        rows = _rows(table, settings, own_indices)
        table.close_unless(could_state_a_term)
        return dataclasses.replace(
            Batcher(rows, market, past, valuation_day(settings.until)).trades(), netting_sets=sets
        )

    return read_sheets(dataclasses.replace(settings, valuation_date=today), read)[0]


def _table_in(reader: Reader, trade_type: str | None) -> SheetTable:
    rates = ("strike", "coupon", "cap_strike", "floor_strike", "length", "spread", "issue_date", "clean_price")
    of_hedges = ("pay_index", "futures_price")
    required = [(*rates, *of_hedges), ("start", "expiry", "end", "tenor", "contract")]
    try:
        table = find_table(reader, COLUMNS, [("type",), *required], _is_trade)
    except NoTable:
        table = find_table(reader, COLUMNS, required)
    return with_types(table, trade_type)


def _is_trade(cells: list[Cell], columns: dict[str, list[int]]) -> bool:
    """A row with a type is a trade, whatever its name."""
    kind = cells[columns["type"][0]]
    others = [cells[found[0]] for role, found in columns.items() if role != "type"]
    return kind != "" and not is_footer([kind]) and any(cell != "" for cell in others)


def _is_unknown(role: str, cell: Cell) -> bool:
    return role in SOLVABLE and isinstance(cell, str) and cell.lower() == SOLVE


def _offset(reader: Reader, cell: Cell, row: int) -> float:
    """How far a strike such as ATM+50bp lies from the money."""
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
    offsets = {row: [_offset(reader, cell, row)] for row, cell in given if role == "strike" and is_at_the_money(cell)}
    cells = [(row, part) for row, cell in given if row not in offsets for part in split_schedule(cell)]
    if COLUMNS[role].holds == "spread":
        unit = unit_of_spreads(reader, role, cells, header, _LARGEST_SPREAD)
    elif unit_in(header) is None:
        titled = (re.search(rf"\b{role}s? (are )?in \S+", words(line)) for line in table.surroundings)
        header = next((match[0] for match in titled if match), header)
    found = defaultdict(list, offsets)
    rates = read_rates(reader, role.replace("_", " "), cells, header, unit, "--strike-unit", True)
    for (row, _), rate in zip(cells, rates.tolist(), strict=True):
        found[row].append(rate)
    return found


def _rows(table: SheetTable, settings: TradeSettings, indices: dict[str, Index]) -> list[Row]:
    reader = table.reader
    of_rates = (role for role in table.columns if COLUMNS[role].holds in ("rate", "spread"))
    rates = {role: _rates(table, role, settings.strike_unit) for role in of_rates}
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
        rows.append(Row(table, row, cells, own_rates, headers, settings.market, indices, settings.no_basis, scale))
    # Until it is solved for, a rate stands at the mean forward, and a spread or a fee at a basis point.
    level = float(np.mean(np.asarray(settings.market.forwards)))
    return [
        row.at(level if role.endswith(("strike", "coupon")) else BP) if (role := row.unknown) else row for row in rows
    ]

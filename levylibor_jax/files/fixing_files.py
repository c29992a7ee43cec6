"""Reading past fixings from a user's table."""

import dataclasses
import datetime
from typing import Any

import numpy as np

from levylibor_jax.dates.indices import find_index
from levylibor_jax.files.account import listed
from levylibor_jax.files.cells import Reader, choose, is_missing, words
from levylibor_jax.files.choosing import Columns, Explain, read_sheets
from levylibor_jax.files.grids import Cell
from levylibor_jax.files.tables import Table, find_table
from levylibor_jax.files.units import RATE_UNITS, read_rates, unit_in
from levylibor_jax.support.errors import InputError

Rates = dict[datetime.date, float]

_NAMES = r"([a-z]{3} )?(sofr|estr|str|sonia|saron|tona|euribor ?\d+ ?m|\d+ ?m euribor)"
_COLUMNS = {
    "date": r"(fixing |effective |observation |reference )?date|day",
    "index": r"index( name)?|rate type|name",
    "rate": r"(fixing )?(rates?|fixings?|value|last|close)",
    "named_rate": rf"{_NAMES}( rate| fixing)?",
}


def read_fixings(
    source: Any,
    *,
    index: Any = None,
    rate_unit: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    explain: Explain = print,
) -> Rates:
    """Past rates by date, as a product takes them. `index` picks one from a file that holds several."""
    options = {"decimal": decimal, "date_order": date_order, "columns": columns}
    by_index = fixings_by_index(source, rate_unit, None, explain, sheet, encoding, **options)
    name = None if index is None else _index_name(getattr(index, "name", index))
    if name in by_index or (len(by_index) == 1 and (name is None or None in by_index)):
        return by_index.get(name) or next(iter(by_index.values()))
    raise InputError(f"{source} holds fixings of {listed(by_index)}; pick one with index=.")


def _index_name(cell: Cell) -> str:
    text = words(cell).removesuffix(" %").removesuffix(" rate").removesuffix(" fixing")
    index = find_index(str(cell)) or find_index(text) or find_index(" ".join(text.split()[::-1]))
    return index.name if index else str(cell)


def fixings_by_index(
    source: Any,
    rate_unit: str | None,
    short_rate: float | None,
    explain: Explain,
    sheet: str | None,
    encoding: str | None,
    **conventions: Any,
) -> dict[str | None, Rates]:
    """Under None if the file names no index. `short_rate` is today's, against which a guessed unit is checked."""
    choose("rate_unit", rate_unit, RATE_UNITS)

    def read(reader: Reader) -> dict[str | None, Rates]:
        table = find_table(reader, _COLUMNS, [("date",), ("rate", "named_rate")])
        found = {}
        if "rate" in table:
            names = [None if cell == "" else _index_name(cell) for _, cell in table.cells("index")]
            for name in dict.fromkeys(names):
                rows = [row for row, own in zip(table.rows, names, strict=True) if own == name]
                found[name] = _series(dataclasses.replace(table, rows=rows), "rate", rate_unit, short_rate)
        for column in table.columns.get("named_rate", []) if "rate" not in table else []:
            one = dataclasses.replace(table, columns=table.columns | {"named_rate": [column]})
            found[_index_name(reader.rows[table.header_row][column])] = _series(
                one, "named_rate", rate_unit, short_rate
            )
        reader.account.found.append(f"{sum(map(len, found.values()))} fixings")
        table.close(r"\b(spread|tenor|scale)\b")
        return found

    return read_sheets(source, "fixings", read, explain, sheet, encoding, **conventions)[0]


def _series(table: Table, role: str, unit: str | None, short_rate: float | None) -> Rates:
    reader = table.reader
    cells = table.cells(role, holes=True)
    found: Rates = {}
    header = next(filter(unit_in, [table.header(role), *map(words, table.surroundings())]), "")
    rates = read_rates(reader, "rate", cells, header, unit, "--fixings-unit")
    for (row, cell), rate in zip(table.cells("date"), rates.tolist(), strict=True):
        if not isinstance(date := reader.moment(cell, row), datetime.date):
            raise reader.error(f"date is {cell!r}; give one such as 2025-03-14.", row)
        if not np.isnan(rate) and (found.setdefault(date, rate) != rate or abs(rate) >= 1):
            raise reader.error(f"{date} has two fixings, or one of 100% or more; correct it.", row)
    if empty := [row + 1 for row, cell in cells if is_missing(cell)]:
        reader.ignore(f"rows {listed(empty)}, with no rate")
    # Near zero, a rate in percent is as small as a decimal.
    bare = unit is None and not header and not any("%" in str(cell) for _, cell in cells)
    if bare and found and short_rate is not None and abs(last := found[max(found)]) > 0.015 + 4 * abs(short_rate):
        raise reader.error(
            f"its last fixing, read as {last:.2%}, is far from the curve's {short_rate:.2%}; set --fixings-unit."
        )
    return found

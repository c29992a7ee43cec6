"""Reading past fixings from a user's table."""

import dataclasses
import datetime
import functools
import re
from collections import defaultdict

import numpy as np

from levylibor_jax.dates.indices import find_index
from levylibor_jax.files.fixings.series import (
    SERIES_HEADER,
    Rates,
    fixings_for,
    is_published,
    is_statistic,
    small_fixings_unit,
    subject_of_series,
)
from levylibor_jax.files.settings import RATE_UNITS, FixingsSettings, taking
from levylibor_jax.files.sheets.account import listed, listed_as
from levylibor_jax.files.sheets.cells import CURRENCIES, Reader, is_missing, words
from levylibor_jax.files.sheets.choosing import read_sheets
from levylibor_jax.files.sheets.columns import Column
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.subjects import Subject, subject_of_name, subject_of_title, tenor_of
from levylibor_jax.files.sheets.tables import SheetTable, find_table
from levylibor_jax.files.sheets.units import read_rates, unit_in
from levylibor_jax.support.errors import InputError

COLUMNS = {
    "date": Column(
        r"(fixing |effective |observation |obs |reference |rate )?date|day|time period|period unit",
        "of the fixing. A year of two digits lies from 1969 to 2068",
    ),
    "index": Column(
        r"index( name)?|rate type|name|series( id| code| key)?|key|benchmark",
        "its series, in a file that holds several",
    ),
    "rate": Column(r"(fixing |obs )?(rates?|fixings?|value|last|close)|percent", "empty is a hole"),
    "named_rate": Column(SERIES_HEADER, "an index's name may head its rates", title="SOFR"),
}
# Headers that only the New York Fed's and FRED's files have. Both are in percent, and the first has American dates.
_NEW_YORK_FED = {"effective date", "rate type"}
_FRED = {"observation date"}


@taking(FixingsSettings)
def read_fixings(settings: FixingsSettings) -> Rates:
    """Past rates by date, as a product takes them."""
    index = settings.index
    by_index = fixings_by_index(dataclasses.replace(settings, index=None), None)
    if (
        subject := fixings_for(by_index, (find_index(index) or index) if isinstance(index, str) else index)
    ) is not None:
        return by_index[subject]
    mend = "pick one with index=" if index is None else f"give those of {getattr(index, 'name', index)}"
    raise InputError(f"{settings.source} holds fixings of {listed(by_index)}; {mend}.")


def fixings_by_index(settings: FixingsSettings, short_rate: float | None) -> dict[Subject, Rates]:
    """By what each series says it is about. `short_rate` is today's, against which a guessed unit is checked."""

    def read(reader: Reader) -> dict[Subject, Rates]:
        table = find_table(reader, COLUMNS, [("date",), ("rate", "named_rate")])
        if set(table.headers) >= _NEW_YORK_FED and reader.date_order is None and not reader.date_orders:
            reader.date_order = "mdy"
            reader.assume("dates with the month first, as the New York Fed writes them (--date-order)")
        found: dict[Subject, Rates] = {}
        for (name, subject), series in _each_series(table).items():
            if is_statistic(name):
                reader.ignore(f"the series {name}, which is no index's fixing")
            elif rates := _rates_of(series, name, subject, settings.rate_unit, short_rate):
                earlier = found.setdefault(subject, {})
                for date in (date for date, rate in rates.items() if earlier.setdefault(date, rate) != rate):
                    raise reader.error(f"{date} has two fixings of {subject}; correct it.")
        if not found:
            raise reader.error("it holds no fixings of an index; give the daily rates themselves.")
        reader.account.found.append(f"{sum(map(len, found.values()))} fixings")
        table.close(r"\b(spread|tenor|scale)\b")
        return found

    return read_sheets(settings, read)[0]


def _subject_in(header: str, cell: Cell) -> Subject | None:
    """Read a cell in a column with no role as an index, a currency or a tenor."""
    if re.search(r"freq|granul|interval", header):
        return None
    if re.fullmatch(CURRENCIES, words(cell)):
        return Subject(currency=words(cell).upper())
    if tenor := tenor_of(cell):
        return Subject(tenor=tenor)
    return subject_of_series(cell) if re.fullmatch(SERIES_HEADER, words(cell)) else None


def _subjects_by_row(table: SheetTable) -> list[Subject]:
    """From the titles, and from each column that tells what its rows are about."""
    reader = table.reader
    titled = Subject() if reader.sets_aside("index") else subject_of_title(" . ".join(table.surroundings))
    subjects = [Subject()] * len(table.rows)
    for column in table.unexplained():
        cells = [cell for _, cell in table.column(column)]
        if _subject_in(table.headers[column], cells[0]) is None:
            continue
        known = {cell: _subject_in(table.headers[column], cell) or subject_of_name(cell) for cell in set(cells)}
        subjects = [subject.filled_from(known[cell]) for subject, cell in zip(subjects, cells, strict=True)]
        table.used.add(column)
    return [subject.filled_from(titled) if subject.agrees_with(titled) else subject for subject in subjects]


def _each_series(table: SheetTable) -> dict[tuple[Cell, Subject], SheetTable]:
    """By the name in its header or on its rows, and by what it is about. Each is a table with a column of rates."""
    header = table.reader.rows[table.header_row]
    columns = [table.columns["rate"]] if "rate" in table else [[column] for column in table.columns["named_rate"]]
    subjects = _subjects_by_row(table)
    of_name = functools.cache(subject_of_series)
    found: dict[tuple[Cell, Subject], SheetTable] = {}
    for rate_columns in columns:
        names = [cell if "rate" in table else header[rate_columns[0]] for _, cell in table.cells("index")]
        rows = defaultdict(list)
        for row, name, subject in zip(table.rows, names, subjects, strict=True):
            named = of_name(name)
            rows[name, named.filled_from(subject) if named.agrees_with(subject) else named].append(row)
        with_rates = table.columns | {"rate": rate_columns}
        found |= {key: dataclasses.replace(table, rows=kept, columns=with_rates) for key, kept in rows.items()}
    return found


def _dates_of(table: SheetTable) -> list[datetime.date]:
    """Several columns may spell the same dates."""
    reader = table.reader
    first, *others = table.columns["date"]
    table.used.update(table.columns["date"])
    dates = table.past_dates(first)
    for other in others:
        for (row, cell), date in zip(table.column(other), dates, strict=True):
            if isinstance(spelt := reader.moment(cell, row, past=True), datetime.date) and spelt != date:
                raise table.disagreement("date", first, other)
    return dates


def _rates_of(table: SheetTable, name: Cell, subject: Subject, unit: str | None, short_rate: float | None) -> Rates:
    reader = table.reader
    cells = table.cells("rate", holes=True)
    dates = _dates_of(table)
    header = next(filter(unit_in, [table.header("rate"), *map(words, table.surroundings)]), "")
    published = is_published(name) or any(
        published_headers <= set(table.headers) for published_headers in (_NEW_YORK_FED, _FRED)
    )
    numbers = (reader.number(cell, row) for row, cell in cells)
    bare_dates = [date for date, number in zip(dates, numbers, strict=True) if number and number[1] is None]
    when_small = functools.partial(small_fixings_unit, bare_dates, subject.currency, published)
    rates = read_rates(reader, "rate", cells, header, unit, "--fixings-unit", when_small=when_small)
    found: Rates = {}
    for row, date, rate in zip(table.rows, dates, rates.tolist(), strict=True):
        if not np.isnan(rate) and (found.setdefault(date, rate) != rate or abs(rate) >= 1):
            raise reader.error(f"{date} has two fixings, or one of 100% or more; correct it.", row)
    if empty := [row + 1 for row, cell in cells if is_missing(cell)]:
        reader.ignore(f"{listed_as('row', empty)}, with no rate")
    is_by_size = bare_dates and unit is None and not header
    if is_by_size and short_rate is not None and abs(last := found[max(found)]) > 0.015 + 4 * abs(short_rate):
        raise reader.error(
            f"its last fixing, read as {last:.2%}, is far from the curve's {short_rate:.2%}; "
            f"set --fixings-unit ({', '.join(RATE_UNITS)})."
        )
    return found

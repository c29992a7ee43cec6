"""When each row of a curve table starts."""

import datetime
import re
from typing import Any

import numpy as np

from levylibor_jax.dates.labels import HOLIDAY_DRIFT, all_to_years, to_years
from levylibor_jax.files.sheets.tables import SheetTable
from levylibor_jax.support.errors import InputError

START_WORDS = re.compile(r"\b(reset|fixing|start\w*|from|begin\w*|effective|meeting)\b")


def start_in(table: SheetTable, column: int, row: int) -> Any:
    cell = table.reader.rows[row][column]
    start = table.reader.moment(cell, row)
    # A date may be past, for a future that is running.
    is_exact = isinstance(start, str) or (isinstance(start, datetime.date) and table.reader.today)
    return start if is_exact else table.reader.years("start", cell, row, table.headers[column])


def _starts_in(table: SheetTable, column: int, ends: np.ndarray, are_forwards: bool) -> np.ndarray | None:
    """In years, if the column could tell them."""
    try:
        cells = [start_in(table, column, row) for row in table.rows]
        years = np.array([to_years("start", cell, table.reader.today) for cell in cells])
    except InputError:
        return None
    is_named = START_WORDS.search(table.headers[column]) is not None
    if all(isinstance(cell, str) for cell in cells):
        if is_named or "expir" in table.headers[column]:
            return None if np.allclose(years, ends) else years
        if are_forwards and len(set(cells)) == 1:  # the forwards' length
            return ends - to_years("tenor", cells[0])
    are_dates = all(isinstance(cell, datetime.date) for cell in cells) and len(set(cells)) > 1
    follow_on = are_forwards and len(cells) > 1 and np.allclose(years[1:], ends[:-1])
    return years if (is_named or are_dates or follow_on) and np.all(years < ends - HOLIDAY_DRIFT) else None


def with_other_starts(table: SheetTable, starts: list[Any], ends: list[Any], are_forwards: bool) -> list[Any]:
    """Forwards and instruments have starts, which a sheet may give under any header, or give in place of their ends."""
    reader = table.reader
    if any(start is not None for start in starts):
        return starts
    for column in (c for c in table.used - table.with_roles() if START_WORDS.search(table.headers[c])):
        title = table.title(column)
        raise reader.error(
            f"column {title} says when each rate starts, and none says when it ends; add a column 'end'. "
            f"If these are the ends, set {reader.column_flag('time', title)}."
        )
    times = np.array([to_years("time", end, reader.today) for end in ends])
    for column in (c for c in table.unused() if c not in reader.ignored_columns):
        years = _starts_in(table, column, times, are_forwards)
        if years is not None and are_forwards:
            table.used.add(column)
            reader.note(f"starts from column {table.title(column)}")
            return years.tolist()
        if years is not None and years.max() > HOLIDAY_DRIFT:
            raise table.doubt("start", column, "say when each instrument starts")
    return starts


def check_adjoining(table: SheetTable, starts: list[Any], ends: list[Any]) -> None:
    reader = table.reader
    last = all_to_years("time", np.array(ends, object), reader.today)
    order = np.argsort(last)
    gaps = np.diff(last[order], prepend=0.0)
    if all(start is None for start in starts):
        if gaps.size > 2 and gaps[0] < HOLIDAY_DRIFT and gaps[1:].min() > 0.07 and np.ptp(gaps[1:]) < 0.03:
            raise reader.error("its first time is about today, so its times look like starts; add a column 'end'.")
        reader.assume("that each forward is for the period that ends at its time and starts at the one before")
        return
    first = all_to_years("start", np.array([start or 0.0 for start in starts], object), reader.today)
    for gap in np.flatnonzero(np.abs(last[order] - first[order] - gaps) > 5 / 365):
        since = "where the last one ends" if gap else "today"
        raise reader.error(
            f"its forward does not start {since}; give the rates between, or head the column 'rate' and mark the "
            "rows as FRAs in a column 'instrument'.",
            table.rows[order[gap]],
        )

"""Schedules that roll on a given date or on IMM dates, and the regular periods that stubs are measured against."""

import itertools
from collections.abc import Sequence

from levylibor_jax.dates import calendars
from levylibor_jax.dates.calendars import Day, date_of
from levylibor_jax.dates.indices import Index

# Days by which holidays can put two dates apart that stand for the same one.
SAME_DATE = 5


def _months_between(first: Day, last: Day) -> int:
    earlier, later = date_of(first), date_of(last)
    return 12 * (later.year - earlier.year) + later.month - earlier.month


def _stepped(index: Index, day: Day, months: int) -> Day:
    """Unadjusted, unless the index keeps to month ends."""
    later = calendars.add_months(day, months)
    calendar = "none" if index.roll == "unadjusted" else index.calendar
    if index.end_of_month and day >= calendars.month_end(calendar, day):
        return calendars.month_end(calendar, later)
    return later


def days_around(index: Index, anchor: Day, months: int, first: Day, last: Day) -> list[Day]:
    """Whole steps from an anchor, in either direction, that reach past both `first` and `last`."""
    steps = range(_months_between(anchor, first) // months - 1, _months_between(anchor, last) // months + 2)
    return [_stepped(index, anchor, step * months) for step in steps]


def imm_days(index: Index, months: int, first: Day, last: Day) -> list[Day]:
    """Third Wednesdays, counted from `first` if it is one, and else from the next in a quarter's last month."""
    anchor = first
    if first != calendars.third_wednesday(first):
        anchor = calendars.add_months(first, -date_of(first).month % 3)
        anchor = calendars.add_months(anchor, 3 * (calendars.third_wednesday(anchor) < first))
    return [calendars.third_wednesday(day) for day in days_around(index, anchor, months, first, last)]


def edges_on(index: Index, regular: Sequence[Day], first: Day, last: Day, stub: str) -> list[Day]:
    """The adjusted dates of periods that end on `regular` days. A long stub takes in the period beside it."""
    first, last, *regular = (calendars.adjusted(index.calendar, day, index.roll) for day in (first, last, *regular))
    inner = sorted({day for day in regular if first < day < last})
    if stub == "long front" and first not in regular:
        inner = inner[1:]
    if stub == "long back" and last not in regular:
        inner = inner[:-1]
    return [first, *inner, last]


def regular_periods(index: Index, edges: Sequence[Day], months: int, regular: Sequence[Day]) -> list[tuple[Day, Day]]:
    """Each period itself, but for a stub, which gets the whole period that ends or starts with it."""

    def whole(day: Day, step: int) -> Day:
        return calendars.adjusted(index.calendar, _stepped(index, day, step), index.roll)

    def is_regular(start: Day, end: Day) -> bool:
        # Adjusted dates no longer tell which day of the month they stand for.
        slack = 0 if index.roll == "unadjusted" else SAME_DATE
        near = all(min(abs(day - edge) for day in regular) <= slack for edge in (start, end))
        return near and abs(whole(start, months) - end) <= 2 * SAME_DATE

    periods = list(itertools.pairwise(edges))
    if not is_regular(*periods[0]) and min(abs(day - edges[1]) for day in regular) <= SAME_DATE:
        periods[0] = (whole(edges[1], -months), edges[1])
    if not is_regular(edges[-2], edges[-1]) and periods[-1][0] == edges[-2]:
        periods[-1] = (edges[-2], whole(edges[-2], months))
    return periods

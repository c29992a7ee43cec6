"""When a right can be exercised, and when that takes effect. See "Dates" in docs/exercise.md."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.dates import calendars
from levylibor_jax.dates.calendars import Day, date_of
from levylibor_jax.dates.labels import DAYS_A_YEAR, HOLIDAY_DRIFT, length_in_months, months_and_days
from levylibor_jax.dates.rolling import SAME_DATE
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.traced_checks import holds
from levylibor_jax.runtime.values import array_module, as_known, concrete, is_traced, on_host
from levylibor_jax.support.arrays import AnyArray, Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_EXERCISE_DATES, check_size
from levylibor_jax.trades.rights import ByDate, Right, counted_days
from levylibor_jax.trades.setting import Setting, as_dates
from levylibor_jax.trades.terms import Dates, Times
from levylibor_jax.trades.trade_calendar import TradeCalendar

# An exercise date that is at most this many days before its period is that period's own.
_USUAL_NOTICE = 10
# A right on any day gets dates a week apart, or further if there would be more than this many.
_ANY_DAY_DATES = 200


class Timetable(NamedTuple):
    """In years from today. Dates that have passed are still here, as their fees are listed with the rest."""

    decision: ByDate
    entry: ByDate  # when the decision takes effect
    settlement: ByDate  # when its fee or its price is paid
    listed: Int[np.ndarray, " date"] | None = None  # for a right on any day, the listed date whose terms hold

    def by_date(self, name: str, amounts: Numbers, right: Right) -> ByDate:
        count = self.entry.size if self.listed is None else math.prod(right.exercise.shape)
        if amounts.shape not in ((), (count,)):
            raise InputError(f"{name} has shape {amounts.shape}; give one, or one for each of {count} dates.")
        each = on_host(amounts) * np.ones(count)
        return each if self.listed is None else each[self.listed]


class LegDates(NamedTuple):
    """What a timetable needs to know of the legs."""

    edges: Float[AnyArray, " edge"]  # of the periods that exercise can start with, in order
    coupon_edges: Float[AnyArray, " coupon"]  # the same of the fixed leg alone
    redeemed: bool  # exercise repays the principal, on the very date
    whole_periods: bool  # no period can be cut short


def timetable_of(right: Right, setting: Setting, legs: LegDates) -> Timetable:
    if right.any_day:
        table = _any_day(right, setting.calendar, legs)
    elif setting.calendar is None:
        table = _in_years(right, setting, legs)
    else:
        table = _on_dates(right, setting.calendar, legs)
    _check_count(table.entry.size)
    return table


def _check_count(dates: float) -> None:
    check_size("exercise dates", int(min(dates, 1e15)), MAX_EXERCISE_DATES, "exercise less often")


def _next_edge(edges: AnyArray, times: AnyArray) -> AnyArray:
    xp = array_module(edges, times)
    return xp.asarray(edges)[xp.minimum(xp.sum(edges < times[:, None], -1), edges.size - 1)]


def _in_years(right: Right, setting: Setting, legs: LegDates) -> Timetable:
    given = right._dates()
    if isinstance(right.notice, Dates) and (days := counted_days(str(right.notice.values[0]))):
        given["notice"] = np.array(days[0] * (7 / 5 if days[1] else 1) / DAYS_A_YEAR)
    terms = {name: x if x is None else as_known(setting.years(name, x)) for name, x in given.items()}
    every = terms["every"]
    notice = terms["notice"]
    edges = legs.edges
    xp = array_module(terms, edges)
    dates = array_module(terms["exercise"]).reshape(terms["exercise"], -1)
    moves_on = not legs.redeemed and (legs.whole_periods or notice is None)
    # On a grid of real dates, a whole number of years may fall just after the period that it stands for.
    slack = DATE_TOLERANCE if legs.whole_periods else HOLIDAY_DRIFT
    if every is not None:
        last_start = xp.max(xp.where(edges < edges[-1] - DATE_TOLERANCE, edges, 0.0))
        latest = xp.minimum(last_start + slack, edges[-1] - 1e-4) if moves_on else edges[-1] - 1e-4
        if (room := concrete((latest - dates[0]) / every)) is None:
            raise InputError("Under jit, `every` leaves the number of dates unknown; list them in `exercise`.")
        _check_count(float(room))
        dates = dates[0] + every * np.arange(max(int(room), 0) + 1)
    entry = xp.maximum(dates, _next_edge(edges, dates - slack)) if moves_on else dates
    holds("exercise", dates, dates >= -DATE_TOLERANCE, "it has passed, so remove it")
    holds("exercise", dates, xp.diff(dates, prepend=-1.0) > 2 * DATE_TOLERANCE, "sort the dates and drop repeats")
    holds("exercise", dates, entry < edges[-1] - 2 * DATE_TOLERANCE, "it leaves no period before the end")
    return Timetable(dates - (0.0 if notice is None else notice), entry, xp.maximum(entry, edges[0]))


def _label(name: str, length: Times) -> str | None:
    return None if length is None else str(as_dates(name, length).values[0])


def _before(calendar: TradeCalendar, entry: Day, notice: str) -> Day:
    """As in every label, under a week counts business days."""
    months, days = months_and_days(notice)
    days, business = counted_days(notice) or (days, not months and days < 7)
    if not months and not days:
        return entry
    if business:
        return calendars.add_business_days(calendar.index.calendar, entry, -days)
    return calendars.adjusted(calendar.index.calendar, calendars.add_months(entry, -months) - days, "preceding")


def _counted(first: Day, months: int, until: Day) -> np.ndarray:
    """The days that lie a whole number of steps from `first`, on the way to another. The steps may go back."""
    steps = int(abs(until - first) / (28 * abs(months)))
    _check_count(steps * 28 / 31)
    days = np.array([calendars.add_months(first, months * step) for step in range(1, steps + 1)], int)
    return np.sort(days[np.sign(months) * (until - days) > SAME_DATE])


def _snapped(days: np.ndarray, edges: np.ndarray) -> np.ndarray:
    nearest = edges[np.abs(days[:, None] - edges).argmin(-1)]
    return np.where(np.abs(nearest - days) <= SAME_DATE, nearest, days)


def _later_entries(first: Day, months: int, edges: np.ndarray, coupon_edges: np.ndarray) -> np.ndarray:
    """Counted on from the first. If that starts a stub, they fall on the coupon dates that follow it."""
    forward = _counted(first, months, int(edges[-1]))
    if first not in edges:
        return forward
    backward = _counted(int(edges[-1]), -months, first)
    on_coupons = [np.isin(_snapped(days, coupon_edges), coupon_edges).all() for days in (forward, backward)]
    return _snapped(backward if first == edges[0] and on_coupons == [False, True] else forward, edges)


def _on_dates(right: Right, calendar: TradeCalendar, legs: LegDates) -> Timetable:
    edges = calendar.days(legs.edges)
    coupon_edges = calendar.days(legs.coupon_edges)
    dates = as_dates("exercise", right.exercise).values
    notice = _label("notice", right.notice)
    months = right.every is not None and length_in_months("every", _label("every", right.every))
    if notice is None and not legs.redeemed:
        decision = np.array([calendar.expiry(when) for when in dates])
        if months:
            decision = np.append(decision, _later_decisions(calendar, int(decision[0]), months, edges, coupon_edges))
        entry = _next_edge(edges, decision)
    else:
        entry = np.array([_entry_day(calendar, calendar.start(when), edges, legs.redeemed) for when in dates])
        later = _later_entries(int(entry[0]), months, edges, coupon_edges).tolist() if months else []
        entry = np.array([*entry, *(_entry_day(calendar, day, edges, legs.redeemed) for day in later)])
        decision = np.array([_before(calendar, day, notice or "0D") for day in entry.tolist()])
        entry = _next_edge(edges, entry) if legs.whole_periods and not legs.redeemed else entry
    if months:
        counted = (entry < edges[-1]) | (np.arange(entry.size) == 0)
        decision, entry = decision[counted], entry[counted]
    for row in np.flatnonzero((entry >= edges[-1]) | (np.diff(decision, prepend=0) <= 0)):
        raise InputError(
            f"The exercise date {date_of(decision[row])} is out of order, or leaves no period before the end on "
            f"{date_of(edges[-1])}; correct or remove it."
        )
    settlement = [calendars.adjusted(calendar.index.calendar, day) for day in np.maximum(entry, edges[0]).tolist()]
    return Timetable(calendar.times(decision), calendar.times(entry), calendar.times(np.array(settlement)))


def _any_day(right: Right, calendar: TradeCalendar | None, legs: LegDates) -> Timetable:
    """The listed dates, the coupon dates and the first day that notice allows, with even steps between them."""
    if calendar is None or not legs.redeemed:
        raise InputError("any_day is for a bond on real dates; for another trade, list the dates or give `every`.")
    edges = calendar.days(legs.coupon_edges)
    notice = _label("notice", right.notice) or "0D"
    listed = np.array([calendar.start(when) for when in as_dates("exercise", right.exercise).values])
    if np.any(np.diff(listed, append=edges[-1]) <= 0):
        raise InputError(f"The exercise dates must be in order, and before the end on {date_of(edges[-1])}.")
    days = range(max(listed[0], calendar.today + 1), edges[-1])
    first = next((day for day in days if _before(calendar, day, notice) >= calendar.today), listed[-1])
    fixed = np.unique([first, *listed, *edges])
    step = max(7, (edges[-1] - first) / _ANY_DAY_DATES)
    entries = set()
    for start, end in itertools.pairwise(fixed[fixed >= first].tolist()):
        between = np.linspace(start, end, math.ceil((end - start) / step) + 1)[1:-1].astype(int).tolist()
        entries |= {start, *(calendars.adjusted(calendar.index.calendar, day) for day in between)}
    entry = np.array(sorted(day for day in entries if day < edges[-1]) or [first])
    decision, kept = np.unique([_before(calendar, day, notice) for day in entry.tolist()], return_index=True)
    entry = entry[kept]
    settlement = np.array([calendars.adjusted(calendar.index.calendar, day) for day in entry.tolist()])
    times = (calendar.times(days) for days in (decision, entry, settlement))
    return Timetable(*times, listed=np.searchsorted(listed, entry, "right") - 1)  # type: ignore[misc]


def merged(tables: list[Timetable]) -> tuple[Timetable, list[Int[np.ndarray, " date"]]]:
    """The dates of several rights in one table, and where in it each right's dates are."""
    if is_traced(tables):
        raise InputError("A trade with several rights needs their dates known; keep them out of jit and vmap.")
    decision, entry, settlement = np.hstack([table[:3] for table in tables])
    _, first, places = np.unique(np.round(decision / DATE_TOLERANCE), return_index=True, return_inverse=True)
    _check_count(first.size)
    if np.any(np.abs(entry - entry[first][places]) > DATE_TOLERANCE):
        raise InputError("Two rights are decided on one day but take effect on different days; give them one notice.")
    bounds = np.cumsum([table.entry.size for table in tables])[:-1]
    return Timetable(decision[first], entry[first], settlement[first]), np.split(places, bounds)


def _entry_day(calendar: TradeCalendar, day: Day, edges: np.ndarray, redeemed: bool) -> Day:
    """A bond accrues to the very day, unless its periods roll that day to another."""
    (rolled,) = calendar.adjusted(day)
    return day if day in edges or (redeemed and rolled not in edges) else rolled


def _later_decisions(
    calendar: TradeCalendar, first: Day, months: int, edges: np.ndarray, coupon_edges: np.ndarray
) -> list[Day]:
    entry = int(_next_edge(edges, np.array([first]))[0])
    if entry - first > _USUAL_NOTICE:
        return list(calendar.adjusted(*_counted(first, months, int(edges[-1])).tolist()))
    later = _later_entries(entry, months, edges, coupon_edges).tolist()
    return [calendars.add_business_days(calendar.index.calendar, day, -calendar.index.spot_lag) for day in later]

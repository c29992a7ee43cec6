"""When a right can be exercised, and what is left of a swap from each of those dates."""

import datetime
from typing import Any, NamedTuple

import jax
import numpy as np

from levylibor_jax.dates import calendars, indices
from levylibor_jax.dates.calendars import Day, date_of
from levylibor_jax.dates.labels import DAYS_A_YEAR, months_and_days
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.products.conventions import as_dates, in_years
from levylibor_jax.products.dated import Calendar
from levylibor_jax.products.periods import as_known
from levylibor_jax.products.product import holds
from levylibor_jax.products.swaps import Leg, Swaps
from levylibor_jax.support.arrays import AnyArray, altered, array_module, concrete, is_traced
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_EXERCISE_DATES, check_size
from levylibor_jax.support.traced_checks import nan_unless

# With no notice stated, an exercise takes effect with a period that starts within this many days.
_NEXT_PERIOD = 10


class Timetable(NamedTuple):
    """In years from today. Dates that have passed are still here, as their fees are listed with the rest."""

    decision: AnyArray
    entry: AnyArray  # when the decision takes effect


def first_entry(calendar: Calendar, exercise: Any, notice: Any) -> datetime.date:
    return date_of(_decide_and_enter(calendar, as_dates("exercise", exercise).values[0], _label("notice", notice))[1])


def _label(name: str, length: Any) -> Any:
    return length if length is None else as_dates(name, length).values[0]


def _before(calendar: Calendar, entry: Day, notice: str | None) -> Day:
    """As in every label, under a week counts business days."""
    name, (months, days) = calendar.index.calendar, months_and_days(notice or f"{calendar.index.spot_lag}D")
    if not months and days < 7:
        return calendars.add_business_days(name, entry, -days)
    return calendars.adjusted(name, calendars.add_months(entry, -months) - days, "preceding")


def _decide_and_enter(calendar: Calendar, when: Any, notice: str | None) -> tuple[Day, Day]:
    index = calendar.index
    if notice is not None:
        entry = calendars.adjusted(index.calendar, calendar.start(when), index.roll)
        return _before(calendar, entry, notice), entry
    decision = indices.after_label(index, calendar.today, when) if isinstance(when, str) else calendars.day_of(when)
    return decision, indices.spot_day(index, decision)


def _on_dates(calendar: Calendar, exercise: Any, every: Any, notice: Any, edges: np.ndarray) -> Timetable:
    notice, starts = _label("notice", notice), calendar.today + np.round(edges * DAYS_A_YEAR).astype(int)
    pairs = [_decide_and_enter(calendar, when, notice) for when in as_dates("exercise", exercise).values]
    if every is not None and pairs[0][1] < starts[-1]:
        later = indices.period_days(calendar.index, pairs[0][1], int(starts[-1]), _label("every", every))[1:-1]
        # The end was adjusted, and so dates counted back from it can miss the periods' own by days.
        later = [int(own) if abs((own := starts[np.abs(starts - day).argmin()]) - day) < 6 else day for day in later]  # type: ignore[assignment]
        pairs += [(_before(calendar, day, notice), day) for day in later if day > pairs[0][1] + _NEXT_PERIOD]
    decision, entry = np.array(pairs).T
    if notice is None:
        following = starts[np.minimum(np.searchsorted(starts, decision), starts.size - 1)]
        entry = np.where((following >= decision) & (following <= decision + _NEXT_PERIOD), following, entry)
    for row in np.flatnonzero((entry >= starts[-1]) | (np.diff(decision, prepend=0) <= 0)):
        raise InputError(
            f"The exercise date {date_of(int(decision[row]))} is out of order, or leaves no period before the end on "
            f"{date_of(int(starts[-1]))}; correct or remove it."
        )
    return Timetable(*((days - calendar.today) / DAYS_A_YEAR for days in (decision, entry)))


def _in_years(exercise: Any, every: Any, notice: Any, end: Any) -> Timetable:
    xp = array_module(exercise, notice)
    entry = xp.reshape(exercise, -1)
    if every is not None:
        if (room := concrete((end - entry[0] - 1e-4) / every)) is None:
            raise InputError("Under jit, `every` leaves the number of dates unknown; list them in `exercise`.")
        check_size("exercise dates", int(min(float(room), 1e15)), MAX_EXERCISE_DATES, "exercise less often")
        entry = entry[0] + every * np.arange(max(int(room), 0) + 1)
    holds("exercise", entry, entry >= -DATE_TOLERANCE, "it has passed, so remove it")
    holds("exercise", entry, xp.diff(entry, prepend=-1.0) > 2 * DATE_TOLERANCE, "sort the dates and drop repeats")
    holds("exercise", entry, entry < end - 2 * DATE_TOLERANCE, "it must come before the end")
    return Timetable(entry - (0.0 if notice is None else notice), entry)


def timetable_of(market: TermStructure, calendar: Calendar | None, right: Any, edges: AnyArray) -> Timetable:
    """`right` has `exercise`, `every` and `notice`. `edges` are the dates of the trade's periods, in order."""
    terms = {name: getattr(right, name) for name in ("exercise", "every", "notice")}
    if calendar is None:
        terms = in_years(market, terms, market.valuation_date or right.valuation_date)
        table = _in_years(**{name: x if x is None else as_known(x) for name, x in terms.items()}, end=edges[-1])
    elif is_traced(edges):
        raise InputError(
            "Exercise on real dates needs the trade's own periods known, and jit or vmap hides them; give the trade "
            "an index and dates or labels, or keep it out of the traced arguments."
        )
    else:
        table = _on_dates(calendar, **terms, edges=edges)
    check_size("exercise dates", table.entry.size, MAX_EXERCISE_DATES, "exercise less often")
    still_open = table.decision[-1] >= -DATE_TOLERANCE
    if (known := concrete(still_open)) is not None and not known:
        raise InputError("The last date to exercise, or to give notice, has passed; book what is left of the trade.")
    nan_unless(still_open)
    return table


def edges_of(swap: Swaps) -> AnyArray:
    """The start of a lone swap, and the ends of its periods."""
    xp = array_module(swap.fixed.end, swap.floating.end)
    return xp.sort(xp.concatenate([swap.fixed.start[0, :1], swap.fixed.end[0], swap.floating.end[0]]))


def _leg_from(leg: Leg, entry: AnyArray, day_count: str | None, today: Day) -> Leg:
    xp, entry = array_module(leg, entry), entry[:, None]
    start, end, pay = (xp.maximum(time, entry) for time in (leg.start, leg.end, leg.pay))
    left, accrual = end > start + DATE_TOLERANCE, leg.accrual
    if accrual is not None:
        accrual = accrual * xp.where(start > leg.start, (end - start) / xp.maximum(leg.end - leg.start, 1e-9), 1.0)
    if day_count is not None:
        days = today + np.round(np.stack([start, end], -1) * DAYS_A_YEAR).astype(int)
        for cut in zip(*np.nonzero(left & (leg.start <= entry)), strict=True):
            accrual[cut] = calendars.year_fraction(day_count, *days[cut].tolist())  # type: ignore[index]
    whole = Leg(start, end, pay, accrual, leg.notional * left, leg.gearing, leg.rate)
    return jax.tree.map(lambda x: xp.broadcast_to(x, start.shape), whole)


def swaps_from(swap: Swaps, table: Timetable, calendar: Calendar | None, fixed_day_count: str | None) -> Swaps:
    """What is left of a lone swap at each entry. A period that is under way is cut short."""
    counts: tuple = (None, None)
    if calendar is not None:
        counts = (calendar.index.day_count, fixed_day_count or calendar.index.fixed_day_count)
    xp, today = array_module(swap, table), 0 if calendar is None else calendar.today
    entry, expiry = xp.maximum(table.entry, swap.fixed.start[0, 0]), xp.maximum(table.decision, 0.0)
    floating, fixed = (
        _leg_from(leg, entry, count, today) for leg, count in zip((swap.floating, swap.fixed), counts, strict=True)
    )
    live = table.decision >= -DATE_TOLERANCE
    return altered(swap, expiry=expiry, floating=floating, fixed=fixed, vol_time=expiry, needed=live)

"""The instruments of a curve, as cash flows. Each is a swap; a deposit, FRA or future has one fixed period."""

import dataclasses
import datetime
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.dates import calendars, indices
from levylibor_jax.dates.calendars import Day
from levylibor_jax.dates.fixings import Fixings
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import (
    DAYS_A_YEAR,
    HOLIDAY_DRIFT,
    accruals_between,
    as_date,
    is_whole_months,
    label_parts,
    length_in_years,
    months_and_days,
    tenor_label,
    to_years,
)
from levylibor_jax.support.errors import InputError

# It pays the mean of an overnight rate over a calendar month. Other futures pay a term rate, or a compounded one.
MONTHLY_FUTURE = "monthly future"
# It exchanges the index for another. Its quote is the spread on the leg with the shorter tenor.
BASIS_SWAP = "basis swap"
KINDS = ("deposit", "fra", "future", MONTHLY_FUTURE, "swap", BASIS_SWAP)
_FLAG = "--curve-fixings"


class Flows(NamedTuple):
    """The periods of all instruments, end to end. `owner` is the instrument of each."""

    start: np.ndarray
    end: np.ndarray
    pay: np.ndarray
    accrual: np.ndarray
    owner: np.ndarray


class Instrument(NamedTuple):
    """Each leg has rows of start, end, payment and accrual. The legs are worth the same at scale * quote + offset."""

    floating: np.ndarray
    fixed: np.ndarray
    scale: float = 1.0
    offset: float = 0.0
    other: np.ndarray = np.zeros((0, 4))  # a floating leg on another index, which is paid with the fixed one


@dataclasses.dataclass(frozen=True)
class CurveConventions:
    """With no index there are no holidays and no lags, and with no valuation date months are twelfths."""

    index: Index | None
    today: datetime.date | None
    period: Any
    fixed_period: Any
    day_count: str | None
    fixings: Fixings
    other_index: Index | None

    def instrument(self, kind: str, start: Any, end: Any) -> Instrument:
        if kind == BASIS_SWAP:
            return self._basis_swap(start, end)
        if start is None and kind not in ("deposit", "swap"):
            raise InputError(f"The {kind} that ends at {end} has no start; give one.")
        date = as_date(start)
        is_running = date is not None and self.today is not None and date < self.today
        if kind == MONTHLY_FUTURE or (kind == "future" and is_running and self.index and self.index.overnight):
            return self._overnight_future(kind, start, end)
        return Instrument(*self._legs(kind, start, end))

    def _basis_swap(self, start: Any, end: Any) -> Instrument:
        """An overnight leg is paid with the other leg."""
        own, other = self.index, self.other_index
        if own is None or other is None or own.name == other.name:
            raise InputError("A basis swap needs the curve's index, and another index with its curve; give them.")

        def leg(index: Index, beside: Index) -> np.ndarray:
            conventions = dataclasses.replace(self, day_count=index.day_count)
            return conventions._dated_leg(index, "swap", start, end, (beside if index.overnight else index).period)

        floating, paid = leg(own, other), leg(other, own)
        if indices.bears_the_spread(own, other):
            return Instrument(floating, floating, -1.0, other=paid)
        return Instrument(floating, paid, other=paid)

    def _overnight_future(self, kind: str, start: Any, end: Any) -> Instrument:
        """The part that is still to fix. With accruals d, the quote R is given by

        R sum d = sum r d for a monthly future, and 1 + R sum d = prod (1 + r d) for any other.
        """
        index = self.index or Index("overnight", "1M", overnight=True, day_count=self.day_count or "ACT/360")
        if self.today is None or as_date(start) is None or not index.overnight:
            raise InputError(f"A {kind} needs an overnight index or none, a valuation date, and a date to start on.")
        today = calendars.day_of(self.today)
        first, last = future_span(index, kind, start, end)
        accrual = functools.partial(calendars.year_fraction, index.day_count)
        days = [day for day in range(first, last) if day == first or calendars.adjusted(index.calendar, day) == day]
        periods = list(itertools.pairwise([*days, last]))
        fixed = [(a, b) for a, b in periods if a < today]
        to_fix = periods[len(fixed) :]
        if not to_fix:
            raise InputError(f"The {kind} from {as_date(start)} has ended; remove it.")
        rates = (self.fixings.on(index, calendars.adjusted(index.calendar, a, "preceding"), _FLAG) for a, _ in fixed)
        interest = np.array([rate * accrual(a, b) for rate, (a, b) in zip(rates, fixed, strict=True)])
        rest = (to_fix[0][0], last)
        scale = accrual(first, last) / accrual(*rest)
        floating, fixed_leg = (_in_years([(a, b, last, accrual(a, b)) for a, b in x], today) for x in (to_fix, [rest]))
        if kind == MONTHLY_FUTURE:
            return Instrument(floating, fixed_leg, scale, -interest.sum() / accrual(*rest))
        growth = np.prod(1 + interest)
        return Instrument(fixed_leg, fixed_leg, scale / growth, (1 / growth - 1) / accrual(*rest))

    def _legs(self, kind: str, start: Any, end: Any) -> tuple[np.ndarray, np.ndarray]:
        index = self.index
        fixed_period = self.fixed_period or (index.fixed_period if index else "1Y")
        period = self.period or (index.period if index and not index.overnight else fixed_period)
        periods = (period, fixed_period) if kind == "swap" else (None, None)
        if index is None and end is None:
            end = to_years("times", start, self.today) + 0.25
        if index is None:
            floating, fixed = (self._plain_leg(start, end, each) for each in periods)
        else:
            floating, fixed = (self._dated_leg(index, kind, start, end, each) for each in periods)
        return floating, fixed

    def _plain_leg(self, start: Any, end: Any, period: Any) -> np.ndarray:
        first, last = (to_years("times", when, self.today) for when in (0.0 if start is None else start, end))
        if not 0 <= first < last < 200:
            raise InputError(
                f"An instrument runs from {first:g} to {last:g} years; it must end after today and its start."
            )
        step = last - first if period is None else length_in_years("fixed_period", period)
        back = np.arange(max(1, int(np.ceil((last - first - HOLIDAY_DRIFT) / step))))[::-1]
        ends = last - step * back
        if self.today is not None and period is not None and is_whole_months(step):
            today = calendars.day_of(self.today)
            days = [calendars.add_months(today + round(last * DAYS_A_YEAR), -round(12 * step * n)) for n in back]
            ends = (np.array(days) - today) / DAYS_A_YEAR
        # A stub of under a week joins its neighbour.
        times = np.append(first, ends[(ends > first + HOLIDAY_DRIFT) | (back == 0)])
        accruals = accruals_between(times, self.day_count or "ACT/360", self.today)
        return np.stack([times[:-1], times[1:], times[1:], accruals], -1)

    def _dated_leg(self, index: Index, kind: str, start: Any, end: Any, period: Any) -> np.ndarray:
        if self.today is None:
            raise InputError(f"Instruments on {index.name} need a valuation date (--valuation-date).")
        today = calendars.day_of(self.today)
        # The market keeps deposits to month ends.
        index = indices.for_labels(index) if kind == "swap" else index.replace(end_of_month=True)
        first, last = _span(index, today, kind, _moment(start, today), _moment(end, today))
        if first < today or last <= first:
            dates = f"{calendars.date_of(first)} to {calendars.date_of(last)}"
            raise InputError(f"The {kind} from {dates} has started, or ends before it starts; remove it.")
        calendars.check_holidays_known(index.calendar, last)
        days = (first, last) if period is None else indices.period_days(index, first, last, period)
        day_count = (
            index.day_count if period is None else calendars.day_count_name(self.day_count or index.fixed_day_count)
        )
        rows = [
            (a, b, b if period is None else indices.payment_day(index, b), calendars.year_fraction(day_count, a, b))
            for a, b in itertools.pairwise(days)
        ]
        return _in_years(rows, today)


def _in_years(rows: list[tuple[Day, Day, Day, float]], today: Day) -> np.ndarray:
    return (np.array(rows) - [today, today, today, 0]) / [DAYS_A_YEAR, DAYS_A_YEAR, DAYS_A_YEAR, 1]


def future_span(index: Index | None, kind: str, start: Any, end: Any) -> tuple[Day, Day]:
    """The period of a future that starts on a date. A monthly one may be said to end on its month's last day."""
    first = calendars.day_of(as_date(start) or start)
    if kind == MONTHLY_FUTURE:
        first -= calendars.date_of(first).day - 1
        return first, calendars.add_months(first, 1)
    if date := as_date(end):
        return first, calendars.day_of(date)
    if index is None or index.overnight:
        return first, calendars.third_wednesday(calendars.add_months(first, 3))
    return first, indices.after_label(index, first, "3M")


def pillars_of(kinds: Sequence[str], starts: Sequence[Any], instruments: Sequence[Instrument]) -> np.ndarray:
    """Each instrument's last payment; but the end of the period for swaps between central-bank meetings.

    Those have one period and start on a later date, or end where such a swap starts. The forward steps at a
    pillar, and it must step when the new policy rate applies, not after the lag of a payment.
    """
    legs = [each.fixed for each in instruments]
    is_short = [kind == "swap" and len(leg) == 1 for kind, leg in zip(kinds, legs, strict=True)]
    dated = zip(is_short, starts, legs, strict=True)
    between = [leg[0] for short, start, leg in dated if short and as_date(start) and leg[0, 0] > HOLIDAY_DRIFT]
    meetings = {time for period in between for time in period[:2]}
    return np.array(
        [leg[-1, 1 if short and leg[-1, 1] in meetings else 2] for short, leg in zip(is_short, legs, strict=True)]
    )


def _moment(value: Any, today: Day) -> Day | str | None:
    """A day or a label. Years are a label if they are whole months."""
    if value is None or (isinstance(value, str) and label_parts(value)):
        return value
    if date := as_date(value):
        return calendars.day_of(date)
    years = to_years("times", value)
    return tenor_label(years) if is_whole_months(years) else today + round(years * DAYS_A_YEAR)


def _span(index: Index, today: Day, kind: str, start: Day | str | None, end: Day | str | None) -> tuple[Day, Day]:
    spot = indices.spot_day(index, today)
    if start is None:
        overnight = months_and_days(end) == (0, 1) if isinstance(end, str) else end is not None and end <= spot
        first = calendars.adjusted(index.calendar, today) if overnight else spot
    else:
        first = indices.after_label(index, spot, start) if isinstance(start, str) else start
    if end is None:  # a three-month future
        return future_span(index, kind, calendars.date_of(first), None)
    if not isinstance(end, str):
        # A schedule is counted back from a swap's end as it was before a holiday moved it.
        label = f"{round(12 * (end - first) / 365.25)}M"
        whole = kind == "swap" and label != "0M" and indices.after_label(index, first, label) == end
        return first, indices.end_after(index, first, label) if whole else end
    if isinstance(start, str) and not months_and_days(start)[1] and not months_and_days(end)[1]:
        end = f"{max(months_and_days(end)[0] - months_and_days(start)[0], 0)}M"
        spot = first
    origin = first if start is None else spot
    return first, (indices.end_after if kind == "swap" else indices.after_label)(index, origin, end)


def flows_of(legs: Sequence[np.ndarray]) -> Flows:
    start, end, pay, accrual = np.concatenate(legs).T
    return Flows(start, end, pay, accrual, np.repeat(np.arange(len(legs)), [len(leg) for leg in legs]))


def instrument_name(kind: str, start: Any, end: Any) -> str:
    names = [
        tenor_label(to_years("times", when)) if as_date(when) is None else str(as_date(when))
        for when in (start, end)
        if when is not None
    ]
    return f"{'FRA' if kind == 'fra' else kind} {' to '.join(names)}"

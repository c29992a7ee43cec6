"""The instruments of a curve, as cash flows. Each is a swap; a deposit, FRA or future has one period."""

import dataclasses
import datetime
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.dates import calendars, indices
from levylibor_jax.dates.calendars import Day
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

KINDS = ("deposit", "fra", "future", "swap")


class Flows(NamedTuple):
    """The periods of all instruments, end to end. `owner` is the instrument of each."""

    start: np.ndarray
    end: np.ndarray
    pay: np.ndarray
    accrual: np.ndarray
    owner: np.ndarray


@dataclasses.dataclass(frozen=True)
class Conventions:
    """With no index there are no holidays and no lags, and with no valuation date months are twelfths."""

    index: Index | None
    today: datetime.date | None
    period: Any
    fixed_period: Any
    day_count: str | None

    def legs(self, kind: str, start: Any, end: Any) -> tuple[np.ndarray, np.ndarray]:
        """The floating and the fixed leg, each with rows of start, end, payment and accrual."""
        if start is None and kind in ("fra", "future"):
            raise InputError(f"The {kind} that ends at {end} has no start; give one.")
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
        # The market keeps deposits and overnight swaps to month ends.
        index = index.replace(end_of_month=index.end_of_month or index.overnight or kind != "swap")
        first, last = _span(index, today, kind, _moment(start, today), _moment(end, today))
        if first < today or last <= first:
            dates = f"{calendars.date_of(first)} to {calendars.date_of(last)}"
            raise InputError(f"The {kind} from {dates} has started, or ends before it starts; remove it.")
        days = (first, last) if period is None else indices.period_days(index, first, last, period)
        day_count = (
            index.day_count if period is None else calendars.day_count_name(self.day_count or index.fixed_day_count)
        )
        rows = [
            (a, b, b if period is None else indices.payment_day(index, b), calendars.year_fraction(day_count, a, b))
            for a, b in itertools.pairwise(days)
        ]
        return (np.array(rows) - [today, today, today, 0]) / [DAYS_A_YEAR, DAYS_A_YEAR, DAYS_A_YEAR, 1]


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
        quarter = calendars.add_months(first, 3)
        return first, calendars.third_wednesday(quarter) if index.overnight else indices.after_label(index, first, "3M")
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

"""The rates that a coupon can pay, and how each fixes."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.swaps import Coupons, Spans
from levylibor_jax.dates import calendars, indices
from levylibor_jax.dates.calendars import Day
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import DAYS_A_YEAR
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.runtime.values import array_module
from levylibor_jax.support.arrays import Numbers, rounded_up
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_DAILY_FIXINGS, check_size
from levylibor_jax.trades.overnight import DailyFixings, daily_fixings, spans_of
from levylibor_jax.trades.periods import Periods, PerPeriod, for_distinct_periods, table_by_period
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.terms import Terms, Times, by_period_field, length_field, numbers_field, observed_field
from levylibor_jax.trades.trade_calendar import TradeCalendar


class Rate(Terms):
    def _usual_period(self, index: Index) -> str:
        return index.period

    def _usual_day_count(self, setting: Setting) -> str | None:
        """None for the grid's own."""
        return "ACT/365" if setting.calendar is None else setting.calendar.index.day_count

    @property
    def _is_linear(self) -> bool:
        """Whether the coupon is worth a holding of bonds, whatever the model."""
        return False


class Fixed(Rate):
    """A fixed rate.

    Args:
        steps: added to it period by period, along the last axis. NaN fills a short row.
    """

    rate: Numbers = numbers_field("rate")
    steps: Array | None = by_period_field("steps")

    def _usual_period(self, index: Index) -> str:
        return index.fixed_period

    def _usual_day_count(self, setting: Setting) -> str | None:
        return None if setting.index is None else setting.index.fixed_day_count

    @property
    def _is_linear(self) -> bool:
        return True


class Observation(NamedTuple):
    """A period's rate is `known`, plus `per_interest` times the interest that 1 earns from `start` to `end`.

    A rule gives one in days, and a table of them is in years.
    """

    fixing: PerPeriod  # when the rate is known in full
    start: PerPeriod
    end: PerPeriod
    vol_time: PerPeriod
    known: PerPeriod
    per_interest: PerPeriod | None  # None: the rate is in the grid's own day count
    spans: Spans | None = None


def _days_field(name: str, most: int, default: int | None) -> Any:
    def checked(days: int | None) -> int | None:
        if days is None:
            return default
        if isinstance(days, bool) or days not in range(most + 1):
            raise InputError(f"{name} is {days!r:.60}; give a whole number of business days from 0 to {most}.")
        return int(days)

    return eqx.field(static=True, converter=checked, default=default, kw_only=True)


def _refuse_in_years(**terms: int | None) -> None:
    for name in (name for name, value in terms.items() if value):
        raise InputError(f"{name} counts business days, so it needs real dates; give dates, or leave it out.")


class FixedOnce(Rate):
    """A rate that is read on one day of each period."""

    in_arrears: bool = flag_field("in_arrears", default=False, kw_only=True)
    fixing_lag: int | None = _days_field("fixing_lag", 30, None)

    def _usual_lag(self, index: Index) -> int:
        return index.fixing_lag

    def _fixing_day(self, calendar: TradeCalendar, start: Day, end: Day) -> Day:
        index = calendar.published
        lag = self._usual_lag(index) if self.fixing_lag is None else self.fixing_lag
        return indices.fixing_day(index, end if self.in_arrears else start, lag)

    def _fixing_times(self, periods: Periods, setting: Setting) -> PerPeriod:
        calendar = setting.calendar
        if calendar is None:
            _refuse_in_years(fixing_lag=self.fixing_lag)
            return periods.end if self.in_arrears else periods.start

        def fixing_day(start: Day, end: Day) -> tuple[Day]:
            return (self._fixing_day(calendar, start, end),)

        return calendar.times(table_by_period(periods, periods.scheduled, calendar, fixing_day, 1)[0])


class IndexRate(Rate):
    """The index's own rate."""

    def _usual_day_count(self, setting: Setting) -> str | None:
        return None if setting.calendar is None else setting.calendar.index.day_count

    @abc.abstractmethod
    def _in_years(self, start: PerPeriod, end: PerPeriod) -> Observation: ...

    @abc.abstractmethod
    def _on_dates(self, calendar: TradeCalendar, start: Day, end: Day) -> Observation: ...

    def _spans(self, periods: Periods, calendar: TradeCalendar) -> Spans | None:
        return None

    def _observe(self, periods: Periods, setting: Setting) -> Observation:
        calendar = setting.calendar
        if calendar is None:
            return self._in_years(periods.start, periods.end)
        table = table_by_period(periods, periods.unpaid, calendar, functools.partial(self._on_dates, calendar), 6)
        idle = np.maximum(periods.end, 0.0)
        fixing, start, end = np.where(periods.unpaid, calendar.times(table[:3]).clip(0), idle)
        vol_days, known, per_interest = table[3:]
        spans = self._spans(periods, calendar)
        return Observation(fixing, start, end, vol_days / DAYS_A_YEAR, known, per_interest, spans)


def _known(calendar: TradeCalendar, end: Day, rate: float) -> Observation:
    return Observation(calendar.today, end, end, 0, rate, 0)


class Term(FixedOnce, IndexRate):
    """The index's rate for a period, fixed before that starts, as Euribor is.

    Args:
        in_arrears: it is fixed before the period ends instead, for a loan that starts then. That has a convexity.
        fixing_lag: business days before the start, or the end; by default the index's.
    """

    @property
    def _is_linear(self) -> bool:
        return not self.in_arrears

    def _in_years(self, start: PerPeriod, end: PerPeriod) -> Observation:
        _refuse_in_years(fixing_lag=self.fixing_lag)
        return Observation(start, start, end, start, np.zeros(start.shape), None)

    def _on_dates(self, calendar: TradeCalendar, start: Day, end: Day) -> Observation:
        index = calendar.published
        fixing = self._fixing_day(calendar, start, end)
        if calendar.fixings.has_fixed(fixing, calendar.today):
            return _known(calendar, end, calendar.fixings.on(index, fixing))
        if self.fixing_lag not in (None, index.fixing_lag):
            # The index's loan starts its own lag after the fixing, whatever the coupon's lag is.
            fixings = (fixing, self._fixing_day(calendar, end, end))
            start, end = (calendars.add_business_days(index.calendar, day, index.fixing_lag) for day in fixings)
        accrual = calendars.year_fraction(index.day_count, start, end)
        return Observation(fixing, start, end, fixing - calendar.today, 0, 1 / accrual)


class Compounded(IndexRate):
    """The index's rate compounded daily over a period, as SOFR is.

    Args:
        lookback: each day takes the fixing of this many business days earlier.
        shift: an observation shift. The days' weights come from that earlier period too.
        lockout: the last this many business days take the fixing of the day before them.
        averaged: the mean of the daily rates is paid, and not their compounded rate. That has a convexity.
    """

    lookback: int = _days_field("lookback", 20, 0)
    lockout: int = _days_field("lockout", 20, 0)
    shift: bool = flag_field("shift", default=False, kw_only=True)
    averaged: bool = flag_field("averaged", default=False, kw_only=True)

    def __check_init__(self) -> None:
        if self.shift and not self.lookback:
            raise InputError("An observation shift takes its length from the lookback; give one.")

    @property
    def _is_linear(self) -> bool:
        return not self.averaged

    @property
    def _reweights_days(self) -> bool:
        return bool(self.averaged or self.lockout or (self.lookback and not self.shift))

    def _in_years(self, start: PerPeriod, end: PerPeriod) -> Observation:
        _refuse_in_years(lookback=self.lookback, lockout=self.lockout)
        return Observation(end, start, end, start + (end - start) / 3, np.zeros(start.shape), None)

    def _observed_period(self, index: Index, start: Day, end: Day) -> list[Day]:
        if not self.shift:
            return [start, end]
        return [calendars.add_business_days(index.calendar, day, -self.lookback) for day in (start, end)]

    def _daily(self, calendar: TradeCalendar, start: Day, end: Day) -> tuple[float, DailyFixings]:
        """The interest that has fixed, and the fixings that are to come."""
        index = calendar.published
        start, end = self._observed_period(index, start, end)
        daily = daily_fixings(index, start, end, 0 if self.shift else self.lookback, self.lockout)
        fixed = int(np.searchsorted(daily.day, calendar.today + (calendar.today in calendar.fixings.rates)))
        rates = np.array([calendar.fixings.on(index, day) for day in daily.day[:fixed].tolist()])
        interest = rates * daily.days[:fixed] * calendars.year_fraction(index.day_count, start, end) / (end - start)
        return interest.sum() if self.averaged else np.prod(1 + interest) - 1, daily.after(fixed)

    def _on_dates(self, calendar: TradeCalendar, start: Day, end: Day) -> Observation:
        """Its vol accrues over Lyashenko and Mercurio's time.

        That is the time to the start plus a third of what is left, times the square of the share that is left.
        """
        index = calendar.published
        opening, last = self._observed_period(index, start, end)
        length = last - opening
        accrual = calendars.year_fraction(index.day_count, opening, last)
        if self._reweights_days:
            interest, coming = self._daily(calendar, start, end)
            first, last = (coming.day[0], coming.end) if coming.day.size else (last, last)
        else:
            growth, first = calendar.fixings.compounded(index, opening, last, calendar.today)
            interest = growth - 1
        if first >= last:
            return _known(calendar, end, interest / accrual)
        vol_days = (first - calendar.today + (last - first) / 3) * ((last - first) / length) ** 2
        principal = 1.0 if self.averaged else 1 + interest
        return Observation(last, first, last, vol_days, interest / accrual, principal / accrual)

    def _spans(self, periods: Periods, calendar: TradeCalendar) -> Spans | None:
        if not self._reweights_days:
            return None

        def of_period(start: Day, end: Day) -> np.ndarray:
            coming = self._daily(calendar, start, end)[1]
            return spans_of(coming, every_day=self.averaged) if coming.day.size else np.zeros((0, 3))

        spans, which = for_distinct_periods(periods, periods.unpaid, calendar, of_period)
        width = rounded_up(max([1, *map(len, spans)]))
        check_size("daily fixings", periods.unpaid.size * width, MAX_DAILY_FIXINGS, "split the book")
        distinct = np.full((len(spans), width, 3), float(calendar.today))
        for row, own in zip(distinct, spans, strict=True):
            row[: len(own)] = own
        table = np.full((*periods.unpaid.shape, width, 3), float(calendar.today))
        table[periods.unpaid] = distinct[which]
        start, end, weight = np.moveaxis(table, -1, 0)
        return Spans(calendar.times(start), calendar.times(end), weight * (start != end), not self.averaged)


class SwapRate(FixedOnce):
    """A constant-maturity swap rate. It fixes the index's lag before each period starts.

    Args:
        length: of the swap, such as 10Y.
        minus: the length of a second swap, whose rate is taken off: a CMS spread.
        fixed_period: of those swaps; by default the index's, or else the grid's period.
        observed: the rate of each period that has fixed and is not yet paid. One that fixes today may be among them.

    `in_arrears` and `fixing_lag` are as in `Term`.
    """

    length: Times = length_field("length")
    minus: Times = length_field("minus", default=None)
    fixed_period: Times = length_field("fixed_period", default=None, kw_only=True)
    observed: Array | None = observed_field()

    def _usual_lag(self, index: Index) -> int:
        return index.fixing_lag or index.spot_lag

    def _fixing_times(self, periods: Periods, setting: Setting) -> PerPeriod:
        if periods.expiry is not None and not self.in_arrears and self.fixing_lag is None:
            return periods.expiry[:, None]
        return super()._fixing_times(periods, setting)


def grid_accruals(periods: Periods | Coupons, setting: Setting) -> PerPeriod:
    """The periods in the grid's own day count."""
    tenor, accruals = setting.tenor, setting.market.accruals
    xp = array_module(tenor, accruals, periods)
    totals = xp.concatenate([np.zeros(1), xp.cumsum(xp.asarray(accruals))])
    return xp.interp(periods.end, tenor, totals) - xp.interp(periods.start, tenor, totals)

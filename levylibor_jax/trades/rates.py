"""The rates that a coupon can pay, and how each fixes."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.swaps import Coupons, Loans, Spans
from levylibor_jax.dates import indices
from levylibor_jax.dates.calendars import Day
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import DAYS_A_YEAR
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.runtime.values import array_module
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.periods import Periods, PerPeriod, table_by_period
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

    def _payment_times(self, periods: Periods) -> PerPeriod:
        return periods.pay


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


class Accreting(Fixed):
    """A fixed rate that compounds yearly within its period."""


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
    loans: Loans | None = None


def days_field(name: str, most: int, default: int | None) -> Any:
    def checked(days: int | None) -> int | None:
        if days is None:
            return default
        if isinstance(days, bool) or days not in range(most + 1):
            raise InputError(f"{name} is {days!r:.60}; give a whole number of business days from 0 to {most}.")
        return int(days)

    return eqx.field(static=True, converter=checked, default=default, kw_only=True)


def refuse_in_years(**terms: int | None) -> None:
    for name in (name for name, value in terms.items() if value):
        raise InputError(f"{name} counts business days, so it needs real dates; give dates, or leave it out.")


class FixedOnce(Rate):
    """A rate that is read on one day of each period."""

    in_arrears: bool = flag_field("in_arrears", default=False, kw_only=True)
    fixing_lag: int | None = days_field("fixing_lag", 30, None)

    def _usual_lag(self, index: Index) -> int:
        return index.fixing_lag

    def _fixing_day(self, calendar: TradeCalendar, start: Day, end: Day) -> Day:
        index = calendar.published
        lag = self._usual_lag(index) if self.fixing_lag is None else self.fixing_lag
        return indices.fixing_day(index, end if self.in_arrears else start, lag)

    def _fixing_times(self, periods: Periods, setting: Setting) -> PerPeriod:
        calendar = setting.calendar
        if calendar is None:
            refuse_in_years(fixing_lag=self.fixing_lag)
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

    @abc.abstractmethod
    def _fixing_times(self, periods: Periods, setting: Setting) -> PerPeriod: ...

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


def known_rate(calendar: TradeCalendar, end: Day, rate: float) -> Observation:
    return Observation(calendar.today, end, end, 0, rate, 0)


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

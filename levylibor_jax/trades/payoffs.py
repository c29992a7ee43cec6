"""Coupons that are options on a rate: caplets, digitals, range accruals, and a user's own function."""

import datetime
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.dates import calendars
from levylibor_jax.dates.labels import DAYS_A_YEAR, HOLIDAY_DRIFT, is_whole_months, to_years
from levylibor_jax.runtime.checks import require
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.runtime.traced_checks import check_term, holds
from levylibor_jax.runtime.values import as_known
from levylibor_jax.support.arrays import AnyArray, Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.periods import Periods, PerPeriod
from levylibor_jax.trades.rates import IndexRate, Rate, SwapRate
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.term_rates import Term
from levylibor_jax.trades.terms import by_period_field, numbers_field, observed_field, term_field
from levylibor_jax.trades.trade_calendar import TradeCalendar


class Payoff(NamedTuple):
    """`size` options on a rate: calls if `sign` is +1, puts if it is -1, and if it is 0 the rate less the strike."""

    strike: Float[AnyArray, "*trade #period"]
    sign: Float[AnyArray, "*trade #period"]
    size: Float[AnyArray, "*trade #period"]


def _unchecked(name: str, value: Numbers) -> Numbers:
    """The product has checked it, and a grid may hold millions."""
    return value


class Optionlet(Rate):
    """max(sign * (rate + spread - strike - steps), 0), or 1 in the money if it is `digital`.

    With a `sold_floor`, a put at that strike is sold too.
    """

    rate: IndexRate | SwapRate
    strike: Numbers = term_field(_unchecked, "strike")
    sign: float = eqx.field(static=True, default=1.0)
    spread: Numbers = term_field(_unchecked, "spread", default=None, kw_only=True)
    sold_floor: Numbers = term_field(_unchecked, "floor_strike", default=None, kw_only=True)
    steps: Array | None = by_period_field("strike_steps")
    digital: bool = eqx.field(static=True, default=False, kw_only=True)

    def _usual_day_count(self, setting: Setting) -> str | None:
        return self.rate._usual_day_count(setting)


class OnOnePeriod(Rate):
    """The rate less a strike, settled in some other way than a coupon is."""

    rate: IndexRate
    strike: Numbers = numbers_field("strike")

    def _usual_day_count(self, setting: Setting) -> str | None:
        return self.rate._usual_day_count(setting)

    def _payment_times(self, periods: Periods) -> PerPeriod:
        return periods.start if isinstance(self.rate, Term) else periods.end


class PaidAtStart(OnOnePeriod):
    """A FRA's. It is discounted from the period's end at the rate itself."""


class Margined(OnOnePeriod):
    """A future's. Its accrual is in whole months."""


class InRange(Rate):
    """The share of a period's observations on which a rate lay from `lower` to `upper`. The coupon is the `gearing`.

    Args:
        rate: a `Term` or a `SwapRate`.
        lower: None leaves the range open on that side, as for `upper`.
        observe: the time between observations, from each period's start. On real dates a day is a business day.
        calendar_days: every day is counted, and a holiday takes the rate of the business day before it.
        observed: for each unpaid period that has begun, the share of its observations before today that were in range.
    """

    rate: Term | SwapRate
    lower: Numbers = numbers_field("lower", default=None)
    upper: Numbers = numbers_field("upper", default=None)
    observe: str | float = eqx.field(static=True, default="1D", kw_only=True)
    calendar_days: bool = flag_field("calendar_days", default=False, kw_only=True)
    observed: Array | None = observed_field()

    def __check_init__(self) -> None:
        if not isinstance(self.rate, Term | SwapRate):
            raise InputError(f"rate is {self.rate!r:.60}; a range is of Term() or of a SwapRate.")
        if self.rate.in_arrears or self.rate.fixing_lag is not None:
            raise InputError("A range reads its rate on each observation; give it no in_arrears and no fixing_lag.")
        if self.lower is None and self.upper is None:
            raise InputError("A range takes a lower bound, an upper bound or both.")
        if self.lower is not None and self.upper is not None:
            holds("upper", self.upper, as_known(self.upper) > as_known(self.lower), "it must be above lower")
        require("observe", to_years("observe", self.observe), lambda x: x > 0.9 / DAYS_A_YEAR, "give a day or more")
        if self.observed is not None:
            check_term("observed", self.observed, lambda x: ~((x < 0) | (x > 1)), "give a share from 0 to 1")

    def _observations(self, calendar: TradeCalendar | None, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The times of one period's observations, negative if they have passed, and their shares of it."""
        step = to_years("observe", self.observe)
        monthly = step > 0.08 and is_whole_months(step)
        # Months are uneven, so one that ends within days of the period's end stands for that.
        times = np.arange(start, max(end - (HOLIDAY_DRIFT if monthly else 0.0), start + 2e-6) - 1e-6, step)
        if calendar is None:
            return times, np.full(times.size, 1 / times.size)
        days = calendar.days(times).tolist()
        if monthly:
            days = [calendars.add_months(days[0], number * round(12 * step)) for number in range(times.size)]
        days = [calendars.adjusted(calendar.published.calendar, day, "preceding") for day in days]
        days, counts = np.unique(days, return_counts=True)
        weights = counts if self.calendar_days else np.ones(days.size)
        return calendar.times(days), weights / weights.sum()


class PeriodRates(NamedTuple):
    """What a `PathPayoff` with a schedule sees of one path. Each has an entry for every period, paid ones too."""

    rates: Float[Array, " period"]
    accruals: Float[Array, " period"]
    times: Float[Array, " period"]  # of the payments, in years from today
    dates: tuple[datetime.date, ...]  # the same; empty if the schedule is in years


class Scripted(Rate):
    """What a user's function makes of the whole path, or of each period's `rate`."""

    function: Callable = eqx.field(static=True)
    continuous: bool = flag_field("continuous", default=False)
    rate: IndexRate | SwapRate | None = None

    def _usual_day_count(self, setting: Setting) -> str | None:
        return super()._usual_day_count(setting) if self.rate is None else self.rate._usual_day_count(setting)

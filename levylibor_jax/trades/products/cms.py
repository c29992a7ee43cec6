"""Coupons on constant-maturity swap rates and on their spreads, options on those, and range accruals."""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx

from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.european import index_rate
from levylibor_jax.trades.legs import Leg, Trade, check_limits
from levylibor_jax.trades.payoffs import InRange, Optionlet
from levylibor_jax.trades.products.product import Floating, Scheduled, spread_field
from levylibor_jax.trades.rates import Fixed, Rate, SwapRate
from levylibor_jax.trades.schedules import FixingPeriod, Schedule
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.term_rates import Term
from levylibor_jax.trades.terms import (
    Times,
    by_period_field,
    day_count_field,
    length_field,
    numbers_field,
    observed_field,
    times_field,
)


class _OnSwapRate(Floating):
    minus: Times = length_field("minus", default=None, kw_only=True)
    fixed_period: Times = length_field("fixed_period", default=None, kw_only=True)
    day_count: str | None = day_count_field()
    observed: Numbers = observed_field()
    if TYPE_CHECKING:  # each subclass has these at its own place among the arguments
        length: Times = None
        strike: Numbers = None

    def _schedule(self) -> Schedule:
        raise NotImplementedError

    def _fixing(self) -> dict[str, Any]:
        """The terms that say when in each period its rate fixes."""
        return {}

    def _rate(self, observed: Numbers) -> Term | SwapRate:
        fixing = self._fixing()
        if self.length is None:
            return Term(**fixing)
        return SwapRate(self.length, self.minus, fixed_period=self.fixed_period, observed=observed, **fixing)

    def _leg(self, rate: Rate, **terms: Numbers) -> Leg:
        return Leg(self._schedule(), rate, notionals=self.notionals, day_count=self.day_count, **terms)


class _Option(_OnSwapRate):
    _sign: ClassVar[float]

    def _trade(self, setting: Setting) -> Trade:
        rate = Optionlet(self._rate(self.observed), self.strike, self._sign, steps=self.strike_steps)
        return Trade([self._leg(rate)])


class _OneCoupon(_Option):
    expiry: Times = times_field("expiry")
    length: Times = length_field("length")
    pay: Times = times_field("pay", default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.pay is not None and self.period is not None:
            raise InputError("A coupon has both a pay date and a period; give one of them.")

    def _schedule(self) -> Schedule:
        return FixingPeriod(expiry=self.expiry, end=self.pay, period=self.period)


class CMSCaplet(_OneCoupon):
    """Pays (pay - expiry) max(S - strike, 0) at `pay`, where S is the rate at `expiry` of a swap of `length` years.

    It takes no `spread`: move the strike instead. For an option on the spread of two rates, give `minus`.

    Args:
        pay: by default one period after the expiry. On real dates the coupon accrues from the swap's start.
        minus: the length of a second swap. S is then the first rate less the second: a CMS spread option.
        fixed_period: of those swaps; by default the index's, or else the grid's period.
        day_count: of the coupon; by default the index's on real dates, and else the difference of the times.
        observed: S, if it has fixed and is not yet paid; for a leg, one for each such period.

    docs/trades.md lists the further terms.
    """

    strike: Numbers = numbers_field("strike")
    _sign: ClassVar[float] = 1.0


class CMSFloorlet(_OneCoupon):
    """Pays (pay - expiry) max(strike - S, 0); otherwise as `CMSCaplet`."""

    strike: Numbers = numbers_field("strike")
    _sign: ClassVar[float] = -1.0


class CMSCoupon(_OneCoupon):
    """Pays (pay - expiry) (S - strike); otherwise as `CMSCaplet`."""

    strike: Numbers = numbers_field("strike", default=0.0)
    _sign: ClassVar[float] = 0.0


class StructuredLeg(_OnSwapRate, Scheduled):
    """Periods from `start`, or spot, to `maturity`."""

    maturity: Times = times_field("maturity")
    start: Times = times_field("start", default=None, kw_only=True)
    in_arrears: bool = flag_field("in_arrears", default=False, kw_only=True)
    fixing_lag: int | None = eqx.field(static=True, default=None, kw_only=True)

    def _fixing(self) -> dict[str, Any]:
        return {"in_arrears": self.in_arrears, "fixing_lag": self.fixing_lag}

    def _schedule(self) -> Schedule:
        return Schedule(self.start, self.maturity, self.period, **self._rolling())

    def _funding(self, setting: Setting, coupons: Leg, funded: bool) -> list[Leg]:
        """The rate `strike`, and the index too if `funded`, in return for the coupons and over the same periods."""
        period = setting.index.period if self.period is None and setting.index else self.period
        schedule = Schedule(self.start, self.maturity, period, **self._rolling())
        rate = Fixed(self.strike, steps=self.strike_steps)
        fixed = Leg(schedule, rate, paid=not coupons.paid, day_count=coupons._day_count(setting))
        return [fixed, Leg(schedule, index_rate(setting), paid=not coupons.paid)] if funded else [fixed]


class _CMSLeg(StructuredLeg):
    length: Times = length_field("length")


class CMSCap(_Option, _CMSLeg):
    """A `CMSCaplet` on every period from `start`, or spot, to `maturity`. The first period is among them.

    Args:
        in_arrears: each rate fixes before its period ends, and not before it starts.
        fixing_lag: business days before then; by default the index's.
    """

    strike: Numbers = numbers_field("strike")
    _sign: ClassVar[float] = 1.0


class CMSFloor(_Option, _CMSLeg):
    """A `CMSFloorlet` on every period; otherwise as `CMSCap`."""

    strike: Numbers = numbers_field("strike")
    _sign: ClassVar[float] = -1.0


class CMSSwap(_CMSLeg):
    """Receives gearing * S + spread on every period, within `floor` and `cap`, and pays the rate `strike`.

    Args:
        funded: it pays the index too, so that `strike` is the spread over it.
        payer: false to pay the CMS coupons, and receive the other leg.

    The further terms are those of `CMSCap`.
    """

    strike: Numbers = numbers_field("strike", default=0.0)
    spread: Numbers = spread_field()
    spread_steps: Numbers = by_period_field("spread_steps")
    gearing: Numbers = numbers_field("gearing", default=1.0, kw_only=True)
    floor: Numbers = numbers_field("floor", default=None, kw_only=True)
    cap: Numbers = numbers_field("cap", default=None, kw_only=True)
    funded: bool = flag_field("funded", default=False, kw_only=True)
    payer: bool = flag_field("payer", default=True, kw_only=True)

    def __check_init__(self) -> None:
        check_limits(self.gearing, self.floor, self.cap)

    def _trade(self, setting: Setting) -> Trade:
        terms = {name: getattr(self, name) for name in ("gearing", "spread", "spread_steps", "floor", "cap")}
        coupons = self._leg(self._rate(self.observed), paid=not self.payer, **terms)
        return Trade([coupons, *self._funding(setting, coupons, self.funded)])


class RangeAccrual(StructuredLeg):
    """Each period pays `coupon`, times the share of its observations on which a rate lay from `lower` to `upper`.

    Args:
        lower: None leaves the range open on that side, as for `upper`.
        observe: the time between observations, from each period's start. On real dates a day is a business day.
        calendar_days: every day is counted, and a holiday takes the rate of the business day before it.
        length: the rate is that of a swap this long, less that of one of `minus`; by default the index's term rate.
        strike: a fixed rate that is paid in return, with the index too if `funded`.
        payer: false to pay the accrual, and receive the other leg.
        observed: for each unpaid period that has begun, the share of its observations before today that were in range.

    The further terms are those of `CMSCap`.
    """

    coupon: Numbers = numbers_field("coupon")
    lower: Numbers = numbers_field("lower", default=None)
    upper: Numbers = numbers_field("upper", default=None)
    observe: str | float = eqx.field(static=True, default="1D", kw_only=True)
    calendar_days: bool = flag_field("calendar_days", default=False, kw_only=True)
    length: Times = length_field("length", default=None, kw_only=True)
    strike: Numbers = numbers_field("strike", default=0.0, kw_only=True)
    funded: bool = flag_field("funded", default=False, kw_only=True)
    payer: bool = flag_field("payer", default=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.length is None and (self.minus is not None or self.fixed_period is not None):
            raise InputError("minus and fixed_period are terms of a swap rate; give its length too.")
        self._in_range()

    def _in_range(self) -> InRange:
        terms = {name: getattr(self, name) for name in ("observe", "calendar_days", "observed")}
        return InRange(self._rate(None), self.lower, self.upper, **terms)

    def _trade(self, setting: Setting) -> Trade:
        coupons = self._leg(self._in_range(), paid=not self.payer, gearing=self.coupon)
        return Trade([coupons, *self._funding(setting, coupons, self.funded)])

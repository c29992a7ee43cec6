"""Bonds with fixed or floating coupons, sinking funds, calls and puts."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from levylibor_jax.dates.calendars import STUBS
from levylibor_jax.dates.indices import Index, check_lag, currency_of
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.bond_schedules import BondSchedule
from levylibor_jax.trades.legs import Leg, OnIndex, Trade
from levylibor_jax.trades.products.swaps import OnFixedLeg
from levylibor_jax.trades.rates import Fixed, IndexRate, SwapRate
from levylibor_jax.trades.rights import AccretingCall, Exercised, ExerciseDates, Right, as_notice, exercised_field
from levylibor_jax.trades.schedules import RollOn, as_roll_on
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.terms import (
    Terms,
    Times,
    by_period_field,
    day_count_field,
    length_field,
    numbers_field,
    term_field,
    times_field,
)

BOND_DAY_COUNT = "ACT/ACT ICMA"
_NEXT_DAY_MARKETS = ("USD", "GBP", "JPY", "CAD")


def usual_settlement_lag(index: Index | None) -> int:
    """Business days. A market with no currency has no lags."""
    currency = currency_of(index)
    return 0 if currency is None else 1 if currency in _NEXT_DAY_MARKETS else 2


class Settlement(Terms):
    """How a trade in a bond settles. That bears on its quoted price, and not on what it is worth to its holder."""

    settlement_lag: int | None = eqx.field(static=True, default=None, kw_only=True)
    ex_coupon_days: int = eqx.field(static=True, default=0, kw_only=True)

    def __check_init__(self) -> None:
        check_lag("settlement_lag", self.settlement_lag or 0)
        check_lag("ex_coupon_days", self.ex_coupon_days)


class Bond(Settlement, OnIndex):
    """A bond, as its holder has it. Its price includes accrued interest; `bond_figures` gives the clean one.

    Args:
        coupon: the yearly rate; for a floating bond, the margin over its `rate`.
        issue_date: when interest starts to accrue. With none, a bond that matures on a date is running from its last
            coupon date, and one with a label starts at spot.
        period: between coupons; by default that of the index's fixed leg, or for a floating bond the index's.
        day_count: by default ACT/ACT ICMA, or for a floating bond the index's.
        roll: by default fixed coupons accrue between unadjusted dates, and floating ones as the index's do.
        end_of_month: whether the coupon dates end their months; by default if the maturity does.
        rate: `Term`, `Compounded` or `SwapRate` for a floating bond, which may have a `gearing`, a `floor` and a `cap`.
        notionals: what is outstanding in each period. A sinking fund repays each step down at par.
        coupon_steps: added to the coupon, period by period.
        call_dates: on which the issuer can redeem it, at `call_price` and accrued interest: one, or one for each date.
        call_every: with one date in `call_dates`, the time to each of the later ones.
        call_any_day: from the first of the dates on. Each price holds from its own date.
        put_dates: on which the holder can; `put_price` and `put_every` are as for calls.
        notice: of a call or a put, such as 30D or 10BD.
        exercised: whether it was called or put, or on which date.
        oas: the spread over the discount curve, compounded continuously, for all that the issuer pays.
        settlement_lag: business days from today to the day that `bond_figures` are for. By default 1 in USD, GBP, JPY
            and CAD, 2 in other currencies, and 0 with no index.
        ex_coupon_days: a trade that settles this many business days or fewer before a coupon is paid goes without it.

    `stub` and `roll_on` are as in `Schedule`, and the rest as in `Trade`.
    """

    maturity: Times = times_field("maturity")
    coupon: Numbers = numbers_field("coupon")
    issue_date: Times = times_field("issue_date", default=None, kw_only=True)
    period: Times = length_field("period", default=None, kw_only=True)
    day_count: str | None = day_count_field()
    stub: str = eqx.field(static=True, default=STUBS[0], kw_only=True)
    roll_on: RollOn = eqx.field(static=True, converter=as_roll_on, default=None, kw_only=True)
    roll: str | None = eqx.field(static=True, default=None, kw_only=True)
    end_of_month: bool | None = eqx.field(static=True, default=None, kw_only=True)
    rate: IndexRate | SwapRate | None = eqx.field(default=None, kw_only=True)
    gearing: Numbers = numbers_field("gearing", default=None, kw_only=True)
    floor: Numbers = numbers_field("floor", default=None, kw_only=True)
    cap: Numbers = numbers_field("cap", default=None, kw_only=True)
    notionals: Numbers = by_period_field("notionals")
    coupon_steps: Numbers = by_period_field("coupon_steps")
    call_dates: Times = times_field("call_dates", own_axes=None, default=None, kw_only=True)
    call_price: Numbers = numbers_field("call_price", own_axes=None, default=None, kw_only=True)
    call_every: Times = length_field("call_every", own_axes=None, default=None, kw_only=True)
    call_any_day: bool = flag_field("call_any_day", default=False, kw_only=True)
    put_dates: Times = times_field("put_dates", own_axes=None, default=None, kw_only=True)
    put_price: Numbers = numbers_field("put_price", own_axes=None, default=None, kw_only=True)
    put_every: Times = length_field("put_every", own_axes=None, default=None, kw_only=True)
    notice: Times = term_field(as_notice, "notice", own_axes=None, default=None, kw_only=True)
    exercised: Exercised = exercised_field()
    oas: Numbers = numbers_field("oas", default=None, kw_only=True)

    def __check_init__(self) -> None:
        needs = {"call_price": "call", "call_every": "call", "put_price": "put", "put_every": "put"}
        for name, right in needs.items():
            if getattr(self, name) is not None and getattr(self, f"{right}_dates") is None:
                raise InputError(f"A Bond has a {name} but no {right}_dates; give them.")
        if (self.call_any_day and self.call_dates is None) or (self.notice is not None and not self._is_callable):
            raise InputError("A Bond has a notice or call_any_day, but no dates for it; give them.")
        if self.exercised is not None and not self._is_callable:
            raise InputError("A Bond with no calls or puts cannot be exercised; leave that out.")
        if not isinstance(self.rate, IndexRate | SwapRate | None):
            raise InputError(f"rate is {self.rate!r:.60}; give Term, Compounded or SwapRate, or leave it out.")
        self._leg(None)
        self._rights()

    @property
    def _is_callable(self) -> bool:  # type: ignore[override]
        return self.call_dates is not None or self.put_dates is not None

    @property
    def _floating_period(self) -> Times:
        return self.period if isinstance(self.rate, IndexRate) else None

    def _leg(self, fixed_day_count: str | None) -> Leg:
        roll = self.roll or (None if self.rate else "unadjusted")
        rolling = {"stub": self.stub, "roll_on": self.roll_on, "roll": roll, "payment_lag": 0}
        schedule = BondSchedule(self.issue_date, self.maturity, self.period, end_of_month=self.end_of_month, **rolling)  # type: ignore[arg-type]
        terms = {name: getattr(self, name) for name in ("notionals", "gearing", "floor", "cap")}
        if self.rate is not None:
            terms |= {"spread": self.coupon, "spread_steps": self.coupon_steps}
            return Leg(schedule, self.rate, day_count=self.day_count, principal=True, **terms)
        rate = Fixed(self.coupon, steps=self.coupon_steps)
        return Leg(schedule, rate, day_count=self.day_count or fixed_day_count, principal=True, **terms)

    def _rights(self) -> list[Right]:
        rights = []
        if self.call_dates is not None:
            call = {"every": self.call_every, "price": _or_par(self.call_price), "any_day": self.call_any_day}
            rights.append(Right(self.call_dates, notice=self.notice, ours=False, exercised=self.exercised, **call))
        if self.put_dates is not None:
            put = {"every": self.put_every, "price": _or_par(self.put_price)}
            rights.append(Right(self.put_dates, notice=self.notice, exercised=self.exercised, **put))
        return rights

    def _trade(self, setting: Setting) -> Trade:
        return Trade([self._leg(BOND_DAY_COUNT)], rights=self._rights(), credit_spread=self.oas)


def _or_par(price: Numbers) -> Numbers:
    return np.ones(()) if price is None else price


class CallableBond(Settlement, ExerciseDates, OnFixedLeg):
    """A bond that pays the yearly rate `strike` until `end`, and that its issuer can call on the `exercise` dates.

    The price is the holder's, per unit of principal, with accrued interest. `Bond` has further terms.

    Args:
        call_price: what the issuer pays beside accrued interest: one, or one for each date.
        zero_coupon: the bond pays 1 at its end and nothing before. Call prices are discounted from then at the yield
            `strike`, compounded once a fixed period. If one of them is under 1, they are the amounts that are paid.
        spread: over the discount curve, compounded continuously, for all that the issuer pays.

    `every` and `notice` are as in `Bermudan`. Coupons accrue from `start` between unadjusted dates, by default on
    ACT/ACT ICMA. With an `index` of the bond's own, they follow that index's fixed leg instead. A missing `start`,
    `settlement_lag` and `ex_coupon_days` are as in `Bond`.
    """

    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=None)
    call_price: Numbers = numbers_field("call_price", own_axes=None, default=1.0, kw_only=True)
    zero_coupon: bool = flag_field("zero_coupon", default=False, kw_only=True)
    _is_callable: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name in ("strike_steps", "notionals") if self.zero_coupon else ():
            if getattr(self, name) is not None:
                raise InputError(f"A CallableBond with no coupon has no such term as {name}; leave it out.")

    def _trade(self, setting: Setting) -> Trade:
        schedule, _ = self._schedules(setting, payment_lag=0, roll=None if self.index else "unadjusted")
        schedule = BondSchedule(**vars(schedule), end_of_month=self.index.end_of_month if self.index else None)
        rate = Fixed(0.0 if self.zero_coupon else self.strike, steps=self.strike_steps)
        day_count = self.fixed_day_count or (None if self.index else BOND_DAY_COUNT)
        terms = self._right() | {"ours": False, "price": self.call_price}
        call = AccretingCall(**terms, accretion=self.strike) if self.zero_coupon else Right(**terms)
        leg = Leg(schedule, rate, notionals=self.notionals, day_count=day_count, principal=True)
        return Trade([leg], rights=[call], credit_spread=self.spread)

"""The one description of a trade: legs, payments and rights."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from levylibor_jax.dates.fixings import Fixings, as_fixings
from levylibor_jax.dates.indices import Index, as_index
from levylibor_jax.dates.labels import valuation_day
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.runtime.traced_checks import check_term, holds
from levylibor_jax.runtime.values import as_known
from levylibor_jax.support.arrays import Numbers, altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.payoffs import InRange
from levylibor_jax.trades.rates import Fixed, Rate
from levylibor_jax.trades.rights import European, Right
from levylibor_jax.trades.schedules import Schedule
from levylibor_jax.trades.setting import Setting, setting_for
from levylibor_jax.trades.terms import (
    Terms,
    Times,
    When,
    by_period_field,
    day_count_field,
    moments_in,
    numbers_field,
    times_field,
)


def check_notionals(notionals: Array | None) -> None:
    if notionals is not None:
        check_term("notionals", notionals, lambda x: ~(x < 0), "give 0 or more, and a short position in the Book")


def check_limits(gearing: Numbers, floor: Numbers, cap: Numbers) -> None:
    if gearing is not None:
        check_term("gearing", gearing, lambda x: x != 0, "give a number other than 0")
    if floor is not None and cap is not None:
        holds("cap", cap, as_known(cap) >= as_known(floor), "it must not be under the floor")


class Leg(Terms):
    """Each period pays notional * accrual * (gearing * rate + spread), with the bracket kept from `floor` to `cap`.

    Args:
        rate: `Fixed`, `Term`, `Compounded`, `SwapRate` or `InRange`.
        paid: true if we pay the leg, and false if we receive it.
        notionals: one for each period, along the last axis; NaN fills a short row. By default they follow those of
            the trade's first leg that has some, or are 1.
        day_count: of the accrual; by default the index's, or its fixed leg's. The rate itself keeps the index's.
        spread_steps: added to the spread, period by period, as `notionals` are given.
        index: a name or an `Index`, in place of the trade's.
        principal: the leg repays its notional too, as that steps down and at the end.
    """

    schedule: Schedule
    rate: Rate
    paid: bool = flag_field("paid", default=False, kw_only=True)
    notionals: Array | None = by_period_field("notionals")
    gearing: Numbers = numbers_field("gearing", default=None, kw_only=True)
    spread: Numbers = numbers_field("spread", default=None, kw_only=True)
    spread_steps: Array | None = by_period_field("spread_steps")
    floor: Numbers = numbers_field("floor", default=None, kw_only=True)
    cap: Numbers = numbers_field("cap", default=None, kw_only=True)
    day_count: str | None = day_count_field()
    index: Index | None = eqx.field(static=True, converter=as_index, default=None, kw_only=True)
    principal: bool = flag_field("principal", default=False, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.schedule, Schedule) or not isinstance(self.rate, Rate):
            raise InputError("A Leg takes a Schedule, and then a rate such as Fixed(0.03) or Term().")
        check_notionals(self.notionals)
        check_limits(None if isinstance(self.rate, InRange) else self.gearing, self.floor, self.cap)
        of_coupons = ("spread", "spread_steps", "floor", "cap")
        lacks = {Fixed: ("gearing", *of_coupons), InRange: of_coupons}
        for name in lacks.get(type(self.rate), ()):
            if getattr(self, name) is not None:
                raise InputError(f"A leg on a rate that is {type(self.rate).__name__} has no {name}; leave it out.")

    def _day_count(self, setting: Setting) -> str | None:
        return self.day_count or self.rate._usual_day_count(setting)

    @property
    def _direction(self) -> float:
        return -1.0 if self.paid else 1.0

    @property
    def _is_linear(self) -> bool:
        return self.rate._is_linear and self.floor is None and self.cap is None


class Payment(Terms):
    """An amount that we receive on a date, or pay if it is negative: a premium or a fee. No right ends it."""

    date: Times = times_field("date")
    amount: Numbers = numbers_field("amount")


class Priceable(Terms):
    """Whatever can say which `Trade` it is."""

    _is_callable: ClassVar[bool] = False
    # False if a user's function tells the shape, once it is given a model's paths.
    _knows_its_shape: ClassVar[bool] = True

    def __check_init__(self) -> None:
        _ = self.shape

    def _setting(self, market: TermStructure) -> Setting:
        raise NotImplementedError

    def _trade(self, setting: Setting) -> "Trade":
        raise NotImplementedError

    def _premiums(self) -> tuple[Payment, ...]:
        return ()


class OnIndex(Priceable):
    index: Index | None = eqx.field(static=True, converter=as_index, default=None, kw_only=True)
    fixings: Fixings = eqx.field(converter=as_fixings, default=None, kw_only=True)
    valuation_date: datetime.date | None = eqx.field(static=True, converter=valuation_day, default=None, kw_only=True)

    @property
    def _floating_period(self) -> Times:
        return None

    def _setting(self, market: TermStructure) -> Setting:
        return self._setting_with(market, moments_in(self))

    def _setting_with(self, market: TermStructure, moments: list[When]) -> Setting:
        return setting_for(market, moments, self._floating_period, self.index, self.fixings, self.valuation_date)


def _as_tuple(parts: Terms | Sequence[Terms]) -> tuple:
    return tuple(parts) if isinstance(parts, Sequence) else (parts,)


class Trade(OnIndex):
    """Any trade, built from its parts. Its price is per unit of notional, in the shape that its terms broadcast to.

    Args:
        legs: a list of one `Leg` or more.
        payments: each a `Payment`.
        rights: each a `Right` to end the legs, of either party; or one to enter them. The first exercise ends the rest.
        index: a name or an `Index`, in place of the model's. It holds the calendar, lags and day counts.
        fixings: past rates, as a dict by date; or, for several indices or tenors, a dict of those by their names.
        valuation_date: today, if the model does not know it.
        credit_spread: over the discount curve, compounded continuously, for all that the trade pays.
    """

    legs: Sequence[Leg] = eqx.field(converter=_as_tuple)
    payments: Sequence[Payment] = eqx.field(converter=_as_tuple, default=())
    rights: Sequence[Right | European] = eqx.field(converter=_as_tuple, default=())
    credit_spread: Numbers = numbers_field("credit_spread", default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name, kind in (("legs", Leg), ("payments", Payment), ("rights", Right | European)):
            for part in getattr(self, name):
                if not isinstance(part, kind):
                    raise InputError(f"{name} holds a {type(part).__name__}; give a list of {name.title()}.")
        if not self.legs:
            raise InputError("A Trade has no legs; give one or more.")
        if len(self.rights) > 1 and not all(isinstance(right, Right) and not right.enters for right in self.rights):
            raise InputError("A Trade with a right to enter it takes no other right; remove one.")

    @property
    def _is_callable(self) -> bool:  # type: ignore[override]
        return any(isinstance(right, Right) for right in self.rights)

    @property
    def _floating_period(self) -> Times:
        return next(
            (leg.schedule.period for leg in self.legs if not isinstance(leg.rate, Fixed) and not leg.index), None
        )

    def _setting(self, market: TermStructure) -> Setting:
        if self.index is None and (named := next((leg.index for leg in self.legs if leg.index), None)):
            return altered(self, index=market.index or named)._setting(market)
        return super()._setting(market)

    def _trade(self, setting: Setting) -> "Trade":
        return self


@dataclasses.dataclass(frozen=True)
class Window:
    """The days between which a trade's legs accrue, once it has been exercised."""

    first: float = -math.inf
    last: float = math.inf
    cuts: bool = True  # whether a period that is under way on such a day counts in part


class AgedTrade(Trade):
    """What is left of a trade whose rights have lapsed, or have been used."""

    statuses: tuple[str, ...] = eqx.field(static=True, kw_only=True)  # one for all the trades, or one for each
    window: Window = eqx.field(static=True, default=Window(), kw_only=True)
    held: Numbers = numbers_field("held", default=1.0, kw_only=True)  # how many times we hold its legs

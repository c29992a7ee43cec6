"""Swaps, and options to enter them on one date."""

from typing import TYPE_CHECKING

import equinox as eqx

from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.runtime.traced_checks import check_term
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.european import index_rate, swap_schedules
from levylibor_jax.trades.legs import Leg, Trade, check_limits
from levylibor_jax.trades.products.product import Floating, Scheduled, rate_field, spread_field
from levylibor_jax.trades.rates import Fixed, IndexRate
from levylibor_jax.trades.rights import SETTLEMENTS, European, Exercised, exercised_field
from levylibor_jax.trades.schedules import SwapSchedule
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.terms import (
    Dates,
    Times,
    by_period_field,
    day_count_field,
    length_field,
    numbers_field,
    times_field,
)


class OnFixedLeg(Scheduled):
    """Each subclass has an `end` and a `strike`, at its own place among the arguments."""

    start: Times = times_field("start", default=None, kw_only=True)
    tenor: Times = length_field("tenor", default=None, kw_only=True)
    fixed_period: Times = length_field("fixed_period", default=None, kw_only=True)
    fixed_day_count: str | None = day_count_field()
    # Held as a float, so that jax.grad accepts a whole swaption.
    fixed_every: Numbers = numbers_field("fixed_every", default=1, kw_only=True)
    spread: Numbers = spread_field()
    if TYPE_CHECKING:
        end: Times = None
        strike: Numbers = None

    def __check_init__(self) -> None:
        mend = "give a whole number of floating periods, 1 or more"
        check_term("fixed_every", self.fixed_every, lambda x: (x >= 1) & (x == x.round()), mend)
        if self.fixed_period is not None:
            check_term("fixed_every", self.fixed_every, lambda x: x == 1, "give it or a fixed_period, and not both")
        if self.strike is None or (self.end is None) == (self.tenor is None):
            raise InputError(f"A {type(self).__name__} takes a strike, and either an end or a tenor.")

    def _schedules(self, setting: Setting, **dates: Times) -> tuple[SwapSchedule, SwapSchedule]:
        if setting.index is not None:
            check_term("fixed_every", self.fixed_every, lambda x: x == 1, "with an index or dates, give a fixed_period")
        dates = {"start": self.start, "end": self.end, "length": self.tenor} | self._rolling() | dates
        return swap_schedules(setting, self._floating_period, self.fixed_period, self.fixed_every, **dates)


class OnSwap(OnFixedLeg, Floating):
    """A fixed leg against the index."""

    day_count: str | None = day_count_field()
    rate: IndexRate | None = rate_field()
    spread_steps: Numbers = by_period_field("spread_steps")
    gearing: Numbers = numbers_field("gearing", default=None, kw_only=True)
    floor: Numbers = numbers_field("floor", default=None, kw_only=True)
    cap: Numbers = numbers_field("cap", default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_limits(self.gearing, self.floor, self.cap)

    def _legs(self, setting: Setting, payer: bool, **dates: Times) -> list[Leg]:
        fixed, floating = self._schedules(setting, **dates)
        rate = Fixed(self.strike, steps=self.strike_steps)
        terms = {
            name: getattr(self, name) for name in ("gearing", "spread", "spread_steps", "floor", "cap", "day_count")
        }
        return [
            Leg(fixed, rate, paid=payer, notionals=self.notionals, day_count=self.fixed_day_count),
            Leg(floating, self.rate or index_rate(setting), paid=not payer, **terms),
        ]


class Swap(OnSwap):
    """Pays (or receives) the fixed rate `strike` against the index, from `start` to `end`, or for a `tenor`.

    It starts at spot or the first tenor date by default. The further terms are those of `Swaption`.

    Args:
        rate: how the index fixes, such as `Compounded(lookback=5)` or `Term(in_arrears=True)`.
        gearing: the floating coupon is gearing * rate + spread, kept from `floor` to `cap`.
        spread_steps: added to the spread, for each floating period.
    """

    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=None)
    payer: bool = flag_field("payer", default=True, kw_only=True)

    def _setting(self, market: TermStructure) -> Setting:
        if self.start is None and isinstance(self.tenor, Dates):
            # A tenor such as 3Y then says when the swap ends, as an end of 3Y would.
            return self._setting_with(market, list(self.tenor.values))
        return super()._setting(market)

    def _trade(self, setting: Setting) -> Trade:
        return Trade(self._legs(setting, self.payer))


class _SwapOption(OnSwap):
    expiry: Times = times_field("expiry")
    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=None)
    settlement: str = eqx.field(static=True, default=SETTLEMENTS[0], kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.settlement, str) or self.settlement not in SETTLEMENTS:
            raise InputError(f"settlement is {self.settlement!r}; use one of {', '.join(SETTLEMENTS)}.")
        if self.floor is not None or self.cap is not None or not (self.rate is None or self.rate._is_linear):
            raise InputError(
                "An option on a swap whose coupons have a floor, a cap or a convexity needs simulation; "
                "give a Bermudan with one exercise date."
            )


class Swaption(_SwapOption):
    """The right to enter, at `expiry`, a swap to `end` that pays (or receives) the fixed rate `strike`.

    Args:
        start: of the swap, if later than the expiry and any spot lag: a midcurve option.
        tenor: the swap's length, in place of `end`.
        fixed_period: between coupons, which are counted back from the end. By default the index's;
            with no index, `fixed_every` floating periods.
        fixed_day_count: by default the index's fixed leg's; with no index, the grid's.
        settlement: "physical"; "collateralised cash", which is worth the same; or "par yield".
        exercised: whether it was, once it has expired. By default it is judged by today's curve, with a warning.

    docs/trades.md lists the further terms.
    """

    payer: bool = flag_field("payer", default=True, kw_only=True)
    exercised: Exercised = exercised_field()

    def _trade(self, setting: Setting) -> Trade:
        right = European(self.settlement, exercised=self.exercised)
        return Trade(self._legs(setting, self.payer, expiry=self.expiry), rights=[right])


class Straddle(_SwapOption):
    """A payer and a receiver swaption at one strike; otherwise as `Swaption`.

    Args:
        exercised: once it has expired, "payer", "receiver" or False.
    """

    exercised: Exercised = exercised_field("payer", "receiver")

    def _trade(self, setting: Setting) -> Trade:
        right = European(self.settlement, either_side=True, exercised=self.exercised)
        return Trade(self._legs(setting, True, expiry=self.expiry), rights=[right])

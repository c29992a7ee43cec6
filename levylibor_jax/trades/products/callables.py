"""Bermudan swaptions, and the right to end a trade."""

import datetime
from typing import ClassVar

import equinox as eqx

from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.runtime.values import on_host
from levylibor_jax.support.arrays import Numbers, altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.legs import Payment, Priceable, Trade
from levylibor_jax.trades.products.cms import StructuredLeg
from levylibor_jax.trades.products.path_payoff import PathPayoff
from levylibor_jax.trades.products.swaps import OnSwap, Swap
from levylibor_jax.trades.rights import SETTLEMENTS, ExerciseDates, Right
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.terms import Dates, Times, moments_in, numbers_field, times_field


class Bermudan(ExerciseDates, OnSwap):
    """The right to enter, on one of the `exercise` dates, what is left of a swap to `end` at the fixed rate `strike`.

    Args:
        exercise: a list of dates, each like a swaption's expiry. Those that have passed have lapsed.
        every: with one date in `exercise`, the time to each of the later ones.
        notice: if given, `exercise` holds the dates on which the swap can start, and each is decided this much earlier.
            If not, the swap starts with its next period.
        fee: paid on exercise, at the swap's start, per unit notional: one, or one for each date.
        start: of the whole swap, whose periods `notionals` and `strike_steps` follow; by default the first exercise.
        settlement: "physical"; or "collateralised cash", which is worth the same, and leaves no swap.

    The further terms are those of `Swaption`. It is priced by simulation: see `estimate`.
    """

    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=None)
    payer: bool = flag_field("payer", default=True, kw_only=True)
    fee: Numbers = numbers_field("fee", own_axes=None, default=0.0, kw_only=True)
    settlement: str = eqx.field(static=True, default=SETTLEMENTS[0], kw_only=True)
    _is_callable: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.settlement, str) or self.settlement not in SETTLEMENTS[:2]:
            raise InputError(f"settlement is {self.settlement!r}; for a Bermudan, use {' or '.join(SETTLEMENTS[:2])}.")

    def _trade(self, setting: Setting) -> Trade:
        dates = {}
        if self.start is None:
            given = self.exercise
            first = Dates(given.values[:1], ()) if isinstance(given, Dates) else on_host(given).reshape(-1)[0]
            dates = {"expiry" if self.notice is None else "start": first}
        right = Right(**self._right(), enters=True, fee=self.fee, in_cash=self.settlement != SETTLEMENTS[0])
        return Trade(self._legs(setting, self.payer, **dates), rights=[right])


class _Holding(Priceable):
    """It puts the product first among the arguments."""

    product: Swap | StructuredLeg | PathPayoff


class Cancellable(ExerciseDates, _Holding):
    """A `Swap`, a CMS leg, a `RangeAccrual` or a `PathPayoff`, with the right to end it on one of the `exercise` dates.

    A swap ends as if the opposite one were entered. A leg loses the periods that start from then on, and a path payoff
    with no schedule the amounts that are paid later.
    `every`, `notice`, `fee` and `exercised` are as in `Bermudan`.

    Args:
        ours: whether we hold the right and pay the fee, or else the other party.
    """

    fee: Numbers = numbers_field("fee", own_axes=None, default=0.0, kw_only=True)
    ours: bool = flag_field("ours", default=True, kw_only=True)
    _is_callable: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.product, Swap | StructuredLeg | PathPayoff):
            raise InputError(
                f"A {type(self.product).__name__} cannot be cancelled; give a Swap, a CMS swap, cap or floor, "
                "a RangeAccrual or a PathPayoff."
            )

    @property
    def valuation_date(self) -> datetime.date | None:
        return getattr(self.product, "valuation_date", None)

    def _premiums(self) -> tuple[Payment, ...]:
        return self.product._premiums()

    def _setting(self, market: TermStructure) -> Setting:
        product = self.product
        if isinstance(product, Swap) and not isinstance(self.exercise, Dates):
            # With exercise times in years, a tenor alone does not put the swap on real dates.
            return product._setting_with(market, moments_in(product))
        return product._setting(market)

    def _trade(self, setting: Setting) -> Trade:
        dates = self._right()
        if isinstance(self.product, PathPayoff) and self.product.schedule is None and self.notice is None:
            dates["notice"] = 0.0
        return altered(self.product._trade(setting), rights=(Right(**dates, ours=self.ours, fee=self.fee),))

"""Coupons on constant-maturity swap rates and on their spreads, and options on those."""

from typing import Any, ClassVar

from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.products.coupons import Leg, OneCoupon, OnRate, as_length, with_payoffs
from levylibor_jax.products.product import Times, by_period, check_term, holds, numbers_field, times_field
from levylibor_jax.products.swaps import Options
from levylibor_jax.support.arrays import Numbers, altered, on_host
from levylibor_jax.support.flags import flag_field


def _laid_out(product: Any, market: TermStructure) -> tuple[Options, Any, Any]:
    periods, calendar = product._periods(market)
    known = product._observed(periods.unpaid & (periods.gearing == 0), "the rate")
    lengths = {"tenor": as_length(product.length), "fixed_period": as_length(product.fixed_period)}
    return product._rates(market, calendar, product._terms(periods, known), **lengths), periods, calendar


class _Option(OnRate):
    _sign: ClassVar[float]

    @property
    def _is_spread_option(self) -> bool:
        return self.minus is not None and self._sign != 0

    def _on(self, market: TermStructure) -> Options:
        rates, periods, _ = _laid_out(self, market)
        strike = on_host(self.strike)[..., None] + by_period("strike_steps", self.strike_steps, periods.scheduled, 0.0)  # type: ignore[attr-defined]
        return with_payoffs(rates, [(strike, self._sign, 1.0)])


class CMSCaplet(OneCoupon, _Option):
    """Pays (pay - expiry) max(S - strike, 0) at `pay`, where S is the rate at `expiry` of a swap of `length` years.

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


class CMSFloorlet(OneCoupon, _Option):
    """Pays (pay - expiry) max(strike - S, 0); otherwise as `CMSCaplet`."""

    strike: Numbers = numbers_field("strike")
    _sign: ClassVar[float] = -1.0


class CMSCoupon(OneCoupon, _Option):
    """Pays (pay - expiry) (S - strike); otherwise as `CMSCaplet`."""

    strike: Numbers = numbers_field("strike", default=0.0)
    _sign: ClassVar[float] = 0.0


class _CMSLeg(Leg):
    length: Times = times_field("length")


class CMSCap(_CMSLeg, _Option):
    """A `CMSCaplet` on every period from `start`, or spot, to `maturity`. The first period is among them."""

    strike: Numbers = numbers_field("strike")
    _sign: ClassVar[float] = 1.0


class CMSFloor(_CMSLeg, _Option):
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
    gearing: Numbers = numbers_field("gearing", default=1.0, kw_only=True)
    floor: Numbers = numbers_field("floor", default=None, kw_only=True)
    cap: Numbers = numbers_field("cap", default=None, kw_only=True)
    funded: bool = flag_field("funded", default=False, kw_only=True)
    payer: bool = flag_field("payer", default=True, kw_only=True)
    _unused: ClassVar[tuple[str, ...]] = ()

    @property
    def _is_spread_option(self) -> bool:
        return self.minus is not None and (self.floor is not None or self.cap is not None)

    def __check_init__(self) -> None:
        check_term("gearing", self.gearing, lambda x: x != 0, "give a number other than 0")
        if self.floor is not None and self.cap is not None:
            holds("cap", self.cap, on_host(self.cap) >= on_host(self.floor), "it must not be under the floor")

    def _on(self, market: TermStructure) -> Options:
        (rates, _, calendar), side = _laid_out(self, market), 1.0 if self.payer else -1.0
        gearing, spread = (
            on_host(self.gearing)[..., None],
            0.0 if self.spread is None else on_host(self.spread)[..., None],
        )
        direction, payoffs = 2.0 * (gearing > 0) - 1, [(-spread / gearing, 0.0, side * gearing)]
        for limit, sign in ((self.floor, -1.0), (self.cap, 1.0)):
            if limit is not None:
                payoffs.append(
                    ((on_host(limit)[..., None] - spread) / gearing, sign * direction, -sign * side * abs(gearing))
                )
        funding = self._funding(market, calendar, on_host(self.strike), self.funded, -side)
        return altered(with_payoffs(rates, payoffs), funding=funding)

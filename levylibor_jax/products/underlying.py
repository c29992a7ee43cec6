"""The one underlying: the right, at an expiry, to exchange one portfolio of bonds for a strike times another.

A bond that matures between tenor dates moves like a mix of its two neighbours, so a portfolio is a row of
holdings on the grid. See "Dates between tenor dates" in docs/mathematics.md.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.model.between import Growth, Position, growth_of, position_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.products.swaps import Coupon, Leg, Swaps
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.batches import map_in_batches
from levylibor_jax.support.programs import program

_COUPON_WORKSPACE = 2**16


class Bonds(eqx.Module):
    """By today's values. A bond with a share a of its period after it holds a and 1 - a of the two either side."""

    held: Float[Array, "... date"]
    between: Float[Array, "... rate"]  # the sum of value * a (1 - a), which tells how the mix is kept up


class CashSettlement(eqx.Module):
    """The swap's value is paid at its start, with an annuity of sum amount (1 + rate / f)^(-f time)."""

    bond: Bonds  # of value 1 today
    discount: Array
    amounts: Float[Array, " coupon"]
    times: Float[Array, " coupon"]
    frequency: Array

    def annuity(self, rate: Array) -> Array:
        growth = jnp.log1p(jnp.maximum(rate[..., None] / self.frequency, -0.5))
        return jnp.exp(-self.frequency * self.times * growth) @ self.amounts


class Payment(eqx.Module):
    """When a coupon is paid, and the swap whose rate it takes off, if any."""

    at: Position
    bond: Bonds  # of value 1 today
    discount: Array
    minus: Any


class Underlying(eqx.Module):
    """`fixed` is the annuity, and `swap` the swap struck at today's rate, both over today's annuity."""

    expiry: Array
    annuity: Array
    rate: Array
    fixed: Bonds
    swap: Bonds
    start: Position
    end: Position
    # The swap's holding of the bond to `start`. If that comes before the expiry, it rolls in the bank account.
    rolled: Array
    # The rate's moves are about proportional to floating_rate + shift * floating_share.
    floating_rate: Array
    floating_share: Array
    vol_time: Array
    cash: CashSettlement | None
    payment: Payment | None
    panels: int = eqx.field(static=True)
    one_rate: bool | None = eqx.field(static=True)

    def level(self, shift: Array) -> Array:
        level = self.floating_rate + shift * self.floating_share
        return jnp.where(self.floating_share > 0, jnp.maximum(level, 1e-6 * self.floating_share), 1.0)


def bonds_at(market: TermStructure, at: Position, values: Array) -> Bonds:
    parts = jnp.stack([at.share, 1 - at.share, at.share * (1 - at.share)], -1) * values[..., None]
    opening, closing, between = jnp.zeros((market.rate_count, 3), parts.dtype).at[at.period].add(parts).T
    return Bonds(jnp.pad(opening, (0, 1)) + jnp.pad(closing, (1, 0)), between)


def _accruals(leg: Leg, growth: Growth) -> Array:
    return leg.notional * (growth.accrual if leg.accrual is None else leg.accrual)


def underlying_of(market: TermStructure, swap: Swaps) -> Underlying:
    """A coupon of growth from s to e is worth P(s) - P(e), plus what the index pays over the discount curve."""
    floating, fixed, count = swap.floating, swap.fixed, swap.floating.start.size
    both = growth_of(market, *(jnp.append(getattr(floating, x), getattr(fixed, x)) for x in ("start", "end", "pay")))
    periods, coupons = (jax.tree.map(lambda x, part=part: x[part], both) for part in (slice(count), slice(count, None)))
    geared, accruals = floating.notional * floating.gearing, _accruals(fixed, coupons)
    growth = (
        periods.interest if swap.financed is None else jnp.where(swap.financed, periods.financing, periods.interest)
    )
    interest = geared * jnp.expm1(growth) * periods.discount
    values = interest + floating.rate * _accruals(floating, periods) * periods.discount
    principal = geared * jnp.exp(periods.financing) * periods.discount
    fixed_values = accruals * coupons.discount
    annuity = jnp.sum(fixed_values)
    rate = (jnp.sum(values) - fixed.rate @ fixed_values) / annuity

    maturities = jax.tree.map(jnp.append, periods.start, both.end)
    flows = jnp.concatenate([principal, values - principal, -(rate + fixed.rate) * fixed_values])
    first, last = jax.tree.map(lambda x: x[0], periods.start), jax.tree.map(lambda x: x[-1], coupons.end)
    cash = None
    if swap.yield_frequency is not None:
        bond, start = bonds_at(market, first, jnp.ones_like(rate)), first.time[None]
        times = jnp.cumsum(coupons.accrual if fixed.accrual is None else fixed.accrual)
        discount = growth_of(market, start, start, start).discount[0]
        cash = CashSettlement(bond, discount, accruals, times, swap.yield_frequency)
    payment = None
    if (coupon := swap.coupon) is not None:
        rate, payment = jnp.where(coupon.has_fixed, coupon.fixing, rate), _payment_of(market, coupon)
    return Underlying(
        expiry=position_of(market.tenor, swap.expiry).time,
        annuity=annuity,
        rate=rate,
        fixed=bonds_at(market, coupons.end, fixed_values / annuity),
        swap=bonds_at(market, maturities, flows / annuity),
        start=first,
        end=last,
        rolled=principal[0] / annuity,
        floating_rate=jnp.sum(interest) / annuity,
        floating_share=geared @ periods.accrual / jnp.sum(accruals),
        vol_time=swap.vol_time,
        cash=cash,
        payment=payment,
        panels=swap.panels,
        one_rate=swap.one_rate,
    )


def _payment_of(market: TermStructure, coupon: Coupon) -> Payment:
    paid, minus = growth_of(market, *[coupon.pay[None]] * 3), None
    if coupon.minus is not None:
        minus = underlying_of(market, coupon.minus)
        minus = altered(minus, rate=jnp.where(coupon.has_fixed, 0.0, minus.rate))
    at = jax.tree.map(lambda x: x[0], paid.end)
    return Payment(at, bonds_at(market, at, jnp.ones_like(coupon.pay)), paid.discount[0], minus)


def rates_of(swap: Underlying) -> Underlying:
    """A coupon's one or two swaps, stacked, each with the payment."""
    assert swap.payment is not None
    both = [swap] if swap.payment.minus is None else [swap, swap.payment.minus]
    alone = altered(swap.payment, minus=None)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(altered(own, payment=alone) for own in both))


def paid_at(market: TermStructure, time: Array, amount: Array) -> Bonds:
    growth = growth_of(market, *[time[None]] * 3)
    return bonds_at(market, growth.start, amount * growth.discount)


def with_payment(market: TermStructure, swap: Underlying, amount: Array) -> Underlying:
    """The swap whose floating leg also pays an amount at its start."""
    paid = paid_at(market, swap.start.time, amount / swap.annuity)
    gain = jnp.sum(paid.held)
    flows = jax.tree.map(lambda old, new, fixed: old + new - gain * fixed, swap.swap, paid, swap.fixed)
    return altered(swap, rate=swap.rate + gain, swap=flows)


def map_underlyings(
    function: Callable[[Underlying], Any], market: TermStructure, swaps: Swaps | Underlying, batch: int | None = None
) -> Any:
    """A function of each underlying, in bounded memory. Swaps are turned into underlyings a batch at a time."""
    if isinstance(swaps, Underlying):
        return map_in_batches(function, swaps, batch or len(swaps.expiry))
    most = max(1, _COUPON_WORKSPACE // (swaps.floating.start.shape[-1] + swaps.fixed.start.shape[-1]))
    return map_in_batches(
        lambda swap: function(underlying_of(market, swap)), swaps, min(batch or most, most), swaps.needed
    )


@program()
def underlyings_of(market: TermStructure, swaps: Swaps | Underlying) -> Underlying:
    """All at once, the padding too."""
    if isinstance(swaps, Underlying):
        return swaps
    return map_underlyings(lambda swap: swap, market, altered(swaps, needed=jnp.ones_like(swaps.needed)))


@program()
def quoting_terms(market: TermStructure, swaps: Swaps | Underlying) -> tuple[Array, Array, Array]:
    """The annuity, rate and time that turn a vol into a price. Under cash settlement it is the cash annuity.

    A coupon's rate is without its convexity.
    """

    def terms(one: Underlying) -> tuple[Array, Array, Array]:
        if (paid := one.payment) is not None:
            return paid.discount, one.rate - (0.0 if paid.minus is None else paid.minus.rate), one.vol_time
        annuity = one.annuity if one.cash is None else one.cash.discount * one.cash.annuity(one.rate)
        return annuity, one.rate, one.vol_time

    return map_underlyings(terms, market, swaps)

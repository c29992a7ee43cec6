"""The one underlying: the right, at an expiry, to exchange one portfolio of bonds for a strike times another.

A bond that matures between tenor dates moves like a mix of its two neighbours, so a portfolio is a row of
holdings on the grid. See "Dates between tenor dates" in docs/mathematics.md.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.claims.coupon_values import coupon_values
from levylibor_jax.claims.swaps import LaterPayment, Swaps
from levylibor_jax.model.between import Position, discounts_at, growth_of, position_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.batches import map_in_batches
from levylibor_jax.support.arrays import Tree, altered, safe_divide

COUPON_WORKSPACE = 2**16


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


class PaymentBond(eqx.Module):
    """When a coupon is paid, and the swap whose rate it takes off, if any."""

    at: Position
    bond: Bonds  # of value 1 today
    discount: Array
    minus: "Underlying | None"


class Averaging(eqx.Module):
    """The mean of daily rates, known + log(1 + accrual (S - known)) / accrual, from their compounded rate S."""

    known: Array  # the part that has fixed
    accrual: Array

    def mean(self, compounded: Array) -> Array:
        return self.known + jnp.log1p(jnp.maximum(self.accrual * (compounded - self.known), -0.99)) / self.accrual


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
    length: Array  # in years; less than its life if it amortises
    cash: CashSettlement | None
    payment: PaymentBond | None
    averaging: Averaging | None
    panels: int = eqx.field(static=True)
    one_rate: bool | None = eqx.field(static=True)

    def level(self, shift: Array) -> Array:
        level = self.floating_rate + shift * self.floating_share
        return jnp.where(self.floating_share > 0, jnp.maximum(level, 1e-6 * self.floating_share), 1.0)


def bonds_at(rate_count: int, at: Position, values: Array) -> Bonds:
    parts = jnp.stack([at.share, 1 - at.share, at.share * (1 - at.share)], -1) * values[..., None]
    opening, closing, between = jnp.zeros((rate_count, 3), parts.dtype).at[at.period].add(parts).T
    return Bonds(jnp.pad(opening, (0, 1)) + jnp.pad(closing, (1, 0)), between)


def underlying_of(market: TermStructure, swap: Swaps) -> Underlying:
    """A coupon of interest from s to e is worth P(s) - P(e), plus what the index pays over the discount curve."""
    times = (jnp.append(getattr(swap.floating, name), getattr(swap.fixed, name)) for name in ("start", "end", "pay"))
    both = growth_of(market, *times)
    count = swap.floating.start.size
    floating_growth = jax.tree.map(lambda x: x[:count], both)
    fixed_growth = jax.tree.map(lambda x: x[count:], both)
    floating = coupon_values(market, swap.floating, floating_growth)
    fixed = coupon_values(market, swap.fixed, fixed_growth)
    annuity = jnp.sum(fixed.annuity)
    rate = (jnp.sum(floating.total) - swap.fixed.rate @ fixed.annuity) / annuity

    geared = swap.floating.notional * swap.floating.gearing
    principal = geared * jnp.exp(floating_growth.financing) * floating.discount
    maturities = jax.tree.map(jnp.append, floating_growth.start, both.end)
    flows = jnp.concatenate([principal, floating.total - principal, -(rate + swap.fixed.rate) * fixed.annuity])
    first = jax.tree.map(lambda x: x[0], floating_growth.start)
    cash = None
    if swap.yield_frequency is not None:
        years = jnp.cumsum(fixed_growth.accrual if swap.fixed.accrual is None else swap.fixed.accrual)
        bond = bonds_at(market.rate_count, first, jnp.ones_like(rate))
        cash = CashSettlement(bond, discounts_at(market, first.time), fixed.accrual, years, swap.yield_frequency)
    if swap.payment is not None:
        rate = jnp.where(swap.payment.has_fixed, swap.payment.fixing, rate)
    notional = jnp.abs(swap.fixed.notional)
    averaging = None
    if swap.averaged:
        accrual = safe_divide(fixed.accrual[0], swap.floating.gearing[0])
        averaging = Averaging(swap.floating.rate[0], jnp.maximum(accrual, 1e-9))
    return Underlying(
        expiry=position_of(market.tenor, swap.expiry).time,
        annuity=annuity,
        rate=rate,
        fixed=bonds_at(market.rate_count, fixed_growth.end, fixed.annuity / annuity),
        swap=bonds_at(market.rate_count, maturities, flows / annuity),
        start=first,
        end=jax.tree.map(lambda x: x[-1], fixed_growth.end),
        rolled=principal[0] / annuity,
        floating_rate=jnp.sum(floating.interest) / annuity,
        floating_share=geared @ floating_growth.accrual / jnp.sum(fixed.accrual),
        vol_time=swap.vol_time,
        length=safe_divide(notional @ (swap.fixed.end - swap.fixed.start), jnp.max(notional)),
        cash=cash,
        payment=None if swap.payment is None else _payment_bond(market, swap.payment),
        averaging=averaging,
        panels=swap.panels,
        one_rate=swap.one_rate,
    )


def _payment_bond(market: TermStructure, payment: LaterPayment) -> PaymentBond:
    minus = None
    if payment.minus is not None:
        minus = underlying_of(market, payment.minus)
        minus = altered(minus, rate=jnp.where(payment.has_fixed, 0.0, minus.rate))
    at = position_of(market.tenor, payment.pay, opening=False)
    return PaymentBond(
        at, bonds_at(market.rate_count, at, jnp.ones_like(payment.pay)), discounts_at(market, payment.pay), minus
    )


def rates_of(swap: Underlying) -> Underlying:
    """A coupon's one or two swaps, stacked, each with the payment."""
    assert swap.payment is not None
    both = [swap] if swap.payment.minus is None else [swap, swap.payment.minus]
    alone = altered(swap.payment, minus=None)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(altered(underlying, payment=alone) for underlying in both))


def paid_at(market: TermStructure, time: Array, amount: Array) -> Bonds:
    return bonds_at(market.rate_count, position_of(market.tenor, time), amount * discounts_at(market, time))


def with_payment(market: TermStructure, swap: Underlying, time: Array, amount: Array) -> Underlying:
    """The swap whose floating leg also pays an amount."""
    paid = paid_at(market, time, amount / swap.annuity)
    gain = jnp.sum(paid.held)
    flows = jax.tree.map(lambda old, new, fixed: old + new - gain * fixed, swap.swap, paid, swap.fixed)
    return altered(swap, rate=swap.rate + gain, swap=flows)


def map_underlyings(
    function: Callable[[Underlying], Tree], market: TermStructure, swaps: Swaps | Underlying, batch: int | None = None
) -> Tree:
    """A function of each underlying, in bounded memory. Swaps are turned into underlyings a batch at a time."""
    if isinstance(swaps, Underlying):
        return map_in_batches(function, swaps, batch or len(swaps.expiry))
    most = max(1, COUPON_WORKSPACE // (swaps.floating.workspace + swaps.fixed.workspace))
    return map_in_batches(
        lambda swap: function(underlying_of(market, swap)), swaps, min(batch or most, most), swaps.needed
    )

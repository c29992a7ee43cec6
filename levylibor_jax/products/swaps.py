"""The swap rates that options are written on. A forward rate is a swap of one period."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import AnyArray, pad_last

# "forward" and "backward" are single periods, observed at their start and at their end.
Kind = Literal["forward", "backward", "swap"]


class Swaps(eqx.Module):
    """Swaps over the rates start <= k < end, whose fixed leg pays every so many periods."""

    start: Int[AnyArray, "*swap"]
    end: Int[AnyArray, "*swap"]
    fixed_every: Int[AnyArray, "*swap"]
    kind: Kind = eqx.field(static=True)

    @property
    def expiry(self) -> AnyArray:
        """The index of the tenor date at which the rate is known."""
        return self.end if self.kind == "backward" else self.start


def single_periods(start: AnyArray, backward: bool) -> Swaps:
    return Swaps(start, start + 1, np.ones(start.shape, int), "backward" if backward else "forward")


class Options(eqx.Module):
    """Options on swap rates, as every engine takes them. The arrays broadcast against each other.

    A product is worth `weight` times the option's value, summed along the last axis if it is a `strip`.
    """

    swaps: Swaps
    which: Int[AnyArray, "..."]
    strike: Float[Array, "..."]
    sign: Float[AnyArray, "..."]  # +1 pays fixed (a call on the rate), -1 receives it
    weight: Float[AnyArray, "..."]
    strip: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, (self.which, self.strike, self.sign, self.weight)))

    def total(self, values: Array) -> Array:
        """The products' values from those of their options."""
        return jnp.sum(self.weight * values, -1) if self.strip else self.weight * values


def leg_weights(market: TermStructure, swap: Swaps) -> tuple[Array, Array]:
    """For one swap, the year fractions that the fixed and the floating leg pay at the end of each period."""
    rates = jnp.arange(market.rate_count)
    inside = (rates >= swap.start) & (rates < swap.end)
    floating = jnp.where(inside, market.accruals, 0.0)
    if swap.kind != "swap":
        return floating, floating
    # Coupons are counted back from the end, so a short one comes first.
    paid_with = rates + (swap.end - 1 - rates) % swap.fixed_every
    return jnp.zeros_like(floating).at[paid_with].add(floating, mode="drop"), floating


def annuity_and_rate(market: TermStructure, swaps: Swaps) -> tuple[Array, Array]:
    paid = market.discounts[1:]
    if swaps.kind != "swap":
        return (market.accruals * paid)[swaps.start], market.forwards[swaps.start]
    fixed, floating = jax.vmap(lambda swap: leg_weights(market, swap))(swaps)
    annuity = fixed @ paid
    return annuity, floating @ (market.forwards * paid) / annuity


def bond_weights(market: TermStructure, swap: Swaps) -> tuple[Array, Array]:
    """One swap's annuity and floating leg as holdings of the bonds that mature on the tenor dates."""
    fixed, floating = leg_weights(market, swap)
    inside = (floating > 0).astype(floating.dtype)
    return pad_last(fixed, 1, 0), pad_last(inside, 0, 1) + pad_last(floating * market.spreads - inside, 1, 0)


def variance_time(market: TermStructure, swaps: Swaps) -> Array:
    """The time over which a quoted vol accrues: to the fixing, plus a third of a backward-looking period."""
    fixing = market.tenor[swaps.start]
    return fixing + (market.tenor[swaps.end] - fixing) / 3 if swaps.kind == "backward" else fixing

"""Options on swap rates: the one form in which the engines take whatever is not linear."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.support.arrays import AnyArray


class Options(eqx.Module):
    """The arrays broadcast against each other.

    A trade is worth `weight` times the option's value, summed along the last axis if it is a `strip`.
    A `digital` pays 1 in the money.
    """

    swaps: Swaps
    which: Int[AnyArray, "..."]
    strike: Float[AnyArray, "..."]
    sign: Float[AnyArray, "..."]  # +1 is a call on the rate and -1 a put; 0 is the rate less the strike, and no option
    weight: Float[AnyArray, "..."]
    margin: Float[AnyArray, "..."] | None = None  # what a spread and steps have taken off the strike
    strip: bool = eqx.field(static=True, default=False)
    digital: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, (self.which, self.strike, self.sign, self.weight)))

    @property
    def is_plain(self) -> bool:
        """Whether a call less a put is the swap itself."""
        swaps = self.swaps
        return swaps.payment is None and swaps.yield_frequency is None and not (swaps.averaged or self.digital)

    def total(self, values: Array) -> Array:
        """The trades' values from those of their options."""
        return jnp.sum(self.weight * values, -1) if self.strip else self.weight * values

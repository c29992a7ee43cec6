"""Simulated paths, and a user's function of one."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.runtime.closures import Closure
from levylibor_jax.support.arrays import AnyArray


class Paths(eqx.Module):
    """The rates on each tenor date. A payoff sees one path, without the leading axis.

    Paths are importance-sampled, close to the spot measure. Today's value of an amount that is known and
    paid on date i is its mean over the paths times `deflators[:, i]`.
    """

    rates: Float[Array, "*path date rate"]
    deflators: Float[Array, "*path date"]

    @property
    def fixings(self) -> Float[Array, "*path rate"]:
        """Each rate at the start of its period."""
        return jnp.diagonal(self.rates, axis1=-2, axis2=-1)

    @property
    def compounded(self) -> Float[Array, "*path rate"]:
        """Each rate at the end of its period: the backward-looking rate."""
        return jnp.diagonal(self.rates, offset=-1, axis1=-2, axis2=-1)


class Script(eqx.Module):
    """A payoff with whatever its function reads now. `shape` is that of its amounts, without the dates."""

    cash_flows: Closure
    continuous: bool = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    # If given, the function reads these rates and not the whole path. Its amounts are paid with them, times `weight`.
    observed: Options | None = None
    item: Int[AnyArray, ""] | None = None  # where flows are read one by one, which of its results; else the first

"""Simulated paths, and payoffs that depend on them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.support.closures import Closure, closure_of
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.flags import flag_field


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


class PathPayoff(eqx.Module):
    """Any jittable payoff of one path.

    `cash_flows(path)` returns the amounts paid, with a last axis over the n + 1 tenor dates or over the
    ends of the n periods. Each amount must be known when it is paid. Set `continuous=True` to allow
    derivatives; that is right only if no amount jumps as the rates move, as a digital's does.
    """

    cash_flows: Callable[[Paths], Array] = eqx.field(static=True)
    continuous: bool = flag_field("continuous", default=False)


class BoundPayoff(eqx.Module):
    """A payoff with whatever its function reads now. `shape` is that of its amounts, without the dates."""

    cash_flows: Closure
    continuous: bool = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)


def bind_payoff(payoff: PathPayoff, rate_count: int) -> BoundPayoff:
    dates = rate_count + 1
    path = Paths(*(jax.ShapeDtypeStruct(shape, float) for shape in ((dates, rate_count), (dates,))))  # type: ignore[arg-type]
    closure = closure_of(payoff.cash_flows, path)
    shape = closure.shape
    if shape[-1:] not in ((rate_count,), (dates,)):
        raise InputError(
            f"The payoff returns shape {shape}; its last axis must hold the amounts paid at the ends of the "
            f"{rate_count} periods, or on the {dates} tenor dates."
        )
    return BoundPayoff(closure, payoff.continuous, shape[:-1])

"""How far the mean of a coupon's rate lies above its forward, and how much of that comes from far strikes."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying, map_underlyings, rates_of
from levylibor_jax.engines.kernel import SMILE_WORKSPACE
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.replication.paid_later import PaidLater
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import safe_divide
from levylibor_jax.support.programs import program

FAR = 3.0  # standard deviations


@program()
def convexities(
    model: LevyLiborModel, swaps: Any, method: FastMethod, reach: tuple | None = None
) -> tuple[Array, Array]:
    """For each swap. `reach` is some expiries, with the lowest and the highest strike less the forward at each."""
    paid = PaidLater(method)
    sides = jnp.array([-1.0, 1.0])

    def of_rate(swap: Underlying) -> Array:
        smile = paid._smile(model, swap, 0.0)
        edges = FAR * sides * smile.deviation * smile.level
        if reach is not None:
            edges = jnp.stack([jnp.interp(swap.expiry, reach[0], edge) for edge in reach[1:]])
        far = paid.convexity_beyond(jax.tree.map(lambda x: x[None], smile), jnp.zeros(2, int), edges, sides)
        return jnp.stack([smile.convexity, jnp.sum(far)])

    def of_swap(swap: Underlying) -> Array:
        both = jax.vmap(of_rate)(rates_of(swap))
        return both[0] - jnp.sum(both[1:], 0)

    found = map_underlyings(of_swap, model, swaps, max(1, SMILE_WORKSPACE // method._workspace(model, False)))
    return found[:, 0], found[:, 1]


def mean_over(weight: Array, values: Array) -> Array:
    return safe_divide(jnp.sum(jnp.abs(weight) * values, -1), jnp.sum(jnp.abs(weight), -1))

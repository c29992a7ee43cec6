"""How far the mean of a coupon's rate lies above its forward, and how much of that comes from far strikes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.swap_blocks import SMALL_BLOCK
from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.claims.underlying import Underlying, rates_of
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.replication.paid_later import PaidLater
from levylibor_jax.engines.analytic.smiles import SMILE_WORKSPACE, SmileBlock, SmileStages
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.runtime.programs import block_program
from levylibor_jax.support.arrays import a_little_more, filled_up

FAR = 3.0  # standard deviations

_USUAL_EXPIRIES = 64


@block_program("block", SMALL_BLOCK)
def _convexities(model: LevyLiborModel, block: SmileBlock, method: FastMethod, reach: tuple) -> tuple[Array, Array]:
    sides = jnp.array([-1.0, 1.0])

    def of_rate(paid: PaidLater, swap: Underlying) -> Array:
        smile = paid._smile(model, swap, 0.0)
        quoted = jnp.stack([jnp.interp(swap.expiry, reach[0], edge) for edge in reach[1:]])
        edges = jnp.where(jnp.isnan(quoted), FAR * sides * smile.deviation * smile.level, quoted)
        far = paid.convexity_beyond(jax.tree.map(lambda x: x[None], smile), jnp.zeros(2, int), edges, sides)
        return jnp.stack([smile.convexity, jnp.sum(far)])

    def of_swap(swap: Underlying, solved: FastMethod) -> Array:
        if block.smiles is not None:
            return of_rate(PaidLater(solved), swap)
        first, second = jax.vmap(functools.partial(of_rate, PaidLater(solved)))(rates_of(swap))
        return first - second

    found = block.map(of_swap, method, max(1, SMILE_WORKSPACE // method._workspace(model, False)))
    return found[:, 0], found[:, 1]


def convexities(
    model: LevyLiborModel, swaps: Swaps | Underlying, method: FastMethod, reach: tuple | None = None
) -> tuple[Array, Array]:
    """For each swap. `reach` is some expiries, with the lowest and the highest strike less the forward at each."""
    stages = SmileStages(model, method)
    # In one shape, so that one program serves every fit, and a model with none.
    reach = reach or (np.zeros(1), np.full(1, np.nan), np.full(1, np.nan))
    reach = filled_up(reach, a_little_more(len(reach[0]), _USUAL_EXPIRIES))
    return stages.map(lambda block: _convexities(stages.dynamics, block, method, reach), swaps)

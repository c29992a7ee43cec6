"""Total-return indices, such as of equity, that earn the cash account's return and move with the rates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.engines.paths.spot.evolution import SpotNoise, SpotSteps, shares_after
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import jump_factors
from levylibor_jax.support.arrays import AnyArray, safe_divide, safe_sqrt

REFERENCE_YEARS = 10.0  # of the spot rate that a correlation is with
_LARGEST_JUMP = 0.5


# Brownian motions: one for each index, and one that stands for the rates where they have no vol.
SOURCES = 3


class IndexVols(NamedTuple):
    with_rates: Float[AnyArray, "*time index"]  # each vol times its correlation with the rates' noise
    own: Float[AnyArray, "*time index source"]  # loadings on Brownian motions that the rates do not see


def excess_returns(
    model: LevyLiborModel, vols: IndexVols, step: SpotSteps, noise: SpotNoise, normals: Float[Array, "source path"]
) -> Float[Array, "index path"]:
    """Logs over one step, whose exponentials have a mean of exactly 1."""
    jumping = np.array(jump_factors(model), int)
    now = step.steps.time
    spanned = shares_after(model, now) - shares_after(model, now + REFERENCE_YEARS)
    exposures = step.steps.loadings @ (spanned * bond_shares(model))
    variances = step.variances.at[jumping].add(jnp.sum(step.rates * step.sizes**2, -1))
    deviation = safe_sqrt(exposures**2 @ variances)
    loadings = vols.with_rates[:, None] * safe_divide(exposures, deviation)
    diffusion = loadings @ noise.shocks - loadings**2 @ noise.variances / 2

    jumps = jnp.clip(loadings[:, jumping, None] * step.sizes, -_LARGEST_JUMP, _LARGEST_JUMP)
    jumped = jnp.tensordot(jnp.log1p(jumps), noise.counts) - jnp.tensordot(jumps, noise.means)

    # Where rates have no vol, the index makes up its own.
    apart = jnp.hstack([vols.own, (vols.with_rates * (deviation == 0))[:, None]]) * jnp.sqrt(step.steps.duration)
    return diffusion + jumped + apart @ normals - jnp.sum(apart**2, -1, keepdims=True) / 2

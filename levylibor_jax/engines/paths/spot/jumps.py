"""A driver as a Brownian motion and a few sizes of jump, whose rates a path can then tilt exactly."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from levylibor_jax.engines.paths.terminal.jump_law import lattice_of
from levylibor_jax.formulas.black_derivatives import normal_cdf
from levylibor_jax.model.drivers import Driver
from levylibor_jax.support.arrays import safe_divide

# Between the bins of one side, in units of its fifth moment over its fourth.
_EDGES = np.geomspace(1 / 10, 3.0, 9)
# Of a usual driver's bins on one side: the chance of a jump in a step, and its size in the step's standard deviations.
_TYPICAL_CHANCES = np.array([0.35, 0.17, 0.15, 0.11, 0.065, 0.028, 0.008, 0.001, 1e-4, 1e-5])
_TYPICAL_SIZES = 0.24 * 1.48 ** np.arange(10)
# Past this mean a count is drawn from a skewed normal law. Under it, a count of over `_MOST_COUNTED` is out of reach.
_LARGE_MEAN = 8.0
_MOST_COUNTED = 32


class JumpSizes(NamedTuple):
    sizes: Float[Array, "*step size"]
    rates: Float[Array, "*step size"]  # per year
    variance: Float[Array, "*step"]  # that is left for the Brownian part, per year


def jump_sizes(driver: Driver) -> JumpSizes:
    """Each bin of the density becomes the one size that has its third and fourth moments."""
    lattice, missed = lattice_of(driver)
    points = lattice.points()
    scale = safe_divide(lattice.intensities @ points**5, lattice.intensities @ points**4)
    bins = jnp.sum(points[:, None] > scale[:, None, None] * _EDGES, -1)
    binned = jnp.where(bins[:, None] == np.arange(_EDGES.size + 1)[:, None], lattice.intensities[:, None], 0.0)
    third = binned @ points**3
    fourth = binned @ points**4
    sizes = safe_divide(fourth, third)
    rates = safe_divide(third, sizes**3)
    variance = jnp.maximum(driver.moment(2) - jnp.sum(rates * sizes**2), 0.0)
    return JumpSizes((sizes * np.array([[-1.0], [1.0]])).ravel(), rates.ravel(), jnp.where(missed, jnp.nan, variance))


def typical_jumps(normals: Float[Array, "jumping size path"]) -> Float[Array, "jumping path"]:
    """What these draws make of one step of a usual driver, with a variance of about 1."""
    thresholds = -scipy.special.ndtri(np.tile(_TYPICAL_CHANCES, 2))
    return np.append(-_TYPICAL_SIZES, _TYPICAL_SIZES) @ (normals > thresholds[:, None]).astype(float)


def poisson_counts(normal: Array, means: Array) -> Array:
    """Counts from normal draws by inversion, so that nearly equal means nearly always give the same ones."""
    uniform = normal_cdf(normal)
    small = jnp.minimum(means, _LARGE_MEAN)
    chance = jnp.exp(-small)
    below = chance
    counts = jnp.zeros_like(means)
    for count in range(1, _MOST_COUNTED):
        counts += uniform > below
        chance *= small * (1 / count)
        below += chance
    return jnp.where(means > _LARGE_MEAN, means + jnp.sqrt(means) * normal + (normal**2 - 1) / 6, counts)

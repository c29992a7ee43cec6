"""The jumps of a swap rate under its annuity measure, when the rates that size them are frozen."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.exposure import Exposure, log_tilt
from levylibor_jax.model.drivers import Driver, stack_regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import jump_factors
from levylibor_jax.support.arrays import gauss_legendre, safe_divide

# Below this loading a factor's jumps are all far smaller than the grid's, and count as Gaussian.
_NEGLIGIBLE = 1e-9


def _on_one_step(jumps: np.ndarray, curved: bool, terms: tuple) -> tuple[Array, Array]:
    """A year's density of the relative moves `jumps`, and the density of their variance before the tilt."""
    driver, slope, curvature, later, tilt = terms
    z = jumps * (1 / slope)
    stretch = 1 / jnp.abs(slope)
    if curved:
        # Inverts J = slope z + curvature z^2 to second order, in a form that is monotone for every J.
        bend = curvature / slope * z
        damping = 1 / (1 + 4 * bend**2)
        z, stretch = z * (1 - bend * damping), stretch * (1 - 2 * bend * damping**2)
    density = driver.density(z) * stretch
    return density * jnp.exp(log_tilt(later, tilt if curved else None, z)), density * (slope * z) ** 2


def jump_density(
    model: LevyLiborModel, exposure: Exposure, level: Array, jumps: np.ndarray, curved: bool
) -> tuple[Array, Array]:
    """The two densities of `_on_one_step`, summed over factors and over the option's life."""
    tilted = variance = jnp.zeros(jumps.shape)
    for index in jump_factors(model):
        own = (exposure.regime, exposure.rate, exposure.later, exposure.tilt)
        regime, (slope, curvature, _), later, tilt = jax.tree.map(lambda x, f=index: x[:, f], own)
        drivers = jax.tree.map(lambda x, r=regime: x[r], stack_regimes(model.factors[index]))
        moves = jnp.abs(slope) > _NEGLIGIBLE * level
        terms = (drivers, jnp.where(moves, slope / level, 1.0), curvature / level, later, tilt)
        densities = jax.vmap(functools.partial(_on_one_step, jumps, curved))(terms)
        duration = jnp.where(moves, exposure.duration[:, 0], 0.0)
        tilted, variance = tilted + duration @ densities[0], variance + duration @ densities[1]
    return tilted, variance


def resolves_drivers(model: LevyLiborModel, resolution: int) -> Array:
    """Whether panels an octave wide see the shape of every density, wherever a loading puts it."""
    sizes, widths = gauss_legendre(2.0 ** np.arange(-12, 7), resolution)
    offsets = 2.0 ** np.array([[0], [0.25], [0.5], [0.75]])
    z, widths = np.hstack([sizes * offsets, -sizes * offsets]), np.hstack([widths * offsets] * 2)

    def is_resolved(driver: Driver) -> Array:
        fourth = jnp.sum(driver.density(z) * z**4 * widths, -1)
        return safe_divide(jnp.ptp(fourth), driver.moment(4) + 1e-4 * driver.moment(2) ** 2) < 0.01

    checks = [jax.vmap(is_resolved)(stack_regimes(model.factors[index])) for index in jump_factors(model)]
    return jnp.all(jnp.concatenate(checks)) if checks else jnp.array(True)

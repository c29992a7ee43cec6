"""Stepping the random clock."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.formulas.black_derivatives import normal_cdf
from levylibor_jax.support.arrays import safe_sqrt

# A fast clock brings more jumps than a step has room for, so each of these speeds has a jump law of its own.
BAND_SPEEDS = np.array([1.5, 6.0, 24.0, 96.0])
_MOST_QUADRATIC = 1.5


def next_speed(speed: Float[Array, " path"], kappa: Array, eta: Array, duration: Array, normal: Array) -> Array:
    """Andersen's quadratic-exponential step, which has the square-root process's mean and variance."""
    kept = jnp.exp(-kappa * duration)
    lost = -jnp.expm1(-kappa * duration)
    mean = speed * kept + lost
    dispersion = jnp.maximum(eta**2 * lost / kappa * (speed * kept + lost / 2) / mean**2, 1e-16)

    inverse = 2 / jnp.minimum(dispersion, _MOST_QUADRATIC)
    centre = inverse - 1 + jnp.sqrt(inverse * (inverse - 1))
    quadratic = (safe_sqrt(centre) + normal) ** 2 / (1 + centre)
    alive = 2 / (1 + jnp.maximum(dispersion, _MOST_QUADRATIC))
    exponential = jnp.maximum(jnp.log(alive / normal_cdf(-normal)), 0.0) / alive
    return mean * jnp.where(dispersion <= _MOST_QUADRATIC, quadratic, exponential)


def band_of(speed: Array) -> Array:
    return jnp.sum(speed[..., None] > BAND_SPEEDS[:-1], -1)

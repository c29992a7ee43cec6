"""Bachelier's time value and its inverse in closed form, for loops over many strikes.

`distance` is |strike - forward|, and `deviation` the normal vol times the root of the time.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyder

from levylibor_jax.formulas.black_derivatives import horner, quick_cdf, quick_log, scaled_cdf
from levylibor_jax.formulas.vanilla import normal_pdf
from levylibor_jax.support.arrays import MANY
from levylibor_jax.support.promotion import usual_promotion

# A time value under this share of the distance, which is 6.6 deviations away, counts as that much.
_LEAST_SHARE = 1e-12
_LEAST_VALUE = 1e-30
# A vol is never moved to under this share of itself.
_LEAST_VOL = 0.1
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@jax.custom_jvp
def time_value(distance: Array, deviation: Array) -> Array:
    z = distance / deviation
    density = normal_pdf(z)
    return deviation * density - distance * scaled_cdf(1.0, density, -z)


@time_value.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    distance, deviation = primals
    z = distance / deviation
    density = normal_pdf(z)
    tail = quick_cdf(-z)
    return deviation * density - distance * tail, density * tangents[1] - tail * tangents[0]


@functools.cache
def _inverse_coefficients() -> list[float]:
    z = np.geomspace(1e-2, 6.8, 2000)
    value = np.exp(-z * z / 2) / _ROOT_TWO_PI - z * scipy.special.ndtr(-z)
    straddle = z + 2 * value
    root = np.sqrt(2 * z / straddle / np.log1p(z / value))
    return [float(x.real) for x in Polynomial.fit(root, 1 / (straddle * root), 12, domain=[-1, 1]).coef]


@jax.custom_jvp
def _inverse_series(root: Array) -> Array:
    return horner(_inverse_coefficients(), root)


@_inverse_series.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX's own rule would keep every step of the polynomial."""
    slope = horner(polyder(_inverse_coefficients()).tolist(), *primals)
    return _inverse_series(*primals), slope * tangents[0]


def _floored(distance: Array, value: Array) -> Array:
    return jnp.maximum(value, _LEAST_SHARE * distance + _LEAST_VALUE)


def implied_deviation(distance: Array, value: Array) -> Array:
    """With u = distance / straddle, it is straddle * r * a polynomial in r = sqrt(u / atanh u), to a relative 1e-6.

    The change of variable is Choi, Kim and Kwak's (2009).
    """
    value = _floored(distance, value)
    straddle = distance + 2 * value
    u = distance / straddle
    near = u < 0.1
    series = horner([1 / (2 * power + 1) for power in range(6)], u * u)
    atanh = quick_log(1 + distance / value) / 2
    root = jnp.where(near, series, atanh / jnp.where(near, 1.0, u)) ** -0.5
    return straddle * root * _inverse_series(root)


def gain_from(distance: Array, value: Array, move: Array) -> Array:
    """What a time value gains if its deviation rises by `move`. With no move that is exactly 0."""
    deviation = implied_deviation(distance, value)
    moved = jnp.maximum(deviation + move, _LEAST_VOL * deviation)
    if moved.size >= MANY:
        before = time_value(distance, deviation)
        after = time_value(distance, moved)
    else:
        before, after = time_value(distance, jnp.stack(jnp.broadcast_arrays(deviation, moved)))
    return _floored(distance, value) * (after - before) / before

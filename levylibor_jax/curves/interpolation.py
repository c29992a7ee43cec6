"""Interpolation of log discount factors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.support.arrays import pad_last


def interpolate(pillars: Array, values: Array, times: Array, cubic: bool) -> Array:
    """A broken line or a natural cubic spline through values that are 0 at time 0."""
    x, y = pad_last(pillars, 1, 0), pad_last(values, 1, 0)
    gaps = jnp.diff(x)
    piece = jnp.clip(jnp.searchsorted(x, times) - 1, 0, gaps.size - 1)
    right = (times - x[piece]) / gaps[piece]
    left = 1 - right
    line = left * y[piece] + right * y[piece + 1]
    if not cubic or gaps.size < 3:
        return line
    bands = (pad_last(gaps[1:-1], 1, 0), 2 * (gaps[1:] + gaps[:-1]), pad_last(gaps[1:-1], 0, 1))
    bends = pad_last(jax.lax.linalg.tridiagonal_solve(*bands, 6 * jnp.diff(jnp.diff(y) / gaps)[:, None])[:, 0], 1, 1)
    return line + gaps[piece] ** 2 / 6 * ((left**3 - left) * bends[piece] + (right**3 - right) * bends[piece + 1])

"""The log of the gamma function, for positive arguments."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.support.promotion import usual_promotion

_SHIFT = 8
# B_2k / (2k (2k - 1)), for the Bernoulli numbers B. From z = 8 on, the next term is under 1e-15.
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])
_POWERS = 2.0 * np.arange(_STIRLING.size) + 1


def _terms(x: Array) -> tuple[Array, Array, Array]:
    """x, x + 1, ..., z = x + 8; their logs; and the powers of 1 / z in Stirling's series."""
    steps = x[..., None] + jnp.arange(_SHIFT + 1, dtype=x.dtype)
    logs = jnp.log(steps)
    return steps, logs, jnp.exp(-logs[..., -1:] * _POWERS.astype(x.dtype))


@jax.custom_jvp
def _log_gamma(x: Array) -> Array:
    steps, logs, powers = _terms(x)
    z = steps[..., -1]
    series = jnp.sum(powers * _STIRLING.astype(x.dtype), -1)
    return (z - 0.5) * logs[..., -1] - z + math.log(2 * math.pi) / 2 + series - jnp.sum(logs[..., :-1], -1)


@_log_gamma.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,) = primals
    steps, logs, powers = _terms(x)
    inverses = 1 / steps
    series = jnp.sum(powers * (_POWERS * _STIRLING).astype(x.dtype), -1)
    digamma = logs[..., -1] - (0.5 + series) * inverses[..., -1] - jnp.sum(inverses[..., :-1], -1)
    return _log_gamma(x), digamma * tangents[0]


@jax.jit
def log_gamma(x: Array) -> Array:
    """Stirling's series at z = x + 8, less log x (x + 1) ... (x + 7).

    JAX's `gammaln` serves any sign, and in some releases takes a thousand operations, which double the time to
    compile a price.
    """
    return _log_gamma(1.0 * jnp.asarray(x))

"""The log of the gamma function, for positive arguments."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

_SHIFT = 8
# B_2k / (2k (2k - 1)), for the Bernoulli numbers B. From z = 8 on, the next term is under 1e-15.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@jax.jit
def log_gamma(x: Array) -> Array:
    """Stirling's series at z = x + 8, less log x (x + 1) ... (x + 7).

    JAX's `gammaln` serves any sign, and in some releases takes a thousand operations, which double the time to
    compile a price.
    """
    z = x + _SHIFT
    series = _STIRLING[-1] / z**2 + _STIRLING[-2]
    for coefficient in reversed(_STIRLING[:-2]):
        series = series / z**2 + coefficient
    rising = math.prod((x + step for step in range(1, _SHIFT)), start=x)
    return (z - 0.5) * jnp.log(z) - z + math.log(2 * math.pi) / 2 + series / z - jnp.log(rising)

"""The paper's double time integral, taken around the frozen Lévy model in place of Black's.

With psi(s; q) the local exponent of the shifted swap rate q, the exponent of its law gains

    c(s) = int E_s[psi_t(s; q_t) - psi_t(s; 1)] dt

where E_s is the frozen model's mean under the weight q_T^s. See "The correction" in docs/mathematics.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from levylibor_jax.engines.analytic.fourier.feedback import ACCRUED, Feedback
from levylibor_jax.engines.analytic.fourier.grid import exponent_of, grid
from levylibor_jax.runtime.values import array_module
from levylibor_jax.support.arrays import AnyArray, gauss_legendre, safe_divide

# Shares of the variance, at which the integral over time is taken.
_TIMES = gauss_legendre([0, 1], 2)[0][:, None]
# The correction levels off at this share of the exponent, so that the transform still decays where it is large.
_LARGEST_SHARE = 0.5


class FrozenLaw(NamedTuple):
    """Over the option's life, and at the clock's mean speed."""

    density: Float[Array, " node"]
    gaussian: Array
    exponent: Complex[Array, " point"]
    dispersion: Array | None  # of the clock's time: its variance over its squared mean


def weights_of(feedback: Feedback, slope: Float[Array, "step factor"]) -> Float[Array, "4 step factor"]:
    """Weigh the steps' densities. A change t in the tilt multiplies one by exp(t z) = 1 + t z + (t z)^2 / 2.

    The first three are for the powers of q - 1 in t z, and the last for the square. The jump z is J / slope.
    """
    per_move = safe_divide(feedback.tilt, slope)
    return 2 * feedback.accrued[:, None] * jnp.concatenate([per_move, per_move[1:2] ** 2 / 2])


def _clock_under_weight(law: FrozenLaw) -> tuple[Array | float, Array | float]:
    """E_s[T] and E_s[T^2] / E_s[T], for the clock's time T over its mean, taken as inverse Gaussian."""
    if law.dispersion is None:
        return 1.0, 1.0
    mean = jax.lax.rsqrt(1 - 2 * law.dispersion * law.exponent)
    return mean, mean * (1 + law.dispersion * mean)


def correction_of(
    law: FrozenLaw, feedback: Feedback, weighted: Float[Array, "4 node"], resolution: int
) -> Complex[Array, " point"]:
    """`weighted` holds the sums of the densities by `weights_of`."""
    nodes = grid(resolution)
    by_power = jnp.stack([law.density, weighted[0], weighted[1], weighted[2] + nodes.jumps * weighted[3]])
    of_jumps, *in_tilt = exponent_of(by_power * nodes.jumps, None, resolution)
    speed, age = _clock_under_weight(law)
    variance = law.gaussian + law.density @ (nodes.jumps**2 * nodes.widths)
    # log E_s[q_T] = psi(s + 1) - psi(s), and the variance of log q_T.
    growth = age * (of_jumps + nodes.points * variance)
    variance = age * variance
    drifted = age * (0.5 / ACCRUED)
    first = jnp.exp(_TIMES * growth)
    second = first * first * jnp.exp(_TIMES * variance)
    early, late = in_tilt[1] * (first - 1) + in_tilt[2] * (second - 2 * first + 1)
    change = in_tilt[0] * drifted + 0.5 * (early + late)
    if feedback.variance is not None and feedback.unscaled is not None:
        log_mean = growth - 0.5 * variance
        level, slope, bend = feedback.variance
        ratio = 1 + level * drifted + (slope / 2 + bend / 3 * log_mean) * log_mean + bend / 2 * variance
        change += law.exponent * (feedback.unscaled * ratio - 1)
    return speed * change


def _squared_size(z: Array) -> Array:
    return z.real**2 + z.imag**2


def corrected(exponent: Complex[Array, " point"], correction: Complex[Array, " point"]) -> Complex[Array, " point"]:
    squared_share = _squared_size(correction) / (_squared_size(exponent) + 1e-60)
    # A product, as a complex quotient is slow to compile.
    return exponent + correction * jax.lax.rsqrt(1 + squared_share / _LARGEST_SHARE**2)


def left_over(correction: AnyArray, value: AnyArray) -> AnyArray:
    """An estimate of the error that is left in a value, from the correction that it holds.

    If the terms fell off geometrically, the next would be correction^2 / value. Cascades of jumps make it as large as
    the correction itself. This is the geometric mean of the two.
    """
    xp = array_module(correction, value)
    size = xp.abs(correction)
    return size * xp.sqrt(size / xp.maximum(xp.maximum(size, xp.abs(value)), 1e-300))

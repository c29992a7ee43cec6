"""The characteristic exponent on a random clock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from levylibor_jax.support.arrays import gauss_legendre, safe_divide, sum_from

# Below this the clock is as good as steady, and the closed form would divide by eta^2.
_LEAST_ETA_SQUARED = 1e-8
_SPANS_OF_ONE_WIDTH = 8


class ClockSpans(NamedTuple):
    """Stretches of time on which the clock's parameters, and nearly the exponent, are constant."""

    duration: Float[Array, "span 1"]
    eta_squared: Float[Array, "span #point"]
    kappa: Float[Array, " #point"]


def merging(shared: int, others: int) -> np.ndarray:
    """Sums steps into spans: the first 16 alone, then in pairs, in fours and so on. The last `others` stay alone."""
    widths = 2 ** np.maximum(np.arange(shared) // _SPANS_OF_ONE_WIDTH - 1, 0).clip(max=20)
    span = np.searchsorted(np.cumsum(widths), np.arange(shared), "right")
    span = np.append(span, np.max(span, initial=-1) + 1 + np.arange(others))
    return (span == np.arange(span[-1] + 1)[:, None]).astype(float)


def clocked(exponents: Complex[Array, "span point"], spans: ClockSpans) -> Complex[Array, " point"]:
    """log E exp(int psi v dt), given each span's psi times its duration.

    It is A + B today, where B' = psi - kappa B + eta^2 B^2 / 2 and A' = kappa B run backwards from 0 at expiry.
    On a span, B relaxes to the root 2 psi / (kappa + d) at the rate d = sqrt(kappa^2 - 2 eta^2 psi).
    """
    kappa = spans.kappa
    # A fit's Jacobian passes complex parameters, which `maximum` cannot differentiate.
    half = jnp.where(spans.eta_squared.real > _LEAST_ETA_SQUARED, spans.eta_squared, _LEAST_ETA_SQUARED) / 2
    psi = exponents * safe_divide(jnp.ones(()), spans.duration)
    rate = jnp.sqrt(kappa**2 - 4 * half * psi)
    root = 2 * psi / (kappa + rate)
    decay = jnp.exp(-rate * spans.duration)
    reach = half * (1 - decay) / rate

    def earlier(b: Array, span: tuple) -> tuple[Array, Array]:
        root, decay, reach = span
        return root + (b - root) * decay / (1 - reach * (b - root)), reach * (b - root)

    b, bends = jax.lax.scan(earlier, jnp.zeros_like(psi[0]), (root, decay, reach), reverse=True)
    return b + kappa * jnp.sum(root * spans.duration - jnp.log1p(-bends) / half, 0)


def clock_dispersion(spans: ClockSpans) -> Array:
    """The clock's variance over its squared mean: int eta^2 ((1 - exp(-kappa (T - t))) / kappa)^2 dt / T^2."""
    nodes, weights = gauss_legendre([0, 1], 2)
    to_come = sum_from(spans.duration, 0) - spans.duration * nodes
    lasting = jnp.expm1(-spans.kappa * to_come) / spans.kappa
    variance = jnp.sum(spans.eta_squared * spans.duration * lasting**2 * weights)
    return safe_divide(variance, jnp.sum(spans.duration) ** 2)

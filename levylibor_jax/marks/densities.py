"""Whether a smile of normal vols has a positive density. See "Marks" in docs/mathematics.md.

With s(K) the normal vol times the root of the time, and z = (K - forward) / s, the density is Bachelier's times

    (1 - z s')^2 + s s''

It is probed along each of a residual's cubics, and at both ends, since s'' jumps at their knots.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.marks.interpolation import Cubics
from levylibor_jax.runtime.values import array_module
from levylibor_jax.support.arrays import BP, AnyArray

_ALONG_A_PIECE = np.linspace(0, 1, 9)
# A model's own smile is smooth, so it is priced at three of the probes, and is straight between them.
_PRICED = slice(None, None, 4)
_BETWEEN_PRICED = np.array([np.interp(_ALONG_A_PIECE, _ALONG_A_PIECE[_PRICED], unit) for unit in np.eye(3)])
_STEP = 2 * BP  # of the differences in the strike, per root of a year
# Over Bachelier's density. Quoted smiles keep twice as much, so that they are never flattened.
LEAST_DENSITY = 0.002
# A density under this share of Bachelier's peak is lost in the error of the engine.
_NEGLIGIBLE = 1e-7
# Standard deviations. Beyond them an option is worth so little that the bend of its vol is noise.
_FARTHEST = 5.0
_SCALING_STEPS = 4

Probes = Float[AnyArray, "... piece probe"]


class Shape(NamedTuple):
    """A curve in the strike, with its first two derivatives."""

    value: Probes
    slope: Probes
    bend: Probes


class ProbedSmile(NamedTuple):
    offsets: Probes  # of the strikes from the forward
    deviations: Shape
    root_time: Float[AnyArray, "... 1 1"]

    def plus(self, residual: Shape) -> "ProbedSmile":
        pairs = zip(self.deviations, residual, strict=True)
        return self._replace(deviations=Shape(*(probe + self.root_time * added for probe, added in pairs)))

    @property
    def distances(self) -> Probes:
        """z."""
        return self.offsets / array_module(self).maximum(self.deviations.value, 1e-12)

    @property
    def density(self) -> Probes:
        """The density over Bachelier's."""
        deviation, slope, bend = self.deviations
        return (1 - self.distances * slope) ** 2 + deviation * bend


def _steps(knots: AnyArray) -> Probes:
    return (knots[1:] - knots[:-1])[:, None] * _ALONG_A_PIECE


def shape_of(curves: Cubics) -> Shape:
    step = _steps(curves.knots)
    a, b, c, d = (curves.coefficients[..., 1:-1, power, None] for power in range(4))
    return Shape(a + step * (b + step * (c + step * d)), b + step * (2 * c + 3 * step * d), 2 * c + 6 * step * d)


def probed(deviations_at: Callable[[Array], Array], offsets: Float[Array, " knot"], root_time: Array) -> ProbedSmile:
    """A model's smile, on the pieces between knots that lie at these offsets from its forward."""
    probes = offsets[:-1, None] + _steps(offsets)
    step = _STEP * jnp.maximum(root_time, 1e-3)
    below, at, above = deviations_at(probes[:, _PRICED] + step * np.array([-1.0, 0.0, 1.0])[:, None, None])
    shape = Shape(at, (above - below) / (2 * step), (above - 2 * at + below) / step**2)
    return ProbedSmile(probes, Shape(*(curve @ _BETWEEN_PRICED for curve in shape)), root_time[None, None])


def least_density(model: ProbedSmile, marked: ProbedSmile) -> Probes:
    """What is asked of a marked smile: never more than the model has, and nothing in the far wings."""
    xp = array_module(model, marked)
    allowance = _NEGLIGIBLE * xp.exp(xp.minimum(marked.distances**2 / 2, 100.0))
    return xp.minimum(LEAST_DENSITY, model.density - 2 * LEAST_DENSITY) - allowance


def without_arbitrage(model: ProbedSmile, residual: Cubics, forward: Array) -> Float[Array, "piece 4"]:
    """The coefficients of one residual, with its shape scaled down if that is needed to keep the density positive.

    The quoted smiles need none of that, but a blend of them may, at another expiry. The scale has no derivative.
    """
    level = residual.at(jnp.zeros((), int), forward)
    model, held, held_level = jax.lax.stop_gradient((model, residual, level))
    value, slope, bend = shape_of(held)
    flat = model.plus(Shape(held_level, 0.0, 0.0)).density

    def lowered(_: Array, scale: Array) -> Array:
        marked = model.plus(Shape(held_level + scale * (value - held_level), scale * slope, scale * bend))
        least = least_density(model, marked)
        needed = (marked.density < jnp.minimum(least, flat)) & (jnp.abs(model.distances) < _FARTHEST)
        shares = (flat - least) / jnp.where(needed, flat - marked.density, 1.0)
        return scale * jnp.maximum(jnp.min(jnp.where(needed, shares, 1.0)), 0.0)

    # The density is only roughly linear in the scale, so each step is one of regula falsi.
    scale = jax.lax.fori_loop(0, _SCALING_STEPS, lowered, jnp.ones_like(held_level))
    return (scale * residual.coefficients).at[:, 0].add((1 - scale) * level)

"""Interpolation that is local, so that a value rests on the quotes around it and on no others."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.support.arrays import AnyArray, take, take_each

_FEW_KNOTS = 256
# It holds the skew and the wings of a smooth curve near 0 where there are too few points to tell them.
_RIDGE = 0.02
_LEAST_WIDTH = 0.005


class Trapezoids(NamedTuple):
    """Weights that add up to 1. Each rises from 0 at `before` to 1 at `first`, and falls from `last` to `after`."""

    before: Float[AnyArray, " node"]
    first: Float[AnyArray, " node"]
    last: Float[AnyArray, " node"]
    after: Float[AnyArray, " node"]

    def at(self, x: Array) -> Float[Array, "... node"]:
        rising = (x[..., None] - self.before) / (self.first - self.before)
        falling = (self.after - x[..., None]) / (self.after - self.last)
        return jnp.clip(jnp.minimum(rising, falling), 0, 1)


class Cubics(NamedTuple):
    """Curves on shared knots. Piece i ends at knot i, and is a cubic in the distance from the knot before."""

    knots: Float[Array, " knot"]
    coefficients: Float[AnyArray, "*curve knot+1 4"]  # from the constant up

    def at(self, curve: Array, x: Array) -> Array:
        piece = _piece_of(self.knots, x)
        distance = x - take(_origins(self.knots), piece)
        table = jnp.reshape(self.coefficients, (-1, 4))
        a, b, c, d = take_each(list(table.T), curve * (self.knots.size + 1) + piece)
        return a + distance * (b + distance * (c + distance * d))


def _piece_of(knots: Array, x: Array) -> Int[Array, "..."]:
    if knots.size > _FEW_KNOTS:
        return jnp.searchsorted(knots, x, "right")
    return jnp.sum(x[..., None] >= knots, -1, jnp.int32)


def _origins(knots: Array) -> Array:
    return jnp.append(knots[0], knots)


def through(x: Float[Array, " point"], y: Float[Array, " point"], count: Array) -> Cubics:
    """The curve through the first `count` points, which is flat beyond them and has no kink.

    Its slope at a point is that of the chord between the points either side (Catmull and Rom), damped where they
    are unevenly far. The weights of the points in a value then add up to 1, and their sizes to at most 1.25.
    """
    each = jnp.arange(x.size)
    x = jnp.where(each < count, x, x[count - 1] + (each - count + 1))
    y = jnp.where(each < count, y, y[count - 1])
    width = jnp.diff(x)
    span = width[1:] + width[:-1]
    damping = 2 * jnp.minimum(width[1:], width[:-1]) / span
    slopes = jnp.where(each < count - 1, jnp.pad(damping * (y[2:] - y[:-2]) / span, 1), 0.0)
    return _with_slopes(x, y, slopes)


def smooth_near(x: Float[Array, " point"], y: Float[Array, " point"], count: Array, knots: Array) -> Cubics:
    """A level, a skew and wings by least squares on the first `count` points: a + b u + c u^2.

    Here u = tanh((x - their mean) / twice their scatter), so that the curve levels off beyond the points.
    """
    weights = (jnp.arange(x.size) < count) / count
    centre = weights @ x
    width = jnp.sqrt(4 * weights @ (x - centre) ** 2 + _LEAST_WIDTH**2)
    u = jnp.tanh((x - centre) / width)
    powers = jnp.stack([jnp.ones_like(u), u, u * u])
    normal = (weights * powers) @ powers.T + np.diag([0.0, _RIDGE, _RIDGE]) / count
    level, skew, wings = jnp.linalg.solve(normal, (weights * powers) @ y)
    u = jnp.tanh((knots - centre) / width)
    slopes = (skew + 2 * wings * u) * (1 - u * u) / width
    return _with_slopes(knots, level + u * (skew + u * wings), jnp.pad(slopes[1:-1], 1))


def _with_slopes(x: Array, y: Array, slopes: Array) -> Cubics:
    """Hermite's cubics."""
    width = jnp.diff(x)
    rise = jnp.diff(y) / width
    bend = (3 * rise - 2 * slopes[:-1] - slopes[1:]) / width
    twist = (slopes[:-1] + slopes[1:] - 2 * rise) / width**2
    return Cubics(x, jnp.stack([jnp.append(y[0], y), *(jnp.pad(term, 1) for term in (slopes[:-1], bend, twist))], -1))


def on_knots(curve: Cubics, knots: Float[Array, " knot"]) -> Float[Array, "knot+1 4"]:
    """The coefficients of the same curve on knots that include its own."""
    middles = (jnp.append(knots[0] - 1, knots) + jnp.append(knots, knots[-1] + 1)) / 2
    piece = _piece_of(curve.knots, middles)
    h = _origins(knots) - _origins(curve.knots)[piece]
    a, b, c, d = curve.coefficients[piece].T
    return jnp.stack([a + h * (b + h * (c + h * d)), b + h * (2 * c + 3 * h * d), c + 3 * h * d, d], -1)

"""Black's formula as the engines use it: quick, and differentiable to any order in a small program."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array
from numpy.polynomial import chebyshev, hermite_e, polynomial

from levylibor_jax.support.arrays import MANY
from levylibor_jax.support.promotion import usual_promotion

_MILLS_SCALE = 5.3
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))


def normal_cdf(x: Array) -> Array:
    # Several times quicker than jax.scipy.special.ndtr.
    return 0.5 * jax.lax.erfc(-x * math.sqrt(0.5))


@functools.cache
def _mills_coefficients() -> list[float]:
    def scaled(t: Any) -> Any:
        x = _MILLS_SCALE * (1 + t) / (1 - t)
        return (x + _MILLS_SCALE) * math.sqrt(math.pi / 2) * scipy.special.erfcx(x * math.sqrt(0.5))

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 20)).tolist()


def horner(coefficients: Sequence[float | Array], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        is_zero = isinstance(coefficient, float) and coefficient == 0
        total = total * x if is_zero else total * x + coefficient
    return total


def _interleaved(coefficients: Sequence[float], x: Array) -> Array:
    """A long polynomial, in four parts that run in parallel."""
    a, b, c, d = (horner(coefficients[part::4], x**4) for part in range(4))
    return a + x * b + x**2 * (c + x * d)


@functools.cache
def _log_coefficients() -> list[float]:
    series = chebyshev.Chebyshev.interpolate(lambda s: np.log1p(s) / s, 19, [0.5**0.5 - 1, 2**0.5 - 1])
    return [float(x.real) for x in series.convert(kind=polynomial.Polynomial).coef]


@jax.custom_jvp
def _vector_log(x: Array) -> Array:
    """x is 2^e (1 + s) with s near 0, and log(1 + s) / s is a polynomial to a relative 2e-15."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    e = (bits - _ROOT_HALF_BITS) >> 52
    s = jax.lax.bitcast_convert_type(bits - (e << 52), jnp.float64) - 1
    return jnp.where(x == x, e.astype(jnp.int32) * math.log(2) + s * _interleaved(_log_coefficients(), s), x)


_vector_log.defjvps(lambda tangent, _, x: tangent / x)


def quick_log(x: Array) -> Array:
    """The log of positive numbers. XLA's own takes them one at a time, which slows the whole loop over a large grid."""
    return _vector_log(x) if x.size >= MANY and x.dtype == np.float64 else jnp.log(x)


def scaled_cdf(scale: Array | float, density: Array, x: Array) -> Array:
    """scale * cdf(x), given scale * pdf(x). All the terms of a price then share one exponential.

    Mills's ratio is a polynomial in t to a relative 1e-14.
    """
    shifted = jnp.abs(x) + _MILLS_SCALE
    inverse = 1 / shifted
    ratio = _interleaved(_mills_coefficients(), 1 - 2 * _MILLS_SCALE * inverse)
    # XLA copies a polynomial into every loop that reads it, unless a division comes after it.
    tail = density * inverse * ratio if x.size >= MANY else density * (ratio / shifted)
    return jnp.where(x < 0, tail, scale - tail)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _closed_form(order: int, forward: Array, strike: Array, deviation: Array, sign: Array) -> Array:
    """The derivative of the given order in the forward. Strike and deviation must be positive."""
    d1 = deviation / 2 - quick_log(strike / forward) * (1 / deviation)
    density = jnp.exp(-0.5 * d1 * d1) * (1 / math.sqrt(2 * math.pi))
    if order <= 1:
        delta = sign * scaled_cdf(1.0, density, sign * d1)
        if order == 1:
            return delta
        return forward * delta - sign * scaled_cdf(strike, forward * density, sign * (d1 - deviation))
    # With x = log(forward), forward^p d^p/dforward^p is the falling factorial of d/dx, and each d/dx
    # on the density raises its Hermite polynomial by one degree.
    d1 = jnp.clip(d1, -38.0, 38.0)
    falling = polynomial.polyfromroots(range(1, order - 1))
    total = sum(
        float(weight) * (-1 / deviation) ** degree * _hermite(degree, d1) for degree, weight in enumerate(falling)
    )
    return 1 / (deviation * forward ** (order - 1)) * total * density


# Nested differentiation asks for each order many times over, and jit traces it once.
_derivative = jax.jit(_closed_form, static_argnums=0)


def _hermite(degree: int, x: Array) -> Array:
    return horner(hermite_e.herme2poly([0] * degree + [1]).tolist(), x)


@functools.partial(_closed_form.defjvp, symbolic_zeros=True)
@usual_promotion()
def _derivative_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    forward, strike, deviation, sign = primals
    value = _derivative(order, *primals)
    following = _derivative(order + 1, *primals)

    def in_strike() -> Array:
        if order == 0:  # a call on the forward is a put on the strike
            return _derivative(1, strike, forward, deviation, -sign)
        return ((1 - order) * value - forward * following) / strike  # by homogeneity

    def in_deviation() -> Array:  # by the heat equation
        lower = 2 * order * forward * following + order * (order - 1) * value
        return deviation * (forward**2 * _derivative(order + 2, *primals) + lower)

    slopes = (lambda: following, in_strike, in_deviation)
    moved = [slope() * t for slope, t in zip(slopes, tangents, strict=False) if not isinstance(t, SymbolicZero)]
    return value, sum(moved[1:], moved[0]) if moved else jnp.zeros_like(value)


def _slope_of(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Like `jax.grad`, element by element."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@jax.custom_jvp
def quick_cdf(x: Array) -> Array:
    return scaled_cdf(1.0, _pdf(x), x)


def _pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


quick_cdf.defjvps(usual_promotion()(lambda tangent, _, x: tangent * _pdf(x)))


@jax.custom_jvp
def _unit_price(strike: Array, deviation: Array, sign: Array) -> Array:
    if math.prod(np.broadcast_shapes(strike.shape, deviation.shape)) >= MANY:
        return _derivative(0, np.ones((), strike.dtype), strike, deviation, sign)
    return _unit_terms(strike, deviation, sign)[0]


def _unit_terms(strike: Array, deviation: Array, sign: Array) -> tuple[Array, Array, Array]:
    """The price, and its slopes in the strike and in the deviation. All three come from one polynomial."""
    d1 = deviation / 2 - quick_log(strike) / deviation
    first, second = sign * quick_cdf(jnp.stack([sign * d1, sign * (d1 - deviation)]))
    return first - strike * second, -second, _pdf(d1)


@_unit_price.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    price, in_strike, in_deviation = _unit_terms(*primals)
    return price, in_strike * tangents[0] + in_deviation * tangents[1]


def unit_black(strike: Array, deviation: Array, sign: Array) -> tuple[Array, Array]:
    """Black's price on a forward of 1, and log(strike), which the compiler takes once for both uses."""
    settled = (strike <= 1e-12) | (deviation <= 0)
    safe = jnp.where(strike <= 1e-12, 1.0, strike)
    value = _unit_price(safe, jnp.where(deviation <= 0, 1.0, deviation), sign)
    return jnp.where(settled, jnp.maximum(sign * (1 - strike), 0.0), value), quick_log(safe)


def black_price(forward: Array, strike: Array, deviation: Array, sign: Array) -> Array:
    """`deviation` is the total standard deviation, and `sign` is +1 for a call and -1 for a put.

    With no deviation, or a strike at or under zero, the option is worth its intrinsic value.
    """
    settled = (strike <= 1e-12) | (deviation <= 0)
    live = _derivative(0, forward, jnp.where(settled, 1.0, strike), jnp.where(settled, 1.0, deviation), sign)
    in_the_money = settled & (sign * (forward - strike) > 0)
    # As products, these choices cost nothing in nested derivatives.
    return ~settled * live + in_the_money * sign * (forward - strike)


def black_derivatives(forward: Array, strike: Array, deviation: Array, sign: Array, order: int) -> list[Array]:
    """Black's price and its derivatives in the forward up to `order`, by nested differentiation.

    The arguments are those of `black_price`.
    """
    settled = (strike <= 1e-12 * forward) | (deviation <= 0)
    safe_strike = jnp.where(settled, forward, strike)
    safe_deviation = jnp.where(deviation <= 0, 1.0, deviation)

    def u0(x: Array) -> Array:
        return _derivative(0, x, safe_strike, safe_deviation, sign)

    payoff = sign * (forward - strike)
    limits = [jnp.maximum(payoff, 0.0), sign * (1 + jnp.sign(payoff)) / 2] + [0.0] * order
    function: Callable[[Array], Array] = u0
    ladder = []
    for limit in limits[: order + 1]:
        ladder.append(jnp.where(settled, limit, function(forward)))
        function = _slope_of(function)
    return ladder

"""Implied vols of one option, or of a strip of options that share a flat vol."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from levylibor_jax.formulas.vanilla import (
    VolType,
    check_vol_type,
    log_bachelier,
    log_black,
    log_moneyness,
    root_time,
    shifted,
)
from levylibor_jax.runtime.values import as_floats
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.promotion import usual_promotion

_MAX_ITERATIONS = 80


def _solve(mismatch: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """Newton's method inside a shrinking bracket, for a rising function that returns its slope too."""
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.6

    def step(state: tuple) -> tuple:
        x, low, high, _, count = state
        value, slope = mismatch(x)
        low = jnp.where(value < 0, x, low)
        high = jnp.where(value > 0, x, high)
        newton = x - jnp.clip(value / slope, -3.0, 3.0)
        following = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return following, low, high, jnp.any(jnp.abs(following - x) > tolerance), count + 1

    state = (start, start - 60, start + 60, jnp.array(True), 0)
    return jax.lax.while_loop(lambda s: s[3] & (s[4] < _MAX_ITERATIONS), step, state)[0]


def _bounds(forward: Array, strike: Array, call: Array, vol_type: str) -> tuple[Array, Array]:
    swap = jnp.where(call, forward - strike, strike - forward)
    intrinsic = jnp.where(call == (forward >= strike), swap, 0.0)
    if vol_type == "normal":
        return intrinsic, jnp.full_like(intrinsic, jnp.inf)
    return intrinsic, intrinsic + jnp.clip(strike, 0.0, forward)


@functools.partial(jax.jit, static_argnames="vol_type")
def flat_vol(
    price: Array, forward: Array, strike: Array, root_expiry: Array, weight: Array, call: Array, vol_type: str
) -> Array:
    """The one vol at which the weighted sum of options along the last axis is worth `price`."""
    forward, strike, root_expiry, weight, call = jnp.broadcast_arrays(forward, strike, root_expiry, weight, call)
    lower, upper = _bounds(forward, strike, call, vol_type)
    live = (weight > 0) & (root_expiry > 0) & (upper > lower)
    time_value = price - jnp.sum(weight * lower, -1)
    room = jnp.sum(jnp.where(live, jax.lax.stop_gradient(weight * (upper - lower)), 0.0), -1)
    solvable = (time_value > 0) & (time_value < room)
    # Options that cannot be solved are replaced by a harmless one, so they spoil no gradient.
    stand_in = ~solvable[..., None]
    live = live | stand_in
    keep = live & ~stand_in
    forward, strike, root_expiry, weight = (jnp.where(keep, x, 1.0) for x in (forward, strike, root_expiry, weight))
    side = jnp.where(forward >= strike, 1.0, -1.0)
    if vol_type == "normal":
        formula = log_bachelier
        distance = side * (forward - strike)
        log_scale = jnp.log(weight)
    else:
        formula = log_black
        distance = side * log_moneyness(forward, strike)
        log_scale = jnp.log(weight * jnp.sqrt(forward * strike))
    target = jnp.log(jnp.where(solvable, time_value, 0.1))

    def mismatch(log_vol: Array) -> tuple[Array, Array]:
        deviation = jnp.exp(log_vol)[..., None] * root_expiry
        log_value, log_slope = formula(distance, deviation)
        total = logsumexp(log_scale + log_value, -1, where=live)
        slope = jnp.exp(jnp.where(live, log_scale + log_slope - total[..., None], -jnp.inf)) * deviation
        return total - target, jnp.sum(slope, -1)

    at_the_money = target - logsumexp(log_scale + jnp.log(root_expiry), -1, where=live) + math.log(2.5)
    nearest = jnp.min(jnp.where(live, distance / root_expiry, jnp.inf), -1)
    start = jax.lax.stop_gradient(jnp.maximum(at_the_money, jnp.log(nearest / 6)))
    log_vol = jax.lax.custom_root(
        lambda x: mismatch(x)[0],
        start,
        lambda _, x: _solve(mismatch, x),
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )
    return jnp.where(solvable, jnp.exp(log_vol), _edge_vol(price, time_value, jnp.sum(lower, -1)))


def _edge_vol(price: Array, time_value: Array, intrinsic: Array) -> Array:
    """0 for a price at intrinsic value, give or take rounding; NaN for one outside the bounds."""
    rounding = 16 * jnp.finfo(price.dtype).eps * jnp.maximum(jnp.abs(price), intrinsic)
    return jnp.where((time_value <= 0) & (time_value >= -rounding), 0.0, jnp.nan)


def _single_vol(price: Numbers, forward: Array, strike: Array, expiry: Numbers, call: Numbers, vol_type: str) -> Array:
    price, *terms, call = jnp.broadcast_arrays(
        as_floats("price", price), forward, strike, root_time(expiry), jnp.asarray(call, np.bool_)
    )
    strips = [term[..., None] for term in terms]
    return flat_vol(price, *strips, jnp.ones(1, price.dtype), call[..., None], vol_type)


@usual_promotion()
def black_vol(
    price: Numbers, forward: Numbers, strike: Numbers, expiry: Numbers, *, shift: Numbers = 0.0, call: Numbers = True
) -> Array:
    """The inverse of `black`. A price outside `price_bounds` gives NaN for that element alone.

    >>> print(f"{black_vol(0.00238967, 0.03, 0.03, expiry=1.0):.6f}")
    0.200000
    """
    return _single_vol(price, *shifted(forward, strike, shift), expiry, call, "black")


@usual_promotion()
def bachelier_vol(price: Numbers, forward: Numbers, strike: Numbers, expiry: Numbers, *, call: Numbers = True) -> Array:
    """The inverse of `bachelier`. A price under intrinsic value gives NaN for that element alone."""
    return _single_vol(price, as_floats("forward", forward), as_floats("strike", strike), expiry, call, "normal")


@usual_promotion()
def price_bounds(
    forward: Numbers, strike: Numbers, *, vol_type: VolType = "black", shift: Numbers = 0.0, call: Numbers = True
) -> tuple[Array, Array]:
    """The undiscounted prices at a vol of 0 and of infinity: they tell why an implied vol is NaN."""
    check_vol_type(vol_type)
    if vol_type == "black":
        forward, strike = shifted(forward, strike, shift)
    return _bounds(as_floats("forward", forward), as_floats("strike", strike), jnp.asarray(call, np.bool_), vol_type)

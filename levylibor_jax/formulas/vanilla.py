"""Black and Bachelier prices that keep their relative accuracy far into the wings."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.formulas.black_derivatives import normal_cdf
from levylibor_jax.runtime.checks import require
from levylibor_jax.runtime.values import as_floats
from levylibor_jax.support.arrays import Numbers, safe_sqrt
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.promotion import usual_promotion

VolType = Literal["normal", "black"]
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FARTHEST = 1e3  # standard deviations; every price has underflowed long before


def check_vol_type(vol_type: str) -> None:
    if vol_type not in ("normal", "black"):
        raise InputError(f"vol_type is {vol_type!r}; use 'normal' or 'black' (with a shift if shifted).")


def _mills(x: Array) -> Array:
    """cdf(x) / pdf(x), without underflow on the left."""
    near = jnp.clip(x, -8.0, 8.0)
    far = -jnp.minimum(x, -8.0)
    fraction = far
    for level in range(16, 0, -1):
        fraction = far + level / fraction
    return jnp.where(x < -8.0, 1 / fraction, normal_cdf(near) * jnp.exp(near * near / 2 + LOG_ROOT_TWO_PI))


def log_bachelier(distance: Array, deviation: Array) -> tuple[Array, Array]:
    """The logs of the time value and of its slope in the deviation, for distance = |F - K|."""
    h = -jnp.minimum(distance / deviation, _FARTHEST)
    log_slope = -h * h / 2 - LOG_ROOT_TWO_PI
    return log_slope + jnp.log(deviation * jnp.maximum(1 + h * _mills(h), 1e-8)), log_slope


def log_black(distance: Array, deviation: Array) -> tuple[Array, Array]:
    """The same over sqrt(F K), for distance = |log(F / K)|."""
    h = -jnp.minimum(distance / deviation, _FARTHEST)
    t = deviation / 2
    log_slope = -(h * h + t * t) / 2 - LOG_ROOT_TWO_PI
    # The price is the slope times mills(h + t) - mills(h - t). For small t a series avoids cancellation.
    ladder = [_mills(h), 1 + h * _mills(h)]
    for order in range(1, 7):
        ladder.append(h * ladder[order] + order * ladder[order - 1])
    series = sum(2 * t**order * ladder[order] / math.factorial(order) for order in (1, 3, 5, 7))
    gap = jnp.where((t < 0.02) & (h > -50), series, _mills(h + t) - _mills(h - t))
    wide = h + t > 1
    direct = jnp.where(wide, normal_cdf(h + t) - jnp.exp(jnp.minimum(distance, 80.0)) * normal_cdf(h - t), 1.0)
    small = log_slope + jnp.log(jnp.maximum(gap, 1e-36))
    return jnp.where(wide, jnp.log(direct) - distance / 2, small), log_slope


def log_moneyness(forward: Array, strike: Array) -> Array:
    gap = (forward - strike) / strike
    close = jnp.abs(gap) < 0.5
    return jnp.where(close, jnp.log1p(jnp.where(close, gap, 0.0)), jnp.log(forward / strike))


def _with_intrinsic(time_value: Array, forward: Array, strike: Array, call: Array) -> Array:
    """Add the swap to the out-of-the-money option where the other side was asked for."""
    above = forward >= strike
    return time_value + jnp.where(call == above, jnp.where(call, forward - strike, strike - forward), 0.0)


@jax.custom_jvp
@jax.jit
def black_value(forward: Array, strike: Array, deviation: Array, call: Array) -> Array:
    settled = (strike <= 0) | (deviation <= 0)
    safe_strike = jnp.where(settled, forward, strike)
    distance = jnp.where(forward >= strike, 1.0, -1.0) * log_moneyness(forward, safe_strike)
    log_value, _ = log_black(distance, jnp.where(settled, 1.0, deviation))
    time_value = jnp.sqrt(forward * safe_strike) * jnp.exp(log_value)
    return _with_intrinsic(jnp.where(settled, 0.0, time_value), forward, strike, call)


@black_value.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The Greeks in closed form: nesting derivatives of the care that goes into the price would exhaust memory."""
    forward, strike, deviation, call = primals
    sign = jnp.where(call, 1.0, -1.0).astype(forward.dtype)
    settled = (strike <= 0) | (deviation <= 0)
    safe_strike = jnp.where(settled, forward, strike)
    safe_deviation = jnp.where(settled, 1.0, deviation)
    d1 = jnp.log(forward / safe_strike) / safe_deviation + safe_deviation / 2
    exercised = sign * (normal_cdf(sign * d1) * tangents[0] - normal_cdf(sign * (d1 - safe_deviation)) * tangents[1])
    change = exercised + forward * normal_pdf(d1) * tangents[2]
    return black_value(*primals), jnp.where(settled, _intrinsic_change(primals, tangents), change)


def normal_pdf(x: Array) -> Array:
    return jnp.exp(-x * x / 2 - LOG_ROOT_TWO_PI)


def _intrinsic_change(primals: tuple, tangents: tuple) -> Array:
    forward, strike, _, call = primals
    swap = tangents[0] - tangents[1]
    return jnp.where(call == (forward >= strike), jnp.where(call, swap, -swap), 0.0)


@jax.custom_jvp
@jax.jit
def bachelier_value(forward: Array, strike: Array, deviation: Array, call: Array) -> Array:
    settled = deviation <= 0
    distance = jnp.where(forward >= strike, forward - strike, strike - forward)
    log_value, _ = log_bachelier(distance, jnp.where(settled, 1.0, deviation))
    return _with_intrinsic(jnp.where(settled, 0.0, jnp.exp(log_value)), forward, strike, call)


@bachelier_value.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    forward, strike, deviation, call = primals
    sign = jnp.where(call, 1.0, -1.0).astype(forward.dtype)
    settled = deviation <= 0
    d = (forward - strike) / jnp.where(settled, 1.0, deviation)
    change = sign * normal_cdf(sign * d) * (tangents[0] - tangents[1]) + normal_pdf(d) * tangents[2]
    return bachelier_value(*primals), jnp.where(settled, _intrinsic_change(primals, tangents), change)


def _deviation(vol: Numbers, expiry: Numbers) -> Array:
    vol = as_floats("vol", vol)
    require("vol", vol, lambda x: ~(x < 0), "a vol cannot be negative")
    return vol * root_time(expiry)


def root_time(expiry: Numbers) -> Array:
    expiry = as_floats("expiry", expiry)
    require("expiry", expiry, lambda x: ~(x < 0), "an expiry cannot be in the past")
    return safe_sqrt(expiry)


def shifted(forward: Numbers, strike: Numbers, shift: Numbers) -> tuple[Array, Array]:
    shift = as_floats("shift", shift)
    forward = as_floats("forward", forward) + shift
    require("forward + shift", forward, lambda x: ~(x <= 0), "raise the shift until it is positive")
    return forward, as_floats("strike", strike) + shift


@usual_promotion()
def black(
    forward: Numbers, strike: Numbers, vol: Numbers, expiry: Numbers, *, shift: Numbers = 0.0, call: Numbers = True
) -> Array:
    """Black's undiscounted price, F N(d1) - K N(d2), with `shift` added to forward and strike.

    >>> print(f"{black(0.03, 0.03, vol=0.2, expiry=1.0):.8f}")
    0.00238967
    """
    return black_value(*shifted(forward, strike, shift), _deviation(vol, expiry), jnp.asarray(call, np.bool_))


@usual_promotion()
def bachelier(forward: Numbers, strike: Numbers, vol: Numbers, expiry: Numbers, *, call: Numbers = True) -> Array:
    """Bachelier's undiscounted price, (F - K) N(d) + s n(d), with s = vol sqrt(expiry) and d = (F - K) / s.

    >>> print(f"{bachelier(0.0, 0.0, vol=0.01, expiry=1.0):.8f}")
    0.00398942
    """
    forward, strike = as_floats("forward", forward), as_floats("strike", strike)
    return bachelier_value(forward, strike, _deviation(vol, expiry), jnp.asarray(call, np.bool_))

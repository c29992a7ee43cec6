"""Futures rates: forwards, plus the drift that they have under the risk-neutral measure. The rates are frozen.

A jump z multiplies the deflated bond to T by J(T) = prod_k (1 + share_k w_k loading_k z). The growth P(s) / P(e) is a
martingale under the measure of P(e), so under that of the bank account, which is the bond to t, it drifts by

    int (J(s) / J(e) - 1) (J(t) - J(e)) F(dz)

This is taken to the fourth power of z, which is exact with no jumps.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.coupon_blocks import flat_coupons
from levylibor_jax.claims.coupon_values import log_growth_of
from levylibor_jax.claims.linear import Futures
from levylibor_jax.claims.swaps import Coupons
from levylibor_jax.engines.analytic.jump_response import shares_after
from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.model.between import growth_of, position_of
from levylibor_jax.model.libor import LevyLiborModel, bond_shares, short_rate
from levylibor_jax.model.movable import with_dates_held
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.steps import moments, steps_between
from levylibor_jax.model.term_structure import undated
from levylibor_jax.runtime.batches import map_in_batches
from levylibor_jax.runtime.compiler_options import ROUGH
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import joined, safe_divide

_BATCH = 4


def _integrated(by_order: list[Array], sums: Float[Array, "power step factor"]) -> Array:
    """The integral of prod (1 + a z) - 1 - z sum a, from the sums of the powers of a. These are Newton's identities."""
    p1, p2, p3, p4 = sums
    second = (p1 * p1 - p2) / 2
    third = (p1 * second - p2 * p1 + p3) / 3
    fourth = (p1 * third - p2 * second + p3 * p1 - p4) / 4
    return by_order[0] * second + by_order[1] * third + by_order[2] * fourth


def _drift_and_variance(model: LevyLiborModel, coupon: Coupons, now: Array) -> tuple[Array, Array]:
    """The drift of one coupon's growth and the variance of its log, until the rate is known."""
    assert coupon.known_at is not None
    accrues_from = jnp.maximum(jnp.minimum(coupon.start, coupon.known_at), now)
    known_at = jnp.maximum(coupon.known_at, accrues_from)
    steps = joined([steps_between(model, now, accrues_from), steps_between(model, accrues_from, known_at)])
    moves = steps.loadings * bond_shares(model)

    def power_sums(maturity: Array) -> Float[Array, "power step factor"]:
        at = position_of(model.tenor, jnp.maximum(maturity, steps.time))
        exposed = moves * jax.vmap(functools.partial(shares_after, model))(at)[:, None]
        return jnp.stack([jnp.sum(exposed**power, -1) for power in (1, 2, 3, 4)])

    bank, start, end = map(power_sums, (jnp.zeros(()), coupon.start, coupon.end))
    by_order = [steps.duration[:, None] * moments(model, steps.regime, order) for order in (2, 3, 4)]
    terms = _integrated(by_order, jnp.stack([start + bank - end, start, bank, end], 1))
    drift = jnp.sum(terms[0] - terms[1] - terms[2] + terms[3])
    return drift, jnp.sum(by_order[0] * (start[0] - end[0]) ** 2)


def _rates(model: LevyLiborModel, futures: Futures, now: Array) -> Float[Array, "*trade"]:
    coupons = flat_coupons(futures.leg.coupons)
    growth = growth_of(model, coupons.start, coupons.end, coupons.pay)
    drift, variance = map_in_batches(lambda coupon: _drift_and_variance(model, coupon, now), coupons, _BATCH)
    log_mean = log_growth_of(model, coupons, growth) + drift
    interest = log_mean - variance / 2 if futures.averaged else jnp.expm1(log_mean)
    accrual = growth.accrual if coupons.accrual is None else coupons.accrual
    return (coupons.rate + safe_divide(coupons.gearing * interest, accrual))[futures.leg.which]


def values_at(model: LevyLiborModel, futures: Futures, now: Array) -> Float[Array, "*trade"]:
    """`now` is 0, and is differentiated for theta."""
    leg = futures.leg
    return jnp.sum(leg.notional * (leg.gearing * _rates(model, futures, now)[..., None] + leg.rate), -1)


@program(effort=ROUGH)
def _rates_and_values(model: LevyLiborModel, futures: Futures) -> tuple[Array, Array]:
    return _rates(model, futures, jnp.zeros(())), values_at(model, futures, jnp.zeros(()))


def futures_rates(model: LevyLiborModel, futures: Futures) -> Float[Array, "*trade"]:
    rates, values = _rates_and_values(for_compiling(model), futures)
    return jnp.broadcast_to(rates, values.shape)


def futures_values(model: LevyLiborModel, futures: Futures) -> Float[Array, "*trade"]:
    return _rates_and_values(for_compiling(model), futures)[1]


@program(effort=ROUGH)
def _value_and_gradient(model: LevyLiborModel, futures: Futures, notional: Array) -> tuple[Array, tuple]:
    def value(moved: tuple[LevyLiborModel, Array]) -> Array:
        return jnp.sum(notional * values_at(with_dates_held(moved[0]), futures, moved[1]))

    return jax.value_and_grad(value)((model, jnp.zeros(())))


def futures_gradient(moving: LevyLiborModel, futures: Futures, notional: np.ndarray) -> Gradient:
    """Theta lets a value earn the short rate. Margin that has been paid does not, so that is taken off here."""
    value, (in_model, ageing) = to_host(_value_and_gradient(undated(moving), futures, notional))
    return Gradient.exact(value, in_model, ageing - short_rate(moving) * value)

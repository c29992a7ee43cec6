"""Linear flows as one flat list of coupons, so that a single program values those of every trade."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.linear import KnownPayments, Linear, LinearLeg, traced_linear_values
from levylibor_jax.claims.swaps import Coupons
from levylibor_jax.claims.underlying import coupon_values
from levylibor_jax.model.movable import unmoved_rates, with_dates_held
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.support.arrays import filled_up
from levylibor_jax.support.blocks import added, block_size, map_blocks, row_blocks, with_zero_rows
from levylibor_jax.support.programs import block_program, is_transforming

_SMALL_BLOCK = 256
_LARGE_BLOCK = 8192

# The value of a coupon, and that of a rate of 1 on its accrual; or how much of each is held.
Pairs = Float[np.ndarray, "*coupon 2"]


def as_leg(paid: KnownPayments) -> LinearLeg:
    """Each payment is a rate of 1 on an accrual of 1."""
    time = np.asarray(paid.time)
    rows = time.reshape(-1, time.shape[-1])
    ones = np.ones(rows.shape)
    coupons = Coupons(rows, rows, rows, ones, ones, 0 * ones, 0 * ones)
    which = np.arange(len(rows)).reshape(time.shape[:-1])
    return LinearLeg(coupons, which, paid.amount, np.zeros(1), np.ones(1))


def _legs_of(linear: Linear) -> list[LinearLeg]:
    return jax.device_get([*linear.legs, *map(as_leg, linear.payments)])


def _live_places(coupons: Coupons) -> tuple[np.ndarray, int]:
    """The flat places of the coupons that pay, and the size of their blocks."""
    pays = np.ravel(coupons.notional != 0)
    places = np.flatnonzero(pays) if pays.any() else np.zeros(1, int)
    spans = coupons.workspace // coupons.start.shape[-1]
    return places, block_size(places.size, _SMALL_BLOCK, _LARGE_BLOCK // spans)


def _coupon_block(coupons: Coupons, places: np.ndarray, size: int) -> Coupons:
    at = np.unravel_index(filled_up(places, size), coupons.start.shape)
    return jax.tree.map(lambda x: x[at], coupons)


@block_program("coupons", _SMALL_BLOCK)
def _pairs(market: TermStructure, coupons: Coupons) -> Float[Array, "coupon 2"]:
    values = coupon_values(market, coupons)
    return jnp.stack([values.total, values.annuity], -1)


def _leg_values(market: TermStructure, leg: LinearLeg) -> Float[np.ndarray, "*trade"]:
    places, size = _live_places(leg.coupons)
    pairs = np.zeros((*leg.coupons.start.shape, 2))
    found = map_blocks(lambda own: _pairs(market, _coupon_block(leg.coupons, own, size)), places, size)
    pairs.reshape(-1, 2)[places] = found
    if leg.notional.shape[-1] == leg.rate.shape[-1] == 1:
        pairs = pairs.sum(1, keepdims=True)
    pairs = pairs[leg.which]
    summed_product = functools.partial(np.einsum, "...c,...c,...c->...", leg.notional)
    return summed_product(leg.gearing, pairs[..., 0]) + summed_product(leg.rate, pairs[..., 1])


def linear_values(market: TermStructure, linear: Linear) -> Array:
    if is_transforming() or not all(map(np.size, jax.tree.leaves(linear))):
        return traced_linear_values(rates_only(market), linear)
    rates = unmoved_rates(market)
    return jax.device_put(sum(_leg_values(rates, leg) for leg in _legs_of(linear)))


def held_coupons(linear: Linear, notional: Float[np.ndarray, "*trade"]) -> Iterator[tuple[Coupons, Pairs]]:
    """Blocks of coupons, with what a position in the trades holds of each."""
    for leg in _legs_of(linear):
        amount = np.asarray(notional)[..., None] * leg.notional
        which, *held = np.broadcast_arrays(leg.which[..., None], amount * leg.gearing, amount * leg.rate)
        rows, width = leg.coupons.start.shape
        pairs = np.zeros((rows, which.shape[-1], 2))
        np.add.at(pairs, which[..., 0], np.stack(held, -1))
        pairs = np.broadcast_to(pairs, (rows, width, 2))
        places, size = _live_places(leg.coupons)
        for own in row_blocks(places, size):
            yield _coupon_block(leg.coupons, own, size), with_zero_rows(pairs[np.divmod(own, width)], size)


def value_of_coupons(market: TermStructure, coupons: Coupons, held: Pairs) -> Array:
    return jnp.vdot(held, _pairs(market, coupons))


@block_program("coupons", _SMALL_BLOCK)
def _coupon_slopes(market: TermStructure, coupons: Coupons, held: Pairs) -> tuple[Array, TermStructure]:
    return jax.value_and_grad(lambda moved: value_of_coupons(with_dates_held(moved), coupons, held))(market)


def linear_slopes(
    market: TermStructure, linear: Linear, notional: Float[np.ndarray, "*trade"]
) -> tuple[Float[np.ndarray, ""], TermStructure]:
    """The total value of a position, and its slopes in the rates."""
    rates = rates_only(market)
    return added(_coupon_slopes(rates, *block) for block in held_coupons(linear, notional))

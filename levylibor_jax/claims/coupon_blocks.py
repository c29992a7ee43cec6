"""Linear flows as one flat list of coupons, so that a single program values those of every trade."""

import functools
import math
import operator
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.coupon_values import coupon_values
from levylibor_jax.claims.linear import KnownPayments, Linear, LinearLeg
from levylibor_jax.claims.swaps import Coupons
from levylibor_jax.model.movable import unmoved_rates, with_dates_held
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.runtime.blocks import (
    added,
    block_at,
    blockwise,
    in_stages_or_whole,
    places_of,
    row_blocks,
    with_zero_rows,
)
from levylibor_jax.runtime.programs import block_program, program
from levylibor_jax.runtime.values import array_module, module_of_results, to_host
from levylibor_jax.runtime.workspace import workspace
from levylibor_jax.support.arrays import AnyArray

_SMALL_BLOCK = 256
_LARGE_BLOCK = 8192

# The value of a coupon, and that of a rate of 1 on its accrual; or how much of each is held.
Pairs = Float[np.ndarray, "*coupon 2"]


def as_leg(paid: KnownPayments) -> LinearLeg:
    """Each payment is a rate of 1 on an accrual of 1."""
    time = array_module(paid.time).asarray(paid.time)
    rows = time.reshape(math.prod(time.shape[:-1]), time.shape[-1])
    ones = np.ones(rows.shape)
    coupons = Coupons(rows, rows, rows, ones, ones, 0 * ones, 0 * ones)
    which = np.arange(len(rows)).reshape(time.shape[:-1])
    return LinearLeg(coupons, which, paid.amount, np.zeros(1), np.ones(1))


def legs_of(linear: Linear) -> list[LinearLeg]:
    return [*linear.legs, *map(as_leg, linear.payments)]


def flat_coupons(table: Coupons) -> Coupons:
    """A table of coupons as one list."""
    axes = table.start.ndim
    return jax.tree.map(lambda x: x.reshape(table.start.size, *x.shape[axes:]), table)


def _large_block(table: Coupons) -> int:
    return _LARGE_BLOCK * table.start.shape[-1] // table.workspace


@block_program("coupons", _SMALL_BLOCK)
def _pairs(market: TermStructure, coupons: Coupons) -> Float[Array, "coupon 2"]:
    values = coupon_values(market, coupons)
    return jnp.stack([values.total, values.annuity], -1)


def leg_values(market: TermStructure, leg: LinearLeg, *, by_coupon: bool = False) -> AnyArray:
    """Each trade's value, or that of each of its coupons."""
    xp = module_of_results()
    leg = jax.tree.map(xp.asarray, leg)
    pays = leg.coupons.notional != 0
    of_block = functools.partial(_pairs, unmoved_rates(market))
    pairs = blockwise(of_block, flat_coupons(leg.coupons), _SMALL_BLOCK, _large_block(leg.coupons), needed=pays.ravel())
    pairs = xp.where(pays[..., None], pairs.reshape(*pays.shape, 2), 0.0)
    if not by_coupon and leg.notional.shape[-1] == leg.rate.shape[-1] == 1:
        pairs = pairs.sum(1, keepdims=True)
    pairs = pairs[leg.which]
    values = leg.notional * (leg.gearing * pairs[..., 0] + leg.rate * pairs[..., 1])
    return values if by_coupon else values.sum(-1)


def _of_all_legs(market: TermStructure, linear: Linear) -> AnyArray:
    return functools.reduce(operator.add, (leg_values(market, leg) for leg in legs_of(linear)))


_as_one_program = program()(_of_all_legs)


def linear_values(market: TermStructure, linear: Linear) -> AnyArray:
    rates = rates_only(market)
    return in_stages_or_whole(lambda: _of_all_legs(rates, linear), lambda: _as_one_program(rates, linear))


def held_coupons(linear: Linear, notional: Float[np.ndarray, "*trade"]) -> Iterator[tuple[Coupons, Pairs]]:
    """Blocks of coupons, with what a position in the trades holds of each."""
    for leg in to_host(legs_of(linear)):
        amount = np.asarray(notional)[..., None] * leg.notional
        which, *held = np.broadcast_arrays(leg.which[..., None], amount * leg.gearing, amount * leg.rate)
        rows, width = leg.coupons.start.shape
        pairs = np.zeros((rows, which.shape[-1], 2))
        np.add.at(pairs, which[..., 0], np.stack(held, -1))
        pairs = np.broadcast_to(pairs, (rows, width, 2))
        coupons = flat_coupons(leg.coupons)
        places = places_of(coupons.notional != 0)
        size = workspace().rows_in_a_block(places.size, _SMALL_BLOCK, _large_block(leg.coupons))
        for own in row_blocks(places, size):
            yield block_at(coupons, own, size), with_zero_rows(pairs[np.divmod(own, width)], size)


def value_of_coupons(market: TermStructure, coupons: Coupons, held: Pairs) -> Array:
    return jnp.vdot(held, _pairs(market, coupons))


@block_program("coupons", _SMALL_BLOCK)
def _coupon_gradient(market: TermStructure, coupons: Coupons, held: Pairs) -> tuple[Array, TermStructure]:
    return jax.value_and_grad(lambda moved: value_of_coupons(with_dates_held(moved), coupons, held))(market)


def linear_gradient(
    market: TermStructure, linear: Linear, notional: Float[np.ndarray, "*trade"]
) -> tuple[Float[np.ndarray, ""], TermStructure]:
    """The total value of a position, and its gradient in the rates."""
    rates = rates_only(market)
    return added(_coupon_gradient(rates, *block) for block in held_coupons(linear, notional))

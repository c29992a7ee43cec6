"""Swaps as underlyings, a block at a time. Blocks have standard shapes, so that all kinds of trade share programs."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.swaps import Coupons, Swaps, with_width
from levylibor_jax.claims.underlying import Underlying, map_underlyings, underlying_of
from levylibor_jax.model.movable import unmoved_rates, with_dates_held
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.support.arrays import Tree, altered, rounded_up, rows_of
from levylibor_jax.support.blocks import block_at, block_size, map_blocks
from levylibor_jax.support.programs import block_program, is_transforming

SMALL_BLOCK = 8
LARGE_BLOCK = 128
_STANDARD_WIDTHS = (32, 128)  # coupons of a leg, in a small block


def _with_standard_legs(swaps: Swaps, widths: tuple[int, ...]) -> Swaps:
    def standard(coupons: Coupons) -> Coupons:
        count = coupons.start.shape[-1]
        return with_width(coupons, min((width for width in widths if width >= count), default=rounded_up(count)))

    payment = swaps.payment
    if payment is not None and payment.minus is not None:
        payment = altered(payment, minus=_with_standard_legs(payment.minus, widths))
    return altered(swaps, floating=standard(swaps.floating), fixed=standard(swaps.fixed), payment=payment)


def swap_block(swaps: Swaps | Underlying, rows: np.ndarray, size: int) -> Swaps | Underlying:
    block = block_at(swaps, rows, size)
    if isinstance(block, Underlying):
        return block
    return _with_standard_legs(block, _STANDARD_WIDTHS if size <= SMALL_BLOCK else ())


def unflagged(swaps: Tree) -> Tree:
    """Without the static flags that only a smile reads."""
    return altered(swaps, panels=0, one_rate=False)


def flagged_like(swaps: Swaps | Underlying, other: Tree) -> Tree:
    return altered(other, panels=swaps.panels, one_rate=swaps.one_rate)


@block_program("block", SMALL_BLOCK)
def _underlyings(market: TermStructure, block: Swaps) -> Underlying:
    return jax.vmap(functools.partial(underlying_of, market))(block)


def underlyings_in(market: TermStructure, block: Swaps | Underlying) -> Underlying:
    if isinstance(block, Underlying):
        return block
    return flagged_like(block, _underlyings(unmoved_rates(market), unflagged(block)))


@block_program("block", SMALL_BLOCK)
def _underlying_slopes(market: TermStructure, block: Swaps, slopes: Underlying) -> TermStructure:
    _, pull_back = eqx.filter_vjp(lambda moved: _underlyings(with_dates_held(moved), block), market)
    return pull_back(slopes)[0]


def slopes_in_rates(market: TermStructure, block: Swaps, slopes: Underlying) -> TermStructure:
    """Of a value that has these slopes in the block's underlyings."""
    return _underlying_slopes(rates_only(market), unflagged(block), unflagged(slopes))


def prepare_slopes_in_rates(market: TermStructure, block: Swaps, swaps: Underlying) -> None:
    _underlying_slopes.prepare(rates_only(market), unflagged(block), unflagged(eqx.filter(swaps, eqx.is_inexact_array)))


def map_swap_blocks(
    function: Callable[[Underlying], Tree], market: TermStructure, swaps: Swaps | Underlying, large: int = LARGE_BLOCK
) -> Tree:
    """A function of stacked underlyings, for all the swaps. One that is not needed gets the result of a neighbour."""
    if is_transforming():
        return function(underlyings_of(market, swaps))
    needed = np.asarray(swaps.needed) if isinstance(swaps, Swaps) else np.ones(len(swaps.expiry), bool)
    rows = np.flatnonzero(needed) if needed.any() else np.zeros(1, int)
    size = block_size(rows.size, SMALL_BLOCK, large)
    found = map_blocks(lambda own: function(underlyings_in(market, swap_block(swaps, own, size))), rows, size)
    return rows_of(found, np.maximum(np.cumsum(needed) - 1, 0))


def underlyings_of(market: TermStructure, swaps: Swaps | Underlying) -> Underlying:
    """All at once, the padding too."""
    if isinstance(swaps, Underlying):
        return swaps
    every = altered(swaps, needed=np.ones(swaps.needed.shape, bool))
    if is_transforming():
        return map_underlyings(lambda swap: swap, market, every)
    return map_swap_blocks(lambda block: block, market, every)


def _quoting_terms(swap: Underlying) -> tuple[Array, Array, Array]:
    if (paid := swap.payment) is not None:
        return paid.discount, swap.rate - (0.0 if paid.minus is None else paid.minus.rate), swap.vol_time
    annuity = swap.annuity if swap.cash is None else swap.cash.discount * swap.cash.annuity(swap.rate)
    rate = swap.rate if swap.averaging is None else swap.averaging.mean(swap.rate)
    return annuity, rate, swap.vol_time


@block_program("block", SMALL_BLOCK)
def _quoting_terms_of(block: Underlying) -> tuple[Array, Array, Array]:
    return jax.vmap(_quoting_terms)(block)


def quoting_terms(market: TermStructure, swaps: Swaps | Underlying) -> tuple[Array, Array, Array]:
    """The annuity, rate and time that turn a vol into a price. Under cash settlement it is the cash annuity.

    A coupon's rate is without its convexity.
    """
    if is_transforming():
        return map_underlyings(_quoting_terms, market, swaps)
    return map_swap_blocks(lambda block: _quoting_terms_of(unflagged(block)), market, swaps)

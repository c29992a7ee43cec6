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
from levylibor_jax.runtime.blocks import block_at, blockwise, in_stages_or_whole
from levylibor_jax.runtime.programs import block_program
from levylibor_jax.runtime.values import is_traced
from levylibor_jax.support.arrays import Tree, altered, rounded_up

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


def _in_standard_shape(block: Swaps | Underlying) -> Swaps | Underlying:
    if isinstance(block, Underlying) or is_traced(block):
        return block
    return _with_standard_legs(block, _STANDARD_WIDTHS if len(block.expiry) <= SMALL_BLOCK else ())


def swap_block(swaps: Swaps | Underlying, rows: np.ndarray, size: int) -> Swaps | Underlying:
    return _in_standard_shape(block_at(swaps, rows, size))


def unflagged(swaps: Tree) -> Tree:
    """Drop the static flags that only a smile reads."""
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
def _underlyings_pulled_back(market: TermStructure, block: Swaps, cotangent: Underlying) -> TermStructure:
    _, pull_back = eqx.filter_vjp(lambda moved: _underlyings(with_dates_held(moved), block), market)
    return pull_back(cotangent)[0]


def pulled_to_rates(market: TermStructure, block: Swaps, cotangent: Underlying) -> TermStructure:
    """Take a cotangent of the block's underlyings back to the rates."""
    return _underlyings_pulled_back(rates_only(market), unflagged(block), unflagged(cotangent))


def prepare_pulling_to_rates(market: TermStructure, block: Swaps, swaps: Underlying) -> None:
    _underlyings_pulled_back.prepare(
        rates_only(market), unflagged(block), unflagged(eqx.filter(swaps, eqx.is_inexact_array))
    )


def map_swap_blocks(
    function: Callable[[Underlying], Tree], market: TermStructure, swaps: Swaps | Underlying, large: int = LARGE_BLOCK
) -> Tree:
    """A function of stacked underlyings, for all the swaps. One that is not needed may get a neighbour's result."""

    def of_block(block: Swaps | Underlying) -> Tree:
        return function(underlyings_in(market, _in_standard_shape(block)))

    return blockwise(of_block, swaps, SMALL_BLOCK, large, needed=swaps.needed if isinstance(swaps, Swaps) else None)


def underlyings_of(market: TermStructure, swaps: Swaps | Underlying) -> Underlying:
    """All at once, the padding too. Inside a program they keep their derivatives in the curves' moves."""
    if isinstance(swaps, Underlying):
        return swaps
    every = altered(swaps, needed=np.ones(swaps.needed.shape, bool))
    return in_stages_or_whole(
        lambda: map_swap_blocks(lambda block: block, market, every),
        lambda: map_underlyings(lambda swap: swap, market, every),
    )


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
    return map_swap_blocks(lambda block: _quoting_terms_of(unflagged(block)), market, swaps)

"""Which options have no quote to rest on: they lie beyond the quotes, or where one was left out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import SMALL_BLOCK, map_swap_blocks, unflagged
from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.claims.underlying import Underlying, rates_of
from levylibor_jax.marks.interpolation import Trapezoids
from levylibor_jax.marks.residuals import Coordinates, Residuals, coordinates_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.programs import block_program
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import BP, AnyArray

# How far past the quotes still counts as among them: a share of a time, and a distance in the strike.
_TIME_MARGIN = 0.1
_STRIKE_MARGIN = 25 * BP


class Hole(NamedTuple):
    """The ranges in which a quote that was left out would have counted."""

    of_caps: bool
    times: tuple[float, float]  # a swaption's expiry, or a caplet's end
    lengths: tuple[float, float]
    strikes: tuple[float, float]  # a swaption's are offsets from the money


class Reach(NamedTuple):
    beyond_dates: Bool[AnyArray, " swap"]
    lowest: Float[AnyArray, " swap"]  # of the strikes that lie among the quotes
    highest: Float[AnyArray, " swap"]
    vol_time: Float[AnyArray, " swap"]
    rate: Float[AnyArray, " swap"]
    place: Coordinates
    swaption_share: Float[AnyArray, " swap"]


def _is_outside(nodes: Trapezoids, weights: Array, time: Array) -> Array:
    """Between nodes, the weights give the time itself back."""
    return jnp.abs(weights @ jnp.clip(time, nodes.first, nodes.last) - time) > _TIME_MARGIN * time


def _reach(residuals: Residuals, swap: Coordinates) -> tuple[Array, Array]:
    """Whether the swap lies beyond the quotes, and the lowest and the highest quoted strike less its rate."""
    share = residuals.swaption_share(swap)
    beyond = jnp.array(False)
    offsets = jnp.zeros(2)
    if (swaptions := residuals.swaptions) is not None:
        weights = swaptions.quoted.weights(swap)
        outside = _is_outside(swaptions.quoted.expiries, weights, swap.expiry)
        outside |= _is_outside(swaptions.quoted.lengths, weights, swap.length) & (
            residuals.caplets is None or share == 1
        )
        beyond |= outside & (share > 0.5)
        offsets += share * swaptions.with_smiles.weights(swap) @ swaptions.offsets
    if (caplets := residuals.caplets) is not None:
        ends = caplets.buckets.ends
        outside = _is_outside(ends, ends.at(swap.end), swap.end)
        outside |= (swap.length > 1.5 * caplets.buckets.period) & (swaptions is None)
        beyond |= outside & (share <= 0.5)
        offsets += (1 - share) * (caplets.buckets.weights(swap) @ caplets.strikes - swap.index_rate)
    return beyond, jnp.sort(swap.gearing * offsets)


@block_program("block", SMALL_BLOCK)
def _reach_of(block: Underlying, residuals: Residuals) -> Reach:
    def of_swap(swap: Underlying) -> Reach:
        place = coordinates_of(swap)
        terms = (swap.vol_time, swap.rate, place, residuals.swaption_share(place))
        if swap.payment is None or swap.payment.minus is None:
            beyond, offsets = _reach(residuals, place)
            lowest, highest = swap.rate + offsets
            return Reach(beyond, lowest - _STRIKE_MARGIN, highest + _STRIKE_MARGIN, *terms)
        beyond, _ = jax.vmap(lambda underlying: _reach(residuals, coordinates_of(underlying)))(rates_of(swap))
        return Reach(jnp.any(beyond), -jnp.inf, jnp.inf, *terms)

    return jax.vmap(of_swap)(block)


def reach_of_quotes(market: TermStructure, swaps: Swaps, residuals: Residuals) -> Reach:
    """For each swap. Those of a spread say nothing of its strike."""
    return map_swap_blocks(lambda block: _reach_of(unflagged(block), residuals), market, swaps)


def _in_holes(reach: Reach, which: np.ndarray, strike: np.ndarray, holes: Sequence[Hole]) -> np.ndarray:
    place = reach.place
    offset = (strike - reach.rate[which]) / place.gearing[which]
    found = np.zeros(offset.shape, bool)

    def within(x: Any, ends: tuple[float, float]) -> np.ndarray:
        return (ends[0] < x) & (x < ends[1])

    for hole in holes:
        near = within(place.end if hole.of_caps else place.expiry, hole.times) & within(place.length, hole.lengths)
        near &= (reach.swaption_share <= 0.5) == hole.of_caps
        found |= near[which] & within(offset + hole.of_caps * place.index_rate[which], hole.strikes)
    return found


def beyond_the_marks(options: Options, reach: Reach, holes: Sequence[Hole]) -> Bool[np.ndarray, "3 *trade"]:
    """Whether each trade lies beyond the quoted dates, beyond the quoted strikes, and in a hole.

    A strip is judged by its last options, as a cap's quote is for its last caplets.
    """
    reach = to_host(reach)
    which, strike, sign, weight = map(np.asarray, (options.which, options.strike, options.sign, options.weight))
    time = reach.vol_time[which] * (weight != 0)
    counted = time > 0
    if options.strip:
        counted &= time == time.max(-1, keepdims=True)
    far = ((strike < reach.lowest[which]) | (strike > reach.highest[which])) & (sign != 0)
    in_holes = _in_holes(reach, which, np.where(sign == 0, reach.rate[which], strike), holes)
    flags = (np.broadcast_to(flag & counted, options.shape) for flag in (reach.beyond_dates[which], far, in_holes))
    return np.array([flag.any(-1) if options.strip else flag for flag in flags])

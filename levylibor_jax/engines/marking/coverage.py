"""Which options lie beyond the quotes, where a residual is no longer interpolated but held flat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.underlying import Underlying, map_underlyings, rates_of
from levylibor_jax.engines.marking.interpolation import Trapezoids
from levylibor_jax.engines.marking.residuals import Coordinates, Residuals, coordinates_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.programs import program

# How far past the quotes still counts as among them: a share of a time, and a distance in the strike.
_TIME_MARGIN = 0.1
_STRIKE_MARGIN = 25 * BP


class Beyond(NamedTuple):
    dates: Bool[Array, "*trade"]
    strike: Bool[Array, "*trade"]


class _Reach(NamedTuple):
    beyond_dates: Array
    strikes: Array  # the lowest and the highest that were quoted, less the forward


def _is_outside(nodes: Trapezoids, weights: Array, time: Array) -> Array:
    """Between nodes, the weights give the time itself back."""
    return jnp.abs(weights @ jnp.clip(time, nodes.first, nodes.last) - time) > _TIME_MARGIN * time


def _reach(residuals: Residuals, swap: Coordinates) -> _Reach:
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
    return _Reach(beyond, jnp.sort(swap.gearing * offsets))


@program()
def beyond_the_marks(market: TermStructure, options: Options, residuals: Residuals) -> Beyond:
    """A strip is judged by its last options, as a cap's quote is for its last caplets."""

    def of_swap(swap: Underlying) -> tuple[_Reach, Array, Array]:
        if swap.payment is None or swap.payment.minus is None:
            return _reach(residuals, coordinates_of(swap)), swap.rate, swap.vol_time
        both = jax.vmap(lambda own: _reach(residuals, coordinates_of(own)))(rates_of(swap))
        return _Reach(jnp.any(both.beyond_dates), jnp.array([-jnp.inf, jnp.inf])), swap.rate, swap.vol_time

    reach, rate, time = map_underlyings(of_swap, market, options.swaps)
    which = options.which
    lowest, highest = ((rate + edge)[which] for edge in reach.strikes.T)
    far = (options.strike < lowest - _STRIKE_MARGIN) | (options.strike > highest + _STRIKE_MARGIN)
    time = jnp.broadcast_to(jnp.where(options.weight != 0, time[which], 0.0), options.shape)
    flags = Beyond(reach.beyond_dates[which] & (time > 0), far & (options.sign != 0) & (time > 0))
    if not options.strip:
        return flags
    last = time == jnp.max(time, -1, keepdims=True)
    return Beyond(*(jnp.any(flag & last, -1) for flag in flags))

"""The European swaptions that can hedge a simulated trade's vol risk."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.claims.scripts import Script
from levylibor_jax.claims.swap_blocks import underlyings_of
from levylibor_jax.claims.swaps import Coupons, Swaps
from levylibor_jax.claims.underlying import Underlying, map_underlyings, rates_of
from levylibor_jax.engines.paths.exercise.nodes import exercised_swaps
from levylibor_jax.marks.vol_field import VolRisk, deviation_and_risk
from levylibor_jax.model.between import accruals_between
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import unmoved_rates
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import joined

DATES = 32
WINGS = 2 * DATES  # the last of the hedges
_MOST_COUPONS = 32
_FARTHEST = 2.5  # standard deviations from the money
_BATCH = 8


class Candidates(NamedTuple):
    """Families of swaptions, each on up to `DATES` expiries."""

    expiry: Float[Array, "family date"]
    start: Float[Array, "family date"]
    length: Float[Array, "family date"]
    moneyness: Float[Array, "family date"]  # NaN for the strike of the first family
    needed: Bool[Array, "family date"]


def _thinned(*columns: Array, needed: Array) -> Candidates:
    """One family, from rows that are in order of expiry."""
    needed &= columns[0] > DATE_TOLERANCE
    count = jnp.sum(needed)
    each = np.arange(DATES)
    ranks = jnp.where(count > DATES, each * (count - 1) // (DATES - 1), jnp.minimum(each, count - 1))
    rows = jnp.argmax(jnp.cumsum(needed) > ranks[:, None], -1)
    expiry, start, length, moneyness = (x[rows][None] for x in jnp.broadcast_arrays(*columns))
    return Candidates(expiry, start, length, moneyness, (count > each)[None])


def _with_shorter_swaps(longest: Candidates) -> list[Candidates]:
    """Those of one year show how the vols fall with the length, and those of a third how that bends."""
    at_its_strike = longest._replace(moneyness=jnp.full_like(longest.length, jnp.nan))
    lengths = (jnp.ceil(jnp.round(longest.length) / 3), jnp.ones_like(longest.length))
    # With one date the trade is the longest swaption itself.
    kept = (is_shorter & (jnp.sum(longest.needed) > 1) for is_shorter in (lengths[0] > 1.5, longest.length > 1.5))
    shorter = zip(lengths, kept, strict=True)
    return [
        longest,
        *(at_its_strike._replace(length=length, needed=longest.needed & is_shorter) for length, is_shorter in shorter),
    ]


def _on_observed_rates(model: TermStructure, options: Options) -> list[Candidates]:
    """For each rate that a leg reads, options that are struck where the leg's are."""
    swaps = underlyings_of(model, options.swaps)
    columns = (options.which, options.strike, options.sign, options.weight)
    which, strike, sign, weight = (x.ravel() for x in jnp.broadcast_arrays(*columns))
    rates = [swaps]
    moneyness = jnp.where(sign == 0, 0.0, strike - swaps.rate[which])
    if swaps.payment is not None and swaps.payment.minus is not None:
        rates = [jax.tree.map(lambda x, row=row: x[row], rates_of(swaps)) for row in range(2)]
        moneyness = jnp.zeros_like(moneyness)
    expiry = jnp.minimum(swaps.expiry, swaps.start.time)[which]
    return [
        _thinned(expiry, rate.start.time[which], rate.length[which], moneyness, needed=weight != 0) for rate in rates
    ]


def _options_in(part: Options | Script) -> Options | None:
    return part.observed if isinstance(part, Script) else part


def candidates_of_right(model: LevyLiborModel, right: Exercises) -> Candidates:
    """The swaps that exercise gives. Where they are not the payoff, they are at the money."""
    market = unmoved_rates(model)
    return _candidates_among(market, right, exercised_swaps(market, right))


@program()
def _candidates_among(model: TermStructure, right: Exercises, swaps: Underlying) -> Candidates:
    moneyness = (right.strike - swaps.rate) * (not right.switched)
    families = _with_shorter_swaps(
        _thinned(swaps.expiry, right.entry, swaps.length, moneyness, needed=right.swaps.needed)
    )
    for options in filter(None, (_options_in(switched.flows) for switched in right.switched)):
        families += _on_observed_rates(model, options)
    return joined(families)


@program()
def candidates_of_script(model: LevyLiborModel, observed: Options | None) -> Candidates:
    """Swaps to the end of its leg; or, if it reads the whole path, to the end of the grid."""
    if observed is None:
        fixings = model.tenor[:-1]
        own = [_thinned(fixings, fixings, jnp.diff(model.tenor), jnp.zeros(()), needed=fixings > 0)]
    else:
        own = _on_observed_rates(model, observed)
    first = own[0]
    end = jnp.max(jnp.where(first.needed, first.start + first.length, 0.0))
    longest = first._replace(length=jnp.maximum(end - first.start, first.length))
    return joined([*_with_shorter_swaps(longest), *own])


def _plain_swaps(model: LevyLiborModel, wanted: Candidates) -> Swaps:
    """With periods of about a year, or longer ones past `_MOST_COUPONS` years."""
    expiry, start, length, _, needed = (x.reshape(-1, 1) for x in wanted)
    start = jnp.maximum(start, expiry)
    length = jnp.maximum(jnp.minimum(length, model.tenor[-1] - start), 1e-3)
    count = jnp.clip(jnp.round(length), 1, _MOST_COUPONS)
    each = np.arange(_MOST_COUPONS + 1)
    edges = start + length * jnp.minimum(each / count, 1.0)
    notional = 1.0 * (each[:-1] < count)
    starts = edges[:, :-1]
    ends = edges[:, 1:]
    # With accruals of their own they have the form of dated swaps, and share the programs of those.
    accrual = accruals_between(model, starts, ends)
    floating = Coupons(starts, ends, ends, accrual, notional, notional, 0 * notional, known_at=starts)
    fixed = Coupons(starts, ends, ends, accrual, notional, 0 * notional, 0 * notional)
    return Swaps(expiry[:, 0], floating, fixed, expiry[:, 0], needed[:, 0].at[0].set(True))


@program(effort=QUICK)
def hedges_from(model: LevyLiborModel, wanted: Candidates) -> tuple[Options, VolRisk]:
    """The swaptions, out of the money and in a row, and the risk of the log of each one's vol.

    The `WINGS` follow them: the first family again, a standard deviation lower and then one higher.
    """
    swaps = _plain_swaps(model, wanted)

    def of_swap(swap: Underlying) -> tuple[Array, Array, VolRisk]:
        return swap.rate, *deviation_and_risk(jax.lax.stop_gradient(model), jax.lax.stop_gradient(swap))

    rate, deviation, risks = map_underlyings(of_swap, model, swaps, _BATCH)
    rates = rate.reshape(wanted.length.shape)
    own = jnp.where(jnp.isnan(wanted.moneyness), rates[0] + wanted.moneyness[0] - rates, wanted.moneyness).ravel()
    needed = wanted.needed.ravel()
    first = np.tile(np.arange(DATES), 2)
    farthest = _FARTHEST * deviation
    moneyness = jnp.clip(own, -farthest, farthest)
    wings = moneyness[first] + np.repeat([-1, 1], DATES) * deviation[first]
    moneyness = jnp.append(moneyness, jnp.clip(wings, -farthest[first], farthest[first]))
    sign = jnp.where(moneyness >= 0, 1.0, -1.0)
    # Swaps that are not needed may be skipped, so their options stand on the first, with no weight.
    held = jnp.append(needed, needed[first] & (jnp.sum(wanted.needed[0]) > 1))
    which = jnp.where(held, np.append(np.arange(rate.size), first), 0)
    strike = rate[which] + jnp.where(held, moneyness, moneyness[0])
    options = Options(swaps, which, strike, jnp.where(held, sign, sign[0]), 1.0 * held)
    return options, jnp.where(needed[:, None], risks, 0.0)

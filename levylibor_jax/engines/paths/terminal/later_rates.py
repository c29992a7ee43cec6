"""A few wide periods in the place of the rates that come after a book's last date.

No flow reads those rates, but they tilt the jumps, through the product of their periods' growths. See "Later rates" in
docs/mathematics.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.movable import with_every_loading
from levylibor_jax.model.steps import life_steps, moments
from levylibor_jax.model.term_structure import grid_only
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import BP, AnyArray, altered

# Of notional, for the error before the jump laws take up most of it.
_TOLERANCE = 0.5 * BP
# Of the log of a wide period's growth. It then stays far above the least growth that a step allows for.
_MOST_DEVIATION = 0.25
RATE_BLOCK = 8  # counts of rates are multiples of this, so that books share compiled code


def merged(model: LevyLiborModel, edges: Int[AnyArray, " date"] | None) -> LevyLiborModel:
    """The model on the tenor dates that `edges` picks. A period that is left whole keeps its rate."""
    if edges is None:
        return model
    each = jnp.arange(model.rate_count)
    members = 1.0 * ((edges[:-1, None] <= each) & (each < edges[1:, None]))
    shares = bond_shares(model)
    total = members @ shares
    share = total / (1 + total - members @ shares**2 / total)
    loadings = (model.loading_array[edges[:-1]] * shares) @ members.T / share

    accruals = members @ model.accruals
    interest = jnp.expm1(members @ jnp.log1p(model.accruals * (model.forwards - model.spreads)))
    forwards = share * (1 + interest) / accruals - model.shift
    spreads = forwards - interest / accruals
    rates = {"tenor": model.tenor[edges], "forwards": forwards, "accruals": accruals, "spreads": spreads}
    return altered(model, loadings=loadings, **rates)


class _JumpTerms(NamedTuple):
    moves: Float[AnyArray, "step factor rate"]  # of each growth that is still to fix, in a jump of size 1
    second_cumulants: Float[AnyArray, "step factor"]
    fourth_cumulants: Float[AnyArray, "step factor"]


@program()
def _jump_terms(model: LevyLiborModel, until: Array) -> _JumpTerms:
    steps = life_steps(model, until)
    ahead = jnp.arange(model.rate_count) >= steps.interval[:, None, None]
    second, fourth = (steps.duration[:, None] * moments(model, steps.regime, order) for order in (2, 4))
    return _JumpTerms(jnp.where(ahead, steps.loadings * bond_shares(model), 0.0), second, fourth)


def _price_error(terms: _JumpTerms, kept: int, edges: np.ndarray) -> float:
    """What merging costs an option at the money on the last bond that is kept, as the tilt loses its term in z^2."""
    moves, second, fourth = terms
    lost = (np.sum(np.add.reduceat(moves, edges[:-1], -1) ** 2, -1) - np.sum(moves**2, -1)) / 2
    exposure = np.sum(moves[..., :kept], -1) ** 2
    variance = np.sum(second * exposure)
    return float(np.sum(fourth * exposure * np.abs(lost)) / np.sqrt(8 * np.pi * max(variance, 1e-300)))


def _largest_deviation(terms: _JumpTerms, kept: int, edges: np.ndarray) -> float:
    wide = np.add.reduceat(terms.moves, edges[kept:-1], -1)
    return float(np.sqrt(np.max(np.einsum("sf,sfr->r", terms.second_cumulants, wide**2))))


def fewest_periods(model: LevyLiborModel, kept: int, until: float) -> Int[np.ndarray, " date"] | None:
    """The edges that keep the first rates, and merge the others as far as the limits allow. None if not at all."""
    count = model.rate_count
    totals = range((kept // RATE_BLOCK + 1) * RATE_BLOCK, count - RATE_BLOCK + 1, RATE_BLOCK)
    if not totals or model.flat_vol_above is not None:
        return None
    terms = to_host(_jump_terms(with_every_loading(grid_only(model)), np.asarray(until)))
    for total in totals:
        edges = np.append(np.arange(kept), np.linspace(kept, count, total - kept + 1).round().astype(int))
        if _price_error(terms, kept, edges) <= _TOLERANCE and _largest_deviation(terms, kept, edges) <= _MOST_DEVIATION:
            return edges
    return None

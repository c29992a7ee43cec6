"""Simulated prices, adjusted into marks."""

from collections.abc import Sequence

import jax
import numpy as np

from levylibor_jax.claims.claim import Claim
from levylibor_jax.engines.exercise.estimator import ExerciseEstimate, with_host
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.marking.method import Marked, without_residuals
from levylibor_jax.engines.simulation.estimator import Estimate
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import AnyArray, altered, array_module
from levylibor_jax.valuation.adjusting import Hedge


def hedges_by_claim(hedges: Sequence[Hedge], count: int) -> list[list[Hedge]]:
    """In the order of the trades."""
    found: list[list[Hedge]] = [[] for _ in range(count)]
    for hedge in sorted(hedges, key=lambda own: own.trade):
        found[hedge.claim].append(hedge)
    return found


def _stacked(values: list[AnyArray], shape: tuple[int, ...]) -> AnyArray:
    xp = array_module(values)
    return xp.stack([xp.asarray(value) for value in values]).reshape(shape)


def hedged_shape(claim: Claim) -> tuple[int, ...]:
    """That of the callables, or of the results of a path payoff. It broadcasts to the claim's."""
    return claim.scripts[0].shape if claim.scripts else claim.shape


def summed_by_trade(claim: Claim, values: list[AnyArray]) -> AnyArray:
    """From a value for each of its hedges, in the order of the trades."""
    zeros = np.zeros(claim.shape)
    return zeros + _stacked(values, (*hedged_shape(claim), -1)).sum(-1) if values else zeros


def adjustments_of(model: LevyLiborModel, claim: Claim, hedges: Sequence[Hedge], marked: Marked) -> AnyArray:
    """Options that were simulated stand for themselves, by Fourier. The rest have their `hedges`."""
    parts = [summed_by_trade(claim, [hedge.adjustment for hedge in hedges])]
    for options in claim.options:
        mark, value = (present_values(model, options, method) for method in (marked, without_residuals(marked)))
        xp = array_module(mark)
        parts.append(xp.asarray(mark) - xp.asarray(value))
    return sum(parts[1:], parts[0])


def as_mark(model: LevyLiborModel, claim: Claim, found: Estimate, hedges: Sequence[Hedge], marked: Marked) -> Estimate:
    adjustment = adjustments_of(model, claim, hedges, marked)
    xp = array_module(found, adjustment)
    found = jax.tree.map(xp.asarray, found)
    if not isinstance(found, ExerciseEstimate):
        return jax.device_put(altered(found, price=found.price + adjustment))
    if hedges[0].european is not None:
        european = _stacked([hedge.european for hedge in hedges], claim.shape)
        side = _stacked([right.side for right in claim.rights], claim.shape)
        # With one date it is that European, and owes nothing to the gap between Fourier and the simulation.
        one_date = _stacked([right.swaps.needed.sum() == 1 for right in claim.rights], claim.shape)
        adjustment = xp.where(one_date, side * (european - found.option), adjustment)
        found = altered(found, european=european, option=found.option + side * adjustment)
    return jax.device_put(with_host(found, adjustment))

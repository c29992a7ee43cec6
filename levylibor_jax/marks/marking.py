"""Simulated prices, adjusted into marks."""

from collections.abc import Sequence

import jax
import numpy as np

from levylibor_jax.claims.claim import Claim
from levylibor_jax.engines.analytic.present_values import OptionPricer
from levylibor_jax.engines.paths.exercise.estimator import ExerciseEstimate, plus_amount
from levylibor_jax.engines.paths.sampling import Estimate
from levylibor_jax.marks.adjusters import residual_values
from levylibor_jax.marks.adjusting import Hedge
from levylibor_jax.marks.method import Marked
from levylibor_jax.runtime.values import array_module, to_device
from levylibor_jax.support.arrays import AnyArray, altered


def hedges_by_claim(hedges: Sequence[Hedge], count: int) -> list[list[Hedge]]:
    """Group the hedges by claim, in the order of the trades."""
    found: list[list[Hedge]] = [[] for _ in range(count)]
    for hedge in sorted(hedges, key=lambda each: each.trade):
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


def adjustments_of(claim: Claim, pricers: Sequence[OptionPricer], hedges: Sequence[Hedge], marked: Marked) -> AnyArray:
    """Options that were simulated stand for themselves, by their `pricers`. The rest have their `hedges`."""
    of_hedges = summed_by_trade(claim, [hedge.adjustment for hedge in hedges])
    return sum((residual_values(pricer, marked) for pricer in pricers), of_hedges)


def as_mark(claim: Claim, found: Estimate, hedges: Sequence[Hedge], adjustment: AnyArray) -> Estimate:
    xp = array_module(found, adjustment)
    found = jax.tree.map(xp.asarray, found)
    if not isinstance(found, ExerciseEstimate):
        return to_device(altered(found, price=found.price + adjustment))
    if hedges[0].european is not None:
        european = _stacked([hedge.european for hedge in hedges], claim.shape)
        side = _stacked([right.side for right in claim.rights], claim.shape)
        # With one date it is that European, and owes nothing to the gap between Fourier and the simulation.
        one_date = _stacked([right.swaps.needed.sum() == 1 for right in claim.rights], claim.shape)
        adjustment = xp.where(one_date, side * (european - found.option), adjustment)
        found = altered(found, european=european, option=found.option + side * adjustment)
    return to_device(plus_amount(found, adjustment))

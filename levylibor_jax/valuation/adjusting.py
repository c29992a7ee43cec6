"""What turns a simulated price into a mark: some options' marks, less their values by the model."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.scripts import Script
from levylibor_jax.engines.exercise.batches import Batch, trades_in
from levylibor_jax.engines.exercise.estimator import dearest_european
from levylibor_jax.engines.exercise.gradients import Sampling, gradients_of_batch, sampling_of
from levylibor_jax.engines.marking.adjusters import HedgeValues, hedge_amounts, hedge_values
from levylibor_jax.engines.marking.hedges import Candidates, candidates_of_right, candidates_of_script, hedges_from
from levylibor_jax.engines.marking.method import Marked
from levylibor_jax.engines.simulation.gradients import SAMPLES, Derivatives, gradients_of_parts, paths_of_a_sample
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure, rates_only, undated
from levylibor_jax.support.arrays import AnyArray, Tree, array_module, is_traced, rows_of
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_CALLABLES, check_size
from levylibor_jax.support.progress import Progress, part_of, progress_bar

# An adjustment is about 1% of a price, so this many paths leave it less noise than 100,000 leave the price.
_MARKING_PATHS = 6000


class Hedge(NamedTuple):
    """The Europeans that stand for one simulated trade, per unit of its notional."""

    claim: int
    trade: int  # within the claim, in row-major order
    options: Options
    values: HedgeValues
    samples: Float[AnyArray, "sample hedge"]  # of the amounts
    amounts: Float[AnyArray, " hedge"]  # those that the mark rests on
    unhedged: Float[AnyArray, ""]
    gradient: TermStructure  # of the trade's own simulated value, in the rates
    european: Float[AnyArray, ""] | None = None  # of a right to a swap: the mark of its best single date

    @property
    def adjustment(self) -> Float[AnyArray, ""]:
        xp = array_module(self)
        return xp.dot(xp.asarray(self.amounts), xp.asarray(self.values.gap))


class Adjuster(NamedTuple):
    """`model` is as `movable` gives it. Unless `in_full`, only the paths that a mark rests on are differentiated."""

    model: LevyLiborModel
    marked: Marked
    simulation: MonteCarlo
    in_full: bool

    def hedges(self, claims: Sequence[Claim], batches: Sequence[Batch]) -> Iterator[tuple[Hedge, list[Derivatives]]]:
        """For each callable and each path payoff, with the samples of its own derivatives."""
        places = [(number, trade) for number, claim in enumerate(claims) for trade in range(len(claim.rights))]
        trades = [trade for batch in batches for trade in trades_in(batch)]
        with progress_bar("Simulating Greeks") as report:
            for number, trade in enumerate(trades):
                sampling = sampling_of(self.simulation, trade.plan, number, len(trades))
                yield self._of_right(places[trade.members[0]], trade, sampling, part_of(report, number, len(trades)))
        for number, claim in enumerate(claims):
            for script in claim.scripts:
                yield from self._of_script(number, script)

    def _marking_samples(self, paths: list[int]) -> int:
        enough = min(_MARKING_PATHS, self.simulation.paths)
        return min(int(np.searchsorted(np.cumsum(paths), enough)) + 1, SAMPLES)

    def _of_right(
        self, place: tuple[int, int], batch: Batch, sampling: Sampling, progress: Progress
    ) -> tuple[Hedge, list[Derivatives]]:
        marking = self._marking_samples([own.size * sampling.size for own in sampling.chunks])
        pooled = None if self.in_full else marking
        held = batch.rights.side
        still = _without_derivatives(batch)
        samples = gradients_of_batch(self.model, still, held, self.simulation, sampling, pooled, progress)
        right = rows_of(batch.rights, 0)
        hedge = self._hedge(place, candidates_of_right(self.model, right), samples, marking)
        if right.opposed is None and not right.switched:
            hedge = hedge._replace(european=dearest_european(self.model, right, self.marked))
        return hedge, samples

    def _of_script(self, number: int, script: Script) -> Iterator[tuple[Hedge, list[Derivatives]]]:
        _check_continuous(script)
        count = math.prod(script.shape)
        check_size("results of a path payoff that is marked", count, MAX_CALLABLES, "split it, or price with fit.model")
        marking = self._marking_samples([paths_of_a_sample(self.simulation)] * SAMPLES)
        candidates = candidates_of_script(undated(self.model), script.observed)
        for trade in range(count):
            position = (_without_derivatives(script), 1.0 * (np.arange(count) == trade).reshape(script.shape))
            samples = gradients_of_parts(self.model, [position], self.simulation, SAMPLES if self.in_full else marking)
            yield self._hedge((number, trade), candidates, samples, marking), samples

    def _hedge(self, place: tuple[int, int], candidates: Candidates, samples: list[Derivatives], marking: int) -> Hedge:
        options, risks = hedges_from(undated(self.model), candidates)
        values = hedge_values(self.model, options, self.marked)
        xp = array_module(samples)
        slopes = xp.stack([xp.asarray(sample.gradient.loadings) for sample in samples])
        slopes = xp.concatenate([slopes[:marking].mean(0)[None], slopes])
        amounts, unhedged = hedge_amounts(undated(self.model), *_without_derivatives((slopes, risks, values)))
        amounts = array_module(amounts).asarray(amounts)
        in_rates = [rates_only(sample.gradient) for sample in samples]
        gradient = jax.tree.map(lambda *leaves: sum(map(xp.asarray, leaves)) / len(leaves), *in_rates)
        return Hedge(*place, options, values, amounts[1:], amounts[0], unhedged, gradient)


def _without_derivatives(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _check_continuous(script: Script) -> None:
    if not script.continuous:
        raise InputError(
            "A mark needs the payoff's vega, which is biased if the payoff jumps as the rates move. If this one does "
            "not, pass PathPayoff(..., continuous=True); if it does, smooth its steps, or price with fit.model."
        )

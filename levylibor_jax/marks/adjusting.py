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
from levylibor_jax.engines.analytic.present_values import OptionPricer
from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.engines.paths.european.gradients import gradient_of_parts, paths_of_a_sample
from levylibor_jax.engines.paths.exercise.batches import Batch, of_standard_size
from levylibor_jax.engines.paths.exercise.estimator import dearest_european
from levylibor_jax.engines.paths.exercise.gradients import gradient_paths, gradients_of_batch, shares_out_paths
from levylibor_jax.engines.paths.gradients import SAMPLES
from levylibor_jax.engines.paths.settings import MonteCarlo
from levylibor_jax.marks.adjusters import HedgeValues, hedge_amounts, hedge_values, residual_values
from levylibor_jax.marks.hedges import Candidates, candidates_of_right, candidates_of_script, hedges_from
from levylibor_jax.marks.method import Marked
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure, rates_only, undated
from levylibor_jax.runtime.progress import Progress, part_of, progress_bar
from levylibor_jax.runtime.values import array_module, without_derivatives
from levylibor_jax.support.arrays import AnyArray, Tree, altered, filled_up
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_CALLABLES, check_size

# An adjustment is about 1% of a price, so this many paths leave it less noise than 100,000 leave the price.
_MARKING_PATHS = 6000
# Callables whose gradients share a forward pass. Each holds the samples of its own in memory.
_TOGETHER = 8


class Hedge(NamedTuple):
    """The Europeans that stand for one simulated trade, per unit of its notional."""

    claim: int
    trade: int  # within the claim, in row-major order
    pricer: OptionPricer  # of the Europeans
    values: HedgeValues
    samples: Float[AnyArray, "sample hedge"]  # of the amounts
    amounts: Float[AnyArray, " hedge"]  # those that the mark rests on
    unhedged: Float[AnyArray, ""]
    in_rates: TermStructure  # the gradient of the trade's own simulated value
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

    def hedges(self, claims: Sequence[Claim], batches: Sequence[Batch]) -> Iterator[tuple[Hedge, Gradient]]:
        """For each callable and each path payoff, with its own gradient."""
        places = [(number, trade) for number, claim in enumerate(claims) for trade in range(len(claim.rights))]
        alone = shares_out_paths(self.simulation, len(places))
        parts = [part for batch in batches for part in batch.in_parts(1 if alone else _TOGETHER)]
        with progress_bar("Simulating Greeks") as report:
            for number, part in enumerate(parts):
                yield from self._of_rights(places, part, part_of(report, number, len(parts)))
        for number, claim in enumerate(claims):
            for script in claim.scripts:
                yield from self._of_script(number, script)

    def held(self, hedge: Hedge, claim: Claim, years: float) -> Hedge:
        """The same Europeans in the same amounts, under this model and so many years later."""
        pricer = OptionPricer(self.model, _aged(hedge.pricer.options, years), self.marked)
        hedge = hedge._replace(pricer=pricer, values=hedge.values._replace(gap=residual_values(pricer, self.marked)))
        if hedge.european is None:
            return hedge
        return hedge._replace(
            european=dearest_european(self.model, of_standard_size(claim.rights[hedge.trade]), self.marked)
        )

    def _marking_samples(self, paths_of_a_sample: int) -> int:
        return min(math.ceil(min(_MARKING_PATHS, self.simulation.paths) / paths_of_a_sample), SAMPLES)

    def _of_rights(
        self, places: list[tuple[int, int]], batch: Batch, progress: Progress
    ) -> Iterator[tuple[Hedge, Gradient]]:
        paths = gradient_paths(self.simulation, batch.plan, batch.members[0], len(places))
        marking = self._marking_samples((paths.end - paths.first) // SAMPLES)
        each = [{place: 1.0} for place in range(len(batch.members))]
        gradients = gradients_of_batch(self.model, batch, each, paths, SAMPLES if self.in_full else marking, progress)
        for member, right, gradient in zip(batch.members, batch.rights, gradients, strict=True):
            hedge = self._hedge(places[member], candidates_of_right(self.model, right), gradient, marking)
            if right.opposed is None and not right.switched:
                hedge = hedge._replace(european=dearest_european(self.model, right, self.marked))
            yield hedge, gradient

    def _of_script(self, number: int, script: Script) -> Iterator[tuple[Hedge, Gradient]]:
        _check_continuous(script)
        count = math.prod(script.shape)
        check_size("results of a path payoff that is marked", count, MAX_CALLABLES, "split it, or price with fit.model")
        marking = self._marking_samples(paths_of_a_sample(self.simulation))
        candidates = candidates_of_script(undated(self.model), script.observed)
        for trade in range(count):
            position = (without_derivatives(script), 1.0 * (np.arange(count) == trade).reshape(script.shape))
            gradient = gradient_of_parts(self.model, [position], self.simulation, SAMPLES if self.in_full else marking)
            yield self._hedge((number, trade), candidates, gradient, marking), gradient

    def _hedge(self, place: tuple[int, int], candidates: Candidates, gradient: Gradient, marking: int) -> Hedge:
        options, risks = hedges_from(undated(self.model), candidates)
        pricer = OptionPricer(self.model, options, self.marked)
        values = hedge_values(pricer, self.marked)
        xp = array_module(gradient, values)
        by_sample = xp.asarray(gradient.model.loadings)
        in_loadings = xp.concatenate([by_sample[:marking].mean(0)[None], filled_up(by_sample, SAMPLES)])
        amounts, unhedged = hedge_amounts(undated(self.model), *without_derivatives((in_loadings, risks, values)))
        amounts = xp.asarray(amounts)
        in_rates = jax.tree.map(lambda x: xp.asarray(x).mean(0), rates_only(gradient.model))
        return Hedge(*place, pricer, values, amounts[1:], amounts[0], unhedged, in_rates)


def _aged(options: Options, years: float) -> Options:
    def earlier(terms: Tree, *names: str) -> Tree:
        times = {name: getattr(terms, name) for name in names}
        return altered(terms, **{name: np.asarray(x) - years for name, x in times.items() if x is not None})

    swaps = earlier(options.swaps, "expiry", "vol_time")
    legs = {name: earlier(getattr(swaps, name), "start", "end", "pay", "known_at") for name in ("floating", "fixed")}
    return altered(options, swaps=altered(swaps, **legs))


def _check_continuous(script: Script) -> None:
    if not script.continuous:
        raise InputError(
            "A mark needs the payoff's vega, which is biased if the payoff jumps as the rates move. If this one does "
            "not, pass PathPayoff(..., continuous=True); if it does, smooth its steps, or price with fit.model."
        )

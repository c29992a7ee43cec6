"""The value of following an exercise rule on fresh paths."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.engines.paths.evolver import Evolver
from levylibor_jax.engines.paths.exercise.problem import ExerciseProblem
from levylibor_jax.engines.paths.exercise.regressors import NodeValues
from levylibor_jax.engines.paths.exercise.rule import Decisions, outcome
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.runtime.blocks import for_each
from levylibor_jax.runtime.compiler_options import WIDE
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import Saved
from levylibor_jax.runtime.programs import program


def gaps_of(problem: ExerciseProblem, run: Evolution, seen: NodeValues) -> tuple[Array, Array, Decisions]:
    """Each path's controlled value less the rough price, and where it stops.

    The score carries the jump intensities' derivatives.
    """
    decided = problem.decisions(seen)
    values, stops = outcome(seen, decided)
    return (values - problem.rough_price) * jnp.exp(run.score), stops, decided


@program(effort=WIDE, small=None)
def _sums_on(reader: Scheme, problem: ExerciseProblem, run: Evolution, draws: Draws) -> dict:
    counted = 1.0 * draws.counted
    seen = problem.values_on(reader, run)
    gaps, stops, decided = gaps_of(problem, run, seen)
    # The gaps alone have derivatives, in one array: JAX 0.10 cannot transpose a scan that has an unused output.
    run, seen, decided = jax.lax.stop_gradient((run, seen, decided))
    bank = counted * run.banks[-1]
    found = {
        "gap": jnp.stack([gaps**power @ counted for power in (1, 2, 4)]),
        "bonds": [run.next_bond**power @ counted for power in (1, 2)],
        "stops": stops @ bank,
        "bank": jnp.sum(bank),
    }
    if problem.nodes.switching is None:
        return found
    # Against the rule's own payoff on the same paths, which leaves less noise.
    taken = seen.lapse + jnp.sum(jnp.where(stops, decided.payoffs - seen.lapse, 0.0), 0)
    return found | {
        "alone": (jnp.where(decided.alone, seen.payoffs, seen.lapse) - taken) @ counted,
        "lapse": (seen.lapse - taken) @ counted,
    }


def read_sums(shared: tuple[Evolver, list[ExerciseProblem]], draws: Draws) -> Saved:
    """For each callable, the sums that its price and its exercise statistics come from."""
    evolver, problems = shared
    reader = evolver.reader
    run = evolver.paths(draws)
    return Saved(for_each(lambda problem: _sums_on(reader, problem, run, draws), problems))

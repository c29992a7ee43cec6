"""Andersen and Broadie's dual bound. See "Early exercise" in docs/mathematics.md.

With A_k what exercising on date k gains over following the rule from the next date on, the gap above the rule's own
value is the mean of max_k (A_k [the rule holds on at k] - sum_{j < k} A_j [the rule exercises at j]).
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.paths.exercise.batches import Batch
from levylibor_jax.engines.paths.exercise.problem import ExerciseProblem
from levylibor_jax.engines.paths.exercise.rule import outcome
from levylibor_jax.engines.paths.settings import DualBound, MonteCarlo, key_of
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.engines.paths.terminal.stepping import Branching, evolve
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import PathRange, Saved, over_paths
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.progress import Progress, part_of
from levylibor_jax.runtime.values import refuse_transforming, to_host

_OUTER_CHUNK = 128
# Where a fast clock meets high rates, one inner path can outweigh all the rest. Such a branch, and no other, gets
# four times the paths, up to this many times over.
_REFINEMENTS = 3
_NOISY = 4.0  # times the median standard error
_OUTER_STREAM = 2
_INNER_STREAMS = 3  # the first of them


@program(small=None)
def _outer(scheme: Scheme, problem: ExerciseProblem, draws: Draws) -> tuple[Evolution, Array, Array]:
    """The paths; where the rule exercises; and where any rule might. Exercising at a loss is never best."""
    run = evolve(scheme, draws)
    seen = problem.values_on(scheme, run)
    possible = problem.nodes.exercisable[:, None] & ((seen.payoffs > 0) | (problem.nodes.switching is not None))
    return run, problem.decisions(seen).exercises, possible & draws.counted


@program(small=None)
def _read_gains(shared: tuple, draws: Draws, parents: Int[Array, " path"]) -> Saved:
    """On paths that branch off at a node, what exercising there gains over following the rule from then on."""
    scheme, problem, outer, node = shared
    seen = problem.values_on(scheme, evolve(scheme, draws, past=Branching(outer, problem.nodes.step[node], parents)))
    return Saved(by_path=seen.payoffs[node] - outcome(seen, problem.decisions(seen), node)[0])


def _advantages(
    gains_at: Callable[[int, np.ndarray], np.ndarray], possible: np.ndarray, inner_paths: int, progress: Progress
) -> Float[np.ndarray, "node path"]:
    """`gains_at` takes a node, and the parent of each inner path."""
    sums = np.zeros((3, *possible.shape))
    wanted = inner_paths * possible
    usual = None
    for _ in range(_REFINEMENTS + 1):
        if not (nodes := np.flatnonzero(wanted.any(1))).size:
            break
        for done, node in enumerate(nodes.tolist(), 1):
            parents = np.repeat(np.arange(possible.shape[1]), wanted[node])
            gains = gains_at(node, parents)
            sums[:, node] += [np.bincount(parents, gains**power, possible.shape[1]) for power in range(3)]
            if progress is not None and usual is None:
                progress(done / nodes.size)
        count = np.maximum(sums[0], 1)
        mean = sums[1] / count
        error = np.sqrt(np.maximum(sums[2] / count - mean**2, 0.0) / count)
        usual = np.median(error[possible]) if usual is None else usual
        wanted = np.where((error > _NOISY * usual) & (np.abs(mean) < 3 * error), 3 * count, 0).astype(int)
    return sums[1] / np.maximum(sums[0], 1)


def duality_gap(
    batch: Batch, problem: ExerciseProblem, method: MonteCarlo, devices: Devices, progress: Progress
) -> tuple[float, float]:
    """The gap of one of the batch's callables, and its standard error."""
    refuse_transforming("The upper bound", "ask for it outside them")
    bound = method.upper_bound if isinstance(method.upper_bound, DualBound) else DualBound()
    scheme = batch.evolver.scheme
    key = key_of(method)
    streams = itertools.count(_INNER_STREAMS)

    def gains_at(outer: Evolution, node: int, parents: np.ndarray) -> np.ndarray:
        paths = PathRange(key, next(streams), parents.size, batch.plan.chunk)
        shared = (scheme, problem, outer, np.asarray(node))
        return to_host(over_paths(_read_gains, shared, paths, given=parents, devices=devices).by_path)

    gaps = []
    firsts = range(0, bound.paths, _OUTER_CHUNK)
    for number, first in enumerate(firsts):
        outer, *decisions = _outer(scheme, problem, Draws(key, _OUTER_STREAM, first, bound.paths, _OUTER_CHUNK))
        exercises, possible = to_host(decisions)
        report = part_of(progress, number, len(firsts))
        advantages = _advantages(functools.partial(gains_at, outer), possible, bound.inner_paths, report)
        taken = np.cumsum(np.where(exercises, advantages, 0.0), 0)
        gaps.append(np.maximum(np.max(np.where(possible, advantages - taken, -np.inf), 0), -taken[-1]))
    each = np.concatenate(gaps)[: bound.paths]
    return float(each.mean()), float(each.std(ddof=1) / each.size**0.5)

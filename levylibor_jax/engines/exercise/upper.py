"""Andersen and Broadie's dual bound. See "Early exercise" in docs/mathematics.md.

With A_k what exercising on date k gains over following the rule from the next date on, the gap above the rule's own
value is the mean of max_k (A_k [the rule holds on at k] - sum_{j < k} A_j [the rule exercises at j]).
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from levylibor_jax.engines.exercise.batches import simulate_nodes
from levylibor_jax.engines.exercise.lower import decisions
from levylibor_jax.engines.exercise.problem import ExerciseProblem
from levylibor_jax.engines.exercise.rule import Rule, outcome
from levylibor_jax.engines.simulation.evolution import Branching, Evolution
from levylibor_jax.engines.simulation.settings import DualBound
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.batches import map_across_devices
from levylibor_jax.support.programs import program
from levylibor_jax.support.progress import Progress, part_of
from levylibor_jax.support.threads import on_threads

_OUTER_CHUNK = 128
# Where a fast clock meets high rates, one inner path can outweigh all the rest. Such a branch, and no other, gets
# four times the paths, up to this many times over.
_REFINEMENTS = 3
_NOISY = 4.0  # times the median standard error


@program("size", small=None)
def _outer(problem: ExerciseProblem, rules: Rule, key: Array, size: int) -> tuple[Evolution, Array, Array]:
    """The paths; where the rule exercises; and where any rule might. Exercising at a loss is never best."""
    run, seen = simulate_nodes(problem, key, size)
    possible = problem.nodes.exercisable[0, :, None] & ((seen.payoffs[0] > 0) | (problem.nodes.switching is not None))
    return altered(run, observed=None, last=None), decisions(problem, rules, seen).exercises[0], possible


@program("inner", "mesh", small=None)
def _branch_sums(
    problem: ExerciseProblem, rules: Rule, run: Evolution, key: Array, jobs: tuple, inner: int, mesh: Mesh | None
) -> Array:
    def of_job(shared: tuple, job: tuple) -> Array:
        (problem, rules, run, key), (number, node, parents) = shared, job
        past = Branching(run, problem.nodes.step[0, node], jnp.repeat(parents, inner))
        seen = simulate_nodes(problem, jax.random.fold_in(key, number), past.parents.size, past)[1]
        seen, decided = jax.tree.map(lambda x: x[0], (seen, decisions(problem, rules, seen)))
        gains = (seen.payoffs[node] - outcome(seen, decided, node)[0]).reshape(-1, inner)
        return jnp.stack([jnp.sum(gains**power, -1) for power in (0, 1, 2)], -1)

    sums = map_across_devices(of_job, (problem, rules, run, key), jobs, mesh)
    # Every process reads them all.
    return sums if mesh is None else jax.lax.with_sharding_constraint(sums, NamedSharding(mesh, PartitionSpec()))


def _advantages(
    branch: Callable, possible: np.ndarray, width: int, mesh: Mesh | None, progress: Progress
) -> np.ndarray:
    """`branch` takes jobs, each of `width` paths at one node."""
    sums = np.zeros((*possible.shape, 3))
    repeats = possible.astype(int)
    numbers = itertools.count()
    together = 1 if mesh is None else mesh.size
    usual = None
    for _ in range(_REFINEMENTS + 1):
        rows = [np.repeat(np.arange(row.size), row) for row in repeats]
        jobs = [
            (next(numbers), node, np.resize(parents[first : first + width], width))
            for node, parents in enumerate(rows)
            for first in range(0, parents.size, width)
        ]
        if not jobs:
            break
        filled = jobs + jobs[-1:] * (-len(jobs) % together)
        calls = [
            tuple(map(np.array, zip(*filled[i : i + together], strict=True))) for i in range(0, len(jobs), together)
        ]
        parts = on_threads(branch, calls, progress if usual is None else None, workers=None if mesh is None else 1)
        found = np.concatenate(list(parts))
        for (_, node, parents), own in zip(jobs, found, strict=False):
            np.add.at(sums[node], parents, own)
        count = np.maximum(sums[..., 0], 1)
        mean = sums[..., 1] / count
        error = np.sqrt(np.maximum(sums[..., 2] / count - mean**2, 0.0) / count)
        usual = np.median(error[possible]) if usual is None else usual
        repeats = np.where(
            (error > _NOISY * usual) & (np.abs(mean) < 3 * error), 3 * count // found[0, 0, 0], 0
        ).astype(int)
    return sums[..., 1] / np.maximum(sums[..., 0], 1)


def duality_gap(
    problem: ExerciseProblem,
    rules: Rule,
    key: Array,
    bound: DualBound,
    chunk: int,
    mesh: Mesh | None,
    progress: Progress,
) -> tuple[float, float]:
    """For a batch of one trade: the gap, and its standard error."""
    width = max(1, chunk // bound.inner_paths)
    rounds = -(-bound.paths // _OUTER_CHUNK)
    gaps = []
    for number in range(rounds):
        outer_key, inner_key = jax.random.split(jax.random.fold_in(key, number))
        run, exercises, possible = _outer(problem, rules, outer_key, _OUTER_CHUNK)
        exercises, possible = (np.asarray(x)[:, : bound.paths - number * _OUTER_CHUNK] for x in (exercises, possible))
        branch = functools.partial(_branch_sums, problem, rules, run, inner_key, inner=bound.inner_paths, mesh=mesh)
        advantages = _advantages(branch, possible, width, mesh, part_of(progress, number, rounds))
        taken = np.cumsum(np.where(exercises, advantages, 0.0), 0)
        gaps.append(np.maximum(np.max(np.where(possible, advantages - taken, -np.inf), 0), -taken[-1]))
    each = np.concatenate(gaps)
    return float(each.mean()), float(each.std(ddof=1) / each.size**0.5)

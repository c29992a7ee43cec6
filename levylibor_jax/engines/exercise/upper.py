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

from levylibor_jax.engines.exercise.batches import sighted
from levylibor_jax.engines.exercise.lower import decisions
from levylibor_jax.engines.exercise.rule import Rule, outcome
from levylibor_jax.engines.exercise.watch import Watch
from levylibor_jax.engines.simulation.chunks import on_threads
from levylibor_jax.engines.simulation.evolution import Branching, Evolution
from levylibor_jax.engines.simulation.settings import DualBound
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.batches import map_across_devices
from levylibor_jax.support.programs import program
from levylibor_jax.support.progress import Progress, part_of

_OUTER_CHUNK = 128
# Where a fast clock meets high rates, one inner path can outweigh all the rest. Such a branch, and no other, gets
# four times the paths, up to this many times over.
_REFINEMENTS = 3
_NOISY = 4.0  # times the median standard error


@program("size", small=None)
def _outer(watch: Watch, rules: Rule, key: Array, size: int) -> tuple[Evolution, Array, Array]:
    """The paths; where the rule exercises; and where any rule might. Exercising at a loss is never best."""
    run, seen = sighted(watch, key, size)
    possible = watch.looks.exercisable[0, :, None] & ((seen.payoffs[0] > 0) | (watch.looks.flows is not None))
    return altered(run, observed=None, last=None), decisions(watch, rules, seen).exercises[0], possible


@program("inner", "mesh", small=None)
def _branch_sums(
    watch: Watch, rules: Rule, run: Evolution, key: Array, jobs: tuple, inner: int, mesh: Mesh | None
) -> Array:
    def of_job(shared: tuple, job: tuple) -> Array:
        (watch, rules, run, key), (number, look, parents) = shared, job
        past = Branching(run, watch.looks.step[0, look], jnp.repeat(parents, inner))
        seen = sighted(watch, jax.random.fold_in(key, number), past.parents.size, past)[1]
        seen, decided = jax.tree.map(lambda x: x[0], (seen, decisions(watch, rules, seen)))
        gains = (seen.payoffs[look] - outcome(seen, decided, look)[0]).reshape(-1, inner)
        return jnp.stack([jnp.sum(gains**power, -1) for power in (0, 1, 2)], -1)

    sums = map_across_devices(of_job, (watch, rules, run, key), jobs, mesh)
    # Every process reads them all.
    return sums if mesh is None else jax.lax.with_sharding_constraint(sums, NamedSharding(mesh, PartitionSpec()))


def _advantages(
    branch: Callable, possible: np.ndarray, width: int, mesh: Mesh | None, progress: Progress
) -> np.ndarray:
    """`branch` takes jobs, each of `width` paths at one look."""
    sums, repeats, numbers = np.zeros((*possible.shape, 3)), possible.astype(int), itertools.count()
    together, usual = 1 if mesh is None else mesh.size, None
    for _ in range(_REFINEMENTS + 1):
        rows = [np.repeat(np.arange(row.size), row) for row in repeats]
        jobs = [
            (next(numbers), look, np.resize(parents[first : first + width], width))
            for look, parents in enumerate(rows)
            for first in range(0, parents.size, width)
        ]
        if not jobs:
            break
        filled = jobs + jobs[-1:] * (-len(jobs) % together)
        calls = [
            tuple(map(np.array, zip(*filled[i : i + together], strict=True))) for i in range(0, len(jobs), together)
        ]
        found = np.concatenate(list(on_threads(branch, calls, mesh, progress if usual is None else None)))
        for (_, look, parents), own in zip(jobs, found, strict=False):
            np.add.at(sums[look], parents, own)
        count = np.maximum(sums[..., 0], 1)
        mean = sums[..., 1] / count
        error = np.sqrt(np.maximum(sums[..., 2] / count - mean**2, 0.0) / count)
        usual = np.median(error[possible]) if usual is None else usual
        repeats = np.where(
            (error > _NOISY * usual) & (np.abs(mean) < 3 * error), 3 * count // found[0, 0, 0], 0
        ).astype(int)
    return sums[..., 1] / np.maximum(sums[..., 0], 1)


def duality_gap(
    watch: Watch, rules: Rule, key: Array, bound: DualBound, chunk: int, mesh: Mesh | None, progress: Progress
) -> tuple[float, float]:
    """For a batch of one trade: the gap, and its standard error."""
    width, rounds, gaps = max(1, chunk // bound.inner_paths), -(-bound.paths // _OUTER_CHUNK), []
    for number in range(rounds):
        outer_key, inner_key = jax.random.split(jax.random.fold_in(key, number))
        run, exercises, possible = _outer(watch, rules, outer_key, _OUTER_CHUNK)
        exercises, possible = (np.asarray(x)[:, : bound.paths - number * _OUTER_CHUNK] for x in (exercises, possible))
        branch = functools.partial(_branch_sums, watch, rules, run, inner_key, inner=bound.inner_paths, mesh=mesh)
        advantages = _advantages(branch, possible, width, mesh, part_of(progress, number, rounds))
        taken = np.cumsum(np.where(exercises, advantages, 0.0), 0)
        gaps.append(np.maximum(np.max(np.where(possible, advantages - taken, -np.inf), 0), -taken[-1]))
    each = np.concatenate(gaps)
    return float(each.mean()), float(each.std(ddof=1) / each.size**0.5)

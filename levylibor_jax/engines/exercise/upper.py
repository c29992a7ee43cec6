"""Andersen and Broadie's dual bound. See "Early exercise" in docs/mathematics.md.

With A_k what exercising on date k gains over following the rule from the next date on, the gap above the rule's own
value is the mean of max_k (A_k [the rule holds on at k] - sum_{j < k} A_j [the rule exercises at j]).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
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
from levylibor_jax.support.progress import Progress, part_of

_OUTER_CHUNK = 128


@functools.partial(jax.jit, static_argnames="size")
def _outer(watch: Watch, rules: Rule, key: Array, size: int) -> tuple[Evolution, Array, Array]:
    """The paths; where the rule exercises; and where any rule might. Exercising at a loss is never best."""
    run, seen = sighted(watch, key, size)
    possible = watch.looks.exercisable[0, :, None] & ((seen.payoffs[0] > 0) | (watch.looks.flows is not None))
    return altered(run, observed=None, last=None), decisions(watch, rules, seen).exercises[0], possible


@functools.partial(jax.jit, static_argnames=("inner", "mesh"))
def _advantages(
    watch: Watch, rules: Rule, run: Evolution, key: Array, jobs: tuple, inner: int, mesh: Mesh | None
) -> Array:
    def of_job(shared: tuple, job: tuple) -> Array:
        (watch, rules, run, key), (look, parents) = shared, job
        past = Branching(run, watch.looks.step[0, look], jnp.repeat(parents, inner))
        seen = sighted(watch, jax.random.fold_in(jax.random.fold_in(key, look), parents[0]), past.parents.size, past)[1]
        seen, decided = jax.tree.map(lambda x: x[0], (seen, decisions(watch, rules, seen)))
        return jnp.mean((seen.payoffs[look] - outcome(seen, decided, look)[0]).reshape(-1, inner), -1)

    return map_across_devices(of_job, (watch, rules, run, key), jobs, mesh)


def duality_gap(
    watch: Watch, rules: Rule, key: Array, bound: DualBound, chunk: int, mesh: Mesh | None, progress: Progress
) -> tuple[float, float]:
    """For a batch of one trade: the gap, and its standard error."""
    width, rounds, gaps = max(1, chunk // bound.inner_paths), -(-bound.paths // _OUTER_CHUNK), []
    together = 1 if mesh is None else mesh.size
    for number in range(rounds):
        outer_key, inner_key = jax.random.split(jax.random.fold_in(key, number))
        run, exercises, possible = _outer(watch, rules, outer_key, _OUTER_CHUNK)
        exercises, possible = (np.asarray(x)[:, : bound.paths - number * _OUTER_CHUNK] for x in (exercises, possible))
        jobs = [
            (look, np.resize(parents[first : first + width], width))
            for look, parents in enumerate(map(np.flatnonzero, possible))
            for first in range(0, parents.size, width)
        ]
        jobs += jobs[-1:] * (-len(jobs) % together)
        calls = [tuple(map(np.array, zip(*jobs[i : i + together], strict=True))) for i in range(0, len(jobs), together)]
        branch = functools.partial(_advantages, watch, rules, run, inner_key, inner=bound.inner_paths, mesh=mesh)
        found = on_threads(branch, calls, mesh, part_of(progress, number, rounds)) if calls else ()
        advantages = np.zeros(possible.shape)
        for (looks, parents), values in zip(calls, found, strict=True):
            advantages[looks[:, None], parents] = values
        taken = np.cumsum(np.where(exercises, advantages, 0.0), 0)
        gaps.append(np.maximum(np.max(np.where(possible, advantages - taken, -np.inf), 0), -taken[-1]))
    each = np.concatenate(gaps)
    return float(each.mean()), float(each.std(ddof=1) / each.size**0.5)

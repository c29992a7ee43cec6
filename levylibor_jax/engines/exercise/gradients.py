"""Independent samples of the gradient of callables' values, without their linear flows."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.rights import Exercises
from levylibor_jax.engines.exercise.batches import Batch, problem_of, rules_of, with_regressors
from levylibor_jax.engines.exercise.lower import chunk_gradient
from levylibor_jax.engines.exercise.problem import ExerciseProblem
from levylibor_jax.engines.simulation.gradients import SAMPLES, Derivatives
from levylibor_jax.engines.simulation.plan import Plan, aged
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import AnyArray, altered, is_traced
from levylibor_jax.support.programs import program
from levylibor_jax.support.threads import on_threads


@program(small=None)
def _pulled_back(
    model: LevyLiborModel, rights: Exercises, plan: Plan, slopes: ExerciseProblem
) -> tuple[LevyLiborModel, Array]:
    """To the model, and to the time that has passed."""

    def prepared(moved: LevyLiborModel, now: Array) -> ExerciseProblem:
        problem = problem_of(altered(moved, tenor=model.tenor), rights, aged(plan, now))
        return eqx.filter(problem, eqx.is_inexact_array)

    return jax.vjp(prepared, model, jnp.zeros(()))[1](slopes)


def chunks_by_sample(method: MonteCarlo, plan: Plan) -> list[np.ndarray]:
    return np.array_split(np.arange(max(SAMPLES, -(-method.paths // plan.chunk))), SAMPLES)


def gradients_of_batch(
    model: LevyLiborModel,
    batch: Batch,
    held: Float[AnyArray, " right"],
    method: MonteCarlo,
    pooled: int | None = None,
) -> list[Derivatives]:
    """One for each sample, or else the mean of the first `pooled` samples alone."""
    plan = batch.plan
    key = jax.random.fold_in(key_of(method), 0)
    problem = with_regressors(problem_of(model, batch.rights, plan), method)
    rules = batch.rules or rules_of(problem, plan, method)
    samples = chunks_by_sample(method, plan)[:pooled]
    shares = np.concatenate([np.full(own.size, 1 / (own.size * (pooled or 1))) for own in samples])
    chunks = np.arange(shares.size)

    def of_chunk(job: tuple) -> tuple[Array, ExerciseProblem]:
        chunk, share = job
        return chunk_gradient(problem, rules, share * held, key, chunk, plan.chunk)

    if is_traced((problem, key)):
        assert pooled
        sums = iter([jax.tree.map(lambda x: jnp.sum(x, 0), jax.lax.map(of_chunk, (chunks, shares)))])
    else:
        parts = on_threads(of_chunk, list(zip(chunks, shares, strict=True)))
        sums = _sums_of(parts, [chunks.size] if pooled else [own.size for own in samples])
    return [
        Derivatives(value, *_pulled_back(model, batch.rights, plan, altered(slopes, regressors=None)))
        for value, slopes in sums
    ]


def _sums_of(parts: Iterator[tuple], counts: list[int]) -> Iterator[tuple]:
    for count in counts:
        yield functools.reduce(functools.partial(jax.tree.map, np.add), itertools.islice(parts, count))


def gradients_of_rights(
    model: LevyLiborModel, batches: Sequence[Batch], notionals: Float[np.ndarray, " right"], method: MonteCarlo
) -> list[Derivatives]:
    """Of their sum."""
    totals = []
    for batch in batches:
        count = len(batch.members)
        held = np.pad(notionals[batch.members] * batch.rights.side[:count], (0, len(batch.rights.fee) - count))
        totals.append(jax.device_get(gradients_of_batch(model, batch, held, method)))
    return jax.tree.map(lambda *leaves: sum(leaves), *totals)

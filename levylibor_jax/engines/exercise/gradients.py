"""Independent samples of the gradient of callables' values, without their linear flows."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.rights import Exercises
from levylibor_jax.engines.exercise.batches import Batch, nodes_for, problem_of, scheme_for
from levylibor_jax.engines.exercise.lower import chunk_gradient
from levylibor_jax.engines.exercise.problem import ExerciseProblem
from levylibor_jax.engines.simulation.gradients import SAMPLES, Derivatives
from levylibor_jax.engines.simulation.plan import Plan, aged
from levylibor_jax.engines.simulation.settings import MonteCarlo, greek_paths, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import with_dates_held
from levylibor_jax.model.term_structure import undated
from levylibor_jax.support.arrays import AnyArray, altered, filled_up, rounded_up, rows_of
from levylibor_jax.support.blocks import added
from levylibor_jax.support.compiler_options import QUICK
from levylibor_jax.support.programs import is_transforming, program
from levylibor_jax.support.progress import Progress, part_of, progress_bar
from levylibor_jax.support.threads import on_threads

# With a stated standard error, trades whose own slopes are needed share this many times the paths of one.
_SHARED_BUDGET = 4
_LEAST_CHUNK = 128


@program(effort=QUICK, small=None)
def _pulled_back(
    model: LevyLiborModel, rights: Exercises, plan: Plan, slopes: ExerciseProblem
) -> tuple[LevyLiborModel, Array]:
    """To the model, and to the time that has passed. The slopes have a first axis over the samples."""

    def prepared(moved: LevyLiborModel, now: Array) -> ExerciseProblem:
        moved = with_dates_held(moved)
        scheme = scheme_for(moved, aged(plan, now))
        return eqx.filter(ExerciseProblem(scheme, nodes_for(moved, scheme, rights), None), eqx.is_inexact_array)

    return jax.vmap(jax.vjp(prepared, model, jnp.zeros(()))[1])(slopes)


class Sampling(NamedTuple):
    """The paths of a gradient: chunks of one size, by their numbers in each sample."""

    size: int
    chunks: list[np.ndarray]


def sampling_of(method: MonteCarlo, plan: Plan, trade: int = 0, trades: int = 1) -> Sampling:
    """They are the first paths of the price. But with a stated standard error, each of many `trades` that are
    differentiated one by one takes fewer, and others than the rest, so that the noise of their sum still cancels."""
    paths = greek_paths(method)
    size = plan.chunk
    is_shared_out = method.stderr is not None and trades > _SHARED_BUDGET
    if is_shared_out:
        paths = paths * _SHARED_BUDGET // trades
        size = min(size, max(_LEAST_CHUNK, rounded_up(paths // SAMPLES)))
    count = max(SAMPLES, -(-paths // size))
    return Sampling(size, np.array_split(np.arange(count) + is_shared_out * trade * count, SAMPLES))


def _prepare_pulling_back(model: LevyLiborModel, batch: Batch, problem: ExerciseProblem) -> None:
    """Slopes have the shapes of their values, so this program can compile beside the one that gives them."""
    values = eqx.filter(altered(problem, regressors=None), eqx.is_inexact_array)
    slopes = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), (SAMPLES, *x.shape)), values)
    _pulled_back.prepare(undated(model), batch.rights, batch.plan, slopes)


def gradients_of_batch(
    model: LevyLiborModel,
    batch: Batch,
    held: Float[AnyArray, " right"],
    method: MonteCarlo,
    sampling: Sampling,
    pooled: int | None = None,
    progress: Progress = None,
) -> list[Derivatives]:
    """One for each sample, or else the mean of the first `pooled` samples alone. The batch has its rules."""
    key = jax.random.fold_in(key_of(method), 0)
    problem = problem_of(model, batch, method)
    samples = sampling.chunks[:pooled]
    shares = np.concatenate([np.full(own.size, 1 / (own.size * (pooled or 1))) for own in samples])
    chunks = np.concatenate(samples)

    def of_chunk(job: tuple) -> tuple[Array, ExerciseProblem]:
        chunk, share = job
        value, slopes = chunk_gradient(problem, batch.rules, share * held, key, chunk, sampling.size)
        return value, altered(slopes, regressors=None)

    if is_transforming():
        assert pooled
        values, slopes = jax.tree.map(lambda x: jnp.sum(x, 0)[None], jax.lax.map(of_chunk, (chunks, shares)))
    else:
        chunk_gradient.prepare(problem, batch.rules, shares[0] * held, key, chunks[0], sampling.size)
        _prepare_pulling_back(model, batch, problem)
        parts = on_threads(of_chunk, list(zip(chunks, shares, strict=True)), progress)
        counts = [chunks.size] if pooled else [own.size for own in samples]
        sums = [added(itertools.islice(parts, count)) for count in counts]
        # A pooled sample is repeated, so that one program serves both.
        values, slopes = filled_up(jax.tree.map(lambda *leaves: np.stack(leaves), *sums), SAMPLES)
    found = Derivatives(values, *_pulled_back(undated(model), batch.rights, batch.plan, slopes))
    return [rows_of(found, sample) for sample in range(1 if pooled else SAMPLES)]


def gradients_of_rights(
    model: LevyLiborModel, batches: Sequence[Batch], notionals: Float[np.ndarray, " right"], method: MonteCarlo
) -> list[Derivatives]:
    """Of their sum."""

    def of_batch(batch: Batch, progress: Progress) -> list[Derivatives]:
        count = len(batch.members)
        held = np.pad(notionals[batch.members] * batch.rights.side[:count], (0, len(batch.rights.fee) - count))
        return gradients_of_batch(model, batch, held, method, sampling_of(method, batch.plan), None, progress)

    with progress_bar("Simulating Greeks") as report:
        return added(of_batch(batch, part_of(report, number, len(batches))) for number, batch in enumerate(batches))

"""From callables to their prices and bounds."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.engines.exercise.batches import Batch, problem_of, scheme_for, trades_in
from levylibor_jax.engines.exercise.lower import chunk_sums, sums_on
from levylibor_jax.engines.exercise.problem import ExerciseProblem, exercised_swaps
from levylibor_jax.engines.exercise.shared_paths import as_reader, drawn_paths, reads_every_rate
from levylibor_jax.engines.exercise.upper import duality_gap
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.chunks import ChunkSums, summed_as_asked
from levylibor_jax.engines.simulation.estimator import Estimate, mean_and_error
from levylibor_jax.engines.simulation.settings import DualBound, MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import unmoved_rates
from levylibor_jax.support.arrays import BP, AnyArray, altered, array_module, rows_of
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.programs import is_transforming, program
from levylibor_jax.support.progress import Progress, part_of

# A gap is wide if, beyond its noise, it is over this share of the right's value and this much of the notional.
WIDE_SHARE = 0.015
WIDE_AMOUNT = 3 * BP
# A right that neither the paths nor Fourier find to be worth this much raises no doubt.
_NEGLIGIBLE = 0.01 * BP
# Each holds its nodes in memory, at up to a few MB.
_TRADES_A_PASS = 128


class ExerciseEstimate(Estimate):
    """What `estimate` gives for a callable. `price` is its value if the fitted rule is followed.

    If both parties have a right, `option` is the net value to the holder of the first, and there are no bounds.

    Attributes:
        lower: the price if the right is ours, and else the dual bound.
        upper: the other of those two. The dual bound is NaN unless `MonteCarlo(upper_bound=...)` asks for it.
        gap_stderr: the standard error of `upper - lower`.
        wide_gap: whether that is over 1.5% of the right's value and 3 bp of notional, beyond its noise.
        option: the value of the right alone, to the one who holds it.
        european: the same if only the best single date were left; by Fourier where exercise gives a swap.
        exercise_times: in years, along a last axis; NaN fills it.
        exercise_chance: of exercise on each of those dates, under the spot measure.
        boundary: on each, about the swap rate beyond which the rule exercises. NaN if there is no such rate.
    """

    lower: Array
    upper: Array
    gap_stderr: Array
    wide_gap: Array
    option: Array
    european: Array
    exercise_times: Array
    exercise_chance: Array
    boundary: Array


def dearest_european(model: LevyLiborModel, right: Exercises, method: FastMethod) -> AnyArray:
    swaps = exercised_swaps(unmoved_rates(model), right)
    options = Options(swaps, np.arange(len(right.fee)), right.strike, right.sign, np.ones(()))  # type: ignore[arg-type]
    values = present_values(model, options, method)
    return array_module(values).asarray(values).max()


@program()
def _summarise(problem: ExerciseProblem, fit: tuple, sums: dict, count: Array, dates: Array) -> dict[str, Array]:
    nodes = problem.nodes
    mean = mean_and_error(sums, fit[1], count)
    own = nodes.exercisable[:, None] & (nodes.date[:, None] == dates[:, None])

    def by_date(by_node: Array) -> Array:
        return jnp.where(jnp.any(own, -1), jnp.sum(jnp.where(own, by_node[:, None], 0.0), -1), jnp.nan)

    found = vars(mean) | {"option": mean.price}
    found |= {"exercise_times": by_date(nodes.time), "boundary": by_date(fit[0].boundary)}
    found["exercise_chance"] = by_date(sums["stops"] / sums["bank"])
    if nodes.switching is None:
        # A right that no path has used may still be worth something.
        return found | {"reliable": mean.reliable & jnp.any(sums["stops"] > 0, -1)}
    best = jnp.nanmax(by_date(sums["alone"]), -1)
    return found | {"option": -sums["lapse"] / count, "european": (best - sums["lapse"]) / count}


def _passes(batches: Sequence[Batch], mesh: Mesh | None) -> list[list[Batch]]:
    """Those that read the same paths. Where the host runs the loop, each trade is a batch of its own."""
    passes = []
    for _, alike in itertools.groupby(batches, lambda batch: id(batch.plan)):
        trades = [trade for batch in alike for trade in ([batch] if _is_one_program(mesh) else trades_in(batch))]
        passes += [trades[first : first + _TRADES_A_PASS] for first in range(0, len(trades), _TRADES_A_PASS)]
    return passes


def _is_one_program(mesh: Mesh | None) -> bool:
    return mesh is not None or is_transforming()


def _chunk_sums_of(batches: list[Batch], problems: list[ExerciseProblem], key: Array, mesh: Mesh | None) -> ChunkSums:
    plan = batches[0].plan
    fits = jax.device_put([batch.rules for batch in batches])
    readers = [as_reader(problem) for problem in problems]
    with_rates = any(map(reads_every_rate, problems))

    def in_one_program(chunks: np.ndarray, paths: int) -> list[dict]:
        pairs = zip(problems, fits, strict=True)
        return [chunk_sums(problem, fit, key, chunks, paths, plan.chunk, mesh) for problem, fit in pairs]

    def on_shared_paths(chunks: np.ndarray, paths: int) -> list[dict]:
        (chunk,) = chunks
        run = drawn_paths(problems[0].scheme, key, chunk, plan.chunk, plan.reach, with_rates)
        return [
            sums_on(reader, fit, run, paths - chunk * plan.chunk) for reader, fit in zip(readers, fits, strict=True)
        ]

    return in_one_program if _is_one_program(mesh) else on_shared_paths


def _run(
    model: LevyLiborModel, batches: list[Batch], method: MonteCarlo, mesh: Mesh | None, progress: Progress
) -> tuple[list[dict], int]:
    """The columns of each batch of a pass, and the count of its paths."""
    plan = batches[0].plan
    key = key_of(method)
    stages = 1 + len(batches) * bool(method.upper_bound)
    scheme = batches[0].scheme or scheme_for(model, plan)
    problems = [problem_of(model, batch._replace(scheme=scheme), method) for batch in batches]
    run = _chunk_sums_of(batches, problems, jax.random.fold_in(key, 0), mesh)
    sums, paths = summed_as_asked(run, method, plan.chunk, mesh, is_transforming(), part_of(progress, 0, stages))
    found = [
        _columns(model, batch, problem, own, paths) | _gap(problem, batch, method, mesh, part_of(progress, i, stages))
        for i, (batch, problem, own) in enumerate(zip(batches, problems, sums, strict=True), 1)
    ]
    return found, paths


def _columns(model: LevyLiborModel, batch: Batch, problem: ExerciseProblem, sums: dict, paths: int) -> dict:
    found = _summarise(as_reader(problem), batch.rules, sums, float(paths), np.arange(batch.rights.fee.shape[1]))
    if batch.rights.opposed is not None:
        found["european"] = np.full(len(batch.rights.fee), np.nan)
    elif not batch.rights.switched:
        found["european"] = _dearest_europeans(model, batch.rights)
        xp = array_module(found)
        sizes = xp.stack([xp.asarray(found[name]) for name in ("european", "price", "stderr")])
        found["reliable"] = xp.asarray(found["reliable"]) | xp.all(abs(sizes) < _NEGLIGIBLE, 0)
    return found


def _dearest_europeans(model: LevyLiborModel, rights: Exercises) -> AnyArray:
    dearest = functools.partial(dearest_european, model, method=Fourier())
    if is_transforming():
        return jax.lax.map(dearest, rights)
    return np.array([dearest(rows_of(rights, row)) for row in range(len(rights.fee))])


def _gap(problem: ExerciseProblem, batch: Batch, method: MonteCarlo, mesh: Mesh | None, progress: Progress) -> dict:
    gap = (np.nan, np.nan)
    if method.upper_bound and batch.rights.opposed is None:
        if is_transforming():
            raise InputError("The upper bound cannot be taken under jit, vmap or grad; ask for it outside them.")
        assert batch.rules is not None
        bound = DualBound() if method.upper_bound is True else method.upper_bound
        key = jax.random.fold_in(key_of(method), 2)
        gap = duality_gap(problem, batch.rules[0], key, bound, batch.plan.chunk, mesh, progress)
    return {name: np.full(len(batch.rights.fee), x) for name, x in zip(("gap", "gap_stderr"), gap, strict=True)}


def estimate_rights(
    model: LevyLiborModel,
    rights: Sequence[Exercises],
    batches: Sequence[Batch],
    method: MonteCarlo,
    mesh: Mesh | None,
    progress: Progress,
) -> tuple[ExerciseEstimate, int]:
    """What they add to their trades, with a first axis over the rights; and the most paths that any has taken.

    The batches have their rules.
    """
    passes = _passes(batches, mesh)
    runs = [_run(model, own, method, mesh, part_of(progress, i, len(passes))) for i, own in enumerate(passes)]
    batches = [batch for own in passes for batch in own]
    parts = [part for own, _ in runs for part in own]
    xp = array_module(parts)
    order = np.argsort(np.concatenate([batch.members for batch in batches]))
    found = {
        name: xp.concatenate(
            [xp.asarray(part[name])[: len(b.members)] for part, b in zip(parts, batches, strict=True)]
        )[order]
        for name in parts[0]
    }
    side = np.array([right.side for right in rights])
    gap = found.pop("gap")
    price = found["price"] = side * found["price"]
    bound = xp.where(np.array([right.opposed is None for right in rights]), price, np.nan)
    found["lower"] = xp.where(side > 0, bound, price - gap)
    found["upper"] = xp.where(side > 0, price + gap, bound)
    found["wide_gap"] = gap - 2 * found["gap_stderr"] > xp.maximum(WIDE_SHARE * found["option"], WIDE_AMOUNT)
    return ExerciseEstimate(**found), max(paths for _, paths in runs)


def with_host(found: ExerciseEstimate, host: AnyArray) -> ExerciseEstimate:
    """Of the whole trades, given the value of their linear flows."""
    return altered(found, price=found.price + host, lower=found.lower + host, upper=found.upper + host)

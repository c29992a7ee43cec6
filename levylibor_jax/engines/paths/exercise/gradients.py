"""The gradient of callables' values, without their linear flows.

The exercise rule is held fixed, since an optimal one has no first-order effect.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.engines.paths.evolver import Cotangent, Evolver, value_and_cotangents
from levylibor_jax.engines.paths.exercise.batches import Batch
from levylibor_jax.engines.paths.exercise.lower import gaps_of
from levylibor_jax.engines.paths.exercise.nodes import Nodes, nodes_of
from levylibor_jax.engines.paths.exercise.problem import ExerciseProblem
from levylibor_jax.engines.paths.gradients import SAMPLES, gradient_in_model, pull_back_of
from levylibor_jax.engines.paths.plan import Plan, stops_of
from levylibor_jax.engines.paths.settings import MonteCarlo, greek_paths, key_of
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.engines.paths.time_grid import step_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import dynamics_of
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.runtime.blocks import added, for_each, plus
from levylibor_jax.runtime.compiler_options import WIDE
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import PathRange, Saved, over_paths
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.progress import Progress, part_of, progress_bar
from levylibor_jax.runtime.values import without_derivatives
from levylibor_jax.support.arrays import AnyArray, altered

# With a stated standard error, trades whose own gradients are needed share this many times the paths of one.
_SHARED_BUDGET = 4
# Each holds the samples of its nodes' cotangent in memory, at up to 20 MB.
_SUMMED_AT_ONCE = 32


class _HeldCallable(NamedTuple):
    problem: ExerciseProblem
    size: AnyArray  # its notional, over the paths of a sample


class _HeldCallables(NamedTuple):
    positions: list[_HeldCallable]
    last_step: AnyArray  # that they read


@program(effort=WIDE, small=None)
def _cotangents(
    reader: Scheme, position: _HeldCallable, run: Evolution, draws: Draws
) -> tuple[Array, Nodes, Cotangent]:
    problem, size = position
    assert problem.rule is not None
    problem = altered(problem, rule=problem.rule._replace(control=problem.rule.steady_control))

    def total(nodes: Nodes, reader: Scheme, run: Evolution) -> Array:
        moved = altered(problem, nodes=nodes)
        gaps = gaps_of(moved, run, moved.values_on(reader, run))[0]
        return size * (gaps + problem.rough_price) @ (1.0 * draws.counted)

    return value_and_cotangents(total, problem.nodes, reader, run)


def _read_cotangents(shared: tuple[Evolver, list[_HeldCallables]], draws: Draws) -> Saved:
    """For each group of positions: its value, and the cotangents of the scheme and of each position's nodes."""
    evolver, groups = shared
    reader = evolver.reader
    run, pull_back = evolver.paths_for_gradient(draws)

    def of_group(group: _HeldCallables) -> tuple[Array, Scheme, list[Nodes]]:
        positions, last_step = group
        total = None
        in_nodes = []
        for position in positions:
            value, in_position, shared = _cotangents(reader, position, run, draws)
            total = (value, shared) if total is None else plus(total, (value, shared))
            in_nodes.append(in_position)
        assert total is not None
        return total[0], pull_back(total[1], last_step), in_nodes

    return Saved(for_each(of_group, groups))


_nodes_pulled_back = pull_back_of(nodes_of)


def gradient_paths(method: MonteCarlo, plan: Plan, trade: int = 0, trades: int = 1) -> PathRange:
    """They are the first paths of the price, and each sample has whole chunks.

    But with a stated standard error, each of many `trades` that are differentiated one by one takes fewer, and others
    than the rest, so that the noise of their sum still cancels.
    """
    is_shared_out = shares_out_paths(method, trades)
    paths = greek_paths(method) * _SHARED_BUDGET // trades if is_shared_out else greek_paths(method)
    paths = SAMPLES * plan.chunk.paths * max(1, math.ceil(paths / SAMPLES / plan.chunk.paths))
    first = trade * paths * is_shared_out
    return PathRange(key_of(method), 0, first + paths, plan.chunk, first)


def shares_out_paths(method: MonteCarlo, trades: int) -> bool:
    return method.stderr is not None and trades > _SHARED_BUDGET


def gradients_of_batch(
    model: LevyLiborModel,
    batch: Batch,
    groups: Sequence[dict[int, float]],
    paths: PathRange,
    samples: int = SAMPLES,
    progress: Progress = None,
) -> list[Gradient]:
    """One gradient for each group, which gives notionals by their places in the batch.

    `model` is as `movable` gives it. With fewer `samples`, the first are the same.
    """
    batch = without_derivatives(batch)
    count = (paths.end - paths.first) // SAMPLES

    def group_of(notionals: dict[int, float]) -> _HeldCallables:
        rights = [batch.rights[place] for place in notionals]
        sizes = [
            np.asarray(notional / count) * right.side
            for notional, right in zip(notionals.values(), rights, strict=True)
        ]
        positions = [_HeldCallable(batch.problems[place], size) for place, size in zip(notionals, sizes, strict=True)]
        return _HeldCallables(positions, 1.0 * step_of(batch.plan.grid, stops_of(model, rights).max()))

    def in_rates(place: int, in_nodes: Nodes) -> TermStructure:
        terms = (dynamics_of(model), batch.plan, batch.rights[place])
        return _nodes_pulled_back(rates_only(model), terms, in_nodes)

    shared = (batch.evolver, list(map(group_of, groups)))
    paths = paths._replace(end=paths.first + samples * count)
    found = over_paths(_read_cotangents, shared, paths, samples=samples, progress=progress).sums
    return [
        gradient_in_model(model, batch.plan, value, in_scheme, list(map(in_rates, group, in_nodes)))
        for group, (value, in_scheme, in_nodes) in zip(groups, found, strict=True)
    ]


def gradient_of_rights(
    model: LevyLiborModel, batches: Sequence[Batch], notionals: Float[np.ndarray, " right"], method: MonteCarlo
) -> Gradient:
    """Differentiate their sum."""

    def of_batch(batch: Batch, progress: Progress) -> Gradient:
        held = dict(enumerate(notionals[batch.members].tolist()))
        return gradients_of_batch(model, batch, [held], gradient_paths(method, batch.plan), progress=progress)[0]

    parts = [part for batch in batches for part in batch.in_parts(_SUMMED_AT_ONCE)]
    with progress_bar("Simulating Greeks") as report:
        return added(of_batch(part, part_of(report, number, len(parts))) for number, part in enumerate(parts))

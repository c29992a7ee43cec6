"""Callables in batches that share their paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levylibor_jax.claims.rights import Exercises, padded, sizes_of
from levylibor_jax.engines.paths.evolver import Evolver
from levylibor_jax.engines.paths.exercise.nodes import nodes_of
from levylibor_jax.engines.paths.exercise.problem import ExerciseProblem
from levylibor_jax.engines.paths.exercise.regressors import checked_regressors
from levylibor_jax.engines.paths.exercise.rule import without_controls
from levylibor_jax.engines.paths.pilot import fitted_on_pilot
from levylibor_jax.engines.paths.plan import Plan, plans_for_rights, reads_whole_paths, stops_of
from levylibor_jax.engines.paths.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import dynamics_of, unmoved_rates, with_every_loading
from levylibor_jax.runtime.blocks import for_each, row_blocks
from levylibor_jax.runtime.progress import Progress, part_of
from levylibor_jax.runtime.values import is_traced
from levylibor_jax.support.arrays import AnyArray, a_little_more, altered, rounded_up

# A batch steps through this many dates between tenor dates, unless one trade alone has more.
_SHARED_DATES = 24
# Sizes that most callables fit in, so that books share their programs.
_LEAST_DATES = 16
_LEAST_COUPONS = 16


class Batch(NamedTuple):
    members: list[int]  # the places of its callables among all
    rights: list[Exercises]
    problems: list[ExerciseProblem]  # with their rules
    plan: Plan
    evolver: Evolver

    def part(self, places: Sequence[int] | np.ndarray) -> "Batch":
        """Some of its callables, on the same paths."""
        by_trade = ("members", "rights", "problems")
        return self._replace(**{name: [getattr(self, name)[place] for place in places] for name in by_trade})  # type: ignore[arg-type]

    def in_parts(self, most: int) -> list["Batch"]:
        return [self.part(places) for places in row_blocks(np.arange(len(self.members)), most)]


def pilot_paths(method: MonteCarlo) -> int:
    return method.rule.paths or min(max(method.paths, 2048), 16_384)


def of_standard_size(right: Exercises) -> Exercises:
    dates, *widths = sizes_of(right)
    return padded(
        right, a_little_more(dates, _LEAST_DATES), *(rounded_up(max(width, _LEAST_COUPONS)) for width in widths)
    )


def _groups(model: LevyLiborModel, rights: Sequence[Exercises]) -> list[list[int]]:
    """Each callable joins the first group that has room for its dates."""
    if is_traced((model.tenor, rights)):
        return [list(range(len(rights)))]
    on_grid = set(np.round(np.asarray(model.tenor), 5).tolist())
    groups: list[tuple[set, list[int]]] = []
    for number, right in enumerate(rights):
        off_grid = set(np.asarray(stops_of(model, [right])).round(5).tolist()) - on_grid
        has_room = (group for group in groups if len(group[0] | off_grid) <= max(_SHARED_DATES, len(group[0])))
        if (group := next(has_room, None)) is None:
            groups.append(group := (set(), []))
        group[0].update(off_grid)
        group[1].append(number)
    return [members for _, members in groups]


def problem_of(
    model: LevyLiborModel, plan: Plan, evolver: Evolver, right: Exercises, method: MonteCarlo, resets: AnyArray = None
) -> ExerciseProblem:
    """It has yet to be fitted."""
    nodes = nodes_of(unmoved_rates(model), dynamics_of(model), plan, right, resets)
    return ExerciseProblem(nodes, checked_regressors(method.rule.regressors, evolver, nodes))


def fitted_batch(
    model: LevyLiborModel,
    members: list[int],
    rights: list[Exercises],
    plan: Plan,
    method: MonteCarlo,
    progress: Progress = None,
) -> Batch:
    evolver = Evolver.of(model, plan, reads_whole_paths(rights, method))
    problems = for_each(lambda right: problem_of(model, plan, evolver, right, method), rights)
    fitted = fitted_on_pilot(evolver, problems, key_of(method), pilot_paths(method), plan.chunk, progress)
    rules = [fit.rule if method.martingale_controls else without_controls(fit.rule) for fit in fitted]  # type: ignore[arg-type]
    by_trade = zip(problems, rules, fitted, strict=True)
    problems = [altered(problem, rule=rule, rough_price=fit.rough_price) for problem, rule, fit in by_trade]
    return Batch(members, rights, problems, plan, evolver)


def batches_of(
    model: LevyLiborModel, rights: Sequence[Exercises], method: MonteCarlo, progress: Progress = None
) -> list[Batch]:
    """A price and its gradient share them, and so their exercise rules."""
    model = with_every_loading(model)
    groups = _groups(model, rights)
    grouped = [[of_standard_size(rights[number]) for number in members] for members in groups]
    by_group = enumerate(zip(groups, grouped, plans_for_rights(model, method, grouped), strict=True))
    return [fitted_batch(model, *group, method, part_of(progress, number, len(groups))) for number, group in by_group]

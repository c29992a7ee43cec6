"""Callables in batches that share their paths."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.rights import Exercises, padded, sizes_of, stacked
from levylibor_jax.engines.exercise.problem import RESETS, ExerciseProblem, Nodes, nodes_of, tracked_portfolios
from levylibor_jax.engines.exercise.regressors import ExerciseState, NodeValues, node_values_of
from levylibor_jax.engines.exercise.rule import Rule
from levylibor_jax.engines.simulation.evolution import Branching, Evolution
from levylibor_jax.engines.simulation.plan import Part, Plan, plan_for, stops_of
from levylibor_jax.engines.simulation.scheme import Scheme, scheme_of
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import unmoved_rates, with_every_loading
from levylibor_jax.model.term_structure import TermStructure, grid_only
from levylibor_jax.support.arrays import AnyArray, altered, is_traced, rounded_up, rows_of
from levylibor_jax.support.closures import closure_of
from levylibor_jax.support.compiler_options import QUICK
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_PILOT_NODES, check_size
from levylibor_jax.support.programs import is_transforming, program

# Nodes times paths of one batch's pilot, at about 100 bytes each.
_PILOT_NODES = 2**22
_MOST_TRADES = 8
# With more different dates than this in a book, its trades no longer share their paths.
_MOST_SHARED_DATES = 128
_MOST_REGRESSORS = 32


class Batch(NamedTuple):
    members: list[int]
    rights: Exercises  # stacked, and filled up with copies of the last
    plan: Plan
    scheme: Scheme | None = None  # of the plan, where other batches share it
    rules: tuple[Rule, Array] | None = None  # with the rough prices, if they have been fitted


def trades_in(batch: Batch) -> list[Batch]:
    """Each alone, on the same paths."""

    def alone(position: int) -> Batch:
        rights, rules = rows_of((batch.rights, batch.rules), slice(position, position + 1))
        return batch._replace(members=[batch.members[position]], rights=rights, rules=rules)

    return [alone(position) for position in range(len(batch.members))]


def pilot_paths(method: MonteCarlo) -> int:
    return method.rule.paths or min(max(method.paths, 2048), 16_384)


def shares_paths(model: LevyLiborModel, parts: Sequence[Part], rights: Sequence[Exercises]) -> bool:
    stops = stops_of(model, parts, rights)
    return not rights or is_traced(stops) or np.unique(stops).size <= _MOST_SHARED_DATES


def batches_of(
    model: LevyLiborModel, rights: Sequence[Exercises], method: MonteCarlo, shared: Plan | None
) -> list[Batch]:
    """With no `shared` plan, each steps through its own dates alone."""
    dates, *widths = np.max([sizes_of(right) for right in rights], 0).tolist()
    dates = -(-dates // 4) * 4
    pilot_nodes = (dates + RESETS) * pilot_paths(method)
    check_size("exercise dates times pilot paths", pilot_nodes, MAX_PILOT_NODES, "fit on fewer paths")
    rights = [padded(right, dates, *map(rounded_up, widths)) for right in rights]
    alike = defaultdict(list)
    for number, right in enumerate(rights):
        leaves, structure = jax.tree.flatten(right)
        alike[structure, tuple(map(np.shape, leaves))].append(number)
    # The dual bound branches off on each trade's own dates.
    most = 1 if method.upper_bound else min(_MOST_TRADES, rounded_up(_PILOT_NODES // pilot_nodes + 1) // 2 or 1)
    scheme = None if shared is None or is_transforming() else scheme_for(model, shared)
    batches = []
    for numbers in alike.values():
        size = min(most, rounded_up(len(numbers)))
        for members in (numbers[first : first + size] for first in range(0, len(numbers), size)):
            own = [rights[members[min(place, len(members) - 1)]] for place in range(size)]
            batches.append(Batch(members, stacked(own), shared or plan_for(model, method, rights=own), scheme))
    return batches


_scheme = program(effort=QUICK, small=None)(scheme_of)


def scheme_for(model: LevyLiborModel, plan: Plan) -> Scheme:
    """Its model has no curves, and the form that Greeks are taken in. So prices and Greeks share their programs."""
    return _scheme(with_every_loading(grid_only(model)), plan)


@program(effort=QUICK)
def _nodes(scheme: Scheme, curves: tuple, rights: Exercises, resets: Array | None) -> Nodes:
    scheme = altered(scheme, model=altered(scheme.model, curve=curves[0], discount_curve=curves[1]))
    return jax.lax.map(functools.partial(nodes_of, scheme, resets=resets), rights)


def nodes_for(market: TermStructure, scheme: Scheme, rights: Exercises, resets: AnyArray | None = None) -> Nodes:
    return _nodes(altered(scheme, laws={}), (market.curve, market.discount_curve), rights, resets)


def problem_of(
    model: LevyLiborModel, batch: Batch, method: MonteCarlo, resets: AnyArray | None = None
) -> ExerciseProblem:
    scheme = batch.scheme or scheme_for(model, batch.plan)
    nodes = nodes_for(unmoved_rates(model), scheme, batch.rights, resets)
    return _with_regressors(ExerciseProblem(scheme, nodes, None), method)


def simulate_nodes(
    problem: ExerciseProblem, key: Array, paths: int, past: Branching | None = None
) -> tuple[Evolution, NodeValues]:
    """The paths, and each trade's values at its nodes."""
    run, portfolios = tracked_portfolios(problem, key, paths, past)
    return run, jax.vmap(functools.partial(node_values_of, problem, run))(problem.nodes, portfolios)


def _with_regressors(problem: ExerciseProblem, method: MonteCarlo) -> ExerciseProblem:
    if (function := method.rule.regressors) is None:
        return problem
    defaults = jax.eval_shape(lambda own: simulate_nodes(own, jax.random.key(0), 2)[1].regressors[0, 0, :, 0], problem)
    number, rates = (jax.ShapeDtypeStruct(shape, float) for shape in ((), problem.scheme.model.forwards.shape))
    state: Any = (number, number, rates, rates, number, defaults)
    closure = closure_of(lambda own: jnp.asarray(function(own), float), ExerciseState(*state))
    if len(shape := closure.shape) > 1 or not 0 < math.prod(shape) <= _MOST_REGRESSORS:
        raise InputError(f"regressors returns shape {shape}; give a list of 1 to {_MOST_REGRESSORS} numbers.")
    return altered(problem, regressors=closure)

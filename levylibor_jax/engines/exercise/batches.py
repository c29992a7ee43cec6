"""Callables in batches that share their paths, each with its exercise rule."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.rights import Exercises, padded, sizes_of, stacked
from levylibor_jax.engines.exercise.problem import RESETS, ExerciseProblem, nodes_of, tracked_portfolios
from levylibor_jax.engines.exercise.regressors import ExerciseState, NodeValues, node_values_of
from levylibor_jax.engines.exercise.rule import Rule, fit_rule
from levylibor_jax.engines.simulation.evolution import Branching, Evolution, scheme_of
from levylibor_jax.engines.simulation.plan import Part, Plan, plan_for, stops_of
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import altered, is_traced, rounded_up, rows_of
from levylibor_jax.support.closures import closure_of
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_PILOT_NODES, check_size
from levylibor_jax.support.programs import program
from levylibor_jax.support.threads import on_threads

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
    rules: tuple[Rule, Array] | None = None  # with the rough prices, if they have been fitted


def alone(batch: Batch, position: int) -> Batch:
    """One of its trades, on the same paths."""
    rights, rules = rows_of((batch.rights, batch.rules), slice(position, position + 1))
    return Batch([batch.members[position]], rights, batch.plan, rules)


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
    batches = []
    for numbers in alike.values():
        size = min(most, rounded_up(len(numbers)))
        for members in (numbers[first : first + size] for first in range(0, len(numbers), size)):
            own = [rights[members[min(place, len(members) - 1)]] for place in range(size)]
            batches.append(Batch(members, stacked(own), shared or plan_for(model, method, rights=own)))
    return batches


@program(small=None)
def problem_of(model: LevyLiborModel, rights: Exercises, plan: Plan) -> ExerciseProblem:
    scheme = scheme_of(model, plan.grid, plan.jumps_per_step, plan.reverse_only)
    return ExerciseProblem(scheme, jax.lax.map(functools.partial(nodes_of, scheme), rights), None)


def simulate_nodes(
    problem: ExerciseProblem, key: Array, paths: int, past: Branching | None = None
) -> tuple[Evolution, NodeValues]:
    """The paths, and each trade's values at its nodes."""
    run, portfolios = tracked_portfolios(problem, key, paths, past)
    return run, jax.vmap(functools.partial(node_values_of, problem, run))(problem.nodes, portfolios)


def with_regressors(problem: ExerciseProblem, method: MonteCarlo) -> ExerciseProblem:
    if (function := method.rule.regressors) is None:
        return problem
    defaults = jax.eval_shape(lambda own: simulate_nodes(own, jax.random.key(0), 2)[1].regressors[0, 0, :, 0], problem)
    number, rates = (jax.ShapeDtypeStruct(shape, float) for shape in ((), problem.scheme.model.forwards.shape))
    state: Any = (number, number, rates, rates, number, defaults)
    closure = closure_of(lambda own: jnp.asarray(function(own), float), ExerciseState(*state))
    if len(shape := closure.shape) > 1 or not 0 < math.prod(shape) <= _MOST_REGRESSORS:
        raise InputError(f"regressors returns shape {shape}; give a list of 1 to {_MOST_REGRESSORS} numbers.")
    return altered(problem, regressors=closure)


@program("size", small=None)
def _pilot_chunk(problem: ExerciseProblem, key: Array, chunk: Array, size: int) -> NodeValues:
    return jax.tree.map(
        lambda x: x.astype(jnp.float32), simulate_nodes(problem, jax.random.fold_in(key, chunk), size)[1]
    )


@program(small=None)
def _fit(problem: ExerciseProblem, pilot: NodeValues) -> tuple[Rule, Array]:
    nodes = problem.nodes
    return jax.lax.map(
        lambda own: fit_rule(*own, with_flows=nodes.switching is not None), (pilot, nodes.allowed, nodes.sign)
    )


def _side_by_side(chunks: Iterator[NodeValues], count: int) -> NodeValues:
    """Each chunk is copied as it comes, so that the pilot is never held twice."""
    first = next(chunks)
    whole = jax.tree.map(lambda x: np.tile(x, count), first)
    for number, chunk in enumerate(chunks, 1):
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(chunk), strict=True):
            np.split(target, count, -1)[number][:] = part
    return whole


def rules_of(problem: ExerciseProblem, plan: Plan, method: MonteCarlo) -> tuple[Rule, Array]:
    """Each trade's rule, and a rough price. They come from paths of their own, so a price by them is a lower bound."""
    chunks = np.arange(-(-pilot_paths(method) // plan.chunk))
    key = jax.random.fold_in(key_of(method), 1)
    if is_traced((problem, key)):
        problem = jax.lax.stop_gradient(problem)
        parts = jax.lax.map(functools.partial(_pilot_chunk, problem, key, size=plan.chunk), chunks)
        pilot = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), parts)
    else:
        run = functools.partial(_pilot_chunk, problem, key, size=plan.chunk)
        pilot = _side_by_side(on_threads(run, list(chunks)), chunks.size)
    rule, rough = _fit(problem, pilot)
    return rule if plan.martingale_controls else rule._replace(hedge=0 * rule.hedge, steady_hedge=0 * rule.hedge), rough


def with_rules(model: LevyLiborModel, batch: Batch, method: MonteCarlo) -> Batch:
    """For a price and a gradient that are to share them."""
    problem = with_regressors(problem_of(model, batch.rights, batch.plan), method)
    return batch._replace(rules=rules_of(problem, batch.plan, method))

"""Exercise rules, from paths of their own. So a price by them is a lower bound."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.exercise.batches import Batch, pilot_paths, problem_of, scheme_for, simulate_nodes, trades_in
from levylibor_jax.engines.exercise.problem import ExerciseProblem
from levylibor_jax.engines.exercise.regressors import NodeValues
from levylibor_jax.engines.exercise.rule import Rule, fit_rule
from levylibor_jax.engines.exercise.shared_paths import as_reader, drawn_paths, reads_every_rate, values_on
from levylibor_jax.engines.simulation.evolution import Evolution
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import filled_up
from levylibor_jax.support.compiler_options import WIDE
from levylibor_jax.support.programs import is_transforming, program
from levylibor_jax.support.threads import on_threads

# Each trade's rule, and a rough price.
Rules = tuple[Rule, Array]


def _halved(values: NodeValues) -> NodeValues:
    return jax.tree.map(lambda x: x.astype(jnp.float32), values)


@program(effort=WIDE, small=None)
def _pilot_values(problem: ExerciseProblem, run: Evolution) -> NodeValues:
    return _halved(values_on(problem, run))


@program(effort=WIDE, small=None)
def _fit(problem: ExerciseProblem, pilot: NodeValues) -> Rules:
    nodes = problem.nodes
    return jax.lax.map(
        lambda own: fit_rule(*own, with_flows=nodes.switching is not None), (pilot, nodes.allowed, nodes.sign)
    )


def _side_by_side(chunks: Iterator[list[NodeValues]], count: int) -> list[NodeValues]:
    """Each chunk is copied as it comes, so that the pilot is never held twice."""
    first = next(chunks)
    whole = jax.tree.map(lambda x: np.tile(x, count), first)
    for number, chunk in enumerate(chunks, 1):
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(chunk), strict=True):
            np.split(target, count, -1)[number][:] = part
    return whole


def _traced_rules(problem: ExerciseProblem, key: Array, chunks: np.ndarray, size: int) -> Rules:
    problem = jax.lax.stop_gradient(problem)
    parts = jax.lax.map(lambda chunk: _halved(simulate_nodes(problem, jax.random.fold_in(key, chunk), size)[1]), chunks)
    return _fit(problem, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), parts))


def _rules_one_by_one(model: LevyLiborModel, batch: Batch, method: MonteCarlo, key: Array, chunks: np.ndarray) -> Rules:
    plan = batch.plan
    scheme = batch.scheme or scheme_for(model, plan)
    problems = [problem_of(model, trade._replace(scheme=scheme), method) for trade in trades_in(batch)]
    readers = [as_reader(problem) for problem in problems]

    def of_chunk(chunk: np.ndarray) -> list[NodeValues]:
        run = drawn_paths(scheme, key, chunk, plan.chunk, plan.reach, reads_every_rate(problems[0]))
        return [_pilot_values(reader, run) for reader in readers]

    pilots = _side_by_side(on_threads(of_chunk, list(chunks)), chunks.size)
    found = list(on_threads(lambda own: _fit(*own), list(zip(readers, pilots, strict=True))))
    return filled_up(jax.tree.map(lambda *leaves: np.concatenate(leaves), *found), len(batch.rights.fee))


def with_rules(model: LevyLiborModel, batch: Batch, method: MonteCarlo) -> Batch:
    """A price and its gradient share them, so any that it has are kept."""
    if batch.rules is not None:
        return batch
    chunks = np.arange(-(-pilot_paths(method) // batch.plan.chunk))
    key = jax.random.fold_in(key_of(method), 1)
    if is_transforming():
        rule, rough = _traced_rules(problem_of(model, batch, method), key, chunks, batch.plan.chunk)
    else:
        rule, rough = _rules_one_by_one(model, batch, method, key, chunks)
    if not batch.plan.martingale_controls:
        rule = rule._replace(hedge=0 * rule.hedge, steady_hedge=0 * rule.hedge)
    return batch._replace(rules=(rule, rough))

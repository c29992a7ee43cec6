"""Exercise rules, from paths of their own. So a price by them is a lower bound."""

import functools
from collections.abc import Iterator, Sequence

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
from levylibor_jax.engines.simulation.plan import Plan
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import Tree, filled_up
from levylibor_jax.support.compiler_options import WIDE
from levylibor_jax.support.programs import is_transforming, program
from levylibor_jax.support.progress import Progress
from levylibor_jax.support.threads import Job, on_threads

# Each trade's rule, and a rough price.
Rules = tuple[Rule, Array]
# Bytes of the pilot's paths that are kept for later batches. The rest are drawn again for each.
_KEPT_BYTES = 3 * 2**28


def halved(values: NodeValues) -> NodeValues:
    return jax.tree.map(lambda x: x.astype(jnp.float32), values)


@program(effort=WIDE, small=None)
def _pilot_values(problem: ExerciseProblem, run: Evolution) -> NodeValues:
    return halved(values_on(problem, run))


@program(effort=WIDE, small=None)
def _fit(problem: ExerciseProblem, pilot: NodeValues) -> Rules:
    nodes = problem.nodes
    return jax.lax.map(
        lambda own: fit_rule(*own, with_flows=nodes.switching is not None), (pilot, nodes.allowed, nodes.sign)
    )


def _fitted(problem: ExerciseProblem, pilot: NodeValues) -> Rules:
    return jax.device_get(_fit(problem, pilot))


def side_by_side(chunks: Iterator[Tree], count: int) -> Tree:
    """Each chunk is copied as it comes, so that the pilot is never held twice."""
    first = next(chunks)
    whole = jax.tree.map(lambda x: np.tile(x, count), first)
    for number, chunk in enumerate(chunks, 1):
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(chunk), strict=True):
            np.split(target, count, -1)[number][:] = part
    return whole


def _traced_rules(problem: ExerciseProblem, key: Array, chunks: np.ndarray, size: int) -> Rules:
    problem = jax.lax.stop_gradient(problem)
    parts = jax.lax.map(lambda chunk: halved(simulate_nodes(problem, jax.random.fold_in(key, chunk), size)[1]), chunks)
    return _fit(problem, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), parts))


class _Pilot:
    """The paths that rules are fitted on. It keeps up to `room` bytes of them, which must all be of one plan."""

    def __init__(self, method: MonteCarlo, room: int) -> None:
        self.paths = pilot_paths(method)
        self.key = jax.random.fold_in(key_of(method), 1)
        self.room = room
        self.kept: dict[tuple[int, bool], Evolution] = {}

    def chunks(self, plan: Plan) -> np.ndarray:
        return np.arange(-(-self.paths // plan.chunk))

    def drawn(self, scheme: Scheme, plan: Plan, chunk: int, with_rates: bool) -> Evolution:
        if (chunk, with_rates) in self.kept:
            return self.kept[chunk, with_rates]
        run = drawn_paths(scheme, self.key, chunk, plan.chunk, plan.reach, with_rates)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(run))
        if size <= self.room:
            self.room -= size
            self.kept[chunk, with_rates] = run
        return run


def _rules_one_by_one(model: LevyLiborModel, batch: Batch, method: MonteCarlo, pilot: _Pilot) -> Rules:
    plan = batch.plan
    scheme = batch.scheme or scheme_for(model, plan)
    problems = [problem_of(model, trade._replace(scheme=scheme), method) for trade in trades_in(batch)]
    readers = [as_reader(problem) for problem in problems]

    def of_chunk(chunk: int) -> list[NodeValues]:
        run = pilot.drawn(scheme, plan, chunk, reads_every_rate(problems[0]))
        return [_pilot_values(reader, run) for reader in readers]

    chunks = pilot.chunks(plan)
    values = side_by_side(on_threads(of_chunk, list(chunks)), chunks.size)
    fits = [Job(functools.partial(_fitted, *own)) for own in zip(readers, values, strict=True)]
    found = [fit.result() for fit in fits]
    return filled_up(jax.tree.map(lambda *leaves: np.concatenate(leaves), *found), len(batch.rights.fee))


def _rules_of(model: LevyLiborModel, batch: Batch, method: MonteCarlo, pilot: _Pilot) -> Rules:
    plan = batch.plan
    if is_transforming():
        rule, rough = _traced_rules(problem_of(model, batch, method), pilot.key, pilot.chunks(plan), plan.chunk)
    else:
        rule, rough = _rules_one_by_one(model, batch, method, pilot)
    if not plan.martingale_controls:
        rule = rule._replace(hedge=0 * rule.hedge, steady_hedge=0 * rule.hedge)
    return rule, rough


def with_rules(model: LevyLiborModel, batches: Sequence[Batch], method: MonteCarlo, progress: Progress) -> list[Batch]:
    """A price and its gradient share them."""
    is_read_again = len(batches) > 1 and all(batch.plan is batches[0].plan for batch in batches)
    pilot = _Pilot(method, _KEPT_BYTES if is_read_again else 0)
    found = []
    for batch in batches:
        found.append(batch._replace(rules=_rules_of(model, batch, method, pilot)))
        if progress is not None:
            progress(len(found) / len(batches))
    return found

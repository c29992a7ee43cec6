"""One callable on a simulation, with the exercise rule that is fitted to it."""

from jaxtyping import Array

from levylibor_jax.engines.paths.exercise.nodes import Nodes
from levylibor_jax.engines.paths.exercise.regressors import NodeValues, node_values_of
from levylibor_jax.engines.paths.exercise.rule import Decisions, Rule, decisions_of, fit_rule
from levylibor_jax.engines.paths.pilot import Regression, in_single_precision
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.runtime.closures import Closure
from levylibor_jax.runtime.compiler_options import WIDE
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import AnyArray, altered


class ExerciseProblem(Regression):
    nodes: Nodes
    regressors: Closure | None  # the user's
    rule: Rule | None = None
    rough_price: AnyArray = None  # the pilot's own, which keeps the sums of powers small

    @property
    def node_count(self) -> int:
        return self.nodes.step.size

    def values_on(self, reader: Scheme, run: Evolution) -> NodeValues:
        return node_values_of(reader, self.nodes, self.regressors, run)

    def decisions(self, seen: NodeValues) -> Decisions:
        assert self.rule is not None
        return decisions_of(self.rule, seen, self.nodes.allowed, self.nodes.switching is not None)

    def pilot_values(self, reader: Scheme, run: Evolution) -> NodeValues:
        return _pilot_values(reader, self, run)

    def fitted(self, values: NodeValues) -> "ExerciseProblem":
        rule, rough_price = _fit(self.nodes, values)
        return altered(self, rule=rule, rough_price=rough_price)


@program(effort=WIDE, small=None)
def _pilot_values(reader: Scheme, problem: ExerciseProblem, run: Evolution) -> NodeValues:
    return in_single_precision(problem.values_on(reader, run))


@program(effort=WIDE, small=None)
def _fit(nodes: Nodes, pilot: NodeValues) -> tuple[Rule, Array]:
    return fit_rule(pilot, nodes.allowed, nodes.sign, with_flows=nodes.switching is not None)

"""How hard the compiler works in the tests, and in the processes that they start."""

from levylibor_jax.calibration import fitted, objective
from levylibor_jax.engines.exercise import lower, upper
from levylibor_jax.engines.simulation import estimator
from levylibor_jax.market import mark_checks, marks
from levylibor_jax.risk import market_vega, moves, quote_risk
from levylibor_jax.support.programs import Program


def optimise_the_loops_alone():
    """Unoptimised, the loops over paths take longer than their compiling saves. What runs once gains nothing."""
    for loop in (estimator._run_chunks, lower.chunk_sums, lower.chunk_gradient, upper._branch_sums):
        loop.effort = (("xla_backend_optimization_level", 1),)
    for module in (fitted, objective, marks, mark_checks, market_vega, moves, quote_risk):
        for each in vars(module).values():
            if isinstance(each, Program) and each.small is not None:
                each.effort = each.small

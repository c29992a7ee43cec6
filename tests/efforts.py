"""How hard the compiler works in the tests, and in the processes that they start."""

from levylibor_jax.calibration import fitted, objective
from levylibor_jax.engines import smiles
from levylibor_jax.engines.exercise import batches, gradients, lower, pilot, shared_paths, upper
from levylibor_jax.engines.future import gradients as cva_gradients
from levylibor_jax.engines.future import paths
from levylibor_jax.engines.simulation import estimator
from levylibor_jax.engines.simulation import gradients as path_gradients
from levylibor_jax.engines.spot import trials
from levylibor_jax.market import mark_checks, marks
from levylibor_jax.risk import quote_risk
from levylibor_jax.support.compiler_options import ROUGH
from levylibor_jax.support.programs import Program


def optimise_the_loops_alone():
    """Unoptimised, the loops over paths take longer than their compiling saves. What runs once gains nothing."""
    of_callables = (shared_paths.drawn_paths, lower.sums_on, lower.chunk_sums, lower.chunk_gradient, upper._branch_sums)
    of_the_rule = (pilot._pilot_values, pilot._fit)
    of_the_future = (trials.drawn_trials, paths.drawn_future, cva_gradients.drawn_with_residuals)
    for loop in (estimator._run_chunks, path_gradients._derivatives, *of_callables, *of_the_rule, *of_the_future):
        loop.effort = (("xla_backend_optimization_level", 1),)
    for module in (fitted, objective, marks, mark_checks, quote_risk):
        for each in vars(module).values():
            if isinstance(each, Program) and each.small is not None:
                each.effort = each.small
    for each in (smiles._smiles, smiles._smile_slopes, batches._scheme, batches._nodes, gradients._pulled_back):
        each.effort = ROUGH
    for each in (cva_gradients._in_dynamics, cva_gradients._flows_in_rates):
        each.effort = ROUGH

"""How hard the compiler works in the tests, and in the processes that they start."""

from levylibor_jax.calibration import fitted, objective
from levylibor_jax.claims import swap_blocks
from levylibor_jax.engines import diagnosis, option_blocks, smiles
from levylibor_jax.engines.exercise import batches, gradients, lower, pilot, shared_paths, upper
from levylibor_jax.engines.future import gradients as cva_gradients
from levylibor_jax.engines.future import paths, strips
from levylibor_jax.engines.marking import adjusters, hedges
from levylibor_jax.engines.replication import convexity
from levylibor_jax.engines.simulation import estimator
from levylibor_jax.engines.simulation import gradients as path_gradients
from levylibor_jax.engines.spot import trials
from levylibor_jax.market import marks, mending
from levylibor_jax.risk import gamma, quote_risk
from levylibor_jax.support.compiler_options import ROUGH
from levylibor_jax.support.programs import Program

LOOPS_OVER_PATHS = (
    estimator._run_chunks,
    estimator._paths,
    path_gradients._derivatives,
    shared_paths.drawn_paths,
    pilot._pilot_values,
    pilot._fit,
    lower.sums_on,
    lower.chunk_sums,
    lower.chunk_gradient,
    upper._branch_sums,
    trials.drawn_trials,
    paths.drawn_future,
    cva_gradients.drawn_with_residuals,
    cva_gradients._scheme_slopes,
)
RUN_ONCE = (
    smiles._smiles,
    smiles._smile_slopes,
    option_blocks._unit_values,
    option_blocks._value_slopes,
    swap_blocks._underlying_slopes,
    convexity._convexities,
    diagnosis._diagnose,
    diagnosis._diagnose_coupons,
    diagnosis._freezing_terms,
    strips._prepared,
    batches._scheme,
    batches._nodes,
    gradients._pulled_back,
    cva_gradients._in_dynamics,
    cva_gradients._flows_in_rates,
    gamma._of_options,
    gamma._of_coupons,
    hedges.hedges_from,
    adjusters.hedge_amounts,
)


def optimise_the_loops_alone():
    """Unoptimised, the loops over paths take longer than their compiling saves. What runs once gains nothing."""
    for loop in LOOPS_OVER_PATHS:
        loop.effort = (("xla_backend_optimization_level", 1),)
    for each in RUN_ONCE:
        each.effort = ROUGH
    for module in (fitted, objective, marks, mending, quote_risk):
        for each in vars(module).values():
            if isinstance(each, Program) and each.small is not None:
                each.effort = each.small

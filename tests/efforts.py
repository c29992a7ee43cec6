"""How hard the compiler works in the tests, and in the processes that they start."""

from levylibor_jax.calibration import fitted, objective
from levylibor_jax.claims import swap_blocks
from levylibor_jax.engines.analytic import diagnosis, option_blocks, smiles
from levylibor_jax.engines.analytic.replication import convexity
from levylibor_jax.engines.paths import evolver
from levylibor_jax.engines.paths.european import estimator
from levylibor_jax.engines.paths.european import gradients as european_gradients
from levylibor_jax.engines.paths.exercise import gradients, lower, nodes, problem, upper
from levylibor_jax.engines.paths.exposure import strips
from levylibor_jax.engines.paths.spot import trials
from levylibor_jax.marks import adjusters, hedges, matching, mending
from levylibor_jax.risk import gamma, quote_risk
from levylibor_jax.runtime.compiler_options import ROUGH
from levylibor_jax.runtime.programs import Program

LOOPS_OVER_PATHS = (
    evolver._drawn,
    evolver._drawn_with_residuals,
    evolver._pulled_to_scheme,
    estimator.sums_of_chunk,
    estimator._whole_paths,
    european_gradients._read_gradient,
    problem._pilot_values,
    problem._fit,
    lower._sums_on,
    gradients._cotangents,
    upper._read_gains,
    trials.read_trials,
)
RUN_ONCE = (
    smiles._smiles,
    smiles._smiles_pulled_back,
    option_blocks._unit_values,
    option_blocks._value_cotangents,
    swap_blocks._underlyings_pulled_back,
    convexity._convexities,
    diagnosis._diagnose,
    diagnosis._diagnose_coupons,
    strips._prepared,
    evolver._scheme,
    nodes.nodes_of,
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
    for module in (fitted, objective, matching, mending, quote_risk):
        for each in vars(module).values():
            if isinstance(each, Program) and each.small is not None:
                each.effort = each.small

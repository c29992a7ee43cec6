"""The steps of a simulation, with their variances and jump laws."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.paths.plan import Plan
from levylibor_jax.engines.paths.terminal.clock import BAND_SPEEDS
from levylibor_jax.engines.paths.terminal.jump_law import JumpLaw, PowerSums, jump_law, slot_count
from levylibor_jax.engines.paths.terminal.later_rates import merged
from levylibor_jax.engines.paths.time_grid import TimeGrid, labels_of, simulation_steps
from levylibor_jax.model.drivers import stack_regimes
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps, jump_factors, moments, of_regimes, steps_at
from levylibor_jax.runtime.batches import map_in_batches
from levylibor_jax.runtime.checks import require_float64

_LAWS = 32  # built at a time


class Scheme(eqx.Module):
    """Everything about the steps that is the same on every path."""

    model: LevyLiborModel
    grid: TimeGrid
    steps: Steps
    labels: Int[Array, "2 step"]  # of their noise
    decays: Float[Array, " step"]  # of the loading of the rate that is compounding
    decay_spreads: Float[Array, " step"]
    band_speeds: Float[Array, " band"]  # the clock's speeds that have laws of their own; with no clock, just 1
    variances: Float[Array, "step band factor"]  # of each step's Brownian increment
    laws: dict[int, JumpLaw]  # by factor
    slots: int = eqx.field(static=True)
    reach: int = eqx.field(static=True)  # the first periods, whose bonds are read
    # Whether no derivative but a first one in reverse mode will be taken, which allows a quicker sweep.
    reverse_only: bool = eqx.field(static=True)


def _laws(by_step: tuple, budget: float, needed: Array) -> JumpLaw:
    law = functools.partial(jump_law, budget=budget)
    return map_in_batches(lambda terms: law(*terms), by_step, _LAWS // by_step[1].shape[1], needed)


def _power_sums(model: LevyLiborModel, steps: Steps, factor: int) -> PowerSums:
    ahead = jnp.arange(model.rate_count) >= steps.interval[:, None]
    moves = jax.lax.stop_gradient(jnp.where(ahead, steps.loadings[:, factor] * bond_shares(model), 0.0))
    return tuple(jnp.sum(moves**power, -1) for power in (1, 2, 3, 4))


def scheme_of(whole: LevyLiborModel, plan: Plan) -> Scheme:
    require_float64("MonteCarlo()", whole.forwards)
    model = merged(whole, plan.edges)
    grid = plan.grid
    budget = plan.jumps_per_step
    steps, decays, decay_spreads = simulation_steps(model, grid)
    whole = jax.lax.stop_gradient(whole)
    whole_steps = None if plan.edges is None else steps_at(whole, steps.duration, steps.time)
    band_speeds = jnp.ones(1) if model.clock is None else jnp.asarray(BAND_SPEEDS)
    durations = steps.duration[:, None] * band_speeds
    variances = durations[..., None] * moments(model, steps.regime, 2)[:, None]
    laws = {}
    for index in jump_factors(model):
        drivers = of_regimes(stack_regimes(model.factors[index]), steps.regime[:, index])
        later = _power_sums(model, steps, index)
        unmerged = whole_steps and _power_sums(whole, whole_steps, index)
        laws[index] = _laws((drivers, durations, later, unmerged), budget, steps.duration > 0)
        variances = variances.at[..., index].set(laws[index].variance)
    labels = labels_of(jax.lax.stop_gradient(grid), whole.tenor)
    by_step = (steps, labels, decays, decay_spreads, band_speeds, variances, laws)
    return Scheme(model, grid, *by_step, slot_count(budget), plan.reach, plan.reverse_only)

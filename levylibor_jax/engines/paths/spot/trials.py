"""A chunk of trials: the cash account, bonds of constant maturity and indices, on the dates of a scenario set."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.paths.spot.evolution import SpotSteps, State, advanced, log_bonds, spot_steps, state_today
from levylibor_jax.engines.paths.spot.indices import IndexVols, excess_returns
from levylibor_jax.engines.paths.time_grid import time_grid_for
from levylibor_jax.model.between import discounts_at
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import life_steps, moments
from levylibor_jax.model.term_structure import DATE_TOLERANCE, grid_only, undated
from levylibor_jax.runtime.compiler_options import WIDE
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import Saved
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import to_device
from levylibor_jax.support.arrays import AnyArray, rounded_up

CHUNK = 128  # trials; they depend on it
_MOST_VARIANCE = 0.008
_MOST_REFINEMENT = 16


class Trials(NamedTuple):
    cash: Float[AnyArray, "trial time"]
    bonds: Float[AnyArray, "trial time maturity"]
    indices: Float[AnyArray, "trial time index"]


class TrialPlan(eqx.Module):
    model: LevyLiborModel
    steps: SpotSteps
    last_steps: Int[Array, " time"]  # the steps that have been taken by each time
    # For each time: itself, the next one, and the maturities of its bonds; and today's logs of their discounts.
    dates: Float[Array, "time date"]
    log_discounts: Float[Array, "time date"]
    vols: IndexVols | None


@program()
def _prepared(model: LevyLiborModel, ends: Array, cash_maturity: Array, dates: Array) -> tuple[SpotSteps, Array]:
    return spot_steps(model, ends, cash_maturity), jnp.log(discounts_at(model, dates))


@program()
def _variance_of_a_step(model: LevyLiborModel) -> Array:
    """The mean variance of the log shifted rates, on the unrefined step where it is largest."""
    steps = life_steps(model, model.tenor[-1])
    total = jnp.einsum("sf,sfr->s", moments(model, steps.regime, 2), steps.loadings**2)
    variances = total / (model.rate_count - jnp.maximum(steps.interval - 1, 0))
    return jnp.max(variances * jnp.clip(steps.time / 16, 1 / 16, 0.5))


def _own_refinement(model: LevyLiborModel) -> int:
    """A power of 2, so that a shocked curve seldom changes it."""
    return min(rounded_up(math.ceil(_variance_of_a_step(model) / _MOST_VARIANCE)), _MOST_REFINEMENT)


def trial_plan(
    model: LevyLiborModel, times: np.ndarray, maturities: np.ndarray, vols: IndexVols | None, refinement: int
) -> TrialPlan:
    """The times start at 0."""
    refinement *= _own_refinement(grid_only(model))
    ends = np.asarray(time_grid_for(model, times[1:], refinement, compounding=True).ends)
    cash_maturity = times[np.searchsorted(times, ends - DATE_TOLERANCE)]
    following = np.append(times[1:], times[-1])
    dates = np.column_stack([times, following, times[:, None] + maturities])
    steps, log_discounts = _prepared(undated(model), ends, cash_maturity, dates)
    last_steps = np.searchsorted(ends, times - DATE_TOLERANCE) + (times > 0)
    return TrialPlan(grid_only(model), steps, to_device(last_steps), to_device(dates), log_discounts, vols)


@program(effort=WIDE, small=None)
def read_trials(plan: TrialPlan, draws: Draws) -> Saved:
    """The trials of whole chunks, along a last axis."""
    chunks = draws.first // CHUNK + jnp.arange(draws.size // CHUNK)
    of_chunk = functools.partial(_trials_of_chunk, plan, draws.key)
    if chunks.size == 1:
        return Saved(by_path=of_chunk(chunks[0]))
    by_chunk = jax.vmap(of_chunk, out_axes=-2)(chunks)
    return Saved(by_path=jax.tree.map(lambda x: x.reshape(*x.shape[:-2], draws.size), by_chunk))


def _trials_of_chunk(plan: TrialPlan, key: Array, chunk: Array) -> tuple[Array, ...]:
    """The noise depends on the key, the chunk and the step's number alone."""
    model = plan.model
    chunk_key = jax.random.fold_in(key, chunk)

    def take_step(number: Array, carried: tuple[State, Array]) -> tuple[State, Array]:
        state, excess = carried
        step = jax.tree.map(lambda x: x[number], plan.steps)
        rates_key, index_key = jax.random.split(jax.random.fold_in(chunk_key, number))
        state, noise = advanced(model, state, step, rates_key)
        if plan.vols is not None:
            excess = excess + excess_returns(model, plan.vols, step, noise, index_key)
        return state, excess

    def reach(carried: tuple[State, Array], time: tuple) -> tuple[tuple[State, Array], tuple[Array, Array]]:
        first_step, last_step, dates, log_discounts = time
        state, excess = jax.lax.fori_loop(first_step, last_step, take_step, carried)
        logs = log_discounts[:, None] + log_bonds(model, state, dates)
        return (state, excess), (logs[1:] - logs[0], excess)

    indices = 0 if plan.vols is None else plan.vols.with_rates.size
    today = (state_today(model, CHUNK), jnp.zeros((indices, CHUNK)))
    by_time = (jnp.pad(plan.last_steps[:-1], (1, 0)), plan.last_steps, plan.dates, plan.log_discounts)
    logs, excess = jax.lax.scan(reach, today, by_time)[1]
    log_cash = jnp.pad(-jnp.cumsum(logs[:-1, 0], 0), ((1, 0), (0, 0)))
    found = (log_cash, logs[:, 1:], log_cash[:, None] + excess)
    return tuple(map(jnp.exp, found))

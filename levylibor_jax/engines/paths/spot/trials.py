"""A chunk of trials: the cash account, bonds of constant maturity and indices, on the dates of a scenario set."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.paths.spot.balance import CHUNK
from levylibor_jax.engines.paths.spot.evolution import (
    SpotSteps,
    advanced,
    log_bonds,
    spot_steps,
    state_today,
)
from levylibor_jax.engines.paths.spot.indices import REFERENCE_YEARS, IndexVols, excess_returns
from levylibor_jax.engines.paths.spot.ranking import NoiseSoFar, next_normals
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

_MOST_VARIANCE = 0.008
_MOST_REFINEMENT = 16


class Trials(NamedTuple):
    cash: Float[AnyArray, "trial time"]
    bonds: Float[AnyArray, "trial time maturity"]
    indices: Float[AnyArray, "trial time index"]
    reference_rates: Float[AnyArray, "trial time"]  # that the indices are correlated with, compounded yearly


class TrialPlan(eqx.Module):
    model: LevyLiborModel
    steps: SpotSteps
    last_steps: Int[Array, " time"]  # the steps that have been taken by each time
    # For each time: itself, the next one, and the maturities of its bonds and of the reference rate's.
    dates: Float[Array, "time date"]
    log_discounts: Float[Array, "time date"]  # today's
    vols: IndexVols | None  # in the period up to each time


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


def trial_plan(model: LevyLiborModel, times: np.ndarray, maturities: np.ndarray, refinement: int) -> TrialPlan:
    """The times start at 0. It has no indices yet."""
    refinement *= _own_refinement(grid_only(model))
    ends = np.asarray(time_grid_for(model, times[1:], refinement, compounding=True).ends)
    cash_maturity = times[np.searchsorted(times, ends - DATE_TOLERANCE)]
    following = np.append(times[1:], times[-1])
    reference = np.minimum(times + REFERENCE_YEARS, np.asarray(model.tenor)[-1])
    dates = np.column_stack([times, following, times[:, None] + maturities, reference])
    steps, log_discounts = _prepared(undated(model), ends, cash_maturity, dates)
    last_steps = np.searchsorted(ends, times - DATE_TOLERANCE) + (times > 0)
    return TrialPlan(grid_only(model), steps, to_device(last_steps), to_device(dates), log_discounts, None)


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
    """The noise depends on the key, the chunk and the steps alone."""
    model = plan.model
    chunk_key = jax.random.fold_in(key, chunk)

    def take_step(vols: IndexVols | None, number: Array, carried: tuple) -> tuple:
        state, so_far, excess = carried
        step = jax.tree.map(lambda x: x[number], plan.steps)
        normals, sources, so_far = next_normals(model, step, so_far, jax.random.fold_in(chunk_key, number))
        state, noise = advanced(model, state, step, normals)
        if vols is not None:
            excess = excess + excess_returns(model, vols, step, noise, sources)
        return state, so_far, excess

    def reach(carried: tuple, time: tuple) -> tuple[tuple, tuple[Array, Array]]:
        first_step, last_step, dates, log_discounts, vols = time
        state, _, excess = carried = jax.lax.fori_loop(
            first_step, last_step, functools.partial(take_step, vols), carried
        )
        logs = log_discounts[:, None] + log_bonds(model, state, dates)
        return carried, (logs[1:] - logs[0], excess)

    indices = 0 if plan.vols is None else plan.vols.with_rates.shape[-1]
    no_noise = NoiseSoFar.today()
    today = (state_today(model, CHUNK), no_noise, jnp.zeros((indices, CHUNK)))
    by_time = (jnp.pad(plan.last_steps[:-1], (1, 0)), plan.last_steps, plan.dates, plan.log_discounts, plan.vols)
    logs, excess = jax.lax.scan(reach, today, by_time)[1]
    log_cash = jnp.pad(-jnp.cumsum(logs[:-1, 0], 0), ((1, 0), (0, 0)))
    reference_rates = jnp.expm1(-logs[:, -1] / (plan.dates[:, -1:] - plan.dates[:, :1]))
    return jnp.exp(log_cash), jnp.exp(logs[:, 1:-1]), jnp.exp(log_cash[:, None] + excess), reference_rates

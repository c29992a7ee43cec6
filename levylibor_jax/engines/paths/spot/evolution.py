"""Stepping the bonds so that each, over the cash account, is a martingale from one step to the next.

With a_k the exposure of period k to a factor, which is held through a step, the log of the period's growth moves by

    a_k dW + sum log(1 + a_k z) - a_k dt (variance (a_k / 2 + sum_{j > k} a_j) + int z prod_{j > k} (1 + a_j z) F(dz))

The noise is drawn under the measure of the bond that the cash account holds. See "Scenario sets" in
docs/mathematics.md.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.paths.spot.jumps import JumpSizes, jump_sizes, poisson_counts
from levylibor_jax.engines.paths.terminal.clock import next_speed
from levylibor_jax.engines.paths.terminal.sweep import LEAST_GROWTH
from levylibor_jax.model.drivers import stack_regimes
from levylibor_jax.model.libor import LevyLiborModel, bond_shares, flat_parts
from levylibor_jax.model.steps import Steps, jump_factors, moments, of_regimes, steps_at
from levylibor_jax.support.arrays import safe_divide, safe_sqrt

_LOG_TERMS = 6  # of the series for log(1 + a z)


class SpotSteps(eqx.Module):
    """All that is the same on every path, with a first axis over the steps."""

    steps: Steps
    variances: Float[Array, "step factor"]  # of the Brownian parts, per year
    sizes: Float[Array, "step jumping size"]  # for each factor that jumps
    rates: Float[Array, "step jumping size"]
    cash_maturity: Float[Array, " step"]  # of the bond that the cash account holds
    extrapolation: Float[Array, " step"]  # half the step, over the one before


class SpotState(NamedTuple):
    log_growths: Float[Array, "rate path"]  # of each period's 1 + accrual * rate over today's
    variations: Float[Array, "rate path"]  # the quadratic variation of those
    earlier_shares: Float[Array, "rate path"]  # one step before
    speed: Float[Array, " path"]


class Normals(NamedTuple):
    """All that one step of the rates draws."""

    clock: Float[Array, " path"]
    brownian: Float[Array, "factor path"]
    jumps: Float[Array, "jumping size path"]


class SpotNoise(NamedTuple):
    """One step's noise under the spot measure."""

    shocks: Float[Array, "factor path"]
    variances: Float[Array, "factor path"]
    counts: Float[Array, "jumping size path"]
    means: Float[Array, "jumping size path"]


def spot_steps(model: LevyLiborModel, ends: Float[Array, " step"], cash_maturity: Float[Array, " step"]) -> SpotSteps:
    duration = jnp.diff(ends, prepend=0.0)
    steps = steps_at(model, duration, ends - duration / 2)
    variances = moments(model, steps.regime, 2)
    laws: list[JumpSizes] = []
    for factor in jump_factors(model):
        laws.append(of_regimes(jax.vmap(jump_sizes)(stack_regimes(model.factors[factor])), steps.regime[:, factor]))
        variances = variances.at[:, factor].set(laws[-1].variance)
    none = jnp.zeros((ends.size, 0, 1))
    sizes = jnp.stack([law.sizes for law in laws], 1) if laws else none
    rates = jnp.stack([law.rates for law in laws], 1) if laws else none
    extrapolation = jnp.minimum(safe_divide(duration / 2, jnp.pad(duration[:-1], (1, 0))), 1.0)
    return SpotSteps(steps, variances, sizes, rates, cash_maturity, extrapolation)


def shares_after(model: LevyLiborModel, times: Float[Array, "*time"]) -> Float[Array, "*time rate"]:
    """The share of each period that lies after each time."""
    return jnp.clip((model.tenor[1:] - times[..., None]) / jnp.diff(model.tenor), 0.0, 1.0)


def log_bonds(model: LevyLiborModel, state: SpotState, maturities: Float[Array, " bond"]) -> Float[Array, "bond path"]:
    """The log of each bond over the last one, less the same today."""
    after = shares_after(model, maturities)
    return after @ state.log_growths + (after * (1 - after) / 2) @ state.variations


def state_today(model: LevyLiborModel, paths: int) -> SpotState:
    zeros = jnp.zeros((model.rate_count, paths))
    return SpotState(zeros, zeros, bond_shares(model)[:, None] + zeros, jnp.ones(paths))


def _shares(model: LevyLiborModel, log_growths: Array) -> Float[Array, "rate path"]:
    """The relative move of each period's growth, for a unit loading."""
    inverse = jnp.minimum(jnp.exp(-log_growths), 1 / LEAST_GROWTH)
    shares = 1 - (1 - bond_shares(model))[:, None] * inverse
    return shares if model.flat_vol_above is None else jnp.minimum(shares, flat_parts(model)[:, None] * inverse)


def _jump_drifts(
    step: SpotSteps, exposures: Float[Array, "rate jumping path"], first: Int[Array, ""], held: Float[Array, " rate"]
) -> tuple[Float[Array, "rate path"], Float[Array, "jumping size path"]]:
    """For each rate from `first` on, the jumps' part of its drift; and how each jump moves the cash account's bond."""
    count, _, paths = exposures.shape
    sizes = step.sizes[..., None]
    weights = step.rates * step.sizes

    def take_in(done: Array, state: tuple) -> tuple:
        products, drifts = state
        rate = count - 1 - done
        own = jax.lax.dynamic_index_in_dim(exposures, rate, keepdims=False)
        drift = sum(own[factor] * (weights[factor] @ products[factor]) for factor in range(len(own)))
        return products * (1 + own[:, None] * sizes), jax.lax.dynamic_update_index_in_dim(drifts, drift, rate, 0)

    maturing = jnp.minimum(jnp.sum(held == 0), count - 1)
    state = (jnp.ones((*step.sizes.shape, paths)), jnp.zeros((count, paths)))
    state = jax.lax.fori_loop(0, count - 1 - maturing, take_in, state)
    tilts = state[0] * (1 + held[maturing] * exposures[maturing][:, None] * sizes)
    return jax.lax.fori_loop(count - 1 - maturing, count - first, take_in, state)[1], jnp.maximum(tilts, 0.0)


def _log_jumps(exposures: Float[Array, "rate jumping path"], sizes: Array, counts: Array) -> Float[Array, "rate path"]:
    """sum log(1 + a z) over a step's jumps, from their power sums."""
    powers = np.arange(1, _LOG_TERMS + 1)
    terms = -(jnp.stack([(-sizes) ** int(power) for power in powers], 1) / powers[:, None]) @ counts
    total = jnp.zeros(())
    for factor, factor_terms in enumerate(terms):
        series = jnp.zeros(())
        for term in factor_terms[::-1]:
            series = (series + term) * exposures[:, factor]
        total = total + series
    return total


def advanced(model: LevyLiborModel, state: SpotState, step: SpotSteps, normals: Normals) -> tuple[SpotState, SpotNoise]:
    """`step` is one row of the steps."""
    loadings = step.steps.loadings
    duration = step.steps.duration
    speed = state.speed
    if (clock := model.clock) is not None:
        speed = next_speed(speed, clock.kappa, clock.eta_at(step.steps.time), duration, normals.clock)
    elapsed = duration * (state.speed + speed) / 2

    shares_now = _shares(model, state.log_growths)
    # Held at the step's start, the shares would lose that step's part of the skew.
    shares = shares_now + step.extrapolation * (shares_now - state.earlier_shares)
    held = shares_after(model, step.cash_maturity)

    variances = step.variances[:, None] * elapsed
    shocks = safe_sqrt(variances) * normals.brownian
    covariances = loadings.T @ (step.variances[:, None] * loadings)
    each = np.arange(model.rate_count)
    later = (each > each[:, None]) + (each == each[:, None]) / 2
    moves = shares * (loadings.T @ shocks + elapsed * ((covariances * (held - later)) @ shares))

    counts = means = jnp.zeros((*step.sizes.shape, speed.size))
    if jumping := jump_factors(model):
        exposures = loadings[np.array(jumping)].T[..., None] * shares[:, None]
        drifts, tilts = _jump_drifts(step, exposures, jnp.maximum(step.steps.interval - 1, 0), held)
        means = step.rates[..., None] * tilts * elapsed
        counts = poisson_counts(normals.jumps, means)
        moves = moves + _log_jumps(exposures, step.sizes, counts) - elapsed * drifts
    moved = SpotState(state.log_growths + moves, state.variations + moves**2, shares_now, speed)
    return moved, SpotNoise(shocks, variances, counts, means)

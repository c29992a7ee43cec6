"""Stepping the rates, with the exact state-dependent drift at O(n) a step.

The dynamics are those of the terminal measure, but the noise is drawn as under the spot measure and
weighted back. A deflator is then close to the bank account's discount, however long the tenor.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.simulation.clock import GEARS, gear_of, next_speed
from levylibor_jax.engines.simulation.jump_law import JumpLaw, draw_jumps, jump_law, slot_count
from levylibor_jax.engines.simulation.schedule import Schedule, simulation_steps
from levylibor_jax.model.drivers import stack_regimes
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps, jump_factors, moments
from levylibor_jax.support.arrays import require_float64, safe_sqrt

# A jump far below -shift could make 1 + accrual * rate vanish; its share w is capped short of that.
_LEAST_GROWTH = 0.2
# On a fast clock rates can explode. Bonds are then worth nothing, and a step past this growth would overflow.
_EXPLOSION = 1e150


class Scheme(eqx.Module):
    """Everything about the steps that is the same on every path."""

    model: LevyLiborModel
    schedule: Schedule
    steps: Steps
    decays: Float[Array, " step"]  # of the loading of the rate that is compounding
    decay_spreads: Float[Array, " step"]
    gears: Float[Array, " gear"]  # the clock's speeds that have laws of their own; with no clock, just 1
    variances: Float[Array, "step gear factor"]  # of each step's Brownian increment
    laws: dict[int, JumpLaw]  # by factor
    slots: int = eqx.field(static=True)


class Noise(eqx.Module):
    """One step's increments of the factors, in the terminal measure's terms."""

    brownian: Float[Array, "factor path"]
    jumps: dict[int, Float[Array, "slot path"]]
    # Each path's gear, and the clock's mean speed over the gear's.
    gear: Int[Array, " #path"]
    pace: Float[Array, " #path"]


class Evolution(eqx.Module):
    """A chunk of paths, at the end of each step."""

    rates: Float[Array, "step rate path"]  # in its own period, a rate compounds: its loading falls to 0
    # Each period's 1 + accrual * rate over today's, with the full loading in its own period, and its log's variation.
    growths: Float[Array, "step rate path"]
    variations: Float[Array, "step rate path"]
    log_ratios: Float[Array, "step path"]
    # 0, with the derivative of the log chance of the jumps that were drawn.
    scores: Float[Array, "step path"]
    followed: Any


def scheme_of(model: LevyLiborModel, schedule: Schedule, budget: float) -> Scheme:
    require_float64("MonteCarlo()", model.forwards)
    steps, decays, decay_spreads = simulation_steps(model, schedule)
    gears = jnp.ones(1) if model.clock is None else jnp.asarray(GEARS)
    durations = steps.duration[:, None] * gears
    variances = durations[..., None] * moments(model, steps.regime, 2)[:, None]
    ahead = jnp.arange(model.rate_count) >= steps.interval[:, None, None]
    moves = jax.lax.stop_gradient(jnp.where(ahead, steps.loadings * bond_shares(model), 0.0))
    laws = {}
    for index in jump_factors(model):
        drivers = jax.tree.map(lambda x, f=index: x[steps.regime[:, f]], stack_regimes(model.factors[index]))
        later = tuple(jnp.sum(moves[:, index] ** power, -1) for power in (1, 2, 3, 4))
        laws[index] = jax.vmap(jax.vmap(functools.partial(jump_law, budget=budget), (None, 0, None)))(
            drivers, durations, later
        )
        variances = variances.at[..., index].set(laws[index].variance)
    return Scheme(model, schedule, steps, decays, decay_spreads, gears, variances, laws, slot_count(budget))


def _shares(accrual: Array, base: Array, shifted: Array) -> Array:
    return accrual * shifted / jnp.maximum(base + accrual * shifted, _LEAST_GROWTH)


class _Step(eqx.Module):
    index: Array
    interval: Array
    opens_period: Array
    decay: Array
    decay_spread: Array
    loadings: Float[Array, "factor rate"]
    variances: Float[Array, "gear factor"]
    duration: Array
    time: Array
    laws: dict[int, JumpLaw]


class _State(eqx.Module):
    shifted: Float[Array, "rate path"]
    shares: Float[Array, "rate path"]
    # The shifted rate of the period under way, had it kept its full loading.
    undamped: Float[Array, " path"]


def _advance(scheme: Scheme, state: _State, step: _Step, noise: Noise, own_noise: Array) -> _State:
    """y_k -> y_k exp(b_k dt + loading dW - variance / 2) prod (1 + loading z), with the drift

        b_k = -loading_k int z (prod_{j > k} (1 + w_j loading_j z) - 1) F(dz) - the jumps' compensator

    averaged over the step's ends. The last rate moves first, so that each finds the later ones' new values.
    """
    model, count = scheme.model, len(scheme.model.factors)
    # The drift is that of the first gear's law, times the clock's speed: all gears share their low moments.
    laws, first = jax.tree.map(lambda x: x[0], (step.laws, step.variances))
    speed = noise.pace * scheme.gears[noise.gear] / scheme.gears[0]
    # One row for each Gauss node of each factor; a Brownian part is a node at 0.
    factor = np.concatenate([np.arange(count), *(np.full(law.nodes.size, f) for f, law in laws.items())])
    nodes = jnp.concatenate([jnp.zeros_like(first), *(law.nodes for law in laws.values())])[:, None]
    weights = jnp.concatenate([first, *(law.node_weights for law in laws.values())])
    compensators = {f: noise.pace * jnp.sum(law.rates * law.sizes, -1)[noise.gear] for f, law in step.laws.items()}
    centred = [noise.brownian[f] - compensators.get(f, 0.0) for f in range(count)]
    halves = noise.pace * step.variances[noise.gear].T / 2

    def terms(loadings: Array) -> tuple[Array, ...]:
        return loadings.T, (weights[:, None] * loadings[factor]).T / 2

    def moved(sums: tuple, shifted: Array, loading: Array, drift_weights: Array) -> Array:
        # The sums are (prod_{j > k} (1 + w_j loading_j z) - 1) / z at the step's start and end.
        drift = sum(drift_weights[row] * (sums[0][row] + sums[1][row]) for row in range(factor.size))
        exponent = sum(loading[f] * (centred[f] - loading[f] * halves[f]) for f in range(count)) - speed * drift
        shifted = shifted * jnp.exp(jnp.minimum(exponent, 20.0))
        for f, sizes in noise.jumps.items():
            for size in sizes:
                shifted = shifted * (1 + loading[f] * size)
        return shifted

    def move(sums: tuple, rate: tuple) -> tuple:
        shifted, share, accrual, base, _, loading, *rest = rate
        shifted = moved(sums, shifted, loading, *rest)
        new_share, rows = _shares(accrual, base, shifted), loading[factor, None]
        sums = tuple(old + rows * w * (1 + nodes * old) for old, w in zip(sums, (share, new_share), strict=True))
        return sums, (shifted, new_share)

    def move_if_ahead(sums: tuple, rate: tuple) -> tuple:
        return jax.lax.cond(rate[4], move, lambda sums, rate: (sums, rate[:2]), sums, rate)

    ahead = jnp.arange(model.rate_count) >= step.interval
    rates = (state.shifted, state.shares, model.accruals, _bases(model), ahead, *terms(step.loadings))
    zeros = jnp.zeros((factor.size, state.undamped.size))
    scanned: Any = jax.lax.scan(move_if_ahead, (zeros, zeros), rates, reverse=True)
    sums, (shifted, shares) = scanned

    current = jnp.maximum(step.interval - 1, 0)
    loading = jnp.where(step.interval > 0, step.loadings[:, current], 0.0)
    twins = jnp.stack([shifted[current], jnp.where(step.opens_period, shifted[current], state.undamped)])
    damped, undamped = jax.vmap(functools.partial(moved, sums))(
        twins, *terms(jnp.stack([step.decay * loading, loading], -1))
    )
    deviation = step.decay_spread * safe_sqrt(speed * (weights @ loading[factor] ** 2))
    return _State(shifted.at[current].set(damped * jnp.exp(deviation * (own_noise - deviation / 2))), shares, undamped)


def relative_growth(model: LevyLiborModel, rates: Float[Array, "... rate path"]) -> Array:
    now, today = (1 + model.accruals[:, None] * (x - model.spreads[:, None]) for x in (rates, model.forwards[:, None]))
    return now / today


def _bases(model: LevyLiborModel) -> Array:
    """1 + accrual * discounting rate, at a shifted rate of 0."""
    return 1 - model.accruals * (model.shift + model.spreads)


def evolve(
    scheme: Scheme,
    key: Array,
    paths: int,
    follower: Callable[[Any, Array, Noise], Any] | None = None,
    start: Any = None,
) -> Evolution:
    """A `follower` is stepped from `start` on the same noise as the rates."""
    model = scheme.model

    def advance(carry: tuple, step: _Step) -> tuple:
        state, growth, variation, log_ratio, score, speed, followed = carry
        keys = jax.random.split(jax.random.fold_in(key, step.index), len(model.factors) + 1)
        rates = jnp.arange(model.rate_count)
        tilt = jnp.where(rates >= step.interval, step.loadings, 0.0) @ state.shares
        normals = jax.random.normal(keys[-1], (len(tilt) + 1, paths))
        gear, pace = jnp.zeros(1, int), jnp.ones(1)
        if (clock := model.clock) is not None:
            earlier = speed
            speed = next_speed(
                speed, clock.kappa, clock.eta_at(step.time), step.duration, jax.random.fold_in(keys[-1], 1)
            )
            gear = gear_of((earlier + speed) / 2)
            pace = (earlier + speed) / 2 / scheme.gears[gear]
        variances = pace * step.variances[gear].T
        shock, push = safe_sqrt(variances) * normals[:-1], variances * tilt
        log_ratio = log_ratio - sum(tilt * (shock + push / 2))
        jumps = {}
        for f, law in step.laws.items():
            jumps[f], jump_ratio, jump_score = draw_jumps(law, keys[f], scheme.slots, paths, gear, pace)
            log_ratio, score = log_ratio + jump_ratio, score + jump_score
        noise = Noise(shock + push, jumps, gear, pace)
        state = _advance(scheme, state, step, noise, normals[-1])
        following = relative_growth(
            model, jnp.where((rates == step.interval - 1)[:, None], state.undamped, state.shifted) - model.shift
        )
        variation += (following - growth) ** 2 / jnp.maximum(following * growth, _LEAST_GROWTH**2)
        followed = followed if follower is None else follower(followed, step.index, noise)
        moved = state, following, variation, log_ratio, score, speed, followed
        if clock is None:
            return moved
        tame = jnp.abs(jnp.prod(jax.lax.stop_gradient(following), 0)) < _EXPLOSION
        return jax.tree.map(functools.partial(jnp.where, tame), moved, carry)

    def advance_unless_padding(carry: tuple, step: _Step) -> tuple:
        carry = jax.lax.cond(step.duration > 0, advance, lambda carry, _: carry, carry, step)
        return carry, (carry[0].shifted - model.shift, *carry[1:-2])

    shifted, shares = (jnp.tile(x[:, None], paths) for x in (model.forwards + model.shift, bond_shares(model)))
    zeros, steps = jnp.zeros(paths), scheme.steps
    # The first step of a period that has any length.
    reached = jax.lax.cummax(jnp.where(steps.duration > 0, steps.interval, 0))
    opens = reached > jnp.pad(reached[:-1], (1, 0))
    each = _Step(
        jnp.arange(opens.size),
        steps.interval,
        opens,
        scheme.decays,
        scheme.decay_spreads,
        steps.loadings,
        scheme.variances,
        steps.duration,
        steps.time,
        scheme.laws,
    )
    today = (
        _State(shifted, shares, zeros),
        jnp.ones_like(shifted),
        jnp.zeros_like(shifted),
        zeros,
        zeros,
        zeros + 1,
        start,
    )
    last, by_step = jax.lax.scan(jax.checkpoint(advance_unless_padding), today, each)
    rates, growths, variations, log_ratios, scores = by_step
    return Evolution(rates, growths, variations, log_ratios, scores, last[-1])


def deflators_of(model: LevyLiborModel, rates: Array, log_ratios: Array) -> Float[Array, "date path"]:
    """Today's value, path by path, of 1 paid on each tenor date."""

    def on_date(inputs: tuple) -> Array:
        date, rates, log_ratio = inputs

        def multiply(value: Array, rate: tuple) -> tuple[Array, None]:
            ahead, accrual, spread, level = rate
            return value * jnp.where(ahead, 1 + accrual * (level - spread), 1.0), None

        terms = (jnp.arange(model.rate_count) >= date, model.accruals, model.spreads, rates)
        return jax.lax.scan(multiply, model.discounts[-1] * jnp.exp(log_ratio), terms, unroll=8)[0]

    return jax.lax.map(on_date, (jnp.arange(len(rates)), rates, log_ratios))

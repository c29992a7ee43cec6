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
from jaxtyping import Array, Float

from levylibor_jax.engines.simulation.jump_law import JumpLaw, draw_jumps, jump_law, slot_count
from levylibor_jax.engines.simulation.schedule import Schedule, simulation_steps
from levylibor_jax.model.drivers import stack_regimes
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps, jump_factors, moments
from levylibor_jax.support.arrays import require_float64, safe_sqrt

# A jump far below -shift could make 1 + accrual * rate vanish; its share w is capped short of that.
_LEAST_GROWTH = 0.2


class Scheme(eqx.Module):
    """Everything about the steps that is the same on every path."""

    model: LevyLiborModel
    steps: Steps
    date_steps: Array
    variances: Float[Array, "step factor"]  # of each step's Brownian increment
    laws: dict[int, JumpLaw]  # by factor
    slots: int = eqx.field(static=True)


class Noise(eqx.Module):
    """One step's increments of the factors, in the terminal measure's terms."""

    brownian: Float[Array, "factor path"]
    jumps: dict[int, Float[Array, "slot path"]]


class Evolution(eqx.Module):
    """A chunk of paths, on each tenor date."""

    rates: Float[Array, "date rate path"]
    log_ratios: Float[Array, "date path"]
    # 0, with the derivative of the log chance of the jumps that were drawn.
    scores: Float[Array, "date path"]
    followed: Any


def scheme_of(model: LevyLiborModel, schedule: Schedule, budget: float) -> Scheme:
    require_float64("MonteCarlo()", model.forwards)
    steps, date_steps = simulation_steps(model, schedule)
    variances = steps.duration[:, None] * moments(model, steps.regime, 2)
    ahead = jnp.arange(model.rate_count) >= steps.interval[:, None, None]
    moves = jax.lax.stop_gradient(jnp.where(ahead, steps.loadings * bond_shares(model), 0.0))
    laws = {}
    for index in jump_factors(model):
        drivers = jax.tree.map(lambda x, f=index: x[steps.regime[:, f]], stack_regimes(model.factors[index]))
        later = tuple(jnp.sum(moves[:, index] ** power, -1) for power in (1, 2, 3, 4))
        laws[index] = jax.vmap(functools.partial(jump_law, budget=budget))(drivers, steps.duration, later)
        variances = variances.at[:, index].set(laws[index].variance)
    return Scheme(model, steps, date_steps, variances, laws, slot_count(budget))


def _shares(accrual: Array, base: Array, shifted: Array) -> Array:
    return accrual * shifted / jnp.maximum(base + accrual * shifted, _LEAST_GROWTH)


def _advance(
    model: LevyLiborModel, state: tuple, interval: Array, loadings: Array, variances: Array, laws: dict, noise: Noise
) -> tuple[Array, Array]:
    """Move each rate in turn from the last, so that the later rates' new values are there for its drift."""
    # One row for each Gauss node of each factor; a Brownian part is a node at 0.
    factor = np.concatenate([np.arange(len(variances)), *(np.full(law.nodes.size, f) for f, law in laws.items())])
    nodes = jnp.concatenate([jnp.zeros_like(variances), *(law.nodes for law in laws.values())])[:, None]
    weights = jnp.concatenate([variances, *(law.node_weights for law in laws.values())])
    compensators = jnp.stack([laws[f].rates @ laws[f].sizes if f in laws else 0.0 for f in range(len(variances))])
    constants = -compensators @ loadings - variances @ loadings**2 / 2

    def move(sums: tuple, rate: tuple) -> tuple:
        # The sums are (prod_{j > k} (1 + w_j loading_j z) - 1) / z at the step's start and end.
        shifted, share, accrual, base, loading, pull, constant, _ = rate
        drift = sum(pull[row] * (sums[0][row] + sums[1][row]) for row in range(factor.size))
        exponent = constant - drift + sum(loading[f] * noise.brownian[f] for f in range(len(variances)))
        shifted = shifted * jnp.exp(jnp.minimum(exponent, 20.0))
        for f, sizes in noise.jumps.items():
            for size in sizes:
                shifted = shifted * (1 + loading[f] * size)
        new_share, rows = _shares(accrual, base, shifted), loading[factor, None]
        sums = tuple(old + rows * w * (1 + nodes * old) for old, w in zip(sums, (share, new_share), strict=True))
        return sums, (shifted, new_share)

    def move_if_alive(sums: tuple, rate: tuple) -> tuple:
        return jax.lax.cond(rate[-1], move, lambda sums, rate: (sums, rate[:2]), sums, rate)

    alive = jnp.arange(model.rate_count) >= interval - 1
    pulls = (weights[:, None] * loadings[factor]).T / 2
    rates = (*state, model.accruals, _bases(model), loadings.T, pulls, constants, alive)
    zeros = jnp.zeros((factor.size, state[0].shape[-1]))
    return jax.lax.scan(move_if_alive, (zeros, zeros), rates, reverse=True)[1]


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

    def step(carry: tuple, inputs: tuple) -> tuple:
        state, log_ratio, score, followed = carry
        index, interval, loadings, variances, laws = inputs
        keys = jax.random.split(jax.random.fold_in(key, index), len(model.factors) + 1)
        tilt = jnp.where(jnp.arange(model.rate_count) >= interval, loadings, 0.0) @ state[1]
        shock = safe_sqrt(variances)[:, None] * jax.random.normal(keys[-1], tilt.shape)
        push = variances[:, None] * tilt
        log_ratio = log_ratio - sum(tilt * (shock + push / 2))
        jumps = {}
        for f, law in laws.items():
            jumps[f], jump_ratio, jump_score = draw_jumps(law, keys[f], scheme.slots, paths)
            log_ratio, score = log_ratio + jump_ratio, score + jump_score
        noise = Noise(shock + push, jumps)
        state = _advance(model, state, interval, loadings, variances, laws, noise)
        followed = followed if follower is None else follower(followed, index, noise)
        return (state, log_ratio, score, followed), (state[0], log_ratio, score)

    today = tuple(jnp.tile(x[:, None], paths) for x in (model.forwards + model.shift, bond_shares(model)))
    steps = scheme.steps
    inputs = (jnp.arange(steps.duration.size), steps.interval, steps.loadings, scheme.variances, scheme.laws)
    last, by_step = jax.lax.scan(jax.checkpoint(step), (today, jnp.zeros(paths), jnp.zeros(paths), start), inputs)
    shifted, log_ratios, scores = (x[scheme.date_steps] for x in by_step)
    return Evolution(shifted - model.shift, log_ratios, scores, last[-1])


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

"""Stepping the rates, with the exact state-dependent drift at O(n) a step.

The dynamics are those of the terminal measure, but the noise is drawn as under the spot measure and
weighted back. A deflator is then close to the bank account's discount, however long the tenor.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, UInt32

from levylibor_jax.engines.paths.terminal.bonds import deflated_bank, deflated_bonds
from levylibor_jax.engines.paths.terminal.clock import band_of, next_speed
from levylibor_jax.engines.paths.terminal.evolution import Evolution, StepRow
from levylibor_jax.engines.paths.terminal.jump_law import JumpLaw, Jumps, draw_jumps
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.engines.paths.terminal.sweep import (
    LEAST_GROWTH,
    Drift,
    Rates,
    damped,
    drifted,
    inverse_above,
    quick_sweep,
    shares_of,
    sweep,
)
from levylibor_jax.model.libor import LevyLiborModel, bond_shares, flat_parts
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.draws import Draws, normals_from, uniforms_from
from levylibor_jax.support.arrays import Tree, safe_sqrt

# At a high vol rates can explode. Bonds are then worth nothing, and a step past this growth would overflow.
_EXPLOSION = 1e150
_LEVEL_YEARS = 4.0
_LABEL_OF_PHASES = np.array([[2**31 - 1], [0]])
# A gradient takes each step again, but for its random draws.
_KEEP_DRAWS = jax.checkpoint_policies.save_only_these_names("drawn")


class Noise(eqx.Module):
    """One step's increments of the factors, in the terminal measure's terms."""

    brownian: Float[Array, "factor path"]
    jumps: dict[int, Float[Array, "slot path"]]
    # Each path's band, and the clock's mean speed over the band's.
    band: Int[Array, " #path"]
    speed_ratio: Float[Array, " #path"]


class Branching(NamedTuple):
    """New paths that share their past, up to the end of `step`, with some `parents` among the paths of a run."""

    run: Evolution
    step: Array
    parents: Int[Array, " path"]


class _Step(NamedTuple):
    number: Array
    seed: UInt32[Array, " 2"]
    interval: Array
    opens_period: Array
    decay: Array
    decay_spread: Array
    loadings: Float[Array, "factor rate"]
    variances: Float[Array, "band factor"]
    duration: Array
    time: Array
    laws: dict[int, JumpLaw]


class _State(NamedTuple):
    parts: Float[Array, "rate path"]  # of each period's growth, that which is proportional to the shifted rate
    # The same for the period under way, had its rate kept its full loading.
    undamped: Float[Array, " path"]
    variation: Float[Array, "rate path"]
    log_ratio: Float[Array, " path"]
    score: Float[Array, " path"]
    speed: Float[Array, " path"]
    excess_variance: Float[Array, " path"]
    followed: Any


def _jump_products(loadings: Float[Array, "factor rate"], noise: Noise, damping: Array | None) -> Array:
    """prod (1 + loading z) over the jumps z. As a polynomial in the loading it is one matrix product."""
    total = jnp.ones(())
    for f, sizes in noise.jumps.items():
        if damping is not None:
            total *= math.prod(1 + loadings[f, :, None] * damping * size for size in sizes)
            continue
        terms = jnp.zeros((len(sizes) + 1, sizes.shape[1])).at[0].set(1.0)
        terms = jax.lax.scan(lambda e, size: (e + size * jnp.pad(e[:-1], ((1, 0), (0, 0))), None), terms, sizes)[0]
        total *= jnp.stack([loadings[f] ** power for power in range(len(terms))], -1) @ terms
    return total


def _damping(model: LevyLiborModel, parts: Float[Array, "rate path"]) -> Array | None:
    """min(L, flat_vol_above) + shift, over L + shift. It is held through a step."""
    if model.flat_vol_above is None:
        return None
    most = flat_parts(model)[:, None]
    return most / jnp.maximum(parts, most)


def _move_rates(
    scheme: Scheme, state: _State, base: Array, shares: Array, step: _Step, noise: Noise, own_noise: Array
) -> tuple:
    """y_k -> y_k exp(b_k dt + loading dW - variance / 2) prod (1 + loading z), with the drift

        b_k = -loading_k int z (prod_{j > k} (1 + w_j loading_j z) - 1) F(dz) - the jumps' compensator

    It returns the state's new `parts` and `undamped`.
    """
    model = scheme.model
    count = len(scheme.model.factors)
    # The drift is that of the first band's law, times the clock's speed: all bands share their low moments.
    laws = step.laws
    first = step.variances[0]
    speed = jnp.broadcast_to(
        noise.speed_ratio * scheme.band_speeds[noise.band] / scheme.band_speeds[0], own_noise.shape
    )
    # One row for each Gauss node of each factor; a Brownian part is a node at 0.
    factor = np.concatenate([np.arange(count), *(np.full(law.nodes[0].size, f) for f, law in laws.items())])
    nodes = jnp.concatenate([jnp.zeros_like(first), *(law.nodes[0] for law in laws.values())])[:, None]
    weights = jnp.concatenate([first, *(law.node_weights[0] for law in laws.values())])
    compensators = {f: noise.speed_ratio * law.compensator[noise.band] for f, law in step.laws.items()}
    centred = jnp.stack([noise.brownian[f] - compensators.get(f, 0.0) for f in range(count)])
    brownian = jnp.concatenate(jnp.broadcast_arrays(centred, -noise.speed_ratio * step.variances[noise.band].T / 2))

    def shocked(parts: Array, loadings: Array, damping: Array | None) -> tuple[Array, Array]:
        if damping is None:
            exponent = jnp.hstack([loadings.T, loadings.T**2]) @ brownian
        else:
            exponent = damping * (loadings.T @ brownian[:count] + damping * (loadings.T**2 @ brownian[count:]))
        return parts * _jump_products(loadings, noise, damping), exponent

    ahead = jnp.where(jnp.arange(model.rate_count) >= step.interval, step.loadings, 0.0)
    damping = _damping(model, state.parts)
    rates = Rates(*shocked(state.parts, ahead, damping), shares, base, damping)
    drift = Drift(ahead[factor].T, weights * ahead[factor].T, nodes, speed)
    parts, sums = quick_sweep(rates, drift, step.interval) if scheme.reverse_only else sweep(rates, drift)

    current = jnp.maximum(step.interval - 1, 0)
    loading = jnp.where(step.interval > 0, step.loadings[:, current], 0.0)
    both = jnp.stack([step.decay * loading, loading], -1)
    own_damping = None if damping is None else damping[current]
    twins = shocked(jnp.stack([parts[current], state.undamped]), both, own_damping)
    decayed, undamped = drifted(*twins, damped(speed * ((weights * both[factor].T) @ sums), own_damping))
    deviation = damped(step.decay_spread * safe_sqrt(speed * (weights @ loading[factor] ** 2)), own_damping)
    return parts.at[current].set(decayed * jnp.exp(deviation * (own_noise - deviation / 2))), undamped


def _growths(base: Array, parts: Array, undamped: Array, interval: Array) -> Array:
    return base + jnp.where((jnp.arange(len(parts)) == interval - 1)[:, None], undamped, parts)


def _excess_variance(
    model: LevyLiborModel, step: _Step, shock: Array, variances: Array, jumps: dict[int, Jumps]
) -> Float[Array, " path"]:
    """A step's squared move of the curve's level, less its mean. Later periods count for less in that level."""
    model, step, shock, variances = jax.lax.stop_gradient((model, step, shock, variances))
    weights = bond_shares(model) * jnp.exp((step.time - model.tenor[:-1]) / _LEVEL_YEARS)
    level = step.loadings @ jnp.where(jnp.arange(model.rate_count) >= step.interval, weights, 0.0)
    move = level @ shock + sum(level[f] * drawn.clipped_sum for f, drawn in jumps.items())
    variance = level**2 @ variances + sum(level[f] ** 2 * drawn.clipped_variance for f, drawn in jumps.items())
    return move**2 - variance


def _draw(scheme: Scheme, state: _State, shares: Array, step: _Step, draws: Draws) -> tuple[_State, Noise, Array]:
    """A step's noise as under the spot measure, with the state's weights and clock brought up to date."""
    model = scheme.model
    log_ratio = state.log_ratio
    score = state.score
    speed = state.speed
    # A normal for each factor, one for the rate that is compounding, and one for the clock; and then the jumps.
    count = len(model.factors) + 2
    bits = draws.bits(step.seed, count + len(step.laws) * (scheme.slots + 1))
    for_jumps = dict(zip(step.laws, bits[count:].reshape(-1, scheme.slots + 1, draws.size), strict=True))
    tilt = jnp.where(jnp.arange(model.rate_count) >= step.interval, step.loadings, 0.0) @ shares
    normals = checkpoint_name(normals_from(bits[: count - (model.clock is None)]), "drawn")
    band = jnp.zeros(1, int)
    speed_ratio = jnp.ones(1)
    if (clock := model.clock) is not None:
        speed = next_speed(speed, clock.kappa, clock.eta_at(step.time), step.duration, normals[-1])
        band = band_of((state.speed + speed) / 2)
        speed_ratio = (state.speed + speed) / 2 / scheme.band_speeds[band]
    variances = speed_ratio * step.variances[band].T
    shock = safe_sqrt(variances) * normals[: len(tilt)]
    push = variances * tilt
    log_ratio = log_ratio - jnp.ones(len(tilt)) @ (tilt * (shock + push / 2))
    jumps = {
        f: draw_jumps(law, scheme.laws[f].cumulative, step.number, for_jumps[f], tilt[f], band, speed_ratio)
        for f, law in step.laws.items()
    }
    for drawn in jumps.values():
        log_ratio = log_ratio + drawn.log_ratio
        score = score + drawn.score
    excess_variance = state.excess_variance + _excess_variance(model, step, shock, variances, jumps)
    return (
        state._replace(log_ratio=log_ratio, score=score, speed=speed, excess_variance=excess_variance),
        Noise(shock + push, {f: drawn.sizes for f, drawn in jumps.items()}, band, speed_ratio),
        normals[len(tilt)],
    )


def _advance(
    scheme: Scheme, draws: Draws, base: Array, follower: Callable | None, state: _State, step: _Step
) -> _State:
    opened = state.parts[jnp.maximum(step.interval - 1, 0)]
    state = state._replace(undamped=jnp.where(step.opens_period, opened, state.undamped))
    shares = shares_of(base, state.parts)
    moved, noise, own_noise = _draw(scheme, state, damped(shares, _damping(scheme.model, state.parts)), step, draws)
    rates = _move_rates(scheme, state, base, shares, step, noise, own_noise)
    before, after = (_growths(base, a, b, step.interval) for a, b in (state[:2], rates))
    moved = moved._replace(
        parts=rates[0],
        undamped=rates[1],
        variation=state.variation + (after - before) ** 2 * inverse_above(after * before, LEAST_GROWTH**2),
        followed=state.followed if follower is None else follower(state.followed, step.number, noise),
    )
    tame = jnp.abs(jnp.prod(jax.lax.stop_gradient(after), 0)) < _EXPLOSION
    return jax.tree.map(functools.partial(jnp.where, tame), moved, state)


def _branched(model: LevyLiborModel, past: Branching, interval: Array) -> _State:
    at = jax.tree.map(lambda x: x[past.step + 1][..., past.parents], past.run.rows)
    shares = bond_shares(model)
    current = jnp.maximum(interval - 1, 0)
    parts = (at.rates + model.shift) * (shares / (model.forwards + model.shift))[:, None]
    undamped = at.growths[current] - 1 + shares[current]
    return _State(parts, undamped, at.variations, at.log_ratios, at.scores, at.speeds, at.excess_variances, None)


def _steps_of(scheme: Scheme, draws: Draws, past: Branching | None) -> _Step:
    steps = scheme.steps
    # A step of no length stays in the period of the last that had any.
    reached = jax.lax.cummax(jnp.where(steps.duration > 0, steps.interval, 0))
    numbers = jnp.arange(reached.size)
    return _Step(
        numbers,
        draws.seeds(scheme.labels),
        reached,
        reached > jnp.pad(reached[:-1], (1, 0)),
        scheme.decays,
        scheme.decay_spreads,
        steps.loadings,
        scheme.variances,
        steps.duration if past is None else jnp.where(numbers > past.step, steps.duration, 0.0),
        steps.time,
        scheme.laws,
    )


def _with_past(saved: Tree, past: Branching) -> Tree:
    def joined_on(branch: Array, shared: Array) -> Array:
        is_shared = jnp.arange(len(branch)) <= past.step + 1
        return jnp.where(is_shared.reshape(-1, *[1] * (branch.ndim - 1)), shared[..., past.parents], branch)

    return jax.tree.map(joined_on, saved, (past.run.rows, past.run.bonds, past.run.banks))


def evolve(
    scheme: Scheme,
    draws: Draws,
    follower: Callable[[Any, Array, Noise], Any] | None = None,
    start: Any = None,
    *,
    past: Branching | None = None,
) -> Evolution:
    """Only the parts of the result that are read are kept in memory.

    A `follower` is stepped from `start` on the same noise as the rates.
    """
    model = scheme.model
    steps = _steps_of(scheme, draws, past)
    # With a copy for each path, its gradient is summed over them once, and not on each step.
    shares = bond_shares(model)
    zeros = jnp.zeros(draws.size)
    base = 1 - shares[:, None] + zeros
    advance = jax.checkpoint(functools.partial(_advance, scheme, draws, base, follower), policy=_KEEP_DRAWS)

    def take(state: _State, inputs: tuple) -> tuple[_State, tuple]:
        # Saving the state before the step spares a gradient from taking the step once more. The last step is idle.
        step, interval_before = inputs
        growths = _growths(base, state.parts, state.undamped, interval_before)
        bonds = deflated_bonds(growths, state.variation, state.log_ratio, scheme.reach)
        row = StepRow(state.parts, growths, *state[2:-1])
        bank = deflated_bank(base + state.parts, state.log_ratio)
        return jax.lax.cond(step.duration > 0, advance, lambda state, _: state, state, step), (row, bonds, bank)

    today = _State(shares[:, None] + zeros, zeros, jnp.zeros_like(base), zeros, zeros, zeros + 1, zeros, start)
    begun = today if past is None else _branched(model, past, steps.interval[past.step])
    inputs = (steps, jnp.pad(steps.interval[:-1], (1, 0)))
    last, (rows, *deflators) = jax.lax.scan(jax.checkpoint(take, policy=_KEEP_DRAWS), begun, inputs)
    rates = rows.rates * ((model.forwards + model.shift) / shares)[:, None] - model.shift
    saved = (rows._replace(rates=rates), *deflators)
    ahead = model.tenor[:-1, None] >= scheme.grid.ends[-1] - DATE_TOLERANCE
    growths = _growths(base, last.parts, last.undamped, steps.interval[-1])
    growth = jnp.prod(jnp.where(ahead, growths, 1.0), 0, keepdims=True)
    next_bond = jax.lax.stop_gradient(growth * jnp.exp(last.log_ratio) - 1)
    phases = uniforms_from(draws.bits(draws.seeds(_LABEL_OF_PHASES)[0], 1)[0])
    rows, bonds, banks = saved if past is None else _with_past(saved, past)
    return Evolution(rows, bonds, banks, next_bond, phases, last.followed)

"""What an exercise rule may know of a path, and the martingales that are its control variates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.engines.paths.evolver import Evolver
from levylibor_jax.engines.paths.exercise.nodes import Nodes
from levylibor_jax.engines.paths.portfolios import deflated, deflated_at_nodes
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.engines.paths.time_grid import step_of
from levylibor_jax.formulas.black_derivatives import normal_cdf
from levylibor_jax.formulas.vanilla import normal_pdf
from levylibor_jax.model.clock import Clock
from levylibor_jax.runtime.closures import Closure, closure_of
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.support.arrays import safe_divide
from levylibor_jax.support.errors import InputError

# Past this a path has exploded, and is worth nothing.
_LARGEST = 1e6
# Standard deviations. A control that all but vanished on the pilot's paths would get a huge weight, which the first
# fresh path to come nearer the money would show.
_FARTHEST = 2.5
_MOST_REGRESSORS = 32


class ExerciseState(eqx.Module):
    """What is known on one path at one time. A function of it gives the regressors of `LeastSquares`.

    Attributes:
        time: in years from today.
        swap_rate: of the swap from the next exercise date after this time.
        rates: the model's forward rates; those whose periods are over have compounded.
        fixings: each rate at the start of its period, or at this time if that is earlier.
        speed: of the random clock, or 1.
        defaults: the default regressors, to build on.
    """

    time: Array
    swap_rate: Array
    rates: Float[Array, " rate"]
    fixings: Float[Array, " rate"]
    speed: Array
    defaults: Float[Array, " regressor"]


class NodeValues(NamedTuple):
    """One trade on a chunk of paths, node by node. Amounts are deflated to today."""

    payoffs: Float[Array, "node path"]  # of exercise
    lapse: Float[Array, " path"]  # the payoff if there is none
    units: Float[Array, "node path"]  # the annuity, over today's
    rates: Float[Array, "node path"]  # of the swap that exercise gives
    regressors: Float[Array, "node regressor path"]
    controls: Float[Array, "node control path"]  # martingale increments, until the next node
    # The same, for the rates' realised variance. They have no derivative, so the Greeks go without.
    gamma_controls: Float[Array, "node control path"]
    rebates: Float[Array, "node path"] | None  # on top of the payoff, if the other party forces the exercise


class _Europeans(NamedTuple):
    """Rough values and Greeks per unit of annuity, as [node, swap, path]."""

    value: Array
    delta: Array
    gamma: Array  # up to a constant
    vega: Array  # in the clock's speed


def _rough_europeans(clock: Clock | None, nodes: Nodes, gaps: Array, speed: Array) -> _Europeans:
    """Value options on the remaining swaps by Bachelier's formula."""
    _, moneyness, _, level, deviation, horizon = (x[..., None] for x in nodes.remaining)
    sign = nodes.sign
    mean_speed = jnp.ones(())
    lasting = jnp.zeros(())
    if clock is not None:
        reverted = clock.kappa * jnp.maximum(horizon, 1e-6)
        lasting = -jnp.expm1(-reverted) / reverted
        mean_speed = 1 + (speed[:, None] - 1) * lasting
    local = jnp.clip(1 + (gaps / 2 + moneyness) / level, 0.1, 10.0)
    deviation = jnp.maximum(deviation * local * jnp.sqrt(jnp.maximum(mean_speed, 1e-4)), 1e-9)
    d = jnp.clip(sign * gaps / deviation, -30.0, 30.0)
    value = sign * gaps * normal_cdf(d) + deviation * normal_pdf(d)
    d = d * jax.lax.rsqrt(jnp.sqrt(1 + (d / _FARTHEST) ** 4))
    gamma = deviation * normal_pdf(d) / jnp.maximum(mean_speed, 0.05)
    return _Europeans(value, normal_cdf(d), gamma, gamma * lasting)


def clock_surprises(scheme: Scheme, run: Evolution, steps: Array) -> Float[Array, "node path"]:
    """The clock's speed at the next node, less its mean as seen from each. The last is 0."""
    assert scheme.model.clock is not None
    speed = run.at(run.rows.speeds, steps)
    time = run.at(jnp.append(0.0, scheme.grid.ends)[:, None], steps)
    kept = jnp.exp(-scheme.model.clock.kappa * jnp.diff(time, axis=0))
    return jnp.pad(speed[1:] - 1 - (speed[:-1] - 1) * kept, ((0, 1), (0, 0)))


def node_values_of(scheme: Scheme, nodes: Nodes, own_regressors: Closure | None, run: Evolution) -> NodeValues:
    """Regressors, and the sizes of the controls, are held fixed under differentiation."""
    fixed = jax.lax.stop_gradient
    due, due_annuities, swaps, annuities = jnp.split(deflated_at_nodes(run, nodes.holdings, nodes.step), 4, 1)
    payoffs = nodes.exchange[:, :1] * due[:, 0] + nodes.exchange[:, 1:] * due_annuities[:, 0]
    speed = run.at(run.rows.speeds, nodes.step)

    def until_next(then: Array, now: Array) -> Array:
        return jnp.where(nodes.controlled[:, None, None], jnp.roll(then, -1, 0) - now, 0.0)

    def ratio(numerator: Array, denominator: Array) -> Array:
        return jnp.clip(fixed(safe_divide(numerator, denominator)), -_LARGEST, _LARGEST)

    moneyness = nodes.remaining.moneyness[..., None]
    rates = nodes.due.rate[:, :1] + ratio(due[:, 0], due_annuities[:, 0])
    gaps = ratio(swaps, annuities) - fixed(moneyness)
    europeans, deltas, gammas, vegas = _rough_europeans(*fixed((scheme.model.clock, nodes, gaps, speed)))
    sizes = ratio(
        annuities * nodes.remaining.annuity[..., None], (annuities * nodes.remaining.annuity[..., None])[:, :1]
    )
    swap_rate = gaps[:, 0] + fixed(nodes.remaining.rate + nodes.remaining.moneyness)[:, :1]
    europeans = europeans * sizes
    # The swap's rate; the next short rate and the curve's slope, as spreads to it; the clock; the Europeans.
    columns = [swap_rate, rates - swap_rate, gaps[:, 2] - gaps[:, 0], jnp.sqrt(speed), jnp.max(europeans, 1)]
    regressors = jnp.concatenate([jnp.stack(columns, 1), europeans], 1)

    annuity_increments = until_next(due_annuities, annuities)
    increments = until_next(due, swaps) - fixed(moneyness) * annuity_increments
    controls = [increments, deltas * increments, annuity_increments[:, :1]]
    if scheme.model.clock is not None:
        controls.append(fixed(annuities) * vegas * clock_surprises(scheme, run, nodes.step)[:, None])

    excess_variance = run.at(run.rows.excess_variances, nodes.step)[:, None]
    gamma_sizes = jnp.concatenate([annuities[:, :1], annuities * gammas], 1)
    gamma_controls = fixed(gamma_sizes * until_next(excess_variance, excess_variance))

    lapse = jnp.zeros(speed.shape[1])
    if (switching := nodes.switching) is not None:
        had = switching.payoffs(scheme, run, nodes.side)
        payoffs = payoffs + had[nodes.date]
        lapse = had[-1]
        own = jnp.clip(switching.regressors(scheme, run, nodes.step, nodes.date), -_LARGEST, _LARGEST)
        regressors = jnp.concatenate([own, regressors] if switching.leads else [regressors, own], 1)
    if own_regressors is not None:
        regressors = _own_regressors(*fixed((own_regressors, scheme, nodes, run, swap_rate, speed, regressors)))
    rebates = None
    if nodes.opposition is not None:
        rebates = deflated(run, nodes.opposition.rebates, nodes.step)
    units, rates, regressors = fixed((annuities[:, 0], rates, regressors))
    return NodeValues(payoffs, lapse, units, rates, regressors, jnp.concatenate(controls, 1), gamma_controls, rebates)


def _own_regressors(
    function: Closure, scheme: Scheme, nodes: Nodes, run: Evolution, swap_rate: Array, speed: Array, defaults: Array
) -> Array:
    model = scheme.model
    rates = run.at(run.rows.rates, nodes.step)
    fixes = step_of(scheme.grid, model.tenor[:-1])
    has_fixed = (model.tenor[:-1] <= scheme.grid.ends[-1]) & (fixes <= nodes.step[:, None])
    fixings = jnp.where(has_fixed[..., None], run.at(run.rows.rates, fixes, jnp.arange(model.rate_count)), rates)
    state = ExerciseState(nodes.time[:, None] + 0 * speed, swap_rate, rates, fixings, speed, defaults)
    by_node = jax.vmap(jax.vmap(lambda one: jnp.atleast_1d(function(one)), -1, -1))(state)
    return jnp.clip(by_node.astype(float), -_LARGEST, _LARGEST)


def checked_regressors(function: Callable | None, evolver: Evolver, nodes: Nodes) -> Closure | None:
    """A user's regressors, if there are any, in a form that programs take."""
    if function is None:
        return None

    def defaults_of(evolver: Evolver, nodes: Nodes) -> Array:
        run = evolver.paths(Draws(jax.random.key(0), 0, 0, 2, 2))
        return node_values_of(evolver.reader, nodes, None, run).regressors[0, :, 0]

    number, rates = (jax.ShapeDtypeStruct(shape, float) for shape in ((), evolver.scheme.model.forwards.shape))
    state: Any = (number, number, rates, rates, number, jax.eval_shape(defaults_of, evolver, nodes))
    closure = closure_of(lambda one_state: jnp.asarray(function(one_state), float), ExerciseState(*state))
    if len(shape := closure.shape) > 1 or not 0 < math.prod(shape) <= _MOST_REGRESSORS:
        raise InputError(f"regressors returns shape {shape}; give a list of 1 to {_MOST_REGRESSORS} numbers.")
    return closure

"""What an exercise rule may know of a path, and the martingales that hedge it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.engines.exercise.watch import Looks, Watch
from levylibor_jax.engines.simulation.evolution import Evolution
from levylibor_jax.engines.simulation.schedule import step_of
from levylibor_jax.formulas.black_derivatives import normal_cdf
from levylibor_jax.support.arrays import safe_divide

# Past this a path has exploded, and is worth nothing.
_LARGEST = 1e6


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


class Sightings(NamedTuple):
    """One trade on a chunk of paths, look by look. Amounts are deflated to today."""

    payoffs: Float[Array, "look path"]  # of exercise
    lapse: Float[Array, " path"]  # the payoff if there is none
    units: Float[Array, "look path"]  # the annuity, over today's
    rates: Float[Array, "look path"]  # of the swap that exercise gives
    regressors: Float[Array, "look regressor path"]
    hedges: Float[Array, "look hedge path"]  # gains of mean 0, until the next look


def _rough_europeans(watch: Watch, looks: Looks, gaps: Array, speed: Array) -> tuple[Array, Array, Array]:
    """Bachelier's value per unit of annuity, its delta and its slope in the clock's speed, for the remaining swaps."""
    _, moneyness, _, level, deviation, horizon = (x[..., None] for x in looks.remaining)
    sign, mean_speed, lasting = looks.sign, jnp.ones(()), jnp.zeros(())
    if (clock := watch.scheme.model.clock) is not None:
        reverted = clock.kappa * jnp.maximum(horizon, 1e-6)
        lasting = -jnp.expm1(-reverted) / reverted
        mean_speed = 1 + (speed[:, None] - 1) * lasting
    local = jnp.clip(1 + (gaps / 2 + moneyness) / level, 0.1, 10.0)
    deviation = jnp.maximum(deviation * local * jnp.sqrt(jnp.maximum(mean_speed, 1e-4)), 1e-9)
    d = jnp.clip(sign * gaps / deviation, -30.0, 30.0)
    delta, time_value = normal_cdf(d), deviation * jnp.exp(-d * d / 2) / (2 * jnp.pi) ** 0.5
    return sign * gaps * delta + time_value, delta, time_value * lasting / jnp.maximum(mean_speed, 0.05)


def sightings_of(watch: Watch, run: Evolution, looks: Looks, portfolios: Float[Array, "look 12 path"]) -> Sightings:
    """Regressors, and the sizes of the hedges, are held fixed under differentiation."""
    scheme, fixed = watch.scheme, jax.lax.stop_gradient
    due, due_annuities, swaps, annuities = jnp.split(portfolios, 4, 1)
    payoffs = looks.exchange[:, :1] * due[:, 0] + looks.exchange[:, 1:] * due_annuities[:, 0]
    speed = jnp.where(looks.step[:, None] < 0, 1.0, run.speeds[jnp.maximum(looks.step, 0)])

    def until_next(then: Array, now: Array) -> Array:
        return jnp.where(looks.hedged[:, None, None], jnp.roll(then, -1, 0) - now, 0.0)

    def ratio(numerator: Array, denominator: Array) -> Array:
        return jnp.clip(fixed(safe_divide(numerator, denominator)), -_LARGEST, _LARGEST)

    still, moneyness = fixed((watch, looks)), looks.remaining.moneyness[..., None]
    rates, gaps = (
        looks.due.rate[:, :1] + ratio(due[:, 0], due_annuities[:, 0]),
        ratio(swaps, annuities) - fixed(moneyness),
    )
    europeans, deltas, vegas = _rough_europeans(*still, gaps, fixed(speed))
    sizes = ratio(
        annuities * looks.remaining.annuity[..., None], (annuities * looks.remaining.annuity[..., None])[:, :1]
    )
    swap_rate, europeans = (
        gaps[:, 0] + fixed(looks.remaining.rate + looks.remaining.moneyness)[:, :1],
        europeans * sizes,
    )
    # The swap's rate; the next short rate and the curve's slope, as spreads to it; the clock; the Europeans.
    columns = [swap_rate, rates - swap_rate, gaps[:, 2] - gaps[:, 0], jnp.sqrt(speed), jnp.max(europeans, 1)]
    regressors = jnp.concatenate([jnp.stack(columns, 1), europeans], 1)

    annuity_gains = until_next(due_annuities, annuities)
    gains = until_next(due, swaps) - fixed(moneyness) * annuity_gains
    hedges = [gains, deltas * gains, annuity_gains[:, :1]]
    if (clock := scheme.model.clock) is not None:
        kept = jnp.exp(-clock.kappa * (jnp.roll(looks.time, -1) - looks.time))[:, None]
        surprise = until_next(speed[:, None], (1 + (speed - 1) * kept)[:, None])
        hedges.append(fixed(annuities) * vegas * surprise)

    lapse = jnp.zeros(speed.shape[1])
    if looks.flows is not None:
        flows, own = looks.flows.sample(scheme, run, looks.step, looks.date)
        had = looks.flows.payoffs(run, flows, looks.side)
        payoffs, lapse = payoffs + had[looks.date], had[-1]
        regressors = jnp.concatenate(
            [regressors, jnp.clip(own, -_LARGEST, _LARGEST)][:: -1 if looks.flows.leads else 1], 1
        )
    if watch.regressors is not None:
        regressors = _users(*still, fixed(run), swap_rate, fixed(speed), fixed(regressors))
    return Sightings(
        payoffs, lapse, fixed(annuities[:, 0]), fixed(rates), fixed(regressors), jnp.concatenate(hedges, 1)
    )


def _users(watch: Watch, looks: Looks, run: Evolution, swap_rate: Array, speed: Array, defaults: Array) -> Array:
    model, each = watch.scheme.model, jnp.arange(watch.scheme.model.rate_count)
    rates = jnp.where(looks.step[:, None, None] < 0, model.forwards[:, None], run.rates[jnp.maximum(looks.step, 0)])
    fixes = step_of(watch.scheme.schedule, model.tenor[:-1])
    fixed = (model.tenor[:-1] <= watch.scheme.schedule.ends[-1]) & (fixes <= looks.step[:, None])
    fixings = jnp.where(fixed[..., None], run.rates[fixes, each], rates)
    state = ExerciseState(looks.time[:, None] + 0 * speed, swap_rate, rates, fixings, speed, defaults)
    own = jax.vmap(jax.vmap(lambda one: jnp.atleast_1d(watch.regressors(one)), -1, -1))(state)
    return jnp.clip(own.astype(float), -_LARGEST, _LARGEST)

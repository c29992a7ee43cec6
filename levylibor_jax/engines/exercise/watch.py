"""What is read off simulated paths for a batch of callables: their payoffs, and the swaps that remain."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from levylibor_jax.engines.exercise.flows import Flows, flows_of
from levylibor_jax.engines.exposure import exposure_on
from levylibor_jax.engines.simulation.evolution import Branching, Evolution, Observer, Scheme, evolve
from levylibor_jax.engines.simulation.portfolios import deflated_holdings
from levylibor_jax.engines.simulation.schedule import step_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.products.rights import Right
from levylibor_jax.products.underlying import Underlying, underlying_of, with_payment
from levylibor_jax.support.arrays import safe_sqrt, sum_from

# Beside the exercise dates, the hedge is reset on this many steps.
RESETS = 32
# The swaps that are watched: the next that can be entered, and those at these shares of the dates after it.
_LATER = np.array([0.0, 0.2, 0.5])


class Swaps(NamedTuple):
    """Today's terms of the watched swaps, as [look, swap]."""

    annuity: Array
    moneyness: Array  # the strike less the rate
    rate: Array
    level: Array
    deviation: Array  # of the rate, from the look to the swap's own date
    horizon: Array  # the same, in years


class Looks(eqx.Module):
    """The moments at which one trade is looked at: today, each exercise date, and resets of the hedge between."""

    step: Int[Array, " look"]  # -1 is today
    time: Float[Array, " look"]
    date: Int[Array, " look"]  # the next exercise date, or that of the look itself
    exercisable: Bool[Array, " look"]
    hedged: Bool[Array, " look"]  # until the next look
    due: Swaps  # from `date` on
    remaining: Swaps  # from the first date after the look
    # Today and after each step: the due swaps, their annuities, and then the same of the remaining ones.
    holdings: Float[Array, "step+1 12 bond"]
    exchange: Float[Array, "look 2"]  # how much of the due swap and of its annuity exercise gives
    sign: Array  # +1 for a payer
    side: Array
    flows: Flows | None


class Watch(eqx.Module):
    scheme: Scheme
    looks: Looks  # with a first axis over the trades
    regressors: Any  # the user's, or None


def exercised_swaps(model: LevyLiborModel, right: Right) -> Underlying:
    """With their fees, unless there are other flows."""
    swaps = jax.vmap(lambda swap: underlying_of(model, swap))(right.swaps)
    if right.flows is not None:
        return swaps
    return jax.vmap(lambda swap, fee: with_payment(model, swap, -right.sign * fee))(swaps, right.fee)


def looks_of(scheme: Scheme, right: Right) -> Looks:
    model, steps, live = scheme.model, scheme.steps, right.swaps.needed
    swaps, dates, last = exercised_swaps(model, right), jnp.arange(live.size), jnp.sum(live) - 1
    decided = step_of(scheme.schedule, swaps.expiry)
    watched = jnp.minimum(dates[:, None] + np.arange(3) + (_LATER * (last - dates[:, None])).astype(int), last)
    date_of_step = jnp.minimum(jnp.sum(decided < jnp.arange(steps.time.size + 1)[:, None], -1), last)

    candidates = jnp.append((decided[last] + 1) * jnp.arange(RESETS) // RESETS - 1, decided)
    order = jnp.argsort(candidates, stable=True)
    step, exercisable = candidates[order], jnp.append(jnp.zeros(RESETS, bool), live)[order]
    time, date = jnp.append(0.0, scheme.schedule.ends)[step + 1], date_of_step[jnp.maximum(step, 0)]

    def variances(swap: Underlying, last_step: Array) -> Array:
        exposure = exposure_on(model, swap, steps, False)
        by_step = jnp.sum(exposure.cumulant_weights(model, 2) * exposure.rate[0] ** 2, -1)
        return jnp.append(sum_from(jnp.where(jnp.arange(by_step.size) <= last_step, by_step, 0.0)), 0.0)

    left = jax.lax.stop_gradient(jax.lax.map(lambda pair: variances(*pair), (swaps, decided), batch_size=4))
    # Where the swap is not the payoff, options at today's money say the most.
    moneyness = (right.strike - swaps.rate) * (right.flows is None)

    def terms(own: Array) -> Swaps:
        today = (x[own] for x in (swaps.annuity, moneyness, swaps.rate, swaps.level(model.shift)))
        return Swaps(*today, safe_sqrt(left[own, step[:, None] + 1]), swaps.expiry[own] - time[:, None])  # type: ignore[call-arg]

    exchange = jnp.stack([jnp.full(live.size, right.floating), right.floating * swaps.rate - right.strike], -1)
    rows = [jnp.concatenate([bonds.held, bonds.between], -1)[watched] for bonds in (swaps.swap, swaps.fixed)]
    due_of_step = jnp.append(date_of_step[0], date_of_step[:-1])
    return Looks(
        step,
        time,
        date,
        exercisable,
        jnp.append(jnp.diff(step) > 0, False),
        terms(watched[date]),
        terms(watched[date_of_step[step + 1]]),
        jnp.concatenate([row[at] for at in (due_of_step, date_of_step) for row in rows], 1),
        (right.sign * swaps.annuity[:, None] * exchange)[date],
        right.sign,
        right.side,
        None if right.flows is None else flows_of(scheme, right, swaps, decided),
    )


def watched_paths(watch: Watch, key: Array, paths: int, past: Branching | None = None) -> tuple[Evolution, Array]:
    """The paths, and at each look the deflated portfolios of the due swaps and then of the remaining ones."""
    looks = watch.looks

    @jax.checkpoint
    def portfolios(holdings: Array, row: Evolution) -> Array:
        return deflated_holdings(holdings, row.growths, row.variations, row.log_ratios)

    def read(about: tuple, row: Evolution) -> Array:
        return jax.lax.cond(about[0], portfolios, lambda *_: jnp.zeros((len(looks.step), 12, paths)), about[1], row)

    holdings = looks.holdings.swapaxes(0, 1)
    looked = jnp.zeros(len(holdings), bool).at[looks.step + 1].set(True)
    run = evolve(watch.scheme, key, paths, observer=Observer(read, (looked, holdings)), past=past)
    return run, jax.vmap(lambda rows, step: rows[step + 1], (1, 0))(run.observed, looks.step)

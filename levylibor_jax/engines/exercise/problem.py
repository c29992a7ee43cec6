"""What is read off simulated paths for a batch of callables: their payoffs, and the swaps that remain."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from levylibor_jax.claims.rights import Exercises
from levylibor_jax.claims.underlying import Bonds, Underlying, paid_at, underlying_of, with_payment
from levylibor_jax.engines.exercise.switching import Switching, switching_of
from levylibor_jax.engines.exposure import exposure_on
from levylibor_jax.engines.simulation.evolution import Branching, Evolution, Observer, evolve
from levylibor_jax.engines.simulation.portfolios import deflated_holdings
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.engines.simulation.time_grid import step_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import safe_sqrt, sum_from
from levylibor_jax.support.closures import Closure
from levylibor_jax.support.programs import program

# Beside the exercise dates, the hedge is reset on this many steps.
RESETS = 32
# The swaps that are tracked: the next that can be entered, and those at these shares of the dates after it.
_LATER = np.array([0.0, 0.2, 0.5])


class TrackedSwaps(NamedTuple):
    """Today's terms of the tracked swaps, as [node, swap]."""

    annuity: Array
    moneyness: Array  # the strike less the rate
    rate: Array
    level: Array
    deviation: Array  # of the rate, from the node to the swap's own date
    horizon: Array  # the same, in years


class Opposition(NamedTuple):
    """Where both parties have a right."""

    allowed: Bool[Array, "node 2"]  # to the right's holder, and to the other
    rebates: Bonds  # for each node


class Nodes(eqx.Module):
    """The nodes of one trade: today, each exercise date, and resets of the hedge between."""

    step: Int[Array, " node"]  # -1 is today
    time: Float[Array, " node"]
    date: Int[Array, " node"]  # the next exercise date, or that of the node itself
    exercisable: Bool[Array, " node"]
    hedged: Bool[Array, " node"]  # until the next node
    due: TrackedSwaps  # from `date` on
    remaining: TrackedSwaps  # from the first date after the node
    # Today and after each step: the due swaps, their annuities, and then the same of the remaining ones.
    holdings: Float[Array, "step+1 12 bond"]
    exchange: Float[Array, "node 2"]  # how much of the due swap and of its annuity exercise gives
    sign: Array  # +1 for a payer
    side: Array
    switching: Switching | None
    opposition: Opposition | None

    @property
    def allowed(self) -> Bool[Array, "node *party"]:
        return self.exercisable if self.opposition is None else self.opposition.allowed


class ExerciseProblem(eqx.Module):
    """A batch of callables on one simulation."""

    scheme: Scheme
    nodes: Nodes  # with a first axis over the trades
    regressors: Closure | None  # the user's, or None


@program()
def exercised_swaps(market: TermStructure, right: Exercises) -> Underlying:
    """With their fees, unless there are other flows."""
    swaps = jax.vmap(lambda swap: underlying_of(market, swap))(right.swaps)
    if right.switched:
        return swaps
    return jax.vmap(functools.partial(with_payment, market))(swaps, right.fee_time, -right.sign * right.fee)


def nodes_of(scheme: Scheme, right: Exercises, resets: Int[Array, " reset"] | None = None) -> Nodes:
    """`resets` are steps up to the last decision, in the place of the usual even ones. Any past it fill up."""
    model, steps, live = scheme.model, scheme.steps, right.swaps.needed
    swaps = exercised_swaps(model, right)
    dates = jnp.arange(live.size)
    last = jnp.sum(live) - 1
    decided = step_of(scheme.grid, swaps.expiry)
    tracked = jnp.minimum(dates[:, None] + np.arange(3) + (_LATER * (last - dates[:, None])).astype(int), last)
    date_of_step = jnp.minimum(jnp.sum(decided < jnp.arange(steps.time.size + 1)[:, None], -1), last)

    if resets is None:
        resets = (decided[last] + 1) * jnp.arange(RESETS) // RESETS - 1
    candidates = jnp.append(resets, decided)
    order = jnp.argsort(candidates, stable=True)
    step = jnp.minimum(candidates[order], decided[last])
    exercisable = jnp.append(jnp.zeros(resets.size, bool), live)[order]
    time = jnp.append(0.0, scheme.grid.ends)[step + 1]
    date = date_of_step[jnp.maximum(step, 0)]

    held_model, held_steps, held_swaps = jax.lax.stop_gradient((model, steps, swaps))

    def variances(swap: Underlying, last_step: Array) -> Array:
        exposure = exposure_on(held_model, swap, held_steps, False)
        by_step = jnp.sum(exposure.cumulant_weights(held_model, 2) * exposure.rate[0] ** 2, -1)
        return jnp.append(sum_from(jnp.where(jnp.arange(by_step.size) <= last_step, by_step, 0.0)), 0.0)

    left = jax.lax.map(lambda pair: variances(*pair), (held_swaps, decided), batch_size=4)
    # Where the swap is not the payoff, options at today's money say the most.
    moneyness = (right.strike - swaps.rate) * (not right.switched)

    def terms(own: Array) -> TrackedSwaps:
        today = (x[own] for x in (swaps.annuity, moneyness, swaps.rate, swaps.level(model.shift)))
        return TrackedSwaps(*today, safe_sqrt(left[own, step[:, None] + 1]), swaps.expiry[own] - time[:, None])  # type: ignore[call-arg]

    exchange = jnp.stack([jnp.full(live.size, right.floating), right.floating * swaps.rate - right.strike], -1)
    rows = [jnp.concatenate([bonds.held, bonds.between], -1)[tracked] for bonds in (swaps.swap, swaps.fixed)]
    due_of_step = jnp.append(date_of_step[0], date_of_step[:-1])
    opposition = None
    if (opposed := right.opposed) is not None:
        rebates = jax.vmap(functools.partial(paid_at, model))(right.fee_time[date], opposed.rebate[date])
        opposition = Opposition(opposed.allowed[date] & exercisable[:, None], rebates)
    return Nodes(
        step,
        time,
        date,
        exercisable,
        jnp.append(jnp.diff(step) > 0, False),
        terms(tracked[date]),
        terms(tracked[date_of_step[step + 1]]),
        jnp.concatenate([row[at] for at in (due_of_step, date_of_step) for row in rows], 1),
        (right.sign * swaps.annuity[:, None] * exchange)[date],
        right.sign,
        right.side,
        switching_of(scheme, right, decided),
        opposition,
    )


def tracked_portfolios(
    problem: ExerciseProblem, key: Array, paths: int, past: Branching | None = None
) -> tuple[Evolution, Array]:
    """The paths, and at each node the deflated portfolios of the due swaps and then of the remaining ones."""
    nodes = problem.nodes

    @jax.checkpoint
    def portfolios(holdings: Array, row: Evolution) -> Array:
        return deflated_holdings(holdings, row.growths, row.variations, row.log_ratios)

    def read(about: tuple, row: Evolution) -> Array:
        return jax.lax.cond(about[0], portfolios, lambda *_: jnp.zeros((len(nodes.step), 12, paths)), about[1], row)

    holdings = nodes.holdings.swapaxes(0, 1)
    is_node = jnp.zeros(len(holdings), bool).at[nodes.step + 1].set(True)
    run = evolve(problem.scheme, key, paths, observer=Observer(read, (is_node, holdings)), past=past)
    return run, jax.vmap(lambda rows, step: rows[step + 1], (1, 0))(run.observed, nodes.step)

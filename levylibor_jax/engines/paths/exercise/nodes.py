"""The nodes of a callable: when its paths are read, what exercise gives there, and the swaps that remain."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from levylibor_jax.claims.rights import Exercises
from levylibor_jax.claims.underlying import Bonds, Underlying, paid_at, underlying_of, with_payment
from levylibor_jax.engines.analytic.jump_response import jump_response_on
from levylibor_jax.engines.paths.exercise.switching import Switching, switching_of
from levylibor_jax.engines.paths.plan import Plan
from levylibor_jax.engines.paths.terminal.bonds import holdings_in
from levylibor_jax.engines.paths.time_grid import TimeGrid, step_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import steps_at
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import safe_divide, safe_sqrt, sum_from

# Beside the exercise dates, the control is reset on this many steps.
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
    """The nodes of one trade: today, each exercise date, and resets of the control between."""

    step: Array  # as `step_of` gives it; -1 is today
    time: Float[Array, " node"]
    date: Int[Array, " node"]  # the next exercise date, or that of the node itself
    exercisable: Bool[Array, " node"]
    controlled: Bool[Array, " node"]  # until the next node
    due: TrackedSwaps  # from `date` on
    remaining: TrackedSwaps  # from the first date after the node
    # The due swaps, their annuities, and then the same of the remaining ones.
    holdings: Float[Array, "node 12 holding"]
    exchange: Float[Array, "node 2"]  # how much of the due swap and of its annuity exercise gives
    sign: Array  # +1 for a payer
    side: Array
    switching: Switching | None
    opposition: Opposition | None

    @property
    def allowed(self) -> Bool[Array, "node *party"]:
        return self.exercisable if self.opposition is None else self.opposition.allowed


@program()
def exercised_swaps(market: TermStructure, right: Exercises) -> Underlying:
    """With their fees, unless there are other flows."""
    swaps = jax.vmap(lambda swap: underlying_of(market, swap))(right.swaps)
    if right.switched:
        return swaps
    return jax.vmap(functools.partial(with_payment, market))(swaps, right.fee_time, -right.sign * right.fee)


def _variances_to_come(model: LevyLiborModel, grid: TimeGrid, swaps: Underlying) -> Float[Array, "date step+1"]:
    """The variance of each swap's frozen rate until its expiry, from today and from the end of each step."""
    starts = jnp.append(0.0, grid.ends[:-1])
    steps = steps_at(model, grid.ends - starts, (starts + grid.ends) / 2)

    def of_swap(swap: Underlying) -> Array:
        response = jump_response_on(model, swap, steps, False)
        variances = jnp.sum(response.cumulant_weights(model, 2) * response.rate[0] ** 2, -1)
        shares = jnp.clip(safe_divide(swap.expiry - starts, steps.duration), 0.0, 1.0)
        return jnp.append(sum_from(shares * variances), 0.0)

    return jax.lax.map(of_swap, swaps, batch_size=4)


@program(effort=QUICK)
def nodes_of(
    market: TermStructure, dynamics: LevyLiborModel, plan: Plan, right: Exercises, resets: Array | None = None
) -> Nodes:
    """`resets` are steps up to the last decision, in the place of the usual even ones. Any past it fill up."""
    grid = plan.grid
    live = right.swaps.needed
    swaps = exercised_swaps(market, right)
    dates = jnp.arange(live.size)
    last = jnp.sum(live) - 1
    decided = step_of(grid, swaps.expiry)
    tracked = jnp.minimum(dates[:, None] + np.arange(3) + (_LATER * (last - dates[:, None])).astype(int), last)

    if resets is None:
        resets = (decided[last] + 1) * jnp.arange(RESETS) // RESETS - 1
    candidates = jnp.append(resets, decided)
    order = jnp.argsort(candidates, stable=True)
    step = jnp.minimum(candidates[order], decided[last])
    exercisable = jnp.append(jnp.zeros(resets.size, bool), live)[order]
    date = jnp.minimum(jnp.sum(decided < step[:, None], -1), last)
    due = tracked[date]
    remaining = tracked[jnp.minimum(jnp.sum(decided <= step[:, None], -1), last)]

    # What is known today and after each step is interpolated to the nodes.
    weights = jnp.maximum(1 - jnp.abs(step[:, None] + 1 - jnp.arange(grid.ends.size + 1)), 0.0)
    time = weights @ jnp.append(0.0, grid.ends)
    variances = weights @ _variances_to_come(*jax.lax.stop_gradient((dynamics, grid, swaps))).T
    # Where the swap is not the payoff, options at today's money say the most.
    moneyness = (right.strike - swaps.rate) * (not right.switched)

    def terms(swap_rows: Array) -> TrackedSwaps:
        today = (x[swap_rows] for x in (swaps.annuity, moneyness, swaps.rate, swaps.level(dynamics.shift)))
        deviation = safe_sqrt(jnp.take_along_axis(variances, swap_rows, 1))
        return TrackedSwaps(*today, deviation, swaps.expiry[swap_rows] - time[:, None])  # type: ignore[call-arg]

    exchange = jnp.stack([jnp.full(live.size, right.floating), right.floating * swaps.rate - right.strike], -1)
    rows = [holdings_in(bonds, plan.reach) for bonds in (swaps.swap, swaps.fixed)]
    opposition = None
    if (opposed := right.opposed) is not None:
        rebates = jax.vmap(functools.partial(paid_at, market))(right.fee_time[date], opposed.rebate[date])
        opposition = Opposition(opposed.allowed[date] & exercisable[:, None], rebates)
    return Nodes(
        step,
        time,
        date,
        exercisable,
        jnp.append(jnp.diff(step) > 0, False),
        terms(due),
        terms(remaining),
        jnp.concatenate([row[swap_rows] for swap_rows in (due, remaining) for row in rows], 1),
        (right.sign * swaps.annuity[:, None] * exchange)[date],
        right.sign,
        right.side,
        switching_of(market, right, decided),
        opposition,
    )

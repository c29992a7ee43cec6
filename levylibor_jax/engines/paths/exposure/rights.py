"""A right's value on a path: by the exercise rule's regression until it is used, and then exactly.

An outcome is a date and the party that exercises on it. The last outcome is that nobody does.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from levylibor_jax.claims.coupon_blocks import as_leg
from levylibor_jax.claims.linear import KnownPayments
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.engines.paths.exposure.coupons import CouponBook, Portfolios, held_by_row, values_of_portfolios
from levylibor_jax.engines.paths.exposure.right_nodes import Regressed, RightNodes, regressed_right
from levylibor_jax.engines.paths.exposure.strips import LEAST_VALUE, Strip, flows_left, node_of, regressed
from levylibor_jax.engines.paths.exposure.timeline import PathValues
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.support.arrays import AnyArray, safe_divide


class Outcomes(eqx.Module):
    """What the trade has in each."""

    swaps: Portfolios  # with the fees
    decided: Float[AnyArray, " outcome"]  # the steps; past the last step for the last outcome
    settled: Float[AnyArray, " outcome"]  # the same, for the payment of a right that is settled in cash
    strips: tuple[Strip, ...]
    paid: tuple[Float[AnyArray, "outcome flow"], ...]  # of each strip


class PathRight(eqx.Module):
    outcomes: Outcomes
    regression: RightNodes
    switches_on: Bool[AnyArray, ""]


class History(NamedTuple):
    """What the rule does on each path, and what it would have done."""

    outcome: Int[Array, " path"]
    if_held: Int[Array, "outcome-1 path"]  # the outcome, if that date were passed over
    # About the density of that party's margin at 0, where the date is reached. Negative if they hold the right.
    kernel: Float[Array, "outcome-1 path"] | None


class Alternatives(NamedTuple):
    """The trade's estimates, without any switched flow that has fixed."""

    entered: Float[Array, "time path"]  # after exercise, beside the swap
    unexercised: Float[Array, "time path"]
    units: Float[Array, "outcome-1 path"]


def parties_of(right: Exercises) -> int:
    return 1 if right.opposed is None else 2


def swaps_delivered(right: Exercises) -> CouponBook:
    """A portfolio for each outcome."""
    dates = right.fee.size
    held = right.side * right.sign * right.swaps.needed[:, None]
    fee = as_leg(KnownPayments(right.fee_time[:, None], np.ones(1))).coupons
    parts = []
    for party in range(parties_of(right)):
        outcome = party * dates + np.arange(dates)[:, None]
        paid = right.fee - (right.opposed.rebate if party and right.opposed else 0.0)
        parts += [
            held_by_row(right.swaps.floating, right.floating * held, 0.0, outcome),
            held_by_row(right.swaps.fixed, -right.floating * held, -right.strike * held, outcome),
            held_by_row(fee, 0.0, (-right.side * paid * right.swaps.needed)[:, None], outcome),
        ]
    return CouponBook(parts, parties_of(right) * dates + 1)


def _history(right: RightNodes, found: Regressed, date_nodes: Int[Array, " date"]) -> History:
    is_live = jnp.arange(date_nodes.size) < jnp.sum(right.nodes.exercisable)
    margins = jnp.where(is_live[:, None], found.margins[date_nodes].swapaxes(0, 1), -jnp.inf)
    parties, dates, _ = margins.shape
    none = parties * dates
    exercises = jnp.any(margins > 0, 0)
    chosen = jnp.arange(dates)[:, None] + dates * (margins[0] <= 0)

    def earlier(later: Array, date: tuple) -> tuple[Array, Array]:
        is_used, own = date
        return jnp.where(is_used, own, later), later

    outcome, if_held = jax.lax.scan(earlier, jnp.full(margins.shape[-1], none), (exercises, chosen), reverse=True)
    if_held = jnp.tile(if_held, (parties, 1))
    if right.widths is None:
        return History(outcome, if_held, None)
    reached = jnp.cumsum(exercises, 0) == exercises
    widths = right.widths[date_nodes].T[..., None]
    density = safe_divide(jnp.maximum(widths - jnp.abs(margins), 0.0), widths**2)
    kernel = right.nodes.side * np.array([1.0, -1.0])[:parties, None, None] * density * reached
    return History(outcome, if_held, kernel.reshape(none, -1))


def of_outcome(by_outcome: Float[Array, "*time outcome path"], outcome: Int[Array, " path"]) -> Array:
    return jnp.take_along_axis(by_outcome, outcome.reshape(*[1] * (by_outcome.ndim - 1), -1), -2)[..., 0, :]


class Realised(NamedTuple):
    totals: Float[Array, "outcome path"]  # all that the trade has of each outcome
    by_flow: list[Float[Array, "flow path"]]  # of each strip
    # In the path's own outcome: its swap; the switched flows that have fixed and are unpaid; and those yet to fix.
    swap: Float[Array, "time path"]
    known: Float[Array, "time path"]
    to_come: Float[Array, "time path"]

    @property
    def whole(self) -> Float[Array, "time path"]:
        return self.swap + self.known + self.to_come


def realised_of(
    scheme: Scheme, outcomes: Outcomes, paths: Evolution, steps: Array, outcome: Array, *, at_once: bool = False
) -> Realised:
    swaps = values_of_portfolios(outcomes.swaps, paths, steps, outcome, outcomes.decided[0], at_once=at_once)
    at_decisions = paths.at(paths.bonds, jnp.minimum(outcomes.decided, len(paths.bonds) - 2))
    payoffs = jnp.einsum("oh,ohp->op", outcomes.swaps.holdings[0], at_decisions)
    is_decided = outcomes.decided[outcome] <= steps[:, None]
    swap = jnp.where(is_decided, swaps, of_outcome(payoffs, outcome))
    by_flow = [strip.flows.by_flow(scheme, paths) for strip in outcomes.strips]
    known = to_come = jnp.zeros_like(swap)
    for strip, paid, flows in zip(outcomes.strips, outcomes.paid, by_flow, strict=True):
        own_known, own_to_come = flows_left(strip, paths, steps, flows * paid[outcome].T)
        known = known + own_known
        to_come = to_come + own_to_come
        payoffs = payoffs + paid @ flows
    unsettled = steps[:, None] < outcomes.settled[outcome]
    return Realised(payoffs, by_flow, *(unsettled * value for value in (swap, known, to_come)))


def values_of_right(
    scheme: Scheme, right: PathRight, paths: Evolution, steps: Array
) -> tuple[PathValues, History, Alternatives]:
    outcomes = right.outcomes
    nodes = right.regression.nodes
    found = regressed_right(scheme, right.regression, paths)
    parties = found.margins.shape[1]
    (date_nodes,) = jnp.nonzero(nodes.exercisable, size=(outcomes.decided.size - 1) // parties)
    history = _history(right.regression, found, date_nodes)
    realised = realised_of(scheme, outcomes, paths, steps, history.outcome)

    node = node_of(nodes.step, steps)
    option = found.option if nodes.opposition is not None else jnp.maximum(found.option, LEAST_VALUE)
    option = nodes.side * option[node] * (steps < nodes.step[-1])[:, None]
    pairs = zip(outcomes.strips, realised.by_flow, strict=True)
    strips = sum(regressed(scheme, strip, paths, steps, flows)[0] for strip, flows in pairs) + jnp.zeros_like(option)
    entered = right.switches_on * strips
    unexercised = option + strips - entered

    is_decided = outcomes.decided[history.outcome] <= steps[:, None]
    # The few flows that outlast a cancellation are taken as the path has them.
    unsettled = steps[:, None] < outcomes.settled[history.outcome]
    exercised = realised.swap + jnp.where(right.switches_on, unsettled * strips, realised.to_come)
    estimate = realised.known + jnp.where(is_decided, exercised, unexercised)

    outcome_nodes = jnp.tile(date_nodes, parties)
    each = jnp.arange(nodes.step.size)
    is_held = each[:, None] < jnp.append(outcome_nodes, each.size)[history.outcome]
    increments = (each >= node[:, None]) @ jnp.where(is_held, found.increments, 0.0)
    values = PathValues(estimate, realised.whole - nodes.side * increments)
    return values, history, Alternatives(entered, unexercised, found.units[outcome_nodes])

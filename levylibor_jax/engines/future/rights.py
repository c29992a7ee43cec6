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
from levylibor_jax.engines.exercise.problem import ExerciseProblem, Nodes
from levylibor_jax.engines.exercise.regressors import NodeValues
from levylibor_jax.engines.exercise.rule import Rule, advantage_of, fitted_values
from levylibor_jax.engines.exercise.shared_paths import values_on
from levylibor_jax.engines.future.coupons import CouponBook, Portfolios, held_by_row, values_of_portfolios
from levylibor_jax.engines.future.paths import FuturePaths, Values
from levylibor_jax.engines.future.strips import LEAST_VALUE, Strip, flows_left, node_of, regressed
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.support.arrays import AnyArray, rows_of, safe_divide
from levylibor_jax.support.closures import Closure

# Of the kernel round an exercise boundary, as a share of the mean margin on the nearer side of it.
_KERNEL_WIDTH = 0.4


class Outcomes(eqx.Module):
    """What the trade has in each."""

    swaps: Portfolios  # with the fees
    decided: Int[AnyArray, " outcome"]  # the steps; past the last step for the last outcome
    strips: tuple[Strip, ...]
    paid: tuple[Float[AnyArray, "outcome flow"], ...]  # of each strip


class PathRight(eqx.Module):
    outcomes: Outcomes
    nodes: Nodes  # as a batch of one
    regressors: Closure | None
    switches_on: Bool[AnyArray, ""]
    rule: Rule | None = None
    widths: Float[AnyArray, "party date"] | None = None


class History(NamedTuple):
    """What the rule does on each path, and what it would have done."""

    outcome: Int[Array, " path"]
    if_held: Int[Array, "outcome-1 path"]  # the outcome, if that date were passed over
    # About the density of that party's margin at 0, where the date is reached. It is negative if they gain by our loss.
    kernel: Float[Array, "outcome-1 path"]


class Alternatives(NamedTuple):
    """The trade's estimates, without any switched flow that has fixed."""

    exercised: Float[Array, "time outcome path"]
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


def right_node_values(scheme: Scheme, right: PathRight, paths: FuturePaths) -> NodeValues:
    return rows_of(values_on(ExerciseProblem(scheme, right.nodes, right.regressors), paths.run), 0)


def _margins(right: PathRight, seen: NodeValues, holding: Array) -> tuple[Array, Array, Array]:
    """By party and date: exercise's gain per unit, or -inf where it is barred. Also the dates' units and nodes."""
    nodes = rows_of(right.nodes, 0)
    parties = 1 if nodes.opposition is None else 2
    dates = (right.outcomes.decided.size - 1) // parties
    (node,) = jnp.nonzero(nodes.exercisable, size=dates)
    advantage = advantage_of(seen, holding, nodes.switching is not None)
    gains = [advantage] if seen.rebates is None else [advantage, -advantage - seen.rebates]
    allowed = nodes.allowed.reshape(-1, parties)[node].T & (jnp.arange(dates) < jnp.sum(nodes.exercisable))
    units = jnp.abs(seen.units[node])
    return jnp.where(allowed[..., None], safe_divide(jnp.stack(gains)[:, node], units), -jnp.inf), units, node


def kernel_widths(right: PathRight, rule: Rule, pilot: NodeValues) -> Float[Array, "party date"]:
    margins, units, _ = _margins(right, pilot, fitted_values(rule, pilot).holding)
    margins = jnp.nan_to_num(margins, neginf=0.0)
    sides = jnp.stack([margins > 0, margins < 0]) * units
    return _KERNEL_WIDTH * jnp.min(safe_divide(jnp.sum(sides * jnp.abs(margins), -1), jnp.sum(sides, -1)), 0)


def _history(right: PathRight, margins: Float[Array, "party date path"]) -> History:
    assert right.widths is not None
    parties, dates, _ = margins.shape
    none = parties * dates
    exercises = jnp.any(margins > 0, 0)
    chosen = jnp.arange(dates)[:, None] + dates * jnp.argmax(margins > 0, 0)

    def earlier(later: Array, date: tuple) -> tuple[Array, Array]:
        is_used, own = date
        return jnp.where(is_used, own, later), later

    outcome, if_held = jax.lax.scan(earlier, jnp.full(margins.shape[-1], none), (exercises, chosen), reverse=True)
    reached = jnp.cumsum(exercises, 0) == exercises
    widths = right.widths[..., None]
    density = safe_divide(jnp.maximum(widths - jnp.abs(margins), 0.0), widths**2)
    kernel = right.nodes.side[0] * np.array([1.0, -1.0])[:parties, None, None] * density * reached
    return History(outcome, jnp.tile(if_held, (parties, 1)), kernel.reshape(none, -1))


def of_outcome(by_outcome: Float[Array, "*time outcome path"], outcome: Int[Array, " path"]) -> Array:
    return jnp.take_along_axis(by_outcome, outcome.reshape(*[1] * (by_outcome.ndim - 1), -1), -2)[..., 0, :]


class Realised(NamedTuple):
    swaps: Float[Array, "time outcome path"]
    totals: Float[Array, "outcome path"]  # all that the trade has of each outcome
    by_flow: list[Float[Array, "flow path"]]  # of each strip
    # In the path's own outcome: its swap; the switched flows that have fixed and are unpaid; and those yet to fix.
    swap: Float[Array, "time path"]
    known: Float[Array, "time path"]
    to_come: Float[Array, "time path"]

    @property
    def whole(self) -> Float[Array, "time path"]:
        return self.swap + self.known + self.to_come


def realised_of(scheme: Scheme, outcomes: Outcomes, paths: FuturePaths, steps: Array, outcome: Array) -> Realised:
    swaps, holdings = values_of_portfolios(outcomes.swaps, paths, steps)
    at_decisions = paths.run.observed[jnp.minimum(outcomes.decided, len(paths.bank) - 1)]
    payoffs = jnp.einsum("oh,ohp->op", holdings, at_decisions)
    is_decided = outcomes.decided[outcome] <= steps[:, None]
    swap = jnp.where(is_decided, of_outcome(swaps, outcome), of_outcome(payoffs, outcome))
    by_flow = [strip.flows.by_flow(scheme, paths.run) for strip in outcomes.strips]
    known = to_come = jnp.zeros_like(swap)
    for strip, paid, flows in zip(outcomes.strips, outcomes.paid, by_flow, strict=True):
        own_known, own_to_come = flows_left(strip, paths, steps, flows * paid[outcome].T)
        known = known + own_known
        to_come = to_come + own_to_come
        payoffs = payoffs + paid @ flows
    return Realised(swaps, payoffs, by_flow, swap, known, to_come)


def values_of_right(
    scheme: Scheme, right: PathRight, paths: FuturePaths, steps: Array
) -> tuple[Values, History, Alternatives]:
    assert right.rule is not None
    outcomes = right.outcomes
    nodes = rows_of(right.nodes, 0)
    seen = right_node_values(scheme, right, paths)
    fitted = fitted_values(right.rule, seen)
    margins, units, date_nodes = _margins(right, seen, fitted.holding)
    history = _history(right, margins)
    realised = realised_of(scheme, outcomes, paths, steps, history.outcome)

    node = node_of(nodes.step, steps)
    option = fitted.holding - fitted.lapsing if outcomes.strips else fitted.holding
    if nodes.opposition is None:
        option = jnp.maximum(option, LEAST_VALUE)
    option = nodes.side * option[node] * (steps < nodes.step[-1])[:, None]
    pairs = zip(outcomes.strips, realised.by_flow, strict=True)
    strips = sum(regressed(scheme, strip, paths, steps, flows)[0] for strip, flows in pairs) + jnp.zeros_like(option)
    entered = right.switches_on * strips
    unexercised = option + strips - entered

    is_decided = outcomes.decided[history.outcome] <= steps[:, None]
    # The few flows that outlast a cancellation are taken as the path has them.
    exercised = realised.swap + jnp.where(right.switches_on, strips, realised.to_come)
    estimate = realised.known + jnp.where(is_decided, exercised, unexercised)

    last_node = jnp.append(jnp.tile(date_nodes, len(margins)), nodes.step.size)[history.outcome]
    each = jnp.arange(nodes.step.size)
    gains = (each >= node[:, None]) @ jnp.where(each[:, None] < last_node, fitted.gains, 0.0)
    alternatives = Alternatives(realised.swaps + entered[:, None], unexercised, jnp.tile(units, (len(margins), 1)))
    return Values(estimate, realised.whole - nodes.side * gains), history, alternatives

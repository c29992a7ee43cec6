"""Longstaff and Schwartz's exercise rule, fitted with control variates. See "Early exercise" in docs/mathematics.md."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from levylibor_jax.engines.paths.exercise.regressors import NodeValues
from levylibor_jax.support.arrays import safe_divide

# Of the spline in the first regressor, in mean distances from its mean.
_KNOTS = np.array([-2.5, -1.5, -0.75, 0.0, 0.75, 1.5, 2.5])[:, None]
_RIDGE = 1e-8
# Where a few paths make the whole value, controls that differ on those alone must not take large weights of both signs.
_RIDGE_OF_ONE_PATH = 0.1
# Large controls that cancel cost a price nothing, but no longer cancel when one rate moves, and so shake the Greeks.
_STEADY_RIDGE = 1e-2
_BOUNDARY_PATHS = 4096


class Rule(NamedTuple):
    """For one trade, with a first axis over its nodes."""

    centre: Float[Array, "*node regressor"]
    scale: Float[Array, "*node regressor"]
    continuation: Float[Array, "*node basis"]  # gives the continuation value
    lapse_value: Float[Array, "*node basis"]  # and of never exercising
    control: Float[Array, "*node control"]
    steady_control: Float[Array, "*node control"]  # for the Greeks
    boundary: Float[Array, "*node"]  # the swap rate beyond which as many paths lie as the rule exercises


def _design(centre: Array, scale: Array, seen: NodeValues) -> tuple[Array, Array]:
    """The basis and the controls at one node. All grow no faster than the swap, so no path dominates a fit."""
    z = (seen.regressors - centre[:, None]) * scale[:, None]
    distance = z[0] - _KNOTS
    others = z[1:]
    hinges = jnp.sqrt(distance**2 + 0.25)
    slopes = distance / hinges
    middle = slopes[len(slopes) // 2]
    basis = jnp.concatenate([jnp.ones_like(z[:1]), z, hinges, jnp.sqrt(1 + others**2), others * middle])
    controls = [seen.controls, seen.controls[0] * slopes, seen.controls[1:3] * middle, seen.gamma_controls]
    return basis * seen.units, jnp.concatenate(controls)


def advantage_of(seen: NodeValues, continuation: Array, with_flows: bool) -> Array:
    """What exercise gains over holding on. With flows, `continuation` counts from a payoff that is not known yet."""
    if with_flows:
        return -continuation
    return seen.payoffs - (jnp.maximum(continuation, 0.0) if seen.rebates is None else continuation)


def _exercises(seen: NodeValues, continuation: Array, allowed: Array, with_flows: bool) -> tuple[Array, Array]:
    """The paths on which the trade ends, and the payoff if it does."""
    advantage = advantage_of(seen, continuation, with_flows)
    if seen.rebates is None:
        return allowed & (advantage > 0), seen.payoffs
    chosen = allowed[0] & (advantage > 0)
    forced = allowed[1] & (advantage + seen.rebates < 0) & ~chosen
    return chosen | forced, seen.payoffs + jnp.where(forced, seen.rebates, 0.0)


def _concentration(values: Float[Array, " path"]) -> Array:
    """1 over the count of paths that make up their variance."""
    squares = (values - jnp.mean(values)) ** 2
    return safe_divide(squares @ squares, jnp.sum(squares) ** 2)


def _least_squares(basis: Array, controls: Array, gammas: int, targets: Array) -> tuple[Array, Array, Array]:
    """For each target, its coefficients in the basis, its control, and its control under a heavier ridge.

    That one leaves out the last controls, which are the `gammas`.
    """
    columns = jnp.concatenate([basis, controls])
    products, moments = columns @ columns.T, columns @ targets.T
    size = jnp.diagonal(products)
    inverse = jnp.where(size > 1e-24, jax.lax.rsqrt(jnp.maximum(size, 1e-24)), 0.0)
    counts = [len(basis), len(controls) - gammas, gammas]
    ridges = np.repeat([[_RIDGE, _RIDGE, _RIDGE], [_RIDGE, _STEADY_RIDGE, 1e30]], counts, 1)
    # The deltas' controls are measured against the first, the whole swap's, as that is how large they can become.
    is_delta, is_gamma = np.repeat(np.eye(3)[1:], counts, 1)
    stiffness = is_delta * jnp.maximum(size[len(basis)] * inverse**2, 1.0) + is_gamma
    ridges = ridges + stiffness * _RIDGE_OF_ONE_PATH * _concentration(targets[0]) ** 2
    scaled = products * inverse * inverse[:, None] + ridges[:, None] * np.eye(size.size)
    close, steady = jnp.linalg.solve(scaled, inverse[:, None] * moments).mT * inverse
    return close[:, : len(basis)], close[:, len(basis) :], steady[:, len(basis) :]


def fit_nodes(
    to_come: Float[Array, "2 path"], pilot: NodeValues, exercisable: Array, sign: Array, *, with_flows: bool
) -> tuple[Float[Array, "2 path"], Rule]:
    """From the last node to the first, what is to come is regressed on the basis and on the controls' increments.

    Taking those off leaves little noise for the earlier nodes. What is to come is by the rule, and if it lapses.
    """

    def earlier(to_come: Float[Array, "2 path"], node: tuple) -> tuple:
        seen = jax.tree.map(lambda x: x.astype(float), node[0])
        allowed = node[1]
        weights = jnp.abs(seen.units) / jnp.sum(jnp.abs(seen.units))
        centre = seen.regressors @ weights
        distance = jnp.abs(seen.regressors - centre[:, None]) @ weights
        scale = safe_divide(1.0 * (distance > 1e-5 * jnp.abs(centre) + 1e-9), distance)
        basis, controls = _design(centre, scale, seen)
        targets = to_come - seen.payoffs * with_flows
        values, sizes, steady = _least_squares(basis, controls, len(seen.gamma_controls), targets)
        exercised, payoffs = _exercises(seen, values[0] @ basis, allowed, with_flows)
        controlled = to_come - sizes @ controls

        share = jnp.mean(exercised[:_BOUNDARY_PATHS])
        edge = jax.lax.cond(
            (share > 0) & (share < 1) & (not with_flows and seen.rebates is None),
            lambda: sign * jnp.quantile(sign * seen.rates[:_BOUNDARY_PATHS], 1 - share),
            lambda: jnp.array(jnp.nan, float),
        )
        rule = Rule(centre, scale, values[0], values[1], sizes[0], steady[0], edge)
        return controlled.at[0].set(jnp.where(exercised, payoffs, controlled[0])), rule

    return jax.lax.scan(earlier, to_come, (pilot._replace(lapse=None), exercisable), reverse=True)  # type: ignore[arg-type]


def fit_rule(pilot: NodeValues, exercisable: Array, sign: Array, *, with_flows: bool) -> tuple[Rule, Array]:
    """With the pilot's own price."""
    lapse = jnp.stack([pilot.lapse] * 2).astype(float)
    to_come, rule = fit_nodes(lapse, pilot, exercisable, sign, with_flows=with_flows)
    return rule, jnp.mean(to_come[0])


class Fitted(NamedTuple):
    continuation: Float[Array, "node path"]
    lapse_value: Float[Array, "node path"]
    increments: Float[Array, "node path"]  # of the control, until the next node


def fitted_values(rule: Rule, seen: NodeValues) -> Fitted:
    def at_node(node: tuple) -> Fitted:
        rule, seen = node
        basis, controls = _design(rule.centre, rule.scale, seen)
        return Fitted(rule.continuation @ basis, rule.lapse_value @ basis, rule.control @ controls)

    return jax.lax.map(at_node, (rule, seen._replace(lapse=None)))  # type: ignore[arg-type]


class Decisions(NamedTuple):
    exercises: Bool[Array, "node path"]
    alone: Bool[Array, "node path"]  # if that date were the only one
    increments: Float[Array, "node path"]  # of the control
    payoffs: Float[Array, "node path"]


def decisions_of(rule: Rule, seen: NodeValues, exercisable: Array, with_flows: bool) -> Decisions:
    def at_node(node: tuple) -> Decisions:
        rule, seen, allowed = node
        basis, controls = _design(rule.centre, rule.scale, seen)
        exercises, payoffs = _exercises(seen, rule.continuation @ basis, allowed, with_flows)
        alone, _ = _exercises(seen, rule.lapse_value @ basis, allowed, with_flows)
        return Decisions(exercises, alone, rule.control @ controls, payoffs)

    return jax.lax.map(at_node, (rule, seen._replace(lapse=None), exercisable))  # type: ignore[arg-type]


def outcome(seen: NodeValues, decided: Decisions, first: Array | int = -1) -> tuple[Array, Array]:
    """Follow the rule after the node `first`. It gives the payoff less the control's increments, and the stop."""
    node = jnp.arange(len(seen.payoffs))[:, None]
    stop = jnp.min(jnp.where(decided.exercises & (node > first), node, node.size), 0)
    amounts = jnp.where(
        node == stop, decided.payoffs, jnp.where((node >= first) & (node < stop), -decided.increments, 0.0)
    )
    return jnp.ones(node.size) @ amounts + jnp.where(stop == node.size, seen.lapse, 0.0), node == stop


def without_controls(rule: Rule) -> Rule:
    """For a simulation that takes no martingales as control variates."""
    return rule._replace(control=0 * rule.control, steady_control=0 * rule.control)

"""The gradient of CVA, by automatic differentiation along each path.

Signs and regressions are held fixed, which has no first-order effect. An exercise boundary has one, since exposure
jumps there. It adds the mean jump, times the density of the exercise margin at 0, times that margin's derivative.

Collateral follows an earlier value. A path's own flows stand for that value only under a weight that was known then, so
options take the mean of its weight among the paths of about that value.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.engines.paths.evolver import Cotangent, Evolver, value_and_cotangents
from levylibor_jax.engines.paths.exposure.coupons import Amounts, Portfolios, values_of_portfolios, with_amounts
from levylibor_jax.engines.paths.exposure.layout import LaidOut, NettingLayout
from levylibor_jax.engines.paths.exposure.margining import (
    Reading,
    balance_of,
    cash_at,
    moved_earlier,
    net_of_collateral,
)
from levylibor_jax.engines.paths.exposure.profiles import netted_values, summarised, with_right
from levylibor_jax.engines.paths.exposure.rights import Alternatives, History, Outcomes, of_outcome, realised_of
from levylibor_jax.engines.paths.exposure.strips import Strip, flows_left
from levylibor_jax.engines.paths.exposure.timeline import PathValues
from levylibor_jax.engines.paths.flows import PathFlows, path_flows
from levylibor_jax.engines.paths.gradients import gradient_in_model, pull_back_of
from levylibor_jax.engines.paths.settings import key_of
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.model.between import discounts_at
from levylibor_jax.model.term_structure import rates_only
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.blocks import added, plus
from levylibor_jax.runtime.compiler_options import QUICK, WIDE
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import PathRange, Saved, over_paths
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import AnyArray, altered, safe_divide

Weights = Float[Array, "time path"]
# The paths that measure the jumps at exercise boundaries: a share of all, and at least so many.
_BOUNDARY_SHARE = 1 / 8
_BOUNDARY_PATHS = 2048
_BOUNDARY_STREAM = 2
_PATHS_OF_ONE_VALUE = 256


class Cotangents(NamedTuple):
    """CVA's cotangents of all that was prepared from the model."""

    scheme: Scheme
    amounts: list[Amounts]  # of each of the netting set's books
    flows: list[PathFlows]  # of each of its strips
    discounts: Float[Array, " time"]


@program(effort=WIDE, small=None)
def _jump_sums(
    outcomes: Outcomes,
    notional: Array,
    history: History,
    values: Alternatives,
    total: PathValues,
    paths: Evolution,
    steps: Array,
    reading: Reading,
    draws: Draws,
) -> Float[Array, "2 outcome-1"]:
    assert history.kernel is not None
    swaps = values_of_portfolios(outcomes.swaps, paths, steps)

    def estimate(outcome: Array) -> Array:
        is_decided = outcomes.decided[outcome] <= steps[:, None]
        entered = (of_outcome(swaps, outcome) + values.entered) * (steps[:, None] < outcomes.settled[outcome])
        return jnp.where(is_decided, entered, values.unexercised)

    others = total.estimate - notional * estimate(history.outcome)

    def loss(outcome: Array) -> Float[Array, " path"]:
        value = others + notional * estimate(outcome)
        return reading.losses[0] @ jnp.maximum(
            net_of_collateral(PathValues(value, value), paths, steps, reading).estimate, 0.0
        )

    def jump(choice: tuple) -> Array:
        outcome, if_held = choice
        return loss(jnp.full_like(if_held, outcome)) - loss(if_held)

    jumps = jax.lax.map(jump, (jnp.arange(len(history.if_held)), history.if_held))
    return jnp.sum(draws.counted * jnp.abs(history.kernel) * jnp.stack([jumps, values.units]), -1)


def _read_jumps(shared: tuple[Evolver, LaidOut, Reading], draws: Draws) -> Saved:
    """For each right, near its boundaries: what exercise adds to CVA; and the units, to divide that by."""
    evolver, trades, reading = shared
    reader = evolver.reader
    paths = evolver.paths(draws)
    total, _ = netted_values(trades, reader, paths)
    sums = []
    for right, notional in zip(trades.rights, trades.right_notionals, strict=True):
        _, history, values = with_right(total, reader, right, notional, paths, trades.steps)
        sums.append(_jump_sums(right.outcomes, notional, history, values, total, paths, trades.steps, reading, draws))
    return Saved(sums)


def boundary_jumps(layout: NettingLayout, trades: LaidOut, devices: Devices) -> list[np.ndarray]:
    """For each right and each of its outcomes, the mean jump of CVA at the exercise boundary."""
    if not trades.rights:
        return []
    count = max(math.ceil(_BOUNDARY_SHARE * layout.method.paths), _BOUNDARY_PATHS)
    paths = PathRange(key_of(layout.method), _BOUNDARY_STREAM, count, layout.plan.chunk)
    sums = to_host(over_paths(_read_jumps, (layout.evolver, trades, layout.reading), paths, devices=devices).sums)
    return [jumps / np.maximum(units, 1e-300) for jumps, units in sums]


@program(effort=QUICK, small=None)
def _weights(
    total: PathValues, paths: Evolution, steps: Array, reading: Reading, draws: Draws
) -> tuple[Weights, Weights]:
    """CVA's weights on each time's value: as the exposure, and as what the collateral of a later time follows."""
    is_exposed = net_of_collateral(total, paths, steps, reading).estimate > 0
    weights = reading.losses[0, :, None] * is_exposed * draws.counted
    if reading.margining is None:
        return weights, jnp.zeros_like(weights)
    balance = balance_of(total.estimate, paths, steps, reading)
    return weights, moved_earlier(weights * balance.growth * (balance.called != 0), reading.margining)


@program(effort=QUICK, small=None)
def _in_money(total: PathValues, paths: Evolution, steps: Array, reading: Reading) -> Array:
    return safe_divide(total.estimate, cash_at(paths, steps, reading))


def _read_weights(shared: tuple[Evolver, LaidOut, Reading], draws: Draws) -> Saved:
    evolver, trades, reading = shared
    paths = evolver.paths(draws)
    terms = (netted_values(trades, evolver.reader, paths)[0], paths, trades.steps, reading)
    return Saved(by_path=(_weights(*terms, draws)[1], _in_money(*terms)))


def expected_weights(layout: NettingLayout, trades: LaidOut, devices: Devices) -> np.ndarray | None:
    """The collateral's weights on each time's value, given that value. None where no option needs them."""
    if layout.reading.margining is None or not (trades.strips or trades.rights):
        return None
    shared = (layout.evolver, trades, layout.reading)
    weights, values = to_host(over_paths(_read_weights, shared, layout.paths, devices=devices).by_path)
    count = weights.shape[1]
    groups = np.argsort(np.argsort(values, 1), 1) * max(count // _PATHS_OF_ONE_VALUE, 1) // count
    return np.stack(
        [(np.bincount(group, row) / np.bincount(group))[group] for group, row in zip(groups, weights, strict=True)]
    )


@program(effort=WIDE, small=None)
def _linear_cotangents(
    reader: Scheme,
    linear: Portfolios,
    paths: Evolution,
    steps: Array,
    total: PathValues,
    reading: Reading,
    draws: Draws,
    expected: Weights | None,
) -> tuple[tuple[Amounts, Array], Cotangent, Weights]:
    """With those of the collateral's thresholds and interest; and the weights that the options take."""
    weights, followed = _weights(total, paths, steps, reading, draws)

    def objective(prepared: tuple[Amounts, Array], _: Scheme, paths: Evolution) -> Array:
        amounts, discounts = prepared
        values = values_of_portfolios(with_amounts(linear, amounts), paths, steps, at_once=True)
        if reading.margining is None:
            return jnp.vdot(weights, values)
        held = balance_of(total.estimate, paths, steps, reading._replace(discounts=discounts)).held
        return jnp.vdot(weights - followed, values) - jnp.vdot(weights, held)

    _, in_own, shared = value_and_cotangents(objective, (linear.amounts, reading.discounts), reader, paths)
    return in_own, shared, weights if expected is None else weights - expected * draws.counted


@program(effort=WIDE, small=None)
def _strip_cotangents(
    so_far: Cotangent, reader: Scheme, strip: Strip, notional: Array, paths: Evolution, steps: Array, weights: Weights
) -> tuple[PathFlows, Cotangent]:
    def objective(flows: PathFlows, scheme: Scheme, paths: Evolution) -> Array:
        known, to_come = flows_left(strip, paths, steps, flows.by_flow(scheme, paths))
        return notional * jnp.vdot(weights, known + to_come)

    _, in_flows, shared = value_and_cotangents(objective, strip.flows, reader, paths)
    return in_flows, plus(so_far, shared)


@program(effort=WIDE, small=None)
def _right_cotangents(
    so_far: Cotangent,
    reader: Scheme,
    outcomes: Outcomes,
    notional: Array,
    paths: Evolution,
    steps: Array,
    weights: Weights,
    history: History,
    jumps: Array,
    draws: Draws,
) -> tuple[tuple[Amounts, list[PathFlows]], Cotangent]:
    assert history.kernel is not None
    on_boundary = jumps[:, None] * history.kernel * draws.counted

    def objective(prepared: tuple, scheme: Scheme, paths: Evolution) -> Array:
        amounts, flows = prepared
        strips = tuple(altered(strip, flows=x) for strip, x in zip(outcomes.strips, flows, strict=True))
        moved = altered(outcomes, swaps=with_amounts(outcomes.swaps, amounts), strips=strips)
        realised = realised_of(scheme, moved, paths, steps, history.outcome, at_once=True)
        margins = realised.totals[:-1] - jnp.take_along_axis(realised.totals, history.if_held, 0)
        return notional * jnp.vdot(weights, realised.whole) + jnp.vdot(on_boundary, margins)

    prepared = (outcomes.swaps.amounts, [strip.flows for strip in outcomes.strips])
    _, in_own, shared = value_and_cotangents(objective, prepared, reader, paths)
    return in_own, plus(so_far, shared)


def read_with_cotangents(
    shared: tuple[Evolver, LaidOut, Reading, list[Array]], draws: Draws, expected: Weights | None = None
) -> Saved:
    """What `summarised` saves, with the cotangents of CVA beside its sums."""
    evolver, trades, reading, jumps = shared
    reader, steps = evolver.reader, trades.steps
    paths, pull_back = evolver.paths_for_gradient(draws)
    total, histories = netted_values(trades, reader, paths)
    (in_linear, in_discounts), so_far, weights = _linear_cotangents(
        reader, trades.linear, paths, steps, total, reading, draws, expected
    )
    amounts = [in_linear]
    flows = []
    for strip, notional in zip(trades.strips, trades.strip_notionals, strict=True):
        in_flows, so_far = _strip_cotangents(so_far, reader, strip, notional, paths, steps, weights)
        flows.append(in_flows)
    for right, notional, history, jump in zip(trades.rights, trades.right_notionals, histories, jumps, strict=True):
        terms = (right.outcomes, notional, paths, steps, weights, history, jump, draws)
        (in_amounts, in_strips), so_far = _right_cotangents(so_far, reader, *terms)
        amounts.append(in_amounts)
        flows += in_strips
    sums, distribution = summarised(total, paths, steps, reading, draws)
    return Saved((sums, Cotangents(pull_back(so_far, np.inf), amounts, flows, in_discounts)), distribution)


_flows_pulled_back = pull_back_of(path_flows)
_discounts_pulled_back = pull_back_of(discounts_at)


def cva_gradient(layout: NettingLayout, cva: AnyArray, cotangents: Cotangents) -> Gradient:
    """From samples of CVA and of its cotangents."""
    market = rates_only(layout.model)
    terms = [jax.tree.map(lambda x: np.zeros((len(cva), *np.shape(x))), market)]
    for book, in_amounts in zip(layout.netting.every_book, cotangents.amounts, strict=True):
        terms = [added([*terms, *book.pulled_to_rates(market, in_amounts)])]
    for strip, in_flows in zip(layout.netting.every_strip, cotangents.flows, strict=True):
        terms.append(_flows_pulled_back(market, (strip.part,), in_flows))
    if layout.reading.margining is not None:
        terms.append(_discounts_pulled_back(market, (layout.line.times,), cotangents.discounts))
    return gradient_in_model(layout.model, layout.plan, cva, cotangents.scheme, terms)

"""A strip's value on a path: the flows that have fixed are exact, and the others are regressed on their rates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.scripts import Script
from levylibor_jax.claims.swap_blocks import underlyings_of
from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.paths.exercise.nodes import RESETS
from levylibor_jax.engines.paths.exercise.regressors import NodeValues, clock_surprises
from levylibor_jax.engines.paths.exercise.rule import Rule, fit_rule, fitted_values
from levylibor_jax.engines.paths.exposure.strip_terms import StripTerms
from levylibor_jax.engines.paths.exposure.timeline import PathValues, Timeline, slots_of
from levylibor_jax.engines.paths.flows import PathFlows, path_flows
from levylibor_jax.engines.paths.pilot import Regression, in_single_precision
from levylibor_jax.engines.paths.portfolios import deflated_at_nodes
from levylibor_jax.engines.paths.terminal.bonds import holdings_in
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.model.between import Position
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.compiler_options import QUICK, WIDE
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import rows_of
from levylibor_jax.support.arrays import AnyArray, altered, filled_up, safe_divide, sum_from

# A bought option is worth at least this, so that it counts as an asset on every path.
LEAST_VALUE = 1e-30
_LARGEST = 1e6


class Strip(Regression):
    flows: PathFlows
    fixes: Float[AnyArray, " flow"]  # the steps
    pays: Position
    running: Int[AnyArray, "time slot"]  # the flows that have fixed, and are not yet paid
    nodes: Float[AnyArray, " node"]  # the steps of the regression
    # A swap and an annuity for the flows to come, the next, and the last; with any second rate, the same for that.
    tracked: Float[AnyArray, "node swap 2 holding"]
    controls: Float[AnyArray, "node swap 2 holding"]  # those of them that last until the next node
    direction: Float[AnyArray, ""]  # +1 if it holds bought options alone, -1 if sold ones alone, and else 0
    intrinsic: Float[AnyArray, ""]  # times the first swap, it is what those options are worth at least
    has_memory: bool = eqx.field(static=True)
    rule: Rule | None = None

    @property
    def node_count(self) -> int:
        return self.nodes.size

    def pilot_values(self, reader: Scheme, run: Evolution) -> NodeValues:
        return _pilot_values(reader, self, run)

    def fitted(self, values: NodeValues) -> "Strip":
        return altered(self, rule=_fit(values))


def _tracked(rates: Options, swaps: Underlying, included: Array, reach: int) -> Float[Array, "node swap 2 holding"]:
    payment = swaps.payment
    size = included * jnp.abs(rates.weight) * (swaps.annuity if payment is None else payment.discount)
    nearest = jnp.argmin(jnp.where(size > 0, swaps.expiry, jnp.inf), -1)
    farthest = jnp.argmax(jnp.where(size > 0, swaps.expiry, -jnp.inf), -1)
    alone = (size * (jnp.arange(size.shape[1]) == flow[:, None]) for flow in (nearest, farthest))
    sizes = jnp.stack([size, *alone], 1)

    def rows(underlying: Underlying, strike: Array | float) -> Array:
        annuity = holdings_in(underlying.fixed, reach)
        swap = holdings_in(underlying.swap, reach) + (underlying.rate - strike)[:, None] * annuity
        return jnp.stack([sizes @ swap, sizes @ annuity], 2)

    first = rows(swaps, rates.strike)
    return first if payment is None or payment.minus is None else jnp.hstack([first, rows(payment.minus, 0.0)])


@program("reach", effort=QUICK)
def _prepared(market: TermStructure, terms: StripTerms, included: Array, reach: int) -> tuple[PathFlows, Array]:
    swaps = underlyings_of(market, terms.rates.swaps)
    return path_flows(market, terms.part), jax.vmap(
        lambda is_included: _tracked(terms.rates, swaps, is_included, reach)
    )(included)


def _direction(part: Options | Script) -> float:
    if isinstance(part, Script) or not np.all(part.sign != 0):
        return 0.0
    return float(np.all(part.weight >= 0)) - float(np.all(part.weight <= 0))


def strip_of(market: TermStructure, terms: StripTerms, line: Timeline, nodes: int, reach: int) -> Strip:
    part = terms.part
    fixes = line.steps_of(terms.fixes)
    steps = filled_up(line.node_steps(terms.fixes.max(), RESETS), nodes)
    swaps = terms.rates.swaps
    begins = line.steps_of(np.minimum(swaps.expiry, swaps.floating.start[:, 0]))
    # A bond that has matured is no martingale, so it cannot be a control.
    to_come = line.steps_of(swaps.expiry) > steps[:, None]
    lasting = to_come & (begins >= np.append(steps[1:], line.never)[:, None])
    flows, (tracked, controls) = _prepared(market, terms, np.stack([to_come, lasting]), reach)

    running = slots_of(line.times_before(terms.fixes), line.times_before(terms.pays), line.times.size)
    has_intrinsic = isinstance(part, Options) and part.is_plain and np.ptp(part.sign) == 0
    intrinsic = np.asarray(terms.rates.sign[0] * has_intrinsic)
    bounds = (np.asarray(_direction(part)), intrinsic)
    return Strip(
        flows, fixes, line.position(terms.pays), running, steps, tracked, controls, *bounds, isinstance(part, Script)
    )


def _until_next(by_node: Array) -> Array:
    return jnp.diff(by_node, axis=0, append=by_node[-1:])


def _node_values(
    scheme: Scheme, strip: Strip, paths: Evolution, by_flow: Float[Array, "flow path"]
) -> tuple[NodeValues, Float[Array, "node path"]]:
    """The strip's values at its nodes, and the swap over all the flows to come."""
    nodes = strip.nodes
    swaps, annuities = jnp.unstack(deflated_at_nodes(paths, strip.tracked, nodes), axis=2)
    rates = jnp.clip(safe_divide(swaps, annuities), -_LARGEST, _LARGEST)
    levels = rates[:, 3:4]
    if levels.size:
        rates = rates[:, :3] - rates[:, 3:]
    speed = paths.at(paths.rows.speeds, nodes)[:, None]
    columns = [rates[:, :1], rates[:, 1:] - rates[:, :1], levels, jnp.sqrt(speed)]
    if strip.has_memory:
        columns.append(jnp.clip(strip.flows.regressors(scheme, paths, nodes, nodes), -_LARGEST, _LARGEST))
    today = jnp.sum(strip.tracked[:, 0, 1, : strip.tracked.shape[-1] // 2 + 1], -1, keepdims=True)
    units = jnp.where(today > 0, safe_divide(annuities[:, 0], today), paths.bank_at(nodes))

    following = jnp.append(nodes[1:], nodes[-1])
    increments = deflated_at_nodes(paths, strip.controls, following) - deflated_at_nodes(paths, strip.controls, nodes)
    controls = [increments[:, :, 0], increments[:, :1, 1]]
    if scheme.model.clock is not None:
        controls.append((units * clock_surprises(scheme, paths, nodes))[:, None])
    gamma_controls = (units * _until_next(paths.at(paths.rows.excess_variances, nodes)))[:, None]
    fixed = (strip.fixes <= nodes[:, None]) @ by_flow
    regressors = jnp.concatenate(columns, 1)
    seen = NodeValues(fixed, by_flow.sum(0), units, rates[:, 0], regressors, jnp.hstack(controls), gamma_controls, None)
    return seen, swaps[:, 0]


@program(effort=QUICK + WIDE, small=None)
def _pilot_values(scheme: Scheme, strip: Strip, paths: Evolution) -> NodeValues:
    return in_single_precision(_node_values(scheme, strip, paths, strip.flows.by_flow(scheme, paths))[0])


@program(effort=WIDE, small=None)
def _fit(pilot: NodeValues) -> Rule:
    return fit_rule(pilot, jnp.zeros(len(pilot.units), bool), jnp.ones(()), with_flows=True)[0]


def node_of(nodes: Float[Array, " node"], steps: Float[Array, " time"]) -> Int[Array, " time"]:
    """The last that has been reached by each step."""
    return jnp.sum(nodes <= steps[:, None], -1) - 1


def regressed(scheme: Scheme, strip: Strip, paths: Evolution, steps: Array, by_flow: Array) -> tuple[Array, Array]:
    """At each time, the value of the flows that have yet to fix; and what their control variate gains from then on."""
    assert strip.rule is not None
    seen, swap = _node_values(scheme, strip, paths, by_flow)
    fitted = fitted_values(strip.rule, seen)
    least = jnp.maximum(strip.intrinsic * swap, LEAST_VALUE)
    bounded = strip.direction * jnp.maximum(strip.direction * fitted.continuation, least)
    value = jnp.where(strip.direction == 0, fitted.continuation, bounded)
    node = node_of(strip.nodes, steps)
    is_live = (steps < strip.fixes.max())[:, None]
    return is_live * value[node], is_live * sum_from(fitted.increments, 0)[node]


def flows_left(strip: Strip, paths: Evolution, steps: Array, by_flow: Array) -> tuple[Array, Array]:
    """At each time, the flows that have fixed and are not yet paid; and those that have yet to fix."""
    amounts = safe_divide(by_flow, paths.bond_at(strip.fixes, strip.pays))
    running = amounts[strip.running] * paths.bond_at(steps[:, None], rows_of(strip.pays, strip.running))
    return jnp.sum(jnp.where(strip.running[..., None] < 0, 0.0, running), 1), (strip.fixes > steps[:, None]) @ by_flow


def values_of_strip(scheme: Scheme, strip: Strip, paths: Evolution, steps: Array) -> PathValues:
    by_flow = strip.flows.by_flow(scheme, paths)
    known, to_come = flows_left(strip, paths, steps, by_flow)
    value, increments = regressed(scheme, strip, paths, steps, by_flow)
    return PathValues(known + value, known + to_come - increments)

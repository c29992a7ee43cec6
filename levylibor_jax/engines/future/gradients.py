"""The gradient of CVA, by automatic differentiation along each path.

Signs and regressions are held fixed, which has no first-order effect. An exercise boundary has one, since exposure
jumps there. It adds the mean jump, times the density of the exercise margin at 0, times that margin's derivative.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.engines.exercise.batches import scheme_for
from levylibor_jax.engines.future.coupons import Amounts, Portfolios, values_of_portfolios, with_amounts
from levylibor_jax.engines.future.layout import Layout, PathSet
from levylibor_jax.engines.future.netting import NettingSet
from levylibor_jax.engines.future.paths import Chunking, FuturePaths, Values, drawn_future
from levylibor_jax.engines.future.profiles import netted_values, with_right
from levylibor_jax.engines.future.rights import Alternatives, History, Outcomes, of_outcome, realised_of
from levylibor_jax.engines.future.strips import Strip, flows_left
from levylibor_jax.engines.simulation.flows import PathFlows, path_flows
from levylibor_jax.engines.simulation.gradients import SAMPLES
from levylibor_jax.engines.simulation.plan import Part, Plan
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import gradient_from, with_dates_held
from levylibor_jax.model.term_structure import TermStructure, grid_only, rates_only, undated
from levylibor_jax.support.arrays import AnyArray, altered, filled_up, rows_of
from levylibor_jax.support.blocks import added
from levylibor_jax.support.compiler_options import QUICK, WIDE
from levylibor_jax.support.programs import program

Weights = Float[Array, "time path"]
# Slopes in the paths, and in the model as the flows read it.
Shared = tuple[FuturePaths, LevyLiborModel]


class Slopes(NamedTuple):
    """In all that was prepared from the model."""

    scheme: Scheme
    reader: LevyLiborModel
    amounts: list[Amounts]  # of each of the netting set's books
    flows: list[PathFlows]  # of each of its strips


@program(effort=WIDE, small=None)
def _jump_sums(
    outcomes: Outcomes,
    notional: Array,
    history: History,
    values: Alternatives,
    total: Values,
    paths: FuturePaths,
    steps: Array,
    losses: Array,
) -> Float[Array, "2 outcome-1"]:
    assert history.kernel is not None
    swaps = values_of_portfolios(outcomes.swaps, paths, steps)

    def estimate(outcome: Array) -> Array:
        is_decided = outcomes.decided[outcome] <= steps[:, None]
        entered = (of_outcome(swaps, outcome) + values.entered) * (steps[:, None] < outcomes.settled[outcome])
        return jnp.where(is_decided, entered, values.unexercised)

    others = total.estimate - notional * estimate(history.outcome)

    def loss(outcome: Array) -> Float[Array, " path"]:
        return losses @ jnp.maximum(others + notional * estimate(outcome), 0.0)

    def jump(own: tuple) -> Array:
        outcome, if_held = own
        return loss(jnp.full_like(if_held, outcome)) - loss(if_held)

    jumps = jax.lax.map(jump, (jnp.arange(len(history.if_held)), history.if_held))
    return jnp.sum(jnp.abs(history.kernel) * jnp.stack([jumps, values.units]), -1)


def boundary_jump_sums(found: PathSet, paths: FuturePaths, losses: AnyArray) -> list[Array]:
    """For each right, near its boundaries: what exercise adds to CVA; and the units, to divide that by."""
    total, _ = netted_values(found, paths)
    sums = []
    for right, notional in zip(found.rights, found.right_notionals, strict=True):
        _, history, values = with_right(total, found.reader, right, notional, paths, found.steps)
        sums.append(_jump_sums(right.outcomes, notional, history, values, total, paths, found.steps, losses))
    return sums


def _added_slopes(objective: Any, own: Any, reader: Scheme, paths: FuturePaths, so_far: Shared | None) -> tuple:
    """Of objective(own, reader, paths): those in `own`, and the shared ones."""

    def of_all(inputs: tuple) -> Array:
        own, (paths, model) = inputs
        return objective(own, altered(reader, model=with_dates_held(model)), paths)

    in_own, shared = eqx.filter_grad(of_all)((own, (paths, reader.model)))
    return in_own, shared if so_far is None else jax.tree.map(jnp.add, so_far, shared)


@program(effort=WIDE, small=None)
def _linear_slopes(
    reader: Scheme, linear: Portfolios, paths: FuturePaths, steps: Array, total: Values, losses: Array, live: Array
) -> tuple[Amounts, Shared, Weights]:
    weights = losses[:, None] * (total.estimate > 0) * (jnp.arange(total.estimate.shape[1]) < live)

    def objective(amounts: Amounts, _: Scheme, paths: FuturePaths) -> Array:
        return jnp.vdot(weights, values_of_portfolios(with_amounts(linear, amounts), paths, steps, at_once=True))

    in_amounts, shared = _added_slopes(objective, linear.amounts, reader, paths, None)
    return in_amounts, shared, weights


@program(effort=WIDE, small=None)
def _strip_slopes(
    so_far: Shared, reader: Scheme, strip: Strip, notional: Array, paths: FuturePaths, steps: Array, weights: Weights
) -> tuple[PathFlows, Shared]:
    def objective(flows: PathFlows, scheme: Scheme, paths: FuturePaths) -> Array:
        known, to_come = flows_left(strip, paths, steps, flows.by_flow(scheme, paths.run))
        return notional * jnp.vdot(weights, known + to_come)

    return _added_slopes(objective, strip.flows, reader, paths, so_far)


@program(effort=WIDE, small=None)
def _right_slopes(
    so_far: Shared,
    reader: Scheme,
    outcomes: Outcomes,
    notional: Array,
    paths: FuturePaths,
    steps: Array,
    weights: Weights,
    history: History,
    jumps: Array,
    live: Array,
) -> tuple[tuple[Amounts, list[PathFlows]], Shared]:
    assert history.kernel is not None
    on_boundary = jumps[:, None] * history.kernel * (jnp.arange(history.outcome.size) < live)

    def objective(own: tuple, scheme: Scheme, paths: FuturePaths) -> Array:
        amounts, flows = own
        strips = tuple(altered(strip, flows=x) for strip, x in zip(outcomes.strips, flows, strict=True))
        moved = altered(outcomes, swaps=with_amounts(outcomes.swaps, amounts), strips=strips)
        realised = realised_of(scheme, moved, paths, steps, history.outcome, at_once=True)
        margins = realised.totals[:-1] - jnp.take_along_axis(realised.totals, history.if_held, 0)
        return notional * jnp.vdot(weights, realised.whole) + jnp.vdot(on_boundary, margins)

    own = (outcomes.swaps.amounts, [strip.flows for strip in outcomes.strips])
    return _added_slopes(objective, own, reader, paths, so_far)


def _with_pull_back(scheme: Scheme, key: Array, chunk: AnyArray, chunking: Chunking) -> tuple[FuturePaths, Any]:
    """The drivers' own parameters are left out, and with them the jump laws."""

    def drawn(moved: Scheme) -> FuturePaths:
        whole = altered(moved, laws=scheme.laws, variances=scheme.variances)
        return drawn_future(whole, key, chunk, chunking, for_gradient=True)

    return eqx.filter_vjp(drawn, altered(scheme, laws={}))


@program("chunking", effort=WIDE, small=None)
def drawn_with_residuals(
    scheme: Scheme, key: Array, chunk: AnyArray, chunking: Chunking
) -> tuple[FuturePaths, list[Array]]:
    """The paths, and what the backward pass needs of their steps."""
    paths, pull_back = _with_pull_back(scheme, key, chunk, chunking)
    return paths, jax.tree.leaves(pull_back)


@program("chunking", effort=WIDE, small=None)
def _scheme_slopes(
    scheme: Scheme, key: Array, chunk: AnyArray, chunking: Chunking, residuals: list[Array], slopes: FuturePaths
) -> Scheme:
    # A stored program cannot return a function, so it is traced again. XLA drops that forward pass, which is unread.
    structure = jax.tree.structure(_with_pull_back(scheme, key, chunk, chunking)[1])
    return jax.tree.unflatten(structure, residuals)(slopes)[0]


def chunk_slopes(
    found: PathSet,
    drawn: tuple[Array, int, Chunking, list[Array]],
    paths: FuturePaths,
    netted: tuple[Values, list[History]],
    losses: AnyArray,
    jumps: list[AnyArray],
    live: int,
) -> Slopes:
    """Of the sum of the first `live` paths' CVA. `drawn` has their chunk's key, number, shape and residuals."""
    reader, steps = found.reader, found.steps
    in_linear, shared, weights = _linear_slopes(reader, found.linear, paths, steps, netted[0], losses, live)
    amounts = [in_linear]
    flows = []
    for strip, notional in zip(found.strips, found.strip_notionals, strict=True):
        in_flows, shared = _strip_slopes(shared, reader, strip, notional, paths, steps, weights)
        flows.append(in_flows)
    for right, notional, history, jump in zip(found.rights, found.right_notionals, netted[1], jumps, strict=True):
        own, shared = _right_slopes(
            shared, reader, right.outcomes, notional, paths, steps, weights, history, jump, live
        )
        amounts.append(own[0])
        flows += own[1]
    in_paths, in_reader = shared
    return Slopes(_scheme_slopes(found.scheme, *drawn, in_paths), in_reader, amounts, flows)


@program(effort=QUICK, small=None)
def _in_dynamics(model: LevyLiborModel, plan: Plan, in_scheme: Scheme, in_reader: LevyLiborModel) -> LevyLiborModel:
    def prepared(moved: LevyLiborModel) -> tuple:
        scheme = scheme_for(with_dates_held(moved), plan)
        reader = altered(scheme.model, factors=(), loadings=None)
        return eqx.filter((altered(scheme, laws={}), reader), eqx.is_inexact_array)

    return jax.vmap(jax.vjp(prepared, model)[1])((in_scheme, in_reader))[0]


@program(effort=QUICK)
def _flows_in_rates(market: TermStructure, part: Part, slopes: PathFlows) -> TermStructure:
    def prepared(moved: TermStructure) -> PathFlows:
        return eqx.filter(path_flows(with_dates_held(moved), part), eqx.is_inexact_array)

    return jax.vmap(jax.vjp(prepared, market)[1])(slopes)[0]


def in_model(model: LevyLiborModel, netting: NettingSet, layout: Layout, samples: list[Slopes]) -> list[LevyLiborModel]:
    """`model` is as `movable` gives it."""
    # Filled up, so that one program serves any count of paths.
    slopes = filled_up(jax.tree.map(lambda *leaves: np.stack(leaves), *samples), SAMPLES)
    market = rates_only(model)
    in_dynamics = _in_dynamics(grid_only(model), layout.plan, slopes.scheme, slopes.reader)
    terms = [jax.tree.map(lambda x: np.zeros((SAMPLES, *np.shape(x))), market)]
    for book, own in zip(netting.every_book, slopes.amounts, strict=True):
        terms += book.slopes_in_rates(market, own)
    for strip, flows in zip(netting.every_strip, slopes.flows, strict=True):
        terms.append(_flows_in_rates(market, strip.part, flows))
    both = jax.device_get((added(terms), in_dynamics))
    return [gradient_from(undated(model), *rows_of(both, sample)) for sample in range(len(samples))]

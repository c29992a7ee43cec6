"""A netting set on a simulation's steps, ready to be read off paths."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.claims.rights import stacked
from levylibor_jax.claims.scripts import Script
from levylibor_jax.engines.exercise.batches import Batch, problem_of
from levylibor_jax.engines.exercise.problem import RESETS, ExerciseProblem
from levylibor_jax.engines.exercise.shared_paths import as_reader
from levylibor_jax.engines.exercise.switching import flows_paid
from levylibor_jax.engines.future.coupons import Portfolios, portfolios_of
from levylibor_jax.engines.future.netting import NettingSet, RightPosition
from levylibor_jax.engines.future.paths import Chunking, Timeline
from levylibor_jax.engines.future.right_nodes import right_nodes_of
from levylibor_jax.engines.future.rights import Outcomes, PathRight, parties_of
from levylibor_jax.engines.future.strips import Strip, strip_of
from levylibor_jax.engines.simulation.later_rates import RATE_BLOCK
from levylibor_jax.engines.simulation.plan import Plan
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.engines.simulation.time_grid import time_grid_for
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import unmoved_rates
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.limits import MAX_EXPOSURE_STEPS, MAX_REGRESSED_HOLDINGS, check_size

# With more different fixing dates than this, plain coupons fix on the step that follows theirs.
MOST_FIXING_DATES = 256
# A chunk of paths should stay in a processor's cache, but under about a hundred paths they are slow to draw.
_CACHED_NUMBERS = 2**21
_MOST_NUMBERS = 2**24
_NODE_BLOCK = 16
_TRACKED_ROWS = 12


class PathSet(eqx.Module):
    scheme: Scheme
    reader: Scheme  # without what only draws paths
    steps: Int[AnyArray, " time"]
    linear: Portfolios
    strips: list[Strip]
    rights: list[PathRight]
    strip_notionals: list[Float[AnyArray, ""]]
    right_notionals: list[Float[AnyArray, ""]]


class Layout(NamedTuple):
    plan: Plan
    line: Timeline
    chunking: Chunking


def _stops(netting: NettingSet, times: np.ndarray) -> np.ndarray:
    decisions = [own.right.swaps.expiry for own in netting.rights]
    decisions += [own.settlement for own in netting.rights if own.in_cash]
    rates = [terms.rates.swaps for terms in netting.every_strip]
    observed = [terms.fixes for terms in netting.every_strip]
    observed += [np.minimum(swaps.floating.start[:, 0], swaps.expiry) for swaps in rates if swaps.panels]
    coupons = [book.dates for book in netting.every_book]
    fixings = np.unique(np.concatenate([np.minimum(own.start, own.known_at)[own.floats > 0] for own in coupons]))
    fixings = fixings[fixings < times.max()]
    return np.concatenate([[0.0], times, *decisions, *observed, fixings if fixings.size <= MOST_FIXING_DATES else []])


def _compounds(netting: NettingSet) -> bool:
    if any(terms.rates.swaps.panels or isinstance(terms.part, Script) for terms in netting.every_strip):
        return True
    return any(np.any(book.dates.known_at > book.dates.start) for book in netting.every_book)


def _reach(tenor: np.ndarray, netting: NettingSet, times: np.ndarray) -> int:
    swaps = [own.right.swaps for own in netting.rights] + [terms.rates.swaps for terms in netting.every_strip]
    swaps += [own.payment.minus for own in swaps if own.payment is not None and own.payment.minus is not None]
    ends = [np.max(leg.end) for own in swaps for leg in (own.floating, own.fixed)]
    ends += [book.dates.end.max() for book in netting.every_book]
    periods = np.searchsorted(tenor, max(times[-1], netting.last_payment, *ends) + DATE_TOLERANCE)
    return min(max(math.ceil(periods / RATE_BLOCK), 1) * RATE_BLOCK, tenor.size - 1)


def _chunk_size(numbers_a_path: int, has_rights: bool) -> int:
    """Each right takes many small kernels, whose overhead outweighs the cache."""
    rooms = (_CACHED_NUMBERS * (2 if has_rights else 1), _MOST_NUMBERS)
    cached, most = (2 ** round(math.log2(room / numbers_a_path)) for room in rooms)
    return int(np.clip(max(cached, min(most, 128)), 16, 512))


def layout_of(
    model: LevyLiborModel, netting: NettingSet, times: np.ndarray, reported: np.ndarray, method: MonteCarlo
) -> Layout:
    """The times that are not `reported` only serve an integral, so the steps up to an early one need not be short."""
    tenor = np.asarray(model.tenor)
    firm = np.append(tenor, _stops(netting, reported))
    least_age = firm[firm > DATE_TOLERANCE].min()
    grid = time_grid_for(model, _stops(netting, times), method.refinement, _compounds(netting), least_age)
    steps = grid.ends.size
    check_size("time steps", steps, MAX_EXPOSURE_STEPS, "split the netting set, as each option's date takes a step")
    reach = _reach(tenor, netting, times)
    rows = sum(_TRACKED_ROWS + own.swaps.portfolios for own in netting.rights)
    holdings = (rows + _TRACKED_ROWS * len(netting.every_strip)) * (times.size + RESETS) * (2 * reach + 1)
    check_size("numbers for the trades' regressions", holdings, MAX_REGRESSED_HOLDINGS, "split the netting set")

    opposed = any(own.right.opposed is not None for own in netting.rights)
    with_rates = bool(netting.every_strip) or opposed or method.rule.regressors is not None
    size = _chunk_size(steps * (2 * reach + 3 * model.rate_count * with_rates), bool(netting.rights))
    controls = {"martingale_controls": method.martingale_controls, "frozen_control": False}
    plan = Plan(grid, None, reach, size, method.jumps_per_step, reverse_only=True, **controls)
    return Layout(plan, Timeline(tenor, np.asarray(grid.ends), times), Chunking(size, reach, with_rates))


def _node_count(line: Timeline, lasts: list[float]) -> int:
    """One for all, with room for today and for each time."""
    wanted = np.sum(line.times <= max(lasts, default=0.0) + DATE_TOLERANCE) + 2
    return max(RESETS, math.ceil(wanted / _NODE_BLOCK) * _NODE_BLOCK)


def path_set_of(
    model: LevyLiborModel, scheme: Scheme, netting: NettingSet, layout: Layout, method: MonteCarlo
) -> PathSet:
    """Its regressions have yet to be fitted."""
    plan, line, chunking = layout
    market = unmoved_rates(model)
    strip_nodes = _node_count(line, [terms.fixes.max() for terms in netting.every_strip])
    resets = _node_count(line, [own.right.swaps.expiry.max() for own in netting.rights])

    def path_right(own: RightPosition) -> PathRight:
        right = own.right
        steps = line.node_steps(right.swaps.expiry.max(), _NODE_BLOCK)
        filled = np.pad(steps, (0, resets - steps.size), constant_values=line.ends.size)
        problem = problem_of(model, Batch([0], stacked([right]), plan, scheme), method, filled)
        regression = right_nodes_of(problem, steps.size + int(right.swaps.needed.sum()), chunking.reach)
        dates = np.append(np.tile(np.arange(right.fee.size), parties_of(right)), right.fee.size)
        decided = np.append(line.steps_of(right.swaps.expiry), line.ends.size)[dates]
        settled = np.where(own.in_cash, np.append(line.steps_of(own.settlement), line.ends.size)[dates], line.ends.size)
        strips = tuple(strip_of(market, terms, line, strip_nodes, chunking.reach) for terms in own.strips)
        starts = (np.ravel(part.start)[terms.places] for part, terms in zip(right.switched, own.strips, strict=True))
        paid = tuple(flows_paid(right, start)[dates] for start in starts)
        outcomes = Outcomes(portfolios_of(market, own.swaps, line, chunking.reach), decided, settled, strips, paid)
        return PathRight(outcomes, regression, np.asarray(right.switches_on > 0))

    found = PathSet(
        scheme,
        as_reader(ExerciseProblem(scheme, None, None)).scheme,  # type: ignore[arg-type]
        line.steps_of(line.times),
        portfolios_of(market, netting.linear, line, chunking.reach),
        [strip_of(market, own.terms, line, strip_nodes, chunking.reach) for own in netting.strips],
        [path_right(own) for own in netting.rights],
        [np.asarray(own.notional) for own in netting.strips],
        [np.asarray(own.notional) for own in netting.rights],
    )
    return jax.device_put(found)

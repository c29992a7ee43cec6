"""A netting set on a simulation's steps, ready to be read off paths."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from levylibor_jax.claims.rights import Exercises
from levylibor_jax.claims.scripts import Script
from levylibor_jax.engines.paths.evolver import Evolver
from levylibor_jax.engines.paths.exercise.batches import problem_of
from levylibor_jax.engines.paths.exercise.nodes import RESETS
from levylibor_jax.engines.paths.exercise.rule import without_controls
from levylibor_jax.engines.paths.exercise.switching import flows_paid
from levylibor_jax.engines.paths.exposure.coupons import Portfolios, portfolios_of, running_coupons
from levylibor_jax.engines.paths.exposure.margining import Reading
from levylibor_jax.engines.paths.exposure.netting import NettingSet, RightPosition, StripPosition
from levylibor_jax.engines.paths.exposure.requests import Request, Sizes
from levylibor_jax.engines.paths.exposure.right_nodes import RightNodes, RightRegression
from levylibor_jax.engines.paths.exposure.rights import Outcomes, PathRight, parties_of
from levylibor_jax.engines.paths.exposure.strip_terms import StripTerms
from levylibor_jax.engines.paths.exposure.strips import Strip, strip_of
from levylibor_jax.engines.paths.exposure.timeline import Timeline
from levylibor_jax.engines.paths.pilot import fitted_on_pilot
from levylibor_jax.engines.paths.plan import periods_for, plan_on
from levylibor_jax.engines.paths.settings import MonteCarlo, key_of
from levylibor_jax.engines.paths.time_grid import grid_for_any_trade
from levylibor_jax.model.between import compiled_discounts_at
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import unmoved_rates
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.paths import PathRange
from levylibor_jax.runtime.progress import Progress
from levylibor_jax.runtime.values import to_device
from levylibor_jax.support.arrays import AnyArray, altered
from levylibor_jax.support.limits import MAX_EXPOSURE_STEPS, MAX_REGRESSED_HOLDINGS, check_size

_LARGEST_CHUNK = 512
_PILOT_PATHS = (2048, 16_384)  # within these, a quarter as many as give the exposure
_NODE_BLOCK = 16
# Rights with up to this many dates share the programs of their regressions.
_USUAL_DATES = 32
_TRACKED_ROWS = 12
# Of the trades' holdings that are laid out at a time, in numbers of 8 bytes.
_GROUP_HOLDINGS = 2**25
# A trade with dates that lie closer than this, in years, takes a step to each.
_CLOSE_DATES = 0.2


class LaidOut(eqx.Module):
    """Some of a netting set's trades, and its linear flows."""

    steps: Float[AnyArray, " time"]
    linear: Portfolios
    strips: list[Strip]
    rights: list[PathRight]
    strip_notionals: list[Float[AnyArray, ""]]
    right_notionals: list[Float[AnyArray, ""]]


def _own_steps(netting: NettingSet) -> np.ndarray:
    """The dates that cannot be read within a step, since a payoff rests on the move from one of them to the next."""
    decisions = [position.right.swaps.expiry[position.right.swaps.needed] for position in netting.rights]
    stops = [dates for dates in decisions if np.any(np.diff(dates) < _CLOSE_DATES)]
    for terms in netting.every_strip:
        swaps = terms.rates.swaps
        starts = np.minimum(swaps.floating.start[:, 0], swaps.expiry)
        is_short = bool(swaps.panels) and np.median(swaps.expiry - starts) < _CLOSE_DATES
        stops += [starts, terms.fixes] if is_short or isinstance(terms.part, Script) else []
    return np.concatenate([[], *stops])


def _periods_read(tenor: np.ndarray, netting: NettingSet, times: np.ndarray) -> int:
    swaps = [position.right.swaps for position in netting.rights] + [terms.rates.swaps for terms in netting.every_strip]
    swaps += [swap.payment.minus for swap in swaps if swap.payment is not None and swap.payment.minus is not None]
    ends = [np.max(leg.end) for swap in swaps for leg in (swap.floating, swap.fixed)]
    ends += [book.dates.end.max() for book in netting.every_book]
    return min(
        int(np.searchsorted(tenor, max(times[-1], netting.last_payment, *ends) + DATE_TOLERANCE)), tenor.size - 1
    )


def _timeline(
    model: LevyLiborModel, netting: NettingSet, request: Request, method: MonteCarlo, least_steps: int = 0
) -> Timeline:
    """Collateral rests on the moves over short periods, so each of its times ends a step."""
    last_dates = [terms.fixes.max() for terms in netting.every_strip]
    last_dates += [position.settlement.max() for position in netting.rights]
    stops = np.append(_own_steps(netting), request.times if request.margining else [])
    grid = grid_for_any_trade(model, max([request.times[-1], *last_dates]), stops, method.refinement, least_steps)
    check_size("time steps", grid.ends.size, MAX_EXPOSURE_STEPS, "split the netting set")
    return Timeline(np.asarray(model.tenor), grid, request.times)


def _node_count(times: np.ndarray, lasts: list[float]) -> int:
    """One for all, with room for today and for each time."""
    wanted = np.sum(np.unique(times) <= max(lasts, default=0.0) + DATE_TOLERANCE) + 2
    return max(RESETS, math.ceil(wanted / _NODE_BLOCK) * _NODE_BLOCK)


def sizes_for(model: LevyLiborModel, netting: NettingSet, request: Request, method: MonteCarlo) -> Sizes:
    line = _timeline(model, netting, request, method)
    dates = netting.linear.dates
    return Sizes(
        times=line.times.size,
        reported=request.reported.size,
        steps=line.grid.ends.size,
        horizon=float(line.grid.ends[-1]),
        periods=_periods_read(line.tenor, netting, line.times),
        strip_nodes=_node_count(line.times, [terms.fixes.max() for terms in netting.every_strip]),
        resets=_node_count(line.times, [position.right.swaps.expiry.max() for position in netting.rights]),
        flows=netting.usual_flows,
        coupons=dates.pay.size,
        running_coupons=running_coupons(dates, line).shape[1],
    )


class NettingLayout:
    """The simulation of a netting set, on the paths of `whole`, which is that set or holds it.

    `model` is as `movable` gives it.
    """

    def __init__(
        self,
        model: LevyLiborModel,
        netting: NettingSet,
        whole: NettingSet,
        request: Request,
        method: MonteCarlo,
        sizes: Sizes,
    ) -> None:
        self.model = model
        self.market = unmoved_rates(model)
        self.netting = netting.filled_up(sizes.flows, sizes.coupons)
        self.method = method
        self.sizes = sizes
        times, losses, reported, margining = request = request.filled_up(sizes.times, sizes.reported)
        self.line = _timeline(model, whole, request, method, sizes.steps)
        self.reading = Reading(
            self.line.position(times), compiled_discounts_at(self.market, times), losses, reported, margining
        )
        of_whole_paths = (isinstance(terms.part, Script) and terms.part.observed is None for terms in whole.every_strip)
        reads_rates = method.rule.regressors is not None or any(of_whole_paths)
        periods = (
            periods_for(model, model.rate_count, None)
            if reads_rates
            else periods_for(model, sizes.periods, sizes.horizon)
        )
        self.plan = plan_on(self.line.grid, periods, method, _LARGEST_CHUNK)
        self.evolver = Evolver.of(model, self.plan, reads_rates)
        self.paths = PathRange(key_of(method), 0, method.paths, self.plan.chunk)

    def _holdings_of(self, position: StripPosition | RightPosition) -> int:
        rows = _TRACKED_ROWS
        if isinstance(position, RightPosition):
            rows += position.swaps.portfolios + _TRACKED_ROWS * len(position.strips)
        return rows * (self.line.times.size + RESETS) * (2 * self.plan.reach + 1)

    def groups(self, at_once: bool) -> list[list[StripPosition | RightPosition]]:
        """The trades with options, in groups of bounded memory, or all `at_once`."""
        positions: list[StripPosition | RightPosition] = [*self.netting.strips, *self.netting.rights]
        held = np.cumsum([0, *map(self._holdings_of, positions)])
        if at_once:
            check_size("numbers for CVA's Greeks", held[-1], MAX_REGRESSED_HOLDINGS, "split the netting set")
            return [positions]
        by_group = itertools.groupby(zip(held // _GROUP_HOLDINGS, positions, strict=False), lambda pair: pair[0])
        return [[position for _, position in group] for _, group in by_group] or [[]]

    @functools.cached_property
    def _linear(self) -> Portfolios:
        return to_device(
            portfolios_of(self.market, self.netting.linear, self.line, self.plan.reach, self.sizes.running_coupons)
        )

    def _strip(self, terms: StripTerms) -> Strip:
        return to_device(strip_of(self.market, terms, self.line, self.sizes.strip_nodes, self.plan.reach))

    def _regression(self, right: Exercises, for_greeks: bool) -> RightRegression:
        steps = self.line.node_steps(right.swaps.expiry.max(), _NODE_BLOCK)
        resets = np.pad(steps, (0, self.sizes.resets - steps.size), constant_values=self.line.never)
        problem = problem_of(self.model, self.plan, self.evolver, right, self.method, resets)
        live = steps.size + int(right.swaps.needed.sum())
        return RightRegression.of(problem, live, self.sizes.resets + _USUAL_DATES, for_greeks)

    def _path_right(self, position: RightPosition, regression: RightNodes, strips: Sequence[Strip]) -> PathRight:
        right, line = position.right, self.line
        dates = np.append(np.tile(np.arange(right.fee.size), parties_of(right)), right.fee.size)
        decided = np.append(line.steps_of(right.swaps.expiry), line.never)[dates]
        settled = np.where(
            position.in_cash, np.append(line.steps_of(position.settlement), line.never)[dates], line.never
        )
        starts = (
            np.ravel(part.start)[terms.places] for part, terms in zip(right.switched, position.strips, strict=True)
        )
        paid = tuple(flows_paid(right, start)[dates] for start in starts)
        swaps = portfolios_of(self.market, position.swaps, line, self.plan.reach)
        outcomes = Outcomes(swaps, decided, settled, tuple(strips), paid)
        return PathRight(outcomes, regression, np.asarray(right.switches_on > 0))

    def fitted(self, group: Sequence[StripPosition | RightPosition], for_greeks: bool, progress: Progress) -> LaidOut:
        """Lay out a group's trades, and fit their regressions."""
        strips = [position for position in group if isinstance(position, StripPosition)]
        rights = [position for position in group if isinstance(position, RightPosition)]
        regressions: list[Any] = [self._strip(position.terms) for position in strips]
        for position in rights:
            regressions += [self._regression(position.right, for_greeks), *map(self._strip, position.strips)]
        method = self.method
        paths = method.rule.paths or int(np.clip(method.paths // 4, *_PILOT_PATHS))
        regressions = fitted_on_pilot(self.evolver, regressions, key_of(method), paths, self.plan.chunk, progress)
        bare: Any = (
            regression.right if isinstance(regression, RightRegression) else regression for regression in regressions
        )
        fitted: Any = (
            right if method.martingale_controls else altered(right, rule=without_controls(right.rule)) for right in bare
        )
        laid_out = LaidOut(
            self.line.steps_of(self.line.times),
            self._linear,
            [next(fitted) for _ in strips],
            [self._path_right(position, next(fitted), [next(fitted) for _ in position.strips]) for position in rights],
            [np.asarray(position.notional) for position in strips],
            [np.asarray(position.notional) for position in rights],
        )
        return to_device(laid_out)

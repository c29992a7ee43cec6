"""The time steps and the shapes of a run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.claims.scripts import Script
from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.engines.paths.settings import MonteCarlo
from levylibor_jax.engines.paths.terminal.later_rates import RATE_BLOCK, fewest_periods
from levylibor_jax.engines.paths.time_grid import TimeGrid, age_at_first, time_grid_for
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.values import array_module, as_known, is_traced
from levylibor_jax.runtime.workspace import Chunk, chunk_of_paths
from levylibor_jax.support.arrays import AnyArray, altered, rounded_up
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_SIMULATED_OPTIONS, MAX_SIMULATED_STEPS, check_size

_LARGEST_CHUNK = 2048
# A gradient takes a chunk or more for each of its samples.
_LARGEST_CHUNK_OF_CALLABLES = 512
# Callables have room for a step in each period that they read, and this many more. So books share their programs.
_SPARE_STEPS = 48

Part = Options | Script


class Plan(eqx.Module):
    grid: TimeGrid
    edges: Int[AnyArray, " date"] | None  # the tenor dates that are simulated, if some periods are merged
    reach: int = eqx.field(static=True)  # no flow reads a later period than these first ones
    chunk: Chunk = eqx.field(static=True)
    jumps_per_step: float = eqx.field(static=True)
    martingale_controls: bool = eqx.field(static=True)
    frozen_control: bool = eqx.field(static=True)
    reverse_only: bool = eqx.field(static=True)


def aged(plan: Plan, now: AnyArray) -> Plan:
    """`now` is 0, and is differentiated for theta."""
    return altered(plan, grid=altered(plan.grid, now=now))


def _options_in(part: Part) -> Options | None:
    return part.observed if isinstance(part, Script) else part


def _compounds(part: Part) -> bool:
    """Whether it reads rates while their periods are under way."""
    options = _options_in(part)
    return options is None or options.swaps.panels > 0


def _stops_of(model: LevyLiborModel, part: Part) -> Float[AnyArray, " stop"]:
    if (options := _options_in(part)) is None:
        return as_known(model.tenor)[-1:]
    swaps = options.swaps
    if not swaps.panels:
        return swaps.expiry
    xp = array_module(swaps)
    start = swaps.floating.start[:, 0] if isinstance(swaps, Swaps) else swaps.start.time
    return xp.append(swaps.expiry, xp.minimum(start, swaps.expiry))


def _switched(rights: Sequence[Exercises]) -> list[Part]:
    return [switched.flows for right in rights for switched in right.switched]


def stops_of(model: LevyLiborModel, rights: Sequence[Exercises]) -> Float[AnyArray, " stop"]:
    """The times at which callables read the paths."""
    stops = [_stops_of(model, part) for part in _switched(rights)]
    stops += [right.swaps.expiry for right in rights]
    return array_module(stops).concatenate(stops)


def reads_whole_paths(rights: Sequence[Exercises], method: MonteCarlo) -> bool:
    """A user's function of the path may read any rate on any date."""
    return method.rule.regressors is not None or any(_options_in(part) is None for part in _switched(rights))


def _last_time(swaps: Swaps) -> float:
    times = [swaps.expiry, *(x for leg in (swaps.floating, swaps.fixed) for x in (leg.end, leg.pay))]
    if (payment := swaps.payment) is not None:
        times += [payment.pay] if payment.minus is None else [payment.pay, _last_time(payment.minus)]
    return max(np.max(np.asarray(time)) for time in times)


def _periods_read(model: LevyLiborModel, rights: Sequence[Exercises]) -> int:
    """How many of the first periods."""
    swaps = [right.swaps for right in rights] + [
        options.swaps for options in map(_options_in, _switched(rights)) if options
    ]
    last = max(*map(_last_time, swaps), *(np.max(np.asarray(right.fee_time)) for right in rights))
    return min(int(np.searchsorted(np.asarray(model.tenor), last + DATE_TOLERANCE)), model.rate_count)


class SimulatedPeriods(NamedTuple):
    """Which of the model's rates a run simulates, and which it reads."""

    edges: Int[np.ndarray, " date"] | None
    reach: int


def periods_for(model: LevyLiborModel, read: int, until: float | None) -> SimulatedPeriods:
    """For flows that read the first periods. Given a last time, wide periods may stand for the later ones."""
    edges = None if until is None else fewest_periods(model, read, until)
    rates = model.rate_count if edges is None else edges.size - 1
    return SimulatedPeriods(edges, min(math.ceil(max(read, 1) / RATE_BLOCK) * RATE_BLOCK, rates))


def plan_on(
    grid: TimeGrid,
    periods: SimulatedPeriods,
    method: MonteCarlo,
    most_paths: int,
    *,
    items: int = 0,
    reverse_only: bool = True,
) -> Plan:
    """`items` is the count of values that each path has."""
    return Plan(
        grid,
        *periods,
        chunk=chunk_of_paths(grid.ends.size * (2 * periods.reach + 1) + 8 * items, most_paths),
        jumps_per_step=method.jumps_per_step,
        martingale_controls=method.martingale_controls,
        frozen_control=method.frozen_control,
        reverse_only=reverse_only,
    )


def plan_for_parts(model: LevyLiborModel, method: MonteCarlo, parts: Sequence[Part] = ()) -> Plan:
    """With nothing to price, it is for paths to the last tenor date."""
    if not all(math.prod(part.shape) for part in parts):
        raise InputError("There is nothing to simulate: the product has an empty array; give it one value or more.")
    items = sum(math.prod(part.shape) for part in parts)
    check_size("options in one simulation", items, MAX_SIMULATED_OPTIONS, "split the product, or use Fourier()")
    by_part = [_stops_of(model, part) for part in parts] or [as_known(model.tenor)[-1:]]
    stops = array_module(by_part).concatenate(by_part)
    grid = time_grid_for(model, stops, method.refinement, not parts or any(map(_compounds, parts)))
    mend = "simulate fewer different dates at a time, or use Fourier()"
    check_size("swaps times steps in one simulation", stops.size * grid.ends.size, MAX_SIMULATED_STEPS, mend)
    most_paths = min(_LARGEST_CHUNK, rounded_up(method.paths))
    # If the inputs are traced, the caller may take any derivative.
    is_known = not is_traced((model, parts))
    return plan_on(
        grid, SimulatedPeriods(None, model.rate_count), method, most_paths, items=items, reverse_only=is_known
    )


def plans_for_rights(model: LevyLiborModel, method: MonteCarlo, groups: Sequence[Sequence[Exercises]]) -> list[Plan]:
    """One for each group. All simulate the same rates, so that they share their programs."""
    rights = [right for group in groups for right in group]
    reads_little = not (reads_whole_paths(rights, method) or is_traced((model.tenor, rights)))
    takes_shortcuts = reads_little and method.stderr is not None
    read = _periods_read(model, rights) if reads_little else model.rate_count
    periods = periods_for(model, read, stops_of(model, rights).max() if takes_shortcuts else None)

    def plan_of(group: Sequence[Exercises]) -> Plan:
        stops = stops_of(model, group)
        least_age = age_at_first(stops) if takes_shortcuts else 0.0
        compounding = any(map(_compounds, _switched(group)))
        grid = time_grid_for(model, stops, method.refinement, compounding, least_age, periods.reach + _SPARE_STEPS)
        return plan_on(grid, periods, method, _LARGEST_CHUNK_OF_CALLABLES, reverse_only=not is_traced((model, group)))

    return [plan_of(group) for group in groups]

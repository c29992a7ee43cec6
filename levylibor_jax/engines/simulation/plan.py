"""The time steps and the shapes of a run. Claims that share a plan and a key see the same paths."""

import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.claims.scripts import Script
from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.engines.simulation.later_rates import RATE_BLOCK, fewest_periods
from levylibor_jax.engines.simulation.settings import MonteCarlo, require_paths
from levylibor_jax.engines.simulation.time_grid import TimeGrid, age_at_first, nominal_steps, time_grid_for
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.support.arrays import AnyArray, altered, array_module, as_known, is_traced
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_SIMULATED_OPTIONS, MAX_SIMULATED_STEPS, check_size
from levylibor_jax.support.programs import is_transforming

_WORKSPACE = 2**22
_LARGEST_CHUNK = 2048
# For callables: a chunk of this many rates times paths stays in a processor's cache.
_CHUNK_RATES = 2**15
_CALLABLES_WORKSPACE = 2**24

Part = Options | Script


class Plan(eqx.Module):
    grid: TimeGrid
    edges: Int[AnyArray, " date"] | None  # the tenor dates that are simulated, if some periods are merged
    reach: int = eqx.field(static=True)  # no flow reads a later period than these first ones
    chunk: int = eqx.field(static=True)  # paths that are drawn at a time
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


def stops_of(model: LevyLiborModel, parts: Sequence[Part], rights: Sequence[Exercises]) -> Float[AnyArray, " stop"]:
    """The times at which the paths are read."""
    stops = [_stops_of(model, part) for part in (*parts, *_switched(rights))]
    stops += [right.swaps.expiry for right in rights]
    return array_module(stops).concatenate(stops)


def _reads_whole_paths(rights: Sequence[Exercises], method: MonteCarlo) -> bool:
    """A user's function of the path may read any rate on any date."""
    return method.rule.regressors is not None or any(_options_in(part) is None for part in _switched(rights))


def _last_time(swaps: Swaps) -> float:
    times = [swaps.expiry, *(x for leg in (swaps.floating, swaps.fixed) for x in (leg.end, leg.pay))]
    if (payment := swaps.payment) is not None:
        times += [payment.pay] if payment.minus is None else [payment.pay, _last_time(payment.minus)]
    return max(np.max(np.asarray(own)) for own in times)


def _periods_read(model: LevyLiborModel, rights: Sequence[Exercises]) -> int:
    """How many of the first periods."""
    swaps = [right.swaps for right in rights] + [own.swaps for own in map(_options_in, _switched(rights)) if own]
    last = max(*map(_last_time, swaps), *(np.max(np.asarray(right.fee_time)) for right in rights))
    return min(int(np.searchsorted(np.asarray(model.tenor), last + DATE_TOLERANCE)), model.rate_count)


def plan_for(
    model: LevyLiborModel, method: MonteCarlo, parts: Sequence[Part] = (), rights: Sequence[Exercises] = ()
) -> Plan:
    """With nothing to price, it is for paths to the last tenor date."""
    if is_transforming():
        require_paths(method, "A simulation under jit, vmap or grad")
    if not all(math.prod(part.shape) for part in parts):
        raise InputError("There is nothing to simulate: the product has an empty array; give it one value or more.")
    items = max(1, sum(math.prod(part.shape) for part in parts))
    check_size("options in one simulation", items, MAX_SIMULATED_OPTIONS, "split the product, or use Fourier()")
    reads_little = bool(rights) and not (parts or _reads_whole_paths(rights, method) or is_transforming())
    if parts or rights:
        compounding = any(map(_compounds, (*parts, *_switched(rights))))
        stops = stops_of(model, parts, rights)
        least_age = age_at_first(np.asarray(stops)) if reads_little and method.stderr is not None else 0.0
        grid = time_grid_for(model, stops, method.refinement, compounding, least_age)
    else:
        grid = time_grid_for(model, as_known(model.tenor)[-1:], method.refinement, True)
    swaps = sum(len(_stops_of(model, part)) for part in parts)
    mend = "simulate fewer different dates at a time, or use Fourier()"
    check_size("swaps times steps in one simulation", swaps * grid.ends.size, MAX_SIMULATED_STEPS, mend)

    read = _periods_read(model, rights) if reads_little else model.rate_count
    edges = None if method.stderr is None else fewest_periods(model, read, grid.ends[-1])
    rates = model.rate_count if edges is None else edges.size - 1

    steps = nominal_steps(rates, grid, method.refinement)
    room = _WORKSPACE / (steps * rates + 8 * items)
    chunks = []
    if parts or not rights:
        chunks += [_LARGEST_CHUNK, 2 ** max(5, int(math.log2(room))), 2 ** math.ceil(math.log2(method.paths))]
    if rights:
        room = min(_CHUNK_RATES, _CALLABLES_WORKSPACE / steps) / rates
        chunks.append(2 ** min(max(round(math.log2(room)), 5), 10))
    return Plan(
        grid,
        edges,
        reach=min(math.ceil(read / RATE_BLOCK) * RATE_BLOCK, rates),
        chunk=min(chunks),
        jumps_per_step=method.jumps_per_step,
        martingale_controls=method.martingale_controls,
        frozen_control=method.frozen_control,
        # If the inputs are traced, the caller may take any derivative.
        reverse_only=not is_traced((model, parts, rights)),
    )

"""From a netting set to its profiles, its adjustments and their gradient."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.engines.paths.evolver import Evolver
from levylibor_jax.engines.paths.exposure.gradients import boundary_jumps, cva_gradient, read_with_cotangents
from levylibor_jax.engines.paths.exposure.layout import LaidOut, NettingLayout
from levylibor_jax.engines.paths.exposure.netting import NettingSet
from levylibor_jax.engines.paths.exposure.profiles import Distribution, ExposureSums, Reading, netted_values, summarised
from levylibor_jax.engines.paths.exposure.timeline import PathValues
from levylibor_jax.engines.paths.gradients import SAMPLES
from levylibor_jax.engines.paths.settings import MonteCarlo, key_of
from levylibor_jax.model.between import compiled_discounts_at
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import PathRange, Saved, over_paths
from levylibor_jax.runtime.progress import Progress, part_of
from levylibor_jax.runtime.values import to_host


class Request(NamedTuple):
    """The times rise, and may repeat."""

    times: Float[np.ndarray, " time"]
    losses: Float[np.ndarray, "2 time"]  # on a unit of exposure: if the counterparty defaults, and if we do
    reported: Int[np.ndarray, " report"]  # the times whose distributions are kept


class SimulatedExposure(NamedTuple):
    means: ExposureSums
    distribution: Distribution
    gradient: Gradient | None  # of CVA, if it was asked for


def _read_values(shared: tuple[Evolver, LaidOut], draws: Draws, earlier: PathValues | None = None) -> Saved:
    evolver, trades = shared
    return Saved(by_path=netted_values(trades, evolver.reader, evolver.paths(draws), earlier)[0])


def _read_profiles(shared: tuple[Evolver, LaidOut, Reading], draws: Draws, earlier: PathValues | None = None) -> Saved:
    evolver, trades, reading = shared
    paths = evolver.paths(draws)
    return summarised(netted_values(trades, evolver.reader, paths, earlier)[0], paths, trades.steps, reading, draws)


def simulated_exposure(
    model: LevyLiborModel,
    netting: NettingSet,
    request: Request,
    method: MonteCarlo,
    with_gradient: bool,
    devices: Devices,
    progress: Progress,
) -> SimulatedExposure:
    """`model` is as `movable` gives it.

    A large set goes in groups of trades. Each draws the same paths again, and adds its values to the earlier ones'.
    """
    times, losses, reported = request
    layout = NettingLayout(model, netting, times, method)
    reading = Reading(layout.line.position(times), compiled_discounts_at(layout.market, times), losses, reported)
    paths = PathRange(key_of(method), 0, method.paths, layout.plan.chunk)
    run = functools.partial(over_paths, paths=paths, devices=devices)
    *groups, last = layout.groups(at_once=with_gradient)
    stages = 2 * len(groups) + 1 + bool(last)
    reports = (part_of(progress, stage, stages) for stage in range(stages))

    earlier = None
    for group in groups:
        trades = layout.fitted(group, False, next(reports))
        earlier = to_host(run(_read_values, (layout.evolver, trades), given=earlier, progress=next(reports)).by_path)
    trades = layout.fitted(last, with_gradient, next(reports) if last else None)
    shared = (layout.evolver, trades, reading)
    gradient = None
    if with_gradient:
        terms = (losses[0], boundary_jumps(layout, trades, losses[0], devices))
        samples = min(SAMPLES, method.paths)
        by_sample, distribution = run(read_with_cotangents, (*shared, *terms), samples=samples, progress=next(reports))
        sums = jax.tree.map(lambda x: x.sum(0), by_sample[0])
        means, cotangents = jax.tree.map(lambda x: x * (samples / method.paths), by_sample)
        gradient = cva_gradient(layout, means.adjustments[:, 0, 0], cotangents)
    else:
        sums, distribution = to_host(run(_read_profiles, shared, given=earlier, progress=next(reports)))
    return SimulatedExposure(jax.tree.map(lambda x: x / method.paths, sums), to_host(distribution), gradient)

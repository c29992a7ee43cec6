"""From a netting set to its profiles, its adjustments and their gradient, a chunk of paths at a time."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.exercise.batches import scheme_for
from levylibor_jax.engines.future.fitting import with_regressions
from levylibor_jax.engines.future.gradients import (
    Slopes,
    boundary_jump_sums,
    chunk_slopes,
    drawn_with_residuals,
    in_model,
)
from levylibor_jax.engines.future.layout import PathSet, layout_of, path_set_of
from levylibor_jax.engines.future.netting import NettingSet
from levylibor_jax.engines.future.paths import Chunking, drawn_future
from levylibor_jax.engines.future.profiles import Distribution, Reading, Sums, netted_values, summarised
from levylibor_jax.engines.simulation.gradients import SAMPLES
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.between import compiled_discounts_at
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import unmoved_rates
from levylibor_jax.support.batches import Devices, on_each_device
from levylibor_jax.support.blocks import added
from levylibor_jax.support.progress import Progress, part_of

# That measure the jumps at exercise boundaries: a share of all, and at least so many.
_BOUNDARY_SHARE = 1 / 8
_BOUNDARY_PATHS = 2048


class Simulated(NamedTuple):
    means: Sums
    distribution: Distribution
    gradients: list[LevyLiborModel]  # independent samples of CVA's, if they were asked for


def _boundary_jumps(found: PathSet, chunking: Chunking, method: MonteCarlo, losses: Array, devices: Devices) -> list:
    if not found.rights:
        return []

    def of_chunk(shared: tuple, chunk: int) -> list[Array]:
        found, key, losses = shared
        return boundary_jump_sums(found, drawn_future(found.scheme, key, chunk, chunking), losses)

    chunks = range(math.ceil(max(_BOUNDARY_SHARE * method.paths, _BOUNDARY_PATHS) / chunking.size))
    sums = added(on_each_device(of_chunk, (found, jax.random.fold_in(key_of(method), 2), losses), chunks, devices))
    return [jumps / np.maximum(units, 1e-300) for jumps, units in sums]


class Request(NamedTuple):
    """The times rise, and may repeat."""

    times: Float[np.ndarray, " time"]
    losses: Float[np.ndarray, "2 time"]  # on a unit of exposure: if the counterparty defaults, and if we do
    reported: Int[np.ndarray, " report"]  # the times whose distributions are kept


def simulated_exposure(
    model: LevyLiborModel,
    netting: NettingSet,
    request: Request,
    method: MonteCarlo,
    with_gradient: bool,
    devices: Devices,
    progress: Progress,
) -> Simulated:
    """`model` is as `movable` gives it."""
    times, losses, reported = request
    layout = layout_of(model, netting, times, times[reported], method)
    chunking = layout.chunking
    stages = 1 + bool(netting.strips or netting.rights)
    scheme = scheme_for(model, layout.plan)
    if stages > 1 or not with_gradient:
        drawn_future.prepare(scheme, key_of(method), 0, chunking)
    found = path_set_of(model, scheme, netting, layout, method)
    found = with_regressions(found, chunking, method, with_gradient, part_of(progress, 0, stages))
    reading = Reading(layout.line.position(times), compiled_discounts_at(unmoved_rates(model), times), losses)
    jumps = _boundary_jumps(found, chunking, method, losses[0], devices) if with_gradient else []

    def of_chunk(shared: tuple, chunk: int) -> tuple[Sums, Distribution, Slopes | None]:
        found, key, reading, cva_losses, jumps = shared
        live = method.paths - chunk * chunking.size
        if with_gradient:
            paths, residuals = drawn_with_residuals(found.scheme, key, chunk, chunking)
        else:
            paths = drawn_future(found.scheme, key, chunk, chunking)
        netted = netted_values(found, paths)
        sums, distribution = summarised(netted[0], paths, found.steps, reading, live)
        if not with_gradient:
            return sums, distribution, None
        drawn = (key, chunk, chunking, residuals)
        return sums, distribution, chunk_slopes(found, drawn, paths, netted, cva_losses, jumps, live)

    chunks = range(math.ceil(method.paths / chunking.size))
    shared = (found, jax.random.fold_in(key_of(method), 0), reading, losses[0], jumps)
    results = on_each_device(of_chunk, shared, chunks, devices, part_of(progress, stages - 1, stages))
    whole = np.empty((len(Distribution._fields), reported.size, len(chunks) * chunking.size), np.float32)
    totals: list[Sums] = []
    samples: dict[int, Slopes] = {}
    for chunk, (sums, distribution, slopes) in enumerate(results):
        totals = [added([*totals, sums])]
        whole[..., chunk * chunking.size : (chunk + 1) * chunking.size] = np.asarray(distribution)[:, reported]
        if slopes is not None:
            sample = chunk % SAMPLES
            samples[sample] = added([samples[sample], slopes]) if sample in samples else slopes

    means = jax.tree.map(lambda x: x / method.paths, totals[0])
    gradients = in_model(model, netting, layout, list(samples.values())) if with_gradient else []
    return Simulated(means, Distribution(*whole[..., : method.paths]), _scaled(gradients, method.paths, chunking.size))


def _scaled(sums: list[LevyLiborModel], paths: int, chunk: int) -> list[LevyLiborModel]:
    """Sums over unequal counts of paths as samples, whose plain mean is the mean over all paths."""
    if not sums:
        return []
    counts = np.bincount(np.arange(paths) // chunk % SAMPLES)
    mean = jax.tree.map(lambda x: x / paths, added(sums))

    def sample(own: LevyLiborModel, count: int) -> LevyLiborModel:
        return jax.tree.map(lambda x, whole: whole + (x - count * whole) * len(sums) / paths, own, mean)

    return [sample(*pair) for pair in zip(sums, counts, strict=True)]

"""From a netting set to its profiles, its adjustments and their gradient."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.engines.paths.evolver import Evolver
from levylibor_jax.engines.paths.exposure.allocation import read_shares
from levylibor_jax.engines.paths.exposure.gradients import (
    boundary_jumps,
    cva_gradient,
    expected_weights,
    read_with_cotangents,
)
from levylibor_jax.engines.paths.exposure.layout import LaidOut, NettingLayout
from levylibor_jax.engines.paths.exposure.margining import Reading
from levylibor_jax.engines.paths.exposure.profiles import Distribution, ExposureSums, netted_values, summarised
from levylibor_jax.engines.paths.exposure.timeline import PathValues
from levylibor_jax.engines.paths.gradients import SAMPLES
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import Saved, over_paths
from levylibor_jax.runtime.progress import Progress, part_of
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import AnyArray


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


def _total_of(layout: NettingLayout, groups: list, devices: Devices, reports: Iterator[Progress]) -> PathValues | None:
    """A large set goes in groups of trades. Each draws the paths again, and adds its values to the earlier ones'."""
    total = None
    for group in groups:
        shared = (layout.evolver, layout.fitted(group, False, next(reports)))
        found = over_paths(_read_values, shared, layout.paths, given=total, devices=devices, progress=next(reports))
        total = to_host(found.by_path)
    return total


def _stages(progress: Progress, count: int) -> Iterator[Progress]:
    return (part_of(progress, stage, count) for stage in range(count))


def simulated_exposure(
    layout: NettingLayout, with_gradient: bool, devices: Devices, progress: Progress
) -> SimulatedExposure:
    count = layout.method.paths
    run = functools.partial(over_paths, paths=layout.paths, devices=devices)
    *groups, last = layout.groups(at_once=with_gradient)
    reports = _stages(progress, 2 * len(groups) + 1 + bool(last))
    earlier = _total_of(layout, groups, devices, reports)
    trades = layout.fitted(last, with_gradient, next(reports) if last else None)
    shared = (layout.evolver, trades, layout.reading)
    gradient = None
    if with_gradient:
        samples = min(SAMPLES, count)
        (by_sample, cotangents), distribution = run(
            read_with_cotangents,
            (*shared, boundary_jumps(layout, trades, devices)),
            samples=samples,
            given=expected_weights(layout, trades, devices),
            progress=next(reports),
        )
        sums, distribution = jax.tree.map(lambda x: x.sum(0), by_sample), to_host(distribution)
        cotangents = jax.tree.map(lambda x: x * (samples / count), cotangents)
        gradient = cva_gradient(layout, _by_sample(distribution.adjustments[0], samples), cotangents)
    else:
        sums, distribution = to_host(run(_read_profiles, shared, given=earlier, progress=next(reports)))
    return SimulatedExposure(jax.tree.map(lambda x: x / count, sums), distribution, gradient)


def _by_sample(by_path: AnyArray, samples: int) -> Float[np.ndarray, "... sample"]:
    """The means of the runs of paths that `over_paths` takes."""
    count = by_path.shape[-1]
    return np.add.reduceat(by_path, np.arange(samples) * count // samples, -1) * (samples / count)


def simulated_shares(
    layout: NettingLayout, adjustments: Float[AnyArray, "adjustment path"], devices: Devices, progress: Progress
) -> Float[np.ndarray, "sample 2 trade"]:
    """Each trade's share of CVA and of DVA. An independent amount's effect is split by the sizes of the shares."""
    count = layout.method.paths
    samples = min(SAMPLES, count)
    groups = layout.groups(at_once=False)
    reports = _stages(progress, 4 * len(groups))
    total = _total_of(layout, groups, devices, reports)
    shares = np.zeros((samples, 2, layout.netting.trades))
    for group in groups:
        shared = (layout.evolver, layout.fitted(group, False, next(reports)), layout.reading)
        terms: dict[str, Any] = {"samples": samples, "given": total, "devices": devices, "progress": next(reports)}
        in_amounts, of_options = over_paths(read_shares, shared, layout.paths, **terms).sums
        for position, share in zip(group, of_options, strict=True):
            shares[..., position.trade] += share
    shares += layout.netting.linear.by_trade(layout.market, in_amounts, layout.netting.trades)
    shares *= samples / count
    left = _by_sample(adjustments[:2], samples).T - shares.sum(-1)
    sizes = np.abs(shares.mean(0))
    return shares + left[..., None] * sizes / np.maximum(sizes.sum(-1, keepdims=True), 1e-300)

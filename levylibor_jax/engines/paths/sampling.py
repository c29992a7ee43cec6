"""Drawing as many paths as are asked for, and their mean with its standard error."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.paths.gradients import SAMPLES
from levylibor_jax.engines.paths.settings import MonteCarlo, greek_paths, key_of, least_paths
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.paths import PathRange, Reader, over_paths
from levylibor_jax.runtime.progress import Progress
from levylibor_jax.runtime.values import to_host
from levylibor_jax.runtime.workspace import Chunk
from levylibor_jax.support.arrays import safe_divide, safe_sqrt

# How much the count of paths grows before the standard error is looked at again. An early one is only a rough guide.
_LEAST_GROWTH = 1.04
_MOST_GROWTH = 2.0


class Estimate(eqx.Module):
    """A simulated price and its standard error.

    `reliable` is false where the error itself is in doubt: a few paths make most of the variance, none
    pays, or deflated bonds miss today's prices, which shows that paths that matter were never drawn.
    """

    price: Array
    stderr: Array
    reliable: Array


def mean_and_error(sums: dict, centre: Array, count: Array) -> Estimate:
    first, second, fourth = sums["gap"]
    price = centre + first / count
    stderr = safe_sqrt((second / count - (first / count) ** 2) / (count - 1))
    few_paths = (safe_divide(fourth, second**2) > 0.5) & (stderr > 1e-4 * jnp.abs(price))
    miss, square = (x / count for x in sums["bonds"])
    lost_mass = jnp.any(jnp.abs(miss) > 5 * jnp.sqrt(square / count) + 2e-4)
    return Estimate(price, stderr, ~(few_paths | lost_mass) & jnp.isfinite(price))


def _largest_stderr(sums: list[dict], paths: int) -> float:
    variances = [item_sums["gap"][1] / paths - (item_sums["gap"][0] / paths) ** 2 for item_sums in sums]
    return math.sqrt(
        max(np.max(np.nan_to_num(variance, posinf=0.0), initial=0.0) for variance in variances) / (paths - 1)
    )


def summed_as_asked(
    read: Reader, shared: Any, method: MonteCarlo, chunk: Chunk, devices: Devices, progress: Progress
) -> tuple[list[dict], int]:
    """Sum over the method's paths, or as many as its standard error takes, and give their count.

    The reader's sums are a list of dicts, whose "gap" has the sums of some values' first and second powers.
    """
    paths = PathRange(key_of(method), 0, method.paths, chunk)
    if method.stderr is None:
        return over_paths(read, shared, paths, devices=devices, progress=progress).sums, method.paths
    parts: list = []
    wanted = least_paths(method)
    expected = None

    def report(share: float) -> None:
        if progress is not None and expected is not None:
            progress((paths.first + share * (paths.end - paths.first)) / max(expected, paths.end))

    while True:
        paths = paths._replace(end=min(math.ceil(wanted / chunk.paths) * chunk.paths, method.paths))
        parts = [added([*parts, to_host(over_paths(read, shared, paths, devices=devices, progress=report).sums)])]
        excess = (_largest_stderr(parts[0], paths.end) / method.stderr) ** 2
        if excess <= 1 or paths.end == method.paths:
            return parts[0], paths.end
        expected = min(paths.end * excess, method.paths)
        wanted = math.ceil(paths.end * np.clip(excess, _LEAST_GROWTH, _MOST_GROWTH))
        paths = paths._replace(first=paths.end)


def summed_by_sample(read: Reader, shared: Any, method: MonteCarlo, chunk: Chunk) -> tuple[list[dict], float]:
    """The sums of each of `SAMPLES` runs of whole chunks, and the paths of one. They are as many as Greeks take."""
    count = chunk.paths * math.ceil(greek_paths(method) / SAMPLES / chunk.paths)
    paths = PathRange(key_of(method), 0, SAMPLES * count, chunk)
    return over_paths(read, shared, paths, samples=SAMPLES).sums, float(count)

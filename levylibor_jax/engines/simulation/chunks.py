"""Running chunks of paths on all cores or devices, in bounded memory, until there are enough of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from levylibor_jax.engines.simulation.settings import MonteCarlo, least_paths
from levylibor_jax.support.blocks import added
from levylibor_jax.support.progress import Progress
from levylibor_jax.support.threads import on_threads

_CHUNKS_A_ROUND = 4
# How much the count of paths grows before the standard error is looked at again. An early one is only a rough guide.
_LEAST_GROWTH = 1.04
_MOST_GROWTH = 2.0

# From some chunks' numbers and the count of paths, sums over those chunks. A path past that count adds nothing.
ChunkSums = Callable[[np.ndarray, int], Any]


class Summed(NamedTuple):
    sums: Any
    paths: int


def summed_over_chunks(
    run: ChunkSums, paths: int, chunk: int, mesh: Mesh | None, traced: bool, progress: Progress = None, first: int = 0
) -> Any:
    """Over the paths from the chunk `first` on."""
    count = math.ceil(paths / chunk)
    if traced:
        return run(np.arange(first, count), paths)
    width = _CHUNKS_A_ROUND * mesh.size if mesh is not None else 1
    jobs = [np.arange(start, start + width) for start in range(first, count, width)]
    return added(on_threads(lambda chunks: run(chunks, paths), jobs, progress, workers=None if mesh is None else 1))


def _largest_stderr(gaps: list, paths: int) -> float:
    """Each of the `gaps` has the sums of the first and second powers of some values."""
    variances = [np.asarray(gap[1]) / paths - (np.asarray(gap[0]) / paths) ** 2 for gap in gaps]
    return math.sqrt(max(np.max(np.nan_to_num(own, posinf=0.0), initial=0.0) for own in variances) / (paths - 1))


def summed_as_asked(
    run: ChunkSums, method: MonteCarlo, chunk: int, mesh: Mesh | None, traced: bool, progress: Progress
) -> Summed:
    """Over the method's paths, or as many as its standard error takes. `run` gives a list of dicts with a "gap"."""
    if method.stderr is None:
        return Summed(summed_over_chunks(run, method.paths, chunk, mesh, traced, progress), method.paths)
    parts: list = []
    done = 0
    wanted = least_paths(method)
    expected = None

    def report(share: float) -> None:
        if progress is not None and expected is not None:
            progress((done + share * (paths - done)) / max(expected, paths))

    while True:
        paths = min(math.ceil(wanted / chunk) * chunk, method.paths)
        parts = [added([*parts, summed_over_chunks(run, paths, chunk, mesh, False, report, done // chunk)])]
        excess = (_largest_stderr([own["gap"] for own in parts[0]], paths) / method.stderr) ** 2
        if excess <= 1 or paths == method.paths:
            return Summed(parts[0], paths)
        done = paths
        expected = min(paths * excess, method.paths)
        wanted = math.ceil(paths * np.clip(excess, _LEAST_GROWTH, _MOST_GROWTH))

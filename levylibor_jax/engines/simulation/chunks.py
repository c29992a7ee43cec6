"""Running chunks of paths on all cores or devices, in bounded memory."""

import concurrent.futures
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from levylibor_jax.support.heap import release_freed_memory
from levylibor_jax.support.progress import Progress
from levylibor_jax.support.threads import with_settings, worker_count

_CHUNKS_A_ROUND = 4
_COMPILING = 0.5  # seconds; a quicker job has left little to free


def on_threads(run: Callable[[Any], Any], jobs: Sequence, mesh: Mesh | None, progress: Progress = None) -> Iterator:
    """Each job's result, in order and on the host. The first runs alone, as it compiles."""
    began = time.monotonic()
    first = jax.device_get(run(jobs[0]))
    if time.monotonic() - began > _COMPILING:
        release_freed_memory()
    yield first
    # XLA runs a chunk's small loops on one core, so threads fill the others.
    workers = worker_count() if mesh is None else 1
    on_thread = with_settings(lambda job: jax.device_get(run(job)))
    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        for start in range(1, len(jobs), 8 * workers):
            yield from pool.map(on_thread, jobs[start : start + 8 * workers])
            if progress is not None:
                progress(min(1.0, (start + 8 * workers) / len(jobs)))


def summed_over_chunks(
    run: Callable[[Any], Any], chunk_count: int, mesh: Mesh | None, traced: bool, progress: Progress
) -> Any:
    """Add up `run` over arrays of chunks' numbers. Chunks past the last hold no path that counts."""
    if traced:
        return run(np.arange(chunk_count))
    width = _CHUNKS_A_ROUND * mesh.size if mesh is not None else 1
    parts = on_threads(run, [np.arange(start, start + width) for start in range(0, chunk_count, width)], mesh, progress)
    total = next(parts)
    for part in parts:
        total = jax.tree.map(np.add, total, part)
    return total

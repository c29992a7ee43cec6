"""Running chunks of paths on all cores or devices, in bounded memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from levylibor_jax.support.blocks import added
from levylibor_jax.support.progress import Progress
from levylibor_jax.support.threads import on_threads

_CHUNKS_A_ROUND = 4


def summed_over_chunks(
    run: Callable[[Any], Any], chunk_count: int, mesh: Mesh | None, traced: bool, progress: Progress
) -> Any:
    """Add up `run` over arrays of chunks' numbers. Chunks past the last hold no path that counts."""
    if traced:
        return run(np.arange(chunk_count))
    width = _CHUNKS_A_ROUND * mesh.size if mesh is not None else 1
    jobs = [np.arange(start, start + width) for start in range(0, chunk_count, width)]
    return added(on_threads(run, jobs, progress, workers=None if mesh is None else 1))

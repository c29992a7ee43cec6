"""How much work a device takes at a time. No result depends on it beyond rounding."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from levylibor_jax.runtime.compiler_options import default_device
from levylibor_jax.support.arrays import rounded_up

# Of 8 bytes each. A chunk of paths should stay in a processor's cache, but very few paths are slow to draw.
_CACHED_NUMBERS = 2**21
_MOST_NUMBERS = 2**24
_FEW_PATHS = 128
_LEAST_PATHS = 32
# An accelerator's memory for each chunk or large block that it runs at once, with room for a gradient.
_BYTES_OF_A_CHUNK = 2**28
_MOST_THREADS = 8
_FEW_CALLS = 3
# Up to this many small blocks, their compiling costs more than their running.
_MOST_SMALL_BLOCKS = 32


class Chunk(NamedTuple):
    """The paths that suit one core."""

    paths: int
    load: int = 1  # its memory, over that of a usual chunk


@dataclasses.dataclass(frozen=True)
class Workspace:
    """Engines state their work in chunks and blocks that suit one core. A workspace says how many run together.

    Attributes:
        width: how many of them make one call.
        threads: how many calls are under way at a time.
        is_host: whether NumPy reads the results for nothing. Otherwise they are added up on the device.
    """

    width: int
    threads: int
    is_host: bool

    @classmethod
    def of_cpu(cls) -> "Workspace":
        """XLA runs a call's small loops on one core, so threads fill the others."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return cls(width=1, threads=min(cores, _MOST_THREADS), is_host=True)

    @classmethod
    def of_accelerator(cls, memory_bytes: int) -> "Workspace":
        """It is kept busy by few, wide calls."""
        return cls(width=max(1, memory_bytes // _BYTES_OF_A_CHUNK), threads=1, is_host=False)

    def room_for(self, chunk: Chunk) -> int:
        """How many such chunks fit in one call."""
        return self.width // chunk.load

    def paths_in_a_call(self, chunk: Chunk, paths: int, lanes: int = 1) -> int:
        """A count of chunks that is a power of 4, since a few more calls cost far less than one more program."""
        chunks = 4 ** math.ceil(math.log(math.ceil(paths / chunk.paths / _FEW_CALLS), 4))
        return chunk.paths * min(max(self.room_for(chunk) // lanes, 1), chunks)

    def rows_in_a_block(self, count: int, small: int, large: int) -> int:
        """One of a few sizes, so that books of any length share their programs."""
        if count <= _MOST_SMALL_BLOCKS * small:
            return small
        return max(small, large * min(self.width, rounded_up(math.ceil(count / large))))


def chunk_of_paths(numbers_a_path: int, most: int) -> Chunk:
    """Its paths are a power of 2."""
    paths = max(_CACHED_NUMBERS / numbers_a_path, min(_MOST_NUMBERS / numbers_a_path, _FEW_PATHS), _LEAST_PATHS)
    paths = min(2 ** round(math.log2(paths)), most)
    return Chunk(paths, rounded_up(round(paths * numbers_a_path / _CACHED_NUMBERS)))


_forced: Workspace | None = None


@functools.cache
def _of_accelerator(device: Any) -> Workspace:
    return Workspace.of_accelerator((device.memory_stats() or {}).get("bytes_limit", 0))


def workspace() -> Workspace:
    """That of the default device."""
    if _forced is not None:
        return _forced
    device = default_device()
    return Workspace.of_cpu() if device.platform == "cpu" else _of_accelerator(device)


@contextlib.contextmanager
def working_in(forced: Workspace) -> Iterator[None]:
    """Schedule as for another device, on all threads."""
    global _forced
    before = _forced
    _forced = forced
    try:
        yield
    finally:
        _forced = before

"""Linux limits a process's memory maps, as a rule to 65,530. Each compiled kernel takes three, and XLA aborts at the
limit. A program can hold over a thousand kernels, so a long session or a varied book gets there.
"""

import threading
import time
from collections.abc import Callable
from pathlib import Path

# As shares of the limit.
_CROWDED = 0.6
_WORTH_FREEING = 0.1
_SECONDS_BETWEEN_COUNTS = 2.0


def share_in_use() -> float:
    """0 on a system that has no such limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        # The list runs to megabytes, so it is counted a block at a time.
        with Path("/proc/self/maps").open("rb") as maps:
            return sum(block.count(b"\n") for block in iter(lambda: maps.read(2**14), b"")) / limit
    except OSError:
        return 0.0


class MapGuard:
    """Calls `free` when the maps run short."""

    def __init__(self, free: Callable[[], None]) -> None:
        self.free = free
        self.lock = threading.Lock()
        self.next_count = 0.0
        # What freeing leaves is not ours, and must not have us free again and again.
        self.left_by_freeing = 0.0

    def check(self) -> None:
        with self.lock:
            if time.monotonic() < self.next_count:
                return
            if share_in_use() > max(_CROWDED, self.left_by_freeing + _WORTH_FREEING):
                self.free()
                self.left_by_freeing = share_in_use()
            self.next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS

"""A progress bar that appears only on a terminal, and only once a run has proved long."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress as Bar

# Called with the share of a run that is done.
Progress = Callable[[float], None] | None

_PATIENCE = 3.0  # seconds


def part_of(progress: Progress, index: int, count: int) -> Progress:
    """The progress of one of `count` equal parts."""
    return None if progress is None else lambda share: progress((index + share) / count)


@contextlib.contextmanager
def progress_bar(title: str, own: Progress) -> Iterator[Progress]:
    """Yields a function of the share that is done: the caller's `own`, or else the bar's."""
    if own is not None or not sys.stderr.isatty():
        yield own
        return
    bar = Bar(console=Console(stderr=True), transient=True)
    began = time.monotonic()
    task = bar.add_task(title, total=1.0)

    def report(share: float) -> None:
        if time.monotonic() - began > _PATIENCE:
            bar.start()
        bar.update(task, completed=share)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()

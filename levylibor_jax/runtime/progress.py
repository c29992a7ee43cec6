"""Progress of long work: a bar on a terminal, once a run has proved long, or else whatever a command shows."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress as Bar

# Called with the share of a run that is done.
Progress = Callable[[float], None] | None

_PATIENCE = 3.0  # seconds

# Not a context variable, as work on other threads reports too.
_listener: Callable[[str], None] | None = None
_listening_since = 0.0


def part_of(progress: Progress, index: int, count: int) -> Progress:
    """The progress of one of `count` equal parts."""
    return None if progress is None else lambda share: progress((index + share) / count)


@contextlib.contextmanager
def reporting_to(listener: Callable[[str], None]) -> Iterator[None]:
    """In the place of any bar, the listener is given a line such as "simulating 40%, about 12 s left"."""
    global _listener, _listening_since
    before = _listener
    _listener = listener
    _listening_since = time.perf_counter()
    try:
        yield
    finally:
        _listener = before


def tell(doing: str) -> None:
    """Name work that has no share to report, once a command has proved long."""
    if _listener is not None and time.perf_counter() - _listening_since > _PATIENCE:
        _listener(doing)


def _in_words(title: str, listener: Callable[[str], None]) -> Progress:
    """The time left is judged from the first report on, as the time before that went to compiling."""
    first: list[float] = []

    def report(share: float) -> None:
        now = time.monotonic()
        if not first:
            first.extend((now, share))
        began, share_then = first
        if share_then < share < 1:
            left = (now - began) * (1 - share) / (share - share_then)
            if now - began + left > _PATIENCE:
                listener(f"{title.lower()} {share:.0%}, about {max(left, 1):.0f} s left")

    return report


@contextlib.contextmanager
def progress_bar(title: str, own: Progress = None) -> Iterator[Progress]:
    """Yields a function of the share that is done: the caller's `own`, or else a listener's or the bar's."""
    if own is None and _listener is not None:
        own = _in_words(title, _listener)
    if own is not None or sys.stderr is None or not sys.stderr.isatty():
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

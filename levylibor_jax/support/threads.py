"""Work on other threads, with the caller's JAX settings."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def worker_count() -> int:
    return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def with_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX's settings are per thread."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def on_thread(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return on_thread


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(worker_count())


class Job:
    """Work in the background, such as compiling, which does not hold Python's lock."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.work = functools.cache(work)
        self.future = _pool().submit(with_settings(work))

    def result(self) -> Any:
        """If it still waits its turn, the caller does it."""
        return self.work() if self.future.cancel() else self.future.result()

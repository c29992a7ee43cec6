"""Work on other threads, with the caller's JAX settings."""

import contextlib
import functools
import importlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import threadpoolctl

from levylibor_jax.support.heap import release_freed_memory
from levylibor_jax.support.progress import Progress
from levylibor_jax.support.promotion import usual_promotion

_COMPILING = 0.5  # seconds; a quicker job has left little to free
_JOBS_A_WORKER = 8  # that are under way at a time

Function = TypeVar("Function", bound=Callable)


def worker_count() -> int:
    return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # it has a BLAS of its own, which is found only once it is loaded
    return threadpoolctl.ThreadpoolController()


def one_blas_thread(function: Function) -> Function:
    """The matrices are small, and BLAS's idle threads would spin on the cores that price."""

    @functools.wraps(function)
    def limited(*arguments: Any, **keywords: Any) -> Any:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*arguments, **keywords)

    return limited  # type: ignore[return-value]


def with_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX's settings are per thread."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def on_thread(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), usual_promotion():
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


@contextlib.contextmanager
def meanwhile(work: Callable[[], Any]) -> Iterator[None]:
    """Long work on a thread of its own, which the block waits for at its end. An interrupt does not wait."""
    outcome: Future = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=with_settings(run), daemon=True).start()
    try:
        yield
    except Exception:
        wait([outcome])
        raise
    outcome.result()


def on_threads(
    run: Callable[[Any], Any], jobs: Sequence, progress: Progress = None, *, workers: int | None = None
) -> Iterator:
    """Each job's result, in order and on the host. The first runs alone, as it compiles.

    XLA runs a job's small loops on one core, so threads fill the others.
    """
    began = time.monotonic()
    first = jax.device_get(run(jobs[0]))
    if time.monotonic() - began > _COMPILING:
        release_freed_memory()
    yield first
    workers = workers or worker_count()
    together = _JOBS_A_WORKER * workers
    on_thread = with_settings(lambda job: jax.device_get(run(job)))
    with ThreadPoolExecutor(workers) as pool:
        for start in range(1, len(jobs), together):
            yield from pool.map(on_thread, jobs[start : start + together])
            if progress is not None:
                progress(min(1.0, (start + together) / len(jobs)))

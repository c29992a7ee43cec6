"""Work on other threads, with the caller's JAX settings."""

import collections
import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import threadpoolctl

from levylibor_jax.runtime.progress import Progress
from levylibor_jax.runtime.workspace import Workspace, workspace
from levylibor_jax.support.arrays import Tree
from levylibor_jax.support.promotion import usual_promotion

_JOBS_A_THREAD = 2  # that are under way at a time

Function = TypeVar("Function", bound=Callable)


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
    return ThreadPoolExecutor(Workspace.of_cpu().threads)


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
    run: Callable[[Any], Any], jobs: Sequence, progress: Progress = None, *, threads: int | None = None
) -> Iterator:
    """Each job's result, in order and still on its device. The first job runs alone, as it compiles."""
    threads = threads or workspace().threads

    def finished(job: Any) -> Any:
        return jax.block_until_ready(run(job))

    def results() -> Iterator:
        alone = len(jobs) if threads == 1 else 1
        yield from map(finished, jobs[:alone])
        with ThreadPoolExecutor(threads) as pool:
            under_way: collections.deque[Future] = collections.deque()
            for job in jobs[alone:]:
                under_way.append(pool.submit(with_settings(finished), job))
                if len(under_way) > _JOBS_A_THREAD * threads:
                    yield under_way.popleft().result()
            yield from (future.result() for future in under_way)

    for done, result in enumerate(results(), 1):
        if progress is not None:
            progress(done / len(jobs))
        yield result


class lazy(functools.cached_property[Tree]):
    """A cached property that is worked out once, however many threads ask for it."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        with vars(instance).setdefault(f"_{self.attrname}_lock", threading.RLock()):
            return super().__get__(instance, owner)


def one_at_a_time(function: Function) -> Function:
    """Other threads wait for their turn to call it."""
    lock = threading.RLock()

    @functools.wraps(function)
    def locked(*arguments: Any, **keywords: Any) -> Any:
        with lock:
            return function(*arguments, **keywords)

    return locked  # type: ignore[return-value]

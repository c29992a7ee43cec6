"""The library's compiled programs: `jax.jit`, with a choice of effort and, in a command, a store of traces."""

import contextlib
import functools
import gc
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from levylibor_jax.support.compiler_options import ROUGH, Effort, options_for
from levylibor_jax.support.memory_maps import MapGuard
from levylibor_jax.support.program_store import Store
from levylibor_jax.support.threads import Job

# A program is small if its arguments hold fewer numbers than this.
_SMALL = 40_000

_store: Store | None = None
_stored: dict[tuple, Callable | None] = {}


@contextlib.contextmanager
def keeping_programs(store: Store | None) -> Iterator[None]:
    global _store
    _store, before = store, _store
    try:
        yield
    finally:
        _store = before


def free_compiled_code() -> None:
    """Whatever is needed again is compiled again, or read from the cache on disk."""
    if _store:
        _store.unload()
    _stored.clear()
    jax.clear_caches()
    gc.collect()


_maps = MapGuard(free_compiled_code)


def is_transforming() -> bool:
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def _in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Left to itself, a GPU multiplies float32 matrices in TF32, which keeps three digits."""

    @functools.wraps(function)
    def precise(*arguments: Any, **keywords: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return precise


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


class Program:
    """Under a transformation it is a plain `jax.jit`, as JAX takes options only in a call from the host."""

    def __init__(
        self, function: Callable[..., Any], static: tuple[str, ...], effort: Effort, small: Effort | None
    ) -> None:
        functools.update_wrapper(self, function)
        self.function = _in_full_precision(function)
        self.static, self.effort, self.small = static, effort, small
        self.signature = inspect.signature(function)
        self.lock = threading.Lock()
        self.jitted: dict[Effort, Any] = {}
        self.prepared: set[tuple] = set()
        self.compiling: list[Job] = []

    def _jit(self, effort: Effort) -> Any:
        if effort not in self.jitted:
            options = options_for(effort)
            self.jitted[effort] = jax.jit(self.function, static_argnames=self.static, compiler_options=options)
        return self.jitted[effort]

    def _flat(self, arguments: tuple, keywords: dict) -> tuple[list, Any, tuple]:
        given = self.signature.bind(*arguments, **keywords).arguments
        leaves, structure = jax.tree.flatten({key: _Static(x) if key in self.static else x for key, x in given.items()})
        return leaves, structure, tuple(map(jax.typeof, leaves))

    def _from_store(self, store: Store, leaves: list, structure: Any, types: tuple) -> Callable | None:
        def flat(*own: Any) -> Any:
            given = jax.tree.unflatten(structure, own)
            return self.function(**{name: x.value if name in self.static else x for name, x in given.items()})

        with self.lock:
            if (key := (self, store.folder, structure, types)) not in _stored:
                effort = self.small if self.small and sum(own.size for own in types) < _SMALL else self.effort
                name = f"{self.function.__module__}.{self.function.__name__}"
                _stored[key] = store.program(name, flat, structure, leaves, effort)
            return _stored.get(key)

    def prepare(self, *arguments: Any) -> None:
        """For a call that is to come: trace now, and compile in the background."""
        if is_transforming():
            return
        _maps.check()
        flat = self._flat(arguments, {})
        if not (_store and self._from_store(_store, *flat)) and flat[1:] not in self.prepared:
            self.compiling.append(Job(self._jit(self.effort).lower(*arguments).compile))
            self.prepared.add(flat[1:])

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if is_transforming():
            return self._jit(())(*arguments, **keywords)
        _maps.check()
        if _store and (function := self._from_store(_store, *(flat := self._flat(arguments, keywords)))):
            return function(*flat[0])
        jobs = self.compiling
        self.compiling = []
        for job in jobs:
            job.result()
        return self._jit(self.effort)(*arguments, **keywords)


def program(*static: str, effort: Effort = (), small: Effort | None = ROUGH) -> Callable[[Callable[..., Any]], Program]:
    """`small` is the effort in a command, where a program with small arguments runs for far less than it compiles."""
    return lambda function: Program(function, static, effort, small)

"""The library's compiled programs: `jax.jit`, with a choice of effort and, in a command, a store of traces."""

import contextlib
import functools
import gc
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax

from levylibor_jax.runtime.compiler_options import QUICK, ROUGH, WIDE, Effort, default_device, options_for
from levylibor_jax.runtime.lanes import across_lanes
from levylibor_jax.runtime.memory_maps import MapGuard
from levylibor_jax.runtime.program_store import Store
from levylibor_jax.runtime.threads import Job
from levylibor_jax.runtime.values import is_transforming
from levylibor_jax.runtime.workspace import workspace
from levylibor_jax.support.promotion import usual_promotion

# A program is small if its arguments hold fewer numbers than this.
_SMALL = 40_000
# The same for one that takes long for each number, and runs ten times slower if it is not optimised.
_SMALL_IF_DEAR = 5_000

_store: Store | None = None
_stored: dict[tuple, Callable | None] = {}


def keep_programs(store: Store | None) -> None:
    global _store
    _store = store


@contextlib.contextmanager
def keeping_programs(store: Store | None) -> Iterator[None]:
    before = _store
    keep_programs(store)
    try:
        yield
    finally:
        keep_programs(before)


def _store_in_use() -> Store | None:
    """A stored program runs on the default device, and a session may have put its arrays on others like it."""
    return _store if _store and (_store.command or jax.device_count(default_device().platform) == 1) else None


def free_compiled_code() -> None:
    """Whatever is needed again is compiled again, or read from the cache on disk."""
    if _store:
        _store.unload()
    _stored.clear()
    jax.clear_caches()
    gc.collect()


_maps = MapGuard(free_compiled_code)


def _in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Left to itself, a GPU multiplies float32 matrices in TF32, which keeps three digits."""

    @functools.wraps(function)
    def precise(*arguments: Any, **keywords: Any) -> Any:
        with jax.default_matmul_precision("highest"), usual_promotion():
            return across_lanes(function)(*arguments, **keywords)

    return precise


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


class _Blocks(NamedTuple):
    argument: str
    few_rows: int
    is_light: bool


class _Call(NamedTuple):
    leaves: list
    structure: Any
    types: tuple


class Program:
    """Under a transformation it is a plain `jax.jit`, as JAX takes options only in a call from the host."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[str, ...],
        effort: Effort,
        small: Effort | None,
        blocks: _Blocks | None = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.static = static
        self.effort = effort
        self.small = small
        self.blocks = blocks
        self.signature = inspect.signature(function)
        self.lock = threading.Lock()
        self.by_width: dict[int, Callable] = {}
        self.jitted: dict[tuple[Effort, str, int], Any] = {}
        self.prepared: set[tuple] = set()
        self.compiling: list[Job] = []

    def _jit(self, effort: Effort) -> Any:
        width = workspace().width
        key = (effort, default_device().platform, width)
        if key not in self.jitted:
            # JAX keeps one trace for each function, and the loops inside a program depend on the width.
            function = self.by_width.setdefault(width, _in_full_precision(self.function))
            self.jitted[key] = jax.jit(function, static_argnames=self.static, compiler_options=options_for(effort))
        return self.jitted[key]

    def _efforts(self, arguments: tuple, keywords: dict) -> tuple[Effort, Effort | None]:
        """For this call: the effort, and that in a command if its arguments are small."""
        if self.blocks is None:
            return self.effort, self.small
        block = self.signature.bind(*arguments, **keywords).arguments[self.blocks.argument]
        if len(jax.tree.leaves(block)[0]) > self.blocks.few_rows:
            return self.effort if self.blocks.is_light else WIDE, None
        return ROUGH if self.blocks.is_light else self.effort, ROUGH

    def _flat(self, arguments: tuple, keywords: dict) -> _Call:
        given = self.signature.bind(*arguments, **keywords).arguments
        leaves, structure = jax.tree.flatten({key: _Static(x) if key in self.static else x for key, x in given.items()})
        return _Call(leaves, structure, tuple(map(jax.typeof, leaves)))

    def _from_store(self, store: Store, call: _Call, effort: Effort, small: Effort | None) -> Callable | None:
        def flat(*flat_arguments: Any) -> Any:
            given = jax.tree.unflatten(call.structure, flat_arguments)
            return _in_full_precision(self.function)(
                **{name: x.value if name in self.static else x for name, x in given.items()}
            )

        setting = (store.folder, store.command is None, default_device(), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        key = (self, setting, workspace().width, call.structure, call.types)
        if found := _stored.get(key):
            return found
        with self.lock:
            if key not in _stored:
                most = _SMALL if self.blocks is None or self.blocks.is_light else _SMALL_IF_DEAR
                if store.command and small and sum(kind.size for kind in call.types) < most:
                    effort = small
                name = f"{self.function.__module__}.{self.function.__name__}"
                _stored[key] = store.program(name, flat, call.structure, call.leaves, effort)
            return _stored.get(key)

    def prepare(self, *arguments: Any) -> None:
        """For a call that is to come: trace now, and compile in the background."""
        if is_transforming():
            return
        _maps.check()
        call = self._flat(arguments, {})
        effort, small = self._efforts(arguments, {})
        store = _store_in_use()
        wanted = (default_device(), call.structure, call.types)
        if not (store and self._from_store(store, call, effort, small)) and wanted not in self.prepared:
            self.compiling.append(Job(self._jit(effort).lower(*arguments).compile))
            self.prepared.add(wanted)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if is_transforming():
            return self._jit(())(*arguments, **keywords)
        _maps.check()
        effort, small = self._efforts(arguments, keywords)
        if store := _store_in_use():
            call = self._flat(arguments, keywords)
            if function := self._from_store(store, call, effort, small):
                return function(*call.leaves)
        jobs = self.compiling
        self.compiling = []
        for job in jobs:
            job.result()
        return self._jit(effort)(*arguments, **keywords)


def program(*static: str, effort: Effort = (), small: Effort | None = ROUGH) -> Callable[[Callable[..., Any]], Program]:
    """`small` is the effort in a command, where a program with small arguments runs for far less than it compiles."""
    return lambda function: Program(function, static, effort, small)


def block_program(
    block: str, few_rows: int, *static: str, is_light: bool = True
) -> Callable[[Callable[..., Any]], Program]:
    """Few rows in the argument `block` mean a small book. For that, work that `is_light` is not optimised.

    For a large book, other work is optimised in full.
    """
    return lambda function: Program(
        function, static, QUICK if is_light else QUICK + WIDE, None, _Blocks(block, few_rows, is_light)
    )

"""The library's compiled programs: `jax.jit`, with a choice of effort and, in a command, a store of traces."""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from levylibor_jax.support.program_store import stored

# XLA's older CPU emitters compile in about 60% of the time, and large programs run as fast.
QUICK = (("xla_cpu_use_fusion_emitters", False),)
# Unoptimised code takes half as long again to compile, and serves a program that has little to do.
ROUGH = (*QUICK, ("xla_backend_optimization_level", 0), ("xla_llvm_disable_expensive_passes", True))
# Long chains of arithmetic gain a sixth from the widest vectors, where the processor has them.
WIDE = (("xla_cpu_prefer_vector_width", 512),)
# A program is small if its arguments hold fewer numbers than this.
_SMALL = 40_000

_folder: Path | None = None


@contextlib.contextmanager
def keeping_programs(folder: Path | None) -> Iterator[None]:
    global _folder
    _folder, before = folder, _folder
    try:
        yield
    finally:
        _folder = before


@functools.cache
def _accepted(options: tuple) -> dict[str, Any] | None:
    try:
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA drops its flags from time to time
        return None
    return dict(options)


def _is_transforming() -> bool:
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


class Program:
    """Under a transformation it is a plain `jax.jit`, as JAX takes options only in a call from the host."""

    def __init__(
        self, function: Callable[..., Any], static: tuple[str, ...], effort: tuple, small: tuple | None
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.static, self.effort, self.small = function, static, effort, small
        self.signature, self.lock = inspect.signature(function), threading.Lock()
        self.known: dict[Any, Callable] = {}

    def _jit(self, effort: tuple) -> Any:
        if effort not in self.known:
            options = _accepted(effort) if effort else None
            self.known[effort] = jax.jit(self.function, static_argnames=self.static, compiler_options=options)
        return self.known[effort]

    def _resolved(self, arguments: tuple, keywords: dict) -> tuple[Any, Any, dict]:
        if _is_transforming():
            return self._jit(()), arguments, keywords
        if _folder is None:
            return self._jit(self.effort), arguments, keywords
        given = self.signature.bind(*arguments, **keywords).arguments
        leaves, structure = jax.tree.flatten(
            {name: _Static(x) if name in self.static else x for name, x in given.items()}
        )
        key = (_folder, structure, tuple(map(jax.typeof, leaves)))
        with self.lock:
            if key not in self.known:
                self.known[key] = self._from_store(*key, leaves)
        return (
            (self._jit(self.effort), arguments, keywords) if self.known[key] is None else (self.known[key], leaves, {})
        )

    def _from_store(self, folder: Path, structure: Any, types: tuple, leaves: list) -> Any:
        def flat(*own: Any) -> Any:
            given = jax.tree.unflatten(structure, own)
            return self.function(**{name: x.value if name in self.static else x for name, x in given.items()})

        name = f"{self.function.__module__}.{self.function.__name__}"
        if (function := stored(folder, name, flat, structure, types, leaves)) is None:
            return None
        function.__name__ = self.function.__name__
        effort = self.small if self.small and sum(own.size for own in types) < _SMALL else self.effort
        return jax.jit(function, compiler_options=_accepted(effort) if effort else None)

    def compiling(self, *arguments: Any) -> Callable[[], Any]:
        """Trace now, which holds Python's lock. What is returned compiles, and so can run on another thread."""
        jitted, arguments, _ = self._resolved(arguments, {})
        return jitted.lower(*arguments).compile

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        jitted, arguments, keywords = self._resolved(arguments, keywords)
        return jitted(*arguments, **keywords)


def program(*static: str, effort: tuple = (), small: tuple | None = ROUGH) -> Callable[[Callable[..., Any]], Program]:
    """`small` is the effort in a command, where a program with small arguments runs for far less than it compiles."""
    return lambda function: Program(function, static, effort, small)

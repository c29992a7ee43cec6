"""Compiling large programs that run only a few times."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's older CPU emitters compile these in about 60% of the time, and the code runs as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA drops its flags from time to time
        return None
    return _QUICK


class QuickJit:
    """`jax.jit` for a function that is called from the host alone, as JAX takes such options only there."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @functools.cached_property
    def jitted(self) -> Any:
        return jax.jit(self.function, compiler_options=_options())

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*arguments)

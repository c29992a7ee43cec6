"""All of the library's tuning of XLA. It is for the CPU alone, and changes no result beyond rounding.

XLA adds and retires options from release to release, so each is tried by itself, and left out if it is unknown.
"""

import functools
from pathlib import Path
from typing import Any

import jax

Option = tuple[str, bool | int | str]
Effort = tuple[Option, ...]

# Where XLA still has its older CPU emitters, they compile large programs in half the time, which run about as fast.
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
QUICK: Effort = (_OLDER_EMITTERS, ("xla_backend_optimization_level", 1))
# Unoptimised code compiles sooner still, and serves a program that has little to do.
ROUGH: Effort = (
    _OLDER_EMITTERS,
    ("xla_backend_optimization_level", 0),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_cpu_use_new_xtile_lowering", False),
)
# Long chains of arithmetic gain a sixth from the widest vectors, where the processor has them.
WIDE: Effort = (("xla_cpu_prefer_vector_width", 512),)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


def default_device() -> Any:
    """Where new arrays go. `jax.default_device` takes a device, or the name of a platform."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def options_for(effort: Effort) -> dict[str, Any] | None:
    """The `compiler_options` of `jax.jit` for this installation and its default device."""
    if default_device().platform != "cpu":
        return None
    return {name: value for name, value in effort if _is_known(name, value)} or None


def keep_compiled_code(folder: Path | None) -> None:
    """Keep code in JAX's own cache, however quick it was to compile. With no folder, keep none."""
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)

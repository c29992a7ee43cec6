"""Values that may be on the host, on a device, or traced."""

import reprlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from levylibor_jax.support.arrays import AnyArray, Numbers, Tree
from levylibor_jax.support.errors import InputError


def is_traced(value: Any) -> bool:
    if type(value) is np.ndarray:
        return False
    return any(type(leaf) is not np.ndarray and isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def array_module(*values: Any) -> Any:
    """NumPy while the values are known, which compiles nothing; JAX's where one is traced."""
    return jnp if is_traced(values) else np


def summed_to(shape: tuple[int, ...], parts: Sequence[AnyArray]) -> Array:
    """The sum of some arrays, in a shape that they broadcast to. Known ones are added on the host."""
    if len(parts) == 1 and isinstance(parts[0], jax.Array) and parts[0].shape == shape:
        return parts[0]
    if not is_on_this_machine(parts):
        return jnp.broadcast_to(sum(parts[1:], parts[0]), shape)
    return jax.device_put(np.broadcast_to(sum(map(np.asarray, parts)), shape))


def rows_of(tree: Tree, rows: AnyArray) -> Tree:
    """Along the first axis of each array. The rows may be traced."""
    xp = array_module(rows)
    return jax.tree.map(lambda x: (x if is_traced(x) else xp.asarray(x))[rows], tree)


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None where `jit` or `vmap` hides it."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def as_known(value: Numbers) -> AnyArray:
    """Convert to NumPy's double precision, unless `jit` hides the value."""
    known = concrete(value)
    return value if known is None else known.astype(float)


def on_host(value: Numbers) -> AnyArray:
    """Convert to NumPy's double precision, unless it is traced. Unlike `as_known`, it keeps derivatives."""
    return value if is_traced(value) else np.asarray(value, float)


def as_floats(name: str, value: Numbers) -> Array:
    """Convert to JAX's default float type. Constants stay concrete inside `jit`, so they can be checked."""
    dtype = jnp.result_type(float)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value, dtype)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{name} is {reprlib.repr(value):.80}; give a number or a regular array of them."
            ) from None
    with jax.ensure_compile_time_eval():
        return jax.device_put(value) if isinstance(value, np.ndarray) else jnp.asarray(value, dtype)


def to_host(tree: Any) -> Any:
    """Copy the arrays to NumPy, which waits for a device to finish."""
    return jax.device_get(tree)


def to_device(tree: Any) -> Any:
    """Copy the arrays to the default device, so that programs need not copy them on each call."""
    return jax.device_put(tree)


def is_on_this_machine(tree: Any) -> bool:
    """Whether the host can read every array: none is traced, or split over other processes."""
    return not is_traced(tree) and all(getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(tree))


def without_derivatives(tree: Tree) -> Tree:
    """Hold the traced arrays fixed under differentiation. Known ones stay as they are, so nothing is compiled."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def is_transforming() -> bool:
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def refuse_transforming(what: str, mend: str) -> None:
    if is_transforming():
        raise InputError(f"{what} runs its own loop, so jit, vmap and grad cannot take it; {mend}.")


def module_of_results() -> Any:
    """NumPy, or JAX's under a transformation, where even a program on known values gives traced ones."""
    return jnp if is_transforming() else np


def eagerly() -> Any:
    """A context for work on known values, which stays out of whatever the caller is tracing."""
    return jax.core.eval_context()

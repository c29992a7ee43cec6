"""Conversion and validation of values that may be concrete or traced."""

import reprlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.support.errors import InputError

BP = 1e-4
# From this many elements on, a loop is written to run fast. A shorter one is written to compile fast.
MANY = 2**14
_SHORT = 11

# A number, a nested list, or a NumPy or JAX array.
Numbers = Any
# A field that is a NumPy array on the host and a JAX array inside compiled code.
AnyArray = Any
Tree = TypeVar("Tree")


def is_traced(value: Any) -> bool:
    if type(value) is np.ndarray:
        return False
    return any(type(leaf) is not np.ndarray and isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def array_module(*values: Any) -> Any:
    """NumPy while the values are known, which compiles nothing; JAX's where one is traced."""
    return jnp if is_traced(values) else np


def altered(module: Tree, **fields: Any) -> Tree:
    """A copy of an immutable object with some fields changed, static ones too, and nothing checked."""
    # Not `copy.copy`: Equinox would hold on to the copy for good, as a module that has yet to be initialised.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def joined(trees: Sequence[Tree]) -> Tree:
    """Like pytrees, end to end along the first axis of each leaf."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def summed_to(shape: tuple[int, ...], parts: Sequence[AnyArray]) -> Array:
    """The sum of some arrays, in a shape that they broadcast to. Known ones are added on the host."""
    if len(parts) == 1 and isinstance(parts[0], jax.Array) and parts[0].shape == shape:
        return parts[0]
    if is_traced(parts) or not all(getattr(part, "is_fully_addressable", True) for part in parts):
        return jnp.broadcast_to(sum(parts[1:], parts[0]), shape)
    return jax.device_put(np.broadcast_to(sum(map(np.asarray, parts)), shape))


def rounded_up(count: int) -> int:
    """The next power of two, so that problems of about one size share compiled code."""
    return 1 << max(int(count) - 1, 0).bit_length()


def a_little_more(count: int, least: int = 8) -> int:
    """The same where size costs time: a multiple of `least`, and at most a quarter more once it is large."""
    unit = max(rounded_up(count) // 8, least)
    return -(-count // unit) * unit


def rows_of(tree: Tree, rows: AnyArray) -> Tree:
    """Along the first axis of each array. The rows may be traced."""
    xp = array_module(rows)
    return jax.tree.map(lambda x: (x if is_traced(x) else xp.asarray(x))[rows], tree)


def filled_up(rows: Tree, size: int) -> Tree:
    """With copies of the last row of each array."""
    return jax.tree.map(lambda x: x[np.minimum(np.arange(size), len(x) - 1)], rows)


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None where `jit` or `vmap` hides it."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def as_known(value: Numbers) -> AnyArray:
    """In NumPy's double precision, unless `jit` hides it."""
    known = concrete(value)
    return value if known is None else known.astype(float)


def on_host(value: Numbers) -> AnyArray:
    """In NumPy's double precision, unless it is traced. Unlike `as_known`, it keeps derivatives."""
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


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], mend: str) -> None:
    """Name the first element for which `holds` is false. Traced values pass unchecked."""
    known = concrete(value)
    if known is None:
        return
    fine = np.asarray(holds(known))
    if not fine.all():
        index = np.unravel_index(np.argmin(fine), fine.shape)
        where = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{where} is {known[index]:.10g}; {mend}.")


def finite(name: str, value: Numbers) -> Array:
    array = as_floats(name, value)
    require(name, array, np.isfinite, "give a finite number")
    return array


def scalar(name: str, value: Numbers) -> Array:
    array = finite(name, value)
    if array.ndim:
        raise InputError(f"{name} has shape {array.shape}; give a single number.")
    return array


def positive(name: str, value: Numbers, *, or_zero: bool = False) -> Array:
    array = scalar(name, value)
    if or_zero:
        require(name, array, lambda x: x >= 0, "it must be 0 or more")
    else:
        require(name, array, lambda x: x > 0, "it must be above 0")
    return array


def increasing(name: str, value: Numbers, *, at_least: int = 1) -> Array:
    """A list of times that starts at or after 0 and rises strictly."""
    array = finite(name, value)
    if array.ndim != 1 or array.size < at_least:
        raise InputError(f"{name} has shape {array.shape}; give a list of at least {at_least} times.")
    require(name, array, lambda x: x >= 0, "times are years from today and cannot be negative")
    mend = "each time must be later than the one before, so sort them and drop repeats"
    require(name, array, lambda x: np.diff(x, prepend=-1.0) > 0, mend)
    return array


def common_shape(**arrays: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(np.shape(array) for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(array)}" for name, array in arrays.items())
        raise InputError(f"These shapes do not broadcast: {shapes}. For a grid, pass one as x[:, None].") from None


def require_float64(what: str, *arrays: Array) -> None:
    if jnp.result_type(float) != jnp.float64 or any(array.dtype != jnp.float64 for array in arrays):
        raise InputError(
            f'{what} needs 64-bit floats. Add jax.config.update("jax_enable_x64", True) before building '
            "the model, or price with Expansion(), which works in float32."
        )


def safe_sqrt(x: Array) -> Array:
    """The square root, with a zero derivative in place of an infinite one at 0."""
    zero = x <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, x)))


def safe_divide(numerator: Array, denominator: Array) -> Array:
    """The ratio, and 0 with a finite derivative where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0.0, numerator / jnp.where(zero, 1.0, denominator))


def sum_from(x: Array, axis: int = -1) -> Array:
    """Element k is the sum of x[k:]."""
    return jax.lax.cumsum(x, axis % x.ndim, reverse=True)


def tail_sums(x: Array) -> Array:
    """`sum_from` along the last axis, and then the sum of nothing. A short one is a product, which compiles nothing."""
    count = x.shape[-1]
    return x @ np.tri(count, count + 1, dtype=x.dtype) if count <= _SHORT else pad_last(sum_from(x), 0, 1)


def head_sums(x: Array) -> Array:
    """The same for `cumsum`."""
    count = x.shape[-1]
    return x @ np.tri(count, dtype=x.dtype).T if count <= _SHORT else jnp.cumsum(x, -1)


def take(table: Array, rows: Array) -> Array:
    """table[rows], for rows that are known to be in range. The checks would take more code than the look-up."""
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_each(columns: Sequence[Array], rows: Array) -> list[Array]:
    """From like arrays. A gradient has a scatter for each look-up, so they are made as one, unless rows are many."""
    if np.size(rows) >= MANY:
        return [take(column, rows) for column in columns]
    return list(jnp.unstack(take(jnp.stack(columns, -1), rows), axis=-1))


def pad_last(x: Array, before: int, after: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])


def gauss_legendre(edges: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of a `count`-point rule on each panel between consecutive edges."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    edges = np.asarray(edges, float)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()

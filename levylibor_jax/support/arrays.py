"""Small operations on arrays and pytrees, which work alike on known and on traced values."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

BP = 1e-4
# From this many elements on, a loop is written to run fast. A shorter one is written to compile fast.
MANY = 2**14
_SHORT = 11

# A number, a nested list, or a NumPy or JAX array.
Numbers = Any
# A field that is a NumPy array on the host and a JAX array inside compiled code.
AnyArray = Any
Tree = TypeVar("Tree")


def altered(module: Tree, **fields: Any) -> Tree:
    """A copy of an immutable object with some fields changed, static ones too, and nothing checked."""
    # Not `copy.copy`: Equinox would hold on to the copy for good, as a module that has yet to be initialised.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def joined(trees: Sequence[Tree]) -> Tree:
    """Like pytrees, end to end along the first axis of each leaf."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def rounded_up(count: int) -> int:
    """The next power of two, so that problems of about one size share compiled code."""
    return 1 << max(int(count) - 1, 0).bit_length()


def a_little_more(count: int, least: int = 8) -> int:
    """The same where size costs time: a multiple of `least`, and at most a quarter more once it is large."""
    unit = max(rounded_up(count) // 8, least)
    return -(-count // unit) * unit


def filled_up(rows: Tree, size: int) -> Tree:
    """With copies of the last row of each array."""
    return jax.tree.map(lambda x: x[np.minimum(np.arange(size), len(x) - 1)], rows)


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

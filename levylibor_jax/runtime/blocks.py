"""Work on many rows. The host hands them to a program in blocks of one size, and a transformation loops over them.

A program then serves any number of rows, and its memory does not grow with them.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from levylibor_jax.runtime.batches import map_of_blocks
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.threads import on_threads
from levylibor_jax.runtime.values import array_module, is_transforming, rows_of, to_host
from levylibor_jax.runtime.workspace import workspace
from levylibor_jax.support.arrays import AnyArray, Tree, filled_up


def blockwise(
    function: Callable[[Any], Tree], rows: Any, small: int, large: int, *, needed: AnyArray | None = None
) -> Tree:
    """Apply a function of a block of rows to all the rows. On the host its results are NumPy's.

    Few rows go in `small` blocks, and many in `large` ones. A row that is not `needed` may get a neighbour's result.
    """
    count = len(jax.tree.leaves(rows)[0])
    if is_transforming() or not count:
        return map_of_blocks(function, rows, large)
    rows = to_host(rows)
    is_needed = np.ones(count, bool) if needed is None else np.asarray(needed)
    places = places_of(is_needed)
    size = workspace().rows_in_a_block(places.size, small, large)
    blocks = to_host(list(on_threads(lambda block: function(block_at(rows, block, size)), row_blocks(places, size))))
    nearest = np.maximum(np.cumsum(is_needed) - 1, 0)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[nearest], *blocks)


def for_each(function: Callable[[Any], Tree], items: Sequence, *, threaded: bool = False) -> list[Tree]:
    """Apply a function to each item. Under a transformation, like items make one loop, and so are traced once."""
    if not is_transforming():
        return list(on_threads(function, items) if threaded else map(function, items))
    alike = collections.defaultdict(list)
    for place, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        alike[structure, tuple(map(np.shape, leaves))].append(place)
    results = {}
    for places in alike.values():
        if len(places) == 1:
            results[places[0]] = function(items[places[0]])
            continue
        found = jax.lax.map(function, jax.tree.map(lambda *leaves: jnp.stack(leaves), *(items[i] for i in places)))
        results |= {place: rows_of(found, row) for row, place in enumerate(places)}
    return [results[place] for place in range(len(items))]


def in_stages_or_whole(in_stages: Callable[[], Tree], whole: Callable[[], Tree]) -> Tree:
    """Choose between two ways to one result: shared programs that the host chains, or one that can be traced."""
    return whole() if is_transforming() else in_stages()


def places_of(wanted: Bool[np.ndarray, "..."]) -> Int[np.ndarray, " place"]:
    """The flat places where it is true, or else the first, so that there is always a block to run."""
    return np.flatnonzero(wanted) if np.any(wanted) else np.zeros(1, int)


def row_blocks(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut the rows into blocks, of which the last may be shorter."""
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def block_at(tree: Tree, rows: np.ndarray, size: int) -> Tree:
    """Take some rows of each array, and fill them up with copies of the last."""
    return rows_of(tree, filled_up(rows, size))


def with_zero_rows(tree: Tree, size: int) -> Tree:
    """Fill up amounts or cotangents, whose filling must count for nothing."""

    def padded(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, np.zeros((size - len(x), *x.shape[1:]), x.dtype)])

    return jax.tree.map(padded, tree)


@program(small=None)
def plus(first: Tree, second: Tree) -> Tree:
    """Add two like pytrees on the device."""
    return jax.tree.map(jnp.add, first, second)


def added(parts: Iterable[Any]) -> Any:
    """The sum of like pytrees, on the host unless they are traced. Only one part is held at a time."""
    rest = iter(parts)
    total = next(rest)
    for part in rest:
        total = jax.tree.map(array_module(total, part).add, total, part)
    return jax.tree.map(array_module(total).asarray, total)


def stacked(parts: Sequence[Tree]) -> Tree:
    """Like pytrees along a new first axis, on the host unless they are traced."""
    return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *parts)

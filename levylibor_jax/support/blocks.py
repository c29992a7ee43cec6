"""Work that the host hands to compiled code in blocks of one size.

A program then serves any number of rows, and its memory does not grow with them.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from levylibor_jax.support.arrays import Tree, filled_up, rows_of
from levylibor_jax.support.threads import on_threads

# Up to this many small blocks, their compiling costs more than their running.
_MOST_SMALL_BLOCKS = 32


def block_size(count: int, small: int, large: int) -> int:
    return small if count <= _MOST_SMALL_BLOCKS * small else max(small, large)


def row_blocks(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """The last may be shorter."""
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def block_at(tree: Tree, rows: np.ndarray, size: int) -> Tree:
    """Some rows of each array, filled up with copies of the last."""
    return rows_of(tree, filled_up(rows, size))


def with_zero_rows(tree: Tree, size: int) -> Tree:
    """For amounts and slopes, whose filling must count for nothing."""

    def padded(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, np.zeros((size - len(x), *x.shape[1:]), x.dtype)])

    return jax.tree.map(padded, tree)


def map_blocks(function: Callable[[np.ndarray], Tree], rows: np.ndarray, size: int) -> Tree:
    """The results for blocks of the rows, end to end on the host and without any filling."""
    parts = list(on_threads(function, row_blocks(rows, size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)


def added(parts: Iterable[Any]) -> Any:
    """The sum of like pytrees, on the host. Only one part is held at a time."""
    rest = iter(parts)
    total = jax.tree.map(np.asarray, next(rest))
    for part in rest:
        total = jax.tree.map(np.add, total, part)
    return total

"""Trades that share their dates share their periods and swaps. These find the distinct ones."""

from collections.abc import Hashable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

from levylibor_jax.runtime.values import array_module, as_known, is_traced
from levylibor_jax.support.arrays import AnyArray, rounded_up

# Up to this many traced rows are kept apart, so that each can be differentiated in its own dates.
_FEW_ROWS = 256

Key = TypeVar("Key", bound=Hashable)


class Distinct(NamedTuple):
    rows: Int[AnyArray, " distinct"]  # where each first occurs
    which: Int[AnyArray, "..."]  # which of those each row is
    needed: Bool[AnyArray, " distinct"]  # false for padding


def distinct(*columns: AnyArray, wanted: AnyArray = True) -> Distinct:
    """Among the `wanted` rows of flat columns."""
    count = len(columns[0])
    xp = array_module(columns, wanted)
    wanted = xp.broadcast_to(wanted, (count,))
    if xp is not np and count <= _FEW_ROWS:
        rows = xp.where(wanted, np.arange(count), xp.argmax(wanted))
        return Distinct(rows, rows, wanted)
    rows = np.flatnonzero(wanted) if xp is np else np.arange(count)
    keys = xp.stack([xp.where(wanted, column, 1e9)[rows] for column in columns]).round(9)
    order = xp.lexsort(keys)
    opens = xp.any(xp.diff(keys[:, order], prepend=np.nan) != 0, 0)
    group = xp.cumsum(opens) - 1
    if xp is np:
        which = np.zeros(count, int)
        which[rows[order]] = group
        first = rows[order[opens]]
        each = np.arange(min(rounded_up(first.size), count))
        return Distinct(first[np.minimum(each, first.size - 1)], which, each < first.size)
    group = xp.where(wanted[order], group, 0)
    first = xp.full(count, order[0]).at[xp.where(wanted[order], group, count)].set(order, mode="drop")
    return Distinct(first, xp.zeros(count, int).at[order].set(group), rows <= xp.max(group))


def distinct_terms(terms: dict[Key, AnyArray]) -> tuple[dict[Key, AnyArray], Distinct]:
    """The distinct combinations of some arrays that broadcast. `which` is in their common shape."""
    shape = np.broadcast_shapes(*map(np.shape, terms.values()))
    if not (is_traced(list(terms.values())) and np.prod(shape) <= _FEW_ROWS):
        terms = {name: as_known(jax.lax.stop_gradient(x) if is_traced(x) else x) for name, x in terms.items()}
    xp = array_module(*terms.values())
    flat = {name: xp.broadcast_to(value, shape).ravel() for name, value in terms.items()}
    # Legs often share a start or an end, and one copy of it will do.
    found = distinct(*{id(terms[name]): column for name, column in flat.items()}.values())
    return {name: column[found.rows] for name, column in flat.items()}, found._replace(which=found.which.reshape(shape))

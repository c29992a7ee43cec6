"""Schedules as arrays, and those of trades whose times are given in years."""

from typing import Any, NamedTuple

import jax
import numpy as np

from levylibor_jax.model.between import position_of
from levylibor_jax.support.arrays import AnyArray, array_module, concrete, is_traced, rounded_up
from levylibor_jax.support.limits import MAX_PERIODS, check_size

# A stub shorter than this, in years, comes from rounding and joins its neighbour.
_SLIVER = 1e-4
# Up to this many traced rows are kept apart, so that each can be differentiated in its own dates.
_FEW_ROWS = 256


class Periods(NamedTuple):
    """Arrays [schedule, period], in years. A short schedule is filled up with empty periods at its end."""

    fixing: AnyArray  # when the rate is known in full
    start: AnyArray  # of what has yet to fix
    end: AnyArray
    pay: AnyArray
    accrual: AnyArray  # or None, for the grid's own
    gearing: AnyArray  # what the part that has fixed multiplies the rest by; 0 if all has
    known: AnyArray  # the part of the rate that has fixed
    vol_time: AnyArray
    scheduled: AnyArray  # false for the filling
    unpaid: AnyArray


def as_known(value: Any) -> Any:
    """In NumPy's double precision, unless `jit` hides it."""
    return value if (known := concrete(value)) is None else known.astype(float)


def distinct(*columns: AnyArray, wanted: AnyArray = True) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Of flat columns: a row for each distinct `wanted` one, which of those each row is, and which are not padding."""
    count, xp = len(columns[0]), array_module(columns, wanted)
    wanted = xp.broadcast_to(wanted, (count,))
    if xp is not np and count <= _FEW_ROWS:
        rows = xp.where(wanted, np.arange(count), xp.argmax(wanted))
        return rows, rows, wanted
    rows = np.flatnonzero(wanted) if xp is np else np.arange(count)
    keys = xp.stack([xp.where(wanted, column, 1e9)[rows] for column in columns]).round(9)
    order = xp.lexsort(keys)
    opens = xp.any(xp.diff(keys[:, order], prepend=np.nan) != 0, 0)
    group = xp.cumsum(opens) - 1
    if xp is np:
        which, first = np.zeros(count, int), rows[order[opens]]
        which[rows[order]] = group
        each = np.arange(min(rounded_up(first.size), count))
        return first[np.minimum(each, first.size - 1)], which, each < first.size
    group = xp.where(wanted[order], group, 0)
    first = xp.full(count, order[0]).at[xp.where(wanted[order], group, count)].set(order, mode="drop")
    return first, xp.zeros(count, int).at[order].set(group), rows <= xp.max(group)


def distinct_terms(terms: dict[str, Any]) -> tuple[dict[str, Any], AnyArray, AnyArray]:
    """The distinct combinations of some arrays that broadcast, which each element has, and which are not padding."""
    given = {name: value for name, value in terms.items() if value is not None}
    shape = np.broadcast_shapes(*map(np.shape, given.values()))
    if not (is_traced(given) and np.prod(shape) <= _FEW_ROWS):
        given = {name: as_known(jax.lax.stop_gradient(x) if is_traced(x) else x) for name, x in given.items()}
    xp = array_module(given)
    flat = {name: xp.broadcast_to(value, shape).ravel() for name, value in given.items()}
    rows, which, needed = distinct(*flat.values())
    return dict.fromkeys(terms) | {name: column[rows] for name, column in flat.items()}, which.reshape(shape), needed


def grid_index(tenor: AnyArray, times: AnyArray) -> AnyArray:
    """Times counted in periods of the grid: k on tenor date k."""
    at = position_of(tenor, times)
    return at.period + 1 - at.share


def grid_time(tenor: AnyArray, index: AnyArray) -> AnyArray:
    xp = array_module(tenor, index)
    period = xp.clip(xp.floor(index), 0, len(tenor) - 2).astype(int)
    tenor, fraction = xp.asarray(tenor), index - period
    return (1 - fraction) * tenor[period] + fraction * tenor[period + 1]


def periods_between(
    tenor: AnyArray,
    start: AnyArray,
    end: AnyArray,
    length: AnyArray,
    *,
    in_grid_periods: bool,
    stub: str,
    backward: bool,
) -> Periods:
    """Periods of `length`, counted away from the stub. A traced schedule that does not fit ends early."""
    xp = array_module(tenor, start, end, length)
    first, last = (grid_index(tenor, x) if in_grid_periods else x for x in (start, end))
    rounded = xp.floor if stub.startswith("long") else xp.ceil
    slack = _SLIVER if stub.startswith("long") else -_SLIVER
    count = xp.maximum(rounded((last - first + slack) / length), 1)[:, None]
    if (counts := concrete(count)) is None:
        width = (len(tenor) - 1) * (1 if in_grid_periods else 2)
    else:
        check_size("periods in one trade", int(min(counts.max(), 1e15)), MAX_PERIODS, "give a longer period")
        width = width_for(int(counts.max()), len(counts), len(tenor) - 1)
    each, length = np.arange(width + 1), xp.reshape(length, (-1, 1))
    edges = last[:, None] - (count - each) * length if stub.endswith("front") else first[:, None] + each * length
    edges = grid_time(tenor, edges) if in_grid_periods else edges
    edges = xp.where(each == 0, start[:, None], xp.where(each >= count, end[:, None], edges))
    return plain_periods(edges[:, :-1], edges[:, 1:], backward, each[:-1] < count)


def width_for(count: int, schedules: int, rate_count: int) -> int:
    """A lone schedule may be priced at many strikes, so it is not padded."""
    if schedules == 1:
        return count
    return min(rounded_up(count), rate_count) if count <= rate_count else rounded_up(count)


def plain_periods(start: AnyArray, end: AnyArray, backward: bool, scheduled: AnyArray) -> Periods:
    """A backward-looking rate's vol accrues over a third of its period too."""
    fixing, vol_time = (end, start + (end - start) / 3) if backward else (start, start)
    gearing, known = np.ones(start.shape), np.zeros(start.shape)
    return Periods(fixing, start, end, end, None, gearing, known, vol_time, scheduled, scheduled)

"""The periods of trades whose times are given in years. Any of the times may be traced."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from levylibor_jax.dates.labels import DAYS_A_YEAR
from levylibor_jax.model.between import position_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.values import array_module, concrete
from levylibor_jax.support.arrays import AnyArray, rounded_up
from levylibor_jax.support.limits import MAX_PERIODS, check_size

# A grid that starts within this many years starts at spot: its first rate has fixed.
SPOT_WINDOW = 6.5 / DAYS_A_YEAR
# A stub shorter than this, in years, comes from rounding and joins its neighbour.
_SLIVER = 1e-4


class Edges(NamedTuple):
    """Where periods start and end. A short schedule is filled up with empty periods at its end."""

    times: Float[AnyArray, "row period+1"]
    scheduled: Bool[AnyArray, "row period"]  # false for the filling


def earliest_start(tenor: AnyArray) -> AnyArray:
    return tenor[0] * (tenor[0] > SPOT_WINDOW) - DATE_TOLERANCE


def grid_index(tenor: AnyArray, times: AnyArray) -> AnyArray:
    """Times counted in periods of the grid: k on tenor date k."""
    at = position_of(tenor, times)
    return at.period + 1 - at.share


def grid_time(tenor: AnyArray, index: AnyArray) -> AnyArray:
    xp = array_module(tenor, index)
    tenor = xp.asarray(tenor)
    period = xp.clip(xp.floor(index), 0, len(tenor) - 2).astype(int)
    fraction = index - period
    return (1 - fraction) * tenor[period] + fraction * tenor[period + 1]


def edges_between(
    tenor: AnyArray, start: AnyArray, end: AnyArray, period: AnyArray | None, stub: str, multiple: AnyArray = 1.0
) -> Edges:
    """Periods of `multiple` times `period`, or as many of the grid's, counted away from the stub.

    A traced schedule that does not fit ends early.
    """
    xp = array_module(tenor, start, end, period, multiple)
    first, last = (grid_index(tenor, x) if period is None else x for x in (start, end))
    length = multiple if period is None else multiple * period
    if stub.startswith("long"):
        count = xp.floor((last - first + _SLIVER) / length)
    else:
        count = xp.ceil((last - first - _SLIVER) / length)
    count = xp.maximum(count, 1)[:, None]
    if (counts := concrete(count)) is None:
        width = (len(tenor) - 1) * (1 if period is None else 2)
    else:
        check_size("periods in one trade", int(min(counts.max(), 1e15)), MAX_PERIODS, "give a longer period")
        width = width_for(int(counts.max()), len(counts), len(tenor) - 1)
    each = np.arange(width + 1)
    length = xp.reshape(length, (-1, 1))
    times = last[:, None] - (count - each) * length if stub.endswith("front") else first[:, None] + each * length
    times = grid_time(tenor, times) if period is None else times
    times = xp.where(each == 0, start[:, None], xp.where(each >= count, end[:, None], times))
    return Edges(times, each[:-1] < count)


def width_for(count: int, schedules: int, rate_count: int) -> int:
    """A lone schedule may be priced at many strikes, so it is not padded."""
    if schedules == 1:
        return count
    return min(rounded_up(count), rate_count) if count <= rate_count else rounded_up(count)


def periods_of_grid(tenor: np.ndarray, start: AnyArray, end: AnyArray, length: AnyArray) -> np.ndarray:
    """How many of the grid's periods make up `length`, from one tenor date to another. 0 if no number does."""
    first, last = (np.abs(np.asarray(time)[..., None] - tenor).argmin(-1) for time in (start, end))
    on_grid = np.maximum(np.abs(tenor[first] - start), np.abs(tenor[last] - end)) <= DATE_TOLERANCE
    ratio = length * np.maximum(last - first, 1) / np.maximum(tenor[last] - tenor[first], 1e-9)
    return np.where(on_grid & (np.abs(ratio - np.round(ratio)) <= 0.2), np.round(ratio), 0.0)

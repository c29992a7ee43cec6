"""The times at which a netting set is valued, and where they lie among a simulation's steps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.paths.time_grid import TimeGrid, step_of
from levylibor_jax.model.between import Position, position_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.support.arrays import rounded_up

_LEAST_SLOTS = 2


class PathValues(NamedTuple):
    """Deflated, at each of the times."""

    estimate: Float[Array, "time path"]  # from what is known then
    realised: Float[Array, "time path"]  # the path's own flows to come, whose conditional mean is the true value


class Timeline(NamedTuple):
    """The steps and the times of a netting set. The first step has no length, and stands for today."""

    tenor: Float[np.ndarray, " date"]
    grid: TimeGrid
    times: Float[np.ndarray, " time"]  # at which values are wanted

    @property
    def never(self) -> float:
        """A step after the last."""
        return self.grid.ends.size - 1.0

    def steps_of(self, times: np.ndarray) -> Float[np.ndarray, "..."]:
        return step_of(self.grid, times)

    def times_before(self, moments: np.ndarray) -> Int[np.ndarray, "..."]:
        return np.searchsorted(self.times, moments - DATE_TOLERANCE)

    def position(self, times: np.ndarray, opening: bool = False) -> Position:
        at = position_of(self.tenor, times, opening)
        return at._replace(share=np.clip(at.share, 0.0, 1.0))

    def node_steps(self, last: float, count: int) -> Float[np.ndarray, " node"]:
        """Today and each of the times up to `last`. Others are spread evenly among them, to make up `count`."""
        wanted = self.steps_of(np.append(0.0, np.unique(self.times[self.times <= last + DATE_TOLERANCE])))
        others = self.steps_of(np.linspace(0.0, last, max(count - wanted.size, 1) + 1)[1:])
        return np.sort(np.append(wanted, others))


def slots_of(
    first: Int[np.ndarray, " item"], until: Int[np.ndarray, " item"], times: int
) -> Int[np.ndarray, "time slot"]:
    """At each time, the items that run from their `first` time to before their `until`. -1 fills the rows."""
    rows = [np.flatnonzero((first <= time) & (time < until)) for time in range(times)]
    width = rounded_up(max(_LEAST_SLOTS, *map(len, rows)))
    return np.array([np.pad(row, (0, width - row.size), constant_values=-1) for row in rows])

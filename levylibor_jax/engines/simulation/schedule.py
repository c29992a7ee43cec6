"""The time steps of a simulation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import Steps, accrual_loadings, change_dates, regimes_at, segments
from levylibor_jax.support.arrays import concrete, safe_divide, safe_sqrt

_LONGEST_STEP = 0.5
# A step is at most this share of the time since today, so even the first expiry sees enough jumps.
_SHARE_OF_AGE = 1 / 8


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How many tenor dates are reached, and how many steps each stretch between dates takes."""

    date_count: int
    counts: tuple[int, ...]


def schedule_for(model: LevyLiborModel, expiries: Any, refinement: int, accruing: bool) -> Schedule:
    """Steps up to the last of the tenor dates with the indices `expiries`."""
    known = concrete(expiries)
    date_count = model.rate_count + 1 if known is None else int(known.max(initial=0)) + 1
    dates = [concrete(part) for part in (model.tenor, *change_dates(model))]
    if any(part is None for part in dates):
        stretches = date_count + sum(part.size for part in change_dates(model))
        return Schedule(date_count, tuple(refinement * n for n in [16, 8] + [4] * stretches)[:stretches])
    tenor, *changes = (np.asarray(part) for part in dates)
    ends = np.sort(np.minimum(np.concatenate([tenor[:date_count], *changes]), tenor[date_count - 1]))
    lengths = np.diff(ends, prepend=0.0)
    longest = np.minimum(_LONGEST_STEP, _SHARE_OF_AGE * np.maximum(ends, 1e-9) / (2 if accruing else 1))
    counts = np.ceil(lengths / longest - 1e-6).astype(int) * refinement
    counts[0] = max(counts[0], 1)
    return Schedule(date_count, tuple(counts.tolist()))


def simulation_steps(model: LevyLiborModel, schedule: Schedule) -> tuple[Steps, Array]:
    """The steps, and the index of the one that ends on each tenor date."""
    counts = np.array(schedule.counts)
    stretch = np.repeat(np.arange(counts.size), counts)
    position = np.arange(stretch.size) - (np.cumsum(counts) - counts)[stretch]
    start, end, interval = jax.tree.map(lambda x: x[stretch], segments(model, model.tenor[: schedule.date_count]))
    duration = (end - start) / counts[stretch]
    middle = start + (position + 0.5) * duration
    # The accruing rate takes the root mean square of its falling loading, which keeps its variance exact.
    closing, period = model.tenor[interval], model.tenor[interval] - model.tenor[jnp.maximum(interval - 1, 0)]
    decay = safe_divide(safe_sqrt((closing - middle) ** 2 + duration**2 / 12), period)
    steps = Steps(duration, interval, accrual_loadings(model, interval, decay), regimes_at(model, middle))
    return steps, jnp.sum(interval <= jnp.arange(schedule.date_count)[:, None], -1) - 1

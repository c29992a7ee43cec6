"""The time steps of a simulation."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.model.between import position_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import Steps, change_dates, steps_at
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.support.arrays import AnyArray, a_little_more, altered, array_module, concrete, safe_sqrt

_LONGEST_STEP = 0.5
# A step is at most this share of the time since today, so even the first expiry sees enough jumps.
_SHARE_OF_AGE = 1 / 8


class Schedule(eqx.Module):
    """When each step ends. Steps of no length fill it up, so that its shape does not depend on the dates."""

    ends: Float[AnyArray, " step"]
    # Whether a rate compounds from or to a time between tenor dates.
    compounds_between: AnyArray


def schedule_for(model: LevyLiborModel, stops: Any, refinement: int, compounding: bool) -> Schedule:
    """Steps up to the last of `stops`, which end on each of them, and wherever a loading or a driver changes."""
    parts = (model.tenor, *change_dates(model))
    xp = array_module(parts, stops)
    at = position_of(model.tenor, xp.asarray(stops))
    edges = xp.minimum(xp.concatenate([*map(xp.asarray, parts), at.time]), xp.max(at.time))
    if (known := concrete(edges)) is None:
        edges = jnp.sort(edges)
        counts = refinement * np.array([16, 8] + [4] * edges.size)[: edges.size]
    else:
        times, first = np.unique(known, return_index=True)
        edges, longest = edges[first], _SHARE_OF_AGE * np.maximum(times, 1e-9) / (2 if compounding else 1)
        counts = (
            np.ceil(np.diff(times, prepend=0.0) / np.minimum(_LONGEST_STEP, longest) - 1e-6).astype(int) * refinement
        )
        counts[0] = max(counts[0], 1)
    stretch = np.repeat(np.arange(counts.size), counts)
    left = (np.cumsum(counts)[stretch] - 1 - np.arange(stretch.size)) / counts[stretch]
    ends = edges[stretch] - left * xp.diff(edges, prepend=0.0)[stretch]
    size = stretch.size if known is None else a_little_more(stretch.size)
    between = xp.any((at.share > 0) & (at.share < 1)) & compounding
    return Schedule(ends[np.minimum(np.arange(size), stretch.size - 1)], between)


def step_of(schedule: Schedule, times: Array) -> Array:
    """The step that ends at each time."""
    return jnp.minimum(jnp.searchsorted(schedule.ends, times - DATE_TOLERANCE), schedule.ends.size - 1)


def simulation_steps(model: LevyLiborModel, schedule: Schedule) -> tuple[Steps, Array, Array]:
    """The steps; the factor on the compounding rate's loading in each; and that factor's unexplained spread.

    The factor falls from 1 to 0 over a period. Its root mean square keeps the rate's variance exact. Between
    tenor dates its covariances matter too, so it takes the mean, and noise of its own makes up the variance.
    """
    duration = jnp.diff(schedule.ends, prepend=0.0)
    steps = steps_at(model, duration, schedule.ends - duration / 2)
    period = jnp.maximum(steps.interval - 1, 0)
    closing, length = model.tenor[period + 1], jnp.diff(model.tenor)[period]
    mean, spread = (closing - steps.time) / length, duration / length / 12**0.5
    decay = jnp.where(schedule.compounds_between, mean, safe_sqrt(mean**2 + spread**2))
    # The time at which the falling loading has that value.
    time = jnp.where(steps.interval > 0, closing - decay * length, steps.time)
    return altered(steps, time=time), decay, jnp.where(schedule.compounds_between, spread, 0.0)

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
from levylibor_jax.support.arrays import AnyArray, a_little_more, altered, array_module, as_known, is_traced, safe_sqrt
from levylibor_jax.support.traced_checks import nan_unless

_LONGEST_STEP = 0.5
# A step is at most this share of the time since today, so even the first expiry sees enough jumps.
_SHARE_OF_AGE = 1 / 8
# A traced grid has room for two steps a date and this many more. Its prices are NaN if it needs more.
_SPARE_STEPS = 96


class TimeGrid(eqx.Module):
    """When each step ends. Steps of no length fill it up, so that its shape does not depend on the dates."""

    ends: Float[AnyArray, " step"]
    # Whether a rate compounds from or to a time between tenor dates.
    compounds_between: AnyArray
    # As time passes, the steps up to the first date all shorten in proportion: a single short one would be noisy.
    first_date: AnyArray
    now: AnyArray


def _step_counts(edges: AnyArray, refinement: int, compounding: bool, least_age: float) -> AnyArray:
    """Of the stretch up to each edge. A repeated edge has none."""
    xp = array_module(edges)
    by_age = _SHARE_OF_AGE * xp.maximum(edges, max(least_age, 1e-9)) / (2 if compounding else 1)
    counts = xp.ceil(xp.diff(edges, prepend=0.0) / xp.minimum(_LONGEST_STEP, by_age) - 1e-6).astype(int)
    return xp.maximum(counts * refinement, np.arange(edges.size) == 0)


def age_at_first(stops: np.ndarray) -> float:
    """About the first stop. As a power of 2, it seldom changes from one day to the next, and nor do the paths."""
    return 2.0 ** np.floor(np.log2(1.25 * max(np.min(stops), DATE_TOLERANCE)))


def time_grid_for(
    model: LevyLiborModel, stops: Any, refinement: int, compounding: bool, least_age: float = 0.0
) -> TimeGrid:
    """Steps up to the last of `stops`, which end on each of them, and wherever a loading or a driver changes.

    Those before `least_age` may be as long as those at it.
    """
    parts = (model.tenor, *change_dates(model))
    xp = array_module(parts, stops)
    at = position_of(model.tenor, xp.asarray(stops))
    edges = xp.minimum(xp.concatenate([*map(xp.asarray, parts), at.time]), xp.max(at.time))
    edges = xp.sort(edges)
    counts = _step_counts(as_known(edges), refinement, compounding, least_age)
    reached = counts.cumsum()
    if is_traced(counts):
        size = refinement * (2 * edges.size + _SPARE_STEPS)
        nan_unless(reached[-1] <= size)
    else:
        size = a_little_more(reached[-1])
    on_counts = array_module(counts)
    step = on_counts.minimum(np.arange(size), reached[-1] - 1)
    stretch = on_counts.searchsorted(reached, step, "right")
    left = (reached[stretch] - 1 - step) / counts[stretch]
    ends = edges[stretch] - left * xp.diff(edges, prepend=0.0)[stretch]
    between = xp.any((at.share > 0) & (at.share < 1)) & compounding
    first_date = xp.min(xp.where(edges > DATE_TOLERANCE, edges, 1e3))
    return TimeGrid(ends, between, first_date, np.zeros(()))


def nominal_steps(rates: int, grid: TimeGrid, refinement: int) -> int:
    """About how many steps there are, for sizing chunks of paths.

    The paths depend on the size of a chunk. So, short of a very long grid, this is the same under `jit`, where a
    grid has many idle steps.
    """
    usual = refinement * (rates + 32)
    return max(usual, grid.ends.size // (8 if is_traced(grid) else 2))


def step_of(grid: TimeGrid, times: Array) -> Array:
    """The step that ends at each time."""
    return jnp.minimum(jnp.searchsorted(grid.ends, times - DATE_TOLERANCE), grid.ends.size - 1)


def simulation_steps(model: LevyLiborModel, grid: TimeGrid) -> tuple[Steps, Array, Array]:
    """The steps; the factor on the compounding rate's loading in each; and that factor's unexplained spread.

    The factor falls from 1 to 0 over a period. Its root mean square keeps the rate's variance exact. Between
    tenor dates its covariances matter too, so it takes the mean, and noise of its own makes up the variance.
    """
    duration = jnp.diff(grid.ends, prepend=0.0)
    passed = jnp.where(grid.ends <= grid.first_date + DATE_TOLERANCE, grid.now / grid.first_date, 0.0)
    steps = steps_at(model, duration * (1 - passed), grid.ends - duration / 2)
    period = jnp.maximum(steps.interval - 1, 0)
    closing = model.tenor[period + 1]
    length = jnp.diff(model.tenor)[period]
    mean = (closing - steps.time) / length
    spread = duration / length / 12**0.5
    decay = jnp.where(grid.compounds_between, mean, safe_sqrt(mean**2 + spread**2))
    # The time at which the falling loading has that value.
    time = jnp.where(steps.interval > 0, closing - decay * length, steps.time)
    return altered(steps, time=time), decay, jnp.where(grid.compounds_between, spread, 0.0)

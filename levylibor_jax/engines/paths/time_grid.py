"""The time steps of a simulation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.model.between import position_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import Steps, change_dates, steps_at
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.traced_checks import nan_unless
from levylibor_jax.runtime.values import array_module, as_known, is_traced
from levylibor_jax.support.arrays import AnyArray, a_little_more, altered, safe_sqrt

_LONGEST_STEP = 0.5
# A step is at most this share of the time since today, so even the first expiry sees enough jumps.
_SHARE_OF_AGE = 1 / 8
# A traced grid has room for two steps a date and this many more. Its prices are NaN if it needs more.
_SPARE_STEPS = 96
# Of a grid that serves any trade: from under a week to half a year, and the longest step, which a quarter fits in.
_OCTAVES = 2.0 ** np.arange(-6, 0)
_ABOUT_A_QUARTER = 0.27
_PARTS_OF_A_STEP = 1024
# The steps within one stretch of this length share a label, and are told apart by their order.
_LABELLED_YEARS = 0.5


class TimeGrid(eqx.Module):
    """When each step ends. One or more steps of no length fill it up, so that dates do not change its shape."""

    ends: Float[AnyArray, " step"]
    # Whether a rate compounds from or to a time between tenor dates.
    compounds_between: AnyArray
    # As time passes, the steps up to the first date all shorten in proportion: a single short one would be noisy.
    first_date: AnyArray
    now: AnyArray
    # Otherwise trades are read within steps: see `step_of`.
    ends_on_every_date: bool = eqx.field(static=True, default=True)


def _step_counts(edges: AnyArray, refinement: int, compounding: bool, least_age: float) -> AnyArray:
    """How many steps the stretch up to each edge takes. A repeated edge has none."""
    xp = array_module(edges)
    by_age = _SHARE_OF_AGE * xp.maximum(edges, max(least_age, 1e-9)) / (2 if compounding else 1)
    counts = xp.ceil(xp.diff(edges, prepend=0.0) / xp.minimum(_LONGEST_STEP, by_age) - 1e-6).astype(int)
    return xp.maximum(counts * refinement, np.arange(edges.size) == 0)


def age_at_first(stops: np.ndarray) -> float:
    """About the first stop. As a power of 2, it seldom changes from one day to the next, and nor do the paths."""
    return 2.0 ** np.floor(np.log2(1.25 * max(np.min(stops), DATE_TOLERANCE)))


def _ends(edges: AnyArray, counts: AnyArray, least_size: int) -> Float[AnyArray, " step"]:
    """Cut the stretch up to each edge into its count of equal steps. Traced counts must fit in the least size."""
    xp = array_module(edges)
    reached = counts.cumsum()
    if is_traced(counts):
        size = least_size
        nan_unless(reached[-1] < size)
    else:
        size = a_little_more(max(reached[-1] + 1, least_size))
    on_counts = array_module(counts)
    step = on_counts.minimum(np.arange(size), reached[-1] - 1)
    stretch = on_counts.searchsorted(reached, step, "right")
    left = (reached[stretch] - 1 - step) / counts[stretch]
    return edges[stretch] - left * xp.diff(edges, prepend=0.0)[stretch]


def time_grid_for(
    model: LevyLiborModel, stops: Any, refinement: int, compounding: bool, least_age: float = 0.0, least_size: int = 0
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
    size = refinement * (2 * edges.size + _SPARE_STEPS if is_traced(counts) else least_size)
    between = xp.any((at.share > 0) & (at.share < 1)) & compounding
    first_date = xp.min(xp.where(edges > DATE_TOLERANCE, edges, 1e3))
    return TimeGrid(_ends(edges, counts, size), between, first_date, np.zeros(()))


def grid_for_any_trade(
    model: LevyLiborModel, until: float, stops: np.ndarray, refinement: int, least_size: int = 0
) -> TimeGrid:
    """Steps that the model and the `stops` alone decide, as far as `until`. The first stands for today.

    At the age t a step is at most t / 4 and sqrt(t) / 10. See "Reading within a step" in docs/mathematics.md.
    """
    tenor = np.asarray(model.tenor)
    dates = np.concatenate([[0.0], tenor, _OCTAVES, *change_dates(model), stops])
    edges = np.unique(position_of(tenor, np.minimum(dates, tenor[-1])).time)
    edges = edges[: np.searchsorted(edges, max(until, _OCTAVES[0]) - DATE_TOLERANCE) + 1]
    ages = np.maximum(np.append(0.0, edges[:-1]), _OCTAVES[0] / 2)
    longest = np.minimum(np.minimum(ages / 4, np.sqrt(ages) / 10), _ABOUT_A_QUARTER)
    counts = refinement * np.ceil(np.diff(edges, prepend=0.0) / longest - 1e-6).astype(int) + (edges == 0)
    return TimeGrid(_ends(edges, counts, least_size), np.array(True), edges[1], np.zeros(()), ends_on_every_date=False)


def step_of(grid: TimeGrid, times: AnyArray) -> AnyArray:
    """The number of the step that ends at each time.

    On a grid that does not end on every date it is a float: 2.25 lies a quarter of the way through step 3. Its fraction
    is exact in binary, so that equal times compare as equal.
    """
    xp = array_module(grid, times)
    ends = xp.asarray(grid.ends)
    step = xp.minimum(xp.searchsorted(ends, times - DATE_TOLERANCE), ends.size - 1)
    if grid.ends_on_every_date:
        return step
    left = (ends[step] - times) / xp.maximum(xp.diff(ends, prepend=0.0)[step], DATE_TOLERANCE)
    return step - xp.round(_PARTS_OF_A_STEP * xp.clip(left, 0.0, 1.0)) / _PARTS_OF_A_STEP


def labels_of(grid: TimeGrid, tenor: Array) -> Int[Array, "2 step"]:
    """What each step's noise is keyed by: its stretch of time, and its place in that.

    So a new date changes the draws in its own stretch alone, and tomorrow's grid has today's draws.
    """
    duration = jnp.diff(grid.ends, prepend=0.0)
    interval = jnp.sum(grid.ends[:, None] - DATE_TOLERANCE > tenor, -1)
    since_opening = grid.ends - duration / 2 - jnp.append(0.0, tenor)[interval]
    # The offset keeps the middle of a step off the boundary, where rounding would decide.
    stretch = 1024 * interval + jnp.floor(since_opening / _LABELLED_YEARS + 0.01).astype(int)
    earlier = jnp.cumsum(duration > 0) - (duration > 0)
    return jnp.stack([stretch, earlier - jax.lax.cummax(jnp.where(jnp.diff(stretch, prepend=-1) != 0, earlier, 0))])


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

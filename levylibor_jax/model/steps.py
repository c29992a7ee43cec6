"""The model's life cut into steps on which loadings and drivers are constant."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from levylibor_jax.model.drivers import Piecewise, regime_at, stack_regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import gauss_legendre, pad_last

_ACCRUAL_NODES = 4


class Steps(eqx.Module):
    duration: Float[Array, " step"]
    interval: Int[Array, " step"]
    loadings: Float[Array, "step factor rate"]
    regime: Int[Array, "step factor"]
    # How many of the first steps come before the accrual period of the rate that is being priced.
    before_accrual: int = eqx.field(static=True, default=0)


def change_dates(model: LevyLiborModel) -> list[Array]:
    return [factor.dates for factor in model.factors if isinstance(factor, Piecewise)]


def jump_factors(model: LevyLiborModel) -> list[int]:
    return [index for index, factor in enumerate(model.factors) if factor.has_jumps]


def regimes_at(model: LevyLiborModel, times: Array) -> Int[Array, "time factor"]:
    return jnp.stack([regime_at(factor, times) for factor in model.factors], -1)


def moments(model: LevyLiborModel, regime: Array, order: int) -> Float[Array, "*step factor"]:
    by_regime = [jax.vmap(lambda d: d.moment(order))(stack_regimes(factor)) for factor in model.factors]
    columns = [values[regime[..., index]] for index, values in enumerate(by_regime)]
    return jnp.stack(columns, -1).astype(model.forwards.dtype)


def segments(model: LevyLiborModel, dates: Array) -> tuple[Array, Array, Array]:
    """Start, end and interval of the stretches between the given tenor dates and the drivers' changes."""
    ends = jnp.minimum(jnp.concatenate([dates, *change_dates(model)]), dates[-1])
    if ends.size == dates.size:
        return pad_last(ends[:-1], 1, 0), ends, jnp.arange(ends.size)
    order = jnp.argsort(ends, stable=True)
    is_tenor_date = (order < dates.size).astype(int)
    interval = jnp.minimum(jnp.cumsum(is_tenor_date) - is_tenor_date, dates.size - 1)
    return pad_last(ends[order][:-1], 1, 0), ends[order], interval


def life_steps(model: LevyLiborModel, now: Array | float = 0.0) -> Steps:
    """Steps up to the last fixing. `now` is 0, and is there to be differentiated for theta."""
    start, end, interval = segments(model, model.tenor[:-1])
    duration = end - start - jnp.where((start <= 0) & (end > 0), now, 0.0)
    return Steps(duration, interval, model.loading_array[interval], regimes_at(model, (start + end) / 2), end.size)


def accrual_loadings(model: LevyLiborModel, interval: Array, decay: Array) -> Float[Array, "step factor rate"]:
    """Loadings in which the rate that is accruing keeps its last loading, times `decay`."""
    full, rates = model.loading_array, jnp.arange(model.rate_count)
    ahead = jnp.where((interval < model.rate_count)[:, None, None], full[jnp.minimum(interval, rates[-1])], 0.0)
    accruing = (rates == interval[:, None] - 1)[:, None, :]
    return jnp.where(accruing, decay[:, None, None] * jnp.diagonal(full, axis1=0, axis2=2), ahead)


def accrual_steps(model: LevyLiborModel, rate: Array, now: Array | float = 0.0) -> Steps:
    """Gauss nodes over one rate's accrual period, in which its loading falls linearly to 0."""
    opening, closing = model.tenor[rate], model.tenor[rate + 1]
    # Two panels, which meet where a driver changes if one does.
    changes = jnp.concatenate([(opening + closing)[None] / 2, *change_dates(model)])
    inside = (changes > opening) & (changes < closing)
    split = changes[jnp.argmax(jnp.where(inside, jnp.arange(changes.size), 0))]
    edges = jnp.stack([opening + jnp.where(opening <= 0, now, 0.0), split, closing])
    nodes, weights = (jnp.asarray(x, edges.dtype) for x in gauss_legendre([0, 1], _ACCRUAL_NODES))
    widths = jnp.diff(edges)[:, None]
    times = (edges[:-1, None] + widths * nodes).ravel()
    interval = jnp.full(times.shape, rate + 1)
    loadings = accrual_loadings(model, interval, (closing - times) / (closing - opening))
    return Steps((widths * weights).ravel(), interval, loadings, regimes_at(model, times))

"""The model's life cut into steps on which loadings and drivers are constant."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.model.drivers import Piecewise, regime_at, stack_regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.loadings import is_steady
from levylibor_jax.support.arrays import Tree, gauss_legendre, pad_last, take

_ACCRUAL_NODES = 4


class Steps(eqx.Module):
    duration: Float[Array, " step"]
    time: Float[Array, " step"]  # a moment within the step
    interval: Int[Array, " step"]
    loadings: Float[Array, "step factor rate"]  # the rate that is accruing keeps its last loading
    regime: Int[Array, "step factor"]


def change_dates(model: LevyLiborModel) -> list[Array]:
    of_clock = [] if model.clock is None or model.clock.dates is None else [model.clock.dates]
    return of_clock + [factor.dates for factor in model.factors if isinstance(factor, Piecewise)]


def jump_factors(model: LevyLiborModel) -> list[int]:
    return [index for index, factor in enumerate(model.factors) if factor.has_jumps]


def has_steady_jumps(model: LevyLiborModel) -> bool:
    """Whether, within a regime, the jumps move the rates alike on every step."""
    return model.clock is None and all(is_steady(model.loadings, index) for index in jump_factors(model))


def of_regimes(values: Tree, regime: Int[Array, "*step"]) -> Tree:
    """From arrays with a first axis over a factor's regimes, those of each step."""

    def of_steps(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return take(x, regime)
        # As a product, it needs no scatter in a gradient.
        return jnp.tensordot((regime[..., None] == np.arange(len(x))).astype(x.dtype), x, 1)

    return jax.tree.map(of_steps, values)


def moments(model: LevyLiborModel, regime: Array, order: int) -> Float[Array, "*step factor"]:
    by_regime = [jax.vmap(lambda d: d.moment(order))(stack_regimes(factor)) for factor in model.factors]
    columns = [of_regimes(values, regime[..., index]) for index, values in enumerate(by_regime)]
    return jnp.stack(columns, -1).astype(model.forwards.dtype)


def steps_at(model: LevyLiborModel, duration: Array, time: Array) -> Steps:
    """Steps of the given lengths, with the loadings and drivers that hold at the given times."""
    full = model.loading_array
    rates = jnp.arange(model.rate_count)
    interval = jnp.minimum(jnp.sum(time[:, None] > model.tenor, -1), model.rate_count)
    ahead = jnp.where((interval < model.rate_count)[:, None, None], take(full, jnp.minimum(interval, rates[-1])), 0.0)
    accruing = (rates == interval[:, None] - 1)[:, None, :]
    loadings = jnp.where(accruing, jnp.diagonal(full, axis1=0, axis2=2), ahead)
    return Steps(duration, time, interval, loadings, _regimes_at(model, time))


def sampled_steps(model: LevyLiborModel, duration: Array, time: Array) -> Steps:
    """Long steps, with a list of `Knots` taken at one time in each. Rates that have fixed keep a loading."""
    forms: Any = model.loadings.forms  # type: ignore[union-attr]
    curves = [form._at(time[:, None], model.tenor[None, :-1]) for form in forms]
    loadings = jnp.concatenate([jnp.broadcast_to(curve, (time.size, 1, model.rate_count)) for curve in curves], 1)
    return Steps(duration, time, jnp.sum(time[:, None] > model.tenor, -1), loadings, _regimes_at(model, time))


def _regimes_at(model: LevyLiborModel, time: Array) -> Int[Array, "step factor"]:
    return jnp.stack([regime_at(factor, time) for factor in model.factors], -1)


def _changes(model: LevyLiborModel) -> Array:
    """Every time at which a loading or a driver changes."""
    dates = change_dates(model)
    return jnp.sort(jnp.minimum(jnp.concatenate([model.tenor, *dates]), model.tenor[-1])) if dates else model.tenor


def life_steps(model: LevyLiborModel, until: Array, now: Array | float = 0.0) -> Steps:
    """Steps from today, of which those after `until` have no duration. `now` is 0, and is differentiated for theta."""
    end = _changes(model)
    start = pad_last(end[:-1], 1, 0)
    duration = jnp.where(start < until, jnp.minimum(end, until) - start, 0.0)
    return steps_at(model, duration - jnp.where((start <= 0) & (duration > 0), now, 0.0), (start + end) / 2)


def accrual_steps(model: LevyLiborModel, opening: Array, closing: Array, panels: int, now: Array | float) -> Steps:
    """Gauss nodes over a period that compounds, on panels that meet wherever a loading or a driver changes."""
    changes = _changes(model)
    following = jnp.sum(changes <= opening) + jnp.arange(panels - 1)
    inner = jnp.minimum(changes[jnp.minimum(following, changes.size - 1)], closing)
    inner = inner.at[0].set(jnp.where(inner[0] < closing, inner[0], (opening + closing) / 2))
    first = opening + jnp.where((opening <= 0) & (closing > 0), now, 0.0)
    edges = jnp.concatenate([first[None], inner, closing[None]])
    return _gauss_steps(model, edges, _ACCRUAL_NODES)


def steps_between(model: LevyLiborModel, opening: Array, closing: Array) -> Steps:
    """Two Gauss nodes in each stretch on which loadings and drivers are constant, which is exact for a cubic."""
    edges = jnp.append(opening, jnp.minimum(jnp.maximum(_changes(model), opening), closing))
    return _gauss_steps(model, edges, 2)


def _gauss_steps(model: LevyLiborModel, edges: Array, count: int) -> Steps:
    nodes, weights = (jnp.asarray(x, edges.dtype) for x in gauss_legendre([0, 1], count))
    widths = jnp.diff(edges)[:, None]
    return steps_at(model, (widths * weights).ravel(), (edges[:-1, None] + widths * nodes).ravel())

"""A model in the form that Greeks are taken in."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from levylibor_jax.curves.curve import GRACE, Curve
from levylibor_jax.dates.labels import HOLIDAY_DRIFT, all_to_years
from levylibor_jax.model.between import MovedCurve
from levylibor_jax.model.drivers import Driver
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.term_structure import TermStructure, grid_only, rates_only, undated
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.checks import increasing
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import Tree, altered
from levylibor_jax.support.errors import InputError

_PILLARS = np.array([0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50])
# A curve with more pillars than this was sampled, and they mean nothing to a trader.
_MOST_OWN_PILLARS = 60
# The fields that hold dates, or what follows from dates alone: of the model, of underlyings, and of the quotes' places.
_DATES: tuple[str, ...] = ("tenor", "accruals", "times", "dates", "expiry", "time", "share", "length", "vol_time")
_DATES += ("before", "first", "last", "after", "period", "shortest_swaption")


def pillar_curve(model: LevyLiborModel, pillars: Any, horizon: float) -> Curve:
    """A curve of ones, with the deltas' pillars and interpolation. They must reach the `horizon`."""
    last = float(np.asarray(model.tenor)[-1])
    grace = GRACE if model.index else HOLIDAY_DRIFT
    if pillars is None and model.index and model.curve and model.curve.times.size <= _MOST_OWN_PILLARS:
        pillars = model.curve
    if pillars is None:
        times = np.append(
            _PILLARS[last - grace > _PILLARS], round(12 * (last - grace / 2)) / 12 if model.index else last
        )
    else:
        times = np.asarray(
            pillars.times if isinstance(pillars, Curve) else increasing("pillars", all_to_years("pillars", pillars))
        )
    needed = min(last, horizon)
    if times[0] <= 0 or times[-1] < needed - grace * (2 if model.index else 1):
        raise InputError(
            f"The pillars run from {times[0]:g} to {times[-1]:g} years; they must be after today "
            f"and reach {needed:.3g}."
        )
    return Curve(
        times, np.ones(times.size), interpolation=pillars.interpolation if isinstance(pillars, Curve) else "log-linear"
    )


@program()
def _loading_array(model: LevyLiborModel) -> Array:
    return model.loading_array


def with_every_loading(model: LevyLiborModel) -> LevyLiborModel:
    """With an array in the place of a form, so that compiled code does not depend on the form."""
    full = (model.rate_count, len(model.factors), model.rate_count)
    if getattr(model.loadings, "shape", None) == full:
        return model
    return altered(model, loadings=_loading_array(grid_only(model)))


def movable(model: LevyLiborModel, no_move: Curve) -> LevyLiborModel:
    """The same model, in a form whose gradient has an entry for every loading, and for each curve at given pillars."""
    index = model.index
    model = for_compiling(model)
    curves = {"curve": model.curve, "discount_curve": model.discount_curve or model.curve}
    moved = {name: MovedCurve(curve, no_move) for name, curve in curves.items()}
    return altered(with_every_loading(model), index=index, **moved)


def unmoved_rates(market: TermStructure) -> TermStructure:
    """The rates, in one form for a model and for what `movable` makes of it."""
    curves = {"curve": market.curve, "discount_curve": market.discount_curve or market.curve}
    plain = {name: curve.curve if isinstance(curve, MovedCurve) else curve for name, curve in curves.items()}
    return rates_only(altered(market, **plain))


def with_dates_held(market: Tree) -> Tree:
    """No Greek moves a date, and a gradient that leaves them out compiles sooner."""

    def held(path: tuple, leaf: Array) -> Array:
        return jax.lax.stop_gradient(leaf) if getattr(path[-1], "name", None) in _DATES else leaf

    # A user's driver may give its fields any names.
    return jax.tree.map_with_path(held, market, is_leaf=lambda node: isinstance(node, Driver))


def gradient_from(
    model: LevyLiborModel, in_rates: TermStructure, in_dynamics: LevyLiborModel | None = None
) -> LevyLiborModel:
    """Join gradients in a model's `rates_only` and in its `grid_only`. Both may have a first axis over samples."""
    samples = np.shape(in_rates.discount)
    gradient = jax.tree.map(lambda leaf: np.zeros(samples + np.shape(leaf), in_rates.discount.dtype), undated(model))
    if in_dynamics is not None:
        gradient = altered(
            in_dynamics, **{name: getattr(gradient, name) for name in ("curve", "discount_curve", "index_curves")}
        )
    return altered(gradient, **vars(added([rates_only(gradient), in_rates])))


def dynamics_of(model: LevyLiborModel) -> LevyLiborModel:
    """The model with no curves and with every loading. In this form, prices and Greeks share their programs."""
    return with_every_loading(grid_only(model))

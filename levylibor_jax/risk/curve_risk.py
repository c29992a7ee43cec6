"""Deltas by curve pillar and by quoted instrument, from a gradient in the model."""

import graphlib
from typing import Any

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.curves.interpolation import interpolate
from levylibor_jax.dates.calendars import date_of, day_of
from levylibor_jax.dates.labels import DAYS_A_YEAR, is_whole_months, tenor_label
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.support.arrays import BP

DYNAMICS = "loadings, drivers and shift"


def _pillar_label(model: LevyLiborModel, time: float) -> str:
    if model.index is None or model.valuation_date is None or is_whole_months(time):
        return tenor_label(time)
    return str(date_of(day_of(model.valuation_date) + round(time * DAYS_A_YEAR)))


def _log_slopes(model: Any, gradient: Any, curve: Curve, between: Curve, discounting: bool) -> np.ndarray:
    """The value's slope in each pillar's log discount: through the grid's rates, plus what lies `between` them."""
    times = np.asarray(curve.times)
    moves = np.stack(
        [interpolate(times, unit, model.tenor, curve.interpolation == "log-cubic") for unit in np.eye(times.size)], -1
    )
    rates = model.forwards - model.spreads * discounting
    rate_moves = -(1 / model.accruals + rates)[:, None] * np.diff(moves, axis=0)
    if discounting:
        on_grid = gradient.discount * model.discount * moves[0] - gradient.spreads @ rate_moves
    else:
        on_grid = (gradient.forwards + gradient.spreads) @ rate_moves
    return on_grid + np.asarray(between.discounts) * np.asarray(curve.discounts)


def curve_ladders(model: Any, gradient: Any, pillars: Curve) -> dict[str, Ladder]:
    """`gradient` is in the model as `movable` gives it."""
    times = np.asarray(pillars.times)
    index = -BP * times * _log_slopes(model, gradient, pillars, gradient.curve.move, False)
    discounting = -BP * times * _log_slopes(model, gradient, pillars, gradient.discount_curve.move, True)
    labels = (tuple(_pillar_label(model, time) for time in times.tolist()),)
    ladders = {
        "curve_delta": Ladder(index + discounting, labels, "per bp of a zero rate on both curves", DYNAMICS),
        "discount_delta": Ladder(
            discounting, labels, "per bp of a zero rate on the discount curve", f"forwards, {DYNAMICS}"
        ),
    }
    if by_instrument := _by_instrument(model, gradient):
        names, values = zip(*by_instrument, strict=True)
        unit = "per bp of an instrument's rate, with the curves rebuilt"
        ladders["instrument_delta"] = Ladder(BP * np.array(values), (names,), unit, f"other quotes, {DYNAMICS}")
    return ladders


def curves_of(model: LevyLiborModel) -> dict[str, Curve]:
    """In the order of a ladder by instrument."""
    curves = {"curve": model.curve, **(model.index_curves or {}), "discount_curve": model.discount_curve}
    return {name: curve for name, curve in curves.items() if curve is not None}


def built_on(model: LevyLiborModel, name: str) -> list[tuple[str, np.ndarray]]:
    """The curves that one was bootstrapped on, each with the slopes of that one's log discounts in its own."""
    curves = curves_of(model)
    if (quoted := curves[name]._quoted) is None:
        return []
    base = quoted.base
    if base not in curves:
        base = "curve" if base == getattr(model.index, "name", None) else "discount_curve"
    pairs = [("discount_curve", quoted.discount_slopes), (base, quoted.base_slopes)]
    known = ((other, np.asarray(slopes)) for other, slopes in pairs if other in curves and slopes is not None)
    return [(other, slopes) for other, slopes in known if other != name and slopes.shape[1] == curves[other].times.size]


def _by_instrument(model: Any, gradient: Any) -> list[tuple[str, float]]:
    if model.curve is None:
        return []
    curves = curves_of(model)
    slopes = {
        name: np.asarray(gradient.index_curves[name].discounts) * np.asarray(curves[name].discounts)
        for name in model.index_curves or ()
    }
    slopes["curve"] = _log_slopes(model, gradient, model.curve, gradient.curve.curve, False)
    discounting = "discount_curve" if model.discount_curve else "curve"
    slopes[discounting] = slopes.get(discounting, 0.0) + _log_slopes(
        model, gradient, curves[discounting], gradient.discount_curve.curve, True
    )
    links = {name: built_on(model, name) for name in curves}
    order = graphlib.TopologicalSorter({name: dict(link) for name, link in links.items()}).static_order()
    for name in reversed(list(order)):
        for other, through in links[name]:
            slopes[other] = slopes[other] + slopes[name] @ through
    prefixes = {"curve": "", "discount_curve": "discount "}
    return [
        (prefixes.get(name, f"{name} ") + instrument, value)
        for name, curve in curves.items()
        if curve._quoted is not None
        for instrument, value in zip(curve._quoted.names, slopes[name] @ curve._quoted.slopes, strict=True)
    ]

"""Deltas by curve pillar and by quoted instrument, from a gradient in the model."""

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


def slopes_in_discounts(curve: Curve, discount_curve: Curve) -> np.ndarray | None:
    """How a bootstrapped curve's log discounts follow those of the curve that discounted its swaps."""
    through = None if curve._quoted is None else curve._quoted.discount_slopes
    return np.asarray(through) if through is not None and through.shape[1] == discount_curve.times.size else None


def _by_instrument(model: Any, gradient: Any) -> list[tuple[str, float]]:
    curve, discount_curve = model.curve, model.discount_curve
    if curve is None:
        return []
    index = _log_slopes(model, gradient, curve, gradient.curve.curve, False)
    discounting = _log_slopes(model, gradient, discount_curve or curve, gradient.discount_curve.curve, True)
    parts = [("", curve, index if discount_curve else index + discounting)]
    for name, other in (model.index_curves or {}).items():
        parts.append(
            (f"{name} ", other, np.asarray(gradient.index_curves[name].discounts) * np.asarray(other.discounts))
        )
    if discount_curve is not None:
        for _, own, slopes in parts:
            if (through := slopes_in_discounts(own, discount_curve)) is not None:
                discounting = discounting + slopes @ through
        parts.append(("discount ", discount_curve, discounting))
    return [
        (prefix + name, value)
        for prefix, own, slopes in parts
        if own._quoted is not None
        for name, value in zip(own._quoted.names, slopes @ own._quoted.slopes, strict=True)
    ]

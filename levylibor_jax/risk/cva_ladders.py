"""CVA's delta and vega, from samples of its gradient in the model."""

import itertools

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import with_every_loading
from levylibor_jax.risk.curve_risk import curve_ladders
from levylibor_jax.risk.ladder import Ladder, mean_ladders
from levylibor_jax.runtime.values import to_host

_VEGA_EDGES = np.array([1, 2, 3, 5, 7, 10, 15, 20, 30, 50])
_DRIFT = 0.1  # years by which a tenor date may pass an edge


def _vega(model: LevyLiborModel, loadings: np.ndarray, gradient: LevyLiborModel) -> Ladder:
    """Interval i ends on tenor date i, and the last rate keeps its loading through its own period."""
    ends = np.asarray(model.tenor)[:-1]
    span = np.searchsorted(_VEGA_EDGES + _DRIFT, ends)
    values = 0.01 * np.bincount(span, np.sum(loadings * gradient.loadings, (1, 2)))
    lasts = np.array([ends[span == number].max() for number in np.unique(span)])
    labels = tuple(
        f"{start}-{end}" for start, end in itertools.pairwise(map(_label, [0.0, *lasts[:-1], float(model.tenor[-1])]))
    )
    return Ladder(values[np.unique(span)], (labels,), "per 1% of all vols, in that span of time", "curves and credit")


def _label(years: float) -> str:
    return tenor_label(round(12 * years) / 12)


def cva_ladders(model: LevyLiborModel, gradients: list[LevyLiborModel], pillars: Curve) -> dict[str, Ladder]:
    loadings = np.asarray(with_every_loading(model).loadings)
    model = to_host(model)

    def ladders(gradient: LevyLiborModel) -> dict[str, Ladder]:
        by_curve = curve_ladders(model, gradient, pillars)
        found = {"cva_delta": by_curve["curve_delta"], "cva_vega": _vega(model, loadings, gradient)}
        return found | (
            {"cva_instrument_delta": by_curve["instrument_delta"]} if "instrument_delta" in by_curve else {}
        )

    return mean_ladders([ladders(gradient) for gradient in gradients])

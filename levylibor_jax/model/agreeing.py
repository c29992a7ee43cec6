"""Keeping a model's curves and its forwards in agreement, when either is replaced."""

from typing import Any

import numpy as np

from levylibor_jax.curves.curve import GRACE, Curve, check_reach, log_discounts
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.runtime.values import to_device, to_host

_AGREED = 1e-12  # in the log of a discount factor


def _bent(curve: Curve, tenor: np.ndarray, moves: np.ndarray) -> Curve:
    """Its logs rise by `moves` at the tenor dates, and linearly between those."""
    if np.abs(moves).max() < _AGREED:
        return curve
    pillars = curve.times[np.abs(curve.times[:, None] - tenor).min(1) > DATE_TOLERANCE]
    times = np.union1d(pillars, tenor[tenor > 0])
    logs = log_discounts(curve, times) + np.interp(times, np.append(0.0, tenor), np.append(0.0, moves))
    return Curve(times, np.exp(logs), interpolation=curve.interpolation)


def curves_of_rates(market: TermStructure) -> dict[str, Any]:
    """Its curves, moved to give its rates. They keep their shapes within each period, and each index its basis."""
    own = to_host(market)
    start = np.log(own.discount)
    found: dict[str, Any] = {}
    if own.discount_curve is not None:
        logs = start - np.cumsum(np.append(0.0, np.log1p(own.accruals * (own.forwards - own.spreads))))
        moves = logs - log_discounts(own.discount_curve, own.tenor)
        found["discount_curve"] = _bent(own.discount_curve, own.tenor, moves)
    if own.curve is not None:
        before = log_discounts(own.curve, own.tenor)
        start = start if own.discount_curve is None else before[0] + moves[0]
        moves = start - np.cumsum(np.append(0.0, np.log1p(own.accruals * own.forwards))) - before
        found["curve"] = _bent(own.curve, own.tenor, moves)
        found["index_curves"] = {name: _bent(x, own.tenor, moves) for name, x in (own.index_curves or {}).items()}
    return to_device(found)


def rates_of_curves(market: TermStructure) -> dict[str, Any]:
    """The rates that its curves give on its grid."""
    own = to_host(market)
    assert own.curve is not None
    curves = (own.curve, own.discount_curve or own.curve)
    for name, curve in zip(("curve", "discount curve"), curves, strict=True):
        check_reach(name, curve, own.tenor[-1], "the grid", GRACE)
    index, financing = (log_discounts(curve, own.tenor) for curve in curves)
    forwards, rates = (np.expm1(-np.diff(logs)) / own.accruals for logs in (index, financing))
    return {"forwards": forwards, "spreads": forwards - rates, "discount": np.exp(financing[0])}

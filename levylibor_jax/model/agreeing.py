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
    host_market = to_host(market)
    start = np.log(host_market.discount)
    found: dict[str, Any] = {}
    if host_market.discount_curve is not None:
        logs = start - np.cumsum(
            np.append(0.0, np.log1p(host_market.accruals * (host_market.forwards - host_market.spreads)))
        )
        moves = logs - log_discounts(host_market.discount_curve, host_market.tenor)
        found["discount_curve"] = _bent(host_market.discount_curve, host_market.tenor, moves)
    if host_market.curve is not None:
        before = log_discounts(host_market.curve, host_market.tenor)
        start = start if host_market.discount_curve is None else before[0] + moves[0]
        moves = start - np.cumsum(np.append(0.0, np.log1p(host_market.accruals * host_market.forwards))) - before
        found["curve"] = _bent(host_market.curve, host_market.tenor, moves)
        found["index_curves"] = {
            name: _bent(x, host_market.tenor, moves) for name, x in (host_market.index_curves or {}).items()
        }
    return to_device(found)


def rates_of_curves(market: TermStructure) -> dict[str, Any]:
    """The rates that its curves give on its grid."""
    host_market = to_host(market)
    assert host_market.curve is not None
    curves = (host_market.curve, host_market.discount_curve or host_market.curve)
    for name, curve in zip(("curve", "discount curve"), curves, strict=True):
        check_reach(name, curve, host_market.tenor[-1], "the grid", GRACE)
    index, financing = (log_discounts(curve, host_market.tenor) for curve in curves)
    forwards, rates = (np.expm1(-np.diff(logs)) / host_market.accruals for logs in (index, financing))
    return {"forwards": forwards, "spreads": forwards - rates, "discount": np.exp(financing[0])}

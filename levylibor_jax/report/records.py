"""Results as JSON."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from levylibor_jax.calibration.result import Calibration, rms
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.support.plain import plain

if TYPE_CHECKING:  # it would import the whole simulation
    from levylibor_jax.calibration.validation import Validation


def json_text(record: dict[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(plain(record), indent=2)


def as_rows(**columns: Any) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _instruments(quotes: Quotes) -> dict[str, Any]:
    return {"label": quotes.labels, "kind": quotes.kind, "expiry": quotes.expiry, "end": quotes.end}


def fit_record(fit: Calibration) -> dict[str, Any]:
    kinds = np.unique(fit.quotes.kind[fit.used])
    return {
        "status": fit.status,
        "steps": fit.steps,
        "rmse_bp": fit.rmse_bp,
        "rmse_bp_by_kind": {kind: rms(fit.errors_bp[fit.used & (fit.quotes.kind == kind)]) for kind in kinds},
        "quotes_fitted": fit.used.sum(),
        "crossing": fit.crossing,
        "parameters": fit.parameters,
        "standard_errors": fit.standard_errors,
        "at_bound": fit.at_bound,
        "unidentified": fit.unidentified,
        "quotes": as_rows(
            **_instruments(fit.quotes),
            strike=fit.strikes,
            market_vol_bp=fit.market_vols_bp,
            error_bp=fit.errors_bp,
            outlier=fit.outliers,
            left_out=[reason or None for reason in fit.reasons],
        ),
    }


def validation_record(check: "Validation") -> dict[str, Any]:
    return {
        "paths": check.paths,
        "rms_bp": {name: check.rms_bp(name) for name in check.errors_bp},
        "worst_bp": {name: check.worst_bp(name) for name in check.errors_bp},
        "instruments": as_rows(
            **_instruments(check.instruments),
            strike=check.strikes,
            simulated_bp=check.simulated_bp,
            stderr_bp=check.stderr_bp,
            reliable=check.reliable,
            errors_bp=as_rows(**check.errors_bp),
        ),
    }

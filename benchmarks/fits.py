"""Fits to market snapshots, and Fourier against simulation on the fitted models."""

import warnings

import numpy as np

import levylibor_jax as ll
from benchmarks.cases import snapshots
from benchmarks.harness import show, timed
from levylibor_jax.calibration.result import rms

SIMULATION = ll.MonteCarlo(200_000)


def _against_simulation(check, rows):
    errors = check.errors_bp["Fourier"][rows]
    return [rms(errors), np.abs(errors).max(), check.stderr_bp[rows].max(), np.sum(~check.reliable[rows])]


_VALIDATION = ["Fourier less simulation: RMS", "worst", "largest s.e.", "s.e. in doubt"]


def cap_fits(folder):
    """Default fits to flat cap vols, in bp of normal vol, validated with 200,000 paths."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    fits, checks = [], []
    for snapshot in snapshots(folder):
        fit, lognormal = (ll.calibrate(snapshot.market(), snapshot.caps(), form=f) for f in ("smile", "lognormal"))
        shift, crossing = f"{fit.parameters['shift']:.1%}", f"{fit.crossing:.2%}"
        outliers = np.sum(fit.outliers & ~fit.used)
        fits.append(
            [snapshot.name, fit.used.sum(), outliers, fit.rmse_bp, lognormal.rmse_bp, shift, crossing, fit.status]
        )
        checks.append(
            [snapshot.name, *_against_simulation(ll.validate(fit.model, fit.quotes[fit.used], SIMULATION), ...)]
        )
    show(["", "quotes", "left out as outliers", "RMSE", "shifted log-normal LMM", "shift", "crossing", "status"], fits)
    show(["", *_VALIDATION], checks)


def joint_fits(folder):
    """One model for caps and swaptions, in bp of normal vol, validated with 200,000 paths."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    rows = []
    for snapshot in (each for each in snapshots(folder) if each.path("swaptions").exists()):
        fit, seconds = timed(lambda s=snapshot: ll.calibrate(s.market(), s.caps() + s.swaptions()))
        check = ll.validate(fit.model, fit.quotes[fit.used], SIMULATION)
        for kind in ("cap", "swaption"):
            errors = fit.errors_bp[fit.used & (fit.quotes.kind == kind)]
            gaps = _against_simulation(check, check.instruments.kind == kind)
            rows.append(
                [
                    f"{snapshot.name} {kind}s",
                    errors.size,
                    np.sum(fit.outliers & ~fit.used & (fit.quotes.kind == kind)),
                    rms(errors),
                    *gaps,
                    fit.status,
                    f"{seconds:.0f}",
                ]
            )
    show(["", "quotes", "left out as outliers", "RMSE", *_VALIDATION, "status", "fit (s)"], rows)

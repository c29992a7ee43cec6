"""The fit to a whole swaption cube."""

import multiprocessing
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import levylibor_jax as ll
from benchmarks.cases import EXAMPLES, vol_bp
from benchmarks.harness import say, show, timed
from levylibor_jax.calibration.result import rms
from levylibor_jax.cli.checking import SavedModel


def _inputs(folder):
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    if folder is None:
        names = [EXAMPLES / f"synthetic-{kind}.csv" for kind in ("curve", "cube", "caps")]
        grid = {"period": "6M", "max_maturity": "10Y"}
    else:
        names = [folder / "usd-sofr-2025-02-10" / f"{kind}.csv" for kind in ("curve", "swaptions", "caps")]
        grid = {"index": "USD-SOFR", "valuation_date": "2025-02-10", "max_maturity": "30Y"}
    curve, cube, caps = (
        read(name, explain=None)
        for read, name in zip((ll.read_curve, ll.read_swaptions, ll.read_caps), names, strict=True)
    )
    return ll.term_structure(curve, **grid), cube, caps


def fitted_cube(folder):
    """Fitted in another process, so that this one's peak memory is that of its own job."""
    with tempfile.TemporaryDirectory() as scratch:
        fitting = multiprocessing.get_context("spawn").Process(
            target=_fit_and_save, args=(folder, f"{scratch}/fit.json")
        )
        fitting.start()
        fitting.join()
        return SavedModel(Path(scratch, "fit.json"))


def _fit_and_save(folder, path):
    jax.config.update("jax_enable_x64", True)
    ll.save(ll.calibrate(*_inputs(folder)[:2]), path)


def _errors(fit, rows):
    quotes, errors = fit.quotes, fit.errors_bp
    groups = (quotes.expiry < 0.2, quotes.expiry > 0.2, quotes.expiry > 4.9, quotes.kind == "cap")
    return [rms(errors[rows & group]) if (rows & group).any() else "" for group in groups]


def _at_the_money_vols(model):
    """Most of these are not quoted."""
    last = int(model.tenor[-1])
    expiries, lengths = (0.25, 0.4, 0.75, 1, 2.5, 4, 6.5, 9, 12, 18, 23, 28), (1, 2, 3, 6, 12, 17, 25)
    expiry, length = np.array([(a, b) for a in expiries for b in lengths if a + b <= last]).T
    strike = ll.forward_rate(model, ll.Swaption(expiry, expiry + length, 0.0, fixed_period=1))
    swaptions = ll.Swaption(expiry, expiry + length, strike, fixed_period=1)
    return vol_bp(model, swaptions, ll.price(model, swaptions))


def fits(folder):
    """Default fits, in bp of normal vol. The noise is 0.2 bp on every vol."""
    market, cube, caps = _inputs(folder)
    fit, first = timed(lambda: ll.calibrate(market, cube))
    noisy = cube.with_vols(cube.vol + np.random.default_rng(0).normal(0, 0.2e-4, len(cube)))
    runs = {"swaptions, compiling included": (fit, first)}
    for name, start in (("with noise, cold", None), ("with noise, warm", fit)):
        runs[name] = timed(lambda start=start: ll.calibrate(market, noisy, start=start))
        moves = np.abs(_at_the_money_vols(runs[name][0].model) - _at_the_money_vols(fit.model))
        say(f"{name}: no at-the-money swaption moves by over {moves.max():.2f}")
    runs["with the caps, compiling included"] = timed(lambda: ll.calibrate(market, cube + caps))
    rows = [
        [name, f.used.sum(), np.sum(f.outliers & ~f.used), *_errors(f, f.used), f.steps, t]
        for name, (f, t) in runs.items()
    ]
    expiries = np.unique(cube.expiry[fit.used])
    for parity in (0, 1):
        held_out = np.isin(cube.expiry, expiries[1:-1][parity::2])
        half, seconds = timed(lambda held_out=held_out: ll.calibrate(market, cube[~held_out]))
        rest = cube[held_out & fit.used]
        gaps = _repriced(half.model, rest, fit.strikes[held_out & fit.used])
        say(f"fitted on every other expiry in {seconds:.0f} s, the {len(rest)} quotes between are {rms(gaps):.2f} off")
    show(["", "quotes", "left out as outliers", "1M", "from 3M", "from 5Y", "caps", "steps", "seconds"], rows)


def _repriced(model, quotes, strikes):
    swaptions = ll.Swaption(
        quotes.expiry, strike=strikes, tenor=(quotes.end - quotes.expiry).round(9), fixed_period=1, index=model.index
    )
    return vol_bp(model, swaptions, ll.price(model, swaptions)) - 1e4 * quotes.vol


def against_simulation(folder):
    """Fourier less 24,000 simulated paths over the fitted swaptions, in bp of normal vol."""
    market, cube, _ = _inputs(folder)
    fit = ll.calibrate(market, cube)
    check = ll.validate(fit.model, cube[fit.used], ll.MonteCarlo(24_000))
    row = [check.rms_bp(), check.worst_bp(), rms(check.stderr_bp), check.stderr_bp.max(), np.sum(~check.reliable)]
    show(["RMS", "worst", "s.e.: RMS", "largest", "in doubt"], [row])

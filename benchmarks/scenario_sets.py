"""A scenario set for an insurer: the two commands, and the set against the weighted simulation."""

import json
import math
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import levylibor_jax as ll
from benchmarks.cases import EXAMPLES
from benchmarks.harness import say, show, timed

_FIT = ["--country", "Euro", "--period", "1Y", "--max-maturity", "100Y", "--long-horizon"]
_QUOTES = ["--min-expiry", "1Y", "--max-offset", "200bp"]


def _command(*arguments):
    program = [sys.executable, "-c", "from levylibor_jax.cli.app import main; main()"]
    finished = subprocess.run([*program, *map(str, arguments), "--json", "--no-cache"], check=True, capture_output=True)
    return json.loads(finished.stdout)


def _calibrate(folder, model):
    files = (EXAMPLES / "synthetic-eiopa.csv", EXAMPLES / "synthetic-long-cube.csv")
    if folder is not None:
        files = (max(folder.glob("EIOPA*.xlsx")), folder / "eur-2025-02-10" / "swaptions.csv")
    return _command("calibrate", "--curve", files[0], "--swaptions", files[1], *_FIT, *_QUOTES, "--out", model)


def two_commands(folder):
    """From EIOPA's euro curve and a cube to 5,000 trials of 60 years with 40 maturities, validated, with no cache."""
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch, "model.json")
        fit, fitting = timed(lambda: _calibrate(folder, model))
        check, drawing = timed(lambda: _command("scenarios", model, "--horizon", "60Y", "--out", f"{scratch}/set.csv"))
    say(f"calibrate: {fitting:.0f} s, RMSE {fit['rmse_bp']:.2f} bp on {fit['quotes_fitted']} quotes")
    high = max(row["high"] for row in check["rates"] if row["maturity"] == 1)
    say(f"scenarios: {drawing:.0f} s, passed: {check['passed']}, one-year rates over 30%: at most {high:.2%}")


def _distances(table, expected, stderr):
    return np.abs(table - expected) / np.maximum(stderr, 1e-7)


def _with_drift_error(path, rate):
    """A copy whose cash account earns that much more."""
    copy = path.with_stem("drifted")
    with path.open() as lines, copy.open("w") as file:
        file.write(next(lines))
        for trial, time, _, cash, rest in (line.split(",", 4) for line in lines):
            grown = float(cash) * math.exp(rate * float(time))
            file.write(f"{trial},{time},{1 / grown},{grown},{rest}")
    return copy


def against_simulation(folder):
    """In standard errors, with no allowance. The swaptions are against `estimate` on 100,000 paths of its own."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    with tempfile.TemporaryDirectory() as scratch:
        _calibrate(folder, Path(scratch, "model.json"))
        model = ll.load(Path(scratch, "model.json"))
        path = Path(scratch, "set.csv")
        checks = {}
        for trials in (5000, 100_000):
            maturities = [*range(1, 11), 20, 40]
            ll.write_scenarios(ll.scenarios(model, "60Y", ll.MonteCarlo(trials), maturities=maturities), path)
            checks[trials] = ll.validate_scenarios(model, path)
        drifted = _with_drift_error(path, 5e-4)
        say(f"with a drift error of 5 bp a year: {ll.validate_scenarios(model, drifted).failures[0]}")

    table = checks[5000].swaptions
    dates = (table["expiry"], table["expiry"] + table["tenor"])
    strikes = ll.forward_rate(model, ll.Swaption(*dates, 0.0)) + 1e-4 * table["offset_bp"]
    swaptions = ll.Swaption(*dates, strikes)
    simulated = ll.estimate(model, swaptions, ll.MonteCarlo(100_000, 1))
    vols, higher = (1e4 * ll.implied_vol(model, swaptions, simulated.price + x * simulated.stderr) for x in (0, 1))
    rows = []
    for trials, check in checks.items():
        assets = _distances(check.martingales["ratio"], 1, check.martingales["stderr"])
        options = _distances(check.swaptions["set_bp"], vols, np.hypot(check.swaptions["stderr_bp"], higher - vols))
        sizes = [float(x) for own in (assets, options) for x in (np.sqrt(np.mean(own**2)), own.max())]
        high = check.rates["high"][check.rates["maturity"] == 1].max()
        rows.append([f"{trials:,}", *sizes, f"{high:.2%}", check.passed])
    show(["trials", "martingales, RMS", "worst", "swaptions, RMS", "worst", "over 30%", "passed"], rows)
    gaps = np.asarray(table["model_bp"] - vols)
    say(f"Fourier less the simulation: from {gaps.min():.2f} to {gaps.max():.2f} bp")


def balance(folder):
    """Twenty seeds of 5,000 trials: the martingale errors, over those that independent trials would have."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    equity = ll.TotalReturn(0.2, -0.2)
    errors, variances, passed = [], [], 0
    with tempfile.TemporaryDirectory() as scratch:
        _calibrate(folder, Path(scratch, "model.json"))
        model = ll.load(Path(scratch, "model.json"))
        for seed in range(20):
            found = ll.scenarios(model, "60Y", ll.MonteCarlo(5000, seed), maturities=[1, 2, 5, 10, 40], equity=equity)
            ll.write_scenarios(found, path := Path(scratch, "set.parquet"))
            check = ll.validate_scenarios(model, path, equity=equity)
            passed += check.passed
            for failure in check.failures:
                say(f"seed {seed}: {failure}")
            ratios = found.deflator * np.stack(
                np.broadcast_arrays(1 / np.asarray(model.discounts)[:61], found.indices["equity"])
            )
            errors.append((ratios.mean(1) - 1) ** 2)
            variances.append(ratios.var(1) / 5000)
    spans = {"to 20Y": slice(1, 21), "to 40Y": slice(1, 41), "to 60Y": slice(1, 61)}
    columns = [
        np.sqrt(np.sum(np.array(errors)[..., own], (0, 2)) / np.sum(np.array(variances)[..., own], (0, 2)))
        for own in spans.values()
    ]
    show(
        ["", *spans],
        [[name, *row] for name, row in zip(("deflator", "equity"), np.transpose(columns).tolist(), strict=True)],
    )
    say(f"{passed} of 20 sets pass.")

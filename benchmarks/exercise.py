"""The cost of early exercise, and the width of its bounds."""

import functools
import math
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import levylibor_jax as ll
from benchmarks.cube import fitted_cube
from benchmarks.harness import peak_gigabytes, race, say, show, timed

TARGET = 0.1e-4
_ANDERSEN = ll.Bermudan(5, 10, 0.06, every=0.5)


def _andersen_model():
    return ll.LevyLiborModel(np.arange(21) / 2, 0.06, 1.0, [ll.Brownian(0.15)])


def _quantlib(paths):
    """The price, its standard error, and the seconds to fit and to price; None without QuantLib's C++ library."""
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("quantlib_bermudan.cpp"), f"{folder}/bermudan"
        try:
            subprocess.run(["g++", "-O3", source, "-o", program, "-lQuantLib"], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        return [float(x) for x in subprocess.check_output([program, str(paths)]).split()]


def against_quantlib():
    """Andersen's 5-into-5 payer, to a standard error of 0.1 bp of notional. QuantLib runs on one core."""
    model, rows = _andersen_model(), []
    paths = math.ceil(1.05 * 100_000 * float(ll.estimate(model, _ANDERSEN).stderr / TARGET) ** 2)
    ours = race({"": lambda: ll.estimate(model, _ANDERSEN, ll.MonteCarlo(paths))}, rounds=3)[""]
    rows.append(["ours", paths, f"{1e4 * ours.result.price:.2f}", float(1e4 * ours.result.stderr), ours.best, 1.0])
    if _quantlib(2) is None:
        say("QuantLib's C++ library is absent (Debian's libquantlib0-dev), so it is skipped")
    else:
        paths = math.ceil(100_000 * (_quantlib(100_000)[1] / TARGET) ** 2)
        price, stderr, *seconds = _quantlib(paths)
        rows.append(["QuantLib", paths, f"{1e4 * price:.2f}", 1e4 * stderr, sum(seconds), sum(seconds) / ours.best])
    show(["", "paths", "price (bp)", "s.e.", "seconds", "over ours"], rows)


def bounds(folder):
    """Yearly payers and receivers on the cube's model, in bp of notional. The rule and the gap are the defaults'."""
    model, rows = fitted_cube(folder).model, []
    for first, end in (("1Y", "11Y"), ("5Y", "30Y")) if folder else (("1Y", "10Y"),):
        forward = float(ll.forward_rate(model, ll.Swaption(first, end, 0.0)))
        for payer, offset in ((payer, offset) for payer in (True, False) for offset in (-0.015, 0.0, 0.015)):
            bermudan = ll.Bermudan(first, end, forward + offset, every="1Y", payer=payer)
            found, seconds = timed(
                functools.partial(ll.estimate, model, bermudan, ll.MonteCarlo(20_000, upper_bound=True))
            )
            gap, name = (
                found.upper - found.lower,
                f"{first} to {end} {'payer' if payer else 'receiver'} {1e4 * offset:+.0f}",
            )
            amounts = [f"{1e4 * x:.1f}" for x in (found.lower, found.stderr, gap, found.gap_stderr)]
            rows.append([name, *amounts, f"{gap / found.lower:.2%}", seconds])
        show(["", "lower", "s.e.", "gap", "s.e.", "of the price", "seconds"], rows[-6:])


def _quarterly(folder):
    return ll.Bermudan("3M", "30Y" if folder else "10Y", 0.04, every="3M")


def memory(folder):
    """A quarterly Bermudan to the end of the cube's grid, on 20,000 paths; more take no more memory."""
    model, method = fitted_cube(folder).model, ll.MonteCarlo(20_000)
    for verb in (ll.estimate, ll.greeks):
        verb(model, _quarterly(folder), method)
        say(f"{peak_gigabytes(children=False):.2f} GB at most, after {verb.__name__}")


def greeks(folder):
    """All first-order Greeks against the price. The cube's has an eighth of the default paths, and of the rule's."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    cube, rows = fitted_cube(folder).model, []
    cases = {
        "Andersen's 5-into-5": (_andersen_model(), _ANDERSEN, 100_000, ll.LeastSquares(16_384)),
        "quarterly, on the cube": (cube, _quarterly(folder), 12_500, ll.LeastSquares(2048)),
    }
    for name, (model, bermudan, paths, rule) in cases.items():
        runs = [functools.partial(verb, model, bermudan) for verb in (ll.estimate, ll.greeks)]
        for run in runs:  # the number of paths changes no program
            run(ll.MonteCarlo(2, rule=rule))
        price, risk = (timed(functools.partial(run, ll.MonteCarlo(paths, rule=rule)))[1] for run in runs)
        rows.append([name, price, risk, risk / price])
    show(["", "price (s)", "Greeks (s)", "ratio"], rows)

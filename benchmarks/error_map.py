"""Each fast engine's error against simulation, and how well `diagnose` foresees it."""

import itertools
import warnings

import numpy as np

import levylibor_jax as ll
from benchmarks.cases import vol_bp
from benchmarks.harness import say, show

EXPIRIES = (0.25, 0.5, 1, 2, 5, 10)
KURTOSES = (0.03, 0.1, 0.3, 1, 3)  # excess, of the driver over one year
# G over M, and Y.
SHAPES = ((2.0, 1.2), (1.0, 0.5), (0.5, 0.0))
VOL = 0.2
METHODS = {"order 0": ll.Expansion(0), "order 1": ll.Expansion(1), "order 2": ll.Expansion(2), "Fourier": ll.Fourier()}


def _driver(kurtosis, ratio, Y):
    unit = ll.CGMY(1, ratio, 1, Y)
    M = np.sqrt(unit.moment(4) / unit.moment(2) / kurtosis) / VOL
    return ll.CGMY(VOL**2 / ll.CGMY(1, ratio * M, M, Y).moment(2), ratio * M, M, Y)


def _point(expiry, kurtosis, shape):
    """For each method and strike, the error in bp (infinite where a price has no vol) and the flag."""
    model = ll.LevyLiborModel(expiry + np.arange(6), 0.06, 1.06**-expiry, [_driver(kurtosis, *shape)])
    caplet = ll.Caplet(expiry, 0.06 * np.exp(VOL * np.sqrt(expiry) * np.linspace(-2, 2, 9)))
    result = ll.estimate(model, caplet, ll.MonteCarlo(200_000, refinement=2))
    truth = vol_bp(model, caplet, result.price)
    errors = [np.abs(vol_bp(model, caplet, ll.price(model, caplet, method)) - truth) for method in METHODS.values()]
    flags = [ll.diagnose(model, caplet, method).reliable for method in METHODS.values()]
    noise = vol_bp(model, caplet, result.price + result.stderr) - truth
    return np.nan_to_num(errors, nan=np.inf), np.array(flags), np.tile(noise, (len(METHODS), 1))


def error_map():
    """The worst error in bp over 3 tail shapes and 9 strikes to two standard deviations; vol 20%, rates 6%."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    points = [_point(*point) for point in itertools.product(EXPIRIES, KURTOSES, SHAPES)]
    shape = (len(EXPIRIES), len(KURTOSES), len(SHAPES), len(METHODS), -1)
    errors, reliable, noise = (np.moveaxis(np.reshape(part, shape), 3, 0) for part in zip(*points, strict=True))
    for name, error, passed in zip(METHODS, errors, reliable, strict=True):
        worst = error.max((2, 3))
        show(
            [f"{name}: kurtosis", *KURTOSES],
            [[f"{t}Y", *(f"{x:.2f}" for x in row)] for t, row in zip(EXPIRIES, worst, strict=True)],
        )
        wrong = error > 1
        caught, alarms = (f"{np.sum(kind & ~passed)} of {kind.sum()}" for kind in (wrong, ~wrong))
        say(f"flagged: {caught} over 1 bp, {alarms} within it\n")
    say(f"the simulation's standard error: median {np.median(noise):.3f} bp, largest {noise.max():.2f}")

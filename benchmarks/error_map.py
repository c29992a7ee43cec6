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
METHODS = {f"order {order}": ll.Expansion(order) for order in range(3)}
METHODS |= {"frozen Fourier": ll.Fourier(order=0), "Fourier": ll.Fourier()}
# The rate, the shift, the vol and the loadings of 21 yearly rates.
LONG_MODELS = {"shifted": (0.04, 0.06, 0.1, np.linspace(1.2, 0.7, 21)), "log-normal": (0.06, 0.0, VOL, np.ones(21))}
SWAP_YEARS = np.array([[1], [2], [5], [10], [20]])
DISTANCES = np.arange(-2, 3)


def _driver(kurtosis, ratio, Y, vol=VOL):
    unit = ll.CGMY(1, ratio, 1, Y)
    M = np.sqrt(unit.moment(4) / unit.moment(2) / kurtosis) / vol
    return ll.CGMY(vol**2 / ll.CGMY(1, ratio * M, M, Y).moment(2), ratio * M, M, Y)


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


def _long_point(terms, clock, expiry, kurtosis, shape):
    """By swap and strike: the errors in bp of Fourier's orders 0 and 1, the standard error, and the flag."""
    rate, shift, vol, loadings = terms
    driver = _driver(kurtosis, *shape, vol)
    model = ll.LevyLiborModel(
        expiry + np.arange(22), rate, (1 + rate) ** -expiry, [driver], loadings, shift, clock=clock
    )
    swaptions = ll.Swaption(expiry, expiry + SWAP_YEARS, (rate + shift) * np.exp(vol * expiry**0.5 * DISTANCES) - shift)
    result = ll.estimate(model, swaptions, ll.MonteCarlo(300_000 if expiry > 5 else 100_000, refinement=2))
    truth = vol_bp(model, swaptions, result.price)
    errors = [np.abs(vol_bp(model, swaptions, ll.price(model, swaptions, ll.Fourier(order=n))) - truth) for n in (0, 1)]
    noise = vol_bp(model, swaptions, result.price + result.stderr) - truth
    return *errors, noise, ll.diagnose(model, swaptions).reliable


def long_map():
    """Fourier's worst errors in bp with 20 later rates, over swaps of 1 to 20 years and 3 tail shapes."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    rows, everything = [], []
    near = np.abs(DISTANCES) <= 1
    for clock, expiry, name in itertools.product((None, ll.Clock(0.2, 0.6)), (1, 5, 10), LONG_MODELS):
        for kurtosis in (0.1, 1):
            points = np.array([_long_point(LONG_MODELS[name], clock, expiry, kurtosis, shape) for shape in SHAPES])
            worst = [f"{x[..., near].max():.1f}, {x.max():.1f}" for x in points.swapaxes(0, 1)[:3]]
            rows.append([name, "yes" if clock else "no", f"{expiry}Y", kurtosis, *worst])
            everything.append(points)
    show(["at 1 and at 2 deviations", "clock", "expiry", "kurtosis", "order 0", "order 1", "s.e."], sorted(rows))
    frozen, corrected, noise, passed = np.concatenate(everything).swapaxes(0, 1)
    worse = corrected - frozen - 2 * noise
    say(f"worse than order 0 by 2 s.e. and 0.3 bp: {np.sum(worse > 0.3)} of {worse.size}; {worse.max():.1f} at most")
    wrong, right = corrected - 2 * noise > 1, corrected + 2 * noise < 1
    caught, alarms = (f"{np.sum(kind & (passed == 0))} of {kind.sum()}" for kind in (wrong, right))
    say(f"flagged, beyond 2 s.e.: {caught} over 1 bp, {alarms} within it")

"""One Gaussian model, one list of times and some trades, so that the tests of exposure share compiled code."""

import numpy as np

import levylibor_jax as ll

TIMES = np.arange(17) / 4
METHOD = ll.MonteCarlo(8192, rule=ll.LeastSquares(2048))
CREDIT = ll.Credit(0.012)
SWAP = ll.Swap(4.0, 0.03)
BERMUDAN = ll.Bermudan([1, 2, 3], 4.0, 0.03)
VOL = 0.01


def gaussian_model(rate=0.03, vol=VOL):
    """Ho and Lee's, on a flat curve."""
    return ll.LevyLiborModel(np.arange(9) / 2, 2 * np.expm1(rate / 2), 1.0, [ll.Brownian(0.2)], vol / 0.4, shift=2.0)


def exposure(book, model=None, method=METHOD, **terms):
    return ll.exposure(model or gaussian_model(), book, TIMES, method, **terms)


def assert_within_noise(found, stderr, expected, slack=1e-9):
    np.testing.assert_array_less(np.abs(found - np.asarray(expected)), 3.5 * stderr + slack)


def swap_at(time, state):
    """On a reset date, where the short rate has moved by `state` without its drift."""
    lengths = np.arange(0.5, 4.1 - time, 0.5)[:, None]
    bonds = np.exp(-lengths * (0.03 + state) - VOL**2 * time * lengths * (time + lengths) / 2)
    return 1 - bonds[-1] - 0.015 * bonds.sum(0)

"""Large jobs, for their peak memory."""

import numpy as np

import levylibor_jax as ll
from benchmarks.cases import quarterly_model, random_book
from benchmarks.harness import peak_gigabytes, say, timed


def many_prices():
    """10^8 caplet prices by each fast method."""
    model = quarterly_model(40)
    caplets = ll.Caplet(model.tenor[:-1, None], np.linspace(0.01, 0.08, 2_500_000))
    for method in (ll.Expansion(), ll.Fourier()):
        output, seconds = timed(lambda method=method: ll.price(model, caplets, method).block_until_ready().nbytes / 1e9)
        beyond = peak_gigabytes() - output
        say(f"{type(method).__name__}: {seconds:.1f} s, and {beyond:.2f} GB beyond the {output:.1f} GB of output")


def many_paths():
    """10^7 paths of 40 rates with CGMY jumps, to the last fixing."""
    model = quarterly_model(40)
    result, seconds = timed(lambda: ll.estimate(model, ll.Caplet([5, 10], 0.04), ll.MonteCarlo(10**7)))
    say(f"{seconds:.0f} s, for a standard error of {np.max(result.stderr / result.price):.1e} of the price")


def many_trades():
    """Values and first-order Greeks of 10,000 trades, with 120 rates."""
    model = quarterly_model(120)
    book = random_book(model, 10_000)
    say(f"{timed(lambda: (ll.price(model, book), ll.greeks(model, book, gamma=False)))[1]:.0f} s, compiling included")


def long_surface():
    """A cold fit to synthetic caps on a quarterly grid of 30 years."""
    curve = ll.Curve.from_zero_rates([1, 30], [0.03, 0.035])
    maturity, strike = np.array([1, 2, 3, 4, 5, 7, 10, 12, 15, 20, 25, 30])[:, None], np.linspace(0.01, 0.07, 13)
    level = 0.007 + 0.003 * np.exp(-maturity / 10)
    vols = level * np.sqrt(1 + (25 * (strike - 0.028)) ** 2 / (1 + maturity / 4))
    market = ll.term_structure(curve, period="3M", max_maturity="30Y")
    fit, seconds = timed(lambda: ll.calibrate(market, ll.Quotes.caps(maturity, strike, vols, vol_type="normal")))
    say(f"{fit} in {seconds:.0f} s, compiling included")

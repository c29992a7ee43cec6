"""Trades on real dates: their cost, and their vols between tenor dates."""

import functools
import warnings

import numpy as np

import levylibor_jax as ll
from benchmarks.cases import quarterly_model, snapshots, vol_bp
from benchmarks.harness import peak_gigabytes, race, say, show, timed
from levylibor_jax.calibration.result import rms

TODAY = np.datetime64("2025-03-14")


def _book(products, random):
    return ll.Book([(product, random.uniform(-1e6, 1e6, product.shape)) for product in products])


def _dated(trades, seed):
    random, count = np.random.default_rng(seed), trades // 2
    start = TODAY + random.integers(10, 29 * 365, (2, count))
    end = start + (random.random((2, count)) * (TODAY + 30 * 365 - 200 - start).astype(int)).astype(int) + 190
    strikes = random.uniform(0.02, 0.06, (2, count))
    return _book([ll.Cap(end[0], strikes[0], start=start[0]), ll.Swaption(start[1], end[1], strikes[1])], random)


def _on_grid(trades):
    """Each swaption is on a swap of its own, as the dated ones are."""
    random, count = np.random.default_rng(0), trades // 2
    start, end = random.permutation(np.transpose(np.triu_indices(119, 1)) + 1)[:count].T / 4
    strikes = random.uniform(0.02, 0.06, (2, count))
    return _book([ll.Cap(end, strikes[0], start=start), ll.Swaption(start, end, strikes[1], fixed_every=4)], random)


def _models():
    """On a plain grid, and on real dates."""
    curve = ll.Curve.from_zero_rates([1, 5, 30], [0.03, 0.033, 0.036])
    dynamics = (quarterly_model(1).factors, ll.ABCD(0.1, 0.3, 0.6, 0.7))
    plain = ll.term_structure(curve, period="3M", max_maturity="30Y")
    dated = ll.term_structure(curve, index="EUR-EURIBOR-3M", valuation_date=TODAY, max_maturity="30Y")
    return (ll.LevyLiborModel.on(market, *dynamics) for market in (plain, dated))


def _values_and_greeks(model, book):
    return ll.price(model, book), ll.greeks(model, book, gamma=False).value


def dated_book():
    """Values and first-order Greeks on 120 rates: half caps and half swaptions, with schedules built each time."""
    plain, dated = _models()
    run = _values_and_greeks
    books = iter([_dated(10_000, 0), _dated(9_700, 1)])
    timings = race(
        {"on the grid": functools.partial(run, plain, _on_grid(10_000)), "dated": lambda: run(dated, next(books))}, 1
    )
    ratio = timings["dated"].best / timings["on the grid"].best
    say(f"10,000 dated trades take {timings['dated'].best:.0f} s, {ratio:.1f} times those on the grid")


def large_book():
    """The same of 10,000 dated trades and of 100,000, after a first book has compiled the programs."""
    _, model = _models()
    _values_and_greeks(model, _dated(2_000, 0))
    rows = []
    for count in (10_000, 100_000):
        seconds = timed(functools.partial(_values_and_greeks, model, _dated(count, 2)))[1]
        rows.append([f"{count:,}", seconds, 1e3 * seconds / count, peak_gigabytes()])
    show(["trades", "seconds", "ms a trade", "peak (GB)"], rows)


def between_dates(folder):
    """At-the-money caplets at weekly expiries from 1Y, on the first snapshot's fit, in bp."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    snapshot = snapshots(folder)[0]
    model = ll.calibrate(snapshot.market(), snapshot.caps()).model

    def at_the_money(expiries):
        caplets = ll.Caplet(expiries, ll.forward_rate(model, ll.Caplet(expiries, 0.0)))
        return caplets, vol_bp(model, caplets, ll.price(model, caplets))

    tenor = np.asarray(model.tenor)[:-1]
    weeks = np.arange(1, tenor[-1], 1 / 52)
    bumps = at_the_money(weeks)[1] - np.interp(weeks, tenor[1:], at_the_money(tenor[1:])[1])
    say(f"{snapshot.name}: at most {np.abs(bumps).max():.2f} from the line between the tenor dates either side")
    caplets, vols = at_the_money(weeks[3::9])
    gaps = vols - vol_bp(model, caplets, ll.estimate(model, caplets, ll.MonteCarlo(50_000)).price)
    say(f"at every ninth week, Fourier less simulation is {rms(gaps):.2f} RMS, and {np.abs(gaps).max():.2f} at worst")

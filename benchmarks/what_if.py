"""Shocks, value at risk, hedges and fair terms, on three real days of SOFR."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import levylibor_jax as ll
from benchmarks.harness import say, show, timed
from benchmarks.mornings import DAYS

_BP = 1e-4


class Day(NamedTuple):
    curve: object
    quotes: object
    date: str

    def fit(self, start=None, rates=0.0, vols=0.0):
        """With the zero rates and the vols moved."""
        curve = self.curve
        if rates:
            times = np.asarray(curve.times)
            moves = np.interp(times, *zip(*rates.items(), strict=True)) if isinstance(rates, dict) else rates
            curve = ll.Curve(times, np.asarray(curve.discounts) * np.exp(-moves * times))
        market = ll.term_structure(curve, index="USD-SOFR", valuation_date=self.date, max_maturity="10Y")
        return ll.calibrate(market, self.quotes.with_vols(self.quotes.vol + vols), start=start)


def _days(folder):
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    daily = folder / "usd-sofr-2024-daily"

    def day(date):
        terms = {"index": "USD-SOFR", "valuation_date": date, "explain": None}
        return Day(
            ll.read_curve(daily / date / "curve.csv", **terms),
            ll.read_swaptions(daily / date / "swaptions.csv", **terms),
            date,
        )

    days = [day(date) for date in DAYS]
    fit = days[0].fit()
    trades = ll.read_trades(daily / "book.csv", fit.model, fixings=daily / "fixings.csv", explain=None)
    return daily, days, fit, trades


def against_refits(folder):
    """`stress` beside the marks on a fit to the shocked market, as a share of the summed sizes of the moves."""
    if folder is None:
        return say("it needs --market")
    _, days, fit, trades = _days(folder)
    simulation = ll.MonteCarlo(32_768)
    before = ll.price(fit, trades.book, simulation=simulation)
    callables = np.array([name.startswith("BERM") for name in trades.names])[np.argsort(trades.order)]
    moves = [
        (-200 * _BP, 0),
        (200 * _BP, 0),
        ({2: -50 * _BP, 10: 50 * _BP}, 0),
        (0, -30 * _BP),
        (0, 30 * _BP),
        (200 * _BP, 30 * _BP),
    ]
    found = ll.stress(fit, trades.book, [ll.Shock(*move) for move in moves])
    rows = []
    for move, shock, changes in zip(moves, found.shocks, found.changes, strict=True):
        refit = np.asarray(ll.price(days[0].fit(fit.model, *move), trades.book, simulation=simulation) - before)
        gaps = np.abs(changes - refit)
        rows.append(
            [
                shock.name,
                100 * gaps.sum() / np.abs(refit).sum(),
                100 * gaps[callables].sum() / np.abs(refit[callables]).sum(),
            ]
        )
    return show(["shock", "the book (%)", "its Bermudans (%)"], rows)


def history(folder):
    """Value at risk over 500 days, beside marking every day in full."""
    if folder is None:
        return say("it needs --market")
    daily, _, fit, trades = _days(folder)
    shocks = ll.read_history(fit.model, daily / "curve_history.csv", daily / "cap_history.csv", explain=None)
    whole = ll.value_at_risk(fit, trades.book, shocks, full=True)
    rows = []
    for level in (0.99, 0.975):
        found = ll.value_at_risk(fit, trades.book, shocks, level)
        worst = np.sort(whole.changes)[: len(found.worst)]
        largest = np.abs(found.changes - whole.changes).max()
        rows.append([level, found.value, -worst[-1], int(found.in_full.sum()), found.error, largest])
    return show(["level", "value at risk", "in full", "days marked", "stated error", "largest error"], rows)


def hedges(folder):
    """What `hedge` leaves under seeded small shocks, and of the real profit and loss."""
    if folder is None:
        return say("it needs --market")
    daily, days, fit, trades = _days(folder)
    found = ll.hedge(fit, trades.book)
    rng = np.random.default_rng(0)
    times = ["3M", "6M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y"]

    def seeded(size):
        return dict(zip(times, size * _BP * (rng.normal() + rng.normal(size=len(times)) / 2), strict=True))

    shocks = [ll.Shock(seeded(1.0), seeded(0.5)) for _ in range(12)]
    book, added = (ll.stress(fit, own, shocks) for own in (trades.book, found.book))
    left = np.abs(book.total + added.total).sum()
    say(f"{len(found.names)} trades leave {left / np.abs(book.total).sum():.1%} of the book's summed moves,")
    say(f"and {left / np.abs(book.changes).sum():.1%} of its trades'.")
    added = ll.read_trades(found.to_frame(), fit.model, fixings=daily / "fixings.csv", explain=None)
    rows = []
    later = fit
    for day in days[1:]:
        later = day.fit(later.model)
        book, of_hedges = (ll.explain_pnl(fit, later, own.book).to_frame().sum() for own in (trades, added))
        rows.append([day.date, book["total"], *(book + of_hedges)[["total", "time", "second_order"]]])
    return show(["since the first day, to", "the book", "with its hedges", "of that, time", "second order"], rows)


def fair_coupon(folder):
    """A callable bond's coupon at par: its cost over one price, and its price on other paths."""
    if folder is None:
        return say("it needs --market")
    fit = _days(folder)[2]

    def bond(coupon):
        return ll.Bond("2034-07-15", coupon, issue_date="2024-08-02", call_dates="2026-07-15", call_every="1Y")

    ll.solve(fit, bond, 1.0)
    coupon, solving = timed(lambda: ll.solve(fit, bond, 1.0))
    found, pricing = timed(lambda: ll.estimate(fit, bond(coupon)))
    say(f"The coupon is {coupon:.4%} (s.e. {coupon.stderr:.4%}), for {solving / pricing:.1f} times one price.")
    return say(f"It prices {(found.price - 1) / found.stderr:+.2f} standard errors from par.")


def commands(folder):
    """`stress`, `var` and `hedge` over `risk`, each on its second run."""
    if folder is None:
        return say("it needs --market")
    daily = folder / "usd-sofr-2024-daily"
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch, "model.json")
        ll.save(_days(folder)[2], model)
        book = [model, daily / "book.csv", "--fixings", daily / "fixings.csv"]
        past = ["--curves", daily / "curve_history.csv", "--vols", daily / "cap_history.csv"]
        environment = os.environ | {"LEVYLIBOR_CACHE_DIR": str(Path(scratch, "cache"))}
        seconds = {}
        for name, more in (("risk", []), ("stress", []), ("var", past), ("hedge", [])):
            line = [Path(sys.executable).with_name("levylibor"), name, *book, *more]
            run = functools.partial(subprocess.run, line, env=environment, check=True, capture_output=True)
            seconds[name] = [timed(run)[1] for _ in range(2)]
    rows = [[name, *own, own[1] / seconds["risk"][1]] for name, own in seconds.items()]
    return show(["command", "first (s)", "second (s)", "over risk"], rows)

"""How much of a day's profit and loss is left unexplained."""

import datetime

import numpy as np

import levylibor_jax as ll
from benchmarks.harness import show
from benchmarks.mark_ladders import bp_of_normal_vol
from benchmarks.markets import caps_with_swaptions, markets, vanillas

_DAYS = 2


def _book(market):
    rate = float(ll.forward_rate(market.today, ll.Swaption("1Y", "10Y", 0.0)))
    strikes = rate + np.array([-0.005, 0.005])
    fixed = {} if market.today.index else {"fixed_period": 1.0}
    return ll.Book(
        [
            (vanillas(market, 8)[0], np.resize([1e8, -1e8], 8)),
            (ll.CMSCap("5Y", "5Y", strikes, start="1Y", **fixed), 1e8),
            (ll.CMSSwap("5Y", "2Y", rate, start="1Y", **fixed), -1e8),
            (ll.Bermudan("1Y", "10Y", strikes, every="1Y", payer=False, **fixed), 1e8),
        ]
    )


def _smooth(random, times, largest):
    """A level, a slope and a bend, with `largest` as the most that any point moves."""
    x = np.log1p(times) / np.log1p(30)
    moves = np.polynomial.chebyshev.chebval(2 * x.clip(max=1) - 1, random.normal(size=3) * [1, 0.5, 0.25])
    return random.uniform(0.3, 1) * largest * moves / np.abs(moves).max()


def _next_day(market, seed):
    """Zero rates move by up to 10 bp. Normal vols move by up to 2.5 bp by expiry, and by up to 0.5 bp each."""
    random = np.random.default_rng(seed)
    today, fit = market.today, market.fit
    pillars = np.linspace(0, 60, 241)
    rates = _smooth(random, pillars, 10e-4)

    def moved(curve):
        times = np.asarray(curve.times)
        return ll.Curve(times, curve.discounts * np.exp(-times * np.interp(times, pillars, rates)))

    date = today.valuation_date and today.valuation_date + datetime.timedelta(1)
    curves = {"curve": moved(today.curve), "discount_curve": today.discount_curve and moved(today.discount_curve)}
    grid = {"index": today.index} if today.index else {"period": float(today.tenor[1])}
    later = ll.term_structure(**curves, **grid, max_maturity=market.years, valuation_date=date)
    quotes = fit.quotes
    vols = _smooth(random, np.fmin(quotes.expiry, quotes.end), 2.5) + random.uniform(-0.5, 0.5, len(quotes))
    return ll.calibrate(later, quotes.with_vols(quotes.vol + vols * bp_of_normal_vol(fit)), start=fit)


def seeded_days(folder):
    """Eight vanillas, three CMS trades and two Bermudans. Shares are of the summed sizes of the trades' moves."""
    rows = []
    for market in [*markets(folder), caps_with_swaptions(folder)]:
        book = _book(market)
        for seed in range(_DAYS):
            found = ll.explain_pnl(market.fit, _next_day(market, seed), book)
            causes = (found.time, found.curves, found.vols, found.second_order, found.unexplained)
            rows.append(
                [f"{market.name}, day {seed}", *(f"{np.abs(x).sum() / np.abs(found.total).sum():.1%}" for x in causes)]
            )
    show(["", "time", "curves", "vols", "second order", "unexplained"], rows)

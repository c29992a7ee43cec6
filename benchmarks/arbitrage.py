"""What marks must obey on real quotes: no arbitrage, and little change from a refit."""

import dataclasses
import warnings

import numpy as np

import levylibor_jax as ll
from benchmarks.harness import say, show
from benchmarks.markets import Market, labels, markets

_DAYS = ("2024-07-31", "2024-08-01", "2024-08-02")
_OFFSETS = np.arange(-600, 601, 5) * 1e-4
_MATCHED = 0.02  # bp


def _day(folder, date):
    own = folder / "usd-sofr-2024-daily" / date
    dated = {"index": "USD-SOFR", "valuation_date": date}
    today = ll.term_structure(ll.read_curve(own / "curve.csv", explain=None, **dated), max_maturity="10Y", **dated)
    return Market(f"SOFR {date}", today, ll.read_swaptions(own / "swaptions.csv", index=today.index, explain=None))


def _rounded(fit):
    """With its quotes at whole bp of normal vol."""
    normal = fit.market_vols_bp
    vols = np.where(fit.used, fit.quotes.vol * np.round(normal) / normal, fit.quotes.vol)
    return dataclasses.replace(fit, quotes=fit.quotes.with_vols(vols))


def _around_the_money(model, build):
    return build(np.asarray(ll.forward_rate(model, build(0.0))) + _OFFSETS)


def _checks(market, fit):
    model = fit.model
    starts = np.asarray(model.tenor)[np.linspace(1, model.rate_count - 1, 32).astype(int), None]
    months = np.random.default_rng(0).integers(1, 12 * (market.years - 2), 32)
    expiries, tenors = (np.array(labels(own))[:, None] for own in (months, 12 * ((market.years - months // 12) // 2)))

    def option(strike):
        return ll.Swaption(expiries, strike=strike, tenor=tenors) if market.is_cube else ll.Caplet(starts, strike)

    options = _around_the_money(model, option)
    butterflies = [1e4 * np.diff(ll.price(own, options), 2).min() for own in (fit, model)]
    digitals = _around_the_money(model, lambda strike: ll.DigitalCaplet(starts, strike))
    payouts = ll.price(model, ll.DigitalCaplet(starts, 0.03)) + ll.price(model, ll.DigitalFloorlet(starts, 0.03))
    marks, prices = (np.asarray(ll.price(own, digitals) / payouts) for own in (fit, model))
    moves = np.abs(fit.mark_moves_bp[fit.used])
    at_the_money = (fit.quotes.relative & (fit.quotes.strike == 0))[fit.used]
    return [
        f"{np.sum(moves > _MATCHED)} of {moves.size}",
        moves.max(),
        moves[at_the_money].max(initial=0.0),
        *(f"{own:.0e}" for own in butterflies),
        np.abs(marks - prices).max(),
        f"{np.diff(marks).max():.0e}",
    ]


def marks_without_arbitrage(folder):
    """The moves of the quotes, the least butterfly and the digitals, as quoted and rounded to whole bp."""
    rows = []
    for market in markets(folder) + ([_day(folder, date) for date in _DAYS] if folder else []):
        rows.append([market.name, *_checks(market, market.fit)])
        rows.append(["  rounded", *_checks(market, _rounded(market.fit))])
    quotes = ["quotes moved", "most (bp)", "at the money"]
    show(["", *quotes, "least butterfly (bp)", "the model's", "digital from the model's", "its most rise"], rows)
    say("Butterflies are 5 bp wide, in bp of notional. Digitals are in shares of their payout.")


def warm_refits(folder):
    """What a day's refit does to Bermudans' marks, in bp of their vol."""
    if folder is None:
        return say("It needs real days: give --market.")
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    long = {"exercise": "2025-06-13", "end": "2034-06-17", "strike": 0.0375, "every": "1Y"}
    trades = {
        "1 into 9 receiver": ll.Bermudan(**long, payer=False),
        "1 into 9 payer": ll.Bermudan(**long),
        "6M into 5 payer": ll.Bermudan("2025-02-14", "2030-02-19", 0.039, every="1Y"),
    }
    book = ll.Book([(trade, 1.0) for trade in trades.values()])
    fits = [_day(folder, _DAYS[0]).fit]
    few = ll.MonteCarlo(8192)
    vegas = np.array([ll.market_vega(fits[0], trade, simulation=few).total for trade in trades.values()])
    rows = []
    for market in (_day(folder, date) for date in _DAYS[1:]):
        fits.append(ll.calibrate(market.today, market.quotes, start=fits[-1]))
        pnl = ll.explain_pnl(*fits[-2:], book, simulation=ll.MonteCarlo(65_536))
        moves = [
            f"{move:.2f} ± {error:.2f}" for move, error in zip(pnl.unexplained / vegas, pnl.stderr / vegas, strict=True)
        ]
        rows.append([market.name, fits[-1].rmse_bp, *moves])
    return show(["", "RMSE (bp)", *trades], rows)

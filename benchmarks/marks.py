"""Marks at the quotes and between them, and what they cost."""

import numpy as np

import levylibor_jax as ll
from benchmarks.harness import race, show
from benchmarks.markets import as_trades, markets, normal_vols_bp, vanillas
from levylibor_jax.calibration.result import rms
from levylibor_jax.market.quotes import instrument_label

_BETWEEN = 100


def each_vega(fit, trades):
    """Trade by trade, in one shape."""
    for notionals in np.eye(trades.shape[0]):
        yield ll.market_vega(fit, ll.Book([(trades, notionals)]))


def by_smile(fit, values):
    names = [instrument_label(fit.quotes, row) for row in range(len(fit.quotes))]
    return np.bincount(np.unique(names, return_inverse=True)[1], values)


def _at_quotes(market):
    """The worst miss, and the least share of a quote's vega that is on itself."""
    fit = market.fit
    rows = np.flatnonzero(fit.used)
    misses = normal_vols_bp(fit, as_trades(fit.model, fit.quotes[rows], fit.strikes[rows])) - fit.market_vols_bp[rows]
    shares = []
    for block in np.array_split(rows, -(-rows.size // 8)):
        vegas = each_vega(fit, as_trades(fit.model, fit.quotes[block], fit.strikes[block]))
        shares += [vega.values[row] / np.abs(vega.values).sum() for row, vega in zip(block, vegas, strict=True)]
    return [np.abs(misses).max(), f"{min(shares):.2%}"]


def _next_to(nodes, x):
    nodes = np.unique(nodes)
    above = min(np.searchsorted(nodes, x - 1e-9), nodes.size - 1)
    return nodes[max(above - 1, 0)], nodes[above]


def _between_quotes(market):
    """The least share of the vega on the smiles around, and the largest gross over net, by smile and by quote."""
    fit = market.fit
    quotes = fit.quotes
    trades, years = vanillas(market, _BETWEEN)
    times = quotes.expiry if market.is_cube else quotes.end
    lengths = np.nan_to_num(quotes.end - quotes.expiry).round(6)
    tenors = [int(label[:-1]) / 12 for label in trades.tenor.values] if market.is_cube else np.zeros(_BETWEEN)
    found = []
    for vega, time, tenor in zip(each_vega(fit, trades), years, tenors, strict=True):
        around = np.isin(times, _next_to(times[fit.used], time)) & np.isin(lengths, _next_to(lengths[fit.used], tenor))
        smiles = np.abs(by_smile(fit, vega.values)).sum()
        share = np.abs(by_smile(fit, vega.values * around)).sum() / smiles
        found.append([share, smiles / vega.total, np.abs(vega.values).sum() / vega.total])
    share, smiles, each = np.array(found).T
    return [f"{share.min():.1%}", smiles.max(), f"{np.median(each):.2f}, {each.max():.2f}"]


def _every_other_expiry(market):
    """The marks' errors at the expiries that are left out, and those of vols that are linear in the expiry."""
    fit = market.fit
    quotes = fit.quotes
    times = quotes.expiry if market.is_cube else quotes.end
    keys = np.stack([np.nan_to_num(quotes.end - quotes.expiry).round(6), quotes.strike], -1)
    errors = []
    for parity in (0, 1):
        left_out = np.isin(times, np.unique(times[fit.used])[1:-1][parity::2])
        half = ll.calibrate(market.today, quotes[~left_out])
        rows, linear = [], []
        for row in np.flatnonzero(left_out & fit.used):
            line = np.flatnonzero(fit.used & ~left_out & (keys == keys[row]).all(-1))
            line = line[np.argsort(times[line])]
            if line.size and times[line[0]] < times[row] < times[line[-1]]:
                rows.append(row)
                linear.append(np.interp(times[row], times[line], fit.market_vols_bp[line]))
        marks = normal_vols_bp(half, as_trades(half.model, quotes[rows], fit.strikes[rows]))
        errors.append([marks, linear] - fit.market_vols_bp[rows])
    return [rms(own) for own in np.concatenate(errors, 1)]


def at_and_between_quotes(folder):
    """Every fitted quote; 100 vanillas between the quotes; and every other expiry left out. Errors are in bp of vol."""
    header = ["", "worst miss", "own vega", "vega around", "gross/net by smile", "by quote: median, most"]
    rows = [[own.name, *_at_quotes(own), *_between_quotes(own), *_every_other_expiry(own)] for own in markets(folder)]
    show([*header, "left out: RMS", "linear"], rows)


def cost(folder):
    """Marks over the model's prices, and the vega over the marks. The grid is 100,000 strikes of one option."""
    rows = []
    for market in markets(folder):
        fit = market.fit
        book = ll.Book([(vanillas(market, 1000)[0], 1.0)])
        strikes = np.linspace(0.01, 0.05, 100_000)
        grid = ll.Swaption("5Y", "10Y", strikes) if market.is_cube else ll.Caplet(5.0, strikes)
        jobs = {
            "prices": lambda fit=fit, book=book: ll.price(fit.model, book),
            "marks": lambda fit=fit, book=book: ll.price(fit, book),
            "vega": lambda fit=fit, book=book: ll.market_vega(fit, book).values,
            "grid": lambda fit=fit, grid=grid: ll.price(fit.model, grid),
            "marked grid": lambda fit=fit, grid=grid: ll.price(fit, grid),
        }
        times = race(jobs, 7 if market.is_cube else 100)
        pairs = (("marks", "prices"), ("vega", "marks"), ("marked grid", "grid"))
        ratios = [times[own].best / times[other].best for own, other in pairs]
        rows.append([market.name, 1e3 * times["prices"].best, *ratios, times["marks"].first / times["prices"].first])
    show(["", "1,000 prices (ms)", "marks", "vega", "grid", "first marks, compiling included"], rows)

"""Exposure and CVA: against ORE in the Gaussian case, and on a cube."""

import functools
import warnings

import numpy as np
import scipy

import levylibor_jax as ll
from benchmarks import ore
from benchmarks.cube import fitted_cube
from benchmarks.gaussian import (
    CREDIT,
    NOTIONAL,
    STATES,
    gaussian_model,
    has_ore,
    option_values,
    ores_results,
    summed_as_ore_does,
    trade_of,
)
from benchmarks.harness import say, show, timed


def _ours(deals, years, paths):
    book = ll.Book([(trade_of(deal), NOTIONAL) for deal in deals])
    times = [f"{3 * quarter}M" for quarter in range(1, 4 * years + 1)]
    return ll.exposure(gaussian_model(years), book, times, ll.MonteCarlo(paths), credit=CREDIT)


def _gaps(found, profiles, cva, levels=()):
    peak = max(profiles["EPE"] + profiles["ENE"])
    gaps = [np.abs(own - profiles[name]).max() / peak for name, own in (("EPE", found.epe), ("ENE", found.ene))]
    gaps += [np.abs(found.pfe(level) - profiles[level]).max() / profiles[level].max() for level in levels]
    return [*(f"{gap:.2%}" for gap in gaps), f"{summed_as_ore_does(found) / cva - 1:+.2%}"]


def _value_at_quantile(deal, time, level):
    """An option's value rises or falls with Ho and Lee's one state, so its quantile is its value at the state's."""
    state = (1 if deal.payer else -1) * ore.VOL * time**0.5 * scipy.special.ndtri(level)
    return np.interp(state, STATES, option_values(deal, time))


def against_ore():
    """The largest gaps over the peak, at quarterly times. We take 400,000 paths, and ORE 100,000 Sobol paths."""
    if not has_ore():
        return
    terms = (("swap", 1, True), ("European", 5, True), ("Bermudan", 2, False))
    deals = [ore.Deal(kind, start, 11, 0.03, payer, kind) for kind, start, payer in terms]
    levels = (0.95, 0.99)
    theirs, _ = ores_results(deals, "44,3M", 100_000, levels)
    ours = [_ours([deal], 11, 400_000) for deal in deals]
    rows = [[deal.kind, *_gaps(own, *theirs[deal.kind], levels)] for deal, own in zip(deals, ours, strict=True)]
    show(["", "EPE", "ENE", "PFE 95%", "PFE 99%", "CVA by ORE's sum"], rows)

    say("Our CVA, which is an integral, over ORE's sum by its step. The sum's error is linear in the step:")
    monthly, _ = ores_results(deals, "132,1M", 100_000)
    rows = []
    for deal, found in zip(deals, ours, strict=True):
        (_, by_quarter), (_, by_month) = theirs[deal.kind], monthly[deal.kind]
        limit = by_month + (by_month - by_quarter) / 2
        gaps = [f"{found.cva / cva - 1:+.2%}" for cva in (by_quarter, by_month, limit)]
        rows.append([deal.kind, *gaps, f"{found.cva_stderr / found.cva:.2%}"])
    show(["", "3M", "1M", "extrapolated to 0", "our s.e."], rows)

    say("Before the first exercise, against the value on a grid in the state of that quantile:")
    rows = []
    for deal, own, level in ((*pair, level) for pair in zip(deals[1:], ours[1:], strict=True) for level in levels):
        exact = np.array([_value_at_quantile(deal, time, level) for time in own.times[: 4 * deal.start - 1]])
        both = (own.pfe(level), theirs[deal.kind][0][level])
        rows.append(
            [f"{deal.kind}, {level:.0%}", *(f"{np.abs(x[: exact.size] - exact).max() / x.max():.2%}" for x in both)]
        )
    show(["", "ours", "ORE"], rows)


def hundred_trades():
    """Swaps, Europeans and Bermudans by turns, on 10,000 paths and 80 quarters. ORE runs on one core."""
    if not has_ore():
        return
    random = np.random.default_rng(0)
    deals = []
    for number in range(100):
        start = int(random.integers(1, 10))
        terms = (start + int(random.integers(3, 12)), round(random.uniform(0.02, 0.04), 4), bool(random.integers(2)))
        deals.append(ore.Deal(("swap", "European", "Bermudan")[number % 3], start, *terms, "all"))
    theirs, seconds = ores_results(deals, "80,3M", 10_000)
    (found, first), (_, again) = (timed(functools.partial(_ours, deals, 20, 10_000)) for _ in range(2))
    runs = {"ORE": seconds, "ours, with compiling": first, "ours, again": again}
    show(["", "seconds", "over ORE"], [[name, own, own / seconds] for name, own in runs.items()])
    show(["", "EPE", "ENE", "CVA by ORE's sum"], [["the set", *_gaps(found, *theirs["all"])]])


def _without_smile(fit):
    """A fit to the same quotes at the money, with no jumps and a shift so large that rates are about normal."""
    quotes = fit.quotes[fit.used & fit.quotes.relative & (fit.quotes.strike == 0)]
    shift = 1 / float(np.median(fit.model.accruals))
    return ll.calibrate(fit.model, quotes, form="lognormal", fixed={"shift": shift}).model


def smile(folder):
    """Peaks of ten-year swaps at the money, in percent of notional, with the cube's smile and with Gaussian rates."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    fit = fitted_cube(folder).fit()
    models = (fit.model, _without_smile(fit))
    strike = ll.forward_rate(fit.model, ll.Swap("10Y", 0.0))
    rows = []
    for payer in (True, False):
        swap = ll.Swap("10Y", strike, payer=payer)
        found = [ll.exposure(own, swap, np.arange(1, 41) / 4, ll.MonteCarlo(100_000)) for own in models]
        figures = {"EPE": [own.epe for own in found]}
        figures |= {f"PFE {level:.0%}": [own.pfe(level) for own in found] for level in (0.95, 0.99)}
        peaks = {name: [100 * float(x.max()) for x in both] for name, both in figures.items()}
        peaks["PFE 99% at 1Y"] = [100 * float(x[3]) for x in figures["PFE 99%"]]
        side = "payer" if payer else "receiver"
        rows += [[f"{side}, {name}", *both, f"{both[0] / both[1] - 1:+.0%}"] for name, both in peaks.items()]
    show(["", "smile", "Gaussian", "change"], rows)


def _shifted(model, size):
    """With each zero rate moved."""
    curve = model.curve
    moved = ll.Curve(curve.times, curve.discounts * np.exp(-size * curve.times))
    grid = {"schedule": np.asarray(model.tenor), "index": model.index, "valuation_date": model.valuation_date}
    market = ll.term_structure(moved, **grid, day_count=None if model.index else "ACT/365")
    return model.replace(forwards=market.forwards, curve=moved)


def greeks(folder):
    """CVA's total delta and vega against central bumps of 5 bp and 5% on the same key, a million of notional."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    model = fitted_cube(folder).model
    scaled = [model.replace(loadings=size * model.loading_array) for size in (1.05, 0.95)]
    trades = {
        "payer swap": ll.Swap("10Y", 0.04),
        "cap": ll.Cap("10Y", 0.04),
        "European": ll.Swaption("3Y", "9Y", 0.04),
        "Bermudan": ll.Bermudan("1Y", "9Y", 0.04, every="1Y", payer=False),
    }
    rows = []
    for name, trade in trades.items():
        run = functools.partial(ll.exposure, book=ll.Book([(trade, NOTIONAL)]), times=np.arange(1, 41) / 4)
        run = functools.partial(run, credit=CREDIT)
        for with_greeks in (False, True):
            run(model, method=ll.MonteCarlo(2), greeks=with_greeks)
        plain, (found, seconds) = timed(lambda run=run: run(model))[1], timed(lambda run=run: run(model, greeks=True))
        delta = (run(_shifted(model, 5e-4)).cva - run(_shifted(model, -5e-4)).cva) / 10
        vega = (run(scaled[0]).cva - run(scaled[1]).cva) / 10
        ladders = [(own.total, float(np.linalg.norm(own.stderr))) for own in (found.cva_delta, found.cva_vega)]
        rows.append([name, f"{found.cva:.0f}", *ladders[0], delta, *ladders[1], vega, seconds / plain])
    show(["", "CVA", "delta", "s.e.", "bumped", "vega", "s.e.", "bumped", "time over CVA"], rows)

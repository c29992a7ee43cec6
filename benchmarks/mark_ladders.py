"""Whether ladders by quote hold: under a refit, under noise in the quotes, and from one seed to another."""

import functools

import numpy as np

import levylibor_jax as ll
from benchmarks.harness import race, say, show
from benchmarks.markets import cubes, markets
from benchmarks.marks import by_smile
from levylibor_jax.dates.labels import tenor_label

_PATHS = 32_768  # of a ladder; a mark has 100,000


def _trades(market):
    model = market.fit.model
    rate = float(ll.forward_rate(model, ll.Swaption("1Y", "10Y", 0.0)))
    found = {"cap": ll.Cap("66M", rate + 0.003)}
    if market.is_cube:
        found["swaption"] = ll.Swaption("42M", strike=rate + 0.004, tenor="4Y")
        found["CMS cap"] = ll.CMSCap("5Y", "5Y", rate)
        found["digital"] = ll.DigitalCaplet("3Y", rate + 0.005)
    return found | {"Bermudan": ll.Bermudan("1Y", "10Y", rate, every="1Y", payer=False)}


def bp_of_normal_vol(fit):
    """In each quote's own type, to first order."""
    return 1e-4 * np.where(fit.used, fit._quoted.marks(ll.Fourier()).in_normal_terms[0], 0.0)


def refits(folder):
    """Each trade's largest smile moves by 1 bp, or all vols by 0.2 bp of noise, and the model is fitted again."""
    rows = []
    for market in markets(folder):
        fit = market.fit
        step = bp_of_normal_vol(fit)

        def refitted(moves, market=market, fit=fit):
            return ll.calibrate(market.today, fit.quotes.with_vols(fit.quotes.vol + moves), start=fit)

        noisy = refitted(0.2 * step * np.random.default_rng(0).normal(size=step.size))
        for name, trade in _trades(market).items():
            vega = ll.market_vega(fit, trade, simulation=ll.MonteCarlo(_PATHS))
            row, column = np.unravel_index(np.argmax(np.abs(vega.level.values)), vega.level.values.shape)
            smile = f"swaption {{}}x{vega.level.labels[1][column]} " if market.is_cube else "cap {} "
            moves = step * np.char.startswith(fit.quotes.labels, smile.format(vega.level.labels[0][row]))
            change = float(ll.price(refitted(moves), trade) - ll.price(fit, trade))
            miss = (change - 1e4 * vega.values @ moves) / vega.level.total
            again = ll.market_vega(noisy, trade, simulation=ll.MonteCarlo(_PATHS))
            correlation = np.corrcoef(vega.values, again.values)[0, 1]
            rows.append([f"{market.name}, {name}", f"{miss:+.2%}", f"{correlation:.4f}"])
    show(["", "refit less ladder, of the whole vega", "correlation under noise"], rows)


def bermudans(folder):
    """Yearly receivers from 1Y, with two seeds. The cost is on 100,000 paths."""
    rows = []
    for market in cubes(folder):
        fit = market.fit
        for end in map(tenor_label, sorted({10, market.years})):
            rate = float(ll.forward_rate(fit.model, ll.Swaption("1Y", end, 0.0)))
            for offset in (-100, 0, 100):
                trade = ll.Bermudan("1Y", end, rate + offset * 1e-4, every="1Y", payer=False)
                first, second = (ll.market_vega(fit, trade, simulation=ll.MonteCarlo(_PATHS, seed)) for seed in (0, 1))
                smiles, again = (by_smile(fit, own.values) for own in (first, second))
                seeds = [
                    np.abs(a - b).max() / np.abs(a).max() for a, b in ((smiles, again), (first.values, second.values))
                ]
                shares = (f"{x:.1%}" for x in (first.unhedged, *seeds))
                name = f"{market.name}, {end} {offset:+d} bp"
                rows.append([name, 1e4 * float(first.adjustment), np.abs(smiles).sum() / smiles.sum(), *shares])
        trade = ll.Bermudan("1Y", "10Y", float(np.mean(fit.model.forwards)), every="1Y", payer=False)
        given = {"price": fit.model, "mark": fit}
        times = race({name: functools.partial(ll.price, own, trade) for name, own in given.items()}, 1)
        say(f"{market.name}: a 10Y mark costs {times['mark'].best / times['price'].best:.2f} times the price")
    show(["", "adjustment (bp)", "gross/net by smile", "unhedged", "seeds differ: by smile", "by quote"], rows)

"""The cost of derivatives."""

import functools
import warnings

import jax
import numpy as np

import levylibor_jax as ll
from benchmarks.cases import quarterly_model, random_book, snapshots
from benchmarks.harness import race, say, show, timed


def quote_vegas(folder):
    """A 6-year cap's vega to every quote, against bumping each both ways by 0.1 bp and refitting warm."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    snapshot = snapshots(folder)[0]
    market, caps, cap = snapshot.market(), snapshot.caps(), ll.Cap(6, 0.032)
    fit = ll.calibrate(market, caps)
    ladder = race({"ladder": lambda: ll.quote_vega(fit, cap).values}, rounds=2)["ladder"]

    def bumped(row, step):
        quotes = caps.with_vols(caps.vol + step * (np.arange(len(caps)) == row))
        return float(ll.price(ll.calibrate(market, quotes, start=fit).model, cap))

    bumped(0, 0.0)
    rows = np.argsort(-np.abs(ladder.result))[:20]
    ups, seconds = timed(lambda: np.array([bumped(row, 1e-5) for row in rows]))
    vegas = (ups - [bumped(row, -1e-5) for row in rows]) / 0.2
    say(
        f"{snapshot.name}: on the 20 largest vegas the worst gap is {np.abs(ladder.result[rows] / vegas - 1).max():.3%}"
    )
    say(f"the ladder takes {ladder.best:.2f} s, after {ladder.first - ladder.best:.0f} s of compiling")
    each = seconds / rows.size
    ratio = each * fit.used.sum() / ladder.best
    say(f"a refit takes {each:.2f} s, so one for each of {fit.used.sum()} quotes takes {ratio:.0f} times as long")


def book_gradient():
    """The gradient of 1,000 trades' value in the whole model and every strike, with 120 rates."""
    model = quarterly_model(120, loadings=np.random.default_rng(0).uniform(0.5, 1, (120, 1, 120)))
    book, rows = random_book(model, 1000), []

    def value(method, model, strikes):
        caps, swaptions = book.products
        moved = (
            ll.Cap(caps.maturity, strikes[0]),
            ll.Swaption(swaptions.expiry, swaptions.end, strikes[1], fixed_every=4),
        )
        return ll.price(
            model.replace(tenor=tenor), ll.Book(list(zip(moved, book.notionals, strict=True))), method
        ).sum()

    tenor, inputs = model.tenor, (model, [product.strike for product in book.products])
    for method in (ll.Fourier(), ll.Expansion()):
        function = functools.partial(value, method)
        compiled = {"value": jax.jit(function), "gradient": jax.jit(jax.grad(function, (0, 1)))}
        alone, gradient = race({name: functools.partial(f, *inputs) for name, f in compiled.items()}, rounds=3).values()
        rows.append(
            [
                type(method).__name__,
                gradient.first - gradient.best,
                alone.best,
                gradient.best,
                gradient.best / alone.best,
            ]
        )
    show(["", "compile (s)", "value (s)", "gradient (s)", "ratio"], rows)

"""The jobs of the device benchmark. Each gives its rows: a name, our work, and any baselines.

As a script it makes one job's first calls, waits for its input to close, and then times them. It prints JSON lines.
"""

import functools
import json
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import levylibor_jax as ll
from benchmarks.baselines import jax_black
from benchmarks.cases import quarterly_model
from benchmarks.harness import race, timed

_EXPIRIES = 40
_POWERS = (6, 7, 8)
_VALUES_KEPT = 1000
_PATHS = ll.MonteCarlo(16_384)


def _grids(name, work):
    """`work` takes the model and the caplets. Black and the copy each give an array as large as the grid."""
    model = quarterly_model(_EXPIRIES)
    expiry = np.asarray(model.tenor[:-1, None])
    deviation = jnp.sqrt(model.factors[0].moment(2) * expiry)
    for power in _POWERS:
        strikes = jnp.linspace(0.01, 0.08, 10**power // _EXPIRIES)
        black = functools.partial(jax.jit(jax_black), model.forwards[:, None], strikes, deviation)
        ours = functools.partial(work, model, ll.Caplet(expiry, strikes))
        yield f"{name}, 10^{power}", ours, {"Black": black, "copy": functools.partial(jnp.copy, black())}


def prices(name, method):
    return _grids(name, functools.partial(ll.price, method=method))


def gradients(name, method):
    """Of the grid's sum, in the forwards and the driver."""

    @jax.jit
    def gradient(model, caplets):
        found = jax.grad(lambda own: ll.price(own, caplets, method).sum())(model)
        return found.forwards, found.factors

    return _grids(f"{name}'s gradient", gradient)


def cap_fit():
    """To a made-up smile. The values are the fitted vols."""
    market = ll.term_structure(ll.Curve.from_zero_rates([10], [0.035]), period="6M", max_maturity="10Y")
    maturities = np.array([1.0, 2, 3, 4, 5, 7, 10])[:, None]
    strikes = np.linspace(0.02, 0.05, 7)
    vols = 0.009 + 0.06 * (strikes - 0.035) + 4 * (strikes - 0.035) ** 2 / np.sqrt(maturities)
    quotes = ll.Quotes.caps(maturities, strikes, vols, vol_type="normal")
    yield "cap fit", lambda: 1e4 * vols.ravel() + ll.calibrate(market, quotes).errors_bp, {}


def swaptions():
    model = quarterly_model(80)
    expiry = np.array([1.0, 2, 5, 7, 10])[:, None]
    trades = ll.Swaption(expiry, expiry + np.array([2, 5, 10]), 0.035, fixed_every=4)
    yield "15 swaptions on 80 rates", lambda: ll.price(model, trades, _PATHS), {}
    yield "their deltas", lambda: ll.greeks(model, trades, _PATHS, gamma=False).delta.values, {}


def bermudan():
    model = quarterly_model(40)
    trade = ll.Bermudan(1, 10, 0.035, every=1, fixed_every=4)
    yield "Bermudan", lambda: ll.price(model, trade, simulation=_PATHS), {}
    yield "its deltas", lambda: ll.greeks(model, trade, simulation=_PATHS, gamma=False).delta.values, {}


def many_paths():
    model = quarterly_model(40)
    trade = ll.Bermudan(1, 10, 0.035, every=1, fixed_every=4)
    yield "Bermudan on 500,000 paths", lambda: ll.price(model, trade, simulation=ll.MonteCarlo(500_000)), {}


def exposure():
    book = ll.Book([(ll.Swap(10, 0.035, start=0.25), 1.0), (ll.Cap(5, 0.04), -0.5)])

    def profiles():
        found = ll.exposure(quarterly_model(40), book, np.arange(1, 21) / 2, credit=ll.Credit(0.01))
        return found.epe, found.ene, np.array(found.cva)

    yield "exposure and CVA", profiles, {}


def scenario_set():
    model = ll.LevyLiborModel(np.arange(41), 0.03, 1.0, [ll.CGMY(0.3, 15, 12, 0.8)], 0.5, 0.04, flat_vol_above=0.08)
    yield "scenario set", lambda: ll.scenarios(model, "30Y", ll.MonteCarlo(5000)).zcb, {}


JOBS = {
    "expansion": functools.partial(prices, "expansion", ll.Expansion()),
    "float32": functools.partial(prices, "expansion in float32", ll.Expansion()),
    "Fourier": functools.partial(prices, "Fourier", ll.Fourier()),
    "fit": cap_fit,
    "swaptions": swaptions,
    "Bermudan": bermudan,
    "many-paths": many_paths,
    "exposure": exposure,
    "scenarios": scenario_set,
    "expansion-gradients": functools.partial(gradients, "expansion", ll.Expansion()),
    "Fourier-gradients": functools.partial(gradients, "Fourier", ll.Fourier()),
}


def _report(name, **figures):
    print(json.dumps({"name": name, **figures}), flush=True)


def main(job):
    jax.config.update("jax_enable_x64", job != "float32")
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    rows = list(JOBS[job]())
    for name, ours, _ in rows:
        result, seconds = timed(ours)
        values = np.concatenate([np.ravel(x)[:: x.size // _VALUES_KEPT + 1] for x in jax.tree.leaves(result)])
        _report(name, first=seconds, values=values.tolist())
    print(flush=True)
    sys.stdin.read()
    for name, ours, baselines in rows:
        times = race({"ours": ours} | baselines, rounds=2 if baselines else 0)
        best = {who: min(own.first, own.best) for who, own in times.items()}
        _report(name, again=best["ours"], **{who: best["ours"] / best[who] for who in baselines})
    print(flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

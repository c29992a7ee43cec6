"""The cost of the simulation."""

import functools
import warnings

import numpy as np
import QuantLib as ql

import levylibor_jax as ll
from benchmarks.cases import paper_model, quarterly_model, vol_bp
from benchmarks.harness import race, say, show, show_race
from levylibor_jax.engines.paths.time_grid import time_grid_for

PLAIN = {"frozen_control": False, "martingale_controls": False}


def fourier_surface():
    """40 expiries x 25 strikes by Fourier, against plain simulation to a standard error of 0.1 bp."""
    model, paths = quarterly_model(40), 100_000
    expiry = np.asarray(model.tenor[:-1, None])
    strikes = model.forwards[:, None] * np.exp(0.17 * np.sqrt(expiry) * np.linspace(-2, 2, 25))
    caplets = ll.Caplet(expiry, strikes)
    timings = race({"Fourier": lambda: ll.price(model, caplets)}, rounds=100)
    with warnings.catch_warnings(action="ignore", category=ll.AccuracyWarning):
        timings |= race({f"{paths:,} paths": lambda: ll.estimate(model, caplets, ll.MonteCarlo(paths, **PLAIN))}, 1)
    show_race(timings, "Fourier")
    fourier, simulation = timings.values()
    exact = vol_bp(model, caplets, fourier.result)
    stderr = vol_bp(model, caplets, fourier.result + simulation.result.stderr) - exact
    for name, error in (("median", np.median(stderr)), ("largest", stderr.max())):
        ratio = simulation.best * (error / 0.1) ** 2 / fourier.best
        say(f"the {name} standard error is {error:.2f} bp; scaled to 0.1 bp, Fourier is {ratio:,.0f} times faster")


def control_variates():
    """The at-the-money caplet of the paper's case 2, with 10^6 paths."""
    model, caplet = paper_model(), ll.Caplet(5, 0.06)
    options = {"plain": PLAIN, "martingale controls": {"frozen_control": False}, "and the frozen control": {}}
    runs = {
        name: functools.partial(ll.estimate, model, caplet, ll.MonteCarlo(10**6, **o)) for name, o in options.items()
    }
    timings = race(runs, rounds=1)
    cost = {name: float(t.result.stderr**2 * t.best) for name, t in timings.items()}
    rows = [[name, t.best, float(t.result.stderr), f"{cost['plain'] / cost[name]:,.0f}"] for name, t in timings.items()]
    show(["", "run (s)", "standard error", "variance cut at equal time"], rows)


def step_halving():
    """The paper's case 3: the move in bp when the time step and the jump threshold are halved, with 10^6 paths."""
    model, caplets = paper_model().replace(factors=[ll.CGMY(0.2, 20, 10, 0.5)]), ll.Caplet(5, np.arange(3, 10) / 100)
    coarse, fine = (ll.estimate(model, caplets, ll.MonteCarlo(10**6, refinement=n)) for n in (1, 2))
    vols = [
        vol_bp(model, caplets, coarse.price + x) for x in (0, fine.price - coarse.price, coarse.stderr + fine.stderr)
    ]
    rows = [["move", *(vols[1] - vols[0])], ["sum of the standard errors", *(vols[2] - vols[0])]]
    show(["strike", *(f"{strike:.0%}" for strike in caplets.strike)], rows)


def _quantlib_paths(model, paths):
    times, count = np.asarray(model.tenor).tolist(), model.rate_count
    evolution, correlation = ql.EvolutionDescription(times), ql.ExponentialForwardCorrelation(times, 0.5, 0.2)
    forwards = np.asarray(model.forwards).tolist()
    market = ql.AbcdVol(0.0, 0.0, 1.0, 0.2, [1.0] * count, correlation, evolution, 1, forwards, [0.0] * count)
    evolver = ql.LogNormalFwdRateIpc(market, ql.MTBrownianGeneratorFactory(42), ql.terminalMeasure(evolution))
    for _ in range(paths):
        evolver.startNewPath()
        for _ in range(count):
            evolver.advanceStep()


def path_steps():
    """One Brownian factor and 40 rates, against QuantLib's LogNormalFwdRateIpc driven from Python."""
    # From 2 years on, both take one step a quarter.
    model = quarterly_model(40, ll.Brownian(0.2))
    model = model.replace(tenor=model.tenor + 1.75)
    caplet, paths = ll.Caplet(model.tenor[-2], 0.04), 400_000
    steps = np.unique(time_grid_for(model, np.asarray(model.tenor)[39:40], 1, False).ends).size
    counts = {"ours": paths * steps, "QuantLib": paths // 10 * 40}
    runs = {
        "ours": lambda: ll.estimate(model, caplet, ll.MonteCarlo(paths, **PLAIN)),
        "QuantLib": lambda: _quantlib_paths(model, paths // 10),
    }
    speeds = {name: counts[name] / timing.best for name, timing in race(runs, rounds=2).items()}
    rows = [[name, speed / 1e6, speed / speeds["QuantLib"]] for name, speed in speeds.items()]
    show(["", "million path steps a second", "over QuantLib"], rows)

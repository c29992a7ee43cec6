"""The risk command on a whole cube, and what its simulation leaves out."""

import functools
import tempfile
from pathlib import Path

import numpy as np

import levylibor_jax as ll
from benchmarks.earlier import ROOT
from benchmarks.harness import race, say, show, timed
from benchmarks.waiting import cube_flags, run_command, show_seconds, trees_of

_HEADER = "name,type,expiry,end,strike,notional,cms tenor\n"
_BERMUDAN = "Bermudan,bermudan receiver,1Y,10Y,4%,100m,\n"
_OTHERS = """Swaption,payer,5Y,{end},4.2%,50m,
Cap,cap,,5Y,4.5%,50m,
CMS cap,cms cap,,5Y,4.5%,20m,{length}
Swap,payer swap,,10Y,4.1%,30m,
"""


def _fitted(tree, folder, scratch):
    """The model file. The earlier commit writes it, if there is one, so that both can read it."""
    model = Path(scratch, "model.json")
    run_command(tree, Path(scratch, "fit"), ["calibrate", *cube_flags(folder), "--out", model, "--no-plot"])
    return model


def _sheet(scratch, name, rows):
    path = Path(scratch, name)
    path.write_text(_HEADER + rows)
    return path


def five_trades(folder, earlier):
    """`risk` on a cube, with a Bermudan, a swaption, a cap, a CMS cap and a swap: on an empty cache, and with it."""
    others = _OTHERS.format(end="15Y", length="10Y") if folder else _OTHERS.format(end="10Y", length="5Y")
    with tempfile.TemporaryDirectory() as scratch:
        model = _fitted(earlier or ROOT, folder, scratch)
        words = ["risk", model, _sheet(scratch, "trades.csv", _BERMUDAN + others)]
        trees = trees_of(earlier)
        runs = {name: functools.partial(run_command, tree, Path(scratch, name), words) for name, tree in trees.items()}
        timings = race(runs, rounds=2)
    first = {name: timing.first for name, timing in timings.items()}
    show_seconds({"first run": first, "with the cache": {name: timing.best for name, timing in timings.items()}})
    for name, timing in timings.items():
        row = next(line for line in timing.result.splitlines() if line.startswith("Bermudan"))
        say(f"{name}, on 100m: {' '.join(row.split())}")


def _strikes(count):
    return np.linspace(0.03, 0.05, count) if count > 1 else np.array([0.04])


def many_bermudans(folder):
    """100 yearly Bermudans, 1 into 9, beside one: the risk command with its cache, and their prices once compiled."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        path = _fitted(ROOT, folder, scratch)
        seconds = {}
        # The first run fills the cache. The hundred still compile one program, for their smaller chunks of paths.
        for count in (1, 1, 100):
            trades = "".join(f"B{i},bermudan receiver,1Y,10Y,{k:.3%},1m,\n" for i, k in enumerate(_strikes(count)))
            words = ["risk", path, _sheet(scratch, "trades.csv", trades)]
            seconds[count] = timed(functools.partial(run_command, ROOT, Path(scratch, "cache"), words))[1]
        rows.append(["risk", seconds[1], seconds[100], seconds[100] / seconds[1]])
        model = ll.load(path)
    simulation = ll.MonteCarlo(stderr=0.5e-4)

    def prices(count):
        return ll.estimate(model, ll.Bermudan("1Y", "10Y", _strikes(count), payer=False, every="1Y"), simulation)

    one = race({"one": lambda: prices(1)}, rounds=1)["one"].best
    found, hundred = timed(lambda: prices(100))
    rows.append(["estimate", one, hundred, hundred / one])
    show(["", "one (s)", "100 (s)", "ratio"], rows)
    say(f"the largest standard error is {1e4 * np.max(found.stderr):.2f} bp of notional")


def shortcuts(folder):
    """What each shortcut adds to that Bermudan's price, over many seeds."""

    from levylibor_jax.engines.paths.evolver import Evolver
    from levylibor_jax.engines.paths.exercise.batches import batches_of, fitted_batch
    from levylibor_jax.engines.paths.exercise.estimator import estimate_rights
    from levylibor_jax.engines.paths.plan import plans_for_rights
    from levylibor_jax.support.arrays import altered
    from levylibor_jax.trades.resolve import claim_of

    with tempfile.TemporaryDirectory() as scratch:
        model = ll.load(_fitted(ROOT, folder, scratch))
    claim = claim_of(ll.Bermudan("1Y", "10Y" if folder else "5Y", 0.04, payer=False, every="1Y"), model)
    short_steps = plans_for_rights(model, ll.MonteCarlo(), [claim.rights])[0].grid

    def quick(seed):
        return batches_of(model, claim.rights, ll.MonteCarlo(key=seed, stderr=0.5e-4))[0]

    def price(batch, method):
        return estimate_rights(model, [batch], method, None, None)[0].price[0]

    def of_wide_periods(seed):
        """Both prices have one rule and the same random numbers."""
        batch = quick(seed)
        every_rate = batch._replace(evolver=Evolver.of(model, altered(batch.plan, edges=None), False))
        method = ll.MonteCarlo(10_240, seed)
        return price(batch, method) - price(every_rate, method)

    def of_long_steps(seed):
        """Other steps draw other numbers and need their own rule, so this takes far more paths."""
        batch = quick(seed)
        method = ll.MonteCarlo(204_800, seed)
        every_step = fitted_batch(model, batch.members, batch.rights, altered(batch.plan, grid=short_steps), method)
        return price(batch, method) - price(every_step, method)

    rows = []
    for name, gap_of, seeds in (("wide periods", of_wide_periods, 20), ("long steps", of_long_steps, 50)):
        gaps = 1e4 * np.array([gap_of(seed) for seed in range(seeds)])
        rows.append([name, gaps.mean(), gaps.std(ddof=1) / seeds**0.5])
    show(["", "gap (bp of notional)", "its standard error"], rows)

"""What a user waits for. Only public names are used, so that an earlier commit can run beside this one."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax

import levylibor_jax as ll
from benchmarks.cases import EXAMPLES, snapshots
from benchmarks.earlier import ROOT
from benchmarks.harness import race, say, show, timed

_LEVYLIBOR = [sys.executable, "-c", "from levylibor_jax.cli.app import main; main()"]


def trees_of(earlier):
    return {"now": ROOT} | ({} if earlier is None else {"earlier": earlier})


def show_seconds(seconds):
    """`seconds` holds, for each job, the time of each tree."""
    rows = [
        [job, *times.values(), *([times["earlier"] / times["now"]] if "earlier" in times else [])]
        for job, times in seconds.items()
    ]
    show(["", "now (s)", "earlier (s)", "times faster"][: len(rows[0])], rows)


def _calibration(snapshot, out, last=None):
    files = ["--curve", snapshot.path("curve"), "--caps", snapshot.path("caps"), "--out", out]
    return ["calibrate", *files, "--period", snapshot.period, "--max-maturity", last or snapshot.last]


def cube_flags(folder):
    if folder is None:
        files = ["--curve", EXAMPLES / "synthetic-curve.csv", "--swaptions", EXAMPLES / "synthetic-cube.csv"]
        return [*files, "--period", "6M", "--max-maturity", "10Y"]
    snapshot = folder / "usd-sofr-2025-02-10"
    files = ["--curve", snapshot / "curve.csv", "--swaptions", snapshot / "swaptions.csv"]
    return [*files, "--index", "USD-SOFR", "--valuation-date", "2025-02-10"]


def run_command(tree, cache, words):
    environment = os.environ | {"LEVYLIBOR_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = _LEVYLIBOR + words
    return subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True, text=True).stdout


def _without_fit(model):
    saved, bare = json.loads(model.read_text()), model.with_name("bare.json")
    bare.write_text(json.dumps({key: part for key, part in saved.items() if key != "fit"}))
    return bare


def demo(earlier):
    """`levylibor demo` on an empty cache. The commits take turns; the best of two."""

    def first_run(tree):
        with tempfile.TemporaryDirectory() as scratch:
            run_command(tree, Path(scratch, "cache"), ["demo", "--out", Path(scratch, "demo")])

    timings = race({name: functools.partial(first_run, tree) for name, tree in trees_of(earlier).items()}, rounds=1)
    show_seconds({"demo": {name: min(timing.first, timing.best) for name, timing in timings.items()}})


def commands(folder, earlier):
    """Whole commands: on an empty cache, and then the best of two with it."""
    trees, seconds = trees_of(earlier), {}
    with tempfile.TemporaryDirectory() as scratch:
        demo = {name: Path(scratch, name, "model.json") for name in trees}
        for name, tree in trees.items():  # this also has Python compile its modules
            demo[name].parent.mkdir()
            run_command(tree, Path(scratch, "demo"), _calibration(snapshots(None)[0], demo[name]))
        jobs = {
            "calibrate": lambda model: _calibration(snapshots(folder)[0], model.with_name("fit.json")),
            "risk": lambda model: ["risk", model, EXAMPLES / "synthetic-trades.csv"],
            "risk with no fit": lambda model: ["risk", _without_fit(model), EXAMPLES / "synthetic-trades.csv"],
            "price": lambda model: ["price", model, "--expiry", "1Y,5Y", "--strike", "3%,4%"],
        }
        for job, words in jobs.items():
            runs = {
                name: functools.partial(run_command, tree, Path(scratch, name, f"{job} cache"), words(demo[name]))
                for name, tree in trees.items()
            }
            timings = race(runs, rounds=2)
            seconds[f"{job}, first run"] = {name: timing.first for name, timing in timings.items()}
            seconds[f"{job}, with the cache"] = {name: timing.best for name, timing in timings.items()}
        cache = Path(scratch, "now", "calibrate cache")
        before = set(cache.iterdir())
        run_command(ROOT, cache, _calibration(snapshots(folder)[0], Path(scratch, "shorter.json"), "9Y"))
        added = len(set(cache.iterdir()) - before)
    show_seconds(seconds)
    say(f"the same surface to 9Y then adds {added} programs to the cache")


def _serve_fits(folder):
    """For each line that is read, a cold or a warm fit of the first snapshot: its seconds, steps and RMSE."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    snapshot = snapshots(folder)[0]
    market, caps = snapshot.market(), snapshot.caps()
    fit, moved = ll.calibrate(market, caps), caps.with_vols(1.01 * caps.vol)
    fits = {"cold": lambda: ll.calibrate(market, caps), "warm": lambda: ll.calibrate(market, moved, start=fit)}
    for line in sys.stdin:
        found, seconds = timed(fits[line.strip()])
        print(json.dumps([seconds, found.steps, found.rmse_bp]), flush=True)


def refits(folder, earlier):
    """Once compiled: a cold fit, and a warm one to vols 1% higher. The commits take turns; the best of five."""
    command, pipes = [sys.executable, "-m", "benchmarks.waiting", *([folder] if folder else [])], subprocess.PIPE
    servers = {
        name: subprocess.Popen(command, cwd=tree, stdin=pipes, stdout=pipes, text=True)
        for name, tree in trees_of(earlier).items()
    }

    def ask(server, kind):
        print(kind, file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    seconds = {}
    for kind in ("cold", "warm"):
        rounds = [{name: ask(server, kind) for name, server in servers.items()} for _ in range(5)]
        seconds[kind] = {name: min(each[name][0] for each in rounds) for name in servers}
        say(f"{kind}: " + "; ".join(f"{name} {x[1]} steps, RMSE {x[2]:.4f} bp" for name, x in rounds[-1].items()))
    for server in servers.values():
        server.communicate()
    show_seconds(seconds)


if __name__ == "__main__":
    _serve_fits(Path(sys.argv[1]) if sys.argv[1:] else None)

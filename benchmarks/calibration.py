"""The cost of a calibration."""

import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import numpy as np
import optax
import scipy.optimize

import levylibor_jax as ll
from benchmarks.cases import snapshots
from benchmarks.harness import say, show, timed
from levylibor_jax.calibration.fit import solve_in_stages
from levylibor_jax.calibration.objective import evaluate
from levylibor_jax.calibration.setup import starting_point
from levylibor_jax.calibration.solvers import Solution

LBFGS = optax.lbfgs(memory_size=50)


def _by_scipy(problem, x, max_steps, tolerance, report):
    """`least_squares` with finite differences of our compiled residuals, to the same tolerance on the loss."""
    free, on_device = problem.space.free, jax.device_put(problem)

    def whole(part):
        full = x.copy()
        full[free] = part
        return full

    found = scipy.optimize.least_squares(
        lambda part: np.asarray(evaluate(whole(part), on_device)),
        x[free],
        ftol=tolerance,
        max_nfev=max_steps,
        callback=lambda intermediate_result: report(intermediate_result.nit, intermediate_result.cost),
    )
    return Solution(whole(found.x), found.njev, stalled=False)


def _watched(run):
    """A fit's steps and last loss, and the seconds until it came within 0.1% of that loss and until it ended."""
    trace, began = [], time.perf_counter()
    result, seconds = timed(lambda: run(progress=lambda _, loss: trace.append((time.perf_counter() - began, loss))))
    loss = trace[-1][1]
    return result.steps, f"{loss:.2f}", next(when for when, seen in trace if seen <= 1.001 * loss), seconds


def solvers(folder):
    """Cold fits from one start, once compiled: Levenberg-Marquardt, optax's L-BFGS, and SciPy."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    for snapshot in snapshots(folder):
        market, caps = snapshot.market(), snapshot.caps()
        calibrate = functools.partial(ll.calibrate, market, caps)
        fit, first = timed(calibrate)
        calibrate(optimizer=LBFGS, max_steps=1)
        start = starting_point(fit._problem, None)
        runs = {
            "Levenberg-Marquardt": calibrate,
            "L-BFGS": functools.partial(calibrate, optimizer=LBFGS),
            "SciPy": functools.partial(solve_in_stages, _by_scipy, fit._problem, start, True, 300, 1e-10),
            "refit to vols 1% higher": functools.partial(
                ll.calibrate, market, caps.with_vols(1.01 * caps.vol), start=fit
            ),
        }
        found = {name: _watched(run) for name, run in runs.items()}
        *_, near, ended = found["Levenberg-Marquardt"]
        rows = [[name, *row, row[2] / near, row[3] / ended] for name, row in found.items()]
        show([snapshot.name, "steps", "loss", "near (s)", "ended (s)", "near, over LM", "ended, over LM"], rows)
        say(f"compiling took {max(first - ended, 0):.0f} s\n")


def start_up(folder):
    """The whole calibrate command, with its plot."""
    snapshot = snapshots(folder)[0]
    program = [sys.executable, "-c", "from levylibor_jax.cli.app import main; main()"]
    with tempfile.TemporaryDirectory() as scratch:
        fit = ["calibrate", "--curve", snapshot.path("curve"), "--caps", snapshot.path("caps")]
        fit += ["--period", snapshot.period, "--max-maturity", snapshot.last, "--out", f"{scratch}/model.json"]
        environment = os.environ | {"LEVYLIBOR_CACHE_DIR": scratch}
        run = functools.partial(subprocess.run, env=environment, check=True, capture_output=True)
        commands = {"--help": ["--help"], f"{snapshot.name}, first": fit, f"{snapshot.name}, with the cache": fit}
        rows = [[name, timed(functools.partial(run, program + words))[1]] for name, words in commands.items()]
    show(["", "seconds"], rows)

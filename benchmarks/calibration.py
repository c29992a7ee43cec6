"""The cost of a calibration."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings

import jax
import numpy as np
import optax
import scipy.optimize

import levylibor_jax as ll
from benchmarks.cases import snapshots
from benchmarks.harness import show, timed
from levylibor_jax.calibration.objective import evaluate
from levylibor_jax.calibration.setup import starting_point

LBFGS = optax.lbfgs(memory_size=50)


def _loss(fit, x):
    return float(np.sum(np.square(evaluate(x, fit._problem))) / 2)


def _by_scipy(fit):
    """From our cold start, on our compiled residuals, until the loss is within 0.1% of ours or SciPy stops."""
    problem, goal = jax.device_put(fit._problem), 1.001 * _loss(fit, fit._x)
    start, free = starting_point(fit._problem, None), fit._problem.space.free

    def whole(x):
        start[free] = x
        return start.copy()

    def stop_at_goal(intermediate_result):
        if intermediate_result.cost <= goal:
            raise StopIteration

    found = scipy.optimize.least_squares(
        lambda x: np.asarray(evaluate(whole(x), problem)), start[free], max_nfev=500, callback=stop_at_goal
    )
    return whole(found.x), found.nfev


def solvers(folder):
    """Cold fits, once compiled: Levenberg-Marquardt, optax's L-BFGS, and SciPy with finite differences."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    rows = []
    for snapshot in snapshots(folder):
        market, caps = snapshot.market(), snapshot.caps()
        calibrate = functools.partial(ll.calibrate, market, caps)
        first = timed(calibrate)[1]
        fit, seconds = timed(calibrate)
        refit, warm = timed(functools.partial(ll.calibrate, market, caps.with_vols(1.01 * caps.vol), start=fit))
        calibrate(optimizer=LBFGS, max_steps=1)
        lbfgs, lbfgs_seconds = timed(functools.partial(calibrate, optimizer=LBFGS))
        (x, steps), scipy_seconds = timed(functools.partial(_by_scipy, fit))
        found = [
            (
                f"{snapshot.name}: LM, after {first - seconds:.0f} s of compiling",
                seconds,
                fit.steps,
                _loss(fit, fit._x),
                fit.rmse_bp,
            ),
            ("  refit to vols 1% higher", warm, refit.steps, _loss(refit, refit._x), refit.rmse_bp),
            ("  L-BFGS", lbfgs_seconds, lbfgs.steps, _loss(fit, lbfgs._x), lbfgs.rmse_bp),
            ("  SciPy", scipy_seconds, steps, _loss(fit, x), ""),
        ]
        rows += [[name, time, time / seconds, count, f"{loss:.2f}", rmse] for name, time, count, loss, rmse in found]
    show(["", "run (s)", "over LM", "steps", "loss", "RMSE (bp)"], rows)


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

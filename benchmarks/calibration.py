"""The cost of a calibration."""

import functools
import time
import warnings

import jax
import numpy as np
import optax
import scipy.optimize

import levylibor_jax as ll
from benchmarks.cases import snapshots
from benchmarks.harness import say, show, timed
from levylibor_jax.calibration.objective import evaluate, jacobian
from levylibor_jax.calibration.setup import starting_point
from levylibor_jax.calibration.solvers import Solution
from levylibor_jax.calibration.stages import solve_in_stages

LBFGS = optax.lbfgs(memory_size=50)


def _by_scipy(problem, x, max_steps, tolerance, report):
    """`least_squares` with our compiled residuals and their Jacobian, to the same tolerance on the loss."""
    free, on_device = problem.space.free, jax.device_put(problem)

    def whole(part):
        full = x.copy()
        full[free] = part
        return full

    found = scipy.optimize.least_squares(
        lambda part: np.asarray(evaluate(whole(part), on_device)),
        x[free],
        lambda part: np.asarray(jacobian(whole(part), on_device))[:, free],
        ftol=tolerance,
        max_nfev=max_steps,
        callback=lambda intermediate_result: report(
            intermediate_result.nit, intermediate_result.cost, intermediate_result.fun
        ),
    )
    return Solution(whole(found.x), found.njev, stalled=False)


def _staged_scipy(problem, start, progress):
    return solve_in_stages(lambda: _by_scipy, problem, start, True, 300, 1e-10, progress)[1]


def _watched(run):
    """A fit's steps, its seconds, and the time and the loss at each report."""
    trace, began = [], time.perf_counter()
    result, seconds = timed(lambda: run(progress=lambda _, loss: trace.append((time.perf_counter() - began, loss))))
    return result.steps, seconds, trace


def _slowness(trace, other):
    """How many times longer one fit takes than the other to come within 0.1% of the worse of their last losses."""
    target = 1.001 * max(trace[-1][1], other[-1][1])
    own, others = (next(when for when, loss in each if loss <= target) for each in (trace, other))
    return own / others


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
            "SciPy": functools.partial(_staged_scipy, fit._problem, start),
        }
        found = {name: _watched(run) for name, run in runs.items()}
        _, ended, ours = found["Levenberg-Marquardt"]
        rows = [
            [name, steps, f"{trace[-1][1]:.2f}", seconds, seconds / ended, _slowness(trace, ours)]
            for name, (steps, seconds, trace) in found.items()
        ]
        show([snapshot.name, "steps", "loss", "run (s)", "over LM", "to the same loss, over LM"], rows)
        say(f"compiling took {max(first - ended, 0):.0f} s\n")

"""Calibration, from a term structure and quotes to a checked result."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import optax

from levylibor_jax.calibration.objective import Problem, evaluate
from levylibor_jax.calibration.result import Calibration, assess
from levylibor_jax.calibration.setup import Settings, problem_of, starting_point
from levylibor_jax.calibration.solvers import Report, Solution, levenberg_marquardt, run_optax
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.pricing import check_method
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.market.screening import screen
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import positive, require_float64
from levylibor_jax.support.errors import AccuracyWarning, InputError

# A cold start first fits under penalties this much stiffer, which keeps it out of poor local minima.
_STIFFNESS = 10.0


def calibrate(
    market: TermStructure,
    quotes: Quotes,
    *,
    form: str = "smile",
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    start: Calibration | LevyLiborModel | Mapping[str, Any] | None = None,
    smoothing: float = 1.0,
    robust: bool = True,
    max_distance: float = 3.0,
    method: FastMethod | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tolerance: float = 1e-10,
    progress: Callable[[int, float], None] | None = None,
) -> Calibration:
    """Fit a model to cap, caplet and swaption vols. Each of the result's warnings is also raised as one.

    Args:
        market: today's rates on the tenor grid: a `TermStructure`, or a model.
        form: "smile" fits real surfaces, "plain" is the paper's C, G, M and Y, "lognormal" has no jumps.
        fixed: values to hold, by name. NaN leaves an entry of a curve free.
        bounds: (lower, upper) pairs by name, in place of the form's own.
        start: an earlier fit or its model, or values by name. None is needed.
        smoothing: scales the penalty on rough curves.
        robust: leave out outliers, and limit the pull of any quote that is far from the fit.
        max_distance: leave out strikes more than this many standard deviations from the money.
        method: what prices during the fit. The errors that are reported always come from Fourier.
        optimizer: any optax optimiser, such as `optax.lbfgs()`, in place of Levenberg-Marquardt.
        max_steps: by default 300, or 10,000 with an optax optimiser.
        tolerance: stop when no more than this share of the loss can be gained.
        progress: called with the count of steps and the loss.
    """
    method = Fourier(8 if form == "plain" else 6) if method is None else method
    check_method(method, FastMethod)
    require_float64("calibrate")
    positive("smoothing", smoothing, or_zero=True)
    positive("tolerance", tolerance, or_zero=True)
    positive("max_distance", min(max_distance, 1e9))
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer is {optimizer!r:.60}; give one such as optax.lbfgs(), or leave it out.")
    budget = (300 if optimizer is None else 10_000) if max_steps is None else max_steps
    if not isinstance(budget, int) or budget < 0:
        raise InputError(f"max_steps is {max_steps!r}; give a whole number, 0 or more.")

    screened = screen(market, quotes, max_distance, find_outliers=robust)
    settings = Settings(form, method, dict(bounds or {}), dict(fixed or {}), smoothing, robust, max_distance)
    problem = problem_of(market, screened, settings)
    x = starting_point(problem, start.model if isinstance(start, Calibration) else start)
    if not np.isfinite(evaluate(x, jax.device_put(problem))).all():
        raise InputError("The starting parameters give no finite prices; change the start or the fixed values.")
    solve = levenberg_marquardt if optimizer is None else functools.partial(run_optax, optimizer)
    cold = start is None and problem.form.prior > 0
    solution = solve_in_stages(solve, problem, x, cold, budget, tolerance, progress)
    result = assess(market, settings, problem, screened, solution)
    for text in result.warnings:
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    return result


def solve_in_stages(
    solve: Callable[..., Solution],
    problem: Problem,
    x: np.ndarray,
    cold: bool,
    budget: int,
    tolerance: float,
    progress: Report | None,
) -> Solution:
    done = 0

    def report(steps: int, value: float) -> None:
        if progress is not None:
            progress(done + steps, value)

    if cold:
        penalties = {"prior": problem.prior * _STIFFNESS, "roughness": problem.roughness * _STIFFNESS**0.5}
        rough = solve(dataclasses.replace(problem, **penalties), x, budget // 30, 0.01, report)
        x, done = rough.x, rough.steps
    final = solve(problem, x, budget - done, tolerance, report)
    return dataclasses.replace(final, steps=done + final.steps)

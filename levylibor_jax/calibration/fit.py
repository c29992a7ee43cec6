"""Calibration, from a term structure and quotes to a checked result."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levylibor_jax.calibration.long_run import long_run_terms, with_flat_vol_above
from levylibor_jax.calibration.objective import Problem, corrected, errors_in, evaluate, jacobian, reprice
from levylibor_jax.calibration.result import Calibration, assess, rms
from levylibor_jax.calibration.setup import (
    Settings,
    anchored,
    default_form,
    frozen_inside,
    problem_of,
    screened_for,
    starting_point,
)
from levylibor_jax.calibration.solvers import LevenbergMarquardt, Solution, run_optax
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.checks import check_method
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.checks import positive, require_float64
from levylibor_jax.runtime.threads import one_blas_thread
from levylibor_jax.runtime.values import to_device
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.errors import InputError, warn
from levylibor_jax.support.promotion import usual_promotion

if TYPE_CHECKING:
    import optax

# A cold start first fits under penalties this much stiffer, which keeps it out of poor local minima.
_STIFFNESS = 10.0
_TIGHT, _ROUGH = 1e-10, 0.01
_FINE = 1e-4  # a tolerance under this needs the correction's own Jacobian
_STEPS_A_ROUND = 10
_LEAST_WARM_STEPS = 4
_ASTRAY = 1.05  # a loss this many times the best so far
# The full method is consulted again until what it adds moves by less than this many bp.
_SETTLED_OFFSET = 0.05
_MOST_CORRECTIONS = 8
_BUMP = 0.002  # of the vols, RMS
_RESOLUTIONS = {"plain": 8, "cube": 4}


@usual_promotion()
@one_blas_thread
def calibrate(
    market: TermStructure,
    quotes: Quotes,
    *,
    form: str | None = None,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    start: Calibration | LevyLiborModel | Mapping[str, Any] | None = None,
    smoothing: float = 1.0,
    robust: bool = True,
    max_distance: float = 3.0,
    method: FastMethod | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
    long_horizon: bool = False,
    flat_vol_above: float | None = None,
    half_life: Any = None,
    progress: Callable[[int, "Loss"], None] | None = None,
) -> Calibration:
    """Fit a model to cap, caplet and swaption vols. Each of the result's warnings is also raised as one.

    Args:
        market: today's rates on the tenor grid: a `TermStructure`, or a model.
        form: "smile" fits cap surfaces, "cube" adds a random clock, "plain" is the paper's C, G, M and Y, and
            "lognormal" has no jumps. By default "cube" if there are swaption smiles, and else "smile".
        fixed: values to hold, by name. NaN leaves an entry of a curve free.
        bounds: (lower, upper) pairs by name, in place of the form's own.
        start: an earlier fit or its model, or values by name. None is needed.
        smoothing: scales the penalty on rough curves.
        robust: leave out outliers, and limit the pull of any quote that is far from the fit.
        max_distance: leave out strikes more than this many standard deviations from the money.
        method: what prices during the fit. The errors that are reported always come from Fourier.
        optimizer: any optax optimiser, such as `optax.lbfgs()`, in place of Levenberg-Marquardt.
        max_steps: by default 300, or 10,000 with an optax optimiser.
        tolerance: stop when no more than this share of the loss can be gained: by default 1e-3, and for the plain
            form 1e-10. With none given, a refit from an earlier fit stops once prices no longer move.
        long_horizon: keep rates from exploding over decades, as a scenario set needs. It sets the next two, to a whole
            percent that is 3% or more above the highest forward, and to 10 years. A refit keeps those of its `start`.
        flat_vol_above: the level at which a rate's vol stops growing. The fit does not see it.
        half_life: after the last quoted expiry, all vols halve every so many years. With none they stay as they are.
        progress: called with the count of steps and the loss, a float that has the fit's `rmse_bp` too.
    """
    check_method(Fourier() if method is None else method, FastMethod)
    require_float64("calibrate")
    positive("smoothing", smoothing, or_zero=True)
    positive("tolerance", tolerance or 0.0, or_zero=True)
    positive("max_distance", min(max_distance, 1e9))
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer is {optimizer!r:.60}; give one such as optax.lbfgs(), or leave it out.")
    budget = (300 if optimizer is None else 10_000) if max_steps is None else max_steps
    if not isinstance(budget, int) or budget < 0:
        raise InputError(f"max_steps is {max_steps!r}; give a whole number, 0 or more.")

    earlier = start.model if isinstance(start, Calibration) else start
    flat_level, half_life = long_run_terms(market, earlier, long_horizon, flat_vol_above, half_life)

    screened = screened_for(market, quotes, form, robust, max_distance)
    lower_bounds = {name: pair[0] for name, pair in (bounds or {}).items() if isinstance(pair, Sequence) and pair}
    form = default_form(market, screened, method, fixed, lower_bounds, start) if form is None else form
    method = Fourier(_RESOLUTIONS.get(form, 5)) if method is None else method
    settings = Settings(form, method, dict(bounds or {}), dict(fixed or {}), smoothing, robust, max_distance, half_life)
    problem = problem_of(market, screened, settings)
    is_bump = _is_bump(start, screened.quotes)
    is_exact = tolerance is not None or is_bump
    is_fine = is_bump or (tolerance is not None and tolerance < _FINE)
    if not is_fine:
        problem = frozen_inside(problem)
    x = starting_point(problem, earlier)
    on_device = to_device(problem)
    for each in (jacobian, evaluate, reprice):
        each.prepare(x, on_device)
    if not np.isfinite(evaluate(x, on_device)).all():
        raise InputError("The starting parameters give no finite prices; change the start or the fixed values.")
    cold = start is None and problem.form.prior > 0
    warm = isinstance(start, Calibration | LevyLiborModel) and problem.form.prior > 0 and problem.sketch is None
    settles = warm and optimizer is None and not is_exact

    if isinstance(start, Calibration | LevyLiborModel) and problem.form.prior > 0 and not is_exact:
        problem = anchored(problem, x)

    def solver() -> Callable[..., Solution]:
        if optimizer is None:
            return LevenbergMarquardt(1.0 if warm else 0.01, settles)
        return functools.partial(run_optax, optimizer)

    if tolerance is None:
        is_slow = optimizer is not None and problem.sketch is None  # it gains little a step, however far it is
        tolerance = _TIGHT if warm or is_slow else problem.form.tolerance
    problem, solution = solve_in_stages(solver, problem, x, cold, budget, tolerance, progress)
    result = assess(market, settings, problem, screened, solution)
    result = with_flat_vol_above(result, flat_level)
    for text in result.warnings:
        warn(text)
    return result


def _is_bump(start: Any, quotes: Quotes) -> bool:
    """Whether the vols have moved so little that the refit can only be for a finite difference."""
    if not isinstance(start, Calibration) or len(start.quotes) != len(quotes):
        return False
    both = (start.quotes.vol > 0) & (quotes.vol > 0)
    return bool(both.any() and 0 < rms(quotes.vol[both] / start.quotes.vol[both] - 1) < _BUMP)


class Loss(float):
    """The loss that a fit has reached, with the RMSE of its quotes."""

    rmse_bp: float


def _offset_move_bp(earlier: Problem, later: Problem) -> float:
    assert earlier.offset is not None
    assert later.offset is not None
    used = earlier.weight > 0
    return np.max(np.abs(later.offset - earlier.offset)[used] / earlier.terms.vega[used]) / BP


def solve_in_stages(
    solver: Callable[[], Callable[..., Solution]],
    problem: Problem,
    x: np.ndarray,
    cold: bool,
    budget: int,
    tolerance: float,
    progress: Callable[[int, "Loss"], None] | None,
) -> tuple[Problem, Solution]:
    """The solution, and the problem with its quicker method, if it has one, corrected there."""
    done = 0

    def report(steps: int, value: float, residual: np.ndarray) -> None:
        if progress is not None:
            loss = Loss(value)
            loss.rmse_bp = rms(errors_in(residual, problem))
            progress(done + steps, loss)

    def run(solve: Callable[..., Solution], problem: Problem, most_steps: int, tolerance: float) -> Solution:
        nonlocal x, done
        found = solve(problem, x, min(most_steps, budget - done), tolerance, report)
        x = found.x
        done = done + found.steps
        return dataclasses.replace(found, steps=done)

    if cold:
        penalties = {"prior": problem.prior * _STIFFNESS, "roughness": problem.roughness * _STIFFNESS**0.5}
        run(solver(), dataclasses.replace(problem, **penalties), budget // 30, _ROUGH)
    solve = solver()
    if problem.offset is None:
        return problem, run(solve, problem, budget, tolerance)
    if problem.sketch is None:
        if cold:
            run(solve, problem, budget, _ROUGH)
        later = corrected(problem, x)
        for _ in range(_MOST_CORRECTIONS):
            problem = later
            solution = run(solve, problem, budget, tolerance)
            repricing = reprice(x, to_device(problem))
            later = corrected(problem, x, repricing)
            if _offset_move_bp(problem, later) < _SETTLED_OFFSET:
                break
        return problem, dataclasses.replace(solution, repricing=repricing)
    if not cold:  # a small move of the quotes is within the tolerance, and must still be followed
        run(solve, corrected(problem, x), _LEAST_WARM_STEPS, 0.0)
    # A round can go astray where the sketch is poor, so the best point by the full method is kept.
    best: tuple[float, Problem, np.ndarray] | None = None
    while True:
        problem = corrected(problem, x)
        before = done
        value = float(np.sum(np.square(evaluate(x, to_device(problem)))))
        if best is not None and not value < _ASTRAY * best[0]:
            return best[1], Solution(best[2], done, stalled=True)
        best = (value, problem, x) if best is None or value < best[0] else best
        solution = run(solve, problem, max(budget // 30, _STEPS_A_ROUND), tolerance)
        if done == before:
            return problem, solution

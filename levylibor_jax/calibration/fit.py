"""Calibration, from a term structure and quotes to a checked result."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levylibor_jax.calibration.long_run import long_run_terms, with_flat_vol_above
from levylibor_jax.calibration.objective import evaluate, for_repricing, jacobian, reprice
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
from levylibor_jax.calibration.stages import Loss, solve_in_stages
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.checks import check_method
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.checks import positive, require_float64
from levylibor_jax.runtime.threads import one_blas_thread
from levylibor_jax.runtime.values import to_device
from levylibor_jax.support.errors import InputError, warn
from levylibor_jax.support.promotion import usual_promotion

if TYPE_CHECKING:
    import optax

_TIGHT = 1e-10
_FINE = 1e-4  # a tolerance under this needs the correction's own Jacobian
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
    progress: Callable[[int, Loss], None] | None = None,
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
    for each in (jacobian, evaluate):
        each.prepare(x, on_device)
    reprice.prepare(x, for_repricing(problem))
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

"""Vega by market quote, through the calibration, by the implicit function theorem.

At a fit the gradient g(x, q) of the loss is zero, so dx/dq = -H^-1 dg/dq, with H the full Hessian. One
solve with H gives a value's sensitivity to every quote at once.
"""

from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Array

from levylibor_jax.calibration.objective import Point, Problem, errors_in, evaluate, jacobian, model_at, point_at
from levylibor_jax.calibration.result import Calibration, check_fit
from levylibor_jax.calibration.solvers import RIDGE, tightened
from levylibor_jax.engines.analytic.fourier.method import DEFAULT_METHOD
from levylibor_jax.engines.gradient import Gradient, mean_and_stderr
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo
from levylibor_jax.market.basket import terms_of
from levylibor_jax.market.screening import STAND_IN_VOL
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.risk.ladder import QUOTE_UNIT, Ladder
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.threads import one_blas_thread
from levylibor_jax.runtime.values import to_device
from levylibor_jax.support.arrays import BP, altered
from levylibor_jax.support.errors import warn
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.routing import Method
from levylibor_jax.valuation.valuation import Valuation

_UNEXPLAINED = 1e-4
_FLAT = 1e-14  # of the largest curvature
# Between two Jacobians. With less, their rounding shows in the vegas; with more, their curvature does.
_STEP = 1e-5
_VOL_STEP = 0.01 * BP


def _dynamics(model: Any, loadings: Any) -> list[Array]:
    return jax.tree.leaves((model.factors, model.shift, model.clock, loadings))


@program(effort=QUICK)
def _in_parameters(x: Array, problem: Problem, slopes: list[Array]) -> Array:
    def dynamics(x: Array) -> list[Array]:
        model = problem.model(x)
        return _dynamics(model, model.loading_array)

    return jax.vjp(dynamics, x)[1](slopes)[0]


def _denoised(gradients: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Samples of a gradient, damped along the directions in which they are mostly noise. A fit would magnify those.

    The true gradient is taken for slopes' u, with u of one variance. That is the likeliest one, and Wiener's filter
    follows. It tends to 1 as the noise falls.
    """
    noise = mean_and_stderr(list(gradients.T))[1]
    if noise is None or not noise.any():
        return gradients
    noise = np.maximum(noise, 1e-3 * np.median(noise[noise > 0]))[:, None]
    strengths, axes = np.linalg.eigh(slopes.T @ slopes / noise / noise.T)
    along = axes.T @ (gradients / noise)
    mean, stderr = mean_and_stderr(list(along.T))
    variance = np.maximum(stderr, 1e-6) ** 2
    strengths = np.maximum(strengths, 1e-16 * strengths.max()) / variance
    signals = np.geomspace(1 / strengths.max(), 1e6 / strengths.min(), 400)[:, None] * strengths
    signal = signals[np.argmin(np.sum(mean**2 / variance / (1 + signals) + np.log1p(signals), -1))]
    return noise * (axes @ ((signal / (1 + signal))[:, None] * along))


def _responses(point: Point, problem: Problem, moving: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, bool]:
    """H^-1 times each column of `gradients`, in the `moving` parameters, and whether H is flat along their mean.

    A product with H takes a Jacobian, so GMRES solves for the mean, in axes that make the Gauss-Newton Hessian 1.
    """
    slopes = point.slopes[:, moving]
    wanted = gradients.mean(1)
    curvatures, axes = np.linalg.eigh(slopes.T @ slopes)
    firm = curvatures > _FLAT * curvatures.max()
    along = np.abs(axes.T @ wanted)
    whitening = axes[:, firm] / np.sqrt(curvatures[firm] + RIDGE)

    def times_hessian(whitened: np.ndarray) -> np.ndarray:
        direction = whitening @ whitened
        step = _STEP / np.maximum(np.linalg.norm(direction), 1e-300)
        nearby = point.x.copy()
        nearby[moving] += step * direction
        bend = point.residual @ (np.asarray(jacobian(nearby, problem))[:, moving] - slopes) / step
        return whitening.T @ (slopes.T @ (slopes @ direction) + bend)

    count = whitening.shape[1]
    hessian = scipy.sparse.linalg.LinearOperator((count, count), times_hessian, dtype=float)
    solution, _ = scipy.sparse.linalg.gmres(hessian, whitening.T @ wanted, rtol=_UNEXPLAINED, restart=count, maxiter=1)
    # Gauss-Newton is good enough for the samples' scatter, which gives only a standard error.
    scatter = whitening.T @ (gradients - wanted[:, None])
    return whitening @ (solution[:, None] + scatter), along[~firm].sum() > 1e-6 * along.sum()


def _pulls(point: Point, problem: Problem, vols: np.ndarray) -> np.ndarray:
    """For each quote, the slope of the loss's gradient in its vol, as a multiple of its row of the Jacobian.

    The loss is the sum of weight (q - 1) / s^2, with q = sqrt(1 + (s e)^2) and e = (model - value) / vega.
    """
    used = problem.weight > 0
    terms = problem.terms
    count = min(problem.basket.order.size, vols.size)
    up, down = (terms_of(problem.basket, vols[:count] + step) for step in (_VOL_STEP, -_VOL_STEP))
    # A quote on CMS is its own value.
    value, vega = (
        (np.append((a - b) / (2 * _VOL_STEP), np.full(used.size - count, own)) / np.where(used, terms.vega, 1.0))[used]
        for a, b, own in ((up.value, down.value, 1.0), (up.vega, down.vega, 0.0))
    )
    errors = errors_in(point.residual, problem)
    pulls = np.zeros(used.size)
    q = np.hypot(1, errors * problem.softness)
    pulls[used] = -np.sqrt(2 * problem.weight[used] / (1 + q)) * ((value / BP + errors * vega) / q**2 + errors * vega)
    return pulls


@usual_promotion()
def quote_vega(
    fit: Calibration,
    product: Priceable | Book,
    method: Method = DEFAULT_METHOD,
    *,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
) -> Ladder:
    """The change in total value per bp of each quoted vol, with the model refitted. No quote is bumped.

    A quote that was left out has a vega of 0. It warns if the fit has not converged, or if the value
    rests on parameters that the quotes do not identify. Callables go by `simulation`, and the ladder then has `stderr`;
    it is smoothed as far as their noise requires.
    """
    check_fit("fit", fit)
    point = tight_point(fit)
    model = with_dynamics_at(fit, point.x)
    return quote_vega_at(fit, point, Valuation.of(model, product, method, simulation).gradient)


def prepare_quote_vega(fit: Calibration) -> None:
    for each in (jacobian, evaluate):
        each.prepare(fit._x, to_device(fit._problem))


@one_blas_thread
def tight_point(fit: Calibration, tighten: bool = True) -> Point:
    """A fit stops once its prices are settled, which is too soon for their derivatives."""
    prepare_quote_vega(fit)
    if tighten and fit.converged:
        return tightened(fit._problem, fit._x)
    return point_at(fit._x, to_device(fit._problem))


def with_dynamics_at(fit: Calibration, x: np.ndarray) -> LevyLiborModel:
    if np.array_equal(x, fit._x):
        return fit.model
    moved = model_at(x, fit._problem)
    return altered(fit.model, **{name: getattr(moved, name) for name in ("factors", "loadings", "shift", "clock")})


@one_blas_thread
def quote_vega_at(fit: Calibration, point: Point, gradient: Gradient) -> Ladder:
    """The gradient must be that of the model at `point`: the fit would magnify any mismatch."""
    screened = fit._screened
    problem = fit._problem
    on_device = to_device(fit._problem)
    # Under a prior a parameter near its bound still moves a little; without one it is pinned there.
    pinned = problem.space.at_bound(point.x) & (problem.form.prior == 0)
    moving = np.flatnonzero(problem.space.free & ~pinned)
    extra = problem.market.rate_count - fit.model.rate_count
    idle = ((0, extra), (0, 0), (0, extra))
    gradients = np.stack(
        [
            _in_parameters(point.x, on_device, _dynamics(g, np.pad(np.asarray(g.loadings), idle)))
            for g in gradient.samples
        ],
        -1,
    )
    responses, rests_on_flat_directions = _responses(
        point, on_device, moving, _denoised(gradients[moving], point.slopes[:, moving])
    )

    pulls = _pulls(point, problem, np.where(screened.used, screened.vols, STAND_IN_VOL))
    samples = -BP * pulls * (point.slopes[: pulls.size, moving] @ responses).T
    values, stderr = mean_and_stderr([np.where(fit.used, screened.spread(sample), 0.0) for sample in samples])
    _warn(fit, rests_on_flat_directions, gradients.mean(1))
    held = "curves, other quotes and the choice of quotes"
    held += f"; at their bounds: {', '.join(fit.at_bound)}" if fit.at_bound else ""
    return Ladder(values, (tuple(fit.quotes.labels),), QUOTE_UNIT, held, stderr)


def _warn(fit: Calibration, rests_on_flat_directions: bool, gradient: np.ndarray) -> None:
    loose = np.isin(fit._problem.space.labels, fit.unidentified)
    if not fit.converged:
        warn(f"The fit has not converged ({fit.status}), so these vegas may be wrong.")
    if rests_on_flat_directions or np.abs(gradient[loose]).sum() > 0.5 * np.abs(gradient).sum():
        names = ", ".join(fit.unidentified[:8]) or "a combination of parameters"
        warn(f"The value rests on what the quotes do not identify ({names}); add quotes.")

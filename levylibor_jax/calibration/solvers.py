"""Levenberg-Marquardt, and a loop for any optax optimiser."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from levylibor_jax.calibration.objective import (
    TOTAL_WEIGHT,
    Point,
    Problem,
    Repricing,
    evaluate,
    jacobian,
    loss,
    point_at,
)
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import to_device

# Called with the count of steps, the loss and the residuals.
Report = Callable[[int, float, np.ndarray], None]

RIDGE = 1e-9
# A warm fit has settled once a step after its first moves prices by less than this many bp RMS.
_SETTLED = 0.05
_NEGLIGIBLE_LOSS = 1e-14
_BLOCK = 100
_NEAR = 0.2  # the share of the loss that is left to gain when learning the curvature begins
_MOST_UNLEARNT = 0.7  # the share of the curvature that learning may take away, so that it stays positive


@dataclasses.dataclass(frozen=True)
class Solution:
    x: np.ndarray  # the best point seen
    steps: int
    stalled: bool  # no step could lower the loss any further
    settled: bool = False  # prices no longer moved
    point: Point | None = None  # with its residuals and slopes if those are at hand; once settled, the last step's
    repricing: Repricing | None = None  # if that is at hand


def remaining_gain(residual: np.ndarray, slopes: np.ndarray) -> float:
    """The share of the loss that a full Gauss-Newton step would still remove."""
    gradient = slopes.T @ residual
    gain = gradient @ np.linalg.solve(slopes.T @ slopes + RIDGE * np.eye(gradient.size), gradient)
    return float(gain / (residual @ residual)) if gain > _NEGLIGIBLE_LOSS else 0.0


class _Curvature:
    """What Gauss-Newton leaves out of the Hessian. The residuals stay large, so without it a fit ends slowly."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.learnt = np.zeros((problem.centre.size,) * 2)
        self.previous: tuple[np.ndarray, np.ndarray] | None = None

    def hessian(self, x: np.ndarray, residual: np.ndarray, slopes: np.ndarray, near: bool) -> np.ndarray:
        gradient = slopes.T @ residual
        problem = self.problem
        # Known exactly: a parameter that is pushed at its bound moves ever less.
        push = gradient - problem.prior**2 * (x - problem.centre)
        known = np.diag(np.maximum(push * problem.space.bend(x), 0.0))
        hessian = slopes.T @ slopes + known
        previous = self.previous
        self.previous = (x, slopes)
        if previous is None or not near:
            return hessian
        # The rest is learnt from how the slopes change, by symmetric rank-one updates.
        move = x - previous[0]
        seen = gradient - previous[1].T @ residual - known @ move
        expected = self.learnt @ move
        miss = seen - expected
        if abs(miss @ move) > 1e-3 * np.linalg.norm(miss) * np.linalg.norm(move):
            self.learnt += np.outer(miss, miss) / (miss @ move)
        elif abs(expected @ move) > abs(seen @ move):
            # That update would be unstable, but curvature that is left too large makes the fit crawl.
            self.learnt *= abs(seen @ move) / abs(expected @ move)
        shares, axes = scipy.linalg.eigh(self.learnt, hessian + RIDGE * np.diag(1 + np.diag(hessian)))
        self.learnt = (hessian @ axes * np.maximum(shares, -_MOST_UNLEARNT)) @ axes.T @ hessian
        return hessian + self.learnt


class LevenbergMarquardt:
    """Steps of -(H + I / radius)^-1 g. It steps on the host, so a Jacobian is taken only once a step is accepted.

    The radius and the learnt curvature carry over from one call to the next, for a problem that changes little.
    One that `settles` starts near the best point, and stops once prices no longer move.
    """

    def __init__(self, radius: float = 0.01, settles: bool = False) -> None:
        self.radius, self.settles = radius, settles
        self.curvature: _Curvature | None = None

    def __call__(self, problem: Problem, x: np.ndarray, max_steps: int, tolerance: float, report: Report) -> Solution:
        curvature = self.curvature = self.curvature or _Curvature(problem)
        problem = to_device(problem)
        curvature.previous = None
        residual = np.asarray(evaluate(x, problem))
        for step in range(max_steps):
            slopes = np.asarray(jacobian(x, problem))
            if not (gain := remaining_gain(residual, slopes)) > tolerance:
                return Solution(x, step, not np.isfinite(gain), point=Point(x, residual, slopes))
            found = self._step(problem, x, residual, slopes, curvature.hessian(x, residual, slopes, near=gain < _NEAR))
            if found is None or found[1] @ found[1] >= (1 - 1e-14) * (residual @ residual):
                return Solution(x, step, stalled=True, point=Point(x, residual, slopes))
            moved = np.linalg.norm(found[1] - residual)
            left = np.sqrt(gain) * np.linalg.norm(residual)
            x, residual = found
            report(step + 1, float(residual @ residual / 2), residual)
            # A step can also be short because it was damped, so Gauss-Newton's own must be nearly as short.
            if self.settles and step and max(moved, left / 2) < _SETTLED * TOTAL_WEIGHT**0.5:
                return Solution(x, step + 1, False, settled=True, point=Point(x, residual, slopes))
        return Solution(x, max_steps, stalled=False)

    def _step(
        self, problem: Problem, x: np.ndarray, residual: np.ndarray, slopes: np.ndarray, hessian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        gradient = slopes.T @ residual
        for _ in range(20):
            damped = hessian + np.eye(x.size) / self.radius
            move = -np.linalg.solve(damped, gradient)
            trials = [(x + move, np.asarray(evaluate(x + move, problem)))]
            # Geodesic acceleration: a second step takes back what the first missed, and so follows a bent valley.
            if np.isfinite(missed := slopes.T @ (trials[0][1] - residual - slopes @ move)).all():
                bent = x + move - np.linalg.solve(damped, missed)
                trials.append((bent, np.asarray(evaluate(bent, problem))))
            best = min(trials, key=lambda trial: np.nan_to_num(trial[1] @ trial[1], nan=np.inf))
            change = (best[1] @ best[1] - residual @ residual) / 2
            foreseen = move @ (gradient + hessian @ move / 2)
            if change <= 0.01 * foreseen:
                self.radius *= 3.5 if change < 0.75 * foreseen < 0 else 1.0
                return best
            self.radius /= 4
        return None


def tightened(problem: Problem, x: np.ndarray) -> Point:
    """The point of least loss near a fit that stopped early. A cube's sketch is not followed so far."""
    found = LevenbergMarquardt(1.0)(problem, x, 100 if problem.sketch is None else 0, 1e-12, lambda *_: None)
    return found.point or point_at(found.x, to_device(problem))


@program("optimizer", effort=QUICK, small=None)
def _optax_steps(carry: tuple, problem: Problem, count: Array, optimizer: Any) -> tuple:
    import optax  # slow to import, and seldom used

    objective = functools.partial(loss, problem=problem)

    def step(_: int, carry: tuple) -> tuple:
        x, state, best, least = carry
        # A line search has already evaluated the point that it chose.
        searches = optax.tree.get(state, "value") is not None and optax.tree.get(state, "grad") is not None
        value, gradient = (
            optax.value_and_grad_from_state(objective)(x, state=state) if searches else jax.value_and_grad(objective)(x)
        )
        extra = optax.with_extra_args_support(optimizer)
        updates, state = extra.update(gradient, state, x, value=value, grad=gradient, value_fn=objective)
        return (optax.apply_updates(x, updates), state, jnp.where(value < least, x, best), jnp.fmin(value, least))

    return jax.lax.fori_loop(0, count, step, carry)


def run_optax(
    optimizer: Any, problem: Problem, x: np.ndarray, max_steps: int, tolerance: float, report: Report
) -> Solution:
    problem = to_device(problem)
    state = jax.tree.map(np.asarray, optimizer.init(jnp.asarray(x)))
    carry = (x, state, x, np.float64(np.inf))
    before = np.inf
    idle = 0
    for done in range(0, max_steps, _BLOCK):
        count = min(_BLOCK, max_steps - done)
        carry = _optax_steps(carry, problem, count, optimizer)
        least = float(carry[3])
        report(done + count, least, np.asarray(evaluate(carry[2], problem)))
        idle = idle + 1 if before - least <= max(1e-6, tolerance) * least + _NEGLIGIBLE_LOSS else 0
        # A failed line search raises nothing: it shows as no gain, or as a point that is not finite.
        if idle == 2 or not np.isfinite(carry[0]).all():
            return Solution(np.asarray(carry[2]), done + count, stalled=True)
        before = least
    return Solution(np.asarray(carry[2]), max_steps, stalled=False)

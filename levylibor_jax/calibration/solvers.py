"""Levenberg-Marquardt from optimistix's parts, and a loop for any optax optimiser."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
import scipy.linalg
from jaxtyping import Array

from levylibor_jax.calibration.objective import Problem, evaluate, jacobian, loss

Report = Callable[[int, float], None]

RIDGE = 1e-9
_NEGLIGIBLE_LOSS = 1e-14
_SEARCH: Any = optimistix.ClassicalTrustRegion(high_cutoff=0.75)
_DESCENT: Any = optimistix.DampedNewtonDescent(lineax.Cholesky())
_BLOCK = 100
_NEAR = 0.2  # the share of the loss that is left to gain when learning the curvature begins
_MOST_UNLEARNT = 0.7  # the share of the curvature that learning may take away, so that it stays positive


@dataclasses.dataclass(frozen=True)
class Solution:
    x: np.ndarray  # the best point seen
    steps: int
    stalled: bool  # no step could lower the loss any further


def remaining_gain(residual: np.ndarray, slopes: np.ndarray) -> float:
    """The share of the loss that a full Gauss-Newton step would still remove."""
    gradient = slopes.T @ residual
    gain = gradient @ np.linalg.solve(slopes.T @ slopes + RIDGE * np.eye(gradient.size), gradient)
    return float(gain / (residual @ residual)) if gain > _NEGLIGIBLE_LOSS else 0.0


def _quadratic(value: Array, gradient: Array, hessian: Array) -> Any:
    operator = lineax.MatrixLinearOperator(hessian, lineax.positive_semidefinite_tag)
    return optimistix.FunctionInfo.EvalGradHessian(value, gradient, operator)


@jax.jit
def _propose(x: Array, local: tuple, search: Any) -> Array:
    state = _DESCENT.query(x, _quadratic(*local), None)
    return x + _DESCENT.step(search.step_size, state)[0]


@jax.jit
def _judge(x: Array, trial: Array, local: tuple, value: Array, search: Any) -> tuple[Array, Any]:
    seen = optimistix.FunctionInfo.Eval(value)
    _, accepted, _, search = _SEARCH.step(jnp.array(False), x, trial, _quadratic(*local), seen, search)
    return accepted, search


class _Curvature:
    """What Gauss-Newton leaves out of the Hessian. The residuals stay large, so without it a fit ends slowly."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.learnt = np.zeros((problem.centre.size,) * 2)
        self.previous: tuple[np.ndarray, np.ndarray] | None = None

    def hessian(self, x: np.ndarray, residual: np.ndarray, slopes: np.ndarray, near: bool) -> np.ndarray:
        gradient, problem = slopes.T @ residual, self.problem
        # Known exactly: a parameter that is pushed at its bound moves ever less.
        push = gradient - problem.prior**2 * (x - problem.centre)
        known = np.diag(np.maximum(push * problem.space.bend(x), 0.0))
        hessian, previous, self.previous = slopes.T @ slopes + known, self.previous, (x, slopes)
        if previous is None or not near:
            return hessian
        # The rest is learnt from how the slopes change, by symmetric rank-one updates.
        move = x - previous[0]
        seen, expected = gradient - previous[1].T @ residual - known @ move, self.learnt @ move
        miss = seen - expected
        if abs(miss @ move) > 1e-3 * np.linalg.norm(miss) * np.linalg.norm(move):
            self.learnt += np.outer(miss, miss) / (miss @ move)
        elif abs(expected @ move) > abs(seen @ move):
            # That update would be unstable, but curvature that is left too large makes the fit crawl.
            self.learnt *= abs(seen @ move) / abs(expected @ move)
        shares, axes = scipy.linalg.eigh(self.learnt, hessian + RIDGE * np.diag(1 + np.diag(hessian)))
        self.learnt = (hessian @ axes * np.maximum(shares, -_MOST_UNLEARNT)) @ axes.T @ hessian
        return hessian + self.learnt


def levenberg_marquardt(problem: Problem, x: np.ndarray, max_steps: int, tolerance: float, report: Report) -> Solution:
    """Stepping from the host takes a Jacobian only after a step is accepted, and lets the caller watch."""
    curvature, problem = _Curvature(problem), jax.device_put(problem)
    residual = np.asarray(evaluate(x, problem))
    search = jax.tree.map(lambda size: np.float64(0.01), _SEARCH.init(x, None))
    for step in range(max_steps):
        slopes = np.asarray(jacobian(x, problem))
        if not (gain := remaining_gain(residual, slopes)) > tolerance:
            return Solution(x, step, stalled=not np.isfinite(gain))
        hessian = curvature.hessian(x, residual, slopes, near=gain < _NEAR)
        local = (residual @ residual / 2, slopes.T @ residual, hessian)
        for _ in range(20):
            straight = np.asarray(_propose(x, local, search))
            trial, trial_residual = straight, np.asarray(evaluate(straight, problem))
            # Geodesic acceleration: a second step takes back what the first missed, and so follows a bent valley.
            missed = slopes.T @ (trial_residual - residual - slopes @ (straight - x))
            bent = np.asarray(_propose(straight, (local[0], missed, hessian), search))
            bent_residual = np.asarray(evaluate(bent, problem))
            if bent_residual @ bent_residual < trial_residual @ trial_residual:
                trial, trial_residual = bent, bent_residual
            accepted, search = _judge(x, straight, local, trial_residual @ trial_residual / 2, search)
            if accepted:
                break
        if not accepted or trial_residual @ trial_residual >= (1 - 1e-14) * (residual @ residual):
            return Solution(x, step, stalled=True)
        x, residual = trial, trial_residual
        report(step + 1, float(residual @ residual / 2))
    return Solution(x, max_steps, stalled=False)


@functools.partial(jax.jit, static_argnames="optimizer")
def _optax_steps(carry: tuple, problem: Problem, count: Array, optimizer: Any) -> tuple:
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
    problem = jax.device_put(problem)
    state = jax.tree.map(np.asarray, optimizer.init(jnp.asarray(x)))
    carry, before, idle = (x, state, x, np.float64(np.inf)), np.inf, 0
    for done in range(0, max_steps, _BLOCK):
        count = min(_BLOCK, max_steps - done)
        carry = _optax_steps(carry, problem, count, optimizer)
        least = float(carry[3])
        report(done + count, least)
        idle = idle + 1 if before - least <= max(1e-6, tolerance) * least + _NEGLIGIBLE_LOSS else 0
        # A failed line search raises nothing: it shows as no gain, or as a point that is not finite.
        if idle == 2 or not np.isfinite(carry[0]).all():
            return Solution(np.asarray(carry[2]), done + count, stalled=True)
        before = least
    return Solution(np.asarray(carry[2]), max_steps, stalled=False)

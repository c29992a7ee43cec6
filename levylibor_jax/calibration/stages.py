"""The rounds of a fit. A quick method stands in for the full one, and is corrected to it between the rounds."""

import dataclasses
from collections.abc import Callable

import numpy as np

from levylibor_jax.calibration.objective import Problem, corrected, errors_in, evaluate, for_repricing, reprice
from levylibor_jax.calibration.result import rms
from levylibor_jax.calibration.solvers import Solution
from levylibor_jax.runtime.values import to_device
from levylibor_jax.support.arrays import BP

# A cold start first fits under penalties this much stiffer, which keeps it out of poor local minima.
_STIFFNESS = 10.0
_ROUGH = 0.01
_STEPS_A_ROUND = 10
_LEAST_WARM_STEPS = 4
_ASTRAY = 1.05  # a loss this many times the best so far
# The full method is consulted again until what it adds moves by less than this many bp.
_SETTLED_OFFSET = 0.05
_MOST_CORRECTIONS = 8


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
    progress: Callable[[int, Loss], None] | None,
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
            repricing = reprice(x, for_repricing(problem))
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

"""What a calibration returns, and the checks that go into it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from levylibor_jax.calibration.objective import ROBUST_SCALE, Problem, errors_in, for_repricing, point_at, reprice
from levylibor_jax.calibration.setup import Settings
from levylibor_jax.calibration.solvers import RIDGE, Solution, remaining_gain
from levylibor_jax.engines.analytic.diagnosis import CROSSING_LIMIT
from levylibor_jax.engines.analytic.expansion.method import Expansion
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.market.quotes import CMS_SWAP, ON_CMS, Quotes
from levylibor_jax.market.screening import Screened, are_outliers, some_of
from levylibor_jax.marks.doubts import moves_bp
from levylibor_jax.marks.quoted_model import Fit, QuotedModel
from levylibor_jax.model.cascades import FEEDBACK_LIMIT
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.values import eagerly, to_device
from levylibor_jax.support.arrays import BP, altered
from levylibor_jax.support.errors import InputError

_CONVERGED = 1e-4
_POOR_FIT = 5.0  # bp
_SPREAD_YEARS, _SPREAD_DISTANCE = 5.1, 25 * BP  # the second is per root of a year


class Workings(NamedTuple):
    """The problem that a fit has solved, and its solution."""

    screened: Screened
    problem: Problem
    x: np.ndarray


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration(Fit):
    """A fitted model, and how far to trust it. Arrays have one entry for each of `quotes`.

    In the place of a model it gives marks, which match the fitted quotes. To `jit` it is a constant.

    Attributes:
        parameters: the fitted values by name; they can be passed back as `start` or `fixed`.
        standard_errors: the same names, from the scatter of the errors; NaN if fixed or at a bound.
        errors_bp: model less market price, over vega, in bp of normal vol, from repricing by Fourier on a
            finer grid than the fit's. NaN for a quote that cannot be priced.
        market_vols_bp: each quote as a flat normal vol, with any move of its wings to meet the money.
        strikes: each quote's absolute strike.
        reasons: why each quote was left out; empty for those that were fitted.
        outliers: quotes that stick out of their smile (left out) or of the fit (kept, with little pull).
        status: "converged", "stalled" (no step or line search helped) or "out of steps".
        at_bound: the parameters at a bound.
        unidentified: the parameters that the quotes say little about.
        crossing: the largest chance that a quoted rate jumps below -shift before it expires.
        warnings: everything that a user should know before relying on the model.
    """

    model: LevyLiborModel
    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    quotes: Quotes
    errors_bp: np.ndarray
    market_vols_bp: np.ndarray
    strikes: np.ndarray
    reasons: np.ndarray
    outliers: np.ndarray
    status: str
    steps: int
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    crossing: float
    warnings: tuple[str, ...]
    _settings: Settings
    # What a file holds is worked out only when it is needed, as that compiles.
    _find_workings: Callable[[], Workings]

    @functools.cached_property
    def _workings(self) -> Workings:
        with eagerly():
            return self._find_workings()

    @property
    def _screened(self) -> Screened:
        return self._workings.screened

    @property
    def _problem(self) -> Problem:
        return self._workings.problem

    @property
    def _x(self) -> np.ndarray:
        return self._workings.x

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def used(self) -> np.ndarray:
        return self.reasons == ""

    @property
    def left_out(self) -> list[tuple[str, str]]:
        """The label of each quote that was not fitted, and why."""
        return list(zip(self.quotes[~self.used].labels, self.reasons[~self.used], strict=True))

    @property
    def rmse_bp(self) -> float:
        """The unweighted root mean square error of the fitted quotes."""
        return rms(self.errors_bp[self.used])

    @property
    def mark_moves_bp(self) -> np.ndarray:
        """Each quote's mark less the quote, in bp of normal vol: 0 unless it holds an arbitrage; NaN if left out."""
        return moves_bp(self._quoted.marks(Fourier()))

    @functools.cached_property
    def _quoted(self) -> QuotedModel:
        return QuotedModel(self.model, self.quotes, self.reasons)

    def __repr__(self) -> str:
        fit = f"{self.rmse_bp:.2f} bp RMSE on {self.used.sum()} quotes"
        return f"<Calibration: {self.status}, {fit}, {len(self.warnings)} warnings>"


def check_fit(name: str, fit: Any) -> None:
    if not isinstance(fit, Calibration):
        raise InputError(f"{name} is a {type(fit).__name__}; give the result of calibrate.")


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _uncertainty(
    problem: Problem, x: np.ndarray, residual: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors, and the share of each parameter that the quotes, rather than the penalties, settle."""
    space, count = problem.space, problem.weight.size
    inverse = np.linalg.inv(slopes.T @ slopes + RIDGE * np.eye(x.size))
    resolved = np.diag(inverse @ slopes[:count].T @ slopes[:count])
    freedom = np.count_nonzero(problem.weight) - resolved.sum()
    variance = residual[:count] @ residual[:count] / freedom if freedom > 0.5 else np.inf
    per_step = (space.values(x + 1e-6) - space.values(x - 1e-6)) / 2e-6
    interior = space.free & ~space.at_bound(x)
    errors = np.where(interior, per_step, np.nan) * np.sqrt(variance * np.abs(np.diag(inverse)))
    return errors, np.where(interior, resolved, 1.0)


def assess(
    market: TermStructure, settings: Settings, problem: Problem, screened: Screened, solution: Solution
) -> Calibration:
    x = solution.x
    space = problem.space
    _, residual, slopes = solution.point or point_at(x, to_device(problem))
    model, repriced, _, values, *risks = solution.repricing or reprice(x, for_repricing(problem))
    crossing, feedback = map(float, risks)
    priced = ((screened.quotes.vol > 0) | np.isin(screened.quotes.kind, ON_CMS)) & (
        screened.spread(screened.terms.vega) > 0
    )
    errors = np.where(priced, screened.spread(repriced), np.nan)
    used = screened.reasons == ""
    converged = (
        remaining_gain(residual, slopes) <= max(_CONVERGED, 3 * problem.form.tolerance)
        or residual @ residual < 1e-6
        or solution.settled
    )
    status = "converged" if converged else "stalled" if solution.stalled else "out of steps"
    stray = used & (np.abs(errors) > max(2 * ROBUST_SCALE, 8 * np.median(np.abs(errors[used]))))
    if problem.anchoring.any():
        # The pull towards yesterday is no evidence, so errors and vegas go without it.
        problem = dataclasses.replace(problem, anchoring=0 * problem.anchoring)
        _, residual, slopes = point_at(x, to_device(problem))
    standard_errors, resolved = _uncertainty(problem, x, residual, slopes)

    count = int(used.sum())
    free = int(space.free.sum())
    error = rms(errors[used])
    engine_gap = np.max(np.abs(errors_in(residual, problem) - errors[used]))
    # With no prior to hold them, parameters that can trade off at all may be anywhere.
    labels = np.array(space.labels)
    held_by_prior = problem.form.prior > 0
    loose = tuple(labels[resolved < (0.25 if held_by_prior else 0.99)].tolist())
    why = " The expansion sees only three moments of the driver." if isinstance(problem.method, Expansion) else ""
    on_spreads = used & np.isin(screened.quotes.kind, ON_CMS) & (screened.quotes.kind != CMS_SWAP)
    terms = screened.terms
    distance = screened.spread(np.abs(terms.strike - terms.forward) / np.sqrt(np.maximum(terms.last_time, 1e-9)))
    rough = on_spreads & ((screened.quotes.expiry > _SPREAD_YEARS) | (distance > _SPREAD_DISTANCE))
    checks = {
        "The fast price of a spread option may be over 2 bp of vol off when it is late or far from the money; "
        f"validate {some_of(screened.quotes, rough)}.": rough.any(),
        f"Other values of {', '.join(loose)} fit as well; fix one.{why}": loose and not held_by_prior and count >= free,
        f"The fit has not converged ({status} after {solution.steps} steps); the best point was kept.": not converged,
        f"There are fewer quotes ({count}) than parameters ({free}); add quotes or fix parameters.": count < free,
        f"The fit is poor: {error:.1f} bp RMSE. Check the units, the period and the curve.": not error <= _POOR_FIT,
        f"Far from the fit, and likely outliers: {some_of(screened.quotes, stray)}.": stray.any(),
        f"The fitting method is up to {engine_gap:.2f} bp from the finer Fourier prices that are reported; "
        "refit with Fourier() at a higher resolution.": not engine_gap <= 0.25,
        f"A rate crosses -shift with a chance of {crossing:.2%}; raise the shift or G.": crossing > CROSSING_LIMIT,
        "The right tail is so heavy that fast prices may miss the model's; validate it.": feedback > FEEDBACK_LIMIT,
    }
    # A vega through the fit needs the correction's own derivatives.
    exact = altered(problem, offset=None) if problem.sketch is None else problem
    return Calibration(
        model=altered(
            model, **{field.name: getattr(market, field.name) for field in dataclasses.fields(TermStructure)}
        ),
        parameters=space.named(np.array(values)),
        standard_errors=space.named(standard_errors),
        quotes=screened.quotes,
        errors_bp=errors,
        market_vols_bp=np.where(priced, screened.spread(screened.terms.normal_vol) / BP, np.nan),
        strikes=screened.spread(screened.terms.strike),
        reasons=screened.reasons,
        outliers=stray | are_outliers(screened.reasons),
        status=status,
        steps=solution.steps,
        at_bound=tuple(labels[space.at_bound(x)].tolist()),
        unidentified=loose,
        crossing=float(crossing),
        warnings=(*screened.notes, *(text for text, holds in checks.items() if holds)),
        _settings=settings,
        _find_workings=functools.partial(Workings, screened, exact, x),
    )

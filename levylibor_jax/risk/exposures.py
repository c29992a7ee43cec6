"""Counterparty exposure and CVA of a netting set. See docs/exposure.md."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.dates.labels import all_to_years, label_parts, tenor_label, to_years
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.future.estimator import Simulated, simulated_exposure
from levylibor_jax.engines.future.netting import NettingSet, netting_set_of
from levylibor_jax.engines.future.profiles import Distribution
from levylibor_jax.engines.simulation.settings import MonteCarlo, require_paths
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.movable import movable, pillar_curve
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.risk.credit import Credit, expected_losses
from levylibor_jax.risk.cva_ladders import cva_ladders
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.moves import holdings_of
from levylibor_jax.support.arrays import increasing, require, require_float64, scalar
from levylibor_jax.support.batches import Devices, device_mesh
from levylibor_jax.support.errors import AccuracyWarning, InputError
from levylibor_jax.support.limits import MAX_EXPOSURE_TIMES, MAX_QUANTILE_NUMBERS, check_size
from levylibor_jax.support.programs import refuse_transforming
from levylibor_jax.support.progress import Progress, progress_bar
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable

_USUAL_PATHS = MonteCarlo(10_000)
# CVA is flagged if the times stop this many years or more before the last payment.
_SHORTFALL = 1.0
_MOST_MISSING = 0.1  # of the chance beyond a quantile


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Exposure:
    """What `exposure` gives. Each figure has its standard error beside it.

    Attributes:
        times: in years. A flow that is due at one of them counts as paid.
        epe: the mean of the netting set's value where it is positive, discounted to today.
        ene: the same where it is negative, as a positive amount. So `epe - ene` is today's value of what is left.
        cva: the expected loss from the counterparty's default; None without its `credit`.
        dva: the same for our own; None without `own_credit`.
        cva_delta: by pillar of the curve. This and the next two are None without `greeks`.
        cva_instrument_delta: by the quotes that the curves were bootstrapped from, if they were.
        cva_vega: by span of calendar time, for all vols 1% higher in it.
    """

    times: np.ndarray
    epe: np.ndarray
    epe_stderr: np.ndarray
    ene: np.ndarray
    ene_stderr: np.ndarray
    _distribution: Distribution
    cva: float | None = None
    cva_stderr: float | None = None
    dva: float | None = None
    dva_stderr: float | None = None
    cva_delta: Ladder | None = None
    cva_instrument_delta: Ladder | None = None
    cva_vega: Ladder | None = None

    def _quantiles(self, level: float) -> np.ndarray:
        """By time: the quantile, and those a standard error of the level below and above it."""
        require("level", scalar("level", level), lambda x: (x > 0) & (x < 1), "give a decimal such as 0.99")
        own = self._distribution
        found = []
        for values, weights in zip(own.values, own.weights, strict=True):
            order = np.argsort(values)
            shares = np.maximum(weights[order], 0.0, dtype=float)
            shares /= shares.sum()
            reached = np.cumsum(shares) - shares / 2
            error = np.sqrt(np.sum((shares * ((reached <= level) - level)) ** 2))
            found.append(np.interp([level, level - error, level + error], reached, values[order]))
        return np.maximum(np.transpose(found), 0.0)

    def pfe(self, level: float = 0.95) -> np.ndarray:
        """The potential future exposure: that quantile of the value under the spot measure, or 0 if that is more.

        It is in the money of each time, and is not discounted. It warns if exploding rates leave it in doubt.
        """
        quantiles = self._quantiles(level)[0]
        weights = self._distribution.weights
        missing = 1 - weights.mean(1, float)
        noise = weights.std(1, float) / weights.shape[1] ** 0.5
        if (in_doubt := missing > np.maximum(3.5 * noise, _MOST_MISSING * (1 - level))).any():
            warnings.warn(
                f"From {self.times[np.argmax(in_doubt)]:.3g} years on, rates explode with a chance of up to "
                f"{missing.max():.1%} that the paths do not show, so the PFE may be too low. Calibrate with "
                "--flat-vol-above.",
                AccuracyWarning,
                stacklevel=2,
            )
        return quantiles

    def pfe_stderr(self, level: float = 0.95) -> np.ndarray:
        """From the count of paths alone. It leaves out the error of the regressions."""
        _, below, above = self._quantiles(level)
        return (above - below) / 2

    def __repr__(self) -> str:
        return f"<Exposure at {self.times.size} times to {tenor_label(self.times[-1])}: peak EPE {self.epe.max():.6g}>"


def checked_times(model: LevyLiborModel, times: Any) -> np.ndarray:
    """On an index a label is a date, as it is in a trade."""
    given = np.atleast_1d(np.asarray(times, None if np.asarray(times).dtype.kind in "fiuM" else object))
    if given.dtype.kind in "OM" and model.index is None:
        given = np.array([_label_in_years(own) for own in given.ravel()], object).reshape(given.shape)
    years = np.asarray(increasing("times", all_to_years("times", given, model.valuation_date)))
    check_size("times", years.size, MAX_EXPOSURE_TIMES, "take longer steps")
    last = float(np.asarray(model.tenor)[-1])
    require("times", years, lambda x: x <= last + DATE_TOLERANCE, f"the model's grid ends at {last:.6g} years")
    return years


def _label_in_years(time: Any) -> Any:
    return to_years("times", time) if isinstance(time, str) and label_parts(time) else time


def _mean_and_stderr(means: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    return means[0], np.sqrt(np.maximum(means[1] - means[0] ** 2, 0.0) / (paths - 1))


def _result(found: Simulated, times: np.ndarray, paths: int, credits: Sequence[Credit | None]) -> Exposure:
    check_resolved(found.means.exposures, "The simulation", "widen the density, and check that the payoff is finite")
    miss, noise = _mean_and_stderr(found.means.deflators, paths)
    if np.any(np.abs(miss) > 5 * noise + 2e-4):
        text = "Rare paths dominate, so the exposure's standard errors are unreliable; use more paths."
        warnings.warn(text, AccuracyWarning, stacklevel=4)
    exposures, errors = _mean_and_stderr(found.means.exposures, paths)
    epe, ene = np.maximum(exposures, 0.0)
    adjustments: dict[str, Any] = {}
    by_party = zip(("cva", "dva"), credits, *_mean_and_stderr(found.means.adjustments, paths), strict=True)
    for name, credit, value, stderr in by_party:
        adjustments |= {} if credit is None else {name: max(float(value), 0.0), f"{name}_stderr": float(stderr)}
    return Exposure(times, epe, errors[0], ene, errors[1], found.distribution, **adjustments)


def exposure_of(
    model: LevyLiborModel,
    netting: NettingSet,
    times: np.ndarray,
    method: MonteCarlo,
    credits: tuple[Credit | None, Credit | None],
    pillars: Curve | None,
    devices: Devices = None,
    progress: Progress = None,
) -> Exposure:
    """With `pillars`, it has CVA's Greeks."""
    check_size("paths x times", method.paths * times.size, MAX_QUANTILE_NUMBERS, "take fewer of either")
    losses = np.stack([expected_losses(*own, times) for own in zip(("credit", "own_credit"), credits, strict=True)])
    if pillars is not None and credits[0] is None:
        raise InputError("CVA's Greeks need the counterparty's credit; give credit=Credit(...), or --spread.")
    if any(credits) and times[-1] <= netting.last_payment - _SHORTFALL - DATE_TOLERANCE:
        text = f"CVA and DVA count defaults up to {times[-1]:.3g} years, but flows run to {netting.last_payment:.3g}."
        warnings.warn(text, AccuracyWarning, stacklevel=3)
    moving = movable(model, pillars or pillar_curve(model, None))
    with progress_bar("Simulating", progress) as report:
        found = simulated_exposure(moving, netting, times, losses, method, pillars is not None, devices, report)
    result = _result(found, times, method.paths, credits)
    if pillars is None:
        return result
    return dataclasses.replace(result, **cva_ladders(model, found.gradients, pillars))  # type: ignore[arg-type]


def exposure(
    model: LevyLiborModel,
    book: Priceable | Book,
    times: Any,
    method: MonteCarlo = _USUAL_PATHS,
    *,
    credit: Credit | None = None,
    own_credit: Credit | None = None,
    greeks: bool = False,
    pillars: Curve | Any = None,
    devices: Devices = None,
    progress: Progress = None,
) -> Exposure:
    """The exposure of one netting set, by the model's values. Collateral and wrong-way risk are left out.

    Args:
        times: years, labels or dates, which rise.
        credit: the counterparty's, for CVA. A default between two times takes the exposure at the later one.
        own_credit: ours, for DVA.
        greeks: give CVA's delta and vega too, by automatic differentiation.
        pillars: of that delta, as in `greeks`.
    """
    check_model(model)
    check_method(method, MonteCarlo)
    require_paths(method, "An exposure")
    require_float64("exposure", model.forwards)
    refuse_transforming("exposure", "ask for greeks=True")
    device_mesh(devices)
    years = checked_times(model, times)
    holdings = holdings_of(model, book)
    buckets = pillar_curve(model, pillars) if greeks else None
    netting = netting_set_of(model, holdings)
    return exposure_of(model, netting, years, method, (credit, own_credit), buckets, devices, progress)

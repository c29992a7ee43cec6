"""Counterparty exposure and CVA of a netting set. See docs/exposure.md."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.dates.labels import (
    all_to_years,
    is_whole_months,
    label_parts,
    length_in_years,
    tenor_label,
    to_years,
)
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.paths.exposure.estimator import Request, SimulatedExposure, simulated_exposure
from levylibor_jax.engines.paths.exposure.netting import NettingSet, netting_set_of
from levylibor_jax.engines.paths.exposure.quadrature import quadrature_of
from levylibor_jax.engines.paths.settings import MonteCarlo, require_paths
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.movable import pillar_curve
from levylibor_jax.model.term_structure import DATE_TOLERANCE, rates_only
from levylibor_jax.risk.credit import Credit, check_credit, expected_losses
from levylibor_jax.risk.cva_ladders import cva_ladders
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.potential_exposure import WeightedValues
from levylibor_jax.runtime.batches import Devices, device_mesh
from levylibor_jax.runtime.checks import increasing, require, require_float64, scalar
from levylibor_jax.runtime.progress import Progress, progress_bar
from levylibor_jax.runtime.values import refuse_transforming
from levylibor_jax.support.errors import InputError, warn
from levylibor_jax.support.limits import MAX_EXPOSURE_TIMES, MAX_QUANTILE_NUMBERS, check_size
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.valuation import Valuation

_USUAL_PATHS = MonteCarlo(10_000)
_USUAL_STEP = "3M"
_MOST_EXPLODED = 0.1  # of the chance beyond a quantile
_TIME_BLOCK = 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Exposure:
    """What `exposure` gives. Each figure has its standard error beside it.

    Attributes:
        times: in years. A flow that is due at one of them counts as paid.
        epe: the mean of the netting set's value where it is positive, discounted to today.
        ene: the same where it is negative, as a positive amount. So `epe - ene` is today's value of what is left.
        cva: the expected loss from the counterparty's default, up to the last flow whatever the times are; None
            without its `credit`.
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
    _distributions: list[WeightedValues | None]  # None for today, when there is just one value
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
        today = (self.epe + self.epe_stderr * np.array([[0], [-1], [1]])).T
        found = [own.quantiles(level) if own else now for own, now in zip(self._distributions, today, strict=True)]
        return np.maximum(np.transpose(found), 0.0)

    def pfe(self, level: float = 0.95) -> np.ndarray:
        """The potential future exposure: that quantile of the value under the spot measure, or 0 if that is more.

        It is in the money of each time, and is not discounted. It warns where it rests on rates that explode.
        It is NaN where they do so more often than `1 - level`.
        """
        quantiles = self._quantiles(level)[0]
        chances = np.array([own.explosion_chance if own else 0.0 for own in self._distributions])
        if (material := chances > _MOST_EXPLODED * (1 - level)).any():
            warn(
                f"From {self.times[np.argmax(material)]:.3g} years on, this model's rates explode, with a chance of up "
                f"to {chances.max():.1%}. The PFE counts that, and is left empty where it lies among those paths. "
                "For a model whose rates do not, calibrate with --flat-vol-above."
            )
        return quantiles

    def pfe_stderr(self, level: float = 0.95) -> np.ndarray:
        """From the count of paths alone. It leaves out the error of the regressions."""
        quantile, below, above = self._quantiles(level)
        return np.where(np.isnan(above), quantile - below, (above - below) / 2)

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


def _request(
    model: LevyLiborModel, netting: NettingSet, times: np.ndarray, credits: Sequence[Credit | None]
) -> Request:
    """The times, among those at which CVA reads the exposure."""
    if not any(credits):
        return Request(times, np.zeros((2, times.size)), np.arange(times.size))
    rule = quadrature_of(rates_only(model), netting)
    losses = np.stack([expected_losses(credit, rule.edges) for credit in credits])
    # Filled up, so that netting sets share compiled code.
    filling = -(times.size + rule.times.size) % _TIME_BLOCK
    every = np.concatenate([times, rule.times, np.full(filling, max([times[-1], *rule.times[-1:]]))])
    order = np.argsort(every, kind="stable")
    losses = np.pad(losses, ((0, 0), (times.size, filling)))
    return Request(every[order], losses[:, order], np.argsort(order)[: times.size])


def _value_today(valuation: Valuation) -> float | None:
    """None if some trade is simulated."""
    held = [number for number, notional in enumerate(valuation.notionals) if notional.any()]
    if set(held) & set(valuation.places):
        return None
    return float(
        sum(np.sum(valuation.notionals[own] * np.asarray(valuation.fast[own].values(valuation.engine))) for own in held)
    )


def _result(
    found: SimulatedExposure, request: Request, paths: int, credits: Sequence[Credit | None], today: float | None
) -> Exposure:
    check_resolved(found.means.exposures, "The simulation", "widen the density, and check that the payoff is finite")
    miss, noise = _mean_and_stderr(found.means.deflators, paths)
    if np.any(np.abs(miss) > 5 * noise + 2e-4):
        warn("Rare paths dominate, so the exposure's standard errors are unreliable; use more paths.")
    times = request.times[request.reported]
    exposures, errors = _mean_and_stderr(np.asarray(found.means.exposures)[..., request.reported], paths)
    if today is not None:
        exposures[:, 0] = today, -today
        errors[:, 0] = 0.0
    epe, ene = np.maximum(exposures, 0.0)
    held, noise = _mean_and_stderr(np.asarray(found.means.held_weights)[:, request.reported], paths)
    # Their mean is 1. Within its noise the sample's own is the better base, and beyond that explosions took the rest.
    whole_weights = np.maximum(held, 1 - 2 * noise)
    by_time = zip(times, *found.distribution, whole_weights, noise * (whole_weights > held), strict=True)
    distributions = [WeightedValues(*own) if time > DATE_TOLERANCE else None for time, *own in by_time]
    adjustments: dict[str, Any] = {}
    by_party = zip(("cva", "dva"), credits, *_mean_and_stderr(found.means.adjustments, paths), strict=True)
    for name, credit, value, stderr in by_party:
        adjustments |= {} if credit is None else {name: max(float(value), 0.0), f"{name}_stderr": float(stderr)}
    return Exposure(times, epe, errors[0], ene, errors[1], distributions, **adjustments)


def even_times(model: LevyLiborModel, step: Any, until: float) -> np.ndarray:
    """From today, until nothing is left. On an index they are dates."""
    length = length_in_years("--step", step)
    check_size("times", math.ceil(until / length), MAX_EXPOSURE_TIMES, "take longer steps")
    times = length * np.arange(math.ceil(until / length) + 2)
    if model.index is not None and is_whole_months(length):
        times = np.array([to_years("--step", f"{round(12 * time)}M", model.valuation_date) for time in times])
    return np.append(times[times < until - DATE_TOLERANCE], until)


def exposure_of(
    model: LevyLiborModel,
    book: Priceable | Book,
    times: Any,
    method: MonteCarlo,
    credits: tuple[Credit | None, Credit | None],
    pillars: Curve | None,
    *,
    step: Any = _USUAL_STEP,
    devices: Devices = None,
    progress: Progress = None,
) -> Exposure:
    """With `pillars`, it has CVA's Greeks. With no `times`, they lie a `step` apart."""
    for name, credit in zip(("credit", "own_credit"), credits, strict=True):
        check_credit(name, credit)
    if pillars is not None and credits[0] is None:
        raise InputError("CVA's Greeks need the counterparty's credit; give credit=Credit(...), or --spread.")
    valuation = Valuation.of(model, book, pillars=pillars)
    netting = netting_set_of(model, list(zip(valuation.claims, valuation.notionals, strict=True)))
    years = checked_times(model, even_times(model, step, netting.last_payment) if times is None else times)
    check_size("paths x times", method.paths * years.size, MAX_QUANTILE_NUMBERS, "take fewer of either")
    request = _request(model, netting, years, credits)
    with progress_bar("Simulating", progress) as report:
        found = simulated_exposure(valuation.moving, netting, request, method, pillars is not None, devices, report)
    today = _value_today(valuation) if years[0] <= DATE_TOLERANCE else None
    result = _result(found, request, method.paths, credits, today)
    if pillars is None or found.gradient is None:
        return result
    return dataclasses.replace(result, **cva_ladders(model, found.gradient.samples, pillars))  # type: ignore[arg-type]


@usual_promotion()
def exposure(
    model: LevyLiborModel,
    book: Priceable | Book,
    times: Any = None,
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
        times: of the profiles: years, labels or dates, which rise. By default every quarter until the last flow.
        credit: the counterparty's, for CVA.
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
    buckets = pillar_curve(model, pillars, math.inf) if greeks else None
    return exposure_of(model, book, times, method, (credit, own_credit), buckets, devices=devices, progress=progress)

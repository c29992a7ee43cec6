"""Counterparty exposure and CVA of a netting set. See docs/exposure.md."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from levylibor_jax.claims.claim import Claim
from levylibor_jax.curves.curve import Curve
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.gradient import mean_and_stderr
from levylibor_jax.engines.paths.exposure.estimator import (
    SimulatedExposure,
    simulated_exposure,
    simulated_shares,
)
from levylibor_jax.engines.paths.exposure.layout import NettingLayout, sizes_for
from levylibor_jax.engines.paths.exposure.netting import netting_set_of
from levylibor_jax.engines.paths.exposure.profiles import ADJUSTMENTS
from levylibor_jax.engines.paths.exposure.requests import largest
from levylibor_jax.engines.paths.settings import MonteCarlo, require_paths
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.movable import pillar_curve
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.risk.collateral import Collateral
from levylibor_jax.risk.credit import Credit
from levylibor_jax.risk.cva_ladders import cva_ladders
from levylibor_jax.risk.exposure_results import Change, Exposure
from levylibor_jax.risk.exposure_times import checked_times, even_times, request_for
from levylibor_jax.risk.parties import Parties
from levylibor_jax.risk.potential_exposure import WeightedValues
from levylibor_jax.runtime.batches import Devices, device_mesh
from levylibor_jax.runtime.checks import require_float64
from levylibor_jax.runtime.progress import Progress, progress_bar
from levylibor_jax.runtime.values import refuse_transforming
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.errors import InputError, warn
from levylibor_jax.support.limits import MAX_QUANTILE_NUMBERS, check_size
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.valuation import Valuation

_USUAL_PATHS = MonteCarlo(10_000)
_USUAL_STEP = "3M"
# Sets with up to this many trades with options are filled up to one size, as compiling would take longer than they run.
_SMALL_SET = 30


def _mean_and_stderr(means: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    return means[0], np.sqrt(np.maximum(means[1] - means[0] ** 2, 0.0) / (paths - 1))


def _holdings(valuation: Valuation) -> list[tuple[Claim, np.ndarray]]:
    """Futures are left out."""
    pairs = list(zip(valuation.claims, valuation.notionals, strict=True))
    if count := sum(np.count_nonzero(notional) for claim, notional in pairs if claim.futures is not None):
        warn(f"The exposure leaves out the futures ({count}), as an exchange margins them every day.")
    return [(claim, notional * (claim.futures is None)) for claim, notional in pairs]


def _value_today(valuations: Sequence[Valuation]) -> float | None:
    """None if some trade is simulated."""
    total = 0.0
    for valuation in valuations:
        for number, (claim, notional) in enumerate(zip(valuation.fast, valuation.notionals, strict=True)):
            if notional.any() and number in valuation.places:
                return None
            if notional.any() and valuation.claims[number].futures is None:
                total += float(np.sum(notional * np.asarray(claim.values(valuation.engine))))
    return total


def _profiles(found: SimulatedExposure, view: int, layout: NettingLayout, count: int, today: float | None) -> Exposure:
    """At the first `count` of the reported times."""
    paths = layout.method.paths
    reported = np.asarray(layout.reading.reported)[:count]
    times = layout.line.times[reported]
    exposures, errors = _mean_and_stderr(np.asarray(found.means.exposures)[:, view][..., reported], paths)
    if today is not None:
        exposures[:, 0] = today, -today
        errors[:, 0] = 0.0
    epe, ene = np.maximum(exposures, 0.0)
    held, noise = _mean_and_stderr(np.asarray(found.means.held_weights)[:, reported], paths)
    # Their mean is 1. Within its noise the sample's own is the better base, and beyond that explosions took the rest.
    whole_weights = np.maximum(held, 1 - 2 * noise)
    values, weights, _ = found.distribution
    by_time = zip(times, values[view], weights, whole_weights, noise * (whole_weights > held), strict=False)
    distributions = [WeightedValues(*values) if time > DATE_TOLERANCE else None for time, *values in by_time]
    return Exposure(
        times, epe, errors[0], ene, errors[1], np.asarray(layout.reading.discounts)[reported], distributions
    )


def _check_paths(found: SimulatedExposure, paths: int) -> None:
    check_resolved(found.means.exposures, "The simulation", "widen the density, and check that the payoff is finite")
    miss, noise = _mean_and_stderr(found.means.deflators, paths)
    if np.any(np.abs(miss) > 5 * noise + 2e-4):
        warn("Rare paths dominate, so the exposure's standard errors are unreliable; use more paths.")


def _adjustments(by_path: Float[AnyArray, "adjustment path"], names: list[str]) -> dict[str, Change]:
    means, errors = (figure.tolist() for figure in mean_and_stderr(np.transpose(by_path)))
    found = dict(zip(ADJUSTMENTS, map(Change, means, errors), strict=True))
    return {name: found[name] for name in names}


def _shares(layout: NettingLayout, adjustments: AnyArray, devices: Devices, progress: Progress) -> np.ndarray:
    with usual_promotion(), progress_bar("Allocating", progress) as report:
        return simulated_shares(layout, adjustments, devices, report)


class ExposureRun:
    """A netting set, resolved and ready to simulate.

    With `pillars`, it gives CVA's Greeks. With no `times`, they lie a `step` apart.
    """

    def __init__(
        self,
        model: LevyLiborModel,
        book: Priceable | Book,
        times: Any,
        method: MonteCarlo,
        parties: Parties,
        pillars: Curve | None,
        *,
        added: Priceable | Book | None = None,
        step: Any = _USUAL_STEP,
    ) -> None:
        if pillars is not None and parties.credit is None:
            raise InputError("CVA's Greeks need the counterparty's credit; give credit=Credit(...), or --spread.")
        self.model = model
        self.method = method
        self.parties = parties
        self.pillars = pillars
        self.valuations = [Valuation.of(model, held, pillars=pillars) for held in (book, added) if held is not None]
        # The set as it is, and then with any added trades.
        self.nettings = [
            netting_set_of(model, holdings) for holdings in itertools.accumulate(map(_holdings, self.valuations))
        ]
        whole = self.nettings[-1]
        self.times = checked_times(model, even_times(model, step, whole.last_payment) if times is None else times)
        check_size("paths x times", method.paths * self.times.size, MAX_QUANTILE_NUMBERS, "take fewer of either")
        self.request = request_for(model, self.nettings, self.times, parties)
        self.sizes = sizes_for(model, whole, self.request, method)

    @property
    def is_small(self) -> bool:
        return len(self.nettings[-1].strips) + len(self.nettings[-1].rights) <= _SMALL_SET

    def result(self, devices: Devices = None, progress: Progress = None) -> Exposure:
        runs = [self._simulated(number, devices, progress) for number in range(len(self.nettings))]
        collateral = self.parties.collateral
        if collateral and not collateral.independent_amount and not any(run.means.margin_calls for _, run in runs):
            plain = self._without_collateral().result(devices, progress)
            return dataclasses.replace(plain, uncollateralised=plain)
        found, *with_added = (self._exposure(number, *run, devices, progress) for number, run in enumerate(runs))
        if not with_added:
            return found
        before, after = (run.distribution.adjustments for _, run in runs)
        return dataclasses.replace(
            found, with_added=with_added[0], changes=_adjustments(after - before, self.parties.adjustments)
        )

    def _without_collateral(self) -> "ExposureRun":
        """For an agreement under which nothing is ever posted. Its steps would change the noise, and nothing else."""
        plain = copy.copy(self)
        plain.parties = dataclasses.replace(self.parties, collateral=None)
        plain.request = request_for(self.model, self.nettings, self.times, plain.parties)
        plain.sizes = sizes_for(self.model, self.nettings[-1], plain.request, self.method)
        return plain

    def _simulated(self, number: int, devices: Devices, progress: Progress) -> tuple[NettingLayout, SimulatedExposure]:
        nettings = (self.nettings[number], self.nettings[-1])
        layout = NettingLayout(self.valuations[0].moving, *nettings, self.request, self.method, self.sizes)
        with progress_bar("Simulating", progress) as report:
            return layout, simulated_exposure(layout, self.pillars is not None, devices, report)

    def _exposure(
        self, number: int, layout: NettingLayout, found: SimulatedExposure, devices: Devices, progress: Progress
    ) -> Exposure:
        _check_paths(found, self.method.paths)
        today = _value_today(self.valuations[: number + 1]) if self.times[0] <= DATE_TOLERANCE else None
        by_path = found.distribution.adjustments
        figures: dict[str, Any] = {"_allocate": functools.partial(_shares, layout, by_path, devices, progress)}
        for name, (value, stderr) in _adjustments(by_path, self.parties.adjustments).items():
            figures |= {name: max(value, 0.0), f"{name}_stderr": stderr}
        if (collateral := self.parties.collateral) is not None:
            figures["uncollateralised"] = _profiles(found, 1, layout, self.times.size, today)
            today = None if today is None else collateral._left_of(today)
        if self.pillars is not None and found.gradient is not None:
            figures |= cva_ladders(self.model, found.gradient.samples, self.pillars)
        return dataclasses.replace(_profiles(found, 0, layout, self.times.size, today), **figures)


def share_programs(runs: Sequence[ExposureRun]) -> None:
    """Fill up the small sets to one size: those with collateral, and those without."""
    for has_collateral in (False, True):
        alike = [run for run in runs if run.is_small and bool(run.parties.collateral) == has_collateral]
        sizes = [run.sizes for run in alike]
        for run in alike:
            run.sizes = largest(sizes)


@usual_promotion()
def exposure(
    model: LevyLiborModel,
    book: Priceable | Book,
    times: Any = None,
    method: MonteCarlo = _USUAL_PATHS,
    *,
    credit: Credit | None = None,
    own_credit: Credit | None = None,
    collateral: Collateral | None = None,
    funding_spread: float | None = None,
    added: Priceable | Book | None = None,
    greeks: bool = False,
    pillars: Curve | Any = None,
    devices: Devices = None,
    progress: Progress = None,
) -> Exposure:
    """The exposure of one netting set, by the model's values. Defaults are independent of the rates.

    Args:
        times: of the profiles: years, labels or dates, which rise. By default every quarter until the last flow.
        credit: the counterparty's, for CVA.
        own_credit: ours, for DVA.
        funding_spread: ours over the discount curve, for the cost and the benefit of funding.
        added: new trades. The result has the `changes` that they would make.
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
    parties = Parties(credit, own_credit, collateral, funding_spread)
    return ExposureRun(model, book, times, method, parties, buckets, added=added).result(devices, progress)

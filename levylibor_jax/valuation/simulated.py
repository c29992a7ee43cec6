"""Claims by simulation. Their prices and their gradient share exercise rules and random numbers."""

import operator
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.coupon_blocks import linear_values
from levylibor_jax.engines.checks import check_resolved
from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.engines.paths.european.estimator import estimate_parts, parts_by_sample
from levylibor_jax.engines.paths.european.gradients import gradient_of_parts
from levylibor_jax.engines.paths.exercise.batches import Batch, batches_of
from levylibor_jax.engines.paths.exercise.estimator import (
    WIDE_SHARE,
    ExerciseEstimate,
    estimate_rights,
    plus_amount,
    rights_by_sample,
)
from levylibor_jax.engines.paths.exercise.gradients import gradient_of_rights
from levylibor_jax.engines.paths.gradients import SAMPLES
from levylibor_jax.engines.paths.plan import Part
from levylibor_jax.engines.paths.sampling import Estimate
from levylibor_jax.engines.paths.settings import MonteCarlo, refuse_tracing_to_stderr
from levylibor_jax.model.drivers import regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.progress import Progress, part_of, progress_bar
from levylibor_jax.runtime.threads import lazy
from levylibor_jax.runtime.traced_checks import collecting_checks, voided
from levylibor_jax.runtime.values import array_module, is_traced, rows_of, summed_to, to_device
from levylibor_jax.support.arrays import BP, AnyArray, altered
from levylibor_jax.support.errors import InputError, warn

_BY_DATE = ("exercise_times", "exercise_chance", "boundary")


def simulated_parts(claim: Claim) -> tuple[Part, ...]:
    return (*claim.options, *claim.scripts)


class SimulatedClaims:
    """Nothing is drawn until it is asked for, and then only once."""

    def __init__(
        self,
        model: LevyLiborModel,
        claims: Sequence[Claim],
        method: MonteCarlo,
        devices: Devices = None,
        progress: Progress = None,
    ) -> None:
        if claims:
            refuse_tracing_to_stderr(method)
        self.given = model
        self.claims = claims
        self.method = method
        self.devices = devices
        self.progress = progress

    @lazy
    def model(self) -> LevyLiborModel:
        return for_compiling(self.given)

    @lazy
    def _fitted(self) -> tuple[list[Batch], Array | bool]:
        """With whether they have passed the checks that tracing puts off."""
        if not (rights := [right for claim in self.claims for right in claim.rights]):
            return [], True
        with collecting_checks() as checks, progress_bar("Fitting exercise rules") as report:
            batches = batches_of(self.model, rights, self.method, report)
        return batches, checks.all_passed()

    @property
    def batches(self) -> list[Batch]:
        """The callables, with their exercise rules."""
        return self._fitted[0]

    @lazy
    def _drawn(self) -> tuple[list[Estimate], int]:
        batches, passed = self._fitted
        parts = [part for claim in self.claims for part in simulated_parts(claim)]
        of_parts: list[Estimate] = []
        of_rights = None
        counts = [0, 0]
        stages = bool(parts) + bool(batches)
        with collecting_checks() as checks, progress_bar("Simulating", self.progress) as report:
            if parts:
                method = _for_each_part(self.method, self.claims)
                of_parts, counts[0] = estimate_parts(
                    self.model, parts, method, self.devices, part_of(report, 0, stages)
                )
            if batches:
                # The index tells which of its programs the Europeans can share.
                model = altered(self.model, index=self.given.index)
                last_stage = part_of(report, stages - 1, stages)
                of_rights, counts[1] = estimate_rights(model, batches, self.method, self.devices, last_stage)

        found = []
        first = 0
        for claim in self.claims:
            linear = np.zeros(()) if claim.linear is None else linear_values(self.model, claim.linear)
            if of_rights is not None and claim.rights:
                estimate = _of_callables(claim, linear, rows_of(of_rights, slice(first, first + len(claim.rights))))
                first += len(claim.rights)
            else:
                estimate = _summed(claim, linear, [of_parts.pop(0) for _ in simulated_parts(claim)])
            found.append(_voided(estimate, claim.passed & passed & checks.all_passed()))
            check_resolved(found[-1].price, "The simulation", "widen the density, and check that the payoff is finite")
        _warn_of_doubts(found, self.method)
        return found, max(counts)

    @property
    def estimates(self) -> list[Estimate]:
        """One for each claim, with its linear flows."""
        return self._drawn[0]

    @property
    def paths(self) -> int:
        """The most that any claim has taken."""
        return self._drawn[1]

    def by_sample(self) -> Iterator[Float[np.ndarray, "sample *trade"]]:
        """Each claim's price on independent samples of the paths. A nearby model shares their random numbers."""
        parts = [part for claim in self.claims for part in simulated_parts(claim)]
        of_parts = iter(parts_by_sample(self.model, parts, self.method) if parts else [])
        of_rights = iter(rights_by_sample(self.batches, self.method).T if self.batches else [])
        for claim in self.claims:
            terms = [np.moveaxis(next(of_parts), 0, -1) for _ in simulated_parts(claim)]
            if claim.rights:
                terms.append(np.reshape([next(of_rights) for _ in claim.rights], (*claim.shape, -1)))
            if claim.linear is not None:
                terms.append(np.asarray(linear_values(self.model, claim.linear))[..., None])
            total = sum(terms, np.zeros((*claim.shape, SAMPLES)))
            check_resolved(total, "The simulation", "widen the density, and check that the payoff is finite")
            yield np.moveaxis(total, -1, 0)

    def gradient(
        self, moving: LevyLiborModel, notionals: Sequence[np.ndarray], of_exotics: Gradient | None = None
    ) -> Gradient | None:
        """Differentiate all but their linear flows. `of_exotics` is the rights' and scripts' part, if that is known."""
        held = list(zip(self.claims, notionals, strict=True))
        parts_of = simulated_parts if of_exotics is None else operator.attrgetter("options")
        parts = [(part, notional) for claim, notional in held for part in parts_of(claim)]
        if not (parts or self.batches or of_exotics):
            return None
        _check_jumps(self.given)
        terms = [gradient_of_parts(moving, parts, self.method)] if parts else []
        if of_exotics is not None:
            terms.append(of_exotics)
        elif self.batches:
            of_rights = np.concatenate([notional.ravel() for claim, notional in held if claim.rights])
            terms.append(gradient_of_rights(moving, self.batches, of_rights, self.method))
        gradient = added(terms)
        check_resolved(gradient.value, "The simulation", "widen the density, and check that the payoff is finite")
        if self.method.stderr is None:
            return gradient
        # The prices rest on more paths than the gradient.
        return gradient._replace(
            value=gradient.value + self._value_without_linear_flows(notionals) - gradient.value.mean()
        )

    def _value_without_linear_flows(self, notionals: Sequence[np.ndarray]) -> float:
        total = 0.0
        for claim, notional, found in zip(self.claims, notionals, self.estimates, strict=True):
            linear = 0.0 if claim.linear is None else linear_values(self.model, claim.linear)
            total += np.sum(notional * (np.asarray(found.price) - linear))
        return total


def _check_jumps(model: LevyLiborModel) -> None:
    for index, factor in enumerate(model.factors):
        if factor.has_jumps and any(driver.moment(4) == 0 for driver in regimes(factor)):
            raise InputError(
                f"factors[{index}] never jumps, so no path shows the effect of its intensity; use Brownian."
            )


def _for_each_part(method: MonteCarlo, claims: Sequence[Claim]) -> MonteCarlo:
    """The errors of a claim's parts are added, so each may have only its share."""
    if method.stderr is None:
        return method
    return altered(method, stderr=method.stderr / max(len(simulated_parts(claim)) for claim in claims))


def _summed(claim: Claim, linear: AnyArray, parts: list[Estimate]) -> Estimate:
    """The errors of several parts are added, which bounds that of their sum."""
    price = summed_to(claim.shape, [part.price for part in parts] + [linear] * (claim.linear is not None))
    stderr = summed_to(claim.shape, [part.stderr for part in parts] or [np.zeros(())])
    if len(parts) == 1 and parts[0].reliable.shape == claim.shape:
        return Estimate(price, stderr, parts[0].reliable)
    xp = array_module(price)
    reliable = xp.isfinite(xp.asarray(price))
    for part in parts:
        reliable = reliable & xp.asarray(part.reliable)
    return Estimate(price, stderr, to_device(reliable))


def _of_callables(claim: Claim, linear: AnyArray, flat: ExerciseEstimate) -> Estimate:
    needed = [right.swaps.needed for right in claim.rights]
    dates = max(live.size if is_traced(live) else live.sum() for live in needed)
    columns = vars(flat) | {name: getattr(flat, name)[:, :dates] for name in _BY_DATE}
    shaped = ExerciseEstimate(**{name: x.reshape(claim.shape + x.shape[1:]) for name, x in columns.items()})
    return to_device(plus_amount(shaped, array_module(shaped, linear).asarray(linear)))


def _voided(result: Estimate, passed: Array | bool) -> Estimate:
    if passed is True:
        return result

    def void(x: Array) -> Array:
        fine = passed if x.ndim == result.price.ndim else array_module(passed).asarray(passed)[..., None]
        return x & fine if x.dtype == bool else voided(x, fine)

    return jax.tree.map(void, result)


def _warn_of_doubts(found: list[Estimate], method: MonteCarlo) -> None:
    if method.stderr is not None and not method._draws_every_path:
        _warn(
            [np.asarray(result.stderr) > method.stderr * (1 + 1e-9) for result in found],
            f"The standard error is still over {method.stderr / BP:g} bp of notional for {{}} prices (see .stderr), "
            f"with at most {method.paths:,} paths. Allow more paths, or ask for less.",
        )
    _warn(
        [~array_module(result).asarray(result.reliable) for result in found],
        "The standard error is unreliable for {} prices (see .reliable): rare paths dominate. "
        "Use more paths, or temper the right tail.",
    )
    _warn(
        [result.wide_gap for result in found if isinstance(result, ExerciseEstimate)],
        f"The bounds are over {WIDE_SHARE:.1%} of the right's value apart for {{}} callables (see .wide_gap). "
        "Give the rule more paths or better regressors, or the dual bound more inner paths.",
    )


def _warn(flags: list[AnyArray], text: str) -> None:
    if not is_traced(flags) and (count := sum(np.sum(np.asarray(x)) for x in flags)):
        warn(text.format(f"{count} of {sum(map(np.size, flags))}"))

"""A claim by a fast engine: its values, and the exact gradient of positions in such claims."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.coupon_blocks import linear_gradient
from levylibor_jax.claims.linear import Futures, Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.analytic.expansion.method import Expansion
from levylibor_jax.engines.analytic.fourier.correction import left_over
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.futures import futures_gradient
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.present_values import OptionPricer, present_values
from levylibor_jax.engines.checks import check_resolved
from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.marks.matching import Marks
from levylibor_jax.marks.residuals import Residuals
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import gradient_from
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.progress import Progress, part_of, progress_bar
from levylibor_jax.runtime.threads import lazy
from levylibor_jax.runtime.traced_checks import voided
from levylibor_jax.runtime.values import is_on_this_machine, summed_to
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.errors import warn

_ROUNDING = 1e-9
# An error is material from this share of the price, and this share of the notional.
_MATERIAL_SHARE, _MATERIAL_AMOUNT = 0.1, 1e-5

# A part of a claim, with the notionals of its trades.
HeldPart = tuple[OptionPricer | Linear | Futures, np.ndarray]


class FastClaim:
    """The parts of a claim that need no paths. Their smiles are kept, for values, marks and Greeks alike."""

    def __init__(self, model: LevyLiborModel, claim: Claim, engine: FastMethod) -> None:
        self.model = model
        self.claim = claim
        self.pricers = [OptionPricer(model, options, engine) for options in claim.options]
        self.engine = engine
        self.linear = [part for part in (claim.linear, claim.futures) if part is not None]

    @lazy
    def linear_values(self) -> list[AnyArray]:
        return [present_values(self.model, part, self.engine) for part in self.linear]

    def values(self, method: FastMethod, devices: Devices = None, progress: Progress = None) -> Array:
        of_options = [pricer.values(method, devices, progress) for pricer in self.pricers]
        engine = method._engine()
        if type(engine) is Expansion:
            for options, marked_values in zip(self.claim.options, of_options, strict=True):
                _warn_of_negative_prices(options, marked_values)
        if isinstance(method, Fourier) and method.order and devices is None:
            for pricer, marked_values in zip(self.pricers, of_options, strict=True):
                _warn_of_large_corrections(pricer, marked_values)
        values = summed_to(self.claim.shape, [*of_options, *self.linear_values] or [np.zeros(())])
        if isinstance(engine, Fourier):
            check_resolved(
                values, f"Fourier(resolution={engine.resolution})", "raise the resolution or widen the density"
            )
        return voided(values, self.claim.passed)

    def positions(self, notional: np.ndarray) -> list[HeldPart]:
        parts: list[OptionPricer | Linear | Futures] = [*self.pricers, *self.linear]
        return [(part, notional) for part in parts]


def _warn_of_negative_prices(options: Options, values: Array) -> None:
    if not is_on_this_machine((options, values)):
        return
    is_bought = np.all(np.asarray(options.weight) >= 0) and np.all(np.asarray(options.sign) != 0)
    if is_bought and (least := np.min(np.asarray(values), initial=0.0)) < -_ROUNDING:
        warn(
            f"The expansion gives {np.sum(np.asarray(values) < -_ROUNDING)} of {values.size} options a negative price, "
            f"down to {least:.3g}: the jumps are too large for it at that expiry. Use Fourier(), the default."
        )


def _warn_of_large_corrections(pricer: OptionPricer, values: AnyArray) -> None:
    """A grid goes unchecked, as that would double its time."""
    if pricer.is_grid or not is_on_this_machine(values):
        return
    errors = np.asarray(left_over(values - pricer.uncorrected_values(), values))
    is_material = errors > np.maximum(_MATERIAL_SHARE * np.abs(values), _MATERIAL_AMOUNT)
    if is_material.any():
        share = np.max(errors[is_material] / np.maximum(np.abs(values), errors)[is_material])
        warn(
            f"Fourier's price of {is_material.sum()} of {values.size} options may be off, by up to about {share:.0%}: "
            "the rates' own moves matter too much there. Ask diagnose which, or use MonteCarlo()."
        )


class ExactTerms(NamedTuple):
    """A gradient with the residuals held fixed, in terms that are yet to be added."""

    gradients: list[Gradient]
    in_residuals: list[Residuals]  # if the method is marked


def exact_terms(
    moving: LevyLiborModel, positions: Sequence[HeldPart], method: FastMethod, less: FastMethod | None = None
) -> ExactTerms:
    """Differentiate the positions' value by a method, or what that adds to their options' value by `less`."""
    found = ExactTerms([], [])
    with progress_bar("Differentiating") as report:
        for number, (part, notional) in enumerate(positions):
            if isinstance(part, Linear):
                value, in_rates = linear_gradient(moving, part, notional)
                found.gradients.append(Gradient.exact(value, gradient_from(moving, in_rates)))
                continue
            if isinstance(part, Futures):
                found.gradients.append(futures_gradient(moving, part, notional))
                continue
            terms = [(method, notional)] + ([] if less is None else [(less, -notional)])
            gradient, in_residuals = part.blocks.gradient(moving, terms, part_of(report, number, len(positions)))
            found.gradients.append(gradient)
            found.in_residuals.extend([] if in_residuals is None else [in_residuals])
    return found


def with_quotes_held(moving: LevyLiborModel, marks: Marks, *terms: ExactTerms) -> list[Gradient]:
    """The terms, and the one that comes from the residuals as they move to keep the quotes matched."""
    gradients = [gradient for term in terms for gradient in term.gradients]
    if in_residuals := [cotangent for term in terms for cotangent in term.in_residuals]:
        gradients.append(marks.pulled_to_model(moving, added(in_residuals)))
    return gradients

"""Derivatives of a book's value in small moves of everything that it depends on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.coupon_blocks import linear_slopes, linear_values
from levylibor_jax.claims.linear import Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.curves.curve import Curve
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.exercise.batches import Batch
from levylibor_jax.engines.exercise.gradients import gradients_of_rights
from levylibor_jax.engines.marking.residuals import Residuals
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.option_blocks import OptionBlocks
from levylibor_jax.engines.simulation.estimator import Estimate
from levylibor_jax.engines.simulation.gradients import Derivatives, gradients_of_parts
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.model.drivers import regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import gradient_from, movable
from levylibor_jax.model.term_structure import undated
from levylibor_jax.support.arrays import AnyArray, altered
from levylibor_jax.support.blocks import added
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.progress import part_of, progress_bar
from levylibor_jax.trades.book import Book, claims_in_blocks
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.estimating import batches_with_rules, simulated_claims, simulated_parts
from levylibor_jax.valuation.routing import Method, exact_parts, fast_method, needs_simulation

# Parts of claims, with their notionals.
Positions = Sequence[tuple[Options | Linear, np.ndarray]]


class Slopes(NamedTuple):
    """A total value and its gradient, in the model as `movable` gives it. By simulation there are several samples."""

    values: list[Any]
    gradients: list[Any]
    ageing: list[Any]  # the slope as today moves on


class ExactTerms(NamedTuple):
    terms: list[Derivatives]  # of each position
    in_residuals: list[Residuals]  # of each in options, if the method is marked


class Holding(NamedTuple):
    claim: Claim
    notional: np.ndarray  # in the shape of the claim


def holdings_of(model: LevyLiborModel, product: Priceable | Book) -> list[Holding]:
    """Long lists come in blocks."""
    product, claims = claims_in_blocks(product, model)
    notionals: Sequence[AnyArray] = product.notionals if isinstance(product, Book) else [1.0]
    pairs = zip(claims, notionals, strict=True)
    return [Holding(claim, np.broadcast_to(notional, claim.shape)) for claim, notional in pairs]


def flat_values(holdings: Sequence[Holding], values: Sequence[AnyArray]) -> np.ndarray:
    """One for each trade, times its notional."""
    return np.concatenate([np.ravel(own.notional * np.asarray(x)) for own, x in zip(holdings, values, strict=True)])


def positions_of(holdings: Sequence[Holding]) -> Positions:
    """Their options and linear flows, for a fast method."""
    return [(part, notional) for claim, notional in holdings for part in exact_parts(claim)]


def fast_positions(holdings: Sequence[Holding], method: Method) -> Positions:
    return positions_of([own for own in holdings if not needs_simulation(own.claim, method)])


def linear_positions(holdings: Sequence[Holding]) -> list[tuple[Linear, np.ndarray]]:
    return [(claim.linear, notional) for claim, notional in holdings if claim.linear is not None]


def exact_derivatives(
    model: LevyLiborModel, positions: Positions, method: FastMethod, gaps: bool = False
) -> ExactTerms:
    """`gaps` is as in `OptionBlocks`."""
    terms = []
    in_residuals = []
    with progress_bar("Differentiating") as report:
        for number, (part, notional) in enumerate(positions):
            if isinstance(part, Linear):
                value, in_rates = linear_slopes(model, part, notional)
                terms.append(Derivatives(value, gradient_from(undated(model), in_rates), np.zeros(())))
                continue
            blocks = OptionBlocks(model, part, method, np.asarray(notional)[None], gaps)
            found = blocks.slopes(part_of(report, number, len(positions)))
            terms.append(Derivatives(found.value, found.gradient, found.ageing))
            in_residuals += [] if found.residuals is None else [found.residuals]
    return ExactTerms(terms, in_residuals)


def check_jumps(model: LevyLiborModel) -> None:
    for index, factor in enumerate(model.factors):
        if factor.has_jumps and any(driver.moment(4) == 0 for driver in regimes(factor)):
            raise InputError(
                f"factors[{index}] never jumps, so no path shows the effect of its intensity; use Brownian."
            )


def slopes_of(
    model: LevyLiborModel,
    holdings: list[Holding],
    method: Method,
    simulation: MonteCarlo,
    pillars: Curve,
    batches: Sequence[Batch] | None = None,
    estimates: Sequence[Estimate] | None = None,
) -> Slopes:
    """What has no fast method goes by `simulation`, unless `method` is one itself.

    `batches` and `estimates` are those of the simulated claims, if they are at hand.
    """
    check_method(method, FastMethod, MonteCarlo)
    check_method(simulation, MonteCarlo)
    simulation = method if isinstance(method, MonteCarlo) else simulation
    moving = movable(model, pillars)
    simulated = [own for own in holdings if needs_simulation(own.claim, method)]
    positions = [*fast_positions(holdings, method), *linear_positions(simulated)]
    exact = exact_derivatives(moving, positions, fast_method(method)).terms
    parts = [(part, notional) for claim, notional in simulated for part in simulated_parts(claim)]
    rights = [right for own in simulated for right in own.claim.rights]
    if parts or rights:
        check_jumps(model)
    drawn = [gradients_of_parts(moving, parts, simulation)] if parts else []
    simulation = altered(simulation, upper_bound=False)
    claims = [own.claim for own in simulated]
    batches = batches or batches_with_rules(model, claims, simulation)
    if rights:
        notionals = np.concatenate([own.notional.ravel() for own in simulated if own.claim.rights])
        drawn.append(gradients_of_rights(moving, batches, notionals, simulation))
    if drawn and simulation.stderr is not None:
        estimates = estimates or simulated_claims(model, claims, simulation, batches=batches).estimates
        drawn = at_prices(model, simulated, estimates, drawn)
    return slopes_from(exact, drawn)


def at_prices(
    model: LevyLiborModel, holdings: Sequence[Holding], estimates: Sequence[Estimate], drawn: list[list[Derivatives]]
) -> list[list[Derivatives]]:
    """Samples of the holdings' slopes, moved to the value that their prices give, as those rest on more paths."""
    value = sum(np.sum(own.notional * np.asarray(found.price)) for own, found in zip(holdings, estimates, strict=True))
    value -= sum(
        np.sum(notional * np.asarray(linear_values(model, part))) for part, notional in linear_positions(holdings)
    )
    gap = value - sum(np.mean([sample.value for sample in samples]) for samples in drawn)
    return [[sample._replace(value=sample.value + gap) for sample in drawn[0]], *drawn[1:]]


def slopes_from(exact: list[Derivatives], drawn: list[list[Derivatives]]) -> Slopes:
    """The sum of some exact terms, and of some that each have a list of samples."""
    known = [added(exact)] if exact else []
    samples = [added([*known, *sample]) for sample in zip(*drawn, strict=True)] if drawn else known
    values, gradients, ageing = map(list, zip(*samples, strict=True))
    if drawn:
        check_resolved(np.array(values), "The simulation", "widen the density, and check that the payoff is finite")
    else:
        check_resolved(values[0], "Fourier", "raise the resolution or widen the density")
    return Slopes(values, gradients, ageing)


def mean_and_stderr(samples: list) -> tuple[Any, Any]:
    return np.mean(samples, 0), np.std(samples, 0, ddof=1) / len(samples) ** 0.5 if len(samples) > 1 else None

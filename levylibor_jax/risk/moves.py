"""Derivatives of a book's value in small moves of everything that it depends on.

Each position has a compiled program of its own, which books that hold others too can share.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.linear import Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.padding import padded_claim
from levylibor_jax.curves.curve import Curve
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.exercise.batches import batches_of, shares_paths
from levylibor_jax.engines.exercise.gradients import gradients_of_rights
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.marking.method import Marked
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.gradients import Derivatives, gradients_of_parts
from levylibor_jax.engines.simulation.plan import plan_for
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.model.drivers import regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import movable
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.support.arrays import AnyArray, altered
from levylibor_jax.support.compiler_options import QUICK
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.programs import program
from levylibor_jax.trades.book import Book, claims_of
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.estimating import simulated_parts
from levylibor_jax.valuation.routing import Method, exact_parts, fast_method, needs_simulation

# Parts of claims, with their notionals.
Positions = Sequence[tuple[Options | Linear, np.ndarray]]


class Slopes(NamedTuple):
    """A total value and its gradient, in the model as `movable` gives it. By simulation there are several samples."""

    values: list[Any]
    gradients: list[Any]
    ageing: list[Any]  # the slope as today moves on


class Holding(NamedTuple):
    claim: Claim
    notional: np.ndarray  # in the shape of the claim
    listed: bool  # in a book, where lists are padded


def holdings_of(model: LevyLiborModel, product: Priceable | Book) -> list[Holding]:
    claims = claims_of(product, model)
    is_book = isinstance(product, Book)
    notionals: Sequence[AnyArray] = product.notionals if isinstance(product, Book) else [1.0]
    return [
        Holding(claim, np.broadcast_to(notional, claim.shape), is_book)
        for claim, notional in zip(claims, notionals, strict=True)
    ]


def flat_values(holdings: Sequence[Holding], values: Sequence[AnyArray]) -> np.ndarray:
    """One for each trade, times its notional, and without the padding of lists."""
    cut = (np.asarray(x)[tuple(map(slice, own.claim.shape))] for own, x in zip(holdings, values, strict=True))
    return np.concatenate([np.ravel(own.notional * x) for own, x in zip(holdings, cut, strict=True)])


def positions_of(holdings: Sequence[Holding]) -> Positions:
    """Their options and linear flows, for a fast method."""
    positions: list[tuple[Options | Linear, np.ndarray]] = []
    for claim, notional, listed in holdings:
        claim = padded_claim(claim) if listed else claim
        notional = np.pad(notional, (0, claim.shape[0] - notional.size)) if notional.ndim == 1 else notional
        positions += [(part, notional) for part in exact_parts(claim)]
    return positions


def fast_positions(holdings: Sequence[Holding], method: Method) -> Positions:
    return positions_of([own for own in holdings if not needs_simulation(own.claim, method)])


def linear_positions(holdings: Sequence[Holding]) -> Positions:
    return [(claim.linear, notional) for claim, notional, _ in holdings if claim.linear is not None]


def summed(parts: list) -> Any:
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *jax.device_get(parts))


def value_of(model: LevyLiborModel, position: tuple, method: FastMethod, now: Array | float = 0.0) -> Array:
    return jnp.sum(position[1] * present_values(model, position[0], method, now))


@program(effort=QUICK)
def _first_derivatives(model: LevyLiborModel, position: tuple, method: FastMethod) -> tuple[Derivatives, FastMethod]:
    now = jnp.zeros_like(model.discount)
    value, (gradient, in_method, ageing) = jax.value_and_grad(value_of, (0, 2, 3))(model, position, method, now)
    return Derivatives(value, gradient, ageing), in_method


def _in_method(position: tuple, method: FastMethod) -> FastMethod:
    """Linear flows need none, so that one program serves them all."""
    return Fourier() if isinstance(position[0], Linear) else method


def exact_derivatives(
    model: LevyLiborModel, positions: Positions, method: FastMethod
) -> tuple[list[Derivatives], list[Any]]:
    """Of each position; and of each in options, its slopes in any residuals."""
    for position in positions:
        _first_derivatives.prepare(model, position, _in_method(position, method))
    found = [_first_derivatives(model, position, _in_method(position, method)) for position in positions]
    return [own for own, _ in found], [in_method for _, in_method in found if isinstance(in_method, Marked)]


@program(effort=QUICK, small=None)
def _forward_hessian(model: LevyLiborModel, position: tuple, method: FastMethod) -> Array:
    def value(forwards: Array) -> Array:
        return value_of(eqx.tree_at(lambda m: m.forwards, model, forwards), position, method)

    def column(direction: Array) -> Array:
        return jax.jvp(jax.grad(value), (model.forwards,), (direction,))[1]

    return jax.lax.map(column, jnp.eye(model.rate_count, dtype=model.forwards.dtype))


def forward_hessian(model: LevyLiborModel, positions: Positions, method: FastMethod) -> np.ndarray:
    """One column at a time, so that memory stays that of a gradient."""
    return summed([_forward_hessian(for_compiling(model), position, method) for position in positions])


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
) -> Slopes:
    """What has no fast method goes by `simulation`, unless `method` is one itself."""
    check_method(method, FastMethod, MonteCarlo)
    check_method(simulation, MonteCarlo)
    simulation = method if isinstance(method, MonteCarlo) else simulation
    moving = movable(model, pillars)
    simulated = [own for own in holdings if needs_simulation(own.claim, method)]
    positions = [*fast_positions(holdings, method), *linear_positions(simulated)]
    exact, _ = exact_derivatives(moving, positions, fast_method(method))
    parts = [(part, notional) for claim, notional, _ in simulated for part in simulated_parts(claim)]
    rights = [right for own in simulated for right in own.claim.rights]
    if parts or rights:
        check_jumps(model)
    drawn = [gradients_of_parts(moving, parts, simulation)] if parts else []
    if rights:
        notionals = np.concatenate([own.notional.ravel() for own in simulated if own.claim.rights])
        simulation = altered(simulation, upper_bound=False)
        shared = plan_for(model, simulation, rights=rights) if shares_paths(model, (), rights) else None
        drawn.append(gradients_of_rights(moving, batches_of(model, rights, simulation, shared), notionals, simulation))
    return slopes_from(exact, drawn)


def slopes_from(exact: list[Derivatives], drawn: list[list[Derivatives]]) -> Slopes:
    """The sum of some exact terms, and of some that each have a list of samples."""
    known = [summed(exact)] if exact else []
    samples = [summed([*known, *sample]) for sample in zip(*drawn, strict=True)] if drawn else known
    values, gradients, ageing = map(list, zip(*samples, strict=True))
    if drawn:
        check_resolved(np.array(values), "The simulation", "widen the density, and check that the payoff is finite")
    else:
        check_resolved(values[0], "Fourier", "raise the resolution or widen the density")
    return Slopes(values, gradients, ageing)


def mean_and_stderr(samples: list) -> tuple[Any, Any]:
    return np.mean(samples, 0), np.std(samples, 0, ddof=1) / len(samples) ** 0.5 if len(samples) > 1 else None

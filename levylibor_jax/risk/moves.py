"""Derivatives of a book's value in small moves of everything that it depends on.

Each position has a compiled program of its own, which books that hold others too can share.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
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
from levylibor_jax.engines.exercise.estimator import gradients_of_rights
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.chunks import on_threads
from levylibor_jax.engines.simulation.estimator import estimate_parts
from levylibor_jax.engines.simulation.plan import Plan, aged, plan_for
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.between import MovedCurve
from levylibor_jax.model.drivers import regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.support.arrays import AnyArray, altered
from levylibor_jax.support.compiler_options import QUICK
from levylibor_jax.support.errors import AccuracyWarning, InputError
from levylibor_jax.support.programs import program
from levylibor_jax.trades.book import Book, claims_of
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.estimating import simulated_parts
from levylibor_jax.valuation.pricing import Method, exact_parts, needs_simulation

SAMPLES = 16
# Parts of claims, with their notionals.
Positions = list[tuple[Options | Linear, np.ndarray]]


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


def fast_positions(holdings: list[Holding], method: Method) -> Positions:
    """The parts of those that a fast method prices."""
    positions: Positions = []
    for claim, notional, listed in holdings:
        if not needs_simulation(claim, method):
            claim = padded_claim(claim) if listed else claim
            notional = np.pad(notional, (0, claim.shape[0] - notional.size)) if notional.ndim == 1 else notional
            positions += [(part, notional) for part in exact_parts(claim)]
    return positions


def summed(parts: list) -> Any:
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *jax.device_get(parts))


def value_of(model: LevyLiborModel, position: tuple, method: FastMethod, now: Array | float = 0.0) -> Array:
    return jnp.sum(position[1] * present_values(model, position[0], method, now))


@program()
def _loading_array(model: LevyLiborModel) -> Array:
    return model.loading_array


def movable(model: LevyLiborModel, no_move: Curve) -> LevyLiborModel:
    """The same model, in a form whose gradient has an entry for every loading, and for each curve at given pillars."""
    model = for_compiling(model)
    curves = {"curve": model.curve, "discount_curve": model.discount_curve or model.curve}
    return altered(
        model, loadings=_loading_array(model), **{name: MovedCurve(c, no_move) for name, c in curves.items()}
    )


@program(effort=QUICK)
def _first_derivatives(model: LevyLiborModel, position: tuple, method: FastMethod) -> tuple[Array, Any, Array]:
    now = jnp.zeros_like(model.discount)
    value, (gradient, ageing) = jax.value_and_grad(value_of, (0, 3))(model, position, method, now)
    return value, gradient, ageing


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


@program("paths", small=None)
def _simulated_derivatives(model: LevyLiborModel, positions: list[tuple], key: Array, plan: Plan, paths: int) -> tuple:
    """One batch of paths: the value, whether its error can be trusted, its gradient, and its slope as time passes."""
    parts, notionals = zip(*positions, strict=True)

    def value(moved: LevyLiborModel, now: Array) -> tuple[Array, Array]:
        found = estimate_parts(altered(moved, tenor=model.tenor), parts, aged(plan, now), key, paths)
        total = sum(jnp.sum(notional * own.price) for notional, own in zip(notionals, found, strict=True))
        return jnp.asarray(total), jnp.all(jnp.array([jnp.all(own.reliable) for own in found]))

    return jax.value_and_grad(value, (0, 1), has_aux=True)(model, jnp.zeros(()))


def _simulated(model: LevyLiborModel, moving: LevyLiborModel, positions: list[tuple], method: MonteCarlo) -> list:
    plan = plan_for(model, method, [part for part, _ in positions])
    paths = max(2, -(-method.paths // SAMPLES))
    run = functools.partial(_simulated_derivatives, moving, positions, plan=plan, paths=paths)
    found = list(on_threads(lambda sample: run(jax.random.fold_in(key_of(method), sample)), range(SAMPLES), None))
    if sum(not reliable for (_, reliable), _ in found) > SAMPLES / 2:
        warnings.warn(
            "Rare paths dominate, so the standard errors are unreliable; use more paths.", AccuracyWarning, stacklevel=4
        )
    return [(value, *slopes) for (value, _), slopes in found]


def _check_jumps(model: LevyLiborModel) -> None:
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
    meanwhile: Callable[[], Any] = lambda: None,
) -> Slopes:
    """What has no fast method goes by `simulation`, unless `method` is one itself. `meanwhile` runs as it compiles."""
    check_method(method, FastMethod, MonteCarlo)
    check_method(simulation, MonteCarlo)
    simulation = method if isinstance(method, MonteCarlo) else simulation
    fast = Fourier() if isinstance(method, MonteCarlo) else method
    moving = movable(model, pillars)
    simulated = [own for own in holdings if needs_simulation(own.claim, method)]
    positions = fast_positions(holdings, method)
    positions += [(claim.linear, notional) for claim, notional, _ in simulated if claim.linear is not None]
    for position in positions:
        _first_derivatives.prepare(moving, position, fast)
    meanwhile()
    exact = [_first_derivatives(moving, position, fast) for position in positions]
    parts = [(part, notional) for claim, notional, _ in simulated for part in simulated_parts(claim)]
    rights = [right for own in simulated for right in own.claim.rights]
    if not parts and not rights:
        value, gradient, ageing = summed(exact)
        check_resolved(value, "Fourier", "raise the resolution or widen the density")
        return Slopes([value], [gradient], [ageing])
    _check_jumps(model)
    drawn = [_simulated(model, moving, parts, simulation)] if parts else []
    if rights:
        notionals = np.concatenate([own.notional.ravel() for own in simulated if own.claim.rights])
        drawn.append(gradients_of_rights(moving, rights, notionals, simulation, SAMPLES))
    known = [summed(exact)] if exact else []
    values, gradients, ageing = zip(*(summed([*known, *sample]) for sample in zip(*drawn, strict=True)), strict=True)
    check_resolved(np.array(values), "The simulation", "widen the density, and check that the payoff is finite")
    return Slopes(list(values), list(gradients), list(ageing))


def mean_and_stderr(samples: list) -> tuple[Any, Any]:
    return np.mean(samples, 0), np.std(samples, 0, ddof=1) / len(samples) ** 0.5 if len(samples) > 1 else None

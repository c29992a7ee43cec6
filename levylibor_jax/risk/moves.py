"""Derivatives of a book's value in small moves of everything that it depends on.

Each position has a compiled program of its own, which books that hold others too can share.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.curves.curve import Curve
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.estimating import claim_of
from levylibor_jax.engines.exercise.estimator import gradients_of_rights
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.pricing import Method, needs_simulation
from levylibor_jax.engines.simulation.chunks import on_threads
from levylibor_jax.engines.simulation.estimator import Plan, plan_for, run_plan
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.between import MovedCurve
from levylibor_jax.model.drivers import regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.products.paths import PathPayoff
from levylibor_jax.products.product import Book, EarlyExercise, options_of
from levylibor_jax.products.swaps import as_list
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.compiler_options import QUICK
from levylibor_jax.support.errors import AccuracyWarning, InputError
from levylibor_jax.support.programs import program

SAMPLES = 16
# Options with their notionals.
Positions = list[tuple[Any, Any]]


class Slopes(NamedTuple):
    """A total value and its gradient, in the model as `movable` gives it. By simulation there are several samples."""

    values: list[Any]
    gradients: list[Any]
    ageing: Any  # the slope as today moves on; None by simulation


def parts_of(product: Any) -> list[tuple[Any, Any]]:
    """Each product with its notionals."""
    if not isinstance(product, Book):
        return [(product, np.ones(getattr(product, "shape", ())))]
    return [
        (part, np.broadcast_to(size, part.shape))
        for part, size in zip(product.products, product.notionals, strict=True)
    ]


def fast_positions(model: LevyLiborModel, product: Any, method: FastMethod) -> Positions:
    """Those that a fast method prices. The lists of a book are padded."""
    if isinstance(product, PathPayoff):
        raise InputError("A PathPayoff needs simulation; pass method=MonteCarlo(...).")
    positions = []
    for part, size in parts_of(product):
        if not needs_simulation(part, method):
            options = options_of(part, model)
            if isinstance(product, Book) and size.ndim == 1:
                options = as_list(options)
                size = np.pad(size, (0, options.shape[0] - size.size))
            positions.append((options, size))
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
def _simulated_derivatives(model: LevyLiborModel, claim: Any, size: Array, key: Array, plan: Plan, paths: int) -> tuple:
    """One batch of paths: the value, whether its error can be trusted, and its gradient."""

    def value(moved: LevyLiborModel) -> tuple[Array, Array]:
        result = run_plan(eqx.tree_at(lambda m: m.tenor, moved, model.tenor), claim, plan, key, paths)
        return jnp.sum(size * result.price), jnp.all(result.reliable)

    return jax.value_and_grad(value, has_aux=True)(model)


def _simulated(model: LevyLiborModel, moving: LevyLiborModel, product: Any, size: Any, method: MonteCarlo) -> list:
    claim, paths = claim_of(product, model), max(2, -(-method.paths // SAMPLES))
    run = functools.partial(
        _simulated_derivatives, moving, claim, size, plan=plan_for(model, claim, method), paths=paths
    )
    found = list(on_threads(lambda sample: run(jax.random.fold_in(key_of(method), sample)), range(SAMPLES), None))
    if sum(not reliable for (_, reliable), _ in found) > SAMPLES / 2:
        warnings.warn(
            "Rare paths dominate, so the standard errors are unreliable; use more paths.", AccuracyWarning, stacklevel=4
        )
    return [(value, gradient) for (value, _), gradient in found]


def _check_jumps(model: LevyLiborModel) -> None:
    for index, factor in enumerate(model.factors):
        if factor.has_jumps and any(driver.moment(4) == 0 for driver in regimes(factor)):
            raise InputError(
                f"factors[{index}] never jumps, so no path shows the effect of its intensity; use Brownian."
            )


def slopes_of(
    model: LevyLiborModel,
    product: Any,
    method: Method,
    simulation: MonteCarlo,
    pillars: Curve,
    meanwhile: Callable[[], Any] = lambda: None,
) -> Slopes:
    """What has no fast method goes by `simulation`, unless `method` is one itself. `meanwhile` runs as it compiles."""
    check_method(method, FastMethod, MonteCarlo)
    check_method(simulation, MonteCarlo)
    moving, parts = movable(model, pillars), parts_of(product)
    if isinstance(method, MonteCarlo):
        simulation, method, positions = method, Fourier(), []
    else:
        parts, positions = (
            [pair for pair in parts if needs_simulation(pair[0], method)],
            fast_positions(model, product, method),
        )
    rights = [
        pair
        for part, size in parts
        if isinstance(part, EarlyExercise)
        for pair in zip(part._rights(model), size.ravel(), strict=True)
    ]
    positions += [(right.host, np.asarray(size)) for right, size in rights if right.host is not None]
    for position in positions:
        _first_derivatives.prepare(moving, position, method)
    meanwhile()
    exact = [_first_derivatives(moving, position, method) for position in positions]
    if not parts:
        value, gradient, ageing = summed(exact)
        check_resolved(value, "Fourier", "raise the resolution or widen the density")
        return Slopes([value], [gradient], ageing)
    _check_jumps(model)
    drawn = [_simulated(model, moving, *pair, simulation) for pair in parts if not isinstance(pair[0], EarlyExercise)]
    drawn += [gradients_of_rights(moving, *zip(*rights, strict=True), simulation, SAMPLES)] if rights else []  # type: ignore[call-arg]
    known = [summed(exact)[:2]] if exact else []
    values, gradients = zip(*(summed([*known, *sample]) for sample in zip(*drawn, strict=True)), strict=True)
    check_resolved(np.array(values), "The simulation", "widen the density, and check that the payoff is finite")
    return Slopes(list(values), list(gradients), None)


def mean_and_stderr(samples: list) -> tuple[Any, Any]:
    return np.mean(samples, 0), np.std(samples, 0, ddof=1) / len(samples) ** 0.5 if len(samples) > 1 else None

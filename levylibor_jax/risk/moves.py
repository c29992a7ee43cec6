"""Derivatives of a book's value in small moves of everything that it depends on.

Each position has a compiled program of its own, which books that hold others too can share.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.curves.curve import Curve
from levylibor_jax.engines.estimating import claim_of
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.estimator import Plan, run_plan
from levylibor_jax.model.between import MovedCurve
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.products.paths import PathPayoff
from levylibor_jax.products.product import Book, Product
from levylibor_jax.products.swaps import Options, as_list
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.compiling import QuickJit

# Each claim (options, or a path payoff) with its notional.
Positions = list[tuple[Any, Any]]


def positions_of(product: Product | Book | PathPayoff, model: LevyLiborModel, padded: bool = True) -> Positions:
    if not isinstance(product, Book):
        return [(claim_of(product, model), np.ones(()))]
    positions = []
    for part, notional in zip(product.products, product.notionals, strict=True):
        claim, size = claim_of(part, model), np.broadcast_to(notional, part.shape)
        if padded and isinstance(claim, Options) and size.ndim == 1:
            claim = as_list(claim)
            size = np.pad(size, (0, claim.shape[0] - size.size))
        positions.append((claim, size))
    return positions


def summed(parts: list) -> Any:
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *jax.device_get(parts))


def value_of(model: LevyLiborModel, position: tuple, method: FastMethod, now: Array | float = 0.0) -> Array:
    return jnp.sum(position[1] * present_values(model, position[0], method, now))


@jax.jit
def _loading_array(model: LevyLiborModel) -> Array:
    return model.loading_array


def movable(model: LevyLiborModel, no_move: Curve) -> LevyLiborModel:
    """The same model, in a form whose gradient has an entry for every loading, and for each curve at given pillars."""
    model = for_compiling(model)
    curves = {"curve": model.curve, "discount_curve": model.discount_curve or model.curve}
    return altered(
        model, loadings=_loading_array(model), **{name: MovedCurve(c, no_move) for name, c in curves.items()}
    )


@QuickJit
def _first_derivatives(model: LevyLiborModel, position: tuple, method: FastMethod) -> tuple[Array, Any, Array]:
    now = jnp.zeros_like(model.discount)
    value, (gradient, ageing) = jax.value_and_grad(value_of, (0, 3))(model, position, method, now)
    return value, gradient, ageing


def first_derivatives(model: LevyLiborModel, positions: Positions, method: FastMethod) -> tuple[Any, Any, Any]:
    """The value, its gradient in the shape of the model, and its slope as today moves on."""
    return summed([_first_derivatives(model, position, method) for position in positions])


@QuickJit
def _forward_hessian(model: LevyLiborModel, position: tuple, method: FastMethod) -> Array:
    def value(forwards: Array) -> Array:
        return value_of(eqx.tree_at(lambda m: m.forwards, model, forwards), position, method)

    def column(direction: Array) -> Array:
        return jax.jvp(jax.grad(value), (model.forwards,), (direction,))[1]

    return jax.lax.map(column, jnp.eye(model.rate_count, dtype=model.forwards.dtype))


def forward_hessian(model: LevyLiborModel, positions: Positions, method: FastMethod) -> np.ndarray:
    """One column at a time, so that memory stays that of a gradient."""
    return summed([_forward_hessian(for_compiling(model), position, method) for position in positions])


@functools.partial(jax.jit, static_argnames="paths")
def simulated_derivatives(model: LevyLiborModel, claim: Any, size: Array, key: Array, plan: Plan, paths: int) -> tuple:
    """One batch of paths: the value, whether its error can be trusted, and its gradient."""

    def value(moved: LevyLiborModel) -> tuple[Array, Array]:
        result = run_plan(eqx.tree_at(lambda m: m.tenor, moved, model.tenor), claim, plan, key, paths)
        return jnp.sum(size * result.price), jnp.all(result.reliable)

    return jax.value_and_grad(value, has_aux=True)(model)

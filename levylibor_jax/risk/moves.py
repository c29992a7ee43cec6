"""Derivatives of a book's value in small moves of everything that it depends on."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.pricing import claim_of
from levylibor_jax.engines.simulation.estimator import Plan, run_plan
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.products.options import Book, Product
from levylibor_jax.products.paths import PathPayoff

# Each claim (options, or a path payoff) with its notional.
Positions = list[tuple[Any, Any]]


def positions_of(product: Product | Book | PathPayoff, model: LevyLiborModel) -> Positions:
    pairs = (
        zip(product.products, product.notionals, strict=True) if isinstance(product, Book) else [(product, np.ones(()))]
    )
    return [(claim_of(part, model), notional) for part, notional in pairs]


def total_value(model: LevyLiborModel, positions: Positions, method: FastMethod, now: Array | float = 0.0) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(size * present_values(model, claim, method, now)) for claim, size in positions]))


@jax.jit
def with_loading_array(model: LevyLiborModel) -> LevyLiborModel:
    """The same model, in a form whose gradient has an entry for every loading."""
    return eqx.tree_at(lambda m: m.loadings, model, model.loading_array)


@jax.jit
def first_derivatives(model: LevyLiborModel, positions: Positions, method: FastMethod) -> tuple[Array, Any, Array]:
    """The value, its gradient in the shape of the model, and its slope as today moves on."""
    now = jnp.zeros_like(model.discount)
    value, (gradient, ageing) = jax.value_and_grad(total_value, (0, 3))(model, positions, method, now)
    return value, gradient, ageing


@jax.jit
def forward_hessian(model: LevyLiborModel, positions: Positions, method: FastMethod) -> Array:
    """One column at a time, so that memory stays that of a gradient."""

    def value(forwards: Array) -> Array:
        return total_value(eqx.tree_at(lambda m: m.forwards, model, forwards), positions, method)

    def column(direction: Array) -> Array:
        return jax.jvp(jax.grad(value), (model.forwards,), (direction,))[1]

    return jax.lax.map(column, jnp.eye(model.rate_count, dtype=model.forwards.dtype))


@functools.partial(jax.jit, static_argnames=("plan", "paths"))
def simulated_derivatives(model: LevyLiborModel, claim: Any, size: Array, key: Array, plan: Plan, paths: int) -> tuple:
    """One batch of paths: the value, whether its error can be trusted, and its gradient."""

    def value(moved: LevyLiborModel) -> tuple[Array, Array]:
        result = run_plan(eqx.tree_at(lambda m: m.tenor, moved, model.tenor), claim, plan, key, paths)
        return jnp.sum(size * result.price), jnp.all(result.reliable)

    return jax.value_and_grad(value, has_aux=True)(model)

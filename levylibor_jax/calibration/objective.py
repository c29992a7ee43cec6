"""The residuals that a calibration minimises, all in bp of normal vol."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.calibration.forms import Form
from levylibor_jax.calibration.parameters import Space
from levylibor_jax.engines.fourier.method import FittingFourier, Fourier
from levylibor_jax.engines.freezing import tail_feedback
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.market.basket import Basket, Terms, model_values
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import BP, AnyArray

# Weights are scaled to this total, so that the penalties count the same against any number of quotes.
TOTAL_WEIGHT = 200.0
# Beyond this error a robust fit gives a quote a constant pull.
ROBUST_SCALE = 5.0
_CROSSING_WALL = 0.0035
_FEEDBACK_WALL = 0.9


class Problem(eqx.Module):
    market: TermStructure
    basket: Basket
    terms: Terms
    weight: Float[Array, " quote"]  # 0 for the quotes that are left out
    softness: Array  # 1 / ROBUST_SCALE, or 0 for plain least squares
    space: Space
    centre: Float[Array, " parameter"]
    prior: Float[Array, " parameter"]
    roughness: Float[Array, " neighbours"]
    form: Form = eqx.field(static=True)
    method: FastMethod = eqx.field(static=True)

    def model(self, x: AnyArray) -> LevyLiborModel:
        return self.form.build(self.market, self.space.named(self.space.values(x)))


def errors_bp(terms: Terms, values: Array, counted: Array) -> Array:
    """Price errors over the market's vega, and 0 for the quotes that are not `counted`."""
    market, vega = jnp.where(counted, terms.value, 0.0), jnp.where(counted, terms.vega, 1.0)
    return jnp.where(counted, (values - market) / vega / BP, 0.0)


def _wall(ratio: Array, height: float) -> Array:
    """Nothing well under 1 and steep above it. It is smooth, so a fit can be differentiated."""
    return height * jax.nn.softplus(30 * (ratio - 1)) / 30


def residuals(x: Array, problem: Problem) -> Array:
    model = problem.model(x)
    values, families = model_values(model, problem.basket, problem.terms.strike, problem.method)
    errors = errors_bp(problem.terms, values, problem.weight > 0)
    # Squared, this is the pseudo-Huber loss.
    softened = errors * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (errors * problem.softness) ** 2)))
    parts = [
        jnp.sqrt(problem.weight) * softened,
        problem.prior * (x - problem.centre),
        problem.roughness * jnp.diff(problem.space.coordinates(x) - problem.space.coordinates(problem.centre)),
    ]
    if problem.form.keeps_tails_tame:
        parts.append(_wall(jnp.log(tail_feedback(model).ravel() / _FEEDBACK_WALL + 1e-3) + 1, 20.0))
        if isinstance(problem.method, Fourier):
            crossing = jnp.concatenate([1 - smiles.survival for _, _, smiles in families])
            parts.append(_wall(jnp.log1p(1.72 * crossing / _CROSSING_WALL), 30.0))
    return jnp.concatenate(parts)


def loss(x: Array, problem: Problem) -> Array:
    return jnp.sum(residuals(x, problem) ** 2) / 2


evaluate = jax.jit(residuals)


def for_jacobians(problem: Problem) -> Problem:
    if not isinstance(problem.method, Fourier):
        return problem
    return dataclasses.replace(
        problem, method=FittingFourier(problem.method.resolution, problem.method.skew_correction)
    )


@jax.jit
def jacobian(x: Array, problem: Problem) -> Float[Array, "residual parameter"]:
    return jax.jacfwd(residuals)(x, for_jacobians(problem))

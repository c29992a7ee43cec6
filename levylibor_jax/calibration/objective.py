"""The residuals that a calibration minimises, all in bp of normal vol."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.calibration.forms import Form
from levylibor_jax.calibration.parameters import Space
from levylibor_jax.calibration.sketch import Sketch, levels_of, sketched_values, span_steps
from levylibor_jax.engines.analytic.diagnosis import finer
from levylibor_jax.engines.analytic.fourier.method import FittingFourier, Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.market.basket import Basket, QuoteTerms, model_values
from levylibor_jax.market.coupon_quotes import CouponFamily, with_coupons
from levylibor_jax.model.cascades import tail_feedback
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.compiler_options import QUICK, WIDE
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import to_device, to_host
from levylibor_jax.support.arrays import BP, AnyArray, altered

# Weights are scaled to this total, so that the penalties count the same against any number of quotes.
TOTAL_WEIGHT = 200.0
# Beyond this error a robust fit gives a quote a constant pull.
ROBUST_SCALE = 5.0
_CROSSING_WALL = 0.0035
_FEEDBACK_WALL = 0.9


class Problem(eqx.Module):
    market: TermStructure
    basket: Basket
    coupons: tuple[CouponFamily, ...]
    terms: QuoteTerms
    weight: Float[Array, " quote"]  # 0 for the quotes that are left out
    softness: Array  # 1 / ROBUST_SCALE, or 0 for plain least squares
    space: Space
    centre: Float[Array, " parameter"]
    prior: Float[Array, " parameter"]
    roughness: Float[Array, " neighbours"]
    # A warm fit is also held to where it started. That leaves alone only what the quotes do not move.
    anchor: Float[Array, " parameter"]
    anchoring: Float[Array, " parameter"]
    sketch: Sketch | None  # what prices during the fit, if the method does not
    # If a quicker method prices during the fit: what the full one adds to each quote's value, as last measured.
    offset: Float[AnyArray, " quote"] | None
    form: Form = eqx.field(static=True)
    method: FastMethod = eqx.field(static=True)

    def model(self, x: AnyArray) -> LevyLiborModel:
        return self.form.build(self.market, self.space.named(self.space.values(x)))


def errors_bp(terms: QuoteTerms, values: Array, counted: Array) -> Array:
    """Price errors over the market's vega, and 0 for the quotes that are not `counted`."""
    market = jnp.where(counted, terms.value, 0.0)
    vega = jnp.where(counted, terms.vega, 1.0)
    return jnp.where(counted, (values - market) / vega / BP, 0.0)


def _wall(ratio: Array, height: float) -> Array:
    """Nothing well under 1 and steep above it. It is smooth, so a fit can be differentiated."""
    return height * jax.nn.softplus(30 * (ratio - 1)) / 30


def residuals(x: Array, problem: Problem) -> Array:
    model = problem.model(x)
    method = problem.method if problem.offset is None else altered(problem.method, order=0)
    if problem.sketch is None:
        values, families = model_values(model, problem.basket, problem.terms.strike, method)
        survival = isinstance(problem.method, Fourier) and [smiles.survival for _, _, smiles in families]
        steps = None
    else:
        values, own = sketched_values(model, problem.basket, problem.sketch, isinstance(problem.method, FittingFourier))
        survival = [own]
        steps = span_steps(model, problem.sketch)
    values = with_coupons(values, model, problem.coupons, method)
    values += 0.0 if problem.offset is None else problem.offset
    errors = errors_bp(problem.terms, values, problem.weight > 0)
    # Squared, this is the pseudo-Huber loss.
    softened = errors * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (errors * problem.softness) ** 2)))
    parts = [
        jnp.sqrt(problem.weight) * softened,
        problem.prior * (x - problem.centre),
        problem.anchoring * (problem.space.coordinates(x) - problem.anchor),
        problem.roughness * jnp.diff(problem.space.coordinates(x) - problem.space.coordinates(problem.centre)),
    ]
    if problem.form.keeps_tails_tame:
        parts.append(_wall(jnp.log(tail_feedback(model, steps).ravel() / _FEEDBACK_WALL + 1e-3) + 1, 20.0))
        if survival:
            crossing = 1 - jnp.concatenate(survival)
            parts.append(_wall(jnp.log1p(1.72 * crossing / _CROSSING_WALL), 30.0))
    return jnp.concatenate(parts)


def errors_in(residual: np.ndarray, problem: Problem) -> np.ndarray:
    """The errors in bp of the quotes that are fitted, back from their residuals."""
    used = problem.weight > 0
    softened = residual[: used.size][used] / np.sqrt(problem.weight[used])
    return softened * np.sqrt(1 + (softened * problem.softness) ** 2 / 4)


class Repricing(NamedTuple):
    model: LevyLiborModel
    errors_bp: Array
    smiles: list  # of each family
    parameters: Array  # as the model has them, to the last bit
    crossing: Array
    feedback: Array


@program(effort=QUICK)
def reprice(x: Array, problem: Problem) -> Repricing:
    """By Fourier on a finer grid than the fit's."""
    model = problem.model(x)
    values, families = model_values(model, problem.basket, problem.terms.strike, finer(problem.method))
    values = with_coupons(values, model, problem.coupons, finer(problem.method))
    smiles = [family_smiles for _, _, family_smiles in families]
    crossing = 1 - jnp.min(jnp.concatenate([smile.survival for smile in smiles]))
    errors = errors_bp(problem.terms, values, problem.terms.vega > 0)
    return Repricing(model, errors, smiles, problem.space.values(x), crossing, jnp.max(tail_feedback(model)))


def for_repricing(problem: Problem) -> Problem:
    """`reprice` reads no offset. Without one, a fit and its plot share that program."""
    return to_device(altered(problem, offset=None))


@program(effort=QUICK)
def model_at(x: Array, problem: Problem) -> LevyLiborModel:
    return problem.model(x)


def corrected(problem: Problem, x: np.ndarray, full: Repricing | None = None) -> Problem:
    """The problem whose quicker method, if it has one, gives the full method's prices at x."""
    if problem.offset is None:
        return problem
    full = to_host(full or reprice(x, for_repricing(problem)))
    if problem.sketch is not None:
        ratio = np.concatenate([smiles.level for smiles in full.smiles]) / levels_of(full.model, problem.sketch)
        problem = altered(problem, sketch=altered(problem.sketch, level_ratio=ratio))
    used = problem.weight > 0
    gap = np.zeros(used.size)
    gap[used] = full.errors_bp[used] - errors_in(np.asarray(evaluate(x, to_device(problem))), problem)
    return altered(problem, offset=problem.offset + gap * problem.terms.vega * BP)


def loss(x: Array, problem: Problem) -> Array:
    return jnp.sum(residuals(x, problem) ** 2) / 2


evaluate = program(effort=QUICK + WIDE, small=None)(residuals)


def for_jacobians(problem: Problem) -> Problem:
    if not isinstance(method := problem.method, Fourier):
        return problem
    return altered(problem, method=FittingFourier(method.resolution, method.skew_correction, order=method.order))


@program(effort=QUICK + WIDE, small=None)
def jacobian(x: Array, problem: Problem) -> Float[Array, "residual parameter"]:
    return jax.jacfwd(residuals)(x, for_jacobians(problem))


class Point(NamedTuple):
    x: np.ndarray
    residual: np.ndarray
    slopes: np.ndarray


def point_at(x: np.ndarray, problem: Problem) -> Point:
    return Point(x, np.asarray(evaluate(x, problem)), np.asarray(jacobian(x, problem)))

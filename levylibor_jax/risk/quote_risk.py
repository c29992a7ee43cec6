"""Vega by market quote, through the calibration, by the implicit function theorem.

At a fit the gradient g(x, q) of the loss is zero, so dx/dq = -H^-1 dg/dq, with H the full Hessian. One
solve with H gives a value's sensitivity to every quote at once.
"""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.calibration.objective import Problem, jacobian, loss
from levylibor_jax.calibration.result import Calibration
from levylibor_jax.calibration.solvers import RIDGE
from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.pricing import DEFAULT_METHOD
from levylibor_jax.market.basket import terms_of
from levylibor_jax.market.screening import STAND_IN_VOL
from levylibor_jax.model.term_structure import setting_of, undated
from levylibor_jax.products.paths import PathPayoff
from levylibor_jax.products.product import Book, Product
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.moves import positions_of, summed, value_of
from levylibor_jax.support.arrays import BP, altered
from levylibor_jax.support.compiling import QuickJit
from levylibor_jax.support.errors import AccuracyWarning, InputError

_UNEXPLAINED = 1e-4


@QuickJit
def _value_gradient(x: Array, problem: Problem, curves: dict, position: tuple, method: FastMethod) -> Array:
    return jax.grad(lambda x: value_of(altered(problem.model(x), **curves), position, method))(x)


@QuickJit
def _second_derivatives(x: Array, direction: Array, problem: Problem) -> tuple[Array, Array, Array]:
    """How the loss's slopes in x, in the market prices and in their vegas change along a direction of x."""

    def objective(x: Array, value: Array, vega: Array) -> Array:
        return loss(x, dataclasses.replace(problem, terms=dataclasses.replace(problem.terms, value=value, vega=vega)))

    def slopes(x: Array) -> tuple:
        return jax.grad(objective, (0, 1, 2))(x, problem.terms.value, problem.terms.vega)

    return jax.jvp(slopes, (x,), (direction,))[1]


@QuickJit
def _market_slopes(problem: Problem, vols: Array) -> tuple[Array, Array]:
    slopes = jax.jvp(lambda v: terms_of(problem.basket, v), (vols,), (jnp.ones_like(vols),))[1]
    return slopes.value, slopes.vega


def _solve_with_hessian(
    x: np.ndarray, problem: Problem, moving: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, bool]:
    """H^-1 gradient in the `moving` parameters, and whether the gradient has a part along which H is flat.

    A product with H is dear, so the solution is sought in a growing subspace. Each new direction is the
    Gauss-Newton Hessian's answer to what is still unexplained.
    """
    slopes, wanted = np.asarray(jacobian(x, problem))[:, moving], gradient[moving]
    inverse = np.linalg.inv(slopes.T @ slopes + RIDGE * np.eye(moving.size))
    basis, products = np.zeros((2, moving.size, 0))
    response, left, flat = np.zeros_like(x), wanted, False
    while basis.shape[1] < moving.size and left @ inverse @ left > _UNEXPLAINED**2 * (wanted @ inverse @ wanted):
        basis = np.column_stack([basis, np.linalg.qr(np.column_stack([basis, inverse @ left]))[0][:, -1]])
        direction = np.zeros_like(x)
        direction[moving] = basis[:, -1]
        products = np.column_stack([products, np.asarray(_second_derivatives(x, direction, problem)[0])[moving]])
        curvatures, axes = np.linalg.eigh(basis.T @ products)
        firm, along = np.abs(curvatures) > 1e-12 * np.abs(curvatures).max(), axes.T @ basis.T @ wanted
        weights = axes[:, firm] @ (along[firm] / curvatures[firm])
        response[moving], left = basis @ weights, wanted - products @ weights
        flat = np.abs(along[curvatures < 1e-12 * curvatures.max()]).sum() > 1e-6 * np.abs(along).sum()
    return response, flat


def quote_vega(fit: Calibration, product: Product | Book, method: FastMethod = DEFAULT_METHOD) -> Ladder:
    """The change in total value per bp of each quoted vol, with the model refitted. Nothing is bumped.

    A quote that was left out has a vega of 0. It warns if the fit has not converged, or if the value
    rests on parameters that the quotes do not identify.
    """
    if not isinstance(fit, Calibration):
        raise InputError(f"fit is a {type(fit).__name__}; give the result of calibrate.")
    if isinstance(product, PathPayoff):
        raise InputError("quote_vega takes caps, floors, swaptions and books; for a PathPayoff use greeks.")
    check_method(method, FastMethod)
    screened, x, space, problem = fit._screened, fit._x, fit._problem.space, jax.device_put(fit._problem)
    # Under a prior a parameter near its bound still moves a little; without one it is pinned there.
    pinned = space.at_bound(x) & (problem.form.prior == 0)
    moving = np.flatnonzero(space.free & ~pinned)
    curves = setting_of(undated(fit.model))
    gradient = summed([_value_gradient(x, problem, curves, each, method) for each in positions_of(product, fit.model)])
    response, rests_on_flat_directions = _solve_with_hessian(x, problem, moving, gradient)

    vols = np.where(screened.used, fit.quotes.vol[screened.rows], STAND_IN_VOL)
    pairs = zip(_second_derivatives(x, response, problem)[1:], _market_slopes(problem, vols), strict=True)
    vega = -BP * sum(np.asarray(change) * np.asarray(slope) for change, slope in pairs)
    _warn(fit, rests_on_flat_directions, gradient)
    held = "curves, other quotes and the choice of quotes"
    held += f"; at their bounds: {', '.join(fit.at_bound)}" if fit.at_bound else ""
    values = np.where(fit.used, screened.spread(vega), 0.0)
    return Ladder(values, (tuple(fit.quotes.labels),), "per bp (0.0001) of a quoted vol, in its own type", held)


def _warn(fit: Calibration, rests_on_flat_directions: bool, gradient: np.ndarray) -> None:
    loose = np.isin(fit._problem.space.labels, fit.unidentified)
    if not fit.converged:
        warnings.warn(
            f"The fit has not converged ({fit.status}), so these vegas may be wrong.", AccuracyWarning, stacklevel=3
        )
    if rests_on_flat_directions or np.abs(gradient[loose]).sum() > 0.5 * np.abs(gradient).sum():
        names = ", ".join(fit.unidentified[:8]) or "a combination of parameters"
        warnings.warn(
            f"The value rests on what the quotes do not identify ({names}); add quotes.", AccuracyWarning, stacklevel=3
        )

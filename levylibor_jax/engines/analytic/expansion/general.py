"""The paper's general proposition: the expansion of any price that is known in the log-normal model."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.analytic.expansion.lognormal import LogNormalPrice
from levylibor_jax.engines.analytic.expansion.method import refuse_clock
from levylibor_jax.engines.analytic.series import symmetric_sums
from levylibor_jax.model.libor import LevyLiborModel, bond_shares, check_model
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.steps import jump_factors, life_steps, moments
from levylibor_jax.model.term_structure import DATE_TOLERANCE, grid_only
from levylibor_jax.model.validity import check_traced
from levylibor_jax.runtime.checks import scalar
from levylibor_jax.runtime.closures import closure_of
from levylibor_jax.runtime.compiler_options import ROUGH
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.repeats import without_repeats
from levylibor_jax.runtime.traced_checks import collecting_checks, holds, voided
from levylibor_jax.runtime.values import as_known
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.promotion import usual_promotion

Function = Callable[[Array], Array]


@usual_promotion()
def expand(model: LevyLiborModel, u0: Function, expiry: Numbers) -> Array:
    """P0, P1 and P2 for a payoff that is settled at `expiry`, stacked along a new first axis.

    `u0(x)` is the payoff's price in the log-normal market model when the forwards are x, in units of the
    bond that matures on the last tenor date. It may return an array, and must be jittable and smooth.
    A rate whose period is under way at `expiry` has kept its last loading.
    The derivatives are taken by nested forward-mode differentiation, so this compiles far more slowly
    than `Expansion`, which knows the structure of caplets and swaptions.
    """
    check_model(model)
    refuse_clock(model)
    if not callable(u0):
        raise InputError(f"u0 is {u0!r:.60}; give a function of the array of forwards.")
    expiry = scalar("expiry", expiry)
    last = as_known(model.tenor)[-1]
    when = as_known(expiry)
    with collecting_checks() as checks:
        check_traced(model)
        mend = "it must be from today to the last tenor date"
        holds("expiry", expiry, (when >= 0) & (when <= last + DATE_TOLERANCE), mend)
        if isinstance(u0, LogNormalPrice):
            agrees = (abs(as_known(u0.expiry) - when) <= DATE_TOLERANCE).all()
            holds("expiry", expiry, agrees, "it must be that of each option in u0; expansion_terms takes several")
    terms = _terms(grid_only(for_compiling(model)), expiry, closure_of(u0, model.forwards))
    return voided(terms, checks.all_passed())


def _operator(model: LevyLiborModel, u: Function, loadings: Array, degree: int, x: Array) -> Array:
    """D1 (degree 3) or D2 (degree 4) for one factor, per unit of its moment of that degree."""
    shares = bond_shares(eqx.tree_at(lambda m: m.forwards, model, x))
    direction = (x + model.shift) * loadings
    drift = direction * symmetric_sums(shares * loadings, degree - 1)[-1][1:]
    derivative = u
    for _ in range(degree):
        derivative = without_repeats(functools.partial(_along, derivative, direction), x)
    return derivative(x) / math.factorial(degree) - _along(u, drift, x)


def _along(u: Function, direction: Array, x: Array) -> Array:
    return jax.jvp(u, (x,), (direction,))[1]


@program(effort=ROUGH)
def _terms(model: LevyLiborModel, expiry: Array, u0: Function) -> Array:
    today = model.forwards
    value = u0(model.forwards)
    if not (jumping := np.array(jump_factors(model), int)).size:
        return model.discounts[-1] * jnp.stack([value, 0 * value, 0 * value])
    steps = life_steps(model, expiry)
    duration = steps.duration[:, None]
    third, fourth = ((duration * moments(model, steps.regime, p))[:, jumping].ravel() for p in (3, 4))
    loadings = steps.loadings[:, jumping].reshape(-1, model.rate_count)
    step = jnp.arange(len(loadings)) // jumping.size
    price = without_repeats(u0, today)

    def integral(weights: Array, degree: int, x: Array) -> Array:
        return jnp.tensordot(weights, jax.vmap(lambda row: _operator(model, price, row, degree, x))(loadings), 1)

    def with_later_steps(own: tuple) -> Array:
        later = third * ((1 + jnp.sign(step - own[0])) / 2).astype(third.dtype)
        return _operator(model, functools.partial(integral, later, 3), own[1], 3, today)

    pairs = jnp.tensordot(third, jax.lax.map(with_later_steps, (step, loadings)), 1)
    return model.discounts[-1] * jnp.stack([value, integral(third, 3, today), integral(fourth, 4, today) + pairs])

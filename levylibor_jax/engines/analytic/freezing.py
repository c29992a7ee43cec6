"""How much the fast engines lose by freezing the rates inside the change of measure."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.jump_response import jump_response_of, stages_of
from levylibor_jax.model.drivers import Driver, stack_regimes
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps, jump_factors, life_steps
from levylibor_jax.support.arrays import safe_divide

FEEDBACK_LIMIT = 1.4

_SIZES = np.exp(np.arange(-9.0, 6.0, 0.2)) * np.array([[1.0], [-1.0]])


def tail_feedback(model: LevyLiborModel, steps: Steps | None = None) -> Float[Array, "step factor"]:
    """The log of the weight that the change of measure gives a large jump, just after another like it.

    Well above 1, jumps feed on each other: each raises the rates, which makes the next larger and likelier.
    Frozen prices then miss, and so does a simulation that never draws such a cascade.
    """

    def large_jump(driver: Driver) -> Array:
        fourth = driver.density(jnp.asarray(_SIZES)) * np.abs(_SIZES) ** 5
        return safe_divide(jnp.sum(fourth * _SIZES, -1), jnp.sum(fourth, -1))

    steps = steps or life_steps(model, model.tenor[-2])
    columns = []
    for index in jump_factors(model):
        size = jax.vmap(large_jump)(stack_regimes(model.factors[index]))[steps.regime[:, index]]
        loadings = jnp.where(jnp.arange(model.rate_count) >= steps.interval[:, None], steps.loadings[:, index], 0.0)
        first, second = (loadings**power @ bond_shares(model) for power in (1, 2))
        size = jnp.where(first >= 0, size[:, 0], size[:, 1])
        columns.append(jnp.where(steps.duration > 0, size * (first + size * second), 0.0))
    return jnp.stack(columns, -1) if columns else jnp.zeros((steps.duration.size, 1))


def missed_skew(model: LevyLiborModel, swap: Underlying) -> Array:
    """The relative error in a frozen vol, per unit of log-moneyness, to first order.

    The tilt of the jumps moves with the rates. On the way to a log-strike k it has moved by k / 2 on
    average, which changes the variance in proportion to the tilted third moment.
    """
    response = jump_response_of(model, swap, stages_of(model, swap))
    tilt = response.tilt[0]
    weights = [response.cumulant_weights(model, order) for order in (3, 4)]
    change = jnp.sum(response.rate[0] ** 2 * tilt * (weights[0] + tilt * weights[1]))
    return safe_divide(change, 4 * response.variance(model))


def clock_dispersion(model: LevyLiborModel, expiry: Array) -> Array:
    """The variance of the clock's time to expiry, over its squared mean. What freezing misses grows with it."""
    if model.clock is None:
        return jnp.zeros_like(expiry)
    steps = life_steps(model, expiry)
    kappa = model.clock.kappa
    lasting = -jnp.expm1(-kappa * jnp.maximum(expiry - steps.time, 0.0)) / kappa
    return safe_divide(steps.duration @ (model.clock.eta_at(steps.time) * lasting) ** 2, expiry**2)

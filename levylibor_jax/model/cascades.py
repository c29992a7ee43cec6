"""How strongly one large jump feeds the next, through the change of measure."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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

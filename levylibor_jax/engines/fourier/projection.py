"""Markovian projection of a swap rate: the leading effects of the freezing, put back."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.engines.exposure import Exposure, bond_portfolios
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps
from levylibor_jax.products.swaps import Swaps
from levylibor_jax.support.arrays import safe_divide


def project(
    model: LevyLiborModel, swap: Swaps, steps: Steps, exposure: Exposure, level: Array
) -> tuple[Array, Exposure]:
    """The level (rate plus shift) that matches the slope of the local volatility, and the exposure
    rescaled for that volatility's drift under the annuity measure. Neither changes for one period."""
    variance = exposure.variance(model)
    # The covariance of each rate's relative move with the swap rate.
    covariance = jnp.einsum("sf,sfr->r", exposure.cumulant_weights(model, 2) * exposure.rate[0], steps.loadings)

    def sensitivities(forwards: Array) -> Array:
        """The deflated annuity's and the swap rate's response to a relative move of each shifted rate."""
        moved = eqx.tree_at(lambda m: m.forwards, model, forwards)
        return bond_shares(moved) * jnp.cumsum(jnp.stack(bond_portfolios(moved, swap)), -1)[:, :-1]

    today, change = jax.jvp(sensitivities, (model.forwards,), ((model.forwards + model.shift) * covariance,))
    annuity_change, rate_change = change @ covariance
    slope = jnp.where(variance > 0, level * safe_divide(rate_change, variance**2), 1.0)

    shares, explained = bond_shares(model), safe_divide(today[1] * covariance, variance)
    drift = jnp.sum(covariance**2 * shares * (1 - shares) * (jnp.cumsum(explained) - explained)) - annuity_change
    scale = jnp.exp(jnp.clip(safe_divide(drift, variance) / 2, -0.5, 0.5))
    rescaled = eqx.tree_at(lambda e: e.rate, exposure, tuple(scale * term for term in exposure.rate))
    return level / jnp.clip(slope, 0.1, 4.0), rescaled

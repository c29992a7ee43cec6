"""Markovian projection of a swap rate: the leading effects of the freezing, put back."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.claims.underlying import Bonds, Underlying
from levylibor_jax.engines.exposure import Exposure
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps
from levylibor_jax.support.arrays import pad_last, safe_divide, sum_from


def _revalued(bonds: Bonds, log_growth: Array) -> Array:
    """The holdings, to first order, after each period's growth has moved. A bond between dates keeps its mix."""
    rebalanced = bonds.between * log_growth
    return (
        bonds.held * (1 + pad_last(sum_from(log_growth), 0, 1))
        + pad_last(rebalanced, 1, 0)
        - pad_last(rebalanced, 0, 1)
    )


def project(
    model: LevyLiborModel, swap: Underlying, steps: Steps, exposure: Exposure, level: Array
) -> tuple[Array, Exposure]:
    """The level (rate plus shift) that matches the slope of the local volatility, and the exposure
    rescaled for that volatility's drift under the annuity measure. Neither changes for one of the model's rates.

    With c the covariance of the rates' relative moves with the swap rate S, and s the response of S to those
    moves, the variance is V = s . c, and the slope of log vol in S is c . ds[c] / V^2.
    """
    count = steps.duration.size
    shares = bond_shares(model)
    weights = exposure.cumulant_weights(model, 2)[:count]
    response = exposure.rate[0][:count]
    variance = jnp.sum(weights * response**2)
    covariance = jnp.einsum("sf,sfr->r", weights * response, steps.loadings)

    def responses(moves: Array) -> Array:
        """Of the deflated annuity and of the swap rate to a relative move of each shifted rate, after such moves."""
        fixed, par_swap = (_revalued(bonds, shares * moves) for bonds in (swap.fixed, swap.swap))
        annuity = jnp.sum(fixed)
        held = jnp.stack([fixed, par_swap - fixed * jnp.sum(par_swap) / annuity]) / annuity
        return shares * (1 + (1 - shares) * moves) * jnp.cumsum(held, -1)[:, :-1]

    today, change = jax.jvp(responses, (jnp.zeros_like(covariance),), (covariance,))
    annuity_change, rate_change = change @ covariance
    slope = jnp.where(variance > 0, level * safe_divide(rate_change, variance**2), 1.0)

    explained = safe_divide(today[1] * covariance, variance)
    drift = jnp.sum(covariance**2 * shares * (1 - shares) * (jnp.cumsum(explained) - explained)) - annuity_change
    scale = jnp.exp(jnp.clip(safe_divide(drift, variance) / 2, -0.5, 0.5))
    rescaled = eqx.tree_at(lambda e: e.rate, exposure, tuple(scale * term for term in exposure.rate))
    return level / jnp.clip(slope, 0.1, 4.0), rescaled

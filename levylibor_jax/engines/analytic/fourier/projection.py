"""Markovian projection of a swap rate: the leading effects of the freezing, put back."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.jump_response import JumpResponse
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps
from levylibor_jax.support.arrays import head_sums, safe_divide, tail_sums


def _responses(swap: Underlying, shares: Array, moves: Array) -> tuple[Array, Array]:
    """How the deflated annuity and the swap rate respond to a relative move of each shifted rate, and how that
    changes to first order after such `moves`. A bond between dates keeps its mix."""
    held = jnp.stack([swap.fixed.held, swap.swap.held])
    log_growth = shares * moves
    gains = head_sums(held * tail_sums(log_growth))
    # Today the annuity is worth 1 and the swap 0.
    today = head_sums(held)[:, :-1]
    change = gains[:, :-1] - jnp.stack([swap.fixed.between, swap.swap.between]) * log_growth
    change -= today * gains[0, -1] + np.array([[0.0], [1.0]]) * today[0] * gains[1, -1]
    return shares * today, shares * ((1 - shares) * moves * today + change)


def project(
    model: LevyLiborModel, swap: Underlying, steps: Steps, exposure: JumpResponse, level: Array
) -> tuple[Array, JumpResponse]:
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

    today, change = _responses(swap, shares, covariance)
    annuity_change, rate_change = change @ covariance
    slope = jnp.where(variance > 0, level * safe_divide(rate_change, variance**2), 1.0)

    explained = safe_divide(today[1] * covariance, variance)
    drift = jnp.sum(covariance**2 * shares * (1 - shares) * (head_sums(explained) - explained)) - annuity_change
    scale = jnp.exp(jnp.clip(safe_divide(drift, variance) / 2, -0.5, 0.5))
    rescaled = eqx.tree_at(lambda e: e.rate, exposure, tuple(scale * term for term in exposure.rate))
    return level / jnp.clip(slope, 0.1, 4.0), rescaled

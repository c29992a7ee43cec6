"""How the rates' own moves change a swap rate's vol and the odds of its jumps, which freezing leaves out.

With q the shifted swap rate over today's, each effect is a quadratic, through its values on the three curves that go
with a low, a middle and a high q. See "The correction" in docs/mathematics.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.jump_response import JumpResponse
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps
from levylibor_jax.support.arrays import safe_divide, safe_sqrt

# The share of the variance that has accrued on the three curves. It weights an effect that grows with time exactly.
ACCRUED = 2 / 3
# Where they lie, in standard deviations, after today's curve.
_DISTANCES = np.array([[0.0], [-1.5], [0.0], [1.5]])
_IS_LATER = np.array([[0.0], [1.0], [1.0], [1.0]])
_IN_TURNS = np.eye(4)[:, [1, 2, 3, 3, 1, 2, 2, 3, 1]]
_SINCE_TODAY = np.hstack([-np.ones((3, 1)), np.eye(3)])
_WIDEST_DEVIATION = 1.5
_LEAST_GROWTH = 0.1
# Closer than this in log q, the curves' differences would be rounding.
_LEAST_GAP = 1e-5


class Feedback(NamedTuple):
    """The tilt is in powers of q - 1, and the variance in powers of log q."""

    accrued: Float[Array, " step"]  # the share of the variance before the middle of each step
    tilt: Float[Array, "power step factor"]  # the change in the annuity's response to a jump
    variance: Float[Array, " power"] | None  # the relative change; None for one of the model's rates, which has none
    unscaled: Array | None  # the frozen variance over the projected one


def _expected_moves(model: LevyLiborModel, exposed: Array, spread: Float[Array, " rate"]) -> Float[Array, "4 rate"]:
    """The moves of the rates' logs, given the part of each one's deviation that the swap rate explains.

    Under the annuity measure rate j drifts by its covariance with the annuity, less that with the bond after it.
    The annuity is `exposed` to a share of each period's growth.
    """
    shares = bond_shares(model)
    shocks = _DISTANCES * spread - _IS_LATER * spread**2 / 2
    halfway = shares / (shares + (1 - shares) * jnp.exp(-shocks / 2)) * spread
    after = halfway @ np.tri(model.rate_count, k=-1)
    return shocks + _IS_LATER * spread * ((halfway @ exposed)[:, None] - after)


def _on_curves(model: LevyLiborModel, swap: Underlying, logs: Array, shares: Array) -> tuple[Array, Array]:
    """The swap rate's move, and how the annuity and the swap rate then respond to each rate.

    Each curve has the logs of its periods' growths over today's, and its shares w.
    """
    count = model.rate_count
    # Bonds are taken against the one to the swap's start, so that none overflows.
    bonds = jnp.exp(jnp.where(jnp.arange(count) >= swap.start.period, -logs, 0.0) @ np.tri(count + 1, count, -1).T)
    held = jnp.stack([swap.fixed.held, swap.swap.held])[:, None] * bonds
    between = jnp.stack([swap.fixed.between, swap.swap.between])[:, None] * bonds[:, 1:] * logs
    annuity, value = jnp.sum(held[..., 1:] - between * logs / 2, -1) + held[..., 0]
    of_annuity, of_value = (held @ np.tri(count, count + 1).T - between) * shares / annuity[:, None]
    rate_move = value / annuity
    return rate_move, jnp.stack([of_annuity, of_value - rate_move[:, None] * of_annuity])


def _to_powers(x: Float[Array, "*basis 4"]) -> Float[Array, "*basis power curve"]:
    """From values on the four curves, which lie at x, to Lagrange's quadratic through their changes since today."""
    own, a, b = jnp.split((x @ _IN_TURNS)[..., None, :], 3, -1)
    powers = np.eye(3)[..., None]
    numerators = powers[0] * a * b - powers[1] * (a + b) + powers[2]
    gaps = (own - a) * (own - b)
    are_apart = (own[..., 2:] - own[..., :1] > _LEAST_GAP) & (gaps != 0)
    return (numerators * are_apart / jnp.where(are_apart, gaps, 1.0)) @ _SINCE_TODAY


def feedback_of(
    model: LevyLiborModel, swap: Underlying, steps: Steps, frozen: JumpResponse, projected: JumpResponse, level: Array
) -> Feedback:
    """`level` is the projected model's, so what that has already put back is left out.

    Running sums are taken as products with triangles of ones, which compile far sooner.
    """
    weights = frozen.cumulant_weights(model, 2)
    response = frozen.rate[0]
    by_step = jnp.sum(weights * response**2, -1)
    variance = jnp.sum(by_step)
    accrued = safe_divide(by_step @ (np.tri(by_step.size).T - np.eye(by_step.size) / 2), variance)
    # An early move of a rate acts for longer.
    covariance = jnp.einsum("sf,sfr->r", 2 * (1 - accrued[:, None]) * weights * response, steps.loadings)
    spread = jnp.clip(safe_divide(covariance, safe_sqrt(variance / ACCRUED)), -_WIDEST_DEVIATION, _WIDEST_DEVIATION)
    exposed = swap.fixed.held @ np.tri(model.rate_count, model.rate_count + 1).T
    moves = jnp.exp(_expected_moves(model, exposed, spread))
    today = bond_shares(model)
    growths = jnp.maximum(1 + today * (moves - 1), _LEAST_GROWTH)
    shares = today * moves / growths
    if swap.one_rate:
        q = moves @ (jnp.arange(model.rate_count) == swap.start.period).astype(float)
        tilt = jnp.einsum("pr,sfr->psf", _to_powers(q - 1) @ (shares * exposed), steps.loadings)
        return Feedback(accrued, tilt, None, None)
    rate_move, responses = _on_curves(model, swap, jnp.log(growths), shares)
    q = jnp.maximum(1 + rate_move / level, 0.01)
    of_tilt, of_variance = _to_powers(jnp.stack([q - 1, jnp.log(q)]))
    by_factor = jnp.einsum("cr,sfr->csf", jnp.concatenate([of_tilt @ responses[0], responses[1]]), steps.loadings)
    local = jnp.tensordot(by_factor[3:] ** 2, accrued[:, None] * weights, 2) / q**2
    change = safe_divide(of_variance @ local, local[0])
    return Feedback(accrued, by_factor[:3], change, safe_divide(variance, projected.variance(model)))

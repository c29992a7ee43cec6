"""Vol risk as slopes in a field that scales the loadings, by calendar time and by time to fixing.

The field is a Gaussian one, with a correlation of exp(-|log(1 + t) - log(1 + t')|) in each direction.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.claims.underlying import Underlying, map_underlyings, rates_of
from levylibor_jax.engines.analytic.jump_response import jump_response_on
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import life_steps, moments, steps_at
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import altered, pad_last, safe_divide, safe_sqrt

_KNOTS = 32
_BATCH = 4
_LARGE_JUMP = 0.1  # of a shifted rate

# In independent moves of the field, each of variance 1. So a dot product of two is their covariance.
VolRisk = Float[Array, "... move"]


def vol_risk(model: LevyLiborModel, slopes: Float[Array, "interval factor rate"]) -> VolRisk:
    """The vol risk of a value that has this gradient in the loadings."""
    tenor = model.tenor
    spacing = jnp.log1p(tenor[-1]) / (_KNOTS - 1)
    knots = np.arange(_KNOTS)
    root = jnp.linalg.cholesky(jnp.exp(-spacing * np.abs(knots[:, None] - knots)))

    def hats(times: Array) -> Array:
        return jnp.maximum(1 - jnp.abs(jnp.log1p(times)[..., None] / spacing - knots), 0.0)

    times = (pad_last(tenor[:-2], 1, 0) + tenor[:-1]) / 2
    in_scales = jnp.sum(model.loading_array * slopes, 1)
    by_time_left = jnp.einsum("ir,irb->ib", in_scales, hats(jnp.maximum(tenor[:-1] - times[:, None], 0.0)))
    return (root.T @ hats(times).T @ by_time_left @ root).ravel()


@program()
def skewing(model: LevyLiborModel) -> Float[Array, "interval factor rate"]:
    """A move of the loadings towards the factors that jump upwards, which keeps each rate's variance."""
    tenor = model.tenor
    times = (pad_last(tenor[:-2], 1, 0) + tenor[:-1]) / 2
    regime = steps_at(model, jnp.ones_like(times), times).regime
    variance, third = (moments(model, regime, order)[..., None] for order in (2, 3))
    loadings = model.loading_array
    lean = jnp.tanh(safe_divide(third * loadings, variance) / _LARGE_JUMP)
    variances = variance * loadings**2
    mean_lean = safe_divide(jnp.sum(variances * lean, 1), jnp.sum(variances, 1))
    return loadings * (lean - mean_lean[:, None])


def _risk_of(model: LevyLiborModel, function: Callable[[LevyLiborModel], Array]) -> tuple[Array, VolRisk]:
    value, slopes = jax.value_and_grad(lambda loadings: function(altered(model, loadings=loadings)))(
        model.loading_array
    )
    return value, vol_risk(model, slopes)


def _covariance(model: LevyLiborModel, first: Underlying, second: Underlying) -> Array:
    """The covariance of two frozen rates, up to their expiry."""
    steps = life_steps(model, first.expiry)
    one, other = (jump_response_on(model, swap, steps, False) for swap in (first, second))
    return jnp.sum(one.cumulant_weights(model, 2) * one.rate[0] * other.rate[0])


def deviation_and_risk(model: LevyLiborModel, swap: Underlying) -> tuple[Array, VolRisk]:
    """A frozen rate's deviation, and the risk of its log, which a field of ones moves by 1."""
    variance, risk = _risk_of(model, lambda moved: _covariance(moved, swap, swap))
    return safe_sqrt(variance), safe_divide(risk, 2 * variance)


@program()
def correlation_risks(model: LevyLiborModel, spreads: Swaps) -> tuple[Array, Array]:
    """For each spread of two rates: its deviation, and the share of its vol risk that their own vols leave."""

    def of_spread(swap: Underlying) -> tuple[Array, Array]:
        both = rates_of(swap)
        first, second = (jax.tree.map(lambda x, row=row: x[row], both) for row in range(2))
        deviations, risks = jax.vmap(lambda underlying: deviation_and_risk(model, underlying))(both)
        covariance, covariance_risk = _risk_of(model, lambda moved: _covariance(moved, first, second))
        # Both are halves of the risk of the spread's variance.
        whole = deviations**2 @ risks - covariance_risk
        hedged = (deviations**2 - covariance) @ risks
        left = safe_divide(jnp.linalg.norm(whole - hedged), jnp.linalg.norm(whole))
        return safe_sqrt(jnp.sum(deviations**2) - 2 * covariance), left

    return map_underlyings(of_spread, model, spreads, _BATCH)

"""Options on the spread of two swap rates, by Kirk's change of numeraire on the Fourier smile.

With X1 and X2 the shifted rates, the payoff is (X1 - N)+ for N = X2 + a constant that holds the strike. N is taken to
move in proportion to itself, so the value is N0 times that of a call on X1 / N, with its jumps frozen as a rate's are.
That is close near the strike that N was made for, so smiles for three strikes are blended.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying, rates_of
from levylibor_jax.engines.analytic.fourier.method import Fourier, Smile, frozen_smile, projected
from levylibor_jax.engines.analytic.jump_response import JumpResponse, jump_response_on, shares_after
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.replication.paid_later import PaidLater, by_parity
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import life_steps
from levylibor_jax.support.arrays import altered, safe_divide, safe_sqrt

_ANCHORS = np.array([-1.0, 0.0, 1.0])
_FARTHEST = 2.5  # anchors, past which the blend stays as it is


class SpreadSmile(eqx.Module):
    smiles: Smile  # at each anchor
    spacing: Array  # of the anchors
    deviation: Array
    convexity: Array
    rates: Any  # the two rates' own smiles, stacked


class SpreadOption(FastMethod):
    """With marks, each rate has its marked vol at the money, and the correlation is the model's."""

    method: FastMethod  # Fourier, with or without marks

    def _quoted(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> tuple[Array, Array, Any]:
        assert swap.payment is not None
        assert swap.payment.minus is not None
        return swap.payment.discount, swap.rate - swap.payment.minus.rate, self._smile(model, swap, now)

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> SpreadSmile:
        assert swap.payment is not None
        payment = swap.payment
        fourier = self.method._engine()
        assert isinstance(fourier, Fourier)
        steps = life_steps(model, swap.expiry, now)

        def of_rate(underlying: Underlying) -> tuple:
            mapped = PaidLater(self.method)._smile(model, underlying, now)
            level, response = projected(
                model, underlying, steps, jump_response_on(model, underlying, steps, False), fourier
            )
            scale = self.method._vol_ratio(mapped.smile)
            return mapped, level + mapped.convexity, scale * response.rate[0] / level

        rates, levels, moves = jax.vmap(of_rate)(rates_of(swap))
        growths = steps.loadings * bond_shares(model)
        after = shares_after(model, payment.at)
        later = tuple(growths**power @ after**power for power in (1, 2, 3, 4))
        spread = levels[0] * moves[0] - levels[1] * moves[1]
        linear = JumpResponse(
            steps.duration[:, None], steps.regime, (spread, spread, spread), (later[0], later[1]), later
        )
        deviation = safe_sqrt(linear.variance(model))
        spacing = jnp.minimum(1.5 * deviation, levels[0] / 3)

        def at_anchor(offset: Array) -> Smile:
            level = levels[0] + offset
            own = moves[1] * levels[1] / level
            slope = level * (moves[0] - own)
            tilt = (later[0] + own, (later[0] ** 2 - later[1]) / 2 + later[0] * own)
            response = altered(linear, rate=(slope, -own * slope, 0 * slope), tilt=tilt)
            return altered(frozen_smile(model, response, steps.time, level, True, fourier), level=levels[0])

        return SpreadSmile(
            jax.vmap(at_anchor)(spacing * _ANCHORS), spacing, deviation, rates.convexity[0] - rates.convexity[1], rates
        )

    def _value(self, smiles: SpreadSmile, which: Array, moneyness: Array, sign: Array) -> Array:
        gap = moneyness - smiles.convexity[which]
        side = jnp.where(gap >= 0, 1.0, -1.0)
        x = _FARTHEST * jnp.tanh(safe_divide(gap, smiles.spacing[which]) / _FARTHEST)
        flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), smiles.smiles)
        options = self.method._engine()._value(
            flat, 3 * which[..., None] + np.arange(3), gap[..., None], side[..., None]
        )
        # In logs, so that the wings stay positive.
        logs = jnp.log(jnp.maximum(options, 1e-30))
        blend = (
            logs[..., 1]
            + x * (logs[..., 2] - logs[..., 0]) / 2
            + x**2 * (logs[..., 2] - 2 * logs[..., 1] + logs[..., 0]) / 2
        )
        return by_parity(jnp.exp(jnp.minimum(blend, jnp.max(logs, -1) + 1)), side, -gap, sign)

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        return 5 * self.method._workspace(model, one_rate)


def correlations_of(smiles: SpreadSmile, method: Fourier) -> Array:
    """From stacked smiles, by the values of options at the money on both rates and on their spread."""
    each = jnp.arange(smiles.spacing.size)
    call = jnp.ones(())
    rates = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), smiles.rates)
    first, second = PaidLater(method)._value(rates, jnp.arange(2 * each.size), rates.convexity, call).reshape(-1, 2).T
    spread = SpreadOption(method)._value(smiles, each, smiles.convexity, call)
    return safe_divide(first**2 + second**2 - spread**2, 2 * first * second)

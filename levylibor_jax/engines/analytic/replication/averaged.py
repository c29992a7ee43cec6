"""Options on the mean of an overnight rate, as sums of options on its compounded rate S.

The mean is a concave function h(S). With h(k) = K, a call is

    E[(h(S) - K)+] = h'(k) C(k) + int_k h''(x) C(x) dx
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.replication.paid_later import by_parity
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import altered, gauss_legendre

# Distances from a strike, in standard deviations.
_NODES, _WIDTHS = gauss_legendre([0, 0.5, 1.5, 4, 12], 5)


class _AveragedSmile(eqx.Module):
    smile: Any  # the inner method's
    accrual: Array
    growth: Array  # 1 / h' at today's forward
    deviation: Array
    convexity: Array  # the mean of h(S), less h at the forward


class Averaged(FastMethod):
    method: FastMethod

    def _quoted(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> tuple[Array, Array, Any]:
        assert swap.averaging is not None
        return swap.annuity, swap.averaging.mean(swap.rate), self._smile(model, swap, now)

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> _AveragedSmile:
        assert swap.averaging is not None
        accrual = swap.averaging.accrual
        zero = 0 * accrual
        growth = 1 + accrual * (swap.rate - swap.averaging.known)
        smile = _AveragedSmile(self.method._smile(model, swap, now), accrual, growth, zero, zero)
        stacked = jax.tree.map(lambda x: x[None], smile)
        at_the_money = self.method._value(stacked.smile, jnp.zeros(1, int), jnp.zeros(1), jnp.ones(1))
        stacked = altered(stacked, deviation=(2 * jnp.pi) ** 0.5 * at_the_money)
        convexity = jnp.sum(self._bend(stacked, jnp.zeros(2, int), jnp.zeros(2), jnp.array([1.0, -1.0])))
        return altered(smile, deviation=stacked.deviation[0], convexity=convexity)

    def _bend(self, smiles: _AveragedSmile, which: Array, moneyness: Array, side: Array) -> Array:
        """The integral of h'' against the options from a strike outwards."""
        which, moneyness, side = (x[..., None] for x in jnp.broadcast_arrays(which, moneyness, side))
        accrual = smiles.accrual[which]
        deviation = smiles.deviation[which]
        strikes = moneyness + side * deviation * _NODES
        bends = -accrual / jnp.maximum(smiles.growth[which] + accrual * strikes, 0.1) ** 2
        return (deviation * bends * self.method._value(smiles.smile, which, strikes, side)) @ _WIDTHS

    def _value(self, smiles: _AveragedSmile, which: Array, moneyness: Array, sign: Array) -> Array:
        """The option that is out of the money, and the other by parity. A sign of 0 is the coupon itself."""
        accrual = smiles.accrual[which]
        growth = smiles.growth[which]
        side = jnp.where(moneyness >= 0, 1.0, -1.0)
        compounded = growth * jnp.expm1(accrual * moneyness) / accrual
        option = self.method._value(smiles.smile, which, compounded, side) / (growth + accrual * compounded)
        option += side * self._bend(smiles, which, compounded, side)
        return by_parity(option, side, smiles.convexity[which] - moneyness, sign)

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        return self.method._workspace(model, one_rate)

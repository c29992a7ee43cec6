"""Swaptions that are settled in cash at their par yield, as sums of ordinary ones over strikes.

Under the annuity measure such a payer is worth A E[h(S) (S - K)+], where h is the cash annuity G times the
expected ratio of the settlement bond to the annuity. h is nearly constant, so it is taken as h0 exp(h1 (S - S0)):
h1 comes from the model's regression of that ratio on S, and h0 makes the ratio a martingale.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.jump_response import jump_response_on
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.series import symmetric_sums
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import life_steps
from levylibor_jax.support.arrays import gauss_legendre, safe_divide, safe_sqrt

# Distances from a strike, in standard deviations.
_NODES, _WIDTHS = gauss_legendre([0, 0.5, 1.5, 4, 12], 5)


class _ParYieldSmile(eqx.Module):
    smile: Any
    deviation: Array  # of the rate
    height: Array  # h0
    slope: Array  # h1


def _second_derivative(function: Callable[[Array], Array], x: Array) -> Array:
    def slope(x: Array) -> Array:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    return jax.jvp(slope, (x,), (jnp.ones_like(x),))[1]


class ParYield(FastMethod):
    method: FastMethod

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> _ParYieldSmile:
        smile = self.method._smile(model, swap, now)
        cash = swap.cash
        steps = life_steps(model, swap.expiry, now)
        assert cash is not None
        response = jump_response_on(model, swap, steps, False)
        ratio_move = symmetric_sums(steps.loadings * bond_shares(model), 1)[0] @ cash.bond.held - response.tilt[0]
        variance = response.variance(model)
        regression = safe_divide(jnp.sum(response.cumulant_weights(model, 2) * response.rate[0] * ratio_move), variance)
        annuity, change = jax.jvp(cash.annuity, (swap.rate,), (jnp.ones_like(swap.rate),))
        slope = jnp.where(variance > 0, regression + change / annuity, 0.0)
        deviation = safe_sqrt(variance)

        # E f(S) = f(S0) + the integral of f'' against out-of-the-money options.
        offsets = deviation * jnp.append(-_NODES, _NODES)
        widths = deviation * jnp.append(_WIDTHS, _WIDTHS)
        stacked = jax.tree.map(lambda x: x[None], smile)
        options = self.method._value(stacked, jnp.zeros((), int), offsets, jnp.where(offsets >= 0, 1.0, -1.0))
        bends = _second_derivative(lambda x: jnp.exp(slope * x) / cash.annuity(swap.rate + x), offsets)
        mean = 1 / annuity + jnp.sum(widths * bends * options)
        return _ParYieldSmile(smile, deviation, cash.discount / swap.annuity / mean, slope)

    def _value(self, smiles: _ParYieldSmile, which: Array, moneyness: Array, sign: Array) -> Array:
        """h(K) V(K), plus the integral of the payoff's second derivative against V beyond K."""
        height = smiles.height[which]
        slope = smiles.slope[which]
        side = sign[..., None]
        # In the money, the integral must first cover the way to the forward.
        reach = smiles.deviation[which] + jnp.maximum(-sign * moneyness, 0.0) / 4
        distance = reach[..., None] * _NODES
        strikes = moneyness[..., None] + side * distance
        options = self.method._value(smiles.smile, which[..., None], strikes, side)
        bends = jnp.exp(slope[..., None] * strikes) * slope[..., None] * (2 * side + slope[..., None] * distance)
        own = jnp.exp(slope * moneyness) * self.method._value(smiles.smile, which, moneyness, sign)
        return height * (own + reach * ((bends * options) @ _WIDTHS))

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        return self.method._workspace(model, one_rate)

"""Options on a swap rate that are paid on one later date, by replication. See "CMS" in docs/mathematics.md.

Under the annuity measure the value is P E[m(S) f(S)], where P is today's discount to the payment, and m is the expected
ratio of that bond to the annuity, scaled to a mean of 1. For a call,

    E[m(S) (S - K)+] = m(K) C(K) + int_K (2 m'(x) + (x - K) m''(x)) C(x) dx
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Bonds, Underlying
from levylibor_jax.engines.exposure import exposure_on
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import life_steps
from levylibor_jax.support.arrays import altered, gauss_legendre, pad_last, safe_divide, safe_sqrt, sum_from

# Far above the money a frozen smile is too fat, and the true one is mostly paths that explode and pay nothing. So the
# payoff goes on as a straight line from this far above the forward, or this many deviations if that is more.
_HIGHEST, _DEVIATIONS = 0.185, 2.5
_LOWEST = 0.01  # of the shifted rate
_NODES, _WIDTHS = gauss_legendre([0, 0.25, 0.5, 0.75, 1], 5)
_KNOTS = np.cos(np.pi * (np.arange(6) + 0.5) / 6)


class MappedSmile(eqx.Module):
    """m is the exponential of a polynomial in t = log(1 + (S - S0) / level)."""

    smile: Any
    level: Array
    deviation: Array  # of t
    mapping: Float[Array, " power"]
    convexity: Array  # the mean of S - S0 under the payment's measure


def _ends(level: Array, deviation: Array) -> tuple[Array, Array]:
    highest = jnp.maximum(jnp.log1p(_HIGHEST / level), jnp.minimum(_DEVIATIONS * deviation, jnp.log1p(2 / level)))
    return jnp.log1p(-(1 - _LOWEST) * jnp.minimum(1.0, 0.5 / level)), highest


def _mapping(model: LevyLiborModel, swap: Underlying, exponents: Array, level: Array, deviation: Array) -> Array:
    """The model's own: each shifted rate moves as the power of S + shift that its regression on S gives."""
    assert swap.payment is not None
    low, high = _ends(level, deviation)
    moves = jnp.expm1(jnp.minimum(((high + low) / 2 + (high - low) / 2 * _KNOTS)[:, None] * exponents, 6.0))
    logs = jnp.log1p(jnp.maximum(bond_shares(model) * moves, -0.9))
    # Bonds are taken against the one to the swap's start, so that none overflows.
    logs = jnp.where(jnp.arange(model.rate_count) >= swap.start.period, logs, 0.0)
    bonds = pad_last(sum_from(logs), 0, 1)
    bonds = jnp.exp(bonds - bonds[:, :1])

    def value(own: Bonds) -> Array:
        return bonds @ own.held - (bonds[:, 1:] * jnp.exp(logs / 2) * logs**2 / 2) @ own.between

    annuity = value(swap.fixed)
    t = jnp.log(jnp.maximum(1 + value(swap.swap) / annuity / level, 1e-4))
    # Newton's divided differences, then their polynomial multiplied out.
    differences = [jnp.log(value(swap.payment.bond) / annuity)]
    coefficients = jnp.zeros(t.size)
    for gap in range(1, t.size):
        differences.append(safe_divide(jnp.diff(differences[-1]), t[gap:] - t[:-gap]))
    for knot in reversed(range(t.size)):
        coefficients = jnp.append(differences[knot][0], coefficients[:-1]) - t[knot] * coefficients
    return coefficients.at[0].set(0.0)


def _place(smiles: MappedSmile, which: Array, moneyness: Array) -> Array:
    """A strike's t, within the range of the replication."""
    level = smiles.level[which]
    return jnp.clip(jnp.log(jnp.maximum(1 + moneyness / level, _LOWEST / 2)), *_ends(level, smiles.deviation[which]))


def _ratio(smiles: MappedSmile, which: Array, t: Array) -> tuple[Array, Array, Array]:
    """m, and its first two derivatives in S."""
    level, coefficients = smiles.level[which], smiles.mapping[which]
    value = slope = bend = jnp.zeros_like(t)
    for power in reversed(range(coefficients.shape[-1])):
        value, slope, bend = value * t + coefficients[..., power], slope * t + value, bend * t + 2 * slope
    ratio = jnp.exp(value)
    shifted = level * jnp.exp(t)
    return ratio, ratio * slope / shifted, ratio * (bend + slope**2 - slope) / shifted**2


class PaidLater(FastMethod):
    method: FastMethod

    def _quoted(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> tuple[Array, Array, Any]:
        assert swap.payment is not None
        return swap.payment.discount, swap.rate, self._smile(model, swap, now)

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> MappedSmile:
        smile = self.method._smile(model, swap, now)
        steps = life_steps(model, swap.expiry, now)
        exposure = exposure_on(model, swap, steps, False)
        level = swap.level(model.shift)
        variance = exposure.variance(model)
        covariance = jnp.einsum("sf,sfr->r", exposure.cumulant_weights(model, 2) * exposure.rate[0], steps.loadings)
        exponents = jnp.where(variance > 0, level * safe_divide(covariance, variance), 1.0)
        deviation = safe_sqrt(variance) / level
        mapped = MappedSmile(smile, level, deviation, _mapping(model, swap, exponents, level, deviation), 0 * level)
        one = jax.tree.map(lambda x: x[None], mapped)
        sides = jnp.array([1.0, -1.0])
        distance, widths, (_, slope, bend) = self._options_beyond(one, jnp.zeros(2, int), jnp.zeros(2), sides)
        mean = 1 + jnp.sum(widths * bend)
        return altered(
            mapped,
            mapping=mapped.mapping.at[0].set(-jnp.log(mean)),
            convexity=jnp.sum(widths * (2 * slope + distance * bend)) / mean,
        )

    def _options_beyond(self, smiles: MappedSmile, which: Array, moneyness: Array, side: Array) -> tuple:
        """Nodes from a strike outwards: their distances from it, the options there times their widths, and m."""
        which, moneyness, side = (x[..., None] for x in jnp.broadcast_arrays(which, moneyness, side))
        level = smiles.level[which]
        scale = jnp.maximum(smiles.deviation[which], 1e-6) / 2
        low, high = _ends(level, smiles.deviation[which])
        first = _place(smiles, which, moneyness)
        # They lie evenly near the strike and geometrically far from it, so one rule serves days and decades.
        reach = jnp.arcsinh(jnp.where(side > 0, high - first, first - low) / scale)
        t = first + side * scale * jnp.sinh(reach * _NODES)
        strikes = level * jnp.expm1(t)
        widths = level * jnp.exp(t) * scale * reach * jnp.cosh(reach * _NODES) * _WIDTHS
        return (
            strikes - moneyness,
            widths * self.method._value(smiles.smile, which, strikes, side),
            _ratio(smiles, which, t),
        )

    def convexity_beyond(self, smiles: MappedSmile, which: Array, moneyness: Array, side: Array) -> Array:
        """The part that comes from the options past a strike."""
        distance, widths, (_, slope, bend) = self._options_beyond(smiles, which, moneyness, side)
        return jnp.sum(widths * (2 * slope + (distance + (moneyness - smiles.convexity[which])[..., None]) * bend), -1)

    def _value(self, smiles: MappedSmile, which: Array, moneyness: Array, sign: Array) -> Array:
        """The option that is out of the money, and the other by parity. A sign of 0 is the coupon itself."""
        side = jnp.where(moneyness >= 0, 1.0, -1.0)
        distance, widths, (_, slope, bend) = self._options_beyond(smiles, which, moneyness, side)
        own = _ratio(smiles, which, _place(smiles, which, moneyness))[0]
        option = own * self.method._value(smiles.smile, which, moneyness, side)
        option += side * jnp.sum(widths * (2 * slope + distance * bend), -1)
        return by_parity(option, side, smiles.convexity[which] - moneyness, sign)

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        return self.method._workspace(model, one_rate)


def by_parity(option: Array, side: Array, coupon: Array, sign: Array) -> Array:
    return jnp.where(sign == 0, coupon, option + jnp.where(side == sign, 0.0, sign * coupon))

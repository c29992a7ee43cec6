"""Options on a swap rate that are paid on one later date, by replication. See "CMS" in docs/mathematics.md.

Under the annuity measure the value is P E[m(S) f(S)], where P is today's discount to the payment, and m is the expected
ratio of that bond to the annuity, scaled to a mean of 1. For a call,

    E[m(S) (S - K)+] = m(K) C(K) + int_K (2 m'(x) + (x - K) m''(x)) C(x) dx
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Bonds, Underlying
from levylibor_jax.engines.analytic.jump_response import jump_response_on
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import life_steps
from levylibor_jax.support.arrays import (
    altered,
    gauss_legendre,
    safe_divide,
    safe_sqrt,
    tail_sums,
    take,
    take_each,
)

# Far above the money a smile is mostly paths that explode, on which a later payment is worth nothing. So the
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
    lowest: Array  # the range of t that is replicated
    highest: Array
    mapping: Float[Array, " power"]
    convexity: Array  # the mean of S - S0 under the payment's measure


def _ends(level: Array, deviation: Array) -> tuple[Array, Array]:
    highest = jnp.maximum(jnp.log1p(_HIGHEST / level), jnp.minimum(_DEVIATIONS * deviation, jnp.log1p(2 / level)))
    return jnp.log1p(-(1 - _LOWEST) * jnp.minimum(1.0, 0.5 / level)), highest


def _mapping(model: LevyLiborModel, swap: Underlying, exponents: Array, level: Array, ends: tuple) -> Array:
    """The model's own: each shifted rate moves as the power of S + shift that its regression on S gives."""
    assert swap.payment is not None
    low, high = ends
    moves = jnp.expm1(jnp.minimum(((high + low) / 2 + (high - low) / 2 * _KNOTS)[:, None] * exponents, 6.0))
    logs = jnp.log1p(jnp.maximum(bond_shares(model) * moves, -0.9))
    # Bonds are taken against the one to the swap's start, so that none overflows.
    logs = jnp.where(jnp.arange(model.rate_count) >= swap.start.period, logs, 0.0)
    bonds = tail_sums(logs)
    bonds = jnp.exp(bonds - bonds[:, :1])

    def value(portfolio: Bonds) -> Array:
        return bonds @ portfolio.held - (bonds[:, 1:] * jnp.exp(logs / 2) * logs**2 / 2) @ portfolio.between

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


def _ratio(level: Array, mapping: list[Array], t: Array) -> tuple[Array, Array, Array]:
    """m, and its first two derivatives in S."""
    value = slope = bend = jnp.zeros_like(t)
    for coefficient in reversed(mapping):
        bend = bend * t + 2 * slope
        slope = slope * t + value
        value = value * t + coefficient
    ratio = jnp.exp(value)
    per_shifted = jnp.exp(-t) / level
    return ratio, ratio * slope * per_shifted, ratio * (bend + slope**2 - slope) * per_shifted**2


class _Beyond(NamedTuple):
    """Nodes from a strike outwards, along a last axis."""

    distance: Array  # from the strike
    options: Array  # times the nodes' widths
    slope: Array  # m'
    bend: Array  # m''
    at_strike: Array  # m times the option there, with no such axis

    def integral(self, offset: Array | float = 0.0) -> Array:
        return jnp.sum(self.options * (2 * self.slope + (self.distance + offset) * self.bend), -1)


class PaidLater(FastMethod):
    method: FastMethod

    def _quoted(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> tuple[Array, Array, Any]:
        assert swap.payment is not None
        return swap.payment.discount, swap.rate, self._smile(model, swap, now)

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> MappedSmile:
        smile = self.method._smile(model, swap, now)
        steps = life_steps(model, swap.expiry, now)
        response = jump_response_on(model, swap, steps, False)
        level = swap.level(model.shift)
        variance = response.variance(model)
        covariance = jnp.einsum("sf,sfr->r", response.cumulant_weights(model, 2) * response.rate[0], steps.loadings)
        exponents = jnp.where(variance > 0, level * safe_divide(covariance, variance), 1.0)
        deviation = safe_sqrt(variance) / level
        ends = _ends(level, deviation)
        mapped = MappedSmile(smile, level, deviation, *ends, _mapping(model, swap, exponents, level, ends), 0 * level)
        one = jax.tree.map(lambda x: x[None], mapped)
        beyond = self._beyond(one, jnp.zeros(2, int), jnp.zeros(2), jnp.array([1.0, -1.0]))
        mean = 1 + jnp.sum(beyond.options * beyond.bend)
        mapping = jnp.append(-jnp.log(mean), mapped.mapping[1:])
        return altered(mapped, mapping=mapping, convexity=jnp.sum(beyond.integral()) / mean)

    def _beyond(self, smiles: MappedSmile, which: Array, moneyness: Array, side: Array) -> _Beyond:
        """The strike itself comes first among the nodes, so that the smile is read in one place."""
        which, moneyness, side = (x[..., None] for x in jnp.broadcast_arrays(which, moneyness, side))
        columns = [smiles.level, smiles.deviation, smiles.lowest, smiles.highest, *smiles.mapping.T]
        level, deviation, low, high, *mapping = take_each(columns, which)
        scale = jnp.maximum(deviation, 1e-6) / 2
        first = jnp.clip(jnp.log(jnp.maximum(1 + moneyness / level, _LOWEST / 2)), low, high)
        # They lie evenly near the strike and geometrically far from it, so one rule serves days and decades.
        reach = jnp.arcsinh(jnp.where(side > 0, high - first, first - low) / scale)
        stretch = jnp.exp(reach * np.append(0.0, _NODES))
        shrink = 1 / stretch
        t = first + side * scale * (stretch - shrink) / 2
        nodes = level * jnp.expm1(t)
        strikes = jnp.where(np.arange(t.shape[-1]) == 0, moneyness, nodes)
        widths = (level + nodes) * scale * reach * (stretch + shrink) / 2 * np.append(0.0, _WIDTHS)
        options = self.method._value(smiles.smile, which, strikes, side)
        ratio, slope, bend = _ratio(level, mapping, t)
        return _Beyond(strikes - moneyness, widths * options, slope, bend, (ratio * options)[..., 0])

    def convexity_beyond(self, smiles: MappedSmile, which: Array, moneyness: Array, side: Array) -> Array:
        """The part that comes from the options past a strike."""
        return self._beyond(smiles, which, moneyness, side).integral((moneyness - smiles.convexity[which])[..., None])

    def _value(self, smiles: MappedSmile, which: Array, moneyness: Array, sign: Array) -> Array:
        """The option that is out of the money, and the other by parity. A sign of 0 is the coupon itself."""
        side = jnp.where(moneyness >= 0, 1.0, -1.0)
        beyond = self._beyond(smiles, which, moneyness, side)
        option = beyond.at_strike + side * beyond.integral()
        return by_parity(option, side, take(smiles.convexity, which) - moneyness, sign)

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        return self.method._workspace(model, one_rate)


def by_parity(option: Array, side: Array, coupon: Array, sign: Array) -> Array:
    return jnp.where(sign == 0, coupon, option + jnp.where(side == sign, 0.0, sign * coupon))

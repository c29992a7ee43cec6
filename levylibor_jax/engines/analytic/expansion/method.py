"""The paper's expansion around the log-normal market model, for caplets and swaptions.

Both have u0 = A(x) Black(V, R(x), K), so every term is a combination of Black's derivatives in the rate,
with coefficients that do not depend on the strike. docs/mathematics.md derives them.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.expansion.pairs import FEW_RATES, period_pairs, swap_pairs
from levylibor_jax.engines.analytic.jump_response import JumpResponse, jump_response_of, stages_of
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.series import Series
from levylibor_jax.formulas.black_derivatives import black_derivatives
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import jump_factors
from levylibor_jax.support.arrays import joined, safe_sqrt, take_each
from levylibor_jax.support.errors import InputError

_HIGHEST_DERIVATIVE = 6


class _ExpandedSmile(eqx.Module):
    level: Array
    deviation: Array
    # Row p holds the weights of Black's derivatives in the term P_p, for a rate of level 1.
    coefficients: Float[Array, "3 7"]


class Expansion(FastMethod):
    """The expansion of Grbac, Krief and Tankov, to `order` 0, 1 or 2, at about the cost of Black's formula.

    It is accurate only near the Gaussian limit; `diagnose` tells whether it is for a model and strikes.
    """

    order: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        if not isinstance(self.order, int) or self.order not in (0, 1, 2):
            raise InputError(f"order is {self.order!r}; use 0, 1 or 2, or Fourier() for all orders at once.")

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> _ExpandedSmile:
        refuse_clock(model)
        stages = stages_of(model, swap, now)
        level = swap.level(model.shift)
        steps = joined(stages)
        response = jump_response_of(model, swap, stages)
        relative = eqx.tree_at(lambda e: e.rate, response, tuple(r / level for r in response.rate))
        terms: list[dict[int, Array]] = [{0: jnp.ones_like(level)}, {}, {}]
        if jump_factors(model):
            for order in range(1, self.order + 1):
                terms[order] = _single_jump(model, relative, order + 2)
            if self.order == 2:
                pairs = period_pairs if swap.one_rate else swap_pairs
                for derivative, weight in pairs(model, swap, steps, relative, level).items():
                    terms[2][derivative] = terms[2].get(derivative, 0.0) + weight
        zero = jnp.zeros_like(level)
        table = jnp.array([[term.get(p, zero) for p in range(_HIGHEST_DERIVATIVE + 1)] for term in terms])
        return _ExpandedSmile(level, safe_sqrt(relative.variance(model)), table)

    def _value(self, smiles: _ExpandedSmile, which: Array, moneyness: Array, sign: Array) -> Array:
        return self._combine(smiles, smiles.coefficients.sum(-2), which, moneyness, sign)

    def _combine(self, smiles: _ExpandedSmile, weights: Array, which: Array, moneyness: Array, sign: Array) -> Array:
        level, deviation, *by_order = take_each([smiles.level, smiles.deviation, *weights.T], which)
        # The out-of-the-money option plus the swap: exact parity, and no cancellation in float32.
        side = jnp.where(moneyness >= 0, jnp.ones_like(sign), -1)
        strike = 1 + moneyness * (1 / level)
        highest = 3 * self.order
        ladder = black_derivatives(jnp.ones((), level.dtype), strike, deviation, side, highest)
        black = level * ladder[0] + jnp.where(side == sign, 0.0, -sign * moneyness)
        corrections = (level * by_order[p] * ladder[p] for p in range(2, highest + 1))
        return sum(corrections, by_order[0] * black)

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        whole = 4 * model.rate_count**2 * len(model.factors)
        # Swaptions in one batch share their sums over pairs of steps, which run in batches of their own.
        return whole if one_rate else min(whole, 2**12)

    def _is_slow_off_the_grid(self, model: LevyLiborModel) -> bool:
        return self.order == 2 and bool(jump_factors(model)) and model.rate_count > FEW_RATES


class ExpansionTerm(Expansion):
    """The term P_order alone."""

    def _value(self, smiles: _ExpandedSmile, which: Array, moneyness: Array, sign: Array) -> Array:
        return self._combine(smiles, smiles.coefficients[:, self.order], which, moneyness, sign)


def refuse_clock(model: LevyLiborModel) -> None:
    if model.clock is not None:
        raise InputError("The expansion has no terms for a random clock; use Fourier(), or model.replace(clock=None).")


def _single_jump(model: LevyLiborModel, response: JumpResponse, degree: int) -> dict[int, Array]:
    """The time integral of D1 (degree 3) or D2 (degree 4): the paper's u1, and its E3 + E4.

    The annuity and the floating leg are martingales, so the drift cancels Black's value and first
    derivative, and what is left is the z^degree coefficient of tilt(z) (R(z) - R)^p / p! for each p >= 2.
    """
    move = Series(0, *response.rate, 0)
    power = Series(1.0, *response.tilt, 0, 0) * move
    weights = response.cumulant_weights(model, degree)
    found = {}
    for p in range(2, degree + 1):
        power = power * move
        found[p] = jnp.sum(weights * power[degree]) / math.factorial(p)
    return found

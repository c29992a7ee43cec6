"""The expansion's double time integral: D1 at an earlier time applied to D1 at a later one (E1 + E2).

The later D1 gives A (alpha B'' + beta B'''). The earlier one is m_3 times the z^3 coefficient of that along
the path y (1 + loading (z - e_2 z^3)), which folds the drift into the jump. So all that is needed is alpha
and beta, summed over later steps, as series along each earlier step's path.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying, bonds_at
from levylibor_jax.engines.analytic.jump_response import JumpResponse, of_bond, rolled_position, shares_after
from levylibor_jax.engines.analytic.series import Series, symmetric_sums
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps, jump_factors
from levylibor_jax.runtime.batches import loop_in_batches, map_in_batches
from levylibor_jax.support.arrays import sum_from, tail_sums

_PAIR_WORKSPACE = 2**18
# Up to this many, the sums over pairs of steps cost next to nothing, and need no loop.
FEW_RATES = 10


def _jumping(model: LevyLiborModel, tree: Any) -> Any:
    """Keep the factors that jump."""
    return jax.tree.map(lambda x: x[:, np.array(jump_factors(model))], tree)


def _shares_on_path(shares: Array, loadings: Array, second_sums: Array) -> Series:
    """Each w_j along the path."""
    move = Series(0, loadings, 0, -loadings * second_sums[..., 1:])
    return (move + jnp.ones_like(loadings)) * (move * shares + 1.0).reciprocal() * shares


def _on_path(rate: tuple[Array, ...], tilt: tuple[Array, ...]) -> tuple[Series, Series]:
    """The swap rate's move and the tilt along the path, on which both legs lose their z^3 terms."""
    (r1, r2, _), (t1, t2) = rate, tilt
    return Series(0, r1, r2, -(t1 * r2 + t2 * r1)), Series(1.0, t1, t2, 0)


def _earlier_jump(weights: Array, move: Series, tilt: Series, alpha: Series, beta: Series) -> dict[int, Array]:
    found: dict[int, Any] = dict.fromkeys(range(2, 7), 0.0)
    for derivative, coefficient in ((2, alpha), (3, beta)):
        power = tilt * coefficient
        for extra in range(4):
            found[derivative + extra] += jnp.sum(weights * power[3]) / math.factorial(extra)
            power = power * move
    return found


def period_pairs(
    model: LevyLiborModel, swap: Underlying, steps: Steps, response: JumpResponse, level: Array
) -> dict[int, Array]:
    """For one period, alpha is linear in the w_j, so the sum over later steps is a cumulative sum."""
    del level
    everything = (response.cumulant_weights(model, 3), steps.loadings, response.rate, response.tilt)
    weights, loadings, rate, tilt = _jumping(model, everything)
    move, tilt = _on_path(rate, tilt)

    def over_later_steps(x: Array) -> Array:
        per_step = jnp.sum(x, 1, keepdims=True)
        return sum_from(per_step, 0) - per_step / 2

    shares = bond_shares(model)
    on_path = _shares_on_path(shares, loadings, symmetric_sums(loadings * shares, 2)[1])
    after = shares_after(model, swap.end)
    later_loadings = over_later_steps((weights * rate[0] ** 2 / 2)[..., None] * after * loadings)
    square = (move + 1.0) * (move + 1.0)
    alpha = square * on_path.map(lambda term: jnp.sum(term * later_loadings, -1))
    beta = square * (move + 1.0) * over_later_steps(weights * rate[0] ** 3 / 6)
    return _earlier_jump(weights, move, tilt, alpha, beta)


def swap_pairs(
    model: LevyLiborModel, swap: Underlying, steps: Steps, response: JumpResponse, level: Array
) -> dict[int, Array]:
    """For a swap, alpha and beta are not linear, so each pair of steps is visited, at O(n) a pair."""
    everything = (response.cumulant_weights(model, 3), steps.loadings, response.rate, response.tilt)
    weights, loadings, rate, tilt = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), _jumping(model, everything))
    step = np.arange(len(weights)) // len(jump_factors(model))
    shares = bond_shares(model)
    legs = jnp.stack([swap.fixed.held, swap.swap.held / level], -1)
    rolled = jax.tree.map(lambda x: x[step], rolled_position(model, swap, steps))
    if swap.panels:
        # The bond that rolls is kept apart, as it stands elsewhere on each step.
        legs -= jnp.outer(bonds_at(model.rate_count, swap.start, swap.rolled / level).held, jnp.arange(2))

    def later_sums(earlier: tuple) -> tuple:
        own_step, own_loadings, own_rate, own_tilt, own_place = earlier
        move, tilt = _on_path(own_rate, own_tilt)
        first, second = symmetric_sums(own_loadings * shares, 2)
        bonds = Series(1.0, first, second, 0)
        moves = _shares_on_path(shares, own_loadings, second) * loadings
        e1 = moves.map(tail_sums)
        e2 = (moves * e1.map(lambda term: term[..., 1:])).map(tail_sums)
        inverse = tilt.reciprocal()

        def value_of_legs(sums: Series) -> tuple[Series, Series]:
            values = (bonds * sums).map(lambda term: term @ legs)
            fixed = values.map(lambda term: term[:, 0])
            net = values.map(lambda term: term[:, 1])
            if swap.panels:
                moved = Series(1.0, *(of_bond(term[None], own_place)[0] for term in (first, second)), 0)
                net += moved * sums.map(lambda term: of_bond(term, rolled)) * (swap.rolled / level)
            return fixed * inverse, (net - fixed * move) * inverse

        (t1, q1), (_, q2) = value_of_legs(e1), value_of_legs(e2)
        later = weights * ((1 + jnp.sign(step - own_step)) / 2).astype(weights.dtype)
        alpha = q1 * (q2 - t1 * q1 * 0.5)
        beta = q1 * q1 * q1 * (1 / 6)
        return tuple(series.map(lambda term: jnp.sum(term * later)).terms for series in (alpha, beta))

    batch = max(1, _PAIR_WORKSPACE // loadings.size)
    in_batches = map_in_batches if model.rate_count <= FEW_RATES else loop_in_batches
    alpha, beta = in_batches(later_sums, (jnp.asarray(step), loadings, rate, tilt, rolled), batch)
    return _earlier_jump(weights, *_on_path(rate, tilt), Series(*alpha), Series(*beta))

"""Today's rates between tenor dates. docs/mathematics.md, "Dates between tenor dates", has the reasoning."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.curves.curve import Curve, log_discounts
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure, grid_only
from levylibor_jax.runtime.compiler_options import ROUGH
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import array_module
from levylibor_jax.support.arrays import AnyArray, head_sums, take_each

# The numbers by which a coupon names its curve. The model's own is 0.
DISCOUNT_CURVE, FIRST_INDEX_CURVE = 1, 2


class Position(NamedTuple):
    """Times on a grid: each one's period, and the share of that period which lies after it."""

    time: AnyArray
    period: AnyArray
    share: AnyArray


def position_of(tenor: Any, times: Any, opening: Any = True) -> Position:
    """A tenor date opens the next period, or else closes the last. Known arguments give NumPy results."""
    xp = array_module(tenor, times)
    tenor = xp.asarray(tenor)
    if xp is np:
        period = np.searchsorted(tenor[1:-1], times + DATE_TOLERANCE * (2 * np.asarray(opening) - 1))
        start = tenor[period]
        end = tenor[period + 1]
    else:
        # Not JAX's searchsorted: under vmap, XLA scrambles its rows when it folds constant times.
        nudged = times + jnp.where(opening, DATE_TOLERANCE, -DATE_TOLERANCE)
        period = jnp.sum(nudged[..., None] > tenor[1:-1], -1, jnp.int32)
        start, end = take_each([tenor[:-1], tenor[1:]], period)
    times = xp.where(xp.abs(times - start) <= DATE_TOLERANCE, start, times)
    times = xp.where(xp.abs(times - end) <= DATE_TOLERANCE, end, times)
    return Position(times, period, (end - times) / (end - start))


def is_one_rate(tenor: AnyArray, start: AnyArray, end: AnyArray) -> AnyArray:
    """Whether each period is one of the grid's."""
    opening = position_of(tenor, start)
    closing = position_of(tenor, end, opening=False)
    return (opening.period == closing.period) & (opening.share == 1) & (closing.share == 0)


def _sums_to(per_period: Float[Array, "amount rate"], at: Position) -> tuple[list[Array], list[Array]]:
    """For amounts that are each spread evenly over its period: their sums to the end of each time's period, and the
    parts of those that fall after the time. They are kept apart, so that a short span loses no digits."""
    found = take_each([*head_sums(per_period), *per_period], at.period)
    return found[: len(per_period)], [at.share * amount for amount in found[len(per_period) :]]


def accruals_between(market: TermStructure, start: Array, end: Array) -> Array:
    """In the grid's own day count."""
    return growth_of(grid_only(market), start.ravel(), end.ravel(), end.ravel()).accrual.reshape(start.shape)


class MovedCurve(eqx.Module):
    """A curve times another, as the Greeks put in a model's place."""

    curve: Curve | None
    move: Curve


def _off_log_linear(curve: Curve | MovedCurve | None, tenor: Array, at: Position) -> Array:
    """How far a curve's log discount lies above the straight line between the tenor dates either side."""
    if isinstance(curve, MovedCurve):
        return _off_log_linear(curve.curve, tenor, at) + _off_log_linear(curve.move, tenor, at)
    if curve is None:
        return jnp.zeros_like(at.time)
    on_grid, own = jnp.split(log_discounts(curve, jnp.append(tenor, at.time)), [tenor.size])
    opening, closing = take_each([on_grid[:-1], on_grid[1:]], at.period)
    return own.reshape(at.time.shape) - at.share * opening - (1 - at.share) * closing


class Growth(NamedTuple):
    """How much some periods grow, as seen today."""

    start: Position
    end: Position
    accrual: Array  # in the grid's own day count
    interest: Array  # log(1 + accrual * forward)
    financing: Array  # the same on the discount curve
    discount: Array  # to the payment


def growth_of(market: TermStructure, start: Array, end: Array, pay: Array) -> Growth:
    at = position_of(market.tenor, jnp.stack([start, end, pay]), np.array([[True], [False], [False]]))
    opening, closing = (Position(*(x[row] for x in at)) for row in range(2))
    index_offsets = _off_log_linear(market.curve, market.tenor, at)
    offsets = (
        index_offsets if market.discount_curve is None else _off_log_linear(market.discount_curve, market.tenor, at)
    )
    index = jnp.log1p(market.accruals * market.forwards)
    financing = jnp.log1p(market.accruals * (market.forwards - market.spreads))
    through, after = _sums_to(jnp.stack([market.accruals, index, financing]), at)
    spans = [left[0] + (total[1] - total[0]) - left[1] for total, left in zip(through, after, strict=True)]
    log_discount = after[2][2] - through[2][2] + offsets[2]
    return Growth(
        opening,
        closing,
        spans[0],
        spans[1] + (index_offsets[0] - index_offsets[1]),
        spans[2] + (offsets[0] - offsets[1]),
        market.discount * jnp.exp(log_discount),
    )


def interest_on(market: TermStructure, curve: Array | None, growth: Growth) -> Array:
    """log(1 + accrual * forward) on each period's own curve: the model's, the discount curve, or an index curve.

    An index curve adds today's basis to the model's own interest, and so moves with it.
    """
    if curve is None:
        return growth.interest
    interest = jnp.where(curve == DISCOUNT_CURVE, growth.financing, growth.interest)
    times = jnp.stack([growth.start.time, growth.end.time])
    for number, other in enumerate((market.index_curves or {}).values(), FIRST_INDEX_CURVE):
        own = market.curve.curve if isinstance(market.curve, MovedCurve) else market.curve
        assert own is not None
        basis = log_discounts(other, times.ravel()) - log_discounts(own, times.ravel())
        opening, closing = basis.reshape(times.shape)
        interest += jnp.where(curve == number, opening - closing, 0.0)
    return interest


def discounts_at(market: TermStructure, times: Array) -> Array:
    flat = jnp.ravel(times)
    return growth_of(market, flat, flat, flat).discount.reshape(jnp.shape(times))


compiled_discounts_at = program(effort=ROUGH)(discounts_at)

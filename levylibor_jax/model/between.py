"""Today's rates between tenor dates. docs/mathematics.md, "Dates between tenor dates", has the reasoning."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.curves.curve import Curve, log_discounts
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.support.arrays import AnyArray, array_module


class Position(NamedTuple):
    """Times on a grid: each one's period, and the share of that period which lies after it."""

    time: AnyArray
    period: AnyArray
    share: AnyArray


def position_of(tenor: Any, times: Any, opening: Any = True) -> Position:
    """A tenor date opens the next period, or else closes the last. Known arguments give NumPy results."""
    xp = array_module(tenor, times)
    tenor = xp.asarray(tenor)
    middles = (tenor[1:] + tenor[:-1]) / 2
    # Not JAX's searchsorted: under vmap, XLA scrambles its rows when it folds constant times.
    nearest = (
        np.searchsorted(middles, times) if xp is np else jnp.sum(jnp.asarray(times)[..., None] > middles, -1, jnp.int32)
    )
    on_grid = xp.abs(tenor[nearest] - times) <= DATE_TOLERANCE
    before = xp.where(on_grid, np.logical_not(opening), times < tenor[nearest])
    times = xp.where(on_grid, tenor[nearest], times)
    period = xp.clip(nearest - before, 0, tenor.size - 2)
    return Position(times, period, (tenor[period + 1] - times) / (tenor[period + 1] - tenor[period]))


def is_one_rate(tenor: AnyArray, start: AnyArray, end: AnyArray) -> AnyArray:
    """Whether each period is one of the grid's."""
    opening = position_of(tenor, start)
    closing = position_of(tenor, end, opening=False)
    return (opening.period == closing.period) & (opening.share == 1) & (closing.share == 0)


def spread_over(per_period: Array, start: Position, end: Position) -> Array:
    """The part of some amounts, each spread evenly over its period, that falls between two times."""
    totals = jnp.cumsum(per_period)
    whole = totals[end.period] - totals[start.period]
    return start.share * per_period[start.period] + whole - end.share * per_period[end.period]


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
    return own.reshape(at.time.shape) - at.share * on_grid[at.period] - (1 - at.share) * on_grid[at.period + 1]


class Growth(NamedTuple):
    """Of periods, as seen today."""

    start: Position
    end: Position
    accrual: Array  # in the grid's own day count
    interest: Array  # log(1 + accrual * forward)
    financing: Array  # the same on the discount curve
    discount: Array  # to the payment


def growth_of(market: TermStructure, start: Array, end: Array, pay: Array) -> Growth:
    at = position_of(market.tenor, jnp.stack([start, end, pay]), np.array([[True], [False], [False]]))
    opening, closing, payment = (Position(*(x[row] for x in at)) for row in range(3))
    index_offsets = _off_log_linear(market.curve, market.tenor, at)
    offsets = (
        index_offsets if market.discount_curve is None else _off_log_linear(market.discount_curve, market.tenor, at)
    )
    index = jnp.log1p(market.accruals * market.forwards)
    financing = jnp.log1p(market.accruals * (market.forwards - market.spreads))
    log_discount = payment.share * financing[payment.period] - jnp.cumsum(financing)[payment.period] + offsets[2]
    return Growth(
        opening,
        closing,
        spread_over(market.accruals, opening, closing),
        spread_over(index, opening, closing) + (index_offsets[0] - index_offsets[1]),
        spread_over(financing, opening, closing) + (offsets[0] - offsets[1]),
        market.discount * jnp.exp(log_discount),
    )


def discounts_at(market: TermStructure, times: Array) -> Array:
    flat = jnp.ravel(times)
    return growth_of(market, flat, flat, flat).discount.reshape(jnp.shape(times))

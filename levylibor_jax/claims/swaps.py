"""Coupons and swaps in years from today. No date or convention is left."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from levylibor_jax.support.arrays import AnyArray, altered

PerCoupon = Float[AnyArray, "*swap coupon"]


class Spans(eqx.Module):
    """Stretches of time whose interest counts `weight` times in a coupon, and not once.

    A lookback gives one day's rate the weight of another. One that runs backwards with no weight is added once.
    """

    start: Float[AnyArray, "*swap coupon span"]
    end: Float[AnyArray, "*swap coupon span"]
    weight: Float[AnyArray, "*swap coupon span"]
    compounded: bool = eqx.field(static=True)


class Loans(eqx.Module):
    """Term rates that stand for a coupon's own: its several resets, or the two tenors either side of a stub.

    Each adds `weight` times its interest, and a coupon with no weights has its own rate.
    """

    start: Float[AnyArray, "*swap coupon loan"]
    end: Float[AnyArray, "*swap coupon loan"]
    weight: Float[AnyArray, "*swap coupon loan"]
    curve: Int[AnyArray, "*swap coupon loan"]
    compounded: Bool[AnyArray, "*swap coupon loan"]


class Coupons(eqx.Module):
    """Each pays notional * (gearing * the index's interest from start to end + rate * accrual) at `pay`.

    A coupon that has fixed has no gearing, and one that pads an array has no notional.
    """

    start: PerCoupon
    end: PerCoupon
    pay: PerCoupon
    accrual: PerCoupon | None  # None: in the grid's own day count
    notional: PerCoupon
    gearing: PerCoupon
    rate: PerCoupon
    # Where true, the interest is the discount curve's and not the index's.
    financed: Bool[AnyArray, "*swap coupon"] | None = None
    spans: Spans | None = None
    known_at: PerCoupon | None = None  # when the interest is known in full; None if that is at the start
    curve: Int[AnyArray, "*swap coupon"] | None = None  # that projects the index, if it is not the model's own
    loans: Loans | None = None
    # Whether the payment is discounted at the coupon's own rate over its accrual, as a FRA's is.
    discounted: bool = eqx.field(static=True, default=False)

    @property
    def workspace(self) -> int:
        """How many periods one swap's coupons read off the curves."""
        parts = [table.start.shape[-1] for table in (self.spans, self.loans) if table is not None]
        return self.start.shape[-1] * (1 + sum(parts))


class LaterPayment(eqx.Module):
    """A swap that is not entered: a function of its rate, less that of the swap `minus`, is paid at `pay`."""

    pay: Float[AnyArray, "*swap"]
    has_fixed: Bool[AnyArray, "*swap"]
    fixing: Float[AnyArray, "*swap"]  # the rate or the spread, if so
    minus: "Swaps | None" = None


class Swaps(eqx.Module):
    """Swaps that can be entered at `expiry`. A caplet's has one period; the fixed leg's rate adds to the strike."""

    expiry: Float[AnyArray, "*swap"]
    floating: Coupons
    fixed: Coupons
    vol_time: Float[AnyArray, "*swap"]  # over which a quoted vol accrues
    needed: Bool[AnyArray, "*swap"]  # false for padding
    # If the swap is settled in cash at its par yield, how often a year that yield compounds.
    yield_frequency: Float[AnyArray, "*swap"] | None = None
    # Above 0 if the one period compounds up to the expiry: the panels that integrate over it.
    panels: int = eqx.field(static=True, default=0)
    # Whether each swap is just one of the model's rates, which is quicker to price. None if the dates are traced.
    one_rate: bool | None = eqx.field(static=True, default=False)
    payment: LaterPayment | None = None
    # Whether the one period pays the mean of its daily rates, which is the log of their compounded growth.
    averaged: bool = eqx.field(static=True, default=False)


def padded_swaps(swaps: Swaps, size: int) -> Swaps:
    count = len(swaps.expiry)
    if size == count:
        return swaps
    rows = np.arange(size)
    repeated = jax.tree.map(lambda x: x[np.minimum(rows, count - 1)], swaps)
    return altered(repeated, needed=repeated.needed & (rows < count))


def widened(x: AnyArray, width: int, *, with_zeros: bool = False) -> AnyArray:
    """Along the last axis, with copies of the last value, or with zeros."""
    columns = np.arange(width)
    wide = x[..., np.minimum(columns, x.shape[-1] - 1)]
    return wide * (columns < x.shape[-1]) if with_zeros else wide


def with_width(coupons: Coupons, width: int) -> Coupons:
    axis = coupons.start.ndim - 1
    columns = np.minimum(np.arange(width), coupons.start.shape[axis] - 1)
    wide = jax.tree.map(lambda x: x.take(columns, axis), coupons)
    return altered(wide, notional=widened(coupons.notional, width, with_zeros=True))

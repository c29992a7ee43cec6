"""Resolved products: coupons in years from today, and options on them. No date or convention is left."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from levylibor_jax.support.arrays import AnyArray, altered, array_module, rounded_up

_LEAST_TRADES, _LEAST_PERIODS = 8, 32

PerCoupon = Float[AnyArray, "*swap coupon"]


class Leg(eqx.Module):
    """Coupons of notional * (gearing * index growth from start to end + rate * accrual), paid at `pay`.

    A coupon that has fixed has no gearing, and one that pads an array has no notional.
    """

    start: PerCoupon
    end: PerCoupon
    pay: PerCoupon
    accrual: PerCoupon | None  # None: in the grid's own day count
    notional: PerCoupon
    gearing: PerCoupon
    rate: PerCoupon


class Coupon(eqx.Module):
    """A swap that is not entered: a function of its rate, less that of the swap `minus`, is paid at `pay`."""

    pay: Float[AnyArray, "*swap"]
    has_fixed: Bool[AnyArray, "*swap"]
    fixing: Float[AnyArray, "*swap"]  # the rate or the spread, if so
    minus: "Swaps | None" = None


class Swaps(eqx.Module):
    """Swaps that can be entered at `expiry`. A caplet's has one period; the fixed leg's rate adds to the strike."""

    expiry: Float[AnyArray, "*swap"]
    floating: Leg
    fixed: Leg
    vol_time: Float[AnyArray, "*swap"]  # over which a quoted vol accrues
    needed: Bool[AnyArray, "*swap"]  # false for padding
    # If the swap is settled in cash at its par yield, how often a year that yield compounds.
    yield_frequency: Float[AnyArray, "*swap"] | None = None
    # Above 0 if the one period compounds up to the expiry: the panels that integrate over it.
    panels: int = eqx.field(static=True, default=0)
    # Whether each swap is just one of the model's rates, which is quicker to price. None if the dates are traced.
    one_rate: bool | None = eqx.field(static=True, default=False)
    # Where true, the floating leg pays the discount curve's rate and not the index.
    financed: Bool[AnyArray, "*swap"] | None = None
    coupon: Coupon | None = None


class Options(eqx.Module):
    """Options on swap rates, as every engine takes them. The arrays broadcast against each other.

    A product is worth `weight` times the option's value, summed along the last axis if it is a `strip`.
    If it is `binding`, the swap must be entered, so no engine is needed. A `digital` pays 1 in the money.
    """

    swaps: Swaps
    which: Int[AnyArray, "..."]
    strike: Float[AnyArray, "..."]
    sign: Float[AnyArray, "..."]  # +1 pays fixed (a call on the rate), -1 receives it; a coupon with 0 is no option
    weight: Float[AnyArray, "..."]
    margin: Float[AnyArray, "..."] | None = None  # what a spread and steps have taken off the strike
    strip: bool = eqx.field(static=True, default=False)
    binding: bool = eqx.field(static=True, default=False)
    digital: bool = eqx.field(static=True, default=False)
    funding: "Options | None" = None  # a binding swap, whose value is added
    opening: Float[AnyArray, "..."] | None = None  # when each coupon's period starts

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, (self.which, self.strike, self.sign, self.weight)))

    def total(self, values: Array) -> Array:
        """The products' values from those of their options."""
        return jnp.sum(self.weight * values, -1) if self.strip else self.weight * values


def rows_of(swaps: Swaps, rows: np.ndarray) -> Swaps:
    return jax.tree.map(lambda x: x[rows], swaps)


def padded_swaps(swaps: Swaps, size: int) -> Swaps:
    rows, count = np.arange(size), len(swaps.expiry)
    if size == count:
        return swaps
    repeated = rows_of(swaps, np.minimum(rows, count - 1))
    return altered(repeated, needed=repeated.needed & (rows < count))


def _widened(x: AnyArray, width: int, keep: bool = True) -> AnyArray:
    """Along the last axis, with copies of the last value, or with zeros."""
    columns, count = np.arange(width), x.shape[-1]
    return x[..., np.minimum(columns, count - 1)] * (keep | (columns < count))


def with_width(leg: Leg, width: int) -> Leg:
    wide = jax.tree.map(lambda x: _widened(x, width), leg)
    return altered(wide, notional=_widened(leg.notional, width, keep=False))


def as_list(options: Options) -> Options:
    """A list of trades, filled up with copies of its last, so that lists of about one size share compiled code."""
    shape = options.shape[: -1 if options.strip else None]
    if len(shape) != 1 or not shape[0]:
        return options
    rows = np.minimum(np.arange(rounded_up(max(shape[0], _LEAST_TRADES))), shape[0] - 1)
    swaps, periods = options.swaps, options.shape[-1] if options.strip else 1
    # Caps have many swaps of one period, and swaptions few of many.
    of_caplets = periods > 2 or options.opening is not None
    width = rounded_up(max(periods, _LEAST_PERIODS)) if of_caplets else periods

    def filled(name: str) -> AnyArray:
        xp = array_module(x := getattr(options, name))
        x = xp.asarray(x).reshape((1,) * (len(options.shape) - np.ndim(x)) + np.shape(x))
        x = x[np.minimum(rows, len(x) - 1)]
        if not of_caplets or (x.shape[-1] == 1 and name in ("strike", "sign")):
            return x
        return _widened(xp.broadcast_to(x, (rows.size, periods)), width, keep=name != "weight")

    if swaps.one_rate is False and not swaps.panels and (swaps.coupon is not None or not of_caplets):
        legs = {name: getattr(swaps, name) for name in ("floating", "fixed")}
        swaps = altered(
            swaps,
            **{
                name: with_width(leg, rounded_up(max(leg.start.shape[1], _LEAST_PERIODS))) for name, leg in legs.items()
            },
        )
    swaps = padded_swaps(swaps, rounded_up(max(len(swaps.expiry), _LEAST_PERIODS if of_caplets else _LEAST_TRADES)))
    arrays = {name: filled(name) for name in ("which", "strike", "sign", "weight")}
    funding = None if options.funding is None else as_list(options.funding)
    return altered(options, swaps=swaps, margin=None, opening=None, funding=funding, **arrays)

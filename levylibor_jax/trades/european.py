"""Linear legs as one swap of floating coupons for fixed ones, and the right to enter it on one date."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.claims.linear import LinearLeg
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swaps import Coupons, Swaps
from levylibor_jax.runtime.values import array_module, rows_of
from levylibor_jax.support.arrays import AnyArray, Numbers, altered
from levylibor_jax.trades.overnight import Compounded
from levylibor_jax.trades.periods import Periods
from levylibor_jax.trades.placed import PlacedLeg, linear_leg
from levylibor_jax.trades.rates import Fixed, IndexRate
from levylibor_jax.trades.rights import European
from levylibor_jax.trades.schedules import SwapSchedule
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.term_rates import Term
from levylibor_jax.trades.terms import Times


def index_rate(setting: Setting) -> IndexRate:
    return Compounded() if setting.index is not None and setting.index.overnight else Term()


def swap_schedules(
    setting: Setting, period: Times, fixed_period: Times, fixed_every: Numbers | None = None, **dates: Times
) -> tuple[SwapSchedule, SwapSchedule]:
    """The fixed leg's and the floating leg's. On real dates an overnight rate is paid with the fixed leg."""
    index = setting.index
    if index is None and fixed_period is None:
        return SwapSchedule(period=period, multiple=fixed_every, **dates), SwapSchedule(period=period, **dates)
    if period is None and index is not None and isinstance(dates.get("roll_on"), tuple):
        period = fixed_period if index.overnight else index.period
    elif period is None and setting.calendar is not None and setting.calendar.index.overnight:
        period = setting.calendar.index.fixed_period if fixed_period is None else fixed_period
    return SwapSchedule(period=fixed_period, **dates), SwapSchedule(period=period, **dates)


def without_fixed_rate(placed: PlacedLeg) -> LinearLeg:
    """A fixed leg with its steps alone: its rate is the strike of the swap."""
    return linear_leg(placed._replace(leg=altered(placed.leg, rate=altered(placed.leg.rate, rate=np.zeros(())))))


def as_coupons(leg: LinearLeg, direction: float) -> Coupons:
    """With its amounts in them. Those must be by row, or the same for all rows."""
    coupons = leg.coupons
    return altered(
        coupons,
        notional=direction * leg.notional * coupons.notional,
        gearing=leg.gearing * coupons.gearing,
        rate=leg.gearing * coupons.rate + leg.rate,
    )


def european_options(placed: Sequence[PlacedLeg], right: European) -> Options:
    fixed, floating = placed
    assert isinstance(fixed.leg.rate, Fixed)
    legs = [without_fixed_rate(fixed), linear_leg(floating)]
    periods = fixed.periods._replace(first_trade=None)
    which = fixed.which
    needed = fixed.needed
    if any(np.ndim(x) > 1 for leg in legs for x in (leg.notional, leg.gearing, leg.rate)):
        # Trades with amounts of their own no longer share a swap.
        legs, rows, which = _row_by_trade(legs)
        periods, needed = rows_of((periods, needed), rows)
    direction = fixed.leg._direction
    frequency = _frequency(periods) if right.settlement == "par yield" else None
    expiry = array_module(periods.expiry).maximum(periods.expiry, 0.0) if fixed.setting.since else periods.expiry
    swaps = Swaps(
        expiry,
        as_coupons(legs[1], -direction),
        as_coupons(legs[0], direction),
        expiry,
        needed,
        frequency,
    )
    strike = fixed.leg.rate.rate
    if not right.either_side:
        return Options(swaps, which, strike, np.asarray(-direction), np.ones(()))
    strike = array_module(strike).asarray(strike)[..., None]
    return Options(swaps, which[..., None], strike, np.array([1.0, -1.0]), np.ones(1), strip=True)


def _row_by_trade(legs: Sequence[LinearLeg]) -> tuple[list[LinearLeg], AnyArray, np.ndarray]:
    """The legs with a row for each trade; the row that each had; and the row that each has now."""
    xp = array_module(legs)
    amounts = [(leg.notional, leg.gearing, leg.rate) for leg in legs]
    shape = np.broadcast_shapes(legs[0].which.shape, *(x.shape[:-1] for x in jax.tree.leaves(amounts)))
    amounts = jax.tree.map(lambda x: xp.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1]), amounts)
    rows = array_module(legs[0].which).broadcast_to(legs[0].which, shape).ravel()
    which = np.arange(rows.size).reshape(shape)
    return (
        [LinearLeg(rows_of(leg.coupons, rows), which, *held) for leg, held in zip(legs, amounts, strict=True)],
        rows,
        which,
    )


def _frequency(fixed: Periods) -> Float[AnyArray, " row"]:
    """Coupons a year, from a period that is no stub: the second if there are three or more, and else the longest."""
    xp = array_module(fixed)
    lengths = fixed.end - fixed.start
    second = lengths[:, min(1, lengths.shape[1] - 1)]
    regular = xp.where(xp.sum(fixed.scheduled, -1) > 2, second, xp.max(lengths, -1))
    return 12 / xp.maximum(xp.round(12 * regular), 1)

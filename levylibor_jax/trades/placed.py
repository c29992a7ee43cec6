"""Legs with their periods and notionals, and the flows of theirs that are linear."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from levylibor_jax.claims.linear import KnownPayments, LinearLeg
from levylibor_jax.claims.swaps import Coupons
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.traced_checks import holds
from levylibor_jax.runtime.values import array_module, on_host, rows_of
from levylibor_jax.support.arrays import AnyArray, Numbers
from levylibor_jax.trades.layout import lay_out
from levylibor_jax.trades.legs import AgedTrade, Leg, Trade
from levylibor_jax.trades.periods import Periods, PerPeriod, accruals_of
from levylibor_jax.trades.rates import Accreting, Fixed, IndexRate, Observation, grid_accruals
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.terms import by_period, column

ByTrade = Float[AnyArray, "*trade #period"]


class PlacedLeg(NamedTuple):
    leg: Leg
    setting: Setting
    periods: Periods
    which: Int[AnyArray, "*trade"]  # each trade's row of the periods
    needed: Bool[AnyArray, " row"]  # false for padding
    notional: ByTrade
    credit_spread: Numbers | None

    def by_trade(self, table: AnyArray) -> AnyArray:
        return rows_of(table, self.which)

    def by_period(self, name: str, values: Numbers | None, default: float = 0.0) -> ByTrade:
        return by_period(name, values, self.by_trade(self.periods.scheduled), default)

    def received(self, amounts: ByTrade) -> ByTrade:
        """What counts of amounts that are paid with the coupons: their sign, and the credit spread's discount."""
        amounts = self.leg._direction * amounts
        if self.setting.paid_only:
            amounts = amounts * self.by_trade(self.periods.pay <= 0)
        if self.credit_spread is None:
            return amounts
        return amounts * credit_discount(self.credit_spread, self.by_trade(self.periods.pay))


def credit_discount(spread: Numbers | None, times: Float[AnyArray, "*trade time"]) -> Float[AnyArray, "*trade time"]:
    return array_module(spread, times).exp(-column(spread) * times)


def placed_legs(trade: Trade, setting: Setting) -> list[PlacedLeg]:
    layout = lay_out(trade.legs, setting)
    placed = [
        PlacedLeg(
            leg,
            setting.on_index(leg.index),
            _as_paid(leg, periods, setting),
            layout.which,
            layout.needed,
            np.ones(1),
            trade.credit_spread,
        )
        for leg, periods in zip(trade.legs, layout.periods, strict=True)
    ]
    placed = [
        placed_leg._replace(notional=placed_leg.by_period("notionals", placed_leg.leg.notionals, 1.0))
        for placed_leg in placed
    ]
    leader = next((placed_leg for placed_leg in placed if placed_leg.leg.notionals is not None), None)
    if leader is not None:
        placed = [
            placed_leg
            if placed_leg.leg.notionals is not None
            else placed_leg._replace(notional=_following(placed_leg, leader))
            for placed_leg in placed
        ]
    return [_what_is_left(placed_leg, trade) for placed_leg in placed] if isinstance(trade, AgedTrade) else placed


def live_legs(trade: Trade, setting: Setting) -> list[PlacedLeg]:
    """Those that have something left to pay."""
    legs = placed_legs(trade, setting) if trade.legs else []
    return [placed for placed in legs if setting.calendar is None or placed.periods.unpaid.any()]


def _as_paid(leg: Leg, periods: Periods, setting: Setting) -> Periods:
    if (pay := leg.rate._payment_times(periods)) is periods.pay:
        return periods
    is_unpaid = True if setting.calendar is None else pay > setting.since + DATE_TOLERANCE
    return periods._replace(pay=pay, unpaid=periods.scheduled & is_unpaid)


def cut_to(placed: PlacedLeg, since: float, until: float) -> PlacedLeg:
    """With the part of each period that lies between two times."""
    periods = placed.periods
    start, end = (np.clip(time, periods.start, periods.end) for time in (since, until))
    part = periods._replace(start=start, end=end, unpaid=periods.unpaid & (end > start))
    accrual = accruals_of(part, placed.leg._day_count(placed.setting), placed.setting)
    return placed._replace(periods=part._replace(accrual=accrual))


def _what_is_left(placed: PlacedLeg, trade: AgedTrade) -> PlacedLeg:
    assert placed.setting.calendar is not None
    since, until = placed.setting.calendar.times(np.array([trade.window.first, trade.window.last]))
    placed = placed._replace(notional=placed.notional * column(trade.held))
    if trade.window.cuts:
        return cut_to(placed, since, until)
    periods = placed.periods
    return placed._replace(periods=periods._replace(unpaid=periods.unpaid & (periods.end <= until + DATE_TOLERANCE)))


def _following(placed_leg: PlacedLeg, leader: PlacedLeg) -> ByTrade:
    """Each period takes the notional of the leader's period that holds it."""
    xp = array_module(placed_leg.periods, leader.periods, placed_leg.which, leader.notional)
    steps = leader.periods.end[:, None, :]
    passed = placed_leg.periods.end[:, :, None] > steps + 2 * DATE_TOLERANCE
    straddled = passed & (placed_leg.periods.start[:, :, None] < steps - 2 * DATE_TOLERANCE)
    nested = placed_leg.by_trade(~xp.any(straddled & placed_leg.periods.unpaid[:, :, None], (1, 2)))
    notionals = xp.asarray(leader.notional)
    mend = "notionals step by fixed period, so each must hold whole floating periods"
    holds("the first notional", notionals[..., 0], nested & (notionals[..., 0] >= 0), mend)
    total = xp.sum(notionals, -1)
    holds("the sum of the notionals", total, total > 0, "nothing is ever paid, so remove the trade")
    return at_periods(notionals, placed_leg.by_trade(xp.minimum(xp.sum(passed, -1), notionals.shape[-1] - 1)))


def at_periods(amounts: ByTrade, period: Int[AnyArray, "*trade item"]) -> Float[AnyArray, "*trade #item"]:
    """For each item, the amount of its period."""
    if np.shape(amounts)[-1:] in ((), (1,)):
        return amounts
    rank = max(amounts.ndim, period.ndim)
    amounts, period = (x[(None,) * (rank - x.ndim)] for x in (amounts, period))
    return array_module(amounts, period).take_along_axis(amounts, period, -1)


def whole_accruals(placed: PlacedLeg) -> PerPeriod:
    periods = placed.periods
    return grid_accruals(periods, placed.setting) if periods.accrual is None else periods.accrual


def unpaid_accruals(placed: PlacedLeg) -> PerPeriod:
    return placed.periods.unpaid * whole_accruals(placed)


def fixed_coupons(periods: Periods) -> Coupons:
    """They pay nothing of their own, and a rate on their accruals is added."""
    xp = array_module(periods)
    start, end, pay = (xp.maximum(time, 0.0) for time in periods[:3])
    zeros = np.zeros(start.shape)
    return Coupons(start, end, pay, periods.accrual, 1.0 * periods.unpaid, zeros, zeros)


def index_coupons(periods: Periods, seen: Observation, setting: Setting) -> Coupons:
    if periods.accrual is None:
        gearing = np.ones(periods.start.shape)
    elif seen.per_interest is None:
        gearing = periods.accrual / array_module(periods).maximum(grid_accruals(periods, setting), 1e-12)
    else:
        gearing = periods.accrual * seen.per_interest
    pay = array_module(periods).maximum(periods.pay, 0.0)
    terms = (periods.accrual, 1.0 * periods.unpaid, gearing, seen.known)
    curve = setting.curves_like(periods.start)
    return Coupons(
        seen.start, seen.end, pay, *terms, spans=seen.spans, known_at=seen.fixing, curve=curve, loans=seen.loans
    )


def linear_leg(placed: PlacedLeg) -> LinearLeg:
    """The flows of a leg whose rate is linear, without its floor and cap."""
    leg, rate = placed.leg, placed.leg.rate
    notional = placed.received(placed.notional)
    if isinstance(rate, Fixed):
        rates = column(rate.rate) + placed.by_period("strike_steps", rate.steps)
        if isinstance(rate, Accreting):
            years = placed.by_trade(whole_accruals(placed))
            rates = ((1 + rates) ** years - 1) / years
        return LinearLeg(fixed_coupons(placed.periods), placed.which, notional, np.zeros(1), rates)
    assert isinstance(rate, IndexRate)
    coupons = index_coupons(placed.periods, rate._observe(placed.periods, placed.setting), placed.setting)
    return LinearLeg(coupons, placed.which, notional, column(leg.gearing, 1.0), spreads_of(placed))


def spreads_of(placed: PlacedLeg) -> ByTrade:
    return column(placed.leg.spread) + placed.by_period("spread_steps", placed.leg.spread_steps)


def repayments(placed: PlacedLeg) -> ByTrade:
    """The part of the notional that is repaid with each coupon."""
    xp = array_module(placed.notional, placed.periods, placed.which)
    outstanding = placed.notional * placed.by_trade(placed.periods.scheduled)
    return -xp.diff(outstanding, append=0.0) * placed.by_trade(placed.periods.unpaid)


def principal_of(placed: PlacedLeg) -> KnownPayments:
    times = placed.by_trade(array_module(placed.periods).maximum(placed.periods.pay, 0.0))
    return KnownPayments(on_host(times), placed.received(repayments(placed)))

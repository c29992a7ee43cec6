"""Each trade's cash flows as rows of a table, to tie it out against its confirmation."""

import datetime
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.coupon_blocks import leg_values
from levylibor_jax.claims.linear import LinearLeg
from levylibor_jax.claims.swaps import padded_swaps, widened, with_width
from levylibor_jax.dates.calendars import date_of
from levylibor_jax.engines.analytic.fourier.method import DEFAULT_METHOD
from levylibor_jax.engines.analytic.futures import futures_rates, futures_values
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo
from levylibor_jax.model.between import discounts_at
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure, rates_only
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import is_traced
from levylibor_jax.support.arrays import altered, rounded_up
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_TABULATED_TRADES, check_size
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book, claims_of, products_in
from levylibor_jax.trades.leg_flows import contract_accruals, flows_of, has_spread_option
from levylibor_jax.trades.legs import Priceable, Trade
from levylibor_jax.trades.payoffs import Margined, OnOnePeriod, Optionlet, Scripted
from levylibor_jax.trades.placed import PlacedLeg, credit_discount, placed_legs, repayments, unpaid_accruals
from levylibor_jax.trades.rates import FixedOnce, IndexRate
from levylibor_jax.trades.resolve import known_payment, trade_of
from levylibor_jax.trades.rights import Right
from levylibor_jax.trades.schedules import WholeGrid
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.terms import one_trade
from levylibor_jax.valuation.routing import Method
from levylibor_jax.valuation.valuation import Valuation

_LEAST_WIDTH = 32


class CashFlow(NamedTuple):
    """One row of `cash_flows`. Amounts are positive if we receive them. What does not apply is None.

    Attributes:
        trade: its place among the prices, in row-major order.
        leg: counted from 0.
        kind: "coupon", "principal", "payment" or "future"; or "right" or "path payoff", which have a value alone.
        fixing: the last that the coupon reads. It is a date, or years from today if the trade has no dates; so too
            `start`, `end` and `pay`.
        rate: the expected one, with any convexity and the value of any option on it.
        amount: notional * accrual * rate.
        discount: with any credit spread.
        value: amount * discount.
    """

    trade: int
    leg: int | None
    kind: str
    fixing: datetime.date | float | None = None
    start: datetime.date | float | None = None
    end: datetime.date | float | None = None
    pay: datetime.date | float | None = None
    notional: float | None = None
    accrual: float | None = None
    rate: float | None = None
    amount: float | None = None
    discount: float | None = None
    value: float = 0.0


class Pricer(NamedTuple):
    model: LevyLiborModel
    method: Method
    simulation: MonteCarlo

    def values(self, claim: Claim) -> np.ndarray:
        (values,) = Valuation(self.model, [claim], self.method, self.simulation).prices
        return np.asarray(values)[tuple(map(slice, claim.shape))]

    def discounts(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(_discounts(rates_only(self.model), widened(times, _width(times.size))))[: times.size]


@usual_promotion()
def cash_flows(
    model: LevyLiborModel,
    product: Priceable | Book,
    method: Method = DEFAULT_METHOD,
    *,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
) -> list[CashFlow]:
    """The flows that are still to be paid, trade by trade and leg by leg. A trade's values add up to its price.

    Coupons are listed as if no right ended them, and an option on a swap lists that swap. The row of kind "right" then
    holds the rest of the price. `pandas.DataFrame` takes the list as it is.
    """
    check_model(model)
    check_method(method, FastMethod, MonteCarlo)
    check_method(simulation, MonteCarlo)
    if is_traced((model, product)):
        raise InputError("cash_flows gives a list of rows, so it cannot run under jit, vmap or grad; use price.")
    claims = claims_of(product, model)
    count = sum(math.prod(claim.shape) for claim in claims)
    check_size("trades in one table of cash flows", count, MAX_TABULATED_TRADES, "split the book")
    pricer = Pricer(model, method, simulation)
    trades = [trade_of(part, model) for part in products_in(product)]
    whole = [claim for claim, (trade, _) in zip(claims, trades, strict=True) if _has_remainder(trade, claim)]
    prices = iter(Valuation(model, whole, method, simulation).prices)
    positions = product.notionals if isinstance(product, Book) else (np.ones(()),)
    rows = []
    number = 0
    for (trade, setting), claim, position in zip(trades, claims, positions, strict=True):
        price = np.asarray(next(prices)) if _has_remainder(trade, claim) else None
        for index in np.ndindex(claim.shape):
            trade_flows = list(
                _trade_flows(pricer, one_trade(trade, claim.shape, index), setting, _lists_scripts(claim))
            )
            if price is not None:
                kind = "path payoff" if claim.scripts or not trade_flows else "right"
                trade_flows.append(
                    CashFlow(0, None, kind, value=float(price[index]) - sum(row.value for row in trade_flows))
                )
            size = float(np.broadcast_to(np.asarray(position), claim.shape)[index])
            rows += [_scaled(row, size)._replace(trade=number) for row in trade_flows]
            number += 1
    return rows


def _lists_scripts(claim: Claim) -> bool:
    """A payoff of the whole path has no periods, and one with many results is not taken apart."""
    return all(script.observed is not None and not script.shape for script in claim.scripts)


def _has_remainder(trade: Trade, claim: Claim) -> bool:
    return bool(trade.rights) or not _lists_scripts(claim)


def _scaled(row: CashFlow, size: float) -> CashFlow:
    amounts = {name: getattr(row, name) for name in ("notional", "amount", "value")}
    return row._replace(**{name: size * amount for name, amount in amounts.items() if amount is not None})


def _trade_flows(pricer: Pricer, trade: Trade, setting: Setting, with_scripts: bool) -> Iterator[CashFlow]:
    enters = any(isinstance(right, Right) and right.enters for right in trade.rights)
    for number, placed in enumerate(placed_legs(trade, setting)):
        if not placed.periods.unpaid.any():
            continue
        if isinstance(placed.leg.rate, Margined):
            yield _future(pricer, placed, placed.leg.rate)
            continue
        if isinstance(placed.leg.rate, Scripted) and (not with_scripts or isinstance(placed.leg.schedule, WholeGrid)):
            continue
        if enters:
            # What began before today can no longer be entered, and needs no fixing.
            unpaid = placed.periods.unpaid & (placed.periods.start > -DATE_TOLERANCE)
            placed = placed._replace(periods=placed.periods._replace(unpaid=unpaid))
        yield from _leg_flows(pricer, placed, number)
    for payment in trade.payments:
        time = known_payment(payment, trade, setting).time
        if time[0] > 0:
            discount = (pricer.discounts(time) * credit_discount(trade.credit_spread, time)).item()
            yield _repayment(None, "payment", _moment(setting, time[0]), float(payment.amount), discount)


def _future(pricer: Pricer, placed: PlacedLeg, terms: Margined) -> CashFlow:
    """Its rate is the futures rate, and its amount the margin since it was bought."""
    futures = flows_of(placed).futures
    assert futures is not None
    start, end = (_moment(placed.setting, times[0, 0]) for times in placed.periods[:2])
    fixing = _moment(placed.setting, terms.rate._fixing_times(placed.periods, placed.setting)[0, 0])
    rate, value = float(futures_rates(pricer.model, futures)), float(futures_values(pricer.model, futures))
    accrual = contract_accruals(placed).item()
    return CashFlow(0, 0, "future", fixing, start, end, None, 1.0, accrual, rate, value, 1.0, value)


def _repayment(leg: int | None, kind: str, pay: datetime.date | float, amount: float, discount: float) -> CashFlow:
    return CashFlow(0, leg, kind, pay=pay, amount=amount, discount=discount, value=amount * discount)


def _moment(setting: Setting, time: np.ndarray) -> datetime.date | float:
    return float(time) if setting.calendar is None else date_of(int(setting.calendar.days(time)))


def _leg_flows(pricer: Pricer, placed: PlacedLeg, number: int) -> Iterator[CashFlow]:
    leg, periods, setting = placed.leg, placed.periods, placed.setting
    values = coupon_values(pricer, placed)
    pay = np.maximum(periods.pay[0], 0.0)
    discounts = pricer.discounts(pay) * credit_discount(placed.credit_spread, pay)
    notionals = leg._direction * placed.notional * np.ones(pay.size)
    accruals = unpaid_accruals(placed)[0]
    repaid = leg._direction * repayments(placed) * leg.principal
    rate = leg.rate.rate if isinstance(leg.rate, Optionlet | Scripted | OnOnePeriod) else leg.rate
    fixings = rate._fixing_times(periods, setting)[0] if isinstance(rate, FixedOnce | IndexRate) else None
    for period in np.flatnonzero(periods.unpaid[0]):
        start, end, paid = (_moment(setting, times[0, period]) for times in (periods.start, periods.end, periods.pay))
        notional, accrual, discount, value = (float(x[period]) for x in (notionals, accruals, discounts, values))
        fixing = None if fixings is None else _moment(setting, fixings[period])
        amount = value / discount
        coupon = amount / (notional * accrual) if notional * accrual else None
        yield CashFlow(
            0, number, "coupon", fixing, start, end, paid, notional, accrual, coupon, amount, discount, value
        )
        if repaid[period]:
            yield _repayment(number, "principal", paid, float(repaid[period]), discount)


def coupon_values(pricer: Pricer, placed: PlacedLeg) -> Float[np.ndarray, " period"]:
    if isinstance(script := placed.leg.rate, Scripted):
        one_by_one = altered(script, function=lambda rates: jnp.diag(script.function(rates)))
        placed = placed._replace(leg=altered(placed.leg, rate=one_by_one))
    flows = flows_of(placed)
    values = np.zeros(placed.periods.start.shape[1])
    if (linear := flows.linear) is not None:
        width = _width(values.size)
        notional, rate = (widened(x, width) for x in (linear.notional, linear.rate))
        wide = LinearLeg(with_width(linear.coupons, width), linear.which, notional, linear.gearing, rate)
        values += np.asarray(leg_values(pricer.model, wide, by_coupon=True))[: values.size]
    if flows.options is not None:
        options = altered(flows.options.options, strip=False)
        count = math.prod(options.shape)
        swaps = padded_swaps(options.swaps, _width(len(options.swaps.expiry)))
        arrays = {name: getattr(options, name) for name in ("which", "strike", "sign", "weight")}
        options = altered(
            options, swaps=swaps, **{name: widened(np.ravel(x), _width(count)) for name, x in arrays.items()}
        )
        claim = Claim(options.shape, options=(options,), has_spread_option=has_spread_option(placed.leg))
        np.add.at(values, flows.options.period[:count], pricer.values(claim)[:count])
    if flows.script is not None:
        values[: flows.script.shape[0]] += pricer.values(Claim(flows.script.shape, scripts=(flows.script,)))
    return values


def _width(count: int) -> int:
    return rounded_up(max(count, _LEAST_WIDTH))


@program()
def _discounts(market: TermStructure, times: Array) -> Array:
    return discounts_at(market, times)

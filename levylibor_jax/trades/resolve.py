"""From any product to the claim that the engines take."""

import dataclasses
import datetime
import math

import jax.numpy as jnp
import numpy as np

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.linear import KnownPayments, Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure, with_known_tenor
from levylibor_jax.model.validity import check_traced
from levylibor_jax.runtime.traced_checks import as_one_check, collecting_checks, holds, voided
from levylibor_jax.runtime.values import array_module, on_host
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError, TradeError
from levylibor_jax.support.limits import MAX_CALLABLES, check_size
from levylibor_jax.trades.ageing import aged, statuses_of
from levylibor_jax.trades.european import european_options
from levylibor_jax.trades.exercises import exercises_of
from levylibor_jax.trades.leg_flows import LegFlows, fixed_leg_of, flows_of, has_spread_option
from levylibor_jax.trades.legs import Payment, Priceable, Trade
from levylibor_jax.trades.placed import PlacedLeg, credit_discount, linear_leg, live_legs, placed_legs, principal_of
from levylibor_jax.trades.rights import SETTLEMENTS, European, Right
from levylibor_jax.trades.setting import Setting, as_dates
from levylibor_jax.trades.terms import check_again, column, one_trade


def trade_of(product: Priceable, market: TermStructure, until: datetime.date | None = None) -> tuple[Trade, Setting]:
    """As it stands today, with the checks that tracing has put off, which the caller collects.

    `until` is the second day of a profit and loss, up to which the trade may say that it was exercised.
    """
    if not isinstance(product, Priceable):
        raise InputError(f"product is a {type(product).__name__}; give one such as a Caplet, Cap or Swaption.")
    check_again(product)
    check_traced(market)
    setting = product._setting(with_known_tenor(market))
    trade = product._trade(setting)
    trade = altered(trade, payments=(*trade.payments, *product._premiums()))
    return aged(trade, setting, until), setting


def claim_of(product: Priceable, market: TermStructure, until: datetime.date | None = None) -> Claim:
    with collecting_checks() as checks:
        trade, setting = trade_of(product, market, until)
        claim = claim_in(trade, product.shape, setting)
    return dataclasses.replace(claim, passed=checks.passed_by_trade())


def check_callable_count(count: int) -> None:
    check_size("callables in one simulation", count, MAX_CALLABLES, "split the book")


def claim_in(trade: Trade, shape: tuple[int, ...], setting: Setting) -> Claim:
    right = trade.rights[0] if trade.rights else None
    payments = [known_payment(payment, trade, setting) for payment in trade.payments]
    if isinstance(right, European):
        options = european_options(placed_legs(trade, setting), right)
        linear = Linear((), tuple(payments)) if payments else None
        return Claim(shape, linear, options=(options,), settlement=right.settlement)
    rights = () if right is None else _exercises(trade, shape, setting)
    legs = [] if right is not None and right.enters else live_legs(trade, setting)
    if not (legs or rights or payments):
        payments = [KnownPayments(np.zeros(1), np.zeros(1))]  # so that every engine has something to value
    # Under a right, flows that are not linear are simulated with it.
    flows = [flows_of(placed) if right is None else _linear_flows(placed) for placed in legs]
    linear_legs = tuple(leg_flows.linear for leg_flows in flows if leg_flows.linear is not None)
    payments = [leg_flows.principal for leg_flows in flows if leg_flows.principal is not None] + payments
    scripts = tuple(leg_flows.script for leg_flows in flows if leg_flows.script is not None)
    return Claim(
        shape=np.broadcast_shapes(shape, *(script.shape for script in scripts)),
        linear=Linear(linear_legs, tuple(payments)) if linear_legs or payments else None,
        options=tuple(leg_flows.options.options for leg_flows in flows if leg_flows.options is not None),
        scripts=scripts,
        rights=rights,
        settlement=SETTLEMENTS[1] if right is not None and right.in_cash else None,
        has_spread_option=any(has_spread_option(leg) for leg in trade.legs if legs or rights),
        futures=next((leg_flows.futures for leg_flows in flows if leg_flows.futures is not None), None),
        fixed_leg=next(filter(None, map(fixed_leg_of, legs, flows)), None),
        statuses=statuses_of(trade, legs, shape, setting),
    )


def _linear_flows(placed: PlacedLeg) -> LegFlows:
    linear = linear_leg(placed) if placed.leg.rate._is_linear else None
    return LegFlows(linear, principal_of(placed) if placed.leg.principal else None, None, None)


def _exercises(trade: Trade, shape: tuple[int, ...], setting: Setting) -> tuple[Exercises, ...]:
    check_callable_count(math.prod(shape))
    if not math.prod(shape):
        raise InputError("There is nothing to simulate: the product has an empty array; give it one value or more.")
    found = []
    for position, index in enumerate(np.ndindex(shape)):
        single = one_trade(trade, shape, index)
        rights = [right for right in single.rights if isinstance(right, Right)]
        try:
            with as_one_check():
                found.append(exercises_of(single, rights, setting))
        except InputError as cause:
            raise TradeError(str(cause), position) from None
    return tuple(found)


def known_payment(payment: Payment, trade: Trade, setting: Setting) -> KnownPayments:
    """On a holiday it is made on the next business day. One that is due today, or was due, counts as made."""
    calendar = setting.calendar
    if calendar is None:
        time = on_host(setting.years("date", payment.date))
    else:
        dates = as_dates("date", payment.date)
        days = [calendar.payment_day(calendar.start(when), 0) for when in dates.values]
        time = calendar.times(np.reshape(days, dates.shape))
    holds("date", time, time <= setting.tenor[-1] + DATE_TOLERANCE, "it lies past the model's last tenor date")
    counts = (time > setting.since) & ((time <= 0) | (not setting.paid_only))
    time = array_module(time).maximum(time, 0.0)[..., None]
    return KnownPayments(time, column(payment.amount) * counts[..., None] * credit_discount(trade.credit_spread, time))


def fast_claim_of(product: Priceable, market: TermStructure) -> Claim:
    claim = claim_of(product, market)
    if claim.rights or claim.scripts:
        what = "has early exercise" if claim.rights else "needs simulation"
        raise InputError(f"A {type(product).__name__} {what}, so only price, estimate and the Greeks take it.")
    return claim


def options_of(product: Priceable, market: TermStructure) -> Options:
    """Resolve a product that is made of options on one rate, such as a cap or a swaption."""
    return only_options(fast_claim_of(product, market), product)


def only_options(claim: Claim, product: Priceable) -> Options:
    name = type(product).__name__
    if not claim.options and np.all(claim.statuses != ""):
        raise InputError(f"This {name} is {np.ravel(claim.statuses)[0]}, so it has no rate to come; leave it out.")
    if len(claim.options) != 1:
        raise InputError(f"This {name} is no option on one rate; give one such as a Caplet, Cap or Swaption.")
    (options,) = claim.options
    if claim.passed is True:
        return options
    passed = jnp.asarray(claim.passed)
    return altered(options, weight=voided(options.weight, passed[..., None] if options.strip else passed))

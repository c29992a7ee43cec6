"""Basis swaps, zero-coupon swaps, FRAs and futures, from the cells of their rows."""

import dataclasses
import datetime
import math

from levylibor_jax.curves.instruments import MONTHLY_FUTURE, future_span
from levylibor_jax.dates.calendars import date_of
from levylibor_jax.dates.indices import Index, bears_the_spread
from levylibor_jax.files.curves.futures import contract_in, first_day_of, in_its_decade
from levylibor_jax.files.trades.bookings import Booking
from levylibor_jax.files.trades.cells import Row
from levylibor_jax.files.trades.coupons import averaging_of, resets_of
from levylibor_jax.files.trades.dates import (
    Keywords,
    conventions,
    in_years,
    index_of,
    is_in_years,
    leg_dates,
    one_period,
    refuse_schedule,
    rolling_of,
)
from levylibor_jax.files.trades.kinds import Kind, own_flows_settle


def basis_swap_booking(row: Row, kind: Kind) -> Booking:
    own_flows_settle(row, kind)
    for role in (role for role in ("pay_index", "receive_index") if role not in row):
        raise row.error(role, "give a basis swap its two indices, in columns 'pay index' and 'receive index'")
    pay, receive = (index_of(row, role) for role in ("pay_index", "receive_index"))
    assert pay is not None
    assert receive is not None
    spreads = {role: row.rate(role) for role in ("pay_spread", "receive_spread")}
    if "spread" in row and not any(role in row for role in spreads):
        spreads["pay_spread" if bears_the_spread(pay, receive) else "receive_spread"] = row.rate("spread")
        row.reader.assume("that a basis swap's spread is on its shorter tenor (columns 'pay spread', 'receive spread')")
    row.reader.assume("that each leg of a basis swap has its own index's conventions")
    by_trade = leg_dates(row, None, keeps_tenor=True) | spreads | {"period": row.term("period")}
    resets = resets_of(row, pay) or resets_of(row, receive)
    if resets is None and (pay.overnight or receive.overnight) and averaging_of(row):
        resets = "averaged"
    return Booking(kind.product, rolling_of(row) | {"pay": pay, "receive": receive, "resets": resets}, by_trade)


def _on_index(row: Row) -> Keywords:
    """The conventions of a trade that has no periods to count."""
    shared = conventions(row)
    refuse_schedule(row, {"roll_on": None})
    return {"index": shared["index"]}


def zero_coupon_booking(row: Row, kind: Kind) -> Booking:
    own_flows_settle(row, kind)
    shared: Keywords = _on_index(row) | {"payer": kind.payer, "fixed_day_count": row.term("fixed_day_count")}
    dates = leg_dates(row, None, keeps_tenor=True)
    if is_in_years(row, dates, shared["index"]):
        dates = in_years(row, dates)
    row.reader.assume("that a zero-coupon swap's fixed rate compounds yearly")
    return Booking(kind.product, shared, dates | _one_strike(row))


def _one_strike(row: Row) -> Keywords:
    if (strike := row.rate("strike", "coupon")) is None:
        raise row.error("strike", "give a rate such as 0.03 or 3%")
    return {"strike": strike}


def _period_of(row: Row, shared: Keywords) -> Keywords:
    row.refuse_terms(["payment_lag"], "this type of trade is settled with no lag, so leave it empty")
    dates = one_period(row, shared | {"roll_on": None})
    if dates.pop("period", None) is not None:
        raise row.error("period" if "period" in row else "frequency", "give its end or its tenor in that place")
    return {"start": dates["expiry"], "end": dates.get("end")}


def fra_booking(row: Row, kind: Kind) -> Booking:
    own_flows_settle(row, kind)
    shared = _on_index(row)
    if kind.payer is None:
        row.reader.assume("that the buyer of a FRA pays the fixed rate")
    return Booking(kind.product, shared | {"payer": kind.payer}, _period_of(row, shared) | _one_strike(row))


def future_booking(row: Row, kind: Kind) -> Booking:
    own_flows_settle(row, kind)
    shared = _on_index(row)
    index = index_of(row)
    if "contract" in row:
        index, dates = _of_contract(row, index)
        shared["index"] = shared["index"] or index
    else:
        dates = _period_of(row, shared)
    start, end = dates.values()
    is_a_month = isinstance(start, datetime.date) and isinstance(end, datetime.date) and (end - start).days <= 31
    if (averaged := averaging_of(row)) is None and (averaged := bool(is_a_month and index and index.overnight)):
        row.reader.assume("that a future of one month is on the mean of its overnight rate")
    row.reader.assume("that a future's notional is its contracts times their size, and its value the margin so far")
    return Booking(kind.product, shared | {"averaged": averaged}, dates | _traded_rate(row))


def _of_contract(row: Row, index: Index | None) -> tuple[Index, Keywords]:
    """Its root gives its index and its period."""
    contract = contract_in(row.reader, row.cell("contract") or "", row.row)
    if contract is None or contract.on is None:
        raise row.error("contract", "give a code with its root, such as SR3Z5 or ERH26, or else the start and the end")
    of_contract = index_of(dataclasses.replace(row, cells=row.cells | {"contract": contract.on}), "contract")
    assert of_contract is not None
    if index is not None and "index" in row and index.name != of_contract.name:
        raise row.error("contract", f"it is on {of_contract.name}, and not on {index.name}; correct one of them")
    is_monthly = contract.period == "1M"
    assert row.reader.today is not None
    start = first_day_of(in_its_decade(contract, [contract], row.reader.today), is_monthly, of_contract)
    span = future_span(of_contract, MONTHLY_FUTURE if is_monthly else "future", start, None)
    return of_contract, dict(zip(("start", "end"), map(date_of, span), strict=True))


def _traded_rate(row: Row) -> Keywords:
    if "futures_price" not in row and "strike" in row:
        return _one_strike(row)
    price = row.numbers("futures_price", math.inf)
    if not isinstance(price, float) or not 50 < price < 110:
        raise row.error("futures_price", "give the price at which it was traded, such as 96.25")
    return {"strike": 1 - price / 100}

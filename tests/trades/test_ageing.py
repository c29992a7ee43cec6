"""Trades that have matured, expired or been exercised."""

import dataclasses
import datetime

import numpy as np
import pytest
from euro_curves import whole_model
from support import TODAY, about, sheet_file

import levylibor_jax as ll
from levylibor_jax.trades.resolve import claim_of

DAYS = np.arange("2022-01-03", TODAY, dtype="datetime64[D]").tolist()
PAST = {"fixings": dict.fromkeys(DAYS, 0.03)}


def value(product):
    return float(ll.price(whole_model(), product))


def swap(start, end, strike, **terms):
    return value(ll.Swap(end, strike, start=start, **PAST, **terms))


@pytest.mark.parametrize(
    "product",
    [
        ll.Swap("2025-03-10", 0.03, start="2023-03-10"),
        ll.Cap("2025-03-10", 0.01, start="2023-03-10"),
        ll.CMSCap("2025-03-10", "2Y", 0.01, start="2023-03-10"),
        ll.RangeAccrual("2025-03-10", 0.04, 0.0, start="2023-03-10"),
        ll.Bond("2025-03-10", 0.03),
        ll.Bond("2025-03-10", 0.03, issue_date="2020-03-10", call_dates="2022-03-10", call_any_day=True),
        ll.FRA("2025-03-10", strike=0.01),
        ll.Future("2024-12-18", strike=0.01),
        ll.Swaption("2024-03-06", tenor="1Y", strike=0.0),
        ll.Swaption("2025-03-06", tenor="2Y", strike=0.0, exercised=False),
        ll.Swaption("2025-03-06", tenor="2Y", strike=0.0, settlement="par yield"),
        ll.Bermudan(["2023-03-06", "2024-03-06"], "2028-03-08", 0.0),
    ],
    ids=lambda product: type(product).__name__,
)
def test_a_trade_that_is_over_is_worth_nothing_and_needs_no_fixing(product):
    assert value(product) == 0
    assert ll.cash_flows(whole_model(), product) == []
    assert ll.greeks(whole_model(), product, gamma=False).curve_delta.total == 0


def test_one_that_has_matured_leaves_the_others_of_its_array_as_they_are():
    caps = ll.Cap(["2025-03-10", "2027-03-10"], 0.02, start="2023-03-10", **PAST)
    np.testing.assert_allclose(
        ll.price(whole_model(), caps), [0, value(dataclasses.replace(caps, maturity="2027-03-10"))]
    )


def test_an_option_that_has_expired_is_its_swap_or_nothing():
    terms = {"expiry": "2025-03-06", "tenor": "2Y", **PAST}
    payers = [swap("2025-03-10", "2027-03-10", strike) for strike in (0.01, 0.04)]
    assert value(ll.Swaption(strike=0.04, exercised=True, **terms)) == about(payers[1])
    assert value(ll.Straddle(strike=0.01, exercised="receiver", **terms)) == about(-payers[0])
    with pytest.warns(ll.AccuracyWarning, match="judged by what its swap is worth today"):
        found = [ll.price(whole_model(), kind(strike=[0.01, 0.04], **terms)) for kind in (ll.Swaption, ll.Straddle)]
    np.testing.assert_allclose(found, [[payers[0], 0], np.abs(payers)])
    with pytest.raises(ll.InputError, match="position of its own"):
        value(ll.Swaption(["2025-03-06", "2025-06-06"], tenor="2Y", strike=0.02))


def test_a_callable_that_was_exercised_is_what_that_left():
    dates = ["2024-03-13", "2024-09-12", "2026-03-12"]
    entered = ll.Bermudan(dates, "2028-03-15", 0.02, exercised="2024-03-13", **PAST)
    assert value(entered) == about(swap("2024-03-15", "2028-03-15", 0.02))
    with pytest.raises(ll.InputError, match="give the date as `exercised`"):
        value(dataclasses.replace(entered, exercised=True))
    with pytest.raises(ll.InputError, match="none of its exercise dates"):
        value(dataclasses.replace(entered, exercised="2024-06-12"))

    plain = ll.Swap("2028-03-20", 0.02, start="2023-03-20", **PAST)
    noticed = ll.Cancellable(plain, "2025-03-20", notice="1M", fee=0.01)
    assert value(noticed) == about(value(plain))
    fee = 0.01 * whole_model().discount_curve.discount(6 / 365)
    assert value(dataclasses.replace(noticed, exercised=True)) == about(swap("2023-03-20", "2025-03-20", 0.02) - fee)


def test_a_bond_that_was_called_pays_its_price_and_its_accrued_interest():
    terms = {"issue_date": "2023-01-15", "day_count": "30/360", "call_dates": "2025-04-15", "call_price": 1.02}
    called = ll.Bond("2029-01-15", 0.04, notice="2M", exercised=True, **terms)
    assert value(called) == about(1.03 * whole_model().discount_curve.discount(32 / 365))
    bullet = ll.Bond("2029-01-15", 0.04, issue_date="2023-01-15", day_count="30/360")
    assert value(dataclasses.replace(called, exercised=None)) == about(value(bullet))
    assert value(dataclasses.replace(called, call_dates="2024-04-15")) == 0


def test_a_sheet_lists_what_has_become_of_its_trades(tmp_path):
    text = (
        "name,type,expiry,start,end,tenor,strike,exercised|"
        "old,payer swap,,2023-03-10,2025-03-10,,2%,|live,payer swap,,2023-03-10,2027-03-10,,2%,|"
        "in,payer,2025-03-06,,,2Y,1%,|out,payer,2025-03-06,,,2Y,4%,|told,payer,2025-03-06,,,2Y,4%,yes|"
        "both,straddle,2025-03-06,,,2Y,4%,|berm,bermudan payer,2024-03-13,,2028-03-15,,2%,2024-03-13"
    )
    said = []
    with pytest.warns(ll.AccuracyWarning, match="in exercised, out lapsed, both exercised as a receiver"):
        trades = ll.read_trades(sheet_file(tmp_path, text), whole_model(), explain=said.append, **PAST)
    assert trades.statuses == (
        "matured",
        "",
        "exercised",
        "lapsed",
        "exercised",
        "exercised as a receiver",
        "exercised",
    )
    assert "matured: old; exercised: in, told, berm" in said[0]
    found = dict(zip(trades.names, np.asarray(ll.price(whole_model(), trades.book))[trades.order], strict=True))
    assert found["old"] == found["out"] == 0
    assert found["told"] == -found["both"] == about(swap("2025-03-10", "2027-03-10", 0.04))
    assert ll.exposure(whole_model(), trades.book, [0.0], ll.MonteCarlo(512)).epe[0] == about(sum(found.values()))


def test_a_yes_is_about_the_date_between_the_two_days_of_a_profit_and_loss():
    bermudan = ll.Bermudan(["2024-03-15", "2025-03-17"], "2028-03-19", 0.02, exercised=True, **PAST)
    assert claim_of(bermudan, whole_model(), until=datetime.date(2025, 3, 18)).rights
    dated = dataclasses.replace(bermudan, exercised="2024-03-15")
    assert claim_of(dated, whole_model(), until=datetime.date(2025, 3, 18)).statuses == "exercised"

"""Dates and days that are easy to get wrong, against QuantLib where it has them."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from support import EXAMPLES, TODAY, run

import levylibor_jax as ll
from levylibor_jax.dates import calendars, indices
from levylibor_jax.trades.placed import placed_legs
from levylibor_jax.trades.resolve import trade_of

CURVE = ll.Curve.from_zero_rates([30], [0.04])


def market_on(index, today=TODAY, years=6):
    return ll.term_structure(CURVE, index=index, valuation_date=today, max_maturity=years)


def period_ends(product, market):
    trade, setting = trade_of(product, market)
    periods = placed_legs(trade, setting)[0].periods
    return [calendars.date_of(day) for day in setting.calendar.days(periods.end[0][periods.scheduled[0]])]


@pytest.mark.parametrize("today", ["2025-02-26", "2025-04-28", "2025-05-28", "2024-02-27", "2025-03-12"])
@pytest.mark.parametrize("length", ["2M", "9M", "18M", "4Y"])
def test_an_overnight_swap_from_a_months_end_keeps_to_month_ends(today, length):
    ql.Settings.instance().evaluationDate = ql.DateParser.parseISO(today)
    theirs = ql.MakeOIS(ql.Period(length), ql.Sofr(), 0.04, settlementDays=2)
    expected = [ql.as_coupon(flow).accrualEndDate().to_date() for flow in theirs.fixedLeg()]
    for swap in (ll.Swap(length, 0.04), ll.Swap(tenor=length, strike=0.04)):
        assert period_ends(swap, market_on("USD-SOFR", today)) == expected


def test_such_a_swap_is_at_par_on_its_own_curve():
    setting = {"index": "USD-SOFR", "valuation_date": "2025-02-26"}
    lengths, rates = ["1M", "2M", "3M", "18M", "6Y"], [0.0432, 0.0431, 0.0425, 0.04, 0.038]
    market = ll.term_structure(ll.Curve.from_par_rates(lengths, rates, **setting), max_maturity=6, **setting)
    np.testing.assert_allclose(ll.forward_rate(market, ll.Swap(lengths, 0.0)), rates, atol=1e-10)
    dated = ll.Swap("2027-04-30", 0.04, start="2025-04-30", fixed_period="9M")
    assert period_ends(dated, market)[1] == datetime.date(2026, 7, 30)
    with pytest.raises(ll.InputError, match="give an end date"):
        ll.read_trades(pd.DataFrame([{"type": "payer swap", "end": "2M", "strike": "4%", "eom": "no"}]), market)


@pytest.mark.parametrize("name", ["USD-SOFR", "EUR-EURIBOR-6M", "GBP-SONIA"])
def test_spot_from_any_day_is_quantlibs(name):
    index = ll.Index.named(name)
    theirs = {"USD": ql.Sofr(), "EUR": ql.Euribor6M(), "GBP": ql.Sonia()}[name[:3]].fixingCalendar()
    for day in range(ql.Date(17, 4, 2025).serialNumber(), ql.Date(2, 6, 2025).serialNumber()):
        assert indices.spot_day(index, day) == theirs.advance(ql.Date(day), index.spot_lag, ql.Days).serialNumber()
    assert str(calendars.date_of(indices.spot_day(index, day - 1))) == (
        "2025-06-03" if index.spot_lag else "2025-06-02"
    )


def test_a_rate_cut_off_freezes_the_rate_of_its_own_day():
    """The 17th takes the fixing of the 16th, so that on the 17th nothing is left to fix."""
    market = market_on("USD-SOFR", "2025-06-17")
    fixings = {f"2025-06-{day}": rate for day, rate in {11: 0.01, 12: 0.02, 13: 0.03, 16: 0.05}.items()}
    row = {"type": "payer swap", "start": "2025-06-11", "end": "2025-06-18", "strike": "0%", "rate cut-off": 2}
    book = ll.read_trades(pd.DataFrame([row]), market, fixings=fixings, explain=None).book
    coupon = ll.cash_flows(ll.LevyLiborModel.on(market, [ll.Brownian(1e-6)]), book)[-1]
    assert coupon.amount == pytest.approx(np.prod(1 + np.array([0.01, 0.02, 3 * 0.03, 0.05, 0.05]) / 360) - 1, rel=1e-9)
    with pytest.raises(ll.InputError, match="a lockout of 1, and not of 2"):
        ll.read_trades(pd.DataFrame([row | {"lockout": 2}]), market, fixings=fixings, explain=None)


@pytest.mark.parametrize(
    "name", ["United Kingdom", "united kingdom", "United Kingdom/Exchange", "TARGET + United Kingdom"]
)
def test_a_calendar_is_read_as_people_spell_it(name):
    index = ll.Index("own", "3M", calendar=name)
    assert period_ends(ll.Swap("2025-08-25", 0.04), market_on(index)) == [datetime.date(2025, 8, 26)]


def test_a_date_past_a_calendars_holidays_is_named():
    market = market_on(ll.Index("CNY-SHIBOR", "3M", calendar="China"), years=12)
    with pytest.warns(
        ll.AccuracyWarning, match=r"China lists its holidays only to 20\d\d, and dates run to 2035-06-15"
    ):
        period_ends(ll.Swap("2035-06-15", 0.02), market)
    for name in ("Sweden", "UnitedStates/GovernmentBond", "Canada", "Australia", "Poland"):
        assert period_ends(ll.Swap("2035-06-15", 0.02), market_on(ll.Index("own", "3M", calendar=name), years=12))


@pytest.fixture
def titled(tmp_path):
    def write(name, title):
        path = tmp_path / f"{name}.csv"
        path.write_text(f"{title}\n" + (EXAMPLES / f"synthetic-{name}.csv").read_text())
        return path

    return write


@pytest.mark.parametrize("title", ["Curve as of 2025-03-14", "EUR curve 14 March 2025"])
def test_a_curve_keeps_the_day_of_its_sheet(title, titled):
    path = titled("curve", title)
    grid = {"period": "6M", "max_maturity": "10Y"}
    ll.term_structure(ll.read_curve(path, explain=None), **grid, valuation_date=TODAY)
    with pytest.raises(ll.InputError, match=r"dated 2025-03-14, but the valuation date is 2025-09-15.*as-of"):
        ll.term_structure(ll.read_curve(path, explain=None), **grid, valuation_date="2025-09-15")
    ll.term_structure(
        ll.read_curve(path, columns={"ignore": "as-of"}, explain=None), **grid, valuation_date="2025-09-15"
    )


@pytest.mark.parametrize("command", ["strip", "calibrate"])
def test_sheets_of_two_days_are_refused_with_a_flag(command, titled, tmp_path):
    sheets = ("--curve", titled("curve", "As of 2025-03-14"), "--caps", titled("caps", "As of 2025-04-14"))
    arguments = (command, *sheets, "--period", "6M", "--max-maturity", "10Y", "--out", tmp_path / "out.csv")
    refused = run(*arguments)
    assert refused.exit_code == 1
    assert "caps is dated 2025-04-14, but that of the curve 2025-03-14" in refused.stderr
    assert "--column caps.ignore=as-of" in refused.stderr
    if command == "strip":
        assert run(*arguments, "--column", "caps.ignore=as-of").exit_code == 0


FOUR_THREADS = """
import concurrent.futures, threading
from levylibor_jax.dates import calendars
together = threading.Barrier(4)
def first_date(_):
    together.wait()
    return calendars.add_business_days("SOFR", 45730, 2)
print(*concurrent.futures.ThreadPoolExecutor(4).map(first_date, range(4)))
"""


@pytest.mark.whole
@pytest.mark.smoke
def test_several_threads_may_ask_for_the_first_date():
    assert subprocess.check_output([sys.executable, "-c", FOUR_THREADS], text=True).split() == ["45734"] * 4

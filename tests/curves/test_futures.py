"""Futures on overnight rates, and swaps between central-bank meetings. All quotes are made up."""

import datetime

import jax
import numpy as np
import pytest
import QuantLib as ql
from support import EXAMPLES, TODAY, run, sheet_file

import levylibor_jax as ll

SOFR = {"index": "USD-SOFR", "valuation_date": TODAY}
JANUARY = SOFR | {"valuation_date": "2025-01-15"}
PAST = np.arange("2024-12-01", "2025-01-15", dtype="datetime64[D]").tolist()
FIXINGS = {day: 0.043 + 0.0001 * (day.day % 7) for day in PAST}


def daily_forward(curve, day, today=TODAY):
    times = ((np.datetime64(day) - np.datetime64(today)).astype(int) + np.arange(2)) / 365
    first, second = curve.discount(times)
    return 360 * float(first / second - 1)


@pytest.mark.parametrize("options", [SOFR, {"valuation_date": TODAY}], ids=["index", "no index"])
@pytest.mark.parametrize(
    "text",
    [
        "curve-one-month-futures",
        "contract,price|SR1J5,95.70|SR1K5,95.80|SR1M5,95.95|SR1N5,96.15|SR1Q5,96.35",
        "One-month SOFR futures|contract,price|J25,95.70|K25,95.80|M25,95.95|N25,96.15|Q25,96.35",
    ],
)
def test_one_month_futures_give_the_rate_of_each_calendar_month(text, options, tmp_path):
    curve = ll.read_curve(sheet_file(tmp_path, text), **options)
    for days in (["05-01", "06-01", "07-01", "08-01"], ["05-31", "06-30", "07-31", "08-31"]):
        forwards = [daily_forward(curve, f"2025-{day}") for day in days]
        assert forwards == pytest.approx([0.042, 0.0405, 0.0385, 0.0365], abs=5e-6)


def test_a_running_future_is_left_out_by_name_where_there_are_no_fixings(tmp_path):
    path = sheet_file(tmp_path, "curve-running-future")
    without = sheet_file(tmp_path, path.read_text().replace("SR3Z4,future,95.63\n", "").replace("\n", "|"))
    expired = sheet_file(tmp_path, path.read_text().replace("SR3Z4", "SR3H4").replace("\n", "|"))
    for source, cause in ((path, "2024-12-18 on row 2, which is running"), (expired, "2024-03-20 on row 2, which has")):
        said = []
        curve = ll.read_curve(source, explain=said.append, **JANUARY)
        assert cause in said[0]
        np.testing.assert_array_equal(curve.discounts, ll.read_curve(without, **JANUARY).discounts)


def test_a_strip_may_reach_ten_years_with_one_digit_for_the_year(tmp_path):
    rows = "|".join(f"SR3{letter}{year % 10},96" for year in range(2025, 2035) for letter in "HU")
    assert ll.read_curve(sheet_file(tmp_path, f"contract,price|{rows}"), **JANUARY).times[-1] > 9.8


@pytest.mark.parametrize(
    ("frequency", "codes", "months"),
    [
        (ql.Quarterly, ("SR3Z4", "SR3H5", "SR3M5"), ((12, 2024), (3, 2025), (6, 2025))),
        (ql.Monthly, ("SR1F5", "SR1G5", "SR1H5"), ((1, 2025), (2, 2025), (3, 2025))),
    ],
)
def test_a_running_future_is_priced_with_fixings_as_quantlib_prices_it(frequency, codes, months, tmp_path):
    prices = (95.68, 95.75, 95.9)
    rows = "|".join(f"{code},{price}" for code, price in zip(codes, prices, strict=True))
    curve = ll.read_curve(sheet_file(tmp_path, f"contract,price|{rows}"), fixings=FIXINGS, **JANUARY)

    ql.Settings.instance().evaluationDate = today = ql.Date(15, 1, 2025)
    days = [today + round(365 * time) for time in (0, *curve.times.tolist())]
    theirs = ql.DiscountCurve(days, [1, *curve.discounts.tolist()], ql.Actual365Fixed())
    theirs.enableExtrapolation()
    index = ql.Sofr(ql.YieldTermStructureHandle(theirs))
    for day in (day for day in PAST if index.isValidFixingDate(ql.Date.from_date(day))):
        index.addFixing(ql.Date.from_date(day), FIXINGS[day])
    for (month, year), price in zip(months, prices, strict=True):
        start = ql.Date(1, month, year)
        end = start + ql.Period(frequency)
        if frequency == ql.Quarterly:
            start, end = (ql.Date.nthWeekday(3, ql.Wednesday, day.month(), day.year()) for day in (start, end))
        averaging = ql.RateAveraging.Simple if frequency == ql.Monthly else ql.RateAveraging.Compound
        future = ql.OvernightIndexFuture(index, start, end, ql.QuoteHandle(), averaging)
        # A month that starts on a weekend takes the Friday's rate, and we take the weekend's own forward.
        assert future.NPV() == pytest.approx(price, abs=1e-7 if frequency == ql.Quarterly else 0.005)


def test_delta_to_a_running_future_is_to_its_own_quote():
    def logs(rates):
        terms = {"starts": ["2024-12-18", "2025-03-19"], "fixings": FIXINGS}
        return ll.Curve.from_instruments("future", [None, None], rates, **terms, **JANUARY)

    rates = np.array([0.0432, 0.0425])
    slopes = jax.jacfwd(lambda rates: jax.numpy.log(logs(rates).discounts))(rates)
    np.testing.assert_allclose(logs(rates)._quoted.slopes, slopes, atol=1e-12)


def test_the_command_takes_fixings_for_the_curve_and_names_one_that_is_missing(tmp_path):
    def strip(fixings):
        rows = "|".join(f"{day},{100 * rate:.2f}" for day, rate in fixings.items())
        files = ["--curve", sheet_file(tmp_path, "curve-running-future"), "--caps", EXAMPLES / "synthetic-caps.csv"]
        files += ["--curve-fixings", sheet_file(tmp_path, f"observation_date,SOFR|{rows}")]
        return run("strip", *files, "--index", "USD-SOFR", "--valuation-date", "2025-01-15", "--max-maturity", "99Y")

    assert "fixings for the future from 2024-12-18" in strip(FIXINGS).stderr
    gap = {day: rate for day, rate in FIXINGS.items() if day != datetime.date(2025, 1, 2)}
    assert "2025-01-02 is missing; add it to the fixings (--curve-fixings)" in strip(gap).stderr


@pytest.mark.parametrize("first_start", ["", "2025-03-18"])
def test_a_curve_of_swaps_between_meetings_steps_at_each_meeting(first_start, tmp_path):
    meetings = ["2025-05-08", "2025-06-20", "2025-07-31", "2025-09-18"]
    rates = [0.043, 0.0405, 0.038, 0.0355]
    periods = zip([first_start, *meetings], meetings, rates, strict=False)
    rows = "|".join(f"FOMC OIS,{start},{end},{rate}" for start, end, rate in periods)
    curve = ll.read_curve(sheet_file(tmp_path, f"instrument,start,end date,rate|{rows}|swap,,2027-03-18,0.035"), **SOFR)
    days = np.array([TODAY, *meetings], "datetime64[D]")
    for first, last, rate in zip(days, days[1:] - 1, rates, strict=False):
        assert daily_forward(curve, first) == pytest.approx(daily_forward(curve, last), abs=1e-10)
        assert daily_forward(curve, first) == pytest.approx(rate, abs=1.5e-4)  # which is compounded

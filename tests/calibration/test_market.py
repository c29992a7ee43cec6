import datetime

import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from support import example_market, rich_model

import levylibor_jax as ll
from levylibor_jax.dates.labels import accruals_between, to_years
from levylibor_jax.market.screening import screen

TODAY = ql.Date(15, 3, 2024)
LABELS = ["1M", "6M", "1Y", "18M", "2Y", "3Y", "5Y", "10Y", "30Y"]
RATES = [0.051, 0.0505, 0.048, 0.045, 0.043, 0.041, 0.039, 0.038, 0.035]
DAY_COUNTS = {"ACT/360": ql.Actual360(), "ACT/365": ql.Actual365Fixed(), "30/360": ql.Thirty360(ql.Thirty360.BondBasis)}


@pytest.mark.parametrize("day_count", DAY_COUNTS)
@pytest.mark.parametrize("interpolation", ["log-linear", "log-cubic"])
def test_the_bootstrap_agrees_with_quantlib(day_count, interpolation):
    ql.Settings.instance().evaluationDate = TODAY
    index = ql.IborIndex(
        "index", ql.Period("1M"), 0, ql.USDCurrency(), ql.NullCalendar(), ql.Unadjusted, False, ql.Actual360()
    )
    terms = (ql.NullCalendar(), ql.Annual, ql.Unadjusted, DAY_COUNTS[day_count], index)
    helpers = [ql.SwapRateHelper(rate, ql.Period(label), *terms) for label, rate in zip(LABELS, RATES, strict=True)]
    build = ql.PiecewiseLogLinearDiscount if interpolation == "log-linear" else ql.PiecewiseNaturalLogCubicDiscount
    theirs, times = build(TODAY, helpers, ql.Actual365Fixed()), np.linspace(0, 30, 77)
    ours = ll.Curve.from_par_rates(
        LABELS, RATES, day_count=day_count, valuation_date="2024-03-15", interpolation=interpolation
    )
    np.testing.assert_allclose(ours.discount(times), [theirs.discount(t) for t in times], rtol=0, atol=1e-10)


@given(st.lists(st.floats(-0.004, 0.004), min_size=5, max_size=5), st.floats(-0.01, 0.1))
def test_a_bootstrapped_curve_reprices_its_swaps(wiggles, level):
    maturities, rates = [1, 2, 4, 7, 12], level + np.array(wiggles)
    discounts = np.asarray(ll.Curve.from_par_rates(maturities, rates).discount(np.arange(1, 13)))
    par = (1 - discounts) / (np.cumsum(discounts) * 365 / 360)
    np.testing.assert_allclose(par[np.array(maturities) - 1], rates, rtol=0, atol=1e-12)


def test_zero_rates_forwards_and_discounts_give_one_curve():
    times, discounts = np.array([0.5, 1, 2]), np.array([0.99, 0.975, 0.94])
    curves = [
        ll.Curve(["6M", "1Y", "2Y"], discounts),
        ll.Curve.from_zero_rates(times, -np.log(discounts) / times),
        ll.Curve.from_zero_rates(times, discounts ** (-1 / times) - 1, compounding="annual"),
        ll.Curve.from_forwards(times, (np.append(1, discounts[:-1]) / discounts - 1) / [0.5, 0.5, 1]),
    ]
    for curve in curves:
        np.testing.assert_allclose(curve.discount([0, 1.5]), [1, (0.975 * 0.94) ** 0.5])


def test_prices_differentiate_through_the_bootstrap():
    def forward(rates):
        return ll.term_structure(
            ll.Curve.from_par_rates([1, 2], rates, day_count="30/360"), period=1, max_maturity=2
        ).forwards[0]

    np.testing.assert_allclose(jax.jit(jax.grad(forward))(np.array([0.03, 0.04])), [1, 0], atol=1e-12)


@given(st.integers(0, 2000), st.integers(1, 800), st.sampled_from(list(DAY_COUNTS)))
def test_day_counts_agree_with_quantlib(start, length, name):
    fraction = accruals_between(np.array([start, start + length]) / 365, name, datetime.date(2024, 3, 15))
    assert fraction[0] == pytest.approx(DAY_COUNTS[name].yearFraction(TODAY + start, TODAY + start + length))


@pytest.mark.parametrize(
    ("label", "years"), [("18M", 1.5), ("1Yr", 1), ("1 MO", 1 / 12), ("1y6m", 1.5), ("2 weeks", 14 / 365)]
)
def test_tenor_labels(label, years):
    assert to_years("time", label) == pytest.approx(years)


def test_two_curves_give_forwards_from_one_and_discounts_from_the_other():
    index, ois = ll.Curve.from_zero_rates([5], [0.03]), ll.Curve.from_zero_rates([5], [0.02])
    market = ll.term_structure(index, discount_curve=ois, schedule=["3M", "6M", "1Y", "2Y"], day_count="ACT/360")
    gaps = np.array([0.25, 0.5, 1])
    np.testing.assert_allclose(market.forwards, np.expm1(0.03 * gaps) / (gaps * 365 / 360))
    np.testing.assert_allclose(market.discounts, np.exp(-0.02 * market.tenor))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ll.Curve([2, 1], [0.9, 0.95]), r"times\[1\] is 1"),
        (lambda: ll.Curve([1, 2], [97, 94]), r"discounts\[0\] is 97"),
        (lambda: ll.Curve(["2025-01-01"], [0.9]), "valuation date"),
        (lambda: ll.Curve([1], [0.9]).discount(2), "extend it"),
        (lambda: ll.Curve.from_par_rates([1, 2], [3.0, 40.0]), "Rates are decimals"),
        (lambda: ll.term_structure(ll.Curve([5], [0.9]), period="6M", max_maturity="10Y"), "ends at 5"),
        (lambda: ll.term_structure(ll.Curve([5], [0.9]), period="7M", max_maturity="5Y"), "whole number"),
        (lambda: ll.term_structure(ll.Curve([5], [0.9]), period="1D", max_maturity="5Y"), "limit of 600"),
        (lambda: ll.Quotes.caps(1, 0.03, 85, vol_type="normal"), "0.0085 for 85 bp"),
        (lambda: ll.Quotes.caps(1, 0.03, 0.2, vol_type="sabr"), "vol_type is 'sabr'"),
        (lambda: ll.Quotes.caps(np.ones(300_000), 0.03, 0.2, vol_type="black"), "limit of 200,000"),
        (lambda: ll.calibrate(rich_model(), ll.Quotes.caps([], [], [], vol_type="normal")), "no quotes"),
        (lambda: ll.calibrate(rich_model(), ll.Quotes.caplets(0, 0.01, 0.01, vol_type="normal")), "expires today"),
        (lambda: ll.calibrate(rich_model(), ll.Quotes.caps(3, 0.01, [0.01, 0.02], vol_type="normal")), "duplicate"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ll.InputError, match=message):
        build()


def test_each_quote_left_out_has_its_reason():
    rows = {
        "": (2, 0.03, 0.01, "normal", "6M"),
        "is a duplicate": (2, 0.03, 0.01, "normal", "6M"),
        "has no vol": (3, 0.03, np.nan, "normal", "6M"),
        "has a vol of 0 or less": (4, 0.03, 0.0, "normal", "6M"),
        "has no vega": (1, 0.5, 0.001, "normal", "6M"),
        "is over 3 standard deviations from the money": (1, 0.06, 0.01, "normal", "6M"),
        "is a Black vol at a strike at or under -shift": (5, -0.01, 0.3, "black", "6M"),
        "ends after the last tenor date": (12, 0.03, 0.01, "normal", "6M"),
        "holds no period": (0.5, 0.03, 0.01, "normal", "6M"),
    }
    maturity, strike, vol, vol_type, period = zip(*rows.values(), strict=True)
    screened = screen(
        example_market()[0], ll.Quotes.caps(maturity, strike, vol, vol_type=vol_type, period=period), 3, True
    )
    assert screened.reasons.tolist() == list(rows)


@pytest.mark.parametrize("backward", [False, True])
def test_stripped_caplets_reprice_their_caps_on_two_curves(backward):
    market, ends, strikes = rich_model(), np.array([[1.0], [1.75], [3]]), np.array([0.0, 0.01, 0.02])
    vols = np.array([[0.21, 0.2, 0.22], [0.22, 0.21, 0.22], [0.2, 0.19, 0.21]])
    caplets = ll.strip_caplets(
        market, ll.Quotes.caps(ends, strikes, vols, vol_type="black", shift=0.02, backward=backward)
    )
    rate = np.searchsorted(market.tenor, caplets.expiry)
    time = caplets.expiry + backward * np.diff(market.tenor)[rate] / 3
    values = (market.accruals * market.discounts[1:])[rate] * ll.bachelier(
        market.forwards[rate], caplets.strike, caplets.vol, time
    )
    prices = [[values[(caplets.strike == k) & (caplets.expiry < end)].sum() for k in strikes] for end in ends[:, 0]]
    repriced = ll.implied_vol(market, ll.Cap(ends, strikes, backward=backward), prices, vol_type="black", shift=0.02)
    np.testing.assert_allclose(repriced, vols, rtol=1e-10)


def test_a_cap_worth_less_than_a_shorter_one_is_named_not_given_a_zero_vol():
    caps = ll.Quotes.caps([2, 3, 4], 0.035, [0.012, 0.003, 0.011], vol_type="normal")
    with pytest.warns(ll.AccuracyWarning, match="cap 3Y 3.50%"):
        assert (ll.strip_caplets(example_market()[0], caps).vol > 0.005).all()
    assert "cap 3Y 3.50%" in screen(example_market()[0], caps, 3, True).notes[0]

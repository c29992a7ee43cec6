"""Curves from quoted instruments, against QuantLib's helpers. All quotes are made up."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from support import TODAY

import levylibor_jax as ll

TENORS = ["1W", "1M", "3M", "6M", "1Y", "18M", "2Y", "3Y", "5Y", "7Y", "10Y"]
OIS = 0.03 + 0.006 * np.sin(np.arange(11) / 2)
EURIBOR = {"kinds": ["deposit", "fra", "fra", *["swap"] * 5], "starts": [None, "3M", "6M", *[None] * 5]}
EURIBOR["ends"] = ["6M", "9M", "12M", *TENORS[-5:]]
SWAPS = 0.035 + 0.004 * np.cos(np.arange(8) / 2)


def their_curve(today, helpers):
    return ql.PiecewiseLogLinearDiscount(today, helpers, ql.Actual365Fixed())


def their_ois(today, index, lag):
    ql.Settings.instance().evaluationDate = today
    terms = {"paymentLag": lag, "paymentConvention": ql.Following}
    return their_curve(
        today, [ql.OISRateHelper(2, ql.Period(t), float(r), index, **terms) for t, r in zip(TENORS, OIS, strict=True)]
    )


def assert_same_rates(ours, theirs):
    times = np.linspace(0.01, float(ours.times[-1]), 200)
    gaps = np.log(ours.discount(times) / np.array([theirs.discount(t) for t in times])) / times
    assert np.abs(gaps).max() < 1e-9


def two_curves(today, swaps=SWAPS, ois=OIS):
    estr = ll.Curve.from_par_rates(TENORS, ois, index="EUR-ESTR", valuation_date=today)
    return ll.Curve.from_instruments(
        **EURIBOR, rates=swaps, index="EUR-EURIBOR-6M", valuation_date=today, discount_curve=estr
    ), estr


# Spot falls in the middle of a month, and on the last business day of February and of May.
DAYS = [TODAY, "2025-02-26", "2024-05-29"]


@pytest.mark.parametrize("today", DAYS)
def test_sofr_swaps(today):
    theirs = their_ois(ql.DateParser.parseISO(today), ql.Sofr(), 2)
    assert_same_rates(ll.Curve.from_par_rates(TENORS, OIS, index="USD-SOFR", valuation_date=today), theirs)


@pytest.mark.parametrize("today", DAYS)
def test_euribor_on_estr_discounting(today):
    day, index = ql.DateParser.parseISO(today), ql.Euribor6M()
    estr = ql.YieldTermStructureHandle(their_ois(day, ql.Estr(), 1))
    helpers = [
        ql.DepositRateHelper(SWAPS[0], index),
        ql.FraRateHelper(SWAPS[1], 3, index),
        ql.FraRateHelper(SWAPS[2], 6, index),
    ]
    terms = (
        ql.TARGET(),
        ql.Annual,
        ql.ModifiedFollowing,
        ql.Thirty360(ql.Thirty360.BondBasis),
        index,
        ql.QuoteHandle(),
        ql.Period("0D"),
        estr,
    )
    helpers += [ql.SwapRateHelper(float(r), ql.Period(t), *terms) for t, r in zip(TENORS[-5:], SWAPS[3:], strict=True)]
    assert_same_rates(two_curves(today)[0], their_curve(day, helpers))


def test_futures_from_a_file_with_their_convexity():
    ql.Settings.instance().evaluationDate = today = ql.DateParser.parseISO(TODAY)
    index, rows = (
        ql.Euribor3M(),
        [("3M", "deposit", 2.5, ""), ("ERM5", "future", 97.6, 0.2), ("Sep 25", "future", 97.7, 0.6)],
    )
    helpers = [ql.DepositRateHelper(0.025, index)]
    helpers += [
        ql.FuturesRateHelper(p, ql.IMM.date(code, today), index, c / 1e4)
        for code, (*_, p, c) in zip(("M5", "U5"), rows[1:], strict=True)
    ]
    table = pd.DataFrame(rows, columns=["tenor", "instrument", "quote", "convexity (bp)"])
    assert_same_rates(ll.read_curve(table, index="EUR-EURIBOR-3M", valuation_date=TODAY), their_curve(today, helpers))


def model_on(swaps, ois):
    index, estr = two_curves(TODAY, swaps, ois)
    market = ll.term_structure(
        index, discount_curve=estr, index="EUR-EURIBOR-6M", valuation_date=TODAY, max_maturity="10Y"
    )
    return ll.LevyLiborModel.on(market, [ll.Brownian(0.25)])


def test_the_model_reprices_the_curves_swaps():
    rates = ll.forward_rate(model_on(SWAPS, OIS), ll.Swap(TENORS[-5:], 0.0))
    np.testing.assert_allclose(rates, SWAPS[3:], rtol=0, atol=1e-12)


def test_delta_by_instrument_matches_bump_and_rebuild_after_saving(tmp_path):
    book = ll.Book([(ll.Swaption("2026-07-08", strike=0.02, tenor="7Y"), 1e6), (ll.Cap("4Y", 0.03), -2e6)])
    ll.save(model_on(SWAPS, OIS), tmp_path / "model.json")
    delta = ll.greeks(ll.load(tmp_path / "model.json"), book, gamma=False).instrument_delta
    bumped = [
        [ll.price(model_on(SWAPS + h * e[:8], OIS + h * e[8:]), book).sum() for h in (-1e-6, 1e-6)] for e in np.eye(19)
    ]
    np.testing.assert_allclose(delta.values, 50 * np.diff(bumped)[:, 0], rtol=1e-5, atol=1e-6)
    assert (delta.labels[0][1], delta.labels[0][-1]) == ("FRA 3M to 9M", "discount swap 10Y")


def test_two_instruments_that_end_together_are_named():
    with pytest.raises(ll.InputError, match="deposit 1Y and swap 1Y end on one date"):
        ll.Curve.from_instruments(["deposit", "swap"], ["1Y", "1Y"], [0.03, 0.031])

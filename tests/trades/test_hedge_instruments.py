"""Basis swaps, FRAs, zero-coupon swaps, futures, stubs and resets, against QuantLib and exact values."""

import dataclasses
import datetime
import functools
import itertools

import numpy as np
import pytest
import QuantLib as ql
from euro_curves import ESTR, RATES, SIX, THREE, curves_of, whole_model
from support import TODAY, about, dated_fit, sheet_file, trade_values

import levylibor_jax as ll

ONE = "EUR-EURIBOR-1M"
DAY = ql.DateParser.parseISO(TODAY)
TARGET = ql.TARGET()


@functools.cache
def model():
    """With a curve for 1M Euribor too."""
    one = ll.Curve.from_zero_rates([1, 6], [0.0215, 0.0228])
    return whole_model().replace(index_curves=whole_model().index_curves | {ONE: one})


def handle(curve):
    days = np.round(365 * np.asarray(curve.times)).astype(int).tolist()
    found = ql.DiscountCurve([DAY + day for day in (0, *days)], [1.0, *curve.discounts.tolist()], ql.Actual365Fixed())
    return ql.YieldTermStructureHandle(found)


@pytest.fixture
def theirs():
    """QuantLib's indices, with the same seeded fixings as `past`."""
    ql.Settings.instance().evaluationDate = DAY
    curves = model().index_curves | {SIX: model().curve}
    found = {name: ql.Euribor(ql.Period(name[-2:]), handle(curve)) for name, curve in curves.items()}
    found[ESTR] = ql.Estr(handle(model().discount_curve))
    for name, index in found.items():
        for date, rate in past()[name].items():
            index.addFixing(ql.Date.from_date(date), rate)
    return found


@functools.cache
def past():
    days = [day.to_date() for day in TARGET.businessDayList(DAY - 800, DAY - 1)]
    rng = np.random.default_rng(0)
    return {name: dict(zip(days, rng.uniform(0.02, 0.04, len(days)), strict=True)) for name in (ONE, THREE, SIX, ESTR)}


def random_dates(seed):
    rng = np.random.default_rng(seed)
    start = TARGET.adjust(ql.Date(int(rng.integers(3, 25)), 1, 2024) + ql.Period(int(rng.integers(22)), ql.Months))
    return rng, start, start + ql.Period(int(rng.integers(2, 5)), ql.Years)


def schedule(start, end, period):
    roll = ql.ModifiedFollowing
    return ql.Schedule(start, end, ql.Period(period), TARGET, roll, roll, ql.DateGeneration.Backward, False)


def assert_flows(product, *legs):
    found = ll.cash_flows(model(), product)
    for number, (sign, leg) in enumerate(legs):
        expected = {flow.date().to_date(): sign * flow.amount() for flow in leg if flow.date() > DAY}
        assert {row.pay: row.amount for row in found if row.leg == number} == pytest.approx(expected, abs=1e-11)
    assert sum(row.value for row in found) == about(ll.price(model(), product), abs=1e-13)
    return found


@pytest.mark.parametrize("seed", range(4))
def test_a_basis_swap_has_the_flows_of_quantlib(seed, theirs):
    rng, start, end = random_dates(seed)
    spread = rng.uniform(-0.002, 0.002)
    terms = {"start": start.to_date(), "fixings": past(), "pay_spread": spread}
    six = ql.IborLeg([1], schedule(start, end, "6M"), theirs[SIX])
    three = ql.IborLeg([1], schedule(start, end, "3M"), theirs[THREE], spreads=[spread])
    assert_flows(ll.BasisSwap(end.to_date(), THREE, SIX, **terms), (-1, three), (1, six))
    estr = ql.OvernightLeg([1], schedule(start, end, "6M"), theirs[ESTR], spreads=[spread], paymentLag=1)
    found = assert_flows(ll.BasisSwap(end.to_date(), ESTR, SIX, **terms), (-1, estr), (1, six))
    last_fixings = [ql.as_floating_rate_coupon(flow).fixingDate().to_date() for flow in estr if flow.date() > DAY]
    assert [row.fixing for row in found if row.leg == 0] == last_fixings


@pytest.mark.parametrize("seed", range(4))
def test_a_zero_coupon_swap_and_a_fra_have_the_values_of_quantlib(seed, theirs):
    rng, start, end = random_dates(seed)
    strike, discounting = rng.uniform(0.01, 0.04), handle(model().discount_curve)
    fixed = (1 + strike) ** ql.Thirty360(ql.Thirty360.BondBasis).yearFraction(start, TARGET.adjust(end)) - 1
    growth = np.prod(
        [1 + dt * theirs[THREE].fixing(day) for day, dt in resets_of(theirs[THREE], schedule(start, end, "3M"))]
    )
    zero = ll.ZeroCouponSwap(end.to_date(), strike, start=start.to_date(), index=THREE, fixings=past())
    assert ll.price(model(), zero) == about((growth - 1 - fixed) * discounting.discount(TARGET.adjust(end)), abs=1e-12)
    at_par = dataclasses.replace(zero, strike=ll.forward_rate(model(), zero))
    assert abs(ll.price(model(), at_par)) < 1e-13

    for first in (TARGET.adjust(end), TARGET.advance(DAY, 1, ql.Days)):
        fra = ql.ForwardRateAgreement(theirs[THREE], first, ql.Position.Long, strike, 1.0, discounting)
        ours = ll.FRA(first.to_date(), strike=strike, index=THREE, fixings=past())
        assert ll.price(model(), ours) == about(fra.NPV(), abs=1e-12)
        assert ll.forward_rate(model(), ours) == about(fra.forwardRate().rate(), abs=1e-12)


def resets_of(index, dates):
    return [(index.fixingDate(a), (b - a) / 360) for a, b in itertools.pairwise(dates)]


@pytest.mark.parametrize("resets", ["compounded", "averaged"])
@pytest.mark.parametrize("seed", range(3))
def test_each_reset_counts(seed, resets, theirs):
    rng, start, end = random_dates(seed)
    method = ql.RateAveraging.Compound if resets == "compounded" else ql.RateAveraging.Simple
    monthly = schedule(start, end, "1M")
    spreads = rng.uniform(0, 0.01, len(monthly) // 3).tolist()
    leg = ql.MultipleResetsLeg(monthly, theirs[ONE], 3, [1], couponSpreads=spreads, averagingMethod=method)
    terms = {"start": start.to_date(), "index": ONE, "period": "3M", "fixings": past(), "spread_steps": spreads}
    found = ll.cash_flows(model(), ll.Swap(end.to_date(), 0.0, rate=ll.Term(resets=resets), **terms))
    expected = {flow.date().to_date(): flow.amount() for flow in leg if flow.date() > DAY}
    assert {row.pay: row.amount for row in found if row.leg == 1} == pytest.approx(expected, abs=1e-11)


STUB = "type,start,end,strike,notional,stub rate|payer swap,2025-02-14,2027-04-16,2%,100m,"


def first_coupon(tmp_path, text, explain=None, **options):
    book = ll.read_trades(sheet_file(tmp_path, text), model(), explain=explain, **options).book
    return next(row for row in ll.cash_flows(model(), book) if row.leg == 1)


def test_a_stub_that_has_fixed_interpolates_or_takes_its_stated_rate(tmp_path):
    fixings = sheet_file(tmp_path, "date,Euribor 1M (%),Euribor 3M (%),Euribor 6M (%)|2025-02-12,2.6,2.8,3.4")
    assert first_coupon(tmp_path, STUB, fixings=fixings).amount == pytest.approx(458_889, abs=0.5)
    assert first_coupon(tmp_path, STUB + "2.75%").rate == pytest.approx(0.0275)
    with pytest.raises(ll.InputError, match=r"EURIBOR-1M fixing of 2025-02-12 is missing.*stub rate"):
        first_coupon(tmp_path, STUB, fixings=sheet_file(tmp_path, "date,Euribor 6M (%)|2025-02-12,3.4"))
    said = []
    assert first_coupon(tmp_path, STUB, said.append, fixings={"2025-02-12": 0.034}).rate == pytest.approx(0.034)
    assert "the fixings name no tenor" in said[0]


def test_a_stub_to_come_interpolates_between_the_curves_of_its_tenors(theirs, tmp_path):
    row = first_coupon(tmp_path, "type,start,end,strike|payer swap,2025-06-16,2027-10-16,2%")
    start, fixing = (ql.Date.from_date(date) for date in (row.start, row.fixing))
    days = [theirs[name].maturityDate(start) - start for name in (THREE, SIX)]
    rates = [theirs[name].fixing(fixing) for name in (THREE, SIX)]
    assert row.rate == pytest.approx(np.interp((row.end - row.start).days, days, rates), abs=1e-12)


@pytest.mark.parametrize("averaged", [None, False, True])
def test_a_futures_convexity_is_that_of_ho_and_lee(averaged):
    """With shift = 1 / accrual and a flat loading, forward rates are Gaussian with a normal vol of sigma / accrual."""
    setting = {"index": ESTR if averaged is not None else THREE, "valuation_date": TODAY}
    market = ll.term_structure(curves_of(RATES)[ESTR], schedule=np.arange(21) / 4, day_count="ACT/365", **setting)
    moving, still = (ll.LevyLiborModel.on(market, [ll.Brownian(vol / 4)], shift=4.0) for vol in (0.01, 0.0))
    future = ll.Future("2029-03-21", "2029-06-21" if averaged is None else "2029-06-20", averaged=bool(averaged))
    (row,) = ll.cash_flows(still, future)
    fixing, start, end = ((date - datetime.date(2025, 3, 14)).days / 365 for date in (row.fixing, row.start, row.end))
    length = end - start
    known = fixing if averaged is None else start
    drift = 1e-4 * (length * known * (end - known / 2) + (averaged is not None) * length**3 / 3)
    variance = 1e-4 * length**2 * (start + length / 3)
    accrual = length * 365 / 360
    exact = drift - variance / 2 if averaged else (1 + accrual * row.rate) * np.expm1(drift)
    assert ll.forward_rate(moving, future) - row.rate == about(exact / accrual, abs=1e-12)
    assert exact / accrual > 8e-4


@pytest.mark.long
def test_a_futures_rate_is_the_mean_of_its_fixing_under_the_spot_measure():
    """The mean under the payment's measure, which is known, is the control."""
    fit = dated_fit()
    future = ll.Future(7.0, 7.5)
    convexity = ll.forward_rate(fit.model, future) - fit.model.forwards[14]
    paths = ll.simulate(fit.model, ll.MonteCarlo(20_000))
    bank = np.prod(1 + np.asarray(paths.compounded * fit.model.accruals)[:, :14], -1)
    weights = np.asarray(paths.deflators[:, 14]) * bank
    paid_later = (
        np.asarray(paths.deflators[:, 14] / (1 + fit.model.accruals[14] * paths.fixings[:, 14]))
        / fit.model.discounts[15]
    )
    samples = np.asarray(paths.fixings[:, 14] - fit.model.forwards[14]) * (weights - paid_later)
    assert convexity == about(samples.mean(), abs=float(3 * samples.std() / 20_000**0.5 + 0.04 * convexity))


def test_a_futures_greeks_are_those_of_its_price():
    future, base = ll.Future("2028-03-15", strike=0.02, index=THREE), whole_model()
    found = ll.greeks(base, future, gamma=False)
    up, down = (ll.price(base.replace(loadings=1 + step), future) for step in (1e-4, -1e-4))
    assert found.vega.total == about((up - down) / 2, rel=1e-6)
    assert found.vega.total < 0
    assert found.curve_delta.total == pytest.approx(-0.25e-4, rel=0.03)
    assert found.value == about(0.25 * (0.02 - ll.forward_rate(base, future)))


def test_a_sheet_books_every_hedge_instrument(tmp_path):
    text = (
        "name,type,start,end,strike,spread,notional,index,pay index,receive index,contract,price,premium,premium date|"
        f"basis,basis swap,,3Y,,10bp,1m,,{SIX},{THREE},,,,|"
        f"fra,FRA,3M,6M,2%,,1m,{THREE},,,,,,|"
        "zero,zero coupon receiver swap,,3Y,ATM,,1m,,,,,,,|"
        "future,future,,,,,-1m,,,,ERZ5,97.9,,|"
        "stepped,payer swap,,1Y,ATM+50bp,10bp;30bp,1m,,,,,,,|"
        "fee,payer swap,,2Y,ATM,,-1m,,,,,,2500,2025-06-16"
    )
    found = trade_values(model(), sheet_file(tmp_path, text))
    annuity = ll.price(model(), ll.Swap("1Y", 0.0)) - ll.price(model(), ll.Swap("1Y", 1.0))
    expected = {
        "basis": ll.price(model(), ll.BasisSwap("3Y", SIX, THREE, receive_spread=0.001)),
        "fra": ll.price(model(), ll.FRA("3M", "6M", 0.02, index=THREE)),
        "zero": 0.0,
        "future": -ll.price(model(), ll.Future("2025-12-17", strike=0.021, index=THREE)),
        "stepped": -0.005 * annuity,
        "fee": 0.0025 * model().discount_curve.discount(94 / 365),
    }
    assert found == pytest.approx({name: 1e6 * float(value) for name, value in expected.items()}, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("type,end,strike,premium,notional|cap,2Y,2%,5000,1m", "premium date of trade .* is missing"),
        ("type,end,strike,premium,premium date,notional|cap,2Y,2%,0.45,1M,1m", "too small to be an amount"),
        ("type,end,strike|payer swap,2Y,ATM+50", "write it as ATM"),
        ("type,end,strike,floor strike|collar,2Y,ATM,1%", "no one strike"),
        ("type,contract,price|future,SR3Z5,96", "currency|USD-SOFR"),
        (f"type,start,end,strike,index|FRA,3M,6M,2%,{ESTR}", "FRA is on a term rate"),
        (f"type,end,strike,index,period|cap,2Y,2%,{ONE},3M", "several resets"),
        (f"type,end,spread,pay index|basis swap,2Y,1bp,{ONE}", "receive index"),
    ],
)
def test_a_term_that_cannot_be_honoured_is_refused(text, message, tmp_path):
    with pytest.raises(ll.InputError, match=message):
        trade_values(model(), sheet_file(tmp_path, text))


def test_a_bond_on_a_swap_rate_is_its_coupons_and_its_principal(tmp_path):
    text = "name,type,start,end,cms tenor,spread,period,roll|note,cms bond,2025-06-16,2027-06-16,2Y,20bp,6M,"
    coupons = ll.CMSSwap("2027-06-16", "2Y", start="2025-06-16", spread=0.002)
    expected = ll.price(model(), coupons) + model().discount_curve.discount(824 / 365)
    assert trade_values(model(), sheet_file(tmp_path, text))["note"] == about(expected, abs=1e-13)

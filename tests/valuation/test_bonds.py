"""Bonds in the Gaussian solvable model, against QuantLib's Hull-White tree."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from support import TODAY, about, solvable_model

import levylibor_jax as ll
from levylibor_jax.valuation import bonds

NOW, ISSUED, MATURITY = ql.Date(14, 3, 2025), ql.Date(15, 11, 2024), ql.Date(15, 11, 2032)
COUPON_DATES = ql.MakeSchedule(ISSUED, MATURITY, ql.Period("6M"))
YEARLY = list(COUPON_DATES)[4:-1:2]
ICMA = ql.ActualActual(ql.ActualActual.ISMA)
PATHS = ll.MonteCarlo(16_384)
TERMS = {"issue_date": ISSUED.to_date(), "period": "6M"}


@pytest.fixture(autouse=True)
def _today():
    ql.Settings.instance().evaluationDate = NOW


@pytest.fixture
def model():
    return solvable_model("no jumps").replace(forwards=np.full(20, 2 * np.expm1(0.02)), valuation_date=TODAY)


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(NOW, rate, ql.Actual365Fixed()))


def on_a_tree(model, coupon, calls=(), puts=(), rate=0.04, steps=1500):
    """Calls and puts are pairs of a date and a price."""
    rights = [(date, price, ql.Callability.Call) for date, price in calls]
    rights += [(date, price, ql.Callability.Put) for date, price in puts]
    schedule = [ql.Callability(ql.BondPrice(price, ql.BondPrice.Clean), kind, date) for date, price, kind in rights]
    schedule.sort(key=lambda right: right.date())
    bond = ql.CallableFixedRateBond(0, 100, COUPON_DATES, [coupon], ICMA, ql.Unadjusted, 100, ISSUED, schedule)
    vol = 2 * float(model.factors[0].sigma * model.loadings[0, 0])
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(ql.HullWhite(flat(rate), 1e-5, vol), steps))
    return bond


def bond(coupon, calls=(), puts=(), **terms):
    for name, rights in (("call", calls), ("put", puts)):
        if rights:
            terms[f"{name}_dates"] = [date.to_date() for date, _ in rights]
            terms[f"{name}_price"] = [price / 100 for _, price in rights]
    return ll.Bond(MATURITY.to_date(), coupon, **TERMS | terms)


CALLS = [(date, 102 - 0.4 * year) for year, date in enumerate(YEARLY)]
PUTS = [(date, 98.0) for date in YEARLY]


@pytest.mark.long
@pytest.mark.parametrize(
    "rights",
    [
        {"calls": CALLS},
        {"puts": PUTS},
        {"calls": [(date + 40, price) for date, price in CALLS]},
        {"calls": CALLS, "puts": PUTS},
        {"calls": CALLS[:3], "puts": [(date + 100, 100.0) for date in YEARLY[1:]]},
    ],
    ids=["calls", "puts", "calls between coupons", "both on one day", "both on their own days"],
)
def test_calls_and_puts_are_quantlibs(model, rights):
    found = ll.estimate(model, bond(0.045, oas=0.005, **rights), PATHS)
    expected = on_a_tree(model, 0.045, rate=0.045, **rights).NPV() / 100
    assert abs(found.price - expected) < 3 * found.stderr + 1e-4


def test_the_spread_duration_and_convexity_are_quantlibs(model):
    found = ll.bond_figures(model, bond(0.045, CALLS), clean_price=0.96, simulation=PATHS)
    down, level, up = (on_a_tree(model, 0.045, CALLS, rate=0.04 + found.oas + move) for move in (-25e-4, 0, 25e-4))
    assert level.cleanPrice() / 100 == about(0.96, abs=float(3 * found.stderr + 1e-4))
    assert found.clean == about(0.96, abs=float(found.stderr))
    assert found.accrued == about(level.accruedAmount() / 100, abs=1e-12)
    down, level, up = (theirs.NPV() for theirs in (down, level, up))
    assert found.duration == about((down - up) / 50e-4 / level, abs=0.03)
    assert found.convexity == about((down + up - 2 * level) / 25e-4**2 / level, abs=5)
    assert found.oas_stderr == about(found.stderr / found.dirty / found.duration, rel=0.1)
    assert 0 < found.duration_stderr < 0.02


@pytest.mark.long
def test_a_call_far_from_the_money_has_the_trees_convexity_on_any_seed(model):
    calls = [(date, 100.0) for date in YEARLY]
    runs = [ll.bond_figures(model, bond(0.0125, calls), simulation=ll.MonteCarlo(16_384, seed)) for seed in range(2)]
    down, level, up = (on_a_tree(model, 0.0125, calls, rate=0.04 + move).NPV() for move in (-25e-4, 0, 25e-4))
    for found in runs:
        assert 0 < found.convexity_stderr < 3
        assert found.convexity == about(
            (down + up - 2 * level) / 25e-4**2 / level, abs=3.5 * found.convexity_stderr + 1
        )
    for name in ("duration", "convexity"):
        values, errors = ([getattr(own, field) for own in runs] for field in (name, f"{name}_stderr"))
        assert np.ptp(values) < 3.5 * np.hypot(*errors)


def sofr_model(today=TODAY):
    curve = ll.Curve.from_zero_rates([30], [0.04])
    market = ll.term_structure(curve, index="USD-SOFR", valuation_date=today, max_maturity="6Y")
    return ll.LevyLiborModel.on(market, [ll.Brownian(1e-6)])


@pytest.mark.parametrize(
    ("today", "maturity", "terms", "accrued"),
    [
        ("2025-03-11", "2029-05-15", {}, 2.5 * 116 / 181),
        ("2025-05-15", "2029-05-15", {}, 0.0),
        (TODAY, "2027-09-30", {"issue_date": "2024-09-30"}, 2.5 * 165 / 182),
        (TODAY, "2027-09-30", {}, 2.5 * 165 / 182),
        (TODAY, "2027-09-30", {"issue_date": "2024-10-15"}, 2.5 * 150 / 182),
        (TODAY, "2027-09-30", {"end_of_month": False}, 2.5 * 165 / 181),
        (TODAY, "2027-09-30", {"issue_date": "2024-03-30"}, 2.5 * 165 / 181),
        (TODAY, "2027-02-28", {}, 2.5 * 14 / 184),
    ],
)
def test_a_bond_runs_from_its_last_coupon_date_and_keeps_to_month_ends(today, maturity, terms, accrued):
    own = ll.Bond(maturity, 0.05, period="6M", settlement_lag=0, **terms)
    found = ll.bond_figures(sofr_model(today), own, clean_price=1.01)
    assert (100 * found.accrued, found.clean) == (about(accrued, abs=1e-10), about(1.01, abs=1e-12))


def test_the_short_form_runs_from_its_last_coupon_date_too():
    forms = (
        ll.CallableBond("2026-05-15", "2029-05-15", 0.05, fixed_period="6M"),
        ll.Bond("2029-05-15", 0.05, period="6M"),
    )
    short, whole = (next(bonds.each_bond(sofr_model(), own, (), PATHS)).quoted for own in forms)
    assert short.accrued == whole.accrued == about(0.025 * 122 / 181)


@pytest.mark.parametrize("maturity", ["2025-05-15", "2027-09-18", "2028-09-26", "2029-03-20", "2026-03-16"])
@pytest.mark.parametrize(("lag", "ex_days"), [(None, 0), (0, 0), (2, 0), (3, 7)])
def test_a_clean_price_settles_as_quantlibs_does(maturity, lag, ex_days):
    calendar, end = ql.Sofr().fixingCalendar(), ql.DateParser.parseISO(maturity)
    dates = ql.MakeSchedule(end - ql.Period("8Y"), end, ql.Period("6M"))
    ex_coupon = {"exCouponPeriod": ql.Period(ex_days, ql.Days), "exCouponCalendar": calendar} if ex_days else {}
    days = 1 if lag is None else lag
    theirs = ql.FixedRateBond(days, 100, dates, [0.05], ICMA, ql.Following, paymentCalendar=calendar, **ex_coupon)
    own = ll.Bond(maturity, 0.05, period="6M", settlement_lag=lag, ex_coupon_days=ex_days)
    found = ll.bond_figures(sofr_model(), own, clean_price=1.001)
    assert found.settlement == theirs.settlementDate().to_date()
    assert 100 * found.accrued == about(theirs.accruedAmount(), abs=1e-10)
    rate = ql.InterestRate(0.04 + found.oas, ql.Actual365Fixed(), ql.Continuous, ql.NoFrequency)
    assert ql.BondFunctions.cleanPrice(theirs, rate) == about(100.1, abs=1e-7)
    assert found.duration == about(ql.BondFunctions.duration(theirs, rate), rel=1e-4)


@pytest.mark.parametrize("clean", [0.9, 1.1])
def test_the_yields_are_quantlibs_to_maturity_and_to_each_call(model, clean):
    def their_yield(end, price):
        dates = ql.MakeSchedule(ISSUED, end, ql.Period("6M"))
        theirs = ql.FixedRateBond(0, 100, dates, [0.045], ICMA, ql.Unadjusted, price)
        return theirs.bondYield(ql.BondPrice(100 * clean, ql.BondPrice.Clean), ICMA, ql.Compounded, ql.Semiannual)

    (single,) = bonds.each_bond(model, bond(0.045, CALLS, PUTS), (), PATHS)
    found = single.quoted.yields(clean + single.quoted.accrued, single.trade.rights[:1])
    expected = [their_yield(*own) for own in [(MATURITY, 100.0), *CALLS]]
    np.testing.assert_allclose(found, [expected[0], min(expected)], atol=1e-8)
    assert (found[1] < found[0]) == (clean > 1)


def test_a_sheets_clean_price_is_solved_in_the_valuation(model, monkeypatch):
    row = {"type": "callable bond", "issue date": "2024-11-15", "maturity": "2032-11-15", "frequency": "6M"}
    row |= {"coupon": "4.5%", "call dates": ";".join(date.ISO() for date in YEARLY), "clean price": 96, "name": "B"}
    with monkeypatch.context() as patch:
        patch.delattr(bonds, "each_bond")
        trades = ll.read_trades(pd.DataFrame([row]), model, explain=None)
    found = ll.estimate(model, trades.with_spreads(model, PATHS).book, PATHS)
    assert found.price[0] == about(0.96 + 0.0225 * 119 / 181, abs=float(found.stderr[0]))
    with pytest.raises(ll.InputError, match=r"No spread .* \(trade 'B'\)"):
        ll.read_trades(pd.DataFrame([row | {"clean price": 0.001}]), model, explain=None).with_spreads(model, PATHS)


@pytest.mark.long
def test_calls_on_any_day_are_close_to_a_tree_with_a_call_on_each(model):
    first, second = YEARLY[3], YEARLY[5]
    found = ll.estimate(model, bond(0.045, [(first, 101), (second, 100)], call_any_day=True), PATHS)
    # QuantLib moves a call in the week before a coupon onto that coupon, so those days are left out.
    days = [first + day for day in range(MATURITY - first)]
    days = [day for day in days if not any(0 < coupon - day <= 7 for coupon in COUPON_DATES)]
    expected = on_a_tree(model, 0.045, [(day, 101 if day < second else 100) for day in days]).NPV() / 100
    assert abs(found.price - expected) < 3 * found.stderr + 1e-4
    assert np.diff(found.exercise_times).max() < 7.5 / 365


def test_a_trade_from_legs_is_the_bond_and_scenarios_share_their_noise(model):
    schedule = ll.Schedule(ISSUED.to_date(), MATURITY.to_date(), "6M", roll="unadjusted")
    call = ll.Right([date.to_date() for date in YEARLY], price=[price / 100 for _, price in CALLS], ours=False)
    own = ll.Trade([ll.Leg(schedule, ll.Fixed(0.045), day_count="ACT/ACT ICMA", principal=True)], rights=[call])
    found = ll.estimate(model, bond(0.045, CALLS), PATHS)
    nudged = model.replace(forwards=model.forwards + 1e-9)
    prices = ll.price_scenarios([model, nudged], own, simulation=PATHS)
    assert prices[0] == about(found.price, abs=1e-12)
    assert 0 < prices[0] - prices[1] < 0.01 * found.stderr


def test_a_sinking_fund_without_rights_has_quantlibs_figures(model):
    notionals = np.minimum(1.0, np.arange(16, 0, -1) / 8)
    theirs = ql.AmortizingFixedRateBond(0, (100 * notionals).tolist(), COUPON_DATES, [0.05], ICMA, ql.Unadjusted)
    found = ll.bond_figures(model, bond(0.05, notionals=notionals), clean_price=[0.9, 1.1])
    for row, clean in enumerate((90.0, 110.0)):
        rate = ql.InterestRate(0.04 + found.oas[row], ql.Actual365Fixed(), ql.Continuous, ql.NoFrequency)
        assert ql.BondFunctions.cleanPrice(theirs, rate) == about(clean, abs=1e-7)
        assert found.duration[row] == about(ql.BondFunctions.duration(theirs, rate), rel=1e-4)
        assert found.convexity[row] == about(ql.BondFunctions.convexity(theirs, rate), rel=1e-4)


def test_a_floating_bond_is_worth_par_and_is_called_at_once_if_its_margin_is_too_wide(model):
    terms = {"rate": ll.Term(), "issue_date": "2025-03-14", "period": "6M"}
    plain = ll.bond_figures(model, ll.Bond("2032-09-14", 0.0, **terms))
    assert plain.dirty == about(1.0, abs=1e-12)
    assert plain.duration == about(0.0, abs=1e-9)
    called = ll.Bond("2032-09-14", 0.02, call_dates="2026-09-14", call_every="1Y", oas=0.005, **terms)
    found = ll.estimate(model, called, PATHS)
    assert found.price == about(ll.price(model, ll.Bond("2026-09-14", 0.02, oas=0.005, **terms)), abs=2e-5)


def test_a_bond_that_is_never_called_raises_no_doubt(model):
    found = ll.estimate(model, bond(0.01, [(date, 300.0) for date in YEARLY]), PATHS)
    assert found.reliable
    assert found.price == about(ll.price(model, bond(0.01)), abs=1e-9)


@pytest.mark.long
def test_a_callable_has_a_theta_and_the_rest_of_its_book_keeps_its_gamma(model):
    # One exercise date makes it the European, whose theta is Fourier's.
    european = ll.Swaption(2.0, 10.0, 0.04, fixed_period=1)
    book = ll.Book([(ll.Bermudan([2.0], 10.0, 0.04, fixed_period=1), 1.0), (european, 1.0)])
    alone, both = ll.greeks(model, ll.Book([(european, 1.0)])), ll.greeks(model, book, simulation=PATHS)
    assert abs(both.theta.values - 2 * alone.theta.values) < 3 * both.theta.stderr < 0.1 * abs(alone.theta.values)
    np.testing.assert_array_equal(both.gamma.values, alone.gamma.values)
    assert "without the simulated trades (1)" in both.gamma.unit


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bond(0.04, put_price=1.0), "a put_price but no put_dates"),
        (lambda: bond(0.04, floor=0.0), "has no floor"),
        (lambda: bond(0.04, call_dates=YEARLY[0].to_date(), call_price=[1.0, 1.01]), "one for each of 1 dates"),
        (lambda: bond(0.0, [(NOW + 400, 100)], rate=ll.Term(), issue_date="2025-05-15"), "on its coupon dates alone"),
        (lambda: ll.Swap(5.0, 0.04), "is no bond"),
        (lambda: ll.Bond("2029-05-15", 0.04, stub="short back"), "needs its issue date"),
        (lambda: ll.Bond("2025-03-17", 0.04, settlement_lag=3), "on the day of its settlement"),
        (lambda: ll.Bond(5.0, 0.04, settlement_lag=2), "give the bond real dates"),
    ],
)
def test_a_bad_bond_is_refused(model, build, message):
    with pytest.raises(ll.InputError, match=message):
        ll.bond_figures(model, build(), simulation=PATHS)

"""Bermudans and other callables. Andersen's (1999) prices are in bp of notional, with their standard errors."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from support import EXOTICS, about, example_fit, example_market, solvable_model
from test_coupons import dated_model, two_factor_model, within_noise

import levylibor_jax as ll

PATHS = ll.MonteCarlo(20_000, rule=ll.LeastSquares(8192))
BOUNDS = ll.MonteCarlo(30_000, rule=ll.LeastSquares(8192), upper_bound=ll.DualBound(32, 128))
YEARLY = {"exercise": 1, "every": 1, "end": 10, "fixed_period": 1}


@pytest.mark.long
@pytest.mark.parametrize("name", EXOTICS)
def test_the_solvable_bermudans_lie_between_their_bounds(name):
    for case in (case for case in EXOTICS[name] if case["kind"] == "bermudan"):
        found, exact = ll.estimate(solvable_model(name), ll.Bermudan(**case["terms"]), BOUNDS), case["price"]
        assert abs(found.lower - exact) < 0.1e-4 + 3 * found.stderr < 0.01 * exact
        assert found.upper > exact - 3 * np.hypot(found.stderr, found.gap_stderr)
        assert 0 <= found.upper - found.lower < 0.002 * exact
        assert found.european < found.price
        np.testing.assert_allclose(found.exercise_times, case["terms"]["exercise"])
        assert 0.2 < found.exercise_chance.sum() < 1


@pytest.mark.parametrize(
    ("first", "end", "vol", "prices", "errors"),
    [(1, 4, 0.2, (157.7, 156.6), (0.5, 0.3)), (5, 10, 0.15, (282.7, 279.5), (0.9, 0.6))],
)
def test_andersens_table(first, end, vol, prices, errors):
    model = ll.LevyLiborModel(np.arange(21) / 2, 0.06, 1.0, [ll.Brownian(vol)])
    book = ll.Book([(ll.Bermudan(first, end, 0.06, every=0.5, payer=payer), 1e4) for payer in (True, False)])
    found = ll.estimate(model, book, PATHS)
    assert np.all(np.abs(found.price - np.array(prices)) < 3 * np.hypot(found.stderr, np.array(errors)))


@pytest.mark.long
def test_one_date_gives_the_european_whatever_the_terms():
    model = dated_model()
    terms = {"notionals": [1, 2, 3, 2, 1], "strike_steps": [0, 0, 0.002, 0.004, 0.006], "spread": 0.001}
    pairs = [
        (ll.Bermudan("2Y", "7Y", 0.03, **terms), ll.Swaption("2Y", "7Y", 0.03, **terms)),
        (
            ll.Bermudan("2026-05-13", "2032-09-30", 0.03, payer=False),
            ll.Swaption("2026-05-13", "2032-09-30", 0.03, payer=False),
        ),
        (
            ll.Bermudan("2027-06-15", "2032-06-15", 0.03, notice="3M"),
            ll.Swaption("2027-03-15", "2032-06-15", 0.03, start="2027-06-15"),
        ),
        # Of a swap that began in the past, the first two exercise dates have lapsed.
        (
            ll.Bermudan(
                ["2023-09-13", "2024-09-12", "2026-09-11"],
                "2029-09-17",
                0.03,
                start="2023-09-18",
                notionals=[6, 5, 4, 3, 2, 1],
            ),
            ll.Swaption("2026-09-11", "2029-09-17", 0.03, start="2026-09-17", notionals=[3, 2, 1]),
        ),
    ]
    for bermudan, european in pairs:
        found, exact = ll.estimate(model, bermudan, PATHS), ll.price(model, european)
        assert found.european == about(exact, rel=1e-9)
        within_noise(found, exact, 2e-3 * exact)


def hull_white(model):
    """The solvable model without jumps is Ho and Lee's. Times are whole months on 30/360."""
    today, count = ql.Date(15, 1, 2025), ql.Thirty360(ql.Thirty360.BondBasis)
    dates = [today + ql.Period(6 * k, ql.Months) for k in range(21)]
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, np.asarray(model.discounts).tolist(), count))
    return dates, count, curve, ql.HullWhite(curve, 1e-5, 2 * float(model.factors[0].sigma * model.loadings[0, 0]))


def quantlib_bermudan(model):
    dates, count, curve, short_rate = hull_white(model)
    index = ql.IborIndex(
        "", ql.Period("1Y"), 0, ql.EURCurrency(), ql.NullCalendar(), ql.Unadjusted, False, count, curve
    )
    schedule = ql.MakeSchedule(dates[2], dates[-1], ql.Period("1Y"))
    swap = ql.VanillaSwap(ql.Swap.Payer, 1.0, schedule, 0.035, count, schedule, index, 0.0, count)
    ql.Settings.instance().evaluationDate = dates[0]
    option = ql.Swaption(swap, ql.BermudanExercise(dates[2:-1:2]))
    option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(short_rate, 100, 400))
    return option.NPV()


def test_deltas_and_vega_match_bumps_of_quantlibs_hull_white_price():
    model = solvable_model("no jumps")
    risk = ll.greeks(model, ll.Bermudan(strike=0.035, **YEARLY), ll.MonteCarlo(48_000))

    def slope(moved):
        return (quantlib_bermudan(moved(1e-4)) - quantlib_bermudan(moved(-1e-4))) / 2

    deltas = np.array(
        [slope(lambda h, row=row: model.replace(forwards=model.forwards + h * row)) for row in np.eye(20)]
    )
    assert np.all(np.abs(risk.delta.values - deltas) < 0.005 * deltas.max() + 3 * risk.delta.stderr)
    assert risk.delta.stderr.max() < 0.01 * deltas.max()
    assert risk.vega.total == about(slope(lambda h: model.replace(loadings=model.loadings + h)), rel=0.01)
    assert risk.gamma is None


@pytest.mark.long
@pytest.mark.parametrize("zero_coupon", [False, True])
def test_a_callable_bond_is_quantlibs(zero_coupon):
    model, spread = solvable_model("no jumps"), 0.004
    # Discounting at a spread is a shift of the curve, as all of a bond's flows share it.
    dates, count, _, short_rate = hull_white(model.replace(forwards=(model.forwards + 2) * np.exp(spread / 2) - 2))
    calls = ql.CallabilitySchedule()
    for k in range(5, 19):
        amount = 100 * 1.04 ** (k / 2 - 10) if zero_coupon else 101
        calls.append(ql.Callability(ql.BondPrice(amount, ql.BondPrice.Clean), ql.Callability.Call, dates[k]))
    ql.Settings.instance().evaluationDate = dates[0]
    schedule = ql.MakeSchedule(dates[0], dates[-1], ql.Period("1Y"))
    bond = ql.CallableFixedRateBond(
        0, 100, schedule, [0.04 * (not zero_coupon)], count, ql.Unadjusted, 100, dates[0], calls
    )
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(short_rate, 600))
    expected = bond.NPV() / 100
    terms = {
        "zero_coupon": zero_coupon,
        "call_price": 1.0 if zero_coupon else 1.01,
        "spread": spread,
        "fixed_period": 1,
    }
    found = ll.estimate(model, ll.CallableBond(np.arange(5, 19) / 2, 10, 0.04, **terms), BOUNDS)
    within_noise(found, expected, 1e-4)
    assert found.lower <= found.upper == found.price


def test_cancelling_a_swap_is_a_bermudan_on_the_opposite_one_and_a_fee_costs():
    model, swap, dates = solvable_model("no jumps"), ll.Swap(10, 0.035, fixed_period=1), {"exercise": 1, "every": 1}
    parts = [
        swap,
        ll.Cancellable(swap, **dates),
        ll.Cancellable(swap, **dates, ours=False),
        *(ll.Bermudan(strike=0.035, payer=payer, **YEARLY) for payer in (False, True)),
        ll.Bermudan(strike=0.035, fee=0.001, **YEARLY),
    ]
    plain, ours, theirs, receiver, payer, with_fee = ll.price(model, ll.Book([(x, 1) for x in parts]), simulation=PATHS)
    assert ours - plain == about(receiver, abs=1e-9)
    assert plain - theirs == about(payer, abs=1e-9)
    assert 0.0004 < payer - with_fee < 0.0008


@pytest.mark.long
def test_a_callable_path_payoff_and_a_callable_cms_leg_match_the_swap_that_they_mimic():
    model, dates = solvable_model("no jumps"), {"exercise": [2, 4, 6], "fee": 0.002}
    exact = ll.estimate(model, ll.Cancellable(ll.Swap(9, 0.035), **dates), PATHS)
    payoff = ll.PathPayoff(lambda path: 0.5 * (path.fixings - 0.035) * (jnp.arange(20) < 18))
    for mimic in (payoff, ll.CMSSwap(9, 0.5, 0.035)):
        found = ll.estimate(model, ll.Cancellable(mimic, **dates), BOUNDS)
        within_noise(found, exact.price, 3 * exact.stderr + 0.5e-4)
        assert found.stderr < 2e-4
        assert found.upper - found.lower < 3e-4
        assert found.option == about(exact.option, rel=0.04)
        assert found.european == about(exact.european, rel=0.04)


@pytest.mark.long
def test_a_callable_steepener_on_a_clock_has_close_bounds():
    model = two_factor_model(clock=ll.Clock(0.2, 0.7))
    note = ll.CMSSwap(4, 5, minus=1, gearing=4, spread=0.025, floor=0.0, funded=True)
    found = ll.estimate(model, ll.Cancellable(note, 1, every=1, ours=False), BOUNDS)
    assert found.option > 0.005
    assert found.upper - found.lower < 0.03 * found.option


@pytest.mark.smoke
def test_poor_regressors_open_the_gap_and_are_warned_of():
    model, bermudan = solvable_model("no jumps"), ll.Bermudan(strike=0.035, **YEARLY)

    def with_regressors(function):
        return ll.MonteCarlo(8192, rule=ll.LeastSquares(regressors=function), upper_bound=ll.DualBound(128, 64))

    with pytest.warns(ll.AccuracyWarning, match="bounds are over 1.5%"):
        poor = ll.estimate(model, bermudan, with_regressors(lambda state: state.fixings[0]))
    assert poor.wide_gap
    assert poor.lower < 0.0567027 - 0.001 and poor.upper > 0.0567027 - 3 * np.hypot(poor.stderr, poor.gap_stderr)  # noqa: PT018


@pytest.mark.long
def test_jit_and_grad_give_the_price_and_the_greeks():
    model, bermudan = solvable_model("no jumps"), ll.Bermudan([1, 2], 4, 0.035)
    method = ll.MonteCarlo(16_384, rule=ll.LeastSquares(8192))
    value, slope = jax.jit(
        jax.value_and_grad(lambda h: ll.price(model.replace(forwards=model.forwards + h), bermudan, method))
    )(0.0)
    assert value == about(ll.price(model, bermudan, method), rel=1e-6)
    assert 1e-4 * slope == about(ll.greeks(model, bermudan, method).delta.total, rel=0.03)


@pytest.mark.long
def test_quote_vegas_of_a_callable_with_one_date_are_the_europeans():
    fit = example_fit()
    found = ll.quote_vega(fit, ll.Bermudan([3], 3.5, 0.03), simulation=ll.MonteCarlo(32_000, key=1))
    exact = ll.quote_vega(fit, ll.Caplet(3, 0.03))
    assert found.stderr.shape == (len(example_market()[1]),)
    assert np.all(np.abs(found.values - exact.values) <= 5 * found.stderr + 0.02 * np.abs(exact.values).max())
    assert found.stderr.max() < 0.1 * np.abs(exact.values).max()
    assert found.total == about(exact.total, rel=0.03)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ll.Bermudan([2, 1], 5, 0.03), "sort the dates"),
        (lambda: ll.Bermudan([1, 6], 5, 0.03), "before the end"),
        (lambda: ll.Bermudan([1, 2], 5, 0.03, fee=[1, 2, 3]), "one for each of 2 dates"),
        (lambda: ll.Bermudan([1, 2], 5, 0.03, every=1), "first date alone"),
        (lambda: ll.Bermudan(1, 5, 0.03, every=1e-3), "exercise dates is over the limit"),
        (lambda: ll.Bermudan(["2026-01-12", datetime.date(2031, 1, 10)], "2030-01-10", 0.03), "2031-01-10"),
        (lambda: ll.Cancellable(ll.Cap(5, 0.03), [1]), "cannot be cancelled"),
        (lambda: ll.CallableBond([1], 5, 0.03, zero_coupon=True, notionals=[2]), "no such term as notionals"),
    ],
)
def test_a_wrong_callable_is_refused_by_its_cause(build, message):
    with pytest.raises(ll.InputError, match=message):
        ll.estimate(dated_model(), build(), PATHS)

"""CMS, spread options, digitals and range accruals."""

import datetime
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from support import EXOTICS, TODAY, about, flat_model, solvable_model

import levylibor_jax as ll

EXPIRIES = np.array([1.0, 2.0, 3.0, 4.0, 4.5, 5.0])
SPREADS = ll.Fourier(spread_options=True)


def two_factor_model(**changes):
    slope = np.linspace(1, -1, 20)
    factors, loadings = [ll.CGMY(0.3, 9, 7, 0.5), ll.Brownian(0.05)], np.stack([0.8 + 0 * slope, slope])
    return ll.LevyLiborModel(np.arange(21) / 2, np.linspace(0.03, 0.04, 20), 1.0, factors, loadings, 0.04).replace(
        **changes
    )


def dated_model(sigma=0.12):
    curve = ll.Curve.from_zero_rates([1, 12], [0.025, 0.035])
    market = ll.term_structure(curve, max_maturity="10Y", index="EUR-EURIBOR-6M", valuation_date=TODAY)
    return ll.LevyLiborModel.on(market, [ll.Brownian(sigma)], shift=0.04)


def within_noise(found, expected, slack=0.0):
    assert np.all(np.abs(found.price - expected) <= 4 * found.stderr + slack)


@pytest.mark.long
@pytest.mark.parametrize("name", EXOTICS)
def test_the_solvable_cms_caplets(name):
    cases = [case for case in EXOTICS[name] if case["kind"] == "cms_caplet"]
    model, exact = solvable_model(name), np.array([case["price"] for case in cases])
    caplets = ll.CMSCaplet(**{term: [case["terms"][term] for case in cases] for term in cases[0]["terms"]})
    per_rate = 0.5 * np.exp(np.interp(caplets.pay, model.tenor, np.log(model.discounts)))
    np.testing.assert_allclose(ll.price(model, caplets) / per_rate, exact / per_rate, atol=0.03e-4, rtol=0)
    within_noise(ll.estimate(model, caplets, ll.MonteCarlo(30_000)), exact)
    parts, coupons = ll.convexity(model, caplets), caplets.strike == -1
    np.testing.assert_allclose((parts.forward + parts.adjustment)[coupons], (exact / per_rate - 1)[coupons], atol=3e-6)
    assert np.all((parts.from_far_strikes > 0) & (parts.from_far_strikes < 0.1 * parts.adjustment))
    assert ll.diagnose(model, caplets).reliable.all()


@pytest.mark.long
def test_cms_caplets_on_a_clock_agree_with_simulation_and_imply_vols():
    model, caplets = two_factor_model(clock=ll.Clock(0.2, 0.7)), ll.CMSCaplet(EXPIRIES, 5, 0.04, fixed_period=1)
    check = ll.validate(model, caplets, ll.MonteCarlo(30_000))
    assert np.all(np.abs(check.fast - check.simulated) < 4 * check.stderr + 0.25e-4)
    swaptions = ll.Swaption(EXPIRIES, strike=0.04, tenor=5, fixed_period=1)
    own, plain = (ll.implied_vol(model, x, ll.price(model, x)) for x in (caplets, swaptions))
    np.testing.assert_allclose(own, plain, rtol=0.04)


@given(st.floats(-0.02, 0.09), st.floats(0.3, 3), st.floats(0, 0.03))
def test_a_cap_less_a_floor_is_the_swap_and_a_collared_coupon_its_parts(strike, gearing, width):
    model, terms = two_factor_model(), {"maturity": 4, "length": 5, "start": 0.7}
    cap, floor, swap = (ll.price(model, kind(strike=strike, **terms)) for kind in (ll.CMSCap, ll.CMSFloor, ll.CMSSwap))
    assert cap - floor == about(swap, abs=1e-13)
    assert min(cap, floor) >= 0
    pinned = ll.CMSSwap(strike=strike + width, gearing=-gearing, spread=0.05, floor=strike, cap=strike, **terms)
    annuity = np.diff([0.7, *np.arange(1, 4.1, 0.5)]) @ np.asarray(model.discounts)[2:9]
    assert ll.price(model, pinned) == about(-width * annuity, abs=1e-13)


def test_a_dated_cms_leg_at_no_vol_is_quantlibs():
    model, today = dated_model(0.0), ql.DateParser.parseISO(TODAY)
    dates = [today + days for days in range(0, 4300)]
    curve = ql.DiscountCurve(
        dates, np.asarray(model.curve.discount(np.arange(4300) / 365)).tolist(), ql.Actual365Fixed()
    )
    index, total = ql.EuriborSwapIsdaFixA(ql.Period("5Y"), ql.YieldTermStructureHandle(curve)), 0.0
    days = list(
        ql.MakeSchedule(
            ql.Date(20, 1, 2025),
            ql.Date(20, 7, 2028),
            ql.Period("6M"),
            calendar=ql.TARGET(),
            convention=ql.ModifiedFollowing,
        )
    )
    ql.Settings.instance().evaluationDate = today
    for start, end in itertools.pairwise(days):
        rate = 0.027 if start < today else index.fixing(index.fixingDate(start))
        total += (rate - 0.01) * (end - start) / 360 * curve.discount(end)
    terms = {"maturity": "2028-07-20", "length": "5Y", "strike": 0.01, "start": "2025-01-20"}
    assert ll.price(model, ll.CMSSwap(**terms, observed=0.027)) == about(total, abs=1e-9)
    with pytest.raises(ll.InputError, match="give as `observed` the rate"):
        ll.price(model, ll.CMSSwap(**terms))
    with pytest.raises(ll.InputError, match="fit a model that covers it"):
        ll.price(model, ll.CMSCap("6Y", "5Y", 0.03))


def test_the_fair_spread_of_a_funded_swap_makes_it_worthless():
    model = dated_model()
    fair = ll.forward_rate(model, ll.CMSSwap("4Y", "5Y", funded=True))
    assert 0 < fair < 0.01
    assert ll.price(model, ll.CMSSwap("4Y", "5Y", fair, funded=True)) == about(0, abs=1e-14)


@pytest.mark.long
def test_spread_options_are_simulated_by_default_and_the_fast_price_is_close_near_the_money():
    model, options = two_factor_model(), ll.CMSCaplet(EXPIRIES, 5, 0.001, minus=1)
    found = ll.estimate(model, options, ll.MonteCarlo(30_000))
    np.testing.assert_array_equal(ll.price(model, options, simulation=ll.MonteCarlo(30_000)), found.price)
    fast, simulated = (
        1e4 * ll.implied_vol(model, options, x) for x in (ll.price(model, options, SPREADS), found.price)
    )
    assert np.abs(fast - simulated).max() < 2
    assert np.all(np.abs(fast - simulated) < ll.diagnose(model, options).error_bp + 0.3)
    both = [ll.price(model, ll.CMSCoupon(EXPIRIES, length)) for length in (5, 1)]
    np.testing.assert_allclose(ll.price(model, ll.CMSCoupon(EXPIRIES, 5, minus=1)), both[0] - both[1], atol=1e-14)


@pytest.mark.parametrize("method", [ll.Fourier(), ll.Expansion()], ids=["Fourier", "Expansion"])
def test_digitals_are_the_slope_of_caplets_in_the_strike(method):
    model, strikes = solvable_model("jumps"), np.linspace(0.01, 0.07, 7)
    up, down = (ll.price(model, ll.Caplet(3.0, strikes + step), method) for step in (1e-6, -1e-6))
    calls, puts = (ll.price(model, kind(3.0, strikes), method) for kind in (ll.DigitalCaplet, ll.DigitalFloorlet))
    np.testing.assert_allclose(calls, (down - up) / 2e-6, atol=1e-7)
    np.testing.assert_allclose(calls + puts, 0.5 * model.discounts[7], rtol=1e-12)


@pytest.mark.long
def test_digitals_by_simulation_and_their_smooth_greeks():
    model, digitals = two_factor_model(), ll.DigitalCaplet(3.0, np.linspace(0.01, 0.07, 7))
    within_noise(ll.estimate(model, digitals, ll.MonteCarlo(30_000)), ll.price(model, digitals), 2e-4)
    delta = ll.greeks(model, digitals, gamma=False).delta.total
    up, down = (ll.price(model.replace(forwards=model.forwards + step), digitals).sum() for step in (1e-6, -1e-6))
    assert delta == about(50 * (up - down), rel=1e-5)
    assert ll.diagnose(model, digitals).error_bp.max() < 2
    simulated = ll.greeks(model, digitals, ll.MonteCarlo(30_000)).delta
    assert abs(simulated.total - delta) < 3 * simulated.stderr.sum() < 0.1 * delta


@pytest.mark.parametrize("kind", ["caplet", "swaption", "cms"])
def test_a_density_integrates_to_one_around_its_forward(kind):
    model, rates = two_factor_model(clock=ll.Clock(0.2, 0.7)), np.geomspace(1e-4, 2, 4001) - 0.04
    product = {"caplet": ll.Caplet(3, rates), "swaption": ll.Swaption(3, 8, rates), "cms": ll.CMSCaplet(3, 5, rates)}[
        kind
    ]
    density = np.asarray(ll.density(model, product))
    assert density.min() > -1e-6 * density.max()
    assert np.trapezoid(density, rates) == about(1, abs=1e-4)
    assert np.trapezoid(rates * density, rates) == about(ll.forward_rate(model, product)[0], abs=2e-5)


def test_a_range_accrual_agrees_with_simulation_and_a_wide_one_is_a_fixed_leg():
    model = two_factor_model()
    notes = ll.RangeAccrual(3, 0.05, [0.02, -1], [0.04, 1], observe="2M")
    values = ll.price(model, notes)
    assert values[1] == about(0.025 * model.discounts[1:7].sum(), rel=1e-5)
    within_noise(ll.estimate(model, notes, ll.MonteCarlo(30_000)), values, 2e-5)
    below, above = (
        ll.price(model, ll.RangeAccrual(3, 0.05, upper=[0.02, 0.02], observe="2M")),
        ll.price(model, ll.RangeAccrual(3, 0.05, [0.04, 0.04], observe="2M")),
    )
    assert values[0] + below[0] + above[0] == about(values[1], rel=1e-5)


def test_a_range_accrual_that_has_begun_counts_its_business_days():
    model, start, end = dated_model(0.0), datetime.date(2025, 2, 3), datetime.date(2025, 8, 4)
    days = [
        ql.TARGET().businessDaysBetween(ql.Date.from_date(start), day)
        for day in (ql.DateParser.parseISO(TODAY), ql.Date.from_date(end))
    ]
    share = 1 - 0.75 * days[0] / days[1]
    paid = 0.05 * (end - start).days / 360 * model.curve.discount((end - datetime.date.fromisoformat(TODAY)).days / 365)
    note = ll.RangeAccrual(end, 0.05, 0.01, 0.04, start=start, observed=0.25, stub="long front")
    assert ll.price(model, note) == about(share * paid, rel=1e-9)


@pytest.mark.long
@pytest.mark.smoke
def test_a_cms_price_works_under_jit_and_grad():
    def value(sigma, expiry):
        return ll.price(
            flat_model().replace(factors=[ll.Brownian(sigma)]), ll.CMSCaplet(expiry, 5.0, 0.03, pay=expiry + 1)
        )

    model = flat_model()
    traced = jax.jit(
        jax.grad(lambda s, t: ll.price(model.replace(factors=[ll.Brownian(s)]), ll.CMSCaplet(t, 5.0, 0.03, pay=t + 1)))
    )
    assert traced(0.25, jnp.array(2.2)) == about((value(0.2501, 2.2) - value(0.2499, 2.2)) / 2e-4, rel=1e-5)

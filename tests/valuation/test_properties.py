"""What must be true of any product's price, by the model and as a mark, on seeded strikes."""

import warnings

import numpy as np
import pytest
from support import caplets_at_3_5, joint_fit, light_fit, requoted

import levylibor_jax as ll

pytestmark = pytest.mark.filterwarnings("ignore:The quotes hold an arbitrage", "ignore:.* lie beyond the quoted")
SIMULATION = ll.MonteCarlo(16_384, rule=ll.LeastSquares(8192))
FAST = ll.Fourier(spread_options=True)
ROUNDING = 1e-9


def swaption(payer=True, **terms):
    return lambda strike: ll.Swaption(["3Y"], strike=strike, tenor=["4Y"], payer=payer, **terms)


# For each: a call, the put, and what the one less the other is.
PAIRS = {
    "caplet": (
        lambda k: ll.Caplet(["3Y"], k),
        lambda k: ll.Floorlet(["3Y"], k),
        lambda k: ll.Collar(["42M"], k, k, start=["3Y"]),
    ),
    "cap": (lambda k: ll.Cap(["4Y"], k), lambda k: ll.Floor(["4Y"], k), lambda k: ll.Collar(["4Y"], k, k)),
    "swaption": (swaption(), swaption(False), None),
    "par yield": (swaption(settlement="par yield"), swaption(False, settlement="par yield"), None),
    "CMS caplet": tuple(
        lambda k, kind=kind: kind(["2Y"], "5Y", k) for kind in (ll.CMSCaplet, ll.CMSFloorlet, ll.CMSCoupon)
    ),
    "CMS cap": (
        lambda k: ll.CMSCap(["3Y"], "5Y", k, start="1Y"),
        lambda k: ll.CMSFloor(["3Y"], "5Y", k, start="1Y"),
        None,
    ),
}
LINEAR = {
    "Swap": lambda k: ll.Swap(["7Y"], k, start=["3Y"]),
    "CMSSwap": lambda k: ll.CMSSwap(["3Y"], "5Y", k, start="1Y"),
    "Bond": lambda k: ll.Bond(["5Y"], -k),
}
STEPS = {
    "DigitalCaplet": (lambda k: ll.DigitalCaplet(["3Y"], k), lambda k: ll.DigitalFloorlet(["3Y"], k)),
    "RangeAccrual": tuple(
        lambda k, side=side: ll.RangeAccrual(["18M"], 1.0, start="1Y", observe="1M", **{side: k})
        for side in ("lower", "upper")
    ),
}


# Each rises with its strike or coupon, and is convex in it if we hold the right.
CALLABLES = {
    "Bermudan": (lambda k: ll.Bermudan("1Y", "6Y", k, every="1Y", payer=False), 1),
    "Cancellable": (lambda k: ll.Cancellable(ll.Swap("6Y", k, start="1Y", payer=False), "1Y", every="1Y"), 1),
    "CallableBond": (lambda k: ll.CallableBond("1Y", "6Y", k, every="1Y"), -1),
}


def noisy(fit):
    """With 1 bp of noise on its quotes, which are then rounded to whole bp."""
    noise = np.random.default_rng(5).normal(0, 1e-4, len(fit.quotes)) / np.where(fit.quotes.kind == "cap", 4, 1)
    return requoted(fit, fit.quotes.with_vols((fit.quotes.vol + noise).round(4)))


@pytest.fixture(scope="module", params=["model", "mark"])
def pricer(request):
    return joint_fit().model if request.param == "model" else noisy(joint_fit())


@pytest.fixture(scope="module", params=["model", "mark"])
def simulator(request):
    return light_fit().model if request.param == "model" else noisy(light_fit())


def strikes_for(name):
    return np.sort(np.random.default_rng(list(name.encode())).uniform(0.015, 0.055, 8))


def prices(pricer, build, strikes):
    long, short = np.split(
        np.asarray(ll.price(pricer, ll.Book([(build(strikes), 1.0), (build(strikes), -1.0)]), FAST)), 2
    )
    np.testing.assert_array_equal(long, -short)
    return long


def slopes(values, strikes):
    return np.diff(values) / np.diff(strikes)


@pytest.mark.parametrize("name", PAIRS)
def test_options_are_bounded_monotone_and_convex_and_keep_parity(name, pricer):
    strikes = strikes_for(name)
    call, put, difference = (own and prices(pricer, own, strikes) for own in PAIRS[name])
    assert min(call.min(), put.min()) > 0
    assert slopes(call, strikes).max() < 0 < slopes(put, strikes).min()
    for values in (call, put):
        assert np.diff(slopes(values, strikes)).min() > -ROUNDING
    # That is the annuity, and so no slope is steeper.
    annuity = slopes(put - call, strikes)
    np.testing.assert_allclose(annuity, annuity[0], rtol=2e-4 if name == "par yield" else 1e-7)
    if difference is not None:
        np.testing.assert_allclose(call - put, difference, atol=ROUNDING)


def test_a_straddle_is_its_two_swaptions(pricer):
    strikes = strikes_for("straddle")
    straddle = prices(pricer, lambda k: ll.Straddle(["3Y"], strike=k, tenor=["4Y"]), strikes)
    np.testing.assert_allclose(straddle, prices(pricer, swaption(), strikes) + prices(pricer, swaption(False), strikes))


def test_spread_options_are_positive_monotone_and_convex(pricer):
    strikes = (strikes_for("spread") - 0.035) / 10
    calls = np.asarray(ll.price(pricer, ll.Book([(ll.CMSCaplet(["2Y"], "5Y", strikes, minus="2Y"), 1.0)]), FAST))
    assert calls.min() > 0 > np.diff(calls).max()
    assert np.diff(slopes(calls, strikes)).min() > -ROUNDING


@pytest.mark.parametrize("name", LINEAR)
def test_linear_trades_are_straight_in_their_rate(name, pricer):
    strikes = strikes_for(name)
    found = slopes(prices(pricer, LINEAR[name], strikes), strikes)
    np.testing.assert_allclose(found, found[0], rtol=1e-8)
    assert -5 < found[0] < -1


@pytest.mark.parametrize("name", STEPS)
def test_digitals_lie_within_their_payout_and_fall_with_the_strike(name, pricer):
    above, below = (prices(pricer, build, strikes_for(name)) for build in STEPS[name])
    assert min(above.min(), below.min()) > 0 > np.diff(above).max()
    np.testing.assert_allclose(above + below, above[0] + below[0], rtol=1e-8)
    assert 0.4 < above[0] + below[0] < 0.51


@pytest.mark.parametrize("name", CALLABLES)
def test_callables_are_monotone_and_convex_and_two_seeds_agree(name, simulator):
    build, side = CALLABLES[name]
    strikes = 0.035 + np.array([-0.01, 0.0, 0.01]) + np.random.default_rng(len(name)).uniform(-0.002, 0.002)
    found = [ll.estimate(simulator, build(strike), SIMULATION) for strike in strikes]
    values = np.array([own.price for own in found])
    assert np.diff(values).min() > 0
    assert side * np.diff(values, 2) > 0
    assert all(own.option > own.european > 0 for own in found)
    again = ll.estimate(simulator, build(strikes[1]), ll.MonteCarlo(16_384, 1, rule=SIMULATION.rule))
    assert abs(again.price - found[1].price) < 3.5 * np.hypot(again.stderr, found[1].stderr)


def test_a_path_payoff_is_the_cap_that_it_mimics_on_two_seeds(simulator):
    mimic = ll.PathPayoff(caplets_at_3_5, schedule=ll.Schedule(start="1Y", end="5Y"), continuous=True)
    first, second = (ll.estimate(simulator, mimic, ll.MonteCarlo(8192, seed)) for seed in range(2))
    assert abs(first.price - second.price) < 3.5 * np.hypot(first.stderr, second.stderr)
    cap = ll.price(simulator, ll.Book([(ll.Cap(["5Y"], 0.035, start="1Y"), 1.0)]))[0]
    assert abs(first.price - cap) < 3.5 * first.stderr + 0.005 * cap


@pytest.mark.parametrize("seed", range(4))
def test_a_right_that_few_paths_use_keeps_a_small_error(seed):
    """Hedges that the pilot has barely seen must not take huge weights."""
    few = ll.MonteCarlo(16_384, seed, rule=ll.LeastSquares(8192))
    with warnings.catch_warnings(action="ignore", category=ll.AccuracyWarning):
        found = ll.estimate(light_fit().model, ll.Bermudan("1Y", "6Y", 0.0, every="1Y", payer=False), few)
    assert 0 < found.stderr < 0.2 * found.price

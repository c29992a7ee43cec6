"""Options whose times are not tenor dates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from support import SOLVABLE, compilations, dated_fit, flat_model, gap_bp, model_from, paper_model, rich_model, vol_bp

import levylibor_jax as ll


def solvable_batches(name):
    """Like options as one product, with their exact prices and vegas."""
    batches = {}
    for option in (each for each in SOLVABLE[name]["products"] if each["kind"] in ("caplet", "swaption")):
        flags = tuple((key, value) for key, value in option["terms"].items() if isinstance(value, bool))
        batches.setdefault((option["kind"], flags, tuple(option["terms"])), []).append(option)
    for (kind, flags, keys), options in batches.items():
        terms = {key: [option["terms"][key] for option in options] for key in keys} | dict(flags)
        yield getattr(ll, kind.title())(**terms), *(np.array([o[key] for o in options]) for key in ("price", "vega_bp"))


@pytest.mark.long
@pytest.mark.parametrize("name", SOLVABLE)
def test_the_solvable_case_by_fourier_and_by_simulation(name):
    model = model_from(SOLVABLE[name]["model"])
    products, exact, vega = zip(*solvable_batches(name), strict=True)
    book = ll.Book([(product, 1.0) for product in products])
    exact, vega = np.concatenate(exact), np.concatenate(vega)
    assert np.abs((ll.price(model, book) - exact) / vega).max() < 0.02
    result = ll.estimate(model, book, ll.MonteCarlo(30_000))
    assert (np.abs(result.price - exact) < 4 * result.stderr).all()


@pytest.mark.long
def test_the_expansion_between_dates_is_close_to_fourier_and_meets_its_values_on_the_grid():
    model, strikes = paper_model(1), np.array([0.045, 0.06, 0.08])
    for backward in (False, True):
        caplets = ll.Caplet([[5.4], [6 - 1e-4], [6.0]], strikes, backward=backward)
        prices = ll.price(model, caplets, ll.Expansion())
        assert gap_bp(model, caplets, prices, ll.price(model, caplets)) < 0.3
        on_grid = ll.expansion_terms(model, ll.Caplet(6.0, strikes, backward=backward))
        np.testing.assert_allclose(prices[2], on_grid.sum(0), rtol=1e-7)
        np.testing.assert_allclose(prices[1], prices[2], rtol=1e-4)


@pytest.mark.long
def test_expand_takes_an_expiry_between_dates():
    """An early option on the last rate."""
    model, expiry = paper_model(3), 6.3
    deviation = (expiry * model.factors[0].moment(2)) ** 0.5

    def u0(x):
        d1 = jnp.log(x[-1] / 0.065) / deviation + deviation / 2
        return x[-1] * norm.cdf(d1) - 0.065 * norm.cdf(d1 - deviation)

    expected = ll.expansion_terms(model, ll.Swaption(expiry, 10, 0.065, start=9))
    np.testing.assert_allclose(ll.expand(model, u0, expiry), expected, rtol=1e-8)


@pytest.mark.long
def test_vols_at_weekly_expiries_have_no_saw_tooth():
    model = dated_fit().model
    expiries = np.append(np.arange(1, 9.01, 0.5), np.arange(1, 9, 1 / 52))
    caplets = ll.Caplet(expiries, ll.forward_rate(model, ll.Caplet(expiries, 0.0)))
    vols = vol_bp(model, caplets, ll.price(model, caplets))
    assert np.abs(vols[17:] - np.interp(expiries[17:], expiries[:17], vols[:17])).max() < 0.5


@given(st.floats(0, 1.2), st.floats(0, 0.5), st.floats(0.76, 1.25), st.floats(-0.01, 0.03))
def test_parity_holds_at_any_times(expiry, wait, length, strike):
    model, terms = rich_model(), {"start": expiry + wait, "fixed_period": 0.5, "period": 0.5, "spread": 0.001}
    payer, receiver = (ll.Swaption(expiry, expiry + wait + length, strike, payer=x, **terms) for x in (True, False))
    swap = ll.Swap(expiry + wait + length, strike, **terms)
    assert ll.price(model, payer) - ll.price(model, receiver) == pytest.approx(float(ll.price(model, swap)), abs=1e-15)


def test_a_cap_a_collar_and_a_straddle_are_their_parts():
    model, notionals, steps = flat_model(), np.array([3.0, 2, 1]), np.array([0, 0.002, 0.004])
    starts, ends = [1.0, 1.2, 1.7], [1.2, 1.7, 2.2]
    caplets, floorlets = (
        np.asarray(ll.price(model, kind(starts, k + steps - 0.001, end=ends)))
        for kind, k in ((ll.Caplet, 0.03), (ll.Floorlet, 0.02))
    )
    terms = {"start": 1, "notionals": notionals, "strike_steps": steps, "spread": 0.001}
    assert ll.price(model, ll.Cap(2.2, 0.03, **terms)) == pytest.approx(notionals @ caplets, rel=1e-12)
    assert ll.price(model, ll.Collar(2.2, 0.03, 0.02, **terms)) == pytest.approx(notionals @ (caplets - floorlets))
    both = sum(ll.price(model, ll.Swaption(1.2, 3.4, 0.031, payer=payer)) for payer in (True, False))
    assert ll.price(model, ll.Straddle(1.2, 3.4, 0.031)) == pytest.approx(float(both), rel=1e-12)
    with pytest.raises(ll.InputError, match="one for each of the trade's 3 periods"):
        ll.price(model, ll.Cap(2.2, 0.03, start=1, notionals=[2, 1]))


@pytest.mark.long
def test_par_yield_settlement_agrees_with_simulation():
    tenor = np.arange(21.0)
    model = ll.LevyLiborModel(
        tenor, 0.02 + 0.0015 * tenor[1:], 1.0, [ll.Brownian(0.1)], np.exp(-tenor[1:] / 25), shift=0.1
    )
    for payer in (True, False):
        cash, physical = (
            ll.Swaption(8.3, 19.3, [0.02, 0.04, 0.06], payer=payer, settlement=x) for x in ("par yield", "physical")
        )
        simulated = ll.estimate(model, cash, ll.MonteCarlo(40_000)).price
        assert gap_bp(model, cash, ll.price(model, cash), simulated) < 0.25
        assert np.abs(ll.price(model, physical) / simulated - 1).max() > 0.005


@pytest.mark.long
def test_greeks_between_dates_match_rebuilt_curves_and_a_moved_expiry():
    times, zeros = np.array([0.75, 1.6, 2, 3]), np.array([0.02, 0.024, 0.026, 0.031])
    book = ll.Book([(ll.Cap(2.7, 0.03, start=0.3, backward=True), 1.0), (ll.Swaption(0.9, 2.8, 0.03), -2.0)])

    def built(index_bump, discount_bump):
        index, ois = (ll.Curve.from_zero_rates(times, zeros + x) for x in (index_bump, discount_bump - 0.002))
        market = ll.term_structure(index, discount_curve=ois, period="6M", max_maturity="3Y")
        return ll.LevyLiborModel.on(market, [ll.Brownian(0.25)])

    greeks = ll.greeks(built(0, 0), book, pillars=times, gamma=False)
    for ladder, both in ((greeks.curve_delta, 1), (greeks.discount_delta, 0)):
        bumped = [[ll.price(built(both * h * e, h * e), book).sum() for h in (1e-6, -1e-6)] for e in np.eye(4)]
        np.testing.assert_allclose(ladder.values, -50 * np.diff(bumped)[:, 0], rtol=1e-5, atol=1e-13)
    model = built(0, 0)
    value = jax.jit(jax.value_and_grad(lambda expiry: ll.price(model, ll.Caplet(expiry, 0.03, end=1.9))))
    assert value(1.2)[1] == pytest.approx(float(value(1.2 + 1e-6)[0] - value(1.2 - 1e-6)[0]) / 2e-6, rel=1e-6)


def test_many_caps_under_jit_are_those_outside_it():
    model, caps = flat_model(), ll.Cap(np.linspace(1, 10, 19), 0.03)
    np.testing.assert_allclose(jax.jit(ll.price)(model, caps), ll.price(model, caps), rtol=1e-10)


def test_another_book_of_about_the_size_compiles_nothing():
    def value(seed, count):
        random = np.random.default_rng(seed)
        start, length = random.uniform(0.1, 4, count), random.uniform(4.5, 5.9, count)
        book = ll.Book([(ll.Swaption(start, start + length, 0.03, fixed_period=1), random.normal(size=count))])
        return float(np.sum(np.asarray(ll.price(model, book)))), ll.greeks(model, book, gamma=False).value

    model = flat_model()
    value(0, 50)
    with compilations() as events:
        price, by_greeks = value(1, 57)
    assert not events
    assert price == pytest.approx(by_greeks)


def test_a_model_and_dates_that_jit_holds_as_constants_give_the_same_prices():
    """XLA works out ahead of time whatever is constant, which is another path than the usual one."""
    curve, expiries = ll.Curve.from_zero_rates([2, 5, 12, 31], [0.02, 0.035, 0.03, 0.04]), np.array([5.1, 10, 15, 19.9])
    model = ll.LevyLiborModel.on(ll.term_structure(curve, period="3M", max_maturity="30Y"), [ll.Brownian(0.2)])

    def prices(strike):
        return ll.price(model, ll.Swaption(expiries, expiries + 10, strike, fixed_period=1))

    np.testing.assert_allclose(jax.jit(prices)(0.04), prices(0.04), rtol=1e-10)

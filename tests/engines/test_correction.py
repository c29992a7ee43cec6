"""Fourier's order 1, against simulation of the full model."""

import warnings

import jax
import numpy as np
import pytest
from support import CAPLET, gap_bp, paper_model, reference_option, reference_options, solvable_model, vol_bp

import levylibor_jax as ll

FROZEN = ll.Fourier(order=0)
# Out to two standard deviations, on swaps of 1 and of 5 years.
STRIKES = 0.1 * np.exp(0.1 * np.sqrt(10) * np.arange(-2, 3)) - 0.06
SWAPTIONS = ll.Swaption(10, np.array([[11], [15]]), STRIKES)


def skewed_model(driver=None, vol=0.1, **changes):
    driver = driver or ll.CGMY(vol**2 / ll.CGMY(1, 12, 7, 0.5).moment(2), 12, 7, 0.5)
    model = ll.LevyLiborModel(10 + np.arange(21), 0.04, 1.04**-10, [driver], np.linspace(1.2, 0.7, 20), 0.06)
    return model.replace(**changes)


def quiet_estimate(model, product, method):
    with warnings.catch_warnings(action="ignore", category=ll.AccuracyWarning):
        return ll.estimate(model, product, method)


def test_a_long_skewed_model_is_within_a_bp_where_the_frozen_one_is_not():
    model = skewed_model()
    simulated = quiet_estimate(model, SWAPTIONS, ll.MonteCarlo(100_000, refinement=2))
    truth = vol_bp(model, SWAPTIONS, simulated.price)
    noise = vol_bp(model, SWAPTIONS, simulated.price + simulated.stderr) - truth
    corrected, frozen = (
        vol_bp(model, SWAPTIONS, ll.price(model, SWAPTIONS, m)) - truth for m in (ll.Fourier(), FROZEN)
    )
    assert (np.abs(corrected) < 0.3 + 3 * noise).all()
    assert (frozen[:, -1] < -5).all()
    assert (np.abs(frozen) <= ll.diagnose(model, SWAPTIONS, FROZEN).error_bp + 0.3 + 3 * noise).all()
    assert ll.diagnose(model, SWAPTIONS).reliable[:, :4].all()


def test_where_rates_explode_simulated_payers_keep_what_the_cascades_are_worth():
    """Receivers are bounded, so their plain mean is sound."""
    model = skewed_model(
        ll.CGMY(0.04 / ll.CGMY(1, 10, 5, 1.2).moment(2), 10, 5, 1.2), forwards=0.06, shift=0, loadings=1.0
    )
    receivers = ll.Swaption(10, np.array([[11], [15]]), STRIKES, payer=False)
    plain = ll.MonteCarlo(100_000, key=1, frozen_control=False, martingale_controls=False, refinement=2)
    expected = quiet_estimate(model, receivers, plain)
    swaps = ll.price(model, ll.Swap(np.array([[11], [15]]), STRIKES, start=10))
    found = quiet_estimate(model, SWAPTIONS, ll.MonteCarlo(100_000, refinement=2))
    assert (np.abs(found.price - swaps - expected.price) < 4 * np.hypot(found.stderr, expected.stderr)).all()


@pytest.mark.parametrize(("name", "index"), reference_options("caplet"))
def test_caplets_are_no_further_from_the_reference_simulation(name, index):
    model, product, option = reference_option(name, index)
    truth, stderr = np.array(option["monte_carlo"]), np.array(option["monte_carlo_stderr"])
    corrected, frozen = (np.abs(ll.price(model, product, method) - truth) for method in (ll.Fourier(), FROZEN))
    assert (corrected < frozen / 2 + 4 * stderr + 1e-8).all()


def test_with_nothing_frozen_there_is_no_correction():
    last = ll.Caplet(9.0, CAPLET.strike)
    np.testing.assert_allclose(ll.price(paper_model(4), last), ll.price(paper_model(4), last, FROZEN), rtol=1e-12)
    model = solvable_model("jumps")
    caplet = ll.Caplet(model.tenor[1], model.forwards[1] + np.linspace(-0.02, 0.02, 7))
    assert gap_bp(model, caplet, ll.price(model, caplet), ll.price(model, caplet, FROZEN)) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_prices_are_convex_in_the_strike_on_random_models(seed):
    random = np.random.default_rng(seed)
    G, M, Y, vol = random.uniform([5, 7, -0.5, 0.03], [30, 30, 1.5, 0.12])
    model = skewed_model(ll.CGMY(vol**2 / ll.CGMY(1, G, M, Y).moment(2), G, M, Y))
    strikes = np.linspace(-0.03, 0.3, 1001)
    with warnings.catch_warnings(action="ignore", category=ll.AccuracyWarning):
        prices = ll.price(model, ll.Swaption(10, np.array([[11], [30]]), strikes))
    assert np.diff(prices).max() < 1e-9
    assert np.diff(prices, 2).min() > -1e-9


@pytest.mark.long
def test_the_gradient_of_the_correction_matches_differences():
    def correction(rate, vol):
        model = paper_model(forwards=rate, factors=[ll.CGMY(vol**2 / ll.CGMY(1, 12, 7, 0.5).moment(2), 12, 7, 0.5)])
        swaption = ll.Swaption(5, 7, 0.08)
        return ll.price(model, swaption) - ll.price(model, swaption, FROZEN)

    slopes = jax.grad(correction, (0, 1))(0.06, 0.2)
    differences = [(correction(0.06 + a, 0.2 + b) - correction(0.06 - a, 0.2 - b)) / 2e-6 for a, b in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)


def test_a_plain_price_warns_of_a_heavy_tail_in_the_wing_alone():
    """The vols are those of four hundred thousand floorlets in benchmarks/heavy_tail.py."""
    driver = ll.Kou(intensity=0.05, p_up=1.0, eta_up=4.0, eta_down=10.0, sigma=0.1)
    model = ll.LevyLiborModel(np.arange(1, 42) / 2, 0.03, 0.985, [driver], shift=0.03)
    near, far = ll.Caplet(5, [0.03, 0.05, 0.08]), ll.Caplet(5, 0.12)
    np.testing.assert_allclose(vol_bp(model, near, ll.price(model, near)), [78.2, 106.3, 149.6], atol=0.8)
    with pytest.warns(ll.AccuracyWarning, match="1 of 1 options may be off"):
        assert vol_bp(model, far, ll.price(model, far)) == pytest.approx(205.0, abs=5)
    assert not ll.diagnose(model, far).reliable


def test_another_order_is_refused():
    with pytest.raises(ll.InputError, match="order is 2"):
        ll.Fourier(order=2)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from support import CAPLET, STRIKES, gap_bp, paper_model, reference_option, reference_options, vol_bp

import levylibor_jax as ll
from levylibor_jax.support.arrays import MANY

LAST = ll.Caplet(9.0, STRIKES)  # nothing is frozen for the last rate


@pytest.mark.parametrize(("name", "index"), reference_options("caplet"))
def test_caplets_match_the_reference(name, index):
    model, product, option = reference_option(name, index)
    assert gap_bp(model, product, ll.price(model, product, ll.Fourier(order=0)), option["fourier"]) < 0.005


@pytest.mark.parametrize(("name", "index"), reference_options("swaption"))
def test_swaptions_match_the_reference_simulation(name, index):
    model, product, option = reference_option(name, index)
    assert gap_bp(model, product, ll.price(model, product), option["monte_carlo"]) < (
        1 if name == "long-tenor" else 0.5
    )


def test_without_the_skew_correction_a_swaption_is_the_frozen_reference():
    model, product, option = reference_option("long-tenor", 1)
    assert (
        gap_bp(model, product, ll.price(model, product, ll.Fourier(skew_correction=False, order=0)), option["fourier"])
        < 0.005
    )


@pytest.mark.parametrize("Y", [-0.5, -1e-6, 0, 0.5, 1, 1 + 1e-6, 1.5])
@pytest.mark.smoke
def test_cgmy_against_direct_quadrature(Y):
    """Lewis's integral with no control variate, on uniform grids."""
    model = paper_model(factors=[ll.CGMY(0.02 / ll.CGMY(1, 25, 15, Y).moment(2), 25, 15, Y)])
    driver, u = model.factors[0], np.arange(0, 40, 0.1)
    logs = np.arange(-22, 1.5, 0.004)
    z = np.concatenate([np.exp(logs), -np.exp(logs[logs < -0.01])])
    mass = 0.004 * abs(z) * float(driver.C) * np.exp(-np.where(z > 0, 15, -25) * z) / abs(z) ** (1 + Y)
    s, large = 0.5 + 1j * u[:, None], abs(z) > 1e-5
    jumps = ((1 + z[large]) ** s - 1 - s * z[large]) @ mass[large]
    exponent = jumps - (u**2 + 0.25) / 2 * (0.02 - mass[large] @ z[large] ** 2)
    k = np.log(STRIKES / 0.06)[:, None]
    lewis = scipy.integrate.trapezoid(np.real(np.exp(9 * exponent - 1j * u * k)) / (u**2 + 0.25), u)
    exact = 1.06**-10 * 0.06 * (1 - np.exp(k[:, 0] / 2) * lewis / np.pi)
    assert gap_bp(model, LAST, ll.price(model, LAST), exact) < 0.005


def test_one_week_of_pure_jumps_against_a_sum_over_jump_counts():
    week, intensity, std = 1 / 52, 2.0, 0.1
    model = paper_model(tenor=np.arange(1, 7) * week / 5, factors=[ll.Merton(intensity, 0.02, std)], accruals=1.0)
    caplet = ll.Caplet(week, [0.05, 0.058, 0.0599, 0.06, 0.0601, 0.062, 0.07])
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    level, chance, exact = np.array([0.06 * np.exp(-intensity * week * 0.02)]), np.ones(1), 0.0
    exact += scipy.stats.poisson.pmf(0, intensity * week) * np.maximum(level - caplet.strike, 0)
    for count in (1, 2, 3):  # the last jump is normal, so Bachelier's formula integrates it
        gap, spread = level[:, None] * 1.02 - np.asarray(caplet.strike), abs(level[:, None]) * std
        calls = gap * scipy.stats.norm.cdf(gap / spread) + spread * scipy.stats.norm.pdf(gap / spread)
        exact += scipy.stats.poisson.pmf(count, intensity * week) * chance @ calls
        level, chance = np.outer(level, 1.02 + std * nodes).ravel(), np.outer(chance, weights / weights.sum()).ravel()
    assert gap_bp(model, caplet, ll.price(model, caplet), model.discounts[-1] * exact) < 0.05


def test_a_short_expiry_is_never_under_intrinsic_and_converges():
    model = paper_model(3, tenor=1 / 52 + np.arange(6))
    for strikes in (0.06 + 1e-4 * np.array([-40, -9, -1, 0, 1, 9, 40]), [1e-9, 1e-3, 0.02, 0.04, 0.2, 1, 1e4]):
        caplet = ll.Caplet(1 / 52, strikes)
        prices = ll.price(model, caplet)
        assert (prices >= model.discounts[1] * np.maximum(0.06 - caplet.strike, 0) * (1 - 1e-14)).all()
        np.testing.assert_allclose(prices, ll.price(model, caplet, ll.Fourier(16)), rtol=0, atol=2e-7)


@pytest.mark.parametrize("method", [ll.Fourier(), ll.Expansion()])
def test_the_gaussian_limit_is_black(method):
    thin = ll.CGMY(0.04 / ll.CGMY(1, 1e6, 1e6, 0.5).moment(2), 1e6, 1e6, 0.5)
    black = 1.06**-6 * ll.black(0.06, STRIKES, 0.2, 5)
    np.testing.assert_allclose(ll.price(paper_model(factors=[thin]), CAPLET, method), black, rtol=1e-7)
    idle = paper_model(factors=[ll.CGMY(0, 5, 5, 0.5), ll.Brownian(0.2)])
    np.testing.assert_allclose(ll.price(idle, CAPLET, method), black, rtol=1e-12)


def test_the_heavier_tail_lifts_its_own_wing():
    models = (paper_model(factors=[ll.CGMY(0.2, G, M, 0.5)]) for G, M in ((5, 20), (20, 5)))
    left, right = (ll.implied_vol(m, CAPLET, ll.price(m, CAPLET), vol_type="black") for m in models)
    assert (np.diff(left[:5]) < 0).all()
    assert (np.diff(right[2:]) > 0).all()


class TwoSided(ll.Driver):
    rate: float
    decay: float

    def moment(self, order):
        return self.rate * float(np.prod(range(1, order + 1))) * (1 + (-1) ** order) / self.decay ** (order + 1)

    def density(self, z):
        return self.rate * jnp.exp(-self.decay * jnp.abs(z))


def test_a_users_driver_prices_like_its_built_in_twin():
    own, twin = paper_model(factors=[TwoSided(20.0, 12.0)]), paper_model(factors=[ll.CGMY(20, 12, 12, -1)])
    np.testing.assert_allclose(vol_bp(own, CAPLET, ll.price(own, CAPLET)), vol_bp(twin, CAPLET, ll.price(twin, CAPLET)))


def test_a_density_too_narrow_for_the_grid_is_refused():
    with pytest.raises(ll.InputError, match="raise the resolution"):
        ll.price(paper_model(factors=[ll.Merton(1, -0.2, 0.005, 0.1)]), CAPLET)


def test_many_strikes_are_looked_up_as_few_are():
    strikes = np.linspace(0.02, 0.12, MANY + 1)
    prices = jax.jit(lambda strike: ll.price(paper_model(), ll.Caplet(np.array([[5.0], [7.0]]), strike)))
    np.testing.assert_allclose(prices(strikes)[:, ::256], prices(strikes[::256]), rtol=0, atol=1e-15)

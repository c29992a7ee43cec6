import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from support import CAPLET, REFERENCE, SWAPTION, gap_bp, paper_model, reference_option, reference_options, rich_model

import levylibor_jax as ll

TABLE_1 = {
    1: (0.008684, 0.008677, 0.008677),
    2: (0.006392, 0.006361, 0.006351),
    3: (0.003281, 0.003241, 0.003172),
    4: (0.007112, 0.006799, 0.006556),
}


@pytest.mark.parametrize("case", TABLE_1)
@pytest.mark.smoke
def test_the_papers_table(case):
    prices = [ll.price(paper_model(case), CAPLET, ll.Expansion(order))[3] for order in range(3)]
    np.testing.assert_allclose(prices, TABLE_1[case], rtol=0, atol=1e-6)


def assert_same_terms(found, expected):
    np.testing.assert_allclose(found / np.asarray(expected)[0], expected / np.asarray(expected)[0], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("name", "index"), reference_options())
def test_terms_match_the_reference(name, index):
    model, product, option = reference_option(name, index)
    assert_same_terms(ll.expansion_terms(model, product), np.array(option["expansion_terms"]))


@pytest.mark.parametrize("case", TABLE_1)
def test_expanding_the_log_normal_price_gives_the_papers_table_and_the_quick_terms(case):
    model = paper_model(case)
    for product in (ll.Swaption(5, 10, CAPLET.strike), ll.Floorlet(5, CAPLET.strike), CAPLET):
        terms = ll.expand(model, ll.lmm_price(model, product), expiry=5)
        np.testing.assert_allclose(terms, ll.expansion_terms(model, product), rtol=0, atol=1e-14)
    np.testing.assert_allclose(np.cumsum(terms[:, 3]), TABLE_1[case], rtol=0, atol=1e-6)


@pytest.mark.long
def test_so_it_does_with_two_curves_a_shift_and_dates_off_the_grid():
    model, strikes = rich_model(), np.array([-0.04, 0.002, 0.009, 0.02])
    for product in (ll.Caplet(1.0, strikes), ll.Swaption(1.0, 3.0, strikes), ll.Swaption(1.0, 2.7, strikes)):
        terms = ll.expand(model, ll.lmm_price(model, product), expiry=1.0)
        np.testing.assert_allclose(terms, ll.expansion_terms(model, product), rtol=0, atol=1e-13)


def test_the_log_normal_price_is_blacks_at_any_forwards_and_has_its_derivatives():
    model, x = paper_model(), np.linspace(0.04, 0.08, 5)
    u0 = ll.lmm_price(model, ll.Caplet(np.array([[5.0], [7.0]]), CAPLET.strike))

    def expected(x):
        return jnp.prod(1 + x[3:]) * plain_black(x[2], CAPLET.strike, 7 * model.factors[0].moment(2))

    np.testing.assert_allclose(u0(x)[1], expected(x), rtol=1e-12)
    found, wanted = jax.jit(lambda x: (jax.hessian(u0)(x)[1], jax.hessian(expected)(x)))(x)
    np.testing.assert_allclose(found, wanted, atol=1e-11)
    with pytest.raises(ll.InputError, match="that of each option"):
        ll.expand(model, u0, expiry=5)


@pytest.mark.parametrize(
    "product", [ll.Swap(10, 0.06), ll.DigitalCaplet(5, 0.06), ll.Caplet(5, 0.06, backward=True)], ids=type
)
def test_what_has_no_log_normal_formula_is_refused(product):
    with pytest.raises(ll.InputError, match=type(product).__name__):
        ll.lmm_price(paper_model(), product)


def plain_black(forward, strike, variance):
    d1 = jnp.log(forward / strike) / jnp.sqrt(variance) + jnp.sqrt(variance) / 2
    return forward * norm.cdf(d1) - strike * norm.cdf(d1 - jnp.sqrt(variance))


@pytest.mark.long
def test_the_general_form_matches_the_reference_with_a_live_variance():
    def annuity_and_rate(x):
        bonds = jnp.exp(jnp.triu(jnp.ones((5, 5)), 1) @ jnp.log1p(x))
        return bonds.sum(), bonds @ x / bonds.sum()

    @jax.jit
    def terms(model):
        def u0(x):
            (annuity, rate), (_, move) = jax.jvp(annuity_and_rate, (x,), (x,))
            return annuity * ll.black(rate, SWAPTION.strike, move / rate * jnp.sqrt(model.factors[0].moment(2)), 5.0)

        return ll.expand(model, u0, expiry=5.0)

    for case in TABLE_1:
        expected = REFERENCE[f"paper-case-{case}"]["options"][1]["expansion_terms_live_variance"]
        assert_same_terms(terms(paper_model(case)), np.array(expected))


def test_the_general_form_matches_the_caplet_terms_and_gives_the_digital():
    model, strikes, rate = rich_model(), np.array([0.002, 0.009, 0.02]), 3
    early, late = (driver.moment(2) for driver in model.factors[0].drivers)
    clock = np.array([[0, 0], [0.5 * early, 0.005], [0.5 * early, 0.005], [0.2 * early + 0.55 * late, 0.0075], [0, 0]])
    variance = np.sum(clock * model.loading_array[:, :, rate] ** 2)

    def u0(x):
        level, shifted = x[rate] + model.shift, strikes + model.shift
        digital = norm.cdf((jnp.log(level / shifted) - variance / 2) / jnp.sqrt(variance))
        bond = model.accruals[rate] * (1 + model.accruals[4] * (x[4] - model.spreads[4]))
        return bond * jnp.stack([plain_black(level, shifted, variance), digital])

    caplet, digital = ll.expand(model, u0, expiry=1.75).swapaxes(0, 1)
    fast = [ll.expansion_terms(model, ll.Caplet(1.75, strikes + step)) for step in (0, -1e-7, 1e-7)]
    assert_same_terms(caplet, fast[0])
    np.testing.assert_allclose(digital, (fast[1] - fast[2]) / 2e-7, atol=1e-8)


def test_float32_is_close_to_float64():
    deviation = 0.17 * np.sqrt(5)
    strikes = 0.06 * np.exp(deviation * np.linspace(-3, 3, 7))
    for build in (lambda: ll.Caplet(5, strikes), lambda: ll.Swaption(5, 10, strikes[[0, 1, 3, 5, 6]])):
        with jax.enable_x64(False):
            single = ll.price(paper_model(), build(), ll.Expansion())
        assert single.dtype == np.float32
        assert (
            gap_bp(paper_model(), build(), np.asarray(single), ll.price(paper_model(), build(), ll.Expansion())) < 0.05
        )


@pytest.mark.parametrize("method", [ll.Fourier(), ll.MonteCarlo()])
def test_the_other_engines_ask_for_64_bits(method):
    with jax.enable_x64(False), pytest.raises(ll.InputError, match="jax_enable_x64"):
        ll.price(paper_model(), ll.Caplet(5, 0.06), method)


def test_the_traced_program_does_not_grow_with_the_rates():
    def size(count):
        model = ll.LevyLiborModel(np.arange(1, count + 2) / 4, 0.03, 0.99, [ll.CGMY(0.1, 20, 10, 1.2)])
        return str(jax.make_jaxpr(lambda m: ll.price(m, ll.Caplet(1.0, 0.03), ll.Expansion()))(model)).count(" = ")

    assert size(120) == size(12)


@pytest.mark.parametrize(("case", "reliable"), [(1, True), (2, True), (4, False)])
def test_the_flag_on_the_papers_cases(case, reliable):
    assert bool(ll.diagnose(paper_model(case), CAPLET, ll.Expansion()).reliable.all()) == reliable


def test_the_flag_catches_every_large_error_in_the_reference():
    caught = 0
    for name in ("paper-case-3", "paper-case-4", "short-expiry"):
        model, product, option = reference_option(name, 0)
        prices = ll.price(model, product, ll.Expansion())
        vols = [1e4 * ll.implied_vol(model, product, p) for p in (prices, option["monte_carlo"])]
        wrong = ~(np.abs(vols[0] - vols[1]) <= 1)
        assert not (wrong & ll.diagnose(model, product, ll.Expansion()).reliable).any()
        caught += wrong.sum()
    assert caught >= 10


def test_a_very_heavy_left_tail_is_flagged_and_its_crossing_reported():
    model = paper_model(factors=[ll.CGMY(0.0244, 0.0765, 7.55, 1.29)], loadings=0.2)
    diagnosis = ll.diagnose(model, CAPLET, ll.Expansion())
    assert not diagnosis.reliable.any()
    z = np.exp(np.linspace(np.log(5), np.log(80), 4001))
    rate = np.trapezoid(0.0244 * np.exp(-0.0765 * z) * z**-2.29 * (1 - 0.2 * z * 0.06 / 1.06) ** 4, z)
    np.testing.assert_allclose(diagnosis.crossing, 1 - np.exp(-5 * rate), rtol=0.01)

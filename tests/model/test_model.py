import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import QuantLib as ql
import scipy.integrate
import scipy.special
from support import CAPLET, compilations, paper_model, rich_model

import levylibor_jax as ll

DRIVERS = [
    *(ll.CGMY(0.2, 6, 9, Y) for Y in (-0.5, 0, 1, 1.5)),
    ll.NIG(12, -3, 0.4),
    ll.Merton(2, -0.05, 0.1),
    ll.Kou(3, 0.4, 15, 10),
]


@pytest.mark.parametrize("driver", DRIVERS, ids=lambda driver: type(driver).__name__)
def test_moments_are_those_of_the_density(driver):
    z = np.exp(np.linspace(-70, 3, 3000))
    right, left = (np.asarray(jax.jit(type(driver).density)(driver, side * z)) for side in (1, -1))
    for order in (2, 3, 4):
        integral = scipy.integrate.trapezoid(z ** (order + 1) * (right + (-1) ** order * left), np.log(z))
        assert driver.moment(order) == pytest.approx(integral, rel=1e-9)


def test_nig_density_matches_scipy():
    z = np.array([-3, -0.2, -1e-6, 1e-3, 0.05, 1.0])
    exact = 0.4 * 12 / np.pi * np.exp(-3 * z) * scipy.special.k1(12 * abs(z)) / abs(z)
    np.testing.assert_allclose(jax.jit(ll.NIG.density)(ll.NIG(12, -3, 0.4), z), exact, rtol=1e-10)


@pytest.mark.parametrize("Y", [-1e-6, 0.0, 1e-6, 1 - 1e-6, 1.0, 1 + 1e-6])
def test_cgmy_moments_have_no_pole(Y):
    exact = mpmath.diff(lambda y: 0.2 * mpmath.gamma(3 - y) * (9 ** (y - 3) - 6 ** (y - 3)), Y)
    assert jax.grad(lambda y: ll.CGMY(0.2, 6, 9, y).moment(3))(Y) == pytest.approx(float(exact), rel=1e-10)


def test_abcd_gives_quantlibs_caplet_variance():
    model = paper_model(loadings=ll.ABCD(0.05, 0.3, 0.6, 0.12))
    variances = np.diff(model.tenor[:-1], prepend=0) @ model.loading_array[:, 0] ** 2
    curve = ql.AbcdFunction(0.05, 0.3, 0.6, 0.12)
    np.testing.assert_allclose(variances, [curve.variance(0, t, t) for t in range(5, 10)], rtol=1e-10)


def test_knots_multiply_their_curves_at_mid_interval():
    knots = ll.Knots([0, 10], by_fixing=[1, 2], by_time_left=[1, 0], by_date=[2, 3])
    loadings = rich_model(loadings=[knots, ll.Knots([1], by_fixing=[0.5])]).loading_array
    assert loadings[2, 0, 4] == pytest.approx(1.25 * (1 - 0.175) * 2.075)
    np.testing.assert_array_equal(loadings[2, 1], [0, 0, 0.5, 0.5, 0.5])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: paper_model(tenor=[5, 7, 6, 8, 9, 10]), r"tenor\[2\] is 6"),
        (lambda: paper_model(forwards=[0.06, np.nan, 0.06, 0.06, 0.06]), r"forwards\[1\] is nan"),
        (lambda: paper_model(forwards=[0.06] * 4), "need 5"),
        (lambda: paper_model(forwards=[0.01, 0.01, -0.004, 0.01, 0.01]), r"forwards\[2\].*to over 0.004"),
        (lambda: paper_model(discount=0), "discount is 0"),
        (lambda: paper_model(loadings=np.ones(4)), "broadcast"),
        (lambda: paper_model(loadings=ll.ABCD([1, 2], 0, 0, 0)), "broadcast"),
        (lambda: paper_model(factors=[]), "one or more"),
        (lambda: paper_model(factors=[0.2]), r"factors\[0\]"),
        (lambda: paper_model(factors=[ll.Brownian(0.1)] * 33), "limit of 32"),
        (lambda: ll.TermStructure(np.arange(700.0), 0.03, 1.0), "limit of 600"),
        (lambda: ll.CGMY(0.1, 20, 10, 2.0), "Y is 2"),
        (lambda: ll.CGMY(0.1, 0, 10, 1.0), "G is 0"),
        (lambda: ll.CGMY("a lot", 1, 10, 1.0), "C is 'a lot'"),
        (lambda: ll.NIG(3, 4, 1), "beta is 4"),
        (lambda: ll.Kou(1, 1.2, 5, 5), "p_up is 1.2"),
        (lambda: ll.Piecewise([1, 2], [ll.Brownian(0.1)] * 2), "one driver more"),
        (lambda: ll.Piecewise([1], [ll.Brownian(0.1), ll.NIG(3, 1, 1)]), "one class"),
        (lambda: ll.price(paper_model(), ll.Caplet([5, 4.2], 0.06)), r"expiry\[1\] is 4.2.*from 5 to 9"),
        (lambda: ll.price(paper_model(), ll.Caplet(10, 0.06)), "from 5 to 9"),
        (lambda: ll.price(paper_model(), ll.Swaption(7, 6, 0.06)), "must end after"),
        (lambda: ll.price(rich_model(), ll.Cap(0.5, 0.01)), "holds no caplet"),
        (lambda: ll.price(paper_model(), CAPLET, "fourier"), "method is 'fourier'"),
        (lambda: ll.Caplet([5, 6], [0.01, 0.02, 0.03]), "do not broadcast"),
        (lambda: ll.Caplet(5, np.inf), "strike is inf"),
        (lambda: ll.Swaption(5, 10, 0.06, fixed_every=1.5), "whole number"),
        (lambda: ll.Expansion(3), "order is 3"),
        (lambda: ll.MonteCarlo(paths=0), "paths is 0"),
        (lambda: ll.Book([(CAPLET, [1, 2])]), "broadcast"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ll.InputError, match=message):
        build()


def test_constants_are_checked_even_inside_jit():
    with pytest.raises(ll.InputError, match="Y is 2"):
        jax.jit(lambda C: ll.CGMY(C, 20, 10, 2.5).moment(2))(0.1)


def test_models_and_products_can_be_built_from_traced_values():
    def price(C, first_date, expiry):
        model = ll.LevyLiborModel(first_date + jnp.arange(6.0), [0.06] * 5, 1.06**-5, [ll.CGMY(C, 20, 10, 1.2)])
        return ll.price(model, ll.Caplet(expiry, 0.06), ll.Expansion(1))

    on_grid, between, outside = jax.jit(jax.vmap(price, (None, None, 0)))(0.1, 5.0, jnp.array([5.0, 5.5, 9.5]))
    assert on_grid == pytest.approx(0.006361, abs=1e-6)
    assert between == pytest.approx(float(ll.price(paper_model(), ll.Caplet(5.5, 0.06), ll.Expansion(1))))
    assert np.isnan(outside)


def test_new_values_compile_nothing():
    ll.price(paper_model(2), CAPLET)
    with compilations() as events:
        model = ll.LevyLiborModel([1, 2, 3, 4, 5, 7], [0.02] * 5, 0.98, [ll.CGMY(1, 7, 8, 0)], 2, shift=0.01)
        ll.price(model, ll.Caplet(3, np.linspace(0, 0.05, 7)))
    assert not events
    with compilations() as events:
        jax.jit(lambda x: x + 1)(1.0)
    assert events

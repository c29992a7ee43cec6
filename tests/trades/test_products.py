import functools

import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from support import CAPLET, STRIKES, compilations, paper_model, rich_model

import levylibor_jax as ll

MODEL = rich_model()
TENOR, PAID = np.asarray(MODEL.tenor), np.asarray(MODEL.accruals * MODEL.discounts[1:])
GRID = np.array([-0.05, -0.03, -0.03 + 1e-9, -0.005, 0.004, 0.013, 0.03])
pytestmark = pytest.mark.filterwarnings("ignore:The expansion gives .* a negative price")
METHODS = [ll.Expansion(), ll.Fourier()]


def caplets(method, build=ll.Caplet, model=MODEL, strikes=GRID, **terms):
    return np.asarray(ll.price(model, build(TENOR[:-1, None], strikes, **terms), method))


def swaptions(method, model=MODEL, **terms):
    return np.asarray(ll.price(model, ll.Swaption([[0.5], [1], [1]], [[3], [3], [1.75]], GRID, **terms), method))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("backward", [False, True])
def test_caplet_less_floorlet_is_the_forward(method, backward):
    swap = caplets(method, backward=backward) - caplets(method, ll.Floorlet, backward=backward)
    np.testing.assert_allclose(swap, PAID[:, None] * (MODEL.forwards[:, None] - GRID), rtol=0, atol=1e-16)


@pytest.mark.parametrize("method", [ll.Expansion(0), ll.Expansion(1), *METHODS])
def test_payer_less_receiver_is_the_swap(method):
    swap = swaptions(method, fixed_every=2) - swaptions(method, fixed_every=2, payer=False)
    accruals, bonds = np.asarray(MODEL.accruals), np.asarray(MODEL.discounts)
    last_coupon = accruals[3:].sum() * bonds[5]
    annuities = [accruals[1:3].sum() * bonds[3] + last_coupon, PAID[2] + last_coupon, PAID[2]]
    floating = [PAID[span] @ MODEL.forwards[span] for span in (slice(1, 5), slice(2, 5), slice(2, 3))]
    np.testing.assert_allclose(swap, np.array(floating)[:, None] - np.outer(annuities, GRID), rtol=0, atol=1e-16)


@pytest.mark.parametrize("method", METHODS)
def test_a_one_period_swaption_is_a_caplet(method):
    np.testing.assert_allclose(swaptions(method)[2], caplets(method)[2], rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_strikes_at_and_under_minus_shift_are_about_intrinsic(method):
    intrinsic = PAID[:, None] * (MODEL.forwards[:, None] - GRID)
    np.testing.assert_allclose(caplets(method)[:, :3], intrinsic[:, :3], rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_no_time_or_no_loading_leaves_intrinsic_value(method):
    intrinsic = PAID[:, None] * np.maximum(MODEL.forwards[:, None] - GRID, 0)
    np.testing.assert_allclose(caplets(method)[0], intrinsic[0], rtol=0, atol=1e-16)
    np.testing.assert_allclose(
        caplets(method, model=rich_model(loadings=np.zeros((5, 2, 5)))), intrinsic, rtol=0, atol=1e-16
    )


def test_a_cap_is_the_sum_of_its_caplets_with_a_stated_first_period():
    each, arrears = caplets(ll.Fourier()), caplets(ll.Fourier(), backward=True)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-12)
    close(ll.price(MODEL, ll.Cap(3, GRID)), each[1:].sum(0))
    close(ll.price(MODEL, ll.Cap(3, GRID, start=0)), each.sum(0))
    close(ll.price(MODEL, ll.Floor(3, GRID, start=1)), caplets(ll.Fourier(), ll.Floorlet)[2:].sum(0))
    close(ll.price(MODEL, ll.Cap(3, GRID, backward=True)), arrears.sum(0))


@pytest.mark.parametrize("method", METHODS)
def test_backward_caplets_without_jumps_have_the_closed_form(method):
    quiet = ll.Piecewise([1.2], [ll.CGMY(0, 9, 7, 0.5)] * 2)
    model = rich_model(factors=[quiet, ll.Brownian(0.2)], loadings=np.ones((5, 2, 5)))
    exact = PAID[:, None] * ll.black(
        MODEL.forwards[:, None], GRID, 0.2, (TENOR[:-1] + np.diff(TENOR) / 3)[:, None], shift=0.03
    )
    np.testing.assert_allclose(caplets(method, model=model, backward=True), exact, rtol=1e-9, atol=1e-17)


def test_the_accrual_period_adds_period_over_p_plus_one_to_each_moment():
    """For the last rate P1 is linear in the third moment, at a given variance."""
    model = paper_model(3)
    backward = ll.expansion_terms(model, ll.Caplet(9, STRIKES, backward=True))[1]
    longer = ll.expansion_terms(model.replace(tenor=model.tenor + 1 / 3), ll.Caplet(9 + 1 / 3, STRIKES))[1]
    np.testing.assert_allclose(backward, longer * (9 + 1 / 4) / (9 + 1 / 3), rtol=1e-10)


@given(st.floats(0.01, 1), st.floats(4, 40), st.floats(4, 40), st.floats(-1, 1.2))
def test_fourier_prices_fall_and_are_convex_in_the_strike(C, G, M, Y):
    prices = ll.price(paper_model(factors=[ll.CGMY(C, G, M, Y)]), CAPLET)
    assert (np.diff(prices) <= 1e-9).all()
    assert (np.diff(prices, 2) >= -1e-9).all()


def test_flat_vol_of_a_cap_agrees_with_quantlib_under_another_shift():
    cap = ll.Cap(3, 0.01)
    price = float(ll.price(MODEL, ll.Cap(3, np.full(7, 0.01)))[0])
    vol = float(ll.implied_vol(MODEL, cap, price, vol_type="black", shift=0.01))
    periods = zip(PAID[1:], np.asarray(MODEL.forwards[1:]), TENOR[1:-1], strict=True)
    repriced = sum(ql.blackFormula(ql.Option.Call, 0.01, f, vol * t**0.5, paid, 0.01) for paid, f, t in periods)
    assert repriced == pytest.approx(price, rel=1e-12)
    assert ll.forward_rate(MODEL, cap) == pytest.approx(PAID[1:] @ MODEL.forwards[1:] / PAID[1:].sum())


def test_a_swaption_matrix_is_one_compiled_call():
    model = paper_model(factors=[ll.Brownian(0.2)])
    matrix = ll.Swaption(np.array([[5.0], [6], [7]]), [8.0, 9, 10], 0.06)
    with compilations() as events:
        prices = ll.price(model, matrix)
    assert len(events) == 1
    assert (np.diff(prices, axis=1) > 0).all()


def test_books_and_scenarios_are_their_parts():
    models = [paper_model(case) for case in (1, 2, 3)]
    book = ll.Book([(CAPLET, 2.0), (ll.Floorlet(5, STRIKES), -np.arange(7))])
    expected = [np.append(2 * ll.price(m, CAPLET), -np.arange(7) * ll.price(m, book.products[1])) for m in models]
    np.testing.assert_allclose(ll.price(models[0], book), expected[0])
    np.testing.assert_allclose(ll.price_scenarios(models, book), expected, rtol=1e-10)
    stacked = jax.vmap(lambda i: jax.tree.map(lambda *x: jax.numpy.stack(x)[i], *models))(np.arange(3))
    np.testing.assert_allclose(ll.price_scenarios(stacked, book), expected, rtol=1e-10)


def test_a_grid_too_large_for_one_block_gives_the_same_prices():
    strikes = np.linspace(0.03, 0.09, 3_000_001)
    prices = ll.price(paper_model(), ll.Caplet(5, strikes), ll.Expansion(0))
    np.testing.assert_allclose(prices[::500_000], ll.price(paper_model(), CAPLET, ll.Expansion(0)), rtol=1e-12)
    assert (np.diff(prices) < 0).all()

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import levylibor_jax as ll
from levylibor_jax.formulas.black_derivatives import black_derivatives
from levylibor_jax.formulas.gamma import log_gamma

RANDOM = np.random.default_rng(0)
FORWARD, VOL, EXPIRY = (RANDOM.uniform(*span, 200) for span in ((-0.01, 0.08), (0.05, 0.9), (0.05, 20)))
DISTANCE, CALL, SHIFT = RANDOM.uniform(-3, 3, 200), RANDOM.random(200) < 0.5, 0.02
KINDS = [ql.Option.Call if call else ql.Option.Put for call in CALL]


def test_black_and_its_inverse_agree_with_quantlib():
    deviation = VOL * np.sqrt(EXPIRY)
    strike = (FORWARD + SHIFT) * np.exp(DISTANCE * np.minimum(deviation, 1)) - SHIFT
    rows = list(zip(KINDS, strike, FORWARD, strict=True))
    prices = np.array([ql.blackFormula(*row, s, 1.0, SHIFT) for row, s in zip(rows, deviation, strict=True)])
    implied = [
        ql.blackFormulaImpliedStdDev(*r, p, 1.0, SHIFT, 0.5, 1e-13, 500) for r, p in zip(rows, prices, strict=True)
    ]
    np.testing.assert_allclose(ll.black(FORWARD, strike, VOL, EXPIRY, shift=SHIFT, call=CALL), prices, rtol=1e-10)
    vols = ll.black_vol(prices, FORWARD, strike, EXPIRY, shift=SHIFT, call=CALL)
    np.testing.assert_allclose(vols * np.sqrt(EXPIRY), implied, rtol=1e-9)


def test_bachelier_and_its_inverse_agree_with_quantlib():
    deviation = VOL / 50 * np.sqrt(EXPIRY)
    strike = FORWARD + DISTANCE * deviation
    rows = list(zip(KINDS, strike, FORWARD, strict=True))
    prices = np.array([ql.bachelierBlackFormula(*row, s) for row, s in zip(rows, deviation, strict=True)])
    implied = [ql.bachelierBlackFormulaImpliedVol(*r, t, p) for r, t, p in zip(rows, EXPIRY, prices, strict=True)]
    np.testing.assert_allclose(ll.bachelier(FORWARD, strike, VOL / 50, EXPIRY, call=CALL), prices, rtol=1e-10)
    np.testing.assert_allclose(ll.bachelier_vol(prices, FORWARD, strike, EXPIRY, call=CALL), implied, rtol=1e-9)


def exact_black(forward, strike, deviation, sign=1):
    d1 = mpmath.log(mpmath.mpf(forward) / strike) / deviation + mpmath.mpf(deviation) / 2
    return sign * (forward * mpmath.ncdf(sign * d1) - strike * mpmath.ncdf(sign * (d1 - deviation)))


@pytest.mark.parametrize("deviation", [1e-5, 0.003, 0.039, 0.05, 0.4, 2.0])
@mpmath.workdps(60)
def test_far_wings_round_trip(deviation):
    distance = np.array([-35.0, -20, -8, -1, 0, 1, 8, 20, 35])
    call, strike = distance >= 0, 0.03 * np.exp(distance * deviation)
    exact = [float(exact_black(0.03, k, deviation, 1 if c else -1)) for k, c in zip(strike, call, strict=True)]
    np.testing.assert_allclose(ll.black(0.03, strike, deviation, 1, call=call), exact, rtol=1e-10)
    np.testing.assert_allclose(ll.black_vol(exact, 0.03, strike, 1, call=call), deviation, rtol=1e-12)
    size = [mpmath.mpf(abs(d)) for d in distance]
    normal = [float(deviation * (mpmath.npdf(d) - d * mpmath.ncdf(-d))) for d in size]
    np.testing.assert_allclose(ll.bachelier_vol(normal, 0.0, distance * deviation, 1, call=call), deviation, rtol=1e-12)


@given(st.floats(-6, 6), st.floats(-4, 0.7))
def test_any_out_of_the_money_price_round_trips(distance, log_vol):
    vol = 10**log_vol
    terms = {"forward": 0.03, "strike": 0.03 * np.exp(distance * vol), "expiry": 1.0, "call": distance >= 0}
    assert ll.black_vol(ll.black(vol=vol, **terms), **terms) == pytest.approx(vol, rel=1e-11)


def test_a_price_a_rounding_step_under_intrinsic_has_no_vol():
    price = np.nextafter(ll.bachelier(-0.01, -0.02, 1e-5, 0.01), 0)
    assert ll.bachelier_vol(price, -0.01, -0.02, 0.01) == 0


def test_exactly_at_the_money_has_the_right_gradient():
    slopes = jax.grad(ll.bachelier_vol, (0, 1, 2))(0.004, 0.0, 0.0, 1.0)
    np.testing.assert_allclose(slopes, np.sqrt(2 * np.pi) * np.array([1, -0.5, 0.5]), rtol=1e-12)
    calculator = ql.BlackCalculator(ql.PlainVanillaPayoff(ql.Option.Call, 0.03), 0.03, 0.2)
    slopes = jax.grad(ll.black_vol, (0, 1))(calculator.value(), 0.03, 0.03, 1.0)
    np.testing.assert_allclose(slopes, np.array([1, -calculator.deltaForward()]) / calculator.vega(1.0), rtol=1e-10)
    assert jax.grad(jax.grad(ll.black))(0.03, 0.03, 0.2, 1.0) == pytest.approx(calculator.gammaForward(), rel=1e-10)


def test_prices_out_of_bounds_spoil_only_themselves():
    prices = jnp.array([0.009, 0.012, 0.031])
    np.testing.assert_array_equal(np.isnan(ll.black_vol(prices, 0.03, 0.02, 1.0)), [True, False, True])
    lower, upper = ll.price_bounds(0.03, 0.02)
    assert ((prices < lower).tolist(), (prices > upper).tolist()) == ([True, False, False], [False, False, True])
    assert np.isfinite(jax.grad(lambda forward: ll.black_vol(prices, forward, 0.02, 1.0)[1])(0.03))


def test_black_at_its_limits_is_intrinsic():
    np.testing.assert_allclose(ll.black(0.01, [-0.03, -0.02, -0.02 + 1e-12], 0.2, 1, shift=0.02), [0.04, 0.03, 0.03])
    np.testing.assert_allclose(ll.black(0.03, [0.02, 0.03, 0.04], 0.2, 0.0), [0.01, 0, 0])
    with pytest.raises(ll.InputError, match="raise the shift"):
        ll.black(-0.01, 0.01, 0.2, 1.0)


@mpmath.workdps(50)
def test_the_ladder_of_derivatives_and_its_own_slopes_match_mpmath():
    point = (1.1, 0.9, 0.3)

    def ladder(*arguments):
        return jnp.stack(black_derivatives(*arguments, jnp.ones(()), 6))

    found = [jax.jit(ladder)(*point), *jax.jit(jax.jacfwd(ladder, (1, 2)))(*point)]
    for values, extra in zip(found, [(0, 0), (1, 0), (0, 1)], strict=True):
        exact = [float(mpmath.diff(exact_black, point, (order, *extra))) for order in range(7)]
        np.testing.assert_allclose(values, exact, rtol=1e-10)


@mpmath.workdps(50)
@pytest.mark.parametrize("deviation", [0.01, 0.3, 4.0])
def test_the_engines_own_black_matches_mpmath_from_deep_in_to_far_out_of_the_money(deviation):
    strikes = np.exp(deviation * np.linspace(-5, 25, 61))
    found = black_derivatives(jnp.ones(()), strikes, deviation, jnp.ones(()), 0)[0]
    exact = [float(exact_black(*map(mpmath.mpf, (1, strike, deviation)))) for strike in strikes]
    np.testing.assert_allclose(found, exact, rtol=1e-10)


@given(st.floats(-14, 5).map(np.exp))
def test_log_gamma_and_its_slope_are_mpmaths(x):
    value, slope = jax.value_and_grad(log_gamma)(x)
    assert value == pytest.approx(float(mpmath.loggamma(x)), rel=1e-14, abs=2e-14)
    assert slope == pytest.approx(float(mpmath.digamma(x)), rel=1e-14, abs=2e-14)

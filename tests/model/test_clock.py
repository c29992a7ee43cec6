"""The random clock, and the fit to a cube."""

import functools
import json

import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from support import CAPLET, EXAMPLES, STRIKES, example_market, gap_bp, paper_model, run, vol_bp

import levylibor_jax as ll
from levylibor_jax.calibration import objective

CLOCK = ll.Clock(0.15, [1.4, 0.6], dates=[2.3])


def heston_caplets(sigma, kappa, eta):
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2025)
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.HestonProcess(
        flat, flat, ql.QuoteHandle(ql.SimpleQuote(0.06)), sigma**2, kappa, sigma**2, eta * sigma, 0.0
    )
    options = [
        ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, k), ql.EuropeanExercise(today + 5 * 365))
        for k in STRIKES
    ]
    for option in options:
        option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-11, 100_000))
    return 1.06**-6 * np.array([option.NPV() for option in options])


@given(st.floats(0.1, 0.5), st.floats(0.01, 0.5), st.floats(0.1, 2))
def test_without_jumps_a_caplet_is_hestons(sigma, kappa, eta):
    model = paper_model(factors=[ll.Brownian(sigma)], clock=ll.Clock(kappa, eta))
    assert gap_bp(model, CAPLET, ll.price(model, CAPLET), heston_caplets(sigma, kappa, eta)) < 0.01


def test_a_clock_with_no_vol_is_no_clock():
    model = paper_model(3)
    steady = model.replace(clock=ll.Clock(0.15, [0, 0], dates=[2.3]))
    assert gap_bp(model, CAPLET, ll.price(steady, CAPLET), ll.price(model, CAPLET)) < 1e-4


def test_merging_steps_into_spans_costs_little():
    """The last rate's caplet does not depend on how its life is cut into periods."""
    factor = ll.Piecewise([11.1], [ll.CGMY(0.2, 20, 10, 0.5), ll.CGMY(0.5, 12, 14, 0.3)])
    fine, coarse = (ll.LevyLiborModel(t, 0.06, 1.0, [factor], clock=CLOCK) for t in (np.arange(82) / 4, [20, 20.25]))
    caplets = ll.Caplet(20, STRIKES)
    np.testing.assert_allclose(*(vol_bp(m, caplets, ll.price(m, caplets)) for m in (fine, coarse)), rtol=0, atol=0.02)


@pytest.mark.long
@pytest.mark.parametrize("frozen", [False, True])
def test_with_jumps_simulation_agrees_with_fourier_on_the_last_rate(frozen):
    model, caplets = paper_model(3, clock=CLOCK), ll.Caplet(9, STRIKES)
    result = ll.estimate(model, caplets, ll.MonteCarlo(60_000, frozen_control=frozen))
    assert (np.abs(result.price - ll.price(model, caplets)) < 4 * result.stderr).all()
    assert gap_bp(model, caplets, result.price, ll.price(model.replace(clock=None), caplets)) > 5


@pytest.mark.long
def test_the_clocks_greeks_match_central_differences_and_simulation():
    def model(kappa, eta):
        return ll.LevyLiborModel([2, 3], 0.06, 0.9, [ll.Brownian(0.2)], clock=ll.Clock(kappa, eta))

    caplet, today = ll.Caplet(2, 0.062), np.array([0.3, 0.8])
    exact = ll.greeks(model(*today), caplet, gamma=False).parameters
    bumped = [[ll.price(model(*(today + h * e)), caplet) for h in (-1e-4, 1e-4)] for e in np.eye(2)]
    assert exact.labels[0][-2:] == ("clock kappa", "clock eta")
    np.testing.assert_allclose(exact.values[-2:], np.diff(bumped)[:, 0] / 2, rtol=1e-5)
    simulated = ll.greeks(model(*today), caplet, ll.MonteCarlo(160_000, frozen_control=False)).parameters
    assert (np.abs(simulated.values - exact.values) < 4.5 * simulated.stderr).all()


def test_the_flag_expects_more_error_on_a_clock():
    """The driver is heavy enough for simulation to find more error too."""
    model, swaption = paper_model(factors=[ll.CGMY(0.2, 20, 6, 1.3)]), ll.Swaption(5, 10, STRIKES)
    steady, wild = (ll.diagnose(model.replace(clock=ll.Clock(0.15, [eta] * 2, [2.3])), swaption) for eta in (0, 1.4))
    assert (wild.error_bp > 2 * steady.error_bp).all()


def test_the_expansion_refuses_a_clock():
    for call in (lambda m: ll.price(m, CAPLET, ll.Expansion()), lambda m: ll.expand(m, lambda x: x[0], 5)):
        with pytest.raises(ll.InputError, match="random clock"):
            call(paper_model(clock=CLOCK))
    with pytest.raises(ll.InputError, match="one more than there are dates"):
        ll.Clock(0.1, [1, 2])


@functools.cache
def cube_fit():
    return ll.calibrate(example_market()[0], ll.read_swaptions(EXAMPLES / "synthetic-cube.csv", explain=None))


@pytest.mark.smoke
def test_a_cube_is_fitted_on_a_clock_and_its_errors_are_true():
    fit, quotes = cube_fit(), cube_fit().quotes
    assert (fit.converged, fit.warnings, fit.model.clock is not None) == (True, (), True)
    assert fit.rmse_bp < 0.4
    swaptions = ll.Swaption(quotes.expiry, quotes.end, fit.strikes, fixed_every=2)
    errors = vol_bp(fit.model, swaptions, ll.price(fit.model, swaptions)) - 1e4 * quotes.vol
    np.testing.assert_allclose(fit.errors_bp, errors, atol=0.02)


def test_the_chained_jacobian_is_the_residuals_slope():
    problem, x = jax.device_put(cube_fit()._problem), cube_fit()._x
    direction = np.random.default_rng(0).normal(size=x.size)
    up, down = (objective.evaluate(x + h * direction, problem) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(objective.jacobian(x, problem) @ direction, (up - down) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.whole
def test_the_command_refits_a_cube_warm_shows_its_progress_and_reports_by_tenor(tmp_path):
    ll.save(cube_fit(), tmp_path / "start.json")
    cube = (EXAMPLES / "synthetic-cube.csv").read_text()
    (tmp_path / "cube.csv").write_text(cube.replace("100.", "101."))
    inputs = (
        "--curve",
        EXAMPLES / "synthetic-curve.csv",
        "--period",
        "6M",
        "--max-maturity",
        "10Y",
        "--swaptions",
        tmp_path / "cube.csv",
    )
    outputs = ("--out", tmp_path / "model.json", "--report", tmp_path / "fit.html", "--json")
    result = run("calibrate", *inputs, "--start", tmp_path / "start.json", *outputs)
    assert json.loads(result.stdout)["steps"] < cube_fit().steps
    assert "step 1, RMSE 0." in result.stderr
    page = (tmp_path / "fit.html").read_text()
    assert "Swaption RMSE by expiry and tenor" in page
    assert "Implied correlations" in page
    assert ll.load_fit(tmp_path / "model.json").model.clock.kappa == json.loads(result.stdout)["parameters"]["kappa"]

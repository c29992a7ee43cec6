import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from jax.flatten_util import ravel_pytree
from support import CAPLET, example_fit, example_market, paper_model, rich_model

import levylibor_jax as ll
from levylibor_jax.valuation.valuation import Valuation

STRIKES = np.array([-0.05, -0.03, -0.03 + 1e-9, -0.002, 0.004, 0.013, 0.03])
BOOK = ll.Book(
    [(ll.Cap(3, STRIKES[3:], backward=True), 1.0), (ll.Swaption(1, 3, 0.011, payer=False, fixed_every=2), -2.0)]
)
METHODS = [ll.Fourier(), ll.Expansion()]


def total(model, product=BOOK, method=METHODS[0]):
    return float(np.sum(ll.price(model, product, method)))


def central(value, step):
    return (8 * (value(step) - value(-step)) - (value(2 * step) - value(-2 * step))) / (12 * step)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("method", METHODS)
def test_first_order_greeks_match_central_differences(method):
    model = rich_model()
    greeks = ll.greeks(model, BOOK, method, gamma=False)

    def slopes(select):
        flat, rebuild = ravel_pytree(select(model))
        moved = [
            lambda h, e=e: total(eqx.tree_at(select, model, rebuild(flat + h * e)), BOOK, method)
            for e in np.eye(flat.size)
        ]
        return 1e-4 * np.array([central(value, 1e-4 * max(abs(x), 0.05)) for value, x in zip(moved, flat, strict=True)])

    assert greeks.value == pytest.approx(total(model, BOOK, method))
    assert_close(greeks.delta.values, slopes(lambda m: m.forwards))
    assert_close(greeks.vega.values.ravel(), slopes(lambda m: m.loadings))
    assert_close(greeks.parameters.values, slopes(lambda m: (m.shift, m.factors[0].drivers, m.factors[1])))
    assert greeks.parameters.labels[0][8] == "factor 0 CGMY Y from 1.2Y"


@pytest.mark.parametrize("interpolation", ["log-linear", "log-cubic"])
def test_curve_deltas_match_rebuilding_the_model_from_bumped_curves(interpolation):
    times, zeros, model = np.array([0.75, 1.5, 2, 3]), np.array([0.001, 0.004, 0.006, 0.008]), rich_model()

    def curve(rates):
        return ll.Curve.from_zero_rates(times, rates, interpolation=interpolation)

    def built(index_bump, discount_bump):
        market = ll.term_structure(
            curve(zeros + index_bump),
            discount_curve=curve(zeros - 0.002 + discount_bump),
            schedule=model.tenor,
            day_count="ACT/360",
        )
        return ll.LevyLiborModel.on(market, model.factors, model.loadings, model.shift)

    greeks = ll.greeks(built(0, 0), BOOK, pillars=curve(zeros), gamma=False)
    for ladder, both in ((greeks.curve_delta, 1), (greeks.discount_delta, 0)):
        assert_close(
            ladder.values,
            [1e-4 * central(lambda h, e=e, b=both: total(built(b * h * e, h * e)), 1e-5) for e in np.eye(4)],
        )


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_gamma_and_theta_match_central_differences(method):
    model, cap = paper_model(3), ll.Cap(10, 0.065)
    greeks = ll.greeks(model, cap, method)

    def delta(bump):
        return ll.greeks(model.replace(forwards=model.forwards + bump), cap, method, gamma=False).delta.values

    assert_close(greeks.gamma.values, [1e-4 * central(lambda h, e=e: delta(h * e), 1e-5) for e in np.eye(5)])

    def later(years):
        aged = model.replace(tenor=model.tenor - years, discount=1.06 ** (years - 5))
        return total(aged, ll.Cap(10 - years, 0.065), method)

    assert greeks.theta.total == pytest.approx(central(later, 1e-3) / 365, rel=1e-5)


def test_without_jumps_the_greeks_are_quantlibs():
    model = paper_model(factors=[ll.Brownian(1.0)], loadings=0.25)
    greeks = ll.greeks(model, ll.Caplet(5, 0.065))
    black = ql.BlackCalculator(ql.PlainVanillaPayoff(ql.Option.Call, 0.065), 0.06, 0.25 * 5**0.5, 1.06**-6)
    # The forward also discounts its own period.
    delta = black.deltaForward() - black.value() / 1.06
    assert greeks.delta.values[0] == pytest.approx(1e-4 * delta, rel=1e-10)
    assert greeks.gamma.values[0, 0] == pytest.approx(1e-8 * (black.gammaForward() - 2 * delta / 1.06), rel=1e-10)
    assert greeks.vega.total == pytest.approx(1e-4 * black.vega(5), rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_the_slope_in_y_at_and_beside_the_gamma_functions_poles(method):
    cap = ll.Cap(10, 0.065)
    for Y in (-0.5, -1e-6, 0.0, 1e-6, 0.5, 1 - 1e-6, 1.0, 1 + 1e-6, 1.5):
        slope = ll.greeks(paper_model(factors=[ll.CGMY(0.2, 12, 9, Y)]), cap, method, gamma=False).parameters.values[-1]
        expected = central(lambda h, Y=Y: total(paper_model(factors=[ll.CGMY(0.2, 12, 9, Y + h)]), cap, method), 1e-3)
        assert slope == pytest.approx(1e-4 * expected, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_forward_and_reverse_modes_agree_in_every_input(method):
    def value(model, product):
        return ll.price(model, product, method).sum()

    inputs = (paper_model(3), CAPLET)
    leaves, structure = jax.tree.flatten(inputs)
    random = np.random.default_rng(0)
    direction = jax.tree.unflatten(structure, [random.normal(size=x.shape) * x for x in leaves])
    forward = jax.jit(lambda x, v: jax.jvp(value, x, v)[1])(inputs, direction)
    reverse = jax.jit(jax.grad(value, (0, 1)))(*inputs)
    assert ravel_pytree(reverse)[0] @ ravel_pytree(direction)[0] == pytest.approx(float(forward), rel=1e-10)
    strike_slopes = central(lambda h: ll.price(inputs[0], ll.Caplet(5, CAPLET.strike + h), method), 1e-5)
    assert_close(reverse[1].strike, strike_slopes)


def twice(*parameters):
    return [ll.Piecewise([1.2], [ll.CGMY(*parameters)] * 2), ll.Brownian(0.1)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "changes",
    [
        {"loadings": np.zeros((5, 2, 5))},
        {"loadings": np.ones((5, 2, 5))},
        {"loadings": np.broadcast_to(np.arange(5) % 2 == np.arange(2)[:, None], (5, 2, 5))},
        {"factors": twice(0, 5, 5, 0.5)},
        {"factors": twice(1e7, 1e6, 1e6, 0.5)},
        {"factors": twice(0.0244, 0.0765, 7.55, 1.29)},
    ],
    ids=["no loadings", "all ones", "uncorrelated", "C = 0", "thin tails", "heavy left tail"],
)
def test_no_edge_case_has_a_nan_gradient(method, changes):
    model = rich_model(**changes)
    for strikes, start in ((STRIKES[:4], 0), (STRIKES[3:], 1)):
        book = ll.Book(
            [(ll.Cap(3, strikes, backward=True), 1.0), (ll.Swaption(start, 3, strikes[1], payer=False), 1.0)]
        )
        gradient = Valuation.of(model, book, method).gradient
        assert np.isfinite(ravel_pytree(gradient)[0]).all()


@pytest.mark.long
def test_simulated_greeks_agree_with_fourier_intensities_included():
    model, caplet = ll.LevyLiborModel([1, 2], 0.06, 0.95, [ll.CGMY(0.5, 12, 9, 0.5)]), ll.Caplet(1, 0.062)
    exact = ll.greeks(model, caplet, gamma=False)
    simulated = ll.greeks(model, caplet, ll.MonteCarlo(160_000, frozen_control=False))
    for name in ("delta", "vega", "parameters"):
        ladder, expected = getattr(simulated, name), getattr(exact, name).values
        assert (np.abs(ladder.values - expected) <= 4.5 * ladder.stderr).all()
        assert (ladder.stderr < 0.1 * np.abs(expected)).all()


def test_biased_pathwise_derivatives_are_refused():
    digital = ll.PathPayoff(lambda path: jnp.where(path.fixings > 0.06, 1.0, 0.0))
    model = paper_model(factors=[ll.Brownian(0.2)])
    with pytest.raises(ll.InputError, match="call spread"):
        ll.greeks(model, digital, ll.MonteCarlo(1000))


def test_a_simulated_gamma_comes_from_differences_of_the_deltas():
    model = paper_model(factors=[ll.Brownian(0.2)])
    simulated, fast = (ll.greeks(model, CAPLET, own, gamma=True) for own in (ll.MonteCarlo(50_000), ll.Fourier()))
    assert simulated.gamma is None
    assert abs(simulated.curve_gamma.total - fast.curve_gamma.total) < 3.5 * simulated.curve_gamma.stderr.sum()
    assert simulated.curve_gamma.total == pytest.approx(fast.curve_gamma.total, rel=0.15)


def test_quote_vegas_match_bump_and_refit():
    fit, (market, caps), cap = example_fit(), example_market(), ll.Cap(6, 0.042)
    vega = ll.quote_vega(fit, cap)
    for row in np.argsort(-np.abs(vega.values))[:3]:
        bumped = [caps.with_vols(caps.vol + step * (np.arange(len(caps)) == row)) for step in (1e-5, -1e-5)]
        up, down = (total(ll.calibrate(market, quotes, start=fit).model, cap) for quotes in bumped)
        assert vega.values[row] == pytest.approx((up - down) / 0.2, rel=0.01)
    assert not vega.values[~fit.used].any()
    with warnings.catch_warnings(action="ignore"):
        rough = ll.calibrate(market, caps, max_steps=2)
    with pytest.warns(ll.AccuracyWarning, match="not converged|do not identify"):
        ll.quote_vega(rough, cap)


def test_a_plain_fits_vegas_add_up_to_a_parallel_move_and_a_swap_has_none():
    model, strikes, expiries = paper_model(3), np.linspace(0.04, 0.09, 6), np.arange(5.0, 10)[:, None]
    vols = ll.implied_vol(model, ll.Caplet(expiries, strikes), ll.price(model, ll.Caplet(expiries, strikes)))
    quotes, cap = ll.Quotes.caplets(expiries, strikes, vols, vol_type="normal"), ll.Cap(10, 0.065)
    fit = ll.calibrate(model, quotes, form="plain", start=model)
    up, down = (ll.calibrate(model, quotes.with_vols(quotes.vol + h), form="plain", start=fit) for h in (1e-6, -1e-6))
    assert ll.quote_vega(fit, cap).total == pytest.approx(
        50 * (total(up.model, cap) - total(down.model, cap)), rel=1e-3
    )
    assert not ll.quote_vega(fit, ll.Swap(10, 0.06)).values.any()

"""Marks, their vegas by quote, and their Greeks."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, about, caplets_at_3_5, dated_fit, joint_fit, light_fit, requoted, vol_bp

import levylibor_jax as ll
from levylibor_jax.engines.analytic import present_values as kernel
from levylibor_jax.engines.analytic import smiles
from levylibor_jax.formulas.time_values import gain_from, implied_deviation
from levylibor_jax.market.placement import product_of
from levylibor_jax.marks.hedges import candidates_of_right, hedges_from
from levylibor_jax.marks.interpolation import Cubics, on_knots, through
from levylibor_jax.marks.vol_field import skewing
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.support.arrays import altered
from levylibor_jax.trades.resolve import claim_of

pytestmark = pytest.mark.filterwarnings("ignore:The quotes hold an arbitrage")
PATHS = ll.MonteCarlo(16_384, rule=ll.LeastSquares(8192))


def listed(product, notional=1.0):
    """In a book, lists of up to eight trades share their compiled code."""
    return ll.Book([(product, notional)])


def swaption(fit, expiry, tenor, offset):
    forward = ll.forward_rate(fit.model, ll.Swaption([expiry], strike=0.0, tenor=[tenor]))
    return ll.Swaption([expiry], strike=forward + offset, tenor=[tenor])


def quoted_trades(fit, kind):
    quotes = fit.quotes[fit.used & (fit.quotes.kind == kind)]
    product = product_of(fit.model, quotes)
    strikes = quotes.strike + quotes.relative * np.asarray(ll.forward_rate(fit.model, product))
    return quotes, altered(product, strike=strikes)


def assert_matches_its_quotes(fit, kind, method=ll.Fourier()):  # noqa: B008
    quotes, trades = quoted_trades(fit, kind)
    np.testing.assert_allclose(vol_bp(fit.model, trades, ll.price(fit, trades, method)), 1e4 * quotes.vol, atol=1e-3)


def bumped(fit, moves):
    return requoted(fit, fit.quotes.with_vols(fit.quotes.vol + moves))


@given(st.floats(0, 6), st.floats(1e-4, 0.05), st.floats(-0.5, 0.5))
def test_a_move_of_the_vol_gives_bacheliers_price(z, deviation, move):
    distance, value = np.float64(z * deviation), ll.bachelier(0.0, z * deviation, deviation, 1.0)
    assert implied_deviation(distance, value) == about(deviation, rel=1e-6)
    moved = value + gain_from(distance, value, np.float64(move * deviation))
    assert moved == about(ll.bachelier(0.0, distance, (1 + move) * deviation, 1.0), rel=1e-4, abs=1e-12 * float(value))
    assert gain_from(distance, value, np.float64(0)) == 0


@jax.jit
def weights_of_points(x, count, at):
    """On the curve's own knots, and on more."""

    def values(y):
        curve = through(x, y, count)
        knots = jax.numpy.sort(jax.numpy.append(x, x[:3] + 0.037))
        return curve.at(0, at), Cubics(knots, on_knots(curve, knots)).at(0, at)

    return jax.vmap(values)(np.eye(x.size))


@given(st.lists(st.floats(0.05, 2), min_size=8, max_size=8), st.integers(1, 8))
def test_a_smile_passes_through_its_points_and_its_weights_stay_small(gaps, count):
    x = np.cumsum(gaps)
    own, resampled = np.array(weights_of_points(x, count, np.append(x, np.linspace(-1, x[count - 1] + 2, 200))))
    np.testing.assert_allclose(own[:count, :count], np.eye(count), atol=1e-12)
    np.testing.assert_allclose(own.sum(0), 1, atol=1e-12)
    np.testing.assert_allclose(resampled, own, atol=1e-9)
    assert np.abs(own).sum(0).max() <= 1.25 + 1e-9
    assert (own[0, 8], own[count - 1, -1]) == (1, 1)


@pytest.mark.smoke
@pytest.mark.parametrize("kind", ["cap", "swaption"])
def test_caps_and_swaptions_are_marked_at_their_quotes_together(kind):
    fit = joint_fit()
    quotes, trades = quoted_trades(fit, kind)
    assert_matches_its_quotes(fit, kind)
    assert np.abs(vol_bp(fit.model, trades, ll.price(fit.model, trades)) - 1e4 * quotes.vol).max() > 0.1
    exact = ll.estimate(fit, trades, ll.MonteCarlo(2))
    np.testing.assert_array_equal([exact.price, exact.stderr], [ll.price(fit, trades), np.zeros(len(quotes))])


@pytest.mark.parametrize("seed", range(2))
def test_noisy_quotes_with_holes_at_strikes_of_their_own_are_marked(seed):
    random, fit = np.random.default_rng(seed), joint_fit()
    quotes, is_cap = fit.quotes, fit.quotes.kind == "cap"
    strikes = np.append(quotes.strike[is_cap], quoted_trades(fit, "swaption")[1].strike)
    vols = np.where(random.random(len(quotes)) < 0.15, np.nan, quotes.vol + random.normal(0, 2e-5, len(quotes)))
    fit = requoted(fit, altered(quotes, strike=strikes, relative=np.zeros(len(quotes), bool), vol=vols))
    for kind in ("cap", "swaption"):
        trades = quoted_trades(joint_fit(), kind)[1]
        with pytest.warns(ll.AccuracyWarning, match="beyond the quoted strikes"):
            found = vol_bp(fit.model, trades, ll.price(fit, trades))
        own = vols[quotes.kind == kind]
        np.testing.assert_allclose(found[~np.isnan(own)], 1e4 * own[~np.isnan(own)], atol=1e-3)


@pytest.mark.long
def test_black_quotes_are_marked_and_their_matrix_is_in_normal_vols():
    normal = dated_fit()
    quotes, caps = quoted_trades(normal, "cap")
    vols = np.asarray(ll.implied_vol(normal.model, caps, ll.price(normal, caps), vol_type="black", shift=0.01))
    black = requoted(normal, altered(quotes, vol=vols, vol_type=np.full(63, "black"), shift=np.full(63, 0.01)))
    np.testing.assert_allclose(ll.price(black, caps), ll.price(normal, caps), rtol=1e-8)
    vegas = [ll.market_vega(fit, listed(ll.Cap(["6Y"], 0.0335))) for fit in (normal, black)]
    np.testing.assert_allclose(vegas[1].level.values, vegas[0].level.values, rtol=1e-6, atol=1e-12)
    assert vegas[1].total == about(vegas[0].total * 0.044, rel=0.05)


@pytest.mark.long
def test_the_expansion_is_marked_at_the_quotes_too():
    fit = dated_fit()
    gentle = fit.model.replace(factors=[ll.CGMY(2.0, 60, 50, 0.8)], loadings=0.7, shift=0.02)
    assert_matches_its_quotes(requoted(fit, model=gentle), "cap", ll.Expansion(1))


@pytest.mark.long
def test_a_fit_that_an_earlier_release_saved_is_marked():
    assert_matches_its_quotes(ll.load_fit(DATA / "model-v2.json"), "swaption")


@pytest.mark.parametrize("label", ["cap 4Y 3.50%", "swaption 2Yx5Y ATM+100bp", "swaption 1Yx3Y ATM"])
def test_a_quoted_option_has_bacheliers_vega_all_on_its_own_quote(label):
    fit = joint_fit()
    row = fit.quotes.labels.index(label)
    quote = fit.quotes[row]
    trade = product_of(fit.model, quote)
    trade = altered(trade, strike=quote.strike + quote.relative * np.asarray(ll.forward_rate(fit.model, trade)))
    vega = ll.market_vega(fit, listed(trade))
    (mark,) = ll.price(fit, listed(trade))
    assert np.abs(np.delete(vega.values, row)).sum() < 1e-5 * vega.total
    assert vol_bp(fit.model, trade, mark + 0.01 * vega.total)[0] == about(1e4 * quote.vol[0] + 0.01, abs=2e-4)


def test_between_quotes_the_vega_lies_on_the_smiles_around_with_the_skew_apart():
    fit = joint_fit()
    vega = ll.market_vega(fit, listed(swaption(fit, "18M", "3Y", 0.005)))
    expiries, tenors = vega.level.labels
    around = np.ix_([expiries.index("1Y"), expiries.index("2Y")], [tenors.index(x) for x in ("2Y", "3Y", "5Y")])
    np.testing.assert_allclose(vega.level.values[around] / vega.total, [[0, 0.5, 0]] * 2, atol=0.01)
    assert np.abs(vega.level.values).sum() < 1.001 * vega.total
    # The 3Y swaps have no smile, so theirs comes from 2Y and 5Y. 50 bp is about half a deviation at 1Y.
    shares = np.outer([0.5 * 0.5, 0.5 * 0.36], [2 / 3, 0, 1 / 3])
    np.testing.assert_allclose(vega.skew.values[around] / vega.total, shares, atol=0.015)
    assert 0 < vega.wings.total < vega.skew.total
    assert np.isnan([vega.adjustment, vega.unhedged]).all()


@pytest.mark.long
def test_the_ladder_gives_the_move_of_each_kind_of_mark():
    fit = joint_fit()
    moves = np.random.default_rng(0).normal(1, 1, len(fit.quotes))
    up, down = (bumped(fit, sign * 1e-7 * moves) for sign in (1, -1))
    for product in (ll.Cap(["6Y"], 0.0335), swaption(fit, "30M", "4Y", -0.003), ll.CMSCaplet(["2Y"], "5Y", 0.035)):
        book = listed(product)
        change = (ll.price(up, book) - ll.price(down, book))[0] / 2e-3
        assert ll.market_vega(fit, book).values @ moves == about(change, rel=1e-5)
        assert change > 0


def test_cms_follows_the_marked_smile():
    fit = joint_fit()
    # With every quoted vol 10% higher, the variance rises by 21%, and the skew adds a little to that.
    # Deep in the money a caplet is the coupon.
    coupons = listed(ll.CMSCaplet(["3Y"], "5Y", np.array([-0.1, -0.11])))
    forward = ll.forward_rate(fit.model, swaption(fit, "3Y", "5Y", 0.0))[0]

    def convexity(fit):
        value, lower = ll.price(fit, coupons)
        return value / (lower - value) * 0.01 - 0.1 - forward

    with pytest.warns(ll.AccuracyWarning, match="2 of 2 marks .* beyond the quoted strikes"):
        assert 1.21 < convexity(bumped(fit, 0.1 * fit.quotes.vol)) / convexity(fit) < 1.24


@pytest.mark.long
def test_a_spread_option_moves_with_the_vols_of_its_two_rates():
    fit, method = joint_fit(), ll.Fourier(spread_options=True)
    option = ll.CMSCaplet("2Y", "5Y", 0.0, minus="2Y")
    option = altered(option, strike=ll.forward_rate(fit.model, option))
    higher = bumped(fit, 0.1 * fit.quotes.vol)
    floorlet = ll.CMSFloorlet("2Y", "5Y", option.strike, minus="2Y")
    straddles = [ll.price(own, option, method) + ll.price(own, floorlet, method) for own in (fit, higher)]
    assert straddles[1] / straddles[0] == about(1.1, abs=0.01)
    simulated = ll.estimate(fit, option, PATHS)
    tolerance = float(3 * simulated.stderr + 0.02 * simulated.price)
    assert simulated.price == about(ll.price(fit, option, method), abs=tolerance)


def test_marks_work_under_jit_and_grad():
    fit = requoted(dated_fit())
    slope = jax.jit(jax.grad(lambda fit, strike: ll.price(fit, ll.Caplet("3Y", strike)), 1))(fit, 0.034)
    below, above = ll.price(fit, listed(ll.Caplet(["3Y"], 0.034 + np.array([-1e-6, 1e-6]))))
    assert slope == about((above - below) / 2e-6, rel=1e-6)
    with pytest.raises(ll.InputError, match="cannot be traced"):
        jax.grad(lambda x: ll.price(requoted(fit, model=fit.model.replace(shift=x)), ll.Caplet("3Y", 0.03)))(0.05)


def test_the_greeks_of_marks_hold_the_quotes_fixed():
    fit = joint_fit()
    model = fit.model
    book = ll.Book([(ll.Cap(["6Y"], 0.0335), 1.0), (swaption(fit, "30M", "4Y", -0.003), -2.0)])
    moves = 1e-7 * np.random.default_rng(0).normal(1, 1, model.rate_count)
    up, down = (requoted(fit, model=model.replace(forwards=model.forwards + sign * moves)) for sign in (1, -1))
    greeks = ll.greeks(fit, book, gamma=False)
    assert greeks.value == about(ll.price(fit, book).sum(), rel=1e-12)
    assert 1e4 * greeks.delta.values @ moves == about((ll.price(up, book) - ll.price(down, book)).sum() / 2, rel=1e-5)

    # A quoted swaption owes nothing to the model, and decays as Bachelier's formula says.
    quoted = listed(swaption(fit, "2Y", "5Y", 0.0))
    own = ll.greeks(fit, quoted, gamma=False)
    assert np.abs(own.vega.values).sum() < 1e-5 * own.value
    carry = np.log1p(model.accruals[0] * model.forwards[0]) / model.tenor[1]
    assert own.theta.total == about(own.value * (carry / 365 - 0.5 / 731), rel=1e-4)


@pytest.mark.long
def test_a_bermudan_is_marked_by_its_hedges():
    fit = joint_fit()
    rate = float(swaption(fit, "1Y", "5Y", 0.0).strike[0])
    bermudan = ll.Bermudan("1Y", "6Y", rate, every="1Y", payer=False)
    found = ll.estimate(fit, bermudan, PATHS)
    vega = ll.market_vega(fit, bermudan, simulation=PATHS)
    assert found.price - ll.price(fit.model, bermudan, simulation=PATHS) == about(vega.adjustment, rel=1e-6)
    assert 0 < vega.unhedged < 0.05
    assert np.abs(vega.level.values).sum() < 1.25 * vega.level.total
    assert 0 < vega.level.stderr.max() < 0.1 * vega.level.values.max()

    # Vols that are 3% off in the model move its price by about that, but not the mark.
    wrong = fit.model.replace(loadings=1.03 * fit.model.loading_array)
    assert ll.price(requoted(fit, model=wrong), bermudan, simulation=PATHS) == about(found.price, rel=0.003)
    # Nor does a wrong skew from the jumps, which hedges at the strike alone would miss by 0.5 bp of vol.
    skewed = [fit.model.replace(loadings=fit.model.loading_array + size * skewing(fit.model)) for size in (-0.4, 0.4)]
    marks = [ll.price(requoted(fit, model=own), bermudan, simulation=PATHS) for own in skewed]
    assert abs(marks[1] - marks[0]) < 0.4 * vega.total
    higher = ll.price(bumped(fit, 1e-4), bermudan, simulation=PATHS)
    assert higher - found.price == about(vega.total, rel=0.02)
    assert vega.total == about(found.price / 97, rel=0.1)


# Swaptions hedge about a quarter of it, which is where that warning begins.
@pytest.mark.filterwarnings("ignore:.*beyond the quoted expiries or tenors")
def test_a_path_payoff_that_mimics_a_cap_has_its_adjustment_and_its_vega():
    fit = bumped(requoted(dated_fit(), model=light_fit().model), 5e-4)
    cap = listed(ll.Cap(["5Y"], 0.035, start="1Y"))
    mimic = ll.PathPayoff(caplets_at_3_5, schedule=ll.Schedule(start="1Y", end="5Y"), continuous=True)
    vega = ll.market_vega(fit, mimic, simulation=ll.MonteCarlo(8192))
    exact = ll.market_vega(fit, cap)
    assert vega.adjustment == about((ll.price(fit, cap) - ll.price(fit.model, cap))[0], rel=0.08)
    np.testing.assert_allclose(vega.level.values, exact.level.values, atol=0.08 * exact.total)


def test_a_bermudan_with_one_date_has_its_europeans_mark_and_hedge():
    fit = light_fit()
    european = swaption(fit, "3Y", "2Y", 0.005)
    bermudan = ll.Bermudan("3Y", "5Y", european.strike[0])
    assert ll.price(fit, bermudan, simulation=PATHS) == about(ll.price(fit, listed(european))[0], rel=1e-9)
    vega, exact = ll.market_vega(fit, bermudan, simulation=PATHS), ll.market_vega(fit, listed(european))
    np.testing.assert_allclose(vega.level.values, exact.level.values, atol=0.06 * exact.total)


@pytest.mark.parametrize(
    ("trade", "what"),
    [
        (ll.Swaption(["7Y"], strike=0.035, tenor=["2Y"]), "expiries or tenors"),
        (ll.Swaption(["1Y"], strike=0.035, tenor=["8Y"]), "expiries or tenors"),
        (ll.Swaption(["2Y"], strike=0.06, tenor=["2Y"]), "strikes"),
        (ll.Cap(["5Y"], 0.09), "strikes"),
    ],
)
def test_a_trade_beyond_the_quotes_is_named(trade, what):
    with pytest.warns(ll.AccuracyWarning, match=f"1 of 1 marks \\(trade 0\\) lie beyond the quoted {what}"):
        ll.price(joint_fit(), listed(trade))


def test_a_cap_that_is_worth_less_than_a_shorter_one_is_named():
    fit = dated_fit()
    vols = np.where(np.array(fit.quotes.labels) == "cap 5Y 5.00%", 0.004, fit.quotes.vol)
    with pytest.warns(ll.AccuracyWarning, match="hold an arbitrage.* most of all cap 5Y 5.00%"):
        ll.price(requoted(fit, fit.quotes.with_vols(vols)), listed(ll.Cap(["6Y"], 0.0335)))


@pytest.mark.long
def test_hedges_that_are_not_needed_may_be_skipped(monkeypatch):
    """On a long grid the smiles go in batches, and those of a Bermudan with one date are nearly all idle."""
    fit = joint_fit()
    (right,) = claim_of(ll.Bermudan("3Y", "5Y", 0.04), fit.model).rights
    model = for_compiling(fit.model)
    options, _ = hedges_from(model, candidates_of_right(model, right))
    values = np.asarray(ll.price(fit, listed(ll.Swaption(["3Y"], "5Y", 0.04))))
    monkeypatch.setattr(smiles, "SMILE_WORKSPACE", 2**15)
    for present_values in (kernel.present_values, jax.jit(kernel.present_values)):
        np.testing.assert_allclose(
            np.sum(present_values(model, options, fit._quoted.marked(ll.Fourier()))), values, rtol=0.03
        )


def test_what_cannot_be_marked_is_refused():
    with pytest.raises(ll.InputError, match="give the result of calibrate"):
        ll.market_vega(dated_fit().model, ll.Cap("5Y", 0.03))
    with pytest.raises(ll.InputError, match="continuous=True"):
        ll.price(dated_fit(), ll.PathPayoff(lambda path: 1.0 * (path.fixings > 0.03)))

"""Marks hold no arbitrage, whatever noise the quotes have. The money comes first, and any move is named."""

import dataclasses
import warnings

import numpy as np
import pytest
from support import EXAMPLES, about, dated_fit, joint_fit, requoted, run, vol_bp

import levylibor_jax as ll
from levylibor_jax.market.outliers import off_the_matrix
from levylibor_jax.market.screening import screen
from levylibor_jax.marks.densities import ProbedSmile, Shape, without_arbitrage
from levylibor_jax.marks.interpolation import Cubics

pytestmark = pytest.mark.filterwarnings("ignore:The quotes hold an arbitrage", "ignore:.* lie beyond the quoted")
OFFSETS = np.linspace(-0.02, 0.02, 161)
# Quoted; with no smile of its own; between the quotes; and past them.
SWAPTIONS = {
    "expiry": [["5Y"], ["1Y"], ["2Y"], ["9M"], ["4Y"], ["7Y"]],
    "tenor": [["2Y"], ["5Y"], ["3Y"], ["4Y"], ["1Y"], ["2Y"]],
}
CAPLETS = [["6M"], ["2Y"], ["54M"], ["6Y"], ["9Y"]]


def listed(product):
    return ll.Book([(product, 1.0)])


def on_offsets(fit, build):
    """Marks as [trade, strike], a trade at a time, so that the programs of short lists serve."""
    forwards = np.asarray(ll.forward_rate(fit.model, build(0.0)))
    parts = np.array_split(OFFSETS, 16)
    return np.hstack([np.reshape(ll.price(fit, listed(build(forwards + part))), (-1, part.size)) for part in parts])


def with_noise(seed, size):
    fit = joint_fit()
    noise = np.random.default_rng(seed).normal(0, size, len(fit.quotes)) / np.where(fit.quotes.kind == "cap", 4, 1)
    return requoted(fit, fit.quotes.with_vols((fit.quotes.vol + noise).round(4)))


def moved(labels, size):
    fit = joint_fit()
    return requoted(fit, fit.quotes.with_vols(fit.quotes.vol + size * np.isin(fit.quotes.labels, labels)))


def smiles_of(quotes):
    rows = np.flatnonzero(quotes.kind == "swaption")
    names = np.array([label.rpartition(" ")[0] for label in quotes[rows].labels])
    return [rows[names == name][np.argsort(quotes.strike[rows][names == name])] for name in dict.fromkeys(names)]


def holds_arbitrage(quotes, rows):
    calls = np.asarray(ll.bachelier(0.0, quotes.strike[rows], quotes.vol[rows], quotes.expiry[rows]))
    return np.any(np.diff(np.diff(calls) / np.diff(quotes.strike[rows])) < 0)


@pytest.mark.parametrize("seed", [0, 1, 2, 11])
def test_noisy_quotes_leave_no_butterfly_negative_and_move_only_where_they_hold_an_arbitrage(seed):
    fit = with_noise(seed, 2e-4)
    for build in (lambda strike: ll.Swaption(strike=strike, **SWAPTIONS), lambda strike: ll.Caplet(CAPLETS, strike)):
        marks = on_offsets(fit, build)
        assert np.diff(marks).max() < 0
        assert np.diff(marks, 2).min() > -1e-11
    moves = np.abs(fit.mark_moves_bp)
    assert moves[fit.quotes.relative & (fit.quotes.strike == 0)].max() < 0.002
    faulty = [holds_arbitrage(fit.quotes, rows) for rows in smiles_of(fit.quotes)]
    assert any(faulty)
    for rows, is_faulty in zip(smiles_of(fit.quotes), faulty, strict=True):
        assert moves[rows].max() < (6 if is_faulty else 0.02)


@pytest.mark.parametrize("drop", [25e-4, 35e-4])
def test_a_steep_wing_leaves_no_narrow_butterfly_negative(drop):
    fit = moved("swaption 5Yx2Y ATM-150bp", -drop)
    strikes = ll.forward_rate(fit.model, ll.Swaption("5Y", strike=0.0, tenor="2Y")) + np.arange(-160, -40) * 1e-4
    marks = [ll.price(fit, listed(ll.Swaption(["5Y"], strike=part, tenor=["2Y"]))) for part in np.split(strikes, 2)]
    assert np.diff(np.hstack(marks), 2).min() > -1e-13


@pytest.mark.parametrize("seed", range(3))
def test_digitals_read_a_smooth_residual(seed):
    fit = with_noise(seed, 2e-4)
    caplets, floorlets = (
        on_offsets(fit, lambda strike, kind=kind: kind(CAPLETS, strike))
        for kind in (ll.DigitalCaplet, ll.DigitalFloorlet)
    )
    forwards = np.asarray(ll.forward_rate(fit.model, ll.Caplet(CAPLETS, 0.0)))
    model = np.reshape(ll.price(fit.model, listed(ll.DigitalCaplet(CAPLETS, forwards + OFFSETS[::20]))), (5, -1))
    payout = caplets + floorlets
    np.testing.assert_allclose(payout, payout[:, :1] + 0 * payout, rtol=1e-9)
    assert min(caplets.min(), floorlets.min()) > 0
    assert np.diff(caplets).max() < 0
    assert np.abs((caplets[:, ::20] - model) / payout[:, :1]).max() < 0.03


def test_a_digital_follows_the_skew_of_the_quotes():
    fit = dated_fit()
    tilted = requoted(fit, fit.quotes.with_vols(fit.quotes.vol + 0.03 * (fit.quotes.strike - 0.035)))

    def digital_and_spread(own):
        below, above = ll.price(own, listed(ll.Caplet(["3Y"], np.array([0.0335, 0.0345]))))
        return np.array([ll.price(own, listed(ll.DigitalCaplet(["3Y"], 0.034)))[0], (below - above) / 0.001])

    digital, spread = digital_and_spread(tilted) - digital_and_spread(fit)
    assert digital == about(spread, rel=0.25)
    assert digital < -0.005


def test_a_quote_that_sticks_out_moves_by_the_least_is_named_and_keeps_its_vega():
    label = "swaption 5Yx2Y ATM+100bp"
    fit = moved(label, 20e-4)
    row = fit.quotes.labels.index(label)
    with pytest.warns(ll.AccuracyWarning, match=r"hold an arbitrage, so . of 173 .* 5Yx2Y ATM\+100bp \(-\d"):
        moves = fit.mark_moves_bp
    (smile,) = (rows for rows in smiles_of(fit.quotes) if row in rows)
    assert np.abs(np.delete(moves, smile)).max() < 1e-3
    for share, is_faulty in ((0.95, True), (1.0, False)):
        assert holds_arbitrage(fit.quotes.with_vols(fit.quotes.vol + share * 1e-4 * moves), smile) == is_faulty
    forward = ll.forward_rate(fit.model, ll.Swaption(["5Y"], strike=0.0, tenor=["2Y"]))
    trade = ll.Swaption(["5Y"], strike=forward + 0.01, tenor=["2Y"])
    assert vol_bp(fit.model, trade, ll.price(fit, listed(trade)))[0] == about(
        1e4 * fit.quotes.vol[row] + moves[row], abs=0.01
    )
    vega = ll.market_vega(fit, listed(trade))
    assert np.abs(np.delete(vega.values, row)).sum() < 1e-3 * vega.total


def test_wings_from_another_source_move_to_meet_the_money():
    quotes = joint_fit().quotes
    money = quotes.relative & (quotes.strike == 0)
    fit = moved(np.array(quotes.labels)[money], 8e-4)
    screened = screen(fit.model, fit.quotes, 3.0, True, padded=True)
    assert (screened.reasons[money] == "").all()
    assert "the wings keep their shape and move to meet them" in screened.notes[0]
    fitted_moves = 1e4 * (screened.spread(screened.vols) - fit.quotes.vol)
    faulty = [holds_arbitrage(fit.quotes, rows) for rows in smiles_of(fit.quotes)]
    assert 0 < sum(faulty) < 15
    for rows, is_faulty in zip(smiles_of(fit.quotes), faulty, strict=True):
        for moves in (fit.mark_moves_bp, fitted_moves):
            np.testing.assert_allclose(moves[rows], 8 * is_faulty * ~money[rows], atol=0.5 if is_faulty else 0.02)


def test_a_quote_at_the_money_is_judged_by_its_neighbours():
    expiries, tenors = (own.ravel() for own in np.meshgrid([1.0, 2, 5], [1.0, 5, 10]))
    for row, ratio, is_outlier in ((4, 1.1, False), (4, 1.3, True), (1, 0.5, True), (0, 0.5, False), (0, 10, True)):
        vols = np.where(np.arange(9) == row, ratio, 1.0)
        assert np.flatnonzero(off_the_matrix(expiries, tenors, vols)).tolist() == [row] * is_outlier


def test_noise_in_a_far_wing_does_not_scale_a_residual_down():
    knots = np.array([-0.02, 0.0, 0.02, 0.04])
    residual = Cubics(knots, np.array([0.0, 0.0, 5e-4, 1e-3, 1e-3])[:, None] * np.eye(4)[0])

    def kept(deviation):
        """Of a smile whose bend at the last knots is wild, though it leaves the model's own density positive."""
        offsets = knots[:-1, None] + np.linspace(0, 0.02, 9)
        wild = offsets > 0.039
        bend = np.where(wild, -1e4, 0.0)
        slope = np.where(wild, (1 + np.sqrt(1 + 1e4 * deviation)) * deviation / 0.04, 0.0)
        smile = ProbedSmile(offsets, Shape(np.full((3, 9), deviation), slope, bend), np.ones((1, 1)))
        return without_arbitrage(smile, residual, np.array(-1e-9))[-1, 0] / 1e-3

    assert kept(0.02) < 0.5
    assert kept(0.007) == 1


def test_a_mark_that_rests_on_an_outlier_says_so(tmp_path):
    fit = moved("swaption 2Yx5Y ATM", 0.008)
    reasons = screen(fit.model, fit.quotes, 3.0, True, padded=True).reasons
    assert dict(zip(fit.quotes[reasons != ""].labels, reasons[reasons != ""], strict=True)) == {
        "swaption 2Yx5Y ATM": "is an outlier among the quotes at the money"
    }
    fit = dataclasses.replace(fit, reasons=reasons)
    trades = ll.Swaption(["2Y", "2Y", "5Y", "2Y"], strike=[0.037, 0.052, 0.037, 0.036], tenor=["5Y", "5Y", "2Y", "2Y"])
    for verb in (ll.price, ll.market_vega, lambda own, book: ll.explain_pnl(own, own, book)):
        with pytest.warns(ll.AccuracyWarning, match=r"1 of 4 marks \(trade 0\) rest on a quote that was left out"):
            verb(fit, listed(trades))

    caps = dated_fit()
    outlier = np.array(caps.quotes.labels) == "cap 5Y 3.50%"
    ll.save(
        dataclasses.replace(caps, reasons=np.where(outlier, "is an outlier in its smile", "")), tmp_path / "fit.json"
    )
    (tmp_path / "book.csv").write_text("name,type,end,strike\nnear,cap,5Y,3.4%\nfar,cap,10Y,3.5%\n")
    assert "1 of 2 marks (near) rest on a quote" in run("risk", tmp_path / "fit.json", tmp_path / "book.csv").stderr


@pytest.mark.long
def test_a_warm_refit_follows_the_quotes_and_leaves_the_correlation_where_it_was():
    market = dated_fit().model
    quotes = ll.read_swaptions(EXAMPLES / "synthetic-cube.csv", explain=None)
    noisy = quotes.with_vols(quotes.vol + np.random.default_rng(0).normal(2e-4, 1e-4, len(quotes)))
    with warnings.catch_warnings(action="ignore", category=ll.AccuracyWarning):
        first = ll.calibrate(market, quotes)
        held, free = (ll.calibrate(market, noisy, start=first, tolerance=own) for own in (None, 1e-3))

    def wandering(fit):
        return np.linalg.norm([fit.parameters[name] - first.parameters[name] for name in ("slope", "bend")])

    assert held.converged
    assert held.rmse_bp < free.rmse_bp + 0.1
    assert wandering(held) < wandering(free) / 3

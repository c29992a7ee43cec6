"""Scenario sets, checked from their written files with plain means."""

import csv
import functools
import json
import sys
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from support import EXAMPLES, TODAY, about, run, solvable_model

import levylibor_jax as ll
from levylibor_jax.engines.paths.spot.balance import CHUNK, balanced_normals
from levylibor_jax.engines.paths.spot.jumps import jump_sizes, poisson_counts
from levylibor_jax.report.scenarios import _share
from levylibor_jax.runtime.workspace import Workspace

INDICES = {"equity": ll.TotalReturn(0.2, -0.4), "property": ll.TotalReturn(0.1, 0.3), "index_correlation": 0.5}
FLAGS = ("--equity-vol", "20%", "--equity-correlation", -0.4, "--property-vol", "10%", "--property-correlation", 0.3)
FLAGS += ("--index-correlation", 0.5, "--horizon", "5Y")


@functools.cache
def smile_model():
    """Two curves, jumps with a skew, and a clock."""
    factors = [ll.Brownian(0.1), ll.CGMY(0.4, 9, 6, 0.3)]
    loadings = np.stack([np.linspace(1.1, 0.7, 10), np.linspace(0.5, 0.3, 10)])
    terms = {"shift": 0.04, "spreads": 0.002, "clock": ll.Clock(0.2, 0.5), "flat_vol_above": 0.5}
    return ll.LevyLiborModel(np.arange(11.0), np.linspace(0.025, 0.035, 10), 1.0, factors, loadings, **terms)


def drawn(model=None, trials=512, seed=0, **terms):
    return ll.scenarios(model or smile_model(), "5Y", ll.MonteCarlo(trials, seed), **INDICES | terms)


def distances(samples, expected):
    return np.abs(samples.mean(0) - expected) / (samples.std(0) / len(samples) ** 0.5 + 1e-9)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("set")
    ll.save(smile_model(), folder / "model.json")
    result = run("scenarios", folder / "model.json", *FLAGS, "--paths", 20_000, "--out", folder / "set.csv", "--json")
    assert result.exit_code == 0, result.stderr
    return folder, json.loads(result.stdout)


def test_from_the_file_alone_each_deflated_asset_is_a_martingale(written):
    table = pd.read_csv(written[0] / "set.csv")
    bonds = [f"zcb_{years}Y" for years in range(1, 6)]
    assert list(table) == ["trial", "time", "deflator", "cash", *bonds, "equity", "property"]
    np.testing.assert_allclose(table.deflator * table.cash, 1, atol=1e-13)
    columns = {name: table[name].to_numpy().reshape(20_000, 6) for name in table}
    np.testing.assert_allclose(columns["cash"][:, 1:] * columns["zcb_1Y"][:, :-1], columns["cash"][:, :-1], rtol=1e-9)
    today = np.asarray(smile_model().discounts)
    expected = {name: today[years : years + 6] for years, name in enumerate(bonds, 1)} | {"equity": 1, "property": 1}
    assert distances(columns["deflator"], today[:6]).max() < 4
    assert max(distances(columns["deflator"] * columns[name], own).max() for name, own in expected.items()) < 4


def test_the_validation_passes_and_has_its_page_and_its_figures(written):
    folder, record = written
    assert record["passed"]
    assert {row["tenor"] for row in record["swaptions"]} == {1, 2, 5}
    assert {row["offset_bp"] for row in record["swaptions"]} == {-200, -100, 0, 100, 200}
    assert max(abs(row["set_bp"] - row["model_bp"]) / row["stderr_bp"] for row in record["swaptions"]) < 4
    page = (folder / "set-validation.html").read_text()
    assert (page.count("data:image/png"), "http" in page.replace("base64,", " ").split("<img")[0]) == (4, False)
    assert "vol 20%, correlation -0.4 with the 10Y rate" in page
    with (folder / "set-validation.csv").open() as file:
        rows = list(csv.DictReader(file))
    ratios = [float(row["value"]) for row in rows if row["test"] == "martingale"]
    assert ratios == pytest.approx([row["ratio"] for row in record["martingales"]])
    one_year = 1 / pd.read_csv(folder / "set.csv").query("time == 5").zcb_1Y - 1
    (fan,) = (row for row in record["rates"] if (row["maturity"], row["time"]) == (1, 5))
    assert [fan["95.0%"], fan["negative"]] == pytest.approx([one_year.quantile(0.95), (one_year < 0).mean()], rel=1e-5)


@pytest.mark.parametrize(
    ("spoil", "failure"),
    [
        (
            lambda t: t.assign(deflator=t.deflator * np.exp(-5e-4 * t.time), cash=t.cash * np.exp(5e-4 * t.time)),
            "marti",
        ),
        (lambda t: t.assign(cash=t.cash * 1.0001), "Deflator x cash"),
        (lambda t: t.assign(equity=t.equity * np.exp(0.01 * t.time)), "The worst is equity"),
        (lambda t: t.assign(zcb_5Y=t.zcb_5Y + 0.1 * (t.zcb_5Y - t.groupby("time").zcb_5Y.transform("mean"))), "swapt"),
        (lambda t: t.assign(equity=t.cash * (t.equity / t.cash) ** 0.9), "the vol of equity to 5Y: 18.0%, where 20.0%"),
        (
            lambda t: t.assign(equity=t.cash**2 / t.equity * np.exp(-0.04 * t.time)),
            "the correlation of equity with the",
        ),
    ],
    ids=["drift of 5 bp", "cash", "equity", "vol", "equity's vol", "sign of the correlation"],
)
def test_a_spoilt_set_fails(written, tmp_path, spoil, failure):
    spoil(pd.read_csv(written[0] / "set.csv")).to_parquet(tmp_path / "set.parquet")
    found = ll.validate_scenarios(smile_model(), tmp_path / "set.parquet", **INDICES)
    assert not found.passed
    assert any(failure in text for text in found.failures)


def test_a_set_whose_equity_is_its_cash_fails_with_no_settings_given(written, tmp_path):
    pd.read_csv(written[0] / "set.csv", nrows=6000).eval("equity = cash").to_csv(tmp_path / "set.csv", index=False)
    result = run("validate-scenarios", written[0] / "model.json", tmp_path / "set.csv")
    assert all(said in result.stdout for said in ("FAILS", "the vol of equity to 5Y: 0.0%", "--property-vol"))


def test_balance_lowers_the_errors_and_the_bands_allow_for_it(written):
    table = pd.read_csv(written[0] / "set.csv").query("time == 5")
    stated = {row["asset"]: row["stderr"] for row in written[1]["martingales"] if row["time"] == 5}
    for name, values in (
        ("deflator", table.deflator / table.deflator.mean()),
        ("equity", table.deflator * table.equity),
    ):
        by_runs = values.to_numpy()[: 39 * 512].reshape(39, 512).mean(1)
        assert stated[name] == pytest.approx(by_runs.std() / 39**0.5, rel=0.35)
        assert stated[name] < 0.7 * values.std() / len(values) ** 0.5


def test_balanced_draws_are_independent_standard_normals_whatever_the_ranks():
    ranks = np.random.default_rng(0).permutation(CHUNK)
    draws = np.asarray(balanced_normals(jax.random.key(0), (20_000, 2), ranks))
    for trial in (0, 77):
        assert scipy.stats.kstest(draws[:, 0, trial], "norm").pvalue > 0.001
        assert abs(np.corrcoef(np.abs(draws[..., trial].T))[0, 1]) < 0.025
    slices = np.sort(np.floor(CHUNK * scipy.special.ndtr(draws[:20, 0])), -1)
    np.testing.assert_array_equal(slices, np.tile(np.arange(CHUNK), (20, 1)))


def test_a_correlation_is_delivered_where_the_rates_vols_have_faded():
    """The 10-year rate then moves as much by rolling down its curve as by new noise."""
    loadings = ll.Knots([1, 5], by_fixing=[1.0, 1.0], fade_after=8, half_life=2)
    slope = np.linspace(0.1, 2, 24) * np.asarray(loadings.on(np.arange(25.0)))
    model = ll.LevyLiborModel(np.arange(25), 0.03, 1.0, [ll.Brownian(0.1)], slope, shift=0.04)
    found = ll.scenarios(model, 13, ll.MonteCarlo(8192), maturities=[10], equity=ll.TotalReturn(0.2, -0.2))
    returns, moves = np.diff(np.log(found.indices["equity"] * found.deflator)), np.diff(found.spot_rates[..., 0])
    assert [np.corrcoef(*own)[0, 1] for own in zip(returns.T, moves.T, strict=True)] == pytest.approx(
        [-0.2] * 13, abs=0.04
    )
    assert np.abs(found._plan.vols.with_rates).max() > 1.5 * 0.2 * 0.2
    with pytest.raises(ll.InputError, match="this model's rates allow a size of"):
        ll.scenarios(model, 13, maturities=[10], equity=ll.TotalReturn(0.2, -0.9))


def test_no_share_is_rounded_up_to_all():
    assert [_share(own) for own in (0.9996, 1.0, 0.953)] == ["99.9%", "100%", "95.3%"]


def test_the_command_says_that_a_set_fails(written, tmp_path):
    ll.save(smile_model().replace(forwards=smile_model().forwards + 5e-4), tmp_path / "other.json")
    result = run("validate-scenarios", tmp_path / "other.json", written[0] / "set.csv", "--report", tmp_path / "v.html")
    assert "FAILS" in result.stdout
    assert "martingale tests fail" in (tmp_path / "v.html").read_text()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: lines[:-2], "trial 3 lacks the times"),
        (lambda lines: lines[:8] + lines[9:], "trial 2 lacks the times"),
        (lambda lines: [lines[0].replace("zcb_2Y", "cpi"), *lines[1:]], "the column 'cpi'"),
        (lambda lines: [*lines[:-1], lines[-1].replace(",", ",x", 1)], "Cannot read"),
        (lambda lines: lines[:1], "no rows"),
        (lambda lines: lines[:7], "one trial"),
        (lambda lines: ["tenor,rate"], "not a scenario set"),
    ],
)
def test_a_damaged_file_is_named(written, tmp_path, spoil, message):
    with (written[0] / "set.csv").open() as file:
        (tmp_path / "set.csv").write_text("".join(spoil([next(file) for _ in range(19)])))
    with pytest.raises(ll.InputError, match=message):
        ll.validate_scenarios(smile_model(), tmp_path / "set.csv")


def test_the_indices_have_their_vols_and_correlations():
    found = drawn(trials=20_000)
    returns = [np.log(found.indices[name][:, 1] * found.deflator[:, 1]) for name in ("equity", "property")]
    assert np.std(returns, 1) == pytest.approx([0.2, 0.1], rel=0.02)
    # The model's rates are nearly one factor, so the 5-year rate stands for the 10-year one.
    correlations = np.corrcoef([*returns, found.spot_rates[:, 1, -1]])
    assert correlations[np.triu_indices(3, 1)] == pytest.approx([0.5, -0.4, 0.3], abs=0.025)


@pytest.mark.smoke
def test_a_seed_gives_the_same_trials_and_a_shocked_curve_shares_their_noise():
    base = drawn()
    np.testing.assert_array_equal(drawn(trials=200).zcb, base.zcb[:200])
    np.testing.assert_array_equal(drawn(devices=jax.devices()[:1]).cash, base.cash)
    assert not np.any(drawn(seed=1).cash[:, -1] == base.cash[:, -1])
    shocked = drawn(smile_model().replace(forwards=smile_model().forwards + 0.01))
    assert np.corrcoef(base.spot_rates[:, -1, 0], shocked.spot_rates[:, -1, 0])[0, 1] > 0.99


def test_monthly_trials_between_tenor_dates_are_those_of_ho_and_lee():
    model = solvable_model("no jumps")
    vol = 2 * 0.2 * 0.02375
    found = ll.scenarios(model, "15M", ll.MonteCarlo(20_000), step="1M", maturities=["1M", "40M"])
    dates = found.times[:, None] + found.maturities
    today = np.exp(np.interp(dates, model.tenor, np.log(model.discounts)))
    assert distances(found.zcb * found.deflator[..., None], today).max() < 4
    deviations = np.std(np.log(found.zcb), 0) / found.maturities
    np.testing.assert_allclose(deviations, vol * np.sqrt(found.times[:, None]) + 0 * dates, rtol=0.02, atol=1e-9)


@pytest.mark.long
def test_above_the_level_vols_are_flat_in_both_simulations():
    """The weighted simulation and the trials share no step."""
    free = smile_model()
    flat = free.replace(flat_vol_above=0.036)
    strike = 0.06
    caplet = ll.Caplet(5.0, strike)
    method = ll.MonteCarlo(40_000, frozen_control=False)
    weighted, without = (ll.estimate(own, caplet, method) for own in (flat, free))
    assert weighted.price < 0.75 * without.price
    found = drawn(flat, 60_000)
    payoffs = found.deflator[:, 5] * found.zcb[:, 5, 0] * np.maximum(found.spot_rates[:, 5, 0] + 0.002 - strike, 0)
    assert abs(payoffs.mean() - weighted.price) < 3.5 * np.hypot(payoffs.std() / len(payoffs) ** 0.5, weighted.stderr)
    assert distances(found.deflator * found.zcb[..., -1], np.asarray(flat.discounts[5:])).max() < 4
    assert not ll.diagnose(flat, caplet).reliable
    assert ll.diagnose(flat, caplet).error_bp > 3 * ll.diagnose(free, caplet).error_bp


def test_loadings_halve_after_their_date():
    knots = ll.Knots([1, 5], by_fixing=[1.0, 0.8], fade_after=4, half_life=2)
    plain, faded = (np.asarray(own.on(np.arange(11.0))) for own in (ll.Knots([1, 5], by_fixing=[1.0, 0.8]), knots))
    expected = 0.5 ** (np.array([0, 0, 0, 0, 0, 0.5, 1.5, 2.5, 3.5, 4.5]) / 2)
    np.testing.assert_allclose(faded[:, 0, -1], expected * plain[0, 0, -1])


def test_spot_rates_and_parquet_hold_the_same_set_which_is_never_in_memory(tmp_path, monkeypatch):
    # Each thread may run some chunks ahead of the writer, so the peak would vary with the machine's cores and load.
    monkeypatch.setattr("levylibor_jax.runtime.workspace._forced", Workspace(width=1, threads=1, is_host=True))
    ll.write_scenarios(drawn(), tmp_path / "set.parquet")  # which compiles and imports
    found = drawn(trials=16_000)
    tracemalloc.start()
    ll.write_scenarios(found, tmp_path / "set.parquet", spot_rates=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < found.zcb.nbytes / 3
    table = pd.read_parquet(tmp_path / "set.parquet")
    np.testing.assert_allclose((1 + table.spot_3Y) ** -3, found.zcb[..., 2].ravel())
    assert table.trial.iloc[-1] == 16_000


def test_rates_that_explode_are_refused_and_the_old_file_stays(tmp_path):
    (path := tmp_path / "set.csv").write_text("old")
    wild = smile_model().replace(loadings=60 * smile_model().loadings, flat_vol_above=0.99, shift=0.9)
    with pytest.raises(ll.InputError, match=r"trial \d+ explode .* --long-horizon"):
        ll.write_scenarios(drawn(wild), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--maturities", "1Y,6Y"), "reach 11 years, and the model's grid ends at 10"),
        (("--step", "2Y"), "not a whole number of steps"),
        (("--maturities", "1Y,12M"), "1Y is given twice"),
        (("--maturities", "3Y:1Y"), "whole years upwards"),
        (("--paths", 2_000_000), "over the limit"),
        (("--index-correlation", 0.95), "allow -0.994 to 0.754"),
        (("--out", "set.xlsx"), ".csv or .parquet"),
        (("--out", "set.parquet"), "[parquet]"),
    ],
)
def test_what_cannot_be_drawn_is_refused(written, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    result = run("scenarios", written[0] / "model.json", *FLAGS, *flags)
    assert (result.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert message in result.stderr


_sizes_of = jax.jit(jump_sizes)


@given(st.floats(2, 40), st.floats(2, 40), st.floats(-1, 1.5))
def test_a_few_jump_sizes_keep_a_drivers_moments(left, right, activity):
    driver = ll.CGMY(0.3, left, right, activity)
    sizes, rates, variance = map(np.asarray, _sizes_of(driver))

    def exact(order, sign):
        return (
            0.3
            * scipy.special.gamma(order - activity)
            * (right ** (activity - order) + sign * left ** (activity - order))
        )

    assert variance + rates @ sizes**2 == pytest.approx(exact(2, 1))
    assert rates @ sizes**3 == pytest.approx(exact(3, -1), abs=1e-4 * exact(3, 1))
    assert rates @ sizes**4 == pytest.approx(exact(4, 1), rel=1e-4)


def test_counts_have_the_cumulants_of_poissons():
    means = np.array([0.01, 1.0, 7.9, 8.1, 300.0])
    counts = np.asarray(
        jax.jit(poisson_counts)(np.random.default_rng(0).normal(size=(200_000, 5)), np.tile(means, (200_000, 1)))
    )
    for power in (1, 2, 3):
        assert distances((counts - means * (power > 1)) ** power, means).max() < 4


@pytest.mark.whole
def test_a_shocked_fit_holds_the_vols_and_its_page_names_its_curve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = (
        "--curve",
        EXAMPLES / "synthetic-eiopa.csv",
        "--country",
        "Euro",
        "--caps",
        EXAMPLES / "synthetic-caps.csv",
    )
    result = run("calibrate", *files, "--period", "6M", "--max-maturity", "10Y", "--shock", "up", "--no-plot")
    assert result.stderr.count("Read curve") == 1
    fit = ll.load_fit("model.json")
    base = ll.read_curve(files[1], country="Euro", explain=None)
    assert fit.model.discounts[-1] < base.discount(10.0) / 1.009**10
    cap = ll.Cap("5Y", 0.035)
    assert ll.implied_vol(fit.model, cap, ll.price(fit, cap)) == about(
        fit.quotes.vol[fit.quotes.labels.index("cap 5Y 3.50%")], abs=2e-6
    )
    run("scenarios", "model.json", "--horizon", "1Y", "--maturities", "6M", "--paths", 128)
    page = (tmp_path / "scenarios-validation.html").read_text()
    assert all(said in page for said in (f"<dd>{TODAY}</dd>", "for Euro; shocked up", "no volatility adjustment"))

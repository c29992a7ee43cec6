"""Simulation to a stated standard error, and the wide periods that then stand for later rates."""

import dataclasses
import json
import re

import jax
import numpy as np
import pytest
from support import CAPLET, EXOTICS, light_fit, paper_model, run, solvable_model

import levylibor_jax as ll
from levylibor_jax.engines.paths import pilot
from levylibor_jax.engines.paths.exercise.batches import batches_of
from levylibor_jax.engines.paths.plan import plans_for_rights
from levylibor_jax.engines.paths.terminal.later_rates import fewest_periods, merged
from levylibor_jax.model.libor import bond_shares
from levylibor_jax.model.movable import with_every_loading
from levylibor_jax.trades.resolve import claim_of
from levylibor_jax.valuation.simulated import SimulatedClaims

RULE = ll.LeastSquares(8192)


def drawn(model, product, method):
    simulated = SimulatedClaims(model, [claim_of(product, model)], method)
    return simulated.estimates[0], simulated.paths


def test_options_draw_until_every_price_has_the_error_and_little_longer():
    target = float(ll.estimate(paper_model(), CAPLET, ll.MonteCarlo(40_000)).stderr.max())
    found, paths = drawn(paper_model(), CAPLET, ll.MonteCarlo(stderr=target))
    assert 0.85 * target < found.stderr.max() <= target
    np.testing.assert_allclose(found.price, ll.price(paper_model(), CAPLET, ll.MonteCarlo(paths)), rtol=1e-12)


def test_an_error_that_the_most_paths_do_not_reach_is_warned_of():
    with pytest.warns(ll.AccuracyWarning, match="still over 1e-05 bp of notional for 7 of 7 .* 20,000 paths"):
        ll.estimate(paper_model(), CAPLET, ll.MonteCarlo(20_000, stderr=1e-9))


def test_a_number_of_paths_keeps_its_meaning():
    assert (ll.MonteCarlo().paths, ll.MonteCarlo().stderr) == (100_000, None)
    assert dataclasses.replace(ll.MonteCarlo(5000, stderr=1e-4), key=1).paths == 5000


@pytest.mark.parametrize("stderr", [0, -1e-4, float("nan"), "1bp"])
def test_an_error_that_cannot_be_asked_for(stderr):
    with pytest.raises(ll.InputError, match="stderr is"):
        ll.MonteCarlo(stderr=stderr)


@pytest.mark.parametrize(
    "call",
    [
        lambda method: jax.jit(ll.price)(paper_model(), CAPLET, method),
        lambda method: ll.simulate(paper_model(), method),
        lambda method: ll.validate(paper_model(), None, method),
        lambda method: ll.price_scenarios([paper_model()] * 2, CAPLET, method),
    ],
    ids=["jit", "simulate", "validate", "scenarios"],
)
def test_what_needs_a_number_of_paths_says_so(call):
    with pytest.raises(ll.InputError, match="give MonteCarlo a number of paths"):
        call(ll.MonteCarlo(stderr=1e-4))


@pytest.mark.long
def test_a_solvable_bermudan_has_its_exact_price_and_its_greeks_have_that_value():
    name = next(iter(EXOTICS))
    case = next(case for case in EXOTICS[name] if case["kind"] == "bermudan")
    model = solvable_model(name)
    bermudan = ll.Bermudan(**case["terms"])
    method = ll.MonteCarlo(stderr=0.5e-4, rule=RULE)
    found = ll.estimate(model, bermudan, method)
    assert found.stderr <= 0.5e-4
    assert abs(found.price - case["price"]) < 0.1e-4 + 3 * found.stderr
    assert ll.greeks(model, bermudan, method).value == pytest.approx(float(found.price), rel=1e-12)


def long_model():
    """Its jumps are large, so that the later rates tilt them much."""
    return ll.LevyLiborModel(np.arange(33), 0.05, 1.0, [ll.CGMY(0.3, 8, 6, 0.4)], 0.7)


def test_wide_periods_keep_the_discounts_and_how_the_bonds_move():
    model = with_every_loading(long_model())
    edges = np.array([0, 1, 2, 3, 4, 10, 17, 32])
    wide = jax.device_get(jax.jit(merged)(model, edges))
    np.testing.assert_allclose(wide.discounts, np.asarray(model.discounts)[edges], rtol=1e-13)
    np.testing.assert_allclose(wide.forwards[:4], 0.05, rtol=1e-12)
    moves = [np.asarray(own.loadings[2, 0] * bond_shares(own)) for own in (model, wide)]
    np.testing.assert_allclose(moves[1], np.add.reduceat(moves[0], edges[:-1]), rtol=1e-12)


def test_heavier_jumps_keep_more_periods_and_a_long_trade_all():
    mild, heavy = (long_model().replace(loadings=size) for size in (0.2, 1.2))
    assert fewest_periods(mild, 4, 3.0).size == 9
    assert fewest_periods(heavy, 4, 3.0) is None or fewest_periods(heavy, 4, 3.0).size > 9
    assert fewest_periods(mild, 28, 27.0) is None


def test_a_gaussian_model_keeps_its_wide_periods_from_moving_far():
    normal = ll.LevyLiborModel(np.arange(33), 0.05, 1.0, [ll.Brownian(0.02)], shift=1.0)
    edges = fewest_periods(normal, 7, 6.0)
    assert 0.02 * np.diff(edges).max() * 6**0.5 <= 0.25
    assert edges.size - 1 == 16


@pytest.mark.long
def test_a_price_with_wide_periods_is_that_with_every_rate():
    model = long_model()
    bermudan = ll.Bermudan([1, 2, 3], 4, 0.05, payer=False)
    method = ll.MonteCarlo(stderr=0.05e-4, rule=RULE)
    assert plans_for_rights(model, method, [claim_of(bermudan, model).rights])[0].edges.size < 20
    wide, paths = drawn(model, bermudan, method)
    whole = ll.estimate(model, bermudan, ll.MonteCarlo(paths, rule=RULE))
    assert abs(wide.price - whole.price) < 3 * np.hypot(wide.stderr, whole.stderr) < 0.25e-4


def test_steps_before_the_first_exercise_are_long_only_to_a_standard_error():
    model = long_model()
    claims = [claim_of(ll.Bermudan([2, 3], 4, 0.05), model)]

    def early_steps(method):
        ends = np.union1d(0.0, plans_for_rights(model, method, [claims[0].rights])[0].grid.ends)
        return np.diff(ends[ends <= 2])

    np.testing.assert_allclose(early_steps(ll.MonteCarlo(stderr=1e-4)), [0.25] * 8)
    np.testing.assert_allclose(early_steps(ll.MonteCarlo(1000)), [0.125] * 8 + [0.25] * 4)


def test_a_rule_is_the_same_when_the_pilot_is_drawn_again_for_it(monkeypatch):
    model = long_model()
    rights = claim_of(ll.Bermudan([1, 2, 3], 4, [0.04, 0.06], payer=False), model).rights
    method = ll.MonteCarlo(stderr=0.05e-4, rule=RULE)
    (together,) = batches_of(model, rights, method)
    monkeypatch.setattr(pilot, "_NODES_AT_ONCE", 1)
    (apart,) = batches_of(model, rights, method)
    jax.tree.map(np.testing.assert_array_equal, together.problems[-1].rule, apart.problems[-1].rule)


@pytest.mark.whole
def test_the_summary_of_a_callables_risk_gives_the_noise_of_its_greeks(tmp_path):
    ll.save(light_fit().model, tmp_path / "model.json")
    (tmp_path / "trades.csv").write_text("name,type,expiry,end,strike,notional\nB,bermudan payer,1Y,10Y,3.2%,10m\n")
    summary = " ".join(run("risk", tmp_path / "model.json", tmp_path / "trades.csv").stdout.split())
    assert int(re.search(r"s\.e\. (\d+) total", summary)[1]) <= 500
    assert re.search(r"The largest standard error is \d+\..*Theta: -?\d+ \(s\.e\. \d+\) a day", summary)


@pytest.mark.whole
def test_the_commands_draw_to_half_a_bp_unless_told_otherwise(tmp_path):
    ll.save(light_fit().model, tmp_path / "model.json")
    words = [
        "price",
        tmp_path / "model.json",
        "--product",
        "bermudan-payer",
        "--expiry",
        "1Y",
        "--end",
        "10Y",
        "--json",
    ]

    def stderr(*flags):
        return json.loads(run(*words, *flags).stdout)["prices"][0]["stderr"]

    usual = stderr()
    assert usual <= 0.5e-4
    assert stderr("--stderr-bp", 0.8e4 * usual) <= 0.8 * usual
    assert "--stderr-bp is 0" in run(*words, "--stderr-bp", 0).stderr

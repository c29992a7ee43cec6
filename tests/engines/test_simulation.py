import os
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    CAPLET,
    STRIKES,
    SWAPTION,
    gap_bp,
    paper_model,
    reference_option,
    reference_options,
    rich_model,
    vol_bp,
)

import levylibor_jax as ll
from levylibor_jax.engines.paths.european import estimator

PAPER_BOUNDS = {1: (0.008626, 0.008712), 2: (0.006306, 0.006361), 3: (0.003178, 0.003204), 4: (0.006493, 0.006578)}
PLAIN = {"frozen_control": False, "martingale_controls": False}


def assert_within_errors(result, expected, other_stderr=0.0):
    assert (np.abs(result.price - np.asarray(expected)) <= 4 * np.hypot(result.stderr, other_stderr)).all()


@pytest.mark.parametrize(
    ("name", "index", "frozen"),
    [
        # The paper's cases share their programs.
        pytest.param(name, index, frozen, marks=[] if name.startswith("paper") else pytest.mark.long)
        for kind, frozen in ((None, True), ("caplet", False))
        for name, index in reference_options(kind)
    ],
)
def test_the_reference_simulation(name, index, frozen):
    model, product, option = reference_option(name, index)
    result = ll.estimate(model, product, ll.MonteCarlo(40_000, frozen_control=frozen))
    assert_within_errors(result, option["monte_carlo"], np.array(option["monte_carlo_stderr"]))


@pytest.mark.parametrize("case", PAPER_BOUNDS)
def test_our_interval_overlaps_the_papers(case):
    result = ll.estimate(paper_model(case), CAPLET, ll.MonteCarlo(40_000))
    lower, upper = PAPER_BOUNDS[case]
    assert lower - 1.96 * result.stderr[3] < result.price[3] < upper + 1.96 * result.stderr[3]


def test_deflated_bonds_and_rates_are_martingales():
    model = rich_model()
    paths = ll.simulate(model, ll.MonteCarlo(60_000, key=1))
    claims = [(paths.deflators, model.discounts)]
    claims += [
        (paths.deflators[:, 1:] * rates, model.discounts[1:] * model.forwards)
        for rates in (paths.fixings, paths.compounded)
    ]
    for samples, mean in claims:
        assert (np.abs(samples.mean(0) - mean) <= 4 * samples.std(0) / 60_000**0.5 + 1e-12).all()


def test_without_jumps_prices_are_blacks():
    result = ll.estimate(paper_model(factors=[ll.Brownian(0.3)]), CAPLET, ll.MonteCarlo(200_000, **PLAIN))
    assert_within_errors(result, 1.06**-6 * ll.black(0.06, STRIKES, 0.3, 5))


@pytest.mark.long
def test_other_drivers_agree_with_fourier_on_the_last_rate():
    factors = [ll.NIG(15, -4, 0.15), ll.Merton(1, -0.1, 0.05, 0.05), ll.Kou(1, 0.4, 15, 12)]
    model, caplet = ll.LevyLiborModel([1, 2], 0.06, 0.95, factors), ll.Caplet(1, np.linspace(0.04, 0.08, 5))
    assert_within_errors(
        ll.estimate(model, caplet, ll.MonteCarlo(200_000, frozen_control=False)), ll.price(model, caplet)
    )


@pytest.mark.long
def test_halving_the_step_and_the_threshold_moves_prices_little():
    model = paper_model(3)
    coarse, fine = (ll.estimate(model, CAPLET, ll.MonteCarlo(80_000, refinement=n)) for n in (1, 2))
    assert_within_errors(coarse, fine.price, fine.stderr)
    # At the lowest strike this few paths leave more than 0.1 bp of noise; the benchmark has enough.
    assert np.abs(vol_bp(model, CAPLET, coarse.price) - vol_bp(model, CAPLET, fine.price))[1:].max() < 0.1


@pytest.mark.long
def test_the_95_percent_interval_covers_about_95_percent():
    model = paper_model()
    truth = ll.estimate(model, CAPLET, ll.MonteCarlo(100_000, key=999)).price[3]
    with warnings.catch_warnings(action="ignore", category=ll.AccuracyWarning):
        runs = [ll.estimate(model, CAPLET, ll.MonteCarlo(2048, key, frozen_control=False)) for key in range(200)]
    assert 0.91 <= np.mean([abs(run.price[3] - truth) <= 1.96 * run.stderr[3] for run in runs]) <= 0.985


def test_a_key_reproduces_its_result_and_progress_is_reported():
    shares = []
    first, again, other = (
        ll.estimate(paper_model(), CAPLET, ll.MonteCarlo(40_000, key), progress=shares.append).price
        for key in (jax.random.key(7), 7, 8)
    )
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()
    assert shares[-1] == 1


def test_backward_caplets_agree_with_fourier():
    model, caplets = paper_model(3), ll.Caplet([[5], [9]], STRIKES, backward=True)
    simulated = ll.estimate(model, caplets, ll.MonteCarlo(40_000)).price
    assert gap_bp(model, caplets, simulated, ll.price(model, caplets)) < 0.5
    assert (simulated > ll.price(model, ll.Caplet([[5], [9]], STRIKES))).all()


def test_two_curves_and_a_slower_fixed_leg_agree_with_fourier():
    model, receiver = rich_model(), ll.Swaption(1, 3, [0.005, 0.012, 0.02], payer=False, fixed_every=2)
    result = ll.estimate(model, receiver, ll.MonteCarlo(100_000, frozen_control=False))
    assert_within_errors(result, ll.price(model, receiver), 2e-6)


def ratchet_and_cap(path):
    strikes = jnp.stack([jnp.append(0.06, path.fixings[:-1]), jnp.full(5, 0.06)])
    return jnp.maximum(path.fixings - strikes, 0.0)


def test_a_path_payoff_prices_a_cap_and_a_ratchet():
    model = paper_model()
    result = ll.estimate(model, ll.PathPayoff(ratchet_and_cap), ll.MonteCarlo(40_000))
    each = ll.price(model, ll.Caplet(np.arange(5, 10), 0.06))
    assert abs(result.price[1] - each.sum()) < 4 * result.stderr[1]
    # After the first, each ratchet caplet is nearly a one-year option struck at the money.
    one_year = ll.price(model.replace(tenor=model.tenor - 4), ll.Caplet(1, STRIKES))[3] / model.discounts[1]
    assert result.price[0] == pytest.approx(float(each[0] + one_year * model.discounts[2:].sum()), rel=0.05)


def test_a_strike_that_few_paths_reach_keeps_the_frozen_controls_accuracy():
    model, caplets = paper_model(), ll.Caplet(5, np.append(STRIKES[:5], [0.25, 0.6]))
    with pytest.warns(ll.AccuracyWarning, match="unreliable"):
        result = ll.estimate(model, caplets, ll.MonteCarlo(40_000, key=2))
    # About three paths pay, so a plain average would be some 60% off.
    assert abs(result.price[5] - ll.price(model, caplets)[5]) < 4 * result.stderr[5] < result.price[5]
    assert (result.stderr[6], result.reliable[6]) == (result.price[6], False)


def test_a_plain_price_of_zero_is_believed_only_if_the_rate_has_fixed():
    model = ll.LevyLiborModel([0, 1, 2], 0.06, 1.0, [ll.Brownian(0.2)])
    with pytest.warns(ll.AccuracyWarning, match="unreliable for 1 of 2"):
        result = ll.estimate(model, ll.Caplet([0, 1], 0.15), ll.MonteCarlo(256, **PLAIN))
    assert (result.price.tolist(), result.reliable.tolist()) == ([0, 0], [True, False])


def test_with_a_heavy_right_tail_caplets_agree_with_bounded_floorlets():
    model, strikes = paper_model(factors=[ll.CGMY(0.01, 20, 0.6, 0.5)]), np.linspace(0.05, 0.11, 7)
    with warnings.catch_warnings(action="ignore", category=ll.AccuracyWarning):
        caplets = ll.estimate(model, ll.Caplet(5, strikes), ll.MonteCarlo(40_000))
        floorlets = ll.estimate(model, ll.Floorlet(5, strikes), ll.MonteCarlo(200_000, key=1, **PLAIN))
    assert_within_errors(caplets, floorlets.price + 1.06**-6 * (0.06 - strikes), floorlets.stderr)
    assert not ll.diagnose(model, ll.Caplet(5, strikes)).reliable.any()


def test_a_doubtful_standard_error_warns():
    with pytest.warns(ll.AccuracyWarning, match="unreliable"):
        result = ll.estimate(paper_model(factors=[ll.CGMY(0.02, 20, 0.15, 0.5)]), CAPLET, ll.MonteCarlo(40_000))
    assert not result.reliable.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ll.simulate(paper_model(), ll.MonteCarlo(10**8)), "over the limit"),
        (lambda: ll.estimate(paper_model(), ll.PathPayoff(lambda path: path.fixings[0]), ll.MonteCarlo()), "last axis"),
        (lambda: ll.forward_rate(paper_model(), ll.PathPayoff(ratchet_and_cap)), "needs simulation"),
        (lambda: ll.estimate(paper_model(), ll.Caplet(5, []), ll.MonteCarlo()), "nothing to simulate"),
        (lambda: ll.estimate(paper_model(), SWAPTION, ll.Fourier()), "give MonteCarlo"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ll.InputError, match=message):
        call()


def test_threads_are_those_allowed_and_keep_the_default_device(monkeypatch):
    seen, sums_of_chunk = set(), estimator.sums_of_chunk

    def watched(*arguments, **options):
        seen.add((threading.current_thread().name, jax.config.jax_default_device))
        return sums_of_chunk(*arguments, **options)

    monkeypatch.setattr(estimator, "sums_of_chunk", watched)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    with jax.default_device(device := jax.devices()[0]):
        ll.estimate(paper_model(), CAPLET, ll.MonteCarlo(40_000))
    assert {used for _, used in seen} == {device}
    assert all(name == "MainThread" or name.endswith("_0") for name, _ in seen)


def test_a_new_date_changes_the_draws_of_its_own_stretch_alone():
    """Other draws would move the price by about 1.4 standard errors."""
    model = ll.LevyLiborModel(np.arange(21) / 2, 0.03, 1.0, [ll.Brownian(0.2)])

    def gap(seed):
        alone, both = (
            ll.estimate(model, ll.Caplet([first, 9.0], 0.03), ll.MonteCarlo(2048, seed, **PLAIN))
            for first in (3.0, 3.2)
        )
        return (both.price[1] - alone.price[1]) / alone.stderr[1]

    assert np.sqrt(np.mean([gap(seed) ** 2 for seed in range(20)])) < 0.5

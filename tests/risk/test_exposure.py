"""Exposure and CVA. The tests share one model, one list of times and one set of steps, and so their compiled code."""

import csv
import dataclasses
import functools
import io
import json

import jax
import numpy as np
import pytest
import scipy
from ho_lee import (
    BERMUDAN,
    CREDIT,
    SWAP,
    TIMES,
    VOL,
    assert_within_noise,
    exposure,
    gaussian_model,
    swap_at,
)
from hypothesis import given
from hypothesis import strategies as st
from support import TODAY, run

import levylibor_jax as ll
from levylibor_jax.engines.paths.spot.balance import CHUNK
from levylibor_jax.engines.paths.spot.trials import read_trials
from levylibor_jax.risk.potential_exposure import WeightedValues
from levylibor_jax.runtime.paths import PathRange, over_paths
from levylibor_jax.runtime.workspace import Chunk
from levylibor_jax.support.arrays import gauss_legendre


@functools.cache
def swap_exposure():
    return exposure(SWAP, method=ll.MonteCarlo(50_000), credit=CREDIT, own_credit=ll.Credit(0.006, recovery=0.25))


def test_a_swaps_exposures_on_its_reset_dates_are_swaptions():
    found = swap_exposure()
    resets = slice(2, -1, 2)
    for profile, stderr, payer in ((found.epe, found.epe_stderr, True), (found.ene, found.ene_stderr, False)):
        swaptions = ll.price(gaussian_model(), ll.Swaption(TIMES[resets], 4.0, 0.03, payer=payer))
        assert_within_noise(profile[resets], stderr[resets], swaptions)
    assert found.epe[0] - found.ene[0] == pytest.approx(float(ll.price(gaussian_model(), SWAP)))
    assert found.epe[-1] == found.ene[-1] == 0


@pytest.mark.parametrize("level", [0.95, 0.99])
def test_its_potential_exposure_is_the_gaussian_quantile_under_the_spot_measure(level):
    found = swap_exposure()
    exact = [swap_at(time, VOL * time**0.5 * scipy.special.ndtri([level]))[0] for time in TIMES[2:-1:2]]
    assert_within_noise(found.pfe(level)[2:-1:2], found.pfe_stderr(level)[2:-1:2], exact)
    assert np.all(found.pfe_stderr(level) <= 0.01 * found.pfe(level))


def test_cva_and_dva_are_integrals_of_the_exposure_whatever_the_times():
    """Between its resets the swap is a bond less another, so its exposures are Gaussian integrals."""
    times, widths = gauss_legendre(np.arange(9) / 2, 12)
    z, chances = np.polynomial.hermite_e.hermegauss(150)
    exposures = np.zeros((2, times.size))
    for number, time in enumerate(times):
        reset = np.floor(2 * time) / 2
        # The state at the reset, and now, under the measure of the bond that matures now.
        fixed = VOL * reset**0.5 * z[:, None] - VOL**2 * reset * (time - reset / 2)
        state = fixed + VOL * (time - reset) ** 0.5 * z - VOL**2 * (time - reset) ** 2 / 2
        lengths = np.arange(reset + 0.5, 4.1, 0.5)[:, None, None] - time
        bonds = np.exp(-lengths * (0.03 + state) - VOL**2 * time * lengths * (time + lengths) / 2)
        values = (
            np.exp(0.5 * (0.03 + fixed) + VOL**2 * reset * (reset + 0.5) / 4) * bonds[0]
            - bonds[-1]
            - 0.015 * bonds.sum(0)
        )
        exposures[:, number] = np.exp(-0.03 * time) * np.maximum([values, -values], 0) @ chances @ chances / (2 * np.pi)
    cva, dva = np.sum(exposures * widths * [[0.012], [0.006]] * np.exp(-np.outer([0.02, 0.008], times)), 1)
    found = swap_exposure()
    assert_within_noise([found.cva, found.dva], np.array([found.cva_stderr, found.dva_stderr]), [cva, dva])
    assert found.cva_stderr < 0.006 * cva
    for own in (None, [1.0]):
        again = ll.exposure(gaussian_model(), SWAP, own, ll.MonteCarlo(50_000), credit=CREDIT)
        assert_within_noise(again.cva, again.cva_stderr, cva)


@pytest.mark.parametrize("expiry", [1 / 52, 1 / 6, 2.1])
def test_a_bought_option_for_cash_is_at_risk_until_it_is_settled(expiry):
    option = ll.Swaption(expiry, expiry + 1.5, 0.03, settlement="collateralised cash")
    found = exposure(option, credit=CREDIT)
    price = float(ll.price(gaussian_model(), option))
    assert_within_noise(found.cva, found.cva_stderr, 0.6 * -np.expm1(-0.02 * expiry) * price, slack=0)
    assert found.epe[0] == found.pfe()[0] == pytest.approx(price)
    assert found.epe_stderr[0] == found.pfe_stderr()[0] == 0


def test_a_bermudan_for_cash_leaves_nothing_once_it_is_exercised():
    physical = exposure(BERMUDAN)
    cash = exposure(ll.Bermudan([1, 2, 3], 4.0, 0.03, settlement="collateralised cash"))
    np.testing.assert_allclose(cash.epe[:4], physical.epe[:4])
    assert (cash.pfe()[0], cash.pfe_stderr()[0]) == (cash.epe[0], pytest.approx(cash.epe_stderr[0]))
    assert cash.epe[3] > cash.epe[4] > cash.epe[8] > 0
    assert max(cash.epe[12:].max(), cash.ene.max(), cash.pfe(0.99)[12:].max()) == 0


ENDED_BY_YEAR_THREE = [
    ll.Collar(3.0, 0.04, 0.02, start=0.5),
    ll.DigitalFloorlet(2.5, 0.03),
    ll.Straddle(1.0, 3.0, 0.03),
    ll.Straddle(3.0, 4.0, 0.03, settlement="collateralised cash"),
    ll.CMSSwap(3.0, 1.0, 0.03, start=0.5),
    ll.RangeAccrual(3.0, 0.05, 0.02, start=2.0, observe="3M"),
    ll.Bond(3.0, 0.03),
    ll.CallableBond([1, 2], 3.0, 0.03),
    ll.Cancellable(ll.Swap(3.0, 0.03), [1, 2]),
]


@pytest.mark.parametrize("product", ENDED_BY_YEAR_THREE, ids=lambda own: type(own).__name__)
def test_no_exposure_outlasts_the_last_flow_and_a_short_position_mirrors_a_long_one(product):
    long, short = (exposure(ll.Book([(product, side)])) for side in (1.0, -1.0))
    assert long.epe[11] + long.ene[11] > 0
    assert not np.any([long.epe[12:], long.ene[12:], long.pfe(0.99)[12:], short.pfe(0.99)[12:]])
    np.testing.assert_allclose([short.ene, short.epe], [long.epe, long.ene], atol=1e-12)


def test_the_standard_errors_are_the_scatter_between_seeds():
    runs = [exposure(SWAP, method=ll.MonteCarlo(1000, seed), credit=CREDIT) for seed in range(40)]
    figures = [(own.cva, own.epe[6], own.pfe()[6]) for own in runs]
    errors = [(own.cva_stderr, own.epe_stderr[6], own.pfe_stderr()[6]) for own in runs]
    assert np.std(figures, 0, ddof=1) == pytest.approx(np.mean(errors, 0), rel=0.3)


def test_between_resets_a_term_rate_has_fixed_and_a_compounded_one_has_not():
    """Of one period from 1 to 1.5, halfway through it."""
    legs = [ll.Swap(1.5, 2 * np.expm1(0.015), start=1.0, rate=rate) for rate in (ll.Term(), ll.Compounded())]
    variances = VOL**2 * np.array([0.25, 0.25 + (0.5**3 - 0.25**3) / 3])
    for swap, variance in zip(legs, variances, strict=True):
        found = exposure(swap, method=ll.MonteCarlo(200_000))
        assert_within_noise(found.epe[5], found.epe_stderr[5], np.exp(-0.03) * np.sqrt(variance / 2 / np.pi))
        assert found.epe[6] == 0


def test_a_bermudans_exposure_is_its_price_until_its_first_date_and_then_that_of_its_swap():
    found = exposure(BERMUDAN)
    price = ll.estimate(gaussian_model(), BERMUDAN, ll.MonteCarlo(20_000))
    assert_within_noise(found.epe[:5], np.hypot(found.epe_stderr[:5], price.stderr), price.price)
    assert not found.ene[:5].any()
    assert found.ene[7] > 0
    sold = exposure(ll.Book([(BERMUDAN, -2.0)]))
    np.testing.assert_allclose([sold.ene, sold.epe], [2 * found.epe, 2 * found.ene], atol=1e-12)


def test_a_physical_swaption_turns_into_its_swap_and_a_cash_one_ends():
    physical, cash = (exposure(ll.Swaption(2.0, 4.0, 0.03, settlement=how)) for how in ("physical", "par yield"))
    price = ll.price(gaussian_model(), ll.Swaption(2.0, 4.0, 0.03))
    assert_within_noise(physical.epe[:9], physical.epe_stderr[:9], price)
    assert_within_noise(cash.epe[:8], cash.epe_stderr[:8], price, slack=0.002 * price)
    assert not cash.epe[8:].any()
    # By quadrature over the state at expiry and its move to year 3, under the measure of the bond to year 3.
    grid = scipy.special.ndtri((np.arange(1000) + 0.5) / 1000)
    at_expiry = VOL * 2**0.5 * grid - VOL**2 * 4
    later = (at_expiry[:, None] + VOL * grid - VOL**2 / 2)[swap_at(2.0, at_expiry) > 0].ravel()
    exact = np.exp(-0.09) * np.maximum(-swap_at(3.0, later), 0).sum() / 1e6
    assert_within_noise(physical.ene[12], physical.ene_stderr[12], exact)


def test_a_cap_less_a_floor_less_the_swap_is_nothing():
    cap = ll.Cap(4.0, 0.028, start=0.5)
    book = ll.Book([(cap, 1.0), (ll.Floor(4.0, 0.028, start=0.5), -1.0), (ll.Swap(4.0, 0.028, start=0.5), -1.0)])
    found = exposure(book)
    assert max(found.epe.max(), found.ene.max(), found.pfe(0.99).max()) < 1e-10


def test_a_caps_exposure_is_its_caplets_and_its_quantile_is_their_value_in_that_state():
    found = exposure(ll.Cap(4.0, 0.035, start=0.5), method=ll.MonteCarlo(30_000))
    starts = np.arange(1, 8) / 2
    caplets = np.asarray(ll.price(gaussian_model(), ll.Caplet(starts, 0.035)))
    assert_within_noise(found.epe, found.epe_stderr, (starts + 0.5 > TIMES[:, None]) @ caplets)
    # At year 1 each caplet is a put on a bond.
    waits = np.arange(7) / 2
    bonds = np.exp(-waits * (0.03 + VOL * scipy.special.ndtri(0.95)) - VOL**2 * waits * (1 + waits) / 2)
    deviations = np.maximum(VOL * 0.5 * np.sqrt(waits[:-1]), 1e-12)
    distances = np.log(bonds[:-1] / bonds[1:] / 1.0175) / deviations + deviations / 2
    exact = bonds[:-1] @ scipy.special.ndtr(distances) - 1.0175 * bonds[1:] @ scipy.special.ndtr(distances - deviations)
    assert_within_noise(found.pfe()[4], found.pfe_stderr()[4], exact, slack=0.005 * exact)


@pytest.mark.smoke
def test_a_swap_that_is_cancelled_leaves_nothing():
    found = exposure(ll.Cancellable(ll.Swap(4.0, 0.2), [1, 2, 3]))
    coupons = (0.1 - np.expm1(0.015)) * np.exp([-0.015, -0.03])
    assert_within_noise(found.ene[:3:2], found.ene_stderr[:3:2], [coupons.sum(), coupons[1]], slack=1e-7)
    assert max(found.epe[4:].max(), found.ene[4:].max(), found.pfe()[4:].max()) < 1e-12


@pytest.mark.long
def test_cvas_delta_and_vega_are_those_of_bumps_on_the_same_paths():
    """The sold right is far from optimal for CVA, so most of its part comes from the exercise boundary."""
    book = ll.Book([(BERMUDAN, -1.0), (ll.Swap(4.0, 0.025), 0.7), (ll.Cap(4.0, 0.035, start=0.5), 0.5)])
    cva = functools.partial(exposure, book, method=ll.MonteCarlo(30_000, rule=ll.LeastSquares(2048)), credit=CREDIT)
    found = cva(greeks=True)
    delta = (cva(gaussian_model(rate=0.031)).cva - cva(gaussian_model(rate=0.029)).cva) / 20
    vega = (cva(gaussian_model(vol=1.1 * VOL)).cva - cva(gaussian_model(vol=0.9 * VOL)).cva) / 20
    for ladder, bumped in ((found.cva_delta, delta), (found.cva_vega, vega)):
        assert ladder.total == pytest.approx(bumped, rel=0.04)
        assert 0 < ladder.stderr.sum() < 0.1 * np.abs(ladder.values).sum()
    assert found.cva == pytest.approx(cva().cva)


def test_devices_change_nothing():
    np.testing.assert_allclose(exposure(BERMUDAN, devices=jax.devices()).epe, exposure(BERMUDAN).epe)


@pytest.mark.long
def test_on_real_dates_with_a_smile_what_is_left_today_is_the_price():
    """A seasoned overnight swap, a cancellable CMS leg, and a bond that both parties can end."""
    market = ll.term_structure(ll.Curve([5], [0.85]), index="USD-SOFR", valuation_date=TODAY, max_maturity="4Y")
    model = ll.LevyLiborModel.on(market, [ll.CGMY(0.3, 9, 9, 0.5)], 0.6, shift=0.04, clock=ll.Clock(0.2, 0.5))
    fixings = {str(day): 0.043 for day in np.arange("2025-01-01", TODAY, dtype="datetime64[D]")}
    swap = ll.Swap("2027-01-15", 0.035, start="2025-01-15", fixings=fixings)
    leg = ll.Cancellable(ll.CMSSwap("2Y", "1Y", 0.033), ["6M", "1Y"])
    bond = ll.Bond(
        "2027-05-15",
        0.034,
        issue_date="2025-03-18",
        call_dates=["2026-05-15"],
        put_dates=["2026-05-15"],
        put_price=0.995,
    )
    times = ["0D", "1M", "15M", "2027-05-20"]
    found = ll.exposure(model, ll.Book([(swap, 1.0), (leg, 1.0), (bond, -0.5)]), times, ll.MonteCarlo(4096))
    # From `estimate` on 400,000 paths, with standard errors under 0.04 bp.
    leg_price, bond_price = 0.002238, 0.999483
    expected = float(ll.price(model, swap)) + leg_price - 0.5 * bond_price
    assert_within_noise(found.epe[:2] - found.ene[:2], found.ene_stderr[:2], expected, slack=2e-5)
    assert 0 < found.ene[2] < 0.5 * found.ene[1]
    assert found.epe[3] == found.ene[3] == 0


@given(st.lists(st.floats(0, 0.2), min_size=1, max_size=4), st.floats(0, 0.9))
def test_survival_falls_and_gives_each_spread_back(hazards, recovery):
    times = np.array([1.0, 3.0, 5.0, 10.0])[: len(hazards)]
    spreads = np.cumsum((np.array(hazards) + 1e-6) * np.diff(times, prepend=0)) / times * (1 - recovery)
    credit = ll.Credit(spreads, recovery, times)
    np.testing.assert_allclose(-np.log(credit.survival(times)) * (1 - recovery) / times, spreads, atol=1e-12)
    assert np.all(np.diff(credit.survival(np.arange(15.0))) < 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ll.exposure(gaussian_model(), SWAP, [1, 5]), r"times\[1\] is 5; the model's grid ends at 4"),
        (lambda: ll.exposure(gaussian_model(), SWAP, [2, 1]), "later than the one before"),
        (lambda: ll.exposure(gaussian_model(), SWAP, np.linspace(0, 4, 501)), "over the limit"),
        (lambda: exposure(SWAP, method=ll.MonteCarlo(10**7)), "paths x times is over the limit"),
        (lambda: exposure(ll.Caplet(1.0, np.linspace(0, 0.1, 2001))), "2,001 trades with options"),
        (lambda: exposure(SWAP, method=ll.MonteCarlo(stderr=1e-4)), "number of paths"),
        (lambda: exposure(SWAP, greeks=True), "need the counterparty's credit"),
        (lambda: jax.grad(lambda x: exposure(ll.Swap(4.0, x)).epe[1])(0.03), "greeks=True"),
        (lambda: swap_exposure().pfe(99), "such as 0.99"),
        (lambda: ll.Credit(120), "0.01 for 100 bp"),
        (lambda: ll.Credit([0.05, 0.01], times=["1Y", "2Y"]), "survival would rise"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ll.InputError, match=message):
        call()


@pytest.mark.parametrize("side", [1, -1])
def test_the_weight_that_exploding_paths_lose_counts_at_their_end_of_the_values(side):
    values = np.linspace(0, 1, 10_000)
    found = WeightedValues(side * values, 1.0 * (values < 0.96), 1.0)
    assert found.explosion_chance == pytest.approx(0.04)
    for level in (0.1, 0.5, 0.95):
        assert found.quantiles(level)[0] == pytest.approx(np.quantile(side * values, level), abs=1e-3)
    assert not np.isfinite(found.quantiles(0.5 + side * 0.48)[0])
    with pytest.warns(ll.AccuracyWarning, match="rates explode, with a chance of up to 4.0%"):
        dataclasses.replace(swap_exposure(), _distributions=[found] * TIMES.size).pfe()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*rates explode")
def test_where_rates_explode_the_potential_exposure_is_that_of_equally_weighted_trials():
    model = ll.LevyLiborModel(np.arange(25), 0.05, 1.0, [ll.CGMY(0.25, 8, 4, 0.3)], 1.0, 0.02)
    found = ll.exposure(model, ll.Swap(24.0, 0.05), [20.0], ll.MonteCarlo(16_384))
    trials = ll.scenarios(model, 20, ll.MonteCarlo(128), maturities=[1, 2, 3, 4])
    # The set itself refuses trials that explode.
    bonds = over_paths(read_trials, trials._plan, PathRange(trials._key, 0, 96 * CHUNK, Chunk(CHUNK))).by_path[1][-1].T
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.where(np.all(bonds < 1.5, 1), 1 - bonds[:, -1] - 0.05 * bonds.sum(1), 1.0)
    assert found._distributions[0].explosion_chance > 0.02
    for level in (0.5, 0.9, 0.95):
        assert np.mean(values < found.pfe(level) - 1e-3) == pytest.approx(level, abs=0.015)


TRADES = """\
name,counterparty,type,end,strike,notional,fixed period
one,<b>A,payer swap,4Y,3%,2m,6M
two,=B,payer swap,4Y,3%,1m,6M
three,<b>A,receiver swap,4Y,3%,1m,6M
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ll.save(gaussian_model(), "model.json")

    def with_trades(*flags, trades=TRADES):
        (tmp_path / "trades.csv").write_text(trades)
        return run("exposure", "model.json", "trades.csv", "--paths", 50_000, *flags)

    return with_trades


@pytest.mark.whole
def test_the_command_nets_within_each_set_and_keeps_names_as_text(command, tmp_path):
    flags = ("--spread", "120bp", "--spread", "=B=1Y:240bp,5Y:240bp", "--recovery", "=B=0.4")
    record = json.loads(command(*flags, "--json", "--report", "page.html").stdout)
    first, second = record["netting_sets"]
    assert (first["name"], second["name"]) == ("<b>A", "=B")
    for own in (first, second):
        assert [row["epe"] for row in own["profile"]] == pytest.approx(1e6 * swap_exposure().epe, abs=1e-6)
    assert first["cva"] == pytest.approx(1e6 * swap_exposure().cva)
    assert second["cva"] == pytest.approx(2 * first["cva"], rel=0.05)
    page = (tmp_path / "page.html").read_text()
    assert (page.count("data:image/png"), "<b>A" in page, "wrong-way risk are left out" in page) == (2, False, True)
    rows = list(csv.DictReader(io.StringIO(command(*flags, "--greeks", "--csv").stdout)))
    assert {row["netting_set"] for row in rows} == {"<b>A", "'=B"}
    assert {row["figure"] for row in rows} == {
        "epe",
        "ene",
        "pfe",
        "effective_ee",
        "effective_epe",
        "cva",
        "cva_delta",
        "cva_vega",
    }


@pytest.mark.parametrize(
    ("flags", "trades", "message"),
    [
        (("--spread", "=B=1%"), TRADES, "'<b>A' has no credit spread"),
        (("--spread", "C=1%"), TRADES, "'C', which is no netting set"),
        ((), TRADES.replace("=B", ""), "row 3: it has no 'counterparty'"),
        ((), TRADES.replace("name", "netting set").replace("two", "one"), "holds trades with '<b>A' and with '=B'"),
        (("--level", "99"), TRADES, "--level is '99'"),
    ],
)
def test_the_command_refuses_what_it_would_have_to_guess(command, flags, trades, message):
    result = command(*flags, trades=trades)
    assert (result.exit_code, message in result.stderr) == (1, True)


@pytest.mark.parametrize(
    "small", [ll.Swap(3.9, 0.03, start=0.37), ll.Swaption(0.03, 3.1, 0.03)], ids=["swap", "swaption"]
)
def test_a_trade_of_one_dollar_leaves_the_paths_of_the_others(small):
    alone, both = (exposure(ll.Book([(BERMUDAN, 1e8), *more]), credit=CREDIT) for more in ([], [(small, 1.0)]))
    assert both.cva == pytest.approx(alone.cva, rel=1e-4)
    np.testing.assert_allclose(both.epe, alone.epe, atol=0.1 * alone.epe_stderr.max())


@pytest.mark.long
@pytest.mark.parametrize("backward", [False, True])
def test_a_caplet_that_is_read_within_steps_keeps_its_value(backward):
    caplet = ll.Caplet(2.37, 0.03, end=2.62, backward=backward)
    found = exposure(caplet, method=ll.MonteCarlo(200_000, rule=ll.LeastSquares(2048)))
    price = float(ll.price(gaussian_model(), caplet))
    assert_within_noise(found.epe[1], found.epe_stderr[1], price, slack=0.004 * price)
    assert found.epe_stderr[1] < 0.002 * price

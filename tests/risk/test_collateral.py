"""Exposure under a collateral agreement, by trade, and with new trades."""

import functools
import json
import math

import numpy as np
import pytest
import scipy
from ho_lee import BERMUDAN, CREDIT, METHOD, SWAP, TIMES, VOL, assert_within_noise, exposure, gaussian_model, swap_at
from support import run

import levylibor_jax as ll

FULL = ll.Collateral()
LAG = 14 / 365
CAP = ll.Cap(4.0, 0.035, start=0.5)
OURS = ll.Credit(0.006, recovery=0.25)
BOOK = ll.Book([(BERMUDAN, -1.0), (ll.Swap(4.0, np.array([0.025, 0.033])), np.array([0.9, -0.2])), (CAP, 0.5)])


@functools.cache
def collateralised_swap():
    return exposure(SWAP, method=ll.MonteCarlo(50_000), credit=CREDIT, collateral=FULL)


def bonds_at(time, maturities, state):
    lengths = np.reshape(maturities - time, (-1, *[1] * np.ndim(state)))
    return np.exp(-lengths * (0.03 + state) - VOL**2 * time * lengths * (time + lengths) / 2)


def test_between_payments_a_swaps_exposure_is_bacheliers_over_the_margin_period():
    found = collateralised_swap()
    for place in range(1, 14, 2):
        time = TIMES[place]
        pays = np.arange(time + 0.25, 4.1, 0.5)
        flows = -0.015 - 1.0 * (pays == 4) + np.exp(0.015) * (pays == pays[0])
        delta = abs(flows * np.exp(-0.03 * pays) @ (pays - time + LAG / 2))
        bachelier = delta * VOL * np.sqrt(LAG / 2 / np.pi)
        assert [found.epe[place], found.ene[place]] == pytest.approx([bachelier] * 2, rel=0.03)
    assert found.epe[0] == found.ene[0] == 0


def test_a_payment_in_the_margin_period_makes_a_spike_and_cva_counts_it():
    """After the last payment nothing is left but the collateral, which is that payment."""
    found = collateralised_swap()
    last_coupon = 0.5 * VOL * 3.5**0.5 * np.exp(-0.105)
    assert found.epe[-1] + found.ene[-1] == pytest.approx(last_coupon * np.sqrt(2 / np.pi), rel=0.02)
    times = (np.arange(416) + 0.5) / 104
    dense = ll.exposure(gaussian_model(), SWAP, times, ll.MonteCarlo(4096), collateral=FULL)
    integral = 0.012 * (np.exp(-0.02 * times) @ dense.epe / 104 + np.exp(-0.08) * found.epe[-1] * LAG)
    assert found.cva == pytest.approx(integral, rel=0.015)


def test_the_view_without_collateral_is_the_plain_exposure():
    view, plain = collateralised_swap().uncollateralised, exposure(SWAP, method=ll.MonteCarlo(50_000))
    assert_within_noise(view.epe, np.hypot(view.epe_stderr, plain.epe_stderr), plain.epe)
    assert plain.uncollateralised is None


@pytest.mark.parametrize("threshold", [math.inf, 1e3])
def test_a_threshold_that_is_never_reached_changes_nothing(threshold):
    plain = exposure(SWAP, credit=CREDIT)
    found = exposure(SWAP, credit=CREDIT, collateral=ll.Collateral(threshold))
    np.testing.assert_array_equal([found.epe, found.ene, found.pfe()], [plain.epe, plain.ene, plain.pfe()])
    assert found.cva == plain.cva


def test_each_term_moves_the_exposure_its_own_way():
    def with_terms(**terms):
        return exposure(SWAP, credit=CREDIT, own_credit=OURS, collateral=ll.Collateral(**terms))

    full, partial = with_terms(), with_terms(threshold=0.01)
    assert full.cva < partial.cva < with_terms(threshold=0.02).cva < exposure(SWAP, credit=CREDIT).cva
    assert with_terms(threshold=0.006, minimum_transfer=0.004).cva == pytest.approx(partial.cva)
    one_way = with_terms(own_threshold=math.inf)
    assert one_way.cva < full.cva
    assert one_way.dva > 3 * full.dva
    assert with_terms(independent_amount=0.01).cva < 0.2 * full.cva
    assert with_terms(independent_amount=-0.01).epe[0] == pytest.approx(0.01)


def test_with_no_margin_period_the_exposure_stops_at_the_threshold():
    found = exposure(SWAP, method=ll.MonteCarlo(50_000), collateral=ll.Collateral(0.01, margin_period=0))
    assert found.pfe(0.99)[1:14] == pytest.approx(0.01)
    # At a reset it is a spread of two options on the swap's value.
    state = VOL * 2**0.5 * scipy.special.ndtri((np.arange(4000) + 0.5) / 4000) - 2 * VOL**2
    assert_within_noise(found.epe[8], found.epe_stderr[8], np.exp(-0.06) * np.clip(swap_at(2.0, state), 0, 0.01).mean())


def test_a_caps_exposure_is_that_of_its_exact_values():
    def value(time, state):
        starts = np.arange(1.5, 4, 0.5)
        opening, closing = (bonds_at(time, own, state) for own in (starts, starts + 0.5))
        deviations = (VOL * 0.5 * np.sqrt(starts - time))[:, None, None]
        distances = np.log(opening / closing / 1.0175) / deviations + deviations / 2
        return np.sum(
            opening * scipy.special.ndtr(distances) - 1.0175 * closing * scipy.special.ndtr(distances - deviations), 0
        )

    normals = scipy.special.ndtri((np.arange(400) + 0.5) / 400)
    earlier = VOL * (1.25 - LAG) ** 0.5 * normals[:, None] - (1.25 * VOL) ** 2 / 2
    moves = value(1.25, earlier + VOL * LAG**0.5 * normals) - np.exp(LAG * (0.03 + earlier)) * value(
        1.25 - LAG, earlier
    )
    found = exposure(CAP, method=ll.MonteCarlo(30_000), collateral=FULL)
    assert found.epe[5] == pytest.approx(np.exp(-0.0375) * np.maximum(moves, 0).mean(), rel=0.03)


@pytest.mark.parametrize(
    "collateral", [None, FULL, ll.Collateral(0.004, independent_amount=0.001)], ids=["none", "full", "partial"]
)
def test_the_trades_shares_add_up(collateral):
    found = exposure(BOOK, credit=CREDIT, own_credit=OURS, collateral=collateral)
    assert [found.cva_by_trade.sum(), found.dva_by_trade.sum()] == pytest.approx([found.cva, found.dva])
    assert np.sign(found.cva_by_trade).tolist() == [-1, 1, -1, 1]
    assert np.all((found.cva_by_trade_stderr > 0) & (found.cva_by_trade_stderr < 0.05 * found.cva))
    assert found.to_frame(list("abcd")).loc["b", "dva"] == found.dva_by_trade[1]


@pytest.mark.parametrize("collateral", [None, FULL], ids=["none", "full"])
def test_small_new_trades_change_cva_by_their_shares(collateral):
    new = ll.Book([(ll.Swap(3.0, 0.03, payer=False), 1e-4), (BERMUDAN, 2e-4), (CAP, 1e-4)])
    found = exposure(BOOK, credit=CREDIT, collateral=collateral, added=new)
    change = found.changes["cva"]
    assert change.value == pytest.approx(found.with_added.cva - found.cva)
    assert_within_noise(change.value, change.stderr / 3, found.with_added.cva_by_trade[4:].sum(), slack=0)
    assert change.stderr < 1e-3 * found.cva_stderr


@pytest.mark.parametrize("collateral", [None, FULL], ids=["none", "full"])
def test_a_long_trade_of_one_dollar_leaves_cva(collateral):
    book = [(ll.Bermudan([1, 1.5, 2], 2.5, 0.03), 1e8), (ll.Cap(2.0, 0.03, start=0.5), -1e8)]
    small = [(ll.Swap(3.9, 0.03, start=0.37), 1.0), (CAP, 1.0)]
    alone, both = (exposure(ll.Book(book + more), credit=CREDIT, collateral=collateral) for more in ([], small))
    assert both.cva == pytest.approx(alone.cva, rel=1e-4)


def test_funding_is_cva_with_no_defaults_and_effective_exposure_never_falls():
    tiny = 1e-7
    credits = {"credit": ll.Credit(tiny, 0.0), "own_credit": ll.Credit(tiny, 0.0)}
    found = exposure(SWAP, funding_spread=0.005, **credits)
    assert [found.funding_cost, found.funding_benefit] == pytest.approx(
        0.005 / tiny * np.array([found.cva, found.dva]), rel=1e-5
    )
    assert exposure(SWAP, funding_spread=0.005, credit=CREDIT).funding_cost < 0.98 * found.funding_cost
    highest = np.maximum.accumulate(found.epe * np.exp(0.03 * TIMES))
    assert found.effective_ee == pytest.approx(highest)
    assert found.effective_epe == pytest.approx(highest[1:5].mean())
    assert 0 < found.effective_epe_stderr < 0.02 * found.effective_epe


@pytest.mark.long
def test_cvas_greeks_with_collateral_are_those_of_bumps():
    method = ll.MonteCarlo(30_000, rule=ll.LeastSquares(8192))
    cva = functools.partial(exposure, BOOK, method=method, credit=CREDIT, collateral=ll.Collateral(0.002))
    found = cva(greeks=True)
    delta = (cva(gaussian_model(rate=0.0303)).cva - cva(gaussian_model(rate=0.0297)).cva) / 6
    vega = (cva(gaussian_model(vol=1.1 * VOL)).cva - cva(gaussian_model(vol=0.9 * VOL)).cva) / 20
    for ladder, bumped in ((found.cva_delta, delta), (found.cva_vega, vega)):
        assert_within_noise(ladder.total, np.linalg.norm(ladder.stderr), bumped, slack=0)
        assert np.linalg.norm(ladder.stderr) < 0.05 * bumped
    plain = cva()
    assert (found.cva, found.pfe()) == (pytest.approx(plain.cva), pytest.approx(plain.pfe()))


@pytest.mark.filterwarnings("ignore:The exposure leaves out")
def test_futures_are_left_out_by_name():
    book = ll.Book([(SWAP, 1.0), (ll.Future(1.0, 1.5, 0.9), 5.0)])
    with pytest.warns(ll.AccuracyWarning, match=r"leaves out the futures \(1\)"):
        found = exposure(book, credit=CREDIT)
    np.testing.assert_allclose(found.epe, exposure(SWAP, credit=CREDIT).epe)
    assert found.cva_by_trade == pytest.approx([found.cva, 0])
    assert exposure(book.products[1], credit=CREDIT, collateral=FULL).cva == 0


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"threshold": -1}, "threshold is -1"),
        ({"own_minimum_transfer": math.nan}, "own_minimum_transfer is nan"),
        ({"margin_period": 10}, "up to a year"),
        ({"margin_period": "10"}, "give its unit"),
        ({"independent_amount": math.inf}, "independent_amount"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(ll.InputError, match=message):
        ll.Collateral(**terms)


TRADES = """\
name,counterparty,type,end,strike,notional,fixed period
one,A,payer swap,4Y,3%,2m,6M
two,B,payer swap,4Y,3%,1m,6M
three,A,receiver swap,4Y,3%,1m,6M
"""
SETS = """\
Counterparty,Spread (bp),Recovery,Threshold (k),MTA,Margin period (business days),Rating
A,120,40%,6,4k,10,AA
B,120,,,,,B
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ll.save(gaussian_model(), "model.json")
    (tmp_path / "trades.csv").write_text(TRADES)
    (tmp_path / "new.csv").write_text("\n".join(TRADES.splitlines()[::3]))

    def with_sets(*flags, sets=SETS):
        (tmp_path / "sets.csv").write_text(sets)
        return run(
            "exposure", "model.json", "trades.csv", "--paths", METHOD.paths, "--netting-sets", "sets.csv", *flags
        )

    return with_sets


@pytest.mark.whole
def test_the_command_takes_a_sheet_of_netting_sets_and_new_trades(command, tmp_path):
    flags = ("--by-trade", "--add", "new.csv", "--funding-spread", "50bp")
    first, second = json.loads(command(*flags, "--json", "--report", "page.html").stdout)["netting_sets"]
    assert first["cva"] == pytest.approx(1e6 * exposure(SWAP, credit=CREDIT, collateral=ll.Collateral(0.01)).cva)
    assert second["cva"] == pytest.approx(1e6 * exposure(SWAP, credit=CREDIT).cva)
    assert {own["name"]: own["cva"] for own in first["trades"]} == pytest.approx(
        {"one": 2 * first["cva"], "three": -first["cva"]}
    )
    assert first["cva_change"] == pytest.approx(-first["cva"])
    assert "cva_change" not in second
    page = (tmp_path / "page.html").read_text()
    assert all(
        said in page for said in ("threshold 6,000; minimum transfer 4,000; margin period 10BD", "120 bp", "40%")
    )
    assert all(
        said in command(*flags).stdout for said in ("no collateral", "Peaks", "the new trades add", "both parties pay")
    )


@pytest.mark.parametrize(
    ("flags", "sets", "message"),
    [
        ((), SETS.replace("B,120,,,,,B\n", ""), "no row for the netting set 'B'"),
        ((), SETS.replace(" (bp)", ""), "column of spread has no unit"),
        ((), SETS.replace(" (business days)", ""), "which days it counts"),
        ((), SETS.replace("Rating", "Haircut"), "'Haircut' holds"),
        ((), SETS.replace(",6,", ",-6,"), "threshold is -6000.0; give an amount of 0 or more (netting set 'A')"),
        (("--threshold", "A=1m"), SETS, "given twice for A"),
        (("--threshold", "1,000"), SETS, "write an amount as"),
    ],
)
def test_the_command_refuses_terms_that_it_would_have_to_guess(command, flags, sets, message):
    result = command(*flags, sets=sets)
    assert (result.exit_code, message in " ".join(result.stderr.split())) == (1, True)

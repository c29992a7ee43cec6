"""Shocks, value at risk, hedges and fair terms."""

import functools
import io
import json

import numpy as np
import openpyxl
import pytest
from support import TODAY, about, dated_fit, joint_fit, light_fit, requoted, run

import levylibor_jax as ll
from levylibor_jax.risk.shocks import Shocker

pytestmark = pytest.mark.filterwarnings("ignore:The quotes hold an arbitrage")
BP = 1e-4
BOOK = ll.Book(
    [
        (ll.Cap(["6Y", "4Y"], [0.0335, 0.04]), [1e8, -5e7]),
        (ll.Swaption(["30M", "1Y"], strike=[0.03, 0.036], tenor=["4Y", "5Y"]), [-1e8, 2e8]),
    ]
)
TRADES = """\
name,type,expiry,end,strike,notional
=1+1,cap,,6Y,3.35%,100m
<b>payer,payer,1Y,6Y,3.6%,-200m
"""
TENORS = ("1Y", "2Y", "5Y", "10Y")


def bermudan(strike=0.035):
    return ll.Bermudan("2Y", "6Y", strike, every="1Y", payer=False)


def shocked_by_hand(fit, rates=0.0, vols=0.0):
    """The same dynamics on a moved curve, with moved quotes."""
    curve = ll.Curve(fit.model.curve.times, fit.model.curve.discounts * np.exp(-rates * fit.model.curve.times))
    return requoted(fit, fit.quotes.with_vols(fit.quotes.vol + vols), fit.model.replace(curve=curve))


def test_no_shock_moves_nothing():
    found = ll.stress(joint_fit(), BOOK, [ll.Shock()])
    assert not np.any([found.changes, found.stderr])
    assert found.to_frame(list("abcd")).loc[("no move", "c"), "change"] == 0


@pytest.mark.filterwarnings("ignore:.*beyond the quoted strikes")
@pytest.mark.parametrize(("rates", "vols"), [(0.0, 30 * BP), (0.02, 0.0), (-0.02, -15 * BP)])
def test_a_quoted_swaption_is_marked_at_its_shocked_vol(rates, vols):
    fit = joint_fit()
    shocked = Shocker(fit._quoted).fit_under(ll.Shock(rates, vols))
    forward = ll.forward_rate(shocked.model, ll.Swaption("1Y", strike=0.0, tenor="5Y"))
    swaption = ll.Swaption("1Y", strike=forward, tenor="5Y")
    mark = ll.price(fit, swaption) + ll.stress(fit, swaption, ll.Shock(rates, vols)).total[0]
    quoted = fit.quotes.vol[fit.quotes.labels.index("swaption 1Yx5Y ATM")]
    assert ll.implied_vol(shocked.model, swaption, mark) == about(quoted + vols, abs=0.02 * BP)


def test_a_swap_moves_as_on_a_curve_that_is_moved_by_hand():
    fit, swap = joint_fit(), ll.Swap("7Y", 0.03, start="5M")
    by_hand = ll.price(shocked_by_hand(fit, 0.01).model, swap) - ll.price(fit, swap)
    assert ll.stress(fit, swap, ll.Shock(0.01)).total[0] == about(by_hand, rel=1e-10)


def test_small_shocks_give_the_first_order_and_the_gamma():
    """Between quoted maturities a mark follows the model's shape, which a twist of the vols changes a little."""
    shocks = [ll.Shock(sign * 5 * BP) for sign in (1, -1)]
    shocks += [ll.Shock({"2Y": -sign * BP, "10Y": sign * BP}, {"1Yx5Y": sign * BP, "5Y": 0.0}) for sign in (1, -1)]
    found = ll.stress(joint_fit(), BOOK, shocks)
    parallel, twist = (found.total[::2] - found.total[1::2]) / 2
    assert found.first_order[::2].tolist() == [pytest.approx(parallel, rel=2e-3), pytest.approx(twist, rel=0.04)]
    gamma = ll.greeks(joint_fit(), BOOK, gamma=True).curve_gamma
    assert gamma.total == pytest.approx(found.total[:2].sum() / 25, rel=0.03)


def test_a_callables_change_has_the_small_error_of_common_random_numbers():
    fit, simulation = light_fit(), ll.MonteCarlo(4096)
    found = ll.stress(fit, bermudan(), [ll.Shock(10 * BP), ll.Shock(vols=20 * BP)], simulation=simulation)
    moved = ll.estimate(shocked_by_hand(fit, vols=20 * BP), bermudan(), simulation)
    assert found.total[1] == about(moved.price - ll.price(fit, bermudan(), simulation=simulation), rel=0.03)
    assert found.total[0] == pytest.approx(found.first_order[0], rel=0.08)
    assert 0 < found.stderr[0, 0] < moved.stderr


def test_a_vol_that_would_vanish_stops_at_a_floor_by_name():
    with pytest.warns(ll.AccuracyWarning, match=r"\(vols -200 bp\) would leave some quoted vols next to nothing"):
        assert ll.stress(joint_fit(), ll.Cap("6Y", 0.0335), ll.Shock(vols=-0.02)).total[0] < 0


@functools.cache
def history():
    """Sheets of 120 business days of par rates and vols, and the shocks that they give."""
    random = np.random.default_rng(0)
    days = np.busday_offset(TODAY, np.arange(-120, 1))

    def sheet(title, level, size):
        values = level + size * np.cumsum(random.normal(size=(121, 1)) + random.normal(size=(121, 4)) / 3, 0)
        rows = (f"{day},{','.join(f'{x:.4f}' for x in row)}" for day, row in zip(days, values, strict=True))
        return "\n".join([title, f"date,{','.join(TENORS)}", *rows]) + "\n"

    return sheet("Par swap rates in percent", 3.0, 0.06), sheet("Normal vols in bp", 95.0, 1.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ll.save(dated_fit(), "model.json")
    for name, text in zip(("curves.csv", "vols.csv", "trades.csv"), (*history(), TRADES), strict=True):
        (tmp_path / name).write_text(text)
    return tmp_path


def test_a_past_move_of_par_rates_moves_todays_par_rates_so(folder):
    fit = joint_fit()
    shock = ll.read_history(fit.model, "curves.csv", "vols.csv", explain=None)[-1]
    rates, vols = (
        np.diff(np.loadtxt(io.StringIO(own), delimiter=",", skiprows=2, usecols=range(1, 5))[-2:], axis=0)[0]
        for own in history()
    )
    swaps = ll.Swap(list(TENORS[:3]), 0.0)
    moved = Shocker(fit._quoted).fit_under(shock).model
    np.testing.assert_allclose(
        ll.forward_rate(moved, swaps) - ll.forward_rate(fit.model, swaps), rates[:3] / 100, atol=0.1 * BP
    )
    assert (shock.name, list(shock.vols.values())) == (TODAY, pytest.approx(vols * BP))


def test_the_holes_of_a_history_are_named(folder):
    lines = history()[0].splitlines()
    day = lines[50].split(",")[0]
    (folder / "curves.csv").write_text("\n".join([*lines[:50], f"{day},3.1,#N/A,,3.2", *lines[52:]]))
    said = []
    shocks = ll.read_history(joint_fit().model, "curves.csv", "vols.csv", explain=said.append)
    assert len(shocks) == 118
    assert f"with holes: {day}" in said[0]
    assert f"in one sheet alone: {lines[51].split(',')[0]}" in said[-1]


def test_value_at_risk_is_that_of_marking_every_day_and_marks_few(folder):
    shocks = ll.read_history(joint_fit().model, "curves.csv", "vols.csv", explain=None)[:60]
    found = ll.value_at_risk(joint_fit(), BOOK, shocks, 0.96)
    losses = np.sort(-ll.stress(joint_fit(), BOOK, shocks).total)[::-1]
    assert [found.value, found.shortfall] == pytest.approx([losses[2], (losses[0] + losses[1] + 0.4 * losses[2]) / 2.4])
    assert [found.value_by_trade.sum(), found.shortfall_by_trade.sum()] == pytest.approx([found.value, found.shortfall])
    assert [loss for _, loss in found.worst] == pytest.approx(-losses[:3])
    assert found.in_full.sum() < 20


def test_hedges_take_off_the_moves_and_their_sheet_holds_the_same_trades():
    fit = joint_fit()
    found = ll.hedge(fit, BOOK, most=16)
    assert len(found.names) <= 16
    assert all(float(f"{amount:.2g}") == amount for amount in found.notionals)
    random = np.random.default_rng(1)
    shocks = [
        ll.Shock(*(dict(zip(TENORS, BP * random.normal(size=4), strict=True)) for _ in range(2))) for _ in range(6)
    ]
    before, added = (ll.stress(fit, own, shocks).total for own in (BOOK, found.book))
    assert np.abs(before + added).sum() < 0.05 * np.abs(before).sum()
    trades = ll.read_trades(found.to_frame(), fit.model, explain=None)
    np.testing.assert_allclose(
        np.asarray(ll.price(fit, trades.book))[trades.order], ll.price(fit, found.book), atol=1e-3
    )


def test_a_trade_among_the_candidates_is_its_own_hedge():
    swaption = ll.Swaption("1Y", strike=0.036, tenor="5Y")
    found = ll.hedge(joint_fit(), ll.Book([(swaption, 2e7)]), [ll.Swap("5Y", 0.035), swaption])
    assert (found.names, found.notionals.tolist()) == (("candidate 1",), [-2e7])


def test_solve_finds_a_swaps_rate_and_a_caps_strike():
    fit = joint_fit()
    assert ll.solve(fit, lambda strike: ll.Swap("5Y", strike)) == pytest.approx(0.03495, abs=1e-10)
    price = ll.price(fit, ll.Cap("6Y", 0.052))
    assert ll.solve(fit, lambda strike: ll.Cap("6Y", strike), price, guess=0.01) == pytest.approx(0.052, abs=1e-9)
    with pytest.raises(ll.InputError, match="No value gives that price"):
        ll.solve(fit, lambda strike: ll.Swaption("1Y", strike=strike, tenor="5Y"), -0.01)


def test_a_callables_fair_strike_gives_its_price_on_other_paths():
    strike = ll.solve(light_fit().model, bermudan, 0.02, simulation=ll.MonteCarlo(8192))
    found = ll.estimate(light_fit().model, bermudan(strike), ll.MonteCarlo(8192, 1))
    assert abs(found.price - 0.02) < 3.5 * 2**0.5 * found.stderr
    assert 0 < strike.stderr < BP


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ll.Shock(rates=50), "0.001 for 10 bp"),
        (lambda: ll.Shock(vols={"1Y": 0.001, "12M": 0.002}), "give each once"),
        (lambda: ll.stress(joint_fit().model, BOOK), "fit"),
        (lambda: ll.stress(joint_fit(), BOOK, []), "no shocks"),
        (lambda: ll.value_at_risk(joint_fit(), BOOK, [ll.Shock()], 99), "such as 0.99"),
        (lambda: ll.hedge(joint_fit(), BOOK, most=0), "1 or more"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ll.InputError, match=message):
        call()


def test_a_sheet_of_shocks_needs_its_units(tmp_path):
    text = "shock,time,rates (bp),vols (bp)\nup,,50,\ntwist,2Y,-25,5\ntwist,10Y,25,0\n"
    (path := tmp_path / "shocks.csv").write_text(text)
    up, twist = ll.read_shocks(path, explain=None)
    assert (up.name, up.rates, up.vols, twist.rates) == ("up", 0.005, 0, {"2Y": -0.0025, "10Y": 0.0025})
    path.write_text(text.replace(" (bp)", ""))
    with pytest.raises(ll.InputError, match="has no unit"):
        ll.read_shocks(path, explain=None)


@pytest.mark.whole
@pytest.mark.parametrize(
    "command",
    [
        ("stress", "--rates", "-50bp,50bp", "--vols", "1Y:5bp,5Y:0"),
        ("var", "--curves", "curves.csv", "--vols", "vols.csv"),
        ("risk",),
    ],
    ids=lambda own: own[0],
)
def test_a_workbook_and_a_page_keep_names_as_text_and_say_where_they_come_from(folder, command):
    result = run(command[0], "model.json", "trades.csv", *command[1:], "--out", "out.xlsx", "--report", "page.html")
    assert result.exit_code == 0, result.stderr
    cells = [cell for sheet in openpyxl.load_workbook("out.xlsx") for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}
    page = (folder / "page.html").read_text()
    assert "<b>payer" not in page
    assert all(said in page for said in (TODAY, "EUR", "model.json, trades.csv", "Seed", "levylibor "))


@pytest.mark.whole
def test_the_hedge_command_writes_a_sheet_that_risk_reads(folder):
    assert run("hedge", "model.json", "trades.csv", "--out", "hedges.csv", "--report", "page.html").exit_code == 0
    book, hedges = (
        json.loads(run("risk", "model.json", own, "--json").stdout)["risk"] for own in ("trades.csv", "hedges.csv")
    )
    for name in ("mark_instrument_delta", "vega_level"):
        before = np.array(book[name]["values"])
        assert np.abs(before + hedges[name]["values"]).max() < 0.1 * np.abs(before).max()
    own = run("hedge", "model.json", "trades.csv", "--candidates", "hedges.csv", "--most", 3, "--csv")
    assert 1 < len(own.stdout.splitlines()) <= 4


def test_a_cell_of_solve_makes_its_trade_fair(folder):
    (folder / "fair.csv").write_text(
        "name,type,end,strike,premium,premium date,notional\nA,payer swap,5Y,solve,,,1m\nB,cap,6Y,solve,2%,1M,1m\n"
    )
    result = run("risk", "model.json", "fair.csv", "--json")
    assert [own["mark"] for own in json.loads(result.stdout)["trades"]] == pytest.approx([0, 0], abs=0.01)
    assert "the strike of A is 3.4950%" in result.stderr

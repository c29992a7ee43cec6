"""Files that could be misread: each is read right, or refused by name. All numbers are made up."""

import datetime
import functools
import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, TODAY, example_market, flat_model, trade_values

import levylibor_jax as ll
from levylibor_jax.market.screening import screen

INPUTS = DATA / "inputs"
TRADES = [
    ["name", "type", "end", "strike", "notional", "side"],
    ["a", "cap", 5, "3%", 1, "short"],
    ["b", "cap", 5, "3%", 1, "short"],
]
read_trades = functools.partial(ll.read_trades, market=flat_model())


def curve(name, **options):
    return ll.read_curve(INPUTS / f"curve-{name}.csv", **options)


def account(read, source, **options):
    said = []
    return read(source, explain=said.append, **options), "\n".join(said)


def test_dates_outrank_year_fractions_and_accrual_days():
    for options in ({}, {"valuation_date": TODAY}):
        assert -np.log(curve("year-fractions", **options).discount(5)) / 5 == pytest.approx(0.04, abs=1e-7)
    np.testing.assert_allclose(curve("accrual-days").times, [0.258, 0.507, 0.762, 1.005], atol=5e-4)
    np.testing.assert_allclose(curve("today").times * 365, [367, 731])


def test_fras_are_forwards():
    discounts = curve("fras").discount([0, 0.5, 1, 1.5])
    np.testing.assert_allclose((discounts[:-1] / discounts[1:] - 1) * 720 / 365, [0.04, 0.034, 0.028])


@pytest.mark.parametrize(
    ("name", "discount"), [("annualised", 0.63763), ("zero-act360", 0.74105), ("act365f", 1.045**-10)]
)
def test_a_stated_compounding_or_day_count_is_honoured(name, discount):
    assert curve(name).discount(10) == pytest.approx(discount, abs=5e-6)


@pytest.mark.parametrize(
    ("name", "times", "rates", "terms"),
    [
        ("conventions-beside", [1, 2, 5, 10], [4.1, 4.2, 4.4, 4.6], {"day_count": "30/360", "fixed_period": "6M"}),
        ("bid-ask", [0.5, 1, 2, 5, 10], [3.9165, 3.805, 3.6475, 3.6005, 3.7445], {}),
        ("tickers", [1, 2, 5, 10], [2.61, 2.48, 2.53, 2.67], {"day_count": "30/360"}),
        (
            "blocks",
            ["2025-04-14", "2025-09-15", "2026-03-16", "2027-03-15"],
            [2.52, 2.415, 2.315, 2.285],
            {"valuation_date": TODAY},
        ),
    ],
)
def test_par_rates_in_ordinary_layouts(name, times, rates, terms):
    np.testing.assert_allclose(
        curve(name).discounts, ll.Curve.from_par_rates(times, np.divide(rates, 100), **terms).discounts
    )


def test_a_block_headed_swap_decimal_commas_and_a_title_that_states_no_term(tmp_path):
    (tmp_path / "curve.csv").write_text("Monthly report\nSwap;Bid;Ask\n1Y;2,905;2,915\n2Y;3,105;3,115\n")
    expected = ll.Curve.from_par_rates([1, 2], [0.0291, 0.0311])
    np.testing.assert_allclose(ll.read_curve(tmp_path / "curve.csv").discounts, expected.discounts)


def test_the_account_sets_assumptions_apart():
    lines = account(ll.read_curve, INPUTS / "curve-bid-ask.csv", rate_unit="percent")[1].splitlines()
    assert [line.split(":")[0].strip() for line in lines[1:]] == ["The file says", "You said", "Assumed"]
    assert "percent" in lines[2]
    assert "mid of bid and ask" in lines[3]


def test_quotes_in_ordinary_layouts():
    short, atm, units = (
        ll.read_caps(INPUTS / f"caps-{name}.csv") for name in ("short-headers", "atm-only", "units-row")
    )
    np.testing.assert_allclose([short.vol, short.period], [[0.00612, 0.00779, 0.00883], [0.25, 0.5, 0.5]])
    assert atm.labels == ["cap 1Y ATM", "cap 2Y ATM", "cap 3Y ATM", "cap 5Y ATM"]
    np.testing.assert_allclose(1e4 * units.vol, [91.5, 85.2, 96.3, 97.1, 92.6, 100.4])
    offset = ll.read_swaptions(INPUTS / "swaptions-one-offset.csv")
    assert (offset.labels[0], offset.vol[0]) == ("swaption 1Yx1Y ATM-100bp", pytest.approx(0.01215))
    assert read_trades(INPUTS / "trades-footer-name.csv").names == ("Total return hedge", "Loan hedge")


@pytest.mark.parametrize(
    ("read", "name", "message"),
    [
        (ll.read_caps, "caps-error-strikes", r"#REF! in B4 \(row 4\), #N/A in B7 \(row 7\)"),
        (ll.read_caps, "swaptions-cube", "these are swaptions"),
        (
            functools.partial(ll.read_caps, vol_type="black", vol_unit="decimal"),
            "caps-beside-forwards",
            "Caplet forward",
        ),
        (functools.partial(ll.read_caps, vol_type="normal"), "caps-premiums", "holds premiums"),
        (read_trades, "trades-contradiction", "disagrees with the end"),
        (read_trades, "trades-styles", "'cash'"),
    ],
)
def test_a_file_that_is_wrong_is_refused_by_its_cause(read, name, message):
    with pytest.raises(ll.InputError, match=message):
        read(INPUTS / f"{name}.csv")


def test_premiums_become_the_vols_that_they_imply():
    market, caps = flat_model(), ll.read_caps(INPUTS / "caps-premiums.csv")
    expected = ll.implied_vol(
        market, ll.Cap(caps.end, caps.strike), np.array([62, 38, 21, 118, 79, 51, 181, 128, 88]) / 1e4
    )
    np.testing.assert_allclose(screen(market, caps, 9, False).quotes.vol, expected)
    straddle = ll.Straddle(2, 7, 0.035, fixed_period=1)
    price = float(ll.price(market, straddle))
    table = pd.DataFrame(
        [[2, 5, "3.5%", 1e4 * price * np.exp(0.06)]],
        columns=["expiry", "tenor", "strike", "forward straddle premium (bp)"],
    )
    assert screen(market, ll.read_swaptions(table), 9, False).quotes.vol[0] == pytest.approx(
        ll.implied_vol(market, straddle, price)
    )


def workbook(path, sheets, change=lambda book: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


@pytest.mark.parametrize("broken", ["#N/A", '=IF(1,"short","long")'])
def test_an_error_or_an_unsaved_formula_is_no_empty_cell(broken, tmp_path):
    with pytest.raises(ll.InputError, match=r"side is #.* in F3"):
        read_trades(workbook(tmp_path, {"Book": [*TRADES[:2], [*TRADES[2][:5], broken]]}))


def test_a_merged_cell_holds_on_each_of_its_rows(tmp_path):
    path = workbook(tmp_path, {"Book": TRADES}, lambda book: book["Book"].merge_cells("F2:F3"))
    assert read_trades(path).book.notionals[0].tolist() == [-1, -1]


def test_an_opendocument_sheet_is_read(tmp_path):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in TRADES)
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Book">{rows}</table:table>')
    assert read_trades(tmp_path / "book.ods").book.notionals[0].tolist() == [-1, -1]


def test_no_other_sheet_stands_in_for_one_with_a_typo_and_hidden_rows_are_mentioned(tmp_path):
    def hide(book):
        book["Old"].sheet_state = "hidden"
        book["Book"].row_dimensions[3].hidden = True

    typo = {"Book": [*TRADES, ["c", "cpa", 5, "3%", 1, "long"]], "Old": TRADES}
    for change in (hide, lambda book: None):
        with pytest.raises(ll.InputError, match="'cpa'"):
            read_trades(workbook(tmp_path, typo, change))
    said = account(read_trades, workbook(tmp_path, {"Book": TRADES, "Old": TRADES}, hide))[1]
    assert "hidden rows 3" in said
    assert "hidden sheet Old" in said


def test_a_sheet_or_a_file_for_each_offset(tmp_path):
    matrix = [["Swaption normal vols in bp"], ["Expiry", "1Y", "5Y"], ["1Y", 90, 80]]
    quotes = ll.read_swaptions(workbook(tmp_path, {"-50bp": matrix, "ATM": matrix, "ATM+100": matrix}))
    assert quotes.labels[::2] == ["swaption 1Yx1Y ATM-50bp", "swaption 1Yx1Y ATM", "swaption 1Yx1Y ATM+100bp"]
    path = workbook(tmp_path, {"Sheet1": matrix}).rename(tmp_path / "vols_+25bp.xlsx")
    assert ll.read_swaptions(path).labels[0].endswith("ATM+25bp")


def test_columns_that_disagree_or_state_a_term_need_a_choice():
    table = pd.DataFrame([[1, "3%", 80, 90]], columns=["maturity", "strike", "normal vol", "mid normal vol"])
    with pytest.raises(ll.InputError, match=r"--column caps\.vol='normal vol'"):
        ll.read_caps(table)
    assert ll.read_caps(table, columns={"vol": "mid normal vol"}).vol == pytest.approx([0.009])
    geared = pd.DataFrame([["cap", 5, "3%", 2.0, 1.5]], columns=["type", "end", "strike", "notional (m)", "gearing"])
    with pytest.raises(ll.InputError, match=r"--column trades\.ignore='gearing'"):
        read_trades(geared)
    assert read_trades(geared, columns={"ignore": "gearing"}).book.notionals[0].tolist() == [2e6]


def test_fixings_of_several_indices_and_in_a_doubtful_unit(tmp_path):
    day = datetime.date(2025, 3, 10)
    wide = pd.DataFrame([[day, "2.5%", "2.4%"]], columns=["date", "Euribor 3M", "Euribor 6M"])
    assert ll.read_fixings(wide, index="EUR-EURIBOR-6M") == {day: 0.024}
    model = flat_model(valuation_date=TODAY)
    cap = pd.DataFrame([["cap", day, "2025-09-10", "0%"]], columns=["type", "start", "end", "strike"])
    low = pd.DataFrame([[day, 0.14]], columns=["date", "rate"])
    with pytest.raises(ll.InputError, match="--fixings-unit"):
        trade_values(model, cap, fixings=low)
    assert trade_values(model, cap, fixings=low, fixings_unit="percent")["row 2"] == pytest.approx(0.0007, rel=0.02)


KNOWN = {
    "curve": (
        ll.read_curve,
        {"tenor": ["6M", "1Y", "5Y"], "zero rate": [0.031, 0.0325, 0.036]},
        lambda c: [c.times, c.discounts],
    ),
    "caps": (
        ll.read_caps,
        {"maturity": ["1Y", "2Y", "5Y"], "strike": [0.02, 0.03, 0.04], "normal vol": [0.0091, 0.0086, 0.0097]},
        lambda q: [q.end, q.strike, q.relative, q.vol],
    ),
    "trades": (
        read_trades,
        {
            "type": ["cap"] * 3,
            "end": ["2Y", "3Y", "5Y"],
            "strike": [0.02, 0.03, 0.04],
            "notional": [5, 6, 7],
            "side": ["short", "long", "short"],
        },
        lambda t: [t.book.products[0].maturity, t.book.products[0].strike, t.book.notionals[0]],
    ),
}
DECOYS = {
    "comment": "checked",
    "Desk": "rates",
    "row": 7,
    "Maturity": "9Y",
    "Strike": "6%",
    "vol": 0.5,
    "Time": 4,
    "position": "long",
}


@settings(max_examples=300)
@given(st.sampled_from(list(KNOWN)), st.integers(0, 2**32))
def test_a_known_table_in_any_ordinary_layout_is_read_right_or_refused(tmp_path_factory, kind, seed):
    read, known, numbers = KNOWN[kind]
    random, columns = np.random.default_rng(seed), {}
    for name, cells in known.items():
        percent = isinstance(cells[0], float) and random.random() < 0.5
        columns[random.choice([str.upper, str.title, str])(name)] = [f"{100 * x:.4f}%" if percent else x for x in cells]
    decoys = {name: [cell] * 3 for name, cell in DECOYS.items() if random.random() < 0.12 and name not in columns}
    broken = random.random() < 0.3
    if broken:
        columns[random.choice(list(columns))][random.integers(3)] = random.choice(["#REF!", "#N/A", "tbd"])
    order = random.permutation(list(columns | decoys))
    rows = [order, *zip(*((columns | decoys)[name] for name in order), strict=True)]
    rows = [["Desk export"], []] * random.integers(2) + rows + [[], ["End of report"]] * random.integers(2)
    separator, margin = random.choice([",", ";", "\t"]), [""] * random.integers(2)
    path = tmp_path_factory.mktemp("layout") / "table.csv"
    path.write_text("".join(separator.join(map(str, [*margin, *row])) + "\n" for row in rows))
    try:
        found, said = account(read, path)
    except ll.InputError:
        assert broken or decoys.keys() - {"comment", "Desk", "row"}
        return
    found, expected = np.array(numbers(found), float), np.array(numbers(read(pd.DataFrame(known))), float)
    assert np.isnan(found).sum() == broken
    assert not broken or "broken cells" in said
    np.testing.assert_allclose(np.where(np.isnan(found), expected, found), expected)


def far_cells(path, sheets):
    def place(book):
        for sheet in book:
            sheet["CU1000000" if sheets == 1 else "CU49000"] = 1

    return workbook(path, {f"s{n}": [["time"]] for n in range(sheets)}, place)


def long_text_many_times(path):
    source = workbook(path, {"s": [[0] * 100] * 1000})
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path / "long.xlsx", "w", zipfile.ZIP_DEFLATED) as new:
        for name in (name for name in old.namelist() if "sharedStrings" not in name):
            new.writestr(name, old.read(name).replace(b't="n"', b't="s"'))
        new.writestr("xl/sharedStrings.xml", f"<sst><si><t>{'x' * 30_000}</t></si></sst>")
    return path / "long.xlsx"


def model_with(path, tenor):
    model = {"tenor": "TENOR", "forwards": 0.03, "discount": 1, "factors": []}
    text = json.dumps({"format": "levylibor-model", "version": 1, "model": model})
    (path / "model.json").write_text(text.replace('"TENOR"', f"[{tenor}]"))
    return path / "model.json"


@pytest.mark.whole
def test_oversized_inputs_are_refused_in_little_memory(tmp_path):
    builders = [lambda p: far_cells(p, 1), lambda p: far_cells(p, 41), long_text_many_times]
    builders += [lambda p: model_with(p, "0," * 48_000_000 + "1"), lambda p: model_with(p, "1, " + "9" * 400)]
    paths = [build(folder) for number, build in enumerate(builders) if not (folder := tmp_path / str(number)).mkdir()]
    code = """
import json, re, sys
import levylibor_jax as ll
messages = []
for path in sys.argv[1:]:
    try:
        (ll.load if path.endswith("json") else ll.read_curve)(path)
    except ll.InputError as error:
        messages.append(str(error))
print(json.dumps([messages, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])]))
"""
    if sys.platform != "linux":
        pytest.skip("the peak memory is read from /proc")
    messages, kilobytes = json.loads(subprocess.check_output([sys.executable, "-c", code, *paths]))
    assert ["over the limit" in message for message in messages] == [True, True, True, True, False]
    assert "tenor is" in messages[-1]
    assert kilobytes < 500_000


def test_strip_names_what_it_passes_over_and_strips_at_the_money_caps():
    market = example_market()[0]
    caps = ll.Quotes.caps(
        [1, 2, 3, 4], 0.03, [0.01, np.nan, 0, 0.01], vol_type="normal", period=["3M", "6M", "6M", "6M"]
    )
    with pytest.warns(ll.AccuracyWarning, match="Passed over") as caught:
        ll.strip_caplets(market, caps)
    assert [str(warning.message).split(": ")[1] for warning in caught] == [f"cap {n}Y 3.00%." for n in (1, 2, 3)]
    flat = ll.strip_caplets(market, ll.Quotes.caps([1, 2, 5], None, 0.009, vol_type="normal"))
    np.testing.assert_allclose(flat.vol, np.full(9, 0.009))

"""All numbers here are made up."""

import datetime
import functools

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from support import example_market

import levylibor_jax as ll
from levylibor_jax.files.sheets.cells import Reader
from levylibor_jax.files.sheets.grids import Sheet

MATURITIES, LABELS, STRIKES = [1, 1.5, 2], ["1y", "18m", "2y"], [-0.005, 0.01, 0.025]
VOLS = np.array([[81.5, 70.25, 77.0], [83.0, 74.5, 79.75], [85.5, 78.0, 82.25]])
CLEAN = {(m, k): v / 1e4 for m, row in zip(MATURITIES, VOLS, strict=True) for k, v in zip(STRIKES, row, strict=True)}
LONG = [["maturity", "strike", "vol", "vol_type"], *([m, k, v, "normal"] for (m, k), v in CLEAN.items())]
MATRIX = [
    ["Cap normal vols (bp)"],
    [],
    ["Expiry", "-0.50%", "1.00%", "2.50%"],
    *([a, *r] for a, r in zip(LABELS, VOLS.tolist(), strict=True)),
]
CURVE = [["time", "discount"], [0.5, 0.9875], [1, 0.9725], [2, 0.9412]]
SWAPTIONS = [["Swaption normal vols, bp"], ["", "1Y", "5Y"], ["6M", 90.5, 85.25], ["2Y", 95.0, ""]]
TRADES = [
    ["Name", "Type", "Start", "End", "Strike", "Notional"],
    ["Zürich, café", "payer", "1Y", "5Y", 0.035, 2500000.5],
    ["=1+1", "cap", "", 3, 0.04, -1000000],
    ["007", "payer", 2, 4, 0.03, 1500],
]


def as_text(rows, separator=",", mark=".", change=str, end="\n", pad=""):
    def cell(value):
        text = str(value).replace(".", mark) if not isinstance(value, str) or "%" in value else value
        return f'"{change(text)}"' if separator in text else pad + change(text) + pad

    return "".join(separator.join(map(cell, row)) + end for row in rows)


def save_xlsx(path, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets:
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
            for cell in sheet[sheet.max_row]:
                cell.data_type = "s" if cell.data_type == "f" else cell.data_type
    book.save(path.with_suffix(".xlsx"))
    return path.with_suffix(".xlsx")


def save_xls(path, rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet1")
    for r, row in enumerate(rows):
        for c, value in enumerate(row):
            sheet.write(r, c, value)
    book.save(str(path))
    return path


def text_saver(encoding="utf-8", before="", after="", **style):
    def save(path, rows):
        path.write_bytes((before + as_text(rows, **style) + after).encode(encoding))
        return path

    return save


SAVERS = {
    "plain": text_saver(),
    "byte-order mark": text_saver("utf-8-sig", end="\r\n"),
    "utf-16 tabs": text_saver("utf-16", separator="\t"),
    "utf-16 without a mark": text_saver("utf-16-le", separator="\t"),
    "continental": text_saver("cp1252", separator=";", mark=","),
    "quoted decimal commas": text_saver(mark=","),
    "declared separator": text_saver(before="sep=|\n", separator="|"),
    "capitals and spaces": text_saver(change=str.upper, pad=" "),
    "old Mac line ends": text_saver(end="\r"),
    "title and footer": text_saver(before="Desk export, page 1\n\n", after="\nEnd of report\n"),
    "blank lines": text_saver(end="\n\n"),
    "xlsx": lambda path, rows: save_xlsx(path, ("Data", rows)),
    "xls": save_xls,
}


@pytest.fixture
def write(tmp_path):
    return functools.partial(SAVERS["plain"], tmp_path / "file.csv")


def as_dict(quotes):
    strikes = [None if relative else round(k, 10) for k, relative in zip(quotes.strike, quotes.relative, strict=True)]
    return dict(zip(zip(quotes.end, strikes, strict=True), quotes.vol, strict=True))


@pytest.mark.parametrize("way", SAVERS)
def test_every_kind_of_file_reads_the_same_however_it_is_saved(way, tmp_path):
    save = functools.partial(SAVERS[way], tmp_path / "file.csv")
    for rows in (LONG, MATRIX):
        quotes = ll.read_caps(save(rows))
        assert as_dict(quotes) == pytest.approx(CLEAN)
        assert set(quotes.vol_type) == {"normal"}
    np.testing.assert_allclose(ll.read_curve(save(CURVE)).discount([0.5, 1, 2]), [0.9875, 0.9725, 0.9412])
    swaptions = ll.read_swaptions(save(SWAPTIONS))
    np.testing.assert_allclose([swaptions.expiry, swaptions.end], [[0.5, 0.5, 2, 2], [1.5, 5.5, 3, 7]])
    np.testing.assert_allclose(swaptions.vol, [0.00905, 0.008525, 0.0095, np.nan])
    trades = ll.read_trades(save(TRADES), example_market()[0])
    assert [name.lower() for name in trades.names] == ["zürich, café", "=1+1", "007"]
    np.testing.assert_allclose(np.concatenate(trades.book.notionals)[trades.order], [2500000.5, -1e6, 1500])
    np.testing.assert_allclose(trades.book.products[0].fixed_every, 2)


def test_a_merged_title_junk_and_an_unrelated_block(tmp_path):
    rows = [["EUR caps", "", "", "STK", "ATM", -0.5, 1, 2.5]]
    rows += [["", label, "x", 0.62, 69.0, *vols] for label, vols in zip(LABELS, VOLS.tolist(), strict=True)]
    path = save_xlsx(tmp_path / "f", ("Sheet1", [*rows, [], ["", "Swap rates"], ["", "1y", "", 0.5, 0.6]]))
    book = openpyxl.load_workbook(path)
    book.active.merge_cells("A1:A4")
    book.save(path)
    with pytest.raises(ll.InputError, match=r"--vol-unit.*--vol-type"):
        ll.read_caps(path)
    expected = CLEAN | {(maturity, None): 0.0069 for maturity in MATURITIES}
    assert as_dict(ll.read_caps(path, vol_type="normal")) == pytest.approx(expected)


def test_shifted_black_vols_in_percent_with_the_shift_not_in_the_file(tmp_path):
    rows = [
        ["Maturity", "STK", "ATM", -1.5, 1, 2.5],
        ["1Y", 0.6, 21.5, 30.1, 22.4, 20.9],
        ["2Y", 0.7, 22.0, 29.3, 22.6, 21.2],
    ]
    path = SAVERS["byte-order mark"](tmp_path / "f.csv", rows)
    with pytest.raises(ll.InputError, match="--vol-type"):
        ll.read_caps(path)
    with pytest.raises(ll.InputError, match="--quote-shift"):
        ll.read_caps(path, vol_type="black")
    quotes = ll.read_caps(path, vol_type="black", shift=0.03)
    assert as_dict(quotes)[2, -0.015] == pytest.approx(0.293)
    assert set(quotes.shift) == {0.03}


def test_a_matrix_with_its_maturities_on_the_right(write):
    quotes = ll.read_caps(write([row[::-1] for row in MATRIX]))
    assert dict(zip(zip(quotes.end, quotes.strike, strict=True), quotes.vol, strict=True)) == pytest.approx(CLEAN)


def test_a_total_under_a_curve_is_ignored(write):
    assert ll.read_curve(write([*CURVE, ["Total", 2.9012]])).times.tolist() == [0.5, 1, 2]


def test_a_swaption_matrix_in_bp_a_day(write):
    rows = [["", "1Y", "5Y"], ["1Y", 5.7, 5.4], ["5Y", 5.9, 5.5]]
    with pytest.raises(ll.InputError, match="--swaption-vol-unit"):
        ll.read_swaptions(write(rows), vol_type="normal")
    for quotes in (
        ll.read_swaptions(write(rows), vol_unit="bp/day"),
        ll.read_swaptions(write([["bp per day"], *rows])),
    ):
        assert quotes.vol[0] == pytest.approx(5.7e-4 * 252**0.5)


def test_a_terminals_curve_export(write):
    header = ["Maturity Date", "Market Rate", "Shifted Rate", "Zero Rate", "Discount"]
    rows = [header, ["09/16/2024", 5.1, 5.1, 5.05, 0.975], ["03/03/2025", 4.8, 4.8, 4.7, 0.955]]
    with pytest.raises(ll.InputError, match="--valuation-date"):
        ll.read_curve(write(rows))
    curve = ll.read_curve(write(rows), valuation_date="2024-03-15")
    np.testing.assert_allclose([curve.times * 365, curve.discounts], [[185, 353], [0.975, 0.955]])


@pytest.mark.parametrize(
    "spell",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d", "%Y/%m/%d 00:00:00", "serial"],
)
def test_date_spellings(spell, write):
    dates = [datetime.date(2024, 9, 16), datetime.date(2025, 4, 3)]
    cells = [(d - datetime.date(1899, 12, 30)).days if spell == "serial" else d.strftime(spell) for d in dates]
    curve = ll.read_curve(write([["As of: 2024-03-15"], ["Date", "DF"], *zip(cells, [0.98, 0.95], strict=True)]))
    np.testing.assert_allclose(curve.times * 365, [185, 384])


def test_a_workbook_of_par_rates_and_caps_finds_its_own_sheets(tmp_path):
    swaps = [["Term", "InstType", "Mid"], ["1 D", "CASH", 0.003], ["6 MO", "SWAP", 0.01], ["2 YR", "SWAP", 0.02]]
    other = [["Term", "Mid"], ["1 YR", 0.03]]
    path = save_xlsx(tmp_path / "f", ("OIS", swaps), ("Agency", other), ("Caps", MATRIX), ("Swaptions", SWAPTIONS))
    said = []
    curve = ll.read_curve(path, explain=said.append)
    np.testing.assert_allclose(
        curve.discounts, ll.Curve.from_par_rates(["1D", "6M", "2Y"], [0.003, 0.01, 0.02]).discounts
    )
    assert all(part in said[0] for part in ("[OIS]", "ACT/360", "Agency passed over"))
    assert as_dict(ll.read_caps(path)) == pytest.approx(CLEAN)
    assert len(ll.read_swaptions(path)) == 4
    with pytest.raises(ll.InputError, match="OIS, Agency with --curve-sheet"):
        ll.read_curve(path, kind="par")
    assert ll.read_curve(path, kind="zero", sheet="agency").discounts[0] == pytest.approx(np.exp(-0.03))


def test_data_frames_long_wide_and_turned():
    long = pd.DataFrame(LONG[1:], columns=LONG[0])
    wide = long.pivot(index="maturity", columns="strike", values="vol")
    labelled = pd.DataFrame(VOLS / 1e4, index=LABELS, columns=STRIKES)
    for frame in (long, long.iloc[::-1], wide, labelled, labelled.T):
        assert as_dict(ll.read_caps(frame)) == pytest.approx(CLEAN)


def test_strikes_as_offsets(write):
    cube = [["normal vols in bp"], ["Expiry", "Tenor", "-50bp", "ATM", "+50bp"], ["1Y", "5Y", 80, 78, 81]]
    quotes = ll.read_swaptions(write(cube))
    assert quotes.labels == ["swaption 1Yx5Y ATM-50bp", "swaption 1Yx5Y ATM", "swaption 1Yx5Y ATM+50bp"]
    caps = [["normal vols in bp"], ["", -100, -50, 50, 100], ["1Y", 80, 78, 79, 81]]
    with pytest.raises(ll.InputError, match="--strikes"):
        ll.read_caps(write(caps))
    assert ll.read_caps(write(caps), strikes="offset").labels[0] == "cap 1Y ATM-100bp"


@pytest.mark.parametrize(
    ("read", "rows", "message"),
    [
        (ll.read_caps, [["maturity", "strike", "vol"], [1, 0.02, 0.85]], "0.85 has several readings.*--vol-unit"),
        (ll.read_caps, [["maturity", "strike", "price"], [1, 0.02, 0.85]], "column is missing: vol"),
        (ll.read_caps, [*LONG, [3, 0.02, "high", "normal"]], "row 11: vol is 'high'"),
        (ll.read_caps, [LONG[0], [1, 0.25, 0.008, "normal"]], "--strike-unit"),
        (ll.read_caps, [["maturity", "strike (%)", "normal vol"], [1, 0.02, 0.008]], "--strike-unit"),
        (ll.read_caps, [["maturity", "strike", "black vol (%)"], [1, 0.02, 0.3]], "not credible"),
        (ll.read_caps, [["maturity", "strike", "caplet vol"], [1, 0.02, 0.008]], "--caplets"),
        (ll.read_caps, [*MATRIX[:4], ["5Z", 80, 70, 75], MATRIX[5]], "row 5: the label is '5Z'"),
        (ll.read_caps, [LONG[0]], "no rows"),
        (ll.read_caps, [], "is empty"),
        (ll.read_curve, [["As of 2024-01-01"], ["date", "df"], ["02/03/2024", 0.99]], "--date-order"),
        (ll.read_curve, [["time", "rate"], [1, 0.03]], "--curve-kind"),
        (ll.read_curve, [*CURVE, [1, 0.5]], "another value on row 3"),
        (ll.read_curve, [CURVE[0], [1, 0, 97]], "more fields"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, rows, message, write):
    with pytest.raises(ll.InputError, match=message):
        read(write(rows))


@pytest.mark.parametrize(
    ("trade", "message"),
    [
        (["a", "swap", 1, 2, 0.03, 1], "row 5: type of trade 'a' is 'swap'"),
        (["a", "payer", 1.2, 13, 0.03, 1], "row 5: end is 13.*from 0 to 10.*'a'"),
        (["a", "payer", 3, 2, 0.03, 1], "row 5: end"),
        (["a", "cap", "", 3, "", 1], "row 5: strike"),
        (["a", "cap", "", 3, 0.03, "lots"], "row 5: notional"),
        (["a", "cap", "", 3, 0.03, "n/a"], "row 5: notional of trade 'a' is missing"),
        (["a", "cap", "", 3, 3, 1], "--strike-unit"),
    ],
)
def test_a_bad_trade_is_named_by_its_row(trade, message, write):
    with pytest.raises(ll.InputError, match=message):
        ll.read_trades(write([*TRADES, trade]), example_market()[0])


@given(st.integers(-(10**9), 10**9), st.sampled_from([",.", ".,", " ,", "'.", "\u00a0,"]))
def test_grouped_numbers_in_any_convention(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert Reader(Sheet("", "", [[text]], "")).number(text, 0) == (cents / 100, None)


def test_a_lone_thousands_or_decimal_comma_needs_the_flag():
    sheet = Sheet("", "", [["1,500"]], "")
    with pytest.raises(ll.InputError, match="--decimal"):
        Reader(sheet).number("1,500", 0)
    assert [Reader(sheet, decimal=mark).number("1,500", 0)[0] for mark in ".,"] == [1500, 1.5]


def test_large_files_are_read_up_to_the_limit_and_refused_past_it(tmp_path):
    path = tmp_path / "large.csv"
    path.write_text("maturity,strike,vol\n" + "1,0.02,0.008\n" * 100_000)
    assert len(ll.read_caps(path)) == 100_000
    with path.open("wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(ll.InputError, match="over the limit"):
        ll.read_caps(path)


@pytest.mark.parametrize("content", [b"PK\x03\x04broken", b"\xd0\xcf\x11\xe0broken", bytes(range(256))])
def test_a_damaged_file_is_refused(content, tmp_path):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(ll.InputError):
        ll.read_caps(tmp_path / "f")

"""Sheets as other systems write them: each is read right, or refused with its cause. All numbers are made up."""

import datetime
import functools
import zipfile

import numpy as np
import pytest
from support import DATA, TODAY
from test_readers import SAVERS

import levylibor_jax as ll

INPUTS = DATA / "inputs"
NIBOR = ll.Index("NOK-NIBOR-3M", "3M", calendar="Norway")
read_curve = functools.partial(ll.read_curve, valuation_date=TODAY)


@functools.cache
def sofr():
    curve = ll.Curve.from_zero_rates([30], [0.04])
    return ll.term_structure(curve, index="USD-SOFR", valuation_date=TODAY, max_maturity="8Y")


def read_trades(source, **options):
    return ll.read_trades(source, sofr(), **options)


@pytest.fixture
def sheet(tmp_path):
    def write(text):
        (tmp_path / "sheet.csv").write_text(text.replace("|", "\n"))
        return tmp_path / "sheet.csv"

    return write


def source_of(text, sheet):
    return sheet(text) if "|" in text else INPUTS / text


@pytest.mark.parametrize(
    ("read", "text", "options", "message"),
    [
        (read_trades, "trades-formula-never-computed.xlsx", {}, "UNSAVED FORMULA! in D3"),
        (read_curve, "curve-formula-never-computed.xlsx", {}, "UNSAVED FORMULA! in B"),
        (read_trades, "trades-formula-never-computed.xls", {}, "UNSAVED FORMULA! in E3"),
        (read_trades, "trades-error-cell.ods", {}, "#DIV/0! in E3"),
        (ll.read_fixings, "fixings-crisis-spike.csv", {}, "percent or bp; set --fixings-unit"),
        (read_curve, "curve-high-rates.csv", {}, "percent or bp; set --rate-unit"),
        (read_trades, "type,end,strike|cap,2Y,35", {}, "percent or bp; set --strike-unit"),
        (read_curve, "curve-yen-in-percent.csv", {"index": "JPY-TONA", "valuation_date": "2020-06-15"}, "--rate-unit"),
        (
            read_curve,
            "tenor,swap rate|5Y,0.012|10Y,0.064",
            {"index": "EUR-ESTR", "valuation_date": "2019-06-14"},
            "-unit",
        ),
        (ll.read_fixings, "fixings-reference-column.csv", {"index": "EUR-EURIBOR-6M"}, "of EUR-EURIBOR-3M"),
        (ll.read_fixings, "fixings-tenor-in-a-column.csv", {"index": "EUR-EURIBOR-6M"}, "of 3M"),
        (ll.read_fixings, "3M Euribor fixings|date,rate|2025-03-11,2.56", {"index": "EUR-EURIBOR-6M"}, "EURIBOR-3M"),
        (ll.read_fixings, "date,SOFR 3M|2025-03-11,4.31", {"index": "USD-SOFR"}, "SOFR-3M"),
        (ll.read_fixings, "fixings-currency-column.csv", {"index": "USD-SOFR"}, "of GBP"),
        (ll.read_fixings, "fixings-reference-two-series.csv", {}, "pick one with index="),
        (read_curve, "index,tenor,zero|ESTR,1Y,2%|Euribor 6M,2Y,2.3%", {}, "choose one with --index"),
        (read_curve, "tenor,swap rate,float day count|1Y,4%,ACT/365", {"index": "USD-SOFR"}, "leg is on ACT/365"),
        (read_curve, "curve-euribor-futures.csv", {"index": "USD-SOFR"}, "ERM5 is a future on EUR-EURIBOR-3M"),
        (read_curve, "curve-euribor-futures.csv", {"index": "EUR-EURIBOR-6M"}, "ERM5 is a future on EUR-EURIBOR-3M"),
        (read_curve, "contract,price|ZQJ5,95.7", {"index": "USD-SOFR"}, "ZQJ5 is a future on USD-FEDFUNDS"),
        (read_curve, "alpha,beta,gamma|1,2.5,OIS|2,2.6,OIS", {}, "a column is missing.*header has: alpha, beta"),
        (read_curve, "%PDF-1.7|a,b", {}, "is a PDF"),
        (read_curve, "<html><table>|</table></html>", {}, "is an HTML or XML page"),
        (read_trades, "end,strike|2Y,3%", {}, "--trade-type"),
        (
            read_trades,
            "type,end,strike,barrier,rebate|cap,2Y,3%,5%,1%",
            {},
            "ignore='barrier' --column trades.ignore='rebate'",
        ),
        (
            read_trades,
            "type,end,strike,discount curve|payer swap,2Y,3%,EUR-ESTR",
            {},
            "is discounted on USD-SOFR",
        ),
        (ll.read_caps, "maturity,strike (%),offset (bp),normal vol (bp)|2,3.1,-50,92|2,3.9,0,88", {}, "they differ"),
        (ll.read_swaptions, "Normal vols in bp|ATM+50bp,1Y,2Y|1Y,90,91||ATM+50bp,1Y,2Y|1Y,92,93", {}, "at one strike"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_cause(sheet, read, text, options, message):
    with pytest.raises(ll.InputError, match=message):
        read(source_of(text, sheet), **options)


def test_a_binary_workbook_is_refused_by_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "curve.xlsb", "w") as archive:
        archive.writestr("xl/workbook.bin", b"")
    with pytest.raises(ll.InputError, match="binary workbook"):
        read_curve(tmp_path / "curve.xlsb")


@pytest.mark.parametrize(
    ("text", "options", "time", "discount"),
    [
        ("curve-tenors-along-the-top.csv", {"kind": "zero"}, 2, np.exp(-2 * 0.0401)),
        ("Tenor,1Y,2Y,5Y|Zero rate (%),4.1,4.01,4.2", {}, 2, np.exp(-2 * 0.0401)),
        ("curve-discounts-with-contract-rows.csv", {}, 2, 0.9554),
        ("curve-discounts-with-contract-rows.csv", {}, 187 / 365, 0.987702),
        ("curve-two-side-by-side.csv", {"columns": {"time": "C", "discount": "D"}}, 826 / 365, 0.9494),
        ("curve-high-rates.csv", {"rate_unit": "percent"}, 2, np.exp(-2 * 0.352)),
        ("tenor,zero|1Y,60|2Y,125", {}, 2, np.exp(-2 * 0.0125)),
        ("index,tenor,zero|ESTR,2Y,2%|Euribor 6M,2Y,2.3%", {"index": "EUR-EURIBOR-6M"}, 2, np.exp(-2 * 0.023)),
    ],
)
def test_curves(sheet, text, options, time, discount):
    assert read_curve(source_of(text, sheet), **options).discount(time) == pytest.approx(discount, rel=1e-12)


def test_curves_of_instruments_with_their_legs_terms():
    found = read_curve(INPUTS / "curve-float-leg-day-count.csv", index="USD-SOFR")
    terms = {"index": "USD-SOFR", "valuation_date": TODAY}
    expected = ll.Curve.from_instruments(
        ["deposit", "swap", "swap"], ["3M", "1Y", "3Y"], [0.0431, 0.0406, 0.0381], **terms
    )
    np.testing.assert_allclose(found.discounts, expected.discounts)
    dump = read_curve(INPUTS / "curve-library-dump.csv")
    np.testing.assert_allclose(
        dump.discounts[:2], [1 / (1 + 0.0441 * 94 / 360), 1 / (1 + 0.0422 * 367 / 360)], rtol=1e-4
    )
    assert dump.times.size == 3


@pytest.mark.parametrize(
    ("text", "index", "rates"),
    [
        ("fixings-reference-two-series.csv", "EUR-EURIBOR-6M", [0.02391, 0.02402]),
        ("fixings-reference-column.csv", "EUR-EURIBOR-3M", [0.02561, 0.02558, 0.02534]),
        ("fixings-own-index-headers.csv", NIBOR, [0.0453, 0.0455]),
        ("fixings-currency-column.csv", "GBP-SONIA", [0.04456, 0.04455]),
        ("Euribor|date,3M,6M|2025-03-11,2.56,2.39", "EUR-EURIBOR-6M", [0.0239]),
        ("date,tenor,rate|2025-03-11,3M,2.56|2025-03-11,12M,2.45", "EUR-EURIBOR-12M", [0.0245]),
    ],
)
def test_fixings_are_those_of_the_index(sheet, text, index, rates):
    assert list(ll.read_fixings(source_of(text, sheet), index=index).values()) == pytest.approx(rates)


def test_a_seasoned_trade_refuses_another_currencys_fixings(sheet):
    swap = sheet("type,start,end,strike|payer swap,2025-03-11,2027-03-11,4%")
    with pytest.raises(ll.InputError, match="that were given are of GBP"):
        read_trades(swap, fixings=INPUTS / "fixings-currency-column.csv")


def test_quotes(sheet):
    stacked = ll.read_swaptions(INPUTS / "swaptions-stacked.csv")
    np.testing.assert_allclose(stacked.strike, np.repeat([0, 0.005], 6))
    np.testing.assert_allclose(1e4 * stacked.vol, [100, 98, 92, 99, 97, 91, 104, 102, 96, 103, 101, 95])
    by_maturity = ll.read_swaptions(INPUTS / "swaptions-swap-maturity.csv")
    np.testing.assert_allclose([by_maturity.expiry, by_maturity.end], [[0.5] * 3, [1.5, 5.5, 10.5]])
    with_a_hole = sheet("strike,expiry,tenor,normal vol|ATM+50bp,1Y,5Y,|ATM+50bp,2Y,5Y,80bp|ATM-50bp,1Y,5Y,81bp")
    np.testing.assert_allclose(ll.read_swaptions(with_a_hole).vol, [np.nan, 0.008, 0.0081])
    dated = sheet("expiry,swap maturity,normal vol (bp)|2026-03-14,2031-03-18,80")
    np.testing.assert_allclose(ll.read_swaptions(dated, valuation_date=TODAY).end, 6)
    caps = ll.read_caps(INPUTS / "caps-strike-and-offset.csv")
    np.testing.assert_allclose(caps.strike, [0.0312, 0.0362, 0.0412, 0.0371])
    assert not caps.relative.any()


def kinds_in(trades):
    return [(type(product).__name__, getattr(product, "payer", None)) for product in trades.book.products]


def test_trades_with_no_column_of_types(sheet):
    assert kinds_in(read_trades(INPUTS / "trades-swap-blotter.csv")) == [("Swap", True), ("Swap", False)]
    bonds = read_trades(INPUTS / "trades-bond-list.csv")
    assert (bonds.names, kinds_in(bonds)) == (("B1", "B2"), [("Bond", None)])
    np.testing.assert_allclose(bonds.book.products[0].coupon, [0.0425, 0.035])
    assert kinds_in(read_trades(sheet("what,end,strike|cap,2Y,3%|floor,3Y,2%"))) == [("Cap", None), ("Floor", None)]
    with_curves = sheet("type,end,strike,discount curve,forward curve|cap,2Y,3%,OIS,Desk A")
    assert kinds_in(read_trades(with_curves)) == [("Cap", None)]
    assert kinds_in(read_trades(sheet("end,strike|2Y,3%"), trade_type="floor")) == [("Floor", None)]


UNITS = {"decimal": 1, "%": 100, "bp": 1e4}
DATES = ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%b %d %Y", "%Y%m%d")
DAYS = [datetime.date(2025, 3, day) for day in (11, 12, 13, 14)]


@pytest.mark.parametrize("seed", range(120))
def test_one_market_in_any_layout_reads_the_same_or_is_refused_for_its_unit(seed, tmp_path):
    random = np.random.default_rng(seed)
    save = functools.partial(SAVERS[random.choice(list(SAVERS))], tmp_path / "sheet.csv")
    unit, is_stated, spelling = random.choice(list(UNITS)), random.random() < 0.5, random.choice(DATES)
    head, layout = f" ({unit})" * is_stated, random.integers(3)
    # Ordinary rates, and those of a crisis.
    rates = np.round(random.choice([0.02, 0.045, 0.3]) * random.uniform(0.9, 1.1, 4), 5)
    written = np.round(rates * UNITS[unit], 5).tolist()
    days, tenors = [day.strftime(spelling) for day in DAYS], ["1Y", "2Y", "5Y", "10Y"]
    curves = (
        [["tenor", f"zero{head}"], *zip(tenors, written, strict=True)],
        [["tenor", *tenors], [f"zero{head}", *written]],
        [[f"Zero rates{head}"], ["date", *tenors], [days[-2], *written[::-1]], [days[-1], *written]],
    )
    fixings = (
        [["date", f"rate{head}"], *zip(days, written, strict=True)],
        [["date", f"Euribor 3M{head}", f"Euribor 6M{head}"], *zip(days, written[::-1], written, strict=True)],
        [["series", "date", f"value{head}"], *(["EUR-EURIBOR-6M", *pair] for pair in zip(days, written, strict=True))],
    )
    trades = [["type", "start", "tenor", f"strike{head}"], *(["cap", "1Y", "2Y", strike] for strike in written)]
    vols = np.round(random.uniform(60, 140, (2, 2, 2)), 1)
    matrices = [[["Expiry", "1Y", "5Y"], ["1Y", *own[0]], ["2Y", *own[1]]] for own in vols.tolist()]
    options = [
        (offset, expiry, tenor) for offset in ("ATM", "ATM+50bp") for expiry in ("1Y", "2Y") for tenor in ("1Y", "5Y")
    ]
    swaptions = (
        [
            ["strike", "expiry", "tenor", "normal vol (bp)"],
            *([*own, vol] for own, vol in zip(options, vols.ravel().tolist(), strict=True)),
        ],
        [["Normal vols in bp"], ["ATM"], *matrices[0], [], ["ATM+50bp"], *matrices[1]],
    )
    readings = (
        (curves[layout], lambda path: -np.log((curve := read_curve(path)).discounts) / curve.times),
        (fixings[layout], lambda path: list(ll.read_fixings(path, index="EUR-EURIBOR-6M").values())),
        (trades, lambda path: read_trades(path).book.products[0].strike),
    )
    refusals = []
    for rows, read in readings:
        try:
            np.testing.assert_allclose(read(save([list(row) for row in rows])), rates, rtol=1e-9)
        except ll.InputError as error:
            refusals.append(str(error))
    assert all(("-unit" in text and not is_stated) or "--decimal" in text for text in refusals), refusals
    np.testing.assert_allclose(1e4 * ll.read_swaptions(save(swaptions[layout % 2])).vol, vols.ravel())

"""Market sheets whose reading must be tested against what it implies. All numbers are made up.

In the tables, a sheet is the name of a file in data/inputs, or its text with | between the rows.
"""

import datetime
import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TODAY, flat_model, sheet_file

import levylibor_jax as ll

DATED = {"valuation_date": TODAY}
NORMAL = "expiry,tenor,normal vol (bp)"


@pytest.fixture
def sheet(tmp_path):
    return functools.partial(sheet_file, tmp_path)


def first_swaption(quotes):
    return quotes.labels[0].removeprefix("swaption ")


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("swaptions-tenor-corner", {}, "1Mx2Y ATM"),
        ("Normal vols in bp|Term,1Y,5Y|3M,70,71|1Y,72,73", {}, "3Mx1Y ATM"),
        ("Normal vols in bp|Tenor,1M,1Y|2Y,70,71|5Y,72,73", {}, "1Mx2Y ATM"),
        ("Normal vols in bp|,1M,1Y|2Y,70,71|5Y,72,73", {}, "1Mx2Y ATM"),
        ("Normal vols in bp|Maturity,1W,1Y|2Y,70,71|5Y,72,73", {}, "1Wx2Y ATM"),
        ("Normal vols in bp|,1Y,10Y|2Y,70,71|5Y,72,73", {}, "2Yx1Y ATM"),
        (r"Normal vols in bp|Tenor\Expiry,1Y,10Y|2Y,70,71|5Y,72,73", {}, "1Yx2Y ATM"),
        ("Normal vols in bp|Expiry/Tenor,3M,10Y|2Y,70,71|5Y,72,73", {}, "2Yx3M ATM"),
        ("Normal vols in bp|Option tenor,1Y,10Y|2Y,70,71|5Y,72,73", {}, "2Yx1Y ATM"),
        ("Normal vols in bp|Swap tenor,1Y,10Y|2Y,70,71|5Y,72,73", {}, "1Yx2Y ATM"),
        ("Normal vols in bp|,Option expiry|Tenor,1Y,10Y|2Y,70,71|5Y,72,73", {}, "1Yx2Y ATM"),
        ("Normal vols in bp|,Swap tenor|Tenor,1Y,10Y|2Y,70,71|5Y,72,73", {}, "2Yx1Y ATM"),
        ("Normal vols in bp|Expiry|,1Y,10Y|2Y,70,71|5Y,72,73", {}, "2Yx1Y ATM"),
        ("Normal vols in bp|Term/Tenor,1Y,10Y|2Y,70,71|5Y,72,73", {}, "2Yx1Y ATM"),
        ("Normal vols in bp; expiries across|,1Y,10Y|2Y,70,71|5Y,72,73", {}, "1Yx2Y ATM"),
        ("Normal vols in bp|Tenor,1Y,10Y|2Y,70,71|5Y,72,73", {"axes": "expiry-by-tenor"}, "2Yx1Y ATM"),
        ("Normal vols in bp|Expiry,1Y,10Y|2Y,70,71|5Y,72,73", {"axes": "tenor-by-expiry"}, "1Yx2Y ATM"),
        ("Normal vols in bp|Tenor,Maturity,-50bp,ATM,+50bp|1M,5Y,80,78,81", {}, "1Mx5Y ATM-50bp"),
        ("Normal vols in bp|Tenor,Expiry,-50bp,ATM,+50bp|2Y,5Y,80,78,81", {}, "5Yx2Y ATM-50bp"),
        ("Tenor,Maturity,normal vol (bp)|1M,5Y,80|1Y,5Y,81", {}, "1Mx5Y ATM"),
        # Units of time.
        ("Normal vols in bp|Expiry (months) / Tenor (years),2,10|6,70,71|12,72,73", {}, "6Mx2Y ATM"),
        ("Normal vols in bp|Expiry / Tenor (months),24,60|2,70,71|5,72,73", {}, "2Yx2Y ATM"),
        ("Normal vols in bp|Expiries in months|,2,10|6,70,71|12,72,73", {}, "6Mx2Y ATM"),
        ("Expiry,Unit,Tenor,Unit,normal vol (bp)|3,M,2,Y,80|1,Y,18,M,81", {}, "3Mx2Y ATM"),
        ("ExpiryMonths,tenor_y,normal vol (bp)|3,2,80", {}, "3Mx2Y ATM"),
        ("expiry (m),tenor,normal vol (bp)|3,2,80", {}, "3Mx2Y ATM"),
        ("Normal vols in bp|Expiry,Unit,2Y,5Y|3,MO,80,81|1,YR,82,83", {}, "3Mx2Y ATM"),
        # Strikes.
        ("swaptions-uneven-offsets", {}, "1Yx5Y ATM-100bp"),
        ("swaptions-moneyness-header", {}, "1Yx10Y ATM-100bp"),
        (f"Strikes relative to ATM|{NORMAL},strike|1Y,5Y,80,-0.5%|1Y,5Y,82,2%", {}, "1Yx5Y ATM-50bp"),
        (f"{NORMAL},Strike vs ATM (bp)|1Y,5Y,80,50|1Y,5Y,82,100", {}, "1Yx5Y ATM+50bp"),
        (f"{NORMAL},absolute strike|1Y,5Y,80,-0.5%|1Y,5Y,82,0.5%", {}, "1Yx5Y -0.50%"),
        (f"{NORMAL},strike|1Y,5Y,80,-0.5%|1Y,5Y,82,2%|1Y,5Y,82,5%", {}, "1Yx5Y -0.50%"),
        (f"{NORMAL},ATM strike|1Y,5Y,80,3.1%", {}, "1Yx5Y ATM"),
        (f"{NORMAL},point|1Y,5Y,80,ATM-100|1Y,5Y,82,ATM", {}, "1Yx5Y ATM-100bp"),
        # Dates that belong to the swaptions, or to the export.
        (f"{NORMAL},date|1Y,2Y,80,2026-03-16|1Y,5Y,80,2026-03-16|2Y,2Y,80,2027-03-15", DATED, "1Yx2Y ATM"),
        (f"{NORMAL},updated|1Y,2Y,80,2025-03-13|1Y,5Y,80,2025-03-13", DATED, "1Yx2Y ATM"),
        (f"Exported on 2025-06-02|{NORMAL}|1Y,2Y,80", DATED, "1Yx2Y ATM"),
        (f"{NORMAL},date|1Y,2Y,80,03/04/2025|1Y,5Y,80,03/04/2025", {"valuation_date": "2025-04-03"}, "1Yx2Y ATM"),
    ],
)
def test_swaptions_are_read_as_they_are_meant(sheet, text, options, first):
    assert first_swaption(ll.read_swaptions(sheet(text), **options)) == first


@pytest.mark.parametrize(
    ("text", "options", "vols"),
    [
        ("swaptions-two-days", DATED, [86.5, 79.8]),
        (f"COB,{NORMAL}|20250313,1Y,5Y,74|20250314,1Y,5Y,86", DATED, [86]),
        (f"Snapshot,{NORMAL}|14 Mar 2025,1Y,5Y,74|,2Y,5Y,75|13 Mar 2025,1Y,5Y,86|,2Y,5Y,87", DATED, [74, 75]),
        (f"Date,{NORMAL}|2025-02-13,1Y,5Y,74|2025-03-14,2Y,5Y,86", DATED, [86]),
        (f"index,{NORMAL}|SOFR,1Y,5Y,104|SONIA,2Y,5Y,96", {"index": "USD-SOFR"}, [104]),
        (f"ccy,{NORMAL}|USD,1Y,5Y,104|EUR,1Y,5Y,76|EUR,2Y,5Y,77", {"index": "EUR-EURIBOR-6M"}, [76, 77]),
        ("Normal vols in bp|As of,Expiry,2Y,5Y|2025-03-13,1Y,70,71|2025-03-14,1Y,72,73", DATED, [72, 73]),
    ],
)
def test_of_several_days_or_currencies_the_right_one_is_read_and_the_rest_named(sheet, text, options, vols):
    said = []
    assert 1e4 * ll.read_swaptions(sheet(text), explain=said.append, **options).vol == pytest.approx(vols)
    assert "rows with another value in column" in said[0]


@pytest.mark.parametrize("title", ["USD market data", "SOFR", "Currency,USD"])
@pytest.mark.parametrize(
    ("read", "table"),
    [
        (ll.read_curve, "Tenor,Zero rate (%)|1Y,4.1|2Y,4.0"),
        (ll.read_caps, "Normal vols in bp|Maturity,2%,3%|2Y,81,79"),
        (ll.read_swaptions, "Normal vols in bp|Expiry,2Y,5Y|1Y,81,79"),
    ],
)
def test_a_sheet_whose_title_names_another_currency_is_refused(sheet, title, read, table):
    path = sheet(f"{title}|{table}")
    with pytest.raises(ll.InputError, match=r"says USD, and the index is in EUR.*ignore=currency"):
        read(path, index="EUR-EURIBOR-6M", **DATED)
    said = []
    read(path, index="EUR-EURIBOR-6M", columns={"ignore": "currency"}, explain=said.append, **DATED)
    read(path, index="USD-SOFR", explain=said.append, **DATED)
    assert ["the title's currency" in account for account in said] == [True, False]


@pytest.mark.parametrize("title", ["ESTR OIS", "Swaps vs 3M Euribor"])
def test_swaps_whose_title_names_another_index_are_refused(sheet, title):
    swaps = "Tenor,Swap rate (%)|1Y,2.4|2Y,2.3"
    options = {"index": "EUR-EURIBOR-6M", **DATED}
    with pytest.raises(ll.InputError, match=r"instruments are on EUR-.*curve.ignore=index"):
        ll.read_curve(sheet(f"{title}|{swaps}"), **options)
    set_aside = ll.read_curve(sheet(f"{title}|{swaps}"), columns={"ignore": "index"}, **options)
    np.testing.assert_array_equal(
        set_aside.discounts, ll.read_curve(sheet(f"ESTR discounting|{swaps}"), **options).discounts
    )


def test_a_sheet_of_two_curves_gives_each_whatever_its_title(sheet):
    path = sheet("Euribor 6M and its discount curve|Euribor 6M|Tenor,OIS (%),Swap (%)|1Y,2.2,2.4|2Y,2.1,2.3")
    curves = [
        ll.read_curve(path, index=index, columns={"par": column}, **DATED)
        for index, column in (("EUR-ESTR", "OIS (%)"), ("EUR-EURIBOR-6M", "Swap (%)"))
    ]
    assert [float(curve.discounts[0]) for curve in curves] == pytest.approx([1 / 1.0223, 1 / 1.024], abs=5e-4)


@pytest.mark.parametrize("corner", ["Strike", "Strike (%)", "STK", "Strike / Maturity"])
def test_a_matrix_of_caps_may_have_its_strikes_down_the_side(sheet, corner):
    caps = ll.read_caps(sheet(f"Normal vols in bp|{corner},1Y,2Y,5Y|2.5,80,81,79|3.5,82,83,84"))
    assert dict(zip(caps.labels, 1e4 * caps.vol, strict=True))["cap 2Y 3.50%"] == pytest.approx(83)


def test_a_column_of_units_must_be_filled(sheet):
    with pytest.raises(ll.InputError, match="row 3: 'Period' is empty"):
        ll.read_curve(sheet("Term,Period,Zero rate (%)|1,M,2.4|3,,2.3|1,Y,2.3"))


def test_a_receivers_offset_with_no_sign_could_lie_below_the_money(sheet):
    rows = "Expiry,Tenor,Type,Offset (bp),Normal vol (bp)|1Y,5Y,Receiver,100,88|2Y,5Y,Payer,100,92"
    with pytest.raises(ll.InputError, match=r"row 2: no offset has a sign.*--swaption-strikes offset"):
        ll.read_swaptions(sheet(rows))
    assert ll.read_swaptions(sheet(rows), strikes="offset").strike.tolist() == [0.01, 0.01]
    assert ll.read_swaptions(sheet(rows.replace("Receiver,", "Receiver,-"))).strike.tolist() == [-0.01, 0.01]


def test_narrow_swaption_strikes_around_zero_could_be_offsets(sheet):
    with pytest.raises(ll.InputError, match="may be rates, or offsets"):
        ll.read_swaptions(sheet("Normal vols in bp|Expiry,Tenor,-1%,-0.5%,0%,0.5%,2%|1Y,5Y,91,87,85,87,99"))


def test_a_header_in_camel_case_may_have_words_of_two_letters(sheet):
    assert ll.read_curve(sheet("DaysToMaturity,DiscFactor|73,0.995|365,0.975")).times.tolist() == [0.2, 1.0]


@pytest.mark.parametrize(
    ("title", "shift"),
    [
        ("Shift,0.02", 0.02),
        ("Displ.,0.03", 0.03),
        ("Shift (%),2", 0.02),
        ("Shift|0.02", 0.02),
        ("Displacement: 150bp", 0.015),
        ("shift = 0.03", 0.03),
        ("Shift (bp):,100", 0.01),
        ("Shifted by 3%", 0.03),
        ("2% shifted log-normal", 0.02),
        ("Lognormal shift,1.5%", 0.015),
        ("No shift", 0.0),
    ],
)
def test_a_shift_in_a_title_or_under_the_table_is_honoured(sheet, title, shift):
    for text in (
        f"Black vols in %|{title}|Maturity,2%,3%|2Y,21,19",
        f"Black vols in %|Maturity,2%,3%|2Y,21,19||{title}",
    ):
        quotes = ll.read_caps(sheet(text))
        assert (quotes.shift[0], quotes.vol[0]) == pytest.approx((shift, 0.21))


def test_other_terms_in_cells_above_the_vols_are_honoured(sheet):
    assert ll.read_caps(sheet("caps-shift-in-a-cell")).shift[0] == 0.02
    assert ll.read_caps(sheet("maturity,strike,black vol,,Shift,0.02|2Y,2%,0.21")).shift[0] == 0.02
    assert ll.read_caps(sheet("Normal vols in bp|Day count,ACT/365|Maturity,2%,3%|2Y,81,79")).vol[0] == 0.0081
    for title in ("Index tenor,3M", "Frequency: quarterly", "Index,Euribor 3M"):
        assert ll.read_caps(sheet(f"Normal vols in bp|{title}|Maturity,2%,3%|2Y,81,79")).period[0] == 0.25
    semiannual = sheet("Normal vols in bp|Fixed leg,Semi-annual|Expiry,2Y,5Y|1Y,70,71")
    assert ll.read_swaptions(semiannual).fixed_period[0] == 0.5


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("curve-term-and-unit", {}, [0.25, 0.5, 0.75, 1, 1.5, 2, 5, 10]),
        ("curve-df-mid", {}, np.array([30, 182, 365]) / 365),
        ("Period type,Tenor,zero|W,2,3%|M,6,3%|Y,2,3%", {}, [14 / 365, 0.5, 2]),
        ("Tenor,,zero|6,Months,3%|2,Years,3%", {}, [0.5, 2]),
        ("tenor,Unit,zero|6,Months,3%|18,Months,3%", {}, [0.5, 1.5]),
        ("Term,Term type,zero|3,month(s),3%|18,month(s),3%", {}, [0.25, 1.5]),
        ("Accrual start,Accrual end,Fwd|2025-03-18,2025-05-26,3%|2025-05-26,2025-08-07,3%", DATED, [0.2, 0.4]),
        ("row,tenor,swap|0,1,3%|1,2,3%|2,3,3%", {}, [1, 2, 3]),
        ("Tenors in months|tenor,zero|6,3%|18,3%", {}, [0.5, 1.5]),
        ("Term (wks),Zero mid|26,3%|52,3%", {}, np.array([182, 364]) / 365),
        ("Days to maturity,Mid DF|73,0.994|146,0.988", {}, [0.2, 0.4]),
        ("term,zero|6,3%|12,3%|24,3%|60,3%|120,3%", {}, [0.5, 1, 2, 5, 10]),
        ("term,zero|12,3%|15,3%|30,3%|60,3%", {}, [12, 15, 30, 60]),
        ("curve-date-in-a-column", {}, [1, 2]),
        ("Date,Tenor,zero|2025-03-13,1Y,2%|2025-03-13,2Y,2%|2025-03-14,1Y,3%|2025-03-14,2Y,3%", DATED, [1, 2]),
        ("Date,Maturity,DF|2025-03-14,2026-03-14,0.97|2025-03-14,2027-03-14,0.94", {}, [1, 2]),
        ("As of 30/09/98|Date,DF|30/09/99,0.95|29/09/00,0.9", {}, [1, 2]),
        ("Reset Date,Maturity Date,Forward|2025-03-14,2025-05-26,3%|2025-05-26,2025-08-07,3%", DATED, [0.2, 0.4]),
        ("Date,DF|14/03/26,0.97|14/03/75,0.2", DATED, [1, 50 + 12 / 365]),
    ],
)
def test_a_curves_times_are_read_as_they_are_meant(sheet, text, options, times):
    np.testing.assert_allclose(ll.read_curve(sheet(text), **options).times, times)


@pytest.mark.parametrize(
    ("text", "options", "last_discount"),
    [
        ("curve-zero-coupon-price", {}, 0.7465),
        ("Maturity,ZCB price|1,97.31|10,74.65", {}, 0.7465),
        ("Maturity,Zero rate change (bp),Zero rate|1,2,3%|10,1,3%", {}, np.exp(-0.3)),
        ("Maturity,Spot date,Zero rate|1,2025-03-18,3%|10,2025-03-18,3%", {}, np.exp(-0.3)),
        ("tenor,zero|1,-0.08|5,-0.03|10,0.12", {}, np.exp(-0.012)),
        ("tenor,zero|1,-0.45|5,-0.3|10,0.1", {}, np.exp(-0.01)),
        ("tenor,zero (%)|1,0.02|5,0.05|10,0.09", {}, np.exp(-0.009)),
        ("tenor,zero|1,0.02|5,0.05|10,0.06", {}, np.exp(-0.6)),
        ("tenor,zero|1,0.95|5,0.9|10,0.85", {"rate_unit": "percent"}, np.exp(-0.085)),
    ],
)
def test_a_curves_values_are_read_as_they_are_meant(sheet, text, options, last_discount):
    assert ll.read_curve(sheet(text), **options).discounts[-1] == pytest.approx(last_discount)


@given(st.integers(0, 2**32))
def test_a_yen_curve_in_percent_is_never_read_as_decimals(tmp_path_factory, seed):
    random = np.random.default_rng(seed)
    rates = np.round(random.uniform(-0.2, 0.04) + np.cumsum(random.uniform(0.01, 0.08, 6)), 3)
    rows = "|".join(f"{years},{rate}" for years, rate in zip((1, 2, 3, 5, 7, 10), rates, strict=True))
    path = sheet_file(tmp_path_factory.mktemp("yen"), f"JPY|tenor,zero|{rows}")
    try:
        discount = ll.read_curve(path).discounts[-1]
    except ll.InputError:
        discount = ll.read_curve(path, rate_unit="percent").discounts[-1]
    assert discount == pytest.approx(np.exp(-rates[-1] / 10))


NEW_YORK_FED = (
    "Effective Date,Rate Type,Rate (%),1st Percentile (%),Volume ($Billions),30-Day Average SOFR,SOFR Index,Footnote ID"
    "|07/02/2021,EFFR,0.10,0.06,70,,,|07/02/2021,SOFR,0.05,0.01,900,,,|07/02/2021,SOFRAI,,,,0.031,1.042,"
    "|07/01/2021,EFFR,0.10,0.06,70,,,|07/01/2021,SOFR,0.05,0.01,900,,,"
)
ECB = "KEY,FREQ,BENCHMARK_ITEM,DATA_TYPE_EST,TIME_PERIOD,OBS_VALUE,OBS_STATUS,UNIT_MULT"
ESTR = "Euro short-term rate - Volume-weighted trimmed mean rate (EST.B.EU000A2X2A25.WT)"
SONIA = "Daily Sterling overnight index average (SONIA) rate      [a] [b]      IUDSOIA"


@pytest.mark.parametrize(
    ("text", "index", "in_percent"),
    [
        ("fixings-ecb-portal", "EUR-ESTR", {"2025-03-11": 2.611, "2025-03-12": 2.402}),
        ("fixings-stated-percent-near-zero", "USD-SOFR", {"2021-07-16": 0.06, "2021-07-15": 0.04}),
        ("fixings-last-century", "GBP-SONIA", {"2025-01-06": 4.61, "1999-01-05": 5.83, "1998-01-06": 7.12}),
        (
            "fixings-near-zero",
            "USD-SOFR",
            {"2021-05-17": 0.03, "2021-05-18": 0.02, "2021-05-19": 0.04, "2021-05-20": 0.06},
        ),
        (NEW_YORK_FED, "USD-SOFR", {"2021-07-02": 0.05, "2021-07-01": 0.05}),
        (
            f"{ECB}|EST.B.EU000A2X2A25.TT,B,EU000A2X2A25,TT,2022-09-13,58000,A,6"
            "|EST.B.EU000A2X2A25.WT,B,EU000A2X2A25,WT,2022-09-13,-0.083,A,0",
            "EUR-ESTR",
            {"2022-09-13": -0.083},
        ),
        (
            f"DATE,TIME PERIOD,Euro short-term rate - Total volume (EST.B.EU000A2X2A25.TT),{ESTR}"
            "|2021-03-01,01 Mar 2021,41000,-0.563",
            "EUR-ESTR",
            {"2021-03-01": -0.563},
        ),
        (f"Date,{SONIA}|05 Jan 21,0.0502|04 Jan 21,0.0495", "GBP-SONIA", {"2021-01-05": 0.0502, "2021-01-04": 0.0495}),
        ("DATE,IUDSOIA,IUDZOS2|14 Nov 2024,4.7,111.2", "GBP-SONIA", {"2024-11-14": 4.7}),
        ("DATE,SERIES,VALUE|14 Nov 2024,IUDSOIA,4.7|14 Nov 2024,IUDZOS2,111.2", "GBP-SONIA", {"2024-11-14": 4.7}),
        ("DATE,SOFR|2024-07-03,5.33|2024-07-04,.", "USD-SOFR", {"2024-07-03": 5.33}),
        ("observation_date,SOFR|2021-07-01,0.05|2021-07-02,0.05", "USD-SOFR", {"2021-07-01": 0.05, "2021-07-02": 0.05}),
        ("observation_date,ECBESTRVOLWGTTRMDMNRT,SOFR30DAYAVG|2024-07-03,3.66,5.3", "EUR-ESTR", {"2024-07-03": 3.66}),
        ("observation_date,SOFR|2024-07-03,0.0533", "USD-SOFR", {"2024-07-03": 5.33}),
        ("date,rate|31/12/98,6.25%|04/01/00,5.5%", None, {"1998-12-31": 6.25, "2000-01-04": 5.5}),
        ("date,rate (%)|2021-07-01,0.05", None, {"2021-07-01": 0.05}),
    ],
)
def test_fixings_as_they_are_published(sheet, text, index, in_percent):
    expected = {datetime.date.fromisoformat(day): rate / 100 for day, rate in in_percent.items()}
    assert ll.read_fixings(sheet(text), index=index) == pytest.approx(expected)
    if index is not None:
        with pytest.raises(ll.InputError, match=f"holds fixings of .*{index}"):
            ll.read_fixings(sheet(text), index="CHF-SARON")


def test_averages_and_compounded_indices_are_no_fixings(sheet):
    with pytest.raises(ll.InputError, match="no fixings"):
        ll.read_fixings(sheet(f"{ECB}|EST.B.EU000A2QQF32.CR,B,EU000A2QQF32,CR,2025-03-13,2.7,A,0"))


@pytest.mark.parametrize(
    ("title", "column"),
    [
        ("Caps on 3M Euribor", "index,EURIBOR 3M"),
        ("Side: short", "side,short"),
        ("Day count,30/360", "day count,30/360"),
    ],
)
def test_a_term_in_the_title_of_a_book_holds_for_every_trade(sheet, title, column):
    model = flat_model(index="EUR-EURIBOR-6M", **DATED)
    header, cell = column.split(",")

    def flows(text, **options):
        book = ll.read_trades(sheet(text), model, no_basis=True, **options).book
        return [flow.amount for flow in ll.cash_flows(model, book)]

    titled = flows(f"{title}|type,end,strike|cap,2Y,3%")
    assert titled == flows(f"type,end,strike,{header}|cap,2Y,3%,{cell}")
    assert titled != flows(f"{title}|type,end,strike|cap,2Y,3%", columns={"ignore": header})


def test_the_title_of_a_book_may_give_the_unit_of_its_strikes_and_its_currency(sheet):
    model = flat_model(index="EUR-EURIBOR-6M", **DATED)
    trades = ll.read_trades(sheet("Strikes in bp|type,end,strike|cap,2Y,15"), model)
    assert trades.book.products[0].strike == pytest.approx([0.0015])
    for title in ("Currency: USD", "USD book", "Hedges (USD millions)"):
        path = sheet(f"{title}|type,end,strike|cap,2Y,3%")
        with pytest.raises(ll.InputError, match=r"'USD'; the index is in EUR.*trades.ignore='[Cc]urrency'"):
            ll.read_trades(path, model)
        assert ll.read_trades(path, model, columns={"ignore": "currency"}).names == ("row 3",)
    for title in ("Reporting currency USD", "Collateral in USD", "EUR trades of the USD desk"):
        assert ll.read_trades(sheet(f"{title}|type,end,strike|cap,2Y,3%"), model).names == ("row 3",)


def notional_in(path, **options):
    return np.hstack(ll.read_trades(path, flat_model(), **options).book.notionals).tolist()


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        *((unit, 1e6) for unit in ("€m", "m€", "EURm", "MEUR", "EUR mn", "$MM", "US$m", "SEK m")),
        *((unit, 1e3) for unit in ("kEUR", "£k", "EUR '000", "€'000")),
        ("EUR", 1),
    ],
)
def test_notionals_are_counted_as_a_title_or_their_header_says(sheet, unit, scale):
    assert notional_in(sheet(f"Hedges ({unit})|type,end,strike,notional|cap,2Y,3%,35")) == [35 * scale]
    if unit != "US$m":
        assert notional_in(sheet(f"type,end,strike,notional ({unit})|cap,2Y,3%,35")) == [35 * scale]


@pytest.mark.parametrize(
    ("title", "scale"),
    [
        *((title, 1) for title in ("3M EUR caps", "EUR 6M caps", "Limit 35 m€", "Loan of €35m", "EUR M&A hedges")),
        *((title, 1) for title in ("Total notional 35,000,000", "Limit 1,000,000 EUR", "Total notional 35 million")),
        *((title, 1) for title in ("Resets in 1M", "Net position (1,000,000)")),
        *((title, 1e3) for title in ("Notional in 1,000 EUR", "Notional x 1000", "Book 2025 '000")),
        *((title, 1e6) for title in ("Notionals in 1,000,000", "Amounts in units of 1m", "Book 2025 (millions)")),
    ],
)
def test_an_amount_beside_the_table_is_a_scale_only_if_it_is_given_as_a_unit(sheet, title, scale):
    assert notional_in(sheet(f'"{title}"|type,end,strike,notional|cap,2Y,3%,35')) == [35 * scale]


def test_a_total_under_the_table_is_no_scale(sheet):
    assert notional_in(sheet('type,end,strike,notional|cap,2Y,3%,35000||Total notional,,,"35,000"')) == [35_000]


@pytest.mark.parametrize("title", ["Sold caps", "Short positions", "Options written"])
def test_a_title_that_speaks_of_sales_needs_a_short_trade(sheet, title):
    unsigned = sheet(f"{title}|type,end,strike,notional|cap,2Y,3%,35")
    with pytest.raises(ll.InputError, match=r"no trade is short.*trades.ignore=side"):
        notional_in(unsigned)
    assert notional_in(unsigned, columns={"ignore": "side"}) == [35]
    assert notional_in(sheet(f"{title}|type,end,strike,notional|cap,2Y,3%,-35")) == [-35]
    assert notional_in(sheet(f"{title}|type,end,strike,notional,side|cap,2Y,3%,35,seller")) == [-35]


@pytest.mark.parametrize(("header", "cell"), [("Our role", "Seller"), ("Bought?", "No"), ("IsLong", "FALSE")])
def test_a_column_that_could_turn_a_trade_round_is_refused(sheet, header, cell):
    with pytest.raises(ll.InputError, match="could be a term"):
        notional_in(sheet(f"type,end,strike,notional,{header}|cap,2Y,3%,35,{cell}"))


def test_a_trades_tenor_may_have_its_unit_in_a_column(sheet):
    trades = ll.read_trades(sheet("type,tenor,unit,strike|cap,18,MO,3%"), flat_model())
    assert trades.book.products[0].maturity == pytest.approx([1.5])


def test_two_spellings_of_a_netting_set_do_not_split_it(sheet):
    with pytest.raises(ll.InputError, match="'Fund' and 'fund' look like one"):
        ll.read_trades(
            sheet("netting set,type,end,strike|Fund,cap,2Y,3%|fund,cap,3Y,3%"), flat_model(), netting_sets=True
        )

import csv

import numpy as np
import openpyxl
import pytest
from support import EXAMPLES

import levylibor_jax as ll

SHEET = EXAMPLES / "synthetic-eiopa.csv"
ROWS = list(csv.reader(SHEET.read_text().splitlines()))[1:]
RATES = np.array(ROWS[9:], float)
PUBLISHED = {
    "none": {1: -0.00302, 2: -0.00261, 10: 0.00571, 30: 0.01756},
    "up": {1: 0.00698, 2: 0.00739, 10: 0.01571, 30: 0.02756},
    "down": {1: -0.00302, 2: -0.00261, 10: 0.00394, 30: 0.01269},
}


@pytest.fixture(scope="module")
def workbook(tmp_path_factory):
    """Laid out as the published one: a menu, an empty first row and column, and a shocked sheet of stale values."""
    book = openpyxl.Workbook()
    book.active.title = "Main_Menu"
    book.active["E3"] = "Risk-free curves as of 2021-11-15"
    for name, adjustment in (("RFR_spot_no_VA", None), ("RFR_spot_with_VA", 14), ("Spot_NO_VA_shock_UP", None)):
        sheet = book.create_sheet(name)
        titles = [[None] * 3] * 2 if "shock" in name else ROWS[:2]
        rates = RATES + 1e-4 * np.array([0, 1, 1]) * (adjustment or 0)
        for row in ([None] * 3, *titles, *ROWS[2:8], ["VA", adjustment, adjustment], *rates.tolist()):
            sheet.append([None, *row])
    shocks = book.create_sheet("Shocks")
    for row in (
        [None, None, None, "Shock downwards", "Shock updwards"],
        *([None, x, None, 0.5, 0.25] for x in range(1, 151)),
    ):
        shocks.append(row)
    book.save(path := tmp_path_factory.mktemp("eiopa") / "term-structures.xlsx")
    return path


@pytest.mark.parametrize(("country", "column"), [("Euro", 1), ("eur", 1), ("switzerland", 2), ("CH", 2)])
@pytest.mark.parametrize("adjusted", [None, False, True])
def test_a_countrys_rates_are_read_as_published(workbook, country, column, adjusted):
    lines = []
    curve = ll.read_curve(workbook, country=country, volatility_adjustment=adjusted, explain=lines.append)
    np.testing.assert_allclose(curve.discounts, (1 + RATES[:, column] + 0.0014 * bool(adjusted)) ** -RATES[:, 0])
    assert ("of 14 bp" if adjusted else "no volatility adjustment") in lines[0]
    assert "today is 2025-03-14" in lines[0]


def test_one_sheet_saved_as_text_is_the_same_curve(workbook):
    curves = [ll.read_curve(source, country="Euro", explain=None) for source in (SHEET, workbook)]
    np.testing.assert_array_equal(*(curve.discounts for curve in curves))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"country": None}, "set --country to one of: Euro, Switzerland"),
        ({"country": "Atlantis"}, "no curve for 'Atlantis'"),
        ({"sheet": "Spot_NO_VA_shock_UP"}, "may be stale"),
        ({"sheet": "RFR_spot_no_VA", "volatility_adjustment": True}, "has no volatility adjustment"),
        ({"valuation_date": "2025-02-10"}, "dated 2025-03-14"),
        ({"compounding": "continuous"}, "drop --compounding"),
    ],
)
def test_what_it_cannot_honour_is_refused(workbook, options, message):
    with pytest.raises(ll.InputError, match=message):
        ll.read_curve(workbook, **{"country": "Euro"} | options)


def test_a_country_is_refused_for_any_other_curve():
    with pytest.raises(ll.InputError, match="no rates in EIOPA's layout"):
        ll.read_curve(EXAMPLES / "synthetic-curve.csv", country="Euro")


def test_an_empty_row_under_the_codes_changes_nothing(tmp_path):
    lines = SHEET.read_text().splitlines()
    (path := tmp_path / "spaced.csv").write_text("\n".join([*lines[:3], ",,", *lines[3:]]))
    curves = [ll.read_curve(source, country="CH", explain=None) for source in (SHEET, path)]
    np.testing.assert_array_equal(*(curve.discounts for curve in curves))


def shocked_rates(source, shock, **options):
    curve = ll.read_curve(source, shock=shock, explain=None, **{"country": "Euro"} | options)
    return np.asarray(curve.discounts ** (-1 / curve.times) - 1)


@pytest.mark.parametrize("adjusted", [False, True])
def test_the_workbooks_own_factors_shock_the_rates_without_their_adjustment(workbook, adjusted):
    rates = RATES[:, 1]
    for shock, expected in (("up", rates + np.maximum(rates / 4, 0.01)), ("down", rates / 2)):
        found = shocked_rates(workbook, shock, volatility_adjustment=adjusted)
        np.testing.assert_allclose(found, expected + 0.0014 * adjusted, atol=5.01e-6)


def test_one_sheet_takes_the_standard_formulas_factors(tmp_path):
    """The figures for the euro at 1, 2, 10 and 30 years are those that EIOPA published for the end of 2016."""
    rows = [*ROWS[:9], *([year, rate, rate] for year, rate in PUBLISHED["none"].items())]
    (path := tmp_path / "sheet.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    for shock in ("up", "down"):
        assert shocked_rates(path, shock) == pytest.approx(list(PUBLISHED[shock].values()), abs=1e-12)


@pytest.mark.parametrize(
    ("source", "shock", "message"), [(SHEET, "sideways", "up"), (EXAMPLES / "synthetic-curve.csv", "up", "--shock")]
)
def test_a_shock_that_cannot_be_applied_is_refused(source, shock, message):
    with pytest.raises(ll.InputError, match=message):
        shocked_rates(source, shock, country="Euro" if source == SHEET else None)

"""Term sheets that other libraries' users have found mispriced, read from a table and priced as they are written.

Zero rates are 4%, the vol is next to 0 and the notional is 1,000,000, so each value can be worked out by hand.
"""

import csv
import datetime
import functools
import io
import json
import re
import shlex

import numpy as np
import pytest
import QuantLib as ql
from support import DATA, TODAY, about, run

import levylibor_jax as ll
from levylibor_jax.trades.resolve import claim_of

SOFR, EURIBOR = "USD-SOFR", "EUR-EURIBOR-6M"
PATHS = ll.MonteCarlo(1024, upper_bound=False)
BOND = {"type": "bond", "coupon": "10%", "frequency": "6M", "day count": "30/360", "maturity": "2029-05-15"}
ISSUED = BOND | {"issue date": "2024-11-15"}
PUTTABLE = ISSUED | {"coupon": "2%", "call dates": "2026-05-15"}
EURO_SWAP = {"type": "payer swap", "start": "2025-06-18", "end": "2030-06-18", "strike": "4%"}
SOFR_SWAP = {"type": "payer swap", "tenor": "3Y", "strike": "4%"}
CMS_SWAP = {"type": "cms swap", "cms tenor": "2Y", "start": "2025-06-18", "end": "2028-06-18"}


@functools.cache
def model_of(index):
    curve = ll.Curve.from_zero_rates([30], [0.04])
    market = ll.term_structure(curve, index=index, valuation_date=TODAY, max_maturity="6Y")
    return ll.LevyLiborModel.on(market, [ll.Brownian(1e-6)])


@pytest.fixture
def sheet(tmp_path):
    def write(*rows):
        rows = [{"notional": 1_000_000} | row for row in rows]
        with open(tmp_path / "trades.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, dict.fromkeys(name for row in rows for name in row))
            writer.writeheader()
            writer.writerows(rows)
        return tmp_path / "trades.csv"

    return write


def read(path, index, **options):
    """The book, and all that the reader says of it."""
    said = []
    return ll.read_trades(path, model_of(index), explain=said.append, **options).book, " ".join(said)


def flows(path, index, **options):
    return ll.cash_flows(model_of(index), read(path, index, **options)[0], simulation=PATHS)


def value(path, index, **options):
    return float(ll.price(model_of(index), read(path, index, **options)[0], simulation=PATHS)[0])


ZERO = {"type": "callable zero", "coupon": "6%", "maturity": "2029-05-15", "call dates": "2026-05-15;2028-05-15"}
VALUES = {
    "yearly calls": (SOFR, ISSUED | {"first call": "2024-11-15", "call frequency": "1Y", "call price": 103}, 1_100_700),
    "a call before a coupon": (SOFR, ISSUED | {"call dates": "2026-05-05", "call price": 103}, 1_127_423),
    "a call at a month's end": (SOFR, ISSUED | {"call dates": "2026-04-30", "call price": 103}, 1_126_660),
    "accreted call prices": (SOFR, ZERO | {"call price": "83.9619%;94.3396%"}, 801_235),
    "an issue date": (SOFR, ISSUED | {"call dates": "2026-05-15"}, 1_100_318),
    "a put": (SOFR, PUTTABLE | {"put dates": "2026-05-15", "put price": "100%"}, 983_490),
    "a spread": (SOFR, PUTTABLE | {"OAS": "150bp"}, 874_995),
    "a swap's day count": (EURIBOR, EURO_SWAP | {"floating day count": "ACT/365"}, 1_205),
    "a cap's day count": (EURIBOR, EURO_SWAP | {"type": "cap", "strike": "3.9%", "day_count": "ACT/365"}, 3_773),
    "averaging": (SOFR, SOFR_SWAP | {"accrual method": "Averaged"}, -1_530),
    "an index floor": (SOFR, SOFR_SWAP | {"index floor": "4.5%"}, 14_072),
    "a CMS cap rate": (EURIBOR, CMS_SWAP | {"cap rate": "3.5%"}, 98_447),
    "a CMS floor": (EURIBOR, CMS_SWAP | {"floor": "4.5%"}, 126_574),
}


@pytest.mark.long
@pytest.mark.parametrize("case", VALUES)
def test_a_term_sheet_is_priced_as_written(case, sheet):
    index, row, expected = VALUES[case]
    assert value(sheet(row), index) == about(expected, abs=50 if case == "yearly calls" else 1)


def test_a_notice_needs_a_unit(sheet):
    callable_bond = ISSUED | {"call dates": "2026-05-15"}
    with pytest.raises(ll.InputError, match="give its unit"):
        read(sheet(callable_bond | {"notice": 2}), SOFR)
    for notice, decided in (({"notice (days)": 2}, "2026-05-13"), ({"notice": "10BD"}, "2026-05-01")):
        found = ll.estimate(model_of(SOFR), read(sheet(callable_bond | notice), SOFR)[0].products[0], PATHS)
        assert date_after(found.exercise_times) == decided


def date_after(years):
    return str(datetime.date.fromisoformat(TODAY) + datetime.timedelta(round(365 * float(np.ravel(years)[0]))))


def test_a_bond_with_no_day_count_has_a_bonds_conventions_and_says_so(sheet):
    path = sheet({"type": "bond", "coupon": "5%", "issue date": "2024-11-15", "maturity": "2029-11-15"})
    assert [row.amount for row in flows(path, SOFR) if row.kind == "coupon"] == pytest.approx([50_000] * 5)
    said = read(path, SOFR)[1]
    assert all(default in said for default in ("ACT/ACT ICMA", "unadjusted", "pays every 1Y", "no credit spread"))


@pytest.mark.parametrize(
    ("terms", "first_fixing"),
    [({}, "2025-06-16"), ({"reset": "in arrears"}, "2025-12-16"), ({"fixing days": 10}, "2025-06-04")],
)
def test_a_cms_leg_fixes_when_its_row_says(sheet, terms, first_fixing):
    assert str(next(row.fixing for row in flows(sheet(CMS_SWAP | terms), EURIBOR) if row.fixing)) == first_fixing


def test_a_cms_rate_that_fixes_today_can_be_given(sheet):
    rows = flows(sheet(CMS_SWAP | {"start": "2025-03-18", "end": "2028-03-18", "observed": "7%"}), EURIBOR)
    assert next(row.rate for row in rows if row.fixing) == about(0.07)


def test_a_cms_rate_on_three_month_euribor_warns_of_the_basis():
    with pytest.warns(ll.AccuracyWarning, match="6M"):
        claim_of(ll.CMSCaplet("2Y", "2Y", 0.04), model_of("EUR-EURIBOR-3M"))


@pytest.mark.parametrize(("observe", "count"), [("1M", 12), ("3M", 4), ("calendar days", None)])
def test_a_range_is_observed_as_often_as_its_row_says(sheet, observe, count):
    row = {"type": "range accrual", "start": "2025-06-18", "end": "2026-06-18", "period": "3M", "coupon": "5%"}
    (product,) = read(sheet(row | {"lower bound": "1%", "observe": observe}), SOFR)[0].products
    weights = np.ravel(claim_of(product, model_of(SOFR)).options[0].weight)
    weights = weights[weights > 0]
    if count is None:
        assert np.median(weights[weights > 2.5 * weights.min()]) == about(3 * weights.min(), rel=0.05)
    else:
        assert weights.size == count


def test_a_bermudan_with_no_notice_enters_whole_periods(sheet):
    swap = EURO_SWAP | {"start": "2026-06-18", "strike": "2%"}
    bermudan = swap | {"type": "bermudan payer", "exercise dates": "2026-05-18;2027-05-18", "start": "2025-06-18"}
    assert value(sheet(bermudan), EURIBOR) == about(value(sheet(swap), EURIBOR), abs=0.01)


@pytest.mark.parametrize("calendar", ["UnitedStates/FederalReserve", "UnitedStates/SOFR+TARGET"])
def test_fixings_follow_the_index_and_not_the_trades_calendar(sheet, calendar):
    days = ql.Sofr().fixingCalendar().businessDayList(ql.Date(20, 3, 2024), ql.Date(13, 3, 2025))
    fixings = {day.to_date(): 0.04 + 0.01 * np.sin(day.serialNumber()) for day in days}
    assert datetime.date(2024, 3, 29) not in fixings
    swap = {"type": "payer swap", "start": "2024-03-20", "end": "2026-03-20", "strike": "4%"}
    own = value(sheet(swap | {"calendar": calendar}), SOFR, fixings=fixings)
    assert own == about(value(sheet(swap), SOFR, fixings=fixings), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("30E/360 ISDA", ql.Thirty360(ql.Thirty360.ISDA, ql.Date(28, 2, 2029))),
        ("ACT/365 ISDA", ql.ActualActual(ql.ActualActual.Actual365)),
        ("ACT/ACT (ISDA)", ql.ActualActual(ql.ActualActual.ISDA)),
        ("30U/360", ql.Thirty360(ql.Thirty360.USA)),
        ("ACT/ACT ICMA", ql.ActualActual(ql.ActualActual.ISMA)),
    ],
)
def test_a_day_count_in_a_cell_is_quantlibs(sheet, name, theirs):
    bond = BOND | {"issue date": "2025-08-31", "maturity": "2029-02-28", "end of month": "yes", "day count": name}
    coupons = [row for row in flows(sheet(bond), SOFR) if row.kind == "coupon"]
    expected = [theirs.yearFraction(*map(ql.Date.from_date, (row.start, row.end))) for row in coupons]
    assert len(coupons) == 7
    assert [row.accrual for row in coupons] == pytest.approx(expected, abs=1e-12)


def test_too_many_callables_are_refused_before_any_is_laid_out(sheet, monkeypatch):
    monkeypatch.setattr("levylibor_jax.trades.resolve.exercises_of", None)
    with pytest.raises(ll.InputError, match="10,100 callables"):
        read(sheet(*[EURO_SWAP | {"type": "bermudan payer", "expiry": "2025-06-16"}] * 10_100), EURIBOR)
    with pytest.raises(ll.InputError, match="10,100 callables"):
        ll.price(model_of(EURIBOR), ll.Bermudan("1Y", "5Y", np.linspace(0.02, 0.05, 10_100), every="1Y"))


NEW_TERMS = {
    "lookback=5|observation shift=yes|lockout=2": {"rate": ll.Compounded(lookback=5, shift=True, lockout=2)},
    "averaging=yes|gearing=1.5|spread=10bp|floor=5%|cap=7%": {
        "rate": ll.Compounded(averaged=True),
        **{"gearing": 1.5, "spread": 0.001, "floor": 0.05, "cap": 0.07},
    },
    "roll convention=IMM": {"roll_on": "IMM"},
    "roll date=2025-09-01": {"roll_on": "2025-09-01"},
    "period dates=2026-01-05;2028-07-03": {"roll_on": ["2026-01-05", "2028-07-03"]},
    "date generation=forward|end=2029-12-18": {"stub": "short back", "end": "2029-12-18"},
}


@pytest.mark.parametrize("cells", NEW_TERMS)
def test_a_swaps_row_is_the_swap_that_python_builds(sheet, cells):
    row = EURO_SWAP | dict(cell.split("=") for cell in cells.split("|")) | {"notional": 1}
    swap = ll.Swap(**{"start": "2025-06-18", "end": "2030-06-18", "strike": 0.04} | NEW_TERMS[cells])
    found, expected = flows(sheet(row), SOFR), ll.cash_flows(model_of(SOFR), swap)
    assert [(row.start, row.pay) for row in found] == [(row.start, row.pay) for row in expected]
    assert [row.amount for row in found] == pytest.approx([row.amount for row in expected], abs=1e-14)


@pytest.mark.parametrize(
    "column",
    [
        {"Knock-out": "5%"},
        {"Spalte 7": "0.25"},
        {"Richtung": "sell"},
        {"Status": "Terminated"},
        {"Stichtag": "2026-01-05"},
        {"Is it\nextendible?": "yes"},
    ],
    ids=str,
)
def test_an_unknown_column_that_could_state_a_term_is_refused_with_a_flag_that_works(sheet, column):
    path = sheet(EURO_SWAP | column)
    with pytest.raises(ll.InputError) as refusal:
        read(path, EURIBOR)
    assert read(path, EURIBOR, columns=pasted(refusal.value))[0].products


def pasted(error):
    """The columns of the last flag that an error advises, as a shell would pass them on."""
    (argument,) = shlex.split(re.findall(r"--column ([\w.]+=(?:'[^']*'|[A-Z]+))", str(error))[-1])
    return dict([argument.removeprefix("trades.").split("=", 1)])


def test_descriptive_columns_pass(sheet):
    about_it = {"desk": "Rates 2", "trader": "AB", "comment": "hedge of 5Y loan", "Booked in": "London", "MTM": 1.5}
    assert value(sheet(EURO_SWAP | about_it), EURIBOR) == value(sheet(EURO_SWAP), EURIBOR)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (EURO_SWAP | {"lookback": 2}, "lookback of trade"),
        (EURO_SWAP | {"put dates": "2027-06-18"}, "put dates of trade"),
        (EURO_SWAP | {"in arrears": "yes", "reset": "in advance"}, "disagrees"),
        (EURO_SWAP | {"floor": "1%", "index floor": "2%"}, "give one of them"),
        (EURO_SWAP | {"type": "floor", "index floor": "0%"}, "index floor of trade"),
        (ISSUED | {"floor": "1%"}, "floor of trade"),
        (ISSUED | {"put price": "100%"}, "put price of trade"),
        (ISSUED | {"OAS": "1%", "clean price": 99}, "or else an OAS"),
        (ISSUED | {"start": "2024-12-15"}, "disagrees"),
        (ISSUED | {"type": "puttable bond"}, "can put the bond"),
    ],
)
def test_a_term_that_its_trade_cannot_have_is_refused(sheet, row, message):
    with pytest.raises(ll.InputError, match=message):
        read(sheet(row), EURIBOR)


def shared(name, **options):
    return read(DATA / "inputs" / f"trades-{name}.csv", EURIBOR, **options)[0]


def test_sides_scales_and_indices_are_honoured():
    assert np.hstack(shared("millions-in-title").notionals).tolist() == [35e6]
    assert shared("reference-rate", no_basis=True).products[0].index.name == "EUR-EURIBOR-3M"
    assert np.hstack(shared("buy-or-sell").notionals).tolist() == [6e6, -9e6]


def test_a_swaps_coupon_rate_is_its_fixed_rate():
    (swap,) = shared("swap-coupon").products
    assert (type(swap), swap.payer, swap.strike.tolist()) == (ll.Swap, True, [0.0285])


def test_the_advice_spells_a_header_as_the_file_does():
    with pytest.raises(ll.InputError, match="coupon_rate") as refusal:
        shared("advice-loops")
    book = shared("advice-loops", columns=pasted(refusal.value))
    assert (type(book.products[0]), np.hstack(book.notionals).tolist()) == (ll.Floor, [2.5e6])


@pytest.fixture
def model_file(tmp_path):
    ll.save(model_of(SOFR), tmp_path / "model.json")
    return tmp_path / "model.json"


def test_the_command_lists_flows_that_add_up_to_the_values(sheet, model_file):
    path = sheet(*({"name": f"={number}"} | row for number, row in enumerate([SOFR_SWAP, ISSUED, SOFR_SWAP])))
    rows = json.loads(run("flows", model_file, path, "--json").stdout)["cash_flows"]
    totals = [sum(row["value"] for row in rows if row["trade"] == f"={number}") for number in range(3)]
    assert totals == pytest.approx([714, value(sheet(ISSUED), SOFR), 714], abs=1)
    table = list(csv.DictReader(io.StringIO(run("flows", model_file, sheet(ISSUED | {"name": "=B"}), "--csv").stdout)))
    assert (table[0]["trade"], table[0]["pay"], float(table[0]["amount"])) == ("'=B", "2025-05-15", 50_000)
    wide = sheet(ISSUED | {"name": "a bond with a long name", "notional": 1e10})
    assert "10,000,000,000.00  0.500000  10.00000%" in run("flows", model_file, wide).stdout


def test_a_bond_with_no_issue_date_is_running_and_its_settlement_is_named(sheet, model_file):
    result = run("bonds", model_file, sheet(BOND, BOND | {"settlement lag": "T+2", "ex-coupon days": 7}), "--json")
    found = [(bond["settlement"], bond["accrued"]) for bond in json.loads(result.stdout)["bonds"]]
    assert found == [("2025-03-17", about(10 * 122 / 360)), ("2025-03-18", about(10 * 123 / 360))]
    said = " ".join(result.stderr.split())
    assert "running from its last coupon date" in said
    assert "settlement at T+1" in said


@pytest.mark.whole
def test_the_command_gives_the_spread_of_a_clean_price(sheet, model_file):
    accrued = 2 * 119 / 360
    path = sheet(SOFR_SWAP, PUTTABLE | {"name": "B", "clean price": 87.4995 - accrued, "settlement days": 0})
    result = run("bonds", model_file, path, "--paths", 1024, "--json")
    (bond,) = json.loads(result.stdout)["bonds"]
    assert (bond["trade"], bond["accrued"], bond["oas_bp"]) == ("B", about(accrued), about(150, abs=0.01))
    assert "Left out 1" in result.stderr
    assert "holds no bond" in run("bonds", model_file, sheet(SOFR_SWAP)).stderr

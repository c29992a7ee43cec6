"""Trades on several indices of one currency. All numbers are made up."""

import datetime
import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from euro_curves import ESTR, PREFIXES, RATES, SIX, TENORS, THREE, curves_of, model_on, whole_model
from support import DATA, TODAY, dated_fit, requoted, sheet_file

import levylibor_jax as ll
from levylibor_jax.dates import calendars
from levylibor_jax.dates.calendars import ql
from levylibor_jax.support.arrays import altered


@pytest.mark.parametrize("index", RATES)
def test_a_quoted_swap_is_at_par_and_has_its_delta_on_its_own_quote(index):
    model = whole_model()
    assert np.abs(ll.price(model, ll.Swap(tenor=TENORS, strike=RATES[index], index=index))).max() < 1e-12
    delta = ll.greeks(model, ll.Swap(tenor="3Y", strike=RATES[index][2], index=index), gamma=False).instrument_delta
    is_own = np.array(delta.labels[0]) == f"{PREFIXES[index]}swap 3Y"
    assert delta.values[is_own] == pytest.approx(3e-4, rel=0.05)
    assert np.abs(delta.values[~is_own]).max() < 1e-12


def test_deltas_of_an_option_on_another_index_match_rebuilt_curves():
    swaption = ll.Swaption("1Y", tenor="2Y", strike=0.02, index=THREE)
    delta = ll.greeks(whole_model(), swaption, gamma=False).instrument_delta
    for index in RATES:
        moved = [RATES | {index: np.add(RATES[index], [0, 0, step, 0])} for step in (1e-6, -1e-6)]
        up, down = (ll.price(model_on(SIX, own, [THREE]).replace(shift=whole_model().shift), swaption) for own in moved)
        found = delta.values[delta.labels[0].index(f"{PREFIXES[index]}swap 3Y")]
        assert found == pytest.approx(float(up - down) / 0.02, abs=1e-10)


@pytest.mark.parametrize("index", [THREE, ESTR])
def test_options_on_another_index_are_those_of_its_own_gaussian_model(index):
    for product in (ll.Cap("4Y", 0.022, index=index), ll.Swaption("2Y", tenor="2Y", strike=0.022, index=index)):
        assert ll.price(whole_model(), product) == pytest.approx(float(ll.price(model_on(index), product)), rel=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::levylibor_jax.AccuracyWarning")
def test_so_are_a_bermudan_and_an_exposure_and_a_mixed_book_adds_up():
    simulation = ll.MonteCarlo(4096)
    indices = (THREE, ESTR, SIX)
    bermudans = [ll.Bermudan(["1Y", "2Y"], "4Y", 0.022, index=index) for index in indices]
    together = ll.price(whole_model(), ll.Book([(own, 1.0) for own in bermudans]), simulation=simulation)
    for found, index, own in zip(np.ravel(together), indices, bermudans, strict=True):
        assert found == pytest.approx(float(ll.price(model_on(index), own, simulation=simulation)), rel=2e-3)

    def book_on(*names):
        kinds = (
            functools.partial(ll.Swap, "4Y"),
            functools.partial(ll.Cap, "3Y"),
            functools.partial(ll.Swaption, "1Y", "4Y"),
        )
        return ll.Book([(kind(0.022, index=name), 1.0) for name in names for kind in kinds])

    found, alone = (
        ll.exposure(own, book_on(THREE), ["6M", "2Y"], simulation) for own in (whole_model(), model_on(THREE))
    )
    np.testing.assert_allclose(found.epe, alone.epe, rtol=5e-3)
    mixed = ll.exposure(whole_model(), book_on(*indices), ["1M"], simulation)
    assert mixed.epe[-1] - mixed.ene[-1] == pytest.approx(
        float(ll.price(whole_model(), book_on(*indices)).sum()), abs=1e-3
    )


@pytest.mark.parametrize("moved", RATES)
def test_a_move_of_one_quote_explains_the_profit_of_its_own_swap_alone(moved):
    quotes = ll.Quotes.swaptions("1Y", "2Y", None, 0.008, vol_type="normal")
    later = model_on(SIX, RATES | {moved: np.add(RATES[moved], [0, 0, 1e-4, 0])}, [THREE])
    book = ll.Book([(ll.Swap(tenor="3Y", strike=RATES[index][2], index=index), 1e6) for index in RATES])
    found = ll.explain_pnl(*(requoted(dated_fit(), quotes, model) for model in (whole_model(), later)), book)
    np.testing.assert_allclose(found.curves + found.second_order, found.total, atol=1e-6)
    np.testing.assert_allclose(found.total, [290 * (index == moved) for index in RATES], rtol=0.03, atol=1e-6)
    is_own = np.array(found.by_instrument.labels[0]) == f"{PREFIXES[moved]}swap 3Y"
    np.testing.assert_allclose(found.by_instrument.values, is_own * found.total.sum(), atol=0.1)


def test_an_index_with_no_curve_is_refused_unless_it_has_no_basis():
    model, sheet = model_on(SIX), pd.DataFrame([{"type": "payer swap", "end": "2Y", "strike": "2%", "index": THREE}])
    with pytest.raises(ll.InputError, match=f"no curve for {THREE}.*--index-curve {THREE}=FILE.*--no-basis"):
        ll.read_trades(sheet, model)
    same_curve = model.replace(index_curves={THREE: model.curve})
    with warnings.catch_warnings(action="error"):
        found = ll.price(model, ll.read_trades(sheet, model, no_basis=True).book)
    np.testing.assert_allclose(found, ll.price(same_curve, ll.read_trades(sheet, same_curve).book), atol=1e-15)


@pytest.mark.parametrize(
    ("curves", "message"),
    [({SIX: None}, "give a Curve"), ({SIX: THREE}, "two curves"), ({"USD-SOFR": THREE}, "that currency")],
)
def test_a_wrong_curve_is_refused(curves, message):
    with pytest.raises(ll.InputError, match=message):
        whole_model().replace(index_curves={name: curves_of(RATES).get(own) for name, own in curves.items()})


def test_a_version_5_file_opens_whole():
    """Never regenerated: every later release must open it."""
    model = ll.load(DATA / "model-v5.json")
    assert list(model.index_curves) == [THREE]
    assert model.index_curves[THREE]._quoted.names == whole_model().index_curves[THREE]._quoted.names
    assert np.abs(ll.price(model, ll.Swap(tenor=TENORS, strike=RATES[THREE], index=THREE))).max() < 1e-12


@pytest.mark.parametrize("against", [SIX, ESTR])
def test_a_curve_of_basis_swaps_reprices_them_and_has_its_deltas_on_them(against):
    spreads = [12.0, 11.0, 10.5, 9.0]
    sheet = pd.DataFrame({"tenor": TENORS, "basis spread (bp)": spreads, "against": against})

    def model_with(rates):
        curves = curves_of(rates)
        terms = {"index": THREE, "valuation_date": TODAY, "discount_curve": curves[ESTR], "explain": None}
        three = ll.read_curve(sheet, other_curves={name: curves[name] for name in (SIX, ESTR)}, **terms)
        return model_on(SIX, rates).replace(index_curves={THREE: three})

    model = model_with(RATES)
    shorter, longer = (THREE, SIX) if against == SIX else (ESTR, THREE)
    quoted = ll.BasisSwap(tenor=TENORS, pay=shorter, receive=longer, pay_spread=1e-4 * np.array(spreads))
    assert np.abs(ll.price(model, quoted)).max() < 1e-12
    swap = ll.Swap(tenor="3Y", strike=0.02, index=THREE)
    delta = dict(ll.greeks(model, swap, gamma=False).instrument_delta.items())
    assert delta[f"{THREE} basis swap 3Y"] == pytest.approx(-3e-4 if against == SIX else 3e-4, rel=0.05)
    up, down = (
        ll.price(model_with(RATES | {against: np.add(RATES[against], [0, 0, x, 0])}), swap) for x in (1e-6, -1e-6)
    )
    assert delta[f"{PREFIXES[against]}swap 3Y"] == pytest.approx(float(up - down) / 0.02, abs=1e-10)


@pytest.mark.parametrize(
    ("text", "message"),
    [("tenor,basis spread|1Y,12.5|2Y,11", "no unit"), ("tenor,instrument,rate|1Y,basis swap,12bp", "the curve of")],
)
def test_basis_swaps_need_a_unit_and_their_other_curve(text, message, tmp_path):
    with pytest.raises(ll.InputError, match=message):
        ll.read_curve(sheet_file(tmp_path, text), index=THREE, valuation_date=TODAY, explain=None)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("Fed funds", ql.FedFunds),
        ("CORRA", ql.Corra),
        ("AONIA", ql.Aonia),
        ("3M BBSW", ql.Bbsw3M),
        *((f"{kind.__name__} 6M", functools.partial(kind, ql.Period("6M"))) for kind in (ql.Wibor, ql.Pribor)),
    ],
)
def test_a_named_index_has_the_conventions_of_quantlib(name, theirs):
    index, theirs = ll.Index.named(name), theirs()
    days = [calendars.day_of(datetime.date(2025, 1, 1)) + day for day in range(400)]
    business = [day for day in days if theirs.isValidFixingDate(ql.Date(day))]
    assert business == [day for day in days if calendars.adjusted(index.calendar, day) == day]
    assert calendars.year_fraction(index.day_count, 45_000, 45_100) == theirs.dayCounter().yearFraction(
        ql.Date(45_000), ql.Date(45_100)
    )
    assert index.fixing_lag == theirs.fixingDays()


def test_a_bank_bill_future_has_its_own_dates(tmp_path):
    sheet = sheet_file(tmp_path, "contract,price|IRM5,96.1|IRU5,96.3")
    curve = ll.read_curve(sheet, index="AUD-BBSW-3M", valuation_date=TODAY, explain=None)
    assert round(365 * float(curve.times[-1])) == (datetime.date(2025, 12, 12) - datetime.date(2025, 3, 14)).days
    with pytest.raises(ll.InputError, match="bank bill future"):
        ll.read_curve(sheet, valuation_date=TODAY, explain=None)


def test_replaced_forwards_take_the_curves_with_them_and_a_replaced_curve_its_forwards():
    model = whole_model()
    moves = np.linspace(0.01, 0.02, model.rate_count)
    moved = model.replace(forwards=model.forwards + moves)
    again = model.replace(curve=moved.curve, discount_curve=moved.discount_curve)
    np.testing.assert_allclose([again.forwards, again.spreads], [moved.forwards, moved.spreads], atol=1e-13)
    np.testing.assert_allclose(moved.discount_curve.discount(model.tenor), moved.discounts)
    # Between the tenor dates it prices as a model whose curves only give the shape.
    swap = ll.Swap("2Y", 0.02, start="1M", index=THREE)
    np.testing.assert_allclose(
        ll.price(moved, swap), ll.price(altered(model, forwards=moved.forwards), swap), atol=1e-12
    )

"""Trades on several indices of one currency. All numbers are made up."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from support import DATA, TODAY, dated_fit, requoted

import levylibor_jax as ll

SIX, THREE, ESTR = "EUR-EURIBOR-6M", "EUR-EURIBOR-3M", "EUR-ESTR"
TENORS = ["1Y", "2Y", "3Y", "5Y"]
RATES = {
    ESTR: [0.021, 0.02, 0.0205, 0.022],
    THREE: [0.0225, 0.0218, 0.022, 0.0234],
    SIX: [0.024, 0.023, 0.0231, 0.0243],
}
PREFIXES = {SIX: "", THREE: f"{THREE} ", ESTR: "discount "}


def curves_of(rates):
    def curve(index, **more):
        return ll.Curve.from_par_rates(TENORS, rates[index], index=index, valuation_date=TODAY, **more)

    discounting = curve(ESTR)
    return {ESTR: discounting} | {index: curve(index, discount_curve=discounting) for index in (THREE, SIX)}


def model_on(index, rates=RATES, others=()):
    curves = curves_of(rates)
    terms = {"discount_curve": curves[ESTR], "index_curves": {name: curves[name] for name in others}}
    market = ll.term_structure(
        curves[index], index=index, valuation_date=TODAY, period="6M", max_maturity="5Y", **terms
    )
    # Its bonds are log-normal, whichever index it is of.
    return ll.LevyLiborModel.on(market, [ll.Brownian(0.004)], shift=1 / market.accruals[0] - market.spreads[0])


@functools.cache
def whole_model():
    return model_on(SIX, others=[THREE])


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

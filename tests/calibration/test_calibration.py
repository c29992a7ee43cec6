import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import EXAMPLES, compilations, example_fit, example_market, paper_model, vol_bp

import levylibor_jax as ll
from levylibor_jax.market.screening import screen

EXPIRIES = np.arange(5.0, 10)[:, None]
SMILE = np.linspace(0.04, 0.09, 6)
LBFGS = optax.lbfgs(memory_size=50)


def own_quotes(model, method=None, **terms):
    caplets = ll.Caplet(EXPIRIES, SMILE)
    vols = ll.implied_vol(
        model, caplets, ll.price(model, caplets, method or ll.Fourier()), vol_type="black", shift=0.01
    )
    return ll.Quotes.caplets(EXPIRIES, SMILE, vols, vol_type="black", shift=0.01, **terms)


def plain_fit(quotes, **options):
    return ll.calibrate(paper_model(1), quotes, form="plain", **options)


def assert_recovers(fit, model, rtol=1e-4):
    expected = [getattr(model.factors[0], name) for name in "CGMY"]
    np.testing.assert_allclose([fit.parameters[name] for name in "CGMY"], expected, rtol=rtol)


@pytest.mark.parametrize("case", [2, 3, 4])
def test_fourier_recovers_known_parameters(case):
    fit = plain_fit(own_quotes(paper_model(case)))
    assert_recovers(fit, paper_model(case))
    assert fit.converged
    assert fit.rmse_bp < 1e-3


@pytest.mark.parametrize("case", [2, 3, 4])
@pytest.mark.filterwarnings("ignore::levylibor_jax.AccuracyWarning")
def test_the_expansion_recovers_known_parameters_and_owns_up_to_its_error(case):
    model = paper_model(case)
    quotes, options = own_quotes(model, ll.Expansion()), {"method": ll.Expansion(), "robust": False}
    fit = plain_fit(quotes, fixed={"Y": model.factors[0].Y}, **options)
    assert_recovers(fit, model)
    assert any("finer Fourier" in text for text in fit.warnings) == (case != 2)
    assert not fit.unidentified

    # Order 2 depends on three moments, so with Y free those are all that can come back.
    free = plain_fit(quotes, **options)
    np.testing.assert_allclose(*([m.factors[0].moment(p) for p in (2, 3, 4)] for m in (free.model, model)), rtol=1e-5)
    assert any("three moments" in text for text in free.warnings)


def test_odd_starting_types_and_holes_give_the_same_fit():
    quotes = own_quotes(paper_model(3))
    holed = quotes.with_vols(np.where(np.arange(30) % 7 == 3, np.nan, quotes.vol))
    fit = plain_fit(holed, start={"C": 1, "G": np.float32(15), "M": jnp.int32(8), "Y": 0})
    assert_recovers(fit, paper_model(3))
    assert {reason for _, reason in fit.left_out} == {"has no vol"}


@pytest.mark.smoke
def test_fixed_values_and_bounds_hold():
    fit = plain_fit(own_quotes(paper_model(3)), fixed={"Y": 0.25}, bounds={"M": (1, 8)})
    assert (fit.parameters["Y"], fit.at_bound, fit.converged) == (0.25, ("M",), True)
    assert fit.parameters["M"] == pytest.approx(8, rel=1e-4)
    assert np.isnan([fit.standard_errors["Y"], fit.standard_errors["M"]]).all()


def test_standard_errors_match_the_scatter_of_refits():
    model, random = paper_model(4), np.random.default_rng(0)
    caplets = ll.Caplet(EXPIRIES, SMILE)
    vols = vol_bp(model, caplets, ll.price(model, caplets))
    noisy = [
        ll.Quotes.caplets(EXPIRIES, SMILE, (vols + random.normal(0, 0.02, vols.shape)) / 1e4, vol_type="normal")
        for _ in range(40)
    ]
    fits = [plain_fit(quotes, start=model) for quotes in noisy]
    for name in "GM":
        scatter = np.std([fit.parameters[name] for fit in fits])
        assert np.mean([fit.standard_errors[name] for fit in fits]) == pytest.approx(scatter, rel=0.3)


def fit_with_one_quote_raised(weight, noise=0.0):
    raised = np.arange(30) == 14
    quotes = own_quotes(paper_model(3), weight=np.where(raised, weight, 1).reshape(5, 6))
    return plain_fit(quotes.with_vols(quotes.vol * (1 + noise) + 0.002 * raised))


def test_a_weight_pulls_the_fit_to_its_quote():
    light, heavy = fit_with_one_quote_raised(1), fit_with_one_quote_raised(100)
    assert abs(heavy.errors_bp[14]) < abs(light.errors_bp[14]) / 3


def test_a_fit_that_ends_at_a_bound_converges_whatever_the_rounding():
    for noise in 1e-13 * np.arange(1, 6):
        fit = fit_with_one_quote_raised(100, noise)
        assert (fit.converged, fit.at_bound) == (True, ("Y",))


def test_a_failing_optimiser_keeps_the_best_point_and_says_so():
    quotes = own_quotes(paper_model(3))
    with pytest.warns(ll.AccuracyWarning, match="not converged|poor"):
        start = plain_fit(quotes, max_steps=0)
    with pytest.warns(ll.AccuracyWarning, match="not converged|poor"):
        failed = plain_fit(quotes, optimizer=optax.scale(np.nan))
    assert (start.status, failed.status, failed.parameters) == ("out of steps", "stalled", start.parameters)


def test_fewer_quotes_than_parameters_warns():
    with pytest.warns(ll.AccuracyWarning, match=r"fewer quotes \(2\)"):
        fit = plain_fit(own_quotes(paper_model(3), weight=np.arange(30).reshape(5, 6) < 2))
    assert fit.unidentified


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"Z": 1}}, "the parameters are C, G, M, Y"),
        ({"fixed": {"Y": 2}}, "Y is fixed at 2"),
        ({"bounds": {"G": (5, 1)}}, "bounds of G"),
        ({"bounds": {"G": 5}}, "give a pair"),
        ({"start": 3}, "start is a int"),
        ({"optimizer": "lbfgs"}, "optax.lbfgs"),
        ({"smoothing": -1}, "smoothing is -1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ll.InputError, match=message):
        plain_fit(own_quotes(paper_model(3)), **options)


def test_the_default_form_fits_a_smile_and_reports_true_errors():
    fit, (market, caps) = example_fit(), example_market()
    assert fit.converged
    assert fit.rmse_bp < 0.5
    assert fit.crossing < 0.005
    product = ll.Cap(caps.end, caps.strike)
    errors = vol_bp(market, product, ll.price(fit.model, product)) - 1e4 * caps.vol
    np.testing.assert_allclose(fit.errors_bp[fit.used], errors[fit.used], atol=0.02)
    assert fit.model.factors[1].drivers[0].moment(2) == pytest.approx(0.04)


@pytest.mark.long
def test_lbfgs_reaches_the_same_fit():
    fit = ll.calibrate(*example_market(), optimizer=LBFGS)
    assert fit.converged
    assert fit.rmse_bp == pytest.approx(example_fit().rmse_bp, abs=0.02)


def test_the_next_days_refit_starts_warm_and_compiles_nothing(tmp_path):
    market, caps = example_market()
    ll.save(example_fit().model, tmp_path / "model.json")
    assert ll.calibrate(market, caps, start=ll.load(tmp_path / "model.json")).steps <= 2
    moved = ll.TermStructure(market.tenor, np.asarray(market.forwards) + 3e-4, 1.0)
    vols = np.where(np.arange(len(caps)) == 20, np.nan, caps.vol * 1.01)
    with compilations() as events:
        fit = ll.calibrate(moved, caps.with_vols(vols), start=example_fit())
    assert not events
    assert fit.rmse_bp < 0.5


def test_outliers_are_named_and_do_not_bend_the_fit():
    market, caps = example_market()
    slip = np.where(caps.strike == 0.04, -8e-4, 0) + np.where((caps.strike == 0.06) & (caps.end == 5), 40e-4, 0)
    with pytest.warns(ll.AccuracyWarning, match=r"4.00% cap column is an outlier|outliers: cap 5Y 6.00%|value falls"):
        fit = ll.calibrate(market, caps.with_vols(caps.vol + slip))
    np.testing.assert_array_equal(fit.outliers, slip != 0)
    assert np.abs(fit.errors_bp[fit.used & (slip == 0)]).max() < 2.5


@pytest.mark.long
@pytest.mark.usefixtures("_brief_fit")
def test_one_model_fits_caps_and_swaptions():
    market, caps = example_market()
    swaptions = ll.read_swaptions(EXAMPLES / "synthetic-swaptions.csv", explain=None)
    beyond = ll.Quotes.swaptions("5Y", "30Y", None, 0.01, vol_type="normal")
    fit = ll.calibrate(market, caps + swaptions + beyond, tolerance=1e-4)
    assert fit.rmse_bp < 0.6
    assert fit.left_out[-1] == ("swaption 5Yx30Y ATM", "ends after the last tenor date")
    rows = fit.used & (fit.quotes.kind == "swaption")
    product = ll.Swaption(swaptions.expiry, swaptions.end, fit.strikes[rows], fixed_every=2)
    np.testing.assert_allclose(vol_bp(market, product, ll.price(fit.model, product)), 1e4 * swaptions.vol, atol=1.5)


def test_laying_out_quotes_compiles_no_operation_by_itself():
    """Each would be a program of its own, and there are over a hundred."""
    curve = ll.Curve.from_zero_rates([1, 7], [0.03, 0.032])
    market = ll.term_structure(curve, period="6M", max_maturity="5.5Y")
    quotes = ll.Quotes.swaptions(["1Y", "2Y", "3Y"], "2Y", None, [0.01] * 3, vol_type="normal")
    with compilations() as events:
        screen(market, quotes, 3.0, find_outliers=False)
    assert len(events) < 10

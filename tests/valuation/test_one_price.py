"""One price for one trade: under jit, vmap and grad it is the eager one, or NaN, or a refusal."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import TODAY

import levylibor_jax as ll
from levylibor_jax.trades.resolve import claim_of

SIMULATION = ll.MonteCarlo(256, frozen_control=False)
CURVE = ll.Curve.from_zero_rates([1, 3, 30], [0.02, 0.035, 0.04])
WITH_NO_BASIS = [ll.Index.named(f"EUR-EURIBOR-{tenor}").replace(no_basis=True) for tenor in ("6M", "3M")]
REAL_DATES = ["2025-03-18", "2025-09-18", "2026-03-18", "2026-09-18", "2027-03-18", "2027-09-20", "2028-03-20"]


def eager(model, product):
    """How a trade is laid out does not depend on the engine, so the one that compiles soonest serves."""
    method = SIMULATION if isinstance(product, ll.PathPayoff) else ll.Expansion(0)
    return ll.price(model, product, method, simulation=SIMULATION)


jitted = jax.jit(eager)


@functools.cache
def model_with(setting):
    if setting == "an index":
        market = ll.term_structure(CURVE, max_maturity="3Y", index="EUR-EURIBOR-6M", valuation_date=TODAY)
    elif setting == "real dates":
        market = ll.term_structure(CURVE, schedule=REAL_DATES, day_count="ACT/360", valuation_date=TODAY)
    else:
        market = ll.term_structure(CURVE, period="6M", max_maturity="3Y")
    return ll.LevyLiborModel.on(market, [ll.Brownian(0.25)])


def floating_less_fixed(path):
    return path.fixings - 0.03


def trades(first, second, last, length, strike):
    """One of each product, from three times in order, a swap's length and a strike."""
    products = [
        ll.Caplet(first, strike),
        ll.Floorlet(first, strike, end=second, backward=True),
        ll.DigitalCaplet(first, strike),
        ll.DigitalFloorlet(first, strike, end=second),
        ll.Cap(last, strike),
        ll.Floor(last, strike, start=first),
        ll.Collar(last, strike, 0.02, spread=0.001),
        ll.Swap(last, strike, payer=False),
        ll.Swaption(first, last, strike),
        ll.Straddle(first, last, strike, start=second),
        ll.CMSCaplet(first, length, strike),
        ll.CMSFloorlet(first, length, strike, pay=last),
        ll.CMSCoupon(second, length, strike),
        ll.CMSCap(second, length, strike, start=first),
        ll.CMSFloor(second, length, strike, start=first),
        ll.CMSSwap(second, length, strike, start=first, funded=True),
        ll.RangeAccrual(second, 0.05, strike, start=first, observe="3M"),
        ll.Bermudan([first, second], last, strike),
        ll.CallableBond([first, second], last, strike),
        ll.Bond(last, strike, issue_date=first, oas=0.01),
        ll.Cancellable(ll.Swap(last, strike, start=first), [first, second]),
        ll.PathPayoff(floating_less_fixed),
        ll.FRA(first, second, strike),
        ll.Future(first, second, strike),
        ll.ZeroCouponSwap(last, strike, start=first),
        ll.BasisSwap(last, *WITH_NO_BASIS, start=first, receive_spread=strike / 10),
    ]
    return {type(product): product for product in products}


def draws(setting, seed):
    """Models, each with its trades. Labels and dates are static under jit, and years are traced."""
    random = np.random.default_rng(seed)
    model = model_with(setting)
    for _ in range(5):
        forwards = model.forwards + random.uniform(-0.005, 0.005, model.rate_count)
        times = {
            "an index": ("6M", "2026-10-07", "3Y", "1Y"),
            "real dates": ("2025-10-07", "18M", "3Y", "1Y"),
            "neither": (*random.uniform([0.55, 1.3, 2.8], [0.7, 1.45, 2.95]), 1.0),
        }
        moved = model.replace(forwards=forwards, factors=[ll.Brownian(random.uniform(0.1, 0.4))])
        yield moved, trades(*times[setting], random.uniform(0.025, 0.04))


KINDS = list(trades(1, 2, 3, 1, 0.03))
CALLABLES = [ll.Bermudan, ll.CallableBond, ll.Cancellable]


def test_every_product_is_among_the_trades():
    exported = [getattr(ll, name) for name in ll.__all__]
    products = {x for x in exported if isinstance(x, type) and x.__module__.startswith("levylibor_jax.trades.products")}
    assert set(KINDS) == products


def resolved(model, product):
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(vars(claim_of(product, model))) if not isinstance(leaf, str)]


@pytest.mark.parametrize("setting", ["an index", "real dates"])
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_on_dates_the_jitted_claim_is_the_eager_one(kind, setting):
    """The engines see nothing but the claim."""
    for model, products in draws(setting, KINDS.index(kind)):
        traced, known = (own(model, products[kind]) for own in (jax.jit(resolved), resolved))
        for found, expected in zip(traced, known, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-15, equal_nan=False)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in CALLABLES], ids=lambda kind: kind.__name__)
def test_in_traced_years_the_jitted_price_is_the_eager_one(kind):
    for model, products in draws("neither", KINDS.index(kind)):
        product = products[kind]
        if refusal := {ll.RangeAccrual: "keep them out of jit", ll.BasisSwap: "needs a valuation date"}.get(kind):
            with pytest.raises(ll.InputError, match=refusal):
                jitted(model, product)
        else:
            np.testing.assert_allclose(jitted(model, product), eager(model, product), rtol=1e-9, equal_nan=False)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The standard error is unreliable")
def test_the_jitted_prices_of_callables_are_the_eager_ones():
    """In one book they share their compiled code."""
    for model, products in draws("neither", 0):
        book = ll.Book([(products[kind], 1.0) for kind in CALLABLES])
        np.testing.assert_allclose(jitted(model, book), eager(model, book), rtol=1e-9, equal_nan=False)


def test_exercise_in_traced_years_of_a_swap_on_dates_is_refused():
    with pytest.raises(ll.InputError, match="in years, which jit and vmap hide"):
        jitted(model_with("an index"), ll.Cancellable(ll.Swap("3Y", 0.03), [1.0]))


def test_a_cap_that_outlasts_an_indexs_model_is_refused_under_jit_too():
    for price in (eager, jitted):
        with pytest.raises(ll.InputError, match="fit a model that covers it"):
            price(model_with("an index"), ll.Cap("5Y", 0.03))


def test_with_traced_tenor_dates_such_a_cap_is_nan():
    model = model_with("an index")

    @jax.jit
    def prices(tenor):
        rebuilt = model.replace(tenor=tenor)
        return eager(rebuilt, ll.Cap(["3Y", "5Y"], 0.03))

    np.testing.assert_allclose(prices(model.tenor), [eager(model, ll.Cap("3Y", 0.03)), np.nan])


def test_a_dated_swap_on_real_dates_keeps_the_grids_day_count_under_jit():
    model = model_with("real dates")
    swap = ll.Swap(REAL_DATES[-3], 0.03, start=REAL_DATES[1])
    coupons = model.accruals * (model.forwards - 0.03) * model.discounts[1:]
    assert jitted(model, swap) == pytest.approx(float(coupons[1:4].sum()), abs=1e-12)


@pytest.mark.smoke
def test_vmap_and_grad_over_whole_models_keep_their_real_dates():
    model, cap = model_with("real dates"), ll.Cap("3Y", 0.03)
    models = [model.replace(forwards=model.forwards + step) for step in (-1e-6, 1e-6)]
    down, up = (eager(each, cap) for each in models)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda each: eager(each, cap))))(stacked)
    np.testing.assert_allclose(values, [down, up], rtol=1e-12)
    assert slopes.forwards.mean(0).sum() == pytest.approx(float(up - down) / 2e-6, rel=1e-6)


def test_a_copy_by_dataclasses_replace_has_its_real_dates_too():
    copy = dataclasses.replace(model_with("real dates"), factors=[ll.Brownian(0.3)])
    cap = ll.Cap("3Y", 0.03)
    np.testing.assert_allclose(jitted(copy, cap), eager(copy, cap), rtol=1e-9)


def test_real_dates_that_were_changed_behind_the_models_back_give_nan():
    model = model_with("real dates")
    later = eqx.tree_at(lambda each: each.tenor, model, model.tenor + 0.01)
    assert np.isnan(jitted(later, ll.Cap("3Y", 0.03)))


# Each builds a trade from one number, and has a number that is fine and one that is refused.
CHECKED = {
    "a cap past the grid": (lambda x: ll.Cap(x, 0.03), 3.0, 5.0),
    "a swap that starts before its expiry": (lambda x: ll.Swaption(1.0, 3.0, 0.03, start=x), 1.5, 0.5),
    "a negative notional": (lambda x: ll.Swap(1.0, 0.03, notionals=jnp.stack([x, x])), 2.0, -2.0),
    "too few notionals": (lambda x: ll.Swap(x, 0.03, notionals=[2, 1]), 1.0, 2.0),
    "a negative period": (lambda x: ll.Swap(2.0, 0.03, fixed_period=x), 1.0, -1.0),
    "a CMS rate past the grid": (lambda x: ll.CMSCoupon(1.0, x), 1.0, 5.0),
    "an exercise after the end": (lambda x: ll.Bermudan(jnp.stack([0.6, x]), 2.9, 0.03), 1.4, 2.95),
}


@pytest.mark.parametrize("case", CHECKED)
def test_what_is_refused_without_jit_is_nan_with_it(case):
    build, fine, refused = CHECKED[case]
    model = model_with("neither")
    traced = jax.jit(lambda x: eager(model, build(x)))
    assert np.isfinite(traced(fine))
    assert np.isnan(traced(refused))
    with pytest.raises(ll.InputError):
        eager(model, build(jnp.asarray(refused)))


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [
        lambda x: ll.CMSCaplet(1.2, 1.0, x),
        lambda x: ll.CMSCaplet(40 * x, 1.0, 0.03),
        lambda x: ll.CMSSwap(2.0, 1.0, x, floor=x),
        lambda x: ll.RangeAccrual(1.0, x, x, observe="3M"),
    ],
    ids=["a strike", "an expiry", "a fixed rate and a floor", "a coupon and a bound"],
)
def test_grad_without_jit_sees_the_terms_of_a_structured_coupon(build):
    def value(x):
        return eager(model_with("neither"), build(x))

    assert jax.grad(value)(0.03) == pytest.approx(float(value(0.03 + 1e-7) - value(0.03 - 1e-7)) / 2e-7, rel=1e-5)


def test_a_nan_price_has_nan_slopes():
    slopes = jax.jit(jax.grad(eager))(model_with("neither"), ll.Swap(5.0, 0.03))
    assert np.isnan(slopes.forwards).any()


@pytest.mark.parametrize(
    "build",
    [
        lambda flags: ll.Swaption(1, 3, [0.03, 0.04], payer=flags),
        lambda flags: ll.Swap(3, 0.03, payer=flags),
        lambda flags: ll.Cap(3, 0.03, backward=flags),
        lambda flags: ll.CMSSwap(2, 1, funded=flags),
        lambda flags: ll.Bermudan([1, 2], 3, 0.03, payer=flags),
    ],
)
@pytest.mark.parametrize("flags", [np.array([True, False]), [True, False], "receiver"], ids=["array", "list", "text"])
def test_a_term_that_is_true_or_false_refuses_anything_else(build, flags):
    with pytest.raises(ll.InputError, match="give True or False"):
        build(flags)

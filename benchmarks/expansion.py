"""The cost of the expansion."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import levylibor_jax as ll
from benchmarks import baselines
from benchmarks.cases import paper_model, quarterly_model, vol_bp
from benchmarks.harness import race, say, show, show_race, timed

ORDER_2 = ll.Expansion(2)


def _grid():
    """The model, the expiries and the strikes; and jitted Black's formula with its arguments."""
    model = quarterly_model(40)
    expiry = np.asarray(model.tenor[:-1, None])
    strikes = np.linspace(0.01, 0.08, 25_000)
    annuity = (model.accruals * model.discounts[1:])[:, None]
    terms = (annuity, model.forwards[:, None], jnp.asarray(strikes), jnp.sqrt(model.factors[0].moment(2) * expiry))
    return model, expiry, strikes, jax.jit(lambda annuity, *rest: annuity * baselines.jax_black(*rest)), terms


def under_own_jit():
    """A million caplets under a user's jit, with the whole model and the product traced, and with the strikes alone."""
    model, expiry, strikes, black, terms = _grid()
    caplets = ll.Caplet(expiry, strikes)
    runs = {"Black": lambda: black(*terms)}
    for name, method in (("order 2", ORDER_2), ("Fourier", ll.Fourier())):
        in_strikes = jax.jit(lambda strike, method=method: ll.price(model, ll.Caplet(expiry, strike), method))
        runs[f"{name}, all traced"] = functools.partial(jax.jit(ll.price), model, caplets, method)
        runs[f"{name}, strikes traced"] = functools.partial(in_strikes, terms[2])
    show_race(race(runs, rounds=60), "Black")


def strike_grids():
    """40 expiries x 25,000 strikes."""
    model, expiry, strikes, black, terms = _grid()
    caplets = ll.Caplet(expiry, strikes)
    swaptions = ll.Swaption(expiry, model.tenor[-1], strikes)
    on_host = jax.device_get(terms)
    timings = race(
        {
            "Black": lambda: black(*terms),
            "order-2 caplets": lambda: ll.price(model, caplets, ORDER_2),
            "order-2 swaptions": lambda: ll.price(model, swaptions, ORDER_2),
            "Fourier caplets": lambda: ll.price(model, caplets),
            "Fourier swaptions": lambda: ll.price(model, swaptions),
        },
        rounds=40,
    )
    rows, listed = np.hstack([on_host[0], on_host[1], on_host[3]]).tolist(), strikes.tolist()
    call, formula = ql.Option.Call, ql.blackFormula
    peers = {
        "SciPy's Black": lambda: on_host[0] * baselines.scipy_black(*on_host[1:]),
        "QuantLib's Black": lambda: np.array([[formula(call, k, f, s, a) for k in listed] for a, f, s in rows]),
    }
    timings |= race(peers, rounds=2)
    for name in ("Black", *peers):
        np.testing.assert_allclose(timings[name].result, ll.price(model, caplets, ll.Expansion(0)), atol=1e-15)
    show_race(timings, "Black")
    ratio = timings["QuantLib's Black"].best / timings["order-2 caplets"].best
    say(f"order-2 caplets are {ratio:.0f} times faster than QuantLib's blackFormula from Python")


def _caplet(expiry):
    return functools.partial(ll.price, product=ll.Caplet(expiry, 0.035), method=ORDER_2)


def number_of_rates():
    """One order-2 caplet, against the paper's tensor sums taken literally."""
    ours, literal, sizes = {}, {}, []
    for count in (12, 120):
        model = quarterly_model(count)
        # Halfway along, both the steps before expiry and the rates after it grow with the count.
        price = _caplet(model.tenor[count // 2])
        ours[f"{count} rates"] = functools.partial(jax.jit(price), model)
        sizes.append(str(jax.make_jaxpr(price)(model)).count(" = "))
    for count in (4, 8):  # 12 rates would take tensors of 3 million entries, many times over
        model = quarterly_model(count)
        literal[f"tensor sums, {count} rates"] = functools.partial(jax.jit(baselines.tensor_sums), model, 0.035)
    timings = race(ours, rounds=300) | race(literal, rounds=3)
    np.testing.assert_allclose(timings["tensor sums, 8 rates"].result, _caplet(0.25)(model), rtol=1e-9)
    show_race(timings, "12 rates")
    say(f"equations traced: {sizes[0]} with 12 rates, {sizes[1]} with 120")


def gradient_compilation():
    """Tracing and compiling the gradient of the paper's order-2 caplet in the whole model."""
    model = paper_model()
    prices = {"Expansion": _caplet(5), "blindly nested": lambda m: baselines.nested_derivatives(m, 0.035)}
    runs = {name: timed(lambda price=price: jax.jit(jax.grad(price))(model)) for name, price in prices.items()}
    np.testing.assert_allclose(*(gradient.forwards for gradient, _ in runs.values()), rtol=1e-9)
    rows = [[name, seconds, seconds / runs["Expansion"][1]] for name, (_, seconds) in runs.items()]
    show(["", "compile (s)", "over Expansion"], rows)


def single_precision():
    """Order 2 in float32 against float64, on 40 expiries out to three standard deviations."""
    model, rows = quarterly_model(40), []
    expiry = np.asarray(model.tenor[:-1, None])
    reach = np.sqrt(model.factors[0].moment(2) * expiry) * np.linspace(-3, 3, 61)
    for name, build in (("caplets", ll.Caplet), ("swaptions", lambda t, k: ll.Swaption(t, 10.25, k))):
        strikes = np.asarray(ll.forward_rate(model, build(expiry, 0.0))) * np.exp(reach)
        with jax.enable_x64(False):
            single = np.asarray(ll.price(quarterly_model(40), build(expiry, strikes), ORDER_2))
        product = build(expiry, strikes)
        vols = [vol_bp(model, product, price) for price in (single, ll.price(model, product, ORDER_2))]
        rows.append([name, str(single.dtype), np.max(np.abs(vols[0] - vols[1])[vols[1] > 0]), np.sum(~(vols[1] > 0))])
    show(["", "type", "worst gap (bp)", "prices with no vol in float64"], rows)

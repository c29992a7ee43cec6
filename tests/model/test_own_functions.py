"""Users' functions that read values from outside themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CAPLET, compilations, paper_model

import levylibor_jax as ll
from levylibor_jax.runtime.closures import closure_of

pytestmark = pytest.mark.smoke

OUTSIDE = {}
MODEL = ll.LevyLiborModel([1, 2], 0.06, 0.95, [ll.Brownian(0.2)])


def caplet(path):
    return jnp.maximum(path.fixings - OUTSIDE["strike"], 0.0)


def test_a_payoff_reads_its_strike_anew_compiles_once_and_is_differentiated_in_it():
    def price(strike):
        OUTSIDE["strike"] = strike
        return ll.price(MODEL, ll.PathPayoff(caplet, continuous=True), ll.MonteCarlo(40_000))

    def exact(strike):
        return MODEL.discounts[1] * ll.black(0.06, strike, 0.2, 1.0)

    first = price(0.05)
    with compilations() as events:
        second = price(0.065)
    assert not events
    np.testing.assert_allclose([first, second], exact(np.array([0.05, 0.065])), rtol=0.02)
    assert jax.grad(price)(0.06) == pytest.approx(float(jax.grad(exact)(0.06)), rel=0.02)


def test_expand_reads_its_strike_anew_and_compiles_once():
    model = MODEL.replace(factors=paper_model(3).factors)

    def u0(x):
        return ll.black(x[0], OUTSIDE["strike"], model.factors[0].moment(2) ** 0.5, 1.0)

    for strike in (0.055, 0.065):
        OUTSIDE["strike"] = strike
        with compilations() as events:
            terms = ll.expand(model, u0, 1.0)
        np.testing.assert_allclose(terms, ll.expansion_terms(model, ll.Caplet(1, strike)), rtol=1e-8)
    assert not events


class Decaying(ll.Driver):
    rate: float

    def moment(self, order):
        return self.rate * float(np.prod(range(1, order + 1))) * (1 + (-1) ** order) / OUTSIDE["decay"] ** (order + 1)

    def density(self, z):
        return self.rate * jnp.exp(-OUTSIDE["decay"] * jnp.abs(z))


def test_a_driver_reads_its_global_anew_and_keeps_its_greeks():
    own = paper_model(factors=[Decaying(20.0)])
    for decay in (12.0, 15.0):
        OUTSIDE["decay"] = decay
        twin = paper_model(factors=[ll.CGMY(20, decay, decay, -1)])
        with compilations() as events:
            prices = ll.price(own, CAPLET)
        np.testing.assert_allclose(prices, ll.price(twin, CAPLET))
    assert not events
    ours, theirs = (ll.greeks(model, ll.Cap(10, 0.065), gamma=False).parameters for model in (own, twin))
    assert list(ours.items())[1] == ("factor 0 Decaying rate", pytest.approx(theirs.values[1]))


INNER_PROGRAMS = {
    "custom rule": lambda x: jax.nn.softplus(x - OUTSIDE["strike"]),
    "jit": lambda x: jax.jit(lambda y: y * OUTSIDE["strike"])(x),
    "scan": lambda x: jax.lax.scan(lambda y, _: (y * OUTSIDE["strike"], None), x, length=3)[0],
    "cond": lambda x: jax.lax.cond(x > 0, lambda: x * OUTSIDE["strike"], lambda: x),
    "checkpoint": lambda x: jax.checkpoint(lambda y: jnp.sin(y * OUTSIDE["strike"]))(x),
    "array in jit": lambda x: jax.jit(lambda y: jnp.sum(y * np.full(3, OUTSIDE["strike"])))(x),
}


@pytest.mark.parametrize("name", INNER_PROGRAMS)
def test_a_value_that_is_read_inside_an_inner_program_is_never_stale(name):
    function = INNER_PROGRAMS[name]
    compiled = jax.jit(lambda closure, x: jax.value_and_grad(closure)(x))
    for strike in (0.3, 0.7):
        OUTSIDE["strike"] = strike
        np.testing.assert_allclose(compiled(closure_of(function, 1.5), 1.5), jax.value_and_grad(function)(1.5))

"""Black's formula, and the paper's second-order caplet price computed the two obvious ways."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special


def _black(xp, erfc, forward, strike, deviation):
    d1 = xp.log(forward / strike) / deviation + deviation / 2
    return (forward * erfc(-d1 * 0.5**0.5) - strike * erfc((deviation - d1) * 0.5**0.5)) / 2


jax_black = functools.partial(_black, jnp, jax.lax.erfc)
scipy_black = functools.partial(_black, np, scipy.special.erfc)


def _second_order(operator, model, strike):
    """The caplet on the first rate, for one factor with loadings of 1 on one curve with no shift."""
    expiry, moment = model.tenor[0], model.factors[0].moment

    def u0(x):
        bond = model.accruals[0] * jnp.prod(1 + model.accruals[1:] * x[1:])
        return bond * jax_black(x[0], strike, jnp.sqrt(expiry * moment(2)))

    def integrated(degree, u):
        return lambda x: expiry * moment(degree) * operator(u, degree, x, model.accruals * x / (1 + model.accruals * x))

    x, u1 = model.forwards, integrated(3, u0)
    return model.discounts[-1] * (u0(x) + u1(x) + integrated(4, u0)(x) + integrated(3, u1)(x) / 2)


def _by_tensors(u, degree, x, shares):
    tensor = u
    for _ in range(degree):
        tensor = jax.jacfwd(tensor)
    rising = (np.diff(np.indices([x.size] * degree), axis=0) > 0).all(0)
    drift = rising * functools.reduce(jnp.multiply.outer, [x * jax.jacfwd(u)(x)] + [shares] * (degree - 1))
    jump = tensor(x) * functools.reduce(jnp.multiply.outer, [x] * degree)
    return jnp.sum(jump) / scipy.special.factorial(degree) - jnp.sum(drift)


def _by_directions(u, degree, x, shares):
    def along(direction, function):
        return lambda y: jax.jvp(function, (y,), (direction,))[1]

    derivative, sums = u, jnp.ones_like(x)
    for order in range(1, degree + 1):
        derivative = along(x / order, derivative)
    for _ in range(degree - 1):
        sums = jax.lax.cumsum(shares * sums, reverse=True) - shares * sums
    return derivative(x) - along(x * sums, u)(x)


tensor_sums = functools.partial(_second_order, _by_tensors)
nested_derivatives = functools.partial(_second_order, _by_directions)

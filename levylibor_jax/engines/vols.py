"""A product's forward rate, and its price as an implied vol."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.formulas.implied import flat_vol
from levylibor_jax.formulas.vanilla import VolType, check_vol_type
from levylibor_jax.model.term_structure import TermStructure, undated
from levylibor_jax.products.caps import Collar
from levylibor_jax.products.product import Product, options_of
from levylibor_jax.products.swaps import Options
from levylibor_jax.products.underlying import quoting_terms
from levylibor_jax.support.arrays import Numbers, as_floats, common_shape, require, safe_sqrt
from levylibor_jax.support.errors import InputError


def as_strips(market: TermStructure, options: Options) -> tuple[Array, ...]:
    """Forward, strike, root of time, weight and call flag, each with a last axis over a product's options."""
    annuity, rate, time = quoting_terms(market, options.swaps)
    which, root = options.which, safe_sqrt(time)
    terms = (rate[which], options.strike, root[which], annuity[which] * options.weight, options.sign > 0)
    return tuple(x if options.strip else x[..., None] for x in jnp.broadcast_arrays(*terms))


@jax.jit
def _forwards(market: TermStructure, options: Options) -> tuple[Array, Array]:
    rate, _, _, weight, _ = as_strips(market, options)
    weight, margin = jnp.abs(weight), 0.0 if options.margin is None else options.margin
    net = rate + (margin if options.strip else jnp.asarray(margin)[..., None])
    return jnp.sum(weight * net, -1) / jnp.sum(weight, -1), jnp.min(jnp.where(weight > 0, rate, jnp.inf), -1)


def forward_rate(market: TermStructure, product: Product) -> Array:
    """The strike at which the product is at the money. `market` may be a model."""
    return _forwards(undated(market), options_of(product, market))[0]


@functools.partial(jax.jit, static_argnames="vol_type")
def vols_of(market: TermStructure, options: Options, price: Array, shift: Array | float, vol_type: str) -> Array:
    price, shift = price[..., None], jnp.asarray(shift)[..., None]
    rate, strike, *rest = as_strips(market, options)
    price, rate, *rest = jnp.broadcast_arrays(price, rate + shift, strike + shift, *rest)
    return flat_vol(price[..., 0], rate, *rest, vol_type)


def implied_vol(
    market: TermStructure, product: Product, price: Numbers, *, vol_type: VolType = "normal", shift: Numbers = 0.0
) -> Array:
    """The vol at which Bachelier's or Black's formula gives the present value `price`; for a cap, the flat vol.

    `market` may be a model. `shift` is the shift of the Black vol that is wanted, not the model's. A price
    outside the no-arbitrage bounds gives NaN for that element alone. A backward-looking caplet's vol accrues
    to the start of its period plus a third of the period.
    """
    check_vol_type(vol_type)
    options, price, shift = options_of(product, market), as_floats("price", price), as_floats("shift", shift)
    if options.binding or isinstance(product, Collar):
        raise InputError(f"A {type(product).__name__} has no implied vol; give a cap, a floor or a swaption.")
    common_shape(price=price, shift=shift, product=jax.ShapeDtypeStruct(product.shape, float))
    if vol_type == "black":
        lowest = _forwards(undated(market), options)[1] + shift
        require("forward + shift", lowest, lambda x: ~(x <= 0), "a Black vol needs it positive, so raise the shift")
    return vols_of(undated(market), options, price, shift, vol_type)

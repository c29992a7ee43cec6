"""A product's forward rate and density, and its price as an implied vol."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import method_for, present_values, smiles_of, values_from
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.replication.convexity import convexities
from levylibor_jax.engines.replication.slopes import StrikeSlope
from levylibor_jax.engines.replication.spreads import Spread, correlations_of
from levylibor_jax.formulas.implied import flat_vol
from levylibor_jax.formulas.vanilla import VolType, check_vol_type
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.term_structure import TermStructure, undated
from levylibor_jax.products.caps import Collar
from levylibor_jax.products.cms import CMSCaplet, CMSCoupon
from levylibor_jax.products.product import Product, options_of
from levylibor_jax.products.swaps import Options
from levylibor_jax.products.underlying import quoting_terms
from levylibor_jax.support.arrays import Numbers, altered, as_floats, common_shape, require, safe_sqrt
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.programs import program

_FINE = Fourier(16)


def as_strips(market: TermStructure, options: Options) -> tuple[Array, ...]:
    """Forward, strike, root of time, weight and call flag, each with a last axis over a product's options."""
    annuity, rate, time = quoting_terms(market, options.swaps)
    which, root = options.which, safe_sqrt(time)
    terms = (rate[which], options.strike, root[which], annuity[which] * options.weight, options.sign > 0)
    return tuple(x if options.strip else x[..., None] for x in jnp.broadcast_arrays(*terms))


@program()
def _forwards(market: TermStructure, options: Options) -> tuple[Array, Array]:
    rate, _, _, weight, _ = as_strips(market, options)
    weight, margin = jnp.abs(weight), 0.0 if options.margin is None else options.margin
    net = rate + (margin if options.strip else jnp.asarray(margin)[..., None])
    return jnp.sum(weight * net, -1) / jnp.sum(weight, -1), jnp.min(jnp.where(weight > 0, rate, jnp.inf), -1)


def _for_convexity(market: TermStructure, product: Product) -> LevyLiborModel:
    if not isinstance(market, LevyLiborModel):
        raise InputError(f"The rate of a {type(product).__name__} has a convexity, which needs a model; give one.")
    return for_compiling(market)


def net_of_convexity(model: LevyLiborModel, options: Options) -> Options:
    """Coupons as options on a martingale that starts at the forward: the convexity comes off the strike."""
    adjustment = convexities(model, options.swaps, Fourier())[0][options.which]
    return altered(options, strike=options.strike - adjustment, margin=adjustment)


def forward_rate(market: TermStructure, product: Product) -> Array:
    """The strike at which the product is at the money. `market` may be a model, and must be for a CMS."""
    options = options_of(product, market)
    if options.swaps.coupon is None:
        return _forwards(undated(market), options)[0]
    model = _for_convexity(market, product)
    if (funding := options.funding) is None:
        return _forwards(model, net_of_convexity(model, options))[0]
    annuity = quoting_terms(model, funding.swaps)[0][funding.which]
    return -funding.strike - present_values(model, options, Fourier()) / (funding.sign * annuity)


def density(model: LevyLiborModel, product: Product, method: FastMethod = _FINE) -> Array:
    """The density of the rate of a caplet, a swaption or a CMS caplet, at each of the product's strikes.

    It is under the measure of the option's own annuity or payment. A rate that crosses -shift is missing from it.
    """
    check_model(model)
    check_method(method, FastMethod)
    options = options_of(product, model)
    several = options.strip and (options.shape[-1] > 1 or options.funding is not None)
    if options.binding or options.digital or several or options.swaps.yield_frequency is not None:
        raise InputError(f"This {type(product).__name__} has no density; give a Caplet, a Swaption or a CMSCaplet.")
    return _densities(for_compiling(model), options, StrikeSlope(method_for(options, method), twice=True))


def implied_correlation(model: LevyLiborModel, expiry: Any, length: Any, minus: Any, **terms: Any) -> Array:
    """(a^2 + b^2 - c^2) / 2ab, from the at-the-money normal vols of two swap rates, a and b, and of their spread, c.

    The arguments are those of `CMSCaplet`. The spread's vol is that of `Fourier(spread_options=True)`.
    """
    check_model(model)
    options = options_of(CMSCaplet(expiry, length, 0.0, minus=minus, **terms), model)
    return _correlations(for_compiling(model), options)


@program()
def _correlations(model: LevyLiborModel, options: Options) -> Array:
    return correlations_of(smiles_of(model, options.swaps, Spread(Fourier()))[2], Fourier())[options.which[..., 0]]


@program()
def _densities(model: LevyLiborModel, options: Options, method: FastMethod) -> Array:
    annuity, rate, smiles = smiles_of(model, options.swaps, method)
    calls = altered(options, sign=np.ones(()), weight=1 + 0 * options.weight)
    return values_from((jnp.ones_like(annuity), rate, smiles), calls, method)


@program("vol_type")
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
    if options.binding or options.digital or options.funding or isinstance(product, Collar | CMSCoupon):
        raise InputError(f"A {type(product).__name__} has no implied vol; give a cap, a floor or a swaption.")
    if options.swaps.coupon is not None:
        options = net_of_convexity(_for_convexity(market, product), options)
    common_shape(price=price, shift=shift, product=jax.ShapeDtypeStruct(product.shape, float))
    if vol_type == "black":
        lowest = _forwards(undated(market), options)[1] + shift
        require("forward + shift", lowest, lambda x: ~(x <= 0), "a Black vol needs it positive, so raise the shift")
    return vols_of(undated(market), options, price, shift, vol_type)

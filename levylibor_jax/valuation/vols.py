"""A product's forward rate and density, and its price as an implied vol."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.coupon_blocks import linear_values
from levylibor_jax.claims.linear import Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.futures import futures_rates
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.present_values import present_values, values_from
from levylibor_jax.engines.analytic.quoting import as_strips, vols_of
from levylibor_jax.engines.analytic.replication.convexity import convexities
from levylibor_jax.engines.analytic.replication.settlement import method_for
from levylibor_jax.engines.analytic.replication.slopes import StrikeSlope
from levylibor_jax.engines.analytic.replication.spreads import SpreadOption, correlations_of
from levylibor_jax.engines.analytic.smiles import smiles_of
from levylibor_jax.engines.checks import check_method
from levylibor_jax.formulas.vanilla import VolType, check_vol_type
from levylibor_jax.marks.quoted_model import Fit, model_of
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.term_structure import TermStructure, undated
from levylibor_jax.runtime.checks import common_shape, require
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.traced_checks import voided
from levylibor_jax.runtime.values import as_floats, rows_of, summed_to
from levylibor_jax.support.arrays import Numbers, altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.legs import Priceable, Trade
from levylibor_jax.trades.products.caps import Collar
from levylibor_jax.trades.products.cms import CMSCaplet, CMSCoupon
from levylibor_jax.trades.resolve import claim_in, fast_claim_of, only_options, options_of, trade_of
from levylibor_jax.trades.rights import European

_FINE = Fourier(16)


@program()
def _forwards(market: TermStructure, options: Options) -> tuple[Array, Array]:
    rate, _, _, weight, _ = as_strips(market, options)
    weight = jnp.abs(weight)
    margin = 0.0 if options.margin is None else options.margin
    net = rate + (margin if options.strip else jnp.asarray(margin)[..., None])
    return jnp.sum(weight * net, -1) / jnp.sum(weight, -1), jnp.min(jnp.where(weight > 0, rate, jnp.inf), -1)


def _for_convexity(market: TermStructure, product: Priceable) -> LevyLiborModel:
    if not isinstance(market, LevyLiborModel):
        raise InputError(f"The rate of a {type(product).__name__} has a convexity, which needs a model; give one.")
    return for_compiling(market)


def net_of_convexity(model: LevyLiborModel, options: Options) -> Options:
    """Coupons as options on a martingale that starts at the forward: the convexity comes off the strike."""
    adjustment = rows_of(convexities(model, options.swaps, Fourier())[0], options.which)
    return altered(options, strike=options.strike - adjustment, margin=adjustment)


@usual_promotion()
def forward_rate(market: TermStructure, product: Priceable) -> Array:
    """The strike at which the product is at the money. `market` may be a model, and must be for a CMS or a future."""
    return _forward_of(market, product, fast_claim_of(product, market))


def _forward_of(market: TermStructure, product: Priceable, claim: Claim) -> Array:
    if claim.futures is not None:
        return voided(futures_rates(_for_convexity(market, product), claim.futures), claim.passed)
    if (fixed := claim.fixed_leg) is not None:
        assert claim.linear is not None
        values = [present_values(_for_convexity(market, product), options, Fourier()) for options in claim.options]
        value = summed_to(claim.shape, [*values, linear_values(market, claim.linear)])
        rate = fixed.rate - value / linear_values(market, Linear((fixed.annuity,)))
        return voided(rate if fixed.years is None else (1 + rate * fixed.years) ** (1 / fixed.years) - 1, claim.passed)
    options = only_options(claim, product)
    if options.swaps.payment is None:
        return _forwards(undated(market), options)[0]
    model = _for_convexity(market, product)
    return _forwards(model, net_of_convexity(model, options))[0]


def underlying_forward(market: TermStructure, product: Priceable) -> Array:
    """`forward_rate` without any premium. For a callable it is that of its legs, as if no right came with them."""
    trade, setting = trade_of(product, market)
    rights = tuple(right for right in trade.rights if isinstance(right, European))
    claim = claim_in(altered(trade, payments=(), rights=rights), product.shape, setting)
    if not claim.options and claim.fixed_leg is None and claim.futures is None:
        return jnp.full(product.shape, np.nan)
    return jnp.broadcast_to(_forward_of(market, product, claim), product.shape)


@usual_promotion()
def density(model: LevyLiborModel | Fit, product: Priceable, method: FastMethod = _FINE) -> Array:
    """The density of the rate of a caplet, a swaption or a CMS caplet, at each of the product's strikes.

    It is under the measure of the option's own annuity or payment. A rate that crosses -shift is missing from it.
    With a fit in the place of the model it is that of the marks' level, skew and wings, which digitals read too.
    """
    check_method(method, FastMethod)
    method = model._quoted.marked(method)._smoothed() if isinstance(model, Fit) else method
    model = model_of(model)
    claim = fast_claim_of(product, model)
    options = None if claim.linear is not None else only_options(claim, product)
    several = options is not None and options.strip and options.shape[-1] > 1
    if options is None or options.digital or several or options.swaps.yield_frequency is not None:
        raise InputError(f"This {type(product).__name__} has no density; give a Caplet, a Swaption or a CMSCaplet.")
    return _densities(for_compiling(model), options, StrikeSlope(method_for(options, method), twice=True))


@usual_promotion()
def implied_correlation(model: LevyLiborModel, expiry: Any, length: Any, minus: Any, **terms: Any) -> Array:
    """(a^2 + b^2 - c^2) / 2ab, from the at-the-money normal vols of two swap rates, a and b, and of their spread, c.

    The arguments are those of `CMSCaplet`. The spread's vol is that of `Fourier(spread_options=True)`.
    """
    check_model(model)
    options = options_of(CMSCaplet(expiry, length, 0.0, minus=minus, **terms), model)
    return _correlations(for_compiling(model), options)


@program()
def _correlations(model: LevyLiborModel, options: Options) -> Array:
    return correlations_of(smiles_of(model, options.swaps, SpreadOption(Fourier()))[2], Fourier())[
        options.which[..., 0]
    ]


@program()
def _densities(model: LevyLiborModel, options: Options, method: FastMethod) -> Array:
    annuity, rate, smiles = smiles_of(model, options.swaps, method)
    calls = altered(options, sign=np.ones(()), weight=1 + 0 * options.weight)
    return values_from((jnp.ones_like(annuity), rate, smiles), calls, method)


@usual_promotion()
def implied_vol(
    market: TermStructure, product: Priceable, price: Numbers, *, vol_type: VolType = "normal", shift: Numbers = 0.0
) -> Array:
    """The vol at which Bachelier's or Black's formula gives the present value `price`; for a cap, the flat vol.

    `market` may be a model. `shift` is the shift of the Black vol that is wanted, not the model's. A price
    outside the no-arbitrage bounds gives NaN for that element alone. A backward-looking caplet's vol accrues
    to the start of its period plus a third of the period.
    """
    check_vol_type(vol_type)
    price = as_floats("price", price)
    shift = as_floats("shift", shift)
    claim = fast_claim_of(product, market)
    options = None if claim.linear is not None else only_options(claim, product)
    if options is None or options.digital or isinstance(product, Collar | CMSCoupon | Trade):
        raise InputError(f"A {type(product).__name__} has no implied vol; give a cap, a floor or a swaption.")
    if options.swaps.payment is not None:
        options = net_of_convexity(_for_convexity(market, product), options)
    common_shape(price=price, shift=shift, product=jax.ShapeDtypeStruct(product.shape, float))
    if vol_type == "black":
        lowest = _forwards(undated(market), options)[1] + shift
        require("forward + shift", lowest, lambda x: ~(x <= 0), "a Black vol needs it positive, so raise the shift")
    return vols_of(undated(market), options, price, shift, vol_type)

"""Today's value of each coupon."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.claims.swaps import Coupons, Loans, Spans
from levylibor_jax.model.between import Growth, growth_of, interest_on
from levylibor_jax.model.term_structure import TermStructure


class CouponValues(NamedTuple):
    total: Array
    interest: Array  # the part that has yet to fix
    annuity: Array  # of a rate of 1
    accrual: Array  # with the notional
    discount: Array  # of the payment


def _log_growth_of_parts(market: TermStructure, parts: Spans | Loans, curve: Array | None) -> Array:
    start, end = jnp.ravel(parts.start), jnp.ravel(parts.end)
    curve = None if curve is None else jnp.broadcast_to(curve, parts.start.shape).ravel()
    return interest_on(market, curve, growth_of(market, start, end, end)).reshape(parts.start.shape)


def _reweighted(market: TermStructure, spans: Spans, curve: Array | None) -> Float[Array, " coupon"]:
    """What the spans' weights add to the log growth of each coupon."""
    log_growth = _log_growth_of_parts(market, spans, None if curve is None else curve[..., None])
    interest = spans.weight * jnp.expm1(log_growth)
    return jnp.sum((jnp.log1p(interest) if spans.compounded else interest) - log_growth, -1)


def _blended(market: TermStructure, loans: Loans, own: Array) -> Float[Array, " coupon"]:
    """The log growth that each coupon's loans give, or else its `own`."""
    interest = loans.weight * jnp.expm1(_log_growth_of_parts(market, loans, loans.curve))
    blend = jnp.where(loans.compounded[..., 0], jnp.log1p(interest).sum(-1), jnp.log1p(interest.sum(-1)))
    return jnp.where(jnp.any(loans.weight != 0, -1), blend, own)


def log_growth_of(market: TermStructure, coupons: Coupons, growth: Growth) -> Array:
    """log(1 + the interest to come). What spans and loans add to that of the period is taken at today's forwards."""
    log_growth = interest_on(market, coupons.curve, growth)
    if coupons.spans is not None:
        log_growth = log_growth + _reweighted(market, coupons.spans, coupons.curve)
    if coupons.loans is not None:
        log_growth = _blended(market, coupons.loans, log_growth)
    if coupons.financed is not None:
        log_growth = jnp.where(coupons.financed, growth.financing, log_growth)
    return log_growth


def coupon_values(market: TermStructure, coupons: Coupons, growth: Growth | None = None) -> CouponValues:
    if growth is None:
        growth = growth_of(market, coupons.start, coupons.end, coupons.pay)
    to_come = coupons.gearing * jnp.expm1(log_growth_of(market, coupons, growth))
    years = growth.accrual if coupons.accrual is None else coupons.accrual
    discount = growth.discount / (1 + to_come + coupons.rate * years) if coupons.discounted else growth.discount
    accrual = coupons.notional * years
    annuity = accrual * discount
    interest = coupons.notional * to_come * discount
    return CouponValues(interest + coupons.rate * annuity, interest, annuity, accrual, discount)

"""Flows that are holdings of bonds, and so need no model: fixed and plain floating coupons, principal and fees."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from levylibor_jax.claims.swaps import Coupons
from levylibor_jax.claims.underlying import COUPON_WORKSPACE, coupon_values
from levylibor_jax.model.between import discounts_at
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.batches import in_blocks, map_in_batches
from levylibor_jax.support.programs import program

_BLOCK = 2**20


class LinearLeg(eqx.Module):
    """A trade receives notional * (gearing * coupon + rate * accrual) for each coupon in its row of `coupons`."""

    coupons: Coupons
    which: Int[AnyArray, "*trade"]
    notional: Float[AnyArray, "*trade #coupon"]
    gearing: Float[AnyArray, "*trade 1"]
    rate: Float[AnyArray, "*trade #coupon"]


class KnownPayments(eqx.Module):
    time: Float[AnyArray, "*trade payment"]
    amount: Float[AnyArray, "*trade payment"]


class Linear(eqx.Module):
    legs: tuple[LinearLeg, ...]
    payments: tuple[KnownPayments, ...] = ()


def leg_values(market: TermStructure, leg: LinearLeg, *, by_coupon: bool = False) -> Array:
    def of_row(coupons: Coupons) -> tuple[Array, Array]:
        values = coupon_values(market, coupons)
        return values.total, values.annuity

    rows = max(1, COUPON_WORKSPACE // leg.coupons.workspace)
    totals, annuities = map_in_batches(of_row, leg.coupons, rows)
    if not by_coupon and leg.notional.shape[-1] == leg.rate.shape[-1] == 1:
        totals = jnp.sum(totals, -1, keepdims=True)
        annuities = jnp.sum(annuities, -1, keepdims=True)

    def of_block(which: Array, notional: Array, gearing: Array, rate: Array) -> Array:
        row = which[..., 0]
        values = notional * (gearing * totals[row] + rate * annuities[row])
        return values if by_coupon else jnp.sum(values, -1)

    arrays = [jnp.asarray(x) for x in (leg.which[..., None], leg.notional, leg.gearing, leg.rate)]
    return in_blocks(of_block, arrays, _BLOCK, 1)


@program()
def traced_linear_values(market: TermStructure, linear: Linear) -> Array:
    """All in one program."""
    values = [leg_values(market, leg) for leg in linear.legs]
    values += [jnp.sum(paid.amount * discounts_at(market, paid.time), -1) for paid in linear.payments]
    return sum(values[1:], values[0])

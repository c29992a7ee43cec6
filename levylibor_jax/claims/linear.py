"""Flows that are holdings of bonds, and so need no model: fixed and plain floating coupons, principal and fees."""

import equinox as eqx
from jaxtyping import Float, Int

from levylibor_jax.claims.swaps import Coupons
from levylibor_jax.support.arrays import AnyArray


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


class Futures(eqx.Module):
    """A leg that is margined every day. So it pays on each coupon's risk-neutral mean, and is not discounted."""

    leg: LinearLeg
    averaged: bool = eqx.field(static=True)  # whether its rate is the mean of daily ones

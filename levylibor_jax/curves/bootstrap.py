"""The discount factors at which instruments are worth nothing."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.curves.instruments import Flows
from levylibor_jax.curves.interpolation import interpolate
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import AnyArray, altered


class Bootstrap(NamedTuple):
    logs: Float[Array, " pillar"]
    misses: Float[Array, " instrument"]  # par rate less quote
    slopes: Float[Array, "pillar instrument"]
    discount_slopes: Float[Array, "pillar discount_pillar"] | None  # in the discount curve's logs
    base_slopes: Float[Array, "pillar base_pillar"] | None  # in those of the curve that basis swaps are against


class KnownCurve(eqx.Module):
    pillars: Float[AnyArray, " pillar"]
    logs: Float[AnyArray, " pillar"]
    cubic: bool = eqx.field(static=True)

    def at(self, *times: AnyArray) -> list[Array]:
        """The log discounts to several lists of times."""
        logs = interpolate(self.pillars, self.logs, jnp.concatenate(times), self.cubic)
        return jnp.split(logs, np.cumsum([row.size for row in times[:-1]]))


class Legs(NamedTuple):
    floating: Flows
    fixed: Flows
    other: Flows  # of basis swaps


@program("cubic")
def bootstrap(
    pillars: Array, rates: Array, legs: Legs, discounting: KnownCurve | None, base: KnownCurve | None, cubic: bool
) -> Bootstrap:
    """Newton's method on all instruments at once, for

        rate = sum (F(start) / F(end) - 1) P(pay) / sum accrual P(pay)

    where F is the curve, and P is F or else `discounting`. A basis swap takes off the same sum on the `base` curve.
    """
    import optimistix  # slow to import, and a stored program has no need of it

    floating, fixed, other = legs

    def total(values: Array, flows: Flows) -> Array:
        return jax.ops.segment_sum(values, flows.owner, rates.size)

    def par_rates(logs: Array, discount_logs: Array | None, base_logs: Array | None) -> Array:
        payments = [leg.pay for leg in legs]
        start, end, *paid = KnownCurve(pillars, logs, cubic).at(floating.start, floating.end, *payments)
        if discounting is not None:
            paid = altered(discounting, logs=discount_logs).at(*payments)
        coupons = total(jnp.expm1(start - end) * jnp.exp(paid[0]), floating)
        if base is not None:
            start, end = altered(base, logs=base_logs).at(other.start, other.end)
            coupons -= total(jnp.expm1(start - end) * jnp.exp(paid[2]), other)
        return coupons / total(fixed.accrual * jnp.exp(paid[1]), fixed)

    known = tuple(None if curve is None else curve.logs for curve in (discounting, base))
    tolerance = 100 * float(jnp.finfo(rates.dtype).eps)
    logs = optimistix.root_find(
        lambda logs, given: par_rates(logs, *given[1]) - given[0],
        optimistix.Newton(tolerance, tolerance),
        -jnp.clip(rates, -0.05, 0.2) * pillars,
        (rates, known),
        max_steps=40,
        throw=False,
    ).value
    in_own, *in_others = jax.jacfwd(par_rates, (0, 1, 2))(logs, *known)
    slopes = jnp.linalg.inv(in_own)
    in_discounts, in_base = (None if in_other is None else -slopes @ in_other for in_other in in_others)
    return Bootstrap(logs, par_rates(logs, *known) - rates, slopes, in_discounts, in_base)

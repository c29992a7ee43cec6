"""The discount factors at which instruments are worth nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.curves.instruments import Flows
from levylibor_jax.curves.interpolation import interpolate
from levylibor_jax.runtime.programs import program


class Bootstrap(NamedTuple):
    logs: Float[Array, " pillar"]
    misses: Float[Array, " instrument"]  # par rate less quote
    slopes: Float[Array, "pillar instrument"]
    discount_slopes: Float[Array, "pillar discount_pillar"] | None  # in the discount curve's logs


@program("cubic", "discount_cubic")
def bootstrap(
    pillars: Array, rates: Array, floating: Flows, fixed: Flows, discounting: Any, cubic: bool, discount_cubic: bool
) -> Bootstrap:
    """Newton's method on all instruments at once, for

        rate = sum (F(start) / F(end) - 1) P(pay) / sum accrual P(pay)

    where F is the curve, and P is F or else `discounting`, a pair of pillars and log discounts.
    """
    import optimistix  # slow to import, and a stored program has no need of it

    def par_rates(logs: Array, discount_logs: Array | None) -> Array:
        times = jnp.concatenate([floating.start, floating.end, floating.pay, fixed.pay])
        cuts = [n * floating.start.size for n in (1, 2, 3)]
        start, end, *paid = jnp.split(interpolate(pillars, logs, times, cubic), cuts)
        if discount_logs is not None:
            paid = jnp.split(interpolate(discounting[0], discount_logs, times[cuts[1] :], discount_cubic), cuts[:1])
        coupons = jax.ops.segment_sum(jnp.expm1(start - end) * jnp.exp(paid[0]), floating.owner, rates.size)
        return coupons / jax.ops.segment_sum(fixed.accrual * jnp.exp(paid[1]), fixed.owner, rates.size)

    discount_logs = discounting and discounting[1]
    tolerance = 100 * float(jnp.finfo(rates.dtype).eps)
    logs = optimistix.root_find(
        lambda logs, given: par_rates(logs, given[1]) - given[0],
        optimistix.Newton(tolerance, tolerance),
        -jnp.clip(rates, -0.05, 0.2) * pillars,
        (rates, discount_logs),
        max_steps=40,
        throw=False,
    ).value
    in_own, in_discounts = jax.jacfwd(par_rates, (0, 1))(logs, discount_logs)
    slopes = jnp.linalg.inv(in_own)
    return Bootstrap(logs, par_rates(logs, discount_logs) - rates, slopes, discounting and -slopes @ in_discounts)

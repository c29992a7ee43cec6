"""A resolved right: to take, once, one of a row of swaps, and to switch other flows on or off with it."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.scripts import Script
from levylibor_jax.claims.swaps import Swaps, with_width
from levylibor_jax.runtime.values import array_module, rows_of
from levylibor_jax.support.arrays import AnyArray, altered


class SwitchedFlows(eqx.Module):
    """Flows that are not linear. Exercise switches those whose period has yet to start."""

    flows: Options | Script
    start: Float[AnyArray, " flow"]
    leads: bool = eqx.field(static=True, default=False)  # whether their rate matters more to exercise than the swap's


class OpposedRight(eqx.Module):
    """The other party may force the exercise too, as a bond's holder does with a put against the issuer's call."""

    allowed: Bool[AnyArray, "date 2"]  # whether the right's own holder may exercise, and whether the other may
    rebate: Float[AnyArray, " date"]  # off the fee, if the other does


class Exercises(eqx.Module):
    """The option's value to its holder, times `side`: +1 if we hold it, and -1 if they do.

    The holder gets the swap, pays the fee, and has `side` times the `switched` flows that are on.
    """

    swaps: Swaps  # one for each date; its expiry is the decision
    entry: Float[AnyArray, " date"]  # when the decision takes effect
    fee: Float[AnyArray, " date"]
    fee_time: Float[AnyArray, " date"]
    strike: Float[AnyArray, ""]
    sign: Float[AnyArray, ""]  # +1 if the swap pays fixed
    side: Float[AnyArray, ""]  # +1 if the right is ours
    floating: Float[AnyArray, ""]  # 0 if the swap's floating leg is there for the regressors alone
    switched: tuple[SwitchedFlows, ...]
    switches_on: Float[AnyArray, ""]  # 1 if exercise starts those flows, and 0 if it ends them
    opposed: OpposedRight | None = None


def sizes_of(right: Exercises) -> tuple[int, int, int]:
    """Its dates, and the floating and fixed coupons of each swap."""
    return (*right.swaps.floating.start.shape, right.swaps.fixed.start.shape[1])


def padded(right: Exercises, dates: int, floating: int, fixed: int) -> Exercises:
    """With the live dates first. The others, which have passed or fill up, repeat the last."""
    swaps = right.swaps
    xp = array_module(swaps.needed)
    each = np.arange(dates) + xp.argmax(swaps.needed)
    rows = xp.minimum(each, len(swaps.expiry) - 1)
    swaps = altered(swaps, floating=with_width(swaps.floating, floating), fixed=with_width(swaps.fixed, fixed))
    by_date = {name: rows_of(getattr(right, name), rows) for name in ("entry", "fee", "fee_time", "opposed")}
    return altered(right, swaps=altered(rows_of(swaps, rows), needed=each == rows), **by_date)

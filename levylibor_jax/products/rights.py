"""Resolved callables: the right to enter, once, one of a row of swaps, and perhaps to end other flows with it."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.products.paths import BoundPayoff
from levylibor_jax.products.swaps import Options, Swaps, with_width
from levylibor_jax.support.arrays import AnyArray, altered, array_module


class Right(eqx.Module):
    """The trade is worth `host` plus `side` times what the one who exercises can make of the rest.

    That one gets the swap, pays the `fee` at its start, and until then has `side` times the `flows`.
    """

    swaps: Swaps  # one for each date; its expiry is the decision
    fee: Float[AnyArray, " date"]
    strike: AnyArray
    sign: AnyArray  # +1 if the swap pays fixed
    side: AnyArray  # +1 if the right is ours
    host: Options | None = None
    flows: Options | BoundPayoff | None = None
    floating: AnyArray = 1.0  # 0 if the swap's floating leg is there for the regressors alone


def sizes_of(right: Right) -> tuple[int, int, int]:
    """Its dates, and the floating and fixed coupons of each swap."""
    return (*right.swaps.floating.start.shape, right.swaps.fixed.start.shape[1])


def padded(right: Right, dates: int, floating: int, fixed: int) -> Right:
    """With the live dates first. The others, which have passed or fill up, repeat the last."""
    swaps, xp = right.swaps, array_module(right.swaps.needed)
    each = np.arange(dates) + xp.argmax(swaps.needed)
    rows = xp.minimum(each, len(swaps.expiry) - 1)

    swaps = altered(swaps, floating=with_width(swaps.floating, floating), fixed=with_width(swaps.fixed, fixed))
    swaps, fee = jax.tree.map(lambda x: array_module(x, rows).asarray(x)[rows], (swaps, right.fee))
    return altered(right, swaps=altered(swaps, needed=each == rows), fee=fee, host=None)


def stacked(rights: Sequence[Right]) -> Right:
    return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *rights)

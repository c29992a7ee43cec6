"""The times at which exposure is read for CVA, which is its integral against the chance of default.

Exposure jumps when a flow is paid, and at first it grows as the root of time. So the integral is cut at each flow
that matters, and a margin period later, and each stretch takes Gauss's rule in the root of time.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from levylibor_jax.engines.paths.exposure.coupons import CouponBook
from levylibor_jax.engines.paths.exposure.netting import NettingSet
from levylibor_jax.engines.paths.exposure.strip_terms import StripTerms
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.runtime.progress import tell
from levylibor_jax.support.arrays import gauss_legendre

_NODES = 20  # over the whole life, if no flow cuts it
# A day's flows cut it if they are over this share of all. Many smaller ones average out between the nodes.
_MATERIAL = 1 / 200
# The last flows that are under this share of all have nodes of their own. So a tiny trade moves no other node.
_TAIL = 1e-5
_TYPICAL_MOVE = 0.01  # of a rate, which gives the size of a flow that has yet to fix

Flows = tuple[Float[np.ndarray, " flow"], Float[np.ndarray, " flow"]]  # their times, and their rough sizes


class Quadrature(NamedTuple):
    """Each time stands for a default between two edges."""

    times: Float[np.ndarray, " node"]
    edges: Float[np.ndarray, " node+1"]


def _coupon_flows(market: TermStructure, book: CouponBook) -> Flows:
    dates = book.dates
    principal, rest = np.moveaxis(book.amounts(market), -1, 0)
    sizes = np.abs(principal + rest) + _TYPICAL_MOVE * np.abs(principal) * (dates.end - dates.start) * dates.floats
    return dates.pay, sizes.max(0)


def _strip_flows(terms: StripTerms) -> Flows:
    rates = terms.rates
    fixed = rates.swaps.fixed
    years = 1.0 if rates.swaps.payment is not None else np.sum(np.abs(fixed.notional) * (fixed.end - fixed.start), -1)
    return terms.pays, np.abs(rates.weight) * years * (0.5 if rates.digital else _TYPICAL_MOVE)


def _flows_of(market: TermStructure, netting: NettingSet) -> Iterator[Flows]:
    yield _coupon_flows(market, netting.linear)
    for strip in netting.strips:
        times, sizes = _strip_flows(strip.terms)
        yield times, abs(strip.notional) * sizes
    for position in netting.rights:
        tell("finding the days of large flows")
        parts = [_coupon_flows(market, position.swaps), *map(_strip_flows, position.strips)]
        times, sizes = map(np.concatenate, zip(*parts, strict=True))
        if position.in_cash:
            times = position.settlement[position.right.swaps.needed]
            sizes = np.full(times.size, sizes.sum() / times.size)
        yield times, abs(position.notional) * sizes


def _days_of(market: TermStructure, netting: NettingSet) -> tuple[np.ndarray, float]:
    """Those of the flows that matter, and the one by which all but the tail is paid."""
    times, sizes = map(np.concatenate, zip(*_flows_of(market, netting), strict=True))
    days, which = np.unique(times.round(6), return_inverse=True)
    totals = np.bincount(which, sizes)
    bulk_end = days[np.argmax(np.cumsum(totals) >= (1 - _TAIL) * totals.sum())]
    return np.append(days[totals > _MATERIAL * totals.sum()], [bulk_end, netting.last_payment]), bulk_end


def quadrature_of(market: TermStructure, nettings: Sequence[NettingSet], margin_period: float) -> Quadrature:
    """One rule that serves each of the sets."""
    days, bulk_ends = zip(*(_days_of(market, netting) for netting in nettings), strict=True)
    paid = np.concatenate([[0.0], *days])
    cuts = np.sort(np.maximum(np.append(paid, paid + margin_period), 0.0))
    cuts = cuts[np.diff(cuts, prepend=-1.0) > DATE_TOLERANCE]
    life = max(bulk_ends)
    times = []
    edges = [cuts[:1]]
    for start, end in itertools.pairwise(cuts):
        count = math.ceil(_NODES * (end**0.5 - start**0.5) / max(life, end) ** 0.5 - 1e-9)
        count = max(count, 2 if end > 2 * start else 1)
        roots, widths = gauss_legendre([start**0.5, end**0.5], count)
        times.append(roots**2 if count > 1 else [(start + end) / 2])
        edges.append(start + np.cumsum(2 * roots * widths))
    return Quadrature(np.concatenate([[], *times]), np.concatenate(edges))

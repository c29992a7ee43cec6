"""A netting set: its linear flows in one book, and the strips and rights that each have a regression."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.coupon_blocks import held_coupons
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises, padded, sizes_of
from levylibor_jax.claims.scripts import Script
from levylibor_jax.claims.swap_blocks import quoting_terms
from levylibor_jax.engines.future.coupons import CouponBook, Held
from levylibor_jax.engines.future.rights import swaps_delivered
from levylibor_jax.engines.future.strip_terms import (
    StripTerms,
    by_parity,
    flat_options,
    is_plain,
    strip_of_options,
    strip_of_script,
)
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import altered, rounded_up, rows_of
from levylibor_jax.support.limits import MAX_REGRESSED_TRADES, check_size

_LEAST_FLOWS = 8
# Rights with more dates than this do not make the others as long.
_FEW_DATES = 32


class StripPosition(NamedTuple):
    terms: StripTerms
    notional: float


class RightPosition(NamedTuple):
    right: Exercises
    swaps: CouponBook
    strips: list[StripTerms]  # that it switches
    notional: float


@dataclasses.dataclass(frozen=True)
class NettingSet:
    linear: CouponBook
    strips: list[StripPosition]
    rights: list[RightPosition]

    @property
    def every_strip(self) -> list[StripTerms]:
        return [own.terms for own in self.strips] + [terms for own in self.rights for terms in own.strips]

    @property
    def every_book(self) -> list[CouponBook]:
        return [self.linear, *(own.swaps for own in self.rights)]

    @property
    def last_payment(self) -> float:
        pays = [book.dates.pay for book in self.every_book] + [terms.pays for terms in self.every_strip]
        return float(max(map(np.max, pays)))


def _by_trade(options: Options, notional: np.ndarray) -> Iterator[tuple[Options, float]]:
    """Of each trade that is held."""
    width = options.shape[-1] if options.strip else 1
    tables = {
        name: np.broadcast_to(x if options.strip else np.expand_dims(x, -1), (*notional.shape, width))
        for name, x in vars(options).items()
        if name in ("which", "strike", "sign", "weight")
    }
    for trade in map(tuple, np.argwhere(notional)):
        yield altered(options, **{name: table[trade] for name, table in tables.items()}), float(notional[trade])


def _as_rights(options: Options, notional: float) -> Iterator[tuple[Exercises, float]]:
    """Swaptions that deliver their swaps."""
    for which, strike, sign, weight in zip(options.which, options.strike, options.sign, options.weight, strict=True):
        swaps = altered(rows_of(options.swaps, np.array([which])), needed=np.ones(1, bool))
        floating = altered(swaps.floating, financed=np.zeros(swaps.floating.start.shape, bool))
        start = floating.start[:, 0]
        terms = (np.asarray(x, float) for x in (strike, sign, 1.0, 1.0))
        right = Exercises(altered(swaps, floating=floating), start, np.zeros(1), start, *terms, (), np.ones(()))  # type: ignore[call-arg, arg-type]
        yield right, notional * weight


def _switched_strips(right: Exercises, tenor: np.ndarray) -> list[StripTerms]:
    found = []
    for flows in (switched.flows for switched in right.switched):
        if isinstance(flows, Script):
            found.append(strip_of_script(flows, 0, tenor))
        else:
            found.append(strip_of_options(flat_options(flows), rounded_up(max(math.prod(flows.shape), _LEAST_FLOWS))))
    return found


def _right_positions(rights: list[tuple[Exercises, float]], tenor: np.ndarray) -> list[RightPosition]:
    """Filled up to common sizes, so that they share compiled code."""
    found = []
    for is_long in (False, True):
        alike = [own for own in rights if (sizes_of(own[0])[0] > _FEW_DATES) == is_long]
        dates, *widths = np.max([sizes_of(right) for right, _ in alike] or [(1, 1, 1)], 0).tolist()
        for right, notional in alike:
            whole = padded(right, -(-dates // 4) * 4, *map(rounded_up, widths))
            found.append(RightPosition(whole, swaps_delivered(whole), _switched_strips(whole, tenor), notional))
    return found


def _script_positions(script: Script, notional: np.ndarray, tenor: np.ndarray) -> Iterator[StripPosition]:
    items = np.broadcast_to(np.arange(math.prod(script.shape)).reshape(script.shape), notional.shape)
    for item, held in enumerate(np.bincount(items.ravel(), notional.ravel()).tolist()):
        if held:
            yield StripPosition(strip_of_script(script, item, tenor), held)


def netting_set_of(market: TermStructure, holdings: Sequence[tuple[Claim, np.ndarray]]) -> NettingSet:
    """From claims and their notionals. A trade with a notional of 0 is left out."""
    holdings = [(claim, notional) for claim, notional in holdings if notional.any()]
    count = sum(np.count_nonzero(x) for claim, x in holdings if claim.options or claim.rights or claim.scripts)
    check_size("trades with options in a netting set", count, MAX_REGRESSED_TRADES, "split it")
    tenor = np.asarray(market.tenor)
    linear: list[Held] = []
    rights: list[tuple[Exercises, float]] = []
    strips: list[StripPosition] = []
    listed: list[tuple[Options, float, bool]] = []
    for claim, notional in holdings:
        if claim.linear is not None:
            linear += [Held(*own, np.zeros(len(own[1]), int)) for own in held_coupons(claim.linear, notional)]
        rights += [own for own in zip(jax.device_get(claim.rights), notional.ravel().tolist(), strict=False) if own[1]]
        strips += [own for script in claim.scripts for own in _script_positions(script, notional, tenor)]
        for options in jax.device_get(claim.options):
            has_parity = claim.settlement is None and is_plain(options)
            terms = jax.device_get(quoting_terms(market, options.swaps)[:2]) if has_parity else None
            for own, held in _by_trade(options, notional):
                if claim.settlement == "physical":
                    rights += _as_rights(own, held)
                    continue
                if terms is not None:
                    own, swaps = by_parity(own, *terms)
                    linear += [part._replace(held=held * part.held) for part in swaps]
                listed += [(own, held, claim.settlement is not None)] if own.weight.any() else []
    size = rounded_up(max([_LEAST_FLOWS, *(np.count_nonzero(own.weight) for own, *_ in listed if _is_short(own))]))
    for own, held, in_cash in listed:
        own_size = size if _is_short(own) else rounded_up(np.count_nonzero(own.weight))
        strips.append(StripPosition(strip_of_options(own, own_size, in_cash), held))
    return NettingSet(CouponBook(linear, 1), strips, _right_positions(rights, tenor))


def _is_short(options: Options) -> bool:
    """Such strips are filled up to one size."""
    return np.count_nonzero(options.weight) <= 4 * _FEW_DATES

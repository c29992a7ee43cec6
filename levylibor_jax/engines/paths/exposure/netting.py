"""A netting set: its linear flows in one book, and the strips and rights that each have a regression."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.coupon_blocks import held_coupons
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises, padded, sizes_of
from levylibor_jax.claims.scripts import Script
from levylibor_jax.claims.swap_blocks import quoting_terms
from levylibor_jax.engines.paths.exposure.coupons import CouponBook, Held
from levylibor_jax.engines.paths.exposure.rights import swaps_delivered
from levylibor_jax.engines.paths.exposure.strip_terms import (
    StripTerms,
    by_parity,
    flat_options,
    strip_of_options,
    strip_of_script,
)
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.progress import tell
from levylibor_jax.runtime.values import rows_of, to_host
from levylibor_jax.support.arrays import a_little_more, altered, rounded_up
from levylibor_jax.support.limits import MAX_REGRESSED_TRADES, check_size

_LEAST_FLOWS = 8
_USUAL_SIZE = 32  # of a right's dates, and of the coupons of its legs
_FEW_FLOWS = 128


class StripPosition(NamedTuple):
    terms: StripTerms
    notional: float


class RightPosition(NamedTuple):
    right: Exercises
    swaps: CouponBook
    strips: list[StripTerms]  # that it switches
    notional: float
    in_cash: bool

    @property
    def settlement(self) -> np.ndarray:
        """For each date, when exercise takes effect."""
        return np.maximum(self.right.fee_time, self.right.swaps.expiry)

    @property
    def last_payment(self) -> float:
        pays = [self.settlement] if self.in_cash else [self.swaps.dates.pay, *(terms.pays for terms in self.strips)]
        return float(max(map(np.max, pays)))


class _HeldRight(NamedTuple):
    right: Exercises
    notional: float
    in_cash: bool = False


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
        pays = [self.linear.dates.pay, *(own.terms.pays for own in self.strips)]
        return float(max([*map(np.max, pays), *(own.last_payment for own in self.rights)]))


def _by_trade(options: Options, notional: np.ndarray) -> Iterator[tuple[Options, float]]:
    """The options and the notional of each trade that is held."""
    width = options.shape[-1] if options.strip else 1
    tables = {
        name: np.broadcast_to(x if options.strip else np.expand_dims(x, -1), (*notional.shape, width))
        for name, x in vars(options).items()
        if name in ("which", "strike", "sign", "weight")
    }
    for trade in map(tuple, np.argwhere(notional)):
        yield altered(options, **{name: table[trade] for name, table in tables.items()}), float(notional[trade])


def _as_rights(options: Options, notional: float) -> Iterator[_HeldRight]:
    """Swaptions that deliver their swaps."""
    for which, strike, sign, weight in zip(options.which, options.strike, options.sign, options.weight, strict=True):
        swaps = altered(rows_of(options.swaps, np.array([which])), needed=np.ones(1, bool))
        floating = altered(swaps.floating, financed=np.zeros(swaps.floating.start.shape, bool))
        right = Exercises(
            swaps=altered(swaps, floating=floating),
            entry=floating.start[:, 0],
            fee=np.zeros(1),
            fee_time=floating.start[:, 0],
            strike=np.asarray(strike, float),
            sign=np.asarray(sign, float),
            side=np.ones(()),
            floating=np.ones(()),
            switched=(),
            switches_on=np.ones(()),
        )
        yield _HeldRight(right, notional * weight)


def _switched_strips(right: Exercises, tenor: np.ndarray) -> list[StripTerms]:
    found = []
    for flows in (switched.flows for switched in right.switched):
        if isinstance(flows, Script):
            found.append(strip_of_script(flows, 0, tenor))
        else:
            found.append(strip_of_options(flat_options(flows), rounded_up(max(math.prod(flows.shape), _LEAST_FLOWS))))
    return found


def _right_position(held: _HeldRight, tenor: np.ndarray) -> RightPosition:
    """Filled up to one of a few sizes, so that rights share compiled code."""
    dates, *widths = sizes_of(held.right)
    dates = 1 if dates == 1 else a_little_more(dates, _USUAL_SIZE)
    right = padded(held.right, dates, *(rounded_up(max(own, _USUAL_SIZE)) for own in widths))
    return RightPosition(right, swaps_delivered(right), _switched_strips(right, tenor), held.notional, held.in_cash)


def _script_positions(script: Script, notional: np.ndarray, tenor: np.ndarray) -> Iterator[StripPosition]:
    items = np.broadcast_to(np.arange(math.prod(script.shape)).reshape(script.shape), notional.shape)
    for item, held in enumerate(np.bincount(items.ravel(), notional.ravel()).tolist()):
        if held:
            yield StripPosition(strip_of_script(script, item, tenor), held)


class _Listed(NamedTuple):
    """One trade's options that deliver nothing."""

    options: Options
    notional: float
    in_cash: bool

    @property
    def flows(self) -> int:
        return int(np.count_nonzero(self.options.weight))


def _strip_positions(listed: list[_Listed]) -> list[StripPosition]:
    """All but the longest are filled up to one size."""
    common = max([_LEAST_FLOWS, *(own.flows for own in listed if own.flows <= _FEW_FLOWS)])
    return [
        StripPosition(strip_of_options(own.options, rounded_up(max(common, own.flows)), own.in_cash), own.notional)
        for own in listed
        if own.flows
    ]


def _split_by_parity(market: TermStructure, options: Options, notional: np.ndarray) -> tuple[list[_Listed], list[Held]]:
    annuities, forwards, _ = to_host(quoting_terms(market, options.swaps))
    listed = []
    linear = []
    for own, held in _by_trade(options, notional):
        out_of_the_money, swaps = by_parity(own, annuities, forwards)
        listed.append(_Listed(out_of_the_money, held, False))
        linear += [part._replace(held=held * part.held) for part in swaps]
    return listed, linear


def netting_set_of(market: TermStructure, holdings: Sequence[tuple[Claim, np.ndarray]]) -> NettingSet:
    """From claims and their notionals. A trade with a notional of 0 is left out."""
    holdings = [(claim, notional) for claim, notional in holdings if notional.any()]
    count = sum(np.count_nonzero(x) for claim, x in holdings if claim.options or claim.rights or claim.scripts)
    check_size("trades with options in a netting set", int(count), MAX_REGRESSED_TRADES, "split it")
    tenor = np.asarray(market.tenor)
    linear: list[Held] = []
    rights: list[_HeldRight] = []
    scripts: list[StripPosition] = []
    listed: list[_Listed] = []
    for claim, notional in holdings:
        tell("laying out the trades")
        if claim.linear is not None:
            linear += [Held(*own, np.zeros(len(own[1]), int)) for own in held_coupons(claim.linear, notional)]
        pairs = zip(to_host(claim.rights), notional.ravel().tolist(), strict=False)
        rights += [_HeldRight(right, held, claim.settlement is not None) for right, held in pairs if held]
        scripts += [own for script in claim.scripts for own in _script_positions(script, notional, tenor)]
        for options in to_host(claim.options):
            if claim.settlement == "physical":
                rights += [right for own in _by_trade(options, notional) for right in _as_rights(*own)]
            elif claim.settlement is None and options.is_plain:
                strips, swaps = _split_by_parity(market, options, notional)
                listed += strips
                linear += swaps
            else:
                listed += [_Listed(*own, claim.settlement is not None) for own in _by_trade(options, notional)]
    return NettingSet(
        CouponBook(linear, 1), _strip_positions(listed) + scripts, [_right_position(own, tenor) for own in rights]
    )

"""A netting set: its linear flows in one book, and the strips and rights that each have a regression."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises, padded, sizes_of
from levylibor_jax.claims.scripts import Script
from levylibor_jax.claims.swap_blocks import quoting_terms
from levylibor_jax.engines.paths.exposure.coupons import CouponBook, Held, held_by_trade
from levylibor_jax.engines.paths.exposure.rights import swaps_delivered
from levylibor_jax.engines.paths.exposure.strip_terms import (
    StripTerms,
    by_parity,
    flat_options,
    strip_of_options,
    strip_of_script,
    with_more_flows,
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
    trade: int


class RightPosition(NamedTuple):
    right: Exercises
    swaps: CouponBook
    strips: list[StripTerms]  # that it switches
    notional: float
    trade: int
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
    trade: int
    in_cash: bool = False


@dataclasses.dataclass(frozen=True)
class NettingSet:
    linear: CouponBook
    strips: list[StripPosition]
    rights: list[RightPosition]
    trades: int  # their count, with those that are not held

    @property
    def usual_flows(self) -> int:
        """The most of any strip of options, but for the longest."""
        return max([0, *(position.terms.fixes.size for position in self.strips if _is_usual(position.terms))])

    def filled_up(self, flows: int, coupons: int) -> "NettingSet":
        """With its usual strips at one size, so that they share compiled code."""
        strips = [
            position._replace(terms=with_more_flows(position.terms, flows)) if _is_usual(position.terms) else position
            for position in self.strips
        ]
        linear = (
            self.linear
            if coupons <= self.linear.dates.pay.size
            else dataclasses.replace(self.linear, least_coupons=coupons)
        )
        return dataclasses.replace(self, linear=linear, strips=strips)

    @property
    def every_strip(self) -> list[StripTerms]:
        return [position.terms for position in self.strips] + [
            terms for position in self.rights for terms in position.strips
        ]

    @property
    def every_book(self) -> list[CouponBook]:
        return [self.linear, *(position.swaps for position in self.rights)]

    @property
    def last_payment(self) -> float:
        pays = [self.linear.dates.pay, *(position.terms.pays for position in self.strips)]
        return float(max([*map(np.max, pays), *(position.last_payment for position in self.rights)]))


def _is_usual(terms: StripTerms) -> bool:
    return isinstance(terms.part, Options) and terms.fixes.size <= _FEW_FLOWS


def _by_trade(options: Options, notional: np.ndarray, first_trade: int) -> Iterator[tuple[Options, float, int]]:
    """The options, the notional and the number of each trade that is held."""
    width = options.shape[-1] if options.strip else 1
    tables = {
        name: np.broadcast_to(x if options.strip else np.expand_dims(x, -1), (*notional.shape, width))
        for name, x in vars(options).items()
        if name in ("which", "strike", "sign", "weight")
    }
    for number in np.flatnonzero(notional).tolist():
        trade = np.unravel_index(number, notional.shape)
        trade_options = altered(options, **{name: table[trade] for name, table in tables.items()})
        yield trade_options, float(notional[trade]), first_trade + number


def _as_rights(options: Options, notional: float, trade: int) -> Iterator[_HeldRight]:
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
        yield _HeldRight(right, notional * weight, trade)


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
    right = padded(held.right, dates, *(rounded_up(max(width, _USUAL_SIZE)) for width in widths))
    return RightPosition(
        right, swaps_delivered(right), _switched_strips(right, tenor), held.notional, held.trade, held.in_cash
    )


def _script_positions(
    script: Script, notional: np.ndarray, first_trade: int, tenor: np.ndarray
) -> Iterator[StripPosition]:
    items = np.broadcast_to(np.arange(math.prod(script.shape)).reshape(script.shape), notional.shape)
    for number in np.flatnonzero(notional).tolist():
        terms = strip_of_script(script, int(items.flat[number]), tenor)
        yield StripPosition(terms, float(notional.flat[number]), first_trade + number)


def _strip_positions(options: Options, notional: float, trade: int, in_cash: bool) -> Iterator[StripPosition]:
    """For one trade's options that deliver nothing."""
    if flows := int(np.count_nonzero(options.weight)):
        yield StripPosition(strip_of_options(options, rounded_up(max(flows, _LEAST_FLOWS)), in_cash), notional, trade)


def _split_by_parity(
    market: TermStructure, options: Options, notional: np.ndarray, first_trade: int
) -> tuple[list[StripPosition], list[Held]]:
    annuities, forwards, _ = to_host(quoting_terms(market, options.swaps))
    strips: list[StripPosition] = []
    linear = []
    for trade_options, held, trade in _by_trade(options, notional, first_trade):
        out_of_the_money, swaps = by_parity(trade_options, annuities, forwards)
        strips += _strip_positions(out_of_the_money, held, trade, False)
        linear += [part._replace(held=held * part.held, trade=part.trade + trade) for part in swaps]
    return strips, linear


def netting_set_of(market: TermStructure, holdings: Sequence[tuple[Claim, np.ndarray]]) -> NettingSet:
    """From claims and their notionals. A trade with a notional of 0 is left out, but keeps its number."""
    count = sum(np.count_nonzero(x) for claim, x in holdings if claim.options or claim.rights or claim.scripts)
    check_size("trades with options in a netting set", int(count), MAX_REGRESSED_TRADES, "split it")
    *firsts, trades = np.cumsum([0, *(notional.size for _, notional in holdings)]).tolist()
    tenor = np.asarray(market.tenor)
    linear: list[Held] = []
    rights: list[_HeldRight] = []
    strips: list[StripPosition] = []
    for first, (claim, notional) in zip(firsts, holdings, strict=True):
        if not notional.any():
            continue
        tell("laying out the trades")
        in_cash = claim.settlement is not None
        if claim.linear is not None:
            linear += held_by_trade(claim.linear, notional, first)
        numbered = enumerate(zip(to_host(claim.rights), notional.ravel().tolist(), strict=False), first)
        rights += [_HeldRight(right, held, trade, in_cash) for trade, (right, held) in numbered if held]
        strips += [
            position for script in claim.scripts for position in _script_positions(script, notional, first, tenor)
        ]
        for options in to_host(claim.options):
            if claim.settlement == "physical":
                rights += [
                    right for held_options in _by_trade(options, notional, first) for right in _as_rights(*held_options)
                ]
            elif not in_cash and options.is_plain:
                out_of_the_money, swaps = _split_by_parity(market, options, notional, first)
                strips += out_of_the_money
                linear += swaps
            else:
                strips += [
                    strip
                    for held_options in _by_trade(options, notional, first)
                    for strip in _strip_positions(*held_options, in_cash)
                ]
    return NettingSet(
        CouponBook(linear, 1), strips, [_right_position(held_right, tenor) for held_right in rights], trades
    )

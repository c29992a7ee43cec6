"""Linear flows on a path, exactly.

A coupon is a principal that is received at its start, and the rest, which is paid at its end. Once its rate has begun
to fix, the principal is known instead: it has earned the term rate, or it is earning the bank account's.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.claims.coupon_blocks import Pairs, flat_coupons, legs_of
from levylibor_jax.claims.coupon_values import coupon_values
from levylibor_jax.claims.linear import Linear
from levylibor_jax.claims.swaps import Coupons
from levylibor_jax.engines.paths.exposure.timeline import Timeline, slots_of
from levylibor_jax.engines.paths.gradients import pull_back_of
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.model.between import Position, growth_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.blocks import block_at, row_blocks, with_zero_rows
from levylibor_jax.runtime.compiler_options import ROUGH
from levylibor_jax.runtime.programs import block_program, program
from levylibor_jax.runtime.values import rows_of, to_host
from levylibor_jax.runtime.workspace import workspace
from levylibor_jax.support.arrays import AnyArray, altered, filled_up, rounded_up, safe_divide, sum_from
from levylibor_jax.support.limits import MAX_RUNNING_COUPONS, check_size

_SMALL_BLOCK = 256
_LARGE_BLOCK = 4096
_LEAST_COUPONS = 256

# Today's values of the principal and of the rest.
Amounts = Float[AnyArray, "*sample portfolio coupon 2"]


class Held(NamedTuple):
    """A flat list of coupons, how much is held of each, in which portfolio, and by which trade."""

    coupons: Coupons
    held: Pairs
    portfolio: Int[np.ndarray, " coupon"]
    trade: Int[np.ndarray, " coupon"]


def held_by_row(
    coupons: Coupons, of_value: AnyArray, of_annuity: AnyArray, portfolio: AnyArray, trade: AnyArray = 0
) -> Held:
    """From a table of coupons, and what broadcasts to it."""
    shape = coupons.start.shape
    *held, portfolios, trades = (np.broadcast_to(x, shape).ravel() for x in (of_value, of_annuity, portfolio, trade))
    return Held(flat_coupons(coupons), np.stack(held, -1), portfolios, trades)


def held_by_trade(linear: Linear, notional: Float[np.ndarray, "*trade"], first_trade: int) -> Iterator[Held]:
    """The coupons of each trade that is held. The trades are numbered from `first_trade`."""
    (held,) = np.nonzero(notional.ravel())

    def by_trade(x: AnyArray) -> np.ndarray:
        return np.broadcast_to(x, (*notional.shape, np.shape(x)[-1])).reshape(notional.size, -1)[held]

    for leg in to_host(legs_of(linear)):
        amount = by_trade(notional[..., None] * leg.notional)
        coupons = rows_of(leg.coupons, by_trade(leg.which[..., None])[:, 0])
        yield held_by_row(
            coupons, amount * by_trade(leg.gearing), amount * by_trade(leg.rate), 0, first_trade + held[:, None]
        )


def _blocks(parts: Sequence[Held]) -> Iterator[Held]:
    for part in parts:
        live = np.flatnonzero((part.coupons.notional != 0) & part.held.any(-1))
        size = workspace().rows_in_a_block(live.size, _SMALL_BLOCK, _LARGE_BLOCK)
        for rows in row_blocks(live, size):
            block = block_at(part, rows, size)
            yield block._replace(held=with_zero_rows(part.held[rows], size))


class CouponDates(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    pay: np.ndarray
    known_at: np.ndarray
    floats: np.ndarray  # 1 if its principal earns the index


def _dates_of(coupons: Coupons) -> Float[np.ndarray, "coupon 5"]:
    floats = (coupons.gearing != 0) & (True if coupons.financed is None else ~coupons.financed)
    known_at = coupons.start if coupons.known_at is None else np.where(floats, coupons.known_at, coupons.start)
    return np.stack([coupons.start, coupons.end, coupons.pay, known_at, floats], -1).round(9)


@block_program("coupons", _SMALL_BLOCK)
def _amounts(market: TermStructure, coupons: Coupons, held: Pairs) -> Float[Array, "coupon 2"]:
    growth = growth_of(market, coupons.start, coupons.end, coupons.pay)
    values = coupon_values(market, coupons, growth)
    principal = held[:, 0] * coupons.notional * coupons.gearing * jnp.exp(growth.financing) * values.discount
    return jnp.stack([principal, held[:, 0] * values.total + held[:, 1] * values.annuity - principal], -1)


_amounts_pulled_back = pull_back_of(_amounts)


@dataclasses.dataclass(frozen=True)
class CouponBook:
    """Some portfolios, on the host. Coupons with the same dates count as one."""

    parts: Sequence[Held]
    portfolios: int
    least_coupons: int = _LEAST_COUPONS

    @functools.cached_property
    def _distinct(self) -> tuple[np.ndarray, list[tuple[Held, np.ndarray]]]:
        blocks = list(_blocks(self.parts))
        every = [_dates_of(block.coupons) for block in blocks]
        dates, places = np.unique(np.concatenate([*every, np.zeros((1, 5))]), axis=0, return_inverse=True)
        by_block = np.split(places.ravel(), np.cumsum([len(rows) for rows in every], dtype=int))
        return dates, list(zip(blocks, by_block, strict=False))

    @property
    def dates(self) -> CouponDates:
        """The first is a coupon of nothing."""
        dates = self._distinct[0]
        return CouponDates(*filled_up(dates, rounded_up(max(len(dates), self.least_coupons))).T)

    def amounts(self, market: TermStructure) -> Amounts:
        total = np.zeros((self.portfolios, self.dates.start.size, 2))
        for block, places in self._distinct[1]:
            np.add.at(total, (block.portfolio, places), np.asarray(_amounts(market, block.coupons, block.held)))
        return total

    def by_trade(self, market: TermStructure, in_amounts: Amounts, trades: int) -> Float[np.ndarray, "*sample trade"]:
        """Each trade's part of a linear function of the amounts, from its cotangent."""
        parts = np.zeros((trades, *in_amounts.shape[:-3]))
        for block, places in self._distinct[1]:
            amounts = np.asarray(_amounts(market, block.coupons, block.held))
            np.add.at(
                parts, block.trade, np.einsum("...ca,ca->c...", in_amounts[..., block.portfolio, places, :], amounts)
            )
        return np.moveaxis(parts, 0, -1)

    def pulled_to_rates(self, market: TermStructure, in_amounts: Amounts) -> Iterator[TermStructure]:
        """Terms of a gradient, from samples of the amounts' cotangent."""
        for block, places in self._distinct[1]:
            yield _amounts_pulled_back(market, block[:2], in_amounts[:, block.portfolio, places])


class Portfolios(eqx.Module):
    """A `CouponBook` on a timeline."""

    amounts: Amounts
    start: Position
    end: Position
    # For how many of the times each is still a plain holding of bonds.
    principal_until: Int[AnyArray, " coupon"]
    rest_until: Int[AnyArray, " coupon"]
    # The coupons that have begun to fix; the steps from which their principals roll, and those on which they are known.
    running: Int[AnyArray, "time slot"]
    rolls_from: Float[AnyArray, "time slot"]
    known_on: Float[AnyArray, "time slot"]
    # Today and at each time, of all that is a plain holding. They follow from the amounts: see `with_amounts`.
    holdings: Float[AnyArray, "time+1 portfolio holding"]


def _lives(dates: CouponDates, line: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """For how many of the times each coupon has yet to begin, and is yet to be paid."""
    return line.times_before(np.minimum(dates.start, dates.known_at)), line.times_before(dates.pay)


def running_coupons(dates: CouponDates, line: Timeline) -> Int[np.ndarray, "time slot"]:
    """Those that have begun to fix. The coupon of nothing fills the rows."""
    principal_until, rest_until = _lives(dates, line)
    is_new = np.append(True, np.diff(np.stack(dates)).any(0))
    return np.maximum(slots_of(principal_until, rest_until * (dates.floats > 0) * is_new, line.times.size), 0)


def portfolios_of(
    market: TermStructure, book: CouponBook, line: Timeline, reach: int, least_slots: int = 0
) -> Portfolios:
    dates = book.dates
    principal_until, rest_until = _lives(dates, line)
    running = running_coupons(dates, line)
    running = np.pad(running, ((0, 0), (0, max(least_slots - running.shape[1], 0))))
    check_size(
        "floating coupons at one time", np.count_nonzero(running, -1).max(), MAX_RUNNING_COUPONS, "split the set"
    )
    known_on = np.minimum(line.steps_of(dates.known_at[running]), line.steps_of(line.times)[:, None])
    rolls_from = np.minimum(line.steps_of(dates.start[running]), known_on)
    positions = (line.position(dates.start, opening=True), line.position(dates.end))
    holdings = np.zeros((line.times.size + 1, book.portfolios, 2 * reach + 1))
    terms = (principal_until, rest_until, running, rolls_from, known_on)
    amounts = book.amounts(market)
    return with_amounts(Portfolios(amounts, *positions, *terms, holdings), amounts)


@program(effort=ROUGH)
def with_amounts(portfolios: Portfolios, amounts: Amounts) -> Portfolios:
    total = jnp.zeros_like(portfolios.holdings)
    reach = total.shape[-1] // 2
    for part, (at, until) in enumerate(
        [(portfolios.start, portfolios.principal_until), (portfolios.end, portfolios.rest_until)]
    ):
        columns = jnp.stack([at.period, at.period + 1, at.period + reach + 1], -1)
        shares = jnp.stack([at.share, 1 - at.share, at.share * (1 - at.share)], -1)
        total = total.at[until[:, None], :, columns].add(shares[..., None] * amounts[..., part].T[:, None])
    return altered(portfolios, amounts=amounts, holdings=sum_from(total, 0))


def values_of_portfolios(
    portfolios: Portfolios,
    paths: Evolution,
    steps: Float[Array, " time"],
    chosen: Int[Array, " path"] | None = None,
    first_step: Array | int = 0,
    *,
    at_once: bool = False,
) -> Float[Array, "time *portfolio path"]:
    """What is still to be paid at each time, of each portfolio or of each path's `chosen` one.

    Times before `first_step` are skipped. A gradient wants all times `at_once`: in a loop, each of them would fill
    an array as large as the paths.
    """

    def at_time(step: Array, held: Array, running: Array, rolls_from: Array, known_on: Array) -> Array:
        start, end = rows_of((portfolios.start, portfolios.end), running)
        principal = paths.bond_at(rolls_from, start) * safe_divide(paths.bank_at(known_on), paths.bank_at(rolls_from))
        since = safe_divide(paths.bond_at(step, end), paths.bond_at(known_on, end))
        values = held @ paths.at(paths.bonds, step) + portfolios.amounts[:, running, 0] @ (principal * since)
        return values if chosen is None else jnp.take_along_axis(values, chosen[None], 0)[0]

    def if_wanted(row: tuple) -> Array:
        is_wanted, *terms = row
        nothing = jnp.zeros((len(portfolios.amounts),) * (chosen is None) + paths.phases.shape)
        if at_once:  # vmap would give a cond a copy of the paths for each time
            return jnp.where(is_wanted, at_time(*terms), nothing)
        return jax.lax.cond(is_wanted, at_time, lambda *_: nothing, *terms)

    wanted = (steps >= first_step) & (jnp.arange(steps.size) < jnp.max(portfolios.rest_until))
    by_time = (wanted, steps, portfolios.holdings[1:], portfolios.running, portfolios.rolls_from, portfolios.known_on)
    return jax.vmap(if_wanted)(by_time) if at_once else jax.lax.map(if_wanted, by_time)

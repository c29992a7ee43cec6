"""Bermudan swaptions, callable bonds, and the right to end a trade."""

import abc
import datetime
import functools
import operator
from typing import Any

import numpy as np

from levylibor_jax.dates.calendars import date_of, day_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.products import coupons
from levylibor_jax.products.conventions import as_dates, calendar_for, in_years
from levylibor_jax.products.dated import Calendar, Dates
from levylibor_jax.products.paths import PathPayoff, bind_payoff
from levylibor_jax.products.periods import as_known
from levylibor_jax.products.product import (
    EarlyExercise,
    Product,
    Times,
    check_term,
    each_trade,
    holds,
    numbers_field,
    options_of,
    times_field,
)
from levylibor_jax.products.rights import Right
from levylibor_jax.products.swaps import Leg, Options, Swaps, rows_of
from levylibor_jax.products.swaptions import OnSwap, Swap
from levylibor_jax.products.timetable import Timetable, edges_of, first_entry, swaps_from, timetable_of
from levylibor_jax.support.arrays import AnyArray, Numbers, altered, array_module, on_host
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.flags import flag_field

_SWAP_TIMES = ("start", "end", "tenor", "period", "fixed_period")


def _check_dates(right: Any) -> None:
    if len(right.exercise.shape) > 1 or right.exercise.shape == (0,):
        raise InputError(f"exercise has shape {right.exercise.shape}; give a list of one or more dates.")
    if right.every is not None and right.exercise.shape not in ((), (1,)):
        raise InputError("With `every`, give the first date alone in `exercise`.")
    for name, least in (("every", 1e-4), ("notice", 0.0)):
        if (length := getattr(right, name)) is None:
            continue
        if length.shape or (isinstance(length, Dates) and not isinstance(length.values[0], str)):
            raise InputError(f"{name} must be one length, such as 3M or 0.25.")
        if not isinstance(length, Dates):
            check_term(name, length, functools.partial(operator.le, least), "give a length, such as 3M or 0.25")


def _by_date(name: str, amounts: Numbers, table: Timetable) -> AnyArray:
    if amounts.shape not in ((), table.entry.shape):
        raise InputError(f"{name} has shape {amounts.shape}; give one, or one for each of {table.entry.size} dates.")
    return on_host(amounts) * np.ones(table.entry.size)


def _calendar(market: TermStructure, right: Any, trade: Any) -> Calendar | None:
    terms = {name: x for name in (*_SWAP_TIMES, "maturity") if (x := getattr(trade, name, None)) is not None}
    return calendar_for(market, trade, terms | {"exercise": right.exercise})


def _lone(options: Options) -> Swaps:
    return rows_of(options.swaps, np.zeros(1, int))


class _Callable(OnSwap, EarlyExercise):
    exercise: Times = times_field("exercise")
    every: Times = times_field("every", default=None, kw_only=True)
    notice: Times = times_field("notice", default=None, kw_only=True)

    def __check_init__(self) -> None:
        _check_dates(self)

    def _rights(self, market: TermStructure) -> list[Right]:
        return [trade._right(market) for trade in each_trade(self)]

    @abc.abstractmethod
    def _right(self, market: TermStructure) -> Right:
        """Of one trade."""


class Bermudan(_Callable):
    """The right to enter, on one of the `exercise` dates, what is left of a swap to `end` at the fixed rate `strike`.

    Args:
        exercise: a list of dates, each like a swaption's expiry. Those that have passed have lapsed.
        every: with one date in `exercise`, the time to each of the later ones.
        notice: if given, `exercise` holds the dates on which the swap can start, and each is decided this much earlier.
        fee: paid on exercise, at the swap's start, per unit notional: one, or one for each date.
        start: of the whole swap, whose periods `notionals` and `strike_steps` follow; by default the first exercise.

    The further terms are those of `Swaption`. It is priced by simulation: see `estimate`.
    """

    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=None)
    payer: bool = flag_field("payer", default=True, kw_only=True)
    fee: Numbers = numbers_field("fee", default=0.0, kw_only=True)

    def _whole_swap(self, market: TermStructure, calendar: Calendar | None) -> "Bermudan":
        if self.start is not None:
            return self
        if calendar is None:
            years = in_years(market, {"exercise": self.exercise}, market.valuation_date or self.valuation_date)
            return altered(self, start=as_known(years["exercise"]).reshape(-1)[0])
        start, end = first_entry(calendar, self.exercise, self.notice), self.end
        if end is not None:
            labels = (as_dates(name, x).values[0] for name, x in (("exercise", self.exercise), ("end", end)))
            end = Dates((date_of(calendar.end(day_of(start), *labels, None)),), ())  # type: ignore[call-arg, arg-type]
        return altered(self, start=Dates((start,), ()), end=end)

    def _right(self, market: TermStructure) -> Right:
        calendar, sign = _calendar(market, self, self), 1.0 if self.payer else -1.0
        swap = _lone(self._whole_swap(market, calendar)._options(market, None, sign))
        table = timetable_of(market, calendar, self, edges_of(swap))
        swaps = swaps_from(swap, table, calendar, self.fixed_day_count)
        return Right(_on_index(swaps), _by_date("fee", self.fee, table), on_host(self.strike), sign, 1.0)


def _on_index(swaps: Swaps) -> Swaps:
    """The same structure as a bond's, so that both go in one batch."""
    return altered(swaps, financed=np.zeros(len(swaps.expiry), bool))


class CallableBond(_Callable):
    """A bond that pays the yearly rate `strike` until `end`, and that its issuer can call on the `exercise` dates.

    The price is the holder's, per unit of principal, with accrued interest.

    Args:
        call_price: what the issuer pays beside accrued interest: one, or one for each date.
        zero_coupon: the bond pays 1 at its end and nothing before. Call prices are discounted from then at the yield
            `strike`, compounded once a fixed period.
        spread: over the discount curve, compounded continuously, for all that the issuer pays.

    `every` and `notice` are as in `Bermudan`. Coupons follow the fixed leg of a `Swap` from `start`.
    """

    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=None)
    call_price: Numbers = numbers_field("call_price", default=1.0, kw_only=True)
    zero_coupon: bool = flag_field("zero_coupon", default=False, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("notionals", "period", *(["strike_steps"] if self.zero_coupon else [])):
            if getattr(self, name) is not None:
                raise InputError(f"This CallableBond has no such term as {name}; leave it out.")

    def _right(self, market: TermStructure) -> Right:
        calendar = _calendar(market, self, self)
        terms: dict[str, Any] = {"spread": None}
        if calendar is not None:  # the lag is one of swaps
            terms["index"] = calendar.index.replace(payment_lag=0)
        swap = _lone(altered(self, **terms)._options(market, None, -1.0))
        if swap.fixed.accrual is None:
            swap = altered(swap, fixed=altered(swap.fixed, accrual=swap.fixed.end - swap.fixed.start))
        table = timetable_of(market, calendar, self, edges_of(swap))
        swaps = swaps_from(swap, table, calendar, self.fixed_day_count)
        strike, spread = on_host(self.strike), 0.0 if self.spread is None else on_host(self.spread)
        xp, left, entry, end = (
            array_module(swaps, strike, spread),
            swaps.fixed,
            swaps.fixed.start[:, :1],
            swap.fixed.end[:, -1:],
        )
        price = _by_date("call_price", self.call_price, table)
        if self.zero_coupon:
            length = xp.round(12 * xp.max(swap.fixed.end - swap.fixed.start)) / 12
            years = xp.sum(left.notional * left.accrual, -1)
            price, strike = price * (1 + length * strike) ** (-years / length), 0 * strike
        accrued = xp.sum(left.notional * xp.subtract(swap.fixed.accrual, left.accrual) * (strike + left.rate), -1)

        def coupons(leg: Leg) -> Leg:
            whole = xp.broadcast_to(swap.fixed.accrual, leg.pay.shape)
            return altered(leg, accrual=whole, notional=leg.notional * xp.exp(-spread * leg.pay))

        # To the issuer, calling is receiving the coupons against the cost of financing the principal.
        principal, one = xp.exp(-spread * end), np.ones((1, 1))
        financing = Leg(entry, *(xp.broadcast_to(x, entry.shape) for x in (end, end, one, principal, one, 0 * one)))
        swaps = altered(swaps, floating=financing, fixed=coupons(left), financed=np.ones(len(entry), bool))
        fee = (price + accrued) * xp.exp(-spread * entry[:, 0]) - principal[0]
        straight = altered(swap, floating=Leg(end, end, end, one, principal, 0 * one, -one), fixed=coupons(swap.fixed))
        host = Options(straight, np.zeros((), int), strike, np.array(-1.0), np.ones(()), binding=True)
        return Right(swaps, fee, strike, -1.0, -1.0, host)


class Cancellable(EarlyExercise):
    """A `Swap`, a CMS leg, a `RangeAccrual` or a `PathPayoff`, with the right to end it on one of the `exercise` dates.

    A swap ends as if the opposite one were entered. A leg loses the periods that start from then on, and a path payoff
    the amounts that are paid later. `every`, `notice` and `fee` are as in `Bermudan`.

    Args:
        ours: whether we hold the right and pay the fee, or else the other party.
    """

    product: Product | PathPayoff
    exercise: Times = times_field("exercise")
    every: Times = times_field("every", default=None, kw_only=True)
    notice: Times = times_field("notice", default=None, kw_only=True)
    fee: Numbers = numbers_field("fee", default=0.0, kw_only=True)
    ours: bool = flag_field("ours", default=True, kw_only=True)

    def __check_init__(self) -> None:
        _check_dates(self)
        if not isinstance(self.product, Swap | coupons.Leg | PathPayoff):
            raise InputError(
                f"A {type(self.product).__name__} cannot be cancelled; give a Swap, a CMS swap, cap or floor, "
                "a RangeAccrual or a PathPayoff."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return () if isinstance(self.product, PathPayoff) else self.product.shape

    @property
    def valuation_date(self) -> datetime.date | None:
        return getattr(self.product, "valuation_date", None)

    def _rights(self, market: TermStructure) -> list[Right]:
        if isinstance(self.product, PathPayoff):
            return [self._to_end_payoff(market, self.product)]
        end = self._to_end_swap if isinstance(self.product, Swap) else self._to_end_leg
        return [end(market, trade) for trade in each_trade(self.product)]

    def _to_end_swap(self, market: TermStructure, trade: Any) -> Right:
        calendar, host, side = _calendar(market, self, trade), options_of(trade, market), 1.0 if self.ours else -1.0
        table = timetable_of(market, calendar, self, edges_of(swap := _lone(host)))
        swaps = _on_index(swaps_from(swap, table, calendar, trade.fixed_day_count))
        return Right(swaps, _by_date("fee", self.fee, table), on_host(host.strike), -side * host.sign, side, host)

    def _to_end_leg(self, market: TermStructure, trade: Any) -> Right:
        calendar, flows, side = _calendar(market, self, trade), options_of(trade, market), 1.0 if self.ours else -1.0
        host = flows.funding or altered(trade, strike_steps=None)._funding(market, calendar, 0.0, False, 1.0)
        table = timetable_of(market, calendar, self, edges := edges_of(swap := _lone(host)))
        xp, dates = array_module(table, edges), table.entry
        holds(
            "exercise",
            dates,
            dates <= xp.max(swap.fixed.start * (swap.fixed.notional > 0)) + DATE_TOLERANCE,
            "no period starts after it",
        )
        table = table._replace(entry=edges[xp.searchsorted(edges, dates - DATE_TOLERANCE)])
        swaps, funded = swaps_from(swap, table, None, None), getattr(trade, "funded", False)
        if not funded:
            if trade.strike_steps is not None and flows.funding is not None:
                raise InputError("A leg against a fixed rate with strike_steps cannot be cancelled; give one rate.")
            # A fixed leg alone would tell the rule nothing of the rates.
            swaps = altered(swaps, floating=altered(swaps.floating, notional=swaps.fixed.notional))
        terms = (on_host(host.strike), -side * host.sign, side, host, altered(flows, funding=None))
        return Right(swaps, _by_date("fee", self.fee, table), *terms, floating=1.0 * funded)  # type: ignore[misc]

    def _to_end_payoff(self, market: TermStructure, payoff: PathPayoff) -> Right:
        """A path knows the tenor dates alone, so labels and dates are plain times here."""
        flows, tenor = bind_payoff(payoff, market.rate_count), as_known(market.tenor)
        if flows.shape:
            raise InputError(f"The payoff returns {flows.shape} rows of amounts; make each a Cancellable, in a Book.")
        table = timetable_of(market, None, self, tenor)
        one, ends = np.ones((1, market.rate_count)), tenor[None, 1:]
        leg = Leg(tenor[None, :-1], ends, ends, None, one, one, 0 * one)
        swap = Swaps(np.zeros(1), leg, altered(leg, gearing=0 * one), np.zeros(1), np.ones(1, bool))
        swaps, fee = swaps_from(swap, table, None, None), _by_date("fee", self.fee, table)
        return Right(swaps, fee, 0.0, 1.0, 1.0 if self.ours else -1.0, None, flows, floating=0.0)

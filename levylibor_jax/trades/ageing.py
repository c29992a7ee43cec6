"""What a trade has become, once an exercise date has passed. See "Trades that age" in docs/trades.md."""

import datetime
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.claims.coupon_blocks import linear_values
from levylibor_jax.claims.linear import Linear
from levylibor_jax.dates.calendars import Day, date_of, day_of
from levylibor_jax.dates.rolling import SAME_DATE
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.values import array_module, is_traced
from levylibor_jax.support.arrays import AnyArray, altered
from levylibor_jax.support.errors import InputError, refuse_trades, warn
from levylibor_jax.trades.exercises import paid_on_exercise, timetable_for
from levylibor_jax.trades.legs import AgedTrade, Payment, Trade, Window
from levylibor_jax.trades.placed import PlacedLeg, linear_leg, live_legs, placed_legs
from levylibor_jax.trades.rights import SETTLEMENTS, European, Exercised, Right
from levylibor_jax.trades.setting import Setting, as_dates
from levylibor_jax.trades.terms import Dates, one_trade
from levylibor_jax.trades.timetable import Timetable
from levylibor_jax.trades.trade_calendar import TradeCalendar

MATURED, LAPSED, EXERCISED, SETTLED, ENDED, NO_RIGHTS = (
    "matured",
    "lapsed",
    "exercised",
    "settled in cash",
    "ended early",
    "no longer callable",
)
# A trade with one of these has no legs left.
OVER = (MATURED, LAPSED, SETTLED)
_NOTHING = Window(last=-math.inf, cuts=False)
_APART = "but others of its array have not; give it a position of its own in a Book"


def aged(trade: Trade, setting: Setting, until: datetime.date | None) -> Trade:
    """The trade itself, unless some of its rights are gone."""
    calendar = setting.calendar
    if calendar is None or not trade.rights:
        return trade
    if isinstance(right := trade.rights[0], European):
        return _after_expiry(trade, right, setting, calendar)
    rights = [right for right in trade.rights if isinstance(right, Right)]
    if not any(_may_have_passed(right, calendar) for right in rights):
        return trade
    shape = trade.shape
    each = [_outcome(one_trade(trade, shape, index), setting, until) for index in np.ndindex(shape)]
    refuse_trades(np.array([date[:-1] != each[0][:-1] for date in each]), f"Its rights have changed, {_APART}")
    return _with_outcome(trade, each[0], [date.amount for date in each])


def statuses_of(trade: Trade, legs: list[PlacedLeg], shape: tuple[int, ...], setting: Setting) -> np.ndarray | str:
    """`legs` are those with something left to pay."""
    said: Any = ""
    if isinstance(trade, AgedTrade):
        said = np.reshape(np.array(trade.statuses, object), shape if len(trade.statuses) > 1 else ())
    if setting.calendar is None or trade.rights:
        return said
    is_live = np.any([placed.by_trade(placed.periods.unpaid).any(-1) for placed in legs], 0)
    return said if is_live.all() else np.where(is_live | np.isin(said, (*OVER, ENDED)), said, MATURED)


def _left_of(trade: Trade, statuses: Sequence[str], **changes: Any) -> AgedTrade:
    terms = {"payments": trade.payments, "credit_spread": trade.credit_spread} | changes
    return AgedTrade(trade.legs, statuses=tuple(statuses), **terms)


def _after_expiry(trade: Trade, right: European, setting: Setting, calendar: TradeCalendar) -> Trade:
    """A swaption is its swap or nothing. One that does not say which is judged by what the swap is worth today."""
    dates = getattr(trade.legs[0].schedule, "expiry", None)
    if not isinstance(dates, Dates):
        return trade
    days = np.reshape([calendar.expiry(when) for when in dates.values], dates.shape)
    if not (expired := np.broadcast_to(days < calendar.first_day, trade.shape)).any():
        return trade
    refuse_trades(expired & ~expired.all(), f"The option expired on {date_of(days.min())}, {_APART}")
    if right.exercised is False:
        return _left_of(trade, [LAPSED], window=_NOTHING)
    legs = live_legs(trade, setting)
    is_owed = np.array(bool(legs))
    if right.settlement != SETTLEMENTS[0]:
        is_owed = is_owed and legs[0].by_trade(legs[0].periods.start[:, 0]) > DATE_TOLERANCE
    if not is_owed.any():
        return _left_of(trade, [MATURED if right.settlement == SETTLEMENTS[0] else SETTLED], window=_NOTHING)
    held: AnyArray = -1.0 if right.exercised == "receiver" else 1.0
    if right.exercised is None:
        value = linear_values(setting.market, Linear(tuple(map(linear_leg, legs))))
        held = array_module(value).where(value > 0, 1.0, -1.0 * right.either_side)
        warn(
            f"An option that expired on {date_of(days.min())} does not say whether it was exercised, so it is judged "
            "by what its swap is worth today. State it, as `exercised`."
        )
    names = {0.0: LAPSED, 1.0: EXERCISED + " as a payer" * right.either_side, -1.0: f"{EXERCISED} as a receiver"}
    sides = np.broadcast_to(1.0 if is_traced(held) else held, trade.shape)
    pairs = zip(sides.flat, np.broadcast_to(is_owed, trade.shape).flat, strict=True)
    return _left_of(trade, [names[side] if owed else SETTLED for side, owed in pairs], held=held * is_owed)


def _may_have_passed(right: Right, calendar: TradeCalendar) -> bool:
    first = right.exercise.values[0] if isinstance(right.exercise, Dates) else None
    has_passed = isinstance(first, datetime.date) and (right.notice is not None or day_of(first) <= calendar.today)
    return has_passed or isinstance(right.exercised, datetime.date)


class _Outcome(NamedTuple):
    """What has become of one callable."""

    status: str
    kept: tuple[int, ...] = ()  # the rights that can still be used
    window: Window = Window()
    exercised: Exercised = None  # between the days of a profit and loss
    settlement: datetime.date | None = None  # of the amount, if that is still to come
    amount: AnyArray = 0.0


class _Date(NamedTuple):
    """One of a right's."""

    decision: float
    entry: float
    settlement: float
    amount: AnyArray


def _dates_of(legs: list[PlacedLeg], right: Right, table: Timetable) -> list[_Date]:
    amounts = paid_on_exercise(legs, right, table) if right.exercised else np.zeros(table.entry.size)
    return [_Date(*terms) for terms in zip(table.decision, table.entry, table.settlement, amounts, strict=True)]


def _outcome(trade: Trade, setting: Setting, until: datetime.date | None) -> _Outcome:
    calendar = setting.calendar
    assert calendar is not None
    legs = placed_legs(trade, setting)
    rights = [right for right in trade.rights if isinstance(right, Right)]
    said = rights[0].exercised
    if not any(placed.periods.unpaid.any() for placed in legs):
        return _Outcome(MATURED)
    by_right = [_dates_of(legs, right, timetable_for(legs, right)) for right in rights]
    kept = tuple(number for number, dates in enumerate(by_right) if dates[-1].decision >= -DATE_TOLERANCE)
    dates = sorted((date for right_dates in by_right for date in right_dates), key=lambda date: date.decision)
    horizon = -math.inf if until is None else calendar.times(np.array(day_of(until))) + DATE_TOLERANCE
    if said and (begun := _any_day_since(rights, calendar)) and _has_been_called(said, begun, calendar, until):
        return _Outcome(ENDED, window=_NOTHING)
    if isinstance(said, datetime.date):
        dates = [_date_named(said, dates, calendar)]
    is_between = any(-DATE_TOLERANCE <= date.decision <= horizon for date in dates)
    passed = [date for date in dates if date.decision < -DATE_TOLERANCE]
    if said and passed and not is_between:
        return _exercised_on(passed, legs, rights[0], calendar)
    if kept:
        return _Outcome("", kept, exercised=is_between if isinstance(said, datetime.date) else said)
    return _Outcome(LAPSED, window=_NOTHING) if rights[0].enters else _Outcome(NO_RIGHTS)


def _any_day_since(rights: list[Right], calendar: TradeCalendar) -> Day | None:
    """The day from which a bond could be called on any day, if that has passed."""
    firsts = (calendar.start(as_dates("exercise", right.exercise).values[0]) for right in rights if right.any_day)
    return next((day for day in firsts if day <= calendar.today), None)


def _has_been_called(said: Exercised, since: Day, calendar: TradeCalendar, until: datetime.date | None) -> bool:
    return since <= day_of(said) <= calendar.today if isinstance(said, datetime.date) else until is None


def _date_named(named: datetime.date, dates: list[_Date], calendar: TradeCalendar) -> _Date:
    """It may be the day of the decision, or that on which it took effect."""
    gaps = [np.abs(calendar.days(np.array(date[:2])) - day_of(named)).min() for date in dates]
    if min(gaps) > SAME_DATE:
        raise InputError(f"It is said to be exercised on {named}, which is none of its exercise dates; correct that.")
    return dates[int(np.argmin(gaps))]


def _exercised_on(dates: list[_Date], legs: list[PlacedLeg], right: Right, calendar: TradeCalendar) -> _Outcome:
    """On one of some dates. Which one must not matter."""
    _, entry, settlement, amount = dates[-1]
    redeemed = not right.enters and any(placed.leg.principal for placed in legs)
    is_due = settlement > DATE_TOLERANCE
    accrues_before = (leg.periods.end <= entry if redeemed else leg.periods.start < entry for leg in legs)
    earlier_flows = any(np.any(leg.periods.unpaid & before) for leg, before in zip(legs, accrues_before, strict=True))
    day, due = calendar.days(np.array([entry, settlement])).tolist()
    if len(dates) > 1 and (is_due or (earlier_flows and not right.in_cash)):
        raise InputError(
            f"It is said to be exercised, and its flows depend on whether that was for {date_of(day)} or earlier; "
            "give the date as `exercised`."
        )
    if right.in_cash and not is_due:
        return _Outcome(SETTLED, window=_NOTHING)
    window = Window(first=day) if right.enters else Window(last=day, cuts=not redeemed)
    status = EXERCISED if right.enters else ENDED
    return _Outcome(status, (), window, None, date_of(due) if is_due else None, amount)


def _with_outcome(trade: Trade, outcome: _Outcome, amounts: list[AnyArray]) -> Trade:
    if outcome.kept:
        kept = (altered(trade.rights[number], exercised=outcome.exercised) for number in outcome.kept)
        return altered(trade, rights=tuple(kept))
    due = (
        []
        if outcome.settlement is None
        else [Payment(outcome.settlement, array_module(amounts).asarray(amounts).reshape(trade.shape))]
    )
    return _left_of(trade, [outcome.status], window=outcome.window, payments=(*trade.payments, *due))

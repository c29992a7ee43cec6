"""Overnight rates: which daily fixings a coupon reads, and for how many days each counts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.claims.swaps import Spans
from levylibor_jax.dates import calendars
from levylibor_jax.dates.calendars import Day, date_of
from levylibor_jax.dates.indices import Index
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.support.arrays import rounded_up
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_DAILY_FIXINGS, check_size
from levylibor_jax.trades.periods import Periods, PerPeriod, for_distinct_periods, table_by_period
from levylibor_jax.trades.rates import IndexRate, Observation, days_field, known_rate, refuse_in_years
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.trade_calendar import TradeCalendar


class DailyFixings(NamedTuple):
    """One entry for each business day of a period."""

    day: Int[np.ndarray, " day"]  # of the fixing that is read
    until: Int[np.ndarray, " day"]  # the end of that fixing's own overnight loan
    days: Int[np.ndarray, " day"]  # that it counts for in the coupon

    def after(self, count: int) -> "DailyFixings":
        return DailyFixings(self.day[count:], self.until[count:], self.days[count:])

    @property
    def end(self) -> Day:
        """The end of a stretch that starts with the first fixing, and is as long as all that accrue."""
        return int(self.day[0] + self.days.sum())


def daily_fixings(index: Index, start: Day, end: Day, lookback: int, lockout: int) -> DailyFixings:
    business = calendars.business_days(index.calendar, date_of(start - 60).year, date_of(end + 30).year)
    places = np.arange(np.searchsorted(business, start, "right") - 1, np.searchsorted(business, end))
    days = np.diff(np.clip(business[np.append(places, places[-1] + 1)], start, end))
    if lockout >= places.size:
        raise InputError(f"A lockout of {lockout} days covers the whole period to {date_of(end)}; give a shorter one.")
    read = np.minimum(places, places[-1] - lockout) - lookback
    return DailyFixings(business[read], business[read + 1], days)


def spans_of(fixings: DailyFixings, *, every_day: bool) -> Float[np.ndarray, "span 3"]:
    """The start, end and weight of each `Spans` entry that turns plain compounding up to `end` into these fixings."""
    day, until = fixings.day, fixings.until
    weight = fixings.days / (until - day)
    # A fixing that a lockout reads again has not been counted again, so a span that runs backwards adds it.
    again = np.diff(day, prepend=day[0] - 1) == 0
    reweighted = np.stack([day, until, weight], -1)[every_day | again | (weight != 1)]
    added = np.stack([until, day, 0 * weight], -1)[again]
    return np.vstack([reweighted, added, [until[-1], fixings.end, 0.0]])


class Compounded(IndexRate):
    """The index's rate compounded daily over a period, as SOFR is.

    Args:
        lookback: each day takes the fixing of this many business days earlier.
        shift: an observation shift. The days' weights come from that earlier period too.
        lockout: the last this many business days take the fixing of the day before them.
        averaged: the mean of the daily rates is paid, and not their compounded rate. That has a convexity.
    """

    lookback: int = days_field("lookback", 20, 0)
    lockout: int = days_field("lockout", 20, 0)
    shift: bool = flag_field("shift", default=False, kw_only=True)
    averaged: bool = flag_field("averaged", default=False, kw_only=True)

    def __check_init__(self) -> None:
        if self.shift and not self.lookback:
            raise InputError("An observation shift takes its length from the lookback; give one.")

    @property
    def _is_linear(self) -> bool:
        return not self.averaged

    @property
    def _reweights_days(self) -> bool:
        return bool(self.averaged or self.lockout or (self.lookback and not self.shift))

    def _in_years(self, start: PerPeriod, end: PerPeriod) -> Observation:
        refuse_in_years(lookback=self.lookback, lockout=self.lockout)
        return Observation(end, start, end, start + (end - start) / 3, np.zeros(start.shape), None)

    def _observed_period(self, index: Index, start: Day, end: Day) -> tuple[Day, Day]:
        if not self.shift:
            return start, end
        first, last = (calendars.add_business_days(index.calendar, day, -self.lookback) for day in (start, end))
        return first, last

    def _fixing_times(self, periods: Periods, setting: Setting) -> PerPeriod:
        """Those of the last fixing that each period reads."""
        if (calendar := setting.calendar) is None:
            return periods.end
        index = calendar.published

        def last_fixing(start: Day, end: Day) -> tuple[Day]:
            observed = self._observed_period(index, start, end)
            return (daily_fixings(index, *observed, 0 if self.shift else self.lookback, self.lockout).day[-1],)

        return calendar.times(table_by_period(periods, periods.unpaid, calendar, last_fixing, 1)[0])

    def _daily(self, calendar: TradeCalendar, start: Day, end: Day) -> tuple[float, DailyFixings]:
        """The interest that has fixed, and the fixings that are to come."""
        index = calendar.published
        start, end = self._observed_period(index, start, end)
        daily = daily_fixings(index, start, end, 0 if self.shift else self.lookback, self.lockout)
        fixed = int(np.searchsorted(daily.day, calendar.today + (calendar.today in calendar.fixings.rates)))
        rates = np.array([calendar.fixings.on(index, day) for day in daily.day[:fixed].tolist()])
        interest = rates * daily.days[:fixed] * calendars.year_fraction(index.day_count, start, end) / (end - start)
        return interest.sum() if self.averaged else np.prod(1 + interest) - 1, daily.after(fixed)

    def _on_dates(self, calendar: TradeCalendar, start: Day, end: Day) -> Observation:
        """Its vol accrues over Lyashenko and Mercurio's time.

        That is the time to the start plus a third of what is left, times the square of the share that is left.
        """
        index = calendar.published
        opening, last = self._observed_period(index, start, end)
        length = last - opening
        accrual = calendars.year_fraction(index.day_count, opening, last)
        if self._reweights_days:
            interest, coming = self._daily(calendar, start, end)
            first, last = (coming.day[0], coming.end) if coming.day.size else (last, last)
        else:
            growth, first = calendar.fixings.compounded(index, opening, last, calendar.today)
            interest = growth - 1
        if first >= last:
            return known_rate(calendar, end, interest / accrual)
        vol_days = (first - calendar.today + (last - first) / 3) * ((last - first) / length) ** 2
        principal = 1.0 if self.averaged else 1 + interest
        return Observation(last, first, last, vol_days, interest / accrual, principal / accrual)

    def _spans(self, periods: Periods, calendar: TradeCalendar) -> Spans | None:
        if not self._reweights_days:
            return None

        def of_period(start: Day, end: Day) -> np.ndarray:
            coming = self._daily(calendar, start, end)[1]
            return spans_of(coming, every_day=self.averaged) if coming.day.size else np.zeros((0, 3))

        spans, which = for_distinct_periods(periods, periods.unpaid, calendar, of_period)
        width = rounded_up(max([1, *map(len, spans)]))
        check_size("daily fixings", periods.unpaid.size * width, MAX_DAILY_FIXINGS, "split the book")
        distinct = np.full((len(spans), width, 3), float(calendar.today))
        for row, span in zip(distinct, spans, strict=True):
            row[: len(span)] = span
        table = np.full((*periods.unpaid.shape, width, 3), float(calendar.today))
        table[periods.unpaid] = distinct[which]
        start, end, weight = np.moveaxis(table, -1, 0)
        return Spans(calendar.times(start), calendar.times(end), weight * (start != end), not self.averaged)

"""Which daily fixings an overnight coupon reads, and for how many days each counts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.dates import calendars
from levylibor_jax.dates.calendars import Day, date_of
from levylibor_jax.dates.indices import Index
from levylibor_jax.support.errors import InputError


class DailyFixings(NamedTuple):
    """One entry for each business day of a period."""

    day: Int[np.ndarray, " day"]  # of the fixing that is read
    until: Int[np.ndarray, " day"]  # the end of that fixing's own overnight loan
    days: Int[np.ndarray, " day"]  # that it counts for in the coupon

    def after(self, count: int) -> "DailyFixings":
        return DailyFixings(self.day[count:], self.until[count:], self.days[count:])

    @property
    def end(self) -> Day:
        """Of a stretch that starts with the first fixing, and is as long as all that accrue."""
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

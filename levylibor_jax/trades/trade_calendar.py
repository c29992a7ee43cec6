"""The days on which a trade starts, ends and pays, by an index's conventions."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from levylibor_jax.dates import indices
from levylibor_jax.dates.calendars import Day, add_business_days, adjusted, date_of, day_of
from levylibor_jax.dates.fixings import Fixings
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import DAYS_A_YEAR, months_and_days
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.terms import When


@dataclasses.dataclass(frozen=True)
class TradeCalendar:
    """One index, as seen from one day."""

    index: Index
    today: Day
    fixings: Fixings
    # The index on the calendar of its fixings, which a trade's own calendar does not change.
    published: Index
    # For a trade as it stood this many days ago. Its labels count from then, and it keeps the flows and the exercise
    # dates since then, as if they fell today.
    days_held: int = 0
    paid_only: bool = False  # of those flows, only the ones that are due by today count

    @property
    def first_day(self) -> Day:
        return self.today - self.days_held

    def days(self, times: np.ndarray) -> np.ndarray:
        return self.today + np.round(times * DAYS_A_YEAR).astype(int)

    def times(self, days: np.ndarray) -> np.ndarray:
        return (days - self.today) / DAYS_A_YEAR

    def start(self, when: When | None) -> Day:
        """Labels count from spot."""
        spot = indices.spot_day(self.index, self.first_day)
        if isinstance(when, str):
            return indices.end_after(indices.for_labels(self.index), spot, when)
        return spot if when is None else day_of(when)

    def expiry(self, when: When) -> Day:
        """Labels count from today."""
        return indices.after_label(self.index, self.first_day, when) if isinstance(when, str) else day_of(when)

    def end(self, first: Day, origin: When | None, end: When | None, length: str | None) -> Day:
        """With labels for both, such as 2Y and 7Y, a trade lasts their difference."""
        if isinstance(origin, str) and isinstance(end, str):
            months, days = months_and_days(origin)
            end_months, end_days = months_and_days(end)
            length = f"{end_months - months}M" if days == end_days and end_months > months else None
        return self.start(end) if length is None else indices.end_after(indices.for_labels(self.index), first, length)

    def payment_day(self, end: Day, lag: int | None) -> Day:
        return add_business_days(self.index.calendar, end, self.index.payment_lag if lag is None else lag)

    def adjusted(self, *days: Day) -> Sequence[Day]:
        return [adjusted(self.index.calendar, day, self.index.roll) for day in days]


def check_order(first: Day, last: Day) -> None:
    if first >= last:
        raise InputError(f"The end, {date_of(last)}, is not after the start, {date_of(first)}; give a later one.")

"""The schedules of trades on real dates."""

import dataclasses
import datetime
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from levylibor_jax.dates import indices
from levylibor_jax.dates.calendars import Day, adjusted, date_of, day_of, year_fraction
from levylibor_jax.dates.fixings import Fixings
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import DAYS_A_YEAR, as_date, label_parts, months_and_days
from levylibor_jax.products.periods import Periods, width_for
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_PERIODS, check_size

# A date, or a tenor label.
When = datetime.date | str
# One period's fixing, start, end and payment days; its accrual, gearing and known rate; and its vol's days.
Row = tuple[float, ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dates:
    """An array of dates or labels. To JAX it is part of a product's structure, and not a number."""

    values: tuple[When, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, name: str, given: np.ndarray) -> "Dates":
        values = tuple(as_date(value) or value for value in given.ravel().tolist())
        for value in set(values):
            if not isinstance(value, datetime.date) and not (isinstance(value, str) and label_parts(value)):
                raise InputError(f"{name} holds {value!r:.60}; give years (1.5) alone, or labels (18M) and dates.")
        return cls(values, given.shape)


class TradeError(InputError):
    """One trade of an array cannot be priced. `trade` is its flat position, once that is known."""

    trade: int | None = None


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Lays out trades on one index, as seen from one day."""

    index: Index
    today: Day
    fixings: Fixings
    stub: str

    @property
    def spot(self) -> Day:
        return indices.spot_day(self.index, self.today)

    def start(self, when: When | None) -> Day:
        """Labels count from spot."""
        if isinstance(when, str):
            return indices.end_after(self.index, self.spot, when)
        return self.spot if when is None else day_of(when)

    def expiry(self, when: When) -> Day:
        """Labels count from today."""
        day = indices.after_label(self.index, self.today, when) if isinstance(when, str) else day_of(when)
        if day < self.today:
            raise InputError(f"The option expired on {date_of(day)}; remove it, or book the swap.")
        return day

    def end(self, first: Day, origin: When | None, end: When | None, length: str | None) -> Day:
        """With labels for both, such as 2Y and 7Y, a trade lasts their difference."""
        if isinstance(origin, str) and isinstance(end, str):
            (months, days), (end_months, end_days) = months_and_days(origin), months_and_days(end)
            length = f"{end_months - months}M" if days == end_days and end_months > months else None
        return self.start(end) if length is None else indices.end_after(self.index, first, length)

    def days(self, first: Day, last: Day, period: str | None) -> Sequence[Day]:
        """With no period there is just one."""
        if period is None:
            days: Sequence[Day] = [adjusted(self.index.calendar, day, self.index.roll) for day in (first, last)]
        else:
            days = indices.period_days(self.index, first, last, period, self.stub) if first < last else (first, last)
        if days[0] >= days[-1]:
            raise InputError(f"The end, {date_of(last)}, is not after the start, {date_of(first)}; give a later one.")
        check_size("periods in one trade", len(days) - 1, MAX_PERIODS, "give a longer period")
        if (paid := indices.payment_day(self.index, days[-1])) <= self.today:
            raise InputError(f"The last payment was on {date_of(paid)}, so the trade has matured; remove it.")
        return days

    def fixed(self, days: Sequence[Day], day_count: str) -> list[Row]:
        """Also floating periods that need no fixing, as those of a swap that has yet to be entered."""
        return [
            (start, start, end, indices.payment_day(self.index, end), year_fraction(day_count, start, end), 1, 0, 0)
            for start, end in itertools.pairwise(days)
        ]

    def floating(self, days: Sequence[Day], backward: bool) -> list[Row]:
        period = self._compounded if backward else self._term
        return [row if row[3] <= self.today else period(*row[1:5]) for row in self.fixed(days, self.index.day_count)]

    def _term(self, start: Any, end: Any, pay: Any, accrual: float) -> Row:
        fixing = indices.fixing_day(self.index, start)
        if fixing < self.today or (fixing == self.today and fixing in self.fixings.rates):
            return self.today, end, end, pay, accrual, 0, self.fixings.on(self.index, fixing), 0
        return fixing, start, end, pay, accrual, 1, 0, fixing - self.today

    def _compounded(self, start: Any, end: Any, pay: Any, accrual: float) -> Row:
        """Lyashenko and Mercurio's time: to the start, plus a third of what is left, times its share squared."""
        growth, first = (
            (1.0, start) if start > self.today else self.fixings.compounded(self.index, start, end, self.today)
        )
        if first >= end:
            return self.today, end, end, pay, accrual, 0, (growth - 1) / accrual, 0
        vol_days = (first - self.today + (end - first) / 3) * ((end - first) / (end - start)) ** 2
        return end, first, end, pay, accrual, growth, (growth - 1) / accrual, vol_days

    def table(self, schedules: Sequence[np.ndarray], rate_count: int) -> Periods:
        counts = np.array([len(rows) for rows in schedules])[:, None]
        each = np.arange(width_for(int(counts.max()), len(schedules), rate_count))
        columns = np.concatenate(schedules).T[:, np.cumsum(counts)[:, None] - counts + np.minimum(each, counts - 1)]
        fixing, start, end, pay = np.maximum(columns[:4] - self.today, 0) / DAYS_A_YEAR
        accrual, gearing, known, vol_days = columns[4:]
        scheduled = each < counts
        times = (fixing, np.where(scheduled, start, end), end, pay)
        return Periods(
            *times, accrual * scheduled, gearing, known, vol_days / DAYS_A_YEAR, scheduled, scheduled & (pay > 0)
        )

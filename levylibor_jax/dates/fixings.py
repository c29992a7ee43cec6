"""An index's past fixings."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax

from levylibor_jax.dates.calendars import Day, add_business_days, adjusted, date_of, day_of, year_fraction
from levylibor_jax.dates.indices import Index, name_of
from levylibor_jax.dates.labels import as_date
from levylibor_jax.support.errors import InputError


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fixings:
    """Those of a trade's own index, and any that were given by the names of their indices."""

    rates: Mapping[Day, float]
    by_index: Mapping[str, Mapping[Day, float]] = dataclasses.field(default_factory=dict)

    def __hash__(self) -> int:
        return hash(len(self.rates))

    def of(self, index: Index, *, is_own: bool = False) -> "Fixings":
        """Rates that name no index serve the trade's own alone."""
        return Fixings(self.by_index.get(index.name, self.rates if is_own else {}), self.by_index)

    def has_fixed(self, day: Day, today: Day) -> bool:
        """Today's fixing counts if it is given."""
        return day < today or (day == today and day in self.rates)

    def on(self, index: Index, day: Day, flag: str = "--fixings") -> float:
        if day not in self.rates:
            raise InputError(f"The {index.name} fixing of {date_of(day)} is missing; add it to the fixings ({flag}).")
        return self.rates[day]

    def compounded(self, index: Index, start: Day, end: Day, today: Day) -> tuple[float, Day]:
        """The growth prod (1 + rate * accrual) over the days that have fixed, and the first day that has not."""
        growth, day = 1.0, start
        while day < end and self.has_fixed(day, today):
            fixing = adjusted(index.calendar, day, "preceding")
            following = min(add_business_days(index.calendar, fixing, 1), end)
            growth = growth * (1 + self.on(index, fixing) * year_fraction(index.day_count, day, following))
            day = following
        return growth, day


def as_fixings(value: Any) -> Fixings:
    """From a mapping of dates to decimal rates, or of indices to such mappings."""
    if isinstance(value, Fixings) or value is None:
        return value or Fixings({})
    if not hasattr(value, "items"):
        raise InputError(f"fixings is {value!r:.60}; give a dict from dates to rates, as read_fixings returns.")
    if len(value) and all(hasattr(rates, "items") for _, rates in value.items()):
        return Fixings({}, {name_of(index): as_fixings(rates).rates for index, rates in value.items()})
    rates = {}
    for when, rate in value.items():
        date = as_date(when)
        if date is None or isinstance(rate, str) or not (math.isfinite(rate) and abs(rate) < 1):
            raise InputError(f"fixings holds {when!r}: {rate!r}; give a date and a decimal rate, 0.03 for 3%.")
        rates[day_of(date)] = float(rate)
    return Fixings(rates)

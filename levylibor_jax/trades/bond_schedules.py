"""A bond's coupon dates, which are counted back from its maturity."""

import datetime

import equinox as eqx

from levylibor_jax.dates import calendars, indices
from levylibor_jax.dates.calendars import STUBS, Day, day_of
from levylibor_jax.dates.labels import length_in_months
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.schedules import OnDates, PeriodDays, SwapSchedule


def ends_a_month(date: datetime.date) -> bool:
    return (date + datetime.timedelta(1)).day == 1


class BondSchedule(SwapSchedule):
    """With a date for its end and no start, it is running. If that date ends a month, by default so do the others."""

    end_of_month: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def _on_dates(self, dated: OnDates) -> PeriodDays:
        if dated.start is not None or not isinstance(dated.end, datetime.date):
            return super()._on_dates(dated)
        if dated.period is None or self.stub != STUBS[0] or isinstance(self.roll_on, tuple):
            raise InputError("A bond with a stub, or with listed coupon dates, needs its issue date; give it.")
        calendar = dated.calendar
        last = day_of(dated.end)
        long_ago = calendars.add_months(min(calendar.first_day, last), -3 * length_in_months("period", dated.period))
        edges = self._edges(dated, long_ago, last)
        paid = sum(calendar.payment_day(edge, self.payment_lag) <= calendar.first_day for edge in edges[:-1])
        return PeriodDays(edges[paid - 1 :], self.payment_lag)

    def _index(self, dated: OnDates, first: Day) -> indices.Index:
        index = super()._index(dated, first)
        if self.end_of_month is not None:
            return index.replace(end_of_month=self.end_of_month)
        if not (isinstance(dated.end, datetime.date) and ends_a_month(dated.end)):
            return index
        # A bond from 30 March to 30 September pays on the 30th.
        keeps_its_day = isinstance(dated.start, datetime.date) and dated.start.day == dated.end.day
        return index if keeps_its_day and not ends_a_month(dated.start) else index.replace(end_of_month=True)  # type: ignore[arg-type]

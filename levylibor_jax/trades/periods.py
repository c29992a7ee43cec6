"""A leg's periods as a table, in years from today."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from levylibor_jax.dates import calendars
from levylibor_jax.dates.calendars import Day
from levylibor_jax.dates.labels import DAYS_A_YEAR
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.errors import InputError, TradeError
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.trade_calendar import TradeCalendar

PerPeriod = Float[AnyArray, "row period"]
Result = TypeVar("Result")
_DAYS = 2**20  # more than any day's serial number


class Periods(NamedTuple):
    """A row for each distinct schedule. Times that have passed are negative. Empty periods fill up a short row."""

    start: PerPeriod
    end: PerPeriod
    pay: PerPeriod
    accrual: PerPeriod | None  # None: in the grid's own day count
    scheduled: Bool[AnyArray, "row period"]  # false for the filling
    unpaid: Bool[AnyArray, "row period"]
    expiry: Float[AnyArray, " row"]  # of the option or the fixing that the schedule starts from; None if there is none
    first_trade: Int[np.ndarray, " row"] | None  # on real dates, the one to name if a row is refused
    # For a day count that needs them: the days on which the regular period starts and ends, and the leg's last day.
    reference: Int[np.ndarray, "#row period 3"] | None = None
    # For a term rate: the periods that are not of its own length; and the days of its resets, if a period has several.
    stubs: Bool[np.ndarray, "#row period"] | None = None
    resets: Int[np.ndarray, "#row reset"] | None = None

    def error(self, message: str, row: int | np.integer) -> TradeError:
        return TradeError(message, 0 if self.first_trade is None else int(self.first_trade[row]))


def for_distinct_periods(
    periods: Periods, wanted: np.ndarray, calendar: TradeCalendar, rule: Callable[[Day, Day], Result]
) -> tuple[list[Result], np.ndarray]:
    """A rule's result for each distinct start and end that is `wanted`, and which result each such period has."""
    keys = calendar.days(periods.start) * _DAYS + calendar.days(periods.end)
    pairs, first, which = np.unique(keys[wanted], return_index=True, return_inverse=True)
    results = []
    for pair, place in zip(pairs.tolist(), first, strict=True):
        try:
            results.append(rule(*divmod(pair, _DAYS)))
        except InputError as cause:
            row = np.nonzero(wanted)[0][place]
            raise periods.error(str(cause), row) from None
    return results, which


def table_by_period(
    periods: Periods,
    wanted: np.ndarray,
    calendar: TradeCalendar,
    rule: Callable[[Day, Day], tuple],
    size: int,
) -> Float[np.ndarray, "size row period"]:
    """The first `size` numbers that a rule gives for each period that is `wanted`, and 0 for the others."""
    results, which = for_distinct_periods(periods, wanted, calendar, rule)
    table = np.zeros((*wanted.shape, size))
    table[wanted] = np.reshape([result[:size] for result in results], (-1, size))[which]
    return np.moveaxis(table, -1, 0)


def accruals_of(periods: Periods, day_count: str | None, setting: Setting) -> PerPeriod | None:
    """In years there are no dates to count, so a year has 365 days and 12 even months."""
    calendar = setting.calendar
    if day_count is None:
        return None
    if calendar is None:
        return (periods.end - periods.start) * (DAYS_A_YEAR / 360 if day_count == "ACT/360" else 1.0)
    accrues = periods.end > periods.start
    if periods.reference is not None:
        reference = np.broadcast_to(periods.reference, (*accrues.shape, 3))
        days = np.dstack([calendar.days(periods.start), calendar.days(periods.end), reference])
        accruals = np.zeros(accrues.shape)
        accruals[accrues] = [calendars.scheduled_year_fraction(day_count, *period) for period in days[accrues].tolist()]
        return accruals

    def accrual(start: Day, end: Day) -> tuple[float]:
        return (calendars.year_fraction(day_count, start, end),)

    return table_by_period(periods, accrues, calendar, accrual, 1)[0]

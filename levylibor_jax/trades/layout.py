"""From the schedules of a trade's legs to tables of their periods."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from levylibor_jax.dates.calendars import SCHEDULE_DAY_COUNTS, Day, add_months, check_holidays_known, date_of
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import DAYS_A_YEAR, length_in_months
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.traced_checks import nan_unless
from levylibor_jax.runtime.values import is_traced
from levylibor_jax.support.arrays import AnyArray, filled_up
from levylibor_jax.support.errors import InputError, TradeError
from levylibor_jax.support.limits import MAX_PERIODS, check_size
from levylibor_jax.trades.distinct import distinct_terms
from levylibor_jax.trades.grid_periods import earliest_start, width_for
from levylibor_jax.trades.legs import Leg
from levylibor_jax.trades.payoffs import OnOnePeriod, Optionlet
from levylibor_jax.trades.periods import Periods, accruals_of
from levylibor_jax.trades.schedules import InYears, OnDates, PeriodDays
from levylibor_jax.trades.setting import IMPLIED_INDEX, Setting, as_dates
from levylibor_jax.trades.term_rates import Term
from levylibor_jax.trades.terms import Lengths, Times
from levylibor_jax.trades.trade_calendar import TradeCalendar, check_order

# By the leg's number, and the term's name.
_Terms = dict[tuple[int, str], Times]


# IMM dates and holidays make a whole period up to this many days longer or shorter.
_WHOLE_PERIOD = 7


class Layout(NamedTuple):
    """Trades whose dates are the same share a row of each leg's periods."""

    periods: list[Periods]
    which: Int[AnyArray, "*trade"]
    needed: Bool[AnyArray, " row"]  # false for padding


def lay_out(legs: Sequence[Leg], setting: Setting) -> Layout:
    terms: _Terms = {}
    settings = [setting.on_index(leg.index) for leg in legs]
    for number, leg in enumerate(legs):
        times = leg.schedule._times()
        listed = isinstance(leg.schedule.roll_on, tuple)
        if "period" in times and times["period"] is None and (index := settings[number].index) and not listed:
            times["period"] = Lengths((leg.rate._usual_period(index),), ())
        terms |= {(number, name): value for name, value in times.items() if value is not None}
    layout = _in_years(legs, terms, setting) if setting.calendar is None else _on_dates(legs, terms, settings)
    tables = [
        periods._replace(accrual=accruals_of(periods, leg._day_count(leg_setting), leg_setting))
        for leg, periods, leg_setting in zip(legs, layout.periods, settings, strict=True)
    ]
    return layout._replace(periods=tables)


def _in_years(legs: Sequence[Leg], terms: _Terms, setting: Setting) -> Layout:
    rows, found = distinct_terms({key: setting.years(key[1], value) for key, value in terms.items()})
    tables = []
    for number, leg in enumerate(legs):
        if leg.schedule.roll_on is not None:
            raise InputError("roll_on needs real dates; give dates, on a model with an index or a valuation date.")
        leg_rows = {name: column for (whose, name), column in rows.items() if whose == number}
        times, scheduled = leg.schedule._in_years(InYears(setting.tenor, found.which, **leg_rows))
        start = times[:, :-1]
        end = times[:, 1:]
        tables.append(Periods(start, end, end, None, scheduled, scheduled, leg_rows.get("expiry"), None))
    return Layout(tables, found.which, found.needed)


def _on_dates(legs: Sequence[Leg], terms: _Terms, settings: Sequence[Setting]) -> Layout:
    calendars = [leg_setting.calendar for leg_setting in settings if leg_setting.calendar is not None]
    market, tenor = settings[0].market, settings[0].tenor
    dates = {key: as_dates(key[1], value) for key, value in terms.items()}
    codes = {}
    for key, given in dates.items():
        code_of = {when: position for position, when in enumerate(given.values)}
        codes[key] = np.array([code_of[when] for when in given.values]).reshape(given.shape)
    rows, found = distinct_terms(codes)

    def days_of(number: int, row: int) -> PeriodDays:
        leg_dates = {key[1]: dates[key].values[int(codes[row])] for key, codes in rows.items() if key[0] == number}
        schedule, calendar = legs[number].schedule, calendars[number]
        on_dates = OnDates(calendar, **leg_dates)  # type: ignore[arg-type]
        days = schedule._on_dates(on_dates)
        check_order(days.edges[0], days.edges[-1])
        check_size("periods in one trade", len(days.edges) - 1, MAX_PERIODS, "give a longer period")
        if not is_traced(tenor):
            _check_covered(tenor, calendar.today, days.edges[0], days.edges[-1])
        if legs[number]._day_count(settings[number]) in SCHEDULE_DAY_COUNTS:
            days = days._replace(regular=schedule._regular_periods(on_dates, days.edges))
        return _with_stubs_and_resets(days, legs[number], on_dates, market.index)

    by_row = []
    for row in np.flatnonzero(found.needed).tolist():
        try:
            by_row.append([days_of(number, row) for number in range(len(legs))])
        except InputError as cause:
            raise TradeError(str(cause), int(found.rows[row])) from None
    check_holidays_known(calendars[0].index.calendar, max(days.edges[-1] for legs in by_row for days in legs))
    tables = [_table(*terms, market.rate_count) for terms in zip(zip(*by_row, strict=True), calendars, strict=True)]
    tables = [filled_up(table, found.needed.size)._replace(first_trade=found.rows) for table in tables]
    for table in tables if is_traced(tenor) else ():
        nan_unless(_is_covered(tenor, table.start[found.which, 0], table.end[found.which, -1]))
    return Layout(tables, found.which, found.needed)


def _with_stubs_and_resets(days: PeriodDays, leg: Leg, dated: OnDates, of_model: Index | None) -> PeriodDays:
    """An option on the model's own index may have any period, and then reads the term rate of that length."""
    rate = leg.rate.rate if isinstance(leg.rate, Optionlet | OnOnePeriod) else leg.rate
    index = dated.calendar.index
    if not isinstance(rate, Term) or rate.in_arrears or index.overnight or index.name == IMPLIED_INDEX:
        return days
    if resets := leg.schedule._reset_days(dated):
        if leg._is_linear:
            return days._replace(resets=resets)
        if rate.resets or (of_model is not None and index.name != of_model.name):
            raise InputError(
                f"A cap or a floor on several resets of {index.name} is not priced; give it the index's own period."
            )
    months = length_in_months("period", index.period)
    if dated.period is None or length_in_months("period", dated.period) != months:
        return days
    edges, outer = days.edges, {0, len(days.edges) - 2}
    stubs = (period for period in outer if abs(edges[period + 1] - add_months(edges[period], months)) > _WHOLE_PERIOD)
    return days._replace(stubs=tuple(stubs))


def _table(schedules: Sequence[PeriodDays], calendar: TradeCalendar, rate_count: int) -> Periods:
    counts = np.array([len(days.edges) - 1 for days in schedules])[:, None]
    each = np.arange(width_for(int(counts.max()), len(schedules), rate_count) + 1)
    firsts = np.cumsum(counts + 1)[:, None] - counts - 1
    edges = np.concatenate([days.edges for days in schedules])[firsts + np.minimum(each, counts)]
    ends, which = np.unique(edges[:, 1:], return_inverse=True)
    pay = np.array([calendar.payment_day(end, schedules[0].payment_lag) for end in ends.tolist()])[which]
    scheduled = each[:-1] < counts
    expiry = None if schedules[0].expiry is None else calendar.times(np.array([days.expiry for days in schedules]))
    reference = None
    if schedules[0].regular:
        rows = [[(*period, days.edges[-1]) for period in days.regular] for days in schedules]
        reference = np.array([filled_up(np.array(row), each.size - 1) for row in rows])
    start, end, paid = (calendar.times(days) for days in (edges[:, :-1], edges[:, 1:], pay))
    periods = Periods(
        start, end, paid, None, scheduled, scheduled & (pay > calendar.first_day), expiry, None, reference
    )
    if any(days.stubs for days in schedules):
        periods = periods._replace(stubs=np.array([np.isin(each[:-1], days.stubs) for days in schedules]))
    if most := max(len(days.resets) for days in schedules):
        periods = periods._replace(
            resets=np.array([filled_up(np.array(days.resets or [0]), most) for days in schedules])
        )
    return periods


def _is_covered(tenor: AnyArray, start: AnyArray, end: AnyArray) -> AnyArray:
    return (earliest_start(tenor) <= np.maximum(start, 0)) & (tenor[-1] + DATE_TOLERANCE >= end)


def _check_covered(tenor: np.ndarray, today: Day, first: Day, last: Day) -> None:
    if not _is_covered(tenor, (first - today) / DAYS_A_YEAR, (last - today) / DAYS_A_YEAR):
        covered = [date_of(today + int(time * DAYS_A_YEAR + 1e-3)) for time in (tenor[0], tenor[-1])]
        raise InputError(
            f"The trade runs from {date_of(first)} to {date_of(last)}, but the model's rates from "
            f"{covered[0]} to {covered[1]}; fit a model that covers it."
        )

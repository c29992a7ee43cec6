"""When a leg's periods start and end. Each kind of schedule says so in years, and on real dates."""

import dataclasses
import datetime
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.dates import calendars, indices, rolling
from levylibor_jax.dates.calendars import ROLLS, STUBS, Day, date_of, day_of
from levylibor_jax.dates.labels import as_date, length_in_months
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.traced_checks import holds, nan_unless
from levylibor_jax.runtime.values import array_module, is_traced, rows_of
from levylibor_jax.support.arrays import AnyArray, Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.grid_periods import SPOT_WINDOW, Edges, earliest_start, edges_between, grid_index, grid_time
from levylibor_jax.trades.terms import Terms, Times, When, length_field, numbers_field, times_field
from levylibor_jax.trades.trade_calendar import TradeCalendar, check_order

PerRow = Float[AnyArray, " row"]


@dataclasses.dataclass(frozen=True)
class InYears:
    """The distinct schedules of an array of trades, and which of them each trade has. A term may be None."""

    tenor: Float[AnyArray, " date"]
    which: Int[AnyArray, "*trade"]
    start: PerRow = None
    end: PerRow = None
    period: PerRow = None
    length: PerRow = None
    expiry: PerRow = None
    multiple: PerRow = None

    def check(self, name: str, value: PerRow, fine: AnyArray, mend: str) -> None:
        holds(name, rows_of(value, self.which), rows_of(fine, self.which), mend)

    def check_on_grid(self, names: tuple[str, str], start: PerRow, end: PerRow) -> None:
        tenor = self.tenor
        span = past = ""
        if not is_traced(tenor):
            span = f"the model's rates run from {tenor[0]:g} to {tenor[-1]:g} years, and so must it"
            past = "" if earliest_start(tenor) > 0 else ". For a trade that has begun, give dates and fixings"
        self.check(names[0], start, start >= earliest_start(tenor), span + past)
        self.check(names[1], end, end <= tenor[-1] + DATE_TOLERANCE, span)

    def first_date(self) -> PerRow:
        rows = self.length if self.end is None else self.end
        return self.tenor[0] * np.ones(np.shape(rows))

    def edges(self, start: PerRow, end: PerRow, stub: str) -> Edges:
        edges = edges_between(
            self.tenor, start, end, self.period, stub, 1.0 if self.multiple is None else self.multiple
        )
        nan_unless(rows_of(edges.times[:, -1] == end, self.which))
        return edges


@dataclasses.dataclass(frozen=True)
class OnDates:
    """One trade's schedule."""

    calendar: TradeCalendar
    period: str | None = None
    start: When | None = None
    end: When | None = None
    length: str | None = None
    expiry: When | None = None


class PeriodDays(NamedTuple):
    edges: Sequence[Day]
    payment_lag: int | None
    expiry: Day | None = None
    regular: Sequence[tuple[Day, Day]] = ()  # for each period, if its day count needs that
    resets: Sequence[Day] = ()  # the edges of a term rate's own periods, if it is paid less often
    stubs: tuple[int, ...] = ()  # the periods that are not of a term rate's own length


def check_stub(stub: str) -> None:
    if not isinstance(stub, str) or stub not in STUBS:
        raise InputError(f"stub is {stub!r}; use one of {', '.join(STUBS)}.")


# "IMM", one date to count from, or the dates on which periods end.
RollOn = str | datetime.date | tuple[datetime.date, ...] | None


def as_roll_on(value: RollOn | Sequence[When]) -> RollOn:
    if value is None:
        return None
    if isinstance(value, str) and value.upper() == "IMM":
        return "IMM"
    given = np.array(value, object)
    dates = tuple(date for date in map(as_date, given.ravel()) if date is not None)
    if not dates or len(dates) < given.size or any(a >= b for a, b in itertools.pairwise(dates)):
        raise InputError(f"roll_on is {value!r:.60}; give IMM, a date, or a list of dates in order.")
    return dates if given.ndim else dates[0]


class Schedule(Terms):
    """Periods from `start` to `end`. Times are years from today, labels or dates.

    Args:
        start: by default spot, or the first tenor date.
        period: by default the index's, or that of its fixed leg; with no index, the grid's.
        stub: "short front", "long front", "short back" or "long back". Periods are counted away from it.
        roll_on: a date that periods are counted from, both ways; "IMM" for third Wednesdays; or a list of the dates
            on which periods end. A listed period is divided only if a `period` is given.
        roll: how the periods' dates are adjusted; by default as the index's. A payment is on a business day anyway.
        payment_lag: business days from the end of a period to its payment; by default the index's.
    """

    start: Times = times_field("start", default=None)
    end: Times = times_field("end", default=None)
    period: Times = length_field("period", default=None)
    stub: str = eqx.field(static=True, default=STUBS[0], kw_only=True)
    roll_on: RollOn = eqx.field(static=True, converter=as_roll_on, default=None, kw_only=True)
    roll: str | None = eqx.field(static=True, default=None, kw_only=True)
    payment_lag: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_stub(self.stub)
        if self.roll not in (None, *ROLLS):
            raise InputError(f"roll is {self.roll!r}; use one of {', '.join(ROLLS)}.")
        indices.check_lag("payment_lag", self.payment_lag or 0)

    def _times(self) -> dict[str, Times]:
        """By the names that `InYears` and `OnDates` have for them."""
        if self.end is None:
            raise InputError("A Schedule has no end; give one.")
        return {"start": self.start, "end": self.end, "period": self.period}

    def _in_years(self, rows: InYears) -> Edges:
        start = rows.first_date() if rows.start is None else rows.start
        rows.check_on_grid(("start", "maturity"), start, rows.end)
        rows.check("maturity", rows.end, rows.end > start + 2 * DATE_TOLERANCE, "it must come after the start")
        return rows.edges(start, rows.end, self.stub)

    def _on_dates(self, dated: OnDates) -> PeriodDays:
        first = dated.calendar.start(dated.start)
        last = dated.calendar.end(first, dated.start, dated.end, None)
        return PeriodDays(self._edges(dated, first, last), self.payment_lag)

    def _reset_days(self, dated: OnDates) -> Sequence[Day]:
        """The edges of the index's own periods, if several of them make up one of the schedule's."""
        tenor = dated.calendar.index.period
        count, rest = divmod(length_in_months("period", dated.period or tenor), length_in_months("period", tenor))
        return self._on_dates(dataclasses.replace(dated, period=tenor)).edges if count > 1 and not rest else ()

    def _edges(self, dated: OnDates, first: Day, last: Day) -> Sequence[Day]:
        check_order(first, last)
        index = self._index(dated, first)
        if isinstance(self.roll_on, tuple):
            return self._listed_edges(index, first, last, dated.period)
        assert dated.period is not None
        if self.roll_on is None:
            return indices.period_days(index, first, last, dated.period, self.stub)
        if (
            self.roll_on == "IMM"
            and not isinstance(dated.end, datetime.date)
            and first == calendars.third_wednesday(first)
        ):
            last = calendars.third_wednesday(last)
        return rolling.edges_on(index, self._regular_days(index, dated.period, first, last), first, last, self.stub)

    def _index(self, dated: OnDates, first: Day) -> indices.Index:
        index = dated.calendar.index if self.roll is None else dated.calendar.index.replace(roll=self.roll)
        by_label = not isinstance(dated.end, datetime.date) and index.overnight
        return indices.for_labels(index) if by_label and indices.is_month_end(index, first) else index

    def _regular_days(self, index: indices.Index, period: str, first: Day, last: Day) -> list[Day]:
        """Unadjusted."""
        months = length_in_months("period", period)
        if self.roll_on == "IMM":
            return rolling.imm_days(index, months, first, last)
        assert isinstance(self.roll_on, datetime.date)
        return rolling.days_around(index, day_of(self.roll_on), months, first, last)

    def _listed_edges(self, index: indices.Index, first: Day, last: Day, period: str | None) -> Sequence[Day]:
        assert isinstance(self.roll_on, tuple)
        listed = [day_of(date) for date in self.roll_on]
        for day in (day for day in listed if not first - rolling.SAME_DATE <= day <= last + rolling.SAME_DATE):
            raise InputError(
                f"roll_on holds {date_of(day)}, but the trade runs from {date_of(first)} to {date_of(last)}; remove it."
            )
        edges = rolling.edges_on(index, listed, first, last, STUBS[0])
        if period is None:
            return edges
        divided = [edges[0]]
        for start, end in itertools.pairwise(edges):
            days = indices.period_days(index, start, end, period, self.stub)
            # Holidays must not leave a stub of days between two listed dates.
            divided += [day for day in days if min(day - start, end - day) > rolling.SAME_DATE] + [end]
        return divided

    def _regular_periods(self, dated: OnDates, edges: Sequence[Day]) -> list[tuple[Day, Day]]:
        """What ACT/ACT ICMA measures each period against."""
        index = self._index(dated, edges[0])
        usual = np.median(np.diff(edges)) * 12 / 365
        months = max(1, round(usual)) if dated.period is None else length_in_months("period", dated.period)
        anchor = edges[-1] if self.stub.endswith("front") else edges[0]
        regular = [*edges[1:-1], *rolling.days_around(index, anchor, months, edges[0], edges[-1])]
        if isinstance(self.roll_on, str | datetime.date) and dated.period is not None:
            regular = self._regular_days(index, dated.period, edges[0], edges[-1])
        return rolling.regular_periods(index, edges, months, regular)


class CapSchedule(Schedule):
    """If it starts at spot, its first period is left out: that rate has fixed."""

    def _in_years(self, rows: InYears) -> Edges:
        first = super()._in_years(rows).times
        start = array_module(first, rows.tenor).where(rows.tenor[0] <= SPOT_WINDOW, first[:, 1], first[:, 0])
        mend = "the cap holds no caplet, so give a later one"
        rows.check("maturity", rows.end, rows.end > start + 2 * DATE_TOLERANCE, mend)
        return rows.edges(start, rows.end, self.stub)

    def _on_dates(self, dated: OnDates) -> PeriodDays:
        days = super()._on_dates(dated)
        if len(days.edges) < 3:
            raise InputError(f"maturity is {dated.end}; the cap holds no caplet, so give a later one.")
        return days._replace(edges=days.edges[1:])


class SwapSchedule(Schedule):
    """It may have a `length` in place of an end. With an `expiry`, it starts by default at spot from then.

    In years, each period is a `multiple` of `period`.
    """

    length: Times = length_field("tenor", default=None, kw_only=True)
    expiry: Times = times_field("expiry", default=None, kw_only=True)
    multiple: Numbers = numbers_field("fixed_every", default=None, kw_only=True)

    def _times(self) -> dict[str, Times]:
        return {name: getattr(self, name) for name in ("start", "end", "period", "length", "expiry", "multiple")}

    def _in_years(self, rows: InYears) -> Edges:
        start = rows.start
        if start is None:
            start = rows.first_date() if rows.expiry is None else rows.expiry
        end = start + rows.length if rows.end is None else rows.end
        mend = "the swap must end after it starts and the option expires"
        rows.check("end", end, end > start + 2 * DATE_TOLERANCE, mend)
        expiry = 0 * start if rows.expiry is None else rows.expiry
        rows.check("expiry", expiry, expiry >= -DATE_TOLERANCE, "it has passed, so remove the trade")
        mend = "a swap cannot start before the option expires. For one that has begun, give dates and fixings"
        rows.check("start", start, start >= expiry - DATE_TOLERANCE, mend)
        rows.check_on_grid(("expiry" if rows.start is None else "start", "end"), start, end)
        return rows.edges(start, end, self.stub)

    def _on_dates(self, dated: OnDates) -> PeriodDays:
        calendar = dated.calendar
        expiry = None if dated.expiry is None else calendar.expiry(dated.expiry)
        first = calendar.start(dated.start)
        if expiry is not None and (
            dated.start is None or (isinstance(dated.start, str) and dated.start == dated.expiry)
        ):
            first = indices.spot_day(calendar.index, expiry)
        if expiry is not None and first < expiry:
            raise InputError(
                f"The swap starts on {date_of(first)}, before the expiry on {date_of(expiry)}; give a later start."
            )
        last = calendar.end(first, dated.start or dated.expiry, dated.end, dated.length)
        return PeriodDays(self._edges(dated, first, last), self.payment_lag, expiry)


def _one_period(start: PerRow, end: PerRow) -> Edges:
    times = array_module(start, end).stack([start, end], -1)
    return Edges(times, np.ones((len(times), 1), bool))


class WholeLife(SwapSchedule):
    """One period from the start to the end, within which the index resets as usual."""

    def _in_years(self, rows: InYears) -> Edges:
        times = super()._in_years(rows).times
        return _one_period(times[:, 0], times[:, -1])

    def _on_dates(self, dated: OnDates) -> PeriodDays:
        days = super()._on_dates(dated)
        return days._replace(edges=(days.edges[0], days.edges[-1]))

    def _reset_days(self, dated: OnDates) -> Sequence[Day]:
        return super()._on_dates(dated).edges


class CapletPeriod(Schedule):
    """One period, from `start` to `end`, or of the length `period`."""

    def _times(self) -> dict[str, Times]:
        return {"start": self.start, "end": self.end, "period": self.period}

    def _in_years(self, rows: InYears) -> Edges:
        tenor, start, end = rows.tenor, rows.start, rows.end
        if end is None and rows.period is not None:
            end = start + rows.period
        elif end is None:
            mend = "" if is_traced(tenor) else f"it must be from {tenor[0]:g} to {tenor[-2]:g}"
            inside = (start >= earliest_start(tenor)) & (start <= tenor[-2] + DATE_TOLERANCE)
            rows.check("expiry", start, inside, f"{mend}, or have an end within the grid")
            end = grid_time(tenor, grid_index(tenor, start) + 1)
        rows.check_on_grid(("expiry", "end"), start, end)
        rows.check("end", end, end > start + 2 * DATE_TOLERANCE, "the period must end after it starts")
        return _one_period(start, end)

    def _on_dates(self, dated: OnDates) -> PeriodDays:
        first = dated.calendar.start(dated.start)
        last = dated.calendar.end(first, dated.start, dated.end, dated.period if dated.end is None else None)
        edges = (first, last) if self.roll == "unadjusted" else dated.calendar.adjusted(first, last)
        return PeriodDays(edges, self.payment_lag)


class FixingPeriod(Schedule):
    """One period, that starts at spot from a fixing on `expiry`. If it has an `end`, it is paid on that very day."""

    expiry: Times = times_field("expiry", default=None, kw_only=True)

    def _times(self) -> dict[str, Times]:
        return {"expiry": self.expiry, "end": self.end, "period": self.period}

    def _in_years(self, rows: InYears) -> Edges:
        xp = array_module(rows.tenor)
        period = xp.median(xp.diff(rows.tenor)) if rows.period is None else rows.period
        end = rows.expiry + period if rows.end is None else rows.end
        rows.check_on_grid(("expiry", "pay"), rows.expiry, end)
        rows.check("pay", end, end > rows.expiry + 2 * DATE_TOLERANCE, "it must come after the expiry")
        return _one_period(rows.expiry, end)

    def _on_dates(self, dated: OnDates) -> PeriodDays:
        assert dated.expiry is not None
        fixing = dated.calendar.expiry(dated.expiry)
        first = indices.spot_day(dated.calendar.index, fixing)
        last = dated.calendar.end(first, dated.expiry, dated.end, None if dated.end else dated.period)
        return PeriodDays(dated.calendar.adjusted(first, last), 0 if dated.end else self.payment_lag, fixing)


class WholeGrid(Schedule):
    """The model's own periods, in years."""

    def _times(self) -> dict[str, Times]:
        return {"start": np.zeros(())}

    def _in_years(self, rows: InYears) -> Edges:
        return Edges(rows.tenor[None], np.ones((1, len(rows.tenor) - 1), bool))

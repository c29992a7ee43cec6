"""Term rates. A stub, or a period with several resets, takes a blend of fixings."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from levylibor_jax.claims.swaps import Loans
from levylibor_jax.dates import calendars, indices
from levylibor_jax.dates.calendars import Day
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import DAYS_A_YEAR, to_years
from levylibor_jax.dates.rolling import SAME_DATE
from levylibor_jax.support.arrays import rounded_up
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_DAILY_FIXINGS, check_size
from levylibor_jax.trades.periods import Periods, PerPeriod
from levylibor_jax.trades.rates import FixedOnce, IndexRate, Observation, known_rate, refuse_in_years
from levylibor_jax.trades.setting import Setting, curve_of
from levylibor_jax.trades.trade_calendar import TradeCalendar


class BlendedFixing(NamedTuple):
    """One fixing of a blend. It earns its rate times `accrual`, from the day `start`."""

    tenor: Index
    fixing: Day
    start: Day
    accrual: float


class Blend(NamedTuple):
    """A period's interest is `known`, plus `principal` times that of the parts to come."""

    known: float
    principal: float
    to_come: list[BlendedFixing]
    compounded: bool


def resets_in(index: Index, days: Sequence[Day], fixing_day: Callable[[Day], Day]) -> list[BlendedFixing]:
    """Between some edges."""
    periods = itertools.pairwise(days)
    return [BlendedFixing(index, fixing_day(a), a, calendars.year_fraction(index.day_count, a, b)) for a, b in periods]


def stub_parts(setting: Setting, fixing: Day, start: Day, end: Day) -> list[BlendedFixing]:
    """The tenors either side of a stub, weighted by their days as ISDA does.

    There are none if the model has the curve of one tenor alone, or if it has fixed and the fixings name no tenor.
    """
    calendar = setting.calendar
    assert calendar is not None
    index = calendar.published
    tenors = indices.tenors_of(index)
    has_fixed = calendar.fixings.has_fixed(fixing, calendar.today)
    if has_fixed:
        has_others = index.name in calendar.fixings.by_index
    else:
        has_others = bool(setting.market.index_curves) and len(_with_curves(setting, tenors)) > 1
    if not (tenors and has_others):
        return []
    ends = [indices.loan_from(tenor, fixing)[1] for tenor in tenors]
    accrual = calendars.year_fraction(index.day_count, start, end)
    weights = (float(np.interp(end, ends, unit)) for unit in np.eye(len(tenors)))
    return [
        BlendedFixing(tenor, fixing, start, weight * accrual)
        for tenor, weight in zip(tenors, weights, strict=True)
        if weight
    ]


def _with_curves(setting: Setting, tenors: list[Index]) -> list[Index]:
    return [
        tenor for tenor in tenors if setting.market.index is not None and curve_of(setting.market, tenor) is not None
    ]


def blend_of(parts: list[BlendedFixing], calendar: TradeCalendar, compounded: bool) -> Blend:
    def interest_of(part: BlendedFixing) -> float:
        is_own = part.tenor.name == calendar.index.name
        mend = "--fixings" if is_own else "--fixings, or state the stub rate"
        return part.accrual * calendar.fixings.of(part.tenor, is_own=is_own).on(part.tenor, part.fixing, mend)

    fixed = [part for part in parts if calendar.fixings.has_fixed(part.fixing, calendar.today)]
    interest = np.array([interest_of(part) for part in fixed])
    known = float(np.prod(1 + interest) - 1 if compounded else interest.sum())
    return Blend(known, 1 + known * compounded, parts[len(fixed) :], compounded)


def _curve_for(setting: Setting, index: Index) -> int:
    """A tenor with no curve takes that of the nearest which has one."""
    if index.name == getattr(setting.index, "name", None):
        return setting.curve
    years = to_years("period", index.period)
    known = _with_curves(setting, indices.tenors_of(index))
    return curve_of(setting.market, min(known, key=lambda tenor: abs(to_years("period", tenor.period) - years))) or 0


def loans_of(blends: dict[tuple[int, int], Blend], shape: tuple[int, ...], setting: Setting) -> Loans | None:
    """For a table of periods, from the blends by row and period. None if they have all fixed."""
    calendar = setting.calendar
    assert calendar is not None
    if not (most := max(len(blend.to_come) for blend in blends.values())):
        return None
    check_size("resets", math.prod(shape) * rounded_up(most), MAX_DAILY_FIXINGS, "split the book")
    table = np.zeros((*shape, rounded_up(most), 5))
    for place, blend in blends.items():
        for number, part in enumerate(blend.to_come):
            loan = indices.loan_from(part.tenor, part.fixing)
            weight = part.accrual / calendars.year_fraction(part.tenor.day_count, *loan)
            times = calendar.times(np.array(loan))
            table[(*place, number)] = *times, weight, _curve_for(setting, part.tenor), blend.compounded
    start, end, weight, curve, compounded = np.moveaxis(table, -1, 0)
    return Loans(start, end, weight, curve.astype(int), compounded > 0)


class Term(FixedOnce, IndexRate):
    """The index's rate for a period, fixed before that starts, as Euribor is.

    Args:
        in_arrears: it is fixed before the period ends instead, for a loan that starts then. That has a convexity.
        fixing_lag: business days before the start, or the end; by default the index's.
        resets: "compounded", the default, or "averaged": for a period that holds several of the index's own.
        stub_rate: the rate of the stub, or else of the first period. By default a stub interpolates between tenors.
    """

    resets: str | None = eqx.field(static=True, default=None, kw_only=True)
    stub_rate: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.resets not in (None, "compounded", "averaged"):
            raise InputError(f"resets is {self.resets!r:.60}; use compounded or averaged.")
        if self.stub_rate is not None and not (isinstance(self.stub_rate, int | float) and abs(self.stub_rate) < 1):
            raise InputError(f"stub_rate is {self.stub_rate!r:.60}; give one decimal, such as 0.03.")
        if self.in_arrears and (self.resets or self.stub_rate is not None):
            raise InputError("A rate that fixes in arrears takes no resets and no stub_rate; leave them out.")

    @property
    def _is_linear(self) -> bool:
        return not self.in_arrears

    def _blend(self, periods: Periods, setting: Setting, row: int, period: int) -> Blend | None:
        """None for a period that takes one fixing of the index."""
        calendar = setting.calendar
        assert calendar is not None
        start, end = (int(calendar.days(times[row, period])) for times in (periods.start, periods.end))
        stubs = [] if periods.stubs is None else np.flatnonzero(periods.stubs[row % len(periods.stubs)]).tolist()
        if self.stub_rate is not None and period == min(stubs, default=0):
            return Blend(
                self.stub_rate * calendars.year_fraction(calendar.published.day_count, start, end), 1, [], False
            )

        def fixing_day(day: Day) -> Day:
            return self._fixing_day(calendar, day, day)

        days = [] if periods.resets is None else periods.resets[row % len(periods.resets)].tolist()
        if inner := sorted({day for day in days if start + SAME_DATE < day < end - SAME_DATE}):
            resets = resets_in(calendar.published, [start, *inner, end], fixing_day)
            return blend_of(resets, calendar, self.resets != "averaged")
        parts = stub_parts(setting, fixing_day(start), start, end) if period in stubs else []
        return blend_of(parts, calendar, False) if parts else None

    def _blends(self, periods: Periods, setting: Setting) -> dict[tuple[int, int], Blend]:
        """By row and period."""
        irregular = np.full(periods.unpaid.shape, periods.resets is not None)
        irregular |= False if periods.stubs is None else periods.stubs
        irregular[:, 0] |= self.stub_rate is not None
        blends = {}
        for row, period in np.argwhere(irregular & periods.unpaid).tolist():
            try:
                if (blend := self._blend(periods, setting, row, period)) is not None:
                    blends[row, period] = blend
            except InputError as cause:
                raise periods.error(str(cause), row) from None
        return blends

    def _fixing_times(self, periods: Periods, setting: Setting) -> PerPeriod:
        """Those of each period's last reset."""
        if (calendar := setting.calendar) is not None and periods.resets is not None:
            resets = calendar.times(periods.resets)[:, None]
            is_earlier = resets < periods.end[..., None] - SAME_DATE / DAYS_A_YEAR
            periods = periods._replace(start=np.max(np.where(is_earlier, resets, -np.inf), -1).clip(periods.start))
        return super()._fixing_times(periods, setting)

    def _observe(self, periods: Periods, setting: Setting) -> Observation:
        if (calendar := setting.calendar) is None or not (blends := self._blends(periods, setting)):
            return super()._observe(periods, setting)
        plain = periods.unpaid.copy()
        plain[tuple(np.transpose(list(blends)))] = False
        seen = super()._observe(periods._replace(unpaid=plain), setting)
        assert seen.per_interest is not None
        for place, blend in blends.items():
            start, end = (int(calendar.days(times[place])) for times in (periods.start, periods.end))
            accrual = calendars.year_fraction(calendar.published.day_count, start, end)
            seen.known[place] = blend.known / accrual
            seen.fixing[place] = 0.0
            if parts := blend.to_come:
                days = np.array([parts[-1].fixing, parts[0].start, parts[0].fixing])
                seen.fixing[place], seen.start[place], seen.vol_time[place] = calendar.times(days)
                seen.per_interest[place] = blend.principal / accrual
        return seen._replace(loans=loans_of(blends, plain.shape, setting))

    def _in_years(self, start: PerPeriod, end: PerPeriod) -> Observation:
        refuse_in_years(fixing_lag=self.fixing_lag)
        if self.resets or self.stub_rate is not None:
            raise InputError("resets and stub_rate need real dates and an index; give them, or leave these out.")
        return Observation(start, start, end, start, np.zeros(start.shape), None)

    def _on_dates(self, calendar: TradeCalendar, start: Day, end: Day) -> Observation:
        index = calendar.published
        fixing = self._fixing_day(calendar, start, end)
        if calendar.fixings.has_fixed(fixing, calendar.today):
            return known_rate(calendar, end, calendar.fixings.on(index, fixing))
        if self.fixing_lag not in (None, index.fixing_lag):
            # The index's loan starts its own lag after the fixing, whatever the coupon's lag is.
            fixings = (fixing, self._fixing_day(calendar, end, end))
            start, end = (calendars.add_business_days(index.calendar, day, index.fixing_lag) for day in fixings)
        accrual = calendars.year_fraction(index.day_count, start, end)
        return Observation(fixing, start, end, fixing - calendar.today, 0, 1 / accrual)

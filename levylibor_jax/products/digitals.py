"""Digital caplets and floorlets, and range accruals."""

from typing import Any

import equinox as eqx
import numpy as np

from levylibor_jax.dates import calendars
from levylibor_jax.dates.labels import DAYS_A_YEAR, to_years
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.products.caps import Caplet, Floorlet
from levylibor_jax.products.coupons import Leg, Terms, as_length, with_payoffs
from levylibor_jax.products.dated import Calendar
from levylibor_jax.products.periods import Periods, as_known
from levylibor_jax.products.product import Times, check_term, holds, numbers_field, times_field
from levylibor_jax.products.swaps import Options
from levylibor_jax.support.arrays import Numbers, altered, array_module, is_traced, on_host, require
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.flags import flag_field
from levylibor_jax.support.limits import MAX_OBSERVATIONS, check_size

_HIDDEN_DATES = (
    "A RangeAccrual needs its dates and the tenor grid known; give dates or labels on a model with a valuation date, "
    "or keep them out of jit and vmap."
)


class DigitalCaplet(Caplet):
    """Pays the accrual at the end of the period if the rate is above `strike`; otherwise as `Caplet`."""

    def _on(self, market: TermStructure) -> Options:
        return altered(super()._on(market), digital=True)


class DigitalFloorlet(Floorlet):
    """Pays the accrual at the end of the period if the rate is below `strike`; otherwise as `Caplet`."""

    def _on(self, market: TermStructure) -> Options:
        return altered(super()._on(market), digital=True)


class RangeAccrual(Leg):
    """Each period pays `coupon`, times the share of its observations on which a rate lay from `lower` to `upper`.

    Args:
        lower: None leaves the range open on that side, as for `upper`.
        observe: the time between observations, from each period's start. On real dates a day is a business day.
        length: the rate is that of a swap this long, less that of one of `minus`; by default the index's term rate.
        strike: a fixed rate that is paid in return, with the index too if `funded`.
        payer: false to pay the accrual, and receive the other leg.
        observed: for each unpaid period that has begun, the share of its observations before today that were in range.

    The further terms are those of `CMSCap`.
    """

    coupon: Numbers = numbers_field("coupon")
    lower: Numbers = numbers_field("lower", default=None)
    upper: Numbers = numbers_field("upper", default=None)
    observe: str | float = eqx.field(static=True, default="1D", kw_only=True)
    length: Times = times_field("length", default=None, kw_only=True)
    strike: Numbers = numbers_field("strike", default=0.0, kw_only=True)
    funded: bool = flag_field("funded", default=False, kw_only=True)
    payer: bool = flag_field("payer", default=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("A RangeAccrual takes a lower bound, an upper bound or both.")
        if self.lower is not None and self.upper is not None:
            holds("upper", self.upper, on_host(self.upper) > on_host(self.lower), "it must be above lower")
        if self.length is None and (self.minus is not None or self.fixed_period is not None):
            raise InputError("minus and fixed_period are terms of a swap rate; give its length too.")
        require("observe", to_years("observe", self.observe), lambda x: x > 0.9 / DAYS_A_YEAR, "give a day or more")
        if self.observed is not None:
            check_term("observed", self.observed, lambda x: ~((x < 0) | (x > 1)), "give a share from 0 to 1")

    def _observations(self, calendar: Calendar | None, start: float, end: float) -> np.ndarray:
        """Of one period, in years; those that have passed are negative."""
        times = np.arange(start, end - 1e-6, to_years("observe", self.observe))
        if calendar is None:
            return times
        days, name = calendar.today + np.round(times * DAYS_A_YEAR).astype(int), calendar.index.calendar
        days = np.unique([calendars.adjusted(name, day, "preceding") for day in days.tolist()])
        return (days - calendar.today) / DAYS_A_YEAR

    def _row(self, calendar: Calendar, fixing: int, start: int, end: int, pay: int) -> Any:
        """The table holds no time before today, so `known` keeps the start."""
        return (
            *super()._row(calendar, start, start, end, pay)[:6],
            (start - calendar.today) / DAYS_A_YEAR,
            end - calendar.today,
        )

    def _spread_out(self, periods: Periods, calendar: Calendar | None) -> tuple[Terms, np.ndarray]:
        """From periods to observations, and which of those have passed. These count as one in each period."""
        if is_traced(periods):
            raise InputError(_HIDDEN_DATES)
        whole = self._terms(periods, None)
        starts, ends = (periods.start, periods.end) if calendar is None else (periods.known, periods.vol_time)
        check_size(
            "observations",
            int(np.sum(periods.unpaid * (ends - starts)) / to_years("observe", self.observe)),
            MAX_OBSERVATIONS,
            "observe less often",
        )
        rows = []
        for trade in np.ndindex(starts.shape[:-1]):
            own: list[tuple] = []
            for period in np.flatnonzero(periods.unpaid[trade]):
                times = self._observations(calendar, starts[trade][period], ends[trade][period])
                own += [(period, 0.0, np.mean(times < 0), True)] if times[0] < 0 else []
                own += [(period, time, 1 / times.size, False) for time in times[times >= 0]]
            rows.append(own)
        width = max(map(len, rows))
        filled = np.array([own + [(*own[-1][:2], 0.0, False)] * (width - len(own)) for own in rows], float)
        period, time, share, past = np.moveaxis(filled.reshape(*starts.shape[:-1], width, 4), -1, 0)
        in_range = self._observed(periods.unpaid & (starts < 0), "the share in range")

        def spread(by_period: Any) -> Any:
            xp = array_module(by_period)
            return xp.take_along_axis(by_period, period.astype(int)[(None,) * (by_period.ndim - period.ndim)], -1)

        amount = spread(whole.amount) * share * array_module(in_range).where(past > 0, spread(in_range), 1.0)
        return Terms(time, spread(whole.pay), spread(whole.opening), amount, np.where(past > 0, 0.0, np.nan)), past > 0

    def _on(self, market: TermStructure) -> Options:
        periods, calendar = self._periods(market)
        terms, past = self._spread_out(periods, calendar)
        lengths = {"tenor": as_length(self.length), "fixed_period": as_length(self.fixed_period)}
        if self.length is None:
            index = market.index if calendar is None else calendar.index
            if index is None and is_traced(as_known(market.tenor)):
                raise InputError(_HIDDEN_DATES)
            own = np.median(np.diff(as_known(market.tenor))) if index is None else to_years("period", index.period)
            lengths = dict.fromkeys(("tenor", "period", "fixed_period"), np.asarray(own))
            lengths["fixed_day_count"] = index and index.day_count
        side = (1.0 if self.payer else -1.0) * on_host(self.coupon)[..., None]
        xp = array_module(self.lower, self.upper)
        # What has passed stands at a rate of 0, so its range is put around that.
        lower, upper = (
            x if x is None else xp.where(past, at, on_host(x)[..., None])
            for x, at in ((self.lower, -1.0), (self.upper, 1.0))
        )
        payoffs = (
            [(upper, -1.0, side)]
            if lower is None
            else [(lower, 1.0, side)] + ([] if upper is None else [(upper, 1.0, -side)])
        )
        funding = self._funding(market, calendar, on_host(self.strike), self.funded, -1.0 if self.payer else 1.0)
        return altered(
            with_payoffs(self._rates(market, calendar, terms, **lengths), payoffs), digital=True, funding=funding
        )

"""What coupons on swap rates share: their periods, and the rates that they read."""

import abc
import itertools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from levylibor_jax.dates import calendars, indices
from levylibor_jax.dates.calendars import date_of, day_count_name
from levylibor_jax.dates.labels import DAYS_A_YEAR, to_years
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.products.conventions import as_dates, calendar_for, in_years, lay_out
from levylibor_jax.products.dated import Calendar, Dates, Row, TradeError
from levylibor_jax.products.periods import Periods, as_known, distinct, distinct_terms, periods_between
from levylibor_jax.products.product import (
    Product,
    Times,
    by_period,
    check_on_grid,
    first_failing,
    holds,
    observed_field,
    options_of,
    times_field,
)
from levylibor_jax.products.swaps import Coupon, Options, Swaps
from levylibor_jax.products.swaptions import Swap, Swaption
from levylibor_jax.support.arrays import AnyArray, Numbers, altered, array_module, on_host
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.traced_checks import nan_unless


class Terms(NamedTuple):
    """A product's observations of its rate. The arrays broadcast to [*trade, observation]."""

    fixing: AnyArray
    pay: AnyArray
    opening: AnyArray  # of the period
    amount: AnyArray  # what a rate of 1 pays
    known: AnyArray  # the rate, if it has fixed, and else NaN


class OnRate(Product):
    """Coupons that are a function of a swap rate, or of its spread over another, and are paid later."""

    minus: Times = times_field("minus", default=None, kw_only=True)
    fixed_period: Times = times_field("fixed_period", default=None, kw_only=True)
    day_count: str | None = eqx.field(
        static=True, converter=lambda name: name and day_count_name(name), default=None, kw_only=True
    )
    observed: Numbers = observed_field()
    _unused: ClassVar[tuple[str, ...]] = ("spread",)

    def __check_init__(self) -> None:
        for name in (name for name in self._unused if getattr(self, name) is not None):
            raise InputError(f"A {type(self).__name__} has no such term as {name}; leave it out.")

    @property
    def _is_spread_option(self) -> bool:
        return self.minus is not None

    @abc.abstractmethod
    def _times(self) -> dict[str, Any]: ...

    @abc.abstractmethod
    def _rows(self, calendar: Calendar, **times: Any) -> list[Row]:
        """One trade's periods on real dates."""

    @abc.abstractmethod
    def _in_years(self, market: TermStructure, **times: Any) -> Periods:
        """The periods of each trade."""

    def _periods(self, market: TermStructure) -> tuple[Periods, Calendar | None]:
        """As [*trade, period]. A period whose rate has fixed has no gearing."""
        terms = self._times() | {"period": self.period}
        if (calendar := calendar_for(market, self, terms)) is not None:
            (periods,), which, _ = lay_out(market, calendar, terms, lambda **own: (self._rows(calendar, **own),))
            return Periods(*(column[which] for column in periods)), calendar
        terms = in_years(market, terms, market.valuation_date or self.valuation_date)
        if terms["period"] is None and market.index is not None:
            terms["period"] = to_years("period", market.index.period)
        periods = self._in_years(market, **{name: x if x is None else on_host(x) for name, x in terms.items()})
        accrual = (periods.end - periods.start) * (DAYS_A_YEAR / 360 if self.day_count == "ACT/360" else 1)
        return periods._replace(accrual=accrual), None

    def _row(self, calendar: Calendar, fixing: int, start: int, end: int, pay: int) -> Row:
        accrual = calendars.year_fraction(self.day_count or calendar.index.day_count, start, end)
        return fixing, start, end, pay, accrual, fixing >= calendar.today, 0, 0

    def _observed(self, waiting: AnyArray, what: str) -> AnyArray:
        """For each period that is `waiting` for it, the value that was given; NaN for the others."""
        xp, given = array_module(waiting, self.observed), self.observed
        given = np.full(1, np.nan) if given is None else on_host(given)
        count, wanted = xp.sum(~xp.isnan(given), -1), xp.sum(waiting, -1)
        periods = first_failing(wanted, count == wanted)
        mend = f"give as `observed` {what} of each unpaid period that has begun to fix, of which there are {periods}"
        holds("the number of observed values", count, count == wanted, mend)
        place = xp.clip(xp.cumsum(waiting, -1) - 1, 0, given.shape[-1] - 1)
        return xp.where(
            waiting,
            xp.sum(xp.where(place[..., None] == np.arange(given.shape[-1]), given[..., None, :], 0), -1),
            np.nan,
        )

    def _terms(self, periods: Periods, known: AnyArray) -> Terms:
        amount = periods.accrual * periods.unpaid * by_period("notionals", self.notionals, periods.scheduled, 1.0)
        return Terms(periods.fixing, periods.pay, periods.start, amount, known)

    def _swaps(self, market: TermStructure, calendar: Calendar | None, fixing: AnyArray, **lengths: Any) -> Options:
        """The swaps that start on each fixing."""
        terms: dict[str, Any] = {"index": self.index, "valuation_date": self.valuation_date}
        if calendar is not None:
            days = calendar.today + np.round(fixing * DAYS_A_YEAR).astype(int)
            fixing, terms["index"] = Dates(tuple(map(date_of, days.ravel().tolist())), days.shape), calendar.index
        for name, x in lengths.items():
            x = x if calendar is None or x is None or name == "fixed_day_count" else as_dates(name, x)
            terms[name] = (
                Dates(x.values, (*x.shape, 1)) if isinstance(x, Dates) else x[..., None] if hasattr(x, "shape") else x
            )
        swaption = Swaption(fixing, strike=0.0, **terms)
        try:
            return options_of(swaption, market)
        except TradeError as cause:
            error = TradeError(f"The rate of a coupon cannot be priced. {cause}")
            error.trade = (cause.trade or 0) // swaption.shape[-1]
            raise error from None

    def _rates(self, market: TermStructure, calendar: Calendar | None, terms: Terms, **lengths: Any) -> Options:
        """Calls struck at 0 on each observation. Those on the same rates that are paid together share a swap."""
        rates = [self._swaps(market, calendar, terms.fixing, **lengths)]
        if self.minus is not None:
            rates.append(self._swaps(market, calendar, terms.fixing, **lengths | {"tenor": as_length(self.minus)}))
        xp = array_module(rates, terms)
        columns = xp.broadcast_arrays(terms.pay, xp.nan_to_num(terms.known, nan=1e3), *(rate.which for rate in rates))
        rows, which, needed = distinct(*(column.ravel() for column in columns))
        pay, known, *places = (column.ravel()[rows] for column in columns)
        first, *second = (
            jax.tree.map(lambda x, place=place: xp.asarray(x)[place], rate.swaps)
            for rate, place in zip(rates, places, strict=True)
        )
        coupon = Coupon(xp.maximum(pay, first.expiry), known < 1e3, xp.where(known < 1e3, known, 0.0), *second)
        swaps: Swaps = altered(first, coupon=coupon, needed=needed)
        amount = terms.amount * rates[0].weight * rates[-1].weight
        return Options(
            swaps, which.reshape(columns[0].shape), 0.0, np.ones(()), amount, strip=True, opening=terms.opening
        )


def as_length(value: Any) -> Any:
    return value if value is None or isinstance(value, Dates) else on_host(value)


def with_payoffs(rates: Options, payoffs: list[tuple[AnyArray, float, AnyArray]]) -> Options:
    """Each observation pays the sum of these: a strike, a sign and a size, each [*trade, observation] or less."""
    xp = array_module(rates, payoffs)
    parts = [(rates.which, strike, sign, size * rates.weight, rates.opening) for strike, sign, size in payoffs]

    def joined(*columns: AnyArray) -> AnyArray:
        return xp.concatenate(xp.broadcast_arrays(*columns, np.zeros(rates.which.shape[-1]))[:-1], -1)

    names = ("which", "strike", "sign", "weight", "opening")
    return altered(rates, **dict(zip(names, map(joined, *parts), strict=True)))


class OneCoupon(OnRate):
    expiry: Times = times_field("expiry")
    length: Times = times_field("length")
    pay: Times = times_field("pay", default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.pay is not None and self.period is not None:
            raise InputError("A coupon has both a pay date and a period; give one of them.")

    def _times(self) -> dict[str, Any]:
        return {"expiry": self.expiry, "pay": self.pay}

    def _rows(self, calendar: Calendar, expiry: Any, pay: Any, period: Any) -> list[Row]:  # type: ignore[override]
        index = calendar.index
        fixing = calendar.expiry(expiry) if isinstance(expiry, str) else calendars.day_of(expiry)
        first = indices.spot_day(index, fixing)
        start, end = calendar.days(
            first, calendar.end(first, expiry, pay, None if pay else period or index.period), None
        )
        return [self._row(calendar, fixing, start, end, end if pay else indices.payment_day(index, end))]

    def _in_years(self, market: TermStructure, expiry: Any, pay: Any, period: Any) -> Periods:  # type: ignore[override]
        tenor, xp = as_known(market.tenor), array_module(market.tenor, expiry, pay, period)
        if pay is None:
            pay = expiry + (xp.median(xp.diff(tenor)) if period is None else period)
        check_on_grid(tenor, ("expiry", "pay"), expiry, pay)
        holds("pay", pay, pay > expiry + 2 * DATE_TOLERANCE, "it must come after the expiry")
        start, end = (x[..., None] for x in xp.broadcast_arrays(expiry, pay))
        one, yes = np.ones(start.shape), np.ones(start.shape, bool)
        return Periods(start, start, end, end, None, one, 0 * one, start, yes, yes)


class Leg(OnRate):
    """Periods from `start`, or spot, to `maturity`. Each fixes the index's spot lag before it starts."""

    maturity: Times = times_field("maturity")
    start: Times = times_field("start", default=None, kw_only=True)

    def _times(self) -> dict[str, Any]:
        return {"start": self.start, "end": self.maturity}

    def _rows(self, calendar: Calendar, start: Any, end: Any, period: Any) -> list[Row]:  # type: ignore[override]
        index, first = calendar.index, calendar.start(start)
        days = calendar.days(first, calendar.end(first, start, end, None), period or index.period)
        return [
            self._row(
                calendar,
                calendars.add_business_days(index.calendar, a, -index.spot_lag),
                a,
                b,
                indices.payment_day(index, b),
            )
            for a, b in itertools.pairwise(days)
        ]

    def _in_years(self, market: TermStructure, start: Any, end: Any, period: Any) -> Periods:  # type: ignore[override]
        tenor = as_known(market.tenor)
        start = tenor[0] if start is None else start
        check_on_grid(tenor, ("start", "maturity"), start, end)
        holds("maturity", end, end > start + 2 * DATE_TOLERANCE, "it must come after the start")
        rows, which, _ = distinct_terms({"start": start, "end": end, "period": period})
        terms: dict[str, Any] = {"in_grid_periods": period is None, "stub": self.stub, "backward": False}
        periods = periods_between(tenor, rows["start"], rows["end"], 1.0 if period is None else rows["period"], **terms)
        # The filling is observed with the last true period, so that its rate lies within the grid.
        xp = array_module(periods, which)
        fixing = xp.minimum(periods.fixing, xp.max(xp.where(periods.scheduled, periods.fixing, 0.0), -1, keepdims=True))
        nan_unless((periods.end[:, -1] == rows["end"])[which])
        return jax.tree.map(lambda x: xp.asarray(x)[which], periods._replace(fixing=fixing))

    def _funding(
        self, market: TermStructure, calendar: Calendar | None, rate: AnyArray, index: bool, sign: float
    ) -> Options:
        """Receiving `sign` times a fixed rate, and the index if so asked, over the same periods."""
        period = self.period if self.period is not None or calendar is None else calendar.index.period
        terms: dict[str, Any] = {
            name: getattr(self, name)
            for name in ("start", "notionals", "strike_steps", "stub", "index", "fixings", "valuation_date")
        }
        own = calendar.index if calendar is not None else market.index
        period = to_years("period", own.period) if period is None and own is not None else period
        day_count = self.day_count or (calendar.index.day_count if calendar is not None else "ACT/365")
        terms.update(period=period, fixed_period=period, fixed_day_count=day_count)
        swap = Swap(self.maturity, 0.0, **terms)
        options = swap._options(market, None, sign, running=index)
        floating, fixed = options.swaps.floating, options.swaps.fixed
        floating = floating if index else altered(floating, notional=0 * floating.notional)
        swaps = altered(options.swaps, floating=floating, fixed=altered(fixed, rate=-fixed.rate))
        strike = -rate * np.ones(self.shape)
        return altered(options, swaps=swaps, strike=strike, binding=True)

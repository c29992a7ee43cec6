"""Caplets, caps, floors and collars."""

import abc
from typing import Any, ClassVar

import numpy as np

from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import to_years
from levylibor_jax.model.between import position_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.products.conventions import (
    SPOT_WINDOW,
    calendar_for,
    check_index,
    earliest_start,
    grid_index_of,
    in_years,
    lay_out,
)
from levylibor_jax.products.dated import Calendar, When
from levylibor_jax.products.periods import (
    Periods,
    as_known,
    distinct,
    distinct_terms,
    grid_index,
    grid_time,
    periods_between,
    plain_periods,
)
from levylibor_jax.products.product import (
    Product,
    Times,
    by_period,
    check_on_grid,
    holds,
    numbers_field,
    times_field,
)
from levylibor_jax.products.swaps import Leg, Options, Swaps
from levylibor_jax.support.arrays import AnyArray, Numbers, altered, array_module, is_traced, rounded_up
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.flags import flag_field
from levylibor_jax.support.traced_checks import nan_unless

_LEAST_PANELS = 4
# For a period whose dates are traced. Its price is NaN if it holds as many tenor dates.
_TRACED_PANELS = 8


def is_one_rate(tenor: AnyArray, start: AnyArray, end: AnyArray) -> AnyArray:
    opening, closing = position_of(tenor, start), position_of(tenor, end, opening=False)
    return (opening.period == closing.period) & (opening.share == 1) & (closing.share == 0)


def period_swaps(tenor: AnyArray, periods: Periods, backward: bool) -> tuple[Swaps, AnyArray]:
    """A swap for each distinct period that is still to be paid, and which of them each period is."""
    flat = Periods(*(None if column is None else column.ravel() for column in periods))
    keys = (
        (flat.start, flat.end)
        if flat.accrual is None
        else (flat.start, flat.end, flat.pay, flat.fixing, flat.known, flat.accrual)
    )
    rows, which, needed = distinct(*keys, wanted=flat.unpaid)
    xp = array_module(rows)
    own = Periods(*(None if x is None else (x if is_traced(x) else xp.asarray(x))[rows, None] for x in flat))
    ones = np.ones(own.start.shape)
    floating = Leg(own.start, own.end, own.pay, own.accrual, ones, own.gearing, own.known)
    fixed = Leg(own.start, own.end, own.pay, own.accrual, ones, 0 * ones, 0 * ones)
    if is_traced((tenor, own.start, own.end)):
        one_rate, panels = (None if own.accrual is None else False), _TRACED_PANELS
        if backward:
            inside = (own.start + DATE_TOLERANCE < tenor) & (own.end - DATE_TOLERANCE > tenor)
            nan_unless(inside.sum(-1).max() < panels)
    else:
        one_rate = own.accrual is None and bool(is_one_rate(tenor, own.start, own.end).all())
        crossed = np.max(np.searchsorted(tenor, own.end) - np.searchsorted(tenor, own.start, "right"))
        panels = 2 if one_rate else max(_LEAST_PANELS, rounded_up(int(crossed) + 2))
    swaps = Swaps(own.fixing[:, 0], floating, fixed, own.vol_time[:, 0], needed, None, panels * backward, one_rate)
    return swaps, which.reshape(periods.start.shape)


class _OnPeriods(Product):
    """Options on the floating rate of each period."""

    backward: bool | None = flag_field("backward", default=None, kw_only=True)
    _sign: ClassVar[float]
    _strip: ClassVar[bool]

    @abc.abstractmethod
    def _times(self) -> dict[str, Any]: ...

    @abc.abstractmethod
    def _days(self, calendar: Calendar, backward: bool, start: Any, end: Any, period: str | None) -> Any:
        """One trade's schedule."""

    @abc.abstractmethod
    def _in_years(self, tenor: AnyArray, backward: bool, start: Any, end: Any, period: Any) -> tuple:
        """The periods of the distinct trades, and which of those each trade is."""

    def _is_backward(self, index: Index | None) -> bool:
        return bool(index is not None and index.overnight if self.backward is None else self.backward)

    def _periods(self, market: TermStructure) -> tuple[Periods, AnyArray, bool]:
        terms = self._times() | {"period": self.period}
        if (calendar := calendar_for(market, self, terms)) is not None:
            backward = self._is_backward(calendar.index)

            def one_trade(**own: Any) -> tuple:
                return (calendar.floating(self._days(calendar, backward, **own), backward),)

            (periods,), which, _ = lay_out(market, calendar, terms, one_trade)
            return periods, which, backward
        terms, backward = (
            in_years(market, terms, market.valuation_date or self.valuation_date),
            self._is_backward(market.index),
        )
        if self.period is not None and (index := market.index or grid_index_of(market)):
            check_index(market, index, self.period)
        elif self.period is None and market.index is not None:
            terms["period"] = to_years("period", market.index.period)
        terms = {name: x if x is None or is_traced(x) else as_known(x) for name, x in terms.items()}
        periods, which = self._in_years(as_known(market.tenor), backward, **terms)
        return periods, which, backward

    def _on(self, market: TermStructure) -> Options:
        periods, schedule, backward = self._periods(market)
        swaps, place = period_swaps(as_known(market.tenor), periods, backward)
        which, scheduled, unpaid = (
            array_module(x, schedule).asarray(x)[schedule] for x in (place, periods.scheduled, periods.unpaid)
        )
        weight = unpaid * by_period("notionals", self.notionals, scheduled, 1.0)
        strike, margin = self.strike, None  # type: ignore[attr-defined]
        xp = array_module(strike, self.spread)
        if self.spread is not None or self.strike_steps is not None:
            spread = 0.0 if self.spread is None else xp.asarray(self.spread)[..., None]
            margin = spread - by_period("strike_steps", self.strike_steps, scheduled, 0.0)
        sign = np.asarray(self._sign)
        if not self._strip:
            strike, margin = (strike, None) if margin is None else (xp.asarray(strike) - margin[..., 0], margin[..., 0])
            return Options(swaps, which[..., 0], strike, sign, weight[..., 0], margin)
        strike = xp.asarray(strike)[..., None]
        return Options(swaps, which, strike if margin is None else strike - margin, sign, weight, margin, strip=True)


class _PeriodOption(_OnPeriods):
    expiry: Times = times_field("expiry")
    strike: Numbers = numbers_field("strike")
    end: Times = times_field("end", default=None, kw_only=True)
    _strip: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.end is not None and self.period is not None:
            raise InputError("A caplet has both an end and a period; give one of them.")

    def _times(self) -> dict[str, Any]:
        return {"start": self.expiry, "end": self.end}

    def _days(self, calendar: Calendar, backward: bool, start: When, end: When | None, period: str | None) -> Any:
        first, length = calendar.start(start), (period or calendar.index.period) if end is None else None
        return calendar.days(first, calendar.end(first, start, end, length), None)

    def _in_years(self, tenor: AnyArray, backward: bool, start: Any, end: Any, period: Any) -> tuple:
        if end is None and period is None:
            mend = (
                ""
                if is_traced(tenor)
                else f"it must be from {tenor[0]:g} to {tenor[-2]:g}, or have an end within the grid"
            )
            holds("expiry", start, (start >= earliest_start(tenor)) & (start <= tenor[-2] + DATE_TOLERANCE), mend)
            end = grid_time(tenor, grid_index(tenor, start) + 1)
        end = start + period if end is None else end
        check_on_grid(tenor, ("expiry", "end"), start, end)
        holds("end", end, end > start + 2 * DATE_TOLERANCE, "the period must end after it starts")
        rows, which, needed = distinct_terms({"start": start, "end": end})
        return plain_periods(rows["start"][:, None], rows["end"][:, None], backward, needed[:, None]), which


class Caplet(_PeriodOption):
    """Pays accrual * max(L - strike, 0) at the `end` of the period that starts at `expiry`; by default one period on.

    L is fixed at the start, or with `backward=True` compounded over the period, as an overnight index is.
    docs/trades.md lists the further terms.
    """

    _sign: ClassVar[float] = 1.0


class Floorlet(_PeriodOption):
    """Pays accrual * max(strike - L, 0); otherwise as `Caplet`."""

    _sign: ClassVar[float] = -1.0


class _Strip(_OnPeriods):
    maturity: Times = times_field("maturity")
    strike: Numbers = numbers_field("strike")
    start: Times = times_field("start", default=None, kw_only=True)
    _strip: ClassVar[bool] = True

    def _times(self) -> dict[str, Any]:
        return {"start": self.start, "end": self.maturity}

    def _days(self, calendar: Calendar, backward: bool, start: When | None, end: When, period: str | None) -> Any:
        first = calendar.start(start)
        days = calendar.days(first, calendar.end(first, start, end, None), period or calendar.index.period)
        if start is None and not backward and len(days := days[1:]) < 2:
            raise InputError(f"maturity is {end}; the cap holds no caplet, so give a later one.")
        return days

    def _in_years(self, tenor: AnyArray, backward: bool, start: Any, end: Any, period: Any) -> tuple:
        check_on_grid(tenor, ("start", "maturity"), tenor[0] if start is None else start, end)
        rows, which, needed = distinct_terms({"start": start, "end": end, "period": period})
        xp, first, last = array_module(tenor, rows), rows["start"], rows["end"]
        length = 1.0 if period is None else rows["period"]
        terms: dict[str, Any] = {"in_grid_periods": period is None, "stub": self.stub, "backward": backward}
        if first is None:
            first = xp.full(last.shape, tenor[0])
            if not backward:
                first = xp.where(
                    tenor[0] <= SPOT_WINDOW, periods_between(tenor, first, last, length, **terms).end[:, 0], first
                )
        mend = "the cap holds no caplet, so give a later one"
        holds("maturity", end, (last > first + 2 * DATE_TOLERANCE)[which], mend)
        periods = periods_between(tenor, first, last, length, **terms)
        nan_unless((periods.end[:, -1] == last)[which])
        return periods._replace(unpaid=periods.unpaid & needed[:, None]), which


class Cap(_Strip):
    """The caplets on every period from `start` to `maturity`, counted back from there.

    By default a cap starts at spot, or at the first tenor date. If its first rate is then known already it
    is left out; state a `start` to keep it. A backward-looking cap keeps it. docs/trades.md lists the further terms.
    """

    _sign: ClassVar[float] = 1.0


class Floor(_Strip):
    """The floorlets on every period from `start` to `maturity`; otherwise as `Cap`."""

    _sign: ClassVar[float] = -1.0


class Collar(_Strip):
    """A cap at `strike` that is bought, and a floor at `floor_strike` that is sold; otherwise as `Cap`."""

    floor_strike: Numbers = numbers_field("floor_strike")
    _sign: ClassVar[float] = 1.0

    def _on(self, market: TermStructure) -> Options:
        cap = super()._on(market)
        xp = array_module(cap, self.floor_strike)
        floor_strike = cap.strike + (xp.asarray(self.floor_strike) - xp.asarray(self.strike))[..., None]

        def joined(*halves: AnyArray) -> AnyArray:
            return xp.concatenate(xp.broadcast_arrays(*halves, np.zeros(cap.shape[-1]))[:2], -1)

        arrays = {"which": (cap.which, cap.which), "strike": (cap.strike, floor_strike), "sign": (1.0, -1.0)}
        arrays |= {"weight": (cap.weight, -cap.weight)} | ({} if cap.margin is None else {"margin": (cap.margin,) * 2})
        return altered(cap, **{name: joined(*halves) for name, halves in arrays.items()})

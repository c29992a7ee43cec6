"""Swaps, and options to enter them."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from levylibor_jax.dates import indices
from levylibor_jax.dates.calendars import date_of, day_count_name
from levylibor_jax.dates.labels import DAYS_A_YEAR, to_years
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.products.conventions import calendar_for, in_years, lay_out
from levylibor_jax.products.dated import Calendar
from levylibor_jax.products.periods import Periods, as_known, distinct_terms, periods_between
from levylibor_jax.products.product import (
    Product,
    Times,
    by_period,
    check_on_grid,
    check_term,
    holds,
    numbers_field,
    times_field,
)
from levylibor_jax.products.swaps import Leg, Options, Swaps
from levylibor_jax.support.arrays import AnyArray, Numbers, altered, array_module, is_traced
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.flags import flag_field
from levylibor_jax.support.traced_checks import nan_unless

SETTLEMENTS = ("physical", "collateralised cash", "par yield")


class _Layout(NamedTuple):
    """The distinct swaps of a product, and which of them each trade is on."""

    expiry: AnyArray
    floating: Periods
    fixed: Periods
    needed: AnyArray
    which: AnyArray


class OnSwap(Product):
    start: Times = times_field("start", default=None, kw_only=True)
    tenor: Times = times_field("tenor", default=None, kw_only=True)
    fixed_period: Times = times_field("fixed_period", default=None, kw_only=True)
    fixed_day_count: str | None = eqx.field(
        static=True, converter=lambda name: name and day_count_name(name), default=None, kw_only=True
    )
    # Held as a float, so that jax.grad accepts a whole swaption.
    fixed_every: Numbers = numbers_field("fixed_every", default=1, kw_only=True)

    def __check_init__(self) -> None:
        mend = "give a whole number of floating periods, 1 or more"
        check_term("fixed_every", self.fixed_every, lambda x: (x >= 1) & (x == x.round()), mend)
        if self.fixed_period is not None:
            check_term("fixed_every", self.fixed_every, lambda x: x == 1, "give it or a fixed_period, and not both")
        if self.strike is None or (self.end is None) == (self.tenor is None):  # type: ignore[attr-defined]
            raise InputError(f"A {type(self).__name__} takes a strike, and either an end or a tenor.")

    def _layout(self, market: TermStructure, expiry: Times, running: bool) -> _Layout:
        terms = {"expiry": expiry} | {
            name: getattr(self, name) for name in ("start", "end", "tenor", "period", "fixed_period")
        }
        calendar = calendar_for(market, self, terms)
        if calendar is not None or market.index is not None:
            check_term("fixed_every", self.fixed_every, lambda x: x == 1, "with an index or dates, give a fixed_period")
        if calendar is None:
            terms = in_years(market, terms, market.valuation_date or self.valuation_date)
            return self._in_years(
                market, **{name: x if x is None or is_traced(x) else as_known(x) for name, x in terms.items()}
            )
        (floating, fixed), which, needed = lay_out(
            market, calendar, terms, functools.partial(self._legs, calendar, running)
        )
        return _Layout(fixed.fixing[:, 0], floating, fixed, needed, which)

    def _legs(
        self,
        calendar: Calendar,
        running: bool,
        expiry: Any,
        start: Any,
        end: Any,
        tenor: Any,
        period: Any,
        fixed_period: Any,
    ) -> tuple:
        """One trade's floating and fixed periods. The first fixed one has the expiry for its fixing."""
        index, exercise = calendar.index, calendar.today if expiry is None else calendar.expiry(expiry)
        from_expiry = expiry is not None and (start is None or (isinstance(start, str) and start == expiry))
        first = indices.spot_day(index, exercise) if from_expiry else calendar.start(start)
        if expiry is not None and first < exercise:
            raise InputError(
                f"The swap starts on {date_of(first)}, before the expiry on {date_of(exercise)}; give a later start."
            )
        last, fixed_period = (
            calendar.end(first, expiry if start is None else start, end, tenor),
            fixed_period or index.fixed_period,
        )
        days = calendar.days(first, last, period or (fixed_period if index.overnight else index.period))
        floating = calendar.floating(days, index.overnight) if running else calendar.fixed(days, index.day_count)
        fixed = calendar.fixed(calendar.days(first, last, fixed_period), self.fixed_day_count or index.fixed_day_count)
        return floating, [(exercise, *fixed[0][1:]), *fixed[1:]]

    def _in_years(
        self, market: TermStructure, expiry: Any, start: Any, end: Any, tenor: Any, **lengths: Any
    ) -> _Layout:
        grid, index, day_count = as_known(market.tenor), market.index, self.fixed_day_count
        if index is not None:
            defaults = {"period": index.period, "fixed_period": index.fixed_period}
            lengths = {name: to_years(name, defaults[name]) if x is None else x for name, x in lengths.items()}
            day_count = day_count or index.fixed_day_count
        names = ("start" if start is not None else "expiry", "end")
        start = start if start is not None else grid[0] if expiry is None else expiry
        expiry, end = 0.0 if expiry is None else expiry, start + tenor if end is None else end
        holds("end", end, end > start + 2 * DATE_TOLERANCE, "the swap must end after it starts and the option expires")
        holds("expiry", expiry, expiry >= -DATE_TOLERANCE, "it has passed, so remove the trade")
        holds(
            "start",
            start,
            start >= expiry - DATE_TOLERANCE,
            "a swap cannot start before the option expires. For one that has begun, give dates and fixings",
        )
        check_on_grid(grid, names, start, end)
        rows, which, needed = distinct_terms(
            {"expiry": expiry, "start": start, "end": end, "every": self.fixed_every} | lengths
        )

        def leg(length: Any, multiple: Any) -> Periods:
            step = multiple if length is None else length * multiple
            options: dict[str, Any] = {"in_grid_periods": length is None, "stub": self.stub, "backward": False}
            return periods_between(grid, rows["start"], rows["end"], step, **options)

        floating = leg(rows["period"], 1.0)
        fixed = leg(rows["period"], rows["every"]) if rows["fixed_period"] is None else leg(rows["fixed_period"], 1.0)
        if day_count is not None:
            fixed = fixed._replace(
                accrual=(fixed.end - fixed.start) * (DAYS_A_YEAR / 360 if day_count == "ACT/360" else 1)
            )
        whole = (floating.end[:, -1] == rows["end"]) & (fixed.end[:, -1] == rows["end"])
        nan_unless(whole[which])
        return _Layout(rows["expiry"], floating, fixed, needed, which)

    def _options(
        self, market: TermStructure, expiry: Times, sign: float, par_yield: bool = False, running: bool = False
    ) -> Options:
        """A swap that is `running` needs its past fixings."""
        layout = self._layout(market, expiry, running)
        notionals = floating_notionals = np.ones(1)
        steps, spread = np.zeros(1), np.zeros(1)
        if own := [x for x in (self.spread, self.notionals, self.strike_steps) if x is not None]:
            # Trades with amounts of their own no longer share a swap.
            xp = array_module(layout, own)
            scheduled = xp.asarray(layout.fixed.scheduled)[layout.which]
            amounts = [
                by_period("notionals", self.notionals, scheduled, 1.0),
                by_period("strike_steps", self.strike_steps, scheduled, 0.0),
                spread if self.spread is None else xp.asarray(self.spread)[..., None],
            ]
            shape = np.broadcast_shapes(layout.which.shape, *(x.shape[:-1] for x in amounts))
            notionals, steps, spread = (
                xp.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1]) for x in amounts
            )
            rows = xp.broadcast_to(layout.which, shape).ravel()
            each = jax.tree.map(lambda x: xp.asarray(x)[rows], layout[:4])
            layout = _Layout._make((*each, np.arange(rows.size).reshape(shape)))
            if self.notionals is not None:
                floating_notionals = _notionals_of_floating(layout, notionals)
        floating, fixed = layout.floating, layout.fixed
        frequency = None
        if par_yield:
            xp = array_module(fixed)
            frequency = 12 / xp.maximum(xp.round(12 * _regular_length(fixed)), 1)
        swaps = Swaps(
            layout.expiry,
            Leg(*floating[1:5], floating.unpaid * floating_notionals, floating.gearing, floating.known + spread),
            Leg(*fixed[1:5], fixed.unpaid * notionals, 0 * fixed.gearing, 0 * fixed.known + steps),
            layout.expiry,
            layout.needed,
            frequency,
        )
        return Options(swaps, layout.which, self.strike, np.asarray(sign), np.ones(()))  # type: ignore[attr-defined]


def _regular_length(fixed: Periods) -> AnyArray:
    """Of a period that is no stub: the second if there are three or more, and else the longest."""
    xp, lengths = array_module(fixed), fixed.end - fixed.start
    return xp.where(xp.sum(fixed.scheduled, -1) > 2, lengths[:, min(1, lengths.shape[1] - 1)], xp.max(lengths, -1))


def _notionals_of_floating(layout: _Layout, notionals: AnyArray) -> AnyArray:
    """Each floating period takes the notional of the fixed period that holds it."""
    xp, floating, fixed = array_module(layout, notionals), layout.floating, layout.fixed
    passed = floating.end[:, :, None] > fixed.end[:, None, :] + 2 * DATE_TOLERANCE
    straddled = passed & (floating.start[:, :, None] < fixed.end[:, None, :] - 2 * DATE_TOLERANCE)
    nested = ~xp.any(straddled & floating.unpaid[:, :, None], (1, 2)).reshape(layout.which.shape)
    holds(
        "the first notional",
        notionals[:, 0].reshape(nested.shape),
        nested,
        "notionals step by fixed period, so each must hold whole floating periods",
    )
    some = xp.sum(notionals * fixed.unpaid, -1).reshape(nested.shape)
    holds("the sum of the notionals", some, some > 0, "nothing is left to pay, so remove the trade")
    return xp.take_along_axis(xp.asarray(notionals), xp.minimum(xp.sum(passed, -1), notionals.shape[1] - 1), -1)


class Swap(OnSwap):
    """Pays (or receives) the fixed rate `strike` against the index, from `start` to `end`, or for a `tenor`.

    It starts at spot or the first tenor date by default. The further terms are those of `Swaption`.
    """

    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=None)
    payer: bool = flag_field("payer", default=True, kw_only=True)

    def _on(self, market: TermStructure) -> Options:
        return altered(self._options(market, None, 1.0 if self.payer else -1.0, running=True), binding=True)


class _SwapOption(OnSwap):
    expiry: Times = times_field("expiry")
    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=None)
    settlement: str = eqx.field(static=True, default=SETTLEMENTS[0], kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.settlement, str) or self.settlement not in SETTLEMENTS:
            raise InputError(f"settlement is {self.settlement!r}; use one of {', '.join(SETTLEMENTS)}.")


class Swaption(_SwapOption):
    """The right to enter, at `expiry`, a swap to `end` that pays (or receives) the fixed rate `strike`.

    Args:
        start: of the swap, if later than the expiry and any spot lag: a midcurve option.
        tenor: the swap's length, in place of `end`.
        fixed_period: between coupons, which are counted back from the end. By default the index's;
            with no index, `fixed_every` floating periods.
        fixed_day_count: by default the index's fixed leg's; with no index, the grid's.
        settlement: "physical"; "collateralised cash", which is worth the same; or "par yield".

    docs/trades.md lists the further terms.
    """

    payer: bool = flag_field("payer", default=True, kw_only=True)

    def _on(self, market: TermStructure) -> Options:
        return self._options(market, self.expiry, 1.0 if self.payer else -1.0, self.settlement == "par yield")


class Straddle(_SwapOption):
    """A payer and a receiver swaption at one strike; otherwise as `Swaption`."""

    def _on(self, market: TermStructure) -> Options:
        payer = self._options(market, self.expiry, 1.0, self.settlement == "par yield")
        arrays = {name: getattr(payer, name) for name in ("which", "strike", "weight")}
        both = {name: array_module(x).asarray(x)[..., None] for name, x in arrays.items()}
        return altered(payer, sign=np.array([1.0, -1.0]), strip=True, **both)

"""The swaps behind the rates that a leg's options read."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import quoting_terms
from levylibor_jax.claims.swaps import Coupons, LaterPayment, Swaps
from levylibor_jax.dates.calendars import Day, date_of
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import to_years
from levylibor_jax.model.between import is_one_rate
from levylibor_jax.model.term_structure import DATE_TOLERANCE, rates_only
from levylibor_jax.runtime.traced_checks import collecting_checks, first_failing, holds, nan_unless
from levylibor_jax.runtime.values import array_module, is_traced, on_host, rows_of
from levylibor_jax.support.arrays import AnyArray, Numbers, altered, rounded_up
from levylibor_jax.support.errors import InputError, TradeError, refuse_trades, warn
from levylibor_jax.support.limits import MAX_OBSERVATIONS, check_size
from levylibor_jax.trades.distinct import distinct
from levylibor_jax.trades.european import european_options, index_rate, swap_schedules
from levylibor_jax.trades.legs import Leg, Trade
from levylibor_jax.trades.overnight import Compounded
from levylibor_jax.trades.payoffs import InRange
from levylibor_jax.trades.periods import PerPeriod, table_by_period
from levylibor_jax.trades.placed import ByTrade, PlacedLeg, at_periods, index_coupons, placed_legs, unpaid_accruals
from levylibor_jax.trades.rates import Fixed, IndexRate, SwapRate
from levylibor_jax.trades.rights import European
from levylibor_jax.trades.schedules import FixingPeriod
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.term_rates import Term
from levylibor_jax.trades.terms import Dates, Lengths, Times, column

_LEAST_PANELS = 4
# For a period whose dates are traced. Its price is NaN if it holds as many tenor dates.
_TRACED_PANELS = 8
# Stands in for NaN among the keys of distinct rates.
_NOT_FIXED = 1e3
IN_TWO_STEPS = "fit the day of that date, and explain the two steps apart"
_HIDDEN_DATES = (
    "A range accrual needs its dates and the tenor grid known; give dates or labels on a model with a valuation date, "
    "or keep them out of jit and vmap."
)


class ObservedRates(NamedTuple):
    swaps: Swaps
    which: Int[AnyArray, "*trade observation"]
    weight: Float[AnyArray, "*trade observation"]  # of an option on the swap, for a notional of 1
    period: Int[np.ndarray, "*trade observation"]  # of the leg


def observed_rates(placed: PlacedLeg, rate: IndexRate | SwapRate) -> ObservedRates:
    """One for each period."""
    periods = placed.periods
    each = np.arange(periods.start.shape[1])
    if isinstance(rate, Compounded) or (isinstance(rate, Term) and not rate.in_arrears):
        swaps, which = _period_swaps(placed, rate)
        return ObservedRates(swaps, placed.by_trade(which), placed.by_trade(1.0 * periods.unpaid), each)
    assert isinstance(rate, Term | SwapRate)
    fixing = rate._fixing_times(periods, placed.setting)
    # The filling is observed with the first period, so that its rate lies within the grid.
    fixing = array_module(periods).where(periods.scheduled, fixing, fixing[:, :1])
    fixing, pay, unpaid = placed.by_trade((fixing, periods.pay, periods.unpaid))
    if isinstance(rate, Term):
        known = placed.by_trade(_published_fixings(placed, rate))
        lengths = [placed.leg.schedule.period]
    else:
        known = _given_rates(rate, fixing - placed.setting.since, unpaid)
        known = _with_rates_since(placed.setting, rate, fixing, unpaid, known)
        lengths = _lengths_of(rate)
    swaps, which = _paid_later(placed.setting, rate, lengths, fixing, pay, unpaid, known)
    return ObservedRates(swaps, which, placed.by_trade(unpaid_accruals(placed)), each)


def _lengths_of(rate: Term | SwapRate) -> list[Times]:
    """None stands for the index's period."""
    return [None] if isinstance(rate, Term) else [x for x in (rate.length, rate.minus) if x is not None]


def _published_fixings(placed: PlacedLeg, rate: Term) -> PerPeriod:
    """NaN for a period that has yet to fix."""
    periods, calendar = placed.periods, placed.setting.calendar
    if calendar is None:
        return np.full(periods.start.shape, np.nan)

    def known(start: Day, end: Day) -> tuple[float]:
        day = rate._fixing_day(calendar, start, end)
        has_fixed = calendar.fixings.has_fixed(day, calendar.today)
        return (calendar.fixings.on(calendar.published, day) if has_fixed else np.nan,)

    return table_by_period(periods, periods.unpaid, calendar, known, 1)[0]


def _given_rates(rate: SwapRate, fixing: ByTrade, unpaid: Bool[AnyArray, "*trade period"]) -> ByTrade:
    """Today's fixing counts if it is given."""
    waiting = unpaid & (fixing < -DATE_TOLERANCE)
    if rate.observed is not None:
        given = on_host(rate.observed)
        xp = array_module(waiting, given)
        one_more = xp.sum(~xp.isnan(given), -1, keepdims=True) > xp.sum(waiting, -1, keepdims=True)
        waiting = waiting | (unpaid & (fixing <= DATE_TOLERANCE) & one_more)
    return _given_values(rate.observed, waiting, "the rate")


def _rate_today(setting: Setting, rate: Term | SwapRate) -> ByTrade:
    options = [_swaps_from(setting, rate, np.zeros(1), length) for length in _lengths_of(rate)]
    first, *second = (
        np.asarray(quoting_terms(rates_only(setting.market), option.swaps)[1])[option.which] for option in options
    )
    return first - sum(second)


def _with_rates_since(setting: Setting, rate: SwapRate, fixing: ByTrade, unpaid: ByTrade, known: ByTrade) -> ByTrade:
    """For a trade that is held from an earlier day, whose curves give that day's rate."""
    if setting.first is None or not np.any(missing := unpaid & (fixing < -DATE_TOLERANCE) & np.isnan(known)):
        return known
    between = missing & (fixing > setting.since + DATE_TOLERANCE)
    refuse_trades(between.any(-1), f"its swap rate fixed between the two days, and neither gives it; {IN_TWO_STEPS}")
    return np.where(missing, _rate_today(setting.first, rate), known)


def _range_rates_since(setting: Setting, rate: InRange, times: ByTrade) -> ByTrade:
    """For a trade that is held from an earlier day: the fixing, or else the first day's rate. NaN from today on.

    That rate stands for a later one only if both days' rates are in the range, or both on one side of it.
    """
    if setting.first is None or setting.calendar is None or not np.any(times < 0):
        return np.full(times.shape, np.nan)
    has_fixings = isinstance(rate.rate, Term) and not setting.calendar.index.overnight
    fixings = setting.calendar.fixings.rates if has_fixings else {}
    published = np.vectorize(lambda day: fixings.get(day, np.nan))(setting.calendar.days(times))
    first, second = (_rate_today(on_day, rate.rate) for on_day in (setting.first, setting))
    bounds = [column(bound) for bound in (rate.lower, rate.upper) if bound is not None]
    crosses = sum((first < bound) != (second < bound) for bound in bounds) > 0
    between = (times > setting.since + DATE_TOLERANCE) & (times < 0) & np.isnan(published)
    cause = "its rate crossed a bound of the range between the two days, on a day that is not known"
    mend = "give those days' fixings (--fixings)" if has_fixings else "fit each day, and explain the steps apart"
    refuse_trades(np.any(between & crosses, -1), f"{cause}; {mend}")
    return np.where(times < 0, np.where(np.isnan(published), first, published), np.nan)


def _period_swaps(placed: PlacedLeg, rate: IndexRate) -> tuple[Swaps, Int[AnyArray, "row period"]]:
    """A swap for each distinct period that is still to be paid, and which of them each period is."""
    periods, tenor = placed.periods, placed.setting.tenor
    seen = rate._observe(periods, placed.setting)
    coupons = index_coupons(periods, seen, placed.setting)
    keys = [seen.start, seen.end]
    if periods.accrual is not None:
        keys += [periods.pay, periods.accrual, seen.fixing, seen.known]
    if seen.spans is not None or seen.loans is not None:
        keys.append(periods.start)
    rows, which, needed = distinct(
        *(key.ravel() for key in keys), wanted=(periods.unpaid & placed.needed[:, None]).ravel()
    )
    flat = jax.tree.map(lambda x: x.reshape(-1, 1, *x.shape[2:]), (coupons, seen.fixing, seen.vol_time))
    floating, fixing, vol_time = rows_of(flat, rows)
    ones = np.ones(floating.start.shape)
    floating = altered(floating, notional=ones)
    compounds = isinstance(rate, Compounded)
    fixed = Coupons(floating.start, floating.end, floating.pay, floating.accrual, ones, 0 * ones, 0 * ones)
    one_rate, panels = _shortcuts(tenor, floating, compounds)
    kind = {"panels": panels, "one_rate": one_rate, "averaged": compounds and not rate._is_linear}
    swaps = Swaps(fixing[:, 0], floating, fixed, vol_time[:, 0], needed, **kind)  # type: ignore[arg-type]
    return swaps, which.reshape(periods.start.shape)


def _shortcuts(tenor: AnyArray, coupons: Coupons, compounds: bool) -> tuple[bool | None, int]:
    """Whether the periods are the model's own, and how many panels integrate over one that compounds."""
    start, end = coupons.start, coupons.end
    if is_traced((tenor, start, end)):
        if compounds:
            inside = (start + DATE_TOLERANCE < tenor) & (end - DATE_TOLERANCE > tenor)
            nan_unless(inside.sum(-1).max() < _TRACED_PANELS)
        return None if coupons.accrual is None else False, _TRACED_PANELS * compounds
    if coupons.accrual is None and is_one_rate(tenor, start, end).all():
        return True, 2 * compounds
    crossed = np.max(np.searchsorted(tenor, end) - np.searchsorted(tenor, start, "right"))
    return False, max(_LEAST_PANELS, rounded_up(int(crossed) + 2)) * compounds


def _given_values(given: Numbers, waiting: Bool[AnyArray, "*trade period"], what: str) -> ByTrade:
    """For each period that is `waiting` for it, the value that was given as `observed`; NaN for the others."""
    xp = array_module(waiting, given)
    given = np.full(1, np.nan) if given is None else on_host(given)
    count = xp.sum(~xp.isnan(given), -1)
    wanted = xp.sum(waiting, -1)
    periods = first_failing(wanted, count == wanted)
    mend = f"give as `observed` {what} of each unpaid period that has begun to fix, of which there are {periods}"
    holds("the number of observed values", count, count == wanted, mend)
    place = xp.clip(xp.cumsum(waiting, -1) - 1, 0, given.shape[-1] - 1)
    return xp.where(waiting, at_periods(given, place), np.nan)


def _paid_later(
    setting: Setting,
    rate: Term | SwapRate,
    lengths: list[Times],
    fixing: ByTrade,
    pay: ByTrade,
    wanted: ByTrade,
    known: ByTrade,
) -> tuple[Swaps, Int[AnyArray, "*trade observation"]]:
    """Observations of the same rates that are paid together share a swap. `known` is NaN for one yet to fix."""
    rates = [_swaps_from(setting, rate, fixing, length) for length in lengths]
    xp = array_module(rates, pay, known, wanted)
    columns = xp.broadcast_arrays(wanted, pay, xp.nan_to_num(known, nan=_NOT_FIXED), *(each.which for each in rates))
    wanted, *keys = (column.ravel() for column in columns)
    rows, which, needed = distinct(*keys, wanted=wanted)
    pay, known, *places = (key[rows] for key in keys)
    first, *second = (rows_of(each.swaps, place) for each, place in zip(rates, places, strict=True))
    has_fixed = known < _NOT_FIXED
    payment = LaterPayment(xp.maximum(pay, first.expiry), has_fixed, xp.where(has_fixed, known, 0.0), *second)
    return altered(first, payment=payment, needed=needed), which.reshape(columns[0].shape)


def _with_last_axis(length: Times) -> Times:
    if isinstance(length, Dates):
        return Lengths(length.values, (*length.shape, 1))
    return None if length is None else on_host(length)[..., None]


def _swaps_from(setting: Setting, rate: Term | SwapRate, fixing: ByTrade, length: Times) -> Options:
    """The swaps that start at spot from each fixing. That of a term rate has one period."""
    expiry = array_module(fixing).maximum(fixing, 0.0)
    if (calendar := setting.calendar) is not None:
        expiry = Dates(tuple(map(date_of, calendar.days(expiry).ravel().tolist())), expiry.shape)
        calendar = dataclasses.replace(calendar, index=calendar.published, paid_only=False)
        setting = dataclasses.replace(setting, calendar=calendar)
    if isinstance(rate, Term):
        index = setting.index
        period = FixingPeriod(
            expiry=expiry, period=index.period if index and length is None else _with_last_axis(length)
        )
        legs = [Leg(period, Fixed(0.0), day_count=index.day_count if index else None), Leg(period, Term(), paid=True)]
    else:
        _warn_of_basis(setting.index)
        dates = {"expiry": expiry, "length": _with_last_axis(length)}
        fixed, floating = swap_schedules(setting, None, _with_last_axis(rate.fixed_period), **dates)
        legs = [Leg(fixed, Fixed(0.0)), Leg(floating, index_rate(setting), paid=True)]
    trade = Trade(legs)
    try:
        with collecting_checks() as checks:
            options = european_options(placed_legs(trade, setting), European())
    except TradeError as cause:
        raise TradeError(f"The rate of a coupon cannot be priced. {cause}", cause.trade // trade.shape[-1]) from None
    if checks.outcomes:
        nan_unless(jnp.all(jnp.broadcast_to(checks.passed_by_trade(), trade.shape), -1))
    return options


def _warn_of_basis(index: Index | None) -> None:
    if index is not None and index.name.startswith("EUR-EURIBOR") and index.period != "6M":
        warn(
            f"The market's swap rates float on 6M Euribor, but this CMS rate is projected on {index.period}: "
            "the basis between them is left out."
        )


def range_observations(
    placed: PlacedLeg, rate: InRange
) -> tuple[ObservedRates, Bool[np.ndarray, "*trade observation"]]:
    """Also which observations have passed. Those count as one in each period, at a rate of 0."""
    periods, setting = placed.periods, placed.setting
    if is_traced((periods, setting.tenor if setting.index is None and isinstance(rate.rate, Term) else None)):
        raise InputError(_HIDDEN_DATES)
    years = np.sum(placed.by_trade(periods.unpaid * (periods.end - periods.start)))
    check_size("observations", int(years / to_years("observe", rate.observe)), MAX_OBSERVATIONS, "observe less often")
    rows = []
    for starts, ends, unpaid in zip(periods.start, periods.end, periods.unpaid, strict=True):
        row: list[tuple] = []
        for period in np.flatnonzero(unpaid):
            times, shares = rate._observations(setting.calendar, starts[period], ends[period])
            passed = times < setting.since
            row += [(period, 0.0, shares @ passed, True)] if passed[0] else []
            row += [(period, time, share, False) for time, share in zip(times[~passed], shares[~passed], strict=True)]
        rows.append(row)
    width = max(map(len, rows))
    rows = [row or [(0, 0.0, 0.0, True)] for row in rows]  # a trade that has matured
    table = np.array([row + [(*row[-1][:2], 0.0, False)] * (width - len(row)) for row in rows], float)
    period, time, share, past = np.moveaxis(placed.by_trade(table), -1, 0)
    period = period.astype(int)
    past = past > 0

    in_range = _given_values(
        rate.observed, placed.by_trade(periods.unpaid & (periods.start < setting.since)), "the share in range"
    )
    share = share * array_module(in_range).where(past, at_periods(in_range, period), 1.0)
    pay, accrual = (at_periods(placed.by_trade(x), period) for x in (periods.pay, periods.accrual))
    known = np.where(past, 0.0, _range_rates_since(setting, rate, time))
    swaps, which = _paid_later(setting, rate.rate, _lengths_of(rate.rate), time, pay, np.array(True), known)
    return ObservedRates(swaps, which, accrual * share, period), past

"""Whether a product is laid out in years or on real dates, and by whose conventions."""

import datetime
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from levylibor_jax.dates.calendars import date_of, day_of
from levylibor_jax.dates.fixings import as_fixings
from levylibor_jax.dates.indices import Index, currency_of
from levylibor_jax.dates.labels import (
    DAYS_A_YEAR,
    is_whole_months,
    label_on_grid,
    one_valuation_date,
    tenor_label,
    to_years,
)
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure, grid_day_count
from levylibor_jax.products.dated import Calendar, Dates, TradeError
from levylibor_jax.products.periods import as_known, distinct_terms
from levylibor_jax.support.arrays import AnyArray, array_module, concrete, is_traced
from levylibor_jax.support.errors import AccuracyWarning, InputError
from levylibor_jax.support.traced_checks import nan_unless

# A grid that starts within this many years starts at spot: its first rate has fixed.
SPOT_WINDOW = 6.5 / DAYS_A_YEAR
# Terms that are lengths, and not moments.
_LENGTHS = ("tenor", "period", "fixed_period", "fixed_every", "every", "notice", "length", "minus")


def earliest_start(tenor: Any) -> Any:
    return tenor[0] * (tenor[0] > SPOT_WINDOW) - DATE_TOLERANCE


def _grid_months(tenor: AnyArray) -> AnyArray:
    """The length of the grid's periods in whole months, or 0 if they are uneven."""
    xp = array_module(tenor)
    lengths = xp.diff(tenor)
    months = xp.round(12 * xp.median(lengths))
    return xp.where(xp.ptp(lengths) > 0.25 * months / 12, 0.0, months)


def _are_tenor_dates(tenor: AnyArray, times: np.ndarray) -> AnyArray:
    return abs(times[:, None] - tenor).min(-1) <= DATE_TOLERANCE


def grid_index_of(market: TermStructure, period: str | None = None) -> Index | None:
    """What a market with no index implies: its period and day count, and no holidays or lags. None if it is uneven."""
    tenor = concrete(market.tenor)
    day_count = grid_day_count(market)
    if tenor is None or day_count is None:
        return None
    months = int(_grid_months(tenor))
    if period is None and not months:
        return None
    terms: dict[str, Any] = {"day_count": day_count, "fixed_day_count": day_count, "roll": "unadjusted"}
    return Index("index", period or f"{months}M", **terms)


def periods_of_grid(tenor: np.ndarray, start: Any, end: Any, length: Any) -> np.ndarray:
    """How many of the grid's periods make up `length`, from one tenor date to another. 0 if no number does."""
    first, last = (np.abs(np.asarray(time)[..., None] - tenor).argmin(-1) for time in (start, end))
    on_grid = np.maximum(np.abs(tenor[first] - start), np.abs(tenor[last] - end)) <= DATE_TOLERANCE
    ratio = length * np.maximum(last - first, 1) / np.maximum(tenor[last] - tenor[first], 1e-9)
    return np.where(on_grid & (np.abs(ratio - np.round(ratio)) <= 0.2), np.round(ratio), 0.0)


def _implied_index(market: TermStructure, times: np.ndarray, period: Any) -> Index | None:
    """For a trade on dates in a market with no index. None if the dates are to be taken as plain times."""
    tenor = as_known(market.tenor)
    plain = _are_tenor_dates(tenor, times).all()
    if period is None:
        plain |= _grid_months(tenor) == 0
    index = grid_index_of(market, None if period is None else "1M")
    if index is None:
        # A grid that `jit` hides implies nothing, so the trade can be priced only if it needs no calendar.
        nan_unless(plain)
        return None
    return None if plain else index


def calendar_for(market: TermStructure, product: Any, terms: dict[str, Any]) -> Calendar | None:
    """None if the product is laid out in years."""
    today = one_valuation_date(market.valuation_date, product.valuation_date, "the model")
    moments = [
        value
        for name, given in terms.items()
        if isinstance(given, Dates) and name not in _LENGTHS
        for value in given.values
    ]
    index = product.index or (market.index if moments else None)
    dates = {value for value in moments if isinstance(value, datetime.date)}
    if today is None and (index or dates):
        what = f"The index {index.name}" if index else f"The date {min(dates)}"
        raise InputError(f"{what} needs a valuation date, and the model has none; give one (--valuation-date).")
    if index is None and dates:
        index = _implied_index(market, np.array([to_years("date", date, today) for date in dates]), terms.get("period"))
    if index is None or today is None:
        return None
    check_index(market, index, terms.get("period"))
    return Calendar(index, day_of(today), as_fixings(product.fixings), product.stub)


def _months_of_index(market: TermStructure) -> int:
    years = to_years("period", market.index.period) if market.index else np.median(np.diff(as_known(market.tenor)))
    return round(12 * years)


def _has_tenor_basis(market: TermStructure, index: Index, period: Any) -> bool:
    """Whether a term rate of another period is asked of a model with two curves. False where `jit` hides that."""
    spreads = concrete(market.spreads)
    if index.overnight or spreads is None or concrete(market.tenor) is None or np.abs(spreads).max() <= 1e-9:
        return False
    years = to_years("period", index.period) if period is None else in_years(market, {"period": period}, None)["period"]
    known = concrete(years)
    return known is not None and bool(np.any(np.round(12 * known) != _months_of_index(market)))


def check_index(market: TermStructure, index: Index, period: Any = None) -> None:
    """A model has one index curve. Another index of its currency is projected on it."""
    own = market.index
    if own and len({currency_of(own), currency_of(index)} - {None}) > 1:
        raise InputError(f"The index is {index.name}, but the model is of {own.name}; use a model of that currency.")
    other_kind = own is not None and own.overnight != index.overnight
    if other_kind or _has_tenor_basis(market, index, period):
        name = own.name if own else f"{_months_of_index(market)}M"
        warnings.warn(
            f"A trade or quote is on another index or period than the model's ({name}), and is projected on the "
            "model's curve: the basis between them is left out.",
            AccuracyWarning,
            stacklevel=2,
        )


def in_years(market: TermStructure, terms: dict[str, Any], today: datetime.date | None) -> dict[str, Any]:
    def years(name: str, given: Dates) -> np.ndarray:
        known = {value: to_years(name, value, None if isinstance(value, str) else today) for value in set(given.values)}
        times = np.array([known[value] for value in given.values])
        is_label = np.array([isinstance(value, str) for value in given.values])
        if name not in _LENGTHS and is_label.any():
            tenor = as_known(market.tenor)
            times = array_module(tenor).where(is_label, label_on_grid(tenor, times), times)
        return times.reshape(given.shape)

    return {name: years(name, given) if isinstance(given, Dates) else given for name, given in terms.items()}


def as_dates(name: str, given: Any) -> Dates:
    if isinstance(given, Dates):
        return given
    years = concrete(given)
    if years is None:
        raise InputError(
            f"{name} is in years, which jit and vmap hide, but the trade is on real dates; "
            "give a date, or a label such as 18M."
        )
    if not np.all(is_whole_months(years) & (years >= 0)):
        raise InputError(f"{name} is in years, but the trade is on real dates; give a date, or a label such as 18M.")
    return Dates(tuple(tenor_label(x) for x in years.ravel().tolist()), years.shape)


def lay_out(
    market: TermStructure, calendar: Calendar, terms: dict[str, Any], one_trade: Callable[..., tuple]
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The legs that `one_trade` gives for each distinct set of terms, which set each trade has, and the padding."""
    given = {name: as_dates(name, value) for name, value in terms.items() if value is not None}
    values = {name: list(dict.fromkeys(dates.values)) for name, dates in given.items()}
    codes = {}
    for name, dates in given.items():
        code_of = {value: code for code, value in enumerate(values[name])}
        codes[name] = np.array([code_of[value] for value in dates.values]).reshape(dates.shape)
    rows, which, needed = distinct_terms(codes)
    tenor, trades = as_known(market.tenor), []
    for row in np.flatnonzero(needed):
        try:
            legs = one_trade(**dict.fromkeys(terms) | {name: values[name][int(rows[name][row])] for name in given})
            trades.append([np.array(leg, float) for leg in legs])
            if not is_traced(tenor):
                _check_covered(tenor, calendar.today, legs[0][0][1], legs[0][-1][2])
        except InputError as cause:
            error = TradeError(str(cause))
            error.trade = int(np.argmax(which.ravel() == row))
            raise error from None
    tables = [calendar.table(legs, market.rate_count) for legs in zip(*trades, strict=True)]
    if is_traced(tenor):
        first, last = np.array([(legs[0][0, 1], legs[0][-1, 2]) for legs in trades]).T
        nan_unless(_is_covered(tenor, calendar.today, first[which], last[which]))
    filled = np.minimum(np.arange(needed.size), len(trades) - 1)
    return [type(table)(*(column[filled] for column in table)) for table in tables], which, needed


def _is_covered(tenor: AnyArray, today: int, first: AnyArray, last: AnyArray) -> AnyArray:
    start = np.maximum(first - today, 0) / DAYS_A_YEAR
    end = (last - today) / DAYS_A_YEAR
    return (earliest_start(tenor) <= start) & (tenor[-1] + DATE_TOLERANCE >= end)


def _check_covered(tenor: np.ndarray, today: int, first: float, last: float) -> None:
    if not _is_covered(tenor, today, first, last):
        covered = [date_of(today + int(time * DAYS_A_YEAR + 1e-3)) for time in (tenor[0], tenor[-1])]
        raise InputError(
            f"The trade runs from {date_of(int(first))} to {date_of(int(last))}, but the model's rates from "
            f"{covered[0]} to {covered[1]}; fit a model that covers it."
        )

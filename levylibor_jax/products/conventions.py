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
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.products.dated import Calendar, Dates, TradeError
from levylibor_jax.products.periods import distinct_terms
from levylibor_jax.support.arrays import concrete
from levylibor_jax.support.errors import AccuracyWarning, InputError

# A grid that starts within this many years starts at spot: its first rate has fixed.
SPOT_WINDOW = 6.5 / DAYS_A_YEAR
# Terms that are lengths, and not moments.
_LENGTHS = ("tenor", "period", "fixed_period", "fixed_every", "every", "notice", "length", "minus")


def earliest_start(tenor: Any) -> Any:
    return tenor[0] * (tenor[0] > SPOT_WINDOW) - DATE_TOLERANCE


def grid_index_of(market: TermStructure, period: str | None = None) -> Index | None:
    """What a market with no index implies: its period and day count, and no holidays or lags. None if it is uneven."""
    tenor, accruals = concrete(market.tenor), concrete(market.accruals)
    if tenor is None or accruals is None:
        return None
    lengths = np.diff(tenor)
    months = round(12 * float(np.median(lengths)))
    if period is None and (not months or np.ptp(lengths) > 0.25 * months / 12):
        return None
    ratios = accruals / lengths
    day_count = "30/360" if np.ptp(ratios) > 1e-4 else "ACT/360" if ratios[0] > 1.007 else "ACT/365"
    terms: dict[str, Any] = {"day_count": day_count, "fixed_day_count": day_count, "roll": "unadjusted"}
    return Index("index", period or f"{months}M", **terms)


def periods_of_grid(tenor: np.ndarray, start: Any, end: Any, length: Any) -> np.ndarray:
    """How many of the grid's periods make up `length`, from one tenor date to another. 0 if no number does."""
    first, last = (np.abs(np.asarray(time)[..., None] - tenor).argmin(-1) for time in (start, end))
    on_grid = np.maximum(np.abs(tenor[first] - start), np.abs(tenor[last] - end)) <= DATE_TOLERANCE
    ratio = length * np.maximum(last - first, 1) / np.maximum(tenor[last] - tenor[first], 1e-9)
    return np.where(on_grid & (np.abs(ratio - np.round(ratio)) <= 0.2), np.round(ratio), 0.0)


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
    if index is None and dates and (tenor := concrete(market.tenor)) is not None:
        times = np.array([to_years("date", date, today) for date in dates])
        if np.abs(times[:, None] - tenor).min(-1).max() > DATE_TOLERANCE:
            index = grid_index_of(market, None if terms.get("period") is None else "1M")
    if index is None or today is None:
        return None
    check_index(market, index, terms.get("period"))
    return Calendar(index, day_of(today), as_fixings(product.fixings), product.stub)


def check_index(market: TermStructure, index: Index, period: Any = None) -> None:
    """A model has one index curve. Another index of its currency is projected on it."""
    own, spreads, tenor = market.index, concrete(market.spreads), concrete(market.tenor)
    if own and len({currency_of(own), currency_of(index)} - {None}) > 1:
        raise InputError(f"The index is {index.name}, but the model is of {own.name}; use a model of that currency.")
    if spreads is None or tenor is None:
        return
    own_months = round(12 * (to_years("period", own.period) if own else float(np.median(np.diff(tenor)))))
    lengths = (
        in_years(market, {"period": period}, None)["period"] if period is not None else to_years("period", index.period)
    )
    other_period = (known := concrete(lengths)) is not None and np.any(np.round(12 * known) != own_months)
    other_kind = own is not None and own.overnight != index.overnight
    if other_kind or (other_period and not index.overnight and np.abs(spreads).max() > 1e-9):
        name = own.name if own else f"{own_months}M"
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
        if name not in _LENGTHS and (tenor := concrete(market.tenor)) is not None:
            times = np.where([isinstance(value, str) for value in given.values], label_on_grid(tenor, times), times)
        return times.reshape(given.shape)

    return {name: years(name, given) if isinstance(given, Dates) else given for name, given in terms.items()}


def as_dates(name: str, given: Any) -> Dates:
    if isinstance(given, Dates):
        return given
    years = concrete(given)
    if years is None or not np.all(is_whole_months(years) & (years >= 0)):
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
    tenor, trades = concrete(market.tenor), []
    for row in np.flatnonzero(needed):
        try:
            legs = one_trade(**dict.fromkeys(terms) | {name: values[name][int(rows[name][row])] for name in given})
            trades.append([np.array(leg, float) for leg in legs])
            if tenor is not None:
                _check_covered(tenor, calendar.today, legs[0][0][1], legs[0][-1][2])
        except InputError as cause:
            error = TradeError(str(cause))
            error.trade = int(np.argmax(which.ravel() == row))
            raise error from None
    tables = [calendar.table(legs, market.rate_count) for legs in zip(*trades, strict=True)]
    filled = np.minimum(np.arange(needed.size), len(trades) - 1)
    return [type(table)(*(column[filled] for column in table)) for table in tables], which, needed


def _check_covered(tenor: np.ndarray, today: int, first: float, last: float) -> None:
    if (
        max(first - today, 0) / DAYS_A_YEAR < earliest_start(tenor)
        or (last - today) / DAYS_A_YEAR > tenor[-1] + DATE_TOLERANCE
    ):
        covered = [date_of(today + int(time * DAYS_A_YEAR + 1e-3)) for time in (tenor[0], tenor[-1])]
        raise InputError(
            f"The trade runs from {date_of(int(first))} to {date_of(int(last))}, but the model's rates from "
            f"{covered[0]} to {covered[1]}; fit a model that covers it."
        )

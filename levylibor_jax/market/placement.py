"""The instrument that each quote stands for in a market, and why some have none."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from levylibor_jax.claims.options import Options
from levylibor_jax.dates.calendars import date_of, day_of
from levylibor_jax.dates.labels import DAYS_A_YEAR, is_whole_months, label_on_grid, tenor_label
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.support.errors import AccuracyWarning, InputError, TradeError
from levylibor_jax.trades.grid_periods import earliest_start, periods_of_grid
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.products.caps import Cap, Caplet
from levylibor_jax.trades.products.swaps import Swaption
from levylibor_jax.trades.resolve import options_of

_KINDS = ("cap", "caplet", "swaption")


@dataclasses.dataclass(frozen=True)
class Placement:
    """For each quote: a number for its instrument, and a reason if that cannot be priced."""

    instrument: np.ndarray
    reason: np.ndarray
    # Instruments that are priced together: their numbers, and their options at a strike of 0.
    families: tuple[tuple[np.ndarray, Options], ...]
    notes: tuple[str, ...]


def set_aside(reasons: np.ndarray, rows: np.ndarray, reason: str) -> None:
    """Give a reason to those of the rows that have none yet."""
    reasons[rows & (reasons == "")] = reason


def as_labels_or_dates(market: TermStructure, years: np.ndarray) -> list[Any]:
    """Whole months and weeks were labels, and anything else a date."""
    today, labels = day_of(market.valuation_date), [tenor_label(time) for time in years.tolist()]  # type: ignore[arg-type]
    return [
        label if is_whole_months(time) or label.endswith("W") else date_of(today + round(time * DAYS_A_YEAR))
        for time, label in zip(years, labels, strict=True)
    ]


def _on_index(market: TermStructure, quotes: Quotes) -> Priceable:
    terms: dict[str, Any] = {"period": None if np.isnan(quotes.period[0]) else list(map(tenor_label, quotes.period))}
    if quotes.kind[0] == "swaption":
        terms["fixed_period"] = list(map(tenor_label, quotes.fixed_period))
        if is_whole_months(lengths := quotes.end - quotes.expiry).all():
            return Swaption(
                as_labels_or_dates(market, quotes.expiry), strike=0.0, tenor=list(map(tenor_label, lengths)), **terms
            )
        return Swaption(as_labels_or_dates(market, quotes.expiry), as_labels_or_dates(market, quotes.end), 0.0, **terms)
    build, times = (Cap, quotes.end) if quotes.kind[0] == "cap" else (Caplet, quotes.expiry)
    return build(as_labels_or_dates(market, times), 0.0, backward=bool(quotes.backward[0]) or None, **terms)


def _on_grid(tenor: np.ndarray, quotes: Quotes) -> Priceable:
    expiry = label_on_grid(tenor, quotes.expiry)
    end = label_on_grid(tenor, quotes.end)
    first = np.nan_to_num(expiry, nan=tenor[0])
    last = np.where(np.isnan(end), tenor[np.minimum(np.searchsorted(tenor, first + 0.01), tenor.size - 1)], end)
    own = np.isnan(quotes.period[0]) or (periods_of_grid(tenor, first, last, quotes.period) == 1).all()
    terms: dict[str, Any] = {"period": None if own else quotes.period}
    if quotes.kind[0] == "swaption":
        every = periods_of_grid(tenor, expiry, end, quotes.fixed_period)
        terms |= {"fixed_every": every} if own and every.all() else {"fixed_period": quotes.fixed_period}
        return Swaption(expiry, end, 0.0, **terms)
    build, times = (Cap, end) if quotes.kind[0] == "cap" else (Caplet, expiry)
    return build(times, 0.0, backward=bool(quotes.backward[0]), **terms)


def product_of(market: TermStructure, quotes: Quotes) -> Priceable:
    """Quotes of one kind as a product, at a strike of 0."""
    return _on_index(market, quotes) if market.index else _on_grid(np.asarray(market.tenor), quotes)


def _family(market: TermStructure, each: Quotes, members: np.ndarray, reasons: np.ndarray) -> tuple | None:
    while (members := members[reasons[members] == ""]).size:
        try:
            return members, options_of(product_of(market, each[members]), market)
        except TradeError as error:
            failed = members[error.trade]
            late = np.fmax(each.expiry[failed] + 1, each.end[failed]) > float(market.tenor[-1]) - 0.1
            reasons[failed] = "ends after the last tenor date" if late else "holds no period"
    return None


def place(market: TermStructure, quotes: Quotes) -> Placement:
    if not isinstance(market, TermStructure):
        raise InputError(f"market is a {type(market).__name__}; build one with term_structure(curve, ...).")
    if not isinstance(quotes, Quotes) or not len(quotes):
        raise InputError("There are no quotes; give some, from Quotes.caps, read_caps or the like.")
    kind = np.searchsorted(_KINDS, quotes.kind)
    columns = [
        kind,
        quotes.backward,
        np.isnan(quotes.period),
        quotes.expiry,
        quotes.end,
        quotes.period,
        quotes.fixed_period,
    ]
    keys, first, instrument = np.unique(
        np.nan_to_num(np.stack(columns, -1)).round(6), return_index=True, return_inverse=True, axis=0
    )
    each = quotes[first]
    tenor = np.asarray(market.tenor)
    reasons = np.full(first.size, "", object)
    expiry = label_on_grid(tenor, each.expiry)
    set_aside(reasons, np.fmax(each.expiry, each.end) > tenor[-1] + 0.2, "ends after the last tenor date")
    set_aside(reasons, (expiry < earliest_start(tenor)) | (each.end < tenor[0]), "starts before the first tenor date")
    compounds = each.backward | (bool(market.index and market.index.overnight) & (each.kind == "caplet"))
    set_aside(reasons, (expiry <= DATE_TOLERANCE) & ~compounds, "expires today")
    group = np.unique(keys[:, :3], axis=0, return_inverse=True)[1]
    with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as caught:
        families = [_family(market, each, np.flatnonzero(group == g), reasons) for g in range(group.max() + 1)]
    notes = tuple(dict.fromkeys(str(warning.message) for warning in caught))
    return Placement(instrument, reasons[instrument], tuple(filter(None, families)), notes)

"""Tests of a curve's reading against what it implies."""

import re

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.files.sheets.cells import Reader, words
from levylibor_jax.files.sheets.subjects import subject_of_title
from levylibor_jax.files.sheets.tables import SheetTable
from levylibor_jax.files.sheets.units import (
    LARGEST_DECIMAL,
    LOWEST_DECIMAL,
    are_whole_percents,
    is_near_zero,
    read_numbers,
)

_FORWARDS = (-0.25, 1.0)
# Rounded figures on close dates give wild forwards, so no gap counts as shorter than this many years.
_SHORTEST_GAP = 0.1
# As decimals: how far apart one curve's rates can lie, and how high those of the yen or the franc.
_WIDEST_RANGE = 0.075
_HIGHEST_LOW_RATE = 0.045
# Nor have they passed this while short rates were near zero.
_HIGHEST_NEAR_ZERO = 0.03


def _currency_of(table: SheetTable) -> str | None:
    text = " ".join([*table.surroundings, *table.headers])
    return table.reader.currency or (
        "JPY" if re.search(r"\b(yen|tibor)\b", words(text)) else subject_of_title(text).currency
    )


def small_rates_unit(table: SheetTable, rates: np.ndarray, says_percent: bool) -> str | None:
    """Tell whether a curve's rates are decimals, or percent near zero. None if both are credible."""
    top = np.abs(rates).max()
    if rates.min() < LOWEST_DECIMAL:
        return "percent"
    is_odd = top > LARGEST_DECIMAL or np.ptp(rates) > _WIDEST_RANGE
    is_high_or_round = top > _HIGHEST_LOW_RATE or are_whole_percents(rates)
    currency = _currency_of(table)
    today = table.reader.today
    if today is not None and is_near_zero(currency, np.datetime64(today)):
        is_high_or_round = is_high_or_round or top > _HIGHEST_NEAR_ZERO
        is_odd = is_odd or (currency is not None and rates.min() >= 0.01)
    is_odd = is_odd or (is_high_or_round and currency in ("JPY", "CHF"))
    if not says_percent:
        return None if is_odd else "decimal"
    # A spreadsheet shows 0.03 as 3% under a header that says %. But near zero, long rates are many times short ones.
    return "percent" if is_odd or (top >= 0.05 and rates.min() < top / 2) else None


def refuse_discounts_as_rates(table: SheetTable, role: str, times: np.ndarray) -> None:
    """Prices of bonds, per 1 or per 100, fall from about par at a steady rate."""
    values, scales = read_numbers(table.reader, role, table.cells(role))
    later = times > 0
    if later.sum() < 2 or not (values[later] > 0).all():
        return
    order = np.argsort(times[later])
    for par in (1, 100) if np.isnan(scales).all() else (100,):
        zeros = -np.log(values[later] / par) / times[later]
        falls = np.diff(values[later][order]) < 0
        is_ordinary = falls.all() and zeros.min() > 0 and zeros.max() < 0.15 and np.ptp(zeros) < 0.04
        rises_first = falls[-1] and -0.01 < zeros.min() <= 0 and np.ptp(zeros) < 0.02  # where rates are negative
        if is_ordinary or rises_first:
            flag = table.reader.column_flag("discount", table.title(table.index(role)))
            raise table.reader.error(
                f"its values fall from {values[later].max():g} to {values[later].min():g}, as discount factors do; "
                f"set {flag}, or, if they are rates, --rate-unit (decimal, percent, bp)."
            )


def check_forwards(reader: Reader, curve: Curve, mend: str) -> None:
    times = np.append(0.0, curve.times)
    logs = np.append(0.0, np.log(np.asarray(curve.discounts)))
    forwards = -np.diff(logs) / np.maximum(np.diff(times), _SHORTEST_GAP)
    for gap in np.flatnonzero((forwards < _FORWARDS[0]) | (forwards > _FORWARDS[1])):
        raise reader.error(
            f"as it is read, its forward from {times[gap]:.3g} to {times[gap + 1]:.3g} years is {forwards[gap]:.0%}; "
            f"correct the value or the time there, or {mend}."
        )

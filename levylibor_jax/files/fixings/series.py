"""Which index a series of fixings is on, and in which unit, also as the central banks and FRED publish them."""

import datetime
import re

import numpy as np

from levylibor_jax.dates.indices import find_index
from levylibor_jax.files.sheets.cells import words
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.stated import stated_index
from levylibor_jax.files.sheets.units import LARGEST_DECIMAL, LOWEST_DECIMAL, are_whole_percents

# The publishers' names and codes of each index. They all publish in percent.
_PUBLISHED = {
    "USD-SOFR": r"secured overnight financing rate",
    "EUR-ESTR": r"euro short term rate|eu000a2x2a25 wt|ecbestrvolwgttrmdmnrt",
    "GBP-SONIA": r"sterling overnight index average|iudsoia",
    "CHF-SARON": r"swiss average rate overnight",
    "JPY-TONA": r"tokyo overnight average rate",
}
# What is published beside an index, and is not its fixing.
_STATISTIC = (
    r"percentile|volume(?! weighted)|number of|share of|compounded"
    r"|\b(sofr|sonia) index\b|(?<!overnight )(?<!overnight index )(?<!swiss )\baverage\b"
    r"|\biudz|\bsofrai\b|\best b (?!eu000a2x2a25 wt)"
)
_SHORT_NAMES = (
    r"([a-z]{3} )?(sofr|estr|ester|str|sonia|saron|tona|effr|dff|euribor ?\d+ ?m|\d+ ?m euribor)( rate| fixing)?"
)
SERIES_HEADER = rf"{_SHORT_NAMES}|(?!.*({_STATISTIC})).*({'|'.join(_PUBLISHED.values())}).*"

# When each currency's short rates stayed under 1%.
_NEAR_ZERO = {
    "USD": ("2020-03-17", "2022-06-15"),
    "EUR": ("2012-06-01", "2022-07-01"),
    "GBP": ("2009-03-06", "2022-05-01"),
    "CHF": ("2009-01-01", "2022-12-31"),
    "JPY": ("1996-01-01", "2024-12-31"),
}
_ALL_NEAR_ZERO = ("2020-03-17", "2022-05-01")
_LARGE_DAILY_MOVE = 0.005


def is_statistic(name: Cell) -> bool:
    return re.search(_STATISTIC, words(name)) is not None


def is_published(name: Cell) -> bool:
    return any(re.search(pattern, words(name)) for pattern in _PUBLISHED.values())


def index_name(cell: Cell) -> str:
    """The library's name for the index, or else the cell's text."""
    text = words(cell).removesuffix(" %").removesuffix(" rate").removesuffix(" fixing")
    for name, pattern in _PUBLISHED.items():
        if re.search(pattern, words(cell)):
            return name
    short = stated_index(re.sub(r"\b(ester|str)\b", "estr", text)) if re.fullmatch(_SHORT_NAMES, text) else []
    index = find_index(str(cell)) or next(iter(short), None)
    return index.name if index else str(cell)


def _are_credible_decimals(rates: np.ndarray, dates: list[datetime.date], index: str) -> bool:
    days = np.array(dates, "datetime64[D]")
    order = np.argsort(days)
    moves = np.abs(np.diff(rates[order]))[np.diff(days[order]).astype(int) <= 7]
    jumps = moves.any() and np.median(moves[moves > 0]) >= _LARGE_DAILY_MOVE
    if jumps or rates.max() > LARGEST_DECIMAL or rates.min() < -0.01:
        return False
    first, last = _NEAR_ZERO.get(index[:3], _ALL_NEAR_ZERO)
    return not np.any(rates[(days >= np.datetime64(first)) & (days <= np.datetime64(last))] >= 0.01)


def small_fixings_unit(
    dates: list[datetime.date], index: str, published: bool, rates: np.ndarray, says_percent: bool
) -> str | None:
    """Of fixings that could be decimals, or percent near zero. None if both are credible."""
    if rates.min() < LOWEST_DECIMAL:
        return "percent"
    if not _are_credible_decimals(rates, dates, index):
        return "percent" if says_percent or published else None
    if not says_percent:
        return "decimal"
    # A spreadsheet shows 0.0431 as 4.31% under a header that says %.
    return "percent" if are_whole_percents(rates) else None

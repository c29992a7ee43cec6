"""Which index a series of fixings is on, and in which unit, also as the central banks and FRED publish them."""

import datetime
import re
from collections.abc import Iterable

import numpy as np

from levylibor_jax.dates.indices import Index
from levylibor_jax.files.sheets.cells import words
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.subjects import FAMILIES, TENOR, Subject, subject_of_index, subject_of_name
from levylibor_jax.files.sheets.units import LARGEST_DECIMAL, LOWEST_DECIMAL, are_whole_percents, is_near_zero

Rates = dict[datetime.date, float]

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
_SHORT_NAMES = rf"({TENOR} )?([a-z]{{3}} ?)?({FAMILIES}|ester|str|tonar|dff)( ?{TENOR})?( rate| fixing)?|{TENOR}"
SERIES_HEADER = rf"{_SHORT_NAMES}|(?!.*({_STATISTIC})).*({'|'.join(_PUBLISHED.values())}).*"

_LARGE_DAILY_MOVE = 0.005


def is_statistic(name: Cell) -> bool:
    return re.search(_STATISTIC, words(name)) is not None


def is_published(name: Cell) -> bool:
    return any(re.search(pattern, words(name)) for pattern in _PUBLISHED.values())


def subject_of_series(name: Cell) -> Subject:
    published = (index for index, pattern in _PUBLISHED.items() if re.search(pattern, words(name)))
    return subject_of_name(next(published, name))


def fixings_for(subjects: Iterable[Subject], index: Index | str | None) -> Subject | None:
    """Which of a file's series is an index's: the one that agrees with it and says the most. None if no one does."""
    wanted = Subject() if index is None else subject_of_index(index)
    agreeing = [subject for subject in subjects if subject.agrees_with(wanted)]
    fewest = min((subject.count(None) for subject in agreeing), default=0)
    best = [subject for subject in agreeing if index is None or subject.count(None) == fewest]
    return best[0] if len(best) == 1 else None


def _are_credible_decimals(rates: np.ndarray, dates: list[datetime.date], currency: str | None) -> bool:
    days = np.array(dates, "datetime64[D]")
    order = np.argsort(days)
    moves = np.abs(np.diff(rates[order]))[np.diff(days[order]).astype(int) <= 7]
    jumps = moves.any() and np.median(moves[moves > 0]) >= _LARGE_DAILY_MOVE
    if jumps or rates.max() > LARGEST_DECIMAL or rates.min() < -0.01:
        return False
    return not np.any(rates[is_near_zero(currency, days)] >= 0.01)


def small_fixings_unit(
    dates: list[datetime.date], currency: str | None, published: bool, rates: np.ndarray, says_percent: bool
) -> str | None:
    """Tell whether fixings are decimals, or percent near zero. None if both are credible."""
    if rates.min() < LOWEST_DECIMAL:
        return "percent"
    if not _are_credible_decimals(rates, dates, currency):
        return "percent" if says_percent or published else None
    if not says_percent:
        return "decimal"
    # A spreadsheet shows 0.0431 as 4.31% under a header that says %.
    return "percent" if are_whole_percents(rates) else None

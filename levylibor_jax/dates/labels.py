"""Tenor labels, dates and times. Time is years of 365 days from the valuation date."""

import datetime
import functools
import itertools
import re
from typing import Any

import numpy as np

from levylibor_jax.dates.calendars import Day, add_months, date_of, day_count_name, day_of, year_fraction
from levylibor_jax.support.errors import InputError

DAYS_A_YEAR = 365

# How far holidays and a spot lag can move a real date from its label.
HOLIDAY_DRIFT = 7.5 / DAYS_A_YEAR

_UNITS = {"d": r"days?|dy|d", "w": r"weeks?|wks?|w", "m": r"months?|mths?|mos?|mn|m", "y": r"years?|yrs?|y"}
_PART = re.compile(r"(\d+(?:[.,]\d+)?)[\s-]*(?:" + "|".join(f"(?P<{u}>{p})" for u, p in _UNITS.items()) + r")\.?\s*")
_YEARS = {"d": 1 / DAYS_A_YEAR, "w": 7 / DAYS_A_YEAR, "m": 1 / 12, "y": 1.0}
_FREQUENCIES = {"monthly": "1M", "quarterly": "3M", "semiannual": "6M", "halfyearly": "6M", "annual": "1Y"}
_FREQUENCIES |= {"yearly": "1Y", "semi": "6M", "sa": "6M", "s": "6M", "q": "3M", "a": "1Y"}


@functools.lru_cache(maxsize=4096)
def label_parts(text: str) -> tuple[tuple[float, str], ...] | None:
    """The counts and units in a label such as 18M, 1 Yr or 1Y6M, or None if it is no label."""
    text = text.strip().lower()
    if text in ("on", "o/n", "overnight"):
        return ((1.0, "d"),)
    parts = []
    position = 0
    while match := _PART.match(text, position):
        parts.append((float(match[1].replace(",", ".")), str(match.lastgroup)))
        position = match.end()
    return tuple(parts) if parts and position == len(text) else None


def frequency_label(text: str) -> str | None:
    """The period that a word such as 'Semi-annual' names."""
    return _FREQUENCIES.get(re.sub(r"[^a-z\d]|(?<=annual)ly", "", text.lower()))


def months_and_days(label: str) -> tuple[int, int]:
    parts = label_parts(label) or ()
    months = sum(count * {"m": 1, "y": 12}.get(unit, 0) for count, unit in parts)
    days = sum(count * {"d": 1, "w": 7}.get(unit, 0) for count, unit in parts)
    if not (months < 2400 and days < 73_000):
        raise InputError(f"The label {label!r:.40} is over 200 years; give a shorter one.")
    return int(months + 1e-3), round(days + max(months - int(months + 1e-3), 0) * DAYS_A_YEAR / 12)


def add_label(day: Day, label: str) -> Day:
    """The unadjusted date."""
    months, days = months_and_days(label)
    return day_of(date_of(add_months(day, months) + days))


def as_date(value: Any, valuation_date: datetime.date | None = None) -> datetime.date | None:
    """A date, an ISO date or, given a valuation date, a tenor label as a date. None for anything else."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[D]").item()
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    if not isinstance(value, str):
        return None
    if re.fullmatch(r"\d{4}-\d\d-\d\d", value.strip()):
        try:
            return datetime.date.fromisoformat(value.strip())
        except ValueError as error:
            raise InputError(f"{value!r} is not a date: {error}.") from None
    if valuation_date is None or label_parts(value) is None:
        return None
    return date_of(add_label(day_of(valuation_date), value))


def valuation_day(value: Any) -> datetime.date | None:
    if value is not None and as_date(value) is None:
        raise InputError(f"valuation_date is {value!r}; give a date, or text such as 2024-03-28.")
    return as_date(value)


def one_valuation_date(own: datetime.date | None, other: datetime.date | None, whose: str) -> datetime.date | None:
    if own and other and own != other:
        raise InputError(f"The valuation date is {other}, but that of {whose} is {own}; use one date for both.")
    return own or other


def to_years(name: str, value: Any, valuation_date: datetime.date | None = None) -> float:
    """Years from today, from a number, a tenor label or a date. Dates count ACT/365."""
    if (date := as_date(value, valuation_date)) is not None:
        if valuation_date is None:
            raise InputError(f"{name} is the date {date}; give the valuation date too (--valuation-date).")
        return (date - valuation_date).days / DAYS_A_YEAR
    if isinstance(value, str) and (parts := label_parts(value) or label_parts(frequency_label(value) or "")):
        return sum(count / 12 if unit == "m" else count * _YEARS[unit] for count, unit in parts)
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}; give years (1.5), a label (18M) or a date.") from None


def all_to_years(name: str, values: Any, valuation_date: datetime.date | None = None) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind in "fiu":
        return array.astype(float)
    return np.array([to_years(name, value, valuation_date) for value in array.ravel()]).reshape(array.shape)


def length_in_years(name: str, value: Any) -> float:
    years = to_years(name, value)
    if not 1 / 400 < years < 200:
        raise InputError(f"{name} is {value!r}; give a length from a day to 200 years, such as 6M or 20Y.")
    return years


def is_whole_months(years: Any) -> Any:
    return abs(years * 12 - np.round(years * 12)) <= 1e-3


def length_in_months(name: str, value: Any) -> int:
    # Each trade of a book asks for the same few labels.
    return (_months_in_label if isinstance(value, str) else _months_in)(name, value)


def _months_in(name: str, value: Any) -> int:
    years = length_in_years(name, value)
    if not is_whole_months(years):
        raise InputError(f"{name} is {value!r}; on real dates give whole months, such as 3M or 1Y.")
    return round(12 * years)


_months_in_label = functools.lru_cache(maxsize=256)(_months_in)


def accruals_between(times: np.ndarray, day_count: str, valuation_date: datetime.date | None) -> np.ndarray:
    """Year fractions between consecutive times. With no dates, a year has 365 days and 12 even months."""
    name = day_count_name(day_count)
    if name in ("ACT/360", "ACT/365") or valuation_date is None:
        return np.diff(times) * (DAYS_A_YEAR / 360 if name == "ACT/360" else 1.0)
    days = [day_of(valuation_date) + round(time * DAYS_A_YEAR) for time in times]
    return np.array([year_fraction(name, start, end) for start, end in itertools.pairwise(days)])


def label_on_grid(tenor: Any, times: Any) -> Any:
    """On a grid of real dates, the tenor date that a label such as 5Y stands for. Other times stay as they are.

    The tenor may be traced.
    """
    xp = tenor.__array_namespace__()
    nearest = tenor[xp.searchsorted((tenor[1:] + tenor[:-1]) / 2, np.nan_to_num(times))]
    # Leap days make ACT/365 times drift from whole years.
    reach = xp.minimum(HOLIDAY_DRIFT + nearest / (4 * DAYS_A_YEAR), xp.min(xp.diff(tenor)) / 4)
    return xp.where(is_whole_months(times) & (xp.abs(nearest - times) <= reach), nearest, times)


def tenor_label(years: float) -> str:
    months = round(years * 12)
    days = years * DAYS_A_YEAR
    if is_whole_months(years):
        return f"{months // 12}Y" if months % 12 == 0 else f"{months}M"
    if days < 90 and abs(days - round(days)) < 1e-3:
        return f"{round(days) // 7}W" if round(days) % 7 == 0 else f"{round(days)}D"
    return f"{years:.4g}Y"

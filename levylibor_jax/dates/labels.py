"""Tenor labels, dates and day counts. There are no holiday calendars: dates are never adjusted."""

import calendar
import datetime
import itertools
import re
from typing import Any

import numpy as np

from levylibor_jax.support.errors import InputError

DAY_COUNTS = ("ACT/360", "ACT/365", "30/360")
DAYS_A_YEAR = 365

# A quote or trade this close to a tenor date counts as on it: holidays move real dates by a few days.
SNAP = 7.5 / DAYS_A_YEAR

_UNITS = {"d": r"days?|dy|d", "w": r"weeks?|wks?|w", "m": r"months?|mths?|mos?|mn|m", "y": r"years?|yrs?|y"}
_PART = re.compile(r"(\d+(?:[.,]\d+)?)[\s-]*(?:" + "|".join(f"(?P<{u}>{p})" for u, p in _UNITS.items()) + r")\.?\s*")
_YEARS = {"d": 1 / DAYS_A_YEAR, "w": 7 / DAYS_A_YEAR, "m": 1 / 12, "y": 1.0}


def label_parts(text: str) -> list[tuple[float, str]] | None:
    """The counts and units in a label such as 18M, 1 Yr or 1Y6M, or None if it is no label."""
    text = text.strip().lower()
    if text in ("on", "o/n", "overnight"):
        return [(1.0, "d")]
    parts, position = [], 0
    while match := _PART.match(text, position):
        parts.append((float(match[1].replace(",", ".")), str(match.lastgroup)))
        position = match.end()
    return parts if parts and position == len(text) else None


def add_months(date: datetime.date, months: int) -> datetime.date:
    year, month = divmod(date.year * 12 + date.month - 1 + months, 12)
    return datetime.date(year, month + 1, min(date.day, calendar.monthrange(year, month + 1)[1]))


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
    if valuation_date is None or (parts := label_parts(value)) is None:
        return None
    months = sum(count * {"m": 1, "y": 12}.get(unit, 0) for count, unit in parts)
    days = sum(count * {"d": 1, "w": 7}.get(unit, 0) for count, unit in parts)
    return add_months(valuation_date, round(months)) + datetime.timedelta(round(days))


def valuation_day(value: Any) -> datetime.date | None:
    if value is not None and as_date(value) is None:
        raise InputError(f"valuation_date is {value!r}; give a date, or text such as 2024-03-28.")
    return as_date(value)


def to_years(name: str, value: Any, valuation_date: datetime.date | None = None) -> float:
    """Years from today, from a number, a tenor label or a date. Dates count ACT/365."""
    if (date := as_date(value, valuation_date)) is not None:
        if valuation_date is None:
            raise InputError(f"{name} is the date {date}; give the valuation date too (--valuation-date).")
        return (date - valuation_date).days / DAYS_A_YEAR
    if isinstance(value, str) and (parts := label_parts(value)):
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


def day_count_name(day_count: str) -> str:
    name = re.sub(r"\s|F(IXED)?$", "", str(day_count).upper()).replace("ACTUAL", "ACT")
    if name not in DAY_COUNTS:
        raise InputError(f"day_count is {day_count!r}; use one of {', '.join(DAY_COUNTS)}.")
    return name


def accruals_between(times: np.ndarray, day_count: str, valuation_date: datetime.date | None) -> np.ndarray:
    """Year fractions between consecutive times. With no dates, a year has 365 days and 12 even months."""
    name = day_count_name(day_count)
    if name != "30/360" or valuation_date is None:
        return np.diff(times) * (DAYS_A_YEAR / 360 if name == "ACT/360" else 1.0)
    dates = [valuation_date + datetime.timedelta(round(time * DAYS_A_YEAR)) for time in times]
    return np.array([_thirty_360(start, end) for start, end in itertools.pairwise(dates)])


def _thirty_360(start: datetime.date, end: datetime.date) -> float:
    """The bond basis."""
    first = min(start.day, 30)
    last = min(end.day, 30) if first == 30 else end.day
    return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360


def schedule_back_from(end: float, period: float, valuation_date: datetime.date | None) -> np.ndarray:
    """Payment times from today to `end`, counted back from it. A stub of under a week joins its neighbour."""
    count = max(1, int(np.ceil((end - SNAP) / period)))
    if valuation_date is None:
        return np.append(0.0, end - period * np.arange(count)[::-1])
    last = valuation_date + datetime.timedelta(round(end * DAYS_A_YEAR))
    dates = [add_months(last, -round(12 * period * back)) for back in range(count)]
    times = np.array([(date - valuation_date).days / DAYS_A_YEAR for date in reversed(dates)])
    return np.append(0.0, times[(times > SNAP) | (times == times[-1])])


def snap_to_grid(tenor: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of the nearest tenor date, and whether it is near enough to stand for the time."""
    index = np.searchsorted((tenor[1:] + tenor[:-1]) / 2, np.nan_to_num(times))
    # Leap days make ACT/365 times drift from whole years.
    reach = np.minimum(SNAP + tenor[index] / (4 * DAYS_A_YEAR), np.diff(tenor).min() / 4)
    return index, np.abs(tenor[index] - times) <= reach


def periods_in(length: float, tenor: np.ndarray, start: Any, end: Any) -> np.ndarray:
    """How many of the grid's periods between two dates make up a fixed leg's period; at least one."""
    first, last = (snap_to_grid(tenor, np.asarray(date))[0] for date in (start, end))
    period = (tenor[last] - tenor[first]) / np.maximum(last - first, 1)
    if not length > 0:
        raise InputError(f"The fixed period is {length:g} years; give a length such as 1Y or 6M.")
    return np.maximum(np.round(length / np.where(period > 0, period, length)), 1)


def tenor_label(years: float) -> str:
    months = round(years * 12)
    if abs(years * 12 - months) > 1e-3:
        return f"{years:.4g}Y"
    return f"{months // 12}Y" if months % 12 == 0 else f"{months}M"

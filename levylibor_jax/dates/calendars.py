"""Calendars, schedules and day counts: the one importer of QuantLib, whose global evaluation date is never used.

A `Day` is a date as its serial number, so that differences are days and schedules are arrays.
"""

import contextlib
import datetime
import functools
import importlib
import re
from typing import Any

import numpy as np

from levylibor_jax.support.errors import InputError, warn


class _QuantLib:
    """It is imported on first use, since a model on a plain grid never needs it. Any thread may be the first."""

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, getattr(importlib.import_module("QuantLib"), name))


ql = _QuantLib()

Day = int

ROLLS: tuple[str, ...] = ("modified following", "following", "preceding", "modified preceding", "unadjusted")
ROLLS += ("half month modified following",)
STUBS = ("short front", "long front", "short back", "long back")

_DAY_COUNTS = {
    "ACT/360": lambda: ql.Actual360(),
    "ACT/365": lambda: ql.Actual365Fixed(),
    "30/360": lambda: ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": lambda: ql.Thirty360(ql.Thirty360.European),
    "ACT/ACT": lambda: ql.ActualActual(ql.ActualActual.ISDA),
    "ACT/ACT ICMA": lambda: ql.ActualActual(ql.ActualActual.ISMA),
    "30E/360 ISDA": lambda: ql.Thirty360(ql.Thirty360.ISDA),
    "30U/360": lambda: ql.Thirty360(ql.Thirty360.USA),
}
# These need to know more of a schedule than a period's own dates.
SCHEDULE_DAY_COUNTS = ("ACT/ACT ICMA", "30E/360 ISDA")
# For each day count, its spellings without spaces and brackets.
_SPELLINGS = {
    "ACT/360": r"A(CT)?/?360(ISDA)?",
    "ACT/365": r"A(CT)?/?365(F|FIXED)?",
    "30/360": r"30/360(BONDBASIS)?(ISDA)?",
    "30E/360": r"30E/360(EUROBONDBASIS|ICMA|ISMA)?|30/360(ICMA|ISMA)",
    "ACT/ACT": r"ACT/ACT(ISDA)?|A(CT)?/?365ISDA",
    "ACT/ACT ICMA": r"ACT/ACT(ICMA|ISMA|BOND)",
    "30E/360 ISDA": r"30E/360ISDA|30/360GERMAN",
    "30U/360": r"30U/360|30/360(US|USA|SIA)",
}
_CALENDARS = {"none": "NullCalendar", "weekends": "WeekendsOnly", "sofr": "UnitedStates/SOFR", "target": "TARGET"}
# Those of the named indices are taken on trust, so that defining them loads nothing.
_TRUSTED = {"none", "SOFR", "TARGET", "UnitedKingdom", "Switzerland", "Japan", "UnitedStates/FederalReserve", "Canada"}
_TRUSTED |= {"Australia", "Sweden", "Norway", "Denmark", "Poland", "CzechRepublic"}
_EPOCH = datetime.date(1899, 12, 30).toordinal()
_FIRST, _LAST = datetime.date(1902, 1, 1), datetime.date(2198, 12, 31)
_remembered = functools.lru_cache(maxsize=2**17)


def day_of(date: datetime.date) -> Day:
    if not _FIRST <= date <= _LAST:
        raise InputError(f"The date {date} is outside the calendars, which run from {_FIRST} to {_LAST}.")
    return date.toordinal() - _EPOCH


def date_of(day: Day) -> datetime.date:
    return datetime.date.fromordinal(int(day) + _EPOCH)


def _member(owner: Any, name: str) -> Any:
    """Whatever its spaces and capitals."""
    letters = re.sub(r"[\s_-]", "", name).lower()
    return next((getattr(owner, name) for name in dir(owner) if name.lower() == letters), None)


@functools.cache
def _calendar(name: str) -> Any:
    if "+" in name:
        return functools.reduce(ql.JointCalendar, (_calendar(part.strip()) for part in name.split("+")))
    country, _, market = _CALENDARS.get(name.lower(), name).partition("/")
    kind = _member(importlib.import_module("QuantLib"), country)
    if isinstance(kind, type) and issubclass(kind, ql.Calendar):
        with contextlib.suppress(TypeError):
            return kind(_member(kind, market)) if market else kind()
    raise InputError(
        f"calendar is {name!r}; use TARGET, SOFR, weekends, none, or one of QuantLib's, such as Japan or "
        "UnitedStates/GovernmentBond. Join several with +."
    )


@functools.cache
def _day_count(name: str) -> Any:
    return _DAY_COUNTS[name]()


def _roll(name: str) -> int:
    return getattr(ql, name.title().replace(" ", ""))


def check_calendar(name: str) -> None:
    if name not in _TRUSTED:
        _calendar(name)


def _holiday_count(name: str, year: int) -> int:
    return len(_calendar(name).holidayList(ql.Date(1, 1, year), ql.Date(31, 12, year)))


@functools.cache
def _last_known_year(name: str) -> int | None:
    """How far a calendar's holidays are listed year by year, as lunar ones are. None if rules give them all.

    A far year with the same weekdays has only those of the rules.
    """

    def weekdays(year: int) -> tuple[int, int]:
        return datetime.date(year, 1, 1).weekday(), datetime.date(year, 12, 31).weekday()

    by_rule = {weekdays(year): _holiday_count(name, year) for year in range(2150, 2178)}
    listed = {year: _holiday_count(name, year) - by_rule[weekdays(year)] for year in range(2015, 2100)}
    if np.median([listed[year] for year in range(2015, 2022)]) < 2:
        return None
    return max(year for year, count in listed.items() if count >= 2)


def check_holidays_known(calendar: str, day: Day) -> None:
    for name in (name for name in map(str.strip, calendar.split("+")) if name not in _TRUSTED):
        if (year := _last_known_year(name)) is not None and date_of(day).year > year:
            warn(
                f"The calendar {name} lists its holidays only to {year}, and dates run to {date_of(day)}. In the "
                "later years it has just those that a rule gives."
            )


def day_count_name(day_count: str) -> str:
    letters = re.sub(r"[\s().]", "", str(day_count).upper()).replace("ACTUAL", "ACT").replace("_", "/")
    for name, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, letters):
            return name
    raise InputError(f"day_count is {day_count!r}; use one of {', '.join(_DAY_COUNTS)}.")


@_remembered
def year_fraction(day_count: str, start: Day, end: Day) -> float:
    return _day_count(day_count).yearFraction(ql.Date(start), ql.Date(end))


@_remembered
def scheduled_year_fraction(
    day_count: str, start: Day, end: Day, regular_start: Day, regular_end: Day, maturity: Day
) -> float:
    """ACT/ACT ICMA measures against a regular period, and 30E/360 ISDA leaves a maturity in February as it is."""
    if day_count == "30E/360 ISDA":
        return ql.Thirty360(ql.Thirty360.ISDA, ql.Date(maturity)).yearFraction(ql.Date(start), ql.Date(end))
    return _day_count(day_count).yearFraction(*map(ql.Date, (start, end, regular_start, regular_end)))


@_remembered
def add_months(day: Day, months: int) -> Day:
    if not _FIRST.year <= date_of(day).year + months / 12 < _LAST.year:
        raise InputError(f"{months} months from {date_of(day)} is outside the calendars, which end in {_LAST.year}.")
    return (ql.Date(day) + ql.Period(months, ql.Months)).serialNumber()


@_remembered
def adjusted(calendar: str, day: Day, roll: str = "following") -> Day:
    return _calendar(calendar).adjust(ql.Date(day), _roll(roll)).serialNumber()


@_remembered
def add_business_days(calendar: str, day: Day, count: int) -> Day:
    return _calendar(calendar).advance(ql.Date(day), count, ql.Days).serialNumber()


@functools.cache
def _business_days_of(calendar: str, year: int) -> np.ndarray:
    dates = _calendar(calendar).businessDayList(ql.Date(1, 1, year), ql.Date(31, 12, year))
    return np.array([date.serialNumber() for date in dates])


def business_days(calendar: str, first_year: int, last_year: int) -> np.ndarray:
    return np.concatenate([_business_days_of(calendar, year) for year in range(first_year, last_year + 1)])


def month_end(calendar: str, day: Day) -> Day:
    """The last business day of the month."""
    return _calendar(calendar).endOfMonth(ql.Date(day)).serialNumber()


def third_wednesday(day: Day) -> Day:
    """When the futures contract of the day's month starts."""
    date = ql.Date(day)
    return ql.Date.nthWeekday(3, ql.Wednesday, date.month(), date.year()).serialNumber()


def second_friday(day: Day) -> Day:
    """The same for an Australian bank bill future."""
    date = ql.Date(day)
    return ql.Date.nthWeekday(2, ql.Friday, date.month(), date.year()).serialNumber()


@functools.lru_cache(maxsize=2**15)
def schedule(
    calendar: str, start: Day, end: Day, months: int, roll: str, end_of_month: bool = False, stub: str = STUBS[0]
) -> tuple[Day, ...]:
    """The adjusted dates of periods of `months`, counted away from the stub."""
    rule = ql.DateGeneration.Backward if stub.endswith("front") else ql.DateGeneration.Forward
    terms = (ql.Period(months, ql.Months), _calendar(calendar), _roll(roll), _roll(roll), rule, end_of_month)
    try:
        dates = ql.Schedule(ql.Date(start), ql.Date(end), *terms)
    except RuntimeError:
        raise InputError(f"There is no period from {date_of(start)} to {date_of(end)}; give a later end.") from None
    days = [date.serialNumber() for date in dates.dates()]
    if (
        stub.startswith("long")
        and len(days) > 2
        and not dates.isRegular(1 if stub.endswith("front") else len(days) - 1)
    ):
        del days[1 if stub.endswith("front") else -2]
    return tuple(days)

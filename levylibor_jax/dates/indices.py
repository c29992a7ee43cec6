"""Interest-rate indices, and the conventions of the markets that trade on them."""

import dataclasses
import functools
import re
from typing import Any

from levylibor_jax.dates import calendars
from levylibor_jax.dates.calendars import Day
from levylibor_jax.dates.labels import add_label, length_in_months, months_and_days, tenor_label
from levylibor_jax.support.errors import InputError

# A payment lag is discounted at today's forwards, which is sound only while it is short.
_LONGEST_LAG = 10


def check_lag(name: str, lag: int) -> int:
    if lag not in range(_LONGEST_LAG + 1):
        raise InputError(f"{name} is {lag!r}; give a whole number of business days from 0 to {_LONGEST_LAG}.")
    return int(lag)


@dataclasses.dataclass(frozen=True)
class Index:
    """An index with its market's conventions. `Index.named` gives the usual ones, and `replace` varies them.

    Args:
        name: any text. What comes before a first hyphen is taken for the currency.
        period: of a term rate, or of the caplets on an overnight rate.
        calendar: TARGET, SOFR, weekends, none, or one of QuantLib's by name; join several with +.
        overnight: the rate is compounded daily over its period. A swap then pays it with the fixed leg.
        spot_lag: business days from a trade, or from a swaption's expiry, to the start.
        fixing_lag: business days from a term rate's fixing to the start of its period.
        payment_lag: business days from the end of a period to its payment, on both legs.
        roll: how a date that is no business day is adjusted.
        end_of_month: a schedule that is counted from a month's end keeps to month ends. On an overnight index, a
            trade whose end is a label always does.
        no_basis: a model of another index that has no curve for this one may project it on its own.

    >>> Index.named("USD-SOFR").replace(payment_lag=0).day_count
    'ACT/360'
    """

    name: str
    period: str
    _: dataclasses.KW_ONLY
    calendar: str = "none"
    day_count: str = "ACT/360"
    overnight: bool = False
    spot_lag: int = 0
    fixing_lag: int = 0
    payment_lag: int = 0
    fixed_period: str = "1Y"
    fixed_day_count: str = "ACT/360"
    roll: str = "modified following"
    end_of_month: bool = False
    no_basis: bool | None = None

    def __post_init__(self) -> None:
        for name in ("name", "calendar", "roll"):
            if not isinstance(getattr(self, name), str):
                raise InputError(f"{name} is {getattr(self, name)!r:.60}; give text.")
        calendars.check_calendar(self.calendar)
        if self.roll not in calendars.ROLLS:
            raise InputError(f"roll is {self.roll!r}; use one of {', '.join(calendars.ROLLS)}.")
        for name in ("period", "fixed_period"):
            object.__setattr__(self, name, tenor_label(length_in_months(name, getattr(self, name)) / 12))
        for name in ("day_count", "fixed_day_count"):
            object.__setattr__(self, name, calendars.day_count_name(getattr(self, name)))
        for name in ("spot_lag", "fixing_lag", "payment_lag"):
            object.__setattr__(self, name, check_lag(name, getattr(self, name)))
        if self.overnight and self.fixing_lag:
            raise InputError(f"A fixing lag on the overnight rate {self.name} is a lookback; state it as one.")

    @staticmethod
    def named(name: str) -> "Index":
        """Such as USD-SOFR, EUR-ESTR or EUR-EURIBOR-6M. docs/trades.md lists them all."""
        if (index := find_index(str(name))) is None:
            raise InputError(f"index is {name!r:.60}; use one of {', '.join(NAMED)}, or define an Index.")
        return index

    def replace(self, **changes: Any) -> "Index":
        return dataclasses.replace(self, **changes)


def _overnight(name: str, calendar: str, day_count: str, spot_lag: int, payment_lag: int) -> Index:
    terms: dict[str, Any] = {"day_count": day_count, "fixed_day_count": day_count, "payment_lag": payment_lag}
    return Index(name, "3M", calendar=calendar, overnight=True, spot_lag=spot_lag, **terms)


def _by_tenor(family: str, calendar: str, periods: str = "1M 3M 6M", **conventions: Any) -> list[Index]:
    terms: dict[str, Any] = {"calendar": calendar, "spot_lag": 2, "fixing_lag": 2, "fixed_day_count": "30/360"}
    return [Index(f"{family}-{period}", period, **terms | conventions) for period in periods.split()]


_BBSW: dict[str, Any] = {"day_count": "ACT/365", "fixed_day_count": "ACT/365", "spot_lag": 1, "fixing_lag": 0}
_BBSW |= {"roll": "half month modified following"}
# A currency's first overnight index is the one that discounts.
NAMED = {
    index.name: index
    for index in (
        _overnight("USD-SOFR", "SOFR", "ACT/360", 2, 2),
        _overnight("USD-FEDFUNDS", "UnitedStates/FederalReserve", "ACT/360", 2, 2),
        _overnight("EUR-ESTR", "TARGET", "ACT/360", 2, 1),
        _overnight("GBP-SONIA", "UnitedKingdom", "ACT/365", 0, 0),
        _overnight("CHF-SARON", "Switzerland", "ACT/360", 2, 2),
        _overnight("JPY-TONA", "Japan", "ACT/365", 2, 2),
        _overnight("CAD-CORRA", "Canada", "ACT/365", 1, 1),
        _overnight("AUD-AONIA", "Australia", "ACT/365", 1, 2),
        *_by_tenor("EUR-EURIBOR", "TARGET", "1M 3M 6M 12M"),
        *_by_tenor("USD-TERMSOFR", "SOFR", "1M 3M 6M 12M", fixed_day_count="ACT/360"),
        *_by_tenor("AUD-BBSW", "Australia", "1M 3M", fixed_period="3M", **_BBSW),
        *_by_tenor("AUD-BBSW", "Australia", "6M", fixed_period="6M", **_BBSW),
        *_by_tenor("SEK-STIBOR", "Sweden"),
        *_by_tenor("NOK-NIBOR", "Norway"),
        *_by_tenor("DKK-CIBOR", "Denmark"),
        *_by_tenor("PLN-WIBOR", "Poland", day_count="ACT/365", fixed_day_count="ACT/ACT"),
        *_by_tenor("CZK-PRIBOR", "CzechRepublic", fixed_day_count="ACT/360"),
    )
}
_SPELLINGS = {name.replace("-", "")[first:]: index for name, index in NAMED.items() for first in (0, 3)}


def find_index(text: str) -> Index | None:
    """The named index that some text stands for, with or without its currency, and with its tenor first or last."""
    letters = "".join(filter(str.isalnum, text.upper().replace("€STR", "ESTR").replace("EFFR", "FEDFUNDS")))
    letters = re.sub(r"(?<=.{4})(OIS)?(COMP(OUND(ED)?)?)?$", "", letters)
    return _SPELLINGS.get(re.sub(r"^(\d+M)(.*)", r"\2\1", letters))


def tenors_of(index: Index) -> list[Index]:
    """The named term rates of its family, from the shortest. There are none for an index of the user's own."""
    family = index.name.rpartition("-")[0]
    return [
        candidate for name, candidate in NAMED.items() if name.rpartition("-")[0] == family and not candidate.overnight
    ]


def as_index(value: Any) -> Index | None:
    return value if value is None or isinstance(value, Index) else Index.named(value)


def name_of(index: Index | str) -> str:
    """Text that names no known index stays as it is."""
    known = find_index(index) if isinstance(index, str) else index
    return known.name if isinstance(known, Index) else str(index)


def currency_of(index: Index | None) -> str | None:
    code, hyphen, _ = (index.name if index else "").partition("-")
    return code.upper() if hyphen and len(code) == 3 else None


def check_currency(index: Index | None, of_model: Index | None) -> None:
    if index and of_model and len({currency_of(of_model), currency_of(index)} - {None}) > 1:
        raise InputError(
            f"The index is {index.name}, but the model is of {of_model.name}; use a model of that currency."
        )


def overnight_twin(index: Index) -> Index | None:
    """The overnight index that discounts in the same currency. One of the user's own is its own twin."""
    candidates = NAMED.values() if index.name in NAMED else (index, *NAMED.values())
    return next(
        (candidate for candidate in candidates if candidate.overnight and currency_of(candidate) == currency_of(index)),
        None,
    )


def bears_the_spread(index: Index, other: Index) -> bool:
    """The market quotes a basis swap as a spread on the shorter tenor; or else on the index that does not discount."""

    def rank(candidate: Index) -> tuple[int, bool]:
        return 0 if candidate.overnight else _months(candidate.period), candidate.name == getattr(
            overnight_twin(candidate), "name", None
        )

    return rank(index) < rank(other)


def loan_from(index: Index, fixing: Day) -> tuple[Day, Day]:
    """The start and the end of the loan whose rate a term index fixes on a day. Loans keep to month ends."""
    start = calendars.add_business_days(index.calendar, fixing, index.fixing_lag)
    return start, after_label(_at_month_ends(index), start, index.period)


def spot_day(index: Index, day: Day) -> Day:
    return calendars.add_business_days(index.calendar, day, index.spot_lag)


def for_labels(index: Index) -> Index:
    """The market keeps an overnight swap that is traded by its length to month ends."""
    return _at_month_ends(index) if index.overnight else index


@functools.cache
def _at_month_ends(index: Index) -> Index:
    return index.replace(end_of_month=True)


def is_month_end(index: Index, day: Day) -> bool:
    """Whether no business day of its month follows it."""
    return day >= calendars.month_end(index.calendar, day)


def after_label(index: Index, day: Day, label: str) -> Day:
    """The business day that lies a label after another. Labels in days count business days."""
    months, days = months_and_days(label)
    if not months and days < 7:
        return calendars.add_business_days(index.calendar, day, days)
    if index.end_of_month and not days and is_month_end(index, day):
        return calendars.month_end(index.calendar, add_label(day, label))
    roll = index.roll if months or index.roll == "unadjusted" else "following"
    return calendars.adjusted(index.calendar, add_label(day, label), roll)


def end_after(index: Index, start: Day, label: str) -> Day:
    """The end of a trade of this length. It is unadjusted where a schedule is to be counted back from it."""
    at_month_end = index.end_of_month and is_month_end(index, start)
    return (
        after_label(index, start, label) if at_month_end or not months_and_days(label)[0] else add_label(start, label)
    )


def period_days(index: Index, start: Day, end: Day, period: str, stub: str = calendars.STUBS[0]) -> tuple[Day, ...]:
    return calendars.schedule(index.calendar, start, end, _months(period), index.roll, index.end_of_month, stub)


def payment_day(index: Index, end: Day) -> Day:
    return calendars.add_business_days(index.calendar, end, index.payment_lag)


def fixing_day(index: Index, start: Day, lag: int) -> Day:
    if not lag:
        return calendars.adjusted(index.calendar, start, "preceding")
    return calendars.add_business_days(index.calendar, start, -lag)


_months = functools.cache(functools.partial(length_in_months, "period"))

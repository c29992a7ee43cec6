"""Numbers, dates and times as people write them. Conventions are settled once for a whole sheet."""

import contextlib
import copy
import dataclasses
import datetime
import functools
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from levylibor_jax.dates.indices import Index, currency_of
from levylibor_jax.dates.labels import label_parts, to_years, valuation_day
from levylibor_jax.dates.sheet_days import SheetDay
from levylibor_jax.files.settings import chosen
from levylibor_jax.files.sheets.account import Account, listed
from levylibor_jax.files.sheets.grids import NO_SAVED_VALUE, Cell, Sheet, column_letters, is_broken, sheet_of
from levylibor_jax.support.errors import InputError

_MISSING = re.compile(r"-*|\u2014|\.|\?|n/?\.?a\.?|nan|null|none", re.I)
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+]?)\s*[$€£]?\s*(?P<inner>-?)(?P<digits>[.,]?\d[\d.,'\u2019\s]*?)(?P<power>e[-+]?\d+)?"
    r"(?P<trailing>-?)\s*(?P<unit>%|bps?|[$€£])?\s*(?(open)\))",
    re.I,
)
_CLOCK = r"(?:[t ]\s*\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m|z|[-+]\d\d:?\d\d)?)?"
_DATE = re.compile(r"(\d{1,4})([-/.])\s?(\d{1,2})\2\s?(\d{1,4})" + _CLOCK, re.I)
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d", "%a %b %d %Y", "%A %B %d %Y")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_TODAY = re.compile(r"\b(?:as[ _]?of(?:[ _]date)?|today|(?:valuation|curve|reference|pricing)[ _]date)\W*(\w.*)", re.I)
TIME_UNITS = {"days": r"days?|dys?", "weeks": r"weeks?|wks?", "months": r"months?|mths?|mos?", "years": r"years?|yrs?"}
_PER_YEAR = {"days": 365, "weeks": 365 / 7, "months": 12, "years": 1, None: 1}
_NO_THOUSANDS = ("curve", "fixings")  # tables of rates, in which 2,905 is no thousands
AMOUNT_SCALES = dict.fromkeys(("k", "000", "000s", "thousand", "thousands"), 1e3) | {"bn": 1e9, "billions": 1e9}
AMOUNT_SCALES |= dict.fromkeys(("m", "mm", "mn", "mio", "mln", "million", "millions"), 1e6)
_CAMEL_CASE = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z][a-z])(?=[A-Z][a-z])")
CURRENCIES = "usd|eur|gbp|chf|jpy|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|zar|hkd|sgd|cny|krw|inr|mxn|brl"


class CellError(InputError):
    """A table was found, and something on one of its rows is wrong."""


def is_missing(cell: Cell) -> bool:
    """Whether there is no value. A broken cell has none either; `Reader.refuse_broken` tells them apart."""
    return isinstance(cell, str) and (bool(_MISSING.fullmatch(cell)) or is_broken(cell))


@functools.lru_cache(maxsize=4096, typed=True)  # a large sheet has the same few on every row
def words(cell: Cell) -> str:
    """Lower-case words with single spaces, from text such as 'CapVol_bp' or 'Strike (%)'."""
    text = _CAMEL_CASE.sub(" ", unicodedata.normalize("NFKC", str(cell)))
    return " ".join(re.findall(r"[^\W_]+|%", text.lower()))


def as_name(cell: Cell) -> str:
    """A number that names something has no decimals."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def time_unit_in(header: str) -> str | None:
    """The first that a header's words name. A lone letter counts only at the end, as in 'Tenor (m)'."""
    places = {
        found.start(): unit
        for unit, spellings in TIME_UNITS.items()
        if (found := re.search(rf"(?<!\d )\b(?:{spellings})\b|(?<=[a-z] ){unit[0]}$", header))
    }
    return places[min(places)] if places else None


def _decimal_mark(digits: str) -> str | None:
    """The mark that these digits must use, or None if they would do with either."""
    marks = re.findall("[.,]", digits)
    if len(set(marks)) == 2:
        return marks[-1]
    if len(marks) > 1:
        return "." if marks[0] == "," else ","
    return marks[0] if marks and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits) else None


class Reader:
    """Reads the cells of one sheet, and keeps the account of how it understood them."""

    def __init__(
        self,
        sheet: Sheet,
        decimal: str | None = None,
        date_order: str | None = None,
        valuation_date: object = None,
        columns: Mapping[str, Any] | None = None,
        what: str = "",
        index: Index | None = None,
    ) -> None:
        self.sheet = sheet
        self.rows = sheet.rows
        self.account = Account()
        self.what = what
        self.index = index  # that the sheet should be about
        self.currency = currency_of(index)
        self.today = valuation_day(valuation_date)
        self.day: SheetDay | None = None  # that the sheet itself states
        self._decimal = None if decimal is None else chosen("decimal", decimal, (".", ","))
        self.date_order = date_order
        self._numbers: dict[str, tuple[float, str | None] | None] = {}
        self.picked = {
            role.replace("-", "_"): str(title) for role, title in (columns or {}).items() if role != "ignore"
        }
        unwanted = (columns or {}).get("ignore", ())
        self.unwanted = [unwanted] if isinstance(unwanted, str) else list(unwanted)
        self.ignored_columns: set[int | None] = set()
        if "a guess" in sheet.form:
            self.assume(sheet.form)

    def laid_out(self, rows: list[list[Cell]], origins: list[int]) -> "Reader":
        """A reader of other rows, made from those that `origins` name. It shares this one's account."""
        other = copy.copy(self)
        other.sheet = dataclasses.replace(
            sheet_of(self.sheet.source, self.sheet.name, rows, self.sheet.form), origins=origins
        )
        other.rows = other.sheet.rows
        return other

    def note(self, text: str) -> None:
        """Something that the file says."""
        if text not in self.account.stated:
            self.account.stated.append(text)

    def assume(self, text: str) -> None:
        if text not in self.account.assumed:
            self.account.assumed.append(text)

    def ignore(self, text: str) -> None:
        self.account.ignored.append(text)

    def error(self, message: str, row: int | None = None) -> InputError:
        return (
            InputError(f"{self.sheet.source}: {message}")
            if row is None
            else CellError(f"{self.sheet.where(row)}: {message}")
        )

    def sets_aside(self, term: str) -> bool:
        """Whether the user has said to ignore a term that a title states. If so, the account says it."""
        is_unwanted = words(term) in map(words, self.unwanted)
        if is_unwanted:
            self.ignore(f"the title's {term}")
        return is_unwanted

    def column_flag(self, role: str, title: str) -> str:
        return f"--column {self.what}.{role}={title}"

    def title(self, header_row: int, column: int) -> str:
        """A header as the file spells it, quoted for a shell; or the column's letter, if that is safer."""
        header = self.rows[header_row]
        text = str(header[column])
        pastes = text.isprintable() and "'" not in text and self.column_named(text, header) == column
        return f"'{text}'" if text and pastes else column_letters(column)

    def ignore_flag(self, header_row: int, *columns: int) -> str:
        return " ".join(self.column_flag("ignore", self.title(header_row, column)) for column in columns)

    def column_named(self, title: str, header: list[Cell]) -> int | None:
        """By its header, or else by its letter, or else by its header's words."""
        names = [str(cell).casefold() for cell in header]
        if title.strip().casefold() in names:
            return names.index(title.strip().casefold())
        spellings = [column_letters(column) for column in range(len(header))]
        if title not in spellings:
            title = words(title)
            spellings = [words(cell) for cell in header]
        return spellings.index(title) if title and title in spellings else None

    def _address(self, row: int, column: int) -> str:
        number = self.sheet.row_number(row)
        return f"row {number}" if self.sheet.origins else f"{column_letters(column)}{number} (row {number})"

    def refuse_broken(self, role: str, places: list[tuple[int, int]]) -> None:
        if broken := [(row, column) for row, column in places if is_broken(self.rows[row][column])]:
            cells = listed(f"{self.rows[row][column]} in {self._address(row, column)}" for row, column in broken)
            unsaved = any(self.rows[row][column] == NO_SAVED_VALUE for row, column in broken)
            mend = "open the workbook and save it, so that its formulas have values" if unsaved else "mend the cells"
            raise self.error(f"{role} is {cells}; {mend}.", broken[0][0])

    def mention_hidden(self, rows: list[int]) -> None:
        if hidden := sorted(set(self.sheet.hidden_rows) & set(rows)):
            self.assume(f"that the hidden rows {listed(row + 1 for row in hidden)} count")

    def amount(self, cell: Cell, row: int) -> float | None:
        """A sum of money, such as 2,500,000 or 2.5m."""
        scaled = re.fullmatch(r"(.*\d)\s*([a-z]+)", cell.lower()) if isinstance(cell, str) else None
        digits, scale = scaled.groups() if scaled else (cell, "")
        number = self.number(digits, row) if not scale or scale in AMOUNT_SCALES else None
        return None if number is None or number[1] else number[0] * AMOUNT_SCALES.get(scale, 1.0)

    def _texts(self) -> Iterator[str]:
        return (cell for row in self.rows for cell in row if isinstance(cell, str) and cell)

    @functools.cached_property
    def _marks(self) -> set[str | None]:
        numbers = (_NUMBER.fullmatch(text) for text in self._texts() if not _DATE.fullmatch(text))
        return {_decimal_mark(match["digits"].strip()) for match in numbers if match} - {None}

    @functools.cached_property
    def date_orders(self) -> set[str]:
        """Those that the sheet's own dates show."""
        dates = [match for text in self._texts() if (match := _DATE.fullmatch(text)) and len(match[1]) <= 2]
        orders = {"dmy" for match in dates if int(match[1]) > 12} | {"mdy" for match in dates if int(match[3]) > 12}
        return orders or {"dmy" for match in dates if match[2] == "."}

    def number(self, cell: Cell, row: int) -> tuple[float, str | None] | None:
        """The value and the unit written beside it, if the cell is a number."""
        if isinstance(cell, float):
            return (cell, None) if math.isfinite(cell) else None
        if not isinstance(cell, str):
            return None
        if cell not in self._numbers:
            self._numbers[cell] = self._parsed_number(cell, row)
        return self._numbers[cell]

    def _parsed_number(self, cell: str, row: int) -> tuple[float, str | None] | None:
        if not (match := _NUMBER.fullmatch(cell)) or _DATE.fullmatch(cell):
            return None
        digits = re.sub(r"(?<=\d)['\u2019\s](?=\d{3}(\D|$))", "", match["digits"].strip())
        mark = self._decimal or _decimal_mark(digits) or self._sheet_mark(digits, cell, row)
        whole, _, fraction = digits.partition(mark)
        if not re.fullmatch(r"\d*|[1-9]\d{0,2}([.,]\d{2,3})*[.,]\d{3}", whole) or not re.fullmatch(r"\d*", fraction):
            return None
        if mark == "," and fraction and self._marks:
            self.note("decimal commas")
        value = float(f"{re.sub('[.,]', '', whole) or 0}.{fraction}{match['power'] or ''}")
        negative = match["open"] or "-" in match["sign"] + match["inner"] + match["trailing"]
        unit = {"%": "percent", "bp": "bp", "bps": "bp"}.get((match["unit"] or "").lower())
        return (-value if negative else value, unit) if math.isfinite(value) else None

    def _sheet_mark(self, digits: str, cell: str, row: int) -> str:
        if digits.isdigit() or (not self._marks and "," not in digits):
            return "."
        if not self._marks and self.what in _NO_THOUSANDS:
            self.assume("decimal commas")
            return ","
        if len(self._marks) != 1:
            raise self.error(
                f"{cell!r} could hold a decimal mark or a thousands mark; set --decimal . or --decimal ,", row
            )
        return str(next(iter(self._marks)))

    def _full_year(self, digits: int, past: bool) -> int:
        """Complete two digits. Fixings lie in the past, a curve's dates in the future, and a trade's on both sides."""
        if past:
            first = 1969
        else:
            first = min(2000, (self.today.year if self.today else 2100) - (30 if self.what == "trades" else 1))
        return first + (digits - first) % 100

    def date(self, cell: Cell, row: int, past: bool = False) -> datetime.date | None:
        if not isinstance(cell, str):
            return cell if isinstance(cell, datetime.date) else None
        if match := _DATE.fullmatch(cell):
            year, month, day = int(match[1]), int(match[3]), int(match[4])
            if len(match[1]) <= 2:
                first = year
                second = month
                year = self._full_year(day, past) if len(match[4]) <= 2 else day
                day, month = (first, second) if first == second or self._order(cell, row) == "dmy" else (second, first)
            try:
                return datetime.date(year, month, day)
            except ValueError as error:
                raise self.error(f"{cell!r} is not a date ({error}); correct it, or set --date-order.", row) from None
        text = " ".join(re.findall(r"\d+|[a-z]{3,}", re.sub(_CLOCK + "$", "", cell.lower()).replace("sept ", "sep ")))
        for pattern in _NAMED_MONTHS if text.count(" ") >= 2 and re.search("[a-z]", text) else ():
            with contextlib.suppress(ValueError):
                date = datetime.datetime.strptime(text, pattern).date()
                return date.replace(year=self._full_year(date.year % 100, past)) if pattern.endswith("y") else date
        return None

    def _order(self, cell: str, row: int) -> str:
        orders = {self.date_order} if self.date_order else self.date_orders
        if len(orders) != 1:
            raise self.error(f"{cell!r} could be day first or month first; set --date-order dmy or mdy.", row)
        order = next(iter(orders))
        if not self.date_order:
            self.note("dates with the " + ("day" if order == "dmy" else "month") + " first")
        return order

    def moment(self, cell: Cell, row: int, past: bool = False) -> float | str | datetime.date | None:
        """A number of years, a tenor label or a date, if the cell is one."""
        if isinstance(cell, str) and label_parts(cell):
            return cell
        if date := self.date(cell, row, past):
            return date
        value, unit = self.number(cell, row) or (math.nan, None)
        if 19_000_101 <= value <= 22_001_231 and value.is_integer():
            return self.date(f"{value // 10_000:.0f}-{value // 100 % 100:.0f}-{value % 100:.0f}", row)
        if (25_569 if past else 36_526) <= value < 110_000 and value.is_integer():
            self.note("dates as spreadsheet serial numbers")
            return _EXCEL_EPOCH + datetime.timedelta(value)
        return value if unit is None and math.isfinite(value) else None

    def years(self, name: str, cell: Cell, row: int, header: str = "") -> float:
        """Years from today. A bare number is in years unless the header names another unit."""
        moment = self.moment(cell, row)
        if moment is None:
            raise self.error(f"{name} is {cell!r}; give years (1.5), a label (18M) or a date.", row)
        if isinstance(moment, float):
            years = moment / _PER_YEAR[time_unit_in(header)]
        elif isinstance(moment, str):
            years = to_years(name, moment)
        elif self.today is None:
            raise self.error(
                f"{name} is the date {moment}, and the file has no valuation date; set --valuation-date.", row
            )
        else:
            years = to_years(name, moment, self.today)
        if not 0 <= years <= 200:
            mend = "add a unit such as '(days)' to its header" if years == moment else "check the valuation date"
            raise self.error(f"{name} is {cell}, {years:g} years from today; it must be from 0 to 200, so {mend}.", row)
        return years

    def find_valuation_date(self, lines: list[str]) -> None:
        """Take the valuation date from text such as 'As of: 2024-03-28'. It must be the one that was given, if any."""
        for named in filter(None, map(_TODAY.search, lines)):
            parts = named[1].split()
            texts = (" ".join(parts[:count]).rstrip(",;)") for count in (len(parts), 1, 3))
            self.settle_today(next(filter(None, (self.date(text, 0, past=True) for text in texts)), None))

    def date_sheet(self, days: frozenset[datetime.date], slack: datetime.timedelta = datetime.timedelta(0)) -> None:
        self.day = self.day or SheetDay(self.what, days, slack)

    def settle_today(self, date: object) -> None:
        if not isinstance(date, datetime.date):
            return
        if self.today and date != self.today:
            raise self.error(
                f"it is dated {date}, but the valuation date is {self.today}; "
                f"set --valuation-date {date}, or use that day's file."
            )
        self.today = date
        self.note(f"today is {date}")

"""One row of a trade table, and its cells as terms. A cell that no term has read is refused."""

import dataclasses
import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import frequency_label, is_whole_months, label_on_grid, tenor_label, to_years
from levylibor_jax.files.sheets.cells import Reader, as_name, words
from levylibor_jax.files.sheets.columns import Choices
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.tables import SheetTable, is_neutral
from levylibor_jax.files.trades.columns import ANSWERS, COLUMNS, PAYS
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.errors import InputError

# Years, a label or a date.
Moment = float | str | datetime.date

SOLVE = "solve"
# The columns in which a cell may ask for its term to be solved for.
SOLVABLE = (
    "strike",
    "coupon",
    "cap_strike",
    "floor_strike",
    "spread",
    "pay_spread",
    "receive_spread",
    "premium",
    "fee",
)
_BUSINESS_DAYS = re.compile(r"(?:t ?\+ ?)?(\d+)(?:\.0+)? ?(?:b?d|(?:business )?days?)?")
_UNITS = {None: 1.0, "percent": 0.01, "bp": 1e-4}


def is_at_the_money(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.upper().startswith("ATM")


def split_schedule(cell: Cell) -> list[Cell]:
    """The values of a cell such as '10m; 8m; 6m'."""
    return [part.strip() for part in re.split(r"[;|]", cell)] if isinstance(cell, str) else [cell]


@dataclasses.dataclass(frozen=True)
class Row:
    table: SheetTable
    row: int
    cells: dict[str, Cell]  # those that are filled
    rates: dict[str, list[float]]  # of the roles that hold rates, as decimals
    headers: dict[str, str]
    market: TermStructure
    indices: dict[str, Index]  # the user's own, by name
    no_basis: bool
    scale: float  # of the notionals
    read: set[str] = dataclasses.field(default_factory=lambda: {"name", "id"})

    def __contains__(self, role: str) -> bool:
        return role in self.cells

    @property
    def reader(self) -> Reader:
        return self.table.reader

    @property
    def at_the_money(self) -> bool:
        """Whether its strike is an offset from there."""
        return is_at_the_money(self.cells.get("strike", ""))

    @property
    def unknown(self) -> str | None:
        """The role whose cell says to solve for it."""
        roles = [role for role in SOLVABLE if isinstance(cell := self.cells.get(role), str) and cell.lower() == SOLVE]
        for role in roles[1:]:
            raise self.error(role, "a row can be solved for one term alone")
        return roles[0] if roles else None

    def at(self, value: float) -> "Row":
        """With a value for its unknown."""
        return dataclasses.replace(self, rates=self.rates | {self.unknown or "": [value]})

    @property
    def name(self) -> str:
        return as_name(self.cells.get("name", self.cells.get("id", ""))) or f"row {self.row + 1}"

    def error(self, role: str, mend: str) -> InputError:
        cell = self.cells.get(role)
        shown = "missing" if cell is None else repr(str(cell) if isinstance(cell, datetime.date) else cell)
        return self.reader.error(f"{role.replace('_', ' ')} of trade {self.name!r} is {shown}; {mend}.", self.row)

    def _is_term(self, role: str) -> bool:
        """An index floor of 0 is a term, though a lag of 0 is none."""
        is_level = role == "index_floor" and role in self.rates
        return (self.has_term(role) or is_level) and (role, words(self.cells[role])) not in _NO_GEARING

    def refuse_unread(self) -> None:
        if unread := [role for role in self.cells if role not in self.read and self._is_term(role)]:
            flags = self.reader.ignore_flag(self.table.header_row, *(self.table.columns[role][0] for role in unread))
            others = "".join(f", nor a {role.replace('_', ' ')}" for role in unread[1:])
            raise self.error(
                unread[0],
                f"this type of trade has no such term{others}, so leave it empty or set it aside with {flags}",
            )

    def cell(self, role: str) -> Cell | None:
        self.read.add(role)
        return self.cells.get(role)

    def term(self, role: str) -> Any:
        """Read a cell as its column declares. An empty one is None, and the account names its default."""
        column = COLUMNS[role]
        if (cell := self.cell(role)) is None:
            if column.default:
                self.reader.assume(f"{column.default}, where no {column.title or role.replace('_', ' ')} is given")
            return None
        match column.holds:
            case Choices(meanings, advice):
                if words(cell) not in meanings:
                    raise self.error(role, f"use {advice}")
                return meanings[words(cell)]
            case "business days":
                if not (days := _BUSINESS_DAYS.fullmatch(str(cell).lower())):
                    raise self.error(role, "give a whole number of business days")
                return int(days[1])
            case "time" | "frequency" | "length":
                return None if role == "start" and words(cell) == "spot" else self._moment(role, cell)
            case "rate" | "spread":
                return self.rate(role)
            case "price":
                return self._prices(role)
        return str(cell)

    def agreed(self, *roles: str) -> Any:
        """Read a term that several columns may hold."""
        given = {role: self.term(role) for role in roles if role in self}
        if len(set(given.values())) > 1:
            first, second, *_ = given
            raise self.error(second, f"it disagrees with the {first.replace('_', ' ')}; correct one of them")
        return next(iter(given.values()), None)

    def refuse_terms(self, roles: Iterable[str], mend: str) -> None:
        for role in filter(self.has_term, roles):
            raise self.error(role, mend)

    def exercised(self) -> bool | datetime.date | None:
        cell = self.cells.get("exercised")
        if cell is None or words(cell) in ANSWERS:
            return self.term("exercised")
        date = self.reader.moment(cell, self.row, past=True)
        self.read.add("exercised")
        return date if isinstance(date, datetime.date) else self.term("exercised")

    def rate_schedule(self, *roles: str) -> list[float] | None:
        """From the first of the roles that is filled. Any other stays unread, unless it agrees."""
        given = [role for role in roles if role in self.rates]
        if not given:
            return None
        rates = self.rates[given[0]]
        self.read.update(role for role in given if self.rates[role] == rates)
        if not np.all(np.abs(rates) < 1):
            raise self.error(given[0], "give a rate such as 0.03 or 3%")
        return rates

    def has_term(self, role: str) -> bool:
        return role in self.cells and not is_neutral(self.cells[role])

    def rate(self, *roles: str) -> float | None:
        rates = self.rate_schedule(*roles)
        if rates is not None and len(rates) > 1:
            raise self.error(next(role for role in roles if role in self.rates), "give one rate")
        return None if rates is None else rates[0]

    def numbers(self, role: str, largest: float) -> float | tuple[float, ...] | None:
        """One number or several, each with any unit of its own."""
        if (cell := self.cell(role)) is None:
            return None
        if role in self.rates:
            return self.rates[role][0]
        found = [self.reader.number(part, self.row) for part in split_schedule(cell)]
        if None in found:
            raise self.error(role, "give numbers, such as 0.25% or 1.01")
        values = tuple(value * _UNITS[unit] for value, unit in filter(None, found))
        if max(map(abs, values)) > largest:
            raise self.error(role, "it is per unit notional, so write it with % or bp")
        return values if len(values) > 1 else values[0]

    def _prices(self, role: str) -> float | tuple[float, ...] | None:
        """Per unit of principal. A bare number such as 103 is per 100."""
        prices = self.numbers(role, 500)
        if prices is None or np.max(prices) <= 5:
            return prices
        if np.min(prices) < 20:
            raise self.error(role, "give a price such as 103% or 1.03")
        self.reader.note(f"{role.replace('_', ' ')}s per 100 of principal")
        return tuple(price / 100 for price in prices) if isinstance(prices, tuple) else prices / 100

    def notice(self) -> Moment | None:
        """A bare whole number needs a unit in its header, since nobody means years."""
        if (cell := self.cell("notice")) is None:
            return None
        header = self.headers["notice"]
        if days := re.fullmatch(r"(\d+) ?(?:([bc])d|(business|calendar) days?)", str(cell).lower()):
            return f"{days[1]}{(days[2] or days[3][0]).upper()}D"
        count, unit = self.reader.number(cell, self.row) or (0.0, None)
        if count >= 1 and unit is None and (kind := re.search(r"\b(b)(?:usiness|d)\b|\b(c)alendar\b", header)):
            return f"{count:g}{(kind[1] or kind[2]).upper()}D"
        if count >= 1 and not re.search(r"\b(days|months?|years?|yrs?|y)\b", header):
            raise self.error("notice", "give its unit, as in 2BD, 30D or 1M, or head the column 'notice (days)'")
        notice = f"{count:g}D" if count >= 1 and "days" in header else self._moment("notice", cell)
        if isinstance(notice, str) and notice.upper().endswith("D"):
            self.reader.assume("that a notice of under 7 days counts business days, and a longer one calendar days")
        return notice

    def moments(self, role: str) -> list[Moment]:
        cell = self.cell(role)
        return [] if cell is None else [self._moment(role, part) for part in split_schedule(cell)]

    def _moment(self, role: str, cell: Cell) -> Moment:
        """A bare number of whole months is a label."""
        header = self.headers[role]
        holds = COLUMNS[role].holds
        frequency = frequency_label(cell) if holds == "frequency" and isinstance(cell, str) else None
        moment = frequency or self.reader.moment(cell, self.row)
        if isinstance(moment, datetime.date) and holds not in ("frequency", "length") and self.reader.today:
            return moment
        years = self.reader.years(role, cell if moment is None else moment, self.row, header)
        if holds == "frequency" and isinstance(moment, float) and moment > 1 and "freq" in header:
            raise self.error(role, "that could be years or payments a year, so give a label such as 6M")
        return moment if isinstance(moment, str) else tenor_label(years) if is_whole_months(years) else years

    def years(self, moment: Moment) -> float:
        if isinstance(moment, str):
            return float(label_on_grid(np.asarray(self.market.tenor), to_years("time", moment)))
        return to_years("time", moment, self.reader.today)


_NO_GEARING = {("gearing", text) for text in ("1", "1 0", "100 %")}


def cells_of(row: Row) -> dict[str, Cell]:
    """Its terms by their headers, written so that they need no title and no flag. Its name and size are left out."""

    def written(role: str, cell: Cell) -> Cell:
        if role in row.rates:
            return ";".join(f"{100 * rate:.12g}%" for rate in row.rates[role])
        is_a_date = isinstance(cell, str) and re.search(r"\d[/.-]\w+[/.-]\d", cell)
        return ";".join(map(str, row.moments(role))) if is_a_date else cell

    terms = (role for role in row.cells if role not in ("name", "id", "notional", "side"))
    cells = {row.headers[role]: written(role, row.cells[role]) for role in terms}
    return cells | ({"pay or receive": row.cells["side"]} if words(row.cells.get("side", "")) in PAYS else {})

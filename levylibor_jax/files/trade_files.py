"""Reading a book of trades from a user's table."""

import dataclasses
import re
from collections import defaultdict
from typing import Any

import numpy as np

from levylibor_jax.dates.labels import snap_to_grid
from levylibor_jax.files.cells import Reader, choose, is_missing, words
from levylibor_jax.files.sheets import Cell
from levylibor_jax.files.tables import Explain, Table, find_table, read_one_sheet
from levylibor_jax.files.units import RATE_UNITS, read_rates
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.products.options import Book, Cap, Caplet, Floor, Floorlet, Product, Swaption
from levylibor_jax.support.limits import MAX_TRADES, check_size

_COLUMNS = {
    "name": r"(trade |deal )?name|trade|deal|label",
    "id": r"(trade |deal )?(id|ref(erence)?)",
    "type": r"(trade |product |instrument )?type|product|instrument|kind",
    "start": r"(start|expiry|expiration|exercise|effective|fixing)( date)?",
    "end": r"(end|maturity|termination)( date)?",
    "tenor": r"(swap )?(tenor|length)",
    "strike": r"(strike|k)( rate)?|fixed rate",
    "notional": r"(notional|nominal|amount|principal|size)( amount| [a-z]{3})?",
    "side": r"side|position|direction|long short|buy sell",
    "fixed_period": r"fixed (period|frequency)",
    "backward": r"backward( looking)?",
}
_TYPES = r"(caplet|floorlet|cap|floor)|(?:swaption )?(payer|receiver)(?: swaption)?"
_SIDES = {"": 1, "long": 1, "buy": 1, "bought": 1, "short": -1, "sell": -1, "sold": -1}
_ANSWERS = dict.fromkeys(("", "no", "n", "false", "0", "0 0"), False) | dict.fromkeys(
    ("yes", "y", "true", "1", "1 0"), True
)


@dataclasses.dataclass(frozen=True)
class Trades:
    """A book with like trades batched. `price(model, book)[order]` lines up with `names`, as in the file."""

    book: Book
    names: tuple[str, ...]
    order: np.ndarray


def read_trades(
    source: Any,
    market: TermStructure,
    *,
    strike_unit: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Trades:
    """Caps, floors, caplets, floorlets and swaptions on the tenor grid of `market`, which may be a model.

    docs/files.md lists the columns. A bad trade raises an error that names its row.
    """
    choose("strike_unit", strike_unit, RATE_UNITS)

    def read(reader: Reader) -> Trades:
        table = find_table(reader, _COLUMNS, [("type",), ("strike",), ("start", "end", "tenor")])
        check_size("trades", len(table.rows), MAX_TRADES, "split the book")
        return _trades(table, np.asarray(market.tenor), strike_unit)

    conventions = {"decimal": decimal, "date_order": date_order, "valuation_date": valuation_date}
    return read_one_sheet(source, "trades", read, explain, sheet, encoding, **conventions)


def _trades(table: Table, tenor: np.ndarray, strike_unit: str | None) -> Trades:
    reader = table.reader
    columns = {name: table.cells(name) for name in _COLUMNS}
    strikes = read_rates(
        reader, "strike", columns["strike"], table.header("strike"), strike_unit, "--strike-unit", True
    )
    headers = defaultdict(str, {name: table.header(name) for name in table.columns})
    if "notional" not in table:
        reader.note("a notional of 1, as there is no such column")
    if unread := [
        c for i, c in enumerate(reader.rows[table.header_row]) if c != "" and [i] not in table.columns.values()
    ]:
        reader.note(f"columns ignored: {', '.join(map(str, unread))}")
    batches, names = defaultdict(list), []
    for index, row in enumerate(table.rows):
        trade = _Trade(reader, row, {name: cells[index][1] for name, cells in columns.items()}, headers, tenor)
        if not abs(strikes[index]) < 1:
            raise trade.error("strike", "give a rate such as 0.03 or 3%")
        kind, backward = trade.kind(), trade.choice("backward", _ANSWERS)
        if backward and kind in ("payer", "receiver"):
            raise trade.error("backward", "it applies to caps and floors alone, so leave it empty")
        batches[kind, backward].append((index, *trade.dates(kind, backward), strikes[index], trade.notional()))
        names.append(trade.name())
    positions = [_position(*key, np.array(rows)) for key, rows in batches.items()]
    reader.note(f"{len(names)} trades")
    return Trades(Book(positions), tuple(names), np.argsort([row[0] for rows in batches.values() for row in rows]))


def _position(kind: str, backward: bool, rows: np.ndarray) -> tuple[Product, np.ndarray]:
    _, start, end, fixed_every, strike, notional = rows.T
    if kind in ("payer", "receiver"):
        return Swaption(start, end, strike, payer=kind == "payer", fixed_every=fixed_every), notional
    if kind in ("cap", "floor"):
        return (Cap if kind == "cap" else Floor)(end, strike, start=start, backward=backward), notional
    return (Caplet if kind == "caplet" else Floorlet)(start, strike, backward=backward), notional


@dataclasses.dataclass(frozen=True)
class _Trade:
    reader: Reader
    row: int
    cells: dict[str, Cell]
    headers: dict[str, str]
    tenor: np.ndarray

    def name(self) -> str:
        cell = self.cells["name"] if self.cells["name"] != "" else self.cells["id"]
        return f"{cell:.15g}" if isinstance(cell, float) else str(cell) or f"row {self.row + 1}"

    def error(self, column: str, mend: str) -> Exception:
        return self.reader.error(f"{column} of trade {self.name()!r} is {self.cells[column]!r}; {mend}.", self.row)

    def kind(self) -> str:
        if not (match := re.fullmatch(_TYPES, words(self.cells["type"]))):
            raise self.error("type", "use cap, floor, caplet, floorlet, payer or receiver")
        return match[1] or match[2]

    def choice(self, column: str, choices: dict) -> Any:
        if (text := words(self.cells[column])) not in choices:
            raise self.error(column, f"use one of {', '.join(filter(str.isalpha, choices))}")
        return choices[text]

    def notional(self) -> float:
        number = self.reader.number(self.cells["notional"], self.row) if self.headers["notional"] else (1.0, None)
        if number is None or number[1] is not None:
            raise self.error("notional", "give an amount, negative if short")
        side = self.choice("side", _SIDES)
        if number[0] < 0 and self.cells["side"] != "":
            raise self.error("notional", "with a side, give a positive amount")
        return side * number[0]

    def _years(self, column: str) -> float | None:
        cell = self.cells[column]
        return None if is_missing(cell) else self.reader.years(column, cell, self.row, self.headers[column])

    def _index(self, column: str, years: float) -> int:
        index, found = snap_to_grid(self.tenor, np.asarray(years))
        if not found:
            raise self.error(column, f"that is off the model's grid, whose nearest date is {self.tenor[index]:g} years")
        if abs(self.tenor[index] - years) > DATE_TOLERANCE:
            self.reader.note("dates within days of a tenor date moved onto it")
        return int(index)

    def dates(self, kind: str, backward: bool) -> tuple[float, float, int]:
        """The start and end on the grid, and the floating periods in a fixed one."""
        start, end, length = self._years("start"), self._years("end"), self._years("tenor")
        if start is None and kind not in ("cap", "floor"):
            raise self.error("start", "give the expiry")
        first = int(self.tenor[0] <= DATE_TOLERANCE and not backward) if start is None else self._index("start", start)
        if end is None and length is None and not kind.endswith("let"):
            raise self.error("end", "give the end date, or a tenor")
        if end is not None:
            last = self._index("end", end)
        else:
            last = first + 1 if length is None else self._index("tenor", (start or 0.0) + length)
        if not first < last < self.tenor.size or (kind.endswith("let") and last != first + 1):
            raise self.error("end", "a trade ends after it starts and on the grid, and a caplet lasts one period")
        period = (self.tenor[last] - self.tenor[first]) / (last - first)
        fixed = self._years("fixed_period")
        every = (max(1.0, period) if fixed is None else fixed) / period
        if kind in ("payer", "receiver"):
            if fixed is None:
                self.reader.note("yearly fixed legs where no fixed_period is given")
            elif every < 0.75 or abs(every - round(every)) > 0.25:
                raise self.error("fixed_period", f"give a multiple of the model's period of {period:g} years")
        return self.tenor[first], self.tenor[last], max(1, round(every))

"""Finding a table with named columns in a sheet, and accounting for every row and column beside it."""

import dataclasses
import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from levylibor_jax.files.sheets.account import listed, listed_as
from levylibor_jax.files.sheets.cells import TIME_UNITS, Reader, is_missing, words
from levylibor_jax.files.sheets.columns import Column
from levylibor_jax.files.sheets.grids import Cell, is_broken
from levylibor_jax.files.sheets.snapshots import one_snapshot
from levylibor_jax.files.sheets.times import (
    ANY_TIMES,
    EXPIRIES,
    SWAP_TENORS,
    join_unit_columns,
    stated_time_unit,
    unit_of_times,
)
from levylibor_jax.files.sheets.units import Located, is_unit, read_spreads
from levylibor_jax.support.errors import InputError

HEADER_SEARCH = 100
_UNIT_SUFFIX = re.compile(rf"( (in|%|pct|percent|bps?|per|a|decimal|[dwmy]|{'|'.join(TIME_UNITS.values())}))+$")
# The roles whose columns hold times, with the words by which a title speaks of them.
_TIME_ROLES = dict.fromkeys(("time", "date", "maturity", "start", "end"), ANY_TIMES)
_TIME_ROLES |= {"expiry": rf"{EXPIRIES}|times?", "tenor": rf"{SWAP_TENORS}|(?<!option )terms?|times?"}
_FOOTER = re.compile(
    r"(sub ?|grand )?totals?\b|sum\b|average\b|mean\b|sources?\b|notes?\b|end of\b|\d+ (rows|records)\b"
)
# What a column of a term says when the term does not apply.
_NEUTRAL = re.compile(r"|0( 0+)?( ?[a-z]*)?|no|n|false|none|spot|standard|vanilla|bullet")


class NoTable(InputError):
    """The sheet holds no table of the kind that was asked for."""


@dataclasses.dataclass(frozen=True)
class SheetTable:
    reader: Reader
    header_row: int
    headers: list[str]  # each column's words, with any unit written under them
    columns: dict[str, list[int]]  # every column that matches each role
    rows: list[int]
    # Rows among or after them that hold no record: headings of later blocks, remarks and footers.
    remarks: list[int]
    # The text that lies around the table, line by line: where a file states its conventions.
    surroundings: list[str]
    used: set[int] = dataclasses.field(default_factory=set)

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def title(self, column: int) -> str:
        return self.reader.title(self.header_row, column)

    def column(self, column: int) -> list[Located]:
        return [(row, self.reader.rows[row][column]) for row in self.rows]

    def index(self, role: str) -> int:
        """The role's column. Several must agree."""
        first, *others = self.columns[role]
        for other in others:
            if self.column(other) != self.column(first):
                raise self.disagreement(role, first, other)
        self.used.update(self.columns[role])
        return first

    def disagreement(self, role: str, *columns: int) -> InputError:
        titles = " and ".join(map(self.title, columns))
        mend = f"pick one with {self.reader.column_flag(role, self.title(columns[0]))}"
        return self.reader.error(
            f"the columns {titles} could each be the {role}, and they differ; {mend}.", self.header_row
        )

    def header(self, role: str) -> str:
        return self.headers[self.index(role)] if role in self else ""

    def cells(self, role: str, holes: bool = False) -> list[Located]:
        """A role's cells, all empty if it has no column. Only where `holes` are allowed may one be broken."""
        if role not in self:
            return [(row, "") for row in self.rows]
        cells = self.column(column := self.index(role))
        if not holes:
            self.reader.refuse_broken(role, [(row, column) for row, _ in cells])
        return cells

    def years(self, role: str) -> list[float]:
        header = self.header(role)
        return [self.reader.years(role, cell, row, header) for row, cell in self.cells(role)]

    def spreads(self, role: str) -> np.ndarray:
        return read_spreads(self.reader, role, self.cells(role), [self.header(role), *self.surroundings])

    def past_dates(self, column: int) -> list[datetime.date]:
        self.reader.refuse_broken("date", [(row, column) for row in self.rows])
        dates = [self.reader.moment(cell, row, past=True) for row, cell in self.column(column)]
        for (row, cell), date in zip(self.column(column), dates, strict=True):
            if not isinstance(date, datetime.date):
                raise self.reader.error(f"date is {cell!r}; give one such as 2025-03-14.", row)
        return dates  # type: ignore[return-value]

    def with_column(self, role: str, title: str, value: Cell) -> "SheetTable":
        """With one more, which has the same value on every row."""
        cells = dict.fromkeys(self.rows, value) | {self.header_row: title}
        self.reader.rows = [[*record, cells.get(row, "")] for row, record in enumerate(self.reader.rows)]
        columns = self.columns | {role: [len(self.headers)]}
        return dataclasses.replace(self, headers=[*self.headers, words(title)], columns=columns)

    def unused(self) -> list[int]:
        return [
            c for c in range(len(self.headers)) if c not in self.used and any(cell != "" for _, cell in self.column(c))
        ]

    def with_roles(self) -> set[int]:
        return {column for found in self.columns.values() for column in found}

    def unexplained(self) -> list[int]:
        """The filled columns that have no role, and that the user has not set aside."""
        return [column for column in self.unused() if column not in self.with_roles() | self.reader.ignored_columns]

    def doubt(self, role: str, column: int, cause: str) -> InputError:
        """For a column whose cells look like those of a role that its header does not name."""
        title = self.title(column)
        flags = f"{self.reader.column_flag(role, title)}, or {self.reader.column_flag('ignore', title)}"
        return self.reader.error(f"column {title} could {cause}; set {flags}.")

    def of_one_snapshot(self) -> "SheetTable":
        """Without the rows of other days and other currencies."""
        times = [column for role in _TIME_ROLES if role != "start" for column in self.columns.get(role, [])]
        dates = self.columns.get("date", [])
        plain_dates = [
            column for column in dates if self.headers[column] == "date" and "date" not in self.reader.picked
        ]
        others = sorted([*self.unexplained(), *plain_dates, *self.columns.get("period", [])])
        rows, used = one_snapshot(self.reader, self.header_row, self.rows, times, others, self.surroundings)
        columns = {role: found for role, found in self.columns.items() if role != "date"}
        if maturities := [column for column in dates if column not in used]:
            columns["date"] = maturities
        return dataclasses.replace(self, rows=rows, columns=columns, used=self.used | used)

    def close(self, terms: str, values: str = "$^") -> None:
        """Name each column that was not used. One whose header matches `terms`, or its cells `values`, is refused."""

        def states_a_term(header: str, cells: list[Cell]) -> bool:
            cells = [cell for cell in cells if not is_neutral(cell)]
            return bool(cells and (re.search(terms, header) or all(re.fullmatch(values, words(x)) for x in cells)))

        self.close_unless(states_a_term)

    def close_unless_numbers(self) -> None:
        self.close_unless(lambda _, cells: any(self.reader.number(cell, 0) for cell in cells))

    def close_unless(self, states_a_term: Callable[[str, list[Cell]], bool]) -> None:
        """Name each column that was not used, or refuse it by the words of its header and its filled cells."""
        reader = self.reader
        unused = self.unused()
        in_the_way = {}
        for column in (c for c in unused if c not in reader.ignored_columns):
            filled = [(row, cell) for row, cell in self.column(column) if is_broken(cell) or not is_missing(cell)]
            if filled and states_a_term(self.headers[column], [cell for _, cell in filled]):
                in_the_way[column] = next((pair for pair in filled if not is_neutral(pair[1])), filled[0])
        if in_the_way:
            first = next(iter(in_the_way))
            held = " and ".join(
                f"column {self.title(column)} holds {cell!r}" for column, (_, cell) in in_the_way.items()
            )
            raise reader.error(
                f"the {held}, which could be a term that changes the value, and is not read. Give it a role with "
                f"{reader.column_flag('ROLE', self.title(first))}, or, if it does not apply, "
                f"{reader.ignore_flag(self.header_row, *in_the_way)}.",
                in_the_way[first][0],
            )
        if unused:
            reader.ignore(listed_as("column", map(self.title, unused), 20))
        if self.remarks:
            reader.ignore(f"{listed_as('row', map(reader.sheet.row_number, self.remarks))}, with no record")
        reader.mention_hidden(self.rows)


def is_neutral(cell: Cell) -> bool:
    """Whether a cell says that a term does not apply."""
    return _NEUTRAL.fullmatch(words(cell)) is not None


def title_lines(reader: Reader, header_row: int) -> list[str]:
    """The text above a table, cell by cell, and the sheet's name."""
    return [str(cell) for row in reader.rows[:header_row] for cell in row if cell != ""] + [reader.sheet.name]


def role_of(header: str, declared: dict[str, Column], of_quotes: bool = False) -> str | None:
    """A header may end in a unit, and that of a quote may say that it is a mid."""
    text = words(header)
    texts = (text, _UNIT_SUFFIX.sub("", text), _UNIT_SUFFIX.sub("", re.sub(r"^mid | mid\b", "", text)) * of_quotes)
    return next(
        (role for role, column in declared.items() if any(re.fullmatch(column.headers, x) for x in texts)), None
    )


def _roles_in(reader: Reader, row: list[Cell], declared: dict[str, Column]) -> dict[str, list[int]]:
    picked = {role: reader.column_named(title, row) for role, title in reader.picked.items() if role in declared}
    taken = {*picked.values(), *(reader.column_named(title, row) for title in reader.unwanted)}
    # Of tables side by side, the user has picked one.
    twins = {row[column] for column in picked.values() if column is not None}
    taken |= {column for column, cell in enumerate(row) if cell in twins}
    columns: dict[str, list[int]] = {role: [column] for role, column in picked.items() if column is not None}
    for index, cell in enumerate(row):
        if isinstance(cell, str) and cell and index not in taken:
            role = role_of(cell, declared, of_quotes=reader.what != "trades")
            if role is not None and role not in picked:
                columns.setdefault(role, []).append(index)
    return columns


def is_footer(row: list[Cell]) -> bool:
    return bool(_FOOTER.match(words(next((cell for cell in row if cell != ""), ""))))


def is_units_row(cells: Sequence[Cell]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return bool(filled) and all(map(is_unit, filled))


def _is_a_record(reader: Reader, row: int, columns: dict[str, list[int]]) -> bool:
    """Its words, such as OIS, may be headers too. But then they stand beside numbers, under a row as wide."""
    cells = reader.rows[row]
    has_numbers = any(isinstance(cell, float) or re.fullmatch(r"-?\d*[.,]\d+%?", str(cell)) for cell in cells)
    above = reader.rows[row - 1] if row else []
    return bool(columns) and has_numbers and sum(x != "" for x in above) >= sum(x != "" for x in cells) > 2


def _stands_over_the_header(reader: Reader, row: int) -> bool:
    """Columns that were picked by their letters are found on any row, such as that of the tables' names."""
    below = reader.rows[row + 1 : row + 2]
    picked = [reader.column_named(title, reader.rows[row]) for title in reader.picked.values()]
    are_letters = all(re.fullmatch("[A-Z]{1,2}", title) for title in reader.picked.values())
    if len(picked) < 2 or None in picked or not are_letters or not below or is_units_row(below[0]):
        return False
    return all(re.fullmatch(r"[^\W\d]\D*", str(below[0][column or 0])) for column in picked)


def find_table(
    reader: Reader,
    declared: dict[str, Column],
    required: list[tuple[str, ...]],
    is_record: Callable[[list[Cell], dict[str, list[int]]], bool] | None = None,
) -> SheetTable:
    """The table under the first row that names, for each tuple of `required`, one of its roles.

    A row that `is_record` is kept whatever it starts with.
    """
    closest: tuple[list, int | None] = (required, None)
    widths = [width for cells in reader.rows[:HEADER_SEARCH] if (width := sum(cell != "" for cell in cells))]
    is_one_column = max(widths, default=1) == 1
    for row, cells in enumerate(reader.rows[:HEADER_SEARCH]):
        columns = _roles_in(reader, cells, declared)
        missing = [roles for roles in required if not any(role in columns for role in roles)]
        is_header = sum(cell != "" for cell in cells) > 1 and not _is_a_record(reader, row, columns)
        is_header = is_header and not _stands_over_the_header(reader, row)
        if is_header and not missing:
            return _table_at(reader, row, columns, declared, is_record)
        if (is_header or is_one_column) and 0 < len(missing) < len(closest[0]) + (is_header and closest[1] is None):
            closest = (missing, row)
    if widths and widths[-1] > 1 and max(widths[:-1], default=1) == 1:
        raise NoTable(f"{reader.sheet.source}: there are no rows under the header; add some.")
    wanted = "; ".join(" or ".join(roles) for roles in closest[0]).replace("_", " ")
    found = (
        "" if closest[1] is None else f" The header has: {listed((c for c in reader.rows[closest[1]] if c != ''), 20)}."
    )
    flag = reader.column_flag((closest[0] or required)[0][0], "HEADER")
    raise NoTable(f"{reader.sheet.source}: a column is missing: {wanted}. Add it, or name it with {flag}.{found}")


def _table_at(
    reader: Reader, top: int, columns: dict[str, list[int]], declared: dict[str, Column], is_record: Callable | None
) -> SheetTable:
    header = reader.rows[top]
    first = top + 1
    for role, title in reader.picked.items():
        if role not in columns:
            cause = (
                f"there is no column {title!r}"
                if role in declared
                else f"{role!r} is no role; use {', '.join(declared)}"
            )
            raise reader.error(f"{cause}.", top)
    reader.ignored_columns = {reader.column_named(title, header) for title in reader.unwanted}
    headers = [words(cell) for cell in header]
    if first < len(reader.rows) and is_units_row(reader.rows[first]):
        headers = [f"{name} {words(unit)}".strip() for name, unit in zip(headers, reader.rows[first], strict=True)]
        first += 1
    rows, remarks = _body(reader, top, first, columns, is_record)
    times = {column: subject for role, subject in _TIME_ROLES.items() for column in columns.get(role, [])}
    join_unit_columns(reader, top, rows, list(times))
    # A heading with nothing under it belongs to some other table, or yields to a column that is filled.
    empty = {c for found in columns.values() for c in found if all(reader.rows[row][c] == "" for row in rows)}
    columns = {role: [c for c in found if c not in empty] or found[:1] for role, found in columns.items()}
    lines = _surroundings(reader, top, columns, rows, remarks)
    reader.find_valuation_date(lines)
    for column, subject in times.items():
        cells = [reader.rows[row][column] for row in rows]
        headers[column] = unit_of_times(reader, cells, headers[column], stated_time_unit(lines, subject))
    return SheetTable(reader, top, headers, columns, rows, remarks, lines)


def _surroundings(
    reader: Reader, top: int, columns: dict[str, list[int]], rows: list[int], remarks: list[int]
) -> list[str]:
    header = reader.rows[top]
    named = (column for found in columns.values() for column in found)
    last = max((column for column in named if any(reader.rows[row][column] != "" for row in rows)), default=0)
    gap = next((column for column in range(last, len(header)) if header[column] == ""), len(header))
    beside = [reader.rows[row][gap:] for row in (top, *rows[:HEADER_SEARCH])]
    lines: list[Any] = [*reader.rows[:top], *(reader.rows[row] for row in remarks), *beside, [reader.sheet.name]]
    return [line for cells in lines if (line := " ".join(str(cell) for cell in cells if cell != ""))]


def _body(
    reader: Reader, top: int, first: int, columns: dict[str, list[int]], is_record: Callable | None
) -> tuple[list[int], list[int]]:
    header = reader.rows[top]
    used = [column for found in columns.values() for column in found]
    width = max(index for index, cell in enumerate(header) if cell != "") + 1
    rows: list[int] = []
    remarks = []
    after_gap = False
    for row in range(first, len(reader.rows)):
        cells = reader.rows[row]
        filled = [cells[column] for column in used if cells[column] != ""]
        repeats_header = all(cells[column] in ("", header[column]) for column in used)
        if not filled or repeats_header:
            remarks += [row] if any(cell != "" for cell in cells) and cells != header else []
            after_gap = bool(rows)
            continue
        if not (is_record and is_record(cells, columns)):
            # Text with no digit is a remark; inside the table it is left to raise its own error.
            remark = all(
                isinstance(cell, str) and not re.search(r"\d", cell) and not is_broken(cell) for cell in filled
            )
            at_edge = (
                after_gap
                or not rows
                or not any(cell != "" for later in reader.rows[row + 1 : row + 2] for cell in later)
            )
            footer = is_footer(cells) and (is_record is not None or len(used) <= 3 or len(filled) < len(used) - 1)
            if footer or (remark and at_edge and (rows or len(filled) == 1)):
                remarks.append(row)
                continue
        if "commas" in reader.sheet.form and any(
            re.fullmatch(r"[\d.]+%?", str(cell)) for cell in cells[width : width + 1]
        ):
            raise reader.error("it has more fields than the header; quote any number that holds a comma.", row)
        rows.append(row)
        after_gap = False
    if not rows:
        raise reader.error("there are no rows under the header; add some.", top)
    return rows, remarks

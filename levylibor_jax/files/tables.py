"""Finding a table with named columns in a sheet, and choosing the sheet of a workbook."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, TypeVar

from levylibor_jax.files.cells import Reader, words
from levylibor_jax.files.sheets import Cell, open_sheets
from levylibor_jax.files.units import Located
from levylibor_jax.support.errors import InputError

Explain = Callable[[str], Any] | None
Result = TypeVar("Result")

HEADER_SEARCH = 100
_UNIT_SUFFIX = re.compile(r"( (in|%|pct|percent|bps?|per|a|day|decimal|y|yrs?|years?|months?|days))+$")
_FOOTER = re.compile(
    r"(sub ?|grand )?totals?\b|sum\b|average\b|mean\b|sources?\b|notes?\b|end of\b|\d+ (rows|records)\b"
)


class NoTable(InputError):
    """The sheet holds no table of the kind that was asked for."""


@dataclasses.dataclass(frozen=True)
class Table:
    reader: Reader
    header_row: int
    columns: dict[str, list[int]]  # every column that matches each name
    rows: list[int]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def header(self, name: str) -> str:
        return words(self.reader.rows[self.header_row][self.index(name)])

    def index(self, name: str) -> int:
        if len(found := self.columns[name]) > 1:
            titles = " and ".join(repr(self.reader.rows[self.header_row][column]) for column in found)
            raise self.reader.error(
                f"the columns {titles} could each be the {name}; rename or remove one.", self.header_row
            )
        return found[0]

    def cells(self, name: str) -> list[Located]:
        """A column's cells, all empty if there is no such column."""
        if name not in self:
            return [(row, "") for row in self.rows]
        column = self.index(name)
        self.reader.note(f"{name} from column {self.reader.rows[self.header_row][column]!r}")
        return [(row, self.reader.rows[row][column]) for row in self.rows]

    def years(self, name: str) -> list[float]:
        header = self.header(name)
        return [self.reader.years(name, cell, row, header) for row, cell in self.cells(name)]


def title_lines(reader: Reader, header_row: int) -> list[str]:
    """The words above a table, and the sheet's name."""
    return [words(cell) for row in reader.rows[:header_row] for cell in row if cell != ""] + [words(reader.sheet.name)]


def names_in(row: list[Cell], patterns: dict[str, str]) -> dict[str, list[int]]:
    columns: dict[str, list[int]] = {}
    for index, cell in enumerate(row):
        text = _UNIT_SUFFIX.sub("", words(cell)) if isinstance(cell, str) and cell else ""
        if name := next((name for name, pattern in patterns.items() if re.fullmatch(pattern, text)), None):
            columns.setdefault(name, []).append(index)
    return columns


def is_footer(row: list[Cell]) -> bool:
    return bool(_FOOTER.match(words(next((cell for cell in row if cell != ""), ""))))


def find_table(reader: Reader, patterns: dict[str, str], required: list[tuple[str, ...]]) -> Table:
    """The table under the first row that names, for each tuple of `required`, one of its columns."""
    closest: tuple[list, int | None] = (required, None)
    for row, cells in enumerate(reader.rows[:HEADER_SEARCH]):
        columns = names_in(cells, patterns)
        missing = [names for names in required if not any(name in columns for name in names)]
        if not missing:
            reader.note(f"a table with its header on row {row + 1}")
            reader.find_valuation_date(row)
            return Table(reader, row, columns, _body(reader, row, [c for found in columns.values() for c in found]))
        if len(missing) < len(closest[0]):
            closest = (missing, row)
    wanted = "; ".join(" or ".join(names) for names in closest[0])
    found = (
        ""
        if closest[1] is None
        else f" The header has: {', '.join(str(c) for c in reader.rows[closest[1]] if c != '')}."
    )
    raise NoTable(f"{reader.sheet.source}: a column is missing: {wanted}. Add it, or name it in a header row.{found}")


def _body(reader: Reader, header_row: int, used: list[int]) -> list[int]:
    rows: list[int] = []
    header, after_gap = reader.rows[header_row], False
    width = max(index for index, cell in enumerate(header) if cell != "") + 1
    for row in range(header_row + 1, len(reader.rows)):
        cells = reader.rows[row]
        filled = [cells[column] for column in used if cells[column] != ""]
        if not filled or cells == header:
            after_gap = bool(rows)
            continue
        # Text with no digit is a remark or a row of units; inside the table it is left to raise its own error.
        remark = not any(not isinstance(cell, str) or re.search(r"\d", cell) for cell in filled)
        at_edge = (
            after_gap or not rows or not any(cell != "" for later in reader.rows[row + 1 : row + 2] for cell in later)
        )
        # Where there are many columns, a full row that starts with "Total" is a trade of that name.
        footer = is_footer(cells) and (len(used) <= 3 or len(filled) < len(used) - 1)
        if footer or (remark and at_edge and (rows or len(filled) == 1)):
            reader.note(f"row {row + 1} ignored")
            continue
        if "commas" in reader.sheet.form and any(re.fullmatch(r"[\d.]+%?", str(cell)) for cell in cells[width:]):
            raise reader.error("it has more fields than the header; quote any number that holds a comma.", row)
        rows.append(row)
        after_gap = False
    if not rows:
        raise reader.error("there are no rows under the header; add some.", header_row)
    return rows


def read_one_sheet(
    source: Any,
    what: str,
    read: Callable[[Reader], Result],
    explain: Explain,
    sheet: str | None,
    encoding: str | None,
    **conventions: Any,
) -> Result:
    """Read the chosen sheet, or else the only one that can be read as `what`, and say how."""
    sheets = open_sheets(source, sheet, encoding)
    results, errors = [], []
    for candidate in sheets:
        reader = Reader(candidate, **conventions)
        try:
            results.append((reader, read(reader)))
        except InputError as error:
            errors.append((candidate.name, error))
    near_misses = [(name, error) for name, error in errors if not isinstance(error, NoTable)]
    if not results and (len(sheets) == 1 or len(near_misses) == 1):
        _, cause = (near_misses or errors)[0]
        named = str(cause).startswith(sheets[0].source.split(" [")[0])
        raise cause if named else InputError(f"{sheets[0].source}: {cause}")
    if len(results) != 1:
        names = [reader.sheet.name for reader, _ in results] or [each.name for each in sheets]
        state = f"several sheets hold {what}" if results else f"no sheet reads as {what} by itself"
        raise InputError(f"{source}: {state}; choose one of {', '.join(names)} with --{what}-sheet.")
    reader, result = results[0]
    for name, _ in near_misses:
        reader.note(f"sheet {name} passed over (choose it with --{what}-sheet)")
    if explain is not None:
        explain(f"Read {what} from {reader.sheet.source}: {'; '.join(reader.notes)}.")
    return result

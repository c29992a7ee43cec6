"""Finding a matrix of vols: times down the side, and strikes or swap tenors along the top."""

import dataclasses
import re
from collections.abc import Callable

from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.cells import Reader, is_missing, words
from levylibor_jax.files.sheets.grids import Cell, column_letters, is_broken
from levylibor_jax.files.sheets.snapshots import one_snapshot
from levylibor_jax.files.sheets.tables import HEADER_SEARCH, is_footer, is_units_row
from levylibor_jax.files.sheets.times import join_unit_columns

_TIME_HEADER = re.compile(r"\b(maturit|expir|term|tenor|option|swap|cap)")
_STRIKE_HEADER = re.compile(r"stk|(atm )?(strike|fwd|forward|rate)( %)?")
_INDEX_HEADER = re.compile(r"index( tenor| period)?|(caplet )?period|freq(uency)?")
_TERM_HEADER = re.compile(r"\b(shift|displacement|weight|unit|vol type|day ?count|offset)\b")


@dataclasses.dataclass(frozen=True)
class Matrix:
    header_row: int
    label_columns: list[int]
    value_columns: list[int]
    rows: list[int]
    units_row: int | None
    period_column: int | None
    snapshot_columns: set[int]


def find_matrix(reader: Reader, is_heading: Callable[[Cell, int], bool]) -> Matrix | None:
    """The first block whose header cells satisfy `is_heading`, with a column of times beside them."""
    for row, cells in enumerate(reader.rows[:HEADER_SEARCH]):
        unwanted = {reader.column_named(title, cells) for title in reader.unwanted}
        values = [c for c, cell in enumerate(cells) if c and cell != "" and c not in unwanted and is_heading(cell, row)]
        following = [r for r in range(row + 1, min(row + 12, len(reader.rows))) if any(c != "" for c in reader.rows[r])]
        if not values or not following or (len(values) == 1 and not words(cells[values[0]]).startswith("atm")):
            continue
        units_row = following.pop(0) if len(following) > 1 and is_units_row(reader.rows[following[0]]) else None
        period = next((c for c, cell in enumerate(cells) if _INDEX_HEADER.fullmatch(words(cell))), None)
        trailing = [
            c for c in range(values[-1] + 1, len(cells)) if _TIME_HEADER.search(words(cells[c])) and c != period
        ]
        if trailing and cells[0] != "" and is_heading(cells[0], row):
            values = [0, *values]
            labels = trailing[:2]
        else:
            labels = _label_columns(
                reader, row, following[0], [c for c in range(values[0]) if c != period and c not in unwanted]
            )
        if labels and (rows := _body(reader, row, following[0], labels, values)):
            reader.ignored_columns = unwanted
            join_unit_columns(reader, row, rows, labels)
            others = [c for c in range(len(cells)) if c not in (*labels, *values, period)]
            rows, used = one_snapshot(reader, row, rows, labels, others, [])
            return Matrix(row, labels, values, rows, units_row, period, used)
    return None


def account_for(reader: Reader, matrix: Matrix, labels: list[int]) -> list[int]:
    """Name or refuse what lies beside and under a matrix. Returns the rows under it that hold anything."""
    top, values = matrix.header_row, matrix.value_columns
    header = reader.rows[top]
    used = {*labels, *values, matrix.period_column, *matrix.snapshot_columns}
    headings: dict[object, int] = {}
    for column in values:
        first = headings.setdefault(reader.number(header[column], top) or header[column], column)
        if first != column:
            twice = (
                f"the heading {header[column]!r} appears twice, in {column_letters(first)} and {column_letters(column)}"
            )
            raise reader.error(f"{twice}; correct one, or keep one block of the sheet.", top)
    unused = [c for c in range(len(header)) if c not in used and any(reader.rows[r][c] != "" for r in matrix.rows)]
    for column in (c for c in unused if c not in reader.ignored_columns):
        numeric = all(
            reader.number(reader.rows[r][column], r) or is_missing(reader.rows[r][column]) for r in matrix.rows
        )
        amid = values[0] < column < values[-1] and (
            re.search(r"\d", str(header[column])) or (header[column] == "" and numeric)
        )
        if amid or is_broken(header[column]):
            raise reader.error(
                f"the heading {header[column]!r} of column {column_letters(column)} cannot be read; "
                "write it like the others.",
                top,
            )
        if _TERM_HEADER.search(words(header[column])):
            flag = reader.ignore_flag(top, column)
            raise reader.error(
                f"a matrix cannot hold a column {header[column]!r}; use a long table, or flags with {flag}.", top
            )
    if unused:
        reader.ignore("columns " + listed(repr(header[c]) if header[c] != "" else column_letters(c) for c in unused))
    below = [r for r in range(matrix.rows[-1] + 1, len(reader.rows)) if any(cell != "" for cell in reader.rows[r])]
    if below:
        reader.ignore(f"rows from {below[0] + 1} on")
    reader.mention_hidden(matrix.rows)
    return below


def _label_columns(reader: Reader, header_row: int, first_row: int, candidates: list[int]) -> list[int]:
    """The columns of times: those with a header that says so, else those with labels, else the first."""
    header, cells = reader.rows[header_row], reader.rows[first_row]
    timed = [
        column
        for column in candidates
        if (reader.moment(cells[column], first_row) is not None or is_broken(cells[column]))
        and reader.moment(header[column], header_row) is None
        and not _STRIKE_HEADER.fullmatch(words(header[column]))
    ]
    named = [column for column in timed if _TIME_HEADER.search(words(header[column]))]
    labelled = [c for c in timed if isinstance(reader.moment(cells[c], first_row), str)]
    return named[:2] or labelled[:2] or timed[:1]


def _body(reader: Reader, header_row: int, first_row: int, labels: list[int], values: list[int]) -> list[int]:
    rows: list[int] = []
    seen = set()
    after_gap = False
    for row in range(first_row, len(reader.rows)):
        cells = reader.rows[row]
        if all(cells[column] == "" for column in labels + values) or cells == reader.rows[header_row]:
            after_gap = bool(rows)
            continue
        label = tuple(reader.moment(cells[column], row) for column in labels)
        numbers = sum(reader.number(cells[column], row) is not None for column in values)
        text = sum(not is_missing(cells[column]) for column in values) - numbers
        # Inside the block a bad label is left to raise its own error.
        mistyped = numbers > text and any(re.search(r"\d|#", str(cells[column])) for column in labels)
        foreign = None in label and ((after_gap and not mistyped) or not numbers or is_footer(cells))
        if foreign or (after_gap and (label in seen or text > numbers)):
            break
        rows.append(row)
        seen.add(label)
        after_gap = False
    return rows

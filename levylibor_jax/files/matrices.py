"""Finding a matrix of vols: times down the side, and strikes or swap tenors along the top."""

import dataclasses
import re
from collections.abc import Callable

from levylibor_jax.files.cells import Reader, is_missing, words
from levylibor_jax.files.sheets import Cell
from levylibor_jax.files.tables import HEADER_SEARCH, is_footer

_TIME_HEADER = re.compile(r"\b(maturit|expir|term|tenor|option|swap|cap)")
_STRIKE_HEADER = re.compile(r"stk|(atm )?(strike|fwd|forward|rate)( %)?")


@dataclasses.dataclass(frozen=True)
class Matrix:
    header_row: int
    label_columns: list[int]
    value_columns: list[int]
    rows: list[int]


def find_matrix(reader: Reader, is_heading: Callable[[Cell, int], bool]) -> Matrix | None:
    """The first block whose header cells satisfy `is_heading`, with a column of times beside them."""
    for row, cells in enumerate(reader.rows[:HEADER_SEARCH]):
        values = [column for column, cell in enumerate(cells) if column and cell != "" and is_heading(cell, row)]
        following = [r for r in range(row + 1, min(row + 12, len(reader.rows))) if any(c != "" for c in reader.rows[r])]
        if not values or not following or (len(values) == 1 and words(cells[values[0]]) != "atm"):
            continue
        trailing = [c for c in range(values[-1] + 1, len(cells)) if _TIME_HEADER.search(words(cells[c]))]
        if trailing and cells[0] != "" and is_heading(cells[0], row):
            values, labels = [0, *values], trailing[:2]
        else:
            labels = _label_columns(reader, row, following, values[0])
        if labels and (rows := _body(reader, row, labels, values)):
            ignored = [
                c for c in range(len(cells)) if c not in labels + values and any(reader.rows[r][c] != "" for r in rows)
            ]
            for column in ignored:
                if cells[column] != "" and values[0] < column < values[-1] and re.search(r"\d", str(cells[column])):
                    raise reader.error(f"the heading {cells[column]!r} cannot be read; write it like the others.", row)
                reader.note(f"column {column + 1}{f' ({cells[column]})' if cells[column] != '' else ''} ignored")
            reader.note(f"a matrix of {len(rows)} rows and {len(values)} columns with its header on row {row + 1}")
            reader.find_valuation_date(row)
            return Matrix(row, labels, values, rows)
    return None


def _label_columns(reader: Reader, header_row: int, following: list[int], before: int) -> list[int]:
    """The columns of times: those with a header that says so, else those with labels, else the first."""
    header = reader.rows[header_row]
    timed = [
        column
        for column in range(before)
        if reader.moment(reader.rows[following[0]][column], following[0]) is not None
        and reader.moment(header[column], header_row) is None
        and not _STRIKE_HEADER.fullmatch(words(header[column]))
    ]
    named = [column for column in timed if _TIME_HEADER.search(words(header[column]))]
    labelled = [c for c in timed if isinstance(reader.moment(reader.rows[following[0]][c], following[0]), str)]
    return named[:2] or labelled[:1] or timed[:1]


def _body(reader: Reader, header_row: int, labels: list[int], values: list[int]) -> list[int]:
    rows: list[int] = []
    seen, after_gap = set(), False
    for row in range(header_row + 1, len(reader.rows)):
        cells = reader.rows[row]
        if all(cells[column] == "" for column in labels + values) or cells == reader.rows[header_row]:
            after_gap = bool(rows)
            continue
        label = tuple(reader.moment(cells[column], row) for column in labels)
        numbers = sum(reader.number(cells[column], row) is not None for column in values)
        text = sum(not is_missing(cells[column]) for column in values) - numbers
        # Inside the block a bad label is left to raise its own error.
        foreign = None in label and (after_gap or not numbers or is_footer(cells))
        if foreign or (after_gap and (label in seen or text > numbers)):
            reader.note(f"rows from {row + 1} on ignored")
            break
        rows.append(row)
        seen.add(label)
        after_gap = False
    return rows

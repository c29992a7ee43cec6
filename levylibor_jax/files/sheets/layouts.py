"""Sheets that are laid out otherwise, as one long table or as several."""

import re

from levylibor_jax.dates.labels import label_parts
from levylibor_jax.files.sheets.cells import Reader
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.snapshots import days_in
from levylibor_jax.files.sheets.tables import HEADER_SEARCH


def _label_columns(cells: list[Cell]) -> list[int]:
    return [column for column, cell in enumerate(cells) if isinstance(cell, str) and label_parts(cell)]


def _is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or re.fullmatch(r"[-+]?[\d.,]+ ?(%|bps?)?", str(cell)) is not None


def _heads_values(reader: Reader, row: int) -> bool:
    """Whether it has two or more different tenors along it and no number, over a row that has none there."""
    cells = reader.rows[row]
    columns = _label_columns(cells)
    if len({cells[column] for column in columns}) < 2 or any(map(_is_number, cells)):
        return False
    below = next((later for later in reader.rows[row + 1 : row + HEADER_SEARCH] if any(x != "" for x in later)), None)
    return below is not None and not set(columns[1:]) & set(_label_columns(below))


def _row_of_labels(reader: Reader) -> int | None:
    return next((row for row in range(min(len(reader.rows), HEADER_SEARCH)) if _heads_values(reader, row)), None)


def with_tenors_down(reader: Reader) -> Reader | None:
    """Turn round a sheet with tenors along the top, and dates or kinds of value down the side. None for any other."""
    if (top := _row_of_labels(reader)) is None:
        return None
    header = reader.rows[top]
    side = _label_columns(header)[0]
    tenors = [column for column in range(side, len(header)) if re.search(r"\d|^o/?n$", str(header[column]), re.I)]
    body = [row for row in range(top + 1, len(reader.rows)) if any(reader.rows[row][c] != "" for c in tenors)]
    names = [" ".join(map(str, reader.rows[row][:side])) for row in body]
    are_dated = all(
        any(days_in(reader, cell, row, may_be_a_number=True) for cell in reader.rows[row][:side]) for row in body[:1]
    )
    are_named = all(re.search(r"[^\W\d]{2}", name) and not re.search(r"\d\d", name) for name in names)
    if not body or not (are_dated or are_named):
        return None
    reader.note("tenors along the top")
    if are_named:
        table: list[list[Cell]] = [["tenor", *names]]
        table += [[header[column], *(reader.rows[row][column] for row in body)] for column in tenors]
        return reader.laid_out([*reader.rows[:top], *table], [*range(top), *[top] * len(table)])
    others = [column for column in range(len(header)) if column not in tenors]
    places = [(row, column) for row in body for column in tenors if reader.rows[row][column] != ""]
    table = [[*(header[column] or "date" * (column == 0) for column in others), "tenor", "rate"]]
    table += [
        [*(reader.rows[row][c] for c in others), header[column], reader.rows[row][column]] for row, column in places
    ]
    return reader.laid_out([*reader.rows[:top], *table], [*range(top + 1), *(row for row, _ in places)])


def stacked_blocks(reader: Reader, subject: re.Pattern) -> list[Reader]:
    """Matrices under one another, if each later one has a title or a corner in which the `subject` is found.

    The titles above the first hold for all, but for those that name its own subject.
    """
    if (first := _row_of_labels(reader)) is None:
        return [reader]
    rows = reader.rows

    def is_title(row: int) -> bool:
        has_values = any(map(_is_number, rows[row][1:])) or _label_columns(rows[row][:1])
        return not has_values and row not in headers

    def names_subject(row: int) -> bool:
        return any(subject.search(str(cell)) for cell in rows[row])

    headers = [row for row in range(first, len(rows)) if _heads_values(reader, row)]
    starts = [next(row + 1 for row in reversed(range(top)) if not is_title(row)) for top in headers[1:]]
    later = zip(starts, headers[1:], strict=True)
    if not any(any(map(names_subject, range(start, top + 1))) for start, top in later):
        return [reader]
    shared = [row for row in range(first) if not names_subject(row)]
    blocks = [list(range(start, end)) for start, end in zip([0, *starts], [*starts, len(rows)], strict=True)]
    kept = [blocks[0], *(shared + block for block in blocks[1:])]
    return [reader.laid_out([rows[row] for row in block], block) for block in kept]

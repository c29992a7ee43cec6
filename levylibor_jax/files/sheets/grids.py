"""A sheet as a grid of cells."""

import dataclasses
import datetime
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from levylibor_jax.support.limits import MAX_CELLS, check_size

# An empty cell is "", and text has been trimmed. A spreadsheet's error is its text, such as #REF!.
Cell = str | float | datetime.date

NO_SAVED_VALUE = "#UNSAVED FORMULA!"
KEEP_LESS = "keep only what is needed"
_BROKEN = re.compile(r"#(n/?a\b.*|[a-z][a-z/0 _]*[!?]|#+|getting_data)|err:\d+", re.I)
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\ufeff": None, "\u200b": None, "\x1a": None})


@dataclasses.dataclass(frozen=True)
class Sheet:
    source: str  # for messages
    name: str  # of a workbook's sheet, else ""
    rows: list[list[Cell]]
    form: str  # how it was decoded
    hidden: bool = False
    hidden_rows: tuple[int, ...] = ()
    origins: Sequence[int] | None = None  # if it has been laid out anew: the row of the file behind each of its own

    def row_number(self, row: int) -> int:
        return 1 + (row if self.origins is None else self.origins[row])

    def where(self, row: int) -> str:
        return f"{self.source}, row {self.row_number(row)}"


def is_broken(cell: Cell) -> bool:
    return isinstance(cell, str) and cell[:1] in ("#", "E") and bool(_BROKEN.fullmatch(cell))


def column_letters(column: int) -> str:
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def as_cell(value: Any) -> Cell:
    if isinstance(value, str):
        return (value if value.isascii() else unicodedata.normalize("NFC", value)).translate(_TIDY).strip()
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return str(value)


def sheet_of(source: str, name: str, rows: list, form: str, **more: Any) -> Sheet:
    width = max(map(len, rows), default=0)
    check_size(f"cells in {source}", width * len(rows), MAX_CELLS, KEEP_LESS)
    return Sheet(source, name, [[*map(as_cell, row), *[""] * (width - len(row))] for row in rows], form, **more)

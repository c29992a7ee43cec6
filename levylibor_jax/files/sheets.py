"""Any tabular source as grids of cells: text files, workbooks and data frames."""

import codecs
import csv
import dataclasses
import datetime
import io
import math
import os
import re
import unicodedata
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import python_calamine

from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_CELLS, MAX_FILE_BYTES, check_size

# An empty cell is "", and text has been trimmed.
Cell = str | float | datetime.date

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"))
_MARKS += ((codecs.BOM_UTF16_BE, "utf-16"), (codecs.BOM_UTF8, "utf-8-sig"))  # type: ignore[assignment]
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\ufeff": None, "\u200b": None, "\x1a": None})


@dataclasses.dataclass(frozen=True)
class Sheet:
    source: str  # for messages
    name: str  # of a workbook's sheet, else ""
    rows: list[list[Cell]]
    form: str  # how it was decoded

    def where(self, row: int) -> str:
        return f"{self.source}, row {row + 1}"


def read_bytes(path: Path) -> bytes:
    try:
        check_size(f"bytes in {path}", path.stat().st_size, MAX_FILE_BYTES, "keep only what is needed")
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}; check the path.") from None
    check_size(f"bytes in {path}", len(data), MAX_FILE_BYTES, "keep only what is needed")
    return data


def open_sheets(source: Any, sheet: str | None = None, encoding: str | None = None) -> list[Sheet]:
    """The one grid of a text file or data frame, or a workbook's chosen sheet, or all its sheets."""
    if hasattr(source, "columns") and hasattr(source, "reset_index"):
        return [_from_frame(source)]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source is a {type(source).__name__}; give a file path or a pandas data frame.")
    data = read_bytes(Path(source))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(str(source), data, sheet)
    if sheet is not None:
        raise InputError(f"{source} is a text file and has no sheet {sheet!r}; drop the option.")
    return [_from_text(str(source), data, encoding)]


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return (value if value.isascii() else unicodedata.normalize("NFC", value)).translate(_TIDY).strip()
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return str(value)


def _sheet(source: str, name: str, rows: list, form: str) -> Sheet:
    width = max(map(len, rows), default=0)
    check_size(f"cells in {source}", width * len(rows), MAX_CELLS, "keep only what is needed")
    return Sheet(source, name, [[*map(_cell, row), *[""] * (width - len(row))] for row in rows], form)


def _from_frame(frame: Any) -> Sheet:
    check_size("cells in the data frame", frame.size, MAX_CELLS, "keep only what is needed")
    names = [str(name) for name in frame.columns.names if name is not None]
    # An unnamed index holds labels if the columns are strikes or tenors, and row numbers otherwise.
    numbered = frame.index.dtype.kind == "i" and any(
        re.match(r"(?!ATM|STK)[^\W\d]", str(c), re.I) for c in frame.columns
    )
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    elif not numbered and not (frame.index.dtype.kind == "i" and frame.index[:1].tolist() == [0]):
        frame = frame.reset_index(names="")
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    return _sheet(
        "the data frame", " ".join(names), [header, *frame.astype(object).to_numpy().tolist()], "a data frame"
    )


def _from_workbook(source: str, data: bytes, chosen: str | None) -> list[Sheet]:
    try:
        if data.startswith(b"PK"):
            unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            check_size(f"unpacked bytes in {source}", unpacked, 5 * MAX_FILE_BYTES, "keep only the sheets needed")
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [name for name in book.sheet_names if chosen is None or name.strip().lower() == chosen.strip().lower()]
        if not names:
            raise InputError(f"{source} has no sheet {chosen!r}; its sheets are {', '.join(book.sheet_names)}.")
        sheets = []
        for name in names:
            grid = book.get_sheet_by_name(name)
            last_row, last_column = grid.end or (0, 0)
            check_size(f"cells in {source}", (last_row + 1) * (last_column + 1), MAX_CELLS, "keep only what is needed")
            rows = grid.to_python(skip_empty_area=False) if grid.end else []
            sheets.append(_sheet(f"{source} [{name}]", name, rows, "a workbook sheet"))
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{source} cannot be opened as a workbook ({error}); save it again, or as CSV.") from None
    return sheets


def _decode(source: str, data: bytes, encoding: str | None) -> tuple[str, str]:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2000]:
        encoding = "utf-16-le" if data[1:2000:2].count(0) > data[:2000:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), encoding or "utf-8"
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"{source} is not {encoding} text ({error}); set --encoding.") from None
    # Short Western text fits many code pages, so the commonest goes first unless whole words are foreign.
    guess = charset_normalizer.from_bytes(data[:200_000]).best() if re.search(rb"[\x80-\xff]{3}", data) else None
    encoding = guess.encoding if guess else "cp1252"
    return data.decode(encoding, errors="replace"), f"{encoding} (a guess; set --encoding if names look wrong)"


def _separator(lines: list[str]) -> str | None:
    """The separator that splits the most lines into one same number of fields. Commas lose a tie."""

    def agreement(separator: str) -> int:
        widths = Counter(len(next(csv.reader([line], delimiter=separator), [])) for line in lines)
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    return next(separator for separator, score in scores.items() if score >= 0.7 * best) if best else None


def _from_text(source: str, data: bytes, encoding: str | None) -> Sheet:
    text, encoding = _decode(source, data, encoding)
    check_size(
        f"lines in {source}", max(text.count("\n"), text.count("\r")), MAX_CELLS // 4, "keep only what is needed"
    )
    if "\0" in text:
        raise InputError(f"{source} is not a table of text or a workbook; save it as CSV or xlsx.")
    text = re.sub(r"\r+\n?", "\n", text)
    try:
        declared = re.match(r"\ufeff?sep=(.)\n", text, re.I)
        separator = declared[1] if declared else _separator([x for x in text[:100_000].split("\n") if x.strip()][:300])
        if separator is None:
            rows = [line.split() for line in text.split("\n")]
        else:
            check_size(f"cells in {source}", text.count(separator), MAX_CELLS, "keep only what is needed")
            body = "\n" + text[declared.end() :] if declared else text
            rows = list(csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=separator != " "))
    except csv.Error as error:
        raise InputError(f"{source} is not valid CSV ({error}); look for an unclosed quote.") from None
    rows = [[] if row and row[0].startswith("#") and not any(row[1:]) else row for row in rows]
    return _sheet(source, "", rows, f"{encoding} text separated by {_SEPARATORS.get(separator or '', 'spaces')}")

"""Any tabular source as grids of cells: text files, workbooks and data frames."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import charset_normalizer

from levylibor_jax.files.sheets.grids import KEEP_LESS, Sheet, is_broken, sheet_of
from levylibor_jax.files.sheets.workbooks import workbook_sheets
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_CELLS, MAX_FILE_BYTES, MAX_ROWS, check_size

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"))
_MARKS += ((codecs.BOM_UTF16_BE, "utf-16"), (codecs.BOM_UTF8, "utf-8-sig"))  # type: ignore[assignment]
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_OTHER_FORMATS = {
    "a PDF": rb"%PDF-",
    "a Parquet file": rb"PAR1\x15",
    "a gzip archive": rb"\x1f\x8b",
    "an HTML or XML page": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
    "a JSON document": rb'\s*(\[\s*)?\{\s*"',
}


def read_bytes(path: Path) -> bytes:
    try:
        check_size(f"bytes in {path}", path.stat().st_size, MAX_FILE_BYTES, KEEP_LESS)
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}; check the path.") from None
    check_size(f"bytes in {path}", len(data), MAX_FILE_BYTES, KEEP_LESS)
    return data


def open_sheets(source: Any, sheet: str | None = None, encoding: str | None = None) -> list[Sheet]:
    """The one grid of a text file or data frame, or a workbook's chosen sheet, or all its sheets."""
    if hasattr(source, "columns") and hasattr(source, "reset_index"):
        return [_from_frame(source)]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source is a {type(source).__name__}; give a file path or a pandas data frame.")
    data = read_bytes(Path(source))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return workbook_sheets(str(source), data, sheet)
    for name in (name for name, opening in _OTHER_FORMATS.items() if re.match(opening, data)):
        raise InputError(f"{source} is {name}, which is not read; save its table as CSV or xlsx.")
    if sheet is not None:
        raise InputError(f"{source} is a text file and has no sheet {sheet!r}; drop the option.")
    return [_from_text(str(source), data, encoding)]


def _from_frame(frame: Any) -> Sheet:
    check_size("cells in the data frame", frame.size, MAX_CELLS, KEEP_LESS)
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
    return sheet_of(
        "the data frame", " ".join(names), [header, *frame.astype(object).to_numpy().tolist()], "a data frame"
    )


def _decode(source: str, data: bytes, encoding: str | None) -> tuple[str, str]:
    """Alone, charset_normalizer takes a short UTF-8 sheet for Western text, and so loses a scale such as €m."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2000].count(0) > len(data[:2000]) / 8:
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


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith("#") and not any(row[1:]) and not is_broken(row[0])


def _from_text(source: str, data: bytes, encoding: str | None) -> Sheet:
    # Counted on the bytes, before any copy is made.
    lines = max(data.count(b"\n"), data.count(b"\r"))
    check_size(f"lines in {source}", lines, 3 * MAX_ROWS, KEEP_LESS)
    check_size(f"cells in {source}", max(data.count(mark.encode()) for mark in ";|\t"), MAX_CELLS, KEEP_LESS)
    check_size(f"commas in {source}", data.count(b","), 2 * MAX_CELLS, KEEP_LESS)
    text, encoding = _decode(source, data, encoding)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source} has a NUL character on line {line}, which no text has; save it as CSV or xlsx.")
    if not text.strip():
        raise InputError(f"{source} is empty; check the path, or save it again.")
    text = re.sub(r"\r+\n?", "\n", text)
    check_size(f"rows in {source}", text.count("\n") - text.count("\n\n"), MAX_ROWS, KEEP_LESS)
    try:
        declared = re.match(r"\ufeff?sep=(.)\n", text, re.I)
        separator = declared[1] if declared else _separator([x for x in text[:100_000].split("\n") if x.strip()][:300])
        if separator is None:
            check_size(f"cells in {source}", text.count(" ") // 4, MAX_CELLS, KEEP_LESS)
            rows = [[line] if line.startswith("# ") and ":" in line else line.split() for line in text.split("\n")]
        else:
            check_size(f"cells in {source}", text.count(separator), MAX_CELLS, KEEP_LESS)
            body = "\n" + text[declared.end() :] if declared else text
            rows = list(csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=separator != " "))
    except csv.Error as error:
        raise InputError(f"{source} is not valid CSV ({error}); look for an unclosed quote.") from None
    # A comment is kept only above the table, where it is a title.
    start = next((index for index, row in enumerate(rows) if any(row) and not _is_comment(row)), 0)
    rows = [[] if index > start and _is_comment(row) else row for index, row in enumerate(rows)]
    return sheet_of(source, "", rows, f"{encoding} text separated by {_SEPARATORS.get(separator or '', 'spaces')}")

"""The sheets of a workbook, with its errors, merged cells and hidden rows. Its size is checked before it is built."""

import collections
import dataclasses
import io
import posixpath
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

import python_calamine
import xlrd

from levylibor_jax.files.sheets.grids import KEEP_LESS, NO_SAVED_VALUE, Sheet, is_broken, sheet_of
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_CELLS, MAX_ROWS, MAX_UNPACKED_BYTES, check_size

# Calamine gives errors and formulas with no saved value as empty cells, and sizes a sheet only by building it.
# So the sheet's XML is searched for those first.
_CELL = re.compile(rb"<(?:\w+:)?c(\s[^<>]*[^/<>])?>")
_PLACE = re.compile(rb"""\sr=["']([A-Z]{1,3})(\d{1,9})""")
_FORMULA_OR_ERROR = re.compile(
    rb"""<(?:\w+:)?c(\s[^<>]*[^/<>])>\s*(<(?:\w+:)?f\b(?:[^<>]*/>|[^<]*</[\w:]+>))?\s*(?:<(?:\w+:)?v>([^<]*))?"""
)
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row(?=[^<>]*\shidden=["'](?:1|true))[^<>]*?\sr=["'](\d{1,9})""")
_OPEN_FORMULA = re.compile(
    rb"<table:table-cell(?=[^<>]* table:formula=)([^<>]*?)(?:/>|>(.*?)</table:table-cell>)", re.S
)
_SHARED_TEXT = re.compile(rb"""\st=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d{1,9})""")


@dataclasses.dataclass
class _Survey:
    area: int = 0
    broken: dict[tuple[int, int], str] = dataclasses.field(default_factory=dict)
    hidden_rows: tuple[int, ...] = ()


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _survey(source: str, xml: bytes, text_sizes: list[int], is_uncomputed: bool) -> _Survey:
    check_size(f"cells in {source}", count := xml.count(b"c>"), MAX_CELLS, KEEP_LESS)
    check_size(f"rows in {source}", min(xml.count(b"row>"), count), MAX_ROWS, KEEP_LESS)
    columns = set()
    height = 0
    for cell in _CELL.finditer(xml):
        if place := _PLACE.search(cell[1] or b""):
            columns.add(place[1])
            height = max(height, int(place[2]))
    if count * max(text_sizes, default=0) > MAX_UNPACKED_BYTES:
        uses = collections.Counter(int(match[1]) for match in _SHARED_TEXT.finditer(xml))
        size = sum(times * text_sizes[index] for index, times in uses.items() if index < len(text_sizes))
        check_size(f"bytes of text in {source}", size, MAX_UNPACKED_BYTES, KEEP_LESS)
    survey = _Survey(max(count, height * (max(map(_column, columns), default=0) + 1)))
    for attributes, formula, value in (match.groups() for match in _FORMULA_OR_ERROR.finditer(xml)):
        failed = b't="e"' in attributes or b"t='e'" in attributes
        unsaved = formula and not value and (value is None or b'"str"' not in attributes)
        unsaved = unsaved or (formula and is_uncomputed and value == b"0")
        if (failed or unsaved) and (place := _PLACE.search(attributes)):
            text = value.decode(errors="replace") if failed and value else NO_SAVED_VALUE
            survey.broken[int(place[2]) - 1, _column(place[1])] = text
    survey.hidden_rows = tuple(int(row) - 1 for row in _HIDDEN_ROW.findall(xml))
    return survey


def _surveys(source: str, archive: zipfile.ZipFile, chosen: str | None) -> dict[str, _Survey]:
    """By sheet name. Empty for a workbook that is not xlsx."""
    names = set(archive.namelist())
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= names:
        return {}
    targets = {
        x.get("Id"): x.get("Target", "") for x in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    }
    texts = archive.read("xl/sharedStrings.xml") if "xl/sharedStrings.xml" in names else b""
    check_size(f"texts in {source}", texts.count(b"si>") // 2, MAX_CELLS, KEEP_LESS)
    text_sizes = [len(text) for text in re.split(rb"</(?:\w+:)?si>", texts)]
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    # XlsxWriter, and so pandas, saves 0 for each formula, and asks for all to be computed on opening.
    is_uncomputed = any(setting.get("fullCalcOnLoad") in ("1", "true") for setting in workbook.iterfind("{*}calcPr"))
    surveys = {}
    for sheet in workbook.iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.attrib.items() if key.endswith("}id")), None)
        path = posixpath.normpath(posixpath.join("/xl", targets.get(link, "")))[1:]
        if path in names and _is_chosen(sheet.get("name", ""), chosen):
            surveys[sheet.get("name", "")] = _survey(source, archive.read(path), text_sizes, is_uncomputed)
            check_size(f"cells in {source}", sum(each.area for each in surveys.values()), MAX_CELLS, KEEP_LESS)
    return surveys


def _is_chosen(name: str, chosen: str | None) -> bool:
    return chosen is None or name.strip().lower() == chosen.strip().lower()


def _chosen(source: str, names: list[str], chosen: str | None) -> list[str]:
    if not (found := [name for name in names if _is_chosen(name, chosen)]):
        raise InputError(f"{source} has no sheet {chosen!r}; its sheets are {', '.join(names)}.")
    return found


def _sheet(source: str, name: str, rows: list[list], merged: Any, survey: _Survey, hidden: bool) -> Sheet:
    for (row, column), text in survey.broken.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    sheet = sheet_of(
        f"{source} [{name}]", name, rows, "a workbook sheet", hidden=hidden, hidden_rows=survey.hidden_rows
    )
    grid, left_to_fill = sheet.rows, MAX_CELLS
    for (top, left), (bottom, right) in merged:
        if top < len(grid) and left < len(grid[top]):
            # Text that spans columns is a title; anything else holds in every cell of its range.
            value = grid[top][left]
            width = 1 if isinstance(value, str) else min(right + 1, len(grid[top])) - left
            for cells in grid[top : bottom + 1]:
                cells[left : left + width] = [value] * width
                left_to_fill -= width
            check_size(f"merged cells in {source}", MAX_CELLS - left_to_fill, MAX_CELLS, KEEP_LESS)
    return sheet


def _with_errors_as_text(archive: zipfile.ZipFile) -> bytes:
    """An OpenDocument workbook, in which calamine can see the errors and the formulas that have no value."""

    def as_text(cell: re.Match) -> bytes:
        attributes, content = cell[1], cell[2] or b""
        if b'value-type="error"' not in attributes and b"office:value-type" in attributes:
            return cell[0]
        shown = re.search(rb"<text:p>([^<]+)", content)
        text = shown[1] if shown and is_broken(shown[1].decode()) else NO_SAVED_VALUE.encode()
        repeats = b"".join(re.findall(rb' table:number-columns-repeated="\d+"', attributes))
        return b'<table:table-cell office:value-type="string"%b><text:p>%b</text:p></table:table-cell>' % (
            repeats,
            text,
        )

    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as mended:
        for name in archive.namelist():
            part = archive.read(name)
            mended.writestr(name, _OPEN_FORMULA.sub(as_text, part) if name == "content.xml" else part)
    return copy.getvalue()


def _zipped(source: str, data: bytes, chosen: str | None) -> list[Sheet]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(item.file_size for item in archive.infolist())
        check_size(f"unpacked bytes in {source}", unpacked, MAX_UNPACKED_BYTES, "keep only the sheets needed")
        surveys = _surveys(source, archive, chosen)
        if "xl/workbook.bin" in archive.namelist():
            raise InputError(f"{source} is a binary workbook (xlsb), whose errors cannot be seen; save it as xlsx.")
        is_excel = "content.xml" not in archive.namelist()  # calamine has no merged cells for OpenDocument
        data = data if is_excel else _with_errors_as_text(archive)
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = []
    area = 0
    visible = {each.name: each.visible == python_calamine.SheetVisibleEnum.Visible for each in book.sheets_metadata}
    for name in _chosen(source, book.sheet_names, chosen):
        grid = book.get_sheet_by_name(name, load_merged_cells=is_excel)
        last_row, last_column = grid.end or (0, 0)
        check_size(f"cells in {source}", area := area + (last_row + 1) * (last_column + 1), MAX_CELLS, KEEP_LESS)
        rows = grid.to_python(skip_empty_area=False) if grid.end else []
        merged = grid.merged_cell_ranges if is_excel else []
        sheets.append(_sheet(source, name, rows, merged, surveys.get(name, _Survey()), not visible[name]))
    return sheets


def _binary(source: str, data: bytes, chosen: str | None) -> list[Sheet]:
    options = {"formatting_info": True, "on_demand": True, "ragged_rows": True, "logfile": io.StringIO()}
    book = xlrd.open_workbook(file_contents=data, **options)
    sheets = []
    area = 0

    # A spreadsheet program adds a summary. A library that writes formulas does not, and saves "" for each.
    is_uncomputed = "SummaryInformation".encode("utf-16-le") not in data

    def value(cell: Any) -> Any:
        if is_uncomputed and cell.ctype == xlrd.XL_CELL_TEXT and not cell.value:
            return NO_SAVED_VALUE
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for name in _chosen(source, book.sheet_names(), chosen):
        grid = book.sheet_by_name(name)
        check_size(f"cells in {source}", area := area + grid.nrows * grid.ncols, MAX_CELLS, KEEP_LESS)
        rows = [[value(cell) for cell in grid.row(row)] for row in range(grid.nrows)]
        merged = [((top, left), (bottom - 1, right - 1)) for top, bottom, left, right in grid.merged_cells]
        survey = _Survey(hidden_rows=tuple(row for row, info in grid.rowinfo_map.items() if info.hidden))
        sheets.append(_sheet(source, name, rows, merged, survey, bool(grid.visibility)))
    return sheets


def workbook_sheets(source: str, data: bytes, chosen: str | None) -> list[Sheet]:
    try:
        return (_zipped if data.startswith(b"PK") else _binary)(source, data, chosen)
    except InputError:
        raise
    except Exception as error:  # the parsers raise many kinds on a damaged file
        raise InputError(f"{source} cannot be opened as a workbook ({error}); save it again, or as CSV.") from None

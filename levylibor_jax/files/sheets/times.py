"""The unit of a column of times, wherever a sheet states it: in the header, in a title, or in a column beside it."""

import re
from collections.abc import Iterable

from levylibor_jax.dates.labels import label_parts
from levylibor_jax.files.sheets.cells import TIME_UNITS, Reader, time_unit_in, words
from levylibor_jax.files.sheets.grids import Cell

EXPIRIES = r"expir\w*|options?(?: tenors?| terms?)?|maturit\w*"
SWAP_TENORS = r"(?<!option )tenors?|swaps?|underlyings?"
ANY_TIMES = rf"{EXPIRIES}|{SWAP_TENORS}|terms?|times?"
_LONGEST_IN_YEARS = 60


def stated_time_unit(lines: Iterable[str], subject: str) -> str | None:
    """From text such as 'Expiries in months', or the corner 'Expiry (months) / Tenor (years)'."""
    units = "|".join(TIME_UNITS.values())
    pattern = rf"\b(?:{subject})(?: and \w+)?(?: are| is)?(?: in)? ({units})\b"
    found = (re.search(pattern, words(line)) for line in lines)
    return next((time_unit_in(match[1]) for match in found if match), None)


def _bare_number(cell: Cell) -> float | None:
    is_bare = isinstance(cell, float) or re.fullmatch(r"\d+(\.\d{1,2}0*)?", str(cell))
    return float(str(cell)) if is_bare else None


def unit_of_times(reader: Reader, cells: list[Cell], header: str, titled: str | None) -> str:
    """The header's words, with the unit of the bare numbers under it where something else settles that."""
    numbers = {number for cell in cells if (number := _bare_number(cell)) is not None}
    if time_unit_in(header) or not numbers:
        return header
    if titled:
        reader.note(f"times in {titled}")
        return f"{header} {titled}"
    # Years go on 12, 15, 20, 25; months go on 12, 18, 24, 36.
    late = {number for number in numbers if number > 12}
    if len(late) < 2 or 24 not in late or any(number % 3 for number in late):
        return header
    if max(late) <= _LONGEST_IN_YEARS:
        raise reader.error(
            f"times such as 24 and {max(late):g} could be months or years; add '(months)' or '(years)' to their header."
        )
    reader.assume(f"times in months, as they run to {max(late):g} in whole quarters")
    return f"{header} months"


def _without_plural(cell: Cell) -> str:
    return str(cell).lower().removesuffix("(s)")


def _is_unit(cell: Cell) -> bool:
    return str(cell)[:1].isalpha() and label_parts(f"1{_without_plural(cell)}") is not None


def join_unit_columns(reader: Reader, header_row: int, rows: list[int], times: list[int]) -> None:
    """Make labels of numbers whose units have a column of their own, as in `3, MO`."""
    header = reader.rows[header_row]
    counted = [column for column in times if any(_bare_number(reader.rows[row][column]) for row in rows)]
    for column in range(len(header)) if counted else ():
        filled = [row for row in rows if reader.rows[row][column] != ""]
        if not filled or column in reader.ignored_columns or not all(_is_unit(reader.rows[r][column]) for r in filled):
            continue
        # A column of nothing but Y may mean yes, and years are the default anyway.
        if {reader.rows[row][column] for row in filled} <= {"Y", "y"} and "unit" not in words(header[column]):
            continue
        counts = [each for each in counted if each == column - 1] or counted
        if len(counts) > 1:
            raise reader.error(f"the units in {header[column]!r} could be of several columns; write labels such as 3M.")
        gaps = [row for row in rows if reader.rows[row][column] == "" and _bare_number(reader.rows[row][counts[0]])]
        if gaps:
            message = f"{header[column]!r} is empty, though it gives the other rows' unit; fill it in."
            raise reader.error(message, gaps[0])
        reader.rows = [list(cells) for cells in reader.rows]
        for cells in (reader.rows[row] for row in filled):
            if (count := _bare_number(cells[counts[0]])) is not None:
                cells[counts[0]] = f"{count:g}{_without_plural(cells[column]).upper()}"
            cells[column] = ""
        reader.note(f"the units of {header[counts[0]]!r} in column {header[column]!r}")

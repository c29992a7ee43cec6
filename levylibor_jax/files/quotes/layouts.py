"""Telling how a sheet of vols is laid out: as a long table, a matrix or a cube."""

import re

from levylibor_jax.dates.labels import label_parts
from levylibor_jax.files.quotes.matrices import from_matrix
from levylibor_jax.files.quotes.raw import ATM, RawQuotes
from levylibor_jax.files.quotes.tables import CAP_COLUMNS, SWAPTION_COLUMNS, VALUES, from_table, swaptions_from_table
from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.cells import Reader, is_missing, words
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.matrices import Matrix, find_matrix
from levylibor_jax.files.sheets.tables import HEADER_SEARCH, NoTable, find_table, title_lines
from levylibor_jax.files.sheets.units import Located


def _strike_matrix(reader: Reader) -> Matrix | None:
    return find_matrix(reader, lambda cell, row: reader.number(cell, row) is not None or bool(ATM.fullmatch(str(cell))))


def _turned(reader: Reader) -> Matrix | None:
    """A matrix that has maturities along the top, after transposing its block in the reader."""
    for top, cells in enumerate(reader.rows[:HEADER_SEARCH]):
        labels = [column for column, cell in enumerate(cells) if isinstance(cell, str) and label_parts(cell)]
        if len(labels) >= 2:
            if len({cells[column] for column in labels}) < len(labels):
                blocks = listed(cell for row in reader.rows[:top] for cell in row if cell != "")
                raise reader.error(
                    f"its maturities appear twice, so it holds several blocks side by side ({blocks}), and "
                    "none has strikes; give one block of vols, by maturity and strike."
                )
            # A corner that says 'Strike' will stand over the maturities.
            header = [f"Maturity / {cell}" if words(cell).startswith(("strike", "stk")) else cell for cell in cells]
            rows = reader.rows[:top] + [list(column) for column in zip(header, *reader.rows[top + 1 :], strict=True)]
            width = max(map(len, rows))
            reader.rows = [[*row, *[""] * (width - len(row))] for row in rows]
            reader.note("maturities along the top, so rows and columns are counted the other way round")
            matrix = _strike_matrix(reader)
            return matrix if matrix is not None and matrix.header_row < top + labels[0] else None
    return None


def _check_product(reader: Reader, lines: list[str], wanted: str, other: str, flag: str) -> None:
    text = words(" ".join(lines))
    if re.search(other, text) and not re.search(wanted, text):
        raise NoTable(f"{reader.sheet.source}: the file says that these are {flag[2:]}; pass it as {flag}.")


_CAPS, _SWAPTIONS = r"\b(cap|floor)(let)?s?\b", r"\bswaptions?\b"


def cap_layout(reader: Reader) -> RawQuotes:
    try:
        table = find_table(reader, CAP_COLUMNS, [("maturity",), VALUES])
        if "strike" not in table and any(
            reader.number(cell, table.header_row) for cell in reader.rows[table.header_row]
        ):
            raise NoTable(f"{reader.sheet.source}: a column is missing: strike.")
    except NoTable:
        if (matrix := _strike_matrix(reader) or _turned(reader)) is None:
            raise
        _check_product(reader, title_lines(reader, matrix.header_row), _CAPS, _SWAPTIONS, "--swaptions")
        _check_one_time(reader, [[(row, reader.rows[row][c]) for row in matrix.rows] for c in matrix.label_columns])
        return from_matrix(reader, matrix, 1, tenors_across=False)
    _check_product(reader, [*table.surroundings, *table.headers], _CAPS, _SWAPTIONS, "--swaptions")
    _check_one_time(reader, [table.column(column) for column in table.columns["maturity"]])
    table.columns["maturity"][1:] = []
    raw = from_table(table, ["maturity"])
    if raw.strikes is None and not re.search(
        r"\batmf?\b|at the money|\bstrike", words(" ".join([raw.value_words, *raw.titles]))
    ):
        flag = reader.column_flag("strike", "HEADER")
        raise NoTable(
            f"{reader.sheet.source}: a column is missing: strike. Name it with {flag}, or head the vols 'ATM vol'."
        )
    return raw


def _check_one_time(reader: Reader, columns: list[list[Located]]) -> None:
    """Beside a cap's maturity may stand its date, but not a second time of another size."""
    if len(columns) > 1 and (reader.today or not any(reader.date(cell, row) for each in columns for row, cell in each)):
        times = [[reader.years("maturity", cell, row) for row, cell in each] for each in columns[:2]]
        if any(abs(first - second) > 0.05 for first, second in zip(*times, strict=True)):
            raise NoTable(
                f"{reader.sheet.source}: it has two columns of times, as swaptions have; pass it as --swaptions. "
                f"If these are caps, drop one with {reader.column_flag('ignore', 'HEADER')}."
            )


def swaption_layout(reader: Reader, axes: str | None) -> RawQuotes:
    try:
        table = find_table(reader, SWAPTION_COLUMNS, [("expiry",), ("tenor",), VALUES])
    except NoTable:
        if (cube := _strike_matrix(reader)) is not None and len(cube.label_columns) == 2:
            return from_matrix(reader, cube, 2, tenors_across=False, axes=axes)

        def is_tenor(cell: Cell, row: int) -> bool:
            moment = None if is_missing(cell) else reader.moment(cell, row)
            return isinstance(moment, str) or (isinstance(moment, float) and moment > 0 and (4 * moment).is_integer())

        matrix = find_matrix(reader, is_tenor)
        if matrix is None or any(ATM.fullmatch(str(cell)) for cell in reader.rows[matrix.header_row][1:]):
            raise
        _check_product(reader, title_lines(reader, matrix.header_row), _SWAPTIONS, _CAPS, "--caps")
        return from_matrix(reader, matrix, 1, tenors_across=True, axes=axes)
    return swaptions_from_table(table, axes)

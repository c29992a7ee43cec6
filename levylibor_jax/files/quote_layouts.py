"""From a long table or a matrix to one list of raw quotes, before units are settled."""

import copy
import dataclasses
import re

from levylibor_jax.dates.labels import label_parts
from levylibor_jax.files.cells import Reader, is_missing, words
from levylibor_jax.files.matrices import Matrix, find_matrix
from levylibor_jax.files.sheets import Cell
from levylibor_jax.files.tables import HEADER_SEARCH, NoTable, Table, find_table, title_lines
from levylibor_jax.files.units import Located
from levylibor_jax.support.limits import MAX_QUOTES, check_size

ATM = re.compile(r"atmf?(?: vol\w*)?\s*(?P<offset>[-+].*)?", re.I)

_VOL_WORDS = r"(mid|market|implied|flat|cap|caplet|swaption|atm|shifted|black|log ?normal|normal|bachelier|bps?|daily)"
_COMMON = {
    "strike": r"(strike|k|stk)( rate)?|(strike |atm )?(offset|spread)|relative strike|moneyness",
    "vol_type": r"vol(atility)? ?(type|kind|convention)|quote ?type|type|model",
    "unit": r"(vol )?units?",
    "vol": rf"({_VOL_WORDS} ?)*(vols?|volatility|sigma|iv|nvol)( {_VOL_WORDS})*|quote|mid|value",
    "shift": r"(vol |black )?(shift|displacement)",
    "weight": r"weights?",
    "period": r"(index |caplet )?period|index tenor",
    "fixed_period": r"fixed (period|frequency)",
}
_CAP_COLUMNS = {
    "maturity": r"(cap |caplet |option )?(maturity|expiry|expiration|term|tenor|fixing|end|time)( date)?|t"
} | _COMMON
_SWAPTION_COLUMNS = {
    "expiry": r"(option )?(expiry|expiration|maturity|exercise)( date)?|option( tenor| term)?",
    "tenor": r"(swap |underlying )?(tenor|term|length)|swap|underlying|tail",
} | _COMMON
_EXTRAS = ("vol_type", "unit", "shift", "weight", "period", "fixed_period")


@dataclasses.dataclass(frozen=True)
class RawQuotes:
    times: list[list[float]]  # maturities, or expiries and swap tenors
    strikes: list[Located]
    vols: list[Located]
    strike_words: str
    vol_words: str
    titles: list[str]
    extras: dict[str, tuple[str, list[Located]]]  # further columns, each with its header


def _from_table(table: Table, time_names: list[str]) -> RawQuotes:
    check_size("quotes", len(table.rows), MAX_QUOTES, "thin them out")
    extras = {name: (table.header(name), table.cells(name)) for name in _EXTRAS if name in table}
    titles = title_lines(table.reader, table.header_row) + [table.header(name) for name in time_names]
    strike_words = table.header("strike") if "strike" in table else ""
    times = [table.years(name) for name in time_names]
    return RawQuotes(
        times, table.cells("strike"), table.cells("vol"), strike_words, table.header("vol"), titles, extras
    )


def _from_matrix(reader: Reader, matrix: Matrix, label_count: int, tenors_across: bool) -> RawQuotes:
    check_size("quotes", len(matrix.rows) * len(matrix.value_columns), MAX_QUOTES, "thin them out")
    top, header = matrix.header_row, reader.rows[matrix.header_row]
    places = [(row, column) for row in matrix.rows for column in matrix.value_columns]
    labels = matrix.label_columns[:label_count]
    down = [{r: reader.years("the label", reader.rows[r][c], r, words(header[c])) for r in matrix.rows} for c in labels]
    times = [[years[row] for row, _ in places] for years in down]
    strikes: list[Located] = [(top, "" if tenors_across else header[column]) for _, column in places]
    if tenors_across:
        times.append([reader.years("the tenor", header[column], top) for _, column in places])
    side = words(header[labels[0]])
    if len(times) == 2:
        tenors_first = re.match(r"(swap )?(tenor|term)|swap\b|underlying", side)
        times = times[::-1] if tenors_first else times
        reader.note(f"{'swap tenors' if tenors_first else 'expiries'} down the side")
    margin = [words(reader.rows[row][column]) for row in (top, *matrix.rows) for column in range(labels[0])]
    titles = [*title_lines(reader, top), *filter(None, margin), side]
    about_strikes = [part for line in titles for part in re.findall(r"\b(?:strikes?|offsets?)\b(?:(?!vol).)*", line)]
    vols = [(row, reader.rows[row][column]) for row, column in places]
    return RawQuotes(times, strikes, vols, " ".join(about_strikes), "", titles, {})


def _is_strike(reader: Reader, cell: Cell, row: int) -> bool:
    return reader.number(cell, row) is not None or bool(ATM.fullmatch(str(cell)))


def _turned(reader: Reader) -> list[list[Cell]] | None:
    """The rows of a matrix that has maturities along the top, with that block transposed."""
    for top, cells in enumerate(reader.rows[:HEADER_SEARCH]):
        if sum(isinstance(cell, str) and bool(label_parts(cell)) for cell in cells) >= 2:
            return reader.rows[:top] + [list(column) for column in zip(*reader.rows[top:], strict=True)]
    return None


def cap_layout(reader: Reader) -> RawQuotes:
    try:
        table = find_table(reader, _CAP_COLUMNS, [("maturity",), ("strike",), ("vol",)])
    except NoTable:
        matrix = find_matrix(reader, lambda cell, row: _is_strike(reader, cell, row))
        if matrix is None and (rows := _turned(reader)):
            width = max(map(len, rows))
            reader.rows = [[*row, *[""] * (width - len(row))] for row in rows]
            reader.note("maturities along the top, so rows and columns are counted the other way round")
            matrix = find_matrix(reader, lambda cell, row: _is_strike(reader, cell, row))
        if matrix is None:
            raise
        return _from_matrix(reader, matrix, 1, tenors_across=False)
    return _from_table(table, ["maturity"])


def swaption_layout(reader: Reader) -> RawQuotes:
    try:
        return _from_table(
            find_table(reader, _SWAPTION_COLUMNS, [("expiry",), ("tenor",), ("vol",)]), ["expiry", "tenor"]
        )
    except NoTable:
        trial = copy.copy(reader)
        trial.notes = []
        cube = find_matrix(trial, lambda cell, row: _is_strike(reader, cell, row))
        if cube is not None and len(cube.label_columns) == 2:
            reader.notes, reader.today = reader.notes + trial.notes, trial.today
            return _from_matrix(reader, cube, 2, tenors_across=False)

        def is_tenor(cell: Cell, row: int) -> bool:
            moment = None if is_missing(cell) else reader.moment(cell, row)
            return isinstance(moment, str) or (isinstance(moment, float) and moment > 0 and (4 * moment).is_integer())

        matrix = find_matrix(reader, is_tenor)
        if matrix is None or any(ATM.fullmatch(str(cell)) for cell in reader.rows[matrix.header_row][1:]):
            raise
        return _from_matrix(reader, matrix, 1, tenors_across=True)

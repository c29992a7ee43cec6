"""From a long table or a matrix to one list of raw quotes, before units are settled."""

import dataclasses
import itertools
import re

import numpy as np

from levylibor_jax.dates.labels import label_parts
from levylibor_jax.files.account import listed
from levylibor_jax.files.cells import Reader, choose, is_missing, words
from levylibor_jax.files.grids import Cell
from levylibor_jax.files.matrices import Matrix, account_for, find_matrix
from levylibor_jax.files.quote_axes import AXES, expiries_come_first, headings_of_matrix, stated_order, usual_order
from levylibor_jax.files.tables import HEADER_SEARCH, NoTable, Table, find_table, title_lines
from levylibor_jax.files.times import ANY_TIMES, EXPIRIES, TENORS, stated_time_unit, unit_of_times
from levylibor_jax.files.units import RATE_UNITS, SCALES, VOL_TYPES, Located, unit_in
from levylibor_jax.market.quotes import PREMIUMS
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_QUOTES, check_size

ATM = re.compile(r"atmf?(?: vol\w*)?\s*(?P<offset>[-+].*)?", re.I)
OPTION_WORDS = r"cap(let)?|floor(let)?|payer|receiver|straddle|call|put|swaption"

_VOL_WORDS = (
    r"(mid|market|implied|flat|cap|caplet|swaption|atm|shifted|black|log ?normal|norm(al)?|ln|n|bachelier|bps?|daily)"
)
_PREMIUM_WORDS = rf"(mid|market|atm|spot|upfront|forward|fwd|{OPTION_WORDS})"
_COMMON = {
    "strike": r"(abs(olute)? |rel(ative)? )?(strike|k|stk)( rate)?|(strike |atm )?(offset|spread)|moneyness"
    r"|(strike|offset|spread|distance) (from|to|over|vs) atmf?",
    "vol_type": r"vol(atility)? ?(type|kind|convention)|quote ?type|model",
    "option": r"option( type)?|type|instrument|product|cap floor|call put",
    "unit": r"(vol )?units?",
    "vol": rf"({_VOL_WORDS} ?)*(vols?|volatility|sigma|iv|nvol)( {_VOL_WORDS})*|quote|mid|value",
    "premium": rf"({_PREMIUM_WORDS} )*(premiums?|prem|prices? (in )?(bps?|%))",
    "bid": r"bid( vol)?",
    "ask": r"(ask|offer)( vol)?",
    "shift": r"(vol |black )?(shift|displacement)",
    "weight": r"weights?",
    "period": r"(index |caplet )?period|index tenor|index|float(ing)? (period|freq(uency)?)",
    "fixed_period": r"fixed (leg )?(period|freq(uency)?)",
}
_CAP_COLUMNS = {"maturity": r"(cap |caplet |option )?(maturity|expiry|expiration|term|tenor|fixing|end|time)( date)?|t"}
_CAP_COLUMNS |= _COMMON | {"period": _COMMON["period"] + r"|freq(uency)?"}
_SWAPTION_COLUMNS = {
    "expiry": r"(option )?(expiry|expiration|maturity|exercise)( date)?|option( tenor| term)?",
    "tenor": r"(swap |underlying )?(tenor|term|length)|swap|underlying|tail",
} | _COMMON
_VALUES = ("vol", "premium", "bid")
_EXTRAS = ("vol_type", "option", "unit", "shift", "weight", "period", "fixed_period")
_TERMS = r"\b(day ?count|start|effective|lag|freq\w*|backward|arrears|settlement|style|scale|notional)\b"
_STRIKE_TERMS = r"^(?!.*\b(atmf?|fwd|forward)\b).*\b(strikes?|otm|itm)\b|moneyness|offset"
_OF_THE_SWAP = re.compile(r"forward|fwd|rate|strike|yield|notional|size|amount|vol|bid|ask|price|prem")
_SHIFT_TERMS = r"shift$|^shift|displace"
_ABOUT_STRIKES = re.compile(r"\b(?:(?:absolute |relative )?strikes?|offsets?|moneyness)\b(?:(?!vol).)*")


@dataclasses.dataclass(frozen=True)
class Flags:
    """What the user has said about a file; `prefix` starts the names of the matching command-line flags."""

    prefix: str
    vol_type: str | None
    vol_unit: str | None
    shift: float | None
    strike_unit: str | None
    strikes: str | None
    offset: float | None = None
    axes: str | None = None

    def __post_init__(self) -> None:
        choose("vol_type", self.vol_type, VOL_TYPES + PREMIUMS)
        choose("vol_unit", self.vol_unit, tuple(SCALES))
        choose("strike_unit", self.strike_unit, RATE_UNITS)
        choose("strikes", self.strikes, ("absolute", "offset"))
        choose("axes", self.axes, AXES)


@dataclasses.dataclass(frozen=True)
class RawQuotes:
    times: list[list[float]]  # maturities, or expiries and swap tenors
    strikes: list[Located] | None  # None if the layout has no place for them
    values: list[list[Located]]  # one list, or the bids and the asks
    strike_words: str
    value_words: str
    titles: list[str]  # as written
    extras: dict[str, tuple[str, list[Located]]]  # further columns, each with its header
    lines: list[str]  # the text around the quotes, with the cells of a row joined
    header_row: int
    unread: list[int]  # columns
    value_title: str = ""  # as written


def _about_strikes(titles: list[str]) -> str:
    return " ".join(part for line in titles for part in _ABOUT_STRIKES.findall(words(line)))


def _with_unnamed_strikes(table: Table) -> Table:
    """Whatever its header, a column of cells such as ATM+50 holds strikes, and one of round steps may."""
    reader = table.reader
    named = {column for found in table.columns.values() for column in found} | reader.ignored_columns
    for column in (column for column in table.unused() if column not in named):
        cells = {cell for _, cell in table.column(column)}
        offsets = [ATM.fullmatch(str(cell)) for cell in cells]
        if all(offsets) and any(match and match["offset"] for match in offsets):
            return dataclasses.replace(table, columns=table.columns | {"strike": [column]})
        if not _OF_THE_SWAP.search(table.headers[column]) and _are_round_offsets(reader, cells, table.rows[0]):
            title = table.title(column)
            flags = f"{reader.column_flag('strike', title)}, or {reader.column_flag('ignore', title)}"
            raise reader.error(f"it has no strikes, but column {title} could hold them; set {flags}.")
    return table


def _are_round_offsets(reader: Reader, cells: set[Cell], row: int) -> bool:
    """Steps of 25 bp, written in bp or as decimals."""
    try:
        sizes = np.abs([(reader.number(cell, row) or (np.nan,))[0] for cell in cells])
    except InputError:
        return False
    in_bp = sizes * (1e4 if sizes.max() < 1 else 1)
    return bool(0 < in_bp.max() <= 500 and np.allclose(in_bp, 25 * np.round(in_bp / 25)))


def _from_table(table: Table, time_roles: list[str]) -> RawQuotes:
    reader = table.reader
    check_size("quotes", len(table.rows), MAX_QUOTES, "thin them out")
    table = table.of_one_snapshot()
    role = next(role for role in (*reader.picked, *_VALUES) if role in _VALUES and role in table)
    if role == "bid" and "ask" not in table:
        raise reader.error(f"it has bids and no asks; to fit them, set {reader.column_flag('vol', 'bid')}.")
    if "strike" not in table:
        table = _with_unnamed_strikes(table)
    extras = {name: (table.header(name), table.cells(name)) for name in _EXTRAS if name in table}
    if "option" in extras and not all(
        re.fullmatch(rf"({OPTION_WORDS})?", words(cell)) for _, cell in extras["option"][1]
    ):
        # A column called "type" may tell the option or the vol.
        if "vol_type" in extras:
            raise table.disagreement("vol_type", table.index("vol_type"), table.index("option"))
        extras["vol_type"] = extras.pop("option")
    values = [table.cells(each, holes=True) for each in (("bid", "ask") if role == "bid" else (role,))]
    titles = table.surroundings + [table.header(name) for name in time_roles]
    strikes = table.cells("strike") if "strike" in table else None
    header = table.header(role) + " premium" * (role == "premium")
    times = [table.years(name) for name in time_roles]
    strike_words = table.header("strike")
    if strikes is not None and unit_in(strike_words) is None:
        strike_words += f" {_about_strikes(table.surroundings)}"
    unsaid = [terms for name, terms in (("strike", _STRIKE_TERMS), ("shift", _SHIFT_TERMS)) if name not in table]
    table.close("|".join([_TERMS, *unsaid]), r"normal|black|log ?normal|shifted.*|bachelier|bps?|%")
    return RawQuotes(
        times,
        strikes,
        values,
        strike_words.strip(),
        header,
        titles,
        extras,
        table.surroundings,
        table.header_row,
        table.unused(),
        str(reader.rows[table.header_row][table.index(role)]),
    )


def _text_around(reader: Reader, matrix: Matrix, below: list[int]) -> tuple[list[str], list[str]]:
    """Cell by cell, and line by line."""
    top = matrix.header_row
    side = matrix.label_columns[0]
    # Remarks under the matrix count, unless another block follows that they may be about.
    are_remarks = all(sum(cell != "" for cell in reader.rows[row]) <= 2 for row in below)
    remarks = [reader.rows[row] for row in below] if are_remarks else []
    margin = [cell for row in (top, *matrix.rows) for cell in reader.rows[row][: min(side, matrix.value_columns[0])]]
    others = [str(cell) for cell in (*margin, reader.rows[top][side]) if cell != ""]
    lines = [" ".join(str(cell) for cell in cells if cell != "") for cells in (*reader.rows[:top], *remarks)]
    reader.find_valuation_date(lines)
    cells = [*title_lines(reader, top), *(str(cell) for cell in itertools.chain(*remarks) if cell != ""), *others]
    return cells, [*lines, reader.sheet.name, *others]


def _years_along(reader: Reader, name: str, cells: list[Located], heading: str, titled: str | None) -> list[float]:
    heading = unit_of_times(reader, [cell for _, cell in cells], words(heading), titled)
    return [reader.years(name, cell, row, heading) for row, cell in cells]


def _swaption_times(
    reader: Reader, axes: list[list[Located]], headings: tuple[str, str], lines: list[str], told: str | None
) -> list[list[float]]:
    """The expiries and the swap tenors of a matrix or a cube, from its two axes in the order of the sheet."""
    stated = stated_order(*map(words, headings)) if told is None else told == AXES[0]
    subjects = (EXPIRIES, rf"(?<!option )(?:{TENORS})")[:: -1 if stated is False else 1]
    first, second = (
        _years_along(reader, "the label", cells, heading, stated_time_unit(lines, subject))
        for cells, heading, subject in zip(axes, headings, subjects, strict=True)
    )
    order = stated
    if told is None:
        usual = usual_order(*map(words, headings))
        order = expiries_come_first(reader, first, second, stated, usual, f"set --swaption-axes ({', '.join(AXES)})")
    text = f"{'expiries' if order else 'swap tenors'} down the side" + " (--swaption-axes)" * (stated is None)
    reader.account.settle(text, told=told, stated=stated is not None)
    return [first, second] if order else [second, first]


def _from_matrix(
    reader: Reader, matrix: Matrix, label_count: int, tenors_across: bool, axes: str | None = None
) -> RawQuotes:
    check_size("quotes", len(matrix.rows) * len(matrix.value_columns), MAX_QUOTES, "thin them out")
    top = matrix.header_row
    header = reader.rows[top]
    places = [(row, column) for row in matrix.rows for column in matrix.value_columns]
    labels = matrix.label_columns[:label_count]
    titles, lines = _text_around(reader, matrix, account_for(reader, matrix, labels))
    down = [[(row, reader.rows[row][label]) for row, _ in places] for label in labels]
    across = [(top, header[column]) for _, column in places]
    corner = str(header[labels[0]])
    if tenors_across:
        times = _swaption_times(reader, [down[0], across], headings_of_matrix(reader, matrix), lines, axes)
    elif label_count == 2:
        times = _swaption_times(reader, down, (corner, str(header[labels[1]])), lines, axes)
    else:
        times = [_years_along(reader, "the label", down[0], corner, stated_time_unit(lines, ANY_TIMES))]
    extras: dict[str, tuple[str, list[Located]]] = {}
    if matrix.units_row is not None:
        extras["unit"] = ("", [(matrix.units_row, reader.rows[matrix.units_row][column]) for _, column in places])
    if matrix.period_column is not None:
        periods = [(row, reader.rows[row][matrix.period_column]) for row, _ in places]
        extras["period"] = (words(header[matrix.period_column]), periods)
    values = [[(row, reader.rows[row][column]) for row, column in places]]
    unread = [column for column in range(len(header)) if column not in (*labels, *matrix.value_columns)]
    strikes = None if tenors_across else across
    return RawQuotes(times, strikes, values, _about_strikes(titles), "", titles, extras, lines, top, unread)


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
            rows = reader.rows[:top] + [list(column) for column in zip(*reader.rows[top:], strict=True)]
            width = max(map(len, rows))
            reader.rows = [[*row, *[""] * (width - len(row))] for row in rows]
            reader.note("maturities along the top, so rows and columns are counted the other way round")
            matrix = _strike_matrix(reader)
            return matrix if matrix is not None and matrix.header_row < top + labels[0] else None
    return None


def _check_product(reader: Reader, lines: list[str], own: str, other: str, flag: str) -> None:
    text = words(" ".join(lines))
    if re.search(other, text) and not re.search(own, text):
        raise NoTable(f"{reader.sheet.source}: the file says that these are {flag[2:]}; pass it as {flag}.")


_CAPS, _SWAPTIONS = r"\b(cap|floor)(let)?s?\b", r"\bswaptions?\b"


def cap_layout(reader: Reader) -> RawQuotes:
    try:
        table = find_table(reader, _CAP_COLUMNS, [("maturity",), _VALUES])
        if "strike" not in table and any(
            reader.number(cell, table.header_row) for cell in reader.rows[table.header_row]
        ):
            raise NoTable(f"{reader.sheet.source}: a column is missing: strike.")
    except NoTable:
        if (matrix := _strike_matrix(reader) or _turned(reader)) is None:
            raise
        _check_product(reader, title_lines(reader, matrix.header_row), _CAPS, _SWAPTIONS, "--swaptions")
        _check_one_time(reader, [[(row, reader.rows[row][c]) for row in matrix.rows] for c in matrix.label_columns])
        return _from_matrix(reader, matrix, 1, tenors_across=False)
    _check_product(reader, [*table.surroundings, *table.headers], _CAPS, _SWAPTIONS, "--swaptions")
    _check_one_time(reader, [table.column(column) for column in table.columns["maturity"]])
    table.columns["maturity"][1:] = []
    raw = _from_table(table, ["maturity"])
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
        table = find_table(reader, _SWAPTION_COLUMNS, [("expiry",), ("tenor",), _VALUES])
    except NoTable:
        if (cube := _strike_matrix(reader)) is not None and len(cube.label_columns) == 2:
            return _from_matrix(reader, cube, 2, tenors_across=False, axes=axes)

        def is_tenor(cell: Cell, row: int) -> bool:
            moment = None if is_missing(cell) else reader.moment(cell, row)
            return isinstance(moment, str) or (isinstance(moment, float) and moment > 0 and (4 * moment).is_integer())

        matrix = find_matrix(reader, is_tenor)
        if matrix is None or any(ATM.fullmatch(str(cell)) for cell in reader.rows[matrix.header_row][1:]):
            raise
        _check_product(reader, title_lines(reader, matrix.header_row), _SWAPTIONS, _CAPS, "--caps")
        return _from_matrix(reader, matrix, 1, tenors_across=True, axes=axes)
    raw = _from_table(table, ["expiry", "tenor"])
    if "expiry" in reader.picked or "tenor" in reader.picked:
        return raw
    expiry, tenor = (table.index(role) for role in ("expiry", "tenor"))
    stated = stated_order(table.headers[expiry], table.headers[tenor])
    if axes is None:
        mend = f"set --swaption-axes ({', '.join(AXES)}), in the order of the columns"
        as_headed = expiries_come_first(reader, raw.times[0], raw.times[1], stated, True, mend)
    else:
        as_headed = (axes == AXES[0]) == (expiry < tenor)
        reader.account.told.append(f"expiries in column {table.title(expiry if as_headed else tenor)}")
    return raw if as_headed else dataclasses.replace(raw, times=raw.times[::-1])

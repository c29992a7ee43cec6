"""A curve or a surface is of one day and one currency. These checks hold every market sheet to that."""

import contextlib
import datetime
import functools
import re
from collections import defaultdict

from levylibor_jax.dates.indices import currency_of, find_index
from levylibor_jax.dates.labels import label_parts
from levylibor_jax.dates.sheet_days import AS_OF
from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.cells import CURRENCIES, CellError, Reader, words
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.stated import other_currency
from levylibor_jax.support.errors import InputError

Days = frozenset[datetime.date]

_AS_OF = re.compile(
    r"\b(as ?of(date)?|as at|cob(date)?|eod|close of|snap(shot)?|today|valuation|"
    r"(val|base|curve|ref(erence)?|pricing|quote|market|business|trade|obs(ervation)?|close|data) ?(date|dt|day))\b"
)
_OTHER_EVENTS = re.compile(
    r"\b(generat|export|print|creat|run\b|download|extract|sav|retriev|publish|since|from|to\b|settle|spot|start|"
    r"effective|matur|expir|version|revis|next|last|prev|meeting)"
)
_DATE_IN_TEXT = re.compile(
    r"\b\d{1,4}([-/.])\d{1,2}\1\d{2,4}\b|\b\d\d?[- ]?[a-z]{3,9}[- ]?\d\d(?:\d\d)?\b|\b[a-z]{3,9} \d\d?,? \d{4}\b", re.I
)
# A date that does not say what it is may be that of the export, or of an illiquid quote.
_NEAR = datetime.timedelta(7)


def days_in(reader: Reader, cell: Cell, row: int, may_be_a_number: bool = False) -> Days:
    """The date in a cell; or both dates, if nothing tells whether the day or the month comes first."""
    with contextlib.suppress(CellError):
        day = reader.moment(cell, row, past=True) if may_be_a_number else reader.date(cell, row, past=True)
        return frozenset([day] if isinstance(day, datetime.date) else [])
    found = set()
    for order in ("dmy", "mdy"):
        with contextlib.suppress(CellError):
            found.add(Reader(reader.sheet, date_order=order).date(cell, row, past=True))
    return frozenset(filter(None, found))


def _other_day(reader: Reader, days: Days, where: str, or_else: str) -> InputError:
    return reader.error(
        f"{where} dates it {min(days)}, but the valuation date is {reader.today}; "
        f"set --valuation-date {min(days)}, or {or_else}."
    )


def _is_near(days: Days, today: datetime.date) -> bool:
    return any(abs(day - today) <= _NEAR for day in days)


def _counts_from_today(reader: Reader, rows: list[int], times: list[int]) -> bool:
    """Labels and years keep their meaning without a valuation date."""
    cells = ((row, reader.rows[row][column]) for row in rows for column in times)
    return any(not label_parts(str(cell)) and reader.number(cell, row) is None for row, cell in cells if cell != "")


def _check_titles(reader: Reader, titles: list[str], remarks: list[str], needs_today: bool) -> None:
    """A date among the remarks counts only if it says what it is."""
    unnamed = []
    set_aside = f"set it aside with {reader.column_flag('ignore', AS_OF)}"
    for line in (*titles, *remarks):
        for match in _DATE_IN_TEXT.finditer(line):
            days = days_in(reader, match[0], 0)
            before = words(line[: match.start()])
            if days and _AS_OF.search(" ".join(before.split()[-3:])):
                if reader.today is None and needs_today:
                    reader.settle_today(reader.date(match[0], 0, past=True))
                if reader.sets_aside(AS_OF):
                    return
                if reader.today is not None and reader.today not in days:
                    raise _other_day(reader, days, "its title", f"use that day's file, or {set_aside}")
                reader.date_sheet(days)
                return
            if days and (before == "date" or (line in titles and not _OTHER_EVENTS.search(before))):
                unnamed.append(days)
    if not unnamed or reader.sets_aside(AS_OF):
        return
    if reader.today is not None and not any(_is_near(days, reader.today) for days in unnamed):
        raise _other_day(reader, unnamed[0], "its title", set_aside)
    reader.date_sheet(frozenset().union(*unnamed), _NEAR)


def _filled_down(reader: Reader, rows: list[int], column: int) -> list[Cell]:
    cells: list[Cell] = []
    for row in rows:
        cell = reader.rows[row][column]
        cells.append(cells[-1] if cell == "" and cells else cell)
    return cells


def _date_the_quotes(reader: Reader, days: list[Days], terms: list[tuple]) -> bool:
    """Whether some dates are those on which the rows were quoted, and not those on which they pay or expire."""
    distinct = set(days)
    if len(distinct) == 1:
        one_expiry = len({term[:1] for term in terms}) == 1 and terms[0] != ()
        return len(days) > 1 and not (one_expiry and (reader.today is None or max(days[0]) > reader.today))
    if terms[0] == ():
        return False
    if (
        reader.today is not None
        and reader.today - _NEAR > min(map(max, distinct))
        and max(map(min, distinct)) <= reader.today
    ):
        return True
    if 3 * len(distinct) > 2 * len(days):
        return False
    by_term = defaultdict(set)
    for term, row_days in zip(terms, days, strict=True):
        by_term[term].add(row_days)
    return (
        any(len(row_days) > 1 for row_days in by_term.values())
        or max(map(min, distinct)) - min(map(min, distinct)) <= _NEAR
    )


def _rows_of_today(reader: Reader, top: int, rows: list[int], column: int, times: list[int]) -> list[int] | None:
    """None if the column does not date the quotes."""
    header = words(reader.rows[top][column])
    says_so = _AS_OF.search(header) is not None
    is_exact = says_so or header in ("date", "dt", "day")
    if not days_in(reader, reader.rows[rows[0]][column], rows[0], is_exact):
        return None
    cells = _filled_down(reader, rows, column)
    parsed = {cell: days_in(reader, cell, rows[0], is_exact) for cell in set(cells)}
    days = [parsed[cell] for cell in cells]
    terms = [tuple(reader.rows[row][each] for each in times) for row in rows]
    if not all(days) or not (says_so or _date_the_quotes(reader, days, terms)):
        return None
    title = reader.title(top, column)
    distinct = sorted(set(days), key=min)
    if len(distinct) == 1 and reader.sets_aside(AS_OF):
        if reader.today is None and is_exact and _counts_from_today(reader, rows, times):
            reader.settle_today(reader.moment(cells[0], rows[0], past=True))
        return rows
    if is_exact and (len(distinct) == 1 or reader.today is not None):
        reader.date_sheet(distinct[0] if reader.today is None else frozenset([reader.today]))
    if reader.today is None:
        if len(distinct) > 1 and is_exact:
            found = listed(map(min, distinct))
            raise reader.error(f"column {title} holds the days {found}; set --valuation-date {min(distinct[-1])}.")
        if is_exact and _counts_from_today(reader, rows, times):
            reader.settle_today(reader.moment(cells[0], rows[0], past=True))
        return rows if is_exact else None
    if not is_exact and all(_is_near(row_days, reader.today) for row_days in distinct):
        return None
    kept = [row for row, row_days in zip(rows, days, strict=True) if reader.today in row_days]
    if not kept:
        raise _other_day(
            reader, distinct[-1], f"column {title}", f"set it aside with {reader.ignore_flag(top, column)}"
        )
    reader.note(f"today is {reader.today}")
    return kept


@functools.lru_cache(maxsize=256)
def _currency_in(cell: Cell) -> str | None:
    """The currency of a cell such as USD, 'USD OIS' or SOFR."""
    code = words(cell).partition(" ")[0]
    return code.upper() if re.fullmatch(CURRENCIES, code) else currency_of(find_index(str(cell)))


def _rows_in_currency(reader: Reader, top: int, rows: list[int], column: int) -> list[int] | None:
    """None if the column holds no currencies."""
    if _currency_in(reader.rows[rows[0]][column]) is None:
        return None
    codes = [_currency_in(cell) for cell in _filled_down(reader, rows, column)]
    if None in codes:
        return None
    found = listed(dict.fromkeys(codes))
    if reader.currency is None and len(set(codes)) > 1:
        raise reader.error(f"it holds the currencies {found}; keep one, or choose it with --index.")
    if reader.currency is not None and reader.currency not in codes:
        raise reader.error(
            f"it is in {found}, and the index in {reader.currency}; use the index's own quotes, or set the "
            f"currency aside with {reader.ignore_flag(top, column)}."
        )
    reader.note(f"the currency is {reader.currency or found}")
    kept = [row for row, code in zip(rows, codes, strict=True) if reader.currency in (None, code)]
    return _rows_on_index(reader, top, kept, column)


def _rows_on_index(reader: Reader, top: int, rows: list[int], column: int) -> list[int]:
    """A sheet may hold the curves of several indices. Vols on several belong together."""
    cells = _filled_down(reader, rows, column)
    indices = {cell: find_index(str(cell)) for cell in set(cells)}
    names = list(dict.fromkeys(index.name for index in map(indices.get, cells) if index))
    if reader.what != "curve" or len(names) < 2:
        return rows
    if reader.index is None or reader.index.name not in names:
        raise reader.error(
            f"it holds rates on {listed(names)}; choose one with --index, or, if they make one curve, set "
            f"{reader.ignore_flag(top, column)}."
        )
    return [
        row for row, cell in zip(rows, cells, strict=True) if (indices[cell] or reader.index).name == reader.index.name
    ]


def _check_currency(reader: Reader, titles: list[str]) -> None:
    if (currency := other_currency(titles, reader.currency)) and not reader.sets_aside("currency"):
        raise reader.error(
            f"its title says {currency}, and the index is in {reader.currency}; use the index's own quotes, or set "
            f"the currency aside with {reader.column_flag('ignore', 'currency')}."
        )


def one_snapshot(
    reader: Reader, top: int, rows: list[int], times: list[int], others: list[int], remarks: list[str]
) -> tuple[list[int], set[int]]:
    """The rows of today and of the index's currency, and those of the `others` that told them apart.

    `times` are the columns of maturities. One of them may be among the `others` too, if its header is just 'date'.
    """
    used: set[int] = set()
    for column in (column for column in others if column not in reader.ignored_columns):
        own_times = [each for each in times if each != column and each not in used]
        kept = _rows_in_currency(reader, top, rows, column) or _rows_of_today(reader, top, rows, column, own_times)
        if kept is not None:
            if len(kept) < len(rows):
                count = f"{len(rows) - len(kept)} of {len(rows)} rows"
                reader.ignore(f"{count} with another value in column {reader.title(top, column)}")
            rows = kept
            used.add(column)
    above = (" ".join(map(str, cells)) for cells in reader.rows[:top])
    corner = str(reader.rows[top][0])
    needs_today = reader.today is None and _counts_from_today(reader, rows, [c for c in times if c not in used])
    titles = [*above, corner, reader.sheet.name]
    _check_titles(reader, titles, remarks, needs_today)
    _check_currency(reader, titles)
    return rows, used

"""When each row of a curve table matures, and what instrument it is."""

import datetime
import re
from typing import Any

import numpy as np

from levylibor_jax.curves.instruments import BASIS_SWAP
from levylibor_jax.dates.calendars import date_of, day_of
from levylibor_jax.dates.labels import as_date, label_parts, to_years
from levylibor_jax.dates.sheet_days import AS_OF
from levylibor_jax.files.curves.futures import contract_in
from levylibor_jax.files.curves.starts import START_WORDS, start_in
from levylibor_jax.files.sheets.cells import Reader, is_missing, words
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.tables import NoTable, SheetTable

_KINDS = {
    BASIS_SWAP: r"^(?!.*\b(xccy|cross|fx|bond)\b).*\bbasis( swaps?\b|$)",
    "fra": r"\bfras?\b|\b\d+ ?m? ?x ?\d+ ?m?\b",
    "future": r"\bfut(ure)?s?\b",
    "deposit": r"\b(cash|depos?|dep|deposits?|mm|money market)\b",
    "swap": r"\b(swaps?|ois|irs|meeting|fomc|mpc|ecb|boj)\b",
}
_OTHER_SWAPS = re.compile(r"\b(basis|xccy|cross|fx|inflation|zero|zc|forward|fwd|cms|spread)\b")
_FRA = re.compile(r"(?:fra ?)?(\d+) ?m? ?x ?(\d+) ?m?(?: ?fra)?")
_TENOR_IN_NAME = re.compile(r"\b\d+ ?(?:d|w|wk|m|mo|y|yr)\b")


def kind_in(text: str) -> str | None:
    found = next((kind for kind, pattern in _KINDS.items() if re.search(pattern, text)), None)
    return None if found == "swap" and _OTHER_SWAPS.search(text) else found


def _period_of(table: SheetTable, cell: Cell, row: int) -> tuple[Any, Any] | None:
    """The start and end that a cell names: a moment, a FRA such as 3x6, or a futures contract."""
    reader = table.reader
    text = words(cell)
    if isinstance(cell, str) and (fra := _FRA.fullmatch(text)):
        return f"{fra[1]}M", f"{fra[2]}M"
    if contract := contract_in(reader, cell, row):
        return contract, None
    if text in ("tn", "t n", "sn", "s n"):
        raise reader.error(
            f"{cell} is a deposit that starts later; give its start and end as dates, or remove it.", row
        )
    moment = reader.moment("1W" if text == "sw" else cell, row)
    return None if moment is None else (None, moment)


def _from_names(table: SheetTable) -> tuple[int, list[tuple[Any, Any]]] | None:
    for column in range(len(table.headers)):
        found = [
            _TENOR_IN_NAME.findall(words(cell)) if isinstance(cell, str) else [] for _, cell in table.column(column)
        ]
        # A label that every name holds is the index's.
        shared = set.intersection(*map(set, found)) if len(found) > 1 else set()
        tenors = [[label for label in labels if label not in shared] for labels in found]
        if all(len(labels) == 1 for labels in tenors):
            return column, [(None, labels[0].upper()) for labels in tenors]
    return None


def _candidates(table: SheetTable) -> dict[int, list[tuple[Any, Any]]]:
    """Each column that tells the rows' maturities."""
    reader = table.reader
    named = [
        c for role in ("date", "time") for c in table.columns.get(role, []) if any(x != "" for _, x in table.column(c))
    ]
    named = next((table.columns[role] for role in ("date", "time") if role in reader.picked), named)
    # A date that is the same on every row says when the curve was taken.
    named = [c for c in named if len({cell for _, cell in table.column(c)}) > 1] or named
    taken = table.with_roles() | table.used | reader.ignored_columns
    found: dict[int, Any] = {}
    for column in named or [c for c in range(len(table.headers)) if c not in taken]:
        reader.refuse_broken("time", [(row, column) for row in table.rows] if len(named) == 1 else [])
        periods = [_period_of(table, cell, row) for row, cell in table.column(column)]
        if None not in periods and (named or not any(isinstance(end, float) for _, end in periods)):  # type: ignore[misc]
            found[column] = periods
        elif named and column == named[-1] and not found:
            row, cell = table.column(column)[periods.index(None)]
            raise reader.error(f"time is {cell!r}; give years (1.5), a label (18M) or a date.", row)
    ends = {column: periods for column, periods in found.items() if not START_WORDS.search(table.headers[column])}
    found = ends or found
    if not found and (from_names := _from_names(table)):
        reader.note(f"tenors within the names in column {table.title(from_names[0])}")
        found = dict([from_names])
    if not found:
        flag = reader.column_flag("time", "HEADER")
        raise NoTable(f"{reader.sheet.source}: a column is missing: time or date. Add it, or name it with {flag}.")
    return found


def date_by_today(reader: Reader) -> None:
    """A curve may count from spot, so that day is only near to its own."""
    if reader.today is not None and not reader.sets_aside(AS_OF):
        reader.date_sheet(frozenset([reader.today]), datetime.timedelta(7))


def _infer_today(table: SheetTable, dates: list, others: dict[int, list], discounts: np.ndarray | None) -> None:
    reader = table.reader
    if discounts is not None and (discounts == 1).sum() == 1:
        reader.today = as_date(dates[int(np.argmax(discounts == 1))][1])
        reader.assume(f"that today is {reader.today}, whose discount is 1")
        date_by_today(reader)
        return
    days = np.array([day_of(end) for _, end in dates])
    for periods in (each for each in others.values() if all(isinstance(end, float) for _, end in each)):
        for year in (365, 360, 1):
            starts = days - year * np.array([end for _, end in periods])
            if days.size > 1 and np.abs(starts - np.round(starts[0])).max() < 0.3:
                reader.today = date_of(round(starts[0]))
                reader.assume(f"that today is {reader.today}, from which the times count")
                date_by_today(reader)
                return


def _check_first_discount(table: SheetTable, dates: list[datetime.date], discounts: np.ndarray) -> None:
    """A discount of 1 says when the curve was taken."""
    today = table.reader.today
    first = min(dates)
    if (discounts == 1).sum() == 1 and discounts[dates.index(first)] == 1 and today and abs(first - today).days > 7:
        raise table.reader.error(
            f"its discount is 1 on {first}, but the valuation date is {today}; set --valuation-date {first}."
        )


def _rough_years(table: SheetTable, column: int, periods: list) -> np.ndarray:
    """NaN for a futures contract, whose dates are settled later."""
    ends = zip(table.rows, (end for _, end in periods), strict=True)
    header = table.headers[column]
    return np.array([np.nan if end is None else table.reader.years("time", end, row, header) for row, end in ends])


def periods_of(table: SheetTable, discounts: np.ndarray | None, prefer_labels: bool) -> tuple[list[Any], list[Any]]:
    """Each row's start (or None) and end, as years, labels or dates. Columns that tell the same must agree."""
    reader = table.reader
    found = _candidates(table)
    dated = [c for c, periods in found.items() if all(isinstance(end, datetime.date) for _, end in periods)]
    others = {c: periods for c, periods in found.items() if c not in dated}
    if dated and reader.today is None:
        _infer_today(table, found[dated[0]], others, discounts)
    elif dated and discounts is not None:
        _check_first_discount(table, [end for _, end in found[dated[0]]], discounts)
    labelled = [c for c in others if not any(isinstance(end, float) for _, end in others[c])]
    contracts = [c for c in labelled if any(end is None for _, end in others[c])]
    exact = [*(dated if reader.today else []), *(c for c in others if c not in labelled)]
    chosen, *rest = dict.fromkeys([*contracts, *(labelled if prefer_labels else []), *exact, *labelled, *dated])
    times = _rough_years(table, chosen, found[chosen])
    for column in rest:
        if column in dated and reader.today is None:
            days = np.array([day_of(end) for _, end in found[column]])
            other = (days - days[0]) / 365 + times[0]
        else:
            other = _rough_years(table, column, found[column])
        # Another day count moves a time by under 2%, and holidays by days. Dates must be the same.
        slack = 0.0 if column in dated and chosen in dated else 0.02 * times + 8 / 365
        accrues = (
            chosen in dated
            and column not in dated
            and np.all(np.abs(other - np.diff(times, prepend=0)) <= 0.02 * other + 8 / 365)
        )
        if not accrues and np.any(np.abs(other - times) > slack):
            raise table.disagreement("time", chosen, column)
    table.used.add(chosen)
    reader.note(f"times in column {table.title(chosen)}")
    starts, ends = (list(each) for each in zip(*found[chosen], strict=True))
    ends = [time if isinstance(end, float) else end for end, time in zip(ends, times.tolist(), strict=True)]
    for position, (row, cell) in enumerate(table.cells("start")):
        if not is_missing(cell):
            starts[position] = start_in(table, table.index("start"), row)
    return starts, ends


def kinds_of(table: SheetTable, starts: list[Any], ends: list[Any]) -> list[str | None]:
    """From a column of kinds, the row's own name, or the heading of its block."""
    reader = table.reader
    kinds = []
    taken = {c for role, found in table.columns.items() if role not in ("time", "date") for c in found}
    free = [c for c in range(len(table.headers)) if c not in taken]
    for (row, cell), start, end in zip(table.cells("instrument"), starts, ends, strict=True):
        heading = max([table.header_row, *(remark for remark in table.remarks if remark < row)])
        in_row, above = (" ".join(words(reader.rows[r][c]) for c in free) for r in (row, heading))
        starts_later = isinstance(start, str) and label_parts(start) and to_years("start", start)
        shape = "future" if end is None else "fra" if starts_later else None
        kinds.append(kind_in(words(cell)) if cell != "" else kind_in(in_row) or kind_in(above) or shape)
        if cell != "" and kinds[-1] is None:
            raise reader.error(f"{cell!r} is not a deposit, FRA, future, swap or basis swap; remove the row.", row)
    return kinds

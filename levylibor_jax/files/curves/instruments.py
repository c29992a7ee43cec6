"""The rows of a curve table as the instruments of a bootstrap, with their conventions."""

import dataclasses
import re
from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.curves.instruments import BASIS_SWAP
from levylibor_jax.dates.calendars import day_count_name
from levylibor_jax.dates.indices import Index, as_index, bears_the_spread, find_index, name_of
from levylibor_jax.dates.labels import frequency_label
from levylibor_jax.files.curves.futures import check_contracts, dated_futures, is_left_out
from levylibor_jax.files.settings import CurveSettings
from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.cells import is_missing, words
from levylibor_jax.files.sheets.stated import stated_day_count, stated_fixed_period, stated_index, the_one
from levylibor_jax.files.sheets.tables import SheetTable
from levylibor_jax.files.sheets.units import read_rates, unit_of_spreads

# In a ticker such as EURAB6E5Y: an annual or semi-annual fixed leg, on the bond or the money-market basis.
_TICKER = re.compile(r"\b(?:[a-z]{3})?([as])([bm])\d{1,2}[el](?:\d+y)?\b")
_LARGEST_CONVEXITY = 0.002
_TICKER_WORDS = {"a": "annual", "s": "semiannual", "b": "30/360", "m": "ACT/360"}


class Rows(NamedTuple):
    kinds: list[str]
    starts: list[Any]
    ends: list[Any]
    rates: np.ndarray


def instruments_of(table: SheetTable, rows: Rows, lines: list[str], settings: CurveSettings) -> dict[str, Any]:
    """Arguments for `Curve.from_instruments`. `lines` are the text around the table."""
    reader = table.reader
    index = settings.index
    if BASIS_SWAP not in rows.kinds:
        _check_index(table, lines, index)
    _check_floating_legs(table, rows.kinds, index)
    check_contracts(table, rows.starts, index)
    kinds, starts = dated_futures(table, rows.kinds, rows.starts, rows.ends, index, settings.futures_period)
    instruments = zip(table.rows, zip(kinds, starts, rows.ends, strict=True), strict=True)
    kept = [not is_left_out(table, row, instrument, index, settings.fixings) for row, instrument in instruments]
    if not any(kept):
        raise reader.error("all its futures have begun; check the valuation date.")
    table = dataclasses.replace(table, rows=list(compress(table.rows, kept)))
    rows = Rows._make([*(list(compress(column, kept)) for column in (kinds, starts, rows.ends)), rows.rates[kept]])
    reader.account.found.append(f"{sum(kept)} instruments")
    texts = (" ".join(map(words, reader.rows[row])) for row in table.rows)
    lines = lines + [_TICKER_WORDS[letter] for text in texts for pair in _TICKER.findall(text) for letter in pair]
    day_counts = _fixed_legs(table, "day_count", rows.kinds, lines, settings.day_count, index and index.fixed_day_count)
    columns = rows._asdict() | {
        "starts": _with_starts(table, rows.kinds, rows.starts, rows.ends),
        "convexity": _convexity(table, rows.kinds),
        "day_count": _with_money_market(table, rows.kinds, day_counts, index),
        "fixed_period": _fixed_legs(
            table, "fixed_period", rows.kinds, lines, settings.fixed_period, index and index.fixed_period
        ),
    }
    if index is None:
        reader.assume("no holidays and no lags (--index)")
    # A row that is there twice is one instrument.
    distinct = dict.fromkeys(zip(*columns.values(), strict=True))
    return dict(zip(columns, map(list, zip(*distinct, strict=True)), strict=True)) | {
        "index": index,
        "fixings": settings.fixings,
    }


def basis_of(
    table: SheetTable, kinds: list[str], lines: list[str], index: Index | None, curves: Mapping[Index | str, Curve]
) -> tuple[Index, Curve] | None:
    """The other index of the sheet's basis swaps, with its curve."""
    reader = table.reader
    rows = [row for row, kind in zip(table.rows, kinds, strict=True) if kind == BASIS_SWAP]
    if not rows:
        return None
    known = {name_of(other): (as_index(other), curve) for other, curve in curves.items()}
    texts = [line for line in lines if "discount" not in words(line)]
    texts += [" ".join(map(str, reader.rows[row])) for row in rows]
    named = [other.name for text in texts for other in stated_index(text)]
    named += [name_of(str(cell)) for row, cell in table.cells("against") if row in rows and not is_missing(cell)]
    others = (name for name in named if index is None or name != index.name)
    stated = the_one(reader, "other index", others, "one in each sheet")
    if index is None or (name := stated or next(iter(known), None)) not in known:
        raise reader.error(
            f"its basis swaps need an index (--index), and the curve of {stated or 'the other index'}; give that as "
            "--curve or --discount-curve, or in Python among other_curves.",
            rows[0],
        )
    other, curve = known[name]
    assert other is not None
    reader.account.settle(f"basis swaps against {name}" + " (a column 'against')" * (not stated), stated=stated)
    reader.assume(f"that their spreads are on the leg of {index.name if bears_the_spread(index, other) else name}")
    return other, curve


def _check_index(table: SheetTable, lines: list[str], index: Index | None) -> None:
    """Another index's swaps have other conventions. The curve that discounts them may be named too."""
    reader = table.reader
    named = [each.name for line in lines if "discount" not in words(line) for each in stated_index(line)]
    if not named or index is None or index.name in named or find_index(index.name) is None:
        return
    own_kind = {"ois", "overnight"} if index.overnight else {index.period.lower()}
    if own_kind.isdisjoint(words(" ".join(lines)).split()) and not reader.sets_aside("index"):
        raise reader.error(
            f"it says that its instruments are on {named[0]}; use the quotes of {index.name}, or read these on that "
            f"index's conventions with {reader.column_flag('ignore', 'index')}."
        )


def _check_floating_legs(table: SheetTable, kinds: list[str], index: Index | None) -> None:
    """They pay the index. With none, a floating leg is worth par whatever its terms."""
    day_counts, periods = (table.cells(role) for role in ("float_day_count", "float_period"))
    for kind, (row, day_count), (_, period) in zip(kinds, day_counts, periods, strict=True) if index else ():
        assert index is not None
        if not is_missing(day_count) and day_count_name(str(day_count)) != index.day_count:
            raise table.reader.error(f"its floating leg is on {day_count}, and {index.name} is not; correct one.", row)
        is_own_period = is_missing(period) or (frequency_label(str(period)) or str(period).upper()) == index.period
        if kind == "swap" and not index.overnight and not is_own_period:
            raise table.reader.error(f"its floating leg pays {period}, and {index.name} does not; correct one.", row)


_LEG_TERMS: dict[str, tuple] = {
    "day_count": ("fixed legs on", "ACT/360", day_count_name, stated_day_count),
    "fixed_period": (
        "fixed legs that pay every",
        "1Y",
        lambda text: frequency_label(text) or text,
        stated_fixed_period,
    ),
}


def _fixed_legs(
    table: SheetTable, role: str, kinds: list[str], lines: list[str], told: Any, of_index: Any
) -> list[Any]:
    """A term of each row: from its own cell, else the flag, the text around the table, the index or the default."""
    (phrase, default, parse, stated_in) = _LEG_TERMS[role]
    flag = f"--curve-{role.replace('_', '-')}"
    by_row = [None if is_missing(cell) else parse(str(cell)) for _, cell in table.cells(role)]
    stated = None if told else stated_in(table.reader, lines, flag)
    values = [x or told or stated or of_index or default for x in by_row]
    said = any(by_row) or stated
    if of_swaps := listed(dict.fromkeys(x for x, kind in zip(values, kinds, strict=True) if kind == "swap")):
        hint = "" if said or told or of_index else f" ({flag})"
        table.reader.account.settle(f"{phrase} {of_swaps}{hint}", told=not said and (told or of_index), stated=said)
    return values


def _with_money_market(table: SheetTable, kinds: list[str], day_counts: list[str], index: Index | None) -> list[str]:
    """Deposits, FRAs and futures accrue as the index does, and never on a bond basis unless their row says so."""
    day_counts = list(day_counts)
    for position, (row, cell) in enumerate(table.cells("day_count")):
        if kinds[position] == "swap":
            continue
        if index and not is_missing(cell) and day_counts[position] != index.day_count:
            raise table.reader.error(f"its day count is not that of {index.name}; correct one of them.", row)
        if not index and is_missing(cell) and day_counts[position].startswith("30"):
            day_counts[position] = "ACT/360"
            table.reader.assume("deposits, FRAs and futures on ACT/360")
    return day_counts


def _with_starts(table: SheetTable, kinds: list[str], starts: list[Any], ends: list[Any]) -> list[Any]:
    """A FRA that is given by its end alone follows the instrument before it."""
    reader = table.reader
    starts = list(starts)
    times = [
        np.inf if end is None else reader.years("time", end, row) for row, end in zip(table.rows, ends, strict=True)
    ]
    for position in (i for i, kind in enumerate(kinds) if kind in ("fra", "future") and starts[i] is None):
        earlier = [i for i, time in enumerate(times) if 0.05 < times[position] - time < 1.05]
        if kinds[position] == "future" or not earlier:
            raise reader.error(
                f"the {kinds[position]} has no start; add a start column, or write it as 3x6 or SR3H5.",
                table.rows[position],
            )
        starts[position] = ends[max(earlier, key=times.__getitem__)]
        reader.assume("that each FRA starts where the instrument before it ends (add a start column)")
    return starts


def _convexity(table: SheetTable, kinds: list[str]) -> np.ndarray:
    reader = table.reader
    cells = table.cells("convexity")
    header = table.header("convexity")
    if any("future" in kind for kind in kinds) and "convexity" not in table:
        reader.assume("no convexity adjustment on futures (add a convexity column)")
    unit = unit_of_spreads(reader, "convexity", cells, header, _LARGEST_CONVEXITY)
    adjustments = np.nan_to_num(read_rates(reader, "convexity", cells, header, unit, ""))
    for wrong in np.flatnonzero(adjustments < 0):
        raise reader.error(
            "its convexity adjustment is negative; give the amount to take off the futures rate.", table.rows[wrong]
        )
    return adjustments

"""Reading a curve from a user's table."""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np

from levylibor_jax.curves.curve import Curve, Interpolation
from levylibor_jax.dates.labels import all_to_years, as_date, day_count_name
from levylibor_jax.files.cells import Reader, choose, is_missing, words
from levylibor_jax.files.tables import Explain, Table, find_table, read_one_sheet, title_lines
from levylibor_jax.files.units import RATE_UNITS, read_numbers, read_rates

KINDS = ("discount", "zero", "par", "forward")

_COLUMNS = {
    "date": r"(maturity |end |pillar |pay(ment)? )?dates?",
    "time": r"t|times?|years?|year ?frac(tion)?|days|months|term|tenor|maturity|pillar|time to maturity",
    "discount": r"(ois )?(dfs?|discounts?|disc(ount)? ?factors?)",
    "zero": r"(\w+ )?(zeros?|spot|zc)( coupon)?( ?rates?| yields?)?( \w+)*",
    "par": r"(par|swap|ois)( swap| ois)?( ?rates?| yields?)?",
    "forward": r"(forwards?|fwd)( ?rates?)?",
    "rate": r"(market |mid )?(rates?|mid|quote|value|yield|last)",
    "instrument": r"(inst(rument)? ?)?type|instrument",
}
_KIND_WORDS = {"zero": r"\b(zero|spot)\b", "par": r"\b(par|swaps?)\b", "forward": r"\b(forwards?|fwd)\b"}
_PAR_INSTRUMENTS = re.compile(r"(ois |par )?swap|ois|irs|cash|depo(sit)?|mm")


def read_curve(
    source: Any,
    *,
    kind: str | None = None,
    rate_unit: str | None = None,
    compounding: str | None = None,
    day_count: str | None = None,
    fixed_period: Any = "1Y",
    interpolation: Interpolation = "log-linear",
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Curve:
    """A curve from discount factors, zero rates, par rates or forwards, by time, tenor label or date.

    The sources and most options are those of `read_caps`. Of several value columns it takes the first of
    discount, zero, par and forward, unless `kind` names one.
    """
    choose("kind", kind, KINDS)
    choose("rate_unit", rate_unit, RATE_UNITS)

    def read(reader: Reader) -> Curve:
        table = find_table(reader, _COLUMNS, [("time", "date"), (*KINDS, "rate")])
        column, meaning = _value_column(table, kind)
        rows = [row for row, cell in table.cells(column) if not is_missing(cell)]
        if skipped := sorted(set(table.rows) - set(rows)):
            reader.note(f"rows with no value skipped ({', '.join(str(row + 1) for row in skipped[:10])})")
        if not rows:
            raise reader.error(f"the {column} column is empty; fill it in.")
        table = dataclasses.replace(table, rows=rows)
        if meaning == "discount":
            values, scales = read_numbers(reader, "discount", table.cells(column))
            values = values / np.nan_to_num(scales, nan=1.0)
        else:
            values = read_rates(reader, "rate", table.cells(column), table.header(column), rate_unit, "--rate-unit")
        times, values = _sorted_pillars(table, _times(table, values if meaning == "discount" else None), values)
        reader.note(f"{len(times)} {meaning} values to {times[-1]:.4g} years, interpolated {interpolation}")
        text = " ".join([table.header(column), *title_lines(reader, table.header_row)])
        options: dict[str, Any] = {"interpolation": interpolation, "valuation_date": reader.today}
        if meaning == "discount":
            return Curve(times, values, **options)
        if meaning == "zero":
            stated = re.search(r"continuous|simple|semi ?annual|annual|quarterly|monthly", text)
            how = compounding or (stated[0].replace(" ", "") if stated else "continuous")
            reader.note(f"{how} compounding" + ("" if compounding or stated else " (assumed; see --compounding)"))
            return Curve.from_zero_rates(times, values, compounding=how, **options)
        stated = re.search(r"\b(act|actual|30) (360|365)\b", text)
        count = day_count_name(day_count or (stated[0].replace(" ", "/") if stated else "ACT/360"))
        reader.note(count + ("" if day_count or stated else " (assumed; see --curve-day-count)"))
        if meaning == "forward":
            reader.note("each forward for the period that ends at its time")
            return Curve.from_forwards(times, values, day_count=count, **options)
        reader.note(f"fixed legs that pay every {fixed_period}")
        return Curve.from_par_rates(times, values, fixed_period=fixed_period, day_count=count, **options)

    conventions = {"decimal": decimal, "date_order": date_order, "valuation_date": valuation_date}
    return read_one_sheet(source, "curve", read, explain, sheet, encoding, **conventions)


def _value_column(table: Table, kind: str | None) -> tuple[str, str]:
    """The column to read, and what it holds."""
    named = next((name for name in KINDS if name in table and kind in (None, name)), None)
    if named is not None:
        return named, named
    if "rate" not in table:
        raise table.reader.error(f"there is no {kind} column; drop or change --curve-kind.", table.header_row)
    if kind is not None:
        return "rate", kind
    if "instrument" in table:
        for row, cell in table.cells("instrument"):
            if not _PAR_INSTRUMENTS.fullmatch(words(cell)):
                raise table.reader.error(f"{cell!r} is not a deposit or a swap; remove it, or set --curve-kind.", row)
        return "rate", "par"
    titles = " ".join(title_lines(table.reader, table.header_row))
    stated = [name for name, pattern in _KIND_WORDS.items() if re.search(pattern, titles)]
    if len(stated) != 1:
        raise table.reader.error(f"it does not say what its rates are; set --curve-kind ({', '.join(KINDS)}).")
    return "rate", stated[0]


def _times(table: Table, discounts: np.ndarray | None) -> np.ndarray:
    reader = table.reader
    # Of a term and a maturity date side by side, the dates are the more exact.
    candidates = table.columns.get("date", []) + table.columns.get("time", [])
    first = {c: reader.moment(reader.rows[table.rows[0]][c], table.rows[0]) for c in candidates}
    varied = [c for c in candidates if len({reader.rows[row][c] for row in table.rows}) > 1] or candidates
    dated = [c for c in varied if isinstance(first[c], datetime.date)]
    if dated and reader.today is None and discounts is not None and (discounts == 1).sum() == 1:
        row = table.rows[int(np.argmax(discounts == 1))]
        reader.today = as_date(reader.moment(reader.rows[row][dated[0]], row))
        reader.note("the date with a discount of 1 as today")
    others = [c for c in varied if c not in dated]
    numeric = [c for c in others if isinstance(first[c], float)]
    column = (numeric or (dated if reader.today else others) or varied)[0]
    chosen = dataclasses.replace(table, columns={"time": [column]})
    if reader.today is not None and all(isinstance(reader.moment(c, row), str) for row, c in chosen.cells("time")):
        return all_to_years("time", [cell for _, cell in chosen.cells("time")], reader.today)
    return np.array(chosen.years("time"))


def _sorted_pillars(table: Table, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, first, inverse = np.unique(times, return_index=True, return_inverse=True)
    if (clashes := np.flatnonzero(values != values[first][inverse])).size:
        clash = clashes[0]
        earlier = table.rows[first[inverse[clash]]] + 1
        raise table.reader.error(
            f"time {times[clash]:g} has another value on row {earlier}; keep one.", table.rows[clash]
        )
    return distinct, values[first]

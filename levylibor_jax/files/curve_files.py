"""Reading a curve from a user's table."""

import dataclasses
import datetime
import functools
import re
from typing import Any

import numpy as np

from levylibor_jax.curves.curve import Curve, Interpolation
from levylibor_jax.dates.calendars import day_count_name
from levylibor_jax.dates.indices import Index, as_index, currency_of
from levylibor_jax.dates.labels import HOLIDAY_DRIFT, all_to_years
from levylibor_jax.files.account import listed
from levylibor_jax.files.cells import Reader, choose, is_missing, words
from levylibor_jax.files.choosing import Columns, Explain, read_among
from levylibor_jax.files.curve_futures import PERIODS
from levylibor_jax.files.curve_instruments import Rows, instruments_of
from levylibor_jax.files.curve_pillars import kinds_of, periods_of, with_other_starts
from levylibor_jax.files.curve_signs import check_forwards, refuse_discounts_as_rates, small_rates_unit
from levylibor_jax.files.eiopa import eiopa_curve, is_eiopa, sheet_to_read
from levylibor_jax.files.sheets import open_sheets
from levylibor_jax.files.stated import stated_compounding, stated_day_count, the_one
from levylibor_jax.files.tables import NoTable, Table, find_table
from levylibor_jax.files.units import RATE_UNITS, read_numbers, read_rates, unit_in
from levylibor_jax.support.errors import InputError

KINDS = ("discount", "zero", "par", "forward")

_VALUES = (*KINDS, "rate", "bid")
_CONVENTION = r"( (act|actual|30|30e|360|365|365f|semi|annual|quarterly|monthly))*"
_NO_RATES = r"prices?|factors?|df|date|spreads?|shift|shock|change|chg|diff\w*|vols?|lag|fx|delta|[dp]v01|inflation"
_COLUMNS = {
    "start": r"(start|effective|value|settle(ment)?)( date)?",
    "date": r"(maturity |end |pillar |pay(ment)? )?dates?",
    "time": r"t|ttm|times?|years?|year ?frac(tion)?|days|weeks|months|term|tenor|length|mat(urity)?|pillar|contract"
    r"|(time|years|months|days) to maturity",
    "discount": r"(ois )?(dfs?|discounts?|disc(ount)? ?factors?)|p 0 t"
    r"|(zcb|(zero|zc|discount)( coupon)?( bond)?) prices?",
    "zero": rf"(?!.*\b({_NO_RATES})\b)(\w+ )?(zeros?|spot|zc)( coupon)?( ?rates?| yields?)?( \w+)*",
    "par": rf"(par|swap|ois)( swap| ois)?( ?rates?| yields?)?{_CONVENTION}",
    "forward": rf"(forwards?|fwd)( ?rates?)?{_CONVENTION}",
    "rate": rf"(market |mid |px )?(rates?|mid|quote|value|yield|last|price|close){_CONVENTION}",
    "bid": r"(px )?bid( rate| yield| price)?",
    "ask": r"(px )?(ask|offer)( rate| yield| price)?",
    "instrument": r"(inst(rument)? ?)?type|instrument|product|kind",
    "convexity": r"(convexity|cvx)( adj(ustment)?)?",
    "day_count": r"(fixed )?(leg )?(day ?count|dcc?|basis)( convention| basis)?",
    "fixed_period": r"(fixed )?(leg )?freq(uency)?|fixed period",
    "compounding": r"compounding",
    "unit": r"units?",
}
_TERMS = r"\b(spread|day ?count|freq\w*|lag|convexity|compounding|margin|scale|multiplier)\b"
_KIND_WORDS = {"zero": r"\b(zero|spot)\b", "par": r"\b(par|swaps?)\b", "forward": r"\b(forwards?|fwd)\b"}


@dataclasses.dataclass(frozen=True)
class _Flags:
    kind: str | None
    rate_unit: str | None
    compounding: str | None
    day_count: str | None
    fixed_period: Any
    index: Index | None
    futures_period: str | None
    fixings: Any
    options: dict[str, Any]  # for the bootstrap


def read_curve(
    source: Any,
    *,
    kind: str | None = None,
    rate_unit: str | None = None,
    compounding: str | None = None,
    day_count: str | None = None,
    fixed_period: Any = None,
    interpolation: Interpolation = "log-linear",
    index: Index | str | None = None,
    period: Any = None,
    discount_curve: Curve | None = None,
    futures_period: str | None = None,
    fixings: Any = None,
    country: str | None = None,
    volatility_adjustment: bool | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Curve:
    """A curve from discount factors, zero rates, forwards or quoted instruments, by time, tenor label or date.

    The sources and most options are those of `read_caps`; `index`, `period`, `discount_curve` and `fixings` are
    those of `Curve.from_instruments`. Of several value columns it takes the first of discount, zero, par and
    forward, unless `kind` names one.

    Args:
        futures_period: "1M" or "3M", for contracts whose codes and words do not tell.
        country: for EIOPA's workbook, a column's name or code, such as "Euro" or "CH".
        volatility_adjustment: whether to read EIOPA's curve with it; by default without.
    """
    choose("kind", kind, KINDS)
    choose("rate_unit", rate_unit, RATE_UNITS)
    choose("futures_period", futures_period, PERIODS)
    options = {"period": period, "discount_curve": discount_curve}
    count = day_count and day_count_name(day_count)
    flags = _Flags(kind, rate_unit, compounding, count, fixed_period, as_index(index), futures_period, fixings, options)

    def read(reader: Reader) -> Curve:
        try:
            table = find_table(reader, _COLUMNS, [("time", "date"), _VALUES])
        except NoTable:  # the times may have no header, or lie within names
            table = find_table(reader, _COLUMNS, [_VALUES])
        # A block's heading, such as "Swap", may stand over its dates.
        for role in [role for role in KINDS if role in table and _holds_times(table, table.columns[role][0])]:
            del table.columns[role]
        table = table.of_one_snapshot()
        roles = _value_roles(table, kind)
        table = _with_values(table, roles)
        curve = _curve(table, roles, flags, interpolation)
        _check_forwards(table, roles[0], flags, curve)
        reader.account.settle(f"{interpolation} interpolation", told=interpolation != "log-linear")
        table.close(_TERMS)
        return curve

    def read_eiopa(reader: Reader) -> Curve:
        return eiopa_curve(reader, country, volatility_adjustment, interpolation)

    conventions = {"decimal": decimal, "date_order": date_order, "valuation_date": valuation_date, "columns": columns}
    conventions["currency"] = currency_of(flags.index)
    sheets = open_sheets(source, sheet, encoding)
    if is_eiopa(sheets):
        _refuse_other_terms(source, flags, columns)
        sheets = [sheet_to_read(sheets, volatility_adjustment)]
        return read_among(sheets, source, "curve", read_eiopa, explain, True, **conventions)[0]
    if country is not None or volatility_adjustment is not None:
        raise InputError(
            f"{source} holds none of EIOPA's curves; check it, or drop --country and --volatility-adjustment."
        )
    return read_among(sheets, source, "curve", read, explain, sheet is not None, **conventions)[0]


def _refuse_other_terms(source: Any, flags: _Flags, columns: Columns) -> None:
    differs = {
        "--curve-kind": flags.kind not in (None, "zero"),
        "--rate-unit": flags.rate_unit not in (None, "decimal"),
        "--compounding": flags.compounding not in (None, "annual"),
        "--curve-day-count": flags.day_count not in (None, "ACT/365"),
        "--column": any((columns or {}).values()),
    }
    for flag in (flag for flag, is_given in differs.items() if is_given):
        raise InputError(f"{source} holds EIOPA's spot rates, in decimals and compounded yearly; drop {flag}.")


def _holds_times(table: Table, column: int) -> bool:
    return all(isinstance(table.reader.moment(cell, row), str | datetime.date) for row, cell in table.column(column))


def _value_roles(table: Table, kind: str | None) -> tuple[str, ...]:
    """The column of values, or the bid and the ask."""
    filled = [role for role in table.columns if any(cell != "" for _, cell in table.column(table.columns[role][0]))]
    order = [role for role in (*KINDS, "rate") if role in filled and (role == "rate" or kind in (None, role))]
    if order:
        return (next((role for role in order if role in table.reader.picked), order[0]),)
    if "bid" in filled and "ask" in filled:
        return "bid", "ask"
    mend = f"fill it in, or name it with {table.reader.column_flag('rate', 'HEADER')}"
    raise table.reader.error(f"there is no {kind or 'rate'} column with values; {mend}.")


def _with_values(table: Table, roles: tuple[str, ...]) -> Table:
    cells = zip(table.rows, *(table.cells(role) for role in roles), strict=True)
    empty = {row for row, *values in cells if all(is_missing(cell) for _, cell in values)}
    if empty:
        table.reader.ignore(f"rows {listed(row + 1 for row in sorted(empty))}, with no value")
    if len(empty) == len(table.rows):
        raise table.reader.error(f"the {roles[0]} column is empty; fill it in.")
    return dataclasses.replace(table, rows=[row for row in table.rows if row not in empty])


def _discounts(table: Table, role: str) -> np.ndarray:
    values, scales = read_numbers(table.reader, "discount", table.cells(role))
    discounts = values / np.nan_to_num(scales, nan=1.0)
    if 50 < discounts.max() < 120:
        table.reader.assume("prices per 100")
        return discounts / 100
    return discounts


def _curve(table: Table, roles: tuple[str, ...], flags: _Flags, interpolation: Interpolation) -> Curve:
    reader = table.reader
    meaning = roles[0] if roles[0] in KINDS else flags.kind
    discounts = _discounts(table, roles[0]) if meaning == "discount" else None
    starts, ends = periods_of(table, discounts, prefer_labels=flags.index is not None and meaning in (None, "par"))
    kinds: list[str | None] = kinds_of(table, starts, ends) if meaning in (None, "par") else [None] * len(ends)
    for row, kind, start in zip(table.rows, kinds, starts, strict=True):
        if kind != "future" and isinstance(start, datetime.date):
            reader.years("start", start, row)  # which refuses one that is past
    is_unstated = flags.rate_unit is None and unit_in(table.header(roles[0])) is None
    if discounts is None and is_unstated and not any(kinds) and None not in ends:
        refuse_discounts_as_rates(table, roles[0], all_to_years("time", np.array(ends, object), reader.today))
    lines = [table.header(roles[0]), *table.surroundings]
    meaning = meaning or _meaning(table, roles, kinds, lines)
    if meaning in ("par", "forward"):
        starts = with_other_starts(table, starts, ends, meaning == "forward")
    options: dict[str, Any] = {"interpolation": interpolation, "valuation_date": reader.today}
    if meaning != "par":
        reader.account.found.append(f"{len(ends)} {meaning} values")
    if discounts is not None:
        return Curve(*_sorted_pillars(table, ends, discounts), **options)
    rates = _rates(table, roles, kinds, flags.rate_unit, lines)
    if meaning != "par":
        return _from_rates(table, meaning, flags, lines, (starts, ends, rates), options)
    told = {name: getattr(flags, name) for name in ("day_count", "fixed_period", "futures_period", "fixings")}
    rows = Rows([kind or "swap" for kind in kinds], starts, ends, rates)
    return Curve.from_instruments(**instruments_of(table, rows, lines, flags.index, told), **flags.options, **options)


def _check_forwards(table: Table, role: str, flags: _Flags, curve: Curve) -> None:
    """Unless the user has vouched for what the values are."""
    reader = table.reader
    if "discount" in (role, flags.kind):
        if "discount" not in reader.picked:
            title = table.title(table.index(role))
            check_forwards(reader, curve, f"say what the values are, as in {reader.column_flag('zero', title)}")
    elif flags.rate_unit is None:
        check_forwards(reader, curve, f"set --rate-unit ({', '.join(RATE_UNITS)})")


def _from_rates(table: Table, meaning: str, flags: _Flags, lines: list[str], rows: tuple, options: dict) -> Curve:
    """From zero rates or forwards."""
    reader, (starts, ends, rates) = table.reader, rows
    stated = None
    if not flags.day_count:
        stated = _uniform(table, "day_count") or stated_day_count(reader, lines, "--curve-day-count")
    times, rates = _sorted_pillars(table, ends, rates)
    if meaning == "zero":
        lines = lines + [str(cell) for _, cell in table.cells("compounding")]
        own = None if flags.compounding else stated_compounding(reader, lines)
        how = flags.compounding or own or "continuous"
        reader.account.settle(f"{how} compounding" + " (--compounding)" * (not own), told=flags.compounding, stated=own)
        count = flags.day_count or stated or "ACT/365"
        reader.account.settle(count, told=flags.day_count, stated=stated)
        return Curve.from_zero_rates(times, rates, compounding=how, day_count=count, **options)
    count = flags.day_count or stated or (flags.index.day_count if flags.index else "ACT/360")
    reader.account.settle(
        count + " (--curve-day-count)" * (not stated),
        told=flags.day_count or (flags.index and not stated),
        stated=stated,
    )
    _check_adjoining(table, starts, ends)
    return Curve.from_forwards(times, rates, day_count=count, **options)


def _meaning(table: Table, roles: tuple[str, ...], kinds: list[str | None], lines: list[str]) -> str:
    stated = [name for name, pattern in _KIND_WORDS.items() if re.search(pattern, words(" ".join(lines)))]
    if all(kinds):
        return "par"
    if len(stated) == 1:
        return stated[0]
    if not stated and roles == ("bid", "ask"):
        table.reader.assume("that the rates are par swap rates (--curve-kind)")
        return "par"
    raise table.reader.error(f"it does not say what its rates are; set --curve-kind ({', '.join(KINDS)}).")


def _rates(
    table: Table, roles: tuple[str, ...], kinds: list[str | None], unit: str | None, lines: list[str]
) -> np.ndarray:
    reader = table.reader
    sides = []
    flag = "--rate-unit"
    titled = the_one(reader, "unit", filter(None, (unit_in(words(line)) for line in lines[1:] if not unit)), flag)
    when_small = functools.partial(small_rates_unit, table)
    for role in roles:
        cells = table.cells(role)
        rates = np.full(len(kinds), np.nan)
        written = read_numbers(reader, role, cells)[0]
        priced = np.array([kind == "future" for kind in kinds]) & (written > 50)
        rates[priced] = 1 - written[priced] / 100
        units = np.array([words(cell) for _, cell in table.cells("unit")])
        for own in np.unique(units[~priced]):
            rows = np.flatnonzero(~priced & (units == own))
            header = own or (table.header(role) if unit_in(table.header(role)) else titled or "")
            rates[rows] = read_rates(
                reader, "rate", [cells[i] for i in rows], header, unit, flag, when_small=when_small
            )
        for missing in np.flatnonzero(np.isnan(rates)):
            raise reader.error(f"it has no {role}; give one, or remove the row.", table.rows[missing])
        sides.append(rates)
    if len(roles) == 2:
        reader.assume("the mid of bid and ask")
        for wide in np.flatnonzero(np.abs(sides[0] - sides[1]) > 0.005):
            raise reader.error("its bid and ask are over 50 bp apart; correct them.", table.rows[wide])
    return np.mean(sides, 0)


def _uniform(table: Table, role: str) -> str | None:
    found = (day_count_name(str(cell)) for _, cell in table.cells(role) if not is_missing(cell))
    return the_one(table.reader, "day count", found, "--curve-day-count")


def _check_adjoining(table: Table, starts: list[Any], ends: list[Any]) -> None:
    reader = table.reader
    last = all_to_years("time", np.array(ends, object), reader.today)
    order = np.argsort(last)
    gaps = np.diff(last[order], prepend=0.0)
    if all(start is None for start in starts):
        if gaps.size > 2 and gaps[0] < HOLIDAY_DRIFT and gaps[1:].min() > 0.07 and np.ptp(gaps[1:]) < 0.03:
            raise reader.error("its first time is about today, so its times look like starts; add a column 'end'.")
        reader.assume("that each forward is for the period that ends at its time and starts at the one before")
        return
    first = all_to_years("start", np.array([start or 0.0 for start in starts], object), reader.today)
    for gap in np.flatnonzero(np.abs(last[order] - first[order] - gaps) > 5 / 365):
        since = "where the last one ends" if gap else "today"
        raise reader.error(
            f"its forward does not start {since}; give the rates between, or head the column 'rate' and mark the "
            "rows as FRAs in a column 'instrument'.",
            table.rows[order[gap]],
        )


def _sorted_pillars(table: Table, ends: list[Any], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for position in (i for i, end in enumerate(ends) if end is None):
        raise table.reader.error(
            "it names a contract, but the values are not futures; give its date.", table.rows[position]
        )
    times = all_to_years("time", np.array(ends, object), table.reader.today)
    distinct, first, inverse = np.unique(times, return_index=True, return_inverse=True)
    for clash in np.flatnonzero(values != values[first][inverse]):
        earlier = table.rows[first[inverse[clash]]] + 1
        raise table.reader.error(
            f"time {times[clash]:g} has another value on row {earlier}; keep one.", table.rows[clash]
        )
    return distinct, values[first]

"""Reading a curve from a user's table."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from levylibor_jax.curves.curve import Curve, Interpolation
from levylibor_jax.curves.instruments import BASIS_SWAP
from levylibor_jax.dates.calendars import day_count_name
from levylibor_jax.dates.indices import Index, as_index
from levylibor_jax.dates.labels import all_to_years
from levylibor_jax.dates.sheet_days import AS_OF
from levylibor_jax.files.curves.eiopa import SpotRates, is_eiopa, published_rates, sheet_to_read
from levylibor_jax.files.curves.eiopa_shocks import SHOCKS, rounded_as_published, shock_of
from levylibor_jax.files.curves.futures import PERIODS, with_ends_of_contracts
from levylibor_jax.files.curves.instruments import Rows, basis_of, instruments_of
from levylibor_jax.files.curves.pillars import date_by_today, kinds_of, periods_of
from levylibor_jax.files.curves.signs import check_forwards, refuse_discounts_as_rates
from levylibor_jax.files.curves.starts import check_adjoining, with_other_starts
from levylibor_jax.files.curves.values import (
    KINDS,
    discounts_in,
    meaning_of,
    rates_in,
    unit_of_spreads,
    value_roles,
    with_values,
)
from levylibor_jax.files.sheets.cells import Reader, choose, is_missing
from levylibor_jax.files.sheets.choosing import Columns, Explain, read_among
from levylibor_jax.files.sheets.layouts import with_tenors_down
from levylibor_jax.files.sheets.sources import open_sheets
from levylibor_jax.files.sheets.stated import stated_compounding, stated_day_count, the_one
from levylibor_jax.files.sheets.tables import NoTable, SheetTable, find_table
from levylibor_jax.files.sheets.units import RATE_UNITS, unit_in
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.promotion import usual_promotion

_VALUES = (*KINDS, "rate", "basis_spread", "bid")
_CONVENTION = r"( (act|actual|30|30e|360|365|365f|semi|annual|quarterly|monthly))*"
_NO_RATES = r"prices?|factors?|df|date|spreads?|shift|shock|change|chg|diff\w*|vols?|lag|fx|delta|[dp]v01|inflation"
_COLUMNS = {
    "start": r"(start|effective|value|settle(ment)?)( date| dt)?",
    "date": r"(maturity |end |pillar |pay(ment)? )?dates?|(maturity|end) dt",
    "time": r"t|ttm|times?|years?|year ?frac(tion)?|days|weeks|months|term|tenor|length|mat(urity)?|pillar|contract"
    r"|(time|years|months|days) to maturity",
    "discount": r"(ois )?(dfs?|discounts?|disc(ount)? ?factors?)|p 0 t"
    r"|(zcb|(zero|zc|discount)( coupon)?( bond)?) prices?",
    "zero": rf"(?!.*\b({_NO_RATES})\b)(\w+ )?(zeros?|spot|zc)( coupon)?( ?rates?| yields?)?( \w+)*",
    "par": rf"(par|swap|ois)( swap| ois)?( ?rates?| yields?)?{_CONVENTION}",
    "forward": rf"(forwards?|fwd)( ?rates?)?{_CONVENTION}",
    "rate": rf"(market |mid |px |contract |quoted )?(rates?|mid|quote|value|yield|last|price|close){_CONVENTION}",
    "basis_spread": r"basis( swap)? spreads?",
    "against": r"against|vs|versus|other index",
    "bid": r"(px )?bid( rate| yield| price)?",
    "ask": r"(px )?(ask|offer)( rate| yield| price)?",
    "instrument": r"(inst(rument)? ?)?type|instrument|product|kind",
    "convexity": r"(convexity|cvx)( adj(ustment)?)?",
    "day_count": r"(fixed )?(leg )?(day ?count|dcc?|basis)( convention| basis| type)?",
    "float_day_count": r"(float(ing)?|flt)( leg)? (day ?count|dcc?|basis)( convention| basis| type)?",
    "float_period": r"(float(ing)?|flt)( leg)? (freq(uency)?|period|tenor)( type)?",
    "fixed_period": r"(fixed )?(leg )?freq(uency)?( type)?|fixed period",
    "compounding": r"compounding",
    "unit": r"units?",
}
_TERMS = r"\b(spread|day ?count|freq\w*|lag|convexity|compounding|margin|scale|multiplier)\b"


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
    other_curves: Mapping[Index | str, Curve]
    options: dict[str, Any]  # for the bootstrap


@usual_promotion()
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
    other_curves: Mapping[Index | str, Curve] | None = None,
    futures_period: str | None = None,
    fixings: Any = None,
    country: str | None = None,
    volatility_adjustment: bool | None = None,
    shock: str | None = None,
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
        other_curves: by index, those that basis swaps may be against. A sheet that does not say means the first.
        futures_period: "1M" or "3M", for contracts whose codes and words do not tell.
        country: for EIOPA's workbook, a column's name or code, such as "Euro" or "CH".
        volatility_adjustment: whether to read EIOPA's curve with it; by default without.
        shock: "up" or "down", for EIOPA's curve under that shock of Solvency II.
    """
    choose("kind", kind, KINDS)
    choose("shock", shock, SHOCKS)
    choose("rate_unit", rate_unit, RATE_UNITS)
    choose("futures_period", futures_period, PERIODS)
    options = {"period": period, "discount_curve": discount_curve}
    count = day_count and day_count_name(day_count)
    flags = _Flags(
        kind,
        rate_unit,
        compounding,
        count,
        fixed_period,
        as_index(index),
        futures_period,
        fixings,
        other_curves or {},
        options,
    )

    def read(reader: Reader) -> Curve:
        table = _table_in(reader)
        reader = table.reader
        # A block's heading, such as "Swap", may stand over its dates.
        for role in [role for role in KINDS if role in table and _holds_times(table, table.columns[role][0])]:
            del table.columns[role]
        table = table.of_one_snapshot()
        roles = value_roles(table, kind)
        table = with_values(table, roles)
        curve = _curve(table, roles, flags, interpolation)
        _check_forwards(table, roles[0], flags, curve)
        reader.account.settle(f"{interpolation} interpolation", told=interpolation != "log-linear")
        table.close(_TERMS)
        return altered(curve, _day=reader.day)

    def read_basic_rates(reader: Reader) -> SpotRates:
        return published_rates(reader, sheets[0], country, None)

    def read_eiopa(reader: Reader) -> Curve:
        years, rates, is_adjusted = basic = published_rates(reader, sheets[0], country, volatility_adjustment)
        if shock is not None:
            if is_adjusted:
                without = [sheet_to_read(sheets, False)]
                basic = read_among(without, source, "curve", read_basic_rates, None, True, **conventions)[0]
            rates = rounded_as_published(rates + shock_of(reader, sheets, shock, basic))
        terms: dict[str, Any] = {"interpolation": interpolation, "valuation_date": reader.today}
        curve = Curve.from_zero_rates(years, rates, compounding="annual", **terms)
        date_by_today(reader)
        return altered(curve, _day=reader.day)

    conventions = {"decimal": decimal, "date_order": date_order, "valuation_date": valuation_date, "columns": columns}
    conventions["index"] = flags.index
    sheets = open_sheets(source, sheet, encoding)
    if is_eiopa(sheets):
        _refuse_other_terms(source, flags, columns)
        chosen = [sheet_to_read(sheets, volatility_adjustment)]
        return read_among(chosen, source, "curve", read_eiopa, explain, True, **conventions)[0]
    if (country, volatility_adjustment, shock) != (None, None, None):
        raise InputError(
            f"{source} holds no rates in EIOPA's layout; check it, "
            "or drop --country, --shock and --volatility-adjustment."
        )
    return read_among(sheets, source, "curve", read, explain, sheet is not None, **conventions)[0]


def _table_in(reader: Reader) -> SheetTable:
    try:
        return find_table(reader, _COLUMNS, [("time", "date"), _VALUES])
    except NoTable:  # the times may run along the top, have no header, or lie within names
        return find_table(with_tenors_down(reader) or reader, _COLUMNS, [_VALUES])


def _refuse_other_terms(source: Any, flags: _Flags, columns: Columns) -> None:
    differs = {
        "--curve-kind": flags.kind not in (None, "zero"),
        "--rate-unit": flags.rate_unit not in (None, "decimal"),
        "--compounding": flags.compounding not in (None, "annual"),
        "--curve-day-count": flags.day_count not in (None, "ACT/365"),
        "--column": any(own not in (AS_OF, [AS_OF], []) for own in (columns or {}).values()),
    }
    for flag in (flag for flag, is_given in differs.items() if is_given):
        raise InputError(f"{source} holds EIOPA's spot rates, in decimals and compounded yearly; drop {flag}.")


def _holds_times(table: SheetTable, column: int) -> bool:
    return all(isinstance(table.reader.moment(cell, row), str | datetime.date) for row, cell in table.column(column))


def _curve(table: SheetTable, roles: tuple[str, ...], flags: _Flags, interpolation: Interpolation) -> Curve:
    reader = table.reader
    meaning = roles[0] if roles[0] in KINDS else flags.kind
    discounts = discounts_in(table, roles[0]) if meaning == "discount" else None
    starts, ends = periods_of(table, discounts, prefer_labels=flags.index is not None and meaning in (None, "par"))
    if meaning in ("discount", "zero"):
        ends = with_ends_of_contracts(table, starts, ends, flags.index, flags.futures_period)
    kinds: list[str | None] = kinds_of(table, starts, ends) if meaning in (None, "par") else [None] * len(ends)
    if roles == ("basis_spread",):
        kinds = [BASIS_SWAP] * len(ends)
    for row, kind, start in zip(table.rows, kinds, starts, strict=True):
        if kind != "future" and isinstance(start, datetime.date):
            reader.years("start", start, row)  # which refuses one that is past
    is_unstated = flags.rate_unit is None and unit_in(table.header(roles[0])) is None
    if discounts is None and is_unstated and not any(kinds) and None not in ends:
        refuse_discounts_as_rates(table, roles[0], all_to_years("time", np.array(ends, object), reader.today))
    lines = [table.header(roles[0]), *table.surroundings]
    meaning = meaning or meaning_of(table, roles, kinds, lines)
    if meaning in ("par", "forward"):
        starts = with_other_starts(table, starts, ends, meaning == "forward")
    options: dict[str, Any] = {"interpolation": interpolation, "valuation_date": reader.today}
    if meaning != "par":
        reader.account.found.append(f"{len(ends)} {meaning} values")
    if discounts is not None:
        return Curve(*_sorted_pillars(table, ends, discounts), **options)
    unit = flags.rate_unit or (unit_of_spreads(table, roles[0]) if set(kinds) == {BASIS_SWAP} else None)
    rates = rates_in(table, roles, kinds, unit, lines)
    if meaning != "par":
        return _from_rates(table, meaning, flags, lines, (starts, ends, rates), options)
    told = {name: getattr(flags, name) for name in ("day_count", "fixed_period", "futures_period", "fixings")}
    rows = Rows([kind or "swap" for kind in kinds], starts, ends, rates)
    options["basis_to"] = basis_of(table, rows.kinds, lines, flags.index, flags.other_curves)
    return Curve.from_instruments(**instruments_of(table, rows, lines, flags.index, told), **flags.options, **options)


def _check_forwards(table: SheetTable, role: str, flags: _Flags, curve: Curve) -> None:
    """Unless the user has vouched for what the values are."""
    reader = table.reader
    if "discount" in (role, flags.kind):
        if "discount" not in reader.picked:
            title = table.title(table.index(role))
            check_forwards(reader, curve, f"say what the values are, as in {reader.column_flag('zero', title)}")
    elif flags.rate_unit is None:
        check_forwards(reader, curve, f"set --rate-unit ({', '.join(RATE_UNITS)})")


def _from_rates(table: SheetTable, meaning: str, flags: _Flags, lines: list[str], rows: tuple, options: dict) -> Curve:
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
    check_adjoining(table, starts, ends)
    return Curve.from_forwards(times, rates, day_count=count, **options)


def _uniform(table: SheetTable, role: str) -> str | None:
    found = (day_count_name(str(cell)) for _, cell in table.cells(role) if not is_missing(cell))
    return the_one(table.reader, "day count", found, "--curve-day-count")


def _sorted_pillars(table: SheetTable, ends: list[Any], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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

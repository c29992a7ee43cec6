"""Reading a curve from a user's table."""

import dataclasses
import datetime
import functools
from typing import Any

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.curves.instruments import BASIS_SWAP
from levylibor_jax.dates.calendars import day_count_name
from levylibor_jax.dates.indices import as_index
from levylibor_jax.dates.labels import all_to_years
from levylibor_jax.files.curves.eiopa import is_eiopa, read_eiopa
from levylibor_jax.files.curves.futures import with_ends_of_contracts
from levylibor_jax.files.curves.instruments import Rows, basis_of, instruments_of
from levylibor_jax.files.curves.pillars import kinds_of, periods_of
from levylibor_jax.files.curves.signs import check_forwards, refuse_discounts_as_rates
from levylibor_jax.files.curves.starts import check_adjoining, with_other_starts
from levylibor_jax.files.curves.values import discounts_in, meaning_of, rates_in, value_roles, with_values
from levylibor_jax.files.settings import CURVE_KINDS, RATE_UNITS, CurveSettings, taking
from levylibor_jax.files.sheets.cells import Reader, is_missing
from levylibor_jax.files.sheets.choosing import read_sheets
from levylibor_jax.files.sheets.columns import Column
from levylibor_jax.files.sheets.layouts import with_tenors_down
from levylibor_jax.files.sheets.sources import open_sheets
from levylibor_jax.files.sheets.stated import stated_compounding, stated_day_count, the_one
from levylibor_jax.files.sheets.tables import NoTable, SheetTable, find_table
from levylibor_jax.files.sheets.units import unit_in, unit_of_spreads
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.promotion import usual_promotion

_VALUES = (*CURVE_KINDS, "rate", "basis_spread", "bid")
_CONVENTION = r"( (act|actual|30|30e|360|365|365f|semi|annual|quarterly|monthly))*"
_NO_RATES = r"prices?|factors?|df|date|spreads?|shift|shock|change|chg|diff\w*|vols?|lag|fx|delta|[dp]v01|inflation"
COLUMNS = {
    "start": Column(r"(start|effective|value|settle(ment)?)( date| dt)?", "when an instrument or a forward starts"),
    "date": Column(
        r"(maturity |end |pillar |pay(ment)? )?dates?|(maturity|end) dt", "when a row matures. It outranks a time"
    ),
    "time": Column(
        r"t|ttm|times?|years?|year ?frac(tion)?|days|weeks|months|term|tenor|length|mat(urity)?|pillar|contract"
        r"|(time|years|months|days) to maturity",
        "the same, as years, a label, a FRA such as `3x6` or a contract such as `SR3H5`",
    ),
    "discount": Column(
        r"(ois )?(dfs?|discounts?|disc(ount)? ?factors?)|p 0 t"
        r"|(zcb|(zero|zc|discount)( coupon)?( bond)?) prices?",
        "discount factors, per 1 or per 100",
    ),
    "zero": Column(
        rf"(?!.*\b({_NO_RATES})\b)(\w+ )?(zeros?|spot|zc)( coupon)?( ?rates?| yields?)?( \w+)*", "zero rates"
    ),
    "par": Column(
        rf"(par|swap|ois)( swap| ois)?( ?rates?| yields?)?{_CONVENTION}", "quoted instruments, by default swaps"
    ),
    "forward": Column(
        rf"(forwards?|fwd)( ?rates?)?{_CONVENTION}",
        "simple rates, each for the period that ends at its time. Any starts must follow on from today",
    ),
    "rate": Column(
        rf"(market |mid |px |contract |quoted )?(rates?|mid|quote|value|yield|last|price|close){_CONVENTION}",
        "rates of the kind that the sheet or `--curve-kind` says",
    ),
    "basis_spread": Column(r"basis( swap)? spreads?", "the spreads of basis swaps"),
    "against": Column(r"against|vs|versus|other index", "their other index; by default the model's"),
    "bid": Column(r"(px )?bid( rate| yield| price)?", "with an ask, in place of the rate"),
    "ask": Column(r"(px )?(ask|offer)( rate| yield| price)?", "likewise"),
    "instrument": Column(
        r"(inst(rument)? ?)?type|instrument|product|kind", "`deposit`, `FRA`, `future`, `swap`, `OIS` or `basis swap`"
    ),
    "convexity": Column(r"(convexity|cvx)( adj(ustment)?)?", "what to take off a future's rate"),
    "day_count": Column(
        r"(fixed )?(leg )?(day ?count|dcc?|basis)( convention| basis| type)?", "of a swap's fixed leg, or of the rates"
    ),
    "float_day_count": Column(
        r"(float(ing)?|flt)( leg)? (day ?count|dcc?|basis)( convention| basis| type)?",
        "of its floating leg; it must be the index's",
    ),
    "float_period": Column(r"(float(ing)?|flt)( leg)? (freq(uency)?|period|tenor)( type)?", "likewise"),
    "fixed_period": Column(r"(fixed )?(leg )?freq(uency)?( type)?|fixed period", "how often the fixed leg pays"),
    "compounding": Column(r"compounding", "of zero rates"),
    "unit": Column(r"units?", "of each row's rate"),
}
_WIDEST_BASIS = 0.005
_TERMS = r"\b(spread|day ?count|freq\w*|lag|convexity|compounding|margin|scale|multiplier)\b"


@taking(CurveSettings)
@usual_promotion()
def read_curve(settings: CurveSettings) -> Curve:
    """A curve from discount factors, zero rates, forwards or quoted instruments, by time, tenor label or date.

    Of several value columns it takes the first of discount, zero, par and forward, unless `kind` names one.
    """
    day_count = settings.day_count and day_count_name(settings.day_count)
    settings = dataclasses.replace(settings, day_count=day_count, index=as_index(settings.index))
    sheets = open_sheets(settings.source, settings.sheet, settings.encoding)
    if is_eiopa(sheets):
        return read_eiopa(settings, sheets)
    if (settings.country, settings.volatility_adjustment, settings.shock) != (None, None, None):
        raise InputError(
            f"{settings.source} holds no rates in EIOPA's layout; check it, "
            "or drop --country, --shock and --volatility-adjustment."
        )
    return read_sheets(settings, functools.partial(_read, settings), sheets=sheets)[0]


def _read(settings: CurveSettings, reader: Reader) -> Curve:
    table = _table_in(reader)
    reader = table.reader
    # A block's heading, such as "Swap", may stand over its dates.
    for role in [role for role in CURVE_KINDS if role in table and _holds_times(table, table.columns[role][0])]:
        del table.columns[role]
    table = table.of_one_snapshot()
    roles = value_roles(table, settings.kind)
    table = with_values(table, roles)
    curve = _curve(table, roles, settings)
    _check_forwards(table, roles[0], settings, curve)
    reader.account.settle(f"{settings.interpolation} interpolation", told=settings.interpolation != "log-linear")
    table.close(_TERMS)
    return altered(curve, _day=reader.day)


def _table_in(reader: Reader) -> SheetTable:
    try:
        return find_table(reader, COLUMNS, [("time", "date"), _VALUES])
    except NoTable:  # the times may run along the top, have no header, or lie within names
        return find_table(with_tenors_down(reader) or reader, COLUMNS, [_VALUES])


def _holds_times(table: SheetTable, column: int) -> bool:
    return all(isinstance(table.reader.moment(cell, row), str | datetime.date) for row, cell in table.column(column))


def _curve(table: SheetTable, roles: tuple[str, ...], settings: CurveSettings) -> Curve:
    reader = table.reader
    meaning = roles[0] if roles[0] in CURVE_KINDS else settings.kind
    discounts = discounts_in(table, roles[0]) if meaning == "discount" else None
    starts, ends = periods_of(table, discounts, prefer_labels=settings.index is not None and meaning in (None, "par"))
    if meaning in ("discount", "zero"):
        ends = with_ends_of_contracts(table, starts, ends, settings.index, settings.futures_period)
    kinds: list[str | None] = kinds_of(table, starts, ends) if meaning in (None, "par") else [None] * len(ends)
    if roles == ("basis_spread",):
        kinds = [BASIS_SWAP] * len(ends)
    for row, kind, start in zip(table.rows, kinds, starts, strict=True):
        if kind != "future" and isinstance(start, datetime.date):
            reader.years("start", start, row)  # which refuses one that is past
    is_unstated = settings.rate_unit is None and unit_in(table.header(roles[0])) is None
    if discounts is None and is_unstated and not any(kinds) and None not in ends:
        refuse_discounts_as_rates(table, roles[0], all_to_years("time", np.array(ends, object), reader.today))
    lines = [table.header(roles[0]), *table.surroundings]
    meaning = meaning or meaning_of(table, roles, kinds, lines)
    if meaning in ("par", "forward"):
        starts = with_other_starts(table, starts, ends, meaning == "forward")
    terms: dict[str, Any] = {"interpolation": settings.interpolation, "valuation_date": reader.today}
    if meaning != "par":
        reader.account.found.append(f"{len(ends)} {meaning} values")
    if discounts is not None:
        return Curve(*_sorted_pillars(table, ends, discounts), **terms)
    unit = settings.rate_unit
    if set(kinds) == {BASIS_SWAP} and is_unstated and "unit" not in table:
        unit = unit_of_spreads(reader, roles[0], table.cells(roles[0]), "", _WIDEST_BASIS)
    rates = rates_in(table, roles, kinds, unit, lines)
    if meaning != "par":
        return _from_rates(table, meaning, settings, lines, (starts, ends, rates), terms)
    rows = Rows([kind or "swap" for kind in kinds], starts, ends, rates)
    terms["basis_to"] = basis_of(table, rows.kinds, lines, settings.index, settings.other_curves or {})
    terms |= {"period": settings.period, "discount_curve": settings.discount_curve}
    return Curve.from_instruments(**instruments_of(table, rows, lines, settings), **terms)


def _check_forwards(table: SheetTable, role: str, settings: CurveSettings, curve: Curve) -> None:
    """Unless the user has vouched for what the values are."""
    reader = table.reader
    if "discount" in (role, settings.kind):
        if "discount" not in reader.picked:
            title = table.title(table.index(role))
            check_forwards(reader, curve, f"say what the values are, as in {reader.column_flag('zero', title)}")
    elif settings.rate_unit is None:
        check_forwards(reader, curve, f"set --rate-unit ({', '.join(RATE_UNITS)})")


def _from_rates(
    table: SheetTable, meaning: str, settings: CurveSettings, lines: list[str], rows: tuple, terms: dict
) -> Curve:
    """From zero rates or forwards."""
    reader, (starts, ends, rates) = table.reader, rows
    stated = None
    if not settings.day_count:
        stated = _uniform(table, "day_count") or stated_day_count(reader, lines, "--curve-day-count")
    times, rates = _sorted_pillars(table, ends, rates)
    if meaning == "zero":
        lines = lines + [str(cell) for _, cell in table.cells("compounding")]
        stated_how = None if settings.compounding else stated_compounding(reader, lines)
        how = settings.compounding or stated_how or "continuous"
        reader.account.settle(
            f"{how} compounding" + " (--compounding)" * (not stated_how), told=settings.compounding, stated=stated_how
        )
        count = settings.day_count or stated or "ACT/365"
        reader.account.settle(count, told=settings.day_count, stated=stated)
        return Curve.from_zero_rates(times, rates, compounding=how, day_count=count, **terms)
    count = settings.day_count or stated or (settings.index.day_count if settings.index else "ACT/360")
    reader.account.settle(
        count + " (--curve-day-count)" * (not stated),
        told=settings.day_count or (settings.index and not stated),
        stated=stated,
    )
    check_adjoining(table, starts, ends)
    return Curve.from_forwards(times, rates, day_count=count, **terms)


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

"""Reading a curve from a user's table."""

import dataclasses
import re
from typing import Any

import numpy as np

from levylibor_jax.curves.curve import Curve, Interpolation
from levylibor_jax.dates.calendars import day_count_name
from levylibor_jax.dates.indices import Index, as_index
from levylibor_jax.dates.labels import all_to_years, frequency_label
from levylibor_jax.files.account import listed
from levylibor_jax.files.cells import Reader, choose, is_missing, words
from levylibor_jax.files.choosing import Columns, Explain, read_sheets
from levylibor_jax.files.curve_pillars import kinds_of, periods_of
from levylibor_jax.files.stated import day_count_in, stated_compounding, stated_day_count, stated_fixed_period, the_one
from levylibor_jax.files.tables import NoTable, Table, find_table
from levylibor_jax.files.units import RATE_UNITS, read_numbers, read_rates, unit_in

KINDS = ("discount", "zero", "par", "forward")

_VALUES = (*KINDS, "rate", "bid")
_CONVENTION = r"( (act|actual|30|30e|360|365|365f|semi|annual|quarterly|monthly))*"
_COLUMNS = {
    "start": r"(start|effective|value|settle(ment)?)( date)?",
    "date": r"(maturity |end |pillar |pay(ment)? )?dates?",
    "time": r"t|times?|years?|year ?frac(tion)?|days|months|term|tenor|maturity|pillar|time to maturity|contract",
    "discount": r"(ois )?(dfs?|discounts?|disc(ount)? ?factors?)",
    "zero": r"(\w+ )?(zeros?|spot|zc)( coupon)?( ?rates?| yields?)?( \w+)*",
    "par": rf"(par|swap|ois)( swap| ois)?( ?rates?| yields?)?{_CONVENTION}",
    "forward": rf"(forwards?|fwd)( ?rates?)?{_CONVENTION}",
    "rate": rf"(market |mid |px )?(rates?|mid|quote|value|yield|last|price|close){_CONVENTION}",
    "bid": r"(px )?bid( rate)?",
    "ask": r"(px )?(ask|offer)( rate)?",
    "instrument": r"(inst(rument)? ?)?type|instrument|product|kind",
    "convexity": r"(convexity|cvx)( adj(ustment)?)?",
    "day_count": r"(fixed )?(leg )?(day ?count|dcc?|basis)( convention| basis)?",
    "fixed_period": r"(fixed )?(leg )?freq(uency)?|fixed period",
    "compounding": r"compounding",
    "unit": r"units?",
}
_TERMS = r"\b(spread|day ?count|freq\w*|lag|convexity|compounding|margin|scale|multiplier)\b"
_KIND_WORDS = {"zero": r"\b(zero|spot)\b", "par": r"\b(par|swaps?)\b", "forward": r"\b(forwards?|fwd)\b"}
# In a ticker such as EURAB6E5Y: an annual or semi-annual fixed leg, on the bond or the money-market basis.
_TICKER = re.compile(r"\b(?:[a-z]{3})?([as])([bm])\d{1,2}[el](?:\d+y)?\b")


@dataclasses.dataclass(frozen=True)
class _Flags:
    kind: str | None
    rate_unit: str | None
    compounding: str | None
    day_count: str | None
    fixed_period: Any
    index: Index | None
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
    sheet: str | None = None,
    columns: Columns = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Curve:
    """A curve from discount factors, zero rates, forwards or quoted instruments, by time, tenor label or date.

    The sources and most options are those of `read_caps`; `index`, `period` and `discount_curve` are those of
    `Curve.from_instruments`. Of several value columns it takes the first of discount, zero, par and forward,
    unless `kind` names one.
    """
    choose("kind", kind, KINDS)
    choose("rate_unit", rate_unit, RATE_UNITS)
    options = {"period": period, "discount_curve": discount_curve}
    flags = _Flags(
        kind, rate_unit, compounding, day_count and day_count_name(day_count), fixed_period, as_index(index), options
    )

    def read(reader: Reader) -> Curve:
        try:
            table = find_table(reader, _COLUMNS, [("time", "date"), _VALUES])
        except NoTable:  # the times may have no header, or lie within names
            table = find_table(reader, _COLUMNS, [_VALUES])
        roles = _value_roles(table, kind)
        table = _with_values(table, roles)
        curve = _curve(table, roles, flags, interpolation)
        reader.account.settle(f"{interpolation} interpolation", told=interpolation != "log-linear")
        table.close(_TERMS)
        return curve

    conventions = {"decimal": decimal, "date_order": date_order, "valuation_date": valuation_date, "columns": columns}
    return read_sheets(source, "curve", read, explain, sheet, encoding, **conventions)[0]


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


def _curve(table: Table, roles: tuple[str, ...], flags: _Flags, interpolation: Interpolation) -> Curve:
    reader, discounts = table.reader, None
    if (meaning := roles[0] if roles[0] in KINDS else flags.kind) == "discount":
        values, scales = read_numbers(reader, "discount", table.cells(roles[0]))
        discounts = values / np.nan_to_num(scales, nan=1.0)
    starts, ends = periods_of(table, discounts, prefer_labels=flags.index is not None and meaning in (None, "par"))
    kinds: list[str | None] = kinds_of(table, starts, ends) if meaning in (None, "par") else [None] * len(ends)
    lines = [table.header(roles[0]), *table.surroundings()]
    meaning = meaning or _meaning(table, roles, kinds, lines)
    reader.account.found.append(f"{len(ends)} {'instruments' if meaning == 'par' else f'{meaning} values'}")
    options: dict[str, Any] = {"interpolation": interpolation, "valuation_date": reader.today}
    if discounts is not None:
        return Curve(*_sorted_pillars(table, ends, discounts), **options)
    rates = _rates(table, roles, kinds, flags.rate_unit, lines)
    if meaning == "par":
        return _bootstrap(table, [kind or "swap" for kind in kinds], starts, ends, rates, flags, lines, options)
    stated = (
        None
        if flags.day_count
        else _uniform(table, "day_count") or stated_day_count(reader, lines, "--curve-day-count")
    )
    times, rates = _sorted_pillars(table, ends, rates)
    if meaning == "zero":
        # The flag has always been for par and forward rates.
        stated = stated or (flags.day_count if any(day_count_in(words(line)) for line in lines) else None)
        own = (
            None
            if flags.compounding
            else stated_compounding(reader, lines + [str(c) for _, c in table.cells("compounding")])
        )
        how = flags.compounding or own or "continuous"
        reader.account.settle(f"{how} compounding" + " (--compounding)" * (not own), told=flags.compounding, stated=own)
        reader.account.settle(stated or "ACT/365", stated=stated)
        return Curve.from_zero_rates(times, rates, compounding=how, day_count=stated or "ACT/365", **options)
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
    reader, sides = table.reader, []
    titled = the_one(
        reader, "unit", filter(None, (unit_in(words(line)) for line in lines[1:] if not unit)), "--rate-unit"
    )
    for role in roles:
        cells, rates = table.cells(role), np.full(len(kinds), np.nan)
        written = read_numbers(reader, role, cells)[0]
        priced = np.array([kind == "future" for kind in kinds]) & (written > 50)
        rates[priced] = 1 - written[priced] / 100
        units = np.array([words(cell) for _, cell in table.cells("unit")])
        for own in np.unique(units[~priced]):
            rows = np.flatnonzero(~priced & (units == own))
            header = own or (table.header(role) if unit_in(table.header(role)) else titled or "")
            rates[rows] = read_rates(reader, "rate", [cells[i] for i in rows], header, unit, "--rate-unit")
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
    if all(start is None for start in starts):
        reader.assume("that each forward is for the period that ends at its time and starts at the one before")
        return
    first, last = (
        all_to_years("time", np.array([x or 0.0 for x in each], object), reader.today) for each in (starts, ends)
    )
    order = np.argsort(last)
    for gap in np.flatnonzero(np.abs(first[order] - np.append(0, last[order][:-1])) > 5 / 365):
        raise reader.error(
            "its forward does not start where the last one ends; mark the rows as FRAs.", table.rows[order[gap]]
        )


def _bootstrap(
    table: Table,
    kinds: list[str],
    starts: list[Any],
    ends: list[Any],
    rates: np.ndarray,
    flags: _Flags,
    lines: list[str],
    options: dict,
) -> Curve:
    reader, index = table.reader, flags.index
    tickers = {
        match.groups() for row in table.rows for match in _TICKER.finditer(" ".join(map(words, reader.rows[row])))
    }
    lines = lines + [
        f"{'annual' if a == 'a' else 'semiannual'} {'30/360' if b == 'b' else 'ACT/360'}" for a, b in tickers
    ]
    stated = {
        "day_count": None if flags.day_count else stated_day_count(reader, lines, "--curve-day-count"),
        "fixed_period": None if flags.fixed_period else stated_fixed_period(reader, lines, "--curve-fixed-period"),
    }
    defaults = {
        "day_count": index.fixed_day_count if index else "ACT/360",
        "fixed_period": index.fixed_period if index else "1Y",
    }
    terms: dict[str, list] = {}
    for role, phrase in (("day_count", "fixed legs on {}"), ("fixed_period", "fixed legs that pay every {}")):
        told, cells = getattr(flags, role), ["" if is_missing(cell) else str(cell) for _, cell in table.cells(role)]
        own = [day_count_name(x) if x and role == "day_count" else frequency_label(x) or x for x in cells]
        usual = told or stated[role] or defaults[role]
        terms[role] = [
            x or usual if kind == "swap" or role == "day_count" else usual for x, kind in zip(own, kinds, strict=True)
        ]
        said = any(own) or stated[role]
        values = ", ".join(dict.fromkeys(str(x) for x, kind in zip(terms[role], kinds, strict=True) if kind == "swap"))
        if values:
            hint = "" if said or told or index else f" (--curve-{role.replace('_', '-')})"
            reader.account.settle(phrase.format(values) + hint, told=not said and (told or index), stated=said)
        for position in (i for i, kind in enumerate(kinds) if kind != "swap" and role == "day_count"):
            if index and own[position] not in ("", index.day_count):
                raise reader.error(
                    f"its day count is not that of {index.name}; correct one of them.", table.rows[position]
                )
            if not index and not own[position] and usual.startswith("30"):
                terms[role][position] = "ACT/360"
                reader.assume("deposits, FRAs and futures on ACT/360")
    if index is None:
        reader.assume("no holidays and no lags (--index)")
    starts = _with_starts(table, kinds, starts, ends)
    # A row that is there twice is one instrument.
    rows = list(
        {
            (kind, start, end, rate): i
            for i, (kind, start, end, rate) in enumerate(zip(kinds, starts, ends, rates, strict=True))
        }.values()
    )
    each: dict[str, Any] = {"kinds": kinds, "ends": ends, "rates": rates, "starts": starts, **terms}
    each["convexity"] = _convexity(table, kinds)
    each = {name: [x[i] for i in rows] for name, x in each.items()}
    return Curve.from_instruments(**each, index=index, **flags.options, **options)


def _with_starts(table: Table, kinds: list[str], starts: list[Any], ends: list[Any]) -> list[Any]:
    """A FRA that is given by its end alone follows the instrument before it."""
    reader, starts = table.reader, list(starts)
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


def _convexity(table: Table, kinds: list[str]) -> np.ndarray:
    reader, cells, header = table.reader, table.cells("convexity"), table.header("convexity")
    values, scales = read_numbers(reader, "convexity", cells)
    if "future" in kinds and "convexity" not in table:
        reader.assume("no convexity adjustment on futures (add a convexity column)")
    if unit_in(header) is None and np.any(np.abs(values[np.isnan(scales)]) > 0.002):
        raise reader.error(
            "the convexity adjustments have no unit; head the column 'convexity (bp)' or 'convexity (%)'."
        )
    adjustments = np.nan_to_num(read_rates(reader, "convexity", cells, header, unit_in(header) or "decimal", ""))
    for wrong in np.flatnonzero(adjustments < 0):
        raise reader.error(
            "its convexity adjustment is negative; give the amount to take off the futures rate.", table.rows[wrong]
        )
    return adjustments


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

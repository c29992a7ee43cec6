"""The moves of past days, from sheets of curves and vols with dates down and tenors across."""

import datetime
import functools
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.curves.interpolation import interpolate
from levylibor_jax.dates.labels import label_parts, tenor_label, to_years
from levylibor_jax.files.settings import HistorySettings, SheetSettings, taking
from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.cells import Reader, words
from levylibor_jax.files.sheets.choosing import read_sheets
from levylibor_jax.files.sheets.columns import Column
from levylibor_jax.files.sheets.grids import Cell, is_broken
from levylibor_jax.files.sheets.subjects import subject_of_index, subject_of_title
from levylibor_jax.files.sheets.tables import NoTable, SheetTable, find_table
from levylibor_jax.files.sheets.units import (
    Located,
    read_numbers,
    read_rates,
    settle_vols,
    unit_in,
    vol_type_in,
)
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.risk.shocks import Shock
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_SHOCKS, check_size
from levylibor_jax.support.promotion import usual_promotion

_COLUMNS = {"date": Column(r"(as of |valuation |business |trade )?date|day|as of", "of each row")}
_KINDS = {"par": r"\b(par|swaps?|ois)\b", "zero": r"\b(zero|spot)\b"}
# A day's move may span this many calendar days, with a weekend and holidays.
_LONGEST_GAP = 7


class _PastDays(NamedTuple):
    labels: list[str]
    by_date: dict[datetime.date, np.ndarray]  # the days with no hole
    dates: set[datetime.date]  # all that it lists
    is_par: bool = False


def _label(cell: Cell) -> str | None:
    """Such as 5Y, or 1Yx5Y."""
    parts = re.split(r"\s*[x×]\s*", str(cell).strip().lower())  # noqa: RUF001
    if not (isinstance(cell, str) and len(parts) <= 2 and all(map(label_parts, parts))):
        return None
    return "x".join(tenor_label(to_years("tenor", part)) for part in parts)


def _table(reader: Reader) -> tuple[SheetTable, list[str], list[datetime.date], list[Located]]:
    """With its labels, its dates, and the cells of its values row by row."""
    table = find_table(
        reader, _COLUMNS, [("date",)], lambda cells, columns: bool(re.search(r"\d", str(cells[columns["date"][0]])))
    )
    header = reader.rows[table.header_row]
    columns = {column: label for column in table.unexplained() if (label := _label(header[column]))}
    if not columns or len(set(columns.values())) < len(columns):
        raise NoTable(f"{reader.sheet.source}: its header needs a date, and then each tenor once, such as 1Y, 2Y, 5Y.")
    check_size("days", len(table.rows), MAX_SHOCKS, "keep the latest")
    table.used.update(columns)
    dates = table.past_dates(table.index("date"))
    for date in (date for date, count in Counter(dates).items() if count > 1):
        raise reader.error(f"{date} is there twice; keep one.")
    table.close_unless_numbers()
    cells = [(row, reader.rows[row][column]) for row in table.rows for column in columns]
    return table, list(columns.values()), dates, [(row, "" if is_broken(cell) else cell) for row, cell in cells]


def _series(
    reader: Reader, labels: list[str], dates: list[datetime.date], values: np.ndarray, today: datetime.date | None
) -> _PastDays:
    rows = dict(zip(dates, values.reshape(len(dates), -1), strict=True))
    holes = sorted(date for date, row in rows.items() if np.isnan(row).any())
    later = sorted(date for date in rows if today is not None and date > today)
    for cause, left_out in (("with holes", holes), (f"after the valuation date, {today}", later)):
        if left_out:
            reader.ignore(f"{len(left_out)} days {cause}: {listed(left_out, 50)}")
    kept = {date: rows[date] for date in set(rows).difference(holes, later)}
    reader.account.found.append(f"{len(kept)} days of {len(labels)} tenors")
    return _PastDays(labels, kept, set(dates))


def _check_subject(table: SheetTable, model: TermStructure) -> None:
    stated = subject_of_title(" . ".join(table.surroundings))._replace(tenor=None)
    if model.index and not stated.agrees_with(subject_of_index(model.index)) and not table.reader.sets_aside("index"):
        flag = table.reader.column_flag("ignore", "index")
        raise table.reader.error(
            f"it is about {stated}, and the model is of {model.index.name}; if that is meant, set {flag}."
        )


def _curves(reader: Reader, model: TermStructure, kind: str | None, unit: str | None) -> _PastDays:
    table, labels, dates, cells = _table(reader)
    _check_subject(table, model)
    title = words(" ".join(table.surroundings))
    if re.search(r"\bvol", title) or any("x" in label for label in labels):
        raise NoTable(f"{reader.sheet.source}: it holds vols, and not curves.")
    stated = [name for name, pattern in _KINDS.items() if re.search(pattern, title)][-1:]
    if not (kind or stated):
        raise reader.error("it does not say what its rates are; set --curve-kind (par, zero).")
    reader.account.settle(f"{kind or stated[0]} rates", told=kind, stated=True)
    rates = read_rates(reader, "rate", cells, title, unit, "--rate-unit")
    return _series(reader, labels, dates, rates, model.valuation_date)._replace(is_par=(kind or stated[0]) == "par")


def _vols(reader: Reader, model: TermStructure, unit: str | None) -> _PastDays:
    table, labels, dates, cells = _table(reader)
    _check_subject(table, model)
    title = words(" ".join(table.surroundings))
    if re.search(r"\brates\b", title) and not re.search(r"\bvol", title):
        raise NoTable(f"{reader.sheet.source}: it holds rates, and not vols.")
    values, scales = read_numbers(reader, "vol", cells)
    vols, vol_type = settle_vols(
        reader, values, scales, vol_type_in(title), unit or unit_in(title), bool(unit), False, ""
    )
    if vol_type != "normal":
        raise reader.error("it holds Black vols, whose moves depend on the rates' level; give normal vols.")
    if not any("x" in label for label in labels):
        reader.assume("that each column moves the swaptions of that expiry, and the caps of that maturity")
    return _series(reader, labels, dates, np.where(vols > 0, vols, np.nan), model.valuation_date)


def _to_zero_rates(model: TermStructure, curves: _PastDays) -> Callable[[np.ndarray], dict]:
    """From moves of the quotes. Those of par rates go through the slopes of a bootstrap at today's rates."""
    if not curves.is_par:
        return lambda moves: dict(zip(curves.labels, moves.tolist(), strict=True))
    tenor = np.asarray(model.tenor)
    times = tenor[tenor > 0]
    years = np.array([to_years("tenor", label) for label in curves.labels])
    kept = np.argsort(years)[: max(np.searchsorted(np.sort(years), tenor[-1] - 0.1) + 1, 1)]
    build = functools.partial(
        Curve.from_par_rates, [curves.labels[i] for i in kept], index=model.index, valuation_date=model.valuation_date
    )
    # Today's own par rates, near enough: they only set how far each move reaches.
    discounts = np.interp(years[kept], tenor, np.log(np.asarray(model.discounts)))
    today = -discounts / np.minimum(years[kept], tenor[-1])
    base = build(today)
    assert base._quoted is not None
    pillars, slopes = np.asarray(base.times), np.asarray(base._quoted.slopes)

    def zero_moves(moves: np.ndarray) -> dict:
        logs = interpolate(pillars, slopes @ moves[kept], np.minimum(times, pillars[-1]), False)
        return dict(zip(times.tolist(), (-logs / np.minimum(times, pillars[-1])).tolist(), strict=True))

    return zero_moves


@taking(HistorySettings)
@usual_promotion()
def read_history(settings: HistorySettings) -> list[Shock]:
    """A `Shock` for each past day, named by its date: the change since the day before, or since `days` before.

    `market` is the model that they are for. `curves` holds par swap rates of its index, or zero rates, whose moves are
    taken for all its curves. `vols` holds normal vols at the money, by expiry or a cap's maturity, or under headers
    such as 1Yx5Y. Each sheet has dates down and tenors across. A day with a hole in either is left out, and named.
    """
    market, vols, days, explain = settings.market, settings.vols, settings.days, settings.explain
    if not isinstance(market, TermStructure):
        raise InputError(f"market is a {type(market).__name__}; give a model (of a fit, its .model).")
    if isinstance(days, bool) or not isinstance(days, int) or days < 1:
        raise InputError(f"days is {days!r:.60}; give a whole number of business days, 1 or more.")
    sheet = settings.for_sheet(
        SheetSettings, settings.curves, sheet=settings.curves_sheet, columns=settings.curves_columns
    )
    (rates,) = read_sheets(
        sheet, lambda reader: _curves(reader, market, settings.curve_kind, settings.rate_unit), what="curves"
    )
    both = [rates]
    if vols is not None:
        sheet = settings.for_sheet(SheetSettings, vols, sheet=settings.vols_sheet, columns=settings.vols_columns)
        both += read_sheets(sheet, lambda reader: _vols(reader, market, settings.vol_unit), what="vols")
    dates = sorted(set(rates.by_date).intersection(both[-1].by_date))
    pairs = list(zip(dates, dates[days:], strict=False))
    gaps = [last for first, last in pairs if (last - first).days > _LONGEST_GAP + (days - 1) * 7 // 5]
    alone = sorted((set(rates.by_date) - both[-1].dates) | (set(both[-1].by_date) - rates.dates))
    if not (pairs := [pair for pair in pairs if pair[1] not in gaps]):
        raise InputError(f"The history has no two whole days that lie {days} apart; give a longer one.")
    if explain is not None:
        notes = [f"The history has {len(pairs)} moves, from {pairs[0][0]} to {pairs[-1][1]}."]
        notes += [f"Left out {len(alone)} days that are in one sheet alone: {listed(alone, 50)}."] * bool(alone)
        notes += [f"Left out the moves over long gaps, to {listed(gaps, 50)}."] * bool(gaps)
        explain(" ".join(notes + ["Vols do not move, as no past ones are given."] * (vols is None)))
    zero_moves = _to_zero_rates(market, rates)

    def shock(first: datetime.date, last: datetime.date) -> Shock:
        of_rates, *of_vols = (history.by_date[last] - history.by_date[first] for history in both)
        by_label: Any = dict(zip(both[-1].labels, of_vols[0].tolist(), strict=True)) if of_vols else 0.0
        return Shock(zero_moves(of_rates), by_label, str(last))

    return [shock(*pair) for pair in pairs]

"""EIOPA's risk-free curves, in the workbook that it publishes each month."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.dates.sheet_days import AS_OF
from levylibor_jax.files.curves.eiopa_shocks import rounded_as_published, shock_of
from levylibor_jax.files.curves.pillars import date_by_today
from levylibor_jax.files.settings import CurveSettings
from levylibor_jax.files.sheets.cells import Reader, words
from levylibor_jax.files.sheets.choosing import read_sheets
from levylibor_jax.files.sheets.grids import Cell, Sheet
from levylibor_jax.files.sheets.tables import HEADER_SEARCH, NoTable
from levylibor_jax.files.sheets.units import read_numbers
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError

_FIRST_PARAMETER = "coupon freq"
_CODE = re.compile(r"([A-Z]{2,3})_(?:(\d\d?)_(\d\d?)_(\d{4})_|[A-Z]+_LLP_)")
_LARGEST_RATE = 1.0


def _parameters_corner(sheet: Sheet) -> tuple[int, int] | None:
    """The row and the column of the first of the parameters that stand over the rates."""
    for row, cells in enumerate(sheet.rows[:HEADER_SEARCH]):
        for column, cell in enumerate(cells[:3]):
            if row >= 2 and words(cell) == _FIRST_PARAMETER:
                return row, column
    return None


def is_eiopa(sheets: list[Sheet]) -> bool:
    return any(map(_parameters_corner, sheets))


def _sheet_to_read(sheets: list[Sheet], volatility_adjustment: bool | None) -> Sheet:
    if len(sheets) == 1:
        return sheets[0]
    wanted = f"RFR_spot_{'with' if volatility_adjustment else 'no'}_VA"
    for sheet in sheets:
        if words(sheet.name) == words(wanted):
            return dataclasses.replace(sheet, hidden=False)
    raise InputError(f"{sheets[0].source}: EIOPA's workbook lacks its sheet {wanted}; choose one with --curve-sheet.")


def _codes_of(code: str) -> tuple[str, ...]:
    prefix = code.split("_")[0].lower()
    return ("eu", "eur") if prefix in ("eu", "eur") else (prefix,)


def _country_column(reader: Reader, names: list[Cell], codes: list[Cell], country: str | None) -> int:
    columns = [column for column, code in enumerate(codes) if _CODE.match(str(code))]
    if not columns:
        raise reader.error(
            "it has no published curve: EIOPA's shocked sheets are formulas, whose saved values may be stale. "
            "Read RFR_spot_no_VA or RFR_spot_with_VA, with --shock up or --shock down."
        )
    for column in columns:
        if words(country or "") in (words(names[column]), *_codes_of(str(codes[column]))):
            return column
    cause = "it holds EIOPA's curves" if country is None else f"it has no curve for {country!r}"
    raise reader.error(f"{cause}; set --country to one of: {', '.join(str(names[column]) for column in columns)}.")


def _has_adjustment(reader: Reader, size_bp: float | None, wanted: bool | None) -> bool:
    has_one = bool(size_bp) or "with va" in words(reader.sheet.name)
    if wanted is not None and wanted != has_one:
        flag = "--volatility-adjustment" if wanted else "--no-volatility-adjustment"
        state = "has a" if has_one else "has no"
        raise reader.error(f"it {state} volatility adjustment; drop {flag}, or read the other sheet.")
    if has_one:
        reader.note(f"a volatility adjustment of {size_bp or 0:g} bp")
    else:
        reader.account.settle("no volatility adjustment (--volatility-adjustment)", told=wanted is not None)
    return has_one


class SpotRates(NamedTuple):
    years: np.ndarray
    rates: np.ndarray  # compounded yearly
    is_adjusted: bool


def _published_rates(reader: Reader, menu: Sheet, country: str | None, volatility_adjustment: bool | None) -> SpotRates:
    """One country's. Nothing is extrapolated again."""
    if (corner := _parameters_corner(reader.sheet)) is None:
        raise NoTable(f"{reader.sheet.source}: it is not laid out as EIOPA's curves are.")
    top, side = corner
    headings = [cells for cells in reader.rows[:top] if any(cell != "" for cell in cells)]
    names, codes = headings[-2:] if len(headings) >= 2 else ([], [])
    column = _country_column(reader, names, codes, country)
    code = _CODE.match(str(codes[column]))
    assert code is not None
    # Some months' codes have no date. It then stands in the first cell of the workbook's menu.
    day = f"{code[4]}-{code[3]}-{code[2]}" if code[2] else next((str(cells[0]) for cells in menu.rows[:1]), "")
    reader.find_valuation_date([f"as of {day}"])

    labels = {row: reader.rows[row][side] for row in range(top, len(reader.rows))}
    adjustment = next((reader.rows[row][column] for row, label in labels.items() if label == "VA"), "")
    size = reader.number(adjustment, top)
    is_adjusted = _has_adjustment(reader, None if size is None else size[0], volatility_adjustment)

    years = {row: number[0] for row, label in labels.items() if (number := reader.number(label, row))}
    reader.refuse_broken("rate", [(row, column) for row in years])
    values, scales = read_numbers(reader, "rate", [(row, reader.rows[row][column]) for row in years])
    rates = values / np.nan_to_num(scales, nan=1.0)
    for row, rate in zip(years, rates, strict=True):
        if not abs(rate) < _LARGEST_RATE:
            raise reader.error(f"the rate is {reader.rows[row][column]!r}; EIOPA gives decimals, such as 0.025.", row)
    reader.account.found.append(f"EIOPA's {len(years)} spot rates for {names[column]}")
    reader.note("annual compounding")
    return SpotRates(np.array(list(years.values())), rates, is_adjusted)


def _refuse_other_terms(settings: CurveSettings) -> None:
    differs = {
        "--curve-kind": settings.kind not in (None, "zero"),
        "--rate-unit": settings.rate_unit not in (None, "decimal"),
        "--compounding": settings.compounding not in (None, "annual"),
        "--curve-day-count": settings.day_count not in (None, "ACT/365"),
        "--column": any(titles not in (AS_OF, [AS_OF], []) for titles in (settings.columns or {}).values()),
    }
    for flag in (flag for flag, is_given in differs.items() if is_given):
        raise InputError(f"{settings.source} holds EIOPA's spot rates, in decimals and compounded yearly; drop {flag}.")


def read_eiopa(settings: CurveSettings, sheets: list[Sheet]) -> Curve:
    _refuse_other_terms(settings)

    def read_unadjusted(reader: Reader) -> np.ndarray:
        basic = _published_rates(reader, sheets[0], settings.country, None)
        if basic.is_adjusted:
            raise reader.error("the shocks need the rates without the adjustment too; give the whole workbook.")
        return basic.rates

    def read(reader: Reader) -> Curve:
        years, rates, is_adjusted = _published_rates(
            reader, sheets[0], settings.country, settings.volatility_adjustment
        )
        if settings.shock is not None:
            basic = rates
            if is_adjusted:
                quietly = dataclasses.replace(settings, explain=None)
                basic = read_sheets(quietly, read_unadjusted, sheets=[_sheet_to_read(sheets, False)])[0]
            rates = rounded_as_published(rates + shock_of(reader, sheets, settings.shock, years, basic))
        terms: dict[str, Any] = {"interpolation": settings.interpolation, "valuation_date": reader.today}
        curve = Curve.from_zero_rates(years, rates, compounding="annual", **terms)
        date_by_today(reader)
        return altered(curve, _day=reader.day)

    return read_sheets(settings, read, sheets=[_sheet_to_read(sheets, settings.volatility_adjustment)])[0]

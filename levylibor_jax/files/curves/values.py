"""Which column of a curve table holds its values, what they are, and in which unit."""

import dataclasses
import functools
import re

import numpy as np

from levylibor_jax.files.curves.signs import small_rates_unit
from levylibor_jax.files.settings import CURVE_KINDS
from levylibor_jax.files.sheets.account import listed_as
from levylibor_jax.files.sheets.cells import is_missing, words
from levylibor_jax.files.sheets.stated import the_one
from levylibor_jax.files.sheets.tables import SheetTable
from levylibor_jax.files.sheets.units import read_numbers, read_rates, unit_in

_KIND_WORDS = {"zero": r"\b(zero|spot)\b", "par": r"\b(par|swaps?)\b", "forward": r"\b(forwards?|fwd)\b"}


def value_roles(table: SheetTable, kind: str | None) -> tuple[str, ...]:
    """The column of values, or the bid and the ask."""
    filled = [role for role in table.columns if any(cell != "" for _, cell in table.column(table.columns[role][0]))]
    order = [
        role
        for role in (*CURVE_KINDS, "rate", "basis_spread")
        if role in filled and (role not in CURVE_KINDS or kind in (None, role))
    ]
    if order:
        return (next((role for role in order if role in table.reader.picked), order[0]),)
    if "bid" in filled and "ask" in filled:
        return "bid", "ask"
    mend = f"fill it in, or name it with {table.reader.column_flag('rate', 'HEADER')}"
    raise table.reader.error(f"there is no {kind or 'rate'} column with values; {mend}.")


def with_values(table: SheetTable, roles: tuple[str, ...]) -> SheetTable:
    cells = zip(table.rows, *(table.cells(role) for role in roles), strict=True)
    empty = {row for row, *values in cells if all(is_missing(cell) for _, cell in values)}
    if empty:
        table.reader.ignore(f"{listed_as('row', map(table.reader.sheet.row_number, sorted(empty)))}, with no value")
    if len(empty) == len(table.rows):
        raise table.reader.error(f"the {roles[0]} column is empty; fill it in.")
    return dataclasses.replace(table, rows=[row for row in table.rows if row not in empty])


def discounts_in(table: SheetTable, role: str) -> np.ndarray:
    values, scales = read_numbers(table.reader, "discount", table.cells(role))
    discounts = values / np.nan_to_num(scales, nan=1.0)
    if 50 < discounts.max() < 120:
        table.reader.assume("prices per 100")
        return discounts / 100
    return discounts


def meaning_of(table: SheetTable, roles: tuple[str, ...], kinds: list[str | None], lines: list[str]) -> str:
    stated = [name for name, pattern in _KIND_WORDS.items() if re.search(pattern, words(" ".join(lines)))]
    if all(kinds):
        return "par"
    if len(stated) == 1:
        return stated[0]
    if not stated and roles == ("bid", "ask"):
        table.reader.assume("that the rates are par swap rates (--curve-kind)")
        return "par"
    raise table.reader.error(f"it does not say what its rates are; set --curve-kind ({', '.join(CURVE_KINDS)}).")


def rates_in(
    table: SheetTable, roles: tuple[str, ...], kinds: list[str | None], unit: str | None, lines: list[str]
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
        for row_unit in np.unique(units[~priced]):
            rows = np.flatnonzero(~priced & (units == row_unit))
            header = row_unit or (table.header(role) if unit_in(table.header(role)) else titled or "")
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

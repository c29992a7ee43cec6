"""Reading cap and swaption vols from users' tables."""

import re
from typing import Any

import numpy as np

from levylibor_jax.dates.indices import Index, as_index
from levylibor_jax.dates.labels import tenor_label, to_years
from levylibor_jax.files.quotes.layouts import cap_layout, swaption_layout
from levylibor_jax.files.quotes.raw import Flags
from levylibor_jax.files.quotes.strikes import ONE_STRIKE
from levylibor_jax.files.quotes.terms import columns_of, is_backward, lengths_of
from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.cells import Reader, words
from levylibor_jax.files.sheets.choosing import Columns, Explain, read_sheets
from levylibor_jax.files.sheets.layouts import stacked_blocks
from levylibor_jax.files.sheets.stated import stated_fixed_period
from levylibor_jax.market.quotes import Quotes

_NAMES_A_STRIKE = re.compile(rf"{ONE_STRIKE.pattern}|^atmf?$", re.I)


def read_caps(
    source: Any,
    *,
    caplets: bool = False,
    backward: bool = False,
    index: Index | str | None = None,
    vol_type: str | None = None,
    vol_unit: str | None = None,
    shift: float | None = None,
    strike_unit: str | None = None,
    strikes: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Quotes:
    """Flat cap vols or premiums, or with `caplets=True` caplets', from a CSV, xlsx or xls file or a data frame.

    The table may be long or a matrix. What is ambiguous raises an error that names the option to set; the
    options are the command's flags, and docs/files.md lists them. `columns` names the column for a role, as
    {"vol": "Mid", "ignore": ["Lag"]}. `explain` is told how the file was read. Of a table in several currencies,
    the rows in that of the `index` are read.
    """
    flags = Flags("", vol_type, vol_unit, shift, strike_unit, strikes)

    def read(reader: Reader) -> Quotes:
        raw = cap_layout(reader)
        if not caplets and re.search(
            r"\b(caplet|optionlet)s? (vol|expir|fixing|prem)", words(" ".join([raw.value_words, *raw.titles]))
        ):
            raise reader.error("the file says that these are caplet vols; pass it as --caplets.")
        build = Quotes.caplets if caplets else Quotes.caps
        quotes = build(raw.times[0], backward=is_backward(reader, raw, backward), **columns_of(reader, raw, flags))
        return quotes._of_day(reader.day)

    conventions = {"decimal": decimal, "date_order": date_order, "valuation_date": valuation_date, "columns": columns}
    conventions["index"] = as_index(index)
    return read_sheets(source, "caps", read, explain, sheet, encoding, **conventions)[0]


def read_swaptions(
    source: Any,
    *,
    fixed_period: Any = None,
    offset: float | None = None,
    axes: str | None = None,
    index: Index | str | None = None,
    vol_type: str | None = None,
    vol_unit: str | None = None,
    shift: float | None = None,
    strike_unit: str | None = None,
    strikes: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Quotes:
    """Swaption vols or premiums from a long table, a cube with a smile on each row, or a matrix for one strike.

    A matrix is at the money unless it states an offset, or `offset` gives one. A workbook may have a sheet
    or a block for each offset. Fixed legs pay every `fixed_period`, or as the file says, or as the `index` has it, or
    yearly. `axes` is "expiry-by-tenor" if the expiries run down the side, and else "tenor-by-expiry".
    The other options are those of `read_caps`.
    """
    flags = Flags("swaption-", vol_type, vol_unit, shift, strike_unit, strikes, offset, axes)
    own_index = as_index(index)

    def read(reader: Reader) -> Quotes:
        first, *others = blocks = [read_block(block) for block in stacked_blocks(reader, _NAMES_A_STRIKE)]
        if others and not _one_strike_each(blocks):
            raise reader.error("two of its blocks are at one strike; head each with its own, such as ATM+50bp.")
        if others:
            reader.account.found[:] = [f"{len(blocks)} blocks, with {listed(reader.account.found)}"]
        return sum(others, first)

    def read_block(reader: Reader) -> Quotes:
        raw = swaption_layout(reader, axes)
        # Of all the words around a table of vols, only those on its fixed leg tell how that pays.
        about_legs = [line for line in raw.lines if re.search("fixed|freq", line, re.I)]
        stated = None if fixed_period else stated_fixed_period(reader, about_legs, "--fixed-period")
        usual = fixed_period or stated or (own_index.fixed_period if own_index else "1Y")
        fixed = lengths_of(reader, raw, "fixed_period", to_years("fixed_period", usual))
        said = stated or "fixed_period" in raw.extras
        text = f"fixed legs that pay every {', '.join(map(tenor_label, np.unique(fixed)))}"
        reader.account.settle(text, told=not said and (fixed_period or own_index), stated=said)
        quotes = Quotes.swaptions(raw.times[0], raw.times[1], fixed_period=fixed, **columns_of(reader, raw, flags))
        return quotes._of_day(reader.day)

    conventions = {"decimal": decimal, "date_order": date_order, "valuation_date": valuation_date, "columns": columns}
    conventions["index"] = own_index
    first, *others = read_sheets(source, "swaptions", read, explain, sheet, encoding, _one_strike_each, **conventions)
    return sum(others, first)


def _one_strike_each(parts: list[Quotes]) -> bool:
    strikes = [set(zip(quotes.strike.tolist(), quotes.relative.tolist(), strict=True)) for quotes in parts]
    return all(len(each) == 1 for each in strikes) and len(set().union(*strikes)) == len(parts)

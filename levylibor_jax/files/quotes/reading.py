"""Reading cap and swaption vols from users' tables."""

import re

import numpy as np

from levylibor_jax.dates.indices import as_index
from levylibor_jax.dates.labels import tenor_label, to_years
from levylibor_jax.files.quotes.layouts import cap_layout, swaption_layout
from levylibor_jax.files.quotes.strikes import ONE_STRIKE
from levylibor_jax.files.quotes.terms import columns_of, is_backward, lengths_of
from levylibor_jax.files.settings import CapSettings, SwaptionSettings, taking
from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.cells import Reader, words
from levylibor_jax.files.sheets.choosing import read_sheets
from levylibor_jax.files.sheets.layouts import stacked_blocks
from levylibor_jax.files.sheets.stated import stated_fixed_period
from levylibor_jax.market.quotes import Quotes

_NAMES_A_STRIKE = re.compile(rf"{ONE_STRIKE.pattern}|^atmf?$", re.I)


@taking(CapSettings)
def read_caps(settings: CapSettings) -> Quotes:
    """Flat cap vols or premiums, or with `caplets=True` caplets', from a CSV, xlsx, xls or ods file or a data frame.

    The table may be long or a matrix. What is ambiguous raises an error that names the keyword to set.
    """

    def read(reader: Reader) -> Quotes:
        raw = cap_layout(reader)
        if not settings.caplets and re.search(
            r"\b(caplet|optionlet)s? (vol|expir|fixing|prem)", words(" ".join([raw.value_words, *raw.titles]))
        ):
            raise reader.error("the file says that these are caplet vols; pass it as --caplets.")
        build = Quotes.caplets if settings.caplets else Quotes.caps
        quotes = build(
            raw.times[0], backward=is_backward(reader, raw, settings.backward), **columns_of(reader, raw, settings)
        )
        return quotes._of_day(reader.day)

    return read_sheets(settings, read)[0]


@taking(SwaptionSettings)
def read_swaptions(settings: SwaptionSettings) -> Quotes:
    """Swaption vols or premiums from a long table, a cube with a smile on each row, or a matrix for one strike.

    A matrix is at the money unless it states an offset. A workbook may have a sheet or a block for each offset.
    """
    fixed_period = settings.fixed_period
    own_index = as_index(settings.index)

    def read(reader: Reader) -> Quotes:
        first, *others = blocks = [read_block(block) for block in stacked_blocks(reader, _NAMES_A_STRIKE)]
        if others and not _one_strike_each(blocks):
            raise reader.error("two of its blocks are at one strike; head each with its own, such as ATM+50bp.")
        if others:
            reader.account.found[:] = [f"{len(blocks)} blocks, with {listed(reader.account.found)}"]
        return sum(others, first)

    def read_block(reader: Reader) -> Quotes:
        raw = swaption_layout(reader, settings.axes)
        # Of all the words around a table of vols, only those on its fixed leg tell how that pays.
        about_legs = [line for line in raw.lines if re.search("fixed|freq", line, re.I)]
        stated = None if fixed_period else stated_fixed_period(reader, about_legs, "--fixed-period")
        usual = fixed_period or stated or (own_index.fixed_period if own_index else "1Y")
        fixed = lengths_of(reader, raw, "fixed_period", to_years("fixed_period", usual))
        said = stated or "fixed_period" in raw.extras
        text = f"fixed legs that pay every {', '.join(map(tenor_label, np.unique(fixed)))}"
        reader.account.settle(text, told=not said and (fixed_period or own_index), stated=said)
        quotes = Quotes.swaptions(raw.times[0], raw.times[1], fixed_period=fixed, **columns_of(reader, raw, settings))
        return quotes._of_day(reader.day)

    first, *others = read_sheets(settings, read, belong_together=_one_strike_each)
    return sum(others, first)


def _one_strike_each(parts: list[Quotes]) -> bool:
    strikes = [set(zip(quotes.strike.tolist(), quotes.relative.tolist(), strict=True)) for quotes in parts]
    return all(len(each) == 1 for each in strikes) and len(set().union(*strikes)) == len(parts)

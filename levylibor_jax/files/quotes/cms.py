"""Reading quotes on CMS from a user's table."""

import re
from typing import Any

import numpy as np

from levylibor_jax.dates.labels import label_parts, to_years
from levylibor_jax.files.settings import CmsSettings, taking
from levylibor_jax.files.sheets.cells import Reader, is_missing, words
from levylibor_jax.files.sheets.choosing import read_sheets
from levylibor_jax.files.sheets.columns import Column
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.tables import SheetTable, find_table
from levylibor_jax.files.sheets.units import read_rates, unit_in
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.support.errors import InputError

COLUMNS = {
    "type": Column(
        r"(quote )?type|product|instrument|kind", "`cms swap`, `spread caplet`, `spread floorlet` or `correlation`"
    ),
    "time": Column(
        r"expiry|maturity|(expiry|maturity) (or )?(expiry|maturity)",
        "an option's expiry, or a swap's maturity",
        title="expiry",
    ),
    "tenor": Column(r"(cms |swap )?(tenors?|length)|(cms )?index", "`10Y` for a CMS swap, and else `10Y-2Y`"),
    "strike": Column(r"strike", "of a spread option"),
    "quote": Column(r"quote|value|mid", "a spread, a premium or a correlation"),
    "weight": Column(r"weight", "in the fit; by default 1"),
}


def swap_lengths(cell: Cell) -> list[str] | None:
    """The one or two labels in a cell such as 10Y, CMS10Y or 10Y-2Y."""
    parts = (
        [re.sub(r"(?i)cms", "", part).strip() for part in re.split(r"[-/]", cell)] if isinstance(cell, str) else [""]
    )
    return parts if len(parts) < 3 and all(map(label_parts, parts)) else None


def _numbers(table: SheetTable, role: str, unit: str | None) -> dict[int, float]:
    cells = [(row, cell) for row, cell in table.cells(role) if not is_missing(cell)] if role in table else []
    rates: Any = read_rates(table.reader, role, cells, table.header(role), unit, "--strike-unit", True) if cells else []
    return dict(zip((row for row, _ in cells), rates, strict=True))


def _read(reader: Reader, strike_unit: str | None) -> Quotes:
    table = find_table(
        reader, COLUMNS, [("type",), ("time",), ("tenor",), ("quote",)], lambda cells, at: cells[at["type"][0]] != ""
    ).of_one_snapshot()
    values = _numbers(table, "quote", unit_in(table.header("quote")) or "decimal")
    strikes = _numbers(table, "strike", strike_unit)
    weights = _numbers(table, "weight", "decimal")
    found = []
    for (row, kind), (_, time), (_, tenor) in zip(*map(table.cells, ("type", "time", "tenor")), strict=True):
        name = words(kind).removeprefix("cms ")
        lengths = swap_lengths(tenor)
        weight = weights.get(row, 1.0)
        if lengths is None or len(lengths) != (1 if name == "swap" else 2):
            raise reader.error(f"the tenor is {tenor!r}; write it as 10Y for a CMS swap, and else as 10Y-2Y.", row)
        terms: Any = (
            reader.years("expiry", time, row, table.header("time")),
            *(to_years("tenor", label) for label in lengths),
        )
        try:
            if name in ("spread caplet", "spread floorlet"):
                option: Any = (strikes.get(row), values.get(row, np.nan))
                found.append(Quotes.spread_options(*terms, *option, put=name.endswith("floorlet"), weight=weight))
            elif name in ("swap", "correlation") and row not in strikes:
                build: Any = Quotes.cms_swaps if name == "swap" else Quotes.correlations
                found.append(build(*terms, values.get(row, np.nan), weight=weight))
            else:
                raise InputError(
                    f"the type is {kind!r}; use spread caplet or floorlet, or with no strike cms swap or correlation."
                )
        except InputError as error:
            raise reader.error(str(error), row) from None
    table.close(r"\b(period|freq\w*|day ?count|basis|lag|strike|gearing)\b")
    reader.account.found.append(f"{len(found)} quotes on CMS")
    return sum(found[1:], found[0])._of_day(reader.day)


@taking(CmsSettings)
def read_cms_quotes(settings: CmsSettings) -> Quotes:
    """CMS swap spreads, premiums of spread options and implied correlations. docs/files.md lists the columns."""
    return read_sheets(settings, lambda reader: _read(reader, settings.strike_unit))[0]

"""Quotes as a sheet has them, before their units are settled, and what the user has said about them."""

import dataclasses
import re

from levylibor_jax.files.quotes.axes import AXES
from levylibor_jax.files.sheets.cells import choose, words
from levylibor_jax.files.sheets.units import RATE_UNITS, SCALES, VOL_TYPES, Located
from levylibor_jax.market.quotes import PREMIUMS

ATM = re.compile(r"atmf?(?: vol\w*)?\s*(?P<offset>[-+].*)?", re.I)
_ABOUT_STRIKES = re.compile(r"\b(?:(?:absolute |relative )?strikes?|offsets?|moneyness)\b(?:(?!vol).)*")


@dataclasses.dataclass(frozen=True)
class Flags:
    """What the user has said about a file; `prefix` starts the names of the matching command-line flags."""

    prefix: str
    vol_type: str | None
    vol_unit: str | None
    shift: float | None
    strike_unit: str | None
    strikes: str | None
    offset: float | None = None
    axes: str | None = None

    def __post_init__(self) -> None:
        choose("vol_type", self.vol_type, VOL_TYPES + PREMIUMS)
        choose("vol_unit", self.vol_unit, tuple(SCALES))
        choose("strike_unit", self.strike_unit, RATE_UNITS)
        choose("strikes", self.strikes, ("absolute", "offset"))
        choose("axes", self.axes, AXES)


@dataclasses.dataclass(frozen=True)
class RawQuotes:
    times: list[list[float]]  # maturities, or expiries and swap tenors
    strikes: list[Located] | None  # None if the layout has no place for them
    values: list[list[Located]]  # one list, or the bids and the asks
    strike_words: str
    value_words: str
    titles: list[str]  # as written
    extras: dict[str, tuple[str, list[Located]]]  # further columns, each with its header
    lines: list[str]  # the text around the quotes, with the cells of a row joined
    header_row: int
    unread: list[int]  # columns
    value_title: str = ""  # as written


def about_strikes(titles: list[str]) -> str:
    return " ".join(part for line in titles for part in _ABOUT_STRIKES.findall(words(line)))

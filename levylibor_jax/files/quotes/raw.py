"""Quotes as a sheet has them, before their units are settled."""

import dataclasses
import re

from levylibor_jax.files.sheets.cells import words
from levylibor_jax.files.sheets.units import Located

ATM = re.compile(r"atmf?(?: vol\w*)?\s*(?P<offset>[-+].*)?", re.I)
_ABOUT_STRIKES = re.compile(r"\b(?:(?:absolute |relative )?strikes?|offsets?|moneyness)\b(?:(?!vol).)*")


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

"""What some words are about: a currency, a family of rates, and a tenor. Each may go unsaid."""

import re
from typing import NamedTuple

from levylibor_jax.dates.indices import NAMED, Index, currency_of
from levylibor_jax.dates.labels import label_parts, tenor_label, to_years
from levylibor_jax.files.sheets.cells import CURRENCIES, words
from levylibor_jax.files.sheets.grids import Cell

FAMILIES = r"[a-z]*ibor|bbsw|bkbm|cdor|jibar|termsofr|sofr|estr|sonia|saron|tona|corra|aonia|effr|nowa|swestr"
TENOR = r"\d+ ?(?:w|wk|weeks?|m|mo|mth|months?|y|yr|years?)"
_SYNONYMS = {r"\b(ester|str)\b": "estr", r"\btonar\b": "tona", r"\b(dff|fed(eral)? ?funds?)\b": "effr"}
_SYNONYMS |= {r"\bterm sofr\b": "termsofr"}
_OVERNIGHT = "ON"
_CURRENCY_OF = {name.split("-")[1].lower(): currency_of(index) for name, index in NAMED.items()} | {"effr": "USD"}


class Subject(NamedTuple):
    currency: str | None = None
    family: str | None = None
    tenor: str | None = None

    def agrees_with(self, other: "Subject") -> bool:
        return all(None in pair or pair[0] == pair[1] for pair in zip(self, other, strict=True))

    def filled_from(self, other: "Subject") -> "Subject":
        return Subject(*(own or theirs for own, theirs in zip(self, other, strict=True)))

    def __str__(self) -> str:
        return "-".join(filter(None, self)).upper() or "no stated index"


def _spaced(text: Cell) -> str:
    spaced = re.sub(
        rf"(?<=[a-z])(?=\d)|(?<=\b(?:{CURRENCIES}))(?=[a-z]ibor|libor|euribor)", " ", words(str(text).replace("€", "e"))
    )
    for pattern, family in _SYNONYMS.items():
        spaced = re.sub(pattern, family, spaced)
    return spaced


def _only(found: list[str]) -> str | None:
    return found[0] if len(set(found)) == 1 else None


def tenor_of(cell: Cell) -> str | None:
    """The label of a cell that is a tenor and nothing else."""
    if words(cell) in ("on", "o n", "overnight", "1d"):
        return _OVERNIGHT
    return tenor_label(to_years("tenor", cell)) if isinstance(cell, str) and label_parts(cell) else None


def subject_of_title(text: str) -> Subject:
    """A tenor counts only beside a family, or beside a word for a rate."""
    spaced = _spaced(text)
    family = _only(re.findall(rf"\b({FAMILIES})\b", spaced))
    beside = (
        rf"\b({TENOR}) (?:(?:{CURRENCIES}|term) )?(?:{FAMILIES}|fixings?|rates?)\b|\b(?:{FAMILIES}|tenor) ({TENOR})\b"
    )
    tenor = _only([tenor_of("".join(found)) or "" for found in re.findall(beside, spaced)])
    currency = _only(re.findall(rf"\b({CURRENCIES})\b", spaced))
    return Subject(currency.upper() if currency else _CURRENCY_OF.get(family or ""), family, tenor)


def subject_of_name(name: Cell) -> Subject:
    """What is left of a name, without its currency and its tenor, is its family."""
    spaced = _spaced(name)
    tenor = re.search(rf"\b{TENOR}\b", spaced)
    rest = re.sub(rf"\b({TENOR}|{CURRENCIES}|rate|fixing)\b|\W", "", spaced)
    return subject_of_title(spaced).filled_from(Subject(None, rest or None, tenor and tenor_of(tenor[0])))


def subject_of_index(index: Index | str) -> Subject:
    if isinstance(index, str):
        return subject_of_name(index)
    known = Subject(currency_of(index), None, _OVERNIGHT if index.overnight else None)
    return known.filled_from(subject_of_name(index.name)).filled_from(Subject(tenor=index.period))

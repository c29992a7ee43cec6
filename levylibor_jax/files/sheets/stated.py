"""Conventions that a file states in its titles, headers and margins."""

import re
from collections.abc import Iterable

from levylibor_jax.dates.calendars import day_count_name
from levylibor_jax.dates.indices import Index, currency_of, find_index
from levylibor_jax.dates.labels import frequency_label
from levylibor_jax.files.sheets.cells import CURRENCIES, Reader, words

_DAY_COUNT = re.compile(
    r"\b(?:(?:actual|act|a) ?(?:360|365|actual|act)(?: ?f(?:ixed)?)?|30 ?[eu]? ?360)\b|\bbond basis\b|\bbus ?252\b"
)
_FREQUENCY = r"(semi ?annual(?:ly)?|half yearly|annual(?:ly)?|yearly|quarterly|monthly)\b"
_FREQUENCY += r"(?! (?:report|snapshot|close|data|update|review|average|export|run|valuation))"
_OF_THE_ACCOUNTS = re.compile(r"\b(reporting|reported|base|functional|equivalent|converted|collateral\w*|csa)\b")
_COMPOUNDING = re.compile(rf"\b(continuous(?:ly)?\b|cont(?= comp)|simple\b|{_FREQUENCY})")


def the_one(reader: Reader, name: str, found: Iterable[str], flag: str) -> str | None:
    values = list(dict.fromkeys(found))
    if len(values) > 1:
        raise reader.error(f"it states the {name} as both {values[0]} and {values[1]}; set {flag}.")
    return values[0] if values else None


def _about_fixed_legs(lines: list[str]) -> list[str]:
    """Without what is said of the floating leg."""
    return [re.sub(r"\b(float\w*|flt|vs|versus|against)\b(?:(?!fixed).)*", "", words(line)) for line in lines]


def day_count_in(text: str) -> list[str]:
    names = []
    for found in _DAY_COUNT.findall(text):
        parts = re.fullmatch(r"(actual|act|a|30 ?e|30|bus) ?u? ?(.*)", found)
        names.append(day_count_name(f"{parts[1]}/{parts[2]}" if parts else "30/360"))
    return names


def stated_day_count(reader: Reader, lines: list[str], flag: str) -> str | None:
    return the_one(
        reader, "day count", (name for line in _about_fixed_legs(lines) for name in day_count_in(line)), flag
    )


def stated_fixed_period(reader: Reader, lines: list[str], flag: str) -> str | None:
    found = []
    for line in _about_fixed_legs(lines):
        found += [frequency_label(word) or word for word in re.findall(rf"\b{_FREQUENCY}", line)]
        labels = re.findall(r"\b(?:fixed(?: leg)?(?: freq\w*| period| tenor)?|freq\w*) (\d+ ?[my])\b", line)
        found += [label.upper().replace(" ", "").replace("12M", "1Y") for label in labels]
    return the_one(reader, "fixed period", found, flag)


def stated_compounding(reader: Reader, lines: list[str]) -> str | None:
    names = {"6M": "semiannual", "1Y": "annual", "3M": "quarterly", "1M": "monthly"}
    found = [match[1] for line in lines for match in _COMPOUNDING.finditer(words(line))]
    spelt = ("continuous" if x.startswith("cont") else names.get(frequency_label(x) or "", x) for x in found)
    return the_one(reader, "compounding", spelt, "--compounding")


def stated_index_periods(lines: list[str], of_caps: bool) -> list[str]:
    period = r"(\d+ ?m|semi ?annual(?:ly)?|quarterly|monthly)\b"
    patterns = [
        rf"\b(?:(?:eur|l)ibor|vs|versus) ?{period}",
        rf"\b{period} (?:[a-z]{{3}} )?(?:euribor|libor|index|caplets)\b",
        rf"\b(?:index|caplet|float\w*)(?: leg)? (?:tenor|period|freq\w*) {period}",
    ]
    if of_caps:  # they have no other leg that the words could be about
        patterns.append(rf"^(?:reset |pay\w* )?(?:period|freq\w*) {period}|\b{period} (?:caps|resets?|fixings?)\b")
    found = ("".join(match) for line in lines for match in re.findall("|".join(patterns), words(line)))
    return list(dict.fromkeys(frequency_label(text) or text.upper().replace(" ", "") for text in found))


def stated_index(text: str) -> list[Index]:
    """The named indices that some text speaks of, such as 'Caps on 3M Euribor'."""
    term_rates = "euribor|term ?sofr|bbsw|stibor|nibor|cibor|wibor|pribor"
    overnight = r"(?<!term )sofr|estr|sonia|saron|tona|corra|aonia|fed ?funds|effr"
    pattern = rf"\b(?:(?:{term_rates}) ?\d+ ?m|\d+ ?m (?:{term_rates})|{overnight})\b"
    found = map(find_index, re.findall(pattern, words(text.replace("€", "e"))))
    return list(dict.fromkeys(filter(None, found)))


def other_currency(lines: Iterable[str], own: str | None) -> str | None:
    """One that some titles name, by its code or its index, if they never name `own`."""
    text = " ".join(line for line in lines if not _OF_THE_ACCOUNTS.search(words(line)))
    named = re.findall(rf"(?<![A-Za-z])(?:{CURRENCIES.upper()})(?![A-Za-z])", text)
    named += [currency_of(index) for index in stated_index(text)]
    return named[0] if named and own is not None and own not in named else None

"""What a book's notionals are counted in, such as 'EUR millions'."""

import re

from levylibor_jax.files.sheets.cells import AMOUNT_SCALES, CURRENCIES, words
from levylibor_jax.files.sheets.stated import the_one
from levylibor_jax.files.sheets.tables import SheetTable
from levylibor_jax.files.trades.columns import SCALE

_MONEY = f"(?:[€$£¥]|{CURRENCIES})"
# Such as 'in 1,000' or 'units of 1m'.
_UNIT_IN_FIGURES = re.compile(
    rf"\b(?:in|x|units of|notionals? ?\()\s*{_MONEY}?\s*1((?:[,.' ]?000){{1,2}})s?\b(?![,.' ]\d)"
    rf"|\bunits of\s*{_MONEY}?\s*1\s*({SCALE})\b",
    re.I,
)
_AMOUNT = re.compile(rf"[1-9]\d*(?:[,.' ]\d{{3}})*(?:[,.]\d+)?\s*(?:{SCALE})?\b", re.I)
# Such as 'EUR m', '€m' or 'kEUR'.
_SCALED_MONEY = re.compile(rf"(?<!\w)(?:(?:us)?{_MONEY}\W{{0,2}}({SCALE})|({SCALE}) ?{_MONEY})(?![\w&])", re.I)
# Away from money and from a word for the notional, a letter or two say nothing of its scale.
_PLAIN_SCALE = re.compile(rf"(?:\b(?=\w{{3}})|\bin )({SCALE})\b")


def _scales_in(text: str, is_about_notionals: bool) -> list[float]:
    """An amount, such as a total of 35,000,000 or a limit of 50m, is no scale."""
    units = _UNIT_IN_FIGURES.findall(text)
    scales = [10.0 ** zeros.count("0") if zeros else AMOUNT_SCALES[word.lower()] for zeros, word in units]
    text = _AMOUNT.sub(" amount ", text)
    said = words(text).split() if is_about_notionals else _PLAIN_SCALE.findall(words(text))
    said += ["".join(found).lower() for found in _SCALED_MONEY.findall(text)]
    return scales + [AMOUNT_SCALES[word] for word in said if word in AMOUNT_SCALES]


def amount_scale(table: SheetTable, role: str) -> float:
    """What the header of a column of money, or the text around the table, says that it is in."""
    reader = table.reader
    name = role.replace("_", " ")
    column = table.index(role)
    header = str(reader.rows[table.header_row][column])
    unit_under_it = table.headers[column].removeprefix(words(header))
    scales = _scales_in(header, True) + _scales_in(unit_under_it, True)
    for line in table.surroundings:
        scales += _scales_in(line, re.search("notional|nominal|amount", words(line)) is not None)
    scale = the_one(reader, f"{name}s' scale", (f"{each:,.0f}" for each in scales), "it in the header alone")
    if scale is None:
        return 1.0
    reader.note(f"{name}s in units of {scale}")
    for row, cell in table.cells(role):
        if isinstance(cell, str) and re.search(r"\d\s*[kmb]", cell, re.I):
            raise reader.error(f"the {name} {cell!r} has a scale, and so has its header; keep one.", row)
    return scales[0]


def notional_scale(table: SheetTable) -> float:
    if "notional" in table:
        return amount_scale(table, "notional")
    table.reader.assume("a notional of 1, as there is no such column")
    return 1.0

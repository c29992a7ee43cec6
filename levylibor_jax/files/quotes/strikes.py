"""The strikes of raw quotes: their unit, and whether they are rates or offsets from the money."""

import re
from pathlib import PurePath

import numpy as np

from levylibor_jax.files.quotes.raw import ATM, RawQuotes
from levylibor_jax.files.settings import VolSettings
from levylibor_jax.files.sheets.cells import Reader, is_missing, words
from levylibor_jax.files.sheets.stated import the_one
from levylibor_jax.files.sheets.units import Located, read_numbers, read_rates

OFFSET_WORDS = re.compile(r"\b(offsets?|spreads?|rel|relative|moneyness|(from|to|over|vs) (the )?(atmf?|money))\b")
_AMOUNT = r"\d+(?:[.,]\d+)?\s*(?:bps?\b|%)"
# Such as "ATM-100bp", "offset: +25", "-50bp" or "strike 3%".
ONE_STRIKE = re.compile(
    rf"(?:\b|_)(?:atmf?|offset\W*?)\s*(?P<offset>[-+]\s*\d+(?:[.,]\d+)?\s*(?:bps?|%)?)(?![\d.,]*\s*[ymd]|[-/]\d)|"
    rf"(?<![\w%])(?P<signed>[-+]{_AMOUNT}|(?<=^)[-+]\d+$)|\boffset[\s:=]*(?P<plain>{_AMOUNT})|\bstrike[\s:=]*(?P<strike>{_AMOUNT})",
    re.I,
)
_WIDEST_OFFSET = 0.0301


def _one_strike(reader: Reader, raw: RawQuotes, settings: VolSettings) -> tuple[np.ndarray, np.ndarray]:
    """A layout with no strikes in it takes what its titles, its sheet's name or its file's name say."""
    count = len(raw.values[0])
    flag = f"--{settings.prefix}offset"
    if (offset := getattr(settings, "offset", None)) is not None:
        reader.account.told.append(f"strikes of ATM{1e4 * offset:+g}bp")
        return np.full(count, offset), np.ones(count, bool)
    found = [match for line in raw.titles for match in ONE_STRIKE.finditer(line)]
    found = found or list(ONE_STRIKE.finditer(PurePath(reader.sheet.source.split(" [")[0]).stem.replace("_", " ")))
    texts = ("ATM" * (not match["strike"]) + re.sub(r"\s", "", match[match.lastgroup or 0]) for match in found)
    mend = flag if settings.prefix else "it once, as in ATM+50bp"  # caps have no flag for it
    if (text := the_one(reader, "strike", texts, mend)) is None:
        said = words(" ".join([raw.value_words, *raw.titles]))
        if re.search(r"\b(otm|itm|offsets?)\b|\bstrikes? \d", said):
            raise reader.error(f"it speaks of a strike that cannot be read; set {mend}.")
        reader.account.settle("strikes at the money", stated=re.search(r"\batmf?\b|at the money", said))
        return np.zeros(count), np.ones(count, bool)
    reader.note(f"strikes of {text}")
    cells: list[Located] = [(0, text.removeprefix("ATM"))]
    strike = read_rates(reader, "strike", cells, "", settings.strike_unit, f"--{settings.prefix}strike-unit")[0]
    return np.full(count, strike), np.full(count, text.startswith("ATM"))


def _by_their_look(strikes: np.ndarray, in_bp: bool, beside_atm: bool, of_swaptions: bool) -> str | None:
    """'offset' or 'absolute' if only that reading is credible.

    Swaption smiles are mostly quoted as offsets in bp. Caps are mostly quoted at rates in percent, which reach far
    above zero even where they start below it.
    """
    lowest = strikes.min()
    highest = strikes.max()
    cube = of_swaptions and in_bp
    if lowest >= 0:
        return None if cube and (beside_atm or lowest == 0) else "absolute"
    if cube and beside_atm:
        return "offset"
    rounded = set(np.round(strikes, 8))
    mirrored = all(-strike in rounded for strike in rounded if strike < 0)
    if in_bp or -lowest > 0.6 * highest:
        return None
    is_narrow = highest < _WIDEST_OFFSET
    if of_swaptions:
        return None if beside_atm or mirrored or (is_narrow and 0 in rounded) else "absolute"
    return None if beside_atm and mirrored and is_narrow else "absolute"


def _check_not_ratios(reader: Reader, raw: RawQuotes, written: np.ndarray, flag: str) -> None:
    """'Moneyness' is also said of the strike over the forward."""
    if "moneyness" in raw.strike_words and not re.search(r"\bbps?\b", raw.strike_words):
        for unit in (unit for unit in (1, 100) if 0 < written.min() < unit < written.max() < 3 * unit):
            raise reader.error(
                f"its moneyness lies around {unit}, as a ratio of strike to forward does; give the strikes. "
                f"If these are distances from the money, set {flag} offset."
            )


def _check_signs(reader: Reader, raw: RawQuotes, offsets: np.ndarray, flag: str) -> None:
    """Brokers count a receiver's offset downwards, and give it no sign."""
    _, kinds = raw.extras.get("option", ("", []))
    for (row, option), offset in zip(kinds, offsets, strict=False) if offsets.min() >= 0 else ():
        if offset > 0 and words(option).startswith(("receiver", "floor")):
            raise reader.error(
                f"no offset has a sign, so that of this {option} could lie below the money; give those that do a "
                f"minus sign, or, if none does, set {flag} offset.",
                row,
            )


def strikes_of(reader: Reader, raw: RawQuotes, settings: VolSettings) -> tuple[np.ndarray, np.ndarray]:
    """Each quote's strike, and whether that is an offset from the money."""
    if raw.strikes is None:
        return _one_strike(reader, raw, settings)
    if getattr(settings, "offset", None) is not None:
        raise reader.error(f"it has strikes of its own; drop --{settings.prefix}offset.")
    for row, cell in raw.strikes:
        if is_missing(cell) and cell not in ("", "-"):
            raise reader.error(f"strike is {cell!r}; give a rate, or ATM.", row)
    named = [ATM.fullmatch(cell) if isinstance(cell, str) else None for _, cell in raw.strikes]
    cells = [(row, (atm["offset"] or "") if atm else cell) for (row, cell), atm in zip(raw.strikes, named, strict=True)]
    values = read_rates(
        reader, "strike", cells, raw.strike_words, settings.strike_unit, f"--{settings.prefix}strike-unit"
    )
    from_the_money = np.array([atm is not None for atm in named]) | np.isnan(values)
    if from_the_money.all():
        return np.nan_to_num(values), from_the_money
    plain = values[~from_the_money]
    flag = f"--{settings.prefix}strikes"
    stated = (
        "absolute" if "absolute" in raw.strike_words else "offset" if OFFSET_WORDS.search(raw.strike_words) else None
    )
    choice = settings.strikes
    if choice is None:
        distinct = list(dict.fromkeys(cell for (_, cell), atm in zip(cells, from_the_money, strict=True) if not atm))
        written = read_numbers(reader, "strike", [(0, cell) for cell in distinct])[0]
        _check_not_ratios(reader, raw, written, flag)
        in_bp = np.abs(written).max() > 1000 * np.abs(plain).max()
        if stated is None and plain.min() < 0 and any(str(cell).startswith("+") for cell in distinct):
            stated = "offset"
        choice = stated or _by_their_look(plain, in_bp, from_the_money.any(), bool(settings.prefix))
    if choice is None:
        raise reader.error(
            f"strikes from {plain.min():.2%} to {plain.max():.2%} may be rates, or offsets from the money; "
            f"set {flag} (offset, absolute)."
        )
    if choice == "offset" and settings.strikes is None:
        _check_signs(reader, raw, np.nan_to_num(values), flag)
    text = "strikes as offsets from the money" if choice == "offset" else "absolute strikes"
    is_said = stated or (choice == "absolute" and raw.strike_words)
    reader.account.settle(
        text if is_said or settings.strikes else f"{text} ({flag})", told=settings.strikes, stated=is_said
    )
    return np.nan_to_num(values), from_the_money | (choice == "offset")

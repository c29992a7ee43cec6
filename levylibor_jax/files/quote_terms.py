"""What raw quotes mean: their strikes, units, vol types and shifts."""

import dataclasses
import re
from pathlib import PurePath
from typing import Any

import numpy as np

from levylibor_jax.dates.indices import find_index
from levylibor_jax.dates.labels import frequency_label, to_years
from levylibor_jax.files.account import listed
from levylibor_jax.files.cells import Reader, choose, is_missing, words
from levylibor_jax.files.grids import is_broken
from levylibor_jax.files.quote_layouts import ATM, RawQuotes
from levylibor_jax.files.stated import stated_index_periods, the_one
from levylibor_jax.files.units import (
    RATE_UNITS,
    SCALES,
    VOL_TYPES,
    read_numbers,
    read_rates,
    settle_vols,
    unit_in,
    vol_type_in,
)
from levylibor_jax.market.quotes import PREMIUMS

_OFFSET_WORDS = re.compile(r"\b(offsets?|spreads?|relative|moneyness)\b")
_AMOUNT = r"\d+(?:[.,]\d+)?\s*(?:bps?\b|%)"
# Such as "ATM-100bp", "offset: +25", "-50bp" or "strike 3%".
_ONE_STRIKE = re.compile(
    rf"(?:\b|_)(?:atmf?|offset\W*?)\s*(?P<offset>[-+]\s*\d+(?:[.,]\d+)?\s*(?:bps?|%)?)(?![\d.,]*\s*[ymd]|[-/]\d)|"
    rf"(?<![\w%])(?P<signed>[-+]{_AMOUNT}|(?<=^)[-+]\d+$)|\boffset[\s:=]*(?P<plain>{_AMOUNT})|\bstrike[\s:=]*(?P<strike>{_AMOUNT})",
    re.I,
)
_PREMIUM = re.compile(r"\b(premiums?|premia|prices?)\b")
_VOL_SPREADS = re.compile(
    r"\bvol\w* (spreads?|diff\w*)\b|\bskew spreads?\b|\b(spreads?|diff\w*) (to|over|from|vs) (the )?atm vol"
)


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

    def __post_init__(self) -> None:
        choose("vol_type", self.vol_type, VOL_TYPES + PREMIUMS)
        choose("vol_unit", self.vol_unit, tuple(SCALES))
        choose("strike_unit", self.strike_unit, RATE_UNITS)
        choose("strikes", self.strikes, ("absolute", "offset"))


def lengths_of(reader: Reader, raw: RawQuotes, role: str, default: float) -> Any:
    header, cells = raw.extras.get(role, ("", []))

    def length(row: int, cell: Any) -> float:
        index = find_index(cell) if isinstance(cell, str) else None
        if isinstance(number := reader.moment(cell, row), float) and number > 1 and "freq" in header:
            raise reader.error(
                f"{role} is {cell}, which could be months or payments a year; give a label such as 6M.", row
            )
        if is_broken(cell) or not is_missing(cell):
            label = (frequency_label(cell) if isinstance(cell, str) else None) or cell
            return (
                default
                if index and index.overnight
                else reader.years(role, index.period if index else label, row, header)
            )
        return default

    return [length(row, cell) for row, cell in cells] or default


def is_backward(reader: Reader, raw: RawQuotes, told: bool) -> bool:
    overnight = [
        bool((index := find_index(str(cell))) and index.overnight) for _, cell in raw.extras.get("period", ("", []))[1]
    ]
    if any(overnight) and not all(overnight):
        raise reader.error("it mixes overnight and term indices; split it.")
    stated = any(overnight) or bool(re.search(r"backward looking|in arrears", words(" ".join(raw.titles))))
    text = (
        "backward-looking rates"
        if told or stated
        else "forward-looking rates, unless the index is overnight (--backward)"
    )
    reader.account.settle(text, told=told, stated=stated)
    return told or stated


def columns_of(reader: Reader, raw: RawQuotes, flags: Flags) -> dict[str, Any]:
    strike, relative = _strikes(reader, raw, flags)
    vol, vol_type = _values(reader, raw, flags)
    weight = read_numbers(reader, "weight", raw.extras["weight"][1])[0] if "weight" in raw.extras else np.ones(1)
    at_the_money = relative & (strike == 0)
    if 0 < np.sum(at_the_money & (vol > 0)) < np.sum(vol > 0) and len(set(vol_type)) == 1 and vol_type[0] in VOL_TYPES:
        ratio = np.nanmedian(vol[at_the_money]) / np.nanmedian(vol[~at_the_money])
        if not 0.2 < ratio < 5:
            raise reader.error(f"the ATM vols are {ratio:.2g} times the others; if they are strikes, head them STK.")
    holes = int(np.sum(np.isnan(vol)))
    reader.account.found.append(f"{vol.size - holes} quotes" + f" and {holes} holes" * bool(holes))
    periods = [] if "period" in raw.extras else stated_index_periods(raw.titles)
    if len(periods) > 1:
        raise reader.error(f"it names {' and '.join(periods)} indices; say which each row is on in a column 'period'.")
    if periods:
        reader.note(f"a {periods[0]} index")
    return {
        "strike": strike,
        "relative": relative,
        "vol": vol,
        "vol_type": vol_type,
        "shift": _shifts(reader, raw, flags, (vol_type == "black") & (vol > 0), np.where(relative, np.nan, strike)),
        "weight": np.nan_to_num(weight, nan=1.0),
        "period": lengths_of(reader, raw, "period", to_years("period", periods[0]) if periods else np.nan),
    }


def _one_strike(reader: Reader, raw: RawQuotes, flags: Flags) -> tuple[np.ndarray, np.ndarray]:
    """Of a layout with no strikes in it: what its titles, its sheet's name or its file's name say."""
    count = len(raw.values[0])
    flag = f"--{flags.prefix}offset"
    if flags.offset is not None:
        reader.account.told.append(f"strikes of ATM{1e4 * flags.offset:+g}bp")
        return np.full(count, flags.offset), np.ones(count, bool)
    found = [match for line in raw.titles for match in _ONE_STRIKE.finditer(line)]
    found = found or list(_ONE_STRIKE.finditer(PurePath(reader.sheet.source.split(" [")[0]).stem.replace("_", " ")))
    texts = ("ATM" * (not match["strike"]) + re.sub(r"\s", "", match[match.lastgroup or 0]) for match in found)
    if (text := the_one(reader, "strike", texts, flag)) is None:
        said = words(" ".join([raw.value_words, *raw.titles]))
        if re.search(r"\b(otm|itm|offsets?)\b|\bstrikes? \d", said):
            raise reader.error(f"it speaks of a strike that cannot be read; write it as ATM+50bp, or set {flag}.")
        reader.account.settle("strikes at the money", stated=re.search(r"\batmf?\b|at the money", said))
        return np.zeros(count), np.ones(count, bool)
    reader.note(f"strikes of {text}")
    strike = read_rates(reader, "strike", [(0, text.removeprefix("ATM"))], "", flags.strike_unit, flag)[0]
    return np.full(count, strike), np.full(count, text.startswith("ATM"))


def _strikes(reader: Reader, raw: RawQuotes, flags: Flags) -> tuple[np.ndarray, np.ndarray]:
    if raw.strikes is None:
        return _one_strike(reader, raw, flags)
    if flags.offset is not None:
        raise reader.error(f"it has strikes of its own; drop --{flags.prefix}offset.")
    for row, cell in raw.strikes:
        if is_missing(cell) and cell not in ("", "-"):
            raise reader.error(f"strike is {cell!r}; give a rate, or ATM.", row)
    named = [ATM.fullmatch(cell) if isinstance(cell, str) else None for _, cell in raw.strikes]
    cells = [(row, (atm["offset"] or "") if atm else cell) for (row, cell), atm in zip(raw.strikes, named, strict=True)]
    values = read_rates(reader, "strike", cells, raw.strike_words, flags.strike_unit, f"--{flags.prefix}strike-unit")
    from_the_money = np.array([atm is not None for atm in named]) | np.isnan(values)
    plain = values[~from_the_money]
    choice = flags.strikes
    if plain.size and choice is None:
        signed = any(str(cell).startswith("+") for (_, cell), own in zip(cells, from_the_money, strict=True) if not own)
        # A cube's smiles lie around its ATM column, so strikes in bp beside one are seldom absolute.
        around = bool(flags.prefix) and from_the_money.any() and any("bp" in str(cell).lower() for _, cell in cells)
        if _OFFSET_WORDS.search(raw.strike_words) or ((signed or around) and plain.min() < 0):
            choice = "offset"
        elif around or (plain.min() < 0 and -plain.min() > 0.6 * plain.max()):
            raise reader.error(
                f"strikes from {plain.min():g} to {plain.max():g} may be offsets; set --{flags.prefix}strikes."
            )
    if plain.size:
        text = "strikes as offsets from the money" if choice == "offset" else "absolute strikes"
        reader.account.settle(text, told=flags.strikes, stated=choice or raw.strike_words)
    return np.nan_to_num(values), from_the_money | (choice == "offset")


def _by_row(reader: Reader, raw: RawQuotes, name: str, parse: Any, default: str | None) -> np.ndarray:
    """A column of words such as 'normal' or 'bp', with `default` where it is empty or absent."""
    found = np.full(len(raw.values[0]), default or "", object)
    for index, (row, cell) in enumerate(raw.extras.get(name, ("", []))[1]):
        if is_broken(cell) or not is_missing(cell):
            found[index] = parse(words(cell))
            if found[index] is None:
                choices = VOL_TYPES if name == "vol_type" else SCALES
                raise reader.error(f"{name} is {cell!r}; use one of {', '.join(choices)}.", row)
    return found


def _numbers(reader: Reader, raw: RawQuotes) -> tuple[np.ndarray, np.ndarray]:
    if broken := [f"{cell} on row {row + 1}" for side in raw.values for row, cell in side if is_broken(cell)]:
        reader.ignore(f"broken cells, taken for holes: {listed(broken)}")
    (values, scales), *asks = (read_numbers(reader, "vol", side) for side in raw.values)
    if asks:
        reader.assume("the mid of bid and ask")
    return (values + asks[0][0]) / 2 if asks else values, scales


def _premium_type(text: str) -> str | None:
    if not _PREMIUM.search(text):
        return None
    puts = re.search(r"\b(floor(let)?|receiver|put)s?\b", text)
    calls = re.search(r"\b(cap(let)?|payer|call)s?\b", text)
    side = "straddle " if "straddle" in text else "put " if puts and not calls else "otm " if puts else ""
    return "forward " * bool(re.search(r"\b(forward|fwd|deferred)\b(?! looking)", text)) + side + "premium"


def _premiums(
    reader: Reader, raw: RawQuotes, flags: Flags, types: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values, scales = _numbers(reader, raw)
    for index, (_, cell) in enumerate(raw.extras.get("option", ("", []))[1]):
        types[index] = (
            _premium_type(f"{'forward' * types[index].startswith('forward')} {words(cell)} premium")
            if cell != ""
            else types[index]
        )
    flag = f"--{flags.prefix}vol-type"
    if any("otm" in kind for kind in types):
        raise reader.error(
            f"it names both calls and puts; say which each premium is in a column 'type', or set {flag}."
        )
    said = "option" in raw.extras or re.search(
        r"\b(cap|floor|payer|receiver|straddle|call|put)", words(" ".join([raw.value_words, *raw.titles]))
    )
    if flags.prefix and not said and not flags.vol_type:
        raise reader.error(
            f"it does not say which swaptions its premiums are for; set {flag} to one of: {', '.join(PREMIUMS)}."
        )
    if np.nanmax(values / np.where(np.isnan(scales), [SCALES[x or "bp"] for x in units], scales), initial=0) > 0.5:
        raise reader.error(f"a premium comes to over half the notional; correct it, or set --{flags.prefix}vol-unit.")
    if np.any((units == "") & np.isnan(scales) & ~np.isnan(values)) or "bp/day" in units:
        raise reader.error(
            f"its premiums have no unit; set --{flags.prefix}vol-unit to bp, percent or decimal, of the notional."
        )
    text = f"{listed(dict.fromkeys(types))}s" + f" in {listed(filter(None, dict.fromkeys(units)))}" * bool(any(units))
    reader.account.settle(text, told=flags.vol_type, stated=True)
    if not any(kind.startswith("forward") for kind in types) and not re.search(
        r"spot|upfront", words(" ".join([raw.value_words, *raw.titles]))
    ):
        reader.assume("that premiums are paid today")
    return values / np.where(np.isnan(scales), [SCALES[unit or "decimal"] for unit in units], scales), types.astype(str)


def _values(reader: Reader, raw: RawQuotes, flags: Flags) -> tuple[np.ndarray, np.ndarray]:
    titles = [words(_ONE_STRIKE.sub("", line)) for line in raw.titles]
    about_vols = " ".join(re.sub(r"\b(strikes?|offsets?|shift)\b(?:(?!vol|prem).)*", "", line) for line in titles)
    said = " ".join([raw.value_words, *titles])
    if _VOL_SPREADS.search(said):
        raise reader.error("its vols are spreads over those at the money; add those on, and give whole vols.")
    # The header outranks the titles, and a title that speaks of vols outranks one that speaks of prices.
    priced = _PREMIUM.search(raw.value_words) or not re.search(r"vol", said)
    stated = (_premium_type(said) if priced else None) or vol_type_in(raw.value_words) or vol_type_in(" ".join(titles))
    if _PREMIUM.search(said) and not priced and "vol" not in raw.value_words and not flags.vol_type:
        raise reader.error(f"it speaks of both vols and premiums; set --{flags.prefix}vol-type.")
    if flags.vol_type in VOL_TYPES and stated in PREMIUMS:
        raise reader.error(f"it holds premiums, and not {flags.vol_type} vols; drop --{flags.prefix}vol-type.")
    types = _by_row(
        reader, raw, "vol_type", lambda text: _premium_type(text) or vol_type_in(text), flags.vol_type or stated
    )
    if flags.vol_type and (types != flags.vol_type).any():
        raise reader.error(f"its vol_type column contradicts --{flags.prefix}vol-type {flags.vol_type}; drop the flag.")
    units = _by_row(reader, raw, "unit", unit_in, flags.vol_unit or unit_in(raw.value_words) or unit_in(about_vols))
    if premiums := sum("premium" in kind for kind in types):
        if premiums < types.size:
            raise reader.error("it mixes vols and premiums; split it.")
        return _premiums(reader, raw, flags, types, units)
    if known := listed(filter(None, dict.fromkeys(types))):
        reader.account.settle(f"{known} vols", told=flags.vol_type, stated=True)
    values, scales = _numbers(reader, raw)
    vols = np.full(values.shape, np.nan)
    settled = types.copy()
    for vol_type, unit in sorted(set(zip(types, units, strict=True))):
        rows = (types == vol_type) & (units == unit) & ~np.isnan(values)
        if rows.any():
            terms = (vol_type or None, unit or None, unit == flags.vol_unit, flags.prefix)
            vols[rows], settled[rows] = settle_vols(reader, values[rows], scales[rows], *terms)
    return vols, np.where(settled == "", "normal", settled).astype(str)


def _shifts(reader: Reader, raw: RawQuotes, flags: Flags, black: np.ndarray, strike: np.ndarray) -> np.ndarray:
    flag = f"--{flags.prefix or 'quote-'}shift"
    shifts = np.full(black.shape, np.nan if flags.shift is None else flags.shift)
    titles = " ".join(str(cell) for row in reader.rows[: raw.values[0][0][0]] for cell in row if cell != "")
    stated = re.search(
        r"shift(?:ed)?(?: by| of)?[\s:=(]*([\d.,]+\s*(?:%|bps?))|([\d.,]+\s*(?:%|bps?)) shift", titles, re.I
    )
    header, cells = raw.extras.get("shift", ("", [(0, stated[1] or stated[2])] if stated else []))
    if cells and flags.shift is None:
        shifts[:] = read_rates(reader, "shift", cells, header, None, flag)
    unknown = black & np.isnan(shifts)
    said_shifted = re.search(
        r"\b(shifted|sln)\b",
        " ".join(
            [raw.value_words, *map(words, raw.titles), *{words(c) for _, c in raw.extras.get("vol_type", ("", []))[1]}]
        ),
    )
    if unknown.any() and (said_shifted or (strike[unknown] <= 0).any()):
        raise reader.error(f"these Black vols need a shift, and the file gives none; set {flag} (0.03 for 3%).")
    shifts = np.nan_to_num(shifts)
    if black.any():
        text = "a shift of " + listed((f"{shift:.4g}" for shift in np.unique(shifts[black])), 4)
        reader.account.settle(text, told=flags.shift is not None, stated=cells)
    return shifts

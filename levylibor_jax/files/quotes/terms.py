"""What raw quotes mean: their units, vol types and shifts."""

import re
from typing import Any

import numpy as np

from levylibor_jax.dates.indices import find_index
from levylibor_jax.dates.labels import frequency_label, to_years
from levylibor_jax.files.quotes.raw import RawQuotes
from levylibor_jax.files.quotes.strikes import ONE_STRIKE, strikes_of
from levylibor_jax.files.settings import VolSettings
from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.cells import Reader, is_missing, words
from levylibor_jax.files.sheets.grids import is_broken
from levylibor_jax.files.sheets.stated import stated_index_periods, the_one
from levylibor_jax.files.sheets.units import (
    SCALES,
    Located,
    read_numbers,
    read_rates,
    settle_vols,
    unit_in,
    vol_type_in,
)
from levylibor_jax.market.quote_types import PREMIUMS, VOL_TYPES

_PREMIUM = re.compile(r"\b(premiums?|premia|prices?)\b")
_SHIFT = r"\b(?:shift(?:ed)?|displace(?:d|ment)|displ)\b"
_SIZE = r"(?<![\w.,/-])\d*[.,]?\d+(?:\s*(?:%|bps?\b))"
# Such as "shifted by 2%", "Shift (bp): 200", "Shift, 0.02" or "3% shift".
_STATED_SHIFT = re.compile(
    rf"{_SHIFT}(?P<words>(?:[\s:=()\[\],]|\.(?!\d)|by|of|is|size|in|log-?normal|black|%|bps?|percent|decimal)*)"
    rf"(?P<after>{_SIZE}|(?<![\w.,/-])\d*[.,]?\d+(?![\w/-]|[.,]\d))|(?P<before>{_SIZE})[\s-]*{_SHIFT}",
    re.I,
)
_SHIFTED = re.compile(r"\b(shifted|displaced|sln)\b|^(shift|displacement) (?!no|n a)")
_VOL_SPREADS = re.compile(
    r"\bvol\w* (spreads?|diff\w*)\b|\bskew spreads?\b|\b(spreads?|diff\w*) (to|over|from|vs) (the )?atm vol"
)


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


def columns_of(reader: Reader, raw: RawQuotes, settings: VolSettings) -> dict[str, Any]:
    strike, relative = strikes_of(reader, raw, settings)
    vol, vol_type = _values(reader, raw, settings)
    weight = read_numbers(reader, "weight", raw.extras["weight"][1])[0] if "weight" in raw.extras else np.ones(1)
    at_the_money = relative & (strike == 0)
    if 0 < np.sum(at_the_money & (vol > 0)) < np.sum(vol > 0) and len(set(vol_type)) == 1 and vol_type[0] in VOL_TYPES:
        ratio = np.nanmedian(vol[at_the_money]) / np.nanmedian(vol[~at_the_money])
        if not 0.2 < ratio < 5:
            raise reader.error(f"the ATM vols are {ratio:.2g} times the others; if they are strikes, head them STK.")
    holes = int(np.sum(np.isnan(vol)))
    reader.account.found.append(f"{vol.size - holes} quotes" + f" and {holes} holes" * bool(holes))
    periods = [] if "period" in raw.extras else stated_index_periods(raw.lines, of_caps=not settings.prefix)
    if len(periods) > 1:
        raise reader.error(f"it names {' and '.join(periods)} indices; say which each row is on in a column 'period'.")
    if periods:
        reader.note(f"a {periods[0]} index")
    columns = {
        "strike": strike,
        "relative": relative,
        "vol": vol,
        "vol_type": vol_type,
        "shift": _shifts(reader, raw, settings, (vol_type == "black") & (vol > 0), np.where(relative, np.nan, strike)),
        "weight": np.nan_to_num(weight, nan=1.0),
        "period": lengths_of(reader, raw, "period", to_years("period", periods[0]) if periods else np.nan),
    }
    _refuse_two_vols(reader, raw, columns)
    return columns


def _refuse_two_vols(reader: Reader, raw: RawQuotes, columns: dict[str, Any]) -> None:
    """One option with two vols means that the sheet tells them apart by something that was not read."""
    vols = columns["vol"]
    terms: list[Any] = [*raw.times, *(columns[name] for name in ("strike", "relative", "vol_type", "shift", "period"))]
    terms += [[cell for _, cell in raw.extras[name][1]] for name in ("option", "fixed_period") if name in raw.extras]
    quoted = zip(*(np.broadcast_to(term, vols.shape).astype(str) for term in terms), strict=True)
    counts = (vols > 0) & (columns["weight"] > 0)
    first: dict[tuple, int] = {}
    for place, option in enumerate(quoted):
        earlier = first.setdefault(option, place) if counts[place] else place
        if abs(vols[place] - vols[earlier]) > 1e-4 * vols[earlier] and earlier != place:
            row, other = (raw.values[0][each][0] for each in (place, earlier))
            raise reader.error(
                f"it quotes the option of row {other + 1} again, at another vol; {_mend(reader, raw, row, other)}.", row
            )


def _mend(reader: Reader, raw: RawQuotes, row: int, other: int) -> str:
    for column in (column for column in raw.unread if reader.rows[row][column] != reader.rows[other][column]):
        title = reader.title(raw.header_row, column)
        if raw.strikes is None and reader.number(reader.rows[row][column], row):
            return f"if column {title} holds the strikes, set {reader.column_flag('strike', title)}"
        return f"they differ in column {title}, so keep the rows that have one value there"
    return "keep one"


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
    reader: Reader, raw: RawQuotes, settings: VolSettings, types: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values, scales = _numbers(reader, raw)
    for index, (_, cell) in enumerate(raw.extras.get("option", ("", []))[1]):
        types[index] = (
            _premium_type(f"{'forward' * types[index].startswith('forward')} {words(cell)} premium")
            if cell != ""
            else types[index]
        )
    flag = f"--{settings.prefix}vol-type"
    if any("otm" in kind for kind in types):
        raise reader.error(
            f"it names both calls and puts; say which each premium is in a column 'type', or set {flag}."
        )
    said = "option" in raw.extras or re.search(
        r"\b(cap|floor|payer|receiver|straddle|call|put)", words(" ".join([raw.value_words, *raw.titles]))
    )
    if settings.prefix and not said and not settings.vol_type:
        raise reader.error(
            f"it does not say which swaptions its premiums are for; set {flag} to one of: {', '.join(PREMIUMS)}."
        )
    if np.nanmax(values / np.where(np.isnan(scales), [SCALES[x or "bp"] for x in units], scales), initial=0) > 0.5:
        raise reader.error(
            f"a premium comes to over half the notional; correct it, or set --{settings.prefix}vol-unit."
        )
    if np.any((units == "") & np.isnan(scales) & ~np.isnan(values)) or "bp/day" in units:
        raise reader.error(
            f"its premiums have no unit; set --{settings.prefix}vol-unit to bp, percent or decimal, of the notional."
        )
    text = f"{listed(dict.fromkeys(types))}s" + f" in {listed(filter(None, dict.fromkeys(units)))}" * bool(any(units))
    reader.account.settle(text, told=settings.vol_type, stated=True)
    if not any(kind.startswith("forward") for kind in types) and not re.search(
        r"spot|upfront", words(" ".join([raw.value_words, *raw.titles]))
    ):
        reader.assume("that premiums are paid today")
    return values / np.where(np.isnan(scales), [SCALES[unit or "decimal"] for unit in units], scales), types.astype(str)


def _values(reader: Reader, raw: RawQuotes, settings: VolSettings) -> tuple[np.ndarray, np.ndarray]:
    titles = [words(ONE_STRIKE.sub("", line)) for line in raw.titles]
    about_vols = " ".join(
        re.sub(r"\b(strikes?|offsets?|moneyness|shift|displacement)\b(?:(?!vol|prem).)*", "", line) for line in titles
    )
    said = " ".join([raw.value_words, *titles])
    if _VOL_SPREADS.search(said):
        raise reader.error("its vols are spreads over those at the money; add those on, and give whole vols.")
    # The header outranks the titles, and a title that speaks of vols outranks one that speaks of prices.
    priced = _PREMIUM.search(raw.value_words) or not re.search(r"vol", said)
    stated = (_premium_type(said) if priced else None) or vol_type_in(raw.value_words) or vol_type_in(" ".join(titles))
    if _PREMIUM.search(said) and not priced and "vol" not in raw.value_words and not settings.vol_type:
        raise reader.error(f"it speaks of both vols and premiums; set --{settings.prefix}vol-type.")
    if settings.vol_type in VOL_TYPES and stated in PREMIUMS:
        raise reader.error(f"it holds premiums, and not {settings.vol_type} vols; drop --{settings.prefix}vol-type.")
    types = _by_row(
        reader, raw, "vol_type", lambda text: _premium_type(text) or vol_type_in(text), settings.vol_type or stated
    )
    if settings.vol_type and (types != settings.vol_type).any():
        raise reader.error(
            f"its vol_type column contradicts --{settings.prefix}vol-type {settings.vol_type}; drop the flag."
        )
    units = _by_row(reader, raw, "unit", unit_in, settings.vol_unit or unit_in(raw.value_words) or unit_in(about_vols))
    if premiums := sum("premium" in kind for kind in types):
        if premiums < types.size:
            raise reader.error("it mixes vols and premiums; split it.")
        return _premiums(reader, raw, settings, types, units)
    if known := listed(filter(None, dict.fromkeys(types))):
        reader.account.settle(f"{known} vols", told=settings.vol_type, stated=True)
    values, scales = _numbers(reader, raw)
    vols = np.full(values.shape, np.nan)
    settled = types.copy()
    for vol_type, unit in sorted(set(zip(types, units, strict=True))):
        rows = (types == vol_type) & (units == unit) & ~np.isnan(values)
        if rows.any():
            terms = (vol_type or None, unit or None, unit == settings.vol_unit, "unit" in raw.extras, settings.prefix)
            vols[rows], settled[rows] = settle_vols(reader, values[rows], scales[rows], *terms)
    return vols, np.where(settled == "", "normal", settled).astype(str)


def _stated_shift(reader: Reader, raw: RawQuotes, flag: str) -> tuple[str, list[Located]]:
    """As a column of one cell, with the words that may give its unit."""
    found = list(_STATED_SHIFT.finditer(" ".join([*raw.lines, raw.value_title])))
    size = the_one(reader, "shift", (match["after"] or match["before"] for match in found), flag)
    if size is None:
        return "", []
    # In 'shifted Black in %, 0.02' the unit is the vols'.
    said = words(found[0]["words"] or "")
    return "" if vol_type_in(said) else said, [(0, size)]


def _shifts(reader: Reader, raw: RawQuotes, settings: VolSettings, black: np.ndarray, strike: np.ndarray) -> np.ndarray:
    flag = f"--{settings.prefix or 'quote-'}shift"
    shifts = np.full(black.shape, np.nan if settings.shift is None else settings.shift)
    header, cells = raw.extras.get("shift") or ("", [])
    if all(cell == "" for _, cell in cells) and settings.shift is None and black.any():
        header, cells = _stated_shift(reader, raw, flag)
    if cells and settings.shift is None:
        shifts[:] = read_rates(reader, "shift", cells, header, None, flag)
    unknown = black & np.isnan(shifts)
    types = {words(cell) for _, cell in raw.extras.get("vol_type", ("", []))[1]}
    said_shifted = any(_SHIFTED.search(text) for text in (raw.value_words, *map(words, raw.lines + raw.titles), *types))
    if unknown.any() and (said_shifted or (strike[unknown] <= 0).any()):
        raise reader.error(f"these Black vols need a shift, and the file gives none; set {flag} (0.03 for 3%).")
    shifts = np.nan_to_num(shifts)
    if black.any():
        text = "a shift of " + listed((f"{shift:.4g}" for shift in np.unique(shifts[black])), 4)
        reader.account.settle(text, told=settings.shift is not None, stated=cells)
    return shifts

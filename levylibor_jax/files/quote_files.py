"""Reading cap and swaption vols from users' tables."""

import dataclasses
import re
from typing import Any

import numpy as np

from levylibor_jax.dates.labels import tenor_label, to_years
from levylibor_jax.files.cells import Reader, choose, is_missing, words
from levylibor_jax.files.quote_layouts import ATM, RawQuotes, cap_layout, swaption_layout
from levylibor_jax.files.tables import Explain, read_one_sheet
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
from levylibor_jax.market.quotes import Quotes

_OFFSET_WORDS = re.compile(r"\b(offsets?|spreads?|relative|moneyness)\b")


@dataclasses.dataclass(frozen=True)
class _Flags:
    """What the user has said about a file; `prefix` starts the names of the matching command-line flags."""

    prefix: str
    vol_type: str | None
    vol_unit: str | None
    shift: float | None
    strike_unit: str | None
    strikes: str | None

    def __post_init__(self) -> None:
        choose("vol_type", self.vol_type, VOL_TYPES)
        choose("vol_unit", self.vol_unit, tuple(SCALES))
        choose("strike_unit", self.strike_unit, RATE_UNITS)
        choose("strikes", self.strikes, ("absolute", "offset"))


def read_caps(
    source: Any,
    *,
    caplets: bool = False,
    backward: bool = False,
    vol_type: str | None = None,
    vol_unit: str | None = None,
    shift: float | None = None,
    strike_unit: str | None = None,
    strikes: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Quotes:
    """Flat cap vols, or with `caplets=True` caplet vols, from a CSV, TSV, xlsx or xls file or a data frame.

    The table may be long or a matrix. What is ambiguous raises an error that names the option to set; the
    options are the command's flags, and docs/files.md lists them. `explain` is told how the file was read.
    """
    flags = _Flags("", vol_type, vol_unit, shift, strike_unit, strikes)

    def read(reader: Reader) -> Quotes:
        raw = cap_layout(reader)
        if not caplets and re.search(
            r"\b(caplet|optionlet)s? (vol|expir|fixing)", " ".join([raw.vol_words, *raw.titles])
        ):
            raise reader.error("the file says that these are caplet vols; pass it as --caplets.")
        reader.note(("backward" if backward else "forward") + "-looking " + ("caplets" if caplets else "caps"))
        build = Quotes.caplets if caplets else Quotes.caps
        return build(raw.times[0], backward=backward, **_columns(reader, raw, flags))

    conventions = {"decimal": decimal, "date_order": date_order, "valuation_date": valuation_date}
    return read_one_sheet(source, "caps", read, explain, sheet, encoding, **conventions)


def read_swaptions(
    source: Any,
    *,
    fixed_period: Any = "1Y",
    vol_type: str | None = None,
    vol_unit: str | None = None,
    shift: float | None = None,
    strike_unit: str | None = None,
    strikes: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Quotes:
    """Swaption vols from a long table, an at-the-money matrix, or a cube with a smile on each row.

    The options are those of `read_caps`.
    """
    flags = _Flags("swaption-", vol_type, vol_unit, shift, strike_unit, strikes)

    def read(reader: Reader) -> Quotes:
        raw = swaption_layout(reader)
        fixed = _lengths(reader, raw, "fixed_period", to_years("fixed_period", fixed_period))
        reader.note(f"fixed legs that pay every {', '.join(map(tenor_label, np.unique(fixed)))}")
        return Quotes.swaptions(raw.times[0], raw.times[1], fixed_period=fixed, **_columns(reader, raw, flags))

    conventions = {"decimal": decimal, "date_order": date_order, "valuation_date": valuation_date}
    return read_one_sheet(source, "swaptions", read, explain, sheet, encoding, **conventions)


def _lengths(reader: Reader, raw: RawQuotes, name: str, default: float) -> Any:
    header, cells = raw.extras.get(name, ("", []))
    return [default if is_missing(c) else reader.years(name, c, row, header) for row, c in cells] or default


def _columns(reader: Reader, raw: RawQuotes, flags: _Flags) -> dict[str, Any]:
    strike, relative = _strikes(reader, raw, flags)
    vol, vol_type = _vols(reader, raw, flags)
    weight = read_numbers(reader, "weight", raw.extras["weight"][1])[0] if "weight" in raw.extras else np.ones(1)
    at_the_money = relative & (strike == 0)
    if 0 < np.sum(at_the_money & (vol > 0)) < np.sum(vol > 0) and len(set(vol_type)) == 1:
        ratio = np.nanmedian(vol[at_the_money]) / np.nanmedian(vol[~at_the_money])
        if not 0.2 < ratio < 5:
            raise reader.error(f"the ATM vols are {ratio:.2g} times the others; if they are strikes, head them STK.")
    reader.note(f"{np.sum(~np.isnan(vol))} quotes and {np.sum(np.isnan(vol))} holes")
    return {
        "strike": strike,
        "relative": relative,
        "vol": vol,
        "vol_type": vol_type,
        "shift": _shifts(reader, raw, flags, (vol_type == "black") & (vol > 0), np.where(relative, np.nan, strike)),
        "weight": np.nan_to_num(weight, nan=1.0),
        "period": _lengths(reader, raw, "period", np.nan),
    }


def _strikes(reader: Reader, raw: RawQuotes, flags: _Flags) -> tuple[np.ndarray, np.ndarray]:
    named = [ATM.fullmatch(cell) if isinstance(cell, str) else None for _, cell in raw.strikes]
    cells = [(row, (atm["offset"] or "") if atm else cell) for (row, cell), atm in zip(raw.strikes, named, strict=True)]
    values = read_rates(reader, "strike", cells, raw.strike_words, flags.strike_unit, f"--{flags.prefix}strike-unit")
    from_the_money = np.array([atm is not None for atm in named]) | np.isnan(values)
    plain, choice = values[~from_the_money], flags.strikes
    if plain.size and choice is None:
        signed = any(str(cell).startswith("+") for (_, cell), own in zip(cells, from_the_money, strict=True) if not own)
        if _OFFSET_WORDS.search(raw.strike_words) or (signed and plain.min() < 0):
            choice = "offset"
        elif plain.min() < 0 and -plain.min() > 0.6 * plain.max():
            raise reader.error(
                f"strikes from {plain.min():g} to {plain.max():g} may be offsets; set --{flags.prefix}strikes."
            )
    reader.note(
        ("strikes as offsets from the money" if choice == "offset" else "absolute strikes")
        if plain.size
        else "strikes set from the money"
    )
    return np.nan_to_num(values), from_the_money | (choice == "offset")


def _by_row(reader: Reader, raw: RawQuotes, name: str, parse: Any, default: str | None) -> np.ndarray:
    """A column of words such as 'normal' or 'bp', with `default` where it is empty or absent."""
    found = np.full(len(raw.vols), default or "", object)
    for index, (row, cell) in enumerate(raw.extras.get(name, ("", []))[1]):
        if not is_missing(cell):
            found[index] = parse(words(cell))
            if found[index] is None:
                choices = VOL_TYPES if name == "vol_type" else SCALES
                raise reader.error(f"{name} is {cell!r}; use one of {', '.join(choices)}.", row)
    return found


def _vols(reader: Reader, raw: RawQuotes, flags: _Flags) -> tuple[np.ndarray, np.ndarray]:
    values, scales = read_numbers(reader, "vol", raw.vols)
    about_vols = " ".join(re.sub(r"\b(strikes?|offsets?|shift)\b(?:(?!vol).)*", "", line) for line in raw.titles)
    stated = vol_type_in(raw.vol_words) or vol_type_in(" ".join(raw.titles))
    types = _by_row(reader, raw, "vol_type", vol_type_in, flags.vol_type or stated)
    if flags.vol_type and (types != flags.vol_type).any():
        raise reader.error(f"its vol_type column contradicts --{flags.prefix}vol-type {flags.vol_type}; drop the flag.")
    units = _by_row(reader, raw, "unit", unit_in, flags.vol_unit or unit_in(raw.vol_words) or unit_in(about_vols))
    vols, settled = np.full(values.shape, np.nan), types.copy()
    for vol_type, unit in sorted(set(zip(types, units, strict=True))):
        rows = (types == vol_type) & (units == unit) & ~np.isnan(values)
        if rows.any():
            terms = (vol_type or None, unit or None, unit == flags.vol_unit, flags.prefix)
            vols[rows], settled[rows] = settle_vols(reader, values[rows], scales[rows], *terms)
    return vols, np.where(settled == "", "normal", settled).astype(str)


def _shifts(reader: Reader, raw: RawQuotes, flags: _Flags, black: np.ndarray, strike: np.ndarray) -> np.ndarray:
    flag = f"--{flags.prefix or 'quote-'}shift"
    shifts = np.full(black.shape, np.nan if flags.shift is None else flags.shift)
    titles = " ".join(str(cell) for row in reader.rows[: raw.vols[0][0]] for cell in row if cell != "")
    stated = re.search(
        r"shift(?:ed)?(?: by| of)?[\s:=(]*([\d.,]+\s*(?:%|bps?))|([\d.,]+\s*(?:%|bps?)) shift", titles, re.I
    )
    header, cells = raw.extras.get("shift", ("", [(0, stated[1] or stated[2])] if stated else []))
    if cells and flags.shift is None:
        shifts[:] = read_rates(reader, "shift", cells, header, None, flag)
    unknown = black & np.isnan(shifts)
    said_shifted = re.search(
        r"\b(shifted|sln)\b",
        " ".join([raw.vol_words, *raw.titles, *{words(c) for _, c in raw.extras.get("vol_type", ("", []))[1]}]),
    )
    if unknown.any() and (said_shifted or (strike[unknown] <= 0).any()):
        raise reader.error(f"these Black vols need a shift, and the file gives none; set {flag} (0.03 for 3%).")
    shifts = np.nan_to_num(shifts)
    if black.any():
        reader.note("a shift of " + ", ".join(f"{shift:.4g}" for shift in np.unique(shifts[black])[:4]))
    return shifts

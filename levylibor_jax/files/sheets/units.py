"""Units and vol types: from a flag, from the file's words, or from size where only one reading is possible."""

import math
import re
from collections.abc import Callable

import numpy as np

from levylibor_jax.files.settings import RATE_UNITS
from levylibor_jax.files.sheets.cells import Reader, is_missing, words
from levylibor_jax.files.sheets.grids import Cell

BUSINESS_DAYS = 252
SCALES = {"decimal": 1.0, "percent": 100.0, "bp": 1e4, "bp/day": 1e4 / math.sqrt(BUSINESS_DAYS)}

# A cell with its row, for messages.
Located = tuple[int, Cell]

# Rates that are this small may be decimals, or percent near zero.
SMALL = 0.5
LARGEST_DECIMAL = 0.15
# No market's rate has been under about -1%.
LOWEST_DECIMAL = -0.025
_USUAL_PERCENT = 20
_NEAR_ZERO = {
    "USD": ("2020-03-17", "2022-06-15"),
    "EUR": ("2012-06-01", "2022-07-01"),
    "GBP": ("2009-03-06", "2022-05-01"),
    "CHF": ("2009-01-01", "2022-12-31"),
    "JPY": ("1996-01-01", "2024-12-31"),
}
_ALL_NEAR_ZERO = ("2020-03-17", "2022-05-01")
# Given small rates, and whether the file says percent: their unit, or None if both are credible.
SmallRates = Callable[[np.ndarray, bool], str | None]

_UNIT_WORDS = {
    "bp/day": r"\b(bps?|basis points?) (per |a )?(day(?! count)|daily|d)\b"
    r"|\bdaily\b.*\b(bps?|basis points?)\b|\bbppd\b",
    "bp": r"\b(bps?|basis points?|bpvol|cents)\b",
    "percent": r"(?<!\d )%|\b(pct|percent(age)?|per cent)\b",
    "decimal": r"\bdecimals?\b",
}
_UNIT_ALONE = re.compile(r"(in )?(bps?( (per )?day)?|%|pct|percent|decimal|years?|yrs?|months?|days|date|eur|usd|gbp)")
_BLACK_WORDS = r"\b(black|log ?normal|shifted|sln|ln)\b"
_NORMAL_WORDS = r"\b((?<!log )norm(al(i[sz]ed)?)?|bachelier|nvol|bp ?vol)\b"


def unit_in(text: str) -> str | None:
    """The one unit that some words name."""
    found = [unit for unit, pattern in _UNIT_WORDS.items() if re.search(pattern, text)]
    return found[0] if len(found) == 1 or found == ["bp/day", "bp"] else None


def is_unit(cell: Cell) -> bool:
    """Whether a cell holds a unit, or a dash for none, and nothing else."""
    return cell == "-" or bool(_UNIT_ALONE.fullmatch(words(cell)))


def vol_type_in(text: str) -> str | None:
    black = re.search(_BLACK_WORDS, text)
    normal = re.search(_NORMAL_WORDS, text) or text == "n"
    return None if bool(black) == bool(normal) else "black" if black else "normal"


def read_numbers(reader: Reader, name: str, cells: list[Located]) -> tuple[np.ndarray, np.ndarray]:
    """Values as written, NaN where missing, and the scale of any unit beside each, else NaN."""
    values, scales = np.full(len(cells), np.nan), np.full(len(cells), np.nan)
    for index, (row, cell) in enumerate(cells):
        if number := reader.number(cell, row):
            values[index] = number[0]
            scales[index] = SCALES.get(number[1] or "", np.nan)
        elif not is_missing(cell):
            raise reader.error(f"{name} is {cell!r}; give a number, or leave it empty.", row)
    return values, scales


def unit_of_spreads(reader: Reader, name: str, cells: list[Located], said: str, largest_decimal: float = 0.0) -> str:
    """Spreads and moves are too small to tell percent from bp by size. So they need a unit, unless they are tiny."""
    values, scales = read_numbers(reader, name, cells)
    if unit_in(said) is None and np.any(np.abs(values[np.isnan(scales)]) > largest_decimal):
        name = name.replace("_", " ")
        raise reader.error(f"its column of {name} has no unit; write each as 25bp, or add (bp) to the header.")
    return unit_in(said) or "decimal"


def read_spreads(reader: Reader, name: str, cells: list[Located], texts: list[str]) -> np.ndarray:
    """As decimals, in the first unit that the texts name. A blank is NaN."""
    unit = unit_of_spreads(reader, name, cells, next(filter(unit_in, map(words, texts)), ""))
    values, scales = read_numbers(reader, name, cells)
    return values / np.nan_to_num(scales, nan=SCALES[unit])


def are_whole_percents(decimals: np.ndarray) -> bool:
    """Quoted rates seldom are, so this is a sign that the numbers are in percent already."""
    return np.allclose(decimals, np.round(decimals, 2), rtol=0, atol=1e-12)


def _by_size_alone(rates: np.ndarray, says_percent: bool) -> str | None:
    if np.abs(rates).max() > LARGEST_DECIMAL:
        return "percent" if says_percent else None
    # A spreadsheet shows 0.03 as 3% under a header that says %, so the words alone cannot be trusted.
    return None if says_percent else "decimal"


def is_near_zero(currency: str | None, days: np.ndarray | np.datetime64) -> np.ndarray:
    """Whether, on each of some days, the currency's short rates were under 1%."""
    first, last = _NEAR_ZERO.get(currency or "", _ALL_NEAR_ZERO)
    return np.asarray((days >= np.datetime64(first)) & (days <= np.datetime64(last)))


def _unit_of_large_rates(rates: np.ndarray, may_be_offsets: bool) -> str | None:
    """Rates have been anywhere from 20% to 100%, and from 20 bp to 100 bp."""
    sizes = np.abs(rates)
    if sizes.max() <= _USUAL_PERCENT:
        return "percent"
    is_no_percent = rates.min() <= -_USUAL_PERCENT or (sizes.max() >= 100 and np.median(sizes) > _USUAL_PERCENT)
    are_steps = may_be_offsets and (rates.min() <= 0 or not np.any(rates % 25))
    return "bp" if is_no_percent or are_steps else None


def _unit_of_rates(rates: np.ndarray, stated: str | None, when_small: SmallRates, may_be_offsets: bool) -> str | None:
    top = np.abs(rates).max()
    if stated in (None, "percent") and top < SMALL:
        return when_small(rates, stated == "percent")
    if stated is not None:
        return stated if stated == "decimal" or top > LARGEST_DECIMAL else None
    return _unit_of_large_rates(rates, may_be_offsets)


def read_rates(
    reader: Reader,
    name: str,
    cells: list[Located],
    header: str,
    unit: str | None,
    flag: str,
    one_scale: bool = False,
    when_small: SmallRates = _by_size_alone,
) -> np.ndarray:
    """Rates or strikes as decimals. With `one_scale`, a mix such as 0.03 and 3 is refused."""
    values, scales = read_numbers(reader, name, cells)
    is_bare = np.isnan(scales) & ~np.isnan(values)
    bare = np.abs(values[is_bare & (values != 0)])
    if bare.size and unit is None:
        stated = unit_in(header)
        unit = _unit_of_rates(values[is_bare], stated, when_small, may_be_offsets=name == "strike" and not one_scale)
        if unit is None or (one_scale and stated is None and unit != "decimal" and bare.min() < 0.1):
            readings = "percent or bp" if bare.max() > _USUAL_PERCENT and bare.min() >= 0.1 else "decimals or percent"
            raise reader.error(
                f"{name}s from {values[is_bare].min():g} to {values[is_bare].max():g} could be {readings}; "
                f"set {flag} ({', '.join(RATE_UNITS)})."
            )
        reader.account.settle(f"{name}s in {unit}" + ("" if stated else f", from their size ({flag})"), stated=stated)
    elif bare.size:
        reader.account.settle(f"{name}s in {unit}", told=name not in ("spread", "convexity"), stated=True)
    return values / np.where(np.isnan(scales), SCALES[unit or "decimal"], scales)


def _unit_by_size(typical: float, vol_type: str | None) -> str | None:
    if vol_type == "black":
        return "decimal" if typical < 2.5 else "percent" if typical > 5 else None
    return "decimal" if typical < 0.035 else "bp" if vol_type == "normal" and typical > 25 else None


def settle_vols(
    reader: Reader,
    values: np.ndarray,
    scales: np.ndarray,
    vol_type: str | None,
    unit: str | None,
    told: bool,
    in_a_column: bool,
    prefix: str,
) -> tuple[np.ndarray, str]:
    """Vols of one type as decimals, and that type. The unit may have been `told` by a flag, or be `in_a_column`."""
    bare = values[np.isnan(scales) & (values > 0)]
    if bare.size:
        stated = unit
        unit = unit or _unit_by_size(float(np.median(bare)), vol_type)
        if unit is None:
            raise reader.error(
                f"a bare vol such as {np.median(bare):g} has several readings; set --{prefix}vol-unit "
                f"({', '.join(SCALES)})" + ("." if vol_type else f" and --{prefix}vol-type (normal, black).")
            )
        hint = "" if stated else f", from their size (--{prefix}vol-unit)"
        reader.account.settle(f"vols in {unit}{hint}", told=told, stated=stated)
        if unit == "bp/day":
            reader.assume(f"{BUSINESS_DAYS} days a year")
    if unit == "bp/day":
        scales = np.where(scales == SCALES["bp"], np.nan, scales)
    vols = values / np.where(np.isnan(scales), SCALES[unit or "decimal"], scales)
    typical = float(np.median(vols[vols > 0])) if (vols > 0).any() else math.nan
    if vol_type is None:
        if not typical < 0.035:
            raise reader.error(f"the file does not say what kind of vol {typical:.3g} is; set --{prefix}vol-type.")
        reader.assume("normal vols, as they are too small to be Black's")
        vol_type = "normal"
    if np.nanmax(vols, initial=0) > 30 * typical or (vols < 0).sum() > 0.1 * vols.size:
        raise reader.error(
            f"its vols run from {np.nanmin(vols):.3g} to {np.nanmax(vols):.3g}; give whole vols, in one unit."
        )
    low, high = (2e-4, 0.1) if vol_type == "normal" else (0.01, 8.0)
    if not told and (typical < low or typical > high):
        mend = f"set --{prefix}vol-unit" if bare.size and not in_a_column else "correct the units beside them"
        raise reader.error(f"the {vol_type} vols come to about {typical:.3g}, which is not credible; {mend}.")
    return vols, vol_type

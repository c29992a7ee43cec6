"""Market vols, as quoted."""

import dataclasses
from typing import Any

import numpy as np

from levylibor_jax.dates.labels import all_to_years, tenor_label
from levylibor_jax.dates.sheet_days import SheetDay
from levylibor_jax.market.quote_types import PREMIUMS
from levylibor_jax.runtime.checks import common_shape, require
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_QUOTES, check_size

CMS_SWAP, SPREAD_OPTION, CORRELATION = ON_CMS = ("cms swap", "spread option", "correlation")


@dataclasses.dataclass(frozen=True, eq=False)
class Quotes:
    """A table of vols with one row a quote. Build it with `caps`, `caplets` or `swaptions`; join with `+`.
    For quotes on CMS, from `cms_swaps`, `spread_options` and `correlations`, `vol` holds the number that is quoted.

    The arguments broadcast, so a matrix of vols goes in as it is. They share these:

    Args:
        strike: a decimal rate; None or NaN is at the money.
        vol: a decimal; NaN is a hole.
        vol_type: "normal" or "black". Or `vol` is a price per unit notional, which a fit turns into a normal vol:
            "premium", "put premium" or "straddle premium", with "forward " before it if it is paid at expiry.
        shift: the shift of a Black vol. It need not be the model's.
        relative: whether the strike is an offset from the money.
        weight: each quote's weight in a fit.
        period: the index period that the quote assumes; by default the market's own.
    """

    kind: np.ndarray
    expiry: np.ndarray  # NaN for a cap
    end: np.ndarray  # NaN for a caplet
    strike: np.ndarray
    relative: np.ndarray
    vol: np.ndarray
    vol_type: np.ndarray
    shift: np.ndarray
    weight: np.ndarray
    period: np.ndarray
    fixed_period: np.ndarray
    backward: np.ndarray
    length: Any = None  # of a CMS's swap, and of the one that is taken off it; NaN for other quotes
    minus: Any = None
    _days: tuple[SheetDay, ...] = dataclasses.field(default=(), repr=False)  # of the sheets that they come from

    def __post_init__(self) -> None:
        for name in (name for name in ("length", "minus") if getattr(self, name) is None):
            object.__setattr__(self, name, np.full(len(self.vol), np.nan))

    @classmethod
    def caps(
        cls, maturity: Any, strike: Any, vol: Any, *, vol_type: Any, backward: bool = False, **terms: Any
    ) -> "Quotes":
        """Flat vols of caps. A forward-looking cap leaves out a first period that fixes today."""
        return _table("cap", np.nan, _times("maturity", maturity), strike, vol, vol_type, np.nan, backward, **terms)

    @classmethod
    def caplets(
        cls, expiry: Any, strike: Any, vol: Any, *, vol_type: Any, backward: bool = False, **terms: Any
    ) -> "Quotes":
        """Vols of the caplets whose periods start at `expiry`."""
        return _table("caplet", _times("expiry", expiry), np.nan, strike, vol, vol_type, np.nan, backward, **terms)

    @classmethod
    def swaptions(
        cls, expiry: Any, tenor: Any, strike: Any, vol: Any, *, vol_type: Any, fixed_period: Any = "1Y", **terms: Any
    ) -> "Quotes":
        """Vols of swaptions on swaps of length `tenor`, whose fixed leg pays every `fixed_period`."""
        expiry = _times("expiry", expiry)
        tenor = _times("tenor", tenor)
        fixed = _times("fixed_period", fixed_period)
        common_shape(expiry=expiry, tenor=tenor)
        return _table("swaption", expiry, expiry + tenor, strike, vol, vol_type, fixed, False, **terms)

    @classmethod
    def cms_swaps(cls, maturity: Any, length: Any, spread: Any, **terms: Any) -> "Quotes":
        """The spreads over the index at which a `CMSSwap(maturity, length, funded=True)` is worth nothing."""
        require("spread", _numbers("spread", spread), lambda x: ~(abs(x) > 0.1), "give a decimal: 0.004 for 40 bp")
        return _on_cms(CMS_SWAP, np.nan, _times("maturity", maturity), length, None, None, spread, "spread", **terms)

    @classmethod
    def spread_options(
        cls, expiry: Any, length: Any, minus: Any, strike: Any, premium: Any, *, put: Any = False, **terms: Any
    ) -> "Quotes":
        """Today's prices per unit notional of `CMSCaplet(expiry, length, strike, minus=minus)`, or of floorlets."""
        require("premium", _numbers("premium", premium), lambda x: ~((x <= 0) | (x > 0.1)), "give a decimal above 0")
        kinds = np.where(put, "put premium", "premium")
        return _on_cms(SPREAD_OPTION, _times("expiry", expiry), np.nan, length, minus, strike, premium, kinds, **terms)

    @classmethod
    def correlations(cls, expiry: Any, length: Any, minus: Any, correlation: Any, **terms: Any) -> "Quotes":
        """Correlations of two swap rates, as `implied_correlation` defines it."""
        require("correlation", _numbers("correlation", correlation), lambda x: ~(abs(x) > 1), "it lies from -1 to 1")
        times = _times("expiry", expiry)
        return _on_cms(CORRELATION, times, np.nan, length, minus, None, correlation, CORRELATION, **terms)

    def _columns(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name != "_days"}

    def _of_day(self, day: SheetDay | None) -> "Quotes":
        return dataclasses.replace(self, _days=() if day is None else (day,))

    def __len__(self) -> int:
        return len(self.vol)

    def __getitem__(self, rows: Any) -> "Quotes":
        columns: dict[str, Any] = {name: np.atleast_1d(x[rows]) for name, x in self._columns().items()}
        return dataclasses.replace(self, **columns)

    def __add__(self, other: "Quotes") -> "Quotes":
        check_size("quotes", len(self) + len(other), MAX_QUOTES, "thin them out")
        columns: dict[str, Any] = {name: np.append(x, getattr(other, name)) for name, x in self._columns().items()}
        return Quotes(**columns, _days=tuple(dict.fromkeys(self._days + other._days)))

    def with_vols(self, vol: Any) -> "Quotes":
        """The same instruments at other vols."""
        vols = _numbers("vol", vol).ravel()
        if vols.shape != self.vol.shape:
            raise InputError(f"There are {len(self)} quotes but {vols.size} vols; give one for each.")
        return dataclasses.replace(self, vol=vols, _days=())

    @property
    def labels(self) -> list[str]:
        """A name for each row, such as 'cap 5Y 2%' or 'swaption 1Yx5Y ATM+50bp'."""
        return [f"{instrument_label(self, row)} {strike_label(self, row)}" for row in range(len(self))]


def instrument_label(quotes: Quotes, row: int) -> str:
    kind, expiry, end = quotes.kind[row], quotes.expiry[row], quotes.end[row]
    if kind in ON_CMS:
        rates = "-".join(tenor_label(x[row]) for x in (quotes.length, quotes.minus) if np.isfinite(x[row]))
        return f"{kind} {tenor_label(np.fmax(expiry, end))} on {rates}"
    if kind == "swaption":
        return f"swaption {tenor_label(expiry)}x{tenor_label(end - expiry)}"
    return f"{kind} {tenor_label(end if kind == 'cap' else expiry)}"


def strike_label(quotes: Quotes, row: int) -> str:
    strike = quotes.strike[row]
    if not quotes.relative[row]:
        return f"{strike:.2%}" if abs(strike * 1e4 - round(strike * 1e4)) < 1e-6 else f"{100 * strike:.5g}%"
    return f"ATM{1e4 * strike:+.5g}bp" if strike else "ATM"


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {values!r:.60}; give numbers.") from None
    require(name, array, lambda x: ~np.isinf(x), "give a finite number")
    return array


def _times(name: str, values: Any) -> np.ndarray:
    years = all_to_years(name, values)
    require(name, years, lambda x: np.isfinite(x) & (x >= 0), "give a time of 0 or more")
    return years


def _on_cms(
    kind: str,
    expiry: Any,
    end: Any,
    length: Any,
    minus: Any,
    strike: Any,
    value: Any,
    value_type: Any,
    *,
    fixed_period: Any = "1Y",
    weight: Any = 1.0,
    period: Any = None,
) -> Quotes:
    terms = {"length": _times("length", length), "minus": np.nan if minus is None else _times("minus", minus)}
    terms |= {"vol": _numbers("quote", value), "vol_type": np.asarray(value_type, str)}
    blank = np.zeros(common_shape(**terms))
    fixed = _times("fixed_period", fixed_period)
    table = _table(kind, expiry, end, strike, blank, "normal", fixed, False, weight=weight, period=period)
    shape = np.broadcast_shapes(*map(np.shape, (blank, expiry, end, strike, fixed, weight, period)))
    flat: dict[str, Any] = {name: np.broadcast_to(x, shape).ravel() for name, x in terms.items()}
    return dataclasses.replace(table, **flat)


def _table(
    kind: str,
    expiry: Any,
    end: Any,
    strike: Any,
    vol: Any,
    vol_type: Any,
    fixed_period: Any,
    backward: bool,
    *,
    shift: Any = 0.0,
    relative: Any = False,
    weight: Any = 1.0,
    period: Any = None,
) -> Quotes:
    columns = {
        "expiry": np.asarray(expiry),
        "end": np.asarray(end),
        "strike": _numbers("strike", strike),
        "relative": np.asarray(relative, bool),
        "vol": _numbers("vol", vol),
        "vol_type": np.asarray(vol_type, str),
        "shift": _numbers("shift", shift),
        "weight": _numbers("weight", weight),
        "period": all_to_years("period", np.nan if period is None else period),
        "fixed_period": np.asarray(fixed_period),
        "backward": np.asarray(backward, bool),
        "kind": np.asarray(kind),
    }
    shape = common_shape(**{name: column for name, column in columns.items() if column.ndim})
    check_size("quotes", int(np.prod(shape)), MAX_QUOTES, "thin them out")
    if unknown := set(columns["vol_type"].ravel().tolist()) - {"normal", "black", *PREMIUMS}:
        raise InputError(
            f"vol_type is {min(unknown)!r}; use 'normal' or 'black' (with a shift if shifted), or 'premium'."
        )
    require("weight", columns["weight"], lambda x: x >= 0, "give 0 or more")
    require("shift", columns["shift"], np.isfinite, "give a finite number")
    require("strike", columns["strike"], lambda x: ~(abs(x) > 2), "strikes are decimals: 0.03 for 3%")
    flat = {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}
    at_the_money = np.isnan(flat["strike"])
    flat |= {"strike": np.where(at_the_money, 0.0, flat["strike"]), "relative": flat["relative"] | at_the_money}
    too_high = np.where(flat["vol_type"] == "normal", 0.5, 20.0)
    require("vol", flat["vol"], lambda x: ~(x >= too_high), "vols are decimals: 0.0085 for 85 bp, 0.2 for 20%")
    return Quotes(**flat, _days=())

"""The options that say where the inputs are and how to read them."""

import dataclasses
import functools
import json
import math
import re
from pathlib import Path
from typing import Annotated, Any, TypeGuard

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.runtime import Output
from levylibor_jax.support.errors import InputError


def _option(panel: str, text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, show_default=False)


_FILES = "All files"
_CURVES = "Curves and grid"
_CAPS = "Cap quotes"
_SWAPTIONS = "Swaption quotes"
_LONGEST_BY_DEFAULT = 30  # years
_TABLES = ("curve", "discount", "index-curve", "caps", "swaptions", "cms", "trades", "fixings")
_SHEET = "The sheet of a workbook."
_VOL_TYPE = "normal, black, or premium (with put, straddle or forward before it)."
_VOL_UNIT = "decimal, percent, bp or bp/day."
_RATE_UNIT = "decimal, percent or bp."
_STRIKES = "absolute or offset."
_SHIFT = "The shift of Black vols, as 0.03 or 3%."


def parse_rate(name: str, text: str) -> float:
    """0.03, 3% or 300bp."""
    lowered = text.strip().lower()
    scale = 100 if lowered.endswith("%") else 10_000 if lowered.endswith("bp") else 1
    try:
        value = float(lowered.removesuffix("%").removesuffix("bp")) / scale
    except ValueError:
        value = float("nan")
    if not (abs(value) < 0.5 or (scale > 1 and abs(value) < 100)):
        raise InputError(f"{name} is {text!r}; write a rate as 0.03, 3% or 300bp.")
    return value


@dataclasses.dataclass(frozen=True)
class Conventions:
    valuation_date: Annotated[str | None, _option(_FILES, "Today, as YYYY-MM-DD, for files with dates.")] = None
    date_order: Annotated[str | None, _option(_FILES, "dmy or mdy.")] = None
    decimal: Annotated[str | None, _option(_FILES, "The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, _option(_FILES, "The text encoding, such as cp1252.")] = None

    column: Annotated[
        list[str] | None, _option(_FILES, "The column for a role, as curve.time=Date or trades.ignore=Lag. Repeatable.")
    ] = None

    def columns(self, table: str) -> dict[str, Any]:
        found: dict[str, Any] = {"ignore": []}
        for text in self.column or []:
            if not (match := re.fullmatch(rf"({'|'.join(_TABLES)})\.([\w-]+)=(.+)", text)):
                raise InputError(
                    f"--column is {text!r}; write it as TABLE.ROLE=HEADER, with a TABLE of {', '.join(_TABLES)}."
                )
            if match[1] == table:
                title = match[3].strip("'")
                found[match[2]] = [*found["ignore"], title] if match[2] == "ignore" else title
        return found

    def reading(self, output: Output, table: str) -> dict[str, Any]:
        shared = {name: value for name, value in vars(self).items() if name != "column"}
        return shared | {"explain": output.explain, "columns": self.columns(table)}


@dataclasses.dataclass(frozen=True)
class QuoteFiles:
    caps: Annotated[Path | None, _option(_CAPS, "Flat cap vols.")] = None
    caplets: Annotated[Path | None, _option(_CAPS, "Caplet vols.")] = None
    backward: Annotated[
        bool, typer.Option("--backward", help="The rate is compounded in arrears, as SOFR is.", rich_help_panel=_CAPS)
    ] = False
    caps_sheet: Annotated[str | None, _option(_CAPS, _SHEET)] = None
    vol_type: Annotated[str | None, _option(_CAPS, _VOL_TYPE)] = None
    vol_unit: Annotated[str | None, _option(_CAPS, _VOL_UNIT)] = None
    quote_shift: Annotated[str | None, _option(_CAPS, _SHIFT)] = None
    strike_unit: Annotated[str | None, _option(_CAPS, _RATE_UNIT)] = None
    strikes: Annotated[str | None, _option(_CAPS, _STRIKES)] = None
    swaptions: Annotated[list[Path] | None, _option(_SWAPTIONS, "Swaption vols. Repeat it for several files.")] = None
    fixed_period: Annotated[
        str | None, _option(_SWAPTIONS, "How often the fixed leg pays; by default as the index, or 1Y.")
    ] = None
    swaption_offset: Annotated[
        list[str] | None, _option(_SWAPTIONS, "The strike offset of each matrix, in order, as -50bp.")
    ] = None
    swaptions_sheet: Annotated[str | None, _option(_SWAPTIONS, _SHEET)] = None
    swaption_vol_type: Annotated[str | None, _option(_SWAPTIONS, _VOL_TYPE)] = None
    swaption_vol_unit: Annotated[str | None, _option(_SWAPTIONS, _VOL_UNIT)] = None
    swaption_shift: Annotated[str | None, _option(_SWAPTIONS, _SHIFT)] = None
    swaption_strike_unit: Annotated[str | None, _option(_SWAPTIONS, _RATE_UNIT)] = None
    swaption_strikes: Annotated[str | None, _option(_SWAPTIONS, _STRIKES)] = None
    swaption_axes: Annotated[
        str | None, _option(_SWAPTIONS, "expiry-by-tenor if the expiries run down the side, else tenor-by-expiry.")
    ] = None
    cms: Annotated[Path | None, _option(_SWAPTIONS, "CMS swap spreads, spread options and correlations.")] = None
    cms_sheet: Annotated[str | None, _option(_SWAPTIONS, _SHEET)] = None

    @property
    def paths(self) -> list[Path | None]:
        return [self.caps, self.caplets, self.cms, *(self.swaptions or [])]

    def _hints(self, prefix: str, shift: str | None) -> dict[str, Any]:
        hints = {name: getattr(self, prefix + name) for name in ("vol_type", "vol_unit", "strike_unit", "strikes")}
        return {name: hint and hint.lower() for name, hint in hints.items()} | {
            "shift": shift and parse_rate("The shift", shift)
        }

    def read(self, output: Output, conventions: Conventions, market: "ll.TermStructure") -> "ll.Quotes":
        from levylibor_jax.dates.labels import one_valuation_date, valuation_day

        today: dict[str, Any] = {
            "valuation_date": one_valuation_date(
                market.valuation_date, valuation_day(conventions.valuation_date), "the model"
            )
        }
        options = conventions.reading(output, "caps") | today | self._hints("", self.quote_shift)
        options |= {
            "backward": self.backward or bool(market.index and market.index.overnight),
            "sheet": self.caps_sheet,
            "index": market.index,
        }
        tables = [
            ll.read_caps(path, caplets=bool(i), **options) for i, path in enumerate((self.caps, self.caplets)) if path
        ]
        files = self.swaptions or []
        offsets: list[Any] = [parse_rate("--swaption-offset", text) for text in self.swaption_offset or []] or [
            None
        ] * len(files)
        if len(offsets) != len(files):
            raise InputError(
                f"There are {len(files)} --swaptions and {len(offsets)} --swaption-offset; give one for each."
            )
        options = conventions.reading(output, "swaptions") | today | self._hints("swaption_", self.swaption_shift)
        options |= {"sheet": self.swaptions_sheet, "fixed_period": self.fixed_period, "index": market.index}
        options |= {"axes": self.swaption_axes and self.swaption_axes.lower()}
        tables += [
            ll.read_swaptions(path, offset=offset, **options) for path, offset in zip(files, offsets, strict=True)
        ]
        if self.cms is not None:
            options = conventions.reading(output, "cms") | today
            tables.append(ll.read_cms_quotes(self.cms, sheet=self.cms_sheet, strike_unit=self.strike_unit, **options))
        if not tables:
            raise InputError("There are no quotes; give --caps, --caplets or --swaptions.")
        return sum(tables[1:], tables[0])

    def check_strikes(self, market: "ll.TermStructure", quotes: "ll.Quotes") -> None:
        """A sheet alone cannot show that its strikes, read as rates, lie under all the forwards."""
        lowest = float(np.min(np.asarray(market.forwards)))
        for kinds, flag, told in (
            (("cap", "caplet"), "--strikes", self.strikes),
            (("swaption",), "--swaption-strikes", self.swaption_strikes),
        ):
            strikes = quotes.strike[np.isin(quotes.kind, kinds) & ~quotes.relative]
            if told is None and strikes.size and strikes.min() <= 0 and strikes.max() < lowest:
                raise InputError(
                    f"The {kinds[0]} strikes, from {strikes.min():.2%} to {strikes.max():.2%}, lie under every "
                    f"forward, so they may be offsets from the money; set {flag} (offset, absolute)."
                )


TradesFile = Annotated[Path, typer.Argument(metavar="TRADES", help="A table of trades.", show_default=False)]
StrikeUnit = Annotated[str | None, typer.Option(help="decimal, percent or bp.")]


@dataclasses.dataclass(frozen=True)
class TradeOptions:
    fixings: Annotated[Path | None, typer.Option(help="Past fixings, for trades that have begun.")] = None
    fixings_unit: Annotated[str | None, typer.Option(help=_RATE_UNIT)] = None
    trade_type: Annotated[str | None, typer.Option(help="The type of every row, if the sheet has none.")] = None
    no_basis: Annotated[
        bool, typer.Option("--no-basis", help="Project an index that has no curve on the model's own.")
    ] = False
    trades_sheet: Annotated[str | None, typer.Option(help=_SHEET)] = None
    fixings_sheet: Annotated[str | None, typer.Option(help=_SHEET)] = None

    def read(
        self, output: Output, conventions: Conventions, path: Path, model: Any, strike_unit: str | None, **more: Any
    ) -> "ll.Trades":
        past = {
            name: getattr(self, name) for name in ("fixings", "fixings_unit", "fixings_sheet", "trade_type", "no_basis")
        }
        reading: Any = (
            conventions.reading(output, "trades") | past | {"fixings_columns": conventions.columns("fixings")}
        )
        return ll.read_trades(path, model, strike_unit=strike_unit, sheet=self.trades_sheet, **reading, **more)


@dataclasses.dataclass(frozen=True)
class MarketFiles:
    curve: Annotated[Path, _option(_CURVES, "The curve that gives the forwards.")]
    index: Annotated[
        str | None, _option(_CURVES, "Such as USD-SOFR or EUR-EURIBOR-6M, or a JSON file of your own.")
    ] = None
    period: Annotated[str | None, _option(_CURVES, "The grid's period, such as 3M or 6M; by default the index's.")] = (
        None
    )
    max_maturity: Annotated[
        str | None,
        _option(
            _CURVES, "The last tenor date, such as 20Y; with an index, by default as far as the quotes, up to 30Y."
        ),
    ] = None
    schedule: Annotated[str | None, _option(_CURVES, "All tenor dates, such as 0,3M,6M,1Y, in place of those two.")] = (
        None
    )
    day_count: Annotated[str | None, _option(_CURVES, "With no index: ACT/365 (the default), ACT/360 or 30/360.")] = (
        None
    )
    discount_curve: Annotated[Path | None, _option(_CURVES, "A separate curve for discounting.")] = None
    index_curve: Annotated[
        list[str] | None, _option(_CURVES, "Another index's curve, as EUR-EURIBOR-3M=curve_3m.csv. Repeatable.")
    ] = None
    curve_sheet: Annotated[str | None, _option(_CURVES, _SHEET)] = None
    discount_sheet: Annotated[str | None, _option(_CURVES, "The discount curve's sheet.")] = None
    curve_kind: Annotated[str | None, _option(_CURVES, "discount, zero, par or forward.")] = None
    rate_unit: Annotated[str | None, _option(_CURVES, _RATE_UNIT)] = None
    compounding: Annotated[str | None, _option(_CURVES, "Of zero rates: continuous, simple, annual, ...")] = None
    curve_day_count: Annotated[
        str | None, _option(_CURVES, "Of its rates; by default ACT/360, or ACT/365 for zero rates.")
    ] = None
    curve_fixed_period: Annotated[str | None, _option(_CURVES, "How often par swaps pay; by default 1Y.")] = None
    futures_period: Annotated[str | None, _option(_CURVES, "1M or 3M, if the contracts' codes do not tell.")] = None
    curve_fixings: Annotated[Path | None, _option(_CURVES, "Overnight fixings, for a future that is running.")] = None
    fixings_unit: Annotated[str | None, _option(_CURVES, f"Of those fixings: {_RATE_UNIT}")] = None
    fixings_sheet: Annotated[str | None, _option(_CURVES, "The sheet of those fixings.")] = None
    discount_index: Annotated[
        str | None, _option(_CURVES, "Of the discount curve's instruments; by default the overnight index.")
    ] = None
    interpolation: Annotated[str, _option(_CURVES, "log-linear (the default) or log-cubic.")] = "log-linear"
    country: Annotated[str | None, _option(_CURVES, "In EIOPA's workbook, the curve to read, such as Euro.")] = None
    volatility_adjustment: Annotated[bool | None, _option(_CURVES, "Whether EIOPA's curve is the one with it.")] = None

    @property
    def paths(self) -> list[Path | None]:
        indices = [Path(text) for text in (self.index, self.discount_index) if _is_file(text)]
        return [self.curve, self.discount_curve, self.curve_fixings, *indices, *self._index_curves().values()]

    def _index_curves(self) -> dict[str, Path]:
        found = {}
        for text in self.index_curve or []:
            name, _, path = text.partition("=")
            if not (name and path) or name in found:
                raise InputError(f"--index-curve is {text!r}; write it as EUR-EURIBOR-3M=curve_3m.csv, once for each.")
            found[name] = Path(path)
        return found

    def _fixings(self, output: Output, conventions: Conventions, index: Any) -> Any:
        if self.curve_fixings is None:
            return None
        reading = conventions.reading(output, "fixings")
        del reading["valuation_date"]
        own = _index(self.discount_index) or index
        return ll.read_fixings(
            self.curve_fixings, index=own, rate_unit=self.fixings_unit, sheet=self.fixings_sheet, **reading
        )

    def _curves(self, output: Output, conventions: Conventions, index: Any) -> dict[str, Any]:
        from levylibor_jax.dates.indices import overnight_twin

        options: dict[str, Any] = {
            "kind": self.curve_kind,
            "rate_unit": self.rate_unit,
            "compounding": self.compounding,
        }
        options |= {
            "day_count": self.curve_day_count,
            "fixed_period": self.curve_fixed_period,
            "interpolation": self.interpolation,
            "futures_period": self.futures_period and self.futures_period.upper(),
            "fixings": self._fixings(output, conventions, index and overnight_twin(index)),
        }
        discount_curve = None
        if self.discount_curve or self.discount_sheet:
            own = _index(self.discount_index) or (index and overnight_twin(index))
            reading: Any = conventions.reading(output, "discount") | options
            path = self.discount_curve or self.curve
            discount_curve = _read_other(path, "discount", **reading, sheet=self.discount_sheet, index=own)
        shared: Any = conventions.reading(output, "index-curve") | options | {"discount_curve": discount_curve}
        others = {_index(name): path for name, path in self._index_curves().items()}
        index_curves = {own: _read_other(path, "index-curve", **shared, index=own) for own, path in others.items()}
        options |= {
            "sheet": self.curve_sheet,
            "index": index,
            "discount_curve": discount_curve,
            "period": None if index else self.period,
            "country": self.country,
            "volatility_adjustment": self.volatility_adjustment,
        }
        return {
            "curve": ll.read_curve(self.curve, **conventions.reading(output, "curve"), **options),
            "discount_curve": discount_curve,
            "index_curves": index_curves,
        }

    def read(
        self, output: Output, conventions: Conventions, quote_files: QuoteFiles
    ) -> tuple["ll.TermStructure", "ll.Quotes"]:
        if (index := _index(self.index)) is None and (
            (self.schedule is None) == (self.period is None) or (self.period is None) != (self.max_maturity is None)
        ):
            raise InputError("Give --index, or --period and --max-maturity, such as 6M and 20Y, or else --schedule.")
        if index is not None and conventions.valuation_date is None:
            raise InputError(f"--index {index.name} needs --valuation-date, as YYYY-MM-DD.")
        if index is not None and self.day_count is not None:
            index = index.replace(day_count=self.day_count)
        curves = self._curves(output, conventions, index)
        grid: dict[str, Any] = {
            "period": self.period,
            "schedule": self.schedule and self.schedule.split(","),
            "day_count": self.day_count,
        }
        build = functools.partial(
            ll.term_structure, **curves, **grid, index=index, valuation_date=conventions.valuation_date
        )
        last = self.max_maturity
        reach = min(curve.times.tolist()[-1] for curve in (curves["curve"], curves["discount_curve"]) if curve)
        open_ended = last is None and self.schedule is None
        market = build(max_maturity=(self.period or index.period) if open_ended else last)
        quotes = quote_files.read(output, conventions, market)
        if open_ended:
            quoted = np.nanmax(np.fmax(quotes.end, quotes.expiry + 0.01) + np.nan_to_num(quotes.length), initial=1.0)
            market = build(
                max_maturity=max(1, min(math.ceil(quoted - 0.005), math.floor(reach + 0.02), _LONGEST_BY_DEFAULT))
            )
        quote_files.check_strikes(market, quotes)
        dates = (
            f"on the dates and conventions of {index.name}"
            if index
            else f"on {self.day_count or 'ACT/365'}, with no holidays or lags (--index)"
        )
        output.explain(
            f"The grid has {market.rate_count} periods to {market.tenor.tolist()[-1]:.3g} years. Quotes are {dates}."
        )
        return market, quotes


def _read_other(path: Path, table: str, **options: Any) -> "ll.Curve":
    """A curve that is not --curve, and so has other flags."""
    try:
        return ll.read_curve(path, **options)
    except InputError as error:
        text = str(error).replace("--column curve.", f"--column {table}.")
        raise InputError(
            text.replace("--curve-sheet", "--discount-sheet" if table == "discount" else "a file of its own")
        ) from None


def _is_file(index: str | None) -> TypeGuard[str]:
    return index is not None and index.lower().endswith(".json")


def _index(text: str | None) -> Any:
    """By name, or from a JSON object of the arguments of `Index`."""
    from levylibor_jax.files.sheets.sources import read_bytes

    if not _is_file(text):
        return text and ll.Index.named(text)
    try:
        return ll.Index(**json.loads(read_bytes(Path(text))))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{text} does not define an index: {error}") from None

"""The options that say where the inputs are and how to read them."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.runtime import Output
from levylibor_jax.support.errors import InputError


def option_in(panel: str, text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, show_default=False)


_FILES = "All files"
_CAPS = "Cap quotes"
_SWAPTIONS = "Swaption quotes"
_TABLES = (
    "curve",
    "discount",
    "index-curve",
    "caps",
    "swaptions",
    "cms",
    "trades",
    "fixings",
    "shocks",
    "curves",
    "vols",
    "netting-sets",
)
SHEET = "The sheet of a workbook."
_VOL_TYPE = "normal, black, or premium (with put, straddle or forward before it)."
_VOL_UNIT = "decimal, percent, bp or bp/day."
RATE_UNIT = "decimal, percent or bp."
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


def parse_share(flag: str, text: str) -> float:
    try:
        share = float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 <= share < 1:
        raise InputError(f"{flag} is {text!r}; write a share under 1, as 0.4 or 40%.")
    return share


@dataclasses.dataclass(frozen=True)
class Conventions:
    valuation_date: Annotated[str | None, option_in(_FILES, "Today, as YYYY-MM-DD, for files with dates.")] = None
    date_order: Annotated[str | None, option_in(_FILES, "dmy or mdy.")] = None
    decimal: Annotated[str | None, option_in(_FILES, "The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, option_in(_FILES, "The text encoding, such as cp1252.")] = None

    column: Annotated[
        list[str] | None,
        option_in(_FILES, "The column for a role, as curve.time=Date or trades.ignore=Lag. Repeatable."),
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
    caps: Annotated[Path | None, option_in(_CAPS, "Flat cap vols.")] = None
    caplets: Annotated[Path | None, option_in(_CAPS, "Caplet vols.")] = None
    backward: Annotated[
        bool, typer.Option("--backward", help="The rate is compounded in arrears, as SOFR is.", rich_help_panel=_CAPS)
    ] = False
    caps_sheet: Annotated[str | None, option_in(_CAPS, SHEET)] = None
    vol_type: Annotated[str | None, option_in(_CAPS, _VOL_TYPE)] = None
    vol_unit: Annotated[str | None, option_in(_CAPS, _VOL_UNIT)] = None
    quote_shift: Annotated[str | None, option_in(_CAPS, _SHIFT)] = None
    strike_unit: Annotated[str | None, option_in(_CAPS, RATE_UNIT)] = None
    strikes: Annotated[str | None, option_in(_CAPS, _STRIKES)] = None
    swaptions: Annotated[list[Path] | None, option_in(_SWAPTIONS, "Swaption vols. Repeat it for several files.")] = None
    fixed_period: Annotated[
        str | None, option_in(_SWAPTIONS, "How often the fixed leg pays; by default as the index, or 1Y.")
    ] = None
    swaption_offset: Annotated[
        list[str] | None, option_in(_SWAPTIONS, "The strike offset of each matrix, in order, as -50bp.")
    ] = None
    swaptions_sheet: Annotated[str | None, option_in(_SWAPTIONS, SHEET)] = None
    swaption_vol_type: Annotated[str | None, option_in(_SWAPTIONS, _VOL_TYPE)] = None
    swaption_vol_unit: Annotated[str | None, option_in(_SWAPTIONS, _VOL_UNIT)] = None
    swaption_shift: Annotated[str | None, option_in(_SWAPTIONS, _SHIFT)] = None
    swaption_strike_unit: Annotated[str | None, option_in(_SWAPTIONS, RATE_UNIT)] = None
    swaption_strikes: Annotated[str | None, option_in(_SWAPTIONS, _STRIKES)] = None
    swaption_axes: Annotated[
        str | None, option_in(_SWAPTIONS, "expiry-by-tenor if the expiries run down the side, else tenor-by-expiry.")
    ] = None
    cms: Annotated[Path | None, option_in(_SWAPTIONS, "CMS swap spreads, spread options and correlations.")] = None
    cms_sheet: Annotated[str | None, option_in(_SWAPTIONS, SHEET)] = None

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


def settled(output: Output, trades: "ll.Trades", model: Any, simulation: Any) -> "ll.Trades":
    """With the spreads of its bonds' clean prices, and the terms that it asks to be solved for."""
    if not (trades._clean_prices or trades._unknowns):
        return trades
    with output.working("Finding the bonds' spreads" if trades._clean_prices else "Solving"):
        trades = trades.with_spreads(model, simulation)
    for row, (column, value) in trades.solved.items():
        error = f" (s.e. {value.stderr:.4%})" * (value.stderr > 0)
        output.explain(f"Solved: the {column} of {trades.names[row]} is {value:.4%}{error}.")
    return trades


@dataclasses.dataclass(frozen=True)
class TradeOptions:
    fixings: Annotated[Path | None, typer.Option(help="Past fixings, for trades that have begun.")] = None
    fixings_unit: Annotated[str | None, typer.Option(help=RATE_UNIT)] = None
    trade_type: Annotated[str | None, typer.Option(help="The type of every row, if the sheet has none.")] = None
    no_basis: Annotated[
        bool, typer.Option("--no-basis", help="Project an index that has no curve on the model's own.")
    ] = False
    trades_sheet: Annotated[str | None, typer.Option(help=SHEET)] = None
    fixings_sheet: Annotated[str | None, typer.Option(help=SHEET)] = None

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

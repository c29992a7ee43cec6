"""The options that say where the inputs are and how to read them."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.flag_groups import Keywords, flags_of, parse_rate
from levylibor_jax.cli.runtime import Output
from levylibor_jax.files.settings import CapSettings, CmsSettings, DatedSettings, SwaptionSettings, TradeSettings
from levylibor_jax.support.errors import InputError


def option_in(panel: str, text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, show_default=False)


_FILES = "All files"
_CAPS = "Cap quotes"
_SWAPTIONS = "Swaption quotes"
_CMS = "CMS quotes"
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
    shared: Annotated[Keywords, flags_of(DatedSettings, _FILES)]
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

    @property
    def valuation_date(self) -> str | None:
        return self.shared["valuation_date"]

    def undated(self, output: Output) -> Keywords:
        return {key: x for key, x in self.shared.items() if key != "valuation_date"} | {"explain": output.explain}

    def reading(self, output: Output, table: str, *, dated: bool = True) -> Keywords:
        return self.undated(output) | (self.shared if dated else {}) | {"columns": self.columns(table)}


@dataclasses.dataclass(frozen=True, kw_only=True)
class QuoteFiles:
    caps: Annotated[Path | None, option_in(_CAPS, "Flat cap vols.")] = None
    caplets: Annotated[Path | None, option_in(_CAPS, "Caplet vols.")] = None
    of_caps: Annotated[Keywords, flags_of(CapSettings, _CAPS)]
    swaptions: Annotated[list[Path] | None, option_in(_SWAPTIONS, "Swaption vols. Repeat it for several files.")] = None
    swaption_offset: Annotated[
        list[str] | None, option_in(_SWAPTIONS, "The strike offset of each matrix, in order, as -50bp.")
    ] = None
    of_swaptions: Annotated[Keywords, flags_of(SwaptionSettings, _SWAPTIONS)]
    cms: Annotated[Path | None, option_in(_CMS, "CMS swap spreads, spread options and correlations.")] = None
    of_cms: Annotated[Keywords, flags_of(CmsSettings, _CMS)]

    @property
    def paths(self) -> list[Path | None]:
        return [self.caps, self.caplets, self.cms, *(self.swaptions or [])]

    def _offsets(self) -> list[float | None]:
        count = len(self.swaptions or [])
        texts = self.swaption_offset or []
        if texts and len(texts) != count:
            raise InputError(f"There are {count} --swaptions and {len(texts)} --swaption-offset; give one for each.")
        return [parse_rate("--swaption-offset", text) for text in texts] or [None] * count

    def read(self, output: Output, conventions: Conventions, market: "ll.TermStructure") -> "ll.Quotes":
        from levylibor_jax.dates.labels import one_valuation_date, valuation_day

        today = one_valuation_date(market.valuation_date, valuation_day(conventions.valuation_date), "the model")
        index = market.index

        def settings(table: str, flags: Keywords) -> Keywords:
            return conventions.reading(output, table) | flags | {"valuation_date": today}

        of_caps = settings("caps", self.of_caps)
        of_caps["backward"] |= bool(index and index.overnight)
        tables = [
            ll.read_caps(path, caplets=caplets, index=index, **of_caps)
            for caplets, path in ((False, self.caps), (True, self.caplets))
            if path
        ]
        for path, offset in zip(self.swaptions or [], self._offsets(), strict=True):
            tables.append(
                ll.read_swaptions(path, offset=offset, index=index, **settings("swaptions", self.of_swaptions))
            )
        if self.cms is not None:
            tables.append(ll.read_cms_quotes(self.cms, **settings("cms", self.of_cms)))
        if not tables:
            raise InputError("There are no quotes; give --caps, --caplets or --swaptions.")
        return sum(tables[1:], tables[0])

    def check_strikes(self, market: "ll.TermStructure", quotes: "ll.Quotes") -> None:
        """A sheet alone cannot show that its strikes, read as rates, lie under all the forwards."""
        lowest = float(np.min(np.asarray(market.forwards)))
        for kinds, flag, told in (
            (("cap", "caplet"), "--strikes", self.of_caps["strikes"]),
            (("swaption",), "--swaption-strikes", self.of_swaptions["strikes"]),
        ):
            strikes = quotes.strike[np.isin(quotes.kind, kinds) & ~quotes.relative]
            if told is None and strikes.size and strikes.min() <= 0 and strikes.max() < lowest:
                raise InputError(
                    f"The {kinds[0]} strikes, from {strikes.min():.2%} to {strikes.max():.2%}, lie under every "
                    f"forward, so they may be offsets from the money; set {flag} (offset, absolute)."
                )


TradesFile = Annotated[Path, typer.Argument(metavar="TRADES", help="A table of trades.", show_default=False)]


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
    settings: Annotated[Keywords, flags_of(TradeSettings, "Trades")]

    @property
    def fixings(self) -> Path | None:
        return self.settings["fixings"]

    def read(self, output: Output, conventions: Conventions, path: Path, model: Any, **more: Any) -> "ll.Trades":
        settings = conventions.reading(output, "trades") | self.settings | more
        return ll.read_trades(path, model, fixings_columns=conventions.columns("fixings"), **settings)

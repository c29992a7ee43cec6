"""The options that say where the inputs are and how to read them."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import levylibor_jax as ll
from levylibor_jax.cli.runtime import Output
from levylibor_jax.support.errors import InputError


def _option(panel: str, text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, show_default=False)


_FILES, _CURVES, _CAPS, _SWAPTIONS = "All files", "Curves and grid", "Cap quotes", "Swaption quotes"
_SHEET = "The sheet of a workbook."
_VOL_TYPE, _VOL_UNIT = "normal or black.", "decimal, percent, bp or bp/day."
_RATE_UNIT, _STRIKES, _SHIFT = (
    "decimal, percent or bp.",
    "absolute or offset.",
    "The shift of Black vols, as 0.03 or 3%.",
)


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

    def reading(self, output: Output) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"explain": output.explain}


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
    swaptions: Annotated[
        list[Path] | None, _option(_SWAPTIONS, "Swaption vols. Repeat it for a matrix and a cube.")
    ] = None
    fixed_period: Annotated[str, _option(_SWAPTIONS, "How often the fixed leg pays; by default 1Y.")] = "1Y"
    swaptions_sheet: Annotated[str | None, _option(_SWAPTIONS, _SHEET)] = None
    swaption_vol_type: Annotated[str | None, _option(_SWAPTIONS, _VOL_TYPE)] = None
    swaption_vol_unit: Annotated[str | None, _option(_SWAPTIONS, _VOL_UNIT)] = None
    swaption_shift: Annotated[str | None, _option(_SWAPTIONS, _SHIFT)] = None
    swaption_strike_unit: Annotated[str | None, _option(_SWAPTIONS, _RATE_UNIT)] = None
    swaption_strikes: Annotated[str | None, _option(_SWAPTIONS, _STRIKES)] = None

    @property
    def paths(self) -> list[Path | None]:
        return [self.caps, self.caplets, *(self.swaptions or [])]

    def _hints(self, prefix: str, shift: str | None) -> dict[str, Any]:
        hints = {name: getattr(self, prefix + name) for name in ("vol_type", "vol_unit", "strike_unit", "strikes")}
        return {name: hint and hint.lower() for name, hint in hints.items()} | {
            "shift": shift and parse_rate("The shift", shift)
        }

    def read(self, reading: dict[str, Any]) -> "ll.Quotes":
        cap_options = {
            "backward": self.backward,
            "sheet": self.caps_sheet,
            **self._hints("", self.quote_shift),
            **reading,
        }
        swaption_options = {"sheet": self.swaptions_sheet, **self._hints("swaption_", self.swaption_shift), **reading}
        tables = [
            ll.read_caps(path, caplets=bool(i), **cap_options)
            for i, path in enumerate((self.caps, self.caplets))
            if path
        ]
        tables += [
            ll.read_swaptions(path, fixed_period=self.fixed_period, **swaption_options) for path in self.swaptions or []
        ]
        if not tables:
            raise InputError("There are no quotes; give --caps, --caplets or --swaptions.")
        return sum(tables[1:], tables[0])


@dataclasses.dataclass(frozen=True)
class MarketFiles:
    curve: Annotated[Path, _option(_CURVES, "The curve that gives the forwards.")]
    period: Annotated[str | None, _option(_CURVES, "The caplet period, such as 3M or 6M.")] = None
    max_maturity: Annotated[str | None, _option(_CURVES, "The last tenor date, such as 20Y.")] = None
    schedule: Annotated[str | None, _option(_CURVES, "All tenor dates, such as 0,3M,6M,1Y, in place of those two.")] = (
        None
    )
    day_count: Annotated[str, _option(_CURVES, "Of the index: ACT/365 (the default), ACT/360 or 30/360.")] = "ACT/365"
    discount_curve: Annotated[Path | None, _option(_CURVES, "A separate curve for discounting.")] = None
    curve_sheet: Annotated[str | None, _option(_CURVES, _SHEET)] = None
    discount_sheet: Annotated[str | None, _option(_CURVES, "The discount curve's sheet.")] = None
    curve_kind: Annotated[str | None, _option(_CURVES, "discount, zero, par or forward.")] = None
    rate_unit: Annotated[str | None, _option(_CURVES, _RATE_UNIT)] = None
    compounding: Annotated[str | None, _option(_CURVES, "Of zero rates: continuous, simple, annual, ...")] = None
    curve_day_count: Annotated[str | None, _option(_CURVES, "Of par and forward rates; by default ACT/360.")] = None
    curve_fixed_period: Annotated[str, _option(_CURVES, "How often par swaps pay; by default 1Y.")] = "1Y"
    interpolation: Annotated[str, _option(_CURVES, "log-linear (the default) or log-cubic.")] = "log-linear"

    def read(self, reading: dict[str, Any]) -> "ll.TermStructure":
        if (self.schedule is None) == (self.period is None) or (self.period is None) != (self.max_maturity is None):
            raise InputError("Give --period and --max-maturity, such as 6M and 20Y, or else --schedule.")
        options: dict[str, Any] = reading | {
            "kind": self.curve_kind,
            "rate_unit": self.rate_unit,
            "compounding": self.compounding,
        }
        options |= {
            "day_count": self.curve_day_count,
            "fixed_period": self.curve_fixed_period,
            "interpolation": self.interpolation,
        }
        curve, discount_curve = ll.read_curve(self.curve, sheet=self.curve_sheet, **options), None
        if self.discount_curve or self.discount_sheet:
            try:
                discount_curve = ll.read_curve(self.discount_curve or self.curve, sheet=self.discount_sheet, **options)
            except InputError as error:
                raise InputError(str(error).replace("--curve-sheet", "--discount-sheet")) from None
        market = ll.term_structure(
            curve,
            period=self.period,
            max_maturity=self.max_maturity,
            schedule=self.schedule and self.schedule.split(","),
            discount_curve=discount_curve,
            day_count=self.day_count,
            valuation_date=reading["valuation_date"],
        )
        reading["explain"](
            f"The grid has {market.rate_count} periods ({self.period or 'as scheduled'}, {self.day_count}); "
            "every cap and swap is taken to be made of them."
        )
        return market

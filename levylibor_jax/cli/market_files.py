"""The options that give the curves and the grid."""

import dataclasses
import functools
import json
import math
from pathlib import Path
from typing import Annotated, Any, TypeGuard

import numpy as np

import levylibor_jax as ll
from levylibor_jax.cli.flag_groups import Keywords, flags_of
from levylibor_jax.cli.inputs import Conventions, QuoteFiles, option_in
from levylibor_jax.cli.runtime import Output
from levylibor_jax.files.settings import CurveSettings, FixingsSettings
from levylibor_jax.support.errors import InputError

_CURVES = "Curves and grid"
_LONGEST_BY_DEFAULT = 30  # years


@dataclasses.dataclass(frozen=True, kw_only=True)
class MarketFiles:
    curve: Annotated[Path, option_in(_CURVES, "The curve that gives the forwards.")]
    index: Annotated[
        str | None, option_in(_CURVES, "Such as USD-SOFR or EUR-EURIBOR-6M, or a JSON file of your own.")
    ] = None
    period: Annotated[
        str | None, option_in(_CURVES, "The grid's period, such as 3M or 6M; by default the index's.")
    ] = None
    max_maturity: Annotated[
        str | None,
        option_in(
            _CURVES, "The last tenor date, such as 20Y; with an index, by default as far as the quotes, up to 30Y."
        ),
    ] = None
    schedule: Annotated[
        str | None, option_in(_CURVES, "All tenor dates, such as 0,3M,6M,1Y, in place of those two.")
    ] = None
    day_count: Annotated[str | None, option_in(_CURVES, "With no index: ACT/365 (the default), ACT/360 or 30/360.")] = (
        None
    )
    discount_curve: Annotated[Path | None, option_in(_CURVES, "A separate curve for discounting.")] = None
    index_curve: Annotated[
        list[str] | None, option_in(_CURVES, "Another index's curve, as EUR-EURIBOR-3M=curve_3m.csv. Repeatable.")
    ] = None
    of_curve: Annotated[Keywords, flags_of(CurveSettings, _CURVES)]
    of_fixings: Annotated[Keywords, flags_of(FixingsSettings, _CURVES)]
    discount_sheet: Annotated[str | None, option_in(_CURVES, "The discount curve's sheet.")] = None
    discount_index: Annotated[
        str | None, option_in(_CURVES, "Of the discount curve's instruments; by default the overnight index.")
    ] = None

    @property
    def paths(self) -> list[Path | None]:
        indices = [Path(text) for text in (self.index, self.discount_index) if _is_file(text)]
        return [self.curve, self.discount_curve, self.of_curve["fixings"], *indices, *self._index_curves().values()]

    def source_of_curve(self, output: Output, market: "ll.TermStructure") -> dict[str, str]:
        """How the curve was last read, and any date that it states, for the model file. Its folder is left out."""
        opening = f"Read curve from {self.curve}"
        account = next((text for text in reversed(output.readings) if text.startswith(opening)), opening)
        source = {"account": " ".join((self.curve.name + account.removeprefix(opening)).split())}
        day = market.curve and market.curve._day
        return source | ({"date": " or ".join(map(str, sorted(day.days)))} if day else {})

    def _index_curves(self) -> dict[str, Path]:
        found = {}
        for text in self.index_curve or []:
            name, _, path = text.partition("=")
            if not (name and path) or name in found:
                raise InputError(f"--index-curve is {text!r}; write it as EUR-EURIBOR-3M=curve_3m.csv, once for each.")
            found[name] = Path(path)
        return found

    def _curves(self, output: Output, conventions: Conventions, index: Any, shock: str | None) -> dict[str, Any]:
        from levylibor_jax.dates.indices import overnight_twin

        overnight = _index(self.discount_index) or (index and overnight_twin(index))
        settings = dict(self.of_curve)
        if settings["fixings"] is not None:
            reading = conventions.reading(output, "fixings", dated=False)
            settings["fixings"] = ll.read_fixings(settings["fixings"], index=overnight, **self.of_fixings, **reading)
        of_main_curve = {key: settings.pop(key) for key in ("sheet", "country", "volatility_adjustment")}
        discount_curve = None
        if self.discount_curve or self.discount_sheet:
            reading = conventions.reading(output, "discount") | settings
            path = self.discount_curve or self.curve
            discount_curve = _read_other(path, "discount", **reading, sheet=self.discount_sheet, index=overnight)
        settings["discount_curve"] = discount_curve
        shared = conventions.reading(output, "index-curve") | settings
        known = {overnight: discount_curve} if discount_curve and overnight else {}
        settings |= of_main_curve | {"index": index, "period": None if index else self.period, "shock": shock}
        curve = ll.read_curve(self.curve, **conventions.reading(output, "curve"), **settings, other_curves=known)
        index_curves: dict[Any, Any] = {}
        for name, path in self._index_curves().items():
            known = {index: curve} | known | index_curves if index else {}
            index_curves[_index(name)] = _read_other(
                path, "index-curve", **shared, index=_index(name), other_curves=known
            )
        return {"curve": curve, "discount_curve": discount_curve, "index_curves": index_curves}

    def read(
        self, output: Output, conventions: Conventions, quote_files: QuoteFiles, shock: str | None = None
    ) -> tuple["ll.TermStructure", "ll.Quotes"]:
        if (index := _index(self.index)) is None and (
            (self.schedule is None) == (self.period is None) or (self.period is None) != (self.max_maturity is None)
        ):
            raise InputError("Give --index, or --period and --max-maturity, such as 6M and 20Y, or else --schedule.")
        if index is not None and conventions.valuation_date is None:
            raise InputError(f"--index {index.name} needs --valuation-date, as YYYY-MM-DD.")
        if index is not None and self.day_count is not None:
            index = index.replace(day_count=self.day_count)
        curves = self._curves(output, conventions, index, shock)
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

"""The commands that price with a saved model: price and validate."""

import dataclasses
import itertools
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.flag_groups import parse_rate
from levylibor_jax.cli.inputs import Conventions, QuoteFiles, TradeOptions
from levylibor_jax.cli.runtime import (
    AsJson,
    OutFile,
    Output,
    PathCount,
    Seed,
    check_outputs,
    check_plot_path,
    output_format,
)
from levylibor_jax.support.errors import InputError

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.", show_default=False)]
_COUPONS = {"digital-caplet": "DigitalCaplet", "digital-floorlet": "DigitalFloorlet"}
_COUPONS |= {f"cms-{kind}": f"CMS{kind.title()}" for kind in ("caplet", "floorlet", "cap", "floor", "swap")}
_PRODUCTS: tuple[str, ...] = (
    "caplet",
    "floorlet",
    "cap",
    "floor",
    "payer",
    "receiver",
    "bermudan-payer",
    "bermudan-receiver",
)
_PRODUCTS += tuple(_COUPONS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SimulationOptions:
    stderr_bp: Annotated[
        float | None,
        typer.Option(help="Simulate until each price has this standard error, in bp of notional; by default 0.5."),
    ] = None
    paths: Annotated[int | None, typer.Option(help="Simulate this many paths; with --stderr-bp, at most.")] = None
    seed: Seed = 0

    def simulation(self) -> "ll.MonteCarlo":
        from levylibor_jax.engines.paths.settings import USUAL_STDERR

        if self.stderr_bp is None:
            return ll.MonteCarlo(self.paths, self.seed, stderr=USUAL_STDERR if self.paths is None else None)  # type: ignore[arg-type]
        if not 0 < self.stderr_bp < np.inf:
            raise InputError(f"--stderr-bp is {self.stderr_bp:g}; give a number above 0, such as 0.5.")
        return ll.MonteCarlo(self.paths, self.seed, stderr=self.stderr_bp * 1e-4)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class MethodOptions(SimulationOptions):
    method: Annotated[str, typer.Option(help="fourier, expansion or monte-carlo.")] = "fourier"
    order: Annotated[int, typer.Option(help="Of the expansion: 0, 1 or 2.")] = 2
    upper_bound: Annotated[bool, typer.Option("--upper-bound", help="Bound callables from both sides.")] = False

    def simulation(self) -> "ll.MonteCarlo":
        return dataclasses.replace(super().simulation(), upper_bound=self.upper_bound)

    def build(self) -> Any:
        methods = {
            "fourier": ll.Fourier(),
            "expansion": ll.Expansion(self.order),
            "monte-carlo": self.simulation(),
        }
        if self.method not in methods:
            raise InputError(f"--method is {self.method!r}; use one of {', '.join(methods)}.")
        return methods[self.method]


def split(texts: list[str] | None) -> list[str]:
    return [part.strip() for text in texts or [] for part in text.split(",")]


def _product_maker(model: Any, kind: str, start: Any, end: Any, backward: bool, terms: dict[str, Any]) -> Any:
    """A function from strikes to the product."""
    from levylibor_jax.dates.labels import length_in_years
    from levylibor_jax.files.quotes.cms import swap_lengths
    from levylibor_jax.trades.grid_periods import periods_of_grid

    if kind not in _PRODUCTS:
        raise InputError(f"--product is {kind!r}; use one of {', '.join(_PRODUCTS)}.")
    leg = kind.endswith(("cap", "floor", "swap"))
    fixed_period = terms.pop("fixed_period")
    if (start is None and not leg) or (end is None) != kind.endswith("let"):
        needs = "--expiry alone" if kind.endswith("let") else "--end" if leg else "--expiry and --end"
        raise InputError(f"A {kind} takes {needs}.")
    if ((lengths := terms.pop("cms")) is None) == kind.startswith("cms"):
        raise InputError("--cms, such as 10Y or 10Y-2Y, goes with each CMS product and with no other.")
    if kind.startswith("cms"):
        if backward or not (lengths := swap_lengths(lengths)):
            raise InputError("A CMS takes --cms as 10Y or 10Y-2Y, and fixes in advance, so it takes no --backward.")
        terms |= dict(zip(("length", "minus"), lengths, strict=False))
        terms["fixed_period"] = fixed_period or (None if model.index else "1Y")
    elif leg or kind.endswith("let"):
        terms["backward"] = backward or None
    if leg or kind.endswith("let"):
        build = getattr(ll, _COUPONS.get(kind, kind.title()))
        dates = {"maturity": end, "start": start} if leg else {"expiry": start}
        return lambda strike: build(strike=strike, **dates, **terms)
    if backward:
        raise InputError("--backward applies to caps and floors alone; drop it.")
    terms["fixed_period"] = fixed_period
    if model.index is None:
        tenor = np.asarray(model.tenor)
        length = length_in_years("--fixed-period", fixed_period or max(1.0, np.diff(tenor).min()))
        every = periods_of_grid(tenor, start, end, length) * (terms["period"] is None)
        terms |= {"fixed_every": every, "fixed_period": None} if every.all() else {"fixed_period": length}
    return lambda strike: ll.Swaption(start, end, strike, payer=kind.endswith("payer"), **terms)


def _bermudans(swaptions: Any, every: str) -> list:
    """Each swaption, with later exercise dates too."""
    from levylibor_jax.trades.terms import one_trade

    names = ("end", "strike", "payer", "period", "fixed_period", "fixed_every")
    each = (one_trade(swaptions, swaptions.shape, index) for index in np.ndindex(swaptions.shape))
    return [ll.Bermudan(one.expiry, every=every, **{name: getattr(one, name) for name in names}) for one in each]


def _years(model: Any, name: str, texts: tuple, today: Any) -> np.ndarray:
    from levylibor_jax.dates.labels import label_on_grid, label_parts, to_years

    def years(text: str) -> float:
        if not label_parts(text):
            return to_years(name, text, today)
        return (
            to_years(name, text) if model.index else float(label_on_grid(np.asarray(model.tenor), to_years(name, text)))
        )

    return np.array([years(text) if text else np.nan for text in texts])


def _as_label(years: float) -> str | None:
    from levylibor_jax.dates.labels import is_whole_months, tenor_label

    return tenor_label(years) if is_whole_months(years) else None


def price(
    output: Output,
    model_file: ModelFile,
    method_options: MethodOptions,
    product: Annotated[str, typer.Option(help=", ".join(_PRODUCTS) + ".")] = "caplet",
    expiry: Annotated[
        list[str] | None, typer.Option(help="Expiries, or a cap's start, such as 5, 1Y,18M or 2026-06-15.")
    ] = None,
    end: Annotated[list[str] | None, typer.Option("--end", "--maturity", help="When a cap or a swap ends.")] = None,
    strike: Annotated[
        list[str] | None, typer.Option(help="Strikes such as 0.03,4%,ATM,ATM+50bp; by default ATM.")
    ] = None,
    backward: Annotated[bool, typer.Option("--backward", help="The rate is compounded in arrears.")] = False,
    fixed_period: Annotated[
        str | None, typer.Option(help="How often a swap's fixed leg pays; by default as the index, or 1Y.")
    ] = None,
    period: Annotated[str | None, typer.Option(help="Of the floating rate; by default the model's.")] = None,
    cms: Annotated[str | None, typer.Option(help="A CMS's swap, such as 10Y; or a spread, such as 10Y-2Y.")] = None,
    every: Annotated[str | None, typer.Option(help="Between a Bermudan's dates; by default its fixed period.")] = None,
    valuation_date: Annotated[str | None, typer.Option(help="Today, for dates, if the model does not know it.")] = None,
    out: OutFile = None,
    as_json: AsJson = False,
) -> None:
    """Price caps, swaptions, Bermudans, CMS or digitals for every combination of dates and strikes."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.dates.labels import as_date, label_parts, one_valuation_date, valuation_day
    from levylibor_jax.report import records, tables
    from levylibor_jax.report.listings import Listing
    from levylibor_jax.trades.resolve import claim_of
    from levylibor_jax.valuation.valuation import Valuation

    check_outputs([out], [model_file])
    form = output_format(out, False, as_json)
    saved = SavedModel(model_file)
    method = method_options.build()
    strikes = split(strike) or ["ATM"]
    model = saved.model
    axes = (split(expiry) or [""], split(end) or [""], range(len(strikes)))
    today = one_valuation_date(model.valuation_date, valuation_day(valuation_date), "the model")
    *texts, positions = zip(*itertools.product(*axes), strict=True)
    starts, ends = (
        _years(model, name, given_texts, today) for name, given_texts in zip(("--expiry", "--end"), texts, strict=True)
    )
    # On an index, labels and dates follow its conventions, and so do years that are whole months.
    given: list[Any] = [starts, ends]
    if model.index is not None:
        dated = [
            [
                text if label_parts(text) or as_date(text) else _as_label(time)
                for text, time in zip(given_texts, times, strict=True)
            ]
            for given_texts, times in zip(texts, given, strict=True)
        ]
        given = (
            given if any(None in days for days, wanted in zip(dated, (expiry, end), strict=True) if wanted) else dated
        )
    terms = {"fixed_period": fixed_period, "period": period, "cms": cms}
    which = np.array(positions)
    make = _product_maker(
        model, product.lower(), given[0] if expiry else None, given[1] if end else None, backward, terms
    )
    forward = np.asarray(ll.forward_rate(model, make(0.0)))
    relative = np.array([text.upper().startswith("ATM") for text in strikes])
    offsets = np.array([parse_rate("--strike", text.upper().removeprefix("ATM") or "0") for text in strikes])
    priced = make(offsets[which] + np.where(relative[which], forward, 0.0))
    names = [f"{first or last} {strikes[i]}" for first, last, i in zip(*texts, which, strict=True)]
    if not (bermudan := product.lower().startswith("bermudan")) and every is not None:
        raise InputError("--every applies to Bermudans alone; drop it.")
    usual = fixed_period or (model.index.fixed_period if model.index else "1Y")
    parts = _bermudans(priced, every or usual) if bermudan else [priced]
    valuation = Valuation(model, [claim_of(part, model) for part in parts], method, method_options.simulation())
    with output.working("Valuing"):
        columns = saved.checked_prices(output, valuation, names, slice(None))
    no_vol = bermudan or product.lower().startswith(("digital", "cms-swap"))
    vols = (
        np.full(forward.shape, np.nan) if no_vol else 1e4 * np.asarray(ll.implied_vol(model, priced, columns["price"]))
    )
    columns = {
        "expiry": starts,
        "end": ends,
        "strike": np.asarray(priced.strike),
        "forward": forward,
        "price": columns["price"],
        "normal_vol_bp": vols,
    } | columns
    if form is not None:
        figures = {"product": product.lower(), "method": method_options.method}
        output.write_results(Listing("prices", records.as_rows(**columns), figures), form, out)
    else:
        output.show(
            tables.price_table(
                f"{product.title()} prices per unit notional", columns | {"expiry": texts[0], "end": texts[1]}
            )
        )


def run_validation(output: Output, model: Any, instruments: Any, method: Any, show: bool) -> "ll.Validation":
    from levylibor_jax.report.tables import validation_table

    with output.working("Validating"):
        check = ll.validate(model, instruments, method)
    if show:
        output.show(validation_table(check))
    if not check.reliable.all():
        output.warn(f"The standard error is in doubt for {np.sum(~check.reliable)} instruments; use more --paths.")
    if (wrong := ~(np.abs(check.errors_bp["Fourier"]) <= 1.5 + 3 * check.stderr_bp) & check.reliable).any():
        output.warn(f"Fourier is over 1.5 bp from the simulation, beyond its noise, for {wrong.sum()} instruments.")
    return check


def _validate_trades(output: Output, model: Any, trades: Any, method: Any, form: str | None, out: Path | None) -> None:
    from levylibor_jax.report import records, tables
    from levylibor_jax.report.listings import Listing

    with output.working("Validating"):
        check = ll.validate(model, trades.book, method)
    columns = {name: getattr(check, name)[trades.order] for name in ("fast", "simulated", "stderr", "reliable")}
    if form is not None:
        output.write_results(
            Listing("trades", records.as_rows(name=trades.names, **columns), {"paths": check.paths}), form, out
        )
    else:
        output.show(tables.price_table("Values", {"trade": trades.names} | columns))


def validate(
    output: Output,
    model_file: ModelFile,
    quotes: QuoteFiles,
    conventions: Conventions,
    trade_options: TradeOptions,
    trades: Annotated[Path | None, typer.Option(help="Check the values of these trades instead.")] = None,
    paths: PathCount = 100_000,
    seed: Seed = 0,
    frozen_control: Annotated[bool, typer.Option(help="Without it the simulation owes nothing to Fourier.")] = True,
    plot: Annotated[Path | None, typer.Option(help="Where to draw the errors; by default beside the model.")] = None,
    out: OutFile = None,
    as_json: AsJson = False,
) -> None:
    """Measure the fast methods against simulation, on a standard grid, the instruments of quotes, or trades."""
    from levylibor_jax.report import plots, records
    from levylibor_jax.report.listings import Listing

    check_outputs([out], [model_file, trades, trade_options.fixings, *quotes.paths])
    form = output_format(out, False, as_json)
    if trades is not None:
        if plot is not None or any(quotes.paths):
            raise InputError("--trades takes no quote files and no --plot; drop them.")
        model = ll.load(model_file)
        method = ll.MonteCarlo(paths, seed, frozen_control=frozen_control)
        book = trade_options.read(output, conventions, trades, model)
        return _validate_trades(output, model, book, method, form, out)
    model = ll.load(model_file)
    plot = plot or model_file.with_name(f"{model_file.stem}-validation.png")
    check_outputs([plot], [model_file, *quotes.paths])
    check_plot_path(plot)
    instruments = quotes.read(output, conventions, model) if any(quotes.paths) else None
    check = run_validation(
        output, model, instruments, ll.MonteCarlo(paths, seed, frozen_control=frozen_control), form is None
    )
    plots.save_figure(plots.validation_figure(check), plot)
    output.say(f"Wrote {plot}.")
    if form == ".csv":
        rows = records.validation_record(check)["instruments"]
        flat = [{name: x for name, x in row.items() if name != "errors_bp"} | row["errors_bp"] for row in rows]
        output.write_results(Listing("instruments", flat), form, out)
    elif form is not None:
        output.write_record(records.validation_record(check), out)
    return None

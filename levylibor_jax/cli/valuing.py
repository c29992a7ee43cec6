"""The commands that start from a model file: price, validate and risk."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.inputs import Conventions, QuoteFiles, parse_rate
from levylibor_jax.cli.runtime import AsJson, Output, PathCount, Seed, check_outputs
from levylibor_jax.support.atomic import write_atomically
from levylibor_jax.support.errors import InputError

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.", show_default=False)]
_PRODUCTS = ("caplet", "floorlet", "cap", "floor", "payer", "receiver")


@dataclasses.dataclass(frozen=True)
class MethodOptions:
    method: Annotated[str, typer.Option(help="fourier, expansion or monte-carlo.")] = "fourier"
    order: Annotated[int, typer.Option(help="Of the expansion: 0, 1 or 2.")] = 2
    paths: PathCount = 100_000
    seed: Seed = 0

    def build(self) -> Any:
        methods = {
            "fourier": ll.Fourier(),
            "expansion": ll.Expansion(self.order),
            "monte-carlo": ll.MonteCarlo(self.paths, self.seed),
        }
        if self.method not in methods:
            raise InputError(f"--method is {self.method!r}; use one of {', '.join(methods)}.")
        return methods[self.method]


def _checked_prices(model: "ll.LevyLiborModel", product: Any, method: Any) -> dict[str, np.ndarray]:
    """Flat columns: the prices, whether to trust each, and the evidence."""
    if isinstance(method, ll.MonteCarlo):
        columns = vars(ll.estimate(model, product, method))
    else:
        columns = {"price": ll.price(model, product, method)} | vars(ll.diagnose(model, product, method))
    return {name: np.ravel(column) for name, column in columns.items()}


def _warn_of_doubts(output: Output, names: list[str], columns: dict[str, np.ndarray]) -> None:
    from levylibor_jax.engines.diagnosis import CROSSING_LIMIT

    if doubtful := [name for name, reliable in zip(names, columns["reliable"], strict=True) if not reliable]:
        advice = (
            "use more paths"
            if "stderr" in columns
            else "they may be over 1 bp of vol off; check with --method monte-carlo"
        )
        some = ", ".join(doubtful[:6]) + ", ..." * (len(doubtful) > 6)
        output.warn(f"{len(doubtful)} of {len(names)} prices are unreliable ({some}): {advice}.")
    if (crossing := np.max(columns.get("crossing", 0.0))) > CROSSING_LIMIT:
        output.warn(f"A rate crosses -shift with a chance of {crossing:.2%}.")


def _split(texts: list[str] | None) -> list[str]:
    return [part.strip() for text in texts or [] for part in text.split(",")]


def _product_maker(model: Any, kind: str, start: Any, end: Any, backward: bool, fixed_period: str) -> Any:
    """A function from strikes to the product."""
    from levylibor_jax.dates.labels import periods_in, to_years

    if kind not in _PRODUCTS:
        raise InputError(f"--product is {kind!r}; use one of {', '.join(_PRODUCTS)}.")
    if (start is None and kind not in ("cap", "floor")) or (end is None) != kind.endswith("let"):
        needs = (
            "--expiry alone" if kind.endswith("let") else "--end" if kind in ("cap", "floor") else "--expiry and --end"
        )
        raise InputError(f"A {kind} takes {needs}.")
    if kind in ("caplet", "floorlet"):
        return lambda strike: getattr(ll, kind.title())(start, strike, backward=backward)
    if kind in ("cap", "floor"):
        return lambda strike: getattr(ll, kind.title())(end, strike, start=start, backward=backward)
    if backward:
        raise InputError("--backward applies to caps and floors alone; drop it.")
    every = periods_in(to_years("--fixed-period", fixed_period), np.asarray(model.tenor), start, end)
    return lambda strike: ll.Swaption(start, end, strike, payer=kind == "payer", fixed_every=every)


def price(
    output: Output,
    model_file: ModelFile,
    method_options: MethodOptions,
    product: Annotated[str, typer.Option(help=", ".join(_PRODUCTS) + ".")] = "caplet",
    expiry: Annotated[list[str] | None, typer.Option(help="Expiries, or a cap's start, such as 5 or 1Y,18M.")] = None,
    end: Annotated[list[str] | None, typer.Option("--end", "--maturity", help="When a cap or a swap ends.")] = None,
    strike: Annotated[
        list[str] | None, typer.Option(help="Strikes such as 0.03,4%,ATM,ATM+50bp; by default ATM.")
    ] = None,
    backward: Annotated[bool, typer.Option("--backward", help="The rate is compounded in arrears.")] = False,
    fixed_period: Annotated[str, typer.Option(help="How often a swap's fixed leg pays.")] = "1Y",
    as_json: AsJson = False,
) -> None:
    """Price caplets, caps or swaptions for every combination of dates and strikes."""
    from levylibor_jax.dates.labels import to_years
    from levylibor_jax.report import records, tables

    model, method, strikes = ll.load(model_file), method_options.build(), _split(strike) or ["ATM"]
    axes = [
        [to_years(name, text) for text in _split(texts)] or [np.nan]
        for name, texts in (("--expiry", expiry), ("--end", end))
    ]
    starts, ends, which = (grid.ravel() for grid in np.meshgrid(*axes, np.arange(len(strikes)), indexing="ij"))
    make = _product_maker(
        model, product.lower(), starts if expiry else None, ends if end else None, backward, fixed_period
    )
    forward = np.asarray(ll.forward_rate(model, make(0.0)))
    relative = np.array([text.upper().startswith("ATM") for text in strikes])
    offsets = np.array([parse_rate("--strike", text.upper().removeprefix("ATM") or "0") for text in strikes])
    priced = make(offsets[which] + np.where(relative[which], forward, 0.0))
    columns = _checked_prices(model, priced, method)
    vols = 1e4 * np.asarray(ll.implied_vol(model, priced, columns["price"]))
    columns = {
        "expiry": starts,
        "end": ends,
        "strike": np.asarray(priced.strike),
        "forward": forward,
        "price": columns["price"],
        "normal_vol_bp": vols,
    } | columns
    _warn_of_doubts(
        output, [f"{np.fmin(a, b):g}Y {strikes[i]}" for a, b, i in zip(starts, ends, which, strict=True)], columns
    )
    if as_json:
        output.show_json(
            {"product": product.lower(), "method": method_options.method, "prices": records.as_rows(**columns)}
        )
    else:
        output.show(tables.price_table(f"{product.title()} prices per unit notional", columns))


def run_validation(output: Output, model: Any, instruments: Any, method: Any, show: bool) -> "ll.Validation":
    from levylibor_jax.report.tables import validation_table

    with output.working("Simulating") as update:
        check = ll.validate(model, instruments, method, progress=lambda share: update(f"{share:.0%}"))
    if show:
        output.show(validation_table(check))
    if not check.reliable.all():
        output.warn(f"The standard error is in doubt for {np.sum(~check.reliable)} instruments; use more --paths.")
    if (wrong := ~(np.abs(check.errors_bp["Fourier"]) <= 1.5 + 3 * check.stderr_bp) & check.reliable).any():
        output.warn(f"Fourier is over 1.5 bp from the simulation, beyond its noise, for {wrong.sum()} instruments.")
    return check


def validate(
    output: Output,
    model_file: ModelFile,
    quotes: QuoteFiles,
    conventions: Conventions,
    paths: PathCount = 100_000,
    seed: Seed = 0,
    frozen_control: Annotated[bool, typer.Option(help="Without it the simulation owes nothing to Fourier.")] = True,
    plot: Annotated[Path | None, typer.Option(help="Where to draw the errors; by default beside the model.")] = None,
    as_json: AsJson = False,
) -> None:
    """Measure the fast methods against simulation, on a standard grid or on the instruments of quote files."""
    from levylibor_jax.report import plots, records

    model, plot = ll.load(model_file), plot or model_file.with_name(f"{model_file.stem}-validation.png")
    check_outputs([plot], [model_file, *quotes.paths])
    plots.check_plot_path(plot)
    instruments = quotes.read(conventions.reading(output)) if any(quotes.paths) else None
    check = run_validation(
        output, model, instruments, ll.MonteCarlo(paths, seed, frozen_control=frozen_control), not as_json
    )
    plots.save_figure(plots.validation_figure(check), plot)
    output.say(f"Wrote {plot}.")
    if as_json:
        output.show_json(records.validation_record(check))


def risk(
    output: Output,
    model_file: ModelFile,
    trades_file: Annotated[Path, typer.Argument(metavar="TRADES", help="A table of trades.", show_default=False)],
    method_options: MethodOptions,
    conventions: Conventions,
    pillars: Annotated[
        list[str] | None, typer.Option(help="The buckets of the curve delta, such as 1Y,5Y,10Y.")
    ] = None,
    gamma: Annotated[
        bool, typer.Option("--gamma", help="Add gamma and cross-gamma, which cost a delta for each rate.")
    ] = False,
    strike_unit: Annotated[str | None, typer.Option(help="decimal, percent or bp.")] = None,
    trades_sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a .csv or .json file instead of printing.")] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV instead of tables.")] = False,
    as_json: AsJson = False,
) -> None:
    """Value a book of trades, and give its risk by bucket."""
    from levylibor_jax.report import book, records

    check_outputs([out], [model_file, trades_file])
    formats = {
        name for name, wanted in ((".csv", as_csv), (".json", as_json), (out and out.suffix.lower(), out)) if wanted
    }
    if len(formats) > 1 or formats - {".csv", ".json"}:
        raise InputError("Choose one format: --csv, --json, or an --out file that ends in .csv or .json.")
    model, method = ll.load(model_file), method_options.build()
    trades = ll.read_trades(
        trades_file, model, strike_unit=strike_unit, sheet=trades_sheet, **conventions.reading(output)
    )
    with output.working("Valuing"):
        greeks = ll.greeks(model, trades.book, method, pillars=_split(pillars) or None, gamma=gamma)
        parts = [_checked_prices(model, product, method) for product in trades.book.products]
    columns = {name: np.concatenate([part[name] for part in parts])[trades.order] for name in parts[0]}
    _warn_of_doubts(output, list(trades.names), columns)
    values = columns["price"] * np.concatenate(trades.book.notionals)[trades.order]
    summary = book.BookRisk(trades.names, values, columns["reliable"], greeks)
    if not formats:
        output.show(*summary.tables())
        return
    notes = {"readings": output.readings, "warnings": output.warnings}
    text = summary.csv() if formats == {".csv"} else records.json_text(summary.record() | notes) + "\n"
    if out is None:
        print(text, end="")
    else:
        # Without the mark, Excel reads accented names in its own code page.
        write_atomically(out, text if text.isascii() else "\ufeff" + text)
        output.say(f"Wrote {out}.")

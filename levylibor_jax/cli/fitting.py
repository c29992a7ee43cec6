"""The commands that start from market files: calibrate and strip."""

import dataclasses
import importlib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.flag_groups import parse_rate
from levylibor_jax.cli.inputs import Conventions, QuoteFiles
from levylibor_jax.cli.market_files import MarketFiles
from levylibor_jax.cli.pricing import run_validation
from levylibor_jax.cli.runtime import AsJson, Output, PathCount, Seed, check_outputs, check_plot_path
from levylibor_jax.support.atomic import write_together
from levylibor_jax.support.errors import InputError


def _fit_option(text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="The fit", **more)


@dataclasses.dataclass(frozen=True)
class FitOptions:
    form: Annotated[str | None, _fit_option("smile, cube (the default for swaption smiles), plain or lognormal.")] = (
        None
    )
    fix: Annotated[list[str] | None, _fit_option("Hold a parameter, as Y=0.5. Repeatable.")] = None
    bound: Annotated[list[str] | None, _fit_option("Bound a parameter, as shift=0.01:0.03. Repeatable.")] = None
    start: Annotated[Path | None, _fit_option("Start from an earlier fit's model file.")] = None
    smoothing: Annotated[float, _fit_option("Scales the penalty on rough curves.")] = 1.0
    robust: Annotated[bool, _fit_option("Keep outliers from bending the fit.")] = True
    max_distance: Annotated[float, _fit_option("Leave out strikes beyond this many standard deviations.")] = 3.0
    solver: Annotated[str, _fit_option("lm (Levenberg-Marquardt) or lbfgs.")] = "lm"
    max_steps: Annotated[int | None, _fit_option("By default 300, or 10,000 for lbfgs.")] = None
    min_expiry: Annotated[str | None, _fit_option("Leave out options that expire sooner, such as 1Y.")] = None
    max_offset: Annotated[str | None, _fit_option("Leave out strikes farther from the money, such as 200bp.")] = None
    long_horizon: Annotated[
        bool, typer.Option("--long-horizon", help="For scenario sets: set the next two.", rich_help_panel="The fit")
    ] = False
    flat_vol_above: Annotated[str | None, _fit_option("The rate at which vols stop growing, such as 7%.")] = None
    half_life: Annotated[str | None, _fit_option("Of vols after the last quoted expiry, such as 10Y.")] = None

    def chosen(self, output: Output, quotes: "ll.Quotes") -> "ll.Quotes":
        from levylibor_jax.dates.labels import HOLIDAY_DRIFT, length_in_years

        left_out = {}
        if self.min_expiry is not None:
            least = length_in_years("--min-expiry", self.min_expiry) - HOLIDAY_DRIFT
            expiry = np.where(quotes.kind == "cap", quotes.end, quotes.expiry)
            left_out[f"expire before {self.min_expiry}"] = expiry < least
        if self.max_offset is not None:
            if not quotes.relative.all():
                raise InputError("--max-offset needs strikes that are given as offsets; use --max-distance.")
            most = parse_rate("--max-offset", self.max_offset) + 1e-9
            left_out[f"lie over {self.max_offset} from the money"] = np.abs(quotes.strike) > most
        kept = np.ones(len(quotes), bool)
        for reason, rows in left_out.items():
            output.explain(f"Left out, as you said: {np.sum(rows & kept)} quotes that {reason}.")
            kept &= ~rows
        if not kept.any():
            raise InputError("--min-expiry and --max-offset leave no quote; loosen them.")
        return quotes[kept]

    def arguments(self) -> dict[str, Any]:
        if self.solver not in ("lm", "lbfgs"):
            raise InputError(f"--solver is {self.solver!r}; use lm or lbfgs.")
        same = ("form", "smoothing", "robust", "max_distance", "max_steps", "long_horizon", "half_life")
        return {name: getattr(self, name) for name in same} | {
            "fixed": {name: values[0] for name, values in _assignments("--fix", self.fix, 1, "Y=0.5").items()},
            "bounds": _assignments("--bound", self.bound, 2, "shift=0.01:0.03"),
            "flat_vol_above": self.flat_vol_above and parse_rate("--flat-vol-above", self.flat_vol_above),
            "start": self.start and ll.load(self.start),
            "optimizer": importlib.import_module("optax").lbfgs(memory_size=50) if self.solver == "lbfgs" else None,
        }


def _assignments(flag: str, texts: list[str] | None, count: int, example: str) -> dict[str, list[float]]:
    found = {}
    for text in texts or []:
        name, _, numbers = text.partition("=")
        try:
            values = [float(part.removesuffix("%")) / (100 if part.endswith("%") else 1) for part in numbers.split(":")]
        except ValueError:
            values = []
        if len(values) != count:
            raise InputError(f"{flag} is {text!r}; write it as {example}.")
        found[name.strip()] = values
    return found


def _start_of_shocked_fit(
    output: Output,
    market: MarketFiles,
    conventions: Conventions,
    files: QuoteFiles,
    quotes: "ll.Quotes",
    arguments: dict[str, Any],
    shock: str,
) -> "ll.LevyLiborModel":
    """The base fit, since two sets share their noise best if their parameters lie close."""
    if market.discount_curve or market.discount_sheet or market.index_curve:
        raise InputError("--shock moves EIOPA's curve alone; drop the other curves.")
    if (base := arguments["start"]) is None:
        with output.working("Fitting the base"):
            base = ll.calibrate(market.read(output.muted(), conventions, files)[0], quotes, **arguments).model
    # Its level of flat vols would lie too near the higher strikes.
    return base.replace(flat_vol_above=None) if shock == "up" and arguments["long_horizon"] else base


def calibrate(
    output: Output,
    market: MarketFiles,
    quotes: QuoteFiles,
    fit_options: FitOptions,
    conventions: Conventions,
    shock: Annotated[str | None, _fit_option("up or down: shock EIOPA's curve, and hold the quoted vols.")] = None,
    out: Annotated[Path, typer.Option(help="Where to write the model.")] = Path("model.json"),
    plot: Annotated[Path | None, typer.Option(help="Where to draw the smiles; by default beside the model.")] = None,
    no_plot: Annotated[bool, typer.Option("--no-plot", help="Draw no smiles.")] = False,
    report: Annotated[Path | None, typer.Option(help="Also write a self-contained HTML page.")] = None,
    verify: Annotated[bool, typer.Option("--verify", help="End by validating the fit against simulation.")] = False,
    paths: PathCount = 100_000,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Fit a model to cap and swaption vols, and save it."""
    from levylibor_jax.files.saved.fit_file import file_text
    from levylibor_jax.report import records, tables
    from levylibor_jax.runtime.threads import Job

    check_outputs([out], [])
    plot = None if no_plot else plot or out.with_suffix(".png")
    check_outputs([out, plot, report], [*market.paths, *quotes.paths])
    check_outputs([plot, report], [fit_options.start])
    if plot is not None:
        check_plot_path(plot)
    simulation = ll.MonteCarlo(paths, seed)
    arguments = fit_options.arguments()
    today, table = market.read(output, conventions, quotes, shock and shock.lower())
    table = fit_options.chosen(output, table)
    source = market.source_of_curve(output, today)
    if shock is not None:
        arguments["start"] = _start_of_shocked_fit(output, market, conventions, quotes, table, arguments, shock.lower())
    # Matplotlib is slow to import, and the fit leaves Python idle.
    drawing = Job(lambda: (plot or report) and importlib.import_module("matplotlib.figure"))
    with output.working("Fitting") as update:
        fit = ll.calibrate(
            today, table, progress=lambda step, loss: update(f"step {step}, RMSE {loss.rmse_bp:.2f} bp"), **arguments
        )
    files: dict[Path, str | bytes] = {out: file_text(fit, source)}
    drawing.result()
    if plot is not None:
        from levylibor_jax.report import plots

        files[plot] = plots.image_bytes(plots.smile_figure(fit), plot.suffix[1:].lower())
    if not as_json:
        output.show(*tables.parameter_tables(fit), tables.error_table(fit), tables.left_out_table(fit, examples=2))
        print(f"\n{tables.fit_summary(fit)}")
    check = run_validation(output, fit.model, fit.quotes[fit.used], simulation, show=not as_json) if verify else None
    if report is not None:
        from levylibor_jax.report.fit_page import fit_page

        files[report] = fit_page(
            fit, output.provenance(fit.model, [*market.paths, *quotes.paths], seed if verify else None), check
        )
    write_together(files)
    output.say(f"Wrote {', '.join(str(path) for path in (out, plot, report) if path)}.")
    if as_json:
        output.show_json(
            records.fit_record(fit) | {"model": str(out), "validation": check and records.validation_record(check)}
        )


def strip(
    output: Output,
    market: MarketFiles,
    quotes: QuoteFiles,
    conventions: Conventions,
    out: Annotated[Path, typer.Option(help="Where to write the caplet vols, as CSV or as .xlsx.")] = Path(
        "caplets.csv"
    ),
) -> None:
    """Strip normal caplet vols from flat cap vols."""
    from levylibor_jax.report.listings import Listing
    from levylibor_jax.report.records import as_rows

    check_outputs([out], [*market.paths, *quotes.paths])
    caplets = ll.strip_caplets(*market.read(output, conventions, quotes))
    columns = {
        "caplet_expiry": caplets.expiry,
        "strike": caplets.strike,
        "vol": caplets.vol,
        "vol_type": caplets.vol_type,
    }
    listing = Listing("caplets", as_rows(**{name: column.tolist() for name, column in columns.items()}))
    output.write_results(listing, ".xlsx" if out.suffix.lower() == ".xlsx" else ".csv", out)

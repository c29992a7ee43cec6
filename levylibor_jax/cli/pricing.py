"""The commands that price with a saved model: price and validate."""

import dataclasses
import functools
import itertools
import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.inputs import Conventions, QuoteFiles, parse_rate
from levylibor_jax.cli.runtime import AsJson, Output, PathCount, Seed, check_outputs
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


class SavedModel:
    def __init__(self, path: Path) -> None:
        from levylibor_jax.files import documents, fit_file, model_file

        document = documents.read_document(path)
        self.model, self.coverage = model_file.model_in(document, path), fit_file.coverage_in(document, path)
        self.fit = functools.partial(fit_file.fit_in, document, self.model, path)

    def checked_prices(
        self, output: Output, products: Any, method: Any, names: list[str], order: Any
    ) -> dict[str, np.ndarray]:
        """Flat columns: the prices, whether to trust each, and the evidence. Any doubt is also a warning."""
        parts = [self._columns(product, method) for product in products]
        blank = [np.zeros(part["price"].size, bool) for part in parts]
        columns = {
            name: np.concatenate([part.get(name, none) for part, none in zip(parts, blank, strict=True)])[order]
            for name in dict.fromkeys(name for part in parts for name in part)
        }
        _warn_of_doubts(output, names, columns)
        for cause in [name for name in columns if " " in name]:
            if resting := [name for name, rests in zip(names, columns.pop(cause), strict=True) if rests]:
                output.warn(f"{len(resting)} of {len(names)} prices ({_some(resting)}) rest on {cause}.")
        return columns

    def _columns(self, product: Any, method: Any) -> dict[str, np.ndarray]:
        from levylibor_jax.calibration.coverage import beyond_the_quotes
        from levylibor_jax.engines.checks import check_resolved
        from levylibor_jax.engines.diagnosis import checked_values
        from levylibor_jax.products.product import options_of
        from levylibor_jax.products.swaps import as_list

        options = as_list(options_of(product, self.model))
        if isinstance(method, ll.MonteCarlo):
            columns = vars(ll.estimate(self.model, product, method))
        else:
            prices, diagnosis = checked_values(self.model, options, method, 1.0)
            check_resolved(prices, "Fourier", "widen the density")
            columns = {"price": prices} | vars(diagnosis)
        unquoted = {} if self.coverage is None else beyond_the_quotes(self.coverage, self.model, options)
        return {
            name: np.ravel(np.asarray(column))[: math.prod(product.shape)]
            for name, column in (columns | unquoted).items()
        }


def _some(names: list[str]) -> str:
    return ", ".join(names[:6]) + ", ..." * (len(names) > 6)


def _warn_of_doubts(output: Output, names: list[str], columns: dict[str, np.ndarray]) -> None:
    from levylibor_jax.engines.diagnosis import CROSSING_LIMIT

    if doubtful := [name for name, reliable in zip(names, columns["reliable"], strict=True) if not reliable]:
        advice = (
            "use more paths"
            if "stderr" in columns
            else "they may be over 1 bp of vol off; check with --method monte-carlo"
        )
        output.warn(f"{len(doubtful)} of {len(names)} prices are unreliable ({_some(doubtful)}): {advice}.")
    if (crossing := np.max(columns.get("crossing", 0.0))) > CROSSING_LIMIT:
        output.warn(f"A rate crosses -shift with a chance of {crossing:.2%}.")


def split(texts: list[str] | None) -> list[str]:
    return [part.strip() for text in texts or [] for part in text.split(",")]


def _product_maker(model: Any, kind: str, start: Any, end: Any, backward: bool, terms: dict[str, Any]) -> Any:
    """A function from strikes to the product."""
    from levylibor_jax.dates.labels import length_in_years
    from levylibor_jax.products.conventions import periods_of_grid

    if kind not in _PRODUCTS:
        raise InputError(f"--product is {kind!r}; use one of {', '.join(_PRODUCTS)}.")
    if (start is None and kind not in ("cap", "floor")) or (end is None) != kind.endswith("let"):
        needs = (
            "--expiry alone" if kind.endswith("let") else "--end" if kind in ("cap", "floor") else "--expiry and --end"
        )
        raise InputError(f"A {kind} takes {needs}.")
    fixed_period = terms.pop("fixed_period")
    if kind in ("caplet", "floorlet"):
        return lambda strike: getattr(ll, kind.title())(start, strike, backward=backward or None, **terms)
    if kind in ("cap", "floor"):
        return lambda strike: getattr(ll, kind.title())(end, strike, start=start, backward=backward or None, **terms)
    if backward:
        raise InputError("--backward applies to caps and floors alone; drop it.")
    terms["fixed_period"] = fixed_period
    if model.index is None:
        tenor = np.asarray(model.tenor)
        length = length_in_years("--fixed-period", fixed_period or max(1.0, np.diff(tenor).min()))
        every = periods_of_grid(tenor, start, end, length) * (terms["period"] is None)
        terms |= {"fixed_every": every, "fixed_period": None} if every.all() else {"fixed_period": length}
    return lambda strike: ll.Swaption(start, end, strike, payer=kind == "payer", **terms)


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
    valuation_date: Annotated[str | None, typer.Option(help="Today, for dates, if the model does not know it.")] = None,
    as_json: AsJson = False,
) -> None:
    """Price caplets, caps or swaptions for every combination of dates and strikes."""
    from levylibor_jax.dates.labels import as_date, label_parts, one_valuation_date, valuation_day
    from levylibor_jax.report import records, tables

    saved, method, strikes = SavedModel(model_file), method_options.build(), split(strike) or ["ATM"]
    model, axes = saved.model, (split(expiry) or [""], split(end) or [""], range(len(strikes)))
    today = one_valuation_date(model.valuation_date, valuation_day(valuation_date), "the model")
    *texts, positions = zip(*itertools.product(*axes), strict=True)
    starts, ends = (_years(model, name, own, today) for name, own in zip(("--expiry", "--end"), texts, strict=True))
    # On an index, labels and dates follow its conventions, and so do years that are whole months.
    given: list[Any] = [starts, ends]
    if model.index is not None:
        dated = [
            [
                text if label_parts(text) or as_date(text) else _as_label(time)
                for text, time in zip(own, times, strict=True)
            ]
            for own, times in zip(texts, given, strict=True)
        ]
        given = given if any(None in own for own, wanted in zip(dated, (expiry, end), strict=True) if wanted) else dated
    terms, which = {"fixed_period": fixed_period, "period": period}, np.array(positions)
    make = _product_maker(
        model, product.lower(), given[0] if expiry else None, given[1] if end else None, backward, terms
    )
    forward = np.asarray(ll.forward_rate(model, make(0.0)))
    relative = np.array([text.upper().startswith("ATM") for text in strikes])
    offsets = np.array([parse_rate("--strike", text.upper().removeprefix("ATM") or "0") for text in strikes])
    priced = make(offsets[which] + np.where(relative[which], forward, 0.0))
    names = [f"{first or last} {strikes[i]}" for first, last, i in zip(*texts, which, strict=True)]
    columns = saved.checked_prices(output, [priced], method, names, slice(None))
    vols = 1e4 * np.asarray(ll.implied_vol(model, priced, columns["price"]))
    columns = {
        "expiry": starts,
        "end": ends,
        "strike": np.asarray(priced.strike),
        "forward": forward,
        "price": columns["price"],
        "normal_vol_bp": vols,
    } | columns
    if as_json:
        output.show_json(
            {"product": product.lower(), "method": method_options.method, "prices": records.as_rows(**columns)}
        )
    else:
        output.show(
            tables.price_table(
                f"{product.title()} prices per unit notional", columns | {"expiry": texts[0], "end": texts[1]}
            )
        )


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
    instruments = quotes.read(output, conventions, model) if any(quotes.paths) else None
    check = run_validation(
        output, model, instruments, ll.MonteCarlo(paths, seed, frozen_control=frozen_control), not as_json
    )
    plots.save_figure(plots.validation_figure(check), plot)
    output.say(f"Wrote {plot}.")
    if as_json:
        output.show_json(records.validation_record(check))

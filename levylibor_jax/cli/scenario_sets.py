"""The commands for scenario sets: scenarios and validate-scenarios."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.flag_groups import parse_rate
from levylibor_jax.cli.pricing import ModelFile, split
from levylibor_jax.cli.runtime import AsJson, Output, Seed, check_outputs
from levylibor_jax.support.atomic import write_together
from levylibor_jax.support.errors import InputError

ValidationPage = Annotated[
    Path | None, typer.Option(help="The validation's page, with its CSV beside it; by default beside the set.")
]


def _index_option(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Total-return indices", show_default=False)


@dataclasses.dataclass(frozen=True)
class IndexOptions:
    equity_vol: Annotated[str | None, _index_option("The vol of an equity index, such as 20%.")] = None
    equity_correlation: Annotated[float | None, _index_option("With the 10-year rate; by default 0.")] = None
    property_vol: Annotated[str | None, _index_option("The same for property.")] = None
    property_correlation: Annotated[float | None, _index_option("With the 10-year rate; by default 0.")] = None
    index_correlation: Annotated[float | None, _index_option("Of equity with property.")] = None

    def arguments(self) -> dict[str, Any]:
        found: dict[str, Any] = {"index_correlation": self.index_correlation}
        for name in ("equity", "property"):
            vol, correlation = getattr(self, f"{name}_vol"), getattr(self, f"{name}_correlation")
            if vol is not None:
                found[name] = ll.TotalReturn(parse_rate(f"--{name}-vol", vol), correlation or 0.0)
            elif correlation is not None:
                raise InputError(f"--{name}-correlation needs --{name}-vol; add it.")
        return found


def _maturities(texts: list[str] | None) -> list[float] | None:
    """1Y:40Y is every year from the one to the other."""
    from levylibor_jax.dates.labels import length_in_years

    found: list[float] = []
    for text in split(texts):
        first, *last = (length_in_years("--maturities", part) for part in text.split(":", 1))
        if last and not (last[0] >= first and float(last[0] - first).is_integer()):
            raise InputError(f"--maturities has {text!r}; a range takes whole years upwards, as 1Y:40Y.")
        found += np.arange(first, max([first, *last]) + 0.5).tolist()
    return found or None


def _validation_files(scenario_file: Path, page: Path | None) -> list[Path]:
    page = page or scenario_file.with_name(f"{scenario_file.stem}-validation.html")
    return [page, page.with_suffix(".csv")]


def _dynamics(model: "ll.LevyLiborModel") -> str:
    from levylibor_jax.model.loadings import fade_of

    level = model.flat_vol_above
    fade = fade_of(model.loadings)
    growth = "Vols grow with the rates" if level is None else f"Vols stop growing at a rate of {100 * float(level):g}%"
    return f"{growth}, and {f'halve every {fade[1]:g} years after year {fade[0]:g}' if fade else 'do not fade'}."


def _index_settings(settings: dict[str, Any], names: list[str]) -> dict[str, str]:
    def described(index: "ll.TotalReturn | None") -> str:
        return (
            "not stated"
            if index is None
            else f"vol {100 * index.vol:g}%, correlation {index.correlation:g} with the 10Y rate"
        )

    found = {name.capitalize(): described(settings.get(name)) for name in ("equity", "property") if name in names}
    between = settings["index_correlation"]
    return found if between is None else found | {"Equity with property": f"correlation {between:g}"}


def _validate(
    output: Output,
    saved: Any,
    scenario_file: Path,
    settings: dict[str, Any],
    seed: Any,
    files: list[Path],
    as_json: bool,
) -> None:
    from levylibor_jax.report.scenario_page import scenario_page
    from levylibor_jax.report.scenarios import ScenarioReport

    output.repeats_warnings = not as_json
    with output.working("Validating"):
        found = ll.validate_scenarios(saved.fit() if saved.coverage else saved.model, scenario_file, **settings)
    report = ScenarioReport(found)
    output.explain(f"Every figure is computed from {scenario_file.name}, with plain means.")
    for text in report.warnings:
        output.warn(text)
    about = {"Curve": saved.curve_source.get("account", "not recorded in the model file")}
    about |= {"Valuation date": saved.curve_source["date"]} if "date" in saved.curve_source else {}
    about |= _index_settings(settings, list(found.indices.get("name", [])))
    page = scenario_page(report, output.provenance(saved.model, [saved.path, scenario_file], seed, **about))
    write_together(dict(zip(files, (page, report.csv()), strict=True)))
    output.say(f"Wrote {', '.join(map(str, files))}.")
    if as_json:
        output.show_json(report.record())
    else:
        output.show(report.overview())
        output.show_lines("", *filter(None, (report.verdict, report.swaption_limit)))


def scenarios(
    output: Output,
    model_file: ModelFile,
    index_options: IndexOptions,
    horizon: Annotated[str, typer.Option(help="The last time, such as 60Y.", show_default=False)],
    step: Annotated[str, typer.Option(help="Between the times: 1Y, 3M or 1M.")] = "1Y",
    maturities: Annotated[
        list[str] | None, typer.Option(help="Such as 1Y,5Y,40Y, or 1Y:40Y for each year. By default up to 40Y.")
    ] = None,
    spot_rates: Annotated[bool, typer.Option("--spot-rates", help="Write spot rates, and not bond prices.")] = False,
    flat_vol_above: Annotated[
        str | None, typer.Option(help="The rate at which vols stop growing, in place of the model's own.")
    ] = None,
    paths: Annotated[int, typer.Option("--paths", "--trials", help="How many trials.")] = 5000,
    seed: Seed = 0,
    out: Annotated[Path, typer.Option(help="A .csv or .parquet file.")] = Path("scenarios.csv"),
    validation: Annotated[bool, typer.Option(help="Validate the file, and write a page and a CSV of that.")] = True,
    report: ValidationPage = None,
    as_json: AsJson = False,
) -> None:
    """Write equally weighted trials of the deflator, the cash account and the curve, and validate them."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.risk.scenario_checks import check_fan_size

    if not validation and (report or as_json):
        raise InputError("--report and --json give the validation; drop them, or --no-validation.")
    check_outputs([out], [])
    files = _validation_files(out, report) if validation else []
    check_outputs([out, *files], [model_file])
    saved = SavedModel(model_file)
    model = saved.model
    if flat_vol_above is not None:
        model = model.replace(flat_vol_above=parse_rate("--flat-vol-above", flat_vol_above))
    terms = {"step": step, "maturities": _maturities(maturities), **index_options.arguments()}
    found = ll.scenarios(model, horizon, ll.MonteCarlo(paths, seed), **terms)
    if validation:
        check_fan_size(paths, found.times.size)
    output.explain(f"{paths:,} trials from {model_file.name}, with the seed {seed}. {_dynamics(model)}")
    with output.working("Writing"):
        ll.write_scenarios(found, out, spot_rates=spot_rates)
    output.say(f"Wrote {out}.")
    if validation:
        _validate(output, saved, out, index_options.arguments(), seed, files, as_json)


def validate_scenarios(
    output: Output,
    model_file: ModelFile,
    scenario_file: Annotated[Path, typer.Argument(metavar="SET", help="A scenario set.", show_default=False)],
    index_options: IndexOptions,
    report: ValidationPage = None,
    as_json: AsJson = False,
) -> None:
    """Test a written scenario set against its model, as the scenarios command does."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.files.saved.scenario_files import is_parquet

    is_parquet(scenario_file)
    files = _validation_files(scenario_file, report)
    check_outputs([*files], [model_file, scenario_file])
    saved = SavedModel(model_file)
    output.explain(f"The model is {model_file.name}. {_dynamics(saved.model)}")
    _validate(output, saved, scenario_file, index_options.arguments(), "not stated", files, as_json)

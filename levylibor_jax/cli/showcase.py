"""The commands that need no input: demo and paper."""

import functools
import importlib.resources
from pathlib import Path
from typing import Annotated

import typer

import levylibor_jax as ll
from levylibor_jax.cli.fitting import calibrate
from levylibor_jax.cli.flag_groups import called_with
from levylibor_jax.cli.hedging import risk
from levylibor_jax.cli.runtime import AsJson, Output, PathCount, Seed, check_plot_path
from levylibor_jax.runtime.progress import progress_bar
from levylibor_jax.support.atomic import write_atomically
from levylibor_jax.support.errors import InputError

_DEMO_DATE = "2025-03-14"
Folder = Annotated[Path, typer.Option(help="The folder to write to.")]


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}; choose another with --out.") from None


def demo(output: Output, out: Folder = Path("levylibor-demo"), as_json: AsJson = False) -> None:
    """Fit a bundled synthetic cap surface, mark and hedge a small book, and write the files and two pages."""
    _make(out)
    for example in importlib.resources.files(__package__).joinpath("examples").iterdir():
        # A copy that the user has edited is theirs, and is what gets fitted.
        if not (out / example.name).exists():
            write_atomically(out / example.name, example.read_bytes())
    model = out / "model.json"
    run = functools.partial(called_with, output=output, valuation_date=_DEMO_DATE)
    market = {"curve": out / "synthetic-swap-rates.csv", "caps": out / "synthetic-caps.csv", "max_maturity": "10Y"}
    run(calibrate, **market, index="EUR-EURIBOR-6M", out=model, report=out / "fit.html", as_json=as_json)
    book = {"model_file": model, "trades_file": out / "synthetic-book.csv", "fixings": out / "synthetic-fixings.csv"}
    # Standard output holds one JSON document, so the book's goes to a file.
    run(risk, **book, report=out / "risk.html", out=out / "risk.json" if as_json else None)


def paper(
    output: Output,
    out: Folder = Path("levylibor-paper"),
    paths: PathCount = 1_000_000,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Reproduce the paper's Table 1 and its four smiles."""
    from levylibor_jax.report import paper, plots

    method = ll.MonteCarlo(paths, seed)
    plot = out / "smiles.png"
    _make(out)
    check_plot_path(plot)
    with output.working("Pricing the four cases"), progress_bar("Simulating") as report:
        cases = paper.run_cases(method, report)
    plots.save_figure(paper.smiles(cases), plot)
    output.say(f"Wrote {plot}.")
    if as_json:
        output.show_json({"paths": paths, "table_1": paper.at_the_money(cases)})
    else:
        output.show(paper.table_one(cases, paths))

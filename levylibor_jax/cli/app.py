"""The entry point. Nothing here imports JAX until a command runs."""

import gc
import importlib.metadata
import sys
from typing import Annotated

import typer

from levylibor_jax.cli import exposures, fitting, hedging, pricing, scenario_sets, showcase, term_sheets, what_if
from levylibor_jax.cli.runtime import as_command

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(importlib.metadata.version("levylibor-jax"))
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Calibrate the Lévy Libor market model, and price and hedge interest-rate options with it."""


for function in (
    showcase.demo,
    fitting.calibrate,
    pricing.price,
    pricing.validate,
    hedging.risk,
    hedging.pnl,
    what_if.stress,
    what_if.var,
    what_if.hedge,
    exposures.exposure,
    scenario_sets.scenarios,
    scenario_sets.validate_scenarios,
    term_sheets.flows,
    term_sheets.bonds,
    fitting.strip,
    showcase.paper,
):
    app.command()(as_command(function))


def main() -> None:
    gc.set_threshold(1_000_000)  # importing and tracing make many objects and few cycles
    sys.setswitchinterval(0.0005)  # threads that compile or import must not keep the others waiting
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        app()
    finally:
        gc.freeze()  # or Python would spend half a second collecting on its way out

"""The entry point. Nothing here imports JAX until a command runs."""

import gc
import importlib.metadata
import sys
from typing import Annotated

import typer

from levylibor_jax.cli import fitting, hedging, pricing, showcase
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
    """Calibrate the Lévy Libor market model, and price and hedge caps and swaptions with it."""


for function in (
    showcase.demo,
    fitting.calibrate,
    pricing.price,
    pricing.validate,
    hedging.risk,
    fitting.strip,
    showcase.paper,
):
    app.command()(as_command(function))


def main() -> None:
    gc.set_threshold(100_000)  # tracing makes many objects and few cycles
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    app()

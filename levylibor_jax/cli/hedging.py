"""The command that values a book and gives its risk."""

import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.inputs import Conventions
from levylibor_jax.cli.pricing import MethodOptions, ModelFile, SavedModel, split
from levylibor_jax.cli.runtime import AsJson, Output, check_outputs
from levylibor_jax.support.atomic import write_atomically
from levylibor_jax.support.errors import InputError


def risk(
    output: Output,
    model_file: ModelFile,
    trades_file: Annotated[Path, typer.Argument(metavar="TRADES", help="A table of trades.", show_default=False)],
    method_options: MethodOptions,
    conventions: Conventions,
    fixings: Annotated[Path | None, typer.Option(help="Past fixings, for trades that have begun.")] = None,
    pillars: Annotated[
        list[str] | None, typer.Option(help="The buckets of the curve delta, such as 1Y,5Y,10Y.")
    ] = None,
    gamma: Annotated[
        bool, typer.Option("--gamma", help="Add gamma and cross-gamma, which cost a delta for each rate.")
    ] = False,
    quote_vega: Annotated[bool, typer.Option(help="Vega by market quote, if the model file holds its fit.")] = True,
    strike_unit: Annotated[str | None, typer.Option(help="decimal, percent or bp.")] = None,
    fixings_unit: Annotated[str | None, typer.Option(help="decimal, percent or bp.")] = None,
    trades_sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    fixings_sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a .csv or .json file instead of printing.")] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV instead of tables.")] = False,
    as_json: AsJson = False,
) -> None:
    """Value a book of trades, and give its risk by bucket and by market quote."""
    from levylibor_jax.report import book, records

    check_outputs([out], [model_file, trades_file, fixings])
    formats = {
        name for name, wanted in ((".csv", as_csv), (".json", as_json), (out and out.suffix.lower(), out)) if wanted
    }
    if len(formats) > 1 or formats - {".csv", ".json"}:
        raise InputError("Choose one format: --csv, --json, or an --out file that ends in .csv or .json.")
    saved, method = SavedModel(model_file), method_options.build()
    past: dict[str, Any] = {"fixings": fixings, "fixings_unit": fixings_unit, "fixings_sheet": fixings_sheet}
    reading: Any = conventions.reading(output, "trades") | past | {"fixings_columns": conventions.columns("fixings")}
    trades = ll.read_trades(trades_file, saved.model, strike_unit=strike_unit, sheet=trades_sheet, **reading)
    with output.working("Valuing"):
        greeks = ll.greeks(saved.model, trades.book, method, pillars=split(pillars) or None, gamma=gamma)
        columns = saved.checked_prices(output, trades.book.products, method, list(trades.names), trades.order)
    by_quote = None
    if quote_vega and saved.coverage is not None:
        with output.working("Differentiating the fit"):
            by_quote = ll.quote_vega(
                saved.fit(), trades.book, ll.Fourier() if isinstance(method, ll.MonteCarlo) else method
            )
    values = columns["price"] * np.concatenate(trades.book.notionals)[trades.order]
    summary = book.BookRisk(trades.names, values, columns["reliable"], greeks, by_quote)
    if not formats:
        output.show(*summary.tables())
        return
    text = summary.csv() if formats == {".csv"} else records.json_text(summary.record() | output.notes()) + "\n"
    if out is None:
        # As bytes, since Windows would add a second CR to each row.
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode(errors="replace"))
    else:
        # Without the mark, Excel reads accented names in its own code page.
        write_atomically(out, text if text.isascii() else "\ufeff" + text)
        output.say(f"Wrote {out}.")

"""The command that values a book and gives its risk."""

import functools
import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.inputs import Conventions, TradeOptions
from levylibor_jax.cli.pricing import MethodOptions, ModelFile, split
from levylibor_jax.cli.runtime import AsJson, Output, check_outputs
from levylibor_jax.support.atomic import write_atomically
from levylibor_jax.support.errors import InputError


def risk(
    output: Output,
    model_file: ModelFile,
    trades_file: Annotated[Path, typer.Argument(metavar="TRADES", help="A table of trades.", show_default=False)],
    method_options: MethodOptions,
    conventions: Conventions,
    trade_options: TradeOptions,
    pillars: Annotated[
        list[str] | None, typer.Option(help="The buckets of the curve delta, such as 1Y,5Y,10Y.")
    ] = None,
    gamma: Annotated[
        bool, typer.Option("--gamma", help="Add gamma and cross-gamma, which cost a delta for each rate.")
    ] = False,
    quote_vega: Annotated[bool, typer.Option(help="Vega by market quote, if the model file holds its fit.")] = True,
    strike_unit: Annotated[str | None, typer.Option(help="decimal, percent or bp.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a .csv or .json file instead of printing.")] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV instead of tables.")] = False,
    as_json: AsJson = False,
) -> None:
    """Value a book of trades, and give its risk by bucket and by market quote."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.engines.pricing import needs_simulation
    from levylibor_jax.report import book, records
    from levylibor_jax.risk import curve_risk, moves, quote_risk, sensitivities

    check_outputs([out], [model_file, trades_file, trade_options.fixings])
    formats = {
        name for name, wanted in ((".csv", as_csv), (".json", as_json), (out and out.suffix.lower(), out)) if wanted
    }
    if len(formats) > 1 or formats - {".csv", ".json"}:
        raise InputError("Choose one format: --csv, --json, or an --out file that ends in .csv or .json.")
    saved, method, simulation = SavedModel(model_file), method_options.build(), method_options.simulation()
    model, trades = saved.model, trade_options.read(output, conventions, trades_file, saved.model, strike_unit)
    sensitivities.check_gamma(gamma, trades.book, method)
    fit = saved.fit() if quote_vega and saved.coverage is not None else None
    with output.working("Valuing"):
        if fit is not None:
            quote_risk.prepare_quote_vega(fit)
        buckets = curve_risk.pillar_curve(model, split(pillars) or None)
        meanwhile = functools.partial(saved.prepare_prices, trades.book.products, method)
        slopes = moves.slopes_of(model, trades.book, method, simulation, buckets, meanwhile)
        greeks = sensitivities.greeks_from(model, trades.book, method, slopes, buckets, gamma)
        columns = saved.checked_prices(
            output, trades.book.products, method, simulation, list(trades.names), trades.order
        )
    by_quote = None
    if fit is not None:
        with output.working("Differentiating the fit"):
            # A simulation's noise is far above what tightening would gain, so its slopes serve again.
            fast = ll.Fourier() if isinstance(method, ll.MonteCarlo) else method
            point = quote_risk.tight_point(fit, not any(needs_simulation(x, fast) for x in trades.book.products))
            if (moved := quote_risk.with_dynamics_at(fit, point.x)) is not model or fast is not method:
                slopes = moves.slopes_of(moved, trades.book, fast, simulation, buckets)
            by_quote = quote_risk.quote_vega_at(fit, point, slopes)
    notionals = np.concatenate(trades.book.notionals)[trades.order]
    summary = book.BookRisk(
        trades.names,
        notionals * columns["price"],
        columns["reliable"],
        greeks,
        by_quote,
        book.details_of(columns, notionals),
    )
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

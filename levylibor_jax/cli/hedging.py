"""The command that values a book and gives its risk."""

import functools
from typing import Annotated

import numpy as np
import typer

import levylibor_jax as ll
from levylibor_jax.cli.inputs import Conventions, StrikeUnit, TradeOptions, TradesFile
from levylibor_jax.cli.pricing import MethodOptions, ModelFile, split
from levylibor_jax.cli.runtime import AsCsv, AsJson, OutFile, Output, check_outputs, output_format


def risk(
    output: Output,
    model_file: ModelFile,
    trades_file: TradesFile,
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
    strike_unit: StrikeUnit = None,
    out: OutFile = None,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """Value a book of trades, and give its risk by bucket and by market quote."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.report import book, records
    from levylibor_jax.risk import curve_risk, moves, quote_risk, sensitivities
    from levylibor_jax.valuation.pricing import needs_simulation

    check_outputs([out], [model_file, trades_file, trade_options.fixings])
    form = output_format(out, as_csv, as_json)
    saved = SavedModel(model_file)
    method = method_options.build()
    simulation = method_options.simulation()
    model = saved.model
    trades = trade_options.read(output, conventions, trades_file, saved.model, strike_unit)
    holdings = moves.holdings_of(model, trades.book)
    claims = [own.claim for own in holdings]
    sensitivities.check_gamma(gamma, holdings, method)
    fit = saved.fit() if quote_vega and saved.coverage is not None else None
    with output.working("Valuing"):
        if fit is not None:
            quote_risk.prepare_quote_vega(fit)
        buckets = curve_risk.pillar_curve(model, split(pillars) or None)
        meanwhile = functools.partial(saved.prepare_prices, claims, method)
        slopes = moves.slopes_of(model, holdings, method, simulation, buckets, meanwhile)
        greeks = sensitivities.greeks_from(model, holdings, method, slopes, buckets, gamma)
        columns = saved.checked_prices(output, claims, method, simulation, list(trades.names), trades.order)
    by_quote = None
    if fit is not None:
        with output.working("Differentiating the fit"):
            # A simulation's noise is far above what tightening would gain, so its slopes serve again.
            fast = ll.Fourier() if isinstance(method, ll.MonteCarlo) else method
            point = quote_risk.tight_point(fit, not any(needs_simulation(x, fast) for x in claims))
            if (moved := quote_risk.with_dynamics_at(fit, point.x)) is not model or fast is not method:
                slopes = moves.slopes_of(moved, holdings, fast, simulation, buckets)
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
    if form is None:
        output.show(*summary.tables())
    else:
        output.write(
            summary.csv() if form == ".csv" else records.json_text(summary.record() | output.notes()) + "\n", out
        )

"""The commands that mark a book: risk and pnl."""

from pathlib import Path
from typing import Annotated

import typer

from levylibor_jax.cli.book_files import BookFiles, Results
from levylibor_jax.cli.inputs import Conventions, TradeOptions, TradesFile, settled
from levylibor_jax.cli.pricing import MethodOptions, SimulationOptions, split
from levylibor_jax.cli.runtime import Everything, Output


def risk(
    output: Output,
    files: BookFiles,
    method_options: MethodOptions,
    conventions: Conventions,
    trade_options: TradeOptions,
    results: Results,
    pillars: Annotated[
        list[str] | None, typer.Option(help="The buckets of the curve delta, such as 1Y,5Y,10Y.")
    ] = None,
    gamma: Annotated[
        bool, typer.Option("--gamma", help="Add the gamma by pillar; with --all, by forwards too.")
    ] = False,
    quote_vega: Annotated[bool, typer.Option(help="Add the vega through a refit, which is not for hedging.")] = False,
    everything: Everything = False,
) -> None:
    """Mark a book of trades to the quotes, and give its delta, vega and theta."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.cli.risk_run import RiskRun
    from levylibor_jax.report.book import BookRisk
    from levylibor_jax.report.book_pages import risk_page
    from levylibor_jax.report.risk_summary import RiskSummary

    inputs = [files.model_file, files.trades_file, trade_options.fixings]
    form = results.form(output, inputs)
    saved = SavedModel(files.model_file)
    method = method_options.build()
    trades = trade_options.read(output, conventions, files.trades_file, saved.model)
    trades = settled(output, trades, saved.quoted if saved.coverage else saved.model, method_options.simulation())
    run = RiskRun(saved, trades, method, method_options.simulation(), split(pillars) or None, gamma)
    in_full = everything or form is not None or quote_vega
    fit = saved.fit() if quote_vega and saved.coverage is not None else None
    with output.working("Valuing"):
        values = run.values(output)
        summary = RiskSummary(values, values.marks.greeks if values.marks else run.model_greeks, bool(pillars))
        greeks = run.model_greeks if in_full else None
    by_quote = None
    if fit is not None:
        with output.working("Differentiating the fit"):
            by_quote = run.quote_vega(fit)
    if form is None:
        output.show(*summary.tables())
        output.show_lines("", f"Theta: {summary.theta} a day." + " For every table, add --all." * (not in_full))
    if greeks is not None and form is None:
        output.show(*BookRisk(values, greeks, by_quote).tables(summary.rounding))
    elif greeks is not None and form is not None:
        output.write_results(BookRisk(values, greeks, by_quote), form, results.out)
    if results.report is not None:
        output.write_page(
            risk_page(summary, output.provenance(saved.model, inputs, method_options.seed)), results.report
        )


def pnl(
    output: Output,
    before: Annotated[Path, typer.Argument(help="The first day's model file, with its fit.", show_default=False)],
    after: Annotated[Path, typer.Argument(help="The second day's.", show_default=False)],
    trades_file: TradesFile,
    conventions: Conventions,
    trade_options: TradeOptions,
    results: Results,
    simulation_options: SimulationOptions,
    everything: Everything = False,
) -> None:
    """Explain the change in each trade's mark between two saved fits. The trades are as they stood on the first day."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.report.book_pages import pnl_page
    from levylibor_jax.report.pnl import PnlReport
    from levylibor_jax.risk.pnl import explained, years_between

    inputs = [before, after, trades_file, trade_options.fixings]
    form = results.form(output, inputs)
    simulation = simulation_options.simulation()
    first, second = (SavedModel(path).quoted for path in (before, after))
    is_dated = years_between(first.model, second.model) > 0
    until = second.model.valuation_date
    trades = trade_options.read(output, conventions, trades_file, first.model, until=until)
    trades = settled(output, trades, first, simulation)
    with output.working("Valuing"):
        found = explained(first, second, trades.book, simulation, [trades.names[row] for row in trades.order.argsort()])
    period = f" from {first.model.valuation_date} to {second.model.valuation_date}" * is_dated
    report = PnlReport(trades.names, trades.order, found, period)
    if form is None:
        output.show(*report.tables(everything))
        output.show_lines("", report.headline)
    else:
        output.write_results(report, form, results.out)
    if results.report is not None:
        output.write_page(
            pnl_page(report, output.provenance(second.model, inputs, simulation_options.seed)), results.report
        )

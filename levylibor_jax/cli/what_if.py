"""The commands that ask what if: stress, var and hedge."""

import dataclasses
import itertools
from pathlib import Path
from typing import Annotated, Any

import typer

import levylibor_jax as ll
from levylibor_jax.cli.book_files import BookFiles, Results
from levylibor_jax.cli.flag_groups import Keywords, flags_of, parse_rate
from levylibor_jax.cli.inputs import Conventions, TradeOptions, option_in, parse_share, settled
from levylibor_jax.cli.pricing import SimulationOptions, split
from levylibor_jax.cli.runtime import (
    Everything,
    Output,
    Seed,
)
from levylibor_jax.files.settings import HistorySettings, ShockSettings
from levylibor_jax.support.errors import InputError

_HISTORY = "The history"
ShockPaths = Annotated[int, typer.Option(help="Simulated paths, the same under each shock.")]


def _opened(
    output: Output, files: BookFiles, conventions: Conventions, options: TradeOptions, simulation: Any
) -> tuple[Any, "ll.Trades", list[str]]:
    """The fit, its trades, and their names in the order of the book."""
    from levylibor_jax.cli.checking import SavedModel

    saved = SavedModel(files.model_file)
    fit = saved.quoted
    trades = options.read(output, conventions, files.trades_file, fit.model)
    trades = settled(output, trades, fit, simulation)
    callables = [
        name
        for place, product in enumerate(trades.book.products)
        if product._is_callable
        for name in trades._names_in(place)
    ]
    saved.warn_of_unfixed_correlation(output, callables)
    return fit, trades, [trades.names[row] for row in trades.order.argsort()]


def _moves(flag: str, texts: list[str] | None) -> list[Any]:
    """Each text is one move by time, or a list of flat ones."""
    found: list[Any] = []
    for text in texts or ["0"]:
        parts = [part.rpartition(":") for part in split([text])]
        moves = [parse_rate(flag, move) for _, _, move in parts]
        times = [time for time, _, _ in parts]
        if any(times) and len(set(filter(None, times))) < len(times):
            raise InputError(f"{flag} is {text!r}; give each move its own time, as 2Y:-25bp,10Y:25bp.")
        found += [dict(zip(times, moves, strict=True))] if any(times) else moves
    return found


def stress(
    output: Output,
    files: BookFiles,
    conventions: Conventions,
    trade_options: TradeOptions,
    results: Results,
    of_shocks: Annotated[Keywords, flags_of(ShockSettings, "Options")],
    rates: Annotated[
        list[str] | None, typer.Option(help="Moves of zero rates: 50bp, or 2Y:-25bp,10Y:25bp. Repeatable.")
    ] = None,
    vols: Annotated[
        list[str] | None, typer.Option(help="Likewise of normal vols. Each goes with each of --rates.")
    ] = None,
    shocks: Annotated[Path | None, typer.Option(help="A sheet with the columns shock, rates, vols and time.")] = None,
    paths: ShockPaths = 8192,
    seed: Seed = 0,
    everything: Everything = False,
) -> None:
    """Give the change in each trade's mark under moves of the curves and the vols; by default a standard set."""
    from levylibor_jax.report.what_if import StressReport
    from levylibor_jax.risk.stress import ShockedBook

    inputs = [files.model_file, files.trades_file, trade_options.fixings, shocks]
    form = results.form(output, inputs)
    asked = [
        ll.Shock(*pair) for pair in itertools.product(_moves("--rates", rates), _moves("--vols", vols)) if rates or vols
    ]
    if shocks is not None:
        asked += ll.read_shocks(shocks, **of_shocks, **conventions.reading(output, "shocks", dated=False))
    fit, trades, names = _opened(output, files, conventions, trade_options, None)
    with output.working("Valuing"):
        found = ShockedBook(fit, trades.book, ll.MonteCarlo(paths, seed), names).stressed(asked or None)
    report = StressReport(trades.names, trades.order, found)
    if form is None:
        output.show(*report.tables(everything))
        output.show_lines(
            "", report.headline + " For every shock by trade, add --all." * (not everything and len(found.shocks) > 1)
        )
    else:
        output.write_results(report, form, results.out)
    if results.report is not None:
        output.write_page(report.page(output.provenance(fit.model, inputs, seed)), results.report)


@dataclasses.dataclass(frozen=True, kw_only=True)
class HistoryFiles:
    curves: Annotated[Path, option_in(_HISTORY, "Past par or zero rates, with dates down and tenors across.")]
    vols: Annotated[Path | None, option_in(_HISTORY, "Past normal vols at the money, in the same layout.")] = None
    settings: Annotated[Keywords, flags_of(HistorySettings, _HISTORY)]

    def read(self, output: Output, conventions: Conventions, model: Any) -> list["ll.Shock"]:
        settings: Keywords = self.settings | {
            f"{table}_columns": conventions.columns(table) for table in ("curves", "vols")
        }
        return ll.read_history(model, self.curves, self.vols, **settings, **conventions.undated(output))


def var(
    output: Output,
    files: BookFiles,
    history: HistoryFiles,
    conventions: Conventions,
    trade_options: TradeOptions,
    results: Results,
    level: Annotated[str, typer.Option(help="Of the value at risk and the expected shortfall.")] = "99%",
    full: Annotated[
        bool, typer.Option("--full", help="Mark every day in full, and not just those near the tail.")
    ] = False,
    paths: ShockPaths = 8192,
    seed: Seed = 0,
    everything: Everything = False,
) -> None:
    """Give a book's historical value at risk and expected shortfall, with each trade's part and the worst days."""
    from levylibor_jax.report.what_if import RiskOfLoss
    from levylibor_jax.risk.stress import ShockedBook
    from levylibor_jax.risk.value_at_risk import value_at_risk_of

    inputs = [files.model_file, files.trades_file, trade_options.fixings, history.curves, history.vols]
    form = results.form(output, inputs)
    quantile = parse_share("--level", level)
    fit, trades, names = _opened(output, files, conventions, trade_options, None)
    shocks = history.read(output, conventions, fit.model)
    with output.working("Valuing"):
        found = value_at_risk_of(
            ShockedBook(fit, trades.book, ll.MonteCarlo(paths, seed), names), shocks, quantile, full
        )
    report = RiskOfLoss(trades.names, trades.order, found, history.settings["days"])
    if form is None:
        output.show(*report.tables(everything))
        output.show_lines("", report.headline, report.method)
    else:
        output.write_results(report, form, results.out)
    if results.report is not None:
        output.write_page(report.page(output.provenance(fit.model, inputs, seed)), results.report)


def _candidates(trades: "ll.Trades") -> list:
    from levylibor_jax.risk.candidates import Candidate
    from levylibor_jax.risk.hedging import single_trades
    from levylibor_jax.support.limits import MAX_CANDIDATES, check_size

    check_size("candidates", len(trades.names), MAX_CANDIDATES, "keep the liquid ones")
    products = list(single_trades(trades.book.products))
    found = [
        Candidate(name, products[place], cells)
        for name, place, cells in zip(trades.names, trades.order, trades._cells, strict=True)
    ]
    for candidate in found:
        terms = getattr(candidate.product, "product", candidate.product)
        if (
            any(getattr(terms, name, None) is not None for name in ("notionals", "premium"))
            or candidate.product._is_callable
        ):
            raise InputError(
                f"The candidate {candidate.name!r} has a premium, a right or a schedule of notionals; "
                "give plain trades."
            )
    return found


def hedge(
    output: Output,
    files: BookFiles,
    conventions: Conventions,
    trade_options: TradeOptions,
    simulation_options: SimulationOptions,
    results: Results,
    candidates: Annotated[
        Path | None, typer.Option(help="A sheet of the trades to choose from, in place of the quoted ones.")
    ] = None,
    most: Annotated[int, typer.Option(min=1, help="The most trades to add.")] = 25,
) -> None:
    """Find a few trades that take off a book's delta and vega. With --out or --csv, write them as a trade sheet."""
    from levylibor_jax.marks.beyond import notes_on_beyond
    from levylibor_jax.report.what_if import HedgeReport
    from levylibor_jax.risk.hedging import hedges_of
    from levylibor_jax.valuation.valuation import Valuation

    inputs = [files.model_file, files.trades_file, trade_options.fixings, candidates]
    form = results.form(output, inputs)
    simulation = simulation_options.simulation()
    fit, trades, names = _opened(output, files, conventions, trade_options, simulation)
    offered = None
    if candidates is not None:
        plain = dataclasses.replace(conventions, column=None)
        sheet = trade_options.read(output, plain, candidates, fit.model, trade_type=None, sheet=None)
        if sheet._unknowns or sheet._clean_prices:
            raise InputError(f"{candidates} has a cell of solve or a clean price; give a strike, ATM or an OAS.")
        offered = _candidates(sheet)
    with output.working("Valuing"):
        valuation = Valuation.of(fit, trades.book, simulation=simulation, for_greeks=True)
        report = HedgeReport(hedges_of(valuation, offered, most))
        for note in notes_on_beyond(valuation.beyond, names):
            output.warn(note)
    if form is not None:
        output.write_results(report, form, results.out)
    if form is None or results.out is not None:
        output.show(*report.tables())
        output.show_lines("", report.headline + " For a trade sheet, add --out hedges.csv." * (form is None))
    if results.report is not None:
        output.write_page(report.page(output.provenance(fit.model, inputs, simulation_options.seed)), results.report)

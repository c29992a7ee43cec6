"""The exposure command."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import levylibor_jax as ll
from levylibor_jax.cli.book_files import BookFiles, Results
from levylibor_jax.cli.inputs import Conventions, TradeOptions, parse_share, settled
from levylibor_jax.cli.parties import PartyOptions
from levylibor_jax.cli.pricing import split
from levylibor_jax.cli.runtime import (
    Output,
    PathCount,
    Seed,
)
from levylibor_jax.support.errors import InputError


def _by_set(trades: "ll.Trades") -> dict[str, dict[int, str]]:
    """The names of each netting set's trades, by their places in the book, in the order of the sheet."""
    found: dict[str, dict[int, str]] = {}
    for name, netting_set, place in zip(trades.names, trades.netting_sets or (), trades.order.tolist(), strict=True):
        found.setdefault(netting_set, {})[place] = name
    return found


def _added_books(added: "ll.Trades", path: Path, names: list[str]) -> dict[str, "ll.Book"]:
    from levylibor_jax.files.trades.netting import WHOLE_BOOK

    books = added.by_netting_set()
    if WHOLE_BOOK in books and len(names) == 1:
        return {names[0]: books[WHOLE_BOOK]}
    for name in (name for name in books if name not in names):
        cause = "has no column of netting sets" if name == WHOLE_BOOK else f"has the netting set {name!r}"
        raise InputError(f"{path} {cause}; put each of its trades in one of {', '.join(names)}.")
    return books


def exposure(
    output: Output,
    files: BookFiles,
    conventions: Conventions,
    trade_options: TradeOptions,
    party_options: PartyOptions,
    results: Results,
    step: Annotated[str | None, typer.Option(help="Between the times, by default 3M.", show_default=False)] = None,
    times: Annotated[list[str] | None, typer.Option(help="The times themselves, such as 1M,1Y,2030-06-14.")] = None,
    level: Annotated[str, typer.Option(help="The quantile of the potential future exposure.")] = "95%",
    by_trade: Annotated[bool, typer.Option("--by-trade", help="Add each trade's share of CVA and DVA.")] = False,
    add: Annotated[Path | None, typer.Option(help="New trades: give what they would change.")] = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Add CVA's delta and vega.")] = False,
    pillars: Annotated[list[str] | None, typer.Option(help="The buckets of that delta, such as 1Y,5Y,10Y.")] = None,
    paths: PathCount = 10_000,
    seed: Seed = 0,
) -> None:
    """Give each netting set's expected and potential exposure, CVA and DVA, with or without collateral."""
    from levylibor_jax.model.movable import pillar_curve
    from levylibor_jax.report.exposures import ExposureReport, ValuedSet
    from levylibor_jax.risk.exposures import ExposureRun, share_programs

    inputs = [files.model_file, files.trades_file, trade_options.fixings, party_options.netting_sets, add]
    form = results.form(output, inputs)
    if step is not None and times:
        raise InputError("Give --step or --times, and not both.")
    if pillars and not greeks:
        raise InputError("--pillars are those of CVA's delta; add --greeks.")
    if not (quantile := parse_share("--level", level)):
        raise InputError(f"--level is {level!r}; give one such as 95%.")
    method = ll.MonteCarlo(paths, seed)
    model = ll.load(files.model_file)

    def read(path: Path, **more: Any) -> "ll.Trades":
        trades = trade_options.read(output, conventions, path, model, netting_sets=True, **more)
        return settled(output, trades, model, None)

    trades = read(files.trades_file)
    books = trades.by_netting_set()
    parties = party_options.by_set(output, conventions, list(books))
    has_credit = any(party.credit or party.own_credit for party in parties.values())
    if (by_trade and not has_credit) or (add and not (has_credit or party_options.funding_spread)):
        raise InputError("--by-trade and --add need a credit spread; add --spread.")
    added = {} if add is None else _added_books(read(add, sheet=None), add, list(books))
    buckets = pillar_curve(model, split(pillars) or None, math.inf) if greeks else None
    terms: dict[str, Any] = {"times": split(times) or None, "method": method, "pillars": buckets, "step": step or "3M"}
    with output.working("Laying out the trades"):
        runs = {
            name: ExposureRun(model, book, parties=parties[name], added=added.get(name), **terms)
            for name, book in books.items()
        }
        share_programs(list(runs.values()))
    names = _by_set(trades)
    sets: dict[str, ValuedSet] = {}
    for name in books:
        with output.working("Valuing" if len(books) == 1 else f"Valuing set {len(sets) + 1} of {len(books)}"):
            sets[name] = ValuedSet.of(runs.pop(name).result(), parties[name], quantile, names[name] if by_trade else {})
    found = ExposureReport(sets, quantile, paths, model.valuation_date)
    if form is None:
        output.show(*found.tables())
        output.show_lines(
            "", found.limits + " For CVA, add --spread." * (not any(party.credit for party in parties.values()))
        )
    else:
        output.write_results(found, form, results.out)
    if results.report is not None:
        from levylibor_jax.report.exposure_page import exposure_page

        output.write_page(exposure_page(found, output.provenance(model, inputs, seed)), results.report)

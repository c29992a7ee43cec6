"""The exposure command."""

import dataclasses
import math
from typing import Annotated, Any

import typer

import levylibor_jax as ll
from levylibor_jax.cli.inputs import Conventions, StrikeUnit, TradeOptions, TradesFile, parse_rate, parse_share
from levylibor_jax.cli.pricing import ModelFile, split
from levylibor_jax.cli.runtime import (
    AsCsv,
    AsJson,
    OutFile,
    Output,
    PathCount,
    Report,
    Seed,
    check_outputs,
    output_format,
)
from levylibor_jax.support.errors import InputError

_USUAL_RECOVERY = "40%"


def _credit_option(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Credit", show_default=False)


def _credit(flag: str, spread: str, recovery: float) -> "ll.Credit":
    if ":" not in spread:
        return ll.Credit(parse_rate(flag, spread), recovery)
    times, _, spreads = zip(*(part.partition(":") for part in split([spread])), strict=True)
    return ll.Credit([parse_rate(flag, text) for text in spreads], recovery, times)


def _by_set(flag: str, texts: list[str] | None, names: list[str]) -> dict[str, str]:
    """A text with no name serves each netting set that has none of its own."""
    given: dict[str, str] = {}
    for text in texts or []:
        name, _, value = text.rpartition("=")
        if name and name not in names:
            raise InputError(f"{flag} names {name!r}, which is no netting set; they are {', '.join(names)}.")
        if name in given:
            raise InputError(f"{flag} is given twice for {name or 'all netting sets'}; keep one.")
        given[name] = value
    return {name: given.get(name, given.get("", "")) for name in names if name in given or "" in given}


@dataclasses.dataclass(frozen=True)
class CreditOptions:
    spread: Annotated[
        list[str] | None, _credit_option("The counterparty's, for CVA: 120bp, or 1Y:80bp,5Y:120bp. Or NAME=120bp.")
    ] = None
    recovery: Annotated[list[str] | None, _credit_option("Its recovery rate, by default 40%. Or NAME=25%.")] = None
    own_spread: Annotated[str | None, _credit_option("Ours, for DVA.")] = None
    own_recovery: Annotated[str | None, _credit_option("Our recovery rate, by default 40%.")] = None

    def counterparties(self, names: list[str]) -> dict[str, "ll.Credit | None"]:
        spreads = _by_set("--spread", self.spread, names)
        recoveries = _by_set("--recovery", self.recovery, names)
        for name in (name for name in names if name not in spreads and (spreads or recoveries)):
            raise InputError(f"The netting set {name!r} has no credit spread; add one, as --spread '{name}=100bp'.")
        shares = {name: parse_share("--recovery", recoveries.get(name, _USUAL_RECOVERY)) for name in spreads}
        return dict.fromkeys(names) | {name: _credit("--spread", spreads[name], shares[name]) for name in spreads}

    def own(self) -> "ll.Credit | None":
        if self.own_spread is None and self.own_recovery is not None:
            raise InputError("--own-recovery needs --own-spread; add it.")
        recovery = parse_share("--own-recovery", self.own_recovery or _USUAL_RECOVERY)
        return None if self.own_spread is None else _credit("--own-spread", self.own_spread, recovery)


def exposure(
    output: Output,
    model_file: ModelFile,
    trades_file: TradesFile,
    conventions: Conventions,
    trade_options: TradeOptions,
    credit_options: CreditOptions,
    step: Annotated[str | None, typer.Option(help="Between the times, by default 3M.", show_default=False)] = None,
    times: Annotated[list[str] | None, typer.Option(help="The times themselves, such as 1M,1Y,2030-06-14.")] = None,
    level: Annotated[str, typer.Option(help="The quantile of the potential future exposure.")] = "95%",
    greeks: Annotated[bool, typer.Option("--greeks", help="Add CVA's delta and vega.")] = False,
    pillars: Annotated[list[str] | None, typer.Option(help="The buckets of that delta, such as 1Y,5Y,10Y.")] = None,
    paths: PathCount = 10_000,
    seed: Seed = 0,
    report: Report = None,
    strike_unit: StrikeUnit = None,
    out: OutFile = None,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """Give each netting set's expected and potential exposure, CVA and DVA, with no collateral or wrong-way risk."""
    from levylibor_jax.model.movable import pillar_curve
    from levylibor_jax.report.exposures import ExposureReport
    from levylibor_jax.risk.exposures import exposure_of

    check_outputs([out, report], [model_file, trades_file, trade_options.fixings])
    form = output_format(out, as_csv, as_json)
    output.repeats_warnings = form is None
    if step is not None and times:
        raise InputError("Give --step or --times, and not both.")
    if pillars and not greeks:
        raise InputError("--pillars are those of CVA's delta; add --greeks.")
    if not (quantile := parse_share("--level", level)):
        raise InputError(f"--level is {level!r}; give one such as 95%.")
    method = ll.MonteCarlo(paths, seed)
    model = ll.load(model_file)
    trades = trade_options.read(output, conventions, trades_file, model, strike_unit, netting_sets=True)
    books = trades.by_netting_set()
    credits = credit_options.counterparties(list(books))
    own_credit = credit_options.own()
    buckets = pillar_curve(model, split(pillars) or None, math.inf) if greeks else None
    results: dict[str, ll.Exposure] = {}
    for name, book in books.items():
        with output.working("Valuing" if len(books) == 1 else f"Valuing set {len(results) + 1} of {len(books)}"):
            own = (credits[name], own_credit)
            results[name] = exposure_of(model, book, split(times) or None, method, own, buckets, step=step or "3M")
    found = ExposureReport(results, quantile, paths)
    _ = found.profiles  # whose warnings go into every kind of output
    if form is None:
        output.show(*found.tables())
        output.show_lines("", found.limits + " For CVA, add --spread." * (not credit_options.spread))
    else:
        output.write_results(found, form, out)
    if report is not None:
        from levylibor_jax.report.exposure_page import exposure_page

        output.write_page(exposure_page(found, output.provenance(model, [model_file, trades_file], seed)), report)

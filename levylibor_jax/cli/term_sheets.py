"""The commands that take a book's trades apart: flows and bonds."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import levylibor_jax as ll
from levylibor_jax.cli.inputs import Conventions, TradeOptions, TradesFile, settled
from levylibor_jax.cli.pricing import MethodOptions, ModelFile, SimulationOptions
from levylibor_jax.cli.runtime import AsCsv, AsJson, OutFile, Output, check_outputs, output_format
from levylibor_jax.support.errors import InputError, TradeError

_FLOW_STYLES = {
    "notional": ",.2f",
    "accrual": ".6f",
    "rate": ".5%",
    "amount": ",.2f",
    "discount": ".8f",
    "value": ",.2f",
}
_BOND_STYLES = dict.fromkeys(("dirty", "clean", "accrued", "stderr"), ".4f")
_BOND_STYLES |= dict.fromkeys(("yield_to_maturity", "yield_to_worst"), ".3%")
# For the figures that a table shows with their standard errors: the column of that, and the decimals.
_BOND_ERRORS = {
    "oas_bp": ("oas_stderr_bp", 2),
    "duration": ("duration_stderr", 3),
    "convexity": ("convexity_stderr", 1),
}


def _hand_over(
    output: Output, key: str, rows: list[dict], styles: dict[str, str], note: str, form: str | None, out: Path | None
) -> None:
    from levylibor_jax.report.listings import Listing
    from levylibor_jax.report.tables import record_table

    listing = Listing(key, rows)
    if form is None:
        output.show(record_table(key.replace("_", " ").capitalize(), listing.dated_as_text(), styles, note))
    else:
        output.write_results(listing, form, out)


def flows(
    output: Output,
    model_file: ModelFile,
    trades_file: TradesFile,
    method_options: MethodOptions,
    conventions: Conventions,
    trade_options: TradeOptions,
    out: OutFile = None,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """List each trade's cash flows, with their dates, accruals, rates, amounts, discounts and values."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.valuation.valuation import Valuation

    check_outputs([out], [model_file, trades_file, trade_options.fixings])
    form = output_format(out, as_csv, as_json)
    saved = SavedModel(model_file)
    method, simulation = method_options.build(), method_options.simulation()
    trades = trade_options.read(output, conventions, trades_file, saved.model)
    with output.working("Valuing"):
        trades = settled(output, trades, saved.model, simulation)
        found = ll.cash_flows(saved.model, trades.book, method, simulation=simulation)
        valuation = Valuation.of(saved.model, trades.book, method, simulation)
        saved.checked_prices(output, valuation, list(trades.names), trades.order)
    place = np.argsort(trades.order)
    listed = {flow.trade for flow in found}
    found += [ll.CashFlow(trade, None, trades.statuses[row]) for trade, row in enumerate(place) if trade not in listed]
    found.sort(key=lambda flow: place[flow.trade])
    rows = [flow._asdict() | {"trade": trades.names[place[flow.trade]]} for flow in found]
    note = "Rates are expected ones, with any convexity and options. A right's row holds the rest of the trade's value."
    styles = _FLOW_STYLES
    if max(abs(flow.notional or 0.0) for flow in found) < 1000:
        styles = styles | dict.fromkeys(("amount", "value"), ".8f")
    _hand_over(output, "cash_flows", rows, styles, note, form, out)


def _bond_rows(names: list[str], figures: "ll.BondFigures") -> list[dict]:
    columns: dict[str, Any] = {"trade": names, "settlement": figures.settlement.tolist()}
    columns |= {name: 100 * getattr(figures, name) for name in ("dirty", "clean", "accrued", "stderr")}
    columns |= {name: getattr(figures, name) for name in ("yield_to_maturity", "yield_to_worst", "yield_stderr")}
    columns |= {"oas_bp": 1e4 * figures.oas, "oas_stderr_bp": 1e4 * figures.oas_stderr}
    columns |= {
        name: getattr(figures, name) for name in ("duration", "duration_stderr", "convexity", "convexity_stderr")
    }
    cells = zip(*(column if isinstance(column, list) else column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in cells]


def _for_a_table(row: dict) -> dict:
    shown = {name: value for name, value in row.items() if "_stderr" not in name}
    for name, (error, decimals) in _BOND_ERRORS.items():
        shown[name] = f"{row[name]:.{decimals}f}" + f" ± {row[error]:.{decimals}f}" * (row[error] > 0)
    return shown


def bonds(
    output: Output,
    model_file: ModelFile,
    trades_file: TradesFile,
    conventions: Conventions,
    trade_options: TradeOptions,
    simulation_options: SimulationOptions,
    out: OutFile = None,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """Give each bond's clean and dirty price, accrued interest, yields, OAS, and effective duration and convexity."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.trades.ageing import NO_RIGHTS
    from levylibor_jax.valuation.valuation import Valuation

    check_outputs([out], [model_file, trades_file, trade_options.fixings])
    form = output_format(out, as_csv, as_json)
    saved = SavedModel(model_file)
    simulation = simulation_options.simulation()
    trades = trade_options.read(output, conventions, trades_file, saved.model)
    # `bond_figures` finds the spreads of the clean prices.
    clean_prices = trades._clean_prices
    trades = settled(output, dataclasses.replace(trades, _clean_prices={}), saved.model, simulation)
    held = {
        place: product
        for place, product in enumerate(trades._book.products)
        if isinstance(product, ll.Bond | ll.CallableBond)
        and trades.statuses[trades._rows_in(place)[0]] in ("", NO_RIGHTS)
    }
    if not held:
        raise InputError(f"{trades_file} holds no bond that is outstanding; value its trades with the command risk.")
    by_row: dict[int, dict] = {}
    with output.working("Valuing"):
        for place, product in held.items():
            names = trades._names_in(place)
            try:
                prices = clean_prices.get(place)
                figures = ll.bond_figures(saved.model, product, clean_price=prices, simulation=simulation)
            except TradeError as error:
                raise InputError(f"{str(error).removesuffix('.')} (trade {names[error.trade]!r}).") from None
            by_row |= zip(trades._rows_in(place), _bond_rows(names, figures), strict=True)
            if not product._is_callable:
                saved.checked_prices(output, Valuation.of(saved.model, product), names, slice(None))
    callables = [name for place, product in held.items() if product._is_callable for name in trades._names_in(place)]
    saved.warn_of_unfixed_correlation(output, callables)
    if others := [name for row, name in enumerate(trades.names) if row not in by_row]:
        output.say(f"Left out {len(others)} trades that are no outstanding bonds, such as {others[0]}.")
    rows = [by_row[row] if form else _for_a_table(by_row[row]) for row in sorted(by_row)]
    note = (
        "Per 100 outstanding; ± is one standard error. Duration and convexity are for moves of 25 bp in all zero rates."
    )
    _hand_over(output, "bonds", rows, _BOND_STYLES, note, form, out)

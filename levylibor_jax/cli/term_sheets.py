"""The commands that take a book's trades apart: flows and bonds."""

import datetime
from pathlib import Path

import numpy as np

import levylibor_jax as ll
from levylibor_jax.cli.inputs import Conventions, StrikeUnit, TradeOptions, TradesFile
from levylibor_jax.cli.pricing import MethodOptions, ModelFile, SimulationOptions
from levylibor_jax.cli.runtime import AsCsv, AsJson, OutFile, Output, check_outputs, output_format
from levylibor_jax.support.errors import InputError

_FLOW_STYLES = {
    "notional": ",.2f",
    "accrual": ".6f",
    "rate": ".5%",
    "amount": ",.2f",
    "discount": ".8f",
    "value": ",.2f",
}
_BOND_STYLES = dict.fromkeys(("dirty", "clean", "accrued", "stderr"), ".4f") | {"oas_bp": ".2f", "duration": ".3f"}


def _hand_over(
    output: Output, key: str, rows: list[dict], styles: dict[str, str], note: str, form: str | None, out: Path | None
) -> None:
    from levylibor_jax.report import records, tables

    if form == ".csv":
        output.write(tables.csv_text(list(rows[0]), (list(row.values()) for row in rows)), out)
        return
    rows = [{name: str(x) if isinstance(x, datetime.date) else x for name, x in row.items()} for row in rows]
    if form is None:
        output.show(tables.record_table(key.replace("_", " ").capitalize(), rows, styles, note))
    else:
        output.write(records.json_text({key: rows} | output.notes()) + "\n", out)


def flows(
    output: Output,
    model_file: ModelFile,
    trades_file: TradesFile,
    method_options: MethodOptions,
    conventions: Conventions,
    trade_options: TradeOptions,
    strike_unit: StrikeUnit = None,
    out: OutFile = None,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """List each trade's cash flows, with their dates, accruals, rates, amounts, discounts and values."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.trades.book import claims_of

    check_outputs([out], [model_file, trades_file, trade_options.fixings])
    form = output_format(out, as_csv, as_json)
    saved = SavedModel(model_file)
    method, simulation = method_options.build(), method_options.simulation()
    trades = trade_options.read(output, conventions, trades_file, saved.model, strike_unit)
    with output.working("Valuing"):
        found = ll.cash_flows(saved.model, trades.book, method, simulation=simulation)
        claims = claims_of(trades.book, saved.model)
        saved.checked_prices(output, claims, method, simulation, list(trades.names), trades.order)
    place = np.argsort(trades.order)
    found.sort(key=lambda flow: place[flow.trade])
    rows = [flow._asdict() | {"trade": trades.names[place[flow.trade]]} for flow in found]
    note = "Rates are expected ones, with any convexity and options. A right's row holds the rest of the trade's value."
    styles = _FLOW_STYLES
    if max(abs(flow.notional or 0.0) for flow in found) < 1000:
        styles = styles | dict.fromkeys(("amount", "value"), ".8f")
    _hand_over(output, "cash_flows", rows, styles, note, form, out)


def bonds(
    output: Output,
    model_file: ModelFile,
    trades_file: TradesFile,
    conventions: Conventions,
    trade_options: TradeOptions,
    simulation_options: SimulationOptions,
    strike_unit: StrikeUnit = None,
    out: OutFile = None,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """Give each bond's clean and dirty price, accrued interest, OAS, and effective duration and convexity."""
    from levylibor_jax.cli.checking import SavedModel
    from levylibor_jax.trades.resolve import claim_of

    check_outputs([out], [model_file, trades_file, trade_options.fixings])
    form = output_format(out, as_csv, as_json)
    saved = SavedModel(model_file)
    simulation = simulation_options.simulation()
    trades = trade_options.read(output, conventions, trades_file, saved.model, strike_unit)
    place = iter(np.argsort(trades.order).tolist())
    batches = [(product, [next(place) for _ in range(product.shape[0])]) for product in trades.book.products]
    held = [(product, rows) for product, rows in batches if isinstance(product, ll.Bond | ll.CallableBond)]
    if not held:
        raise InputError(f"{trades_file} holds no bond; value its trades with the command risk.")
    by_row = {}
    with output.working("Valuing"):
        for product, rows in held:
            figures = vars(ll.bond_figures(saved.model, product, simulation=simulation))
            columns = {name: 100 * figures[name] for name in ("dirty", "clean", "accrued", "stderr")}
            columns |= {
                "oas_bp": 1e4 * figures["oas"],
                "duration": figures["duration"],
                "convexity": figures["convexity"],
            }
            for number, row in enumerate(rows):
                by_row[row] = {"trade": trades.names[row]} | {name: float(x[number]) for name, x in columns.items()}
        claims = [claim_of(product, saved.model) for product, _ in held]
        saved.checked_prices(
            output, claims, ll.Fourier(), simulation, [trades.names[row] for row in by_row], slice(None)
        )
    if others := [name for row, name in enumerate(trades.names) if row not in by_row]:
        output.say(f"Left out {len(others)} trades that are no bonds, such as {others[0]}.")
    note = "Per 100 outstanding, for settlement today. Duration and convexity are for moves of 25 bp in all zero rates."
    _hand_over(
        output, "bonds", [by_row[row] for row in sorted(by_row)], _BOND_STYLES | {"convexity": ".2f"}, note, form, out
    )

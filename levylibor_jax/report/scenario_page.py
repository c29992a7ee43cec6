"""A scenario set's validation as one self-contained page."""

import base64
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.report.plots import add_legend, as_data_url, panels
from levylibor_jax.report.scenarios import BAND, QUANTILES, ScenarioReport, rows_where
from levylibor_jax.report.templates import Provenance, rendered
from levylibor_jax.risk.scenario_checks import HIGH_RATE, Columns

_SHOWN_EXPIRIES = (1, 5, 10, 20, 30)
_INDEX_COLOURS = {"vol": "C0", "option on cash": "C2", "option on the forward": "C1", "correlation": "C4"}


def _martingale_figure(report: ScenarioReport) -> Figure:
    figure, axes = panels(len(report.assets), "deflated mean over today's value", columns=3)
    table = report.found.martingales
    for panel, name in zip(axes, report.assets, strict=True):
        rows = rows_where(table, table["asset"] == name)
        band = BAND * rows["stderr"]
        panel.fill_between(rows["time"], 1 - band, 1 + band, color="0.85", label="95% band")
        panel.plot(rows["time"], rows["ratio"], color="C0", label="the set")
        if (failed := ~rows["passed"]).any():
            panel.plot(rows["time"][failed], rows["ratio"][failed], "x", color="C3", label="failed")
        panel.ticklabel_format(useOffset=False)
        panel.set_title(name, fontsize=10)
        panel.set_xlabel("years", fontsize=8)
    add_legend(figure)
    return figure


def _swaption_figure(table: Columns) -> Figure:
    tenors = np.unique(table["tenor"])
    tenors = np.unique(tenors[[0, tenors.size // 2, -1]])
    shown = np.isin(table["expiry"], _SHOWN_EXPIRIES) & np.isin(table["tenor"], tenors)
    smiles = sorted(set(zip(table["expiry"][shown], table["tenor"][shown], strict=True)))
    smiles = smiles or [(table["expiry"][0], table["tenor"][0])]
    figure, axes = panels(len(smiles), "normal vol (bp)", columns=3)
    for panel, (expiry, tenor) in zip(axes, smiles, strict=True):
        rows = rows_where(table, (table["expiry"] == expiry) & (table["tenor"] == tenor))
        panel.plot(rows["offset_bp"], rows["model_bp"], color="C0", label="model")
        if np.isfinite(rows["market_bp"]).any():
            panel.plot(rows["offset_bp"], rows["market_bp"], "x", color="C3", label="market")
        band = BAND * rows["stderr_bp"]
        panel.errorbar(rows["offset_bp"], rows["set_bp"], band, fmt="ko", markersize=3, linewidth=1, label="the set")
        panel.set_title(f"{expiry:g}Y into {tenor}Y", fontsize=10)
        panel.set_xlabel("strike less forward (bp)", fontsize=8)
    add_legend(figure)
    return figure


def _index_figure(table: Columns) -> Figure:
    """A panel for each index's vols, and one for each correlation."""
    names = list(dict.fromkeys(table["name"].tolist()))
    figure, axes = panels(len(names), "percent", columns=min(len(names), 3))
    for panel, name in zip(axes, names, strict=True):
        of_name = rows_where(table, table["name"] == name)
        for test in dict.fromkeys(of_name["test"].tolist()):
            rows = rows_where(of_name, of_name["test"] == test)
            style: dict[str, Any] = {"color": _INDEX_COLOURS[test], "markersize": 3, "linewidth": 1, "label": test}
            panel.errorbar(rows["time"], 100 * rows["value"], 100 * BAND * rows["stderr"], fmt="o-", **style)
        if np.isfinite(asked := of_name["expected"][0]):
            panel.axhline(100 * asked, color="black", linewidth=1, linestyle="--", label="asked")
        panel.set_title(name, fontsize=10)
        panel.set_xlabel("years", fontsize=8)
    add_legend(figure)
    return figure


def _rate_figure(report: ScenarioReport) -> Figure:
    table = report.found.rates
    maturities = np.unique(table["maturity"])
    figure, (*fans, shares) = panels(maturities.size + 1, "percent")
    for panel, maturity in zip(fans, maturities, strict=True):
        rows = rows_where(table, table["maturity"] == maturity)
        for depth, colour in enumerate(("#dbe7f5", "#a9c6e8", "#6c9fd6")):
            low, high = QUANTILES[depth], QUANTILES[-1 - depth]
            panel.fill_between(rows["time"], 100 * rows[low], 100 * rows[high], color=colour, label=f"{low} to {high}")
        panel.plot(rows["time"], 100 * rows[QUANTILES[3]], color="black", linewidth=1, label="median")
        panel.set_title(f"{tenor_label(maturity)} spot rate", fontsize=10)
    short = report.short_rates
    shares.plot(short["time"], 100 * short["negative"], color="C2", label="under 0")
    shares.plot(short["time"], 100 * short["high"], color="C3", label=f"over {HIGH_RATE:.0%}")
    shares.set_title(f"share of trials, {tenor_label(maturities[0])} rate", fontsize=10)
    for panel in figure.axes:
        panel.set_xlabel("years", fontsize=8)
    add_legend(figure)
    return figure


def scenario_page(report: ScenarioReport, provenance: Provenance) -> str:
    swaptions = report.found.swaptions
    return rendered(
        "scenarios.html",
        provenance,
        summary=report.verdict,
        overview=report.overview(),
        martingale_plot=as_data_url(_martingale_figure(report)),
        martingales=report.martingales(),
        swaption_plot=swaptions and as_data_url(_swaption_figure(swaptions)),
        swaptions=report.swaptions(),
        swaption_limit=report.swaption_limit,
        index_plot=report.found.indices and as_data_url(_index_figure(report.found.indices)),
        indices=report.indices(),
        rate_plot=as_data_url(_rate_figure(report)),
        rates=report.rates(),
        figures="data:text/csv;base64," + base64.b64encode(report.csv().encode()).decode(),
    )

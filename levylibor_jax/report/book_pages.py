"""A book's risk, and its profit and loss, each as one self-contained page."""

import numpy as np

from levylibor_jax.report.amounts import rounding_for
from levylibor_jax.report.charts import Chart, bars, chart_of, heat_map
from levylibor_jax.report.pnl import CAUSES, PnlReport
from levylibor_jax.report.risk_summary import GAMMA_TITLE, RiskSummary
from levylibor_jax.report.templates import Provenance, rendered

_MOST_TRADES = 500


def risk_page(summary: RiskSummary, provenance: Provenance) -> str:
    rounding = summary.rounding
    values = summary.values
    charts = [bars(*summary.delta, rounding)]
    if (gamma := summary.greeks.curve_gamma) is not None:
        charts.append(bars(GAMMA_TITLE, gamma, rounding_for(gamma.values)))
    heat_maps = []
    if values.marks is None:
        charts.append(bars(*summary.vega, rounding))
        total = f"Model value {rounding(values.values.sum())}"
    else:
        vega = values.marks.vega
        charts.append(bars("Vega, per bp of a quoted vol", vega, rounding))
        matrices = {"Vega in the level": vega.level, "In the skew": vega.skew, "In the wings": vega.wings}
        heat_maps = [heat_map(title, ladder, rounding) for title, ladder in matrices.items()]
        total = f"Mark {rounding(values.marks.values.sum())}"
    greeks = f"delta {rounding(summary.delta[1].total)} and vega {rounding(summary.vega[1].total)} per bp"
    return rendered(
        "risk.html",
        provenance,
        summary=f"{total}; {greeks}; theta {summary.theta} a day.",
        trades=summary.trades(_MOST_TRADES),
        charts=charts,
        heat_maps=heat_maps,
        rounding=rounding,
    )


def _waterfall(report: PnlReport) -> Chart:
    reached = np.cumsum([0.0, *(getattr(report.pnl, name).sum() for name in CAUSES)]).tolist()
    labels = ["time and cash", *(name.replace("_", " ") for name in CAUSES[1:])]
    spans = [*zip(labels, reached[:-1], reached[1:], strict=True), ("total", 0.0, reached[-1])]
    chart = chart_of("By cause", spans, report.rounding, "Each cause starts where the one before it ends.")
    return chart._replace(bars=[*chart.bars[:-1], chart.bars[-1]._replace(kind="total")])


def pnl_page(report: PnlReport, provenance: Provenance) -> str:
    ladders = {"Curves": report.pnl.by_instrument, "Vols": report.pnl.by_quote}
    return rendered(
        "pnl.html",
        provenance,
        summary=report.headline,
        waterfall=_waterfall(report),
        causes=report.causes(_MOST_TRADES),
        marks=report.marks(_MOST_TRADES),
        charts=[bars(f"{name}: {ladder.unit}", ladder, report.rounding) for name, ladder in ladders.items()],
    )

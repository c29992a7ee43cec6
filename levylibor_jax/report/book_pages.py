"""A book's risk, and its profit and loss, each as one self-contained page. The charts are HTML, so names stay text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levylibor_jax.report.amounts import AmountMatrix, Rounding, entries, without_empty_lines
from levylibor_jax.report.pnl import CAUSES, PnlReport
from levylibor_jax.report.risk_summary import RiskSummary
from levylibor_jax.report.templates import rendered
from levylibor_jax.risk.ladder import Ladder

_MOST_TRADES = 500
_MOST_BARS = 40


class Bar(NamedTuple):
    """Its ends are in percent of the chart."""

    label: str
    amount: str
    start: float
    size: float
    kind: str  # gain, loss or total


class Chart(NamedTuple):
    title: str
    bars: list[Bar]
    zero: float
    caption: str


class HeatMap(NamedTuple):
    title: str
    matrix: AmountMatrix
    strengths: np.ndarray  # from -1 to 1
    caption: str


def _chart(title: str, spans: list[tuple[str, float, float]], rounding: Rounding, caption: str) -> Chart:
    """Each span has a label, and the amounts at which it starts and ends."""
    ends = [0.0, *(end for _, *own in spans for end in own)]
    low = min(ends)
    scale = 100 / max(max(ends) - low, 1e-300)
    bars = []
    for label, start, end in spans:
        kind = "gain" if end >= start else "loss"
        bars.append(Bar(label, rounding(end - start), scale * (min(start, end) - low), scale * abs(end - start), kind))
    return Chart(title, bars, -scale * low, caption)


def _bars(title: str, ladder: Ladder, rounding: Rounding) -> Chart:
    spans = [(label, 0.0, value) for label, value in entries(ladder, rounding, _MOST_BARS)]
    return _chart(title, spans, rounding, f"Total {rounding(ladder.total)}. Held fixed: {ladder.held_fixed}.")


def _heat_map(title: str, ladder: Ladder, rounding: Rounding) -> HeatMap:
    matrix = without_empty_lines(ladder, rounding)
    values = np.nan_to_num(matrix.values)
    caption = f"Expiries down and tenors across; {ladder.unit}."
    return HeatMap(title, matrix, values / np.max(np.abs(values), initial=1e-300), caption)


def risk_page(summary: RiskSummary, readings: Sequence[str], warnings: Sequence[str]) -> str:
    rounding = summary.rounding
    values = summary.values
    charts = [_bars(*summary.delta, rounding)]
    heat_maps = []
    if values.marks is None:
        charts.append(_bars(*summary.vega, rounding))
        total = f"Model value {rounding(values.values.sum())}"
    else:
        vega = values.marks.vega
        charts.append(_bars("Vega, per bp of a quoted vol", vega, rounding))
        matrices = {"Vega in the level": vega.level, "In the skew": vega.skew, "In the wings": vega.wings}
        heat_maps = [_heat_map(title, ladder, rounding) for title, ladder in matrices.items()]
        total = f"Mark {rounding(values.marks.values.sum())}"
    greeks = f"delta {rounding(summary.delta[1].total)} and vega {rounding(summary.vega[1].total)} per bp"
    return rendered(
        "risk.html",
        summary=f"{total}; {greeks}; theta {summary.theta} a day.",
        trades=summary.trades(_MOST_TRADES),
        charts=charts,
        heat_maps=heat_maps,
        rounding=rounding,
        readings=readings,
        warnings=warnings,
    )


def _waterfall(report: PnlReport) -> Chart:
    reached = np.cumsum([0.0, *(getattr(report.pnl, name).sum() for name in CAUSES)]).tolist()
    labels = ["time and cash", *(name.replace("_", " ") for name in CAUSES[1:])]
    spans = [*zip(labels, reached[:-1], reached[1:], strict=True), ("total", 0.0, reached[-1])]
    chart = _chart("By cause", spans, report.rounding, "Each cause starts where the one before it ends.")
    return chart._replace(bars=[*chart.bars[:-1], chart.bars[-1]._replace(kind="total")])


def pnl_page(report: PnlReport, readings: Sequence[str], warnings: Sequence[str]) -> str:
    ladders = {"Curves": report.pnl.by_instrument, "Vols": report.pnl.by_quote}
    return rendered(
        "pnl.html",
        summary=report.headline,
        waterfall=_waterfall(report),
        causes=report.causes(_MOST_TRADES),
        marks=report.marks(_MOST_TRADES),
        charts=[_bars(f"{name}: {ladder.unit}", ladder, report.rounding) for name, ladder in ladders.items()],
        readings=readings,
        warnings=warnings,
    )

"""Bars and heat maps for the pages. They are drawn in HTML, so names stay text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levylibor_jax.report.amounts import AmountMatrix, Rounding, entries, without_empty_lines
from levylibor_jax.risk.ladder import Ladder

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


def chart_of(
    title: str, spans: list[tuple[str, float, float]], rounding: Rounding, caption: str, reach: Sequence[float] = ()
) -> Chart:
    """Each span has a label, and the amounts at which it starts and ends. The scale holds the `reach` too."""
    ends = [0.0, *reach, *(end for _, *ends in spans for end in ends)]
    low = min(ends)
    scale = 100 / max(max(ends) - low, 1e-300)
    bars = []
    for label, start, end in spans:
        kind = "gain" if end >= start else "loss"
        bars.append(Bar(label, rounding(end - start), scale * (min(start, end) - low), scale * abs(end - start), kind))
    return Chart(title, bars, -scale * low, caption)


def bars(title: str, ladder: Ladder, rounding: Rounding, on_one_scale: Sequence[Ladder] = ()) -> Chart:
    spans = [(label, 0.0, value) for label, value in entries(ladder, rounding, _MOST_BARS)]
    return chart_of(
        title,
        spans,
        rounding,
        f"Total {rounding(ladder.total)}. Held fixed: {ladder.held_fixed}.",
        [x for other in on_one_scale for x in other.values],
    )


def heat_map(title: str, ladder: Ladder, rounding: Rounding, on_one_scale: Sequence[Ladder] = ()) -> HeatMap:
    matrix = without_empty_lines(ladder, rounding)
    values = np.nan_to_num(matrix.values)
    caption = f"Expiries down and tenors across; {ladder.unit}."
    return HeatMap(
        title,
        matrix,
        values / max(np.max(np.abs(other.values), initial=1e-300) for other in (ladder, *on_one_scale)),
        caption,
    )

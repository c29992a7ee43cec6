"""Figures. They are built without pyplot, so they need no display and change no global state."""

import base64
import io
import math
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from levylibor_jax.calibration.fitted import ModelSmile, model_smiles
from levylibor_jax.calibration.result import Calibration
from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.market.quotes import Quotes, strike_label
from levylibor_jax.report.tables import by_instrument
from levylibor_jax.support.atomic import write_atomically

if TYPE_CHECKING:  # it would import the whole simulation
    from levylibor_jax.calibration.validation import Validation

_MOST_PANELS = 16
_MOST_TICKS = 30
_STRIKE_AXIS = "strike (%)"


def image_bytes(figure: Figure, kind: str = "png") -> bytes:
    output = io.BytesIO()
    figure.savefig(output, format=kind, dpi=100)
    return output.getvalue()


def as_data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(image_bytes(figure)).decode()


def save_figure(figure: Figure, path: Path) -> None:
    write_atomically(path, image_bytes(figure, path.suffix[1:].lower()))


def panels(count: int, y_label: str, columns: int = 4) -> tuple[Figure, list[Axes]]:
    columns = min(count, 3 if count in (5, 6, 9) else columns)
    rows = math.ceil(count / columns)
    width = 0.8 + 3.2 * max(columns, 1.5)
    height = 0.9 + 2.5 * rows
    figure = Figure(figsize=(width, height))
    # Fixed margins: a layout engine would double the time that the command spends drawing.
    figure.subplots_adjust(0.9 / width, 0.55 / height, 1 - 0.15 / width, 1 - 0.7 / height, 0.25, 0.5)
    figure.supylabel(y_label, fontsize=10, x=0.1 / width)
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=5)
    return figure, axes


def add_legend(figure: Figure) -> None:
    entries = {
        label: line for panel in figure.axes for line, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="upper center", ncols=len(entries), frameon=False, fontsize=9)


def _curves(quotes: Quotes, strikes: np.ndarray, chosen: np.ndarray) -> list[tuple[str, str, np.ndarray, np.ndarray]]:
    """Title, axis name, abscissae and rows: a smile for each instrument, or else a term structure."""
    curves = []
    alone = np.zeros(len(quotes), bool)
    for name, rows in by_instrument(quotes, chosen).items():
        alone[rows] = rows.size == 1
        if rows.size > 1:
            curves.append((name, _STRIKE_AXIS, 100 * strikes[rows], rows))
    swaption = quotes.kind == "swaption"
    if (rows := np.flatnonzero(alone & ~swaption)).size:
        curves.append(("by maturity", "years", np.fmax(quotes.expiry, quotes.end)[rows], rows))
    for expiry in np.unique(quotes.expiry[alone & swaption]):
        rows = np.flatnonzero(
            swaption & (quotes.expiry == expiry) & chosen & (alone | (quotes.relative & (quotes.strike == 0)))
        )
        curves.append(
            (f"swaptions expiring in {tenor_label(expiry)}", "swap tenor (years)", quotes.end[rows] - expiry, rows)
        )
    return [(name, axis, np.sort(x), rows[np.argsort(x)]) for name, axis, x, rows in curves]


def _a_spread_of(curves: list) -> list:
    return [
        curves[i]
        for i in np.unique(np.linspace(0, len(curves) - 1, min(len(curves), _MOST_PANELS)).round().astype(int))
    ]


def _fitted_curves(fit: Calibration) -> list:
    return _curves(fit.quotes, fit.strikes, (fit.used | fit.outliers) & np.isfinite(fit.errors_bp + fit.market_vols_bp))


def smile_figure(fit: Calibration) -> Figure:
    """A spread of the smiles."""
    return _smile_panels(fit, model_smiles(fit), _a_spread_of(_fitted_curves(fit)))


def every_smile(fit: Calibration) -> dict[str, Figure]:
    """If one figure cannot hold them: by expiry for swaptions, and by kind for the rest."""
    curves, groups = _fitted_curves(fit), defaultdict(list)
    if not _MOST_PANELS < len(curves) <= _MOST_PANELS**2:
        return {}
    for curve in curves:
        name = curve[0]
        expiry = name.split()[1].split("x")[0] if name.startswith("swaption ") else None
        groups[
            f"Swaptions expiring in {expiry}" if expiry else "At-the-money swaptions" if "expiring" in name else "Caps"
        ].append(curve)
    smiles = model_smiles(fit)
    return {title: _smile_panels(fit, smiles, group) for title, group in groups.items()}


def _smile_panels(fit: Calibration, smiles: dict[int, ModelSmile], curves: list) -> Figure:
    figure, axes = panels(len(curves), "normal vol (bp)")
    for panel, (name, axis, x, rows) in zip(axes, curves, strict=True):
        market, odd, used = fit.market_vols_bp[rows], fit.outliers[rows], fit.used[rows]
        if axis == _STRIKE_AXIS and (smile := smiles.get(fit._screened.placement.instrument[rows[0]])):
            panel.plot(100 * smile.strikes, smile.vols_bp, color="C0", label="model")
        else:
            panel.plot(x[used], (market + fit.errors_bp[rows])[used], color="C0", label="model")
        panel.plot(x[~odd], market[~odd], "o", color="black", markersize=3, label="market")
        if odd.any():
            panel.plot(x[odd], market[odd], "x", color="C3", label="outlier")
        panel.set_title(name, fontsize=10)
        panel.set_xlabel(axis, fontsize=8)
    add_legend(figure)
    return figure


def heat_map(fit: Calibration) -> Figure:
    """Errors by instrument and strike, and for at-the-money swaptions by expiry and tenor."""
    quotes = fit.quotes
    matrix = fit.used & (quotes.kind == "swaption") & quotes.relative & (quotes.strike == 0)
    grids = []
    for chosen in (fit.used & (quotes.kind != "swaption"), fit.used & (quotes.kind == "swaption") & ~matrix):
        if groups := by_instrument(quotes, chosen):
            rows = np.concatenate(list(groups.values()))
            down = np.repeat(np.arange(len(groups)), [part.size for part in groups.values()])
            _, first, across = np.unique(
                (quotes.strike + 10 * quotes.relative)[rows], return_index=True, return_inverse=True
            )
            grids.append((list(groups), [strike_label(quotes, row) for row in rows[first]], down, across, rows))
    if (rows := np.flatnonzero(matrix)).size:
        expiries, down = np.unique(quotes.expiry[rows], return_inverse=True)
        tenors, across = np.unique(np.round(quotes.end - quotes.expiry, 6)[rows], return_inverse=True)
        grids.append(
            ([f"ATM swaption {tenor_label(t)}" for t in expiries], list(map(tenor_label, tenors)), down, across, rows)
        )
    heights = [1.2 + 0.22 * min(len(grid[0]), _MOST_TICKS) for grid in grids]
    figure = Figure(figsize=(11, sum(heights)), layout="constrained")
    limit = max(1.0, np.max(np.abs(fit.errors_bp[fit.used])))
    for panel, (side, top, down, across, rows) in zip(
        figure.subplots(len(grids), height_ratios=heights, squeeze=False)[:, 0], grids, strict=True
    ):
        # Past a thousand columns, neighbouring strikes share a cell.
        cells = np.full((len(side), min(len(top), 1000)), np.nan)
        cells[down, across * cells.shape[1] // len(top)] = fit.errors_bp[rows]
        panel.set_facecolor("0.88")
        image = panel.imshow(
            cells,
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
            aspect="auto",
            extent=(-0.5, len(top) - 0.5, len(side) - 0.5, -0.5),
        )
        for axis, names, turn in ((panel.xaxis, top, 45), (panel.yaxis, side, 0)):
            stride = math.ceil(len(names) / _MOST_TICKS)
            axis.set_ticks(range(0, len(names), stride), names[::stride], fontsize=8, rotation=turn)
        figure.colorbar(image, label="model - market (bp)")
    return figure


def validation_figure(check: "Validation") -> Figure:
    curves = _a_spread_of(_curves(check.instruments, check.strikes, np.ones(len(check.instruments), bool)))
    figure, axes = panels(len(curves), "vol less simulated vol (bp)")
    for panel, (name, axis, x, rows) in zip(axes, curves, strict=True):
        band = 1.96 * check.stderr_bp[rows]
        panel.fill_between(x, -band, band, color="0.75", label="simulation, 95%")
        for method, errors in check.errors_bp.items():
            panel.plot(
                x, errors[rows], "o-" if method == "Fourier" else "--", markersize=3, linewidth=1.2, label=method
            )
        # Linear within 1 bp, so that Fourier's small errors and the expansion's large ones both show.
        panel.set_yscale("symlog", linthresh=1.0)
        panel.yaxis.set_major_formatter("{x:g}")
        panel.set_ylim(min(-1.0, panel.get_ylim()[0]), max(1.0, panel.get_ylim()[1]))
        panel.set_title(name, fontsize=10)
        panel.set_xlabel(axis, fontsize=8)
    add_legend(figure)
    return figure

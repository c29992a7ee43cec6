"""The parts of a report that swaptions call for: errors by expiry and tenor, and correlations."""

import numpy as np
from matplotlib.figure import Figure

from levylibor_jax.calibration.fitted import correlations
from levylibor_jax.calibration.result import Calibration, rms
from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.report.tables import Table, figure

_HORIZON = 1.0
_SWAP_LENGTHS = (1, 2, 5, 10, 20)


def swaption_error_table(fit: Calibration) -> Table | None:
    quotes = fit.quotes
    chosen = fit.used & (fit.quotes.kind == "swaption")
    if not chosen.any():
        return None
    lengths = np.round(quotes.end - quotes.expiry, 6)
    tenors = np.unique(lengths[chosen])

    def cells(rows: np.ndarray) -> list[str]:
        groups = [*(rows & (lengths == tenor) for tenor in tenors), rows]
        return [
            figure(rms(fit.errors_bp[group]), ".1f") + "*" * int(group.sum() == 1) if group.any() else ""
            for group in groups
        ]

    body = [
        [tenor_label(expiry), *cells(chosen & (quotes.expiry == expiry))] for expiry in np.unique(quotes.expiry[chosen])
    ]
    header = ["expiry", *map(tenor_label, tenors), "all"]
    return Table("Swaption RMSE by expiry and tenor (bp)", header, [*body, ["all", *cells(chosen)]], "* One quote.")


def _horizon(model: LevyLiborModel) -> float:
    tenor = np.asarray(model.tenor)
    return float(tenor[min(int(np.searchsorted(tenor, _HORIZON - 0.01)), tenor.size - 2)])


def swap_correlation_table(model: LevyLiborModel) -> Table:
    horizon = _horizon(model)
    tenor = np.asarray(model.tenor)
    lengths = [length for length in _SWAP_LENGTHS if horizon + length < tenor[-1] + 0.01]
    inside = (tenor[:-1] >= horizon) & (tenor[:-1] < horizon + np.array(lengths)[:, None] - 0.01)
    matrix = correlations(model, horizon, inside * np.asarray(model.accruals) * np.asarray(model.discounts)[1:])
    rows = [[f"{length}Y", *map(figure, row)] for length, row in zip(lengths, matrix, strict=True)]
    caption = f"Swap rates by tenor, over their moves until they start in {tenor_label(horizon)}."
    return Table("Implied correlations", ["swap", *(f"{length}Y" for length in lengths)], rows, caption)


def correlation_figure(model: LevyLiborModel) -> Figure:
    horizon = _horizon(model)
    tenor = np.asarray(model.tenor)
    ahead = tenor[:-1] >= horizon
    picture = Figure(figsize=(5.5, 4.4), layout="constrained")
    panel = picture.subplots()
    edges = np.append(tenor[:-1][ahead], tenor[-1])
    image = panel.pcolormesh(edges, edges, correlations(model, horizon, np.eye(ahead.size)[ahead]), vmax=1)
    panel.set(
        xlabel="fixing (years)", ylabel="fixing (years)", title=f"Forward rates, over the next {tenor_label(horizon)}"
    )
    picture.colorbar(image, label="correlation")
    return picture

"""The exposure profiles as one self-contained page."""

from typing import Any

from matplotlib.figure import Figure

from levylibor_jax.report.exposures import Columns, ExposureReport
from levylibor_jax.report.plots import as_data_url
from levylibor_jax.report.templates import Provenance, rendered

_MOST_SETS = 50
_BAND = 1.96


def _draw(row: Any, profile: Columns, titles: dict[str, str], view: str, remark: str) -> None:
    expected, potential = row
    for panel, name, colour in ((expected, "epe", "C0"), (expected, "ene", "C1"), (potential, "pfe", "C3")):
        values, band = profile[view + name], _BAND * profile[f"{view}{name}_stderr"]
        panel.fill_between(profile["time"], values - band, values + band, color=colour, alpha=0.25, linewidth=0)
        panel.plot(profile["time"], values, color=colour, label=titles[name])
        if not view and f"with_added_{name}" in profile:
            panel.plot(
                profile["time"],
                profile[f"with_added_{name}"],
                "--",
                color=colour,
                label=f"{titles[name]} with the new trades",
            )
    for panel, title in ((expected, "Expected exposure, discounted"), (potential, "Potential future exposure")):
        panel.set(title=title + remark, xlabel="years", ylim=(0, None))
        panel.yaxis.set_major_formatter("{x:,.10g}")
        panel.grid(alpha=0.25)
        panel.legend(frameon=False)


def profile_figure(profile: Columns, titles: dict[str, str]) -> Figure:
    """A set with collateral has a second row, without it."""
    views = (
        {"": ", with collateral", "uncollateralised_": ", without"} if "uncollateralised_epe" in profile else {"": ""}
    )
    figure = Figure(figsize=(10.5, 0.6 + 3 * len(views)), layout="constrained")
    for row, (view, remark) in zip(figure.subplots(len(views), 2, squeeze=False), views.items(), strict=True):
        _draw(row, profile, titles, view, remark)
    return figure


def exposure_page(report: ExposureReport, provenance: Provenance) -> str:
    largest = sorted(report.sets, key=lambda name: -report.sets[name].exposure.epe.max())[:_MOST_SETS]
    sections = [
        {
            "name": name,
            "image": as_data_url(profile_figure(netting_set.profile, report.titles)),
            "profile": report.profile(name),
            "details": report.details(name),
        }
        for name, netting_set in report.sets.items()
        if name in largest
    ]
    contents = {"table": report.summary(), "terms": report.terms(), "peaks": report.peaks(), "sections": sections}
    return rendered(
        "exposure.html", provenance, summary=report.limits, hidden=len(report.sets) - len(largest), **contents
    )

"""The exposure profiles as one self-contained page."""

from matplotlib.figure import Figure

from levylibor_jax.report.exposures import Columns, ExposureReport
from levylibor_jax.report.plots import as_data_url
from levylibor_jax.report.templates import Provenance, rendered

_MOST_SETS = 50
_BAND = 1.96


def profile_figure(profile: Columns, titles: dict[str, str]) -> Figure:
    figure = Figure(figsize=(10.5, 3.6), layout="constrained")
    expected, potential = figure.subplots(1, 2)
    for panel, name, colour in ((expected, "epe", "C0"), (expected, "ene", "C1"), (potential, "pfe", "C3")):
        values, band = profile[name], _BAND * profile[f"{name}_stderr"]
        panel.fill_between(profile["time"], values - band, values + band, color=colour, alpha=0.25, linewidth=0)
        panel.plot(profile["time"], values, color=colour, label=titles[name])
    for panel, title in ((expected, "Expected exposure, discounted"), (potential, "Potential future exposure")):
        panel.set(title=title, xlabel="years", ylim=(0, None))
        panel.yaxis.set_major_formatter("{x:,.10g}")
        panel.grid(alpha=0.25)
        panel.legend(frameon=False)
    return figure


def exposure_page(report: ExposureReport, provenance: Provenance) -> str:
    largest = sorted(report.sets, key=lambda name: -report.sets[name].epe.max())[:_MOST_SETS]
    sections = [
        {
            "name": name,
            "image": as_data_url(profile_figure(report.profiles[name], report.titles)),
            "profile": report.profile(name),
            "greeks": report.greeks(name),
        }
        for name in report.sets
        if name in largest
    ]
    contents = {"table": report.summary(), "sections": sections, "hidden": len(report.sets) - len(largest)}
    return rendered("exposure.html", provenance, summary=report.limits, **contents)

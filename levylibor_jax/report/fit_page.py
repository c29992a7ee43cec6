"""A fit as one self-contained HTML page."""

from levylibor_jax.calibration.result import Calibration
from levylibor_jax.calibration.validation import Validation
from levylibor_jax.report import cube, plots, tables
from levylibor_jax.report.templates import Provenance, rendered


def fit_page(fit: Calibration, provenance: Provenance, check: Validation | None) -> str:
    by_tenor = cube.swaption_error_table(fit)
    return rendered(
        "fit.html",
        provenance,
        summary=tables.fit_summary(fit),
        smiles=plots.as_data_url(plots.smile_figure(fit)),
        every_smile={title: plots.as_data_url(figure) for title, figure in plots.every_smile(fit).items()},
        by_tenor=by_tenor,
        correlations=by_tenor and cube.swap_correlation_table(fit.model),
        correlation_plot=by_tenor and plots.as_data_url(cube.correlation_figure(fit.model)),
        heat_map=plots.as_data_url(plots.heat_map(fit)),
        errors=tables.error_table(fit),
        parameters=tables.parameter_tables(fit),
        left_out=tables.left_out_table(fit, examples=500),
        validation=check and tables.validation_table(check),
        validation_plot=check and plots.as_data_url(plots.validation_figure(check)),
    )

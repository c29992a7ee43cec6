"""A saved model's prices, each with the evidence for trusting it."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

import levylibor_jax as ll
from levylibor_jax.calibration.convexity import convexity_of
from levylibor_jax.calibration.coverage import NO_CORRELATION, beyond_the_quotes
from levylibor_jax.cli.runtime import Output
from levylibor_jax.engines.checks import check_resolved
from levylibor_jax.engines.diagnosis import CROSSING_LIMIT, checked_values, prepare_checked_values
from levylibor_jax.engines.estimating import estimates_of
from levylibor_jax.engines.pricing import needs_simulation
from levylibor_jax.files import documents, fit_file, model_file
from levylibor_jax.products.product import EarlyExercise, options_of
from levylibor_jax.products.swaps import as_list
from levylibor_jax.support.arrays import BP

# Convexity from beyond the quotes is worth a warning if it is over this share of the whole, and this much.
_FAR_SHARE, _FAR_AMOUNT = 0.1, 0.5 * BP


class SavedModel:
    def __init__(self, path: Path) -> None:
        document = documents.read_document(path)
        self.model, self.coverage = model_file.model_in(document, path), fit_file.coverage_in(document, path)
        self.fit = functools.partial(fit_file.fit_in, document, self.model, path)

    def prepare_prices(self, products: Any, method: Any) -> None:
        for product in (x for x in products if not (isinstance(method, ll.MonteCarlo) or needs_simulation(x, method))):
            prepare_checked_values(self.model, as_list(options_of(product, self.model)), method, 1.0)

    def checked_prices(
        self, output: Output, products: Any, method: Any, simulation: Any, names: list[str], order: Any
    ) -> dict[str, np.ndarray]:
        """Flat columns: the prices, whether to trust each, and the evidence. Any doubt is also a warning."""
        drawn = [isinstance(method, ll.MonteCarlo) or needs_simulation(product, method) for product in products]
        found = iter(estimates_of(self.model, [x for x, own in zip(products, drawn, strict=True) if own], simulation))
        parts = [self._columns(x, method, next(found) if own else None) for x, own in zip(products, drawn, strict=True)]

        def column(name: str) -> np.ndarray:
            blanks = (np.full(part["price"].size, False if " " in name else np.nan) for part in parts)
            return np.concatenate([part.get(name, blank) for part, blank in zip(parts, blanks, strict=True)])[order]

        columns = {name: column(name) for name in dict.fromkeys(name for part in parts for name in part)}
        _warn_of_doubts(output, names, columns)
        for cause in [name for name in columns if " " in name]:
            if resting := [name for name, rests in zip(names, columns.pop(cause), strict=True) if rests]:
                output.warn(f"{len(resting)} of {len(names)} prices ({_some(resting)}) rest on {cause}.")
        return columns

    def _columns(self, product: Any, method: Any, simulated: Any) -> dict[str, np.ndarray]:
        columns = (
            {} if simulated is None else {name: getattr(simulated, name) for name in ("price", "stderr", "reliable")}
        )
        if isinstance(product, EarlyExercise):
            columns |= {name: getattr(simulated, name) for name in ("option", "european")}
            columns |= (
                {} if np.isnan(simulated.gap_stderr).all() else {"lower": simulated.lower, "upper": simulated.upper}
            )
            columns["reliable"] = np.asarray(simulated.reliable) & ~np.asarray(simulated.wide_gap)
            if self.coverage is not None:
                columns[NO_CORRELATION] = np.full(product.shape, self.coverage.swaptions == 0)  # type: ignore[attr-defined]
        else:
            options = as_list(options_of(product, self.model))
            if simulated is None:
                prices, diagnosis = checked_values(self.model, options, method, 1.0)
                check_resolved(prices, "Fourier", "widen the density")
                columns = {"price": prices} | vars(diagnosis)
            if options.swaps.coupon is not None and not options.digital:
                parts = convexity_of(self.model, options, ll.Fourier(), self.coverage)
                columns |= {"convexity": parts.adjustment, "far_convexity": parts.from_far_strikes}
            columns |= {} if self.coverage is None else beyond_the_quotes(self.coverage, self.model, options)
        return {name: np.ravel(np.asarray(x))[: math.prod(product.shape)] for name, x in columns.items()}


def _some(names: list[str]) -> str:
    return ", ".join(names[:6]) + ", ..." * (len(names) > 6)


def _warn_of_doubts(output: Output, names: list[str], columns: dict[str, np.ndarray]) -> None:
    def column(name: str) -> np.ndarray:
        return columns.get(name, np.full(len(names), np.nan))

    simulated = np.isfinite(column("stderr"))
    advice = {
        "use more paths": simulated,
        "they may be over 1 bp of vol off; check with --method monte-carlo": ~simulated,
    }
    for text, rows in advice.items():
        if doubtful := [names[row] for row in np.flatnonzero(rows & ~columns["reliable"])]:
            output.warn(f"{len(doubtful)} of {len(names)} prices are unreliable ({_some(doubtful)}): {text}.")
    if (crossing := np.nanmax(column("crossing"), initial=0.0)) > CROSSING_LIMIT:
        output.warn(f"A rate crosses -shift with a chance of {crossing:.2%}.")
    whole, far = column("convexity"), column("far_convexity")
    rows = np.flatnonzero(np.abs(far) > np.maximum(_FAR_SHARE * np.abs(whole), _FAR_AMOUNT))
    if shares := [f"{names[row]}: {far[row] / BP:.1f} of {whole[row] / BP:.1f} bp" for row in rows]:
        output.warn(f"Much of the convexity comes from strikes far outside the quotes ({_some(shares)}).")

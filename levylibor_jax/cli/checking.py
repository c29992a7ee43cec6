"""A saved model's prices, each with the evidence for trusting it."""

import functools
from pathlib import Path

import numpy as np

import levylibor_jax as ll
from levylibor_jax.calibration.convexity import convexity_of
from levylibor_jax.calibration.coverage import NO_CORRELATION, beyond_the_quotes
from levylibor_jax.cli.runtime import Output
from levylibor_jax.engines.analytic.diagnosis import CROSSING_LIMIT
from levylibor_jax.engines.checks import check_resolved
from levylibor_jax.files.saved import documents, fit_file, model_file
from levylibor_jax.marks.quoted_model import QuotedModel
from levylibor_jax.runtime.threads import meanwhile
from levylibor_jax.support.arrays import BP
from levylibor_jax.valuation.diagnosing import diagnosed_values
from levylibor_jax.valuation.valuation import Valuation

# Convexity from beyond the quotes is worth a warning if it is over this share of the whole, and this much.
_FAR_SHARE = 0.1
_FAR_AMOUNT = 0.5 * BP

Columns = dict[str, np.ndarray]


class SavedModel:
    def __init__(self, path: Path) -> None:
        document = documents.read_document(path)
        self.path = path
        self.model = model_file.model_in(document, path)
        source = document.get("curve_source")
        self.curve_source = source if isinstance(source, dict) else {}
        self.coverage = fit_file.coverage_in(document, path)
        self.fit = functools.partial(fit_file.fit_in, document, self.model, path)
        self._read_quoted = functools.partial(fit_file.quoted_in, document, self.model, path)

    @functools.cached_property
    def quoted(self) -> QuotedModel:
        return self._read_quoted()

    def checked_prices(
        self, output: Output, valuation: Valuation, names: list[str], order: np.ndarray | slice
    ) -> Columns:
        """Flat columns: the model's prices, whether to trust each, and the evidence. Any doubt is also a warning."""
        with meanwhile(lambda: valuation.simulated.estimates):
            fast = (number for number in range(len(valuation.claims)) if number not in valuation.places)
            by_claim = {number: self._columns_of(valuation, number) for number in fast}
        for number, simulated in zip(valuation.places, valuation.simulated.estimates, strict=True):
            by_claim[number] = self._columns_of(valuation, number, simulated)
        parts = [by_claim[number] for number in range(len(valuation.claims))]

        def column(name: str) -> np.ndarray:
            blanks = (np.full(part["price"].size, False if " " in name else np.nan) for part in parts)
            return np.concatenate([part.get(name, blank) for part, blank in zip(parts, blanks, strict=True)])[order]

        columns = {name: column(name) for name in dict.fromkeys(name for part in parts for name in part)}
        _warn_of_doubts(output, names, columns)
        for cause in [name for name in columns if " " in name]:
            if resting := [name for name, rests in zip(names, columns.pop(cause), strict=True) if rests]:
                output.warn(f"{len(resting)} of {len(names)} prices ({_some(resting)}) rest on {cause}.")
        return columns

    def warn_of_unfixed_correlation(self, output: Output, names: list[str]) -> None:
        """`names` are those of the callables."""
        if names and self.coverage is not None and self.coverage.swaptions == 0:
            output.warn(f"{len(names)} prices ({_some(names)}) rest on {NO_CORRELATION}.")

    def _columns_of(self, valuation: Valuation, number: int, simulated: "ll.Estimate | None" = None) -> Columns:
        claim = valuation.claims[number]
        if simulated is None:
            prices, diagnosis = diagnosed_values(valuation.fast[number], valuation.unmarked, 1.0)
            check_resolved(prices, "Fourier", "widen the density")
            columns = {"price": prices} | vars(diagnosis)
        else:
            columns = {name: getattr(simulated, name) for name in ("price", "stderr", "reliable")}
        if isinstance(simulated, ll.ExerciseEstimate):
            columns |= {"option": simulated.option, "european": simulated.european}
            if not np.isnan(simulated.gap_stderr).all():
                columns |= {"lower": simulated.lower, "upper": simulated.upper}
            columns["reliable"] = np.asarray(simulated.reliable) & ~np.asarray(simulated.wide_gap)
            if self.coverage is not None:
                columns[NO_CORRELATION] = np.full(claim.shape, self.coverage.swaptions == 0)
        for options in claim.options:
            if options.swaps.payment is not None and not options.digital:
                parts = convexity_of(self.model, options, ll.Fourier(), self.coverage)
                columns |= {"convexity": parts.adjustment, "far_convexity": parts.from_far_strikes}
            if self.coverage is not None:
                causes = beyond_the_quotes(self.coverage, self.model, options)
                columns |= {cause: rests | columns.get(cause, False) for cause, rests in causes.items()}
        return {name: np.ravel(np.broadcast_to(x, claim.shape)) for name, x in columns.items()}


def _some(names: list[str]) -> str:
    return ", ".join(names[:6]) + ", ..." * (len(names) > 6)


def _warn_of_doubts(output: Output, names: list[str], columns: Columns) -> None:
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

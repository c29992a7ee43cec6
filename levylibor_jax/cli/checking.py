"""A saved model's prices, each with the evidence for trusting it."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import levylibor_jax as ll
from levylibor_jax.calibration.convexity import convexity_of
from levylibor_jax.calibration.coverage import NO_CORRELATION, beyond_the_quotes
from levylibor_jax.claims.claim import Claim
from levylibor_jax.cli.runtime import Output
from levylibor_jax.engines.checks import check_resolved
from levylibor_jax.engines.diagnosis import CROSSING_LIMIT
from levylibor_jax.files import documents, fit_file, model_file
from levylibor_jax.market.quoted_model import QuotedModel
from levylibor_jax.support.arrays import BP
from levylibor_jax.valuation.diagnosing import diagnosed_values
from levylibor_jax.valuation.estimating import simulated_claims
from levylibor_jax.valuation.routing import Method, needs_simulation

# Convexity from beyond the quotes is worth a warning if it is over this share of the whole, and this much.
_FAR_SHARE = 0.1
_FAR_AMOUNT = 0.5 * BP

Columns = dict[str, np.ndarray]


class SavedModel:
    def __init__(self, path: Path) -> None:
        document = documents.read_document(path)
        self.model = model_file.model_in(document, path)
        self.coverage = fit_file.coverage_in(document, path)
        self.fit = functools.partial(fit_file.fit_in, document, self.model, path)
        self._read_quoted = functools.partial(fit_file.quoted_in, document, self.model, path)

    @functools.cached_property
    def quoted(self) -> QuotedModel:
        return self._read_quoted()

    def checked_prices(
        self,
        output: Output,
        claims: Sequence[Claim],
        method: Method,
        simulation: "ll.MonteCarlo",
        names: list[str],
        order: np.ndarray | slice,
        parts: list[Columns] | None = None,
    ) -> Columns:
        """Flat columns: the prices, whether to trust each, and the evidence. Any doubt is also a warning.

        `parts` are the `columns_of` each claim, if those are at hand.
        """
        if parts is None:
            simulated = [claim for claim in claims if needs_simulation(claim, method)]
            found = iter(simulated_claims(self.model, simulated, simulation).estimates)
            parts = [self.columns_of(x, method, next(found) if needs_simulation(x, method) else None) for x in claims]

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
        """Of some callables."""
        if names and self.coverage is not None and self.coverage.swaptions == 0:
            output.warn(f"{len(names)} prices ({_some(names)}) rest on {NO_CORRELATION}.")

    def columns_of(self, claim: Claim, method: Method, simulated: "ll.Estimate | None" = None) -> Columns:
        if simulated is None:
            assert not isinstance(method, ll.MonteCarlo)
            prices, diagnosis = diagnosed_values(self.model, claim, method, 1.0)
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

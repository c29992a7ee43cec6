"""Which trades lie beyond the quotes that they are marked to, or rest on one that was left out."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.marks.adjusting import Hedge
from levylibor_jax.marks.coverage import beyond_the_marks, reach_of_quotes
from levylibor_jax.marks.hedges import WINGS
from levylibor_jax.marks.quoted_model import QuotedModel
from levylibor_jax.model.term_structure import rates_only
from levylibor_jax.runtime.values import eagerly, is_traced

# A simulated trade lies beyond the quotes if this share of its hedges' vega does.
_SHARE_BEYOND = 0.25
_NEAREST = "they are the model's, with the residual of the nearest quotes"
_CAUSES = (
    f"lie beyond the quoted expiries or tenors: {_NEAREST}",
    f"lie beyond the quoted strikes: {_NEAREST}",
    "rest on a quote that was left out as an outlier: they follow the quotes around it",
)

BeyondFlags = Bool[np.ndarray, "cause trade"]


def trades_beyond(
    fit: QuotedModel, engine: FastMethod, claims: Sequence[Claim], hedges: Sequence[Hedge]
) -> BeyondFlags:
    """Whether each of the causes holds for each trade. If it is traced, none does."""
    found = [np.zeros((len(_CAUSES), math.prod(claim.shape)), bool) for claim in claims]
    if is_traced(([claim.options for claim in claims], hedges)):
        return np.concatenate(found, 1)
    today = rates_only(fit.model)
    residuals = fit.marked(engine).residuals
    holes = fit.holes(engine)

    def causes_of(options: Options) -> np.ndarray:
        with eagerly():
            return beyond_the_marks(options, reach_of_quotes(today, options.swaps, residuals), holes)

    for flags, claim in zip(found, claims, strict=True):
        for options in claim.options:
            flags |= [np.broadcast_to(flag, claim.shape).ravel() for flag in causes_of(options)]
    for hedge in hedges:
        vegas = np.abs(hedge.amounts * np.asarray(hedge.values.vega))
        vegas[-WINGS:] = 0.0  # with no quotes out there, they adjust nothing
        found[hedge.claim][:, hedge.trade] |= causes_of(hedge.pricer.options) @ vegas > _SHARE_BEYOND * vegas.sum()
    return np.concatenate(found, 1)


def some_trades(rows: Sequence[int] | np.ndarray, names: Sequence[str] | None) -> str:
    """List a few trades by name, or else by their places among the prices."""
    return ", ".join(f"trade {row}" if names is None else names[row] for row in rows[:6]) + ", ..." * (len(rows) > 6)


def notes_on_beyond(flags: BeyondFlags, names: Sequence[str] | None = None) -> list[str]:
    return [
        f"{is_flagged.sum()} of {is_flagged.size} marks ({some_trades(np.flatnonzero(is_flagged), names)}) {cause}."
        for cause, is_flagged in zip(_CAUSES, flags, strict=True)
        if is_flagged.any()
    ]

"""Which trades lie beyond the quotes that they are marked to."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from levylibor_jax.claims.claim import Claim
from levylibor_jax.engines.marking.coverage import beyond_the_marks, reach_of_quotes
from levylibor_jax.engines.marking.method import Marked
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import rates_only
from levylibor_jax.support.errors import AccuracyWarning
from levylibor_jax.support.programs import is_transforming
from levylibor_jax.valuation.adjusting import Hedge

# A simulated trade lies beyond the quotes if this share of its hedges' vega does.
_SHARE_BEYOND = 0.25
_BEYOND = ("expiries or tenors", "strikes")


def trades_beyond(
    model: LevyLiborModel, claims: Sequence[Claim], hedges: Sequence[Hedge], marked: Marked
) -> Bool[np.ndarray, "2 trade"]:
    """Whether each trade lies beyond the quoted dates, and beyond the quoted strikes. If it is traced, none does."""
    today = rates_only(model)
    found = [np.zeros((2, math.prod(claim.shape)), bool) for claim in claims]
    if is_transforming():
        return np.concatenate(found, 1)
    for flags, claim in zip(found, claims, strict=True):
        for options in claim.options:
            own = beyond_the_marks(options, reach_of_quotes(today, options.swaps, marked.residuals))
            flags |= [np.broadcast_to(flag, claim.shape).ravel() for flag in own]
    for hedge in hedges:
        vegas = np.abs(hedge.amounts * np.asarray(hedge.values.vega))
        own = beyond_the_marks(hedge.options, reach_of_quotes(today, hedge.options.swaps, marked.residuals))
        found[hedge.claim][:, hedge.trade] |= own @ vegas > _SHARE_BEYOND * vegas.sum()
    return np.concatenate(found, 1)


def some_trades(rows: Sequence[int] | np.ndarray, names: Sequence[str] | None) -> str:
    """By name, or else by their places among the prices."""
    return ", ".join(f"trade {row}" if names is None else names[row] for row in rows[:6]) + ", ..." * (len(rows) > 6)


def notes_on_beyond(flags: Bool[np.ndarray, "2 trade"], names: Sequence[str] | None = None) -> list[str]:
    return [
        f"{own.sum()} of {own.size} marks ({some_trades(np.flatnonzero(own), names)}) lie beyond the quoted {what}: "
        "they are the model's, with the residual of the nearest quotes."
        for what, own in zip(_BEYOND, flags, strict=True)
        if own.any()
    ]


def warn_of_beyond(flags: Bool[np.ndarray, "2 trade"]) -> None:
    for note in notes_on_beyond(flags):
        warnings.warn(note, AccuracyWarning, stacklevel=3)

"""What a user should know of some marks: the quotes that they lie off, and where an outlier has left a hole."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from levylibor_jax.market.quotes import ON_CMS
from levylibor_jax.market.screening import some_of
from levylibor_jax.marks.coverage import Hole
from levylibor_jax.marks.matching import Marks
from levylibor_jax.support.arrays import BP

_MATCHED = 0.02  # bp
_NAMED = 4
# A mark rests on a quote that would have had over this weight in it.
_LEAST_WEIGHT = 0.1


def moves_bp(marks: Marks) -> Float[np.ndarray, " quote"]:
    """Each quote's mark less the quote, in bp of normal vol. NaN for one that the marks do not follow."""
    return (marks.moves + marks.misses) / np.where(marks.used, marks.in_normal_terms.ratio, np.nan) / BP


def notes_on(marks: Marks) -> list[str]:
    notes = []
    moves = np.where(marks.used, moves_bp(marks), 0.0)
    if count := np.sum(~(np.abs(moves) <= _MATCHED)):
        largest = np.argsort(-np.nan_to_num(np.abs(moves), nan=np.inf))[: min(count, _NAMED)]
        named = ", ".join(f"{marks.labels[row]} ({moves[row]:+.2f} bp)" for row in largest)
        notes.append(
            f"The quotes hold an arbitrage, so {count} of {marks.used.sum()} are marked off their vols, most of all "
            f"{named}."
        )
    if (on_cms := np.isin(marks.quotes.kind, ON_CMS)).any():
        notes.append(f"Marks follow the caps and swaptions, and do not match {some_of(marks.quotes, on_cms)}.")
    return notes


def _around(x: float, others: np.ndarray) -> tuple[float, float]:
    """Most of the way to the neighbours on either side."""
    below = np.max(others, where=others < x - 1e-6, initial=-np.inf)
    above = np.min(others, where=others > x + 1e-6, initial=np.inf)
    return x + (1 - _LEAST_WEIGHT) * (below - x), x + (1 - _LEAST_WEIGHT) * (above - x)


def holes_of(marks: Marks, left_out: Bool[np.ndarray, " quote"]) -> list[Hole]:
    holes = []
    for name, kind in marks.kinds.items():
        options: Any = marks.options[name]
        used = marks.used[kind.rows]
        of_caps = name == "caplets"
        time = (
            np.max(options.swap.end, -1, where=options.weight > 0, initial=0.0)
            if of_caps
            else options.swap.expiry[:, 0]
        )
        length = np.zeros(used.size) if of_caps else options.swap.length[:, 0]
        strike = options.strike[:, 0] if of_caps else options.offset
        for row in np.flatnonzero(left_out[kind.rows]):
            same_time = used & np.isclose(time, time[row])
            same_smile = same_time & np.isclose(length, length[row])
            times = _around(time[row], time[used])
            lengths = _around(length[row], length[same_time])
            holes.append(Hole(of_caps, times, lengths, _around(strike[row], strike[same_smile])))
    return holes

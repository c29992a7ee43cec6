"""Value at risk and expected shortfall over a set of shocks, such as past days. See docs/what-if.md.

Only the tail counts, so only the shocks that may lie in it are marked in full. The others are judged by the first
order, and by how far that has missed so far, for the size of each move.
"""

import dataclasses
import heapq
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from levylibor_jax.calibration.result import Calibration, check_fit
from levylibor_jax.engines.paths.settings import MonteCarlo
from levylibor_jax.risk.shocks import Shock
from levylibor_jax.risk.stress import USUAL_SIMULATION, ShockedBook, errors_of
from levylibor_jax.runtime.checks import require, scalar
from levylibor_jax.support.errors import warn
from levylibor_jax.support.frames import frame_by_trade
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable

# Up to this many shocks are all marked in full.
_FEW = 24
_LEAST_BATCH = 6
_LARGEST_FIRST = 2
# A miss grows as the move to this power: from the skew as the move itself, and from gamma as its square.
_POWER = 1.5
# A shock is out of the tail if it lies beyond it by this many of the largest misses seen.
_MARGIN = 2.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ValueAtRisk:
    """What `value_at_risk` gives. A loss is positive in `value`, `shortfall` and the contributions.

    Attributes:
        value: the loss of the k-th worst of n shocks, where k is n (1 - level), rounded up.
        shortfall: the mean loss of the worst n (1 - level).
        value_stderr: from the simulation of the marks, as `shortfall_stderr` is. The shocks are taken as they are.
        value_by_trade: each trade's loss under that k-th shock. They add up to `value`.
        shortfall_by_trade: likewise.
        changes: the book's profit under each shock.
        in_full: whether each of those is from marking it again. That is so for the whole tail, and the others
            are first-order estimates.
        error: the largest miss of the first order, among the shocks that were marked. It is 0 if all were.
    """

    level: float
    value: float
    shortfall: float
    value_stderr: float
    shortfall_stderr: float
    value_by_trade: np.ndarray
    shortfall_by_trade: np.ndarray
    shocks: tuple[Shock, ...]
    changes: np.ndarray
    in_full: np.ndarray
    error: float

    @property
    def worst(self) -> list[tuple[str, float]]:
        """The name and the profit of each shock in the tail, from the worst."""
        tail = np.argsort(self.changes, kind="stable")[: _tail_weights(self.changes.size, self.level).size]
        return [(self.shocks[row].name, float(self.changes[row])) for row in tail]

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """A pandas table of each trade's contributions."""
        return frame_by_trade({"value_at_risk": self.value_by_trade, "shortfall": self.shortfall_by_trade}, names)

    def __repr__(self) -> str:
        return f"<ValueAtRisk at {self.level:.4g}: {self.value:,.6g}, with a shortfall of {self.shortfall:,.6g}>"


def _tail_weights(count: int, level: float) -> np.ndarray:
    """How much each of the worst shocks weighs in the shortfall. The last counts in part."""
    size = round(count * (1 - level), 9)
    return np.minimum(size - np.arange(math.ceil(size)), 1.0) / size


def _sizes(book: ShockedBook, shocks: Sequence[Shock]) -> Float[np.ndarray, " shock"]:
    """What each miss is in proportion to. Rates and vols count alike, by their mean squares."""
    smiles = [rows[0] for rows in book.shocker.smiles]
    moves = (book.shocker.moves_of(shock) for shock in shocks)
    return np.array([np.mean(rates**2) + np.mean(vols[smiles] ** 2) for rates, vols in moves]) ** (_POWER / 2)


def _near_the_tail(
    first_order: np.ndarray, sizes: np.ndarray, changes: np.ndarray, known: list[int], tail: int
) -> list[int]:
    """The next shocks to mark. `changes` has the first order of those that are not yet `known`."""
    batch = max(tail, _LEAST_BATCH)
    if not known:
        return np.union1d(np.argsort(first_order)[:batch], np.argsort(-sizes)[:_LARGEST_FIRST]).tolist()
    worst_miss = np.max(np.abs(changes - first_order) / np.maximum(sizes, 1e-300))
    lowest = first_order - _MARGIN * worst_miss * sizes
    lowest[known] = np.inf
    doubtful = np.sum(lowest <= np.sort(changes)[tail - 1])
    return np.argsort(lowest)[: min(doubtful, batch)].tolist()


def value_at_risk_of(book: ShockedBook, shocks: Iterable[Shock], level: float, full: bool) -> ValueAtRisk:
    require("level", scalar("level", level), lambda x: (x >= 0.5) & (x < 1), "give a decimal such as 0.99")
    shocks = book.checked(shocks)
    weights = _tail_weights(len(shocks), level)
    if round(len(shocks) * (1 - level), 9) < 1:
        warn(f"{len(shocks)} shocks are too few for a level of {level:g}, so the value at risk is the worst of them.")
    is_all = full or len(shocks) <= _FEW
    first_order = np.zeros(len(shocks)) if is_all else book.first_order(shocks)
    sizes = _sizes(book, shocks)
    changes = first_order.copy()
    known: list[int] = []
    tail: list[tuple[float, int, np.ndarray]] = []
    wanted = list(range(len(shocks))) if is_all else _near_the_tail(first_order, sizes, changes, known, weights.size)
    while wanted:
        for row, samples in zip(wanted, book.changes([shocks[row] for row in wanted]), strict=True):
            changes[row] = samples.mean(0).sum()
            tail = heapq.nsmallest(weights.size, [*tail, (changes[row], row, samples)], key=operator.itemgetter(0, 1))
        known += wanted
        wanted = _near_the_tail(first_order, sizes, changes, known, weights.size)
    losses = -np.array([samples for _, _, samples in tail])
    value, shortfall = losses[-1], np.tensordot(weights, losses, 1)
    return ValueAtRisk(
        level=level,
        value=float(value.mean(0).sum()),
        shortfall=float(shortfall.mean(0).sum()),
        value_stderr=float(errors_of(value.sum(-1))),
        shortfall_stderr=float(errors_of(shortfall.sum(-1))),
        value_by_trade=value.mean(0),
        shortfall_by_trade=shortfall.mean(0),
        shocks=shocks,
        changes=changes,
        in_full=np.isin(np.arange(len(shocks)), known),
        error=0.0 if is_all else float(np.abs(changes - first_order).max()),
    )


@usual_promotion()
def value_at_risk(
    fit: Calibration,
    book: Priceable | Book,
    shocks: Iterable[Shock],
    level: float = 0.99,
    *,
    full: bool = False,
    simulation: MonteCarlo = USUAL_SIMULATION,
) -> ValueAtRisk:
    """The loss that a share `level` of some equally likely shocks do not pass, and the mean loss beyond it.

    `read_history` gives the shocks of past days. Those near the tail are marked in full, and with `full` all are.
    """
    check_fit("fit", fit)
    return value_at_risk_of(ShockedBook(fit._quoted, book, simulation), shocks, level, full)

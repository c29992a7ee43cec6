"""Labelled sensitivities."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

QUOTE_UNIT = "per bp (0.0001) of a quoted vol, in its own type"


@dataclasses.dataclass(frozen=True, eq=False)
class Ladder:
    """Changes in present value, with a list of labels for each axis of `values`.

    `unit` says what moves and by how much, and `held_fixed` what does not. Simulated ladders have `stderr`.
    """

    values: np.ndarray
    labels: tuple[tuple[str, ...], ...]
    unit: str
    held_fixed: str
    stderr: np.ndarray | None = None

    @property
    def total(self) -> float:
        return float(np.sum(self.values))

    def items(self) -> Iterator[tuple[str, float]]:
        """Each value with its labels joined, in row-major order."""
        names = (" / ".join(parts) for parts in itertools.product(*self.labels))
        return zip(names, np.ravel(self.values).tolist(), strict=True)

"""Labelled sensitivities."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from levylibor_jax.engines.gradient import mean_and_stderr
from levylibor_jax.support.frames import frame_of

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

    def to_frame(self) -> Any:
        """A pandas table of the values and any standard errors, by their labels."""
        labels = self.labels or (("",),)
        return frame_of({"value": self.values, "stderr": self.stderr}, labels, [None] * len(labels))


def mean_ladders(samples: Sequence[dict[str, Ladder]]) -> dict[str, Ladder]:
    """Each ladder's mean over some samples, with its standard errors."""
    found = {}
    for name, ladder in samples[0].items():
        values, stderr = mean_and_stderr([sample[name].values for sample in samples])
        found[name] = dataclasses.replace(ladder, values=values, stderr=stderr)
    return found

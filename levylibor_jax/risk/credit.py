"""A party's chance of default, from its credit spreads."""

import dataclasses
from typing import Any

import numpy as np

from levylibor_jax.dates.labels import all_to_years, tenor_label
from levylibor_jax.runtime.checks import finite, increasing, require, scalar
from levylibor_jax.support.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Credit:
    """The chance of surviving to t is exp(-spread(t) t / (1 - recovery)).

    Args:
        spread: a decimal, or one for each of `times`. The hazard rate is flat between those, and after the last.
        recovery: the share of a claim that is recovered on default.
        times: years or labels, such as ["1Y", "5Y"].

    >>> Credit(0.012, recovery=0.4).survival([5.0]).round(4).tolist()
    [0.9048]
    """

    spread: Any
    recovery: float = 0.4
    times: Any = None

    def __post_init__(self) -> None:
        spreads = finite("spread", self.spread)
        require("spread", spreads, lambda x: (x >= 0) & (x < 1), "give a decimal of 0 or more: 0.01 for 100 bp")
        require("recovery", scalar("recovery", self.recovery), lambda x: (x >= 0) & (x < 1), "give a decimal under 1")
        if spreads.shape != (() if self.times is None else (np.size(self.times),)):
            raise InputError(f"spread has shape {spreads.shape}; give one number, or one for each of times.")
        times, hazards = self._hazards()
        for falling in np.flatnonzero(np.diff(hazards) < 0):
            raise InputError(
                f"The spread falls so fast to {tenor_label(times[falling + 1])} that survival would rise; correct it."
            )

    def _hazards(self) -> tuple[np.ndarray, np.ndarray]:
        """Times from 0, and the integrated hazard rate to each."""
        given = np.ones(1) if self.times is None else np.ravel(all_to_years("times", self.times))
        require("times", increasing("times", given), lambda x: x > 0, "each must be after today")
        return np.append(0.0, given), np.append(0.0, np.asarray(self.spread, float) * given / (1 - self.recovery))

    def survival(self, times: Any) -> np.ndarray:
        """To some times in years."""
        pillars, hazards = self._hazards()
        last_rate = np.diff(hazards)[-1] / np.diff(pillars)[-1]
        return np.exp(-np.interp(times, pillars, hazards) - last_rate * np.maximum(np.asarray(times) - pillars[-1], 0))


def check_credit(name: str, credit: Credit | None) -> None:
    if not isinstance(credit, Credit | None):
        raise InputError(f"{name} is {credit!r:.60}; give Credit(spread, recovery).")


def expected_losses(credit: Credit | None, edges: np.ndarray) -> np.ndarray:
    """On a unit of exposure, from a default between each two edges."""
    return np.zeros(edges.size - 1) if credit is None else (1 - credit.recovery) * -np.diff(credit.survival(edges))

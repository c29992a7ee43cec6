"""Quantiles of a netting set's value under the spot measure, from weighted paths.

Where rates explode, the paths lose weight that they should have kept. That chance counts at the far end of the values,
on the side that the exploding paths have taken.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A path that has exploded keeps less weight than this, and its value means little.
_EXPLODED = 0.05


class WeightedValues(NamedTuple):
    """At one time."""

    values: Float[np.ndarray, " path"]
    weights: Float[np.ndarray, " path"]
    whole_weight: float  # the mean that the weights would have, with no explosions
    whole_weight_stderr: float = 0.0

    @property
    def exploded(self) -> np.ndarray:
        return ~(self.weights >= _EXPLODED)

    @property
    def explosion_chance(self) -> float:
        lost = 1 - np.sum(self.weights, where=~self.exploded, dtype=float) / self.weights.size / self.whole_weight
        return max(lost, 0.0) if self.exploded.any() else 0.0

    def quantiles(self, level: float) -> Float[np.ndarray, " 3"]:
        """The quantiles at the level, and at one standard error below it and above."""
        exploded, chance = self.exploded, self.explosion_chance
        order = np.argsort(self.values[~exploded])
        values = self.values[~exploded][order]
        shares = self.weights[~exploded][order].astype(float)
        shares *= (1 - chance) / shares.sum()
        is_low = exploded.any() and np.median(np.nan_to_num(self.values[exploded])) < np.median(values)
        reached = is_low * chance + np.cumsum(shares) - shares / 2
        variance = np.sum((shares * ((reached <= level) - level)) ** 2)
        if chance:
            variance += (is_low - level) ** 2 * (chance**2 / exploded.sum() + self.whole_weight_stderr**2)
        levels = level + variance**0.5 * np.array([0, -1, 1])
        # Among the paths that have exploded, no value can be told.
        is_told = levels >= chance if is_low else levels <= 1 - chance
        return np.where(is_told | (not chance), np.interp(levels, reached, values), -np.inf if is_low else np.nan)

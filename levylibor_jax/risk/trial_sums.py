"""Means over a scenario set's trials, with standard errors that allow for their balance."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.engines.paths.spot.balance import CHUNK

_MOST_GROUPS = 128
# With fewer chunks than this, their scatter says too little. The trials are then dealt into as many groups as follows,
# which counts them as independent, and so overstates the errors of a balanced set.
_LEAST_CHUNKS = 16
_DEALT_GROUPS = 64


class TrialSums:
    """Sums over groups of trials. Whole chunks are independent, whatever the balance within them."""

    def __init__(self) -> None:
        self.count = 0
        self._counts = np.zeros(_MOST_GROUPS + _DEALT_GROUPS)
        self._sums = np.zeros(0)

    def add(self, values: Float[np.ndarray, "trial ..."]) -> None:
        """The trials come in their order."""
        if not self.count:
            self._sums = np.zeros((self._counts.size, *values.shape[1:]))
        numbers = self.count + np.arange(len(values))
        self.count += len(values)
        groupings = [numbers // CHUNK % _MOST_GROUPS]
        groupings += [_MOST_GROUPS + numbers % _DEALT_GROUPS] * int(numbers[0] < _LEAST_CHUNKS * CHUNK)
        for groups in groupings:
            for group in np.unique(groups):
                self._counts[group] += np.sum(groups == group)
                self._sums[group] += values[groups == group].sum(0)

    @property
    def groups(self) -> Int[np.ndarray, " group"]:
        is_by_chunk = np.arange(self._counts.size) < _MOST_GROUPS
        return np.flatnonzero((self._counts > 0) & (is_by_chunk == (self.count >= _LEAST_CHUNKS * CHUNK)))

    def estimate(self, statistic: Callable[[np.ndarray], np.ndarray] = np.asarray) -> tuple[np.ndarray, np.ndarray]:
        """A function of the means, and its standard error by the jackknife. It must keep a first axis."""
        sums = self._sums[self.groups]
        others = (self.count - self._counts[self.groups]).reshape(-1, *[1] * (sums.ndim - 1))
        without_each = statistic((sums.sum(0) - sums) / others)
        return statistic(sums.sum(0, keepdims=True) / self.count)[0], without_each.std(0) * (len(sums) - 1) ** 0.5

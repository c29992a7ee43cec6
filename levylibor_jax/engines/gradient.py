"""The one record that carries a value's gradient, from any engine to the Greeks."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.runtime.values import rows_of, to_host
from levylibor_jax.support.arrays import AnyArray


class Gradient(NamedTuple):
    """Each array has a first axis over independent samples, whose scatter gives the standard error.

    An exact gradient has one sample, so it can be added to any other.
    """

    value: Float[AnyArray, " sample"]
    model: LevyLiborModel  # as `movable` gives it
    ageing: Float[AnyArray, " sample"]  # the derivative as today moves on

    @classmethod
    def exact(cls, value: AnyArray, model: LevyLiborModel, ageing: AnyArray = 0.0) -> "Gradient":
        return jax.tree.map(lambda x: np.asarray(x)[None], cls(value, model, ageing))

    @property
    def samples(self) -> list[LevyLiborModel]:
        return [rows_of(self.model, sample) for sample in range(len(self.value))]

    def times(self, notional: float) -> "Gradient":
        return jax.tree.map(lambda x: notional * x, to_host(self))


def mean_and_stderr(samples: Any) -> tuple[Any, Any]:
    """Along the first axis. A single sample is exact, and its error is None."""
    return np.mean(samples, 0), np.std(samples, 0, ddof=1) / len(samples) ** 0.5 if len(samples) > 1 else None

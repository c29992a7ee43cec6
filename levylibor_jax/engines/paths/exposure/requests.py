"""What is asked of a netting set's simulation, and the sizes of its arrays."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.engines.paths.exposure.margining import Margining
from levylibor_jax.runtime.blocks import with_zero_rows
from levylibor_jax.support.arrays import filled_up

_TIME_BLOCK = 16


class Request(NamedTuple):
    """The times rise, and may repeat."""

    times: Float[np.ndarray, " time"]
    losses: Float[np.ndarray, "adjustment time"]
    reported: Int[np.ndarray, " report"]  # the times whose distributions are kept
    margining: Margining | None

    @classmethod
    def of(cls, times: np.ndarray, losses: np.ndarray, reported: int, margining: Margining | None) -> "Request":
        """From times in any order, of which the first few are `reported`."""
        order = np.argsort(times, kind="stable")
        places = np.argsort(order)
        if margining is not None:
            margining = margining._replace(earlier=places[np.asarray(margining.earlier)[order]])
        return cls(times[order], losses[:, order], places[:reported], margining)

    def filled_up(self, times: int, reported: int) -> "Request":
        """So that netting sets share compiled code."""
        size = -(-times // _TIME_BLOCK) * _TIME_BLOCK
        margining = self.margining and self.margining._replace(earlier=filled_up(self.margining.earlier, size))
        losses = with_zero_rows(self.losses.T, size).T
        return Request(filled_up(self.times, size), losses, filled_up(self.reported, reported), margining)


class Sizes(NamedTuple):
    """Netting sets of the same sizes, and the same kinds of trades, run the same programs."""

    times: int
    reported: int
    steps: int
    horizon: float  # where the steps end
    periods: int  # that the flows read
    strip_nodes: int
    resets: int
    flows: int
    coupons: int
    running_coupons: int


def largest(sizes: Iterable[Sizes]) -> Sizes:
    return Sizes(*map(max, zip(*sizes, strict=True)))

"""The paths that a netting set is valued on, and the bonds that are read off them."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.simulation.evolution import Evolution, Observer, evolve
from levylibor_jax.engines.simulation.portfolios import deflated_bank, deflated_bonds
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.model.between import Position, position_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.support.arrays import AnyArray, altered, rounded_up
from levylibor_jax.support.compiler_options import WIDE
from levylibor_jax.support.programs import program

_LEAST_SLOTS = 2


class Chunking(NamedTuple):
    size: int  # paths
    reach: int  # no flow reads a later period than these first ones
    with_rates: bool  # whether some flow reads more than the bonds


class FuturePaths(eqx.Module):
    run: Evolution  # it observes the deflated bonds
    # The deflated bank account, which is each path's weight under the spot measure.
    bank: Float[Array, "step path"]

    def bonds(self, steps: Int[Array, "*bond"], at: Position) -> Float[Array, "*bond path"]:
        """Deflated, over their values today."""
        observed = self.run.observed
        share = at.share[..., None]
        mix = observed[steps, observed.shape[1] // 2 + 1 + at.period]
        return share * observed[steps, at.period] + (1 - share) * (observed[steps, at.period + 1] + share * mix)


class Values(NamedTuple):
    """Deflated, at each of the times."""

    estimate: Float[Array, "time path"]  # from what is known then
    realised: Float[Array, "time path"]  # the path's own flows to come, whose conditional mean is the true value


class Timeline(NamedTuple):
    """On the host. The first step has no length, and stands for today."""

    tenor: Float[np.ndarray, " date"]
    ends: Float[np.ndarray, " step"]
    times: Float[np.ndarray, " time"]  # at which values are wanted

    def steps_of(self, times: np.ndarray) -> Int[np.ndarray, "..."]:
        """The first that ends at or after each."""
        return np.minimum(np.searchsorted(self.ends, times - DATE_TOLERANCE), self.ends.size - 1)

    def times_before(self, moments: np.ndarray) -> Int[np.ndarray, "..."]:
        return np.searchsorted(self.times, moments - DATE_TOLERANCE)

    def position(self, times: np.ndarray, opening: bool = False) -> Position:
        at = position_of(self.tenor, times, opening)
        return at._replace(share=np.clip(at.share, 0.0, 1.0))

    def node_steps(self, last: float, count: int) -> Int[np.ndarray, " node"]:
        """Today and each of the times up to `last`. Others are spread evenly among them, to make up `count`."""
        wanted = self.steps_of(np.append(0.0, self.times[self.times <= last + DATE_TOLERANCE]))
        others = self.steps_of(np.linspace(0.0, last, max(count - wanted.size, 0) + 1)[1:])
        return np.sort(np.append(wanted, others))


def slots_of(
    first: Int[np.ndarray, " item"], until: Int[np.ndarray, " item"], times: int
) -> Int[np.ndarray, "time slot"]:
    """At each time, the items that run from their `first` time to before their `until`. -1 fills the rows."""
    rows = [np.flatnonzero((first <= time) & (time < until)) for time in range(times)]
    width = rounded_up(max(_LEAST_SLOTS, *map(len, rows)))
    return np.array([np.pad(row, (0, width - row.size), constant_values=-1) for row in rows])


@program("chunking", "for_gradient", effort=WIDE, small=None)
def drawn_future(
    scheme: Scheme, key: Array, chunk: AnyArray, chunking: Chunking, for_gradient: bool = False
) -> FuturePaths:
    """A gradient reads each state before its step, and not after, which spares taking the step once more."""

    def read(_: None, row: Evolution) -> tuple[Array, Array]:
        bank = deflated_bank(scheme.model, row)
        return deflated_bonds(row.growths, row.variations, row.log_ratios, chunking.reach), bank

    observer = Observer(read, None, today=for_gradient)  # type: ignore[arg-type]
    run = evolve(scheme, jax.random.fold_in(key, chunk), chunking.size, observer=observer)
    bonds, bank = (x[-len(run.speeds) :] for x in run.observed)
    unread = {} if chunking.with_rates else dict.fromkeys(("rates", "growths", "variations", "log_ratios"))
    return FuturePaths(altered(run, observed=bonds, scores=None, last=None, **unread), bank)

"""A chunk of weighted paths, and how it is read at and within its steps."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.model.between import Position


def read_at(by_step: Float[Array, "step ... path"], steps: Array, phases: Array, *columns: Array) -> Array:
    """Look up rows. Within a step, a path has made the whole of its move if its phase has passed, and else none."""
    if jnp.issubdtype(steps.dtype, jnp.integer):
        return by_step[steps, *columns]
    step = jnp.ceil(steps).astype(int)
    after, before = (by_step[row, *columns] for row in (step, jnp.maximum(step - 1, 0)))
    passed = jnp.broadcast_arrays(1 + steps - step, *columns)[0]
    return jnp.where(phases < passed.reshape(*passed.shape, *[1] * (after.ndim - passed.ndim)), after, before)


class StepRow(NamedTuple):
    """The state of the paths at the end of a step."""

    rates: Float[Array, "*step rate path"]  # in its own period, a rate compounds: its loading falls to 0
    # Each period's 1 + accrual * rate over today's, with the full loading in its own period, and its log's variation.
    growths: Float[Array, "*step rate path"]
    variations: Float[Array, "*step rate path"]
    log_ratios: Float[Array, "*step path"]
    # 0, with the derivative of the log chance of the jumps that were drawn.
    scores: Float[Array, "*step path"]
    speeds: Float[Array, "*step path"]  # of the clock
    # The squared moves of the curve's level so far, less their means as the paths are drawn. It has no derivative.
    excess_variances: Float[Array, "*step path"]


class Evolution(eqx.Module):
    """A chunk of paths. Its arrays have a row for today, which counts as step -1, and then one after each step."""

    rows: StepRow
    bonds: Float[Array, "step holding path"]  # deflated, over their values today
    banks: Float[Array, "step path"]  # the deflated bank account, which is each path's weight under the spot measure
    # At the end, the deflated bond that matures next over its mean, less 1.
    next_bond: Float[Array, "1 path"]
    phases: Float[Array, " path"]  # uniform, and independent of the moves
    followed: Any = None

    @property
    def reach(self) -> int:
        return self.bonds.shape[1] // 2

    @property
    def score(self) -> Float[Array, " path"]:
        return self.rows.scores[-1]

    def at(self, by_step: Float[Array, "step ... path"], steps: Array, *columns: Array) -> Array:
        """Read one of its arrays at steps from `step_of`."""
        return read_at(by_step, steps + 1, self.phases, *columns)

    def bank_at(self, steps: Array) -> Float[Array, "*step path"]:
        return self.at(self.banks, steps)

    def bond_at(self, steps: Array, maturity: Position) -> Float[Array, "*bond path"]:
        """A bond that matures between tenor dates is a mix of its neighbours."""
        period = maturity.period
        opening, closing, mix = (
            self.at(self.bonds, steps, column) for column in (period, period + 1, period + self.reach + 1)
        )
        share = maturity.share[..., None]
        return share * opening + (1 - share) * (closing + share * mix)

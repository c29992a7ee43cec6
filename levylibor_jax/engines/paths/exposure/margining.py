"""The collateral that is held on each path, which follows the set's value a margin period earlier.

With V the value then, H and H' the thresholds, and I the independent amount, it is V - clip(V, -H', H) + I. It has
earned the bank account's interest since.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.paths.exposure.timeline import PathValues
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.model.between import Position
from levylibor_jax.support.arrays import AnyArray, safe_divide


class Margining(NamedTuple):
    earlier: Int[AnyArray, " time"]  # the time at which each one's collateral was last set
    thresholds: Float[AnyArray, " 2"]  # the counterparty's, and ours
    independent_amount: Float[AnyArray, ""]


class Reading(NamedTuple):
    """What is asked at each time."""

    at: Position
    discounts: Float[AnyArray, " time"]
    # The cost of a unit of exposure to each of the `ADJUSTMENTS`.
    losses: Float[AnyArray, "adjustment time"]
    reported: Int[AnyArray, " report"]  # the times whose distributions are kept
    margining: Margining | None


class Balance(NamedTuple):
    """The collateral at each time."""

    held: Float[Array, "time path"]  # deflated
    called: Float[Array, "time path"]  # the part that the value calls for, when it was set
    growth: Float[Array, "time path"]  # of the deflated bank account since then


def cash_at(paths: Evolution, steps: Array, reading: Reading) -> Float[Array, "time path"]:
    """A unit of each time's money, deflated."""
    return reading.discounts[:, None] * paths.bond_at(steps, reading.at)


def balance_of(estimate: Float[Array, "time path"], paths: Evolution, steps: Array, reading: Reading) -> Balance:
    assert reading.margining is not None
    earlier, (theirs, ours), independent_amount = reading.margining
    cash = cash_at(paths, steps, reading)[earlier]
    value = estimate[earlier]
    called = jnp.maximum(value - theirs * cash, 0.0) + jnp.minimum(value + ours * cash, 0.0)
    bank = paths.bank_at(steps)
    growth = safe_divide(bank, bank[earlier])
    return Balance(growth * (called + independent_amount * cash), called, growth)


def net_of_collateral(values: PathValues, paths: Evolution, steps: Array, reading: Reading) -> PathValues:
    """Where collateral follows the estimate, the amount is the estimate too: most of their errors then cancel."""
    if reading.margining is None:
        return values
    balance = balance_of(values.estimate, paths, steps, reading)
    amount = jnp.where(balance.called == 0, values.realised, values.estimate)
    return PathValues(values.estimate - balance.held, amount - balance.held)


def moved_earlier(by_time: Float[Array, "... time path"], margining: Margining) -> Float[Array, "... time path"]:
    """Put each time's weight on the time at which its collateral was set."""
    return jnp.zeros_like(by_time).at[..., margining.earlier, :].add(by_time)

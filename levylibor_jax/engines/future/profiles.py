"""A netting set's exposure on a chunk of paths.

The estimate of its value gives the sign, and the path's own flows give the amount (Joshi and Kwon). So a
regression's error counts only where it turns the sign.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.engines.future.coupons import Portfolios, values_of_portfolios
from levylibor_jax.engines.future.layout import PathSet
from levylibor_jax.engines.future.paths import FuturePaths, Values
from levylibor_jax.engines.future.rights import Alternatives, History, PathRight, values_of_right
from levylibor_jax.engines.future.strips import Strip, values_of_strip
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.model.between import Position
from levylibor_jax.support.arrays import AnyArray, safe_divide
from levylibor_jax.support.compiler_options import QUICK, WIDE
from levylibor_jax.support.programs import program

_FALLEN = 0.7


class Reading(NamedTuple):
    """What is asked at each time."""

    at: Position
    discounts: Float[AnyArray, " time"]
    # The expected loss on a unit of exposure: if the counterparty defaults, and if we do.
    losses: Float[AnyArray, "2 time"]


class Sums(NamedTuple):
    """Of first and second powers, over paths."""

    exposures: Float[AnyArray, "power 2 time"]  # positive and negative
    adjustments: Float[AnyArray, "power 2"]
    deflators: Float[AnyArray, "power time"]  # over today's discounts, less 1
    # The spot measure's weights, each held from when it first falls far. They keep the chance that explosions take.
    held_weights: Float[AnyArray, "power time"]


class Distribution(NamedTuple):
    values: Float[AnyArray, "time path"]  # in the money of each time
    weights: Float[AnyArray, "time path"]


def _plus(total: Values, notional: Array, own: Values) -> Values:
    return Values(total.estimate + notional * own.estimate, total.realised + notional * own.realised)


@program(effort=QUICK + WIDE, small=None)
def _linear_values(linear: Portfolios, paths: FuturePaths, steps: Array) -> Values:
    values = values_of_portfolios(linear, paths, steps)[:, 0]
    return Values(values, values)


@program(effort=QUICK + WIDE, small=None)
def _with_strip(
    total: Values, scheme: Scheme, strip: Strip, notional: Array, paths: FuturePaths, steps: Array
) -> Values:
    return _plus(total, notional, values_of_strip(scheme, strip, paths, steps))


@program(effort=QUICK + WIDE, small=None)
def with_right(
    total: Values, scheme: Scheme, right: PathRight, notional: Array, paths: FuturePaths, steps: Array
) -> tuple[Values, History, Alternatives]:
    values, history, alternatives = values_of_right(scheme, right, paths, steps)
    return _plus(total, notional, values), history, alternatives


def netted_values(found: PathSet, paths: FuturePaths) -> tuple[Values, list[History]]:
    total = _linear_values(found.linear, paths, found.steps)
    for strip, notional in zip(found.strips, found.strip_notionals, strict=True):
        total = _with_strip(total, found.reader, strip, notional, paths, found.steps)
    histories = []
    for right, notional in zip(found.rights, found.right_notionals, strict=True):
        total, history, _ = with_right(total, found.reader, right, notional, paths, found.steps)
        histories.append(history)
    return total, histories


@program(effort=QUICK, small=None)
def summarised(
    values: Values, paths: FuturePaths, steps: Array, reading: Reading, live: Array
) -> tuple[Sums, Distribution]:
    """Over the first `live` paths."""
    counted = jnp.arange(values.estimate.shape[1]) < live
    exposures = jnp.stack([jnp.where(sign * values.estimate > 0, sign * values.realised, 0.0) for sign in (1, -1)])
    adjustments = jnp.einsum("st,stp->sp", reading.losses, exposures)

    def powers(x: Array) -> Array:
        return jnp.sum(jnp.where(counted, jnp.stack([x, x**2]), 0.0), -1)

    deflators = paths.bonds(steps, reading.at)
    columns = (safe_divide(values.estimate, reading.discounts[:, None] * deflators), paths.bank[steps])
    distribution = Distribution(*(x.astype(jnp.float32) for x in columns))
    fallen = paths.bank < _FALLEN
    fall = jnp.where(fallen.any(0), jnp.argmax(fallen, 0), len(fallen))
    held = jnp.take_along_axis(paths.bank, jnp.minimum(steps[:, None], fall), 0)
    return Sums(*map(powers, (exposures, adjustments, deflators - 1, held))), distribution

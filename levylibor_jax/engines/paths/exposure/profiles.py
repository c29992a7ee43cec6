"""A netting set's exposure on a chunk of paths.

The estimate of its value gives the sign, and the path's own flows give the amount (Joshi and Kwon). So a
regression's error counts only where it turns the sign.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.engines.paths.exposure.coupons import Portfolios, values_of_portfolios
from levylibor_jax.engines.paths.exposure.layout import LaidOut
from levylibor_jax.engines.paths.exposure.margining import Reading, balance_of, cash_at, net_of_collateral
from levylibor_jax.engines.paths.exposure.rights import Alternatives, History, PathRight, values_of_right
from levylibor_jax.engines.paths.exposure.strips import Strip, values_of_strip
from levylibor_jax.engines.paths.exposure.timeline import PathValues
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.runtime.compiler_options import QUICK, WIDE
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import Saved
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import AnyArray, safe_divide

_FALLEN = 0.7


# Each with the side of the exposure that it is paid on: 0 is the positive one.
ADJUSTMENTS = {"cva": 0, "dva": 1, "funding_cost": 0, "funding_benefit": 1}


class ExposureSums(NamedTuple):
    """Sums over paths of first and second powers. With collateral there are two views: with it, and without."""

    exposures: Float[AnyArray, "power view 2 time"]  # positive and negative
    deflators: Float[AnyArray, "power time"]  # over today's discounts, less 1
    # The spot measure's weights, each held from when it first falls far. They keep the chance that explosions take.
    held_weights: Float[AnyArray, "power time"]
    margin_calls: Float[AnyArray, ""]  # their count


class Distribution(NamedTuple):
    values: Float[AnyArray, "view time path"]  # in the money of each time
    weights: Float[AnyArray, "time path"]
    adjustments: Float[AnyArray, "adjustment path"]


def _plus(total: PathValues, notional: Array, trade_values: PathValues) -> PathValues:
    return PathValues(
        total.estimate + notional * trade_values.estimate, total.realised + notional * trade_values.realised
    )


@program(effort=QUICK + WIDE, small=None)
def linear_values(linear: Portfolios, paths: Evolution, steps: Array) -> PathValues:
    values = values_of_portfolios(linear, paths, steps)[:, 0]
    return PathValues(values, values)


@program(effort=QUICK + WIDE, small=None)
def with_strip(
    total: PathValues, scheme: Scheme, strip: Strip, notional: Array, paths: Evolution, steps: Array
) -> PathValues:
    return _plus(total, notional, values_of_strip(scheme, strip, paths, steps))


@program(effort=QUICK + WIDE, small=None)
def with_right(
    total: PathValues, scheme: Scheme, right: PathRight, notional: Array, paths: Evolution, steps: Array
) -> tuple[PathValues, History, Alternatives]:
    values, history, alternatives = values_of_right(scheme, right, paths, steps)
    return _plus(total, notional, values), history, alternatives


def netted_values(
    trades: LaidOut, reader: Scheme, paths: Evolution, total: PathValues | None = None
) -> tuple[PathValues, list[History]]:
    """The sum of the trades' values, on top of any `total` of others; and what each right does."""
    total = linear_values(trades.linear, paths, trades.steps) if total is None else total
    for strip, notional in zip(trades.strips, trades.strip_notionals, strict=True):
        total = with_strip(total, reader, strip, notional, paths, trades.steps)
    histories = []
    for right, notional in zip(trades.rights, trades.right_notionals, strict=True):
        total, history, _ = with_right(total, reader, right, notional, paths, trades.steps)
        histories.append(history)
    return total, histories


def _exposures(values: PathValues) -> Float[Array, "2 time path"]:
    return jnp.stack([jnp.where(sign * values.estimate > 0, sign * values.realised, 0.0) for sign in (1, -1)])


@program(effort=QUICK, small=None)
def summarised(values: PathValues, paths: Evolution, steps: Array, reading: Reading, draws: Draws) -> Saved:
    """The `ExposureSums` of some paths, and their `Distribution`."""
    views = [values]
    calls = jnp.zeros(())
    if reading.margining is not None:
        views.insert(0, net_of_collateral(values, paths, steps, reading))
        calls += jnp.sum(draws.counted * (balance_of(values.estimate, paths, steps, reading).called != 0))
    exposures = jnp.stack([_exposures(view) for view in views])
    sides = np.array(list(ADJUSTMENTS.values()))
    adjustments = jnp.einsum("at,atp->ap", reading.losses, exposures[0, sides])

    def powers(x: Array) -> Array:
        return jnp.sum(jnp.where(draws.counted, jnp.stack([x, x**2]), 0.0), -1)

    in_money = safe_divide(jnp.stack([view.estimate for view in views]), cash_at(paths, steps, reading))
    columns = (x[..., reading.reported, :].astype(jnp.float32) for x in (in_money, paths.bank_at(steps)))
    distribution = Distribution(*columns, adjustments)  # type: ignore[call-arg]
    deflators = paths.bond_at(steps, reading.at)
    fallen = paths.banks < _FALLEN
    rows = jnp.arange(len(fallen))[:, None]
    fall = jnp.min(jnp.where(fallen, rows, len(fallen)), 0)
    held = paths.at(jnp.take_along_axis(paths.banks, jnp.minimum(rows, fall), 0), steps)
    return Saved(ExposureSums(powers(exposures), powers(deflators - 1), powers(held), calls), distribution)

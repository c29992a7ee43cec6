"""Each trade's share of CVA and DVA: its own value on the paths where the set's is exposed (Euler's allocation).

Collateral is shared in proportion to the values that it followed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.engines.paths.evolver import Evolver
from levylibor_jax.engines.paths.exposure.coupons import Amounts, Portfolios, values_of_portfolios, with_amounts
from levylibor_jax.engines.paths.exposure.layout import LaidOut
from levylibor_jax.engines.paths.exposure.margining import Reading, balance_of, moved_earlier, net_of_collateral
from levylibor_jax.engines.paths.exposure.profiles import with_right, with_strip
from levylibor_jax.engines.paths.exposure.timeline import PathValues
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.runtime.compiler_options import QUICK, WIDE
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import Saved
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import to_device
from levylibor_jax.support.arrays import safe_divide


@program(effort=QUICK + WIDE, small=None)
def _weights(total: PathValues, paths: Evolution, steps: Array, reading: Reading, draws: Draws) -> PathValues:
    """Those of CVA and of DVA, on a trade's estimates and on its own flows."""
    net = net_of_collateral(total, paths, steps, reading).estimate
    weights = reading.losses[:2, :, None] * jnp.stack([1.0 * (net > 0), -1.0 * (net < 0)]) * draws.counted
    if reading.margining is None:
        return PathValues(jnp.zeros_like(weights), weights)
    balance = balance_of(total.estimate, paths, steps, reading)
    covered = balance.growth * safe_divide(balance.called, total.estimate[reading.margining.earlier])
    follows = balance.called != 0
    return PathValues(weights * follows - moved_earlier(weights * covered, reading.margining), weights * ~follows)


@program(effort=QUICK, small=None)
def _share(weights: PathValues, values: PathValues) -> Float[Array, " 2"]:
    return jnp.sum(weights.estimate * values.estimate + weights.realised * values.realised, (1, 2))


@program(effort=WIDE, small=None)
def _in_amounts(weights: PathValues, linear: Portfolios, paths: Evolution, steps: Array) -> Amounts:
    def values(amounts: Amounts) -> Array:
        return values_of_portfolios(with_amounts(linear, amounts), paths, steps, at_once=True)[:, 0]

    return jax.lax.map(jax.vjp(values, linear.amounts)[1], weights.estimate + weights.realised)[0]


def read_shares(shared: tuple[Evolver, LaidOut, Reading], draws: Draws, total: PathValues) -> Saved:
    """The cotangent of the linear flows' amounts, and the share of each strip and right."""
    evolver, trades, reading = shared
    reader, steps = evolver.reader, trades.steps
    paths = evolver.paths(draws)
    weights = _weights(total, paths, steps, reading, draws)
    nothing = to_device(jax.tree.map(lambda x: np.zeros(x.shape), total))
    strips = zip(trades.strips, trades.strip_notionals, strict=True)
    rights = zip(trades.rights, trades.right_notionals, strict=True)
    shares = [_share(weights, with_strip(nothing, reader, *strip, paths, steps)) for strip in strips]
    shares += [_share(weights, with_right(nothing, reader, *right, paths, steps)[0]) for right in rights]
    return Saved((_in_amounts(weights, trades.linear, paths, steps), shares))

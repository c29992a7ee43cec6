"""Hagan's adjusters: the amounts of Europeans whose vol risk is nearest to a simulated trade's.

With g the trade's risk and J that of the logs of the Europeans' vols, their vegas c minimise

    |g - J' c|^2 + (|c|^2 + 9 |c's steps from each expiry to the next|^2) / 100

The last terms stand for the moves of a quote that no field of 10% explains, about 1% of its vol. They keep noise in g
from becoming large positions of both signs in neighbours.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.options import Options
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.marking.hedges import DATES
from levylibor_jax.engines.marking.method import Marked, without_residuals
from levylibor_jax.engines.marking.vol_field import VolRisk, vol_risk
from levylibor_jax.engines.option_blocks import OptionBlocks
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import AnyArray, altered, on_host, safe_divide
from levylibor_jax.support.compiler_options import QUICK
from levylibor_jax.support.programs import is_transforming, program

_RIDGE = 0.01
_ROUGHNESS = 0.09
_STEP = 1e-4  # in the scale of all the loadings


class HedgeValues(NamedTuple):
    vega: Float[Array, " hedge"]  # in the scale of all the loadings
    gap: Float[Array, " hedge"]  # the mark less the model's value


def hedge_gaps(model: LevyLiborModel, hedges: Options, marked: Marked) -> Float[np.ndarray, " hedge"]:
    marks, values = OptionBlocks(model, hedges, marked, gaps=True).values()
    return marks - values


def hedge_values(model: LevyLiborModel, hedges: Options, marked: Marked) -> HedgeValues:
    """`model` has an array of loadings."""

    def at_scale(scale: AnyArray) -> Array:
        scaled = altered(model, loadings=scale * on_host(model.loadings))
        return present_values(scaled, hedges, without_residuals(marked))

    if is_transforming():
        values, scaled = jax.lax.map(at_scale, np.array([1, 1 + _STEP]))
        marks = present_values(model, hedges, marked)
    else:
        marks, values = OptionBlocks(model, hedges, marked, gaps=True).values()
        scaled = np.asarray(at_scale(1 + _STEP))
    return HedgeValues((scaled - values) / _STEP, marks - values)


@program(effort=QUICK)
def hedge_amounts(
    model: LevyLiborModel, slopes: Float[Array, "sample interval factor rate"], risks: VolRisk, vegas: Array
) -> tuple[Float[Array, "sample hedge"], Array]:
    """From samples of a trade's slopes in the loadings. It also gives the share of the vol risk that is left."""
    own = jax.vmap(lambda sample: vol_risk(model, sample))(slopes)
    usable = vegas > 0
    risks = risks * usable[:, None]
    neighbours = usable[1:] & usable[:-1] & (np.arange(1, vegas.size) % DATES > 0)
    steps = jnp.diff(jnp.eye(vegas.size), axis=0) * neighbours[:, None]
    penalty = _RIDGE * jnp.eye(vegas.size) + _ROUGHNESS * steps.T @ steps
    sizes = jnp.linalg.solve(risks @ risks.T + penalty, risks @ own.T).T
    left = jnp.mean(own - sizes @ risks, 0)
    return safe_divide(sizes, vegas * usable), safe_divide(jnp.linalg.norm(left), jnp.linalg.norm(jnp.mean(own, 0)))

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
from levylibor_jax.engines.kernel import smiles_of
from levylibor_jax.engines.marking.hedges import DATES
from levylibor_jax.engines.marking.method import Marked
from levylibor_jax.engines.marking.vol_field import VolRisk, vol_risk
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import altered, safe_divide
from levylibor_jax.support.programs import program

_RIDGE = 0.01
_ROUGHNESS = 0.09
_STEP = 1e-4  # in the scale of all the loadings


class HedgeValues(NamedTuple):
    vega: Float[Array, " hedge"]  # in the scale of all the loadings
    gap: Float[Array, " hedge"]  # the mark less the model's value


@program()
def hedge_values(model: LevyLiborModel, hedges: Options, marked: Marked) -> HedgeValues:
    def at_scale(scale: Array) -> tuple[Array, Array]:
        annuity, rate, smiles = smiles_of(altered(model, loadings=scale * model.loading_array), hedges.swaps, marked)
        option = (hedges.which, hedges.strike - rate[hedges.which], hedges.sign)
        weight = hedges.weight * annuity[hedges.which]
        return weight * marked.method._value(smiles.model, *option), weight * marked._value(smiles, *option)

    values, marks = jax.lax.map(at_scale, np.array([1, 1 + _STEP]))
    return HedgeValues((values[1] - values[0]) / _STEP, marks[0] - values[0])


@program()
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

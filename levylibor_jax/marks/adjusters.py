"""Hagan's adjusters: the amounts of Europeans whose vol risk is nearest to a simulated trade's.

With g the trade's risk and J that of the logs of the Europeans' vols, their vegas c minimise

    |g - J' c|^2 + (|c|^2 + 9 |c's steps from each expiry to the next|^2) / 100

The last terms stand for the moves of a quote that no field of 10% explains, about 1% of its vol. They keep noise in g
from becoming large positions of both signs in neighbours.

Jumps make a skew that a callable feels near its exercise boundary, and not at its strike. So risk reversals join the
longest swaptions, in proportion to their vegas, until the hedges follow the trade when the jumps skew the rates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.engines.analytic.present_values import OptionPricer, present_values
from levylibor_jax.marks.hedges import DATES, WINGS
from levylibor_jax.marks.method import Marked, without_residuals
from levylibor_jax.marks.vol_field import VolRisk, skewing, vol_risk
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import undated
from levylibor_jax.runtime.blocks import for_each
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import array_module, on_host
from levylibor_jax.support.arrays import AnyArray, altered, safe_divide

_RIDGE = 0.01
_ROUGHNESS = 0.09
_LEAST_SKEW = 0.03  # of the vol; where the jumps can move the skew by less, the risk reversals fade
_STEP = 1e-4  # in the scale of the loadings


class HedgeValues(NamedTuple):
    vega: Float[Array, " hedge"]  # in the scale of all the loadings
    skew: Float[Array, " hedge"]  # the slope along `skewing`
    gap: Float[Array, " hedge"]  # the mark less the model's value


def residual_values(pricer: OptionPricer, marked: Marked) -> AnyArray:
    """The options' marks, less their values by the model."""
    mark, value = (pricer.values(method) for method in (marked, without_residuals(marked)))
    xp = array_module(mark)
    return xp.asarray(mark) - xp.asarray(value)


def hedge_values(hedges: OptionPricer, marked: Marked) -> HedgeValues:
    """Their model has an array of loadings."""
    model = hedges.model
    unmarked = without_residuals(marked)

    def value_at(loadings: AnyArray) -> AnyArray:
        return present_values(altered(model, loadings=loadings), hedges.options, unmarked)

    loadings = on_host(model.loadings)
    scaled, skewed = for_each(value_at, [(1 + _STEP) * loadings, loadings + _STEP * on_host(skewing(undated(model)))])
    values = hedges.values(unmarked)
    return HedgeValues((scaled - values) / _STEP, (skewed - values) / _STEP, hedges.values(marked) - values)


def _risk_reversals(
    sizes: Float[Array, "sample option"], own: Float[Array, " sample"], skews: Float[Array, " hedge"]
) -> Float[Array, "sample wing"]:
    """Their vegas. `own` is the trade's slope along `skewing`, and `skews` are the hedges', per unit of vega."""
    usual = sizes[0]
    unit = jnp.append(-usual[:DATES], usual[:DATES])
    moved = unit @ skews[-WINGS:]
    left = own - sizes @ skews[:-WINGS]
    multiples = safe_divide(left * moved, moved**2 + (_LEAST_SKEW * jnp.sum(jnp.abs(usual))) ** 2)
    return jnp.clip(multiples, -1, 1)[:, None] * unit


@program(effort=QUICK)
def hedge_amounts(
    model: LevyLiborModel, in_loadings: Float[Array, "sample interval factor rate"], risks: VolRisk, values: HedgeValues
) -> tuple[Float[Array, "sample hedge"], Array]:
    """From a trade's gradient in the loadings: first the one that its mark rests on, and then each sample's.

    It also gives the share of the vol risk that is left.
    """
    own = jax.vmap(lambda sample: vol_risk(model, sample))(in_loadings)
    vegas = jnp.maximum(values.vega, 0.0)
    usable = vegas[:-WINGS] > 0
    risks = risks * usable[:, None]
    neighbours = usable[1:] & usable[:-1] & (np.arange(1, usable.size) % DATES > 0)
    steps = jnp.diff(jnp.eye(usable.size), axis=0) * neighbours[:, None]
    penalty = _RIDGE * jnp.eye(usable.size) + _ROUGHNESS * steps.T @ steps
    sizes = jnp.linalg.solve(risks @ risks.T + penalty, risks @ own.T).T
    left = jnp.mean((own - sizes @ risks)[1:], 0)
    unhedged = safe_divide(jnp.linalg.norm(left), jnp.linalg.norm(jnp.mean(own[1:], 0)))
    own_skews = jnp.sum(in_loadings * skewing(model), (1, 2, 3))
    wings = _risk_reversals(sizes, own_skews, safe_divide(values.skew, vegas))
    return safe_divide(jnp.hstack([sizes, wings]), vegas), unhedged

"""Options as strips of forwards and strikes, and their prices as vols."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import quoting_terms
from levylibor_jax.formulas.implied import flat_vol
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import module_of_results
from levylibor_jax.support.arrays import safe_sqrt


class Strips(NamedTuple):
    rate: Float[Array, "*trade option"]
    strike: Float[Array, "*trade option"]
    root_time: Float[Array, "*trade option"]
    weight: Float[Array, "*trade option"]  # with the annuity
    call: Bool[Array, "*trade option"]


def as_strips(market: TermStructure, options: Options) -> Strips:
    """Lay the options out as strips, in NumPy unless they are being traced."""
    xp = module_of_results()
    annuity, rate, time = quoting_terms(market, options.swaps)
    root_time = safe_sqrt(time) if xp is jnp else np.sqrt(np.maximum(time, 0.0))
    which, strike, sign, weight = map(xp.asarray, (options.which, options.strike, options.sign, options.weight))
    terms = (rate[which], strike, root_time[which], annuity[which] * weight, sign > 0)
    return Strips(*(x if options.strip else x[..., None] for x in xp.broadcast_arrays(*terms)))


@program("vol_type")
def vols_of(market: TermStructure, options: Options, price: Array, shift: Array | float, vol_type: str) -> Array:
    shift = jnp.asarray(shift)[..., None]
    rate, strike, *rest = as_strips(market, options)
    price, rate, *rest = jnp.broadcast_arrays(price[..., None], rate + shift, strike + shift, *rest)
    return flat_vol(price[..., 0], rate, *rest, vol_type)

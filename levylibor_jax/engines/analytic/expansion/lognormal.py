"""The paper's u0: Black's caplet and the Jäckel-Rebonato swaption, as functions of the forwards x.

    u0(x) = A(x) Black(V, R(x), K)

A is the annuity in units of the last bond, and R the swap rate plus the shift. The variance V of log R is today's.
A caplet is a swaption of one period.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.underlying import Underlying, map_underlyings
from levylibor_jax.engines.analytic.jump_response import jump_response_of, stages_of
from levylibor_jax.formulas.black_derivatives import black_price
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.runtime.compiler_options import ROUGH
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import altered, safe_sqrt
from levylibor_jax.support.promotion import usual_promotion


class LogNormalPrice(eqx.Module):
    """Call it with an array of forwards."""

    accruals: Float[Array, " rate"]
    spreads: Float[Array, " rate"]
    # The two legs as holdings of the bonds to the tenor dates. The floating leg pays the shift too.
    fixed_leg: Float[Array, "*option date"]
    floating_leg: Float[Array, "*option date"]
    deviation: Float[Array, "*option"]
    expiry: Float[Array, "*option"]
    options: Options  # their strikes are shifted

    @usual_promotion()
    def __call__(self, x: Float[Array, " rate"]) -> Float[Array, "*trade"]:
        growths = 1 + self.accruals * (jnp.asarray(x) - self.spreads)
        bonds = jnp.exp(jnp.log(growths) @ np.tri(growths.size, growths.size + 1, dtype=growths.dtype))
        annuity = self.fixed_leg @ bonds
        rate = self.floating_leg @ bonds / annuity
        return self.options.total(annuity * black_price(rate, self.options.strike, self.deviation, self.options.sign))


@program(effort=ROUGH)
def lognormal_price(model: LevyLiborModel, options: Options) -> LogNormalPrice:
    def of_swap(swap: Underlying) -> tuple[Array, ...]:
        level = swap.level(model.shift)
        variance = jump_response_of(model, swap, stages_of(model, swap)).variance(model)
        fixed_leg = swap.annuity * swap.fixed.held / model.discounts
        floating_leg = swap.annuity * swap.swap.held / model.discounts + level * fixed_leg
        return fixed_leg, floating_leg, safe_sqrt(variance) / level, swap.expiry, level - swap.rate

    by_swap = map_underlyings(of_swap, model, options.swaps)
    fixed_leg, floating_leg, deviation, expiry, shift = (term[options.which] for term in by_swap)
    shifted = altered(options, swaps=None, strike=options.strike + shift)
    return LogNormalPrice(model.accruals, model.spreads, fixed_leg, floating_leg, deviation, expiry, shifted)

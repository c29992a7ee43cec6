"""Fast prices, with how far to trust them."""

import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.analytic.diagnosis import Diagnosis, checked_values
from levylibor_jax.engines.analytic.fourier.method import DEFAULT_METHOD
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.checks import check_method
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.runtime.checks import positive, require_float64
from levylibor_jax.runtime.traced_checks import voided
from levylibor_jax.runtime.values import array_module, summed_to, to_device
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.resolve import fast_claim_of
from levylibor_jax.valuation.fast import FastClaim


@usual_promotion()
def diagnose(
    model: LevyLiborModel, product: Priceable, method: FastMethod = DEFAULT_METHOD, *, tolerance_bp: float = 1.0
) -> Diagnosis:
    """Whether `method` is reliable for this model and these strikes.

    The error is the distance to Fourier on a finer grid, plus an estimate of what its correction leaves,
    from the size of that correction. It is a guide; `validate` measures the error against simulation.
    """
    check_model(model)
    check_method(method, FastMethod)
    require_float64("diagnose", model.forwards)
    claim = FastClaim(model, fast_claim_of(product, model), method)
    return diagnosed_values(claim, method, positive("tolerance_bp", tolerance_bp))[1]


def diagnosed_values(fast: FastClaim, method: FastMethod, tolerance: Array | float) -> tuple[Array, Diagnosis]:
    """Linear flows are exact. With options on several legs, the diagnosis is that of the worst."""
    claim = fast.claim
    checked = [checked_values(pricer, method, tolerance) for pricer in fast.pricers]
    values = [value for value, _ in checked] + fast.linear_values
    xp = array_module(checked, claim.passed)
    reliable: AnyArray = np.ones(claim.shape, bool) & claim.passed
    error = crossing = voided(xp.zeros(claim.shape), claim.passed)
    for _, diagnosis in checked:
        reliable = reliable & xp.asarray(diagnosis.reliable)
        error = xp.maximum(error, xp.asarray(diagnosis.error_bp))
        crossing = xp.maximum(crossing, xp.asarray(diagnosis.crossing))
    return summed_to(claim.shape, values), to_device(Diagnosis(reliable, error, crossing))

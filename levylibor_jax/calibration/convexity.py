"""The convexity adjustment of a CMS, and the part of it that no quote has fixed."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from levylibor_jax.calibration.coverage import Coverage, coverage_of
from levylibor_jax.calibration.result import Calibration
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.analytic.fourier.method import DEFAULT_METHOD
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.quoting import as_strips
from levylibor_jax.engines.analytic.replication.convexity import convexities
from levylibor_jax.engines.checks import check_method
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.runtime.values import rows_of, to_device
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.resolve import fast_claim_of, only_options


class Convexity(eqx.Module):
    """Rates in the shape of the product. For a leg they are means over its coupons, by present value.

    Attributes:
        forward: the swap rate, or the spread, as the curves give it.
        adjustment: what the expected coupon rate adds to that.
        from_far_strikes: the part of the adjustment that comes from swaptions struck outside the quotes of a fit;
            for a bare model, over three standard deviations from the money.
    """

    forward: Array
    adjustment: Array
    from_far_strikes: Array


def _mean_over(weight: AnyArray, values: AnyArray) -> AnyArray:
    size = abs(weight)
    total = size.sum(-1)
    return (size * values).sum(-1) / (total + (total == 0))


def convexity_of(model: LevyLiborModel, options: Options, method: FastMethod, coverage: Coverage | None) -> Convexity:
    reach: Any = coverage and (coverage.expiries, np.minimum(coverage.lowest, 0), np.maximum(coverage.highest, 0))
    rate, _, _, weight, _ = as_strips(model, options)
    parts = rows_of(convexities(model, options.swaps, method, reach), options.which)
    return to_device(Convexity(*(_mean_over(weight, x) for x in (rate, *parts))))


@usual_promotion()
def convexity(
    model: LevyLiborModel | Calibration, product: Priceable, method: FastMethod = DEFAULT_METHOD
) -> Convexity:
    """The convexity adjustment of a CMS product's rate, apart from its forward. `model` may be a whole fit."""
    coverage = coverage_of(model._screened) if isinstance(model, Calibration) else None
    model = model.model if isinstance(model, Calibration) else model
    check_model(model)
    check_method(method, FastMethod)
    claim = fast_claim_of(product, model)
    if not claim.options or (options := only_options(claim, product)).swaps.payment is None:
        raise InputError(f"A {type(product).__name__} has no convexity adjustment; give a CMS product.")
    return convexity_of(model, options, method, coverage)

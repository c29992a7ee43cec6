"""How far to trust a fast price, without simulating."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.underlying import Underlying, map_underlyings
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.freezing import FEEDBACK_LIMIT, clock_dispersion, missed_skew, tail_feedback
from levylibor_jax.engines.kernel import present_values, smiles_of, values_from
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.quoting import as_strips, vols_of
from levylibor_jax.engines.replication.convexity import convexities
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.support.arrays import BP, altered, is_traced, safe_divide
from levylibor_jax.support.programs import program

CROSSING_LIMIT = 0.005

# Tuned on benchmarks/error_map.py and the reference swaptions.
_MARGIN = 0.7
_RIGHT_WING = 1.5
_PROJECTION_MISS = 0.25
# A price error under this share of the annuity is immaterial, whatever it does to a far wing's vol.
_IMMATERIAL = 1e-8
_BATCH = 256
# From benchmarks/coupons.py: the share of the convexity from far strikes that is in doubt; a spread option's error at
# the money and for each deviation from it; and a spread's usual vol, as a share of its first rate's.
_FAR_MISS = 0.2
_SPREAD_MISS = (0.4, 0.14)
_SPREAD_SHARE = 0.35
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


class Diagnosis(eqx.Module):
    """Arrays in the shape of the product.

    Attributes:
        reliable: whether the price is likely within the tolerance of the full model's.
        error_bp: an estimate of that error in bp of normal vol; infinite if the price implies no vol.
        crossing: the chance that the rate (for a cap, any one at most) jumps below -shift before expiry.
    """

    reliable: Array
    error_bp: Array
    crossing: Array


def finer(method: FastMethod) -> Fourier:
    """A Fourier grid that shares no node with the method's."""
    return (
        Fourier(min(64, method.resolution + 4), method.skew_correction) if isinstance(method, Fourier) else Fourier(12)
    )


def checked_values(
    model: LevyLiborModel, options: Options, method: FastMethod, tolerance: Array | float
) -> tuple[Array, Diagnosis]:
    return _checked_values(for_compiling(model), options, method, tolerance, _is_plain(options))


def prepare_checked_values(model: LevyLiborModel, options: Options, method: FastMethod, tolerance: float) -> None:
    _checked_values.prepare(for_compiling(model), options, method, tolerance, _is_plain(options))


def _is_plain(options: Options) -> bool:
    return options.swaps.yield_frequency is None and not is_traced(options.weight) and bool(np.all(options.weight >= 0))


@program("is_plain")
def _checked_values(
    model: LevyLiborModel, options: Options, method: FastMethod, tolerance: Array, is_plain: bool
) -> tuple[Array, Diagnosis]:
    """A sold option errs as a bought one does, and cash settlement as physical."""
    values = present_values(model, options, method)
    judge = finer(method)
    if options.digital or options.swaps.payment is not None:
        gap = values - present_values(model, options, judge)
        return values, _diagnose_coupons(model, options, gap, judge, tolerance)
    plain = altered(options, weight=abs(options.weight), swaps=altered(options.swaps, yield_frequency=None))
    return values, _diagnose(
        model, plain, values if is_plain else present_values(model, plain, method), judge, tolerance
    )


def _freezing_terms(model: LevyLiborModel, swap: Underlying) -> tuple[Array, ...]:
    return jnp.abs(missed_skew(model, swap)), swap.level(model.shift), clock_dispersion(model, swap.expiry)


def _missed_share(*terms: Array) -> Array:
    """The share of a vol that freezing the rates may miss."""
    skew, level, dispersion, projected_level, deviation, moneyness = terms
    log_strike = jnp.log(jnp.maximum(1 + moneyness / level, 0.2))
    reach = jnp.abs(log_strike)
    # Jumps overshoot a high strike, and the rates that they raise size the next jump, so the error leans right.
    skewed = skew * jnp.maximum(reach, _RIGHT_WING * (log_strike + deviation / 3))
    projected = _PROJECTION_MISS * jnp.abs(level / projected_level - 1) * (reach + deviation) / 2
    return (skewed + projected) * (1 + dispersion)


def _diagnose_coupons(
    model: LevyLiborModel, options: Options, gap: Array, judge: Fourier, tolerance: Array
) -> Diagnosis:
    """Price errors become vol errors by the vega at the money. A digital counts as a one-deviation call spread."""
    coupon = options.swaps.payment
    which = options.which if options.strip else options.which[..., None]

    def of_swap(swap: Underlying) -> tuple[Array, ...]:
        smile = judge._smile(model, swap, 0.0)
        return *_freezing_terms(model, swap), smile.level, smile.deviation, smile.survival

    *terms, survival = (x[which] for x in map_underlyings(of_swap, model, options.swaps, _BATCH // 8))
    (rate, strike, root_time, weight, _) = as_strips(model, options)
    (level, relative) = terms[3:]
    deviation = level * relative
    weight = jnp.abs(weight)
    moneyness = jnp.clip(strike - rate, -3 * deviation, 3 * deviation) * (options.sign != 0)
    distance = jnp.abs(safe_divide(moneyness, deviation))
    missed = _missed_share(*terms, moneyness)
    if coupon is not None and coupon.minus is not None:
        missed += (
            relative * (_SPREAD_MISS[0] * relative + _SPREAD_MISS[1] * distance / _SPREAD_SHARE) * (options.sign != 0)
        )
    errors = missed * deviation * jnp.exp(-(distance**2) / 2) / _ROOT_TWO_PI
    if coupon is not None:
        errors += _FAR_MISS * jnp.abs(convexities(model, options.swaps, judge)[1][which])
    weight = safe_divide(weight, deviation) if options.digital else weight
    price_error = jnp.abs(gap) + jnp.sum(weight * errors, -1)
    error = jnp.nan_to_num(safe_divide(price_error, jnp.sum(weight * root_time, -1) / _ROOT_TWO_PI) / BP, nan=jnp.inf)
    reliable = (error <= _MARGIN * tolerance) & (jnp.max(tail_feedback(model)) < FEEDBACK_LIMIT)
    return Diagnosis(reliable, error, jnp.max(jnp.where(weight > 0, 1 - survival, 0.0), -1))


def _diagnose(model: LevyLiborModel, options: Options, values: Array, judge: Fourier, tolerance: Array) -> Diagnosis:
    smiles = smiles_of(model, options.swaps, judge)
    both = jnp.stack([values, values_from(smiles, options, judge)])
    own_vol, vol = vols_of(model, options, both, 0.0, "normal")
    rate, strike, root_time, weight, _ = as_strips(model, options)

    def per_option(x: Array) -> Array:
        return x[options.which] if options.strip else x[options.which][..., None]

    of_swap = functools.partial(_freezing_terms, model)
    terms = map(per_option, map_underlyings(of_swap, model, options.swaps, _BATCH))
    missed = _missed_share(*terms, per_option(smiles[2].level), per_option(smiles[2].deviation), strike - rate)
    vega = weight * root_time * jnp.exp(-(safe_divide(rate - strike, vol[..., None] * root_time) ** 2) / 2)
    frozen = vol * safe_divide(jnp.sum(vega * missed, -1), jnp.sum(vega, -1))
    error = jnp.nan_to_num((jnp.abs(own_vol - vol) + frozen) / BP, nan=jnp.inf, posinf=jnp.inf)

    price_error = jnp.abs(both[0] - both[1]) + jnp.nan_to_num(frozen * jnp.sum(vega, -1))
    close = (error <= _MARGIN * tolerance) | (price_error < _IMMATERIAL * jnp.sum(weight, -1))
    crossing = jnp.max(jnp.where(weight > 0, 1 - per_option(smiles[2].survival), 0.0), -1)
    return Diagnosis(close & (jnp.max(tail_feedback(model)) < FEEDBACK_LIMIT), error, crossing)

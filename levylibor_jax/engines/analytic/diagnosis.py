"""How far to trust a fast price, without simulating."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import quoting_terms
from levylibor_jax.claims.swaps import widened
from levylibor_jax.engines.analytic.fourier.correction import left_over
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.present_values import OptionPricer, present_values
from levylibor_jax.engines.analytic.replication.convexity import convexities
from levylibor_jax.engines.analytic.smiles import SmileBlock, SmileStages
from levylibor_jax.formulas.black_derivatives import normal_cdf
from levylibor_jax.formulas.implied import flat_vol
from levylibor_jax.model.cascades import FEEDBACK_LIMIT, tail_feedback
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.runtime.blocks import blockwise
from levylibor_jax.runtime.compiler_options import ROUGH
from levylibor_jax.runtime.programs import block_program, program
from levylibor_jax.runtime.values import is_traced, module_of_results, on_host, rows_of
from levylibor_jax.support.arrays import BP, AnyArray, altered, rounded_up, safe_divide, safe_sqrt

CROSSING_LIMIT = 0.005

# A price error under this share of the annuity is immaterial, whatever it does to a far wing's vol.
_IMMATERIAL = 1e-8
_FEW_TRADES = 8
_LEAST_WIDTH = 32
_MANY_OPTIONS = 2**16
# From benchmarks/coupons.py: the share of the convexity from far strikes that is in doubt; a spread option's error at
# the money and for each deviation from it; and a spread's usual vol, as a share of its first rate's.
_FAR_MISS = 0.2
_SPREAD_MISS = (0.4, 0.14)
_SPREAD_SHARE = 0.35
_NO_LEVEL = 1e6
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
    """The corrected Fourier method, on a grid that shares no node with the method's."""
    return (
        Fourier(min(64, method.resolution + 4), method.skew_correction) if isinstance(method, Fourier) else Fourier(12)
    )


class _SwapTerms(NamedTuple):
    """What a diagnosis reads of each swap."""

    annuity: Array
    rate: Array
    vol_time: Array
    level: Array
    deviation: Array
    survival: Array
    far_convexity: Array
    headroom: Array  # from the rate up to the level above which the model's vols are flat


class _DiagnosedBlock(NamedTuple):
    """A block of trades. All but the values are laid out as [trade, option]."""

    swaps: _SwapTerms
    strike: Array
    sign: Array
    weight: Array
    value: Float[Array, " trade"]
    judged_value: Float[Array, " trade"]  # on a finer grid
    frozen_value: Float[Array, " trade"]  # the same without the correction


def checked_values(pricer: OptionPricer, method: FastMethod, tolerance: Array | float) -> tuple[Array, Diagnosis]:
    """A sold option errs as a bought one does, and cash settlement as physical."""
    model, options = pricer.model, pricer.options
    values = pricer.values(method)
    payment = options.swaps.payment
    diagnose: Callable[..., Diagnosis]
    if options.digital or payment is not None:
        judged = options
        is_spread = payment is not None and payment.minus is not None
        diagnose = functools.partial(_diagnose_coupons, digital=options.digital, is_spread=is_spread)
    else:
        judged = options if _is_plain(options) else _as_plain(options)
        diagnose = _diagnose
    own = values if judged is options else present_values(model, judged, method)
    judge = OptionPricer(model, judged, finer(pricer.engine))
    stages = SmileStages(model, judge.engine)
    terms = _swap_terms(judge, stages, pricer.engine if isinstance(pricer.engine, Fourier) else Fourier())
    is_tame = _has_tame_tails(stages.dynamics)
    compared = (own, judge.values(judge.engine), judge.uncorrected_values())
    return values, _by_trade(
        lambda trades: diagnose(trades, is_tame, tolerance), judged, terms, compared, model.rate_count
    )


def _is_plain(options: Options) -> bool:
    if options.swaps.yield_frequency is not None or is_traced(options.weight):
        return False
    return bool(np.all(np.asarray(options.weight) >= 0))


def _as_plain(options: Options) -> Options:
    return altered(options, weight=abs(options.weight), swaps=altered(options.swaps, yield_frequency=None))


@program(effort=ROUGH)
def _has_tame_tails(model: LevyLiborModel) -> Array:
    """With heavier ones the size of the correction says little of what it leaves."""
    return jnp.max(tail_feedback(model)) < FEEDBACK_LIMIT


def _swap_terms(judge: OptionPricer, stages: SmileStages, fourier: Fourier) -> _SwapTerms:
    """A spread is judged by the smile of its first rate."""

    def of_block(block: SmileBlock) -> tuple[Array, ...]:
        return block.smiles.level, block.smiles.deviation, block.smiles.survival

    model, swaps = judge.model, judge.options.swaps
    if swaps.payment is not None and swaps.payment.minus is not None:
        of_smiles = stages.map(of_block, altered(swaps, payment=altered(swaps.payment, minus=None)))
    else:
        of_smiles = judge.by_swap(of_block)
    far = np.zeros(len(swaps.expiry)) if swaps.payment is None else convexities(model, swaps, fourier)[1]
    annuity, rate, vol_time = quoting_terms(model, swaps)
    flat_above = _NO_LEVEL if model.flat_vol_above is None else on_host(model.flat_vol_above)
    return _SwapTerms(annuity, rate, vol_time, *of_smiles, far, flat_above - on_host(rate))  # type: ignore[call-arg]


def _by_trade(
    diagnose: Callable[[_DiagnosedBlock], Diagnosis],
    options: Options,
    terms: _SwapTerms,
    values: tuple[AnyArray, ...],
    rates: int,
) -> Diagnosis:
    """The trades go in blocks of standard shapes, so that one program serves caps and swaptions."""
    shape = values[0].shape
    count = math.prod(shape)
    width = options.shape[-1] if options.strip else 1
    xp = module_of_results()
    terms = jax.tree.map(xp.asarray, terms)

    def of_block(block: list) -> Diagnosis:
        which, strike, sign, weight, *own_values = block
        wide = rounded_up(max(width, rates, _LEAST_WIDTH) if len(which) == _FEW_TRADES else width)
        own = (widened(x, wide).astype(float) for x in (strike, sign))
        held = widened(weight, wide, with_zeros=True)
        return diagnose(_DiagnosedBlock(rows_of(terms, widened(which, wide)), *own, held, *own_values))  # type: ignore[call-arg]

    columns = (options.which, options.strike, options.sign, options.weight)
    rows = [xp.broadcast_to(xp.asarray(x), options.shape).reshape(count, width) for x in columns]
    rows += [xp.asarray(x).reshape(count) for x in values]
    found = blockwise(of_block, rows, _FEW_TRADES, _MANY_OPTIONS // rounded_up(width))
    return jax.tree.map(lambda x: x.reshape(shape), found)


def _flattened_share(swaps: _SwapTerms, moneyness: Array) -> Array:
    """What a vol loses to `flat_vol_above`: the mean excess over that level of a bridge from the rate to the strike."""
    spread = safe_sqrt((swaps.level * swaps.deviation) ** 2 / 6 + moneyness**2 / 12)
    gap = moneyness / 2 - swaps.headroom
    distance = jnp.clip(gap / jnp.maximum(spread, 1e-9), -30.0, 30.0)
    return (gap * normal_cdf(distance) + spread * jnp.exp(-(distance**2) / 2) / _ROOT_TWO_PI) / swaps.level


@block_program("trades", _FEW_TRADES, "digital", "is_spread")
def _diagnose_coupons(
    trades: _DiagnosedBlock, is_tame: Array, tolerance: Array, digital: bool, is_spread: bool
) -> Diagnosis:
    """Price errors become vol errors by the vega at the money. A digital counts as a one-deviation call spread."""
    swaps = trades.swaps
    relative = swaps.deviation
    deviation = swaps.level * relative
    is_option = trades.sign != 0
    moneyness = jnp.clip(trades.strike - swaps.rate, -3 * deviation, 3 * deviation) * is_option
    distance = jnp.abs(safe_divide(moneyness, deviation))
    missed = _flattened_share(swaps, moneyness)
    if is_spread:
        missed += relative * (_SPREAD_MISS[0] * relative + _SPREAD_MISS[1] * distance / _SPREAD_SHARE) * is_option
    far_miss = jnp.where(swaps.headroom < 1, 1.0, _FAR_MISS)
    errors = missed * deviation * jnp.exp(-(distance**2) / 2) / _ROOT_TWO_PI + far_miss * jnp.abs(swaps.far_convexity)

    weight = jnp.abs(swaps.annuity * trades.weight)
    weight = safe_divide(weight, deviation) if digital else weight
    left = left_over(trades.judged_value - trades.frozen_value, trades.judged_value)
    price_error = jnp.abs(trades.value - trades.judged_value) + left + jnp.sum(weight * errors, -1)
    vega = jnp.sum(weight * safe_sqrt(swaps.vol_time), -1) / _ROOT_TWO_PI
    error = jnp.nan_to_num(safe_divide(price_error, vega) / BP, nan=jnp.inf)
    crossing = jnp.max(jnp.where(weight > 0, 1 - swaps.survival, 0.0), -1)
    return Diagnosis((error <= tolerance) & is_tame, error, crossing)


@block_program("trades", _FEW_TRADES)
def _diagnose(trades: _DiagnosedBlock, is_tame: Array, tolerance: Array) -> Diagnosis:
    swaps = trades.swaps
    weight = swaps.annuity * trades.weight
    root_time = safe_sqrt(swaps.vol_time)
    both = jnp.stack([trades.value, trades.judged_value])
    strips = jnp.broadcast_arrays(both[..., None], swaps.rate, trades.strike, root_time, weight, trades.sign > 0)[1:]
    own_vol, vol = flat_vol(both, *strips, "normal")

    moneyness = trades.strike - swaps.rate
    vega = weight * root_time * jnp.exp(-(safe_divide(moneyness, vol[..., None] * root_time) ** 2) / 2)
    vega = vega / _ROOT_TWO_PI
    time_value = trades.judged_value - jnp.sum(weight * jnp.maximum(-trades.sign * moneyness, 0.0), -1)
    missed = left_over(trades.judged_value - trades.frozen_value, time_value)
    missed += jnp.nan_to_num(vol * jnp.sum(vega * _flattened_share(swaps, moneyness), -1))
    error = (jnp.abs(own_vol - vol) + safe_divide(missed, jnp.sum(vega, -1))) / BP
    error = jnp.nan_to_num(error, nan=jnp.inf, posinf=jnp.inf)

    price_error = jnp.abs(trades.value - trades.judged_value) + missed
    close = (error <= tolerance) | (price_error < _IMMATERIAL * jnp.sum(weight, -1))
    crossing = jnp.max(jnp.where(weight > 0, 1 - swaps.survival, 0.0), -1)
    return Diagnosis(close & is_tame, error, crossing)

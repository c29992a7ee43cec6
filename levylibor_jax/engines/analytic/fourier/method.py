"""Prices to all orders from the characteristic function of the frozen model, by Lewis's formula."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.fourier.correction import FrozenLaw, corrected, correction_of, weights_of
from levylibor_jax.engines.analytic.fourier.feedback import Feedback, feedback_of
from levylibor_jax.engines.analytic.fourier.grid import (
    SPLINE_PIECES,
    STRIKE_RANGE,
    STRIKE_SCALE,
    Grid,
    exponent_of,
    grid,
)
from levylibor_jax.engines.analytic.fourier.jumps import jump_densities, resolves_drivers
from levylibor_jax.engines.analytic.fourier.projection import project
from levylibor_jax.engines.analytic.fourier.riccati import ClockSpans, clock_dispersion, clocked, merging
from levylibor_jax.engines.analytic.jump_response import JumpResponse, jump_response_of, stages_of
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.formulas.black_derivatives import horner, quick_log, unit_black
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import Steps, has_steady_jumps
from levylibor_jax.runtime.checks import require_float64
from levylibor_jax.support.arrays import MANY, altered, joined, safe_divide, safe_sqrt, take, take_each
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.promotion import usual_promotion


class Smile(eqx.Module):
    """The law of S / S_0, for the shifted rate S, on the paths where S stays positive."""

    level: Array  # S_0
    deviation: Array
    survival: Array  # the chance that S stays positive
    mean: Array  # E[S / S_0] over those paths
    centre: Array  # the log-strike at which a pure-jump law has its cusp
    spline: Float[Array, " knots"]  # the price less Black's
    correction: Float[Array, " knots"] | None  # the part of that which the frozen model lacks; it has no derivative

    def uncorrected(self) -> "Smile":
        return self if self.correction is None else altered(self, spline=self.spline - self.correction)


class Fourier(FastMethod):
    """The default method, for any size of jump: Lewis's formula on the frozen model, and the paper's correction of it.

    Args:
        resolution: quadrature nodes on each panel, from 4 to 64. Raise it for narrow jump distributions.
        skew_correction: give each swap rate the shift that matches the slope of its local volatility.
        spread_options: price options on CMS spreads too, in place of simulation. That is close only near the money
            and to about five years; ask `diagnose`.
        order: 1 corrects for the rates' own moves, and 0 leaves them frozen.
    """

    resolution: int = eqx.field(static=True, default=8)
    skew_correction: bool = eqx.field(static=True, default=True)
    spread_options: bool = eqx.field(static=True, default=False, kw_only=True)
    order: int = eqx.field(static=True, default=1, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.resolution, int) or not 4 <= self.resolution <= 64:
            raise InputError(f"resolution is {self.resolution!r}; give a whole number from 4 to 64.")
        if not isinstance(self.order, int) or self.order not in (0, 1):
            raise InputError(f"order is {self.order!r}; use 1, or 0 for the frozen model without its correction.")

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> Smile:
        require_float64("Fourier()", model.forwards)
        stages = stages_of(model, swap, now)
        frozen = jump_response_of(model, swap, stages)
        level, response = projected(model, swap, stages[0], frozen, self)
        feedback = feedback_of(model, swap, joined(stages), frozen, response, level) if self.order else None
        level = jnp.where(resolves_drivers(jax.lax.stop_gradient(model), self.resolution), level, jnp.nan)
        return frozen_smile(model, response, joined(stages).time, level, not swap.one_rate, self, feedback)

    def _value(self, smiles: Smile, which: Array, moneyness: Array, sign: Array) -> Array:
        columns = [smiles.level, smiles.deviation, smiles.survival, smiles.mean, smiles.centre]
        level, deviation, survival, mean, centre = take_each(columns, which)
        strike = 1 + moneyness * (1 / level)
        forward = mean / survival
        # The out-of-the-money option first. A put also collects on the paths that cross zero.
        side = jnp.where(moneyness >= 0, 1.0, -1.0)
        black, log_moneyness = unit_black(strike * (1 / forward), deviation, side)
        inside = (strike > np.exp(-STRIKE_RANGE)) & (strike < np.exp(STRIKE_RANGE))
        distance = log_moneyness + (jnp.log(forward) - centre)
        excess = _spline(smiles.spline, which, distance, grid(self.resolution))
        correction = jnp.sqrt(jnp.where(inside, strike, 1.0)) * excess
        crossed = jnp.where(side < 0, (1 - survival) * strike + mean - 1, 0.0)
        time_value = level * (mean * black + crossed - jnp.where(inside, correction, 0.0))
        return jnp.where(time_value < 0, 0.0, time_value) + jnp.where(side == sign, 0.0, -sign * moneyness)

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        return (12 if has_steady_jumps(model) else model.rate_count + 12) * grid(self.resolution).jumps.size


DEFAULT_METHOD = Fourier()


class FittingFourier(Fourier):
    """The same prices, with a derivative rule that is quick for the many tangents of a Jacobian."""

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        # The rule keeps a slope in each of a step's numbers.
        return 16 * super()._workspace(model, one_rate)


def projected(
    model: LevyLiborModel, swap: Underlying, steps: Steps, response: JumpResponse, method: Fourier
) -> tuple[Array, JumpResponse]:
    level = swap.level(model.shift)
    return (
        project(model, swap, steps, response, level)
        if method.skew_correction and not swap.one_rate
        else (level, response)
    )


def _spans(model: LevyLiborModel, response: JumpResponse) -> Float[np.ndarray, "span step"]:
    """The sums of steps that have an exponent each. Only a clock needs more than one."""
    steps = len(response.duration)
    if model.clock is None:
        return np.ones((1, steps))
    return merging(response.before_accrual, steps - response.before_accrual)


def frozen_smile(
    model: LevyLiborModel,
    response: JumpResponse,
    times: Array,
    level: Array,
    curved: bool,
    method: Fourier,
    feedback: Feedback | None = None,
) -> Smile:
    """With the `feedback`, it is corrected. `times` are those of the steps. See "Fourier" in docs/mathematics.md."""
    resolution = method.resolution
    spans = _spans(model, response)
    count = len(spans)
    weights = jnp.broadcast_to(spans[..., None], (count, *response.regime.shape))
    if feedback is not None:
        weights = jnp.concatenate([weights, weights_of(feedback, response.rate[0] / level)])
    for_jacobians = isinstance(method, FittingFourier)
    densities, on_grid = jump_densities(model, response, level, weights, curved, resolution, for_jacobians)
    by_step = jnp.sum(response.cumulant_weights(model, 2) * response.rate[0] ** 2, -1) / level**2
    # What the grid leaves out is the Brownian part and the jumps under its smallest.
    gaussian = spans @ by_step - on_grid[:count]
    gaussian = jnp.where(gaussian < 0, 0.0, gaussian)
    exponents = exponent_of(densities[:count], gaussian, resolution)
    exponent = exponents[0]
    dispersion = None
    if (clock := model.clock) is not None:
        duration = response.duration
        eta_squared = safe_divide(spans @ (duration * clock.eta_at(times)[:, None] ** 2), spans @ duration)
        clock_spans = ClockSpans(spans @ duration, eta_squared, clock.kappa)
        exponent = clocked(exponents, clock_spans)
        dispersion = clock_dispersion(clock_spans)
    if feedback is None:
        return smile_from(exponent, jnp.sum(by_step), level, resolution)
    law = FrozenLaw(jnp.sum(densities[:count], 0), jnp.sum(gaussian), jnp.sum(exponents, 0), dispersion)
    correction = correction_of(law, feedback, densities[count:], resolution)
    return smile_from(corrected(exponent, correction), jnp.sum(by_step), level, resolution, frozen=exponent)


@jax.custom_jvp
def _polar(log_size: Float[Array, "row frequency"], phase: Float[Array, "row frequency"]) -> Array:
    """Along each row, the real parts and then the imaginary."""
    return jnp.hstack([jnp.exp(log_size) * jnp.cos(phase), jnp.exp(log_size) * jnp.sin(phase)])


@_polar.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """XLA keeps the result of a matrix product. It would take a sine again for each tangent of a Jacobian."""
    value = _polar(*primals)
    (growth, turn) = tangents
    turned = (np.array([[0.0, -1.0], [1.0, 0.0]]) @ value.reshape(len(value), 2, -1)).reshape(value.shape)
    return value, value * jnp.hstack([growth, growth]) + turned * jnp.hstack([turn, turn])


def smile_from(
    exponent: Complex[Array, " point"], variance: Array, level: Array, resolution: int, frozen: Array | None = None
) -> Smile:
    """Lewis's integral of the transform's excess over Black's, as a spline in the log-strike."""
    nodes = grid(resolution)
    u = nodes.frequencies
    (log_survival, log_mean) = exponent.real[-2:]
    phase = exponent.imag[:-2]
    log_size = jnp.minimum(exponent.real[:-2], log_mean / 2)
    # Taking out the phase's slope at the highest frequencies that matter leaves a smooth integrand.
    emphasis = jnp.exp(log_size) + 1e-100 / nodes.frequency_widths
    centre = (emphasis * phase) @ (nodes.frequency_widths / u) / (emphasis @ nodes.frequency_widths)
    # Black with the same survival and mean is the control variate; it removes both poles.
    black = (log_survival + log_mean - variance * (u**2 + 0.25)) / 2, (log_mean - log_survival - centre) * u
    laws = [(log_size, phase - centre * u), black]
    if frozen is not None:
        laws.append((jnp.minimum(frozen.real[:-2], log_mean / 2), frozen.imag[:-2] - centre * u))
    transforms = _polar(*map(jnp.stack, zip(*laws, strict=True)))
    splines = (transforms[0] - transforms[1:]) @ nodes.to_spline
    spline = splines[0]
    correction = None if frozen is None else jax.lax.stop_gradient(splines[1])
    return Smile(level, safe_sqrt(variance), jnp.exp(log_survival), jnp.exp(log_mean), centre, spline, correction)


def _arcsinh(x: Array) -> Array:
    """XLA's own takes several logs, for a relative accuracy near 0 that a position on a grid does not need."""
    side = jnp.where(x >= 0, 1.0, -1.0)
    return side * quick_log(side * x + jnp.sqrt(x * x + 1))


def _spline(splines: Array, which: Array, distance: Array, nodes: Grid) -> Array:
    count = splines.shape[-1]
    position = jnp.clip(_arcsinh(distance * (1 / STRIKE_SCALE)) * (1 / nodes.strike_step) + count // 2, 2, count - 4)
    knot = jnp.floor(position)
    offset = position - knot
    # XLA keeps a look-up within its table, so a NaN does no harm.
    first = ((which * count - 2).astype(jnp.int32) + knot.astype(jnp.int32)).astype(jnp.uint32)
    flat = splines.ravel()
    if position.size < max(MANY, flat.size):
        coefficients = take(flat, first[..., None] + np.arange(6, dtype=np.uint32)) @ SPLINE_PIECES
        return horner(jnp.unstack(coefficients, axis=-1)[::-1], offset)
    # With many strikes it pays to tabulate each power's coefficient, so that one index serves all six.
    # One product for them all, sliced afterwards, runs several times slower.
    windows = jnp.stack([flat[place : flat.size - 5 + place] for place in range(6)])
    return horner([take(weights @ windows, first) for weights in SPLINE_PIECES.T[::-1]], offset)

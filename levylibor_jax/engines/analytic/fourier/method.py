"""Prices to all orders from the characteristic function of the frozen model, by Lewis's formula."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.fourier.grid import SPLINE_PIECES, STRIKE_RANGE, STRIKE_SCALE, Grid, grid
from levylibor_jax.engines.analytic.fourier.jumps import jump_density, resolves_drivers
from levylibor_jax.engines.analytic.fourier.projection import project
from levylibor_jax.engines.analytic.fourier.riccati import ClockSpans, clocked, merging
from levylibor_jax.engines.analytic.jump_response import JumpResponse, jump_response_of, stages_of
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.formulas.black_derivatives import horner, quick_log, unit_black
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import Steps, has_steady_jumps
from levylibor_jax.runtime.checks import require_float64
from levylibor_jax.support.arrays import MANY, joined, safe_divide, safe_sqrt, take, take_each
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


class Fourier(FastMethod):
    """Lewis's formula on the frozen model: the default method, accurate for any size of jump.

    Args:
        resolution: quadrature nodes on each panel, from 4 to 64. Raise it for narrow jump distributions.
        skew_correction: give each swap rate the shift that matches the slope of its local volatility.
        spread_options: price options on CMS spreads too, in place of simulation. That is close only near the money
            and to about five years; ask `diagnose`.
    """

    resolution: int = eqx.field(static=True, default=8)
    skew_correction: bool = eqx.field(static=True, default=True)
    spread_options: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.resolution, int) or not 4 <= self.resolution <= 64:
            raise InputError(f"resolution is {self.resolution!r}; give a whole number from 4 to 64.")

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> Smile:
        require_float64("Fourier()", model.forwards)
        stages = stages_of(model, swap, now)
        level, response = projected(model, swap, stages[0], jump_response_of(model, swap, stages), self)
        level = jnp.where(resolves_drivers(jax.lax.stop_gradient(model), self.resolution), level, jnp.nan)
        return frozen_smile(model, response, joined(stages).time, level, not swap.one_rate, self)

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


def frozen_smile(
    model: LevyLiborModel, response: JumpResponse, times: Array, level: Array, curved: bool, method: Fourier
) -> Smile:
    """`times` are those of the response's steps. See "Fourier" in docs/mathematics.md."""
    resolution = method.resolution
    density, on_grid = jump_density(model, response, level, curved, resolution, isinstance(method, FittingFourier))
    weights = response.cumulant_weights(model, 2)
    squares = response.rate[0] ** 2
    variances = (jnp.vdot(weights, squares) if model.clock is None else jnp.sum(weights * squares, -1)) / level**2
    # What the grid leaves out is the Brownian part and the jumps under its smallest.
    gaussian = (jnp.sum(variances) if model.clock is None else variances) - on_grid
    gaussian = jnp.where(gaussian < 0, 0.0, gaussian)
    if model.clock is None:
        return smile_from(exponent_of(density, gaussian, resolution), jnp.sum(variances), level, resolution)
    merged = merging(response.before_accrual, times.size - response.before_accrual)
    duration = response.duration
    eta_squared = safe_divide(merged @ (duration * model.clock.eta_at(times)[:, None] ** 2), merged @ duration)
    exponents = exponent_of(merged @ density, merged @ gaussian, resolution)
    return smile_from(
        clocked(exponents, ClockSpans(merged @ duration, eta_squared, model.clock.kappa)),
        jnp.sum(variances),
        level,
        resolution,
    )


def exponent_of(density: Array, gaussian: Array, resolution: int) -> Complex[Array, "... point"]:
    """log E[(S / S_0)^s] = gaussian s (s - 1) / 2 + int ((1 + J)^s - 1 - s J) density(J) dJ.

    The points s are 1/2 + i u for the grid's frequencies u, and then 0 and 1. A jump to S <= 0 counts as S^s = 0.
    """
    nodes = grid(resolution)
    real, imaginary = jnp.split(density @ nodes.to_exponent, 2, -1)
    return jax.lax.complex(real - gaussian[..., None] * np.pad(nodes.frequencies**2 + 0.25, (0, 2)) / 2, imaginary)


@jax.custom_jvp
def _polar(log_size: Array, phase: Array) -> Array:
    """The real parts, and then the imaginary."""
    return jnp.append(jnp.exp(log_size) * jnp.cos(phase), jnp.exp(log_size) * jnp.sin(phase))


@_polar.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """XLA keeps the result of a matrix product. It would take a sine again for each tangent of a Jacobian."""
    value = _polar(*primals)
    (growth, turn) = tangents
    turned = (np.array([[0.0, -1.0], [1.0, 0.0]]) @ value.reshape(2, -1)).ravel()
    return value, value * jnp.append(growth, growth) + turned * jnp.append(turn, turn)


def smile_from(exponent: Complex[Array, " point"], variance: Array, level: Array, resolution: int) -> Smile:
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
    spline = (_polar(log_size, phase - centre * u) - _polar(*black)) @ nodes.to_spline
    return Smile(level, safe_sqrt(variance), jnp.exp(log_survival), jnp.exp(log_mean), centre, spline)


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

"""The jumps of a swap rate under its annuity measure, when the rates that size them are frozen."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from levylibor_jax.engines.analytic.fourier.grid import grid
from levylibor_jax.engines.analytic.jump_response import JumpResponse, log_tilt
from levylibor_jax.model.drivers import Driver, regimes, stack_regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.loadings import is_steady
from levylibor_jax.model.steps import jump_factors, of_regimes
from levylibor_jax.support.arrays import gauss_legendre, safe_divide
from levylibor_jax.support.promotion import usual_promotion

# Below this loading a factor's jumps are all far smaller than the grid's, and count as Gaussian.
_NEGLIGIBLE = 1e-9


def _on_one_step(resolution: int, curved: bool, terms: tuple) -> tuple[Array, Array]:
    """A step's density of relative moves on the grid, and each node's part in their variance before the tilt."""
    duration, driver, slope, curvature, later, tilt = terms
    nodes = grid(resolution)
    z = nodes.jumps * (1 / slope)
    stretch = duration / jnp.abs(slope)
    if curved:
        # Inverts J = slope z + curvature z^2 to second order, in a form that is monotone for every J.
        bend = curvature / slope * z
        damping = 1 / (1 + 4 * bend**2)
        z = z * (1 - bend * damping)
        stretch = stretch * (1 - 2 * bend * damping**2)
    density = driver.density(z) * stretch
    moves = slope * z if curved else nodes.jumps
    return density * jnp.exp(log_tilt(later, tilt, z)), density * moves**2 * nodes.widths


def _by_step(resolution: int, curved: bool, terms: tuple) -> tuple[Array, Array]:
    density, variance = jax.vmap(functools.partial(_on_one_step, resolution, curved))(terms)
    return density, variance @ jnp.ones(variance.shape[-1])


def _over_steps(resolution: int, curved: bool, terms: tuple) -> tuple[Array, Array]:
    density, variance = _by_step(resolution, curved, terms)
    return jnp.ones(len(density)) @ density, jnp.sum(variance)


_over_steps_for_jacobians = jax.custom_jvp(_over_steps, nondiff_argnums=(0, 1))


@functools.partial(_over_steps_for_jacobians.defjvp, symbolic_zeros=True)
@usual_promotion()
def _(resolution: int, curved: bool, primals: tuple, tangents: tuple) -> tuple:
    """A step depends on a dozen numbers. With the slope in each, many tangents cost one matrix product.

    Each node gets its own copy of those numbers, so one pass back gives every slope. A fit's drivers allow that.
    """
    leaves, structure = jax.tree.flatten(primals[0])
    moved = {i: x for i, x in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(x, SymbolicZero)}

    def by_node(copies: dict[int, Array]) -> tuple[Array, Array]:
        terms = [copies.get(i, leaf[:, None]) for i, leaf in enumerate(leaves)]
        return _on_one_step(resolution, curved, jax.tree.unflatten(structure, terms))

    nodes = jnp.ones(grid(resolution).jumps.size)
    own = {i: leaves[i][:, None] for i in moved}
    density, back = jax.vjp(lambda copies: by_node(copies)[0], {i: x * nodes for i, x in own.items()})
    variance, in_variance = jax.value_and_grad(lambda own: jnp.sum(by_node(own)[1]))(own)
    move = jnp.concatenate(list(moved.values()))
    slopes = (jnp.concatenate(jax.tree.leaves(x)) for x in (back(jnp.ones_like(density)), in_variance))
    return (jnp.ones(len(density)) @ density, variance), (move @ next(slopes), move @ next(slopes)[:, 0])


def _distinct_steps(model: LevyLiborModel, response: JumpResponse, factor: int) -> tuple:
    """One factor's steps. If its loadings are steady, the steps of each regime are alike and become one."""
    duration = response.duration[:, 0]
    regime = response.regime[:, factor]
    moves = jax.tree.map(lambda x: x[:, factor], (response.rate, response.later, response.tilt))
    alike = response.before_accrual
    each = jnp.arange(len(regimes(model.factors[factor])))
    if not alike or model.clock is not None or not is_steady(model.loadings, factor):
        return duration, regime, moves
    merged = jnp.sum(jnp.where(regime[:alike] == each[:, None], duration[:alike], 0.0), -1)
    moves = jax.tree.map(lambda x: jnp.append(jnp.full(each.shape, x[0]), x[alike:]), moves)
    return jnp.append(merged, duration[alike:]), jnp.append(each, regime[alike:]), moves


def jump_density(
    model: LevyLiborModel, response: JumpResponse, level: Array, curved: bool, resolution: int, for_jacobians: bool
) -> tuple[Array, Array]:
    """The results of `_on_one_step`, summed over factors and, unless there is a clock, over the option's life."""
    over_steps = _by_step if model.clock is not None else _over_steps_for_jacobians if for_jacobians else _over_steps
    steps = () if model.clock is None else (len(response.duration),)
    density = jnp.zeros((*steps, grid(resolution).jumps.size))
    variance = jnp.zeros(steps)
    for index in jump_factors(model):
        duration, regime, ((slope, curvature, _), later, tilt) = _distinct_steps(model, response, index)
        drivers = of_regimes(stack_regimes(model.factors[index]), regime)
        moves = jnp.abs(slope) > _NEGLIGIBLE * level
        duration = jnp.where(moves, duration, 0.0)
        slope = jnp.where(moves, slope / level, 1.0)
        curvature, tilt = (curvature / level, tilt) if curved else (None, None)
        parts = over_steps(resolution, curved, (duration, drivers, slope, curvature, later, tilt))
        density, variance = density + parts[0], variance + parts[1]
    return density, variance


def resolves_drivers(model: LevyLiborModel, resolution: int) -> Array:
    """Whether panels an octave wide see the shape of every density, wherever a loading puts it."""
    sizes, widths = gauss_legendre(2.0 ** np.arange(-12, 10), resolution)
    offsets = 2.0 ** np.array([[0], [0.25], [0.5], [0.75]])
    z = np.hstack([sizes * offsets, -sizes * offsets])
    widths = np.hstack([widths * offsets] * 2)

    def is_resolved(driver: Driver) -> Array:
        fourth = jnp.sum(driver.density(jnp.asarray(z)) * z**4 * widths, -1)
        return safe_divide(jnp.ptp(fourth), driver.moment(4) + 1e-4 * driver.moment(2) ** 2) < 0.01

    checks = [jax.vmap(is_resolved)(stack_regimes(model.factors[index])) for index in jump_factors(model)]
    return jnp.all(jnp.concatenate(checks)) if checks else jnp.array(True)

"""The jumps of a swap rate under its annuity measure, when the rates that size them are frozen."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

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
    """A step's density of relative moves a year, and each node's part in their variance before the tilt."""
    driver, slope, curvature, later, tilt = terms
    nodes = grid(resolution)
    z = nodes.jumps * (1 / slope)
    stretch = 1 / jnp.abs(slope)
    if curved:
        # Inverts J = slope z + curvature z^2 to second order, in a form that is monotone for every J.
        bend = curvature / slope * z
        damping = 1 / (1 + 4 * bend**2)
        z = z * (1 - bend * damping)
        stretch = stretch * (1 - 2 * bend * damping**2)
    density = driver.density(z) * stretch
    moves = slope * z if curved else nodes.jumps
    return density * jnp.exp(log_tilt(later, tilt, z)), density * moves**2 * nodes.widths


def _over_steps(resolution: int, curved: bool, weights: Float[Array, "sum step"], terms: tuple) -> tuple[Array, Array]:
    density, variance = jax.vmap(functools.partial(_on_one_step, resolution, curved))(terms)
    return weights @ density, weights @ (variance @ jnp.ones(variance.shape[-1]))


_over_steps_for_jacobians = jax.custom_jvp(_over_steps, nondiff_argnums=(0, 1))


@functools.partial(_over_steps_for_jacobians.defjvp, symbolic_zeros=True)
@usual_promotion()
def _(resolution: int, curved: bool, primals: tuple, tangents: tuple) -> tuple:
    """A step depends on a dozen numbers. With the slope in each, many tangents cost one matrix product.

    Each node gets its own copy of those numbers, so one pass back gives every slope. A fit's drivers allow that.
    """
    weights, terms = primals
    leaves, structure = jax.tree.flatten(terms)
    moved = {i: x for i, x in enumerate(jax.tree.leaves(tangents[1])) if not isinstance(x, SymbolicZero)}

    def by_node(copies: dict[int, Array]) -> tuple[Array, Array]:
        terms = [copies.get(i, leaf[:, None]) for i, leaf in enumerate(leaves)]
        return _on_one_step(resolution, curved, jax.tree.unflatten(structure, terms))

    nodes = jnp.ones(grid(resolution).jumps.size)
    own = {i: leaves[i][:, None] for i in moved}
    density, to_density = jax.vjp(lambda copies: by_node(copies)[0], {i: x * nodes for i, x in own.items()})
    variance, to_variance = jax.vjp(lambda own: by_node(own)[1] @ nodes, own)
    moves = [weights * x for x in moved.values()]
    of_density = jax.tree.leaves(to_density(jnp.ones_like(density)))
    of_variance = [x[:, 0] for x in jax.tree.leaves(to_variance(jnp.ones_like(variance)))]
    if not isinstance(tangents[0], SymbolicZero):
        moves, of_density, of_variance = [*moves, tangents[0]], [*of_density, density], [*of_variance, variance]
    move = jnp.hstack(moves)
    changes = move @ jnp.concatenate(of_density), move @ jnp.concatenate(of_variance)
    return (weights @ density, weights @ variance), changes


def _distinct_steps(model: LevyLiborModel, response: JumpResponse, weights: Array, factor: int) -> tuple:
    """One factor's steps. If its loadings are steady, the steps of each regime are alike and become one."""
    regime = response.regime[:, factor]
    moves = jax.tree.map(lambda x: x[:, factor], (response.rate, response.later, response.tilt))
    alike = response.before_accrual
    each = jnp.arange(len(regimes(model.factors[factor])))
    if not alike or not is_steady(model.loadings, factor):
        return weights, regime, moves
    merged = weights[:, :alike] @ (regime[:alike, None] == each).astype(float)
    moves = jax.tree.map(lambda x: jnp.append(jnp.full(each.shape, x[0]), x[alike:]), moves)
    return jnp.hstack([merged, weights[:, alike:]]), jnp.append(each, regime[alike:]), moves


def jump_densities(
    model: LevyLiborModel,
    response: JumpResponse,
    level: Array,
    weights: Float[Array, "sum step factor"],
    curved: bool,
    resolution: int,
    for_jacobians: bool,
) -> tuple[Float[Array, "sum node"], Float[Array, " sum"]]:
    """The results of `_on_one_step`, in weighted sums over the steps and the factors."""
    density = jnp.zeros((len(weights), grid(resolution).jumps.size))
    variance = jnp.zeros(len(weights))
    weights = weights * response.duration
    over_steps = _over_steps_for_jacobians if for_jacobians and model.clock is None else _over_steps
    for index in jump_factors(model):
        own, regime, ((slope, curvature, _), later, tilt) = _distinct_steps(model, response, weights[..., index], index)
        drivers = of_regimes(stack_regimes(model.factors[index]), regime)
        moves = jnp.abs(slope) > _NEGLIGIBLE * level
        own = jnp.where(moves, own, 0.0)
        slope = jnp.where(moves, slope / level, 1.0)
        curvature, tilt = (curvature / level, tilt) if curved else (None, None)
        parts = over_steps(resolution, curved, own, (drivers, slope, curvature, later, tilt))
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

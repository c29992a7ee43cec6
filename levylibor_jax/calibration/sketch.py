"""A quick likeness of Fourier's prices on a random clock, with a cheap Jacobian. It is what a cube is fitted with.

Time is cut into about 20 spans. On each, a smile depends on a few numbers: the variance, and for each jump factor
the size and the tilt of the rate's jumps. The Jacobian is chained through those. What the likeness leaves out
changes slowly with the parameters, so `corrected` measures it by the full method now and then, and adds it back.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.analytic.fourier.grid import exponent_of, grid
from levylibor_jax.engines.analytic.fourier.method import Fourier, Smile, smile_from
from levylibor_jax.engines.analytic.fourier.riccati import ClockSpans, clocked
from levylibor_jax.market.basket import Basket, QuoteTerms
from levylibor_jax.model.drivers import stack_regimes
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps, jump_factors, moments, sampled_steps
from levylibor_jax.runtime.batches import map_in_batches
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.promotion import usual_promotion

RESOLUTION = 4
_EDGES = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 7, 8.5, 10, 12.5, 15, 17.5, 20, 22.5, 25, 30, 35, 40, 50)
_BATCH = 32


class Sketch(eqx.Module):
    """The swaps of all families in one list, and their options in another."""

    edges: Float[AnyArray, " edge"]  # of the spans
    durations: Float[AnyArray, "swap span"]
    # How the rate and the annuity respond to each period's growth.
    responses: Float[AnyArray, "swap 2 rate"]
    floating_rate: Float[AnyArray, " swap"]
    floating_share: Float[AnyArray, " swap"]
    which: Int[AnyArray, " option"]
    moneyness: Float[AnyArray, " option"]
    annuity: Float[AnyArray, " option"]
    level_ratio: Float[AnyArray, " swap"]  # the full method's level over the frozen one


def sketch_of(basket: Basket, terms: QuoteTerms, changes: tuple[float, ...]) -> Sketch:
    """A rate that compounds is taken to fix when its vol has accrued."""
    swaps = [family.swaps for family in basket.families]
    expiry = np.concatenate([s.vol_time for s in swaps])
    firsts = np.cumsum([0] + [s.rate.size for s in swaps])
    edges = np.unique([0.0, *_EDGES, *changes])
    edges = edges[: np.searchsorted(edges, expiry.max() - 0.1) + 1]
    durations = np.diff(np.minimum(np.append(edges[:-1], np.inf), expiry[:, None]))
    responses = np.concatenate([np.cumsum(np.stack([s.swap.held, s.fixed.held], 1), -1)[..., :-1] for s in swaps])
    options = []
    for family, first in zip(basket.families, firsts, strict=False):
        which, strike = (x.ravel() for x in np.broadcast_arrays(family.which, family.options(terms.strike).strike))
        options.append((first + which, strike - family.swaps.rate[which], family.swaps.annuity[which]))
    levels = [np.concatenate([getattr(s, name) for s in swaps]) for name in ("floating_rate", "floating_share")]
    return Sketch(
        edges,
        durations,
        responses,
        *levels,
        *map(np.concatenate, zip(*options, strict=True)),
        np.ones(expiry.size),
    )  # type: ignore[call-arg]


def span_steps(model: LevyLiborModel, sketch: Sketch) -> Steps:
    return sampled_steps(model, jnp.diff(sketch.edges), (sketch.edges[1:] + sketch.edges[:-1]) / 2)


class _Numbers(NamedTuple):
    """All that one swap's smile depends on. Each array has a first axis over the spans."""

    variance: Array
    eta_squared: Array
    kappa: Array
    jumps: tuple[tuple[Array, Array, Any], ...]  # of each jump factor: size, tilt and driver


def _exponents(duration: Array, variance: Array, jumps: tuple) -> Array:
    nodes = grid(RESOLUTION)
    density = jnp.zeros(())
    for size, tilt, driver in jumps:
        z = nodes.jumps / size[:, None]
        untilted = jax.vmap(type(driver).density)(driver, z) * (duration / jnp.abs(size))[:, None]
        density += untilted * jnp.exp(jnp.minimum(tilt[:, None] * z, 30.0))
        variance -= untilted @ (nodes.jumps**2 * nodes.widths)
    return exponent_of(density, variance, RESOLUTION)


def _exponent(duration: Array, numbers: _Numbers) -> Array:
    spans = ClockSpans(duration[:, None], numbers.eta_squared[:, None], numbers.kappa[:1])
    return clocked(_exponents(duration, numbers.variance, numbers.jumps), spans)


_exponent_for_jacobians = jax.custom_jvp(_exponent)


@_exponent_for_jacobians.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Points do not mix in the clock, nor spans before it. So one pass back and one forward for each number give
    every slope, and the many tangents of a Jacobian cost a matrix product."""
    (duration, numbers) = primals
    moves = tangents[1]
    leaves, structure = jax.tree.flatten((numbers.variance, numbers.jumps))
    exponents, linear = jax.linearize(lambda *x: _exponents(duration, *jax.tree.unflatten(structure, x)), *leaves)
    clock = [
        jnp.broadcast_to(x, shape) + 0j
        for x, shape in ((numbers.eta_squared[:, None], exponents.shape), (numbers.kappa[0], exponents.shape[1:]))
    ]
    total, back = jax.vjp(
        lambda exponent, *parameters: clocked(exponent, ClockSpans(duration[:, None], *parameters)), exponents, *clock
    )
    in_exponents, in_eta, in_kappa = back(jnp.ones_like(total))
    units = jnp.eye(len(leaves))[:, :, None] * jnp.ones_like(duration)
    slopes = jnp.concatenate([*(in_exponents * jax.vmap(linear)(*units)), in_eta, in_kappa[None]])
    move = jnp.concatenate([*jax.tree.leaves((moves.variance, moves.jumps)), moves.eta_squared, moves.kappa[:1]])
    real, imaginary = jnp.split(move @ jnp.concatenate([slopes.real, slopes.imag], 1), 2)
    return total, jax.lax.complex(real, imaginary)


def levels_of(model: LevyLiborModel, sketch: Sketch) -> Array:
    return (sketch.floating_rate + model.shift * sketch.floating_share).clip(1e-6)


def _smiles(model: LevyLiborModel, sketch: Sketch, for_jacobians: bool) -> Smile:
    steps = span_steps(model, sketch)
    clock = model.clock
    jumping = jump_factors(model)
    assert clock is not None
    moves = steps.loadings * bond_shares(model)
    second = moments(model, steps.regime, 2)
    drivers = [jax.tree.map(lambda x, f=f: x[steps.regime[:, f]], stack_regimes(model.factors[f])) for f in jumping]
    jump_moves = moves[:, np.array(jumping)]
    eta_squared = clock.eta_at(steps.time) ** 2

    def smile(swap: tuple) -> Smile:
        duration, (rate_response, annuity_response), level = swap
        size = moves @ rate_response / level
        tilt = jump_moves @ annuity_response
        variance = duration * jnp.sum(second * size**2, -1)
        size = jnp.where(jnp.abs(size) > 1e-9, size, 1e-9)
        jumps = tuple((size[:, f], tilt[:, i], drivers[i]) for i, f in enumerate(jumping))
        numbers = _Numbers(variance, eta_squared, jnp.full(duration.shape, clock.kappa), jumps)
        exponent = (_exponent_for_jacobians if for_jacobians else _exponent)(duration, numbers)
        return smile_from(exponent, jnp.sum(variance), level, RESOLUTION)

    return map_in_batches(
        smile, (sketch.durations, sketch.responses, levels_of(model, sketch) * sketch.level_ratio), _BATCH
    )


def sketched_values(
    model: LevyLiborModel, basket: Basket, sketch: Sketch, for_jacobians: bool = False
) -> tuple[Array, Array]:
    """Each quote's time value before its offset, and each swap's chance of staying above -shift."""
    smiles = _smiles(model, sketch, for_jacobians)
    side = jnp.where(sketch.moneyness >= 0, 1.0, -1.0)
    values = sketch.annuity * Fourier(RESOLUTION)._value(smiles, sketch.which, sketch.moneyness, side)
    shapes = [(family.source.size, family.which.shape[1]) for family in basket.families]
    parts = jnp.split(values, np.cumsum([rows * columns for rows, columns in shapes])[:-1])
    quotes = [
        family.sum_to_quotes(part.reshape(shape))
        for family, part, shape in zip(basket.families, parts, shapes, strict=True)
    ]
    return basket.scatter(quotes), smiles.survival

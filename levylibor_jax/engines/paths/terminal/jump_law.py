"""A discrete stand-in for a driver on one time step, with a bounded number of jumps.

Large jumps keep their law, on a fine geometric lattice. On each side the small ones become a single size
with their third and fourth moments, and the variance that is left becomes Brownian.

Jumps are drawn from a tilted proposal and weighted back, which tames the terminal measure's weights. The tilt rises
with a path's rates, as the spot measure's does, or the paths on which jumps feed on each other would be missed. The
draws themselves have no derivative, so a score carries the effect of the intensities on them.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, UInt32

from levylibor_jax.engines.analytic.jump_response import log_tilt
from levylibor_jax.model.drivers import Driver
from levylibor_jax.runtime.draws import uniforms_from
from levylibor_jax.support.arrays import safe_divide, sum_from

_LEVELS = 10
_SPACING = 0.03
_LATTICE = np.exp(_SPACING * np.arange(2 ** (_LEVELS - 1) - 1) - 9)
_SIDES = np.array([[-1.0], [1.0]])
_DRIFT_NODES = 5
# The multiples of today's shares that have a proposal of their own.
_HEATS = np.array([1.0, 1.7, 3.0, 5.0, 9.0, 16.0])
_MOST_EXTRA_TILT = 6.0
_CLIP = 3.0  # in units of the lattice's scale

# Over the rates that are still to fix, of (share * loading)^p for p = 1 ... 4.
PowerSums = tuple[Array, ...]


class Lattice(NamedTuple):
    """A driver's jumps on the lattice, which all bands share."""

    scale: Array
    intensities: Float[Array, "side point"]  # per year

    def points(self) -> Float[Array, " point"]:
        return self.scale * _LATTICE


class Kept(NamedTuple):
    """What a step keeps of the lattice: the points from `first` on, and a lump for the rest on each side."""

    duration: Array
    first: Int[Array, ""]
    lump_sizes: Float[Array, "side 1"]
    lump_rates: Float[Array, "side 1"]


class JumpLaw(NamedTuple):
    """All rates are per step, not per year. All but the lattice has a first axis over the bands."""

    lattice: Lattice
    kept: Kept
    total_rate: Array
    compensator: Array
    later: PowerSums  # the power sums that give the tilt at today's rates
    # For each heat: the proposal's distribution in units of 2^-32, its rate, and the log of what it was cut by.
    cumulative: UInt32[Array, "heat size"]
    proposed_rate: Float[Array, " heat"]
    log_cut: Float[Array, " heat"]
    clipped_cumulants: Float[Array, "heat 2"]  # of the sum of the proposed jumps, each clipped
    variance: Array  # of the Brownian part
    # A Gauss rule for z^2 F(dz), which integrates the drift.
    nodes: Float[Array, " node"]
    node_weights: Float[Array, " node"]

    def table(self) -> tuple[Float[Array, "band size"], Float[Array, "band size"]]:
        """The sizes and their rates. Stored for every step, they and their gradients would fill the memory."""
        return jax.vmap(_table, (None, 0))(self.lattice, self.kept)


def _table(lattice: Lattice, kept: Kept) -> tuple[Array, Array]:
    large = jnp.where(jnp.arange(_LATTICE.size) >= kept.first, kept.duration * lattice.intensities, 0.0)
    sizes = _SIDES * jnp.hstack([kept.lump_sizes, jnp.broadcast_to(lattice.points(), large.shape)])
    return sizes.ravel(), jnp.hstack([kept.lump_rates, large]).ravel()


def lattice_of(driver: Driver) -> tuple[Lattice, Array]:
    """The driver on the lattice, and whether a part of its density is missed, and would pass for Brownian variance."""
    second, fourth = driver.moment(2), driver.moment(4)
    scale = jax.lax.stop_gradient(jnp.where(fourth > 0, jnp.sqrt(safe_divide(fourth, second)), 0.1))
    size = scale * _LATTICE
    lattice = Lattice(scale, _SPACING * size * driver.density(_SIDES * size))
    return lattice, jnp.abs(jnp.sum(lattice.intensities * size**4) - fourth) > 1e-3 * fourth


def jump_law(
    driver: Driver, durations: Float[Array, " band"], later: PowerSums, unmerged: PowerSums | None, budget: float
) -> JumpLaw:
    """The laws with about `budget` jumps a step, proposed under the tilt that the power sums `later` give.

    If periods have been merged, the density takes up what that has changed of the tilt at today's rates.
    """
    second = driver.moment(2)
    lattice, missed = lattice_of(driver)
    scale = lattice.scale
    size = lattice.points()
    if unmerged is not None:
        lost = log_tilt(unmerged, None, _SIDES * size) - log_tilt(later, None, _SIDES * size)
        extra = lattice.intensities * jnp.expm1(jnp.clip(lost, -1.0, 1.0))
        lattice = Lattice(scale, lattice.intensities + extra)
        second = second + jnp.sum(extra * size**2)

    def of_band(duration: Array) -> tuple:
        kept = _kept(lattice, duration, later, budget)
        sizes, rates = _table(lattice, kept)
        variance = duration * second - rates @ sizes**2
        variance = jnp.where(missed & (duration > 0), jnp.nan, jnp.where(variance < 0, 0.0, variance))
        nodes, weights = _gauss_rule(sizes / scale, rates * sizes**2)
        proposals = _proposals(sizes, rates, later, budget, scale)
        return kept, jnp.sum(rates), rates @ sizes, later, *proposals, variance, scale * nodes, weights

    return JumpLaw(lattice, *jax.vmap(of_band)(durations))


def _kept(lattice: Lattice, duration: Array, later: PowerSums, budget: float) -> Kept:
    size = lattice.points()
    rate = duration * lattice.intensities

    def lumps(third: Array, fourth: Array) -> Array:
        """The rate of the one size that has both moments."""
        return jnp.where(fourth > 1e-90, third * (third / jnp.maximum(fourth, 1e-90)) ** 3, 0.0)

    below = [jnp.cumsum(rate * size**p, -1) - rate * size**p for p in (3, 4)]
    cost = jnp.sum(sum_from(rate * jnp.exp(log_tilt(later, None, _SIDES * size))) + lumps(*below), 0)
    first = jnp.argmax(cost <= jnp.maximum(budget, 1.001 * jnp.min(cost)))
    small = jnp.where(jnp.arange(size.size) < first, rate, 0.0)
    third, fourth = (jnp.sum(small * size**p, -1, keepdims=True) for p in (3, 4))
    lump = lumps(third, fourth)
    # A driver that is nearly Brownian can need more lumps than the budget allows: keep its third moment.
    lump = lump * jax.lax.stop_gradient(budget / jnp.maximum(jnp.sum(lump), budget))
    lump_size = jnp.where(lump > 0, jnp.cbrt(jnp.where(lump > 0, safe_divide(third, lump), 1.0)), size[0])
    return Kept(duration, first, lump_size, lump)


def _clipped(sizes: Array, scale: Array) -> Array:
    return jnp.clip(sizes, -_CLIP * scale, _CLIP * scale)


def _proposals(sizes: Array, rates: Array, later: PowerSums, budget: float, scale: Array) -> tuple[Array, ...]:
    frozen = jax.lax.stop_gradient
    tilts = jnp.exp(frozen(_heated_tilt(later, _HEATS[:, None], sizes)))
    cut = frozen(jnp.maximum(tilts @ rates / (budget * np.where(_HEATS > 1, 1.5, 1.0)), 1.0))
    reached = frozen(jnp.cumsum(tilts * rates, -1))
    cumulative = (safe_divide(reached, reached[:, -1:]) * (2.0**32 - 1)).astype(jnp.uint32)
    clipped = _clipped(frozen(sizes), scale)
    cumulants = frozen(tilts * rates) @ jnp.stack([clipped, clipped**2], -1) / cut[:, None]
    return cumulative, tilts @ rates / cut, jnp.log(cut), cumulants


def _heated_tilt(later: PowerSums, heat: Any, z: Array) -> Array:
    """The log tilt at `heat` times today's shares. It is kept within reach of today's, so that its rate is finite."""
    today = log_tilt(later, None, z)
    return today + jnp.minimum((heat - 1) * later[0] * z, _MOST_EXTRA_TILT)


def _gauss_rule(points: Array, mass: Array) -> tuple[Array, Array]:
    """Stieltjes' recurrence gives the nodes; the weights interpolate, so that they can be differentiated."""
    x, fixed = jax.lax.stop_gradient((points, mass))
    fixed = safe_divide(fixed, jnp.sum(fixed)) + 1e-9 * jnp.exp(-x * x)

    def recur(pair: tuple, _: None) -> tuple:
        previous, current, beta = pair
        alpha = fixed @ (x * current**2)
        following = (x - alpha) * current - beta * previous
        beta = jnp.sqrt(fixed @ following**2)
        return (current, following / beta, beta), (alpha, beta)

    start = (jnp.zeros_like(x), jnp.ones_like(x) / jnp.sqrt(jnp.sum(fixed)), jnp.zeros(()))
    recurrence: tuple[Array, Array] = jax.lax.scan(recur, start, length=_DRIFT_NODES)[1]
    alphas, betas = recurrence
    # By bisection: two batched LAPACK calls at once can each wait for the other's thread.
    nodes = jax.scipy.linalg.eigh_tridiagonal(alphas, betas[:-1], eigvals_only=True)
    moments = jnp.stack([mass @ points**power for power in range(_DRIFT_NODES)])
    return nodes, _lagrange_coefficients(nodes) @ moments


def _lagrange_coefficients(nodes: Array) -> Float[Array, "node power"]:
    """The coefficients of the polynomials that are each 1 at its own node, and 0 at the others."""
    each = jnp.arange(nodes.size)

    def times_factor(coefficients: Array, other: Array) -> tuple[Array, None]:
        is_own = (each == other)[:, None]
        product = jnp.pad(coefficients[:, :-1], ((0, 0), (1, 0))) - nodes[other] * coefficients
        return jnp.where(is_own, coefficients, product / jnp.where(is_own, 1.0, nodes[:, None] - nodes[other])), None

    return jax.lax.scan(times_factor, jnp.zeros((nodes.size, nodes.size)).at[:, 0].set(1.0), each)[0]


def slot_count(budget: float) -> int:
    """Enough slots that a step overflows them less than once in 50,000."""
    return next(slots for slots in range(1, 200) if scipy.special.pdtrc(slots, budget) < 2e-5)


@jax.custom_jvp
def _slope_only(x: Array) -> Array:
    """0 with the derivative of x, so that a run with no derivatives never computes x."""
    return jnp.zeros_like(x)


_slope_only.defjvp(lambda primals, tangents: (_slope_only(*primals), tangents[0]))


class Jumps(NamedTuple):
    """Those of one factor on one step."""

    sizes: Float[Array, "slot path"]  # 0 in the empty slots
    log_ratio: Float[Array, " path"]  # of the likelihoods
    score: Float[Array, " path"]
    # Their sum with each one clipped, less its mean as they are drawn; and its variance. These have no derivative.
    clipped_sum: Float[Array, " path"]
    clipped_variance: Float[Array, " path"]


def draw_jumps(
    law: JumpLaw,
    cumulative: UInt32[Array, "step band heat size"],
    step: Array,
    bits: UInt32[Array, "slot+1 path"],
    tilt: Array,
    band: Array,
    speed_ratio: Array,
) -> Jumps:
    """A path draws from the law of its `band`, with the rates times its `speed_ratio`. Both may be the same for all.

    `tilt` is its own sum of shares times loadings. `cumulative` is that of all steps, as a copy of one's takes long.
    """
    later = jax.lax.stop_gradient(jax.tree.map(lambda x: x[0], law.later))
    level = jnp.sum(safe_divide(tilt, later[0]) > np.sqrt(_HEATS[1:] * _HEATS[:-1])[:, None], 0)
    slots = len(bits) - 1
    total = law.proposed_rate[band, level] * speed_ratio
    chances = [jnp.exp(-total)]
    for number in range(1, slots):
        chances.append(chances[-1] * total / number)
    happens = jnp.stack([uniforms_from(bits[0]) > edge for edge in itertools.accumulate(chances)])

    def look_up(table: Array, index: Array) -> Array:
        return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    target = jnp.maximum(bits[1:], 1)
    index = jnp.full(
        (slots, tilt.size), ((step * len(law.total_rate) + band) * _HEATS.size + level) << _LEVELS, jnp.int32
    )
    for power in reversed(range(_LEVELS)):
        index = jnp.where(look_up(cumulative, index + 2**power - 1) < target, index + 2**power, index)
    index = (band << _LEVELS).astype(jnp.int32) + index % 2**_LEVELS
    index, happens = (checkpoint_name(x, "drawn") for x in (index, happens))
    sizes, rates = (jnp.where(happens, look_up(table, index), 0.0) for table in law.table())
    log_rates = jnp.log(jnp.where(rates > 1e-100, rates, 1.0))
    count = jnp.sum(happens, 0)
    each = jnp.ones(slots)
    log_ratio = count * law.log_cut[band, level] - each @ _heated_tilt(later, jnp.asarray(_HEATS)[level], sizes)
    score = each @ log_rates + count * jnp.log(jnp.maximum(speed_ratio, 1e-100)) - total
    log_ratio = jax.lax.stop_gradient(log_ratio) + total - speed_ratio * law.total_rate[band]
    mean, variance = jax.lax.stop_gradient(speed_ratio * law.clipped_cumulants[band, level].T)
    clipped_sum = each @ _clipped(jax.lax.stop_gradient(sizes), jax.lax.stop_gradient(law.lattice.scale))
    return Jumps(sizes, log_ratio, _slope_only(score), clipped_sum - mean, variance)

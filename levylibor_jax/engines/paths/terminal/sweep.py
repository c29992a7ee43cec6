"""One step of the rates under their exact drift, from the last rate to the first, at O(n).

With a row for each Gauss node z of each factor, and w_j the mean of rate j's share at the step's two ends,

    sums_k = (prod_{j > k} (1 + w_j loading_j z) - 1) / z        y_k -> y_k exp(noise_k - speed weights_k . sums_k)

See "Simulation" in docs/mathematics.md.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.support.promotion import usual_promotion

# A jump far below -shift could make 1 + accrual * rate vanish; its share w is capped short of that.
LEAST_GROWTH = 0.2
_LARGEST_EXPONENT = 20.0


class Rates(NamedTuple):
    """A period's growth, 1 + accrual * rate over today's, is its `base` plus a part that is proportional to y."""

    jumped: Float[Array, "rate path"]  # that part, times the step's jumps
    exponent: Float[Array, "rate path"]  # of the Brownian move
    shares: Float[Array, "rate path"]  # at the step's start
    base: Float[Array, "rate path"]
    damping: Float[Array, "rate path"] | None  # of the loadings, where a rate is above the level of flat vol


class Drift(NamedTuple):
    loadings: Float[Array, "rate row"]
    weights: Float[Array, "rate row"]
    nodes: Float[Array, "row 1"]  # these have no derivative
    speed: Float[Array, " path"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_above(x: Array, least: float) -> Array:
    """1 / max(x, least). JAX's own derivative of that takes three more divisions."""
    return 1 / jnp.maximum(x, least)


@inverse_above.defjvp
@usual_promotion()
def _(least: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = inverse_above(*primals, least)
    return inverse, jnp.where(primals[0] > least, -inverse * inverse, 0.0) * tangents[0]


def shares_of(base: Array, part: Array) -> Array:
    return part * inverse_above(base + part, LEAST_GROWTH)


def damped(x: Array, damping: Array | None) -> Array:
    return x if damping is None else x * damping


def drifted(jumped: Array, exponent: Array, drift: Array) -> Array:
    return jumped * jnp.exp(jnp.where(exponent - drift > _LARGEST_EXPONENT, _LARGEST_EXPONENT, exponent - drift))


def _moved(rates: Rates, drift: Array) -> tuple[Array, Array]:
    """The new parts, and the mean shares over the step, times any damping."""
    part = drifted(rates.jumped, rates.exponent, damped(drift, rates.damping))
    return part, damped((rates.shares + shares_of(rates.base, part)) / 2, rates.damping)


# Unlike x[k] and x.at[k], these check no bounds, which would double the operations in a loop.
_row = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_with_row = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


def _sweep(rates: Rates, drift: Drift, first: Array | int, remember: bool) -> tuple:
    count, paths = rates.jumped.shape

    def move(done: Array, state: tuple) -> tuple:
        (parts, sums, kept) = state
        k = count - 1 - done
        integral = _row(drift.weights, k) @ sums
        part, share = _moved(jax.tree.map(lambda x: _row(x, k), rates), drift.speed * integral)
        term = _row(drift.loadings, k)[:, None] * share
        kept = (_with_row(kept[0], integral, k), kept[1] * (1 + drift.nodes * term)) if remember else None
        return _with_row(parts, part, k), sums + term * (1 + drift.nodes * sums), kept

    sums = jnp.zeros((drift.nodes.size, paths))
    kept = (jnp.zeros_like(rates.jumped), sums + 1) if remember else None
    return jax.lax.fori_loop(0, count - first, move, (rates.jumped, sums, kept))


def sweep(rates: Rates, drift: Drift, first: Array | int = 0) -> tuple[Array, Array]:
    """The new parts, and the sums over all rates. Rates before `first` must have no loading."""
    return _sweep(rates, drift, first, remember=False)[:2]


# A loop with a traced bound skips the rates that have fixed, but JAX cannot reverse one. Its own adjoint of the
# whole loop keeps every rate's sums, and is several times slower than this one, which undoes them.
quick_sweep = jax.custom_vjp(sweep)


@usual_promotion()
def _forward(rates: Rates, drift: Drift, first: Array) -> tuple:
    parts, sums, kept = _sweep(rates, drift, first, remember=True)
    return (parts, sums), (rates, drift, first, sums, *kept)


@usual_promotion()
def _backward(kept: tuple, cotangents: tuple[Array, Array]) -> tuple:
    (rates, drift, first, sums, integrals, products) = kept
    (in_parts, in_sums) = cotangents
    total = drift.speed * integrals
    (_, shares), slopes = jax.jvp(lambda x: _moved(rates, x), (total,), (jnp.ones_like(total),))
    direct = drift.speed * slopes[0] * in_parts
    through_share = drift.speed * slopes[1]

    def undo(k: Array, state: tuple) -> tuple:
        sums, products, in_sums, in_shares, in_loadings, in_weights = state
        loadings = _row(drift.loadings, k)
        share = _row(shares, k)
        term = loadings[:, None] * share
        products = products / (1 + drift.nodes * term)
        sums = sums - term * products
        in_term = in_sums * products
        in_share = loadings @ in_term
        in_integral = _row(direct, k) + _row(through_share, k) * in_share
        return (
            sums,
            products,
            in_sums * (1 + drift.nodes * term) + _row(drift.weights, k)[:, None] * in_integral,
            _with_row(in_shares, in_share, k),
            _with_row(in_loadings, in_term @ share, k),
            _with_row(in_weights, sums @ in_integral, k),
        )

    state = (sums, products, in_sums, *map(jnp.zeros_like, (shares, drift.loadings, drift.weights)))
    in_shares, in_loadings, in_weights = jax.lax.fori_loop(first, len(shares), undo, state)[3:]
    in_rates, in_total = jax.vjp(_moved, rates, total)[1]((in_parts, in_shares))
    in_speed = jnp.ones(len(shares)) @ (in_total * integrals)
    return in_rates, Drift(in_loadings, in_weights, jnp.zeros_like(drift.nodes), in_speed), None


quick_sweep.defvjp(_forward, _backward)

"""Deflated bonds, over their values today, from the growths of the periods."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Bonds
from levylibor_jax.engines.paths.terminal.sweep import LEAST_GROWTH, inverse_above
from levylibor_jax.runtime.values import array_module
from levylibor_jax.support.arrays import safe_divide
from levylibor_jax.support.promotion import usual_promotion


def _lost(growth: Array, variation: Array) -> Array:
    """The mix that stands for a bond between tenor dates is rebalanced all along, which costs it
    a (1 - a) sqrt(g) (log(g)^2 - Q) / 2, where g is the period's growth and Q the quadratic variation of its log."""
    return ((growth - 1) ** 2 * inverse_above(growth, LEAST_GROWTH) - variation) * (1 + growth) / 4


@jax.custom_jvp
def _product(factors: Float[Array, "... rate path"]) -> Float[Array, "... path"]:
    """JAX's own derivative allows for factors of 0, and costs several times as much."""
    return jnp.prod(factors, -2)


@_product.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    product = _product(*primals)
    return product, product * jnp.sum(tangents[0] * safe_divide(jnp.ones(()), primals[0]), -2)


def deflated_bank(growths: Float[Array, "rate path"], log_ratio: Array) -> Float[Array, " path"]:
    """The deflated bank account, which is each path's weight under the spot measure."""
    return _product(growths) * jnp.exp(log_ratio)


def deflated_bonds(growths: Array, variations: Array, log_ratio: Array, reach: int) -> Float[Array, "holding path"]:
    """A unit of each of `holdings_in`: the bonds to the first tenor dates, and then the mixes between them."""

    def earlier(bond: Array, growth: Array) -> tuple[Array, Array]:
        return bond * growth, bond

    first, later = jax.lax.scan(earlier, jnp.exp(log_ratio), growths, reverse=True)
    mixes = -later[:reach] * _lost(growths[:reach], variations[:reach])
    return jnp.concatenate([first[None], later[:reach], mixes])


def holdings_in(bonds: Bonds, reach: int) -> Float[Array, "... holding"]:
    """The portfolios as rows, which reach over so many of the first periods."""
    return array_module(bonds).concatenate([bonds.held[..., : reach + 1], bonds.between[..., :reach]], -1)

"""Books of positions."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.claim import Claim
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.checks import common_shape, finite
from levylibor_jax.runtime.values import is_on_this_machine, is_traced, to_device
from levylibor_jax.support.arrays import AnyArray, Numbers, Tree, altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.resolve import check_callable_count, claim_of
from levylibor_jax.trades.terms import part_of_list

_MOST_AT_ONCE = 20_000


class Book(eqx.Module):
    """Positions, each a product and its notional (negative if short), which broadcasts to the product.

    A book's price is a flat array with one value a trade, in the order given. Many trades of one kind
    belong in one product with array fields: they are then priced in a batch.
    """

    products: tuple[Priceable, ...]
    notionals: tuple[Array, ...]

    def __init__(self, positions: Sequence[tuple[Priceable, Numbers]]) -> None:
        pairs = list(positions)
        if not pairs or not all(isinstance(p, Sequence) and len(p) == 2 and isinstance(p[0], Priceable) for p in pairs):
            raise InputError("A Book takes a list of one or more (product, notional) pairs.")
        self.products = tuple(product for product, _ in pairs)
        self.notionals = tuple(finite("notional", notional) for _, notional in pairs)
        for product, notional in zip(self.products, self.notionals, strict=True):
            if product._knows_its_shape:
                _check_fits(notional, product.shape)


def _check_fits(notional: Array, shape: tuple[int, ...]) -> None:
    if common_shape(product=np.broadcast_to(0, shape), notional=notional) != shape:
        raise InputError(f"notional has shape {notional.shape}, but its product has shape {shape}.")


def products_in(product: Priceable | Book) -> tuple[Priceable, ...]:
    return product.products if isinstance(product, Book) else (product,)


def _blocks_of(product: Priceable, notional: Array) -> list[tuple[Priceable, AnyArray]]:
    shape = product.shape if product._knows_its_shape else ()
    if len(shape) != 1 or shape[0] <= _MOST_AT_ONCE or is_traced((product, notional)):
        return [(product, notional)]
    notionals = np.broadcast_to(notional, shape)
    blocks = (slice(first, first + _MOST_AT_ONCE) for first in range(0, shape[0], _MOST_AT_ONCE))
    return [(part_of_list(product, rows), notionals[rows]) for rows in blocks]


def in_blocks(product: Tree) -> Tree:
    """The same trades in the same order. A book's long lists are cut up, as laying one out takes 30 kB a trade."""
    if not isinstance(product, Book):
        return product
    positions = zip(product.products, product.notionals, strict=True)
    products, notionals = zip(*(block for position in positions for block in _blocks_of(*position)), strict=True)
    return altered(product, products=products, notionals=notionals)


def claims_of(product: Priceable | Book, market: TermStructure) -> list[Claim]:
    """One for each product."""
    if not isinstance(product, Book):
        return [claim_of(product, market)]
    check_callable_count(sum(math.prod(part.shape) for part in product.products if part._is_callable))
    claims = [claim_of(part, market) for part in product.products]
    for claim, notional in zip(claims, product.notionals, strict=True):
        _check_fits(notional, claim.shape)
    return claims


def claims_in_blocks(product: Tree, market: TermStructure) -> tuple[Tree, list[Claim]]:
    """The product `in_blocks`, and the claim of each of its parts."""
    blocks: Any = in_blocks(product)
    try:
        return blocks, claims_of(blocks, market)
    except InputError:
        if len(products_in(blocks)) == len(products_in(product)):  # type: ignore[arg-type]
            raise
    # So that the error names the trade by its place in the whole list.
    return product, claims_of(product, market)  # type: ignore[arg-type]


def by_trade(book: Book, values: Sequence[Array]) -> Array:
    """Times the notionals. That is done on the host where it can be, which compiles nothing."""
    xp = np if is_on_this_machine((values, book.notionals)) else jnp
    parts = [xp.asarray(notional) * xp.asarray(value) for notional, value in zip(book.notionals, values, strict=True)]
    flat = xp.concatenate([part.ravel() for part in parts])
    return to_device(flat)

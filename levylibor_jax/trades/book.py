"""Books of positions."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.claim import Claim
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import Numbers, common_shape, finite, is_traced
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.resolve import check_callable_count, claim_of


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


def claims_of(product: Priceable | Book, market: TermStructure) -> list[Claim]:
    """One for each product."""
    if not isinstance(product, Book):
        return [claim_of(product, market)]
    check_callable_count(sum(math.prod(part.shape) for part in product.products if part._is_callable))
    claims = [claim_of(part, market) for part in product.products]
    for claim, notional in zip(claims, product.notionals, strict=True):
        _check_fits(notional, claim.shape)
    return claims


def by_trade(book: Book, values: Sequence[Array]) -> Array:
    """Times the notionals. That is done on the host where it can be, which compiles nothing."""
    on_host = not is_traced((values, book.notionals)) and all(getattr(x, "is_fully_addressable", True) for x in values)
    xp = np if on_host else jnp
    parts = [xp.asarray(notional) * xp.asarray(value) for notional, value in zip(book.notionals, values, strict=True)]
    flat = xp.concatenate([part.ravel() for part in parts])
    return jax.device_put(flat)

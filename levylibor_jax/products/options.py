"""Caplets, caps, swaptions and books of them. All numeric fields broadcast as arrays."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure, locate
from levylibor_jax.products.swaps import Options, Swaps, single_periods
from levylibor_jax.support.arrays import Numbers, common_shape, concrete, finite, is_traced, require
from levylibor_jax.support.errors import InputError


def _numbers(name: str, **options: Any) -> Any:
    """A field that holds a finite array, or None where that is its default."""
    optional = "default" in options and options["default"] is None
    return eqx.field(converter=lambda value: None if optional and value is None else finite(name, value), **options)


class Product(eqx.Module):
    def __check_init__(self) -> None:
        _ = self.shape

    @property
    def shape(self) -> tuple[int, ...]:
        return common_shape(**vars(self))

    @abc.abstractmethod
    def _on(self, market: TermStructure) -> Options:
        """The options that make up the product on a tenor grid."""


def options_of(product: Product, market: TermStructure) -> Options:
    if not isinstance(product, Product):
        raise InputError(f"product is a {type(product).__name__}; give a Caplet, Floorlet, Cap, Floor or Swaption.")
    return product._on(market)


def _module(*arrays: Any) -> Any:
    """NumPy while the dates are known, so that repeated swaps can be found."""
    return jnp if is_traced(arrays) else np


def _options(swaps: Swaps, which: Any, strike: Array, sign: float, found: Any, held: Any = None) -> Options:
    """Traced dates cannot raise an error, so those off the grid get a NaN weight."""
    xp = _module(held, found)
    weight = xp.where(found, xp.asarray(1 if held is None else held, strike.dtype), np.nan).astype(strike.dtype)
    return Options(swaps, which, strike, np.asarray(sign, strike.dtype), weight, strip=held is not None)


class _PeriodOption(Product):
    expiry: Numbers = _numbers("expiry")
    strike: Numbers = _numbers("strike")
    backward: bool = eqx.field(static=True, default=False, kw_only=True)
    _sign: ClassVar[float]

    def _on(self, market: TermStructure) -> Options:
        index, found = locate("expiry", market.tenor, self.expiry, 0, market.rate_count - 1)
        if not is_traced(index):
            start, which = np.unique(index, return_inverse=True)
        elif index.size < market.rate_count:
            start, which = index.ravel(), np.arange(index.size)
        else:
            start, which = np.arange(market.rate_count), index
        swaps = single_periods(start, self.backward)
        return _options(swaps, which.reshape(index.shape), self.strike, self._sign, found)


class Caplet(_PeriodOption):
    """Pays accrual * max(L - strike, 0) at the end of the period that starts at `expiry`.

    L is fixed at `expiry`, or with `backward=True` compounded over the period, as SOFR is.
    """

    _sign: ClassVar[float] = 1.0


class Floorlet(_PeriodOption):
    """Pays accrual * max(strike - L, 0); otherwise as `Caplet`."""

    _sign: ClassVar[float] = -1.0


class _Strip(Product):
    maturity: Numbers = _numbers("maturity")
    strike: Numbers = _numbers("strike")
    start: Numbers = _numbers("start", default=None, kw_only=True)
    backward: bool = eqx.field(static=True, default=False, kw_only=True)
    _sign: ClassVar[float]

    def _on(self, market: TermStructure) -> Options:
        count = market.rate_count
        end, found = locate("maturity", market.tenor, self.maturity, 1, count)
        if self.start is None:
            dates = concrete(market.tenor)
            fixed_today = (market.tenor if dates is None else dates)[0] <= DATE_TOLERANCE
            first = (fixed_today & (not self.backward)).astype(int)
        else:
            first, start_found = locate("start", market.tenor, self.start, 0, count - 1)
            found = found & start_found
        _require_order("maturity", self.maturity, first, end, "the cap holds no caplet, so give a later one")
        rates = np.arange(count if is_traced(end) else np.max(end, initial=1))
        held = (first[..., None] <= rates) & (end[..., None] > rates)
        swaps = single_periods(rates, self.backward)
        found = (found & (first < end))[..., None]
        return _options(swaps, rates, self.strike[..., None], self._sign, found, held)


def _require_order(name: str, dates: Array, start: Any, end: Any, mend: str) -> None:
    if not is_traced((start, end)):
        ordered = start < end
        require(name, np.broadcast_to(np.asarray(concrete(dates)), np.shape(ordered)), lambda _: ordered, mend)


class Cap(_Strip):
    """The caplets on every period from `start` to `maturity`.

    By default a cap starts at the first tenor date. If that is today, a forward-looking cap leaves the
    first period out, as its rate is known; pass `start=0` to keep it. A backward-looking cap keeps it.
    """

    _sign: ClassVar[float] = 1.0


class Floor(_Strip):
    """The floorlets on every period from `start` to `maturity`; otherwise as `Cap`."""

    _sign: ClassVar[float] = -1.0


class Swaption(Product):
    """The right to enter, at `expiry`, a swap to `end` that pays (or receives) the fixed rate `strike`.

    The fixed leg pays once every `fixed_every` floating periods, counted back from the end, and accrues
    what those periods accrue. Settlement is physical.
    """

    expiry: Numbers = _numbers("expiry")
    end: Numbers = _numbers("end")
    strike: Numbers = _numbers("strike")
    payer: bool = eqx.field(static=True, default=True, kw_only=True)
    # Held as a float, so that jax.grad accepts a whole swaption.
    fixed_every: Numbers = _numbers("fixed_every", default=1, kw_only=True)

    def __check_init__(self) -> None:
        mend = "give a whole number of floating periods, 1 or more"
        require("fixed_every", self.fixed_every, lambda x: (x >= 1) & (x == np.round(x)), mend)

    def _on(self, market: TermStructure) -> Options:
        start, start_found = locate("expiry", market.tenor, self.expiry, 0, market.rate_count - 1)
        end, end_found = locate("end", market.tenor, self.end, 1, market.rate_count)
        _require_order("end", self.end, start, end, "the swap must end after the option expires")
        known = concrete(self.fixed_every)
        every = (self.fixed_every if known is None else known).astype(int)
        xp = _module(start, end, every)
        terms = xp.stack(xp.broadcast_arrays(start, xp.maximum(end, start + 1), every), -1)
        rows = terms.reshape(-1, 3)
        rows, which = np.unique(rows, axis=0, return_inverse=True) if xp is np else (rows, np.arange(len(rows)))
        swaps = Swaps(rows[:, 0], rows[:, 1], rows[:, 2], "swap")
        found = start_found & end_found & (start < end)
        return _options(swaps, which.reshape(terms.shape[:-1]), self.strike, 1.0 if self.payer else -1.0, found)


class Book(eqx.Module):
    """Positions, each a product and its notional (negative if short), which broadcasts to the product.

    A book's price is a flat array with one value a trade, in the order given. Many trades of one kind
    belong in one product with array fields: they are then priced in a batch.
    """

    products: tuple[Product, ...]
    notionals: tuple[Array, ...]

    def __init__(self, positions: Sequence[tuple[Product, Numbers]]) -> None:
        pairs = list(positions)
        if not pairs or not all(isinstance(p, Sequence) and len(p) == 2 and isinstance(p[0], Product) for p in pairs):
            raise InputError("A Book takes a list of one or more (product, notional) pairs.")
        self.products = tuple(product for product, _ in pairs)
        self.notionals = tuple(finite("notional", notional) for _, notional in pairs)
        for product, notional in zip(self.products, self.notionals, strict=True):
            if common_shape(product=np.broadcast_to(0, product.shape), notional=notional) != product.shape:
                raise InputError(f"notional has shape {notional.shape}, but its product has shape {product.shape}.")

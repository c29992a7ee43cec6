"""The trades of a sheet, as a book."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.checks import finite
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.products.bonds import Bond

if TYPE_CHECKING:
    from levylibor_jax.engines.paths.settings import MonteCarlo
    from levylibor_jax.marks.quoted_model import Fit


@dataclasses.dataclass(frozen=True)
class Trades:
    """A book with like trades batched. `price(model, book)[order]` lines up with `names`, as in the file.

    Attributes:
        statuses: what has become of each trade, such as "matured" or "exercised"; empty if it is as it was booked.
    """

    _book: Book
    names: tuple[str, ...]
    order: np.ndarray
    statuses: tuple[str, ...]
    _market: TermStructure
    _clean_prices: dict[int, list[float]]  # by the place in the book of bonds whose spreads are still to be found
    netting_sets: tuple[str, ...] | None = None  # of each trade, if they were asked for

    @functools.cached_property
    def book(self) -> Book:
        """If bonds have clean prices, its first use finds their spreads, on the model that the sheet was read for."""
        return self.with_spreads(self._market)._book if self._clean_prices else self._book  # type: ignore[arg-type]

    def with_spreads(self, model: "LevyLiborModel | Fit", simulation: "MonteCarlo | None" = None) -> "Trades":
        """With each clean price turned into the spread at which the model's price, or a fit's mark, meets it.

        A bond with calls or puts is simulated: by default until its standard error is half a bp.
        """
        if not self._clean_prices:
            return self
        # Only now, since they import the whole simulation.
        from levylibor_jax.engines.paths.settings import USUAL_STDERR, MonteCarlo
        from levylibor_jax.valuation.bonds import each_bond

        if type(model) is TermStructure:
            raise InputError("The spread from a clean price needs a model; use with_spreads(model), or give the OAS.")
        products = list(self._book.products)
        for place, prices in self._clean_prices.items():
            bonds = products[place]
            spreads = []
            each = each_bond(model, bonds, bonds.shape, simulation or MonteCarlo(stderr=USUAL_STDERR))
            for name, price in zip(self._names_in(place), prices, strict=True):
                try:
                    spreads.append(next(each).spread_at(price).value)
                except InputError as cause:
                    raise InputError(f"{str(cause).removesuffix('.')} (trade {name!r}).") from None
            products[place] = altered(bonds, **{"oas" if isinstance(bonds, Bond) else "spread": finite("oas", spreads)})
        return dataclasses.replace(self, _book=altered(self._book, products=tuple(products)), _clean_prices={})

    def _rows_in(self, place: int) -> list[int]:
        """Of the sheet, for one of the book's products."""
        sizes = [own.size for own in self._book.notionals]
        return np.argsort(self.order)[sum(sizes[:place]) :][: sizes[place]].tolist()

    def _names_in(self, place: int) -> list[str]:
        return [self.names[row] for row in self._rows_in(place)]

    def by_netting_set(self) -> dict[str, Book]:
        """Each is the whole book, with a notional of 0 on the trades of the other sets."""
        if self.netting_sets is None:
            raise InputError("These trades have no netting sets; read them with netting_sets=True.")
        in_book = np.array(self.netting_sets, object)[np.argsort(self.order)]
        by_product = np.split(in_book, np.cumsum([own.size for own in self.book.notionals])[:-1])

        def book_of(name: str) -> Book:
            pairs = zip(self.book.notionals, by_product, strict=True)
            return altered(self.book, notionals=tuple(np.asarray(own) * (sets == name) for own, sets in pairs))

        return {name: book_of(name) for name in dict.fromkeys(self.netting_sets)}

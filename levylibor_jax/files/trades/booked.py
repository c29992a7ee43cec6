"""The trades of a sheet, as a book."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.checks import finite
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.products.bonds import Bond

if TYPE_CHECKING:
    from levylibor_jax.engines.paths.settings import MonteCarlo
    from levylibor_jax.marks.quoted_model import Fit
    from levylibor_jax.valuation.solving import Solved


class Unknown(NamedTuple):
    """A term that a row asks to be solved for."""

    column: str
    guess: float
    product_of: Callable[[float], Priceable]
    clean_price: float  # that is wanted, if it is a bond


@dataclasses.dataclass(frozen=True)
class Trades:
    """A book with like trades batched. `price(model, book)[order]` lines up with `names`, as in the file.

    Attributes:
        statuses: what has become of each trade, such as "matured" or "exercised"; empty if it is as it was booked.
        solved: after `with_spreads`, for each row with a cell of `solve`, that column and its value.
    """

    _book: Book
    names: tuple[str, ...]
    order: np.ndarray
    statuses: tuple[str, ...]
    _market: TermStructure
    _clean_prices: dict[int, list[float]]  # by the place in the book of bonds whose spreads are still to be found
    _unknowns: dict[int, Unknown]  # likewise
    _cells: tuple[dict[str, Any], ...]  # of each row, in a sheet that is short enough to hold candidates for hedges
    netting_sets: tuple[str, ...] | None = None  # of each trade, if they were asked for
    solved: dict[int, tuple[str, "Solved"]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def book(self) -> Book:
        """Its first use is `with_spreads`, on the model that the sheet was read for."""
        return self.with_spreads(self._market)._book  # type: ignore[arg-type]

    def with_spreads(self, model: "LevyLiborModel | Fit", simulation: "MonteCarlo | None" = None) -> "Trades":
        """With each clean price turned into the spread at which the model's price, or a fit's mark, meets it.

        Each cell of `solve` gets the term at which its trade is worth nothing, or its bond is worth its clean price.
        A callable is simulated: by default until its standard error is half a bp.
        """
        if not (self._clean_prices or self._unknowns):
            return self
        # Only now, since they import the whole simulation.
        from levylibor_jax.engines.paths.settings import USUAL_STDERR, MonteCarlo
        from levylibor_jax.valuation.bonds import each_bond
        from levylibor_jax.valuation.solving import solved_term

        if type(model) is TermStructure:
            raise InputError(
                "A clean price or a cell of solve needs a model; use with_spreads(model), or give the OAS."
            )
        simulation = simulation or MonteCarlo(stderr=USUAL_STDERR)
        products = list(self._book.products)
        solved = {}
        for place, unknown in self._unknowns.items():
            (row,) = self._rows_in(place)
            try:
                value = solved_term(model, unknown.product_of, unknown.guess, unknown.clean_price, simulation)
            except InputError as cause:
                hint = "An option is worth nothing only with its premium, which it needs in the sheet"
                raise InputError(
                    f"The {unknown.column} of trade {self.names[row]!r} is not found: {cause} {hint}."
                ) from None
            solved[row] = (unknown.column, value)
            products[place] = unknown.product_of(float(value))
        for place, prices in self._clean_prices.items():
            bonds = products[place]
            spreads = []
            each = each_bond(model, bonds, bonds.shape, simulation)
            for name, price in zip(self._names_in(place), prices, strict=True):
                try:
                    spreads.append(next(each).spread_at(price).value)
                except InputError as cause:
                    raise InputError(f"{str(cause).removesuffix('.')} (trade {name!r}).") from None
            products[place] = altered(bonds, **{"oas" if isinstance(bonds, Bond) else "spread": finite("oas", spreads)})
        book = altered(self._book, products=tuple(products))
        return dataclasses.replace(self, _book=book, _clean_prices={}, _unknowns={}, solved=solved)

    def _rows_in(self, place: int) -> list[int]:
        """The rows of the sheet that make up one of the book's products."""
        sizes = [notional.size for notional in self._book.notionals]
        return np.argsort(self.order)[sum(sizes[:place]) :][: sizes[place]].tolist()

    def _names_in(self, place: int) -> list[str]:
        return [self.names[row] for row in self._rows_in(place)]

    def by_netting_set(self) -> dict[str, Book]:
        """Each is the whole book, with a notional of 0 on the trades of the other sets."""
        if self.netting_sets is None:
            raise InputError("These trades have no netting sets; read them with netting_sets=True.")
        in_book = np.array(self.netting_sets, object)[np.argsort(self.order)]
        by_product = np.split(in_book, np.cumsum([notional.size for notional in self.book.notionals])[:-1])

        def book_of(name: str) -> Book:
            pairs = zip(self.book.notionals, by_product, strict=True)
            return altered(
                self.book, notionals=tuple(np.asarray(notional) * (sets == name) for notional, sets in pairs)
            )

        return {name: book_of(name) for name in dict.fromkeys(self.netting_sets)}

"""What the risk command works out. Its parts share their paths, and only those that are shown are run."""

import dataclasses
import functools

import numpy as np

import levylibor_jax as ll
from levylibor_jax.claims.claim import Claim
from levylibor_jax.cli.checking import Columns, SavedModel
from levylibor_jax.cli.runtime import Output
from levylibor_jax.engines.exercise.batches import Batch
from levylibor_jax.engines.marking.method import without_residuals
from levylibor_jax.model.movable import pillar_curve
from levylibor_jax.report.book import BookMarks, BookValues, details_of
from levylibor_jax.risk import moves, quote_risk
from levylibor_jax.risk.marked_book import MarkedBook
from levylibor_jax.risk.market_vega import market_vega_of
from levylibor_jax.risk.sensitivities import check_gamma, greeks_from, of_marks
from levylibor_jax.support.threads import meanwhile
from levylibor_jax.valuation.beyond import notes_on_beyond
from levylibor_jax.valuation.estimating import batches_with_rules, simulated_claims
from levylibor_jax.valuation.routing import Method, fast_method, needs_simulation


class RiskRun:
    def __init__(
        self,
        saved: SavedModel,
        trades: ll.Trades,
        method: Method,
        simulation: ll.MonteCarlo,
        pillars: list[str] | None,
        gamma: bool,
    ) -> None:
        self.saved = saved
        self.trades = trades
        self.method = method
        self.simulation = simulation
        self.gamma = gamma
        self.holdings = moves.holdings_of(saved.model, trades.book)
        self.claims = [own.claim for own in self.holdings]
        check_gamma(gamma, self.holdings, method)
        self.pillars = pillar_curve(saved.model, pillars)
        self.book = None
        if saved.coverage is not None:
            self.book = MarkedBook(saved.quoted, self.holdings, method, simulation, self.pillars)

    @property
    def _shared(self) -> MarkedBook | None:
        """The marked book, if it simulates the same trades as the model does."""
        return None if isinstance(self.method, ll.MonteCarlo) else self.book

    @property
    def _simulated(self) -> list[Claim]:
        return [claim for claim in self.claims if needs_simulation(claim, self.method)]

    @functools.cached_property
    def _batches(self) -> list[Batch]:
        if self._shared is not None:
            return self._shared.batches
        return batches_with_rules(self.saved.model, self._simulated, self.simulation)

    @functools.cached_property
    def _estimates(self) -> list[ll.Estimate]:
        if self._shared is not None:
            return self._shared.estimates
        return simulated_claims(self.saved.model, self._simulated, self.simulation, batches=self._batches).estimates

    def _simulate(self) -> None:
        _ = self._batches
        if self.book is not None:
            _ = self.book.hedged
        _ = self._estimates

    @functools.cached_property
    def _fast_columns(self) -> list[Columns]:
        fast = (claim for claim in self.claims if not needs_simulation(claim, self.method))
        return [self.saved.columns_of(claim, self.method) for claim in fast]

    def _columns(self) -> list[Columns]:
        """Of each claim. The parts of the work run side by side, so that one compiles while another is traced."""
        with meanwhile(self._simulate), meanwhile(lambda: self._fast_columns):
            if self.book is not None:
                _ = self.book.exact_terms
        fast = iter(self._fast_columns)
        pairs = zip(self._simulated, self._estimates, strict=True)
        simulated = (self.saved.columns_of(claim, self.method, found) for claim, found in pairs)
        return [next(simulated if needs_simulation(claim, self.method) else fast) for claim in self.claims]

    def values(self, output: Output) -> BookValues:
        names = self.trades.names
        order = self.trades.order
        parts = self._columns()
        marks = None if self.book is None else self._marks(self.book, output)
        columns = self.saved.checked_prices(
            output, self.claims, self.method, self.simulation, list(names), order, parts
        )
        notionals = np.concatenate(self.trades.book.notionals)[order]
        return BookValues(
            names, notionals * columns["price"], columns["reliable"], details_of(columns, notionals), marks
        )

    def _marks(self, book: MarkedBook, output: Output) -> BookMarks:
        order = self.trades.order
        greeks = greeks_from(self.saved.model, self.holdings, self.method, book.slopes(), self.pillars, self.gamma)
        vega = market_vega_of(book)
        vega = dataclasses.replace(vega, adjustment=vega.adjustment[order], unhedged=vega.unhedged[order])
        for note in notes_on_beyond(book.beyond()[:, order], self.trades.names):
            output.warn(note)
        return BookMarks(book.marks()[order], of_marks(greeks), vega)

    @functools.cached_property
    def _model_slopes(self) -> moves.Slopes:
        if self._shared is not None:
            return self._shared.model_slopes()
        at_hand = (self._batches, self._estimates)
        return moves.slopes_of(self.saved.model, self.holdings, self.method, self.simulation, self.pillars, *at_hand)

    @functools.cached_property
    def model_greeks(self) -> ll.Greeks:
        return greeks_from(self.saved.model, self.holdings, self.method, self._model_slopes, self.pillars, self.gamma)

    def quote_vega(self, fit: ll.Calibration) -> ll.Ladder:
        # A simulation's noise is far above what tightening would gain, so its slopes serve again.
        fast = fast_method(self.method)
        point = quote_risk.tight_point(fit, not any(needs_simulation(claim, fast) for claim in self.claims))
        moved = quote_risk.with_dynamics_at(fit, point.x)
        if moved is self.saved.model and fast is self.method:
            return quote_risk.quote_vega_at(fit, point, self._model_slopes)
        # The marks have compiled this already.
        unmarked = without_residuals(self.book.quoted._marked(fast)) if self.book else fast
        slopes = moves.slopes_of(moved, self.holdings, unmarked, self.simulation, self.pillars)
        return quote_risk.quote_vega_at(fit, point, slopes)

"""What the risk command works out. Only the parts that are shown are run."""

import dataclasses
import functools

import numpy as np

import levylibor_jax as ll
from levylibor_jax.cli.checking import SavedModel
from levylibor_jax.cli.runtime import Output
from levylibor_jax.marks.beyond import notes_on_beyond
from levylibor_jax.report.book import BookMarks, BookValues, details_of
from levylibor_jax.risk.gamma import curve_gamma
from levylibor_jax.risk.market_vega import market_vega_of
from levylibor_jax.risk.quote_risk import quote_vega_at, tight_point
from levylibor_jax.risk.sensitivities import greeks_from, greeks_of
from levylibor_jax.runtime.threads import meanwhile
from levylibor_jax.support.arrays import BP
from levylibor_jax.valuation.routing import Method, needs_simulation
from levylibor_jax.valuation.valuation import Valuation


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
        self.gamma = gamma
        value = functools.partial(Valuation.of, book=trades.book, pillars=pillars, for_greeks=True)
        value = functools.partial(value, method=method, simulation=simulation)
        self.marked = None if saved.coverage is None else value(saved.quoted)
        # By simulation the model's own values take paths for caps and swaptions too, which their marks do not.
        self.modelled = value(saved.model) if self.marked is None or isinstance(method, ll.MonteCarlo) else self.marked
        _ = self.modelled.pillars  # which are refused before any work

    def values(self, output: Output) -> BookValues:
        names = self.trades.names
        order = self.trades.order
        marked = self.marked
        # The parts of the work run side by side, so that one compiles while another is traced.
        with meanwhile(lambda: marked and marked.hedges), meanwhile(lambda: marked and marked.marked_terms):
            columns = self.saved.checked_prices(output, self.modelled, list(names), order)
        notionals = np.concatenate(self.trades.book.notionals)[order]
        marks = None if marked is None else self._marks(marked, output)
        details = details_of(columns, notionals)
        if solved := self.trades.solved:
            terms = np.full((len(names), 2), np.nan)
            terms[list(solved)] = [(value, value.stderr) for _, value in solved.values()]
            details["solved_bp"], details["solved_stderr_bp"] = terms.T / BP
        return BookValues(
            names, notionals * columns["price"], columns["reliable"], details, marks, self.trades.statuses
        )

    def _marks(self, marked: Valuation, output: Output) -> BookMarks:
        order = self.trades.order
        greeks = greeks_of(marked, False)
        greeks = dataclasses.replace(greeks, curve_gamma=curve_gamma(marked) if self.gamma else None)
        vega = market_vega_of(marked)
        vega = dataclasses.replace(vega, adjustment=vega.adjustment[order], unhedged=vega.unhedged[order])
        for note in notes_on_beyond(marked.beyond[:, order], self.trades.names):
            output.warn(note)
        return BookMarks(marked.by_trade(marked.prices)[order], greeks, vega)

    @functools.cached_property
    def model_greeks(self) -> ll.Greeks:
        if self.marked is None:
            return greeks_of(self.modelled, self.gamma)
        return greeks_from(self.modelled, self.modelled.model_gradient, self.gamma)

    def quote_vega(self, fit: ll.Calibration) -> ll.Ladder:
        modelled = self.modelled
        if not any(needs_simulation(claim, modelled.engine) for claim in modelled.claims):
            return ll.quote_vega(fit, self.trades.book, modelled.engine)
        # A simulation's noise is far above what tightening the fit would gain, so its gradient serves again.
        return quote_vega_at(fit, tight_point(fit, tighten=False), modelled.model_gradient)

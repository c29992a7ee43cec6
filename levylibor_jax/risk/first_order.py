"""The first-order effects on a marked book of moves in its curves and in its quotes."""

import functools

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.present_values import OptionPricer
from levylibor_jax.marks.adjusters import residual_values
from levylibor_jax.marks.adjusting import Hedge
from levylibor_jax.marks.marking import summed_by_trade
from levylibor_jax.marks.matching import Marks
from levylibor_jax.marks.method import Marked, without_residuals
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import movable
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.market_moves import CurveMove
from levylibor_jax.risk.market_vega import as_one_sample, vegas_by_sample
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import BP
from levylibor_jax.valuation.fast import FastClaim, exact_terms, with_quotes_held
from levylibor_jax.valuation.valuation import Valuation

ByTrade = Float[np.ndarray, " trade"]
# The share of a move at which each trade's slope is taken.
_SMALL = 1e-4


class FirstOrder:
    """A callable stands here for its own gradient and its hedges, so that nothing more is simulated.

    Each trade's effect is a small difference, and the book's ladders come from one gradient.
    """

    def __init__(self, valuation: Valuation) -> None:
        assert valuation.quoted is not None
        self.valuation = valuation
        self.marks = valuation.quoted.marks(Fourier())
        by_claim = zip(valuation.fast, valuation.notionals, strict=True)
        self.positions = [position for claim, notional in by_claim for position in claim.positions(notional)]

    @functools.cached_property
    def unmoved(self) -> ByTrade:
        return self._values(self.marks.method)

    def _values(self, marked: Marked, model: LevyLiborModel | None = None) -> ByTrade:
        """With other residuals, and perhaps under a model with other rates."""
        valuation = self.valuation
        fast = valuation.fast if model is None else [FastClaim(model, claim, marked) for claim in valuation.claims]
        moving = valuation.moving if model is None else movable(model, valuation.pillars)
        change = jax.tree.map(np.subtract, *to_host((rates_only(moving), rates_only(valuation.moving))))

        def of_hedge(hedge: Hedge) -> float:
            pricer = hedge.pricer if model is None else OptionPricer(moving, hedge.pricer.options, marked)
            linear = sum(jax.tree.leaves(jax.tree.map(np.vdot, hedge.in_rates, change)))
            return linear + hedge.amounts @ residual_values(pricer, marked)

        return valuation.by_trade(
            [
                summed_by_trade(claim.claim, list(map(of_hedge, hedges))) + np.asarray(claim.values(marked))
                for claim, hedges in zip(fast, valuation.hedges_by_claim, strict=True)
            ]
        )

    def of_curves(self, move: CurveMove) -> tuple[ByTrade, Ladder]:
        valuation = self.valuation
        moved = move.part(_SMALL)
        effects = (self._values(self.marks.with_model(moved).method, moved) - self.unmoved) / _SMALL
        return effects, move.by_instrument(self.in_rates, valuation.pillars, effects.sum())

    @functools.cached_property
    def in_rates(self) -> TermStructure:
        """The gradient of the book's mark, with the quotes held fixed."""
        valuation, marked = self.valuation, self.marks.method
        of_marks = exact_terms(valuation.moving, self.positions, marked)
        of_hedges = exact_terms(valuation.moving, valuation.hedge_positions, marked, without_residuals(marked))
        terms = [
            rates_only(gradient.samples[0])
            for gradient in with_quotes_held(valuation.moving, self.marks, of_marks, of_hedges)
        ]
        for hedge in valuation.hedges:
            terms.append(jax.tree.map(functools.partial(np.multiply, valuation.notional_of(hedge)), hedge.in_rates))
        return added(terms)

    @functools.cached_property
    def vegas(self) -> Float[np.ndarray, " quote"]:
        """The book's, per bp of each quoted vol."""
        return vegas_by_sample(self.marks, as_one_sample([*self.positions, *self.valuation.hedge_positions]))[0]

    def of_moves(self, rates: Float[np.ndarray, " date"], normal_vols: Float[np.ndarray, " quote"]) -> float:
        """On the whole book, of moves in the zero rates to the tenor dates and in the quotes' normal vols."""
        model, gradient = to_host(self.valuation.model), self.in_rates
        logs = rates * model.tenor
        in_growths = gradient.forwards * (1 / model.accruals + model.forwards) + gradient.spreads * model.spreads
        of_rates = in_growths @ np.diff(logs) - gradient.discount * model.discount * logs[0]
        return float(of_rates + self.vegas @ (self.marks.in_normal_terms.ratio * normal_vols) / BP)

    def of_vols(self, later: Marks) -> tuple[ByTrade, Ladder]:
        """A quote that holds an arbitrage counts at its mark."""
        marks = self.marks
        moves = np.where(marks.used, later.quotes.vol + later.moves - marks.quotes.vol - marks.moves, 0.0)
        moved = marks.with_vols(marks.quotes.vol + _SMALL * moves)
        effects = (self._values(moved.method) - self.unmoved) / _SMALL
        return effects, Ladder(
            self.vegas * moves / BP, (marks.labels,), "vega times the move of a quoted vol", "curves"
        )

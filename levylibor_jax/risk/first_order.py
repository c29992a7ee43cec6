"""The first-order effects on a marked book of moves in its curves and in its quotes."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.claims.options import Options
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.marking.adjusters import hedge_gaps
from levylibor_jax.engines.marking.method import Marked
from levylibor_jax.market.marks import Marks
from levylibor_jax.market.quoted_model import QuotedModel
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import movable, pillar_curve
from levylibor_jax.model.term_structure import rates_only
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.marked_book import derivatives_of_marks, notional_of
from levylibor_jax.risk.market_moves import CurveMove
from levylibor_jax.risk.market_vega import vegas_by_sample
from levylibor_jax.risk.moves import Holding, exact_derivatives, flat_values, positions_of
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.blocks import added
from levylibor_jax.valuation.adjusting import Hedge
from levylibor_jax.valuation.marking import hedges_by_claim, summed_by_trade
from levylibor_jax.valuation.routing import exact_parts, fast_values

ByTrade = Float[np.ndarray, " trade"]
# The share of a move at which each trade's slope is taken.
_SMALL = 1e-4


class FirstOrder:
    """A callable stands here for its own gradient and its hedges, so that nothing more is simulated.

    Each trade's effect is a small difference, and the book's ladders come from one gradient.
    """

    def __init__(self, quoted: QuotedModel, holdings: Sequence[Holding], hedges: Sequence[Hedge]) -> None:
        self.quoted = quoted
        self.marks = quoted.marks(Fourier())
        self.pillars = pillar_curve(quoted.model, None)
        self.moving = movable(quoted.model, self.pillars)
        self.holdings = holdings
        self.hedges = hedges
        self.notionals = [notional_of(holdings[own.claim], own.trade) for own in hedges]
        self.adjusting = [(own.options, size * own.amounts) for own, size in zip(hedges, self.notionals, strict=True)]
        self.unmoved = self._values(quoted.model, self.marks.method)

    def _values(self, model: LevyLiborModel, marked: Marked) -> ByTrade:
        moving = movable(model, self.pillars)
        change = jax.tree.map(np.subtract, *jax.device_get((moving, self.moving)))

        def of_hedge(hedge: Hedge) -> float:
            linear = sum(jax.tree.leaves(jax.tree.map(np.vdot, hedge.gradient, rates_only(change))))
            return linear + hedge.amounts @ hedge_gaps(moving, hedge.options, marked)

        values = []
        by_claim = hedges_by_claim(self.hedges, len(self.holdings))
        for (claim, _), hedges in zip(self.holdings, by_claim, strict=True):
            own = summed_by_trade(claim, [of_hedge(hedge) for hedge in hedges])
            if exact_parts(claim):
                own = own + np.asarray(fast_values(model, claim, marked))
            values.append(own)
        return flat_values(self.holdings, values)

    def of_curves(self, move: CurveMove) -> tuple[ByTrade, Ladder]:
        moved = move.part(_SMALL)
        effects = (self._values(moved, self.marks.with_model(moved).method) - self.unmoved) / _SMALL
        of_marks = exact_derivatives(self.moving, positions_of(self.holdings), self.marks.method)
        of_gaps = exact_derivatives(self.moving, self.adjusting, self.marks.method, gaps=True)
        terms = [rates_only(own.gradient) for own in derivatives_of_marks(self.moving, self.marks, of_marks, of_gaps)]
        for hedge, notional in zip(self.hedges, self.notionals, strict=True):
            terms.append(jax.tree.map(lambda x, notional=notional: notional * x, hedge.gradient))
        return effects, move.by_instrument(added(terms), self.pillars, effects.sum())

    def of_vols(self, later: Marks) -> tuple[ByTrade, Ladder]:
        """A quote that holds an arbitrage counts at its mark."""
        marks = self.marks
        moves = np.where(marks.used, later.quotes.vol + later.moves - marks.quotes.vol - marks.moves, 0.0)
        moved = marks.with_vols(marks.quotes.vol + _SMALL * moves)
        effects = (self._values(self.quoted.model, moved.method) - self.unmoved) / _SMALL
        positions = [*positions_of(self.holdings), *self.adjusting]
        options = [(part, notional[None]) for part, notional in positions if isinstance(part, Options)]
        (vegas,) = vegas_by_sample(self.quoted.model, marks, options)
        return effects, Ladder(vegas * moves / BP, (marks.labels,), "vega times the move of a quoted vol", "curves")

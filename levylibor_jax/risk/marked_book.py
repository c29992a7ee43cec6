"""A book on a fit: its marks, its hedges and their derivatives, each worked out once."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.options import Options
from levylibor_jax.curves.curve import Curve
from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.exercise.batches import Batch
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.marking.method import without_residuals
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.estimator import Estimate
from levylibor_jax.engines.simulation.gradients import Derivatives, gradients_of_parts
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.market.marks import Marks
from levylibor_jax.market.quoted_model import QuotedModel
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import movable
from levylibor_jax.risk import moves
from levylibor_jax.risk.moves import ExactTerms, Holding, Slopes
from levylibor_jax.support.blocks import added
from levylibor_jax.valuation.adjusting import Adjuster, Hedge
from levylibor_jax.valuation.beyond import Flags, trades_beyond
from levylibor_jax.valuation.estimating import batches_with_rules, simulated_claims
from levylibor_jax.valuation.marking import as_mark, hedged_shape, hedges_by_claim
from levylibor_jax.valuation.routing import Method, fast_method, fast_values, mark_needs_simulation


class Hedged(NamedTuple):
    hedges: list[Hedge]
    notionals: list[float]  # of the trade that each stands for
    samples: list[Derivatives]  # of all those trades together


def notional_of(holding: Holding, trade: int) -> float:
    """Of a callable, or of one result of a path payoff, which several trades may share."""
    shape = hedged_shape(holding.claim)
    return float(np.sum(holding.notional * (np.arange(np.prod(shape, dtype=int)).reshape(shape) == trade)))


def derivatives_of_marks(model: LevyLiborModel, marks: Marks, *held: ExactTerms) -> list[Derivatives]:
    """Some terms, with those that come from the residuals as they keep the quotes matched."""
    terms = [term for own in held for term in own.terms]
    if in_residuals := [slopes for own in held for slopes in own.in_residuals]:
        terms += [Derivatives(0.0, *own) for own in marks.slopes_in_model(model, added(in_residuals))]
    return terms


class MarkedBook:
    def __init__(
        self, quoted: QuotedModel, holdings: Sequence[Holding], method: Method, simulation: MonteCarlo, pillars: Curve
    ) -> None:
        check_method(method, FastMethod, MonteCarlo)
        check_method(simulation, MonteCarlo)
        self.quoted = quoted
        self.holdings = holdings
        self.engine = fast_method(method)
        self.simulation = method if isinstance(method, MonteCarlo) else simulation
        self.moving = movable(quoted.model, pillars)
        self.places = [number for number, own in enumerate(holdings) if mark_needs_simulation(own.claim, method)]
        self.simulated = [holdings[number] for number in self.places]
        self.fast = moves.positions_of([own for number, own in enumerate(holdings) if number not in self.places])

    @property
    def claims(self) -> list[Claim]:
        return [own.claim for own in self.holdings]

    @functools.cached_property
    def batches(self) -> list[Batch]:
        return batches_with_rules(self.quoted.model, [own.claim for own in self.simulated], self.simulation)

    @functools.cached_property
    def hedged(self) -> Hedged:
        found = Hedged([], [], [])
        if not self.simulated:
            return found
        adjuster = Adjuster(self.moving, self.quoted._marked(Fourier()), self.simulation, True)
        for hedge, samples in adjuster.hedges([own.claim for own in self.simulated], self.batches):
            notional = notional_of(self.simulated[hedge.claim], hedge.trade)
            found.hedges.append(hedge._replace(claim=self.places[hedge.claim]))
            found.notionals.append(notional)
            held = jax.tree.map(functools.partial(np.multiply, notional), jax.device_get(samples))
            found.samples[:] = added([found.samples, held]) if found.samples else held
        return found

    @property
    def hedges_by_claim(self) -> list[list[Hedge]]:
        return hedges_by_claim(self.hedged.hedges, len(self.holdings))

    @property
    def simulated_options(self) -> list[tuple[Options, np.ndarray]]:
        return [(options, own.notional) for own in self.simulated for options in own.claim.options]

    @functools.cached_property
    def _drawn(self) -> list[list[Derivatives]]:
        """The model's samples of all that is simulated."""
        if not self.simulated:
            return []
        moves.check_jumps(self.quoted.model)
        options = self.simulated_options
        drawn = [gradients_of_parts(self.moving, options, self.simulation)] if options else []
        drawn += [self.hedged.samples] if self.hedged.samples else []
        if drawn and self.simulation.stderr is not None:
            return moves.at_prices(self.quoted.model, self.simulated, self.estimates, drawn)
        return drawn

    @functools.cached_property
    def exact_terms(self) -> ExactTerms:
        """Of the marks that are not simulated, with the residuals held fixed."""
        fast = [*self.fast, *moves.linear_positions(self.simulated)]
        marks = self.quoted.marks(self.engine)
        if any(claim.options or claim.rights or claim.scripts for claim in self.claims):
            marks.prepare_slopes()
        return moves.exact_derivatives(self.moving, fast, marks.method)

    def slopes(self) -> Slopes:
        """Of the marks, with the quotes held fixed."""
        hedges, notionals, _ = self.hedged
        adjusting = self.simulated_options
        adjusting += [(own.options, notional * own.amounts) for own, notional in zip(hedges, notionals, strict=True)]
        marks = self.quoted.marks(self.engine)
        by_fourier = self.quoted.marks(Fourier()) if adjusting else marks
        of_gaps = moves.exact_derivatives(self.moving, adjusting, by_fourier.method, gaps=True)
        if by_fourier is marks:
            terms = derivatives_of_marks(self.moving, marks, self.exact_terms, of_gaps)
        else:
            terms = derivatives_of_marks(self.moving, marks, self.exact_terms)
            terms += derivatives_of_marks(self.moving, by_fourier, of_gaps)
        return moves.slopes_from(terms, self._drawn)

    def model_slopes(self) -> Slopes:
        """Of the model's own values, from the same paths and by the same compiled code."""
        unmarked = without_residuals(self.quoted._marked(self.engine))
        fast = [*self.fast, *moves.linear_positions(self.simulated)]
        return moves.slopes_from(moves.exact_derivatives(self.moving, fast, unmarked).terms, self._drawn)

    @functools.cached_property
    def estimates(self) -> list[Estimate]:
        """The model's, of the claims whose marks are simulated."""
        claims = [own.claim for own in self.simulated]
        return simulated_claims(self.quoted.model, claims, self.simulation, batches=self.batches).estimates

    def marks(self) -> Float[np.ndarray, " trade"]:
        model = self.quoted.model
        simulated = dict(zip(self.places, self.estimates, strict=True))
        values = []
        for number, ((claim, _), hedges) in enumerate(zip(self.holdings, self.hedges_by_claim, strict=True)):
            if number in simulated:
                values.append(as_mark(model, claim, simulated[number], hedges, self.quoted._marked(Fourier())).price)
            else:
                values.append(fast_values(model, claim, self.quoted._marked(self.engine)))
        return moves.flat_values(self.holdings, values)

    def beyond(self) -> Flags:
        return trades_beyond(self.quoted, self.engine, self.claims, self.hedged.hedges)

    @property
    def notionals(self) -> Float[np.ndarray, " trade"]:
        return np.concatenate([own.notional.ravel() for own in self.holdings])

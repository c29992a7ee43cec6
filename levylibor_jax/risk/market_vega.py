"""The vega of marks by market quote. The model stays as it is, and the residuals take up each quote's move."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.calibration.result import Calibration, check_fit
from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.fourier.method import DEFAULT_METHOD, Fourier
from levylibor_jax.engines.marking.vol_field import correlation_risks
from levylibor_jax.engines.option_blocks import OptionBlocks
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.market.marks import Marks
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import pillar_curve
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.risk.ladder import QUOTE_UNIT, Ladder
from levylibor_jax.risk.marked_book import MarkedBook
from levylibor_jax.risk.moves import holdings_of, mean_and_stderr
from levylibor_jax.risk.vega_matrix import matrices_of
from levylibor_jax.support.arrays import BP, rows_of
from levylibor_jax.support.blocks import added
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.adjusting import Hedge
from levylibor_jax.valuation.beyond import warn_of_beyond
from levylibor_jax.valuation.estimating import DEFAULT_SIMULATION
from levylibor_jax.valuation.marking import adjustments_of, summed_by_trade
from levylibor_jax.valuation.routing import Method


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MarketVega(Ladder):
    """What `market_vega` gives: a `Ladder` over the fit's quotes, and the same by expiry and tenor.

    In the three matrices each quote's normal vol moves, and z is its strike's distance from the money in standard
    deviations. Caps have a column of their own, by maturity.

    Attributes:
        level: for a move of 1 bp in each quote of a smile.
        skew: for z bp.
        wings: for z^2 bp.
        adjustment: for each trade, in the shape of its price: what its hedges' residuals add to the simulated price.
            NaN for a trade that is not simulated.
        unhedged: in the same way, the share of the trade's vol risk that those hedges leave, and this ladder omits.
    """

    level: Ladder
    skew: Ladder
    wings: Ladder
    adjustment: np.ndarray
    unhedged: np.ndarray


@usual_promotion()
def market_vega(
    fit: Calibration,
    product: Priceable | Book,
    method: Method = DEFAULT_METHOD,
    *,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
) -> MarketVega:
    """The change in the total mark per bp of each quoted vol. A quoted option has all its vega on its own quote.

    A quote that was left out has a vega of 0. A callable has the vegas of the Europeans that hedge it best, which are
    found by `simulation`; the ladder then has `stderr`.
    """
    check_fit("fit", fit)
    book = MarkedBook(fit._quoted, holdings_of(fit.model, product), method, simulation, pillar_curve(fit.model, None))
    vega = market_vega_of(book)
    warn_of_beyond(book.beyond())
    if isinstance(product, Book):
        return vega
    shape = book.claims[0].shape
    return dataclasses.replace(vega, adjustment=vega.adjustment.reshape(shape), unhedged=vega.unhedged.reshape(shape))


def vegas_by_sample(
    model: LevyLiborModel, marks: Marks, positions: list[tuple[Options, np.ndarray]]
) -> Float[np.ndarray, "#sample quote"]:
    """Each notional has a first axis over the samples, or of one."""
    if not positions:
        return np.zeros((1, len(marks.quotes)))
    blocks = (OptionBlocks(model, options, marks.method, notionals) for options, notionals in positions)
    slopes = added(own.slopes_in_residuals() for own in blocks)
    count = len(slopes.shortest_swaption)
    return BP * np.array([marks.slopes_in_vols(rows_of(slopes, sample)) for sample in range(count)])


def market_vega_of(book: MarkedBook) -> MarketVega:
    model = book.quoted.model
    marks = book.quoted.marks(book.engine)
    fast = [(part, notional[None]) for part, notional in book.fast if isinstance(part, Options)]
    samples = vegas_by_sample(model, marks, fast)
    if book.simulated:
        hedges, notionals, _ = book.hedged
        adjusting = [(options, notional[None]) for options, notional in book.simulated_options]
        adjusting += [(own.options, notional * own.samples) for own, notional in zip(hedges, notionals, strict=True)]
        samples = samples + vegas_by_sample(model, book.quoted.marks(Fourier()), adjusting)
    values, stderr = mean_and_stderr(list(samples))
    adjustment, unhedged = _of_simulated_trades(book)
    held_fixed = "curves, the model and the other quotes"
    return MarketVega(
        values,
        (marks.labels,),
        QUOTE_UNIT,
        held_fixed,
        stderr,
        **matrices_of(marks, samples),
        adjustment=adjustment * book.notionals,
        unhedged=unhedged,
    )


def _of_simulated_trades(book: MarkedBook) -> Float[np.ndarray, "2 trade"]:
    """Their adjustments, and the shares of their vol risk that are left."""
    model = book.quoted.model
    found = [np.full((2, own.notional.size), np.nan) for own in book.holdings]
    by_claim = book.hedges_by_claim
    for number in book.places:
        claim = book.claims[number]
        adjustment = adjustments_of(model, claim, by_claim[number], book.quoted._marked(Fourier()))
        found[number] = np.reshape([adjustment, _unhedged(model, claim, by_claim[number])], (2, -1))
    return np.concatenate(found, 1)


def _unhedged(model: LevyLiborModel, claim: Claim, hedges: list[Hedge]) -> np.ndarray:
    """Of a trade with several parts, the most. Options on one rate are their own hedges."""
    shares = [summed_by_trade(claim, [own.unhedged for own in hedges])]
    for options in claim.options:
        if options.swaps.payment is not None and options.swaps.payment.minus is not None:
            deviation, left = jax.device_get(correlation_risks(for_compiling(model), options.swaps))
            size = np.broadcast_to(
                np.abs(options.weight) * deviation[options.which] * (options.sign != 0), options.shape
            )
            axes = -1 if options.strip else ()
            shares.append(np.sum(size * left[options.which], axes) / np.maximum(np.sum(size, axes), 1e-300))
    return np.max(np.broadcast_arrays(*shares), 0)

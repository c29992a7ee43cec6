"""The vega of marks by market quote. The model stays as it is, and the residuals take up each quote's move."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from levylibor_jax.calibration.result import Calibration, check_fit
from levylibor_jax.claims.claim import Claim
from levylibor_jax.engines.analytic.fourier.method import DEFAULT_METHOD, Fourier
from levylibor_jax.engines.analytic.present_values import OptionPricer
from levylibor_jax.engines.gradient import mean_and_stderr
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo
from levylibor_jax.marks.adjusting import Hedge
from levylibor_jax.marks.marking import summed_by_trade
from levylibor_jax.marks.matching import Marks
from levylibor_jax.marks.vol_field import correlation_risks
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.risk.ladder import QUOTE_UNIT, Ladder
from levylibor_jax.risk.vega_matrix import matrices_of
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.values import rows_of, to_host
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.fast import HeldPart
from levylibor_jax.valuation.routing import Method
from levylibor_jax.valuation.valuation import Valuation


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
    valuation = Valuation.of(fit, product, method, simulation, for_greeks=True)
    vega = market_vega_of(valuation)
    valuation.warn_of_beyond()
    if isinstance(product, Book):
        return vega
    shape = valuation.claims[0].shape
    return dataclasses.replace(vega, adjustment=vega.adjustment.reshape(shape), unhedged=vega.unhedged.reshape(shape))


def vegas_by_sample(marks: Marks, positions: Sequence[HeldPart]) -> Float[np.ndarray, "#sample quote"]:
    """Each notional has a first axis over the samples, or of one. Linear flows have no vega."""
    of_options = [(part, notionals) for part, notionals in positions if isinstance(part, OptionPricer)]
    if not of_options:
        return np.zeros((1, len(marks.quotes)))
    cotangents = added(part.blocks.in_residuals(marks.method, notionals) for part, notionals in of_options)
    count = len(cotangents.shortest_swaption)
    return BP * np.array([marks.pulled_to_vols(rows_of(cotangents, sample)) for sample in range(count)])


def as_one_sample(positions: Sequence[HeldPart]) -> list[HeldPart]:
    return [(part, notional[None]) for part, notional in positions]


def market_vega_of(valuation: Valuation) -> MarketVega:
    quoted = valuation.quoted
    assert quoted is not None
    marks = quoted.marks(valuation.engine)
    samples = vegas_by_sample(marks, as_one_sample(valuation.fast_positions))
    if valuation.places:
        hedges = [(hedge.pricer, valuation.notional_of(hedge) * hedge.samples) for hedge in valuation.hedges]
        samples = samples + vegas_by_sample(
            quoted.marks(Fourier()), [*as_one_sample(valuation.simulated_options), *hedges]
        )
    values, stderr = mean_and_stderr(samples)
    adjustments = [valuation.adjustments.get(number, np.nan) for number in range(len(valuation.claims))]
    unhedged = [np.full(claim.shape, np.nan) for claim in valuation.claims]
    for number in valuation.places:
        unhedged[number] = _unhedged(valuation.model, valuation.claims[number], valuation.hedges_by_claim[number])
    return MarketVega(
        values,
        (marks.labels,),
        QUOTE_UNIT,
        "curves, the model and the other quotes",
        stderr,
        **matrices_of(marks, samples),
        adjustment=valuation.by_trade(adjustments),
        unhedged=np.concatenate([np.ravel(risk) for risk in unhedged]),
    )


def _unhedged(model: LevyLiborModel, claim: Claim, hedges: list[Hedge]) -> np.ndarray:
    """The share of vol risk that hedges leave in a trade's worst part. Options on one rate are their own hedges."""
    shares = [summed_by_trade(claim, [hedge.unhedged for hedge in hedges])]
    for options in claim.options:
        if options.swaps.payment is not None and options.swaps.payment.minus is not None:
            deviation, left = to_host(correlation_risks(for_compiling(model), options.swaps))
            size = np.broadcast_to(
                np.abs(options.weight) * deviation[options.which] * (options.sign != 0), options.shape
            )
            axes = -1 if options.strip else ()
            shares.append(np.sum(size * left[options.which], axes) / np.maximum(np.sum(size, axes), 1e-300))
    return np.max(np.broadcast_arrays(*shares), 0)

"""Why the marks of a book changed from one fit to another. See "Profit and loss" in docs/marks.md."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.calibration.result import Calibration, check_fit
from levylibor_jax.claims.claim import Claim
from levylibor_jax.dates.labels import DAYS_A_YEAR
from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.exercise.estimator import ExerciseEstimate
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.simulation.estimator import Estimate
from levylibor_jax.engines.simulation.settings import MonteCarlo, on_same_paths
from levylibor_jax.market.quoted_model import QuotedModel
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.risk.first_order import ByTrade, FirstOrder
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.market_moves import CurveMove, later_vols
from levylibor_jax.risk.moves import Holding, flat_values, holdings_of
from levylibor_jax.support.arrays import altered, is_traced
from levylibor_jax.support.errors import InputError, TradeError, warn
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book, in_blocks, products_in
from levylibor_jax.trades.holding import UNDECIDED, HeldTrade, held_trade
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.adjusting import Hedge
from levylibor_jax.valuation.beyond import notes_on_beyond, some_trades
from levylibor_jax.valuation.estimating import DEFAULT_SIMULATION, marks_of_claims
from levylibor_jax.valuation.pricing import values_of

_EXACT = Fourier(spread_options=True)


@dataclasses.dataclass(frozen=True, eq=False)
class ProfitAndLoss:
    """What `explain_pnl` gives. The arrays have one entry for each trade, in the shape of the prices.

    total = after - before + cash = time + curves + vols + second_order + unexplained

    Attributes:
        before: the mark on the first day.
        after: that on the second; for an option that has expired, that of any swap which it has become.
        cash: what was paid after the first day, up to the second.
        total: the profit, with that cash.
        time: what the second day brings with the first day's curves and vols. It includes the cash and the fixings.
        curves: delta times the moves of the curves, with the quoted vols held fixed.
        vols: `market_vega` times the moves of the quotes.
        second_order: what those same moves add when the trade is marked again in full.
        unexplained: what the refit of the model and any new quotes add to that.
        stderr: that of a simulated mark, and else 0. The causes carry noise of up to about this size.
        by_instrument: the whole book's `curves`, by instrument, or else by pillar.
        by_quote: its `vols`, by the first day's quotes.
    """

    before: np.ndarray
    after: np.ndarray
    cash: np.ndarray
    total: np.ndarray
    time: np.ndarray
    curves: np.ndarray
    vols: np.ndarray
    second_order: np.ndarray
    unexplained: np.ndarray
    stderr: np.ndarray
    by_instrument: Ladder
    by_quote: Ladder


@usual_promotion()
def explain_pnl(
    before: Calibration, after: Calibration, book: Priceable | Book, *, simulation: MonteCarlo = DEFAULT_SIMULATION
) -> ProfitAndLoss:
    """The change in each trade's mark from one fit to another, by cause.

    The book is as it stood on the first day, with the fixings of both. The fits may have different quotes, curves and
    grids. If their valuation dates differ, the trades must be on dates, or have labels, which count from the first.
    """
    check_fit("before", before)
    check_fit("after", after)
    check_method(simulation, MonteCarlo)
    found = explained(before._quoted, after._quoted, book, simulation)
    if isinstance(book, Book):
        return found
    shape = holdings_of(before.model, book)[0].claim.shape
    return altered(found, **{name: x.reshape(shape) for name, x in vars(found).items() if isinstance(x, np.ndarray)})


class _Marked(NamedTuple):
    marks: ByTrade
    stderr: ByTrade
    hedges: list[Hedge]
    beyond: np.ndarray
    chances: list[np.ndarray]  # for each claim, those of exercise by trade and date


def years_between(first: LevyLiborModel, second: LevyLiborModel) -> float:
    dates = (first.valuation_date, second.valuation_date)
    names = [model.index.name if model.index else "no index" for model in (first, second)]
    if names[0] != names[1]:
        raise InputError(f"The first fit is on {names[0]} and the second on {names[1]}; give two fits of one market.")
    if dates[0] is None or dates[1] is None:
        if dates != (None, None):
            raise InputError("One fit has a valuation date and the other has none; fit both with one.")
        return 0.0
    if dates[1] < dates[0]:
        raise InputError(f"The first fit is of {dates[0]} and the second of {dates[1]}; give the earlier one first.")
    return (dates[1] - dates[0]).days / DAYS_A_YEAR


def explained(
    first: QuotedModel,
    second: QuotedModel,
    book: Priceable | Book,
    simulation: MonteCarlo,
    names: Sequence[str] | None = None,
) -> ProfitAndLoss:
    """The book is marked four times: as it was; a day older; with the new curves and vols too; and on the new fit."""
    if is_traced(book):
        raise InputError("explain_pnl cannot run under jit, vmap or grad; call it outside them.")
    years = years_between(first.model, second.model)
    simulation = altered(simulation, upper_bound=False)
    holdings = holdings_of(first.model, book)
    held = [
        held_trade(part, first.model, own.claim)
        for part, own in zip(products_in(in_blocks(book)), holdings, strict=True)
    ]
    date = second.model.valuation_date
    aged = QuotedModel(first.model.replace(valuation_date=date), first.quotes, first.reasons, False) if years else first
    # Every trade is laid out before anything is priced, so that a refusal comes at once.
    held = _each(held, lambda trade: trade.with_expiries_until(second.model, years), second.model, names)
    for model in (aged.model, second.model):
        _held_on(model, held, holdings, names)
    move = CurveMove(aged.model, second.model)
    vols = later_vols(first, second)
    moved = QuotedModel(move.whole(), first.quotes.with_vols(vols), first.reasons, False)

    def marked(quoted: QuotedModel, own: list[Holding]) -> _Marked:
        nonlocal simulation
        claims = [holding.claim for holding in own]
        found = marks_of_claims(quoted, claims, Fourier(), simulation)
        simulation = on_same_paths(simulation, found.paths)
        marks, errors = (flat_values(own, [getattr(x, name) for x in found.estimates]) for name in ("price", "stderr"))
        chances = [_chances_in(estimate) for estimate in found.estimates]
        return _Marked(marks, np.abs(errors), found.hedges, found.beyond, chances)

    opening = marked(first, holdings)
    chances = iter(opening.chances)
    held = _each(held, lambda trade: trade.with_exercises_until(years, next(chances)), second.model, names)
    on_first_grid, on_second_grid = (_held_on(model, held, holdings, names) for model in (aged.model, second.model))
    older = marked(aged, on_first_grid) if years else opening
    shifted = marked(moved, on_first_grid)
    closing = marked(second, on_second_grid)
    pairs = zip(older.chances, closing.chances, strict=True)
    _each(held, lambda trade: _check_agreement(trade.dates_until(years), *next(pairs)), second.model, names)
    # The later marks still hold what has been paid, but for options that were settled in cash on the first day.
    paid = _cash_paid(second.model, held, holdings)
    is_settled = np.concatenate([np.ravel(own.is_settled) for own in held])
    settled = opening.marks * is_settled
    first_order = FirstOrder(aged, on_first_grid, older.hedges)
    curves, by_instrument = first_order.of_curves(move)
    of_vols, by_quote = first_order.of_vols(moved.marks(Fourier()))
    for note in notes_on_beyond(opening.beyond | closing.beyond, names):
        warn(note)
    return ProfitAndLoss(
        before=opening.marks,
        after=closing.marks - paid,
        cash=paid + settled,
        total=closing.marks + settled - opening.marks,
        time=older.marks + settled - opening.marks,
        curves=curves,
        vols=of_vols,
        second_order=shifted.marks - older.marks - curves - of_vols,
        unexplained=closing.marks - shifted.marks,
        stderr=closing.stderr,
        by_instrument=by_instrument,
        by_quote=by_quote,
    )


def _each(
    held: list[HeldTrade], function: Callable[[HeldTrade], Any], model: LevyLiborModel, names: Sequence[str] | None
) -> list:
    """An error names its trade, and the model's day."""
    found = []
    first = 0
    for trade in held:
        try:
            found.append(function(trade))
        except InputError as cause:
            row = first + (cause.trade if isinstance(cause, TradeError) else 0)
            raise InputError(f"On {model.valuation_date}, {some_trades([row], names)}: {cause}") from None
        first += math.prod(trade.claim.shape)
    return found


def _held_on(
    model: LevyLiborModel, held: list[HeldTrade], holdings: list[Holding], names: Sequence[str] | None
) -> list[Holding]:
    claims = _each(held, lambda trade: trade.on(model), model, names)
    return [own._replace(claim=claim) for own, claim in zip(holdings, claims, strict=True)]


def _chances_in(estimate: Estimate) -> np.ndarray:
    if not isinstance(estimate, ExerciseEstimate):
        return np.zeros((0, 0))
    return np.reshape(estimate.exercise_chance, (estimate.price.size, -1))


def _check_agreement(dates: list[int], first: np.ndarray, second: np.ndarray) -> None:
    """Of the two days' curves, on what callables did on their `dates` between those days."""
    for trade, count in enumerate(dates):
        if np.any(np.abs(first[trade, :count] - second[trade, :count]) > 0.5):
            raise TradeError(f"{UNDECIDED}.", trade)


def _cash_paid(model: LevyLiborModel, held: list[HeldTrade], holdings: list[Holding]) -> ByTrade:
    def cash(claim: Claim | None, own: Holding) -> np.ndarray:
        if claim is None:
            return np.zeros(own.claim.shape)
        # The amounts are known, so a path payoff's are the same on every path.
        return np.asarray(values_of(model, [claim], _EXACT, MonteCarlo(512))[0])

    return flat_values(holdings, [cash(trade.paid(model), own) for trade, own in zip(held, holdings, strict=True)])

"""Why the marks of a book changed from one fit to another. See "Profit and loss" in docs/marks.md."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from levylibor_jax.calibration.result import Calibration, check_fit
from levylibor_jax.claims.claim import Claim
from levylibor_jax.dates.labels import DAYS_A_YEAR
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.paths.exercise.estimator import ExerciseEstimate
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo, on_same_paths
from levylibor_jax.marks.beyond import notes_on_beyond, some_trades
from levylibor_jax.marks.quoted_model import QuotedModel
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.risk.first_order import FirstOrder
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.market_moves import CurveMove, later_vols
from levylibor_jax.runtime.values import is_traced, to_host
from levylibor_jax.support.arrays import AnyArray, altered
from levylibor_jax.support.errors import InputError, TradeError, warn
from levylibor_jax.support.frames import frame_by_trade
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book, in_blocks, products_in
from levylibor_jax.trades.holding import UNDECIDED, HeldTrade, held_trade
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.resolve import check_callable_count, claim_of
from levylibor_jax.valuation.fast import FastClaim
from levylibor_jax.valuation.valuation import Valuation

_EXACT = Fourier(spread_options=True)
_FEW_DAYS = 0.015  # in years
_TIMES_AS_LONG = 20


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

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """A pandas table with a row for each trade. `names` are in the order of the prices."""
        return frame_by_trade({name: x for name, x in vars(self).items() if not isinstance(x, Ladder)}, names)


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
    shape = claim_of(book, before.model, after.model.valuation_date).shape
    return altered(found, **{name: x.reshape(shape) for name, x in vars(found).items() if isinstance(x, np.ndarray)})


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
    date = second.model.valuation_date
    book = in_blocks(book)
    held = [held_trade(part, first.model, date) for part in products_in(book)]
    check_callable_count(sum(len(trade.claim.rights) for trade in held))
    notionals = book.notionals if isinstance(book, Book) else None
    opening = Valuation(first, [trade.claim for trade in held], simulation=simulation, notionals=notionals)
    aged = QuotedModel(first.model.replace(valuation_date=date), first.quotes, first.reasons, False) if years else first
    # Every trade is laid out before anything is priced, so that a refusal comes at once.
    held = _each(held, lambda trade: trade.with_expiries_until(second.model, years), second.model, names)
    for model in (aged.model, second.model):
        _claims_on(model, held, names)
    move = CurveMove(aged.model, second.model)
    vols = later_vols(first, second)
    moved = QuotedModel(move.whole(), first.quotes.with_vols(vols), first.reasons, False)

    chances = iter(_exercise_chances(opening))
    held = _each(held, lambda trade: trade.with_exercises_until(years, next(chances)), second.model, names)
    on_first_grid, on_second_grid = (_claims_on(model, held, names) for model in (aged.model, second.model))
    same_paths = on_same_paths(simulation, opening.simulated.paths)
    marked = functools.partial(Valuation, simulation=same_paths, notionals=opening.notionals)
    older = marked(aged, on_first_grid, like=_held_hedges(opening, years, aged.model)) if years else opening
    closing = marked(second, on_second_grid)
    by_day = zip(_exercise_chances(older), _exercise_chances(closing), strict=True)
    _each(held, lambda trade: _check_agreement(trade.dates_until(years), *next(by_day)), second.model, names)
    on_new_market = marked(moved, on_first_grid, like=_held_hedges(closing, 0.0, moved.model))
    before, aged_marks, shifted, after = (
        valuation.by_trade(valuation.prices) for valuation in (opening, older, on_new_market, closing)
    )
    # The later marks still hold what has been paid, but for options that were settled in cash on the first day.
    paid = opening.by_trade([_cash_paid(second.model, trade) for trade in held])
    pairs = zip(held, opening.fast, opening.prices, strict=True)
    settled = opening.by_trade([_settled(trade, fast, price) for trade, fast, price in pairs])
    first_order = FirstOrder(older)
    curves, by_instrument = first_order.of_curves(move)
    of_vols, by_quote = first_order.of_vols(moved.marks(Fourier()))
    for note in notes_on_beyond(opening.beyond | closing.beyond, names):
        warn(note)
    return ProfitAndLoss(
        before=before,
        after=after - paid,
        cash=paid + settled,
        total=after + settled - before,
        time=aged_marks + settled - before,
        curves=curves,
        vols=of_vols,
        second_order=shifted - aged_marks - curves - of_vols,
        unexplained=after - shifted,
        stderr=np.abs(closing.by_trade([estimate.stderr for estimate in closing.estimates])),
        by_instrument=by_instrument,
        by_quote=by_quote,
    )


def _held_hedges(other: Valuation, years: float, model: LevyLiborModel) -> tuple[Valuation, float] | None:
    """Finding hedges takes a simulated gradient. They change little in a few days, unless one is about to expire."""
    swaps = [to_host(hedge.pricer.options.swaps) for hedge in other.hedges]
    is_soon = years > _FEW_DAYS or any(hedge_swaps.expiry.min() <= _TIMES_AS_LONG * years for hedge_swaps in swaps)
    is_off_the_grid = any(hedge_swaps.fixed.end.max() > float(model.tenor[-1]) + _FEW_DAYS for hedge_swaps in swaps)
    return None if is_soon or is_off_the_grid else (other, years)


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


def _claims_on(model: LevyLiborModel, held: list[HeldTrade], names: Sequence[str] | None) -> list[Claim]:
    return _each(held, lambda trade: trade.on(model), model, names)


def _exercise_chances(valuation: Valuation) -> list[Float[np.ndarray, "trade date"]]:
    """For each claim. It is empty for one that is no callable."""
    return [
        np.reshape(estimate.exercise_chance, (estimate.price.size, -1))
        if isinstance(estimate, ExerciseEstimate)
        else np.zeros((0, 0))
        for estimate in valuation.estimates
    ]


def _check_agreement(dates: list[int], first: np.ndarray, second: np.ndarray) -> None:
    """Check that both days' curves agree on what callables did on their `dates` between those days."""
    for trade, count in enumerate(dates):
        if np.any(np.abs(first[trade, :count] - second[trade, :count]) > 0.5):
            raise TradeError(f"{UNDECIDED}.", trade)


def _settled(trade: HeldTrade, fast: FastClaim, mark: AnyArray) -> AnyArray:
    """What an option has paid in cash, without any premium that is still due."""
    return trade.is_settled * (np.asarray(mark) - sum(fast.linear_values)) if trade.is_settled.any() else 0.0


def _cash_paid(model: LevyLiborModel, trade: HeldTrade) -> AnyArray:
    if (claim := trade.paid(model)) is None:
        return 0.0
    # The amounts are known, so a path payoff's are the same on every path.
    return Valuation(model, [claim], _EXACT, MonteCarlo(512)).prices[0]

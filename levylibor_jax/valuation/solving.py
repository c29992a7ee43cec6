"""The term at which a trade has a given price."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Self

import numpy as np

from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.paths.exercise.batches import pilot_paths
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo
from levylibor_jax.marks.quoted_model import Fit, model_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.runtime.checks import scalar
from levylibor_jax.runtime.values import refuse_transforming
from levylibor_jax.support.arrays import BP, altered
from levylibor_jax.support.errors import AccuracyWarning, InputError
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.products.bonds import Bond, CallableBond
from levylibor_jax.valuation.bonds import each_bond
from levylibor_jax.valuation.valuation import Valuation

_MOST_STEPS = 60
# The first step, which finds a slope, is this share of the term, or a basis point if that is more.
_FIRST_STEP = 0.02
_LONGEST_STEP = 0.5  # of the term, or of 1%
_FARTHEST = 100.0
_FLAT = 1e-7  # a price that moves less than this says nothing of its term
_SMALL_RUN = 2048
# A miss within this many standard errors is mended by one more step, which is not priced again.
_NEAR = 5

# For a term: the price less the one that is wanted, and its standard error.
Miss = Callable[[float], tuple[float, float]]


class Solved(float):
    """What `solve` gives: a number, with its `stderr`. That is 0 if nothing is simulated."""

    stderr: float

    def __new__(cls, value: float, stderr: float = 0.0) -> Self:
        solved = super().__new__(cls, value)
        solved.stderr = stderr
        return solved


def _step_from(x: float) -> float:
    return max(_FIRST_STEP * abs(x), BP)


def _newton(miss_at: Miss, x: float, slope: float | None = None) -> tuple[Solved, float]:
    """Newton's method on secants, with the last slope. It widens where the price is flat, and halves a bracket."""
    before: tuple[float, float] | None = None
    sides: dict[bool, float] = {}
    reach = _step_from(x)
    for _ in range(_MOST_STEPS):
        miss, stderr = miss_at(x)
        if not math.isfinite(miss) or abs(x) > _FARTHEST:
            break
        # A simulated price jumps a little as paths change their exercise, so a short secant is noise.
        if before is not None and abs(miss - before[1]) > _NEAR * stderr:
            slope = (miss - before[1]) / (x - before[0])
        if slope and abs(slope) > _FLAT and abs(miss) <= max(_NEAR * stderr, 1e-12 * abs(slope)):
            return Solved(x - miss / slope, stderr / abs(slope)), slope
        before = (x, miss)
        sides[miss > 0] = x
        if slope:
            x += float(np.clip(-miss / slope, -_LONGEST_STEP * max(abs(x), 0.01), _LONGEST_STEP * max(abs(x), 0.01)))
        else:
            x, reach = x + reach, -2 * reach
        if len(sides) == 2 and not min(sides.values()) < x < max(sides.values()):
            x = sum(sides.values()) / 2
    raise InputError("No value gives that price; check the price and its sign, or give a nearer guess.")


def _solved(
    miss_by: Callable[[LevyLiborModel | Fit, MonteCarlo], Miss],
    fit: LevyLiborModel | Fit,
    guess: float,
    simulation: MonteCarlo,
    is_simulated: bool,
) -> Solved:
    """Small runs of the model alone find the slope and come near, so that one or two full runs are enough."""
    simulation = altered(simulation, upper_bound=False)
    if not is_simulated:
        return _newton(miss_by(fit, simulation), guess)[0]
    rule = dataclasses.replace(simulation.rule, paths=min(pilot_paths(simulation), _SMALL_RUN))
    small = altered(simulation, paths=min(simulation.paths, _SMALL_RUN), rule=rule, _draws_every_path=True)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        roughly = functools.cache(miss_by(model_of(fit), small))
        near = float(_newton(roughly, guess)[0])
        step = _step_from(near)
        slope = (roughly(near + step)[0] - roughly(near - step)[0]) / (2 * step)
    return _newton(miss_by(fit, simulation), near, slope)[0]


@usual_promotion()
def solve(
    fit: LevyLiborModel | Fit,
    product_of: Callable[[float], Priceable | Book],
    price: float = 0.0,
    *,
    guess: float | None = None,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
) -> Solved:
    """The x at which `product_of(x)` has that price or mark: a strike, a coupon, a spread or a fee.

    A book's price is its sum. The search starts at the `guess`, by default the model's mean forward.

    >>> import levylibor_jax as ll
    >>> model = ll.LevyLiborModel([5, 6, 7, 8, 9, 10], 0.06, 1.06**-5, [ll.CGMY(C=0.1, G=20, M=10, Y=1.2)])
    >>> print(f"{ll.solve(model, lambda strike: ll.Swap(10, strike), guess=0.01):.6f}")
    0.060000
    """
    model = model_of(fit)
    check_method(simulation, MonteCarlo)
    refuse_transforming("solve", "call it outside them")
    if not callable(product_of):
        raise InputError(f"product_of is {product_of!r:.60}; give a function, such as lambda x: Swap('5Y', x).")
    target = float(scalar("price", price))
    guess = float(np.mean(np.asarray(model.forwards)) if guess is None else scalar("guess", guess))
    product = product_of(guess)
    first = Valuation.of(fit, product)
    if not isinstance(product, Book) and math.prod(first.claims[0].shape) != 1:
        raise InputError(f"product_of gives an array of shape {first.claims[0].shape}; give one trade, or a Book.")

    def miss_by(given: LevyLiborModel | Fit, simulation: MonteCarlo) -> Miss:
        def miss_at(x: float) -> tuple[float, float]:
            valuation = Valuation.of(given, product_of(x), simulation=simulation)
            stderr = np.abs(valuation.by_trade([estimate.stderr for estimate in valuation.estimates])).sum()
            return float(valuation.by_trade(valuation.prices).sum()) - target, float(stderr)

        return miss_at

    return _solved(miss_by, fit, guess, simulation, bool(first.places))


def solved_term(
    fit: LevyLiborModel | Fit,
    product_of: Callable[[float], Priceable],
    guess: float,
    clean_price: float,
    simulation: MonteCarlo,
) -> Solved:
    """The term at which one trade is fair: a bond is worth its clean price, and any other nothing."""
    if not isinstance(first := product_of(guess), Bond | CallableBond):
        return solve(fit, product_of, guess=guess, simulation=simulation)

    def miss_by(given: LevyLiborModel | Fit, simulation: MonteCarlo) -> Miss:
        def miss_at(x: float) -> tuple[float, float]:
            bond = product_of(x)
            price, stderr = next(each_bond(given, bond, bond.shape, simulation)).clean_price()
            return price - clean_price, stderr

        return miss_at

    return _solved(miss_by, fit, guess, simulation, bool(Valuation.of(fit, first).places))

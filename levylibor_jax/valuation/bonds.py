"""A bond's clean price and yields, its option-adjusted spread, and its effective duration and convexity."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from levylibor_jax.claims.claim import Claim
from levylibor_jax.dates.calendars import date_of
from levylibor_jax.engines.analytic.fourier.method import DEFAULT_METHOD
from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.paths.exercise.batches import pilot_paths
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo, key_of, least_paths, on_wide_periods
from levylibor_jax.marks.quoted_model import Fit, model_of
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.moved_rates import with_rates_moved
from levylibor_jax.runtime.checks import require
from levylibor_jax.runtime.values import as_floats, is_traced
from levylibor_jax.support.arrays import BP, Numbers, altered
from levylibor_jax.support.errors import AccuracyWarning, InputError, TradeError
from levylibor_jax.support.frames import frame_by_trade
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.legs import Priceable, Trade
from levylibor_jax.trades.placed import placed_legs
from levylibor_jax.trades.products.bonds import Settlement
from levylibor_jax.trades.resolve import claim_in, trade_of
from levylibor_jax.trades.rights import Right
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.terms import one_trade
from levylibor_jax.valuation.bond_quotes import QuotedBond
from levylibor_jax.valuation.cash_flows import Pricer
from levylibor_jax.valuation.valuation import Valuation

_MOVE = 25 * BP
_WIDEST_SPREAD = 1.0
# The search for a spread stops within this much of the price, or within its standard error.
_PRICE_TOLERANCE = 1e-11
_MOST_STEPS = 30
# Independent runs, each with exercise rules of its own, whose scatter gives the errors of duration and convexity.
_SAMPLES = 8
_LEAST_SAMPLE = 2048


@dataclasses.dataclass(frozen=True)
class BondFigures:
    """Each has the shape of the bond. Prices are paid at the settlement, per unit of what is outstanding then.

    Attributes:
        accrued: negative while the bond is ex-coupon.
        stderr: of the prices. This and the other errors are 0 if nothing is simulated.
        oas: the spread over the discount curve, compounded continuously.
        duration: -(up - down) / (2 h dirty), where all zero rates move by h = 25 bp, and the spread and the normal vols
            stay. The exercise rule is fitted again each time, on the same random numbers.
        convexity: (up + down - 2 dirty) / (h^2 dirty).
        yield_to_maturity: by the bond's day count, compounded once a coupon period. Floating coupons are projected.
        yield_to_worst: the least of that and the yields to its calls.
        yield_stderr: the larger of their errors.
        settlement: a date, or 0 years for a bond that has no dates.
    """

    dirty: np.ndarray
    clean: np.ndarray
    accrued: np.ndarray
    stderr: np.ndarray
    oas: np.ndarray
    duration: np.ndarray
    convexity: np.ndarray
    oas_stderr: np.ndarray
    duration_stderr: np.ndarray
    convexity_stderr: np.ndarray
    yield_to_maturity: np.ndarray
    yield_to_worst: np.ndarray
    yield_stderr: np.ndarray
    settlement: np.ndarray

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """A pandas table with a row for each bond."""
        return frame_by_trade(vars(self), names)


@usual_promotion()
def bond_figures(
    model: LevyLiborModel,
    bond: Priceable,
    *,
    clean_price: Numbers | None = None,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
) -> BondFigures:
    """The figures of a `Bond`, a `CallableBond`, or a `Trade` of one leg that repays its principal.

    With a `clean_price`, such as 1.015, they are taken at the spread that gives it, in place of the bond's own.
    """
    check_model(model)
    check_method(simulation, MonteCarlo)
    if is_traced((model, bond, clean_price)):
        raise InputError("bond_figures cannot run under jit, vmap or grad; use price.")
    prices = np.array(np.nan)
    if clean_price is not None:
        prices = np.asarray(as_floats("clean_price", clean_price))
        require("clean_price", prices, lambda x: (x > 0) & (x < np.inf), "it must be above 0")
    shape = np.broadcast_shapes(bond.shape, np.shape(prices))
    bonds = each_bond(model, bond, shape, on_wide_periods(simulation))
    rows: list[dict] = []
    for quoted in np.broadcast_to(prices, shape).flat:
        try:
            rows.append(next(bonds).figures(quoted))
        except InputError as cause:
            raise TradeError(str(cause), len(rows)) from None
    names = [field.name for field in dataclasses.fields(BondFigures)]
    return BondFigures(*(np.reshape([row[name] for row in rows], shape)[()] for name in names))


def each_bond(
    model: LevyLiborModel | Fit, bond: Priceable, shape: tuple[int, ...], simulation: MonteCarlo
) -> Iterator["OneBond"]:
    trade, setting = trade_of(bond, model_of(model))
    if not is_bond(trade):
        raise InputError(f"This {type(bond).__name__} is no bond; give a Bond or a CallableBond.")
    terms = bond if isinstance(bond, Settlement) else Settlement()
    return (OneBond(model, one_trade(trade, shape, index), terms, setting, simulation) for index in np.ndindex(shape))


def is_bond(trade: Trade) -> bool:
    return len(trade.legs) == 1 and trade.legs[0].principal and not trade.legs[0].paid and not trade.payments


class _Dirty(NamedTuple):
    price: float
    stderr: float
    paths: int


class BondSpread(NamedTuple):
    value: float
    stderr: float
    dirty: _Dirty  # at that spread


class OneBond:
    """With a fit in the place of the model, its spread is the one at which its mark meets a price."""

    def __init__(
        self, model: LevyLiborModel | Fit, trade: Trade, terms: Settlement, setting: Setting, simulation: MonteCarlo
    ) -> None:
        self.model = model_of(model)
        self.model_or_fit = model
        self.trade = trade
        self.setting = setting
        self.simulation = altered(simulation, upper_bound=False)
        (placed,) = placed_legs(altered(trade, credit_spread=None), setting)
        self.quoted = QuotedBond(Pricer(self.model, DEFAULT_METHOD, self.simulation), placed, terms)

    def _claim(self, spread: float) -> Claim:
        return claim_in(altered(self.trade, credit_spread=np.array(spread)), (), self.setting)

    def _dirty(self, model: LevyLiborModel | Fit, claim: Claim, spread: float, simulation: MonteCarlo) -> _Dirty:
        valuation = Valuation(model, [claim], simulation=simulation)
        (found,) = valuation.estimates
        kept, unit = self.quoted.to_dirty_price(Pricer(model_of(model), DEFAULT_METHOD, simulation), spread)
        return _Dirty((float(found.price) - kept) / unit, float(found.stderr) / unit, valuation.simulated.paths)

    def _sample(self, number: int, paths: int) -> MonteCarlo:
        """One of the small runs that have so many paths between them."""
        whole = on_wide_periods(self.simulation)
        rule = dataclasses.replace(
            whole.rule, paths=max(pilot_paths(whole) // 4, min(pilot_paths(whole), _LEAST_SAMPLE))
        )
        key = jax.random.fold_in(key_of(whole), 3 + number)
        return altered(whole, paths=max(paths // _SAMPLES, 2), key=key, rule=rule, _draws_every_path=True)

    def clean_price(self) -> tuple[float, float]:
        """At the bond's own spread, with its standard error."""
        spread = self._own_spread()
        dirty = self._dirty(self.model_or_fit, self._claim(spread), spread, self.simulation)
        return dirty.price - self.quoted.accrued, dirty.stderr

    def _own_spread(self) -> float:
        return 0.0 if self.trade.credit_spread is None else float(self.trade.credit_spread)

    def spread_at(self, clean_price: float) -> BondSpread:
        """Find the spread by the secant method on the log of the price, which is nearly straight.

        A small run finds the slope, and comes near. The last step is not priced again, as it lies within the noise.
        """
        target = clean_price + self.quoted.accrued
        spread = self.quoted.bullet_spread(target)
        slope = self.quoted.bullet_slope(spread)
        small = self._sample(0, min(least_paths(self.simulation), _SAMPLES * _LEAST_SAMPLE))
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            spread, slope, _ = self._searched(self.model, small, target, spread, slope)
        spread, slope, dirty = self._searched(self.model_or_fit, self.simulation, target, spread, slope)
        return BondSpread(spread, dirty.stderr / target / -slope, dirty._replace(price=target))

    def _searched(
        self, model: LevyLiborModel | Fit, simulation: MonteCarlo, target: float, spread: float, slope: float
    ) -> tuple[float, float, _Dirty]:
        before = None
        for _ in range(_MOST_STEPS):
            if not abs(spread) <= _WIDEST_SPREAD:
                break
            dirty = self._dirty(model, self._claim(spread), spread, simulation)
            if before is not None:
                # A simulated price jumps a little as paths change their exercise.
                slope = min(math.log(dirty.price / before[1]) / (spread - before[0]), slope / 10)
            before = (spread, dirty.price)
            spread += math.log(target / dirty.price) / slope
            if abs(dirty.price - target) <= max(_PRICE_TOLERANCE, 10 * dirty.stderr):
                return spread, slope, dirty
        raise InputError(
            f"No spread within {_WIDEST_SPREAD:.0%} gives the clean price {target - self.quoted.accrued:g}; give it "
            "per unit of principal, such as 1.015."
        )

    def _duration_and_convexity(self, spread: float, paths: int) -> tuple[np.ndarray, np.ndarray]:
        """With their standard errors."""
        claim = self._claim(spread)
        models = [with_rates_moved(self.model, move, shift_follows=True) for move in (-_MOVE, 0.0, _MOVE)]
        runs = [self._sample(number, paths) for number in range(_SAMPLES)] if paths else [self.simulation]
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            down, level, up = np.array(
                [[self._dirty(model, claim, spread, run).price for run in runs] for model in models]
            )
        samples = np.array([(down - up) / (2 * _MOVE), (up + down - 2 * level) / _MOVE**2]) / level.mean()
        return samples.mean(1), samples.std(1) / math.sqrt(max(len(runs) - 1, 1))

    def figures(self, clean_price: float) -> dict[str, Any]:
        """The fields of `BondFigures`. With a price of NaN they are at the bond's own spread."""
        if is_quoted := not math.isnan(clean_price):
            spread = self.spread_at(clean_price)
        else:
            own = self._own_spread()
            spread = BondSpread(own, 0.0, self._dirty(self.model, self._claim(own), own, self.simulation))
        dirty, stderr, paths = spread.dirty
        risks, errors = self._duration_and_convexity(spread.value, paths)
        calls = [right for right in self.trade.rights if isinstance(right, Right) and not right.ours]
        yields = np.array(self.quoted.yields(dirty, calls))
        lower = yields if is_quoted or not stderr else np.array(self.quoted.yields(dirty + stderr, calls))
        calendar = self.setting.calendar
        return {
            "dirty": dirty,
            "clean": dirty - self.quoted.accrued,
            "accrued": self.quoted.accrued,
            "stderr": stderr,
            "oas": spread.value,
            "duration": risks[0],
            "convexity": risks[1],
            "oas_stderr": spread.stderr,
            "duration_stderr": errors[0],
            "convexity_stderr": errors[1],
            "yield_to_maturity": yields[0],
            "yield_to_worst": yields[1],
            "yield_stderr": np.max(yields - lower),
            "settlement": 0.0 if calendar is None else date_of(int(calendar.days(np.array(self.quoted.time)))),
        }

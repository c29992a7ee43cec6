"""A bond's clean price, its option-adjusted spread, and its effective duration and convexity."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np

from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.fourier.method import DEFAULT_METHOD
from levylibor_jax.engines.simulation.settings import MonteCarlo, on_same_paths
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.support.arrays import BP, Numbers, altered, finite, is_traced, require
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.legs import Priceable, Trade
from levylibor_jax.trades.periods import accruals_of
from levylibor_jax.trades.placed import PlacedLeg, placed_legs, unpaid_accruals
from levylibor_jax.trades.rates import Compounded
from levylibor_jax.trades.resolve import claim_in, trade_of
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.terms import one_trade
from levylibor_jax.valuation.cash_flows import Pricer, coupon_values
from levylibor_jax.valuation.estimating import DEFAULT_SIMULATION, simulated_claims
from levylibor_jax.valuation.routing import needs_simulation

_MOVE = 25 * BP
_WIDEST_SPREAD = 1.0
# The search for a spread stops within this much of the price, or a tenth of its standard error.
_PRICE_TOLERANCE = 1e-10
_MOST_STEPS = 30


@dataclasses.dataclass(frozen=True)
class BondFigures:
    """Each has the shape of the bond. Prices are per unit of the principal that is outstanding, for settlement today.

    Attributes:
        stderr: of the prices; 0 if nothing is simulated.
        oas: the spread over the discount curve, compounded continuously.
        duration: -(up - down) / (2 h dirty), where all zero rates move by h = 25 bp, and the spread and the normal vols
            stay. The exercise rule is fitted again each time, on the same random numbers.
        convexity: (up + down - 2 dirty) / (h^2 dirty).
    """

    dirty: np.ndarray
    clean: np.ndarray
    accrued: np.ndarray
    stderr: np.ndarray
    oas: np.ndarray
    duration: np.ndarray
    convexity: np.ndarray


def bond_figures(
    model: LevyLiborModel,
    bond: Priceable,
    *,
    clean_price: Numbers | None = None,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
) -> BondFigures:
    """Of a `Bond`, a `CallableBond`, or a `Trade` of one leg that repays its principal.

    With a `clean_price`, such as 1.015, they are taken at the spread that gives it, in place of the bond's own.
    """
    check_model(model)
    check_method(simulation, MonteCarlo)
    if is_traced((model, bond, clean_price)):
        raise InputError("bond_figures cannot run under jit, vmap or grad; use price.")
    prices = np.array(np.nan)
    if clean_price is not None:
        prices = np.asarray(finite("clean_price", clean_price))
        require("clean_price", prices, lambda x: x > 0, "it must be above 0")
    shape = np.broadcast_shapes(bond.shape, np.shape(prices))
    rows = []
    bonds = each_bond(model, bond, shape, simulation)
    for single, quoted in zip(bonds, np.broadcast_to(prices, shape).flat, strict=True):
        rows.append(single.figures(single.own_spread if math.isnan(quoted) else single.spread_at(quoted)))
    return BondFigures(*np.reshape(np.transpose(rows), (7, *shape)))


def each_bond(
    model: LevyLiborModel, bond: Priceable, shape: tuple[int, ...], simulation: MonteCarlo
) -> Iterator["OneBond"]:
    trade, setting = trade_of(bond, model)
    if not is_bond(trade):
        raise InputError(f"This {type(bond).__name__} is no bond; give a Bond or a CallableBond.")
    return (OneBond(model, one_trade(trade, shape, index), setting, simulation) for index in np.ndindex(shape))


def is_bond(trade: Trade) -> bool:
    return len(trade.legs) == 1 and trade.legs[0].principal and not trade.legs[0].paid and not trade.payments


class OneBond:
    def __init__(self, model: LevyLiborModel, trade: Trade, setting: Setting, simulation: MonteCarlo) -> None:
        self.model = model
        self.trade = trade
        self.setting = setting
        self.simulation = altered(simulation, upper_bound=False)
        self.own_spread = 0.0 if trade.credit_spread is None else float(trade.credit_spread)
        (placed,) = placed_legs(altered(trade, credit_spread=None), setting)
        current = int(np.argmax(placed.periods.unpaid[0]))
        self.outstanding = float(placed.notional[min(current, placed.notional.size - 1)])
        if not self.outstanding:
            raise InputError("Nothing of the bond is outstanding; remove it.")
        self.life = float(placed.periods.pay.max())
        self.accrued = _accrued(Pricer(model, DEFAULT_METHOD, self.simulation), placed) / self.outstanding

    def dirty(self, spread: float, move: float = 0.0) -> tuple[float, float]:
        """With its standard error."""
        claim = claim_in(altered(self.trade, credit_spread=np.array(spread)), (), self.setting)
        model = _moved(self.model, move)
        if not needs_simulation(claim, DEFAULT_METHOD):
            return float(Pricer(model, DEFAULT_METHOD, self.simulation).values(claim)) / self.outstanding, 0.0
        (found,), paths = simulated_claims(model, [claim], self.simulation)
        self.simulation = on_same_paths(self.simulation, paths)
        return float(found.price) / self.outstanding, float(found.stderr) / self.outstanding

    def spread_at(self, clean_price: float) -> float:
        """By the secant method on the log of the price, which is nearly straight."""
        target = clean_price + self.accrued
        spread = 0.0
        slope = -self.life
        price, stderr = self.dirty(spread)
        for _ in range(_MOST_STEPS):
            if abs(price - target) <= max(_PRICE_TOLERANCE, stderr / 10):
                return spread
            step = math.log(target / price) / slope
            spread += step
            if not abs(spread) <= _WIDEST_SPREAD:
                break
            before = price
            price, stderr = self.dirty(spread)
            # A simulated price jumps a little as paths change their exercise.
            slope = min(math.log(price / before) / step, slope / 10)
        raise InputError(
            f"No spread within {_WIDEST_SPREAD:.0%} gives the clean price {clean_price:g}; give it per unit of "
            "principal, such as 1.015."
        )

    def figures(self, spread: float) -> tuple[float, ...]:
        """Those of `BondFigures`."""
        dirty, stderr = self.dirty(spread)
        up, down = (self.dirty(spread, move)[0] for move in (_MOVE, -_MOVE))
        duration = (down - up) / (2 * _MOVE * dirty)
        convexity = (up + down - 2 * dirty) / (_MOVE**2 * dirty)
        return dirty, dirty - self.accrued, self.accrued, stderr, spread, duration, convexity


def _moved(model: LevyLiborModel, move: float) -> LevyLiborModel:
    """All zero rates rise by `move`. The shift falls with them, so that normal vols stay as they are."""
    if not move:
        return model
    known = jax.device_get(model)
    growth = np.exp(move * np.diff(known.tenor))
    forwards = ((1 + known.accruals * known.forwards) * growth - 1) / known.accruals
    changes = {
        "forwards": forwards,
        "spreads": known.spreads * growth,
        "discount": known.discount * np.exp(-move * known.tenor[0]),
        "shift": known.shift - np.min(forwards - known.forwards),
    }
    return altered(model, **jax.device_put(changes))


def _accrued(pricer: Pricer, placed: PlacedLeg) -> float:
    """An overnight rate has accrued at the fixings so far, and any other at the whole period's rate."""
    periods, rate = placed.periods, placed.leg.rate
    begun = periods._replace(end=np.minimum(periods.end, np.maximum(periods.start, 0.0)))
    begun = begun._replace(unpaid=periods.unpaid & (begun.end > begun.start))
    if not begun.unpaid.any():
        return 0.0
    begun = begun._replace(accrual=accruals_of(begun, placed.leg._day_count(placed.setting), placed.setting))
    if isinstance(rate, Compounded):
        placed = placed._replace(periods=begun, leg=altered(placed.leg, rate=altered(rate, lockout=0)))
    amounts = coupon_values(pricer, placed) / pricer.discounts(np.maximum(periods.pay[0], 0.0))
    elapsed = unpaid_accruals(placed._replace(periods=begun))[0]
    return float(amounts @ (elapsed / np.maximum(unpaid_accruals(placed)[0], 1e-12)))

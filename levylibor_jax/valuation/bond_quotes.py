"""A bond as its market quotes it: for settlement on a later day, less accrued interest, and as a yield."""

import functools

import numpy as np
import scipy
from jaxtyping import Float

from levylibor_jax.dates import calendars
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.exercises import redemptions
from levylibor_jax.trades.overnight import Compounded
from levylibor_jax.trades.placed import PlacedLeg, cut_to, repayments, unpaid_accruals
from levylibor_jax.trades.products.bonds import Settlement, usual_settlement_lag
from levylibor_jax.trades.rights import Right
from levylibor_jax.valuation.cash_flows import Pricer, coupon_values

ByPeriod = Float[np.ndarray, " period"]
# Of the log of a year's growth.
_YIELDS = (-50.0, 50.0)


class QuotedBond:
    """One bond, without its credit spread. `time` is that of the settlement, which is never before the issue."""

    def __init__(self, pricer: Pricer, placed: PlacedLeg, terms: Settlement) -> None:
        self.pricer = pricer
        self.placed = placed
        self.periods = periods = placed.periods
        self.pay = np.maximum(periods.pay[0], 0.0)
        self.time = 0.0
        goes_ex = self.pay
        if (calendar := placed.setting.calendar) is not None:
            after = functools.partial(calendars.add_business_days, calendar.index.calendar)
            lag = usual_settlement_lag(calendar.index) if terms.settlement_lag is None else terms.settlement_lag
            day = after(calendar.today, lag) if lag else calendar.today
            self.time = float(max(calendar.times(np.array(day)), periods.start[0, 0]))
            ex_days = [after(day, -terms.ex_coupon_days) for day in calendar.days(self.pay).tolist()]
            goes_ex = calendar.times(np.array(ex_days))
        elif terms.settlement_lag or terms.ex_coupon_days:
            raise InputError("settlement_lag and ex_coupon_days count business days; give the bond real dates.")
        # What the buyer gets.
        self.has_principal = periods.unpaid[0] & (self.pay > self.time + DATE_TOLERANCE)
        self.has_coupon = self.has_principal & (goes_ex > self.time + DATE_TOLERANCE)
        self.repayments = np.ravel(repayments(placed))
        self.outstanding = float(self.repayments @ self.has_principal)
        if not self.outstanding:
            raise InputError("Nothing of the bond is outstanding on the day of its settlement; remove it.")
        self.coupons = self._amounts(placed)

    def _amounts(self, placed: PlacedLeg) -> ByPeriod:
        return coupon_values(self.pricer, placed) / self.pricer.discounts(self.pay)

    def _accruals(self, since: float, until: float) -> ByPeriod:
        """The accrual of the part of each period that lies between two times."""
        return unpaid_accruals(cut_to(self.placed, since, until))[0]

    @functools.cached_property
    def accrued(self) -> float:
        """Per unit that is outstanding. It is negative while the bond is ex-coupon.

        An overnight rate has accrued at its rates so far, and any other at the whole period's rate.
        """
        placed, rate = self.placed, self.placed.leg.rate
        begun = cut_to(placed, -np.inf, self.time)
        earned = self.coupons * unpaid_accruals(begun)[0] / np.maximum(unpaid_accruals(placed)[0], 1e-12)
        if isinstance(rate, Compounded) and begun.periods.unpaid.any():
            earned = self._amounts(begun._replace(leg=altered(placed.leg, rate=altered(rate, lockout=0))))
        forgone = self.coupons * ~self.has_coupon
        return float((earned - forgone) @ self.has_principal) / self.outstanding

    def to_dirty_price(self, pricer: Pricer, spread: float) -> tuple[float, float]:
        """What the seller keeps of today's value; and today's value of a dirty price of 1."""
        kept = self.periods.unpaid[0] & ~self.has_coupon
        coupons = coupon_values(pricer, self.placed) @ (kept * np.exp(-spread * self.pay)) if kept.any() else 0.0
        times = np.append(self.pay, self.time)
        *discounts, discount = pricer.discounts(times) * np.exp(-spread * times)
        return coupons + (self.repayments * ~self.has_principal) @ discounts, discount * self.outstanding

    @functools.cached_property
    def _bullet_values(self) -> ByPeriod:
        """At the settlement, of the flows as if no right ended them."""
        *discounts, discount = self.pricer.discounts(np.append(self.pay, self.time))
        return self._flows * discounts / discount

    @property
    def _flows(self) -> ByPeriod:
        return self.coupons * self.has_coupon + self.repayments * self.has_principal

    def bullet_spread(self, dirty: float) -> float:
        return _rate_of_return(self._bullet_values, self.pay - self.time, dirty * self.outstanding)

    def bullet_slope(self, spread: float) -> float:
        """The derivative of the log of that price in the spread."""
        waits = self.pay - self.time
        return -np.average(waits, weights=self._bullet_values * np.exp(np.minimum(-spread * waits, 600.0)))

    def yields(self, dirty: float, calls: list[Right]) -> tuple[float, float]:
        """To maturity and to worst: by the bond's own day count, and compounded once a coupon period."""
        periods = self.periods
        lengths = (periods.end - periods.start)[0][periods.scheduled[0]]
        if periods.reference is not None:
            lengths = np.diff(periods.reference[0, : lengths.size, :2])[:, 0] / 365
        period = max(round(12 * (np.median(lengths[1:-1]) if lengths.size > 2 else lengths.max())), 1) / 12
        years = np.cumsum(self._accruals(self.time, np.inf))

        def yield_to(time: float, redeemed: float) -> float:
            paid = np.append(self._flows * (periods.end[0] <= time + DATE_TOLERANCE), redeemed)
            times = np.append(years, self._accruals(self.time, time).sum())
            return np.expm1(period * _rate_of_return(paid, times, dirty * self.outstanding)) / period

        to_maturity = yield_to(np.inf, 0.0)
        ends = [redemption for call in calls for redemption in zip(*redemptions(self.placed, call), strict=True)]
        to_calls = [yield_to(*redemption) for redemption in ends if redemption[0] > self.time + DATE_TOLERANCE]
        return to_maturity, min([to_maturity, *to_calls])


def _rate_of_return(amounts: np.ndarray, times: np.ndarray, price: float) -> float:
    """Compounded continuously. Past all sense, it is held at the end of its range."""

    def excess(rate: float) -> float:
        return np.sum(amounts * np.exp(np.minimum(-rate * times, 600.0))) - price

    lowest, highest = _YIELDS
    if excess(lowest) <= 0 or excess(highest) >= 0:
        return lowest if excess(lowest) <= 0 else highest
    return scipy.optimize.brentq(excess, lowest, highest, xtol=1e-15, maxiter=500)

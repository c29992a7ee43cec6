"""Caplets, caps, floors, collars, and digital caplets."""

from typing import ClassVar

from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.european import index_rate
from levylibor_jax.trades.legs import Leg, Trade
from levylibor_jax.trades.overnight import Compounded
from levylibor_jax.trades.payoffs import Optionlet
from levylibor_jax.trades.products.product import Floating, Scheduled, rate_field, spread_field
from levylibor_jax.trades.rates import IndexRate
from levylibor_jax.trades.schedules import CapletPeriod, CapSchedule, Schedule
from levylibor_jax.trades.setting import Setting, check_index, grid_index_of
from levylibor_jax.trades.term_rates import Term
from levylibor_jax.trades.terms import Times, day_count_field, numbers_field, times_field


class _OnPeriods(Floating):
    """Options on the floating rate of each period."""

    spread: Numbers = spread_field()
    backward: bool | None = flag_field("backward", default=None, kw_only=True)
    rate: IndexRate | None = rate_field()
    day_count: str | None = day_count_field()
    _sign: ClassVar[float]
    _digital: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.rate is not None and self.backward not in (None, isinstance(self.rate, Compounded)):
            raise InputError(f"backward is {self.backward}, but the rate is {type(self.rate).__name__}; leave it out.")

    def _rate(self, setting: Setting) -> IndexRate:
        if self.rate is not None or self.backward is None:
            return self.rate or index_rate(setting)
        return Compounded() if self.backward else Term()

    def _options(self, setting: Setting, schedule: Schedule, strike: Numbers, sold_floor: Numbers = None) -> Trade:
        index = setting.market.index or (self.period is not None and grid_index_of(setting.market))
        if setting.calendar is None and self.period is not None and index:
            check_index(setting, index, self.period)
        terms = {"spread": self.spread, "steps": self.strike_steps, "sold_floor": sold_floor, "digital": self._digital}
        rate = Optionlet(self._rate(setting), strike, self._sign, **terms)
        return Trade([Leg(schedule, rate, notionals=self.notionals, day_count=self.day_count)])


class _PeriodOption(_OnPeriods):
    expiry: Times = times_field("expiry")
    strike: Numbers = numbers_field("strike")
    end: Times = times_field("end", default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.end is not None and self.period is not None:
            raise InputError("A caplet has both an end and a period; give one of them.")

    def _trade(self, setting: Setting) -> Trade:
        return self._options(setting, CapletPeriod(self.expiry, self.end, self.period), self.strike)


class Caplet(_PeriodOption):
    """Pays accrual * max(L - strike, 0) at the `end` of the period that starts at `expiry`; by default one period on.

    L is fixed at the start, or with `backward=True` compounded over the period, as an overnight index is.
    docs/trades.md lists the further terms.
    """

    _sign: ClassVar[float] = 1.0


class Floorlet(_PeriodOption):
    """Pays accrual * max(strike - L, 0); otherwise as `Caplet`."""

    _sign: ClassVar[float] = -1.0


class DigitalCaplet(Caplet):
    """Pays the accrual at the end of the period if the rate is above `strike`; otherwise as `Caplet`."""

    _digital: ClassVar[bool] = True


class DigitalFloorlet(Floorlet):
    """Pays the accrual at the end of the period if the rate is below `strike`; otherwise as `Caplet`."""

    _digital: ClassVar[bool] = True


class _CapOrFloor(_OnPeriods, Scheduled):
    maturity: Times = times_field("maturity")
    strike: Numbers = numbers_field("strike")
    start: Times = times_field("start", default=None, kw_only=True)

    def _schedule(self, setting: Setting) -> Schedule:
        rate = self._rate(setting)
        kind = CapSchedule if self.start is None and isinstance(rate, Term) and not rate.in_arrears else Schedule
        return kind(self.start, self.maturity, self.period, **self._rolling())

    def _trade(self, setting: Setting) -> Trade:
        return self._options(setting, self._schedule(setting), self.strike)


class Cap(_CapOrFloor):
    """The caplets on every period from `start` to `maturity`, counted back from there.

    By default a cap starts at spot, or at the first tenor date. If its first rate is then known already it
    is left out; state a `start` to keep it. A backward-looking cap keeps it. docs/trades.md lists the further terms.
    """

    _sign: ClassVar[float] = 1.0


class Floor(_CapOrFloor):
    """The floorlets on every period from `start` to `maturity`; otherwise as `Cap`."""

    _sign: ClassVar[float] = -1.0


class Collar(_CapOrFloor):
    """A cap at `strike` that is bought, and a floor at `floor_strike` that is sold; otherwise as `Cap`."""

    floor_strike: Numbers = numbers_field("floor_strike")
    _sign: ClassVar[float] = 1.0

    def _trade(self, setting: Setting) -> Trade:
        return self._options(setting, self._schedule(setting), self.strike, self.floor_strike)

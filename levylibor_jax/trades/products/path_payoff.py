"""Payoffs that depend on the path."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from levylibor_jax.claims.scripts import Paths
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.european import index_rate
from levylibor_jax.trades.legs import Leg, OnIndex, Trade
from levylibor_jax.trades.payoffs import PeriodRates, Scripted
from levylibor_jax.trades.rates import IndexRate, SwapRate
from levylibor_jax.trades.schedules import Schedule, WholeGrid
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.terms import Times, day_count_field


class PathPayoff(OnIndex):
    """Any jittable payoff of one path. Each amount must be known when it is paid.

    With a `schedule`, `cash_flows` takes the `PeriodRates` of its periods, past fixings included, and returns an amount
    for each payment date. Without one it takes the model's `Paths`, and returns amounts with a last axis over the n + 1
    tenor dates or over the ends of the n periods.

    Args:
        continuous: allows derivatives. That is right only if no amount jumps as the rates move, as a digital's does.
        rate: that each period reads; by default the index's. A `SwapRate` lists all its past fixings as `observed`.
        day_count: of the accruals; by default the index's.
    """

    cash_flows: Callable[[Paths], Array] | Callable[[PeriodRates], Array] = eqx.field(static=True)
    continuous: bool = flag_field("continuous", default=False)
    schedule: Schedule | None = eqx.field(default=None, kw_only=True)
    rate: IndexRate | SwapRate | None = eqx.field(default=None, kw_only=True)
    day_count: str | None = day_count_field()
    _knows_its_shape: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not isinstance(self.schedule, Schedule | None) or not isinstance(self.rate, IndexRate | SwapRate | None):
            raise InputError("A PathPayoff takes a Schedule, and a rate that is Term, Compounded or a SwapRate.")
        if self.schedule is None and (self.rate or self.day_count or self.index or self.fixings.rates):
            raise InputError("A PathPayoff with a rate, a day count, an index or fixings needs a schedule; give one.")

    @property
    def _floating_period(self) -> Times:
        return None if self.schedule is None else self.schedule.period

    def _setting(self, market: TermStructure) -> Setting:
        """With no schedule a path knows the tenor dates alone, so labels and dates are plain times."""
        if self.schedule is None:
            return Setting(market, market.valuation_date or self.valuation_date, None)
        return super()._setting(market)

    def _trade(self, setting: Setting) -> Trade:
        if self.schedule is None:
            return Trade([Leg(WholeGrid(), Scripted(self.cash_flows, self.continuous))])
        script = Scripted(self.cash_flows, self.continuous, self.rate or index_rate(setting))
        return Trade([Leg(self.schedule, script, day_count=self.day_count)])

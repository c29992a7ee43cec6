"""What the named products share. Every numeric field broadcasts as an array."""

from typing import Any

import equinox as eqx

from levylibor_jax.dates.calendars import STUBS
from levylibor_jax.runtime.values import on_host
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.legs import OnIndex, Payment, check_notionals
from levylibor_jax.trades.rates import IndexRate
from levylibor_jax.trades.schedules import RollOn, as_roll_on, check_stub
from levylibor_jax.trades.terms import Times, by_period_field, length_field, numbers_field, times_field


def _checked_rate(rate: IndexRate | None) -> IndexRate | None:
    if not isinstance(rate, IndexRate | None):
        raise InputError(f"rate is {rate!r:.60}; give Term(...) or Compounded(...), or leave it out for the index's.")
    return rate


def rate_field() -> Any:
    return eqx.field(converter=_checked_rate, default=None, kw_only=True)


def spread_field() -> Any:
    return numbers_field("spread", default=None, kw_only=True)


class WithPremium(OnIndex):
    premium: Numbers = numbers_field("premium", default=None, kw_only=True)
    premium_date: Times = times_field("premium_date", default=None, kw_only=True)

    def __check_init__(self) -> None:
        if (self.premium is None) != (self.premium_date is None):
            raise InputError("A premium and a premium_date go together; give both, or neither.")

    def _premiums(self) -> tuple[Payment, ...]:
        return () if self.premium is None else (Payment(self.premium_date, -on_host(self.premium)),)


class Product(WithPremium):
    """Times are years from today, labels or dates. With an index, labels and dates follow its conventions.

    Args:
        period: of the floating rate; by default the index's, or else the grid's.
        spread: added to the floating rate.
        notionals: one for each period (of a swap, each fixed period), along the last axis. NaN fills a short row.
        strike_steps: added to the strike, period by period, in the same way.
        stub: "short front", "long front", "short back" or "long back".
        roll_on: a date to count periods from, "IMM", or a list of the dates on which they end.
        index: a name or an `Index`, in place of the model's. It holds the calendar, lags and day counts.
        fixings: past rates, as a dict by date; or, for several indices or tenors, a dict of those by their names.
        premium: per unit of notional, paid by the buyer on `premium_date`. A negative one is received.
        valuation_date: today, if the model does not know it.
    """

    notionals: Numbers = by_period_field("notionals")
    strike_steps: Numbers = by_period_field("strike_steps")
    stub: str = eqx.field(static=True, default=STUBS[0], kw_only=True)

    def __check_init__(self) -> None:
        check_stub(self.stub)
        check_notionals(self.notionals)


class Floating(Product):
    """A product whose rate fixes period by period."""

    period: Times = length_field("period", default=None, kw_only=True)

    @property
    def _floating_period(self) -> Times:
        return self.period


class Scheduled(Product):
    """A product with a schedule of many periods."""

    roll_on: RollOn = eqx.field(static=True, converter=as_roll_on, default=None, kw_only=True)

    def _rolling(self) -> dict[str, Times]:
        """How its schedules are counted."""
        return {"stub": self.stub, "roll_on": self.roll_on}

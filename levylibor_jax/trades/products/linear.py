"""The linear trades that hedge a book, beside swaps: basis swaps, zero-coupon swaps, FRAs and futures."""

import equinox as eqx

from levylibor_jax.dates.indices import Index, as_index, check_currency
from levylibor_jax.dates.labels import to_years
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.european import index_rate
from levylibor_jax.trades.legs import Leg, OnIndex, Trade
from levylibor_jax.trades.overnight import Compounded
from levylibor_jax.trades.payoffs import Margined, PaidAtStart
from levylibor_jax.trades.products.product import Scheduled, WithPremium
from levylibor_jax.trades.rates import Accreting
from levylibor_jax.trades.schedules import CapletPeriod, SwapSchedule, WholeLife
from levylibor_jax.trades.setting import Setting, setting_for
from levylibor_jax.trades.term_rates import Term
from levylibor_jax.trades.terms import (
    Dates,
    Times,
    day_count_field,
    length_field,
    moments_in,
    numbers_field,
    times_field,
)


class BasisSwap(Scheduled):
    """Pays one index and receives another, from `start`, or spot, to `end`, or for a `tenor`.

    Each leg has its own index's conventions. An overnight leg is paid with the other leg, if that is on a term rate.

    Args:
        pay: a name or an `Index`, as `receive` is.
        pay_spread: added to the rate that is paid, as `receive_spread` is to the other.
        period: of both legs. An index with a shorter tenor then resets within it.
        resets: "compounded", the default, or "averaged".

    docs/trades.md lists the further terms. `notionals` are by the periods of the leg that pays less often.
    """

    end: Times = times_field("end", default=None)
    pay: Index = eqx.field(static=True, converter=as_index, default=None)
    receive: Index = eqx.field(static=True, converter=as_index, default=None)
    pay_spread: Numbers = numbers_field("pay_spread", default=None, kw_only=True)
    receive_spread: Numbers = numbers_field("receive_spread", default=None, kw_only=True)
    start: Times = times_field("start", default=None, kw_only=True)
    tenor: Times = length_field("tenor", default=None, kw_only=True)
    period: Times = length_field("period", default=None, kw_only=True)
    resets: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.pay is None or self.receive is None or (self.end is None) == (self.tenor is None):
            raise InputError("A BasisSwap takes an index to pay, one to receive, and either an end or a tenor.")
        if self.strike_steps is not None or self.index is not None:
            raise InputError("A BasisSwap has no strike_steps, and no index but `pay` and `receive`; leave them out.")
        check_currency(self.pay, self.receive)

    def _setting(self, market: TermStructure) -> Setting:
        return setting_for(market, [], None, market.index or self.pay, self.fixings, self.valuation_date)

    def _trade(self, setting: Setting) -> Trade:
        term_rates = [index for index in (self.pay, self.receive) if not index.overnight] or [self.pay]
        slowest = max(term_rates, key=lambda index: to_years("period", index.period))

        def leg(index: Index, spread: Numbers, paid: bool) -> Leg:
            period = (slowest if index.overnight else index).period if self.period is None else self.period
            schedule = SwapSchedule(self.start, self.end, period, length=self.tenor, **self._rolling())
            rate = Compounded(averaged=self.resets == "averaged") if index.overnight else Term(resets=self.resets)
            notionals = self.notionals if index is slowest else None
            return Leg(schedule, rate, paid=paid, spread=spread, notionals=notionals, index=index)

        return Trade([leg(self.pay, self.pay_spread, True), leg(self.receive, self.receive_spread, False)])


class ZeroCouponSwap(WithPremium):
    """At its `end` it pays (or receives) (1 + strike)^years - 1, against the index compounded over the same time.

    Args:
        fixed_day_count: of those years; by default that of the index's fixed leg.

    `start`, `tenor` and `payer` are as in `Swap`.
    """

    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=None)
    payer: bool = flag_field("payer", default=True, kw_only=True)
    start: Times = times_field("start", default=None, kw_only=True)
    tenor: Times = length_field("tenor", default=None, kw_only=True)
    fixed_day_count: str | None = day_count_field()

    def __check_init__(self) -> None:
        if self.strike is None or (self.end is None) == (self.tenor is None):
            raise InputError("A ZeroCouponSwap takes a strike, and either an end or a tenor.")

    def _setting(self, market: TermStructure) -> Setting:
        lengths = self.tenor.values if self.start is None and isinstance(self.tenor, Dates) else ()
        return self._setting_with(market, [*moments_in(self), *lengths])

    def _trade(self, setting: Setting) -> Trade:
        schedule = WholeLife(self.start, self.end, length=self.tenor)
        fixed = Leg(schedule, Accreting(self.strike), paid=self.payer, day_count=self.fixed_day_count)
        return Trade([fixed, Leg(schedule, index_rate(setting), paid=not self.payer)])


class FRA(WithPremium):
    """Pays accrual (L - strike) / (1 + accrual L) at `start`, where L is the term rate from then to `end`.

    Args:
        end: by default one period of the index on. A 3x9 is `FRA("3M", "9M", strike)`.
        payer: false to sell it, and so receive the fixed rate.
    """

    start: Times = times_field("start")
    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=0.0)
    payer: bool = flag_field("payer", default=True, kw_only=True)

    def _trade(self, setting: Setting) -> Trade:
        if setting.index is not None and setting.index.overnight:
            raise InputError(f"A FRA is on a term rate, and {setting.index.name} is not; give a Swap of one period.")
        return Trade([Leg(CapletPeriod(self.start, self.end), PaidAtStart(Term(), self.strike), paid=not self.payer)])


class Future(OnIndex):
    """A futures contract on the index from `start` to `end`, bought at the price 100 (1 - strike).

    Its price is the margin since then: strike less the futures rate, times its whole months over 12. That rate, which
    `forward_rate` gives, is the forward plus the model's convexity. A term rate's contract ends when its period starts.

    Args:
        end: by default one period of the index on.
        averaged: it is on the mean of an overnight rate, as contracts of one month are, and not on its compounded rate.
    """

    start: Times = times_field("start")
    end: Times = times_field("end", default=None)
    strike: Numbers = numbers_field("strike", default=0.0)
    averaged: bool = flag_field("averaged", default=False, kw_only=True)

    def _trade(self, setting: Setting) -> Trade:
        if self.averaged and setting.index is not None and not setting.index.overnight:
            raise InputError(
                f"Only an overnight rate is averaged, and {setting.index.name} is not one; leave that out."
            )
        rate = Compounded(averaged=True) if self.averaged else index_rate(setting)
        period = CapletPeriod(self.start, self.end, roll="unadjusted" if self.averaged else None)
        return Trade([Leg(period, Margined(rate, self.strike), paid=True)])

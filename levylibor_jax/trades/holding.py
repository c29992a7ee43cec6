"""Trades that are held from one day to a later one, and what happens to them in between."""

import dataclasses
import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.decisions import by_option, in_the_money, with_decisions, with_swaps_entered
from levylibor_jax.dates.calendars import day_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError, TradeError, refuse_trades
from levylibor_jax.trades.legs import Priceable, Trade
from levylibor_jax.trades.observed_rates import IN_TWO_STEPS
from levylibor_jax.trades.placed import live_legs
from levylibor_jax.trades.resolve import claim_in, claim_of, trade_of
from levylibor_jax.trades.rights import SETTLEMENTS, European
from levylibor_jax.trades.setting import Setting

ByTrade = Bool[np.ndarray, "*trade"]

UNDECIDED = (
    "it could be exercised between the two days, and their curves disagree on whether it was; "
    f"say so in a column 'exercised' (in Python, exercised=True or False), or {IN_TWO_STEPS}"
)


class HeldTrade(NamedTuple):
    """An array of trades, as they stood on the first day. Their labels count from that day."""

    trade: Trade
    setting: Setting
    claim: Claim
    # Of swaptions that have expired by the second day: for each of their options, whether it was exercised.
    expired: ByTrade | None = None
    entered: Bool[np.ndarray, "*trade option"] | None = None
    # Of callables: for each trade, on which of its live dates it was exercised (1), or was not (-1).
    decisions: tuple[np.ndarray, ...] = ()

    def on(self, market: TermStructure) -> Claim:
        """On the market's own day, with what has been paid since the first."""
        claim = claim_in(self.trade, self.claim.shape, self._setting_on(market))
        if self.expired is not None and self.entered is not None and self.expired.any():
            return with_swaps_entered(claim, self.expired, self.entered & (not self.settles_in_cash))
        return with_decisions(claim, self.decisions) if any(decided.any() for decided in self.decisions) else claim

    def paid(self, market: TermStructure) -> Claim | None:
        """What its legs and payments have paid since the first day, if anything."""
        if not self._has_aged(market):
            return None
        setting = self._setting_on(market, paid_only=True)
        enters = any(isinstance(right, European) or right.enters for right in self.trade.rights)
        trade = altered(self.trade, rights=(), legs=() if enters else self.trade.legs)
        legs = live_legs(trade, setting)
        if not trade.payments and not any(np.any(leg.periods.unpaid & (leg.periods.pay <= 0)) for leg in legs):
            return None
        return claim_in(trade, self.claim.shape, setting)

    def _has_aged(self, market: TermStructure) -> bool:
        return market.valuation_date != self.setting.market.valuation_date

    def _setting_on(self, market: TermStructure, paid_only: bool = False) -> Setting:
        if not self._has_aged(market):
            return dataclasses.replace(self.setting, market=market)
        if (calendar := self.setting.calendar) is None:
            raise InputError(
                "A trade is in years from today, so it would be another trade on the second day; give it dates."
            )
        assert isinstance(market.valuation_date, datetime.date)
        today = day_of(market.valuation_date)
        later = dataclasses.replace(calendar, today=today, days_held=today - calendar.today, paid_only=paid_only)
        return Setting(market, market.valuation_date, later, first=self.setting)

    @property
    def _european(self) -> European | None:
        return next((right for right in self.trade.rights if isinstance(right, European)), None)

    @property
    def settles_in_cash(self) -> bool:
        return self.claim.settlement not in (None, SETTLEMENTS[0])

    @property
    def is_settled(self) -> ByTrade:
        """Whether it is a swaption that has been exercised for cash."""
        if self.expired is None or self.entered is None:
            return np.zeros(self.claim.shape, bool)
        return self.expired & self.entered.any(-1) & self.settles_in_cash

    def with_expiries_until(self, market: TermStructure, years: float) -> "HeldTrade":
        """What became of a swaption that expires before the market's day: as it says, or else as both days' curves do.

        One that expires on the first day needs that day's alone.
        """
        if (right := self._european) is None or not years:
            return self
        (first,), (second,) = self.claim.options, self.on(market).options
        expiry = by_option(first, first.swaps.expiry[first.which])[..., 0]
        expired = expiry < years + (-DATE_TOLERANCE if right.exercised is None else DATE_TOLERANCE)
        if right.exercised:
            refuse_trades(~expired, "it is said to be exercised, but has yet to expire; correct that")
        if not expired.any():
            return self
        entered, later = (in_the_money(*terms) for terms in ((self.setting.market, first), (market, second)))
        between = expired & (expiry > DATE_TOLERANCE)
        if right.exercised is None:
            refuse_trades(between & np.any(entered != later, -1), UNDECIDED)
        else:
            sides = [right.exercised == side for side in ("payer", "receiver")]
            entered = np.broadcast_to(sides if right.either_side else bool(right.exercised), entered.shape)
        if self.settles_in_cash:
            mend = f"it was settled in cash between the two days, at a rate that neither gives; {IN_TWO_STEPS}"
            refuse_trades(between & entered.any(-1) & (expiry < years - DATE_TOLERANCE), mend)
            expired = expired & ~(between & entered.any(-1))
        return self._replace(expired=expired, entered=entered)

    def dates_until(self, years: float) -> list[int]:
        """For each callable, how many of its live dates lie before the second day."""
        return [
            int(np.sum(right.swaps.needed & (right.swaps.expiry < years - DATE_TOLERANCE)))
            for right in self.claim.rights
        ]

    def with_exercises_until(self, years: float, chances: Float[np.ndarray, "trade date"]) -> "HeldTrade":
        """As a callable says; or else for a date on the first day, as that day's `chances` of exercise do."""
        if not self.claim.rights or not years:
            return self
        said = self.trade.rights[0].exercised
        decisions = []
        for trade, (right, chance) in enumerate(zip(self.claim.rights, chances, strict=True)):
            times = right.swaps.expiry[right.swaps.needed]
            passed = times < years + DATE_TOLERANCE
            if said and (passed.sum() != 1 or right.opposed is not None):
                cause = "it is said to be exercised, but that needs one right, with just one date by the second day"
                raise TradeError(f"{cause}; correct it, or {IN_TWO_STEPS}.", trade)
            if said is not None:
                decisions.append(np.where(passed, 1 if said else -1, 0))
            else:
                today = (times <= DATE_TOLERANCE) & (right.opposed is None)
                decisions.append(today * np.where(chance[0] > 0.5, 1, -1))
        return self._replace(decisions=tuple(decisions))


def held_trade(product: Priceable, market: TermStructure, until: datetime.date | None) -> HeldTrade:
    return HeldTrade(*trade_of(product, market, until), claim_of(product, market, until))

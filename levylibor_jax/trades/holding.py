"""Trades that are held from one day to a later one, and what happens to them in between."""

import dataclasses
import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.swap_blocks import quoting_terms
from levylibor_jax.dates.calendars import day_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure, rates_only
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.legs import Priceable, Trade
from levylibor_jax.trades.payoffs import InRange, Optionlet, Scripted
from levylibor_jax.trades.placed import placed_legs
from levylibor_jax.trades.rates import SwapRate
from levylibor_jax.trades.resolve import claim_in, trade_of
from levylibor_jax.trades.rights import SETTLEMENTS, European, Right
from levylibor_jax.trades.setting import Setting

ByTrade = Bool[np.ndarray, "*trade"]


class HeldTrade(NamedTuple):
    """An array of trades, as they stood on the first day. Their labels count from that day."""

    trade: Trade
    setting: Setting
    claim: Claim

    def on(self, market: TermStructure) -> Claim:
        """On the market's own day, with what has been paid since the first."""
        claim = claim_in(self.trade, self.claim.shape, self._setting_on(market))
        return self._as_decided(claim) if self._has_aged(market) and self.expires_at_once.any() else claim

    def paid(self, market: TermStructure) -> Claim | None:
        """What its legs and payments have paid since the first day, if anything."""
        if not self._has_aged(market):
            return None
        setting = self._setting_on(market, paid_only=True)
        enters = any(isinstance(right, European) or right.enters for right in self.trade.rights)
        trade = altered(self.trade, rights=(), legs=() if enters else self.trade.legs)
        legs = placed_legs(trade, setting) if trade.legs else []
        if not trade.payments and not any(np.any(own.periods.unpaid & (own.periods.pay <= 0)) for own in legs):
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
        return Setting(market, market.valuation_date, later)

    @property
    def _european(self) -> European | None:
        return next((right for right in self.trade.rights if isinstance(right, European)), None)

    @property
    def expires_at_once(self) -> ByTrade:
        """Whether it is a swaption that expires on the first day, whose curves then say if it is exercised."""
        if self._european is None:
            return np.zeros(self.claim.shape, bool)
        (options,) = self.claim.options
        now = np.broadcast_to(options.swaps.expiry[options.which] <= DATE_TOLERANCE, options.shape)
        return now[..., 0] if options.strip else now

    @property
    def settles_in_cash(self) -> bool:
        return self._european is not None and self._european.settlement != SETTLEMENTS[0]

    def _as_decided(self, later: Claim) -> Claim:
        """A swap that has been entered is the option less the opposite one."""
        (first,), (options,) = self.claim.options, later.options
        rate = np.asarray(quoting_terms(rates_only(self.setting.market), first.swaps)[1])
        entered = (first.sign * (rate[first.which] - np.asarray(first.strike)) > 0) & (not self.settles_in_cash)
        columns = np.broadcast_arrays(options.which, options.strike, options.sign, options.weight, entered)
        which, strike, sign, weight, entered = (x if options.strip else x[..., None] for x in columns)
        decided = self.expires_at_once[..., None]
        pairs = {
            "which": (which, which),
            "strike": (strike, strike),
            "sign": (sign, -sign),
            "weight": (weight * (entered | ~decided), -weight * (entered & decided)),
        }
        both = altered(options, strip=True, **{name: np.concatenate(pair, -1) for name, pair in pairs.items()})
        return dataclasses.replace(later, options=(both,))

    def rests_on_later_curves(self, years: float) -> ByTrade:
        """Whether within `years` it has an exercise date, or reads a rate that is not among the fixings."""

        def within(times: np.ndarray) -> np.ndarray:
            return (times > -DATE_TOLERANCE) & (times < years - DATE_TOLERANCE)

        shape = self.claim.shape
        found = np.zeros(shape, bool)
        if any(isinstance(right, Right) for right in self.trade.rights):
            found |= np.reshape(
                [np.any(within(own.swaps.expiry) & own.swaps.needed) for own in self.claim.rights], shape
            )
        if self._european is not None:
            (options,) = self.claim.options
            expires = np.broadcast_to(within(options.swaps.expiry)[options.which], options.shape)
            return (expires[..., 0] if options.strip else expires) & ~self.expires_at_once
        for placed in placed_legs(self.trade, self.setting):
            paid = placed.leg.rate
            rate = paid.rate if isinstance(paid, Optionlet | Scripted) else paid
            periods = placed.periods
            if isinstance(rate, InRange):
                found |= placed.by_trade(np.any(periods.unpaid & (periods.start < years) & (periods.end > 0), -1))
            elif isinstance(rate, SwapRate):
                fixing = rate._fixing_times(periods, self.setting)
                unpaid, fixing = placed.by_trade((periods.unpaid, fixing))
                given = 0 if rate.observed is None else np.sum(~np.isnan(rate.observed), -1)
                found |= np.sum(unpaid & (fixing < years - DATE_TOLERANCE), -1) > given
        return found


def held_trade(product: Priceable, market: TermStructure, claim: Claim) -> HeldTrade:
    return HeldTrade(*trade_of(product, market), claim)

"""Quoted premiums, as normal vols."""

import dataclasses

import numpy as np

from levylibor_jax.market.basket import Basket, normal_vols, strips_of
from levylibor_jax.market.quote_types import PREMIUMS
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.model.between import growth_of
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.errors import InputError

_growth_of = program()(growth_of)


def premiums_as_vols(market: TermStructure, quotes: Quotes, basket: Basket, rows: np.ndarray) -> Quotes:
    """The basket holds the quotes `rows`. A premium with no time value gives NaN."""
    priced = np.isin(quotes.vol_type, PREMIUMS)
    if not priced.any():
        return quotes
    forward, put, straddle = (np.char.find(quotes.vol_type[rows], word) >= 0 for word in ("forward", "put", "straddle"))
    if (forward & (quotes.kind[rows] == "cap")).any():
        raise InputError(
            "A cap has no one expiry at which a forward premium is paid; give premiums that are paid today."
        )
    time_values = np.zeros(rows.size)
    for family in basket.families:
        own, start = family.rows, family.swaps.start.time
        rate, _, weight, _, strike = strips_of(basket, family)
        calls, puts = (np.sum(weight * np.maximum(sign * (rate - strike[:, None]), 0), -1) for sign in (1, -1))
        discount = np.asarray(_growth_of(rates_only(market), start, start, start).discount)[family.which[:, 0]]
        premium = quotes.vol[rows[own]] * np.where(forward[own], discount, 1.0)
        time_values[own] = np.where(
            straddle[own], (premium - calls - puts) / 2, premium - np.where(put[own], puts, calls)
        )
    vols = np.full(len(quotes), np.nan)
    vols[rows] = np.where(time_values > 0, normal_vols(basket, np.nan_to_num(time_values)), np.nan)
    return dataclasses.replace(
        quotes, vol=np.where(priced, vols, quotes.vol), vol_type=np.where(priced, "normal", quotes.vol_type)
    )

"""What a fit's quotes cover, and which trades rest on something beyond that."""

import dataclasses
from typing import Any

import numpy as np

from levylibor_jax.claims.options import Options
from levylibor_jax.engines.analytic.quoting import as_strips
from levylibor_jax.market.quotes import CORRELATION, SPREAD_OPTION
from levylibor_jax.market.screening import Screened
from levylibor_jax.model.term_structure import TermStructure

# How far past the quotes a trade may lie: a factor on the expiry, and on the strike's distance from the money.
_LATER, _EARLIER, _FARTHER = 1.25, 3.0, 1.5
_NEAR_THE_MONEY = 0.005
NO_CORRELATION = "the correlation between rates, which no quote fixed: the model was fitted to caps alone"


@dataclasses.dataclass(frozen=True)
class Coverage:
    """For each quoted expiry, the lowest and highest strike less the forward."""

    expiries: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    first_expiry: float
    swaptions: float  # how many were fitted, with other quotes that fix a correlation


def coverage_of(screened: Screened) -> Coverage:
    terms = screened.terms
    used = screened.used & np.isfinite(screened.terms.normal_vol)
    expiries, which = np.unique(terms.last_time[used].round(4), return_inverse=True)
    offsets = [(terms.strike - terms.forward)[used][which == each] for each in range(expiries.size)]
    first: Any = min(family.swaps.vol_time[family.swaps.vol_time > 0].min() for family in screened.basket.families)
    swaptions: Any = np.sum(
        np.isin(screened.quotes.kind[screened.rows][screened.used], ("swaption", SPREAD_OPTION, CORRELATION))
    )
    return Coverage(
        expiries, np.array([x.min() for x in offsets]), np.array([x.max() for x in offsets]), first, swaptions
    )


def beyond_the_quotes(coverage: Coverage, market: TermStructure, options: Options) -> dict[str, np.ndarray]:
    """For each thing that no quote fixed, the trades that rest on it."""
    rate, strike, root_time, weight, _ = as_strips(market, options)
    time = root_time**2
    size = np.abs(weight) * (root_time > 0)
    last = np.max(np.where(size > 0, time, 0.0), -1)
    offset = np.sum(size * (strike - rate) * (options.sign != 0), -1) / np.maximum(np.sum(size, -1), 1e-300)
    low, high = (_FARTHER * np.interp(last, coverage.expiries, edge) for edge in (coverage.lowest, coverage.highest))
    leg = options.swaps.floating
    several_rates = (np.max(leg.end, -1) - leg.start[:, 0] > 1.5 * np.median(np.diff(market.tenor)))[options.which]
    several_rates = np.any(several_rates, -1) if options.strip else several_rates
    live = last > 0
    return {
        NO_CORRELATION: live & several_rates & (coverage.swaptions == 0),
        "an expiry far outside those of the quotes": live
        & ((last > _LATER * coverage.expiries[-1]) | (last < coverage.first_expiry / _EARLIER)),
        "a strike far outside those of the quotes": live
        & ((offset < np.minimum(low, 0) - _NEAR_THE_MONEY) | (offset > np.maximum(high, 0) + _NEAR_THE_MONEY)),
    }

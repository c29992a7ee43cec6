"""The cubes and the cap surfaces that marks are measured on, and their quotes as trades."""

import dataclasses
import functools
import warnings

import numpy as np

import levylibor_jax as ll
from benchmarks.cases import EXAMPLES, snapshots
from levylibor_jax.market.placement import product_of
from levylibor_jax.support.arrays import altered

_DATE = "2025-02-10"


@dataclasses.dataclass
class Market:
    name: str
    today: ll.TermStructure
    quotes: ll.Quotes

    @functools.cached_property
    def fit(self):
        return ll.calibrate(self.today, self.quotes)

    @property
    def is_cube(self):
        return bool((self.quotes.kind == "swaption").any())

    @property
    def years(self):
        return int(self.today.tenor[-1])


def _sofr(folder):
    curve = ll.read_curve(folder / "curve.csv", explain=None)
    today = ll.term_structure(curve, index="USD-SOFR", valuation_date=_DATE, max_maturity="30Y")
    return Market("SOFR 2025 cube", today, ll.read_swaptions(folder / "swaptions.csv", explain=None))


def _euro(folder):
    dated = {"valuation_date": _DATE, "index": "EUR-EURIBOR-6M"}
    discounting = ll.read_curve(folder / "curve_ois.csv", explain=None, **dated | {"index": "EUR-ESTR"})
    curve = ll.read_curve(folder / "curve.csv", discount_curve=discounting, explain=None, **dated)
    today = ll.term_structure(curve, discount_curve=discounting, max_maturity="30Y", **dated)
    return Market("EUR 2025 cube", today, ll.read_swaptions(folder / "swaptions.csv", index=today.index, explain=None))


def cubes(folder):
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    if folder is not None:
        return [_sofr(folder / f"usd-sofr-{_DATE}"), _euro(folder / f"eur-{_DATE}")]
    curve = ll.read_curve(EXAMPLES / "synthetic-curve.csv", explain=None)
    today = ll.term_structure(curve, index="EUR-EURIBOR-6M", valuation_date=_DATE, max_maturity="10Y")
    return [Market("synthetic cube", today, ll.read_swaptions(EXAMPLES / "synthetic-cube.csv", explain=None))]


def markets(folder):
    return cubes(folder) + [Market(f"{own.name} caps", own.market(), own.caps()) for own in snapshots(folder)]


def caps_with_swaptions(folder):
    own = snapshots(folder)[0]
    return Market(f"{own.name} caps and swaptions", own.market(), own.caps() + own.swaptions())


def as_trades(model, quotes, strikes):
    """Quotes of one kind."""
    return altered(product_of(model, quotes), strike=np.asarray(strikes))


def normal_vols_bp(fit, trades):
    return 1e4 * np.asarray(ll.implied_vol(fit.model, trades, ll.price(fit, trades)))


def labels(months):
    return [f"{count}M" for count in np.ravel(months)]


def vanillas(market, count, seed=0):
    """Between the quotes, on whole months or periods, and within 1.5 standard deviations of the money."""
    random = np.random.default_rng(seed)
    fit = market.fit
    quotes = fit.quotes[fit.used]
    if market.is_cube:
        quoted = quotes.expiry[quotes.kind == "swaption"]
        expiry = random.integers(round(12 * quoted.min()), 12 * min(quoted.max(), 20), count)
        tenor = random.integers(1, np.maximum(np.minimum(market.years - expiry // 12 - 4, 25), 2))
        build = functools.partial(ll.Swaption, labels(expiry), tenor=labels(12 * tenor))
        years = expiry / 12
    else:
        years = random.choice(np.asarray(market.today.tenor)[market.today.tenor >= 1], count)
        build = functools.partial(ll.Cap, years)
    deviation = 1e-4 * np.median(fit.market_vols_bp[fit.used]) * np.sqrt(years)
    strikes = np.asarray(ll.forward_rate(fit.model, build(strike=0.0))) + random.uniform(-1.5, 1.5, count) * deviation
    if not market.is_cube:
        strikes = strikes.clip(quotes.strike.min(), quotes.strike.max())
    return build(strike=strikes), years

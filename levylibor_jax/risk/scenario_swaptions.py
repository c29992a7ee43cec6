"""The swaptions that a scenario set's own bonds can reprice."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.calibration.result import Calibration
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import quoting_terms
from levylibor_jax.claims.swaps import Coupons, Swaps
from levylibor_jax.engines.analytic.diagnosis import checked_values
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.present_values import OptionPricer
from levylibor_jax.formulas.implied import bachelier_vol
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.runtime.values import rows_of
from levylibor_jax.support.arrays import BP

_EXPIRIES = np.array([1, 2, 5, 10, 15, 20, 30])
_TENORS = np.array([1, 2, 5, 10, 20, 30])
_OFFSETS = np.array([-200, -100, 0, 100, 200]) * BP
# In standard deviations. Farther out, too few trials pay for a standard error to mean much.
_FARTHEST = 2.5
_NEAR = 1e-4  # years

BySwaption = Float[np.ndarray, " swaption"]


class Swaptions(NamedTuple):
    """Receivers under the money and payers from it on, on swaps with yearly coupons on the discount curve."""

    expiry: BySwaption
    tenor: Int[np.ndarray, " swaption"]
    offset: BySwaption
    forward: BySwaption
    annuity: BySwaption
    price: BySwaption  # by Fourier
    error_bp: BySwaption  # an estimate of that price's own

    def vols_bp(self, prices: BySwaption) -> BySwaption:
        strike = self.forward + self.offset
        vols = bachelier_vol(prices / self.annuity, self.forward, strike, self.expiry, call=self.offset >= 0)
        return np.asarray(vols) / BP

    def vegas(self) -> BySwaption:
        """Per bp."""
        distance = self.offset / (BP * self.vols_bp(self.price) * np.sqrt(self.expiry))
        return BP * self.annuity * np.sqrt(self.expiry / (2 * np.pi)) * np.exp(-(distance**2) / 2)


def places_of(wanted: np.ndarray, among: np.ndarray) -> Int[np.ndarray, " wanted"]:
    """-1 for a time that is not among them."""
    matches = np.abs(np.asarray(wanted)[:, None] - among) < _NEAR
    return np.where(matches.any(-1), matches.argmax(-1), -1)


def yearly_places(maturities: np.ndarray) -> Int[np.ndarray, " year"]:
    """Find the bonds of 1, 2, 3 and more years, up to the first that is missing."""
    places = places_of(np.arange(1, _TENORS[-1] + 2), maturities)
    return places[: min(np.argmax(np.append(places, -1) < 0), _TENORS[-1])]


def _yearly_swaps(expiry: np.ndarray, tenor: np.ndarray) -> Swaps:
    year = np.arange(_TENORS[-1])
    start = expiry[:, None] + np.minimum(year, tenor[:, None] - 1.0)
    paid = 1.0 * (year < tenor[:, None])
    ones = np.ones(start.shape)
    floating = Coupons(start, start + 1, start + 1, ones, paid, ones, 0 * ones, ones > 0)
    fixed = Coupons(start, start + 1, start + 1, ones, paid, 0 * ones, 0 * ones)
    return Swaps(1.0 * expiry, floating, fixed, 1.0 * expiry, np.ones(expiry.size, bool))


def swaptions_for(model: LevyLiborModel, times: np.ndarray, maturities: np.ndarray) -> Swaptions | None:
    expiries = _EXPIRIES[places_of(_EXPIRIES, times) >= 0]
    tenors = _TENORS[yearly_places(maturities).size >= _TENORS]
    expiry, tenor = (x.ravel() for x in np.meshgrid(expiries, tenors, indexing="ij"))
    if not expiry.size:
        return None
    model = for_compiling(model)
    swaps = _yearly_swaps(expiry, tenor)
    annuity, forward, _ = map(np.asarray, quoting_terms(model, swaps))
    which = np.repeat(np.arange(expiry.size), _OFFSETS.size)
    offset = np.tile(_OFFSETS, expiry.size)
    options = Options(swaps, which, forward[which] + offset, np.where(offset >= 0, 1.0, -1.0), np.ones(()))
    prices, diagnosis = checked_values(OptionPricer(model, options, Fourier()), Fourier(), 1.0)
    terms = (1.0 * expiry[which], tenor[which], offset, forward[which], annuity[which])
    every = Swaptions(*terms, np.asarray(prices), np.asarray(diagnosis.error_bp))
    kept = np.abs(offset) < _FARTHEST * BP * every.vols_bp(every.price) * np.sqrt(every.expiry)
    return rows_of(every, kept) if kept.any() else None


def deflated_payoffs(
    swaptions: Swaptions,
    deflator: Float[np.ndarray, "trial swaption"],
    yearly: Float[np.ndarray, "trial swaption year"],
) -> Float[np.ndarray, "trial swaption"]:
    """From the deflator and the yearly bonds at each expiry."""
    last = (slice(None), np.arange(swaptions.tenor.size), swaptions.tenor - 1)
    swap = 1 - yearly[last] - (swaptions.forward + swaptions.offset) * np.cumsum(yearly, -1)[last]
    return deflator * np.maximum(np.where(swaptions.offset >= 0, swap, -swap), 0.0)


def fit_errors_bp(fit: Calibration, swaptions: Swaptions) -> BySwaption:
    """Model less market, of the quote with the same expiry, tenor and offset. NaN where there is none."""
    quotes = fit.quotes
    matches = (quotes.kind == "swaption") & quotes.relative & np.isfinite(fit.errors_bp)
    matches = matches & (np.abs(quotes.expiry - swaptions.expiry[:, None]) < _NEAR)
    matches &= np.abs(quotes.end - quotes.expiry - swaptions.tenor[:, None]) < _NEAR
    matches &= np.abs(quotes.strike - swaptions.offset[:, None]) < 0.01 * BP
    return np.where(matches.any(-1), fit.errors_bp[matches.argmax(-1)], np.nan)

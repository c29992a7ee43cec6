"""Quotes on CMS laid out for a fit: swap spreads, premiums of spread options, and implied correlations."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.coupon_blocks import linear_values
from levylibor_jax.claims.linear import Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import quoting_terms, underlyings_of
from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.present_values import values_from
from levylibor_jax.engines.analytic.replication.convexity import convexities
from levylibor_jax.engines.analytic.replication.settlement import method_for
from levylibor_jax.engines.analytic.replication.spreads import correlations_of
from levylibor_jax.engines.analytic.smiles import smiles_of
from levylibor_jax.market.basket import QuoteTerms
from levylibor_jax.market.placement import as_labels_or_dates
from levylibor_jax.market.quotes import CMS_SWAP, CORRELATION, Quotes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.runtime.values import rows_of, to_host
from levylibor_jax.support.arrays import BP, AnyArray, altered
from levylibor_jax.support.errors import TradeError
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.products.cms import CMSCaplet, CMSSwap
from levylibor_jax.trades.resolve import claim_of

# In a fit this much correlation counts as 1 bp, which is about what it moves a spread's vol by.
_CORRELATION_A_BP = 0.005


class CouponFamily(eqx.Module):
    """Quotes of one kind. A CMS swap's is `offset` plus its convexities, weighted."""

    options: Options
    offset: Float[AnyArray, " quote"]
    kind: str = eqx.field(static=True)

    def values(self, model: LevyLiborModel, method: Fourier) -> Array:
        options = self.options
        if self.kind == CMS_SWAP:
            return self.offset + options.total(convexities(model, options.swaps, method)[0][options.which])
        spread = method_for(options, method)
        smiles = smiles_of(model, options.swaps, spread)
        if self.kind == CORRELATION:
            return correlations_of(smiles[2], method)[options.which[:, 0]]
        return values_from(smiles, options, spread)


def _product(market: TermStructure, quotes: Quotes) -> Priceable:
    def lengths(years: np.ndarray) -> Any:
        return None if np.isnan(years[0]) else list(map(tenor_label, years)) if market.index else years

    swap = quotes.kind[0] == CMS_SWAP
    times = quotes.end if swap else quotes.expiry
    terms = {name: lengths(getattr(quotes, name)) for name in ("minus", "period", "fixed_period")}
    first = (as_labels_or_dates(market, times) if market.index else times, lengths(quotes.length), 0.0)  # type: ignore[arg-type]
    return CMSSwap(*first, funded=True, **terms) if swap else CMSCaplet(*first, **terms)


def _family(market: TermStructure, quotes: Quotes, claim: Claim) -> tuple[CouponFamily, QuoteTerms]:
    today = rates_only(market)
    kind = str(quotes.kind[0])
    (options,) = claim.options
    swaps = rows_of(options.swaps, np.flatnonzero(options.swaps.needed))
    discount, rate, time = (x[options.which] for x in to_host(quoting_terms(today, swaps)))
    options = altered(options, swaps=to_host(underlyings_of(today, swaps)))
    weight = discount * options.weight
    forward = rate[:, 0]
    blank = np.full(len(quotes), np.nan)
    strike = quotes.strike + quotes.relative * forward
    offset = np.zeros(len(quotes))
    if claim.fixed_leg is not None:
        assert claim.linear is not None
        annuity = -np.asarray(linear_values(today, Linear((claim.fixed_leg.annuity,))))
        offset = (np.sum(weight * rate, -1) + np.asarray(linear_values(today, claim.linear))) / annuity
        options = altered(options, weight=weight / annuity[:, None])
        vega = np.ones(len(quotes))
    elif kind == CORRELATION:
        vega = np.full(len(quotes), _CORRELATION_A_BP / BP)
    else:
        sign = np.where(quotes.vol_type == "put premium", -1.0, 1.0)
        options = altered(options, strike=strike[:, None], sign=sign[:, None])
        vega = weight[:, 0] * np.sqrt(time[:, 0] / (2 * np.pi))
    return CouponFamily(options, offset, kind), QuoteTerms(
        forward, strike, time.max(-1), blank, np.nan_to_num(quotes.vol), blank, vega
    )


def coupon_families(market: TermStructure, quotes: Quotes, chosen: np.ndarray, reasons: np.ndarray) -> list[tuple]:
    """For each family: its rows among the quotes, itself, and its terms. A quote that has no place gets a reason."""
    keys = [
        f"{kind}{np.isnan(a)}{np.isnan(b)}" for kind, a, b in zip(quotes.kind, quotes.period, quotes.minus, strict=True)
    ]  # type: ignore[arg-type]
    found = []
    for key in np.unique(np.array(keys)[chosen]):
        while (rows := np.flatnonzero((np.array(keys) == key) & (reasons == ""))).size:
            try:
                claim = claim_of(_product(market, quotes[rows]), market)
            except TradeError as error:
                reasons[rows[error.trade]] = "reads a rate outside the tenor dates"
            else:
                found.append((rows, *_family(market, quotes[rows], claim)))
                break
    return found


def with_coupons(values: Array, model: LevyLiborModel, families: tuple[CouponFamily, ...], method: Any) -> Array:
    """The values of the other quotes, and then of these."""
    fourier = method if isinstance(method, Fourier) else Fourier()
    return jnp.concatenate([values, *(family.values(model, fourier) for family in families)])

"""Quotes on CMS laid out for a fit: swap spreads, premiums of spread options, and implied correlations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import method_for, smiles_of, values_from
from levylibor_jax.engines.replication.convexity import convexities
from levylibor_jax.engines.replication.spreads import correlations_of
from levylibor_jax.market.basket import Terms
from levylibor_jax.market.placement import as_labels_or_dates
from levylibor_jax.market.quotes import CMS_SWAP, CORRELATION, Quotes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.products.cms import CMSCaplet, CMSSwap
from levylibor_jax.products.dated import TradeError
from levylibor_jax.products.product import Product, options_of
from levylibor_jax.products.swaps import Options, rows_of
from levylibor_jax.products.underlying import quoting_terms, underlyings_of
from levylibor_jax.support.arrays import BP, AnyArray, altered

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


def _product(market: TermStructure, quotes: Quotes) -> Product:
    def lengths(years: np.ndarray) -> Any:
        return None if np.isnan(years[0]) else list(map(tenor_label, years)) if market.index else years

    swap = quotes.kind[0] == CMS_SWAP
    times = quotes.end if swap else quotes.expiry
    terms = {name: lengths(getattr(quotes, name)) for name in ("minus", "period", "fixed_period")}
    first = (as_labels_or_dates(market, times) if market.index else times, lengths(quotes.length), 0.0)  # type: ignore[arg-type]
    return CMSSwap(*first, funded=True, **terms) if swap else CMSCaplet(*first, **terms)


def _family(market: TermStructure, quotes: Quotes, options: Options) -> tuple[CouponFamily, Terms]:
    today, kind, funding = rates_only(market), str(quotes.kind[0]), options.funding
    swaps = rows_of(options.swaps, np.flatnonzero(options.swaps.needed))
    discount, rate, time = (x[options.which] for x in jax.device_get(quoting_terms(today, swaps)))
    options = altered(options, swaps=jax.device_get(underlyings_of(today, swaps)), funding=None, opening=None)
    weight, forward, blank = discount * options.weight, rate[:, 0], np.full(len(quotes), np.nan)
    strike, offset = quotes.strike + quotes.relative * forward, np.zeros(len(quotes))
    if funding is not None:
        annuity, index, _ = (x[funding.which] for x in jax.device_get(quoting_terms(today, funding.swaps)))
        offset = np.sum(weight * rate, -1) / annuity - index
        options, vega = altered(options, weight=weight / annuity[:, None]), np.ones(len(quotes))
    elif kind == CORRELATION:
        vega = np.full(len(quotes), _CORRELATION_A_BP / BP)
    else:
        sign = np.where(quotes.vol_type == "put premium", -1.0, 1.0)
        options = altered(options, strike=strike[:, None], sign=sign[:, None])
        vega = weight[:, 0] * np.sqrt(time[:, 0] / (2 * np.pi))
    return CouponFamily(options, offset, kind), Terms(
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
                options = options_of(_product(market, quotes[rows]), market)
            except TradeError as error:
                reasons[rows[error.trade or 0]] = "reads a rate outside the tenor dates"
            else:
                found.append((rows, *_family(market, quotes[rows], options)))
                break
    return found


def with_coupons(values: Array, model: LevyLiborModel, families: tuple[CouponFamily, ...], method: Any) -> Array:
    """The values of the other quotes, and then of these."""
    fourier = method if isinstance(method, Fourier) else Fourier()
    return jnp.concatenate([values, *(family.values(model, fourier) for family in families)])

"""Quoted instruments laid out for pricing, by a model or from their quoted vols.

Prices here are time values: each caplet or swaption is taken on its out-of-the-money side.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import underlyings_of
from levylibor_jax.claims.swaps import padded_swaps
from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.present_values import values_from
from levylibor_jax.engines.analytic.smiles import smiles_of
from levylibor_jax.formulas.implied import flat_vol
from levylibor_jax.formulas.vanilla import bachelier_value, black_value
from levylibor_jax.market.placement import Placement
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure, grid_only
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import rows_of, to_host
from levylibor_jax.support.arrays import AnyArray, a_little_more, altered, filled_up, safe_sqrt

# Sizes are rounded up, so that a similar surface shares compiled code. The last quote fills the gap.
_QUOTE_BLOCK, _SPAN_BLOCK = 64, 16


class Family(eqx.Module):
    """Quotes that are each a sum of options on the swaps `which`, at one strike, over those that `held` marks."""

    swaps: Underlying
    rows: Int[AnyArray, " quote"]
    which: Int[AnyArray, "#quote option"]
    held: Float[AnyArray, "span option"]
    span: Int[AnyArray, " quote"]
    # Caps at one strike share their caplets: `source` is the first quote at each distinct strike.
    source: Int[AnyArray, " strike"]
    strike_index: Int[AnyArray, " quote"]

    def options(self, strike: AnyArray) -> Options:
        """The distinct out-of-the-money options, as [strike, option], given every quote's strike."""
        strikes = strike[self.rows[self.source], None]
        sign = 2.0 * (strikes >= self.swaps.rate[self.which]) - 1
        return Options(self.swaps, self.which, strikes, sign, np.ones(()))  # type: ignore[arg-type]

    def sum_to_quotes(self, values: AnyArray) -> AnyArray:
        return (values @ self.held.T)[self.strike_index, self.span]


class Basket(eqx.Module):
    families: tuple[Family, ...]
    strike: Float[AnyArray, " quote"]
    relative: AnyArray
    is_black: AnyArray
    shift: Float[AnyArray, " quote"]
    order: Int[AnyArray, " quote"]  # where each quote is among those of the families

    def scatter(self, parts: list[AnyArray]) -> Array:
        """Put one array for each family back in the order of the quotes."""
        return jnp.concatenate(parts)[self.order]


class QuoteTerms(eqx.Module):
    """What the curve and the quoted vols say of each instrument."""

    forward: AnyArray
    strike: AnyArray
    last_time: AnyArray  # over which the vol of the last option accrues
    lowest_forward: AnyArray
    value: AnyArray
    normal_vol: AnyArray
    vega: AnyArray  # in the normal vol


def _swaps(today: TermStructure, options: Options) -> Underlying:
    """Those that fill up expire today, so nothing can happen to them."""
    count = int(np.sum(options.swaps.needed))
    swaps = padded_swaps(rows_of(options.swaps, np.arange(count)), a_little_more(count))
    swaps = altered(swaps, expiry=swaps.expiry * swaps.needed, vol_time=swaps.vol_time * swaps.needed)
    return to_host(underlyings_of(grid_only(today) if swaps.one_rate else today, swaps))


def _family(today: TermStructure, quotes: Quotes, rows: np.ndarray, span: np.ndarray, options: Options) -> Family:
    """`span` says which of the instruments in `options` each of the quotes `rows` is on."""
    swaps = _swaps(today, options)
    (rows, span) = filled_up((rows, span), a_little_more(rows.size, _QUOTE_BLOCK))
    if not options.strip:
        each = np.arange(rows.size)
        return Family(swaps, rows, options.which[span, None], np.ones((1, 1)), np.zeros_like(each), each, each)
    held = np.zeros((a_little_more(len(options.which), _SPAN_BLOCK), swaps.rate.size))
    np.add.at(held, (np.arange(len(options.which))[:, None], options.which), options.weight)
    keys = np.stack([quotes.strike[rows], np.where(quotes.relative[rows], span, -1)], -1)
    _, source, strike_index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    source = filled_up(source, a_little_more(source.size, _SPAN_BLOCK))
    return Family(swaps, rows, np.arange(swaps.rate.size)[None], held, span, source, strike_index)


def basket_of(today: TermStructure, quotes: Quotes, placement: Placement, rows: np.ndarray, padded: bool) -> Basket:
    """The basket of the given rows, which are all that have an instrument."""
    quotes = quotes[rows]
    instrument = placement.instrument[rows]
    families = []
    for members, options in placement.families:
        own = np.flatnonzero(np.isin(instrument, members))
        families.append(_family(today, quotes, own, np.searchsorted(members, instrument[own]), options))
    order = np.unique(np.concatenate([family.rows for family in families]), return_index=True)[1]
    columns = (quotes.strike, quotes.relative, quotes.vol_type == "black", quotes.shift, order)
    return Basket(tuple(families), *filled_up(columns, a_little_more(rows.size, _QUOTE_BLOCK) if padded else rows.size))


def model_values(model: LevyLiborModel, basket: Basket, strike: Array, method: FastMethod) -> tuple[Array, list]:
    """The model's time value of each quote, and the smiles of each family."""
    smiles = [smiles_of(model, family.swaps, method) for family in basket.families]
    pairs = zip(basket.families, smiles, strict=True)
    return basket.scatter(
        [
            family.sum_to_quotes(values_from(family_smiles, family.options(strike), method))
            for family, family_smiles in pairs
        ]
    ), smiles


def _by_quote(function: Callable, basket: Basket, values: np.ndarray) -> Any:
    found = to_host(function(basket, filled_up(np.asarray(values), basket.order.size)))
    return jax.tree.map(lambda x: x[: len(values)], found)


def terms_of(basket: Basket, vol: np.ndarray) -> QuoteTerms:
    return _by_quote(_terms, basket, vol)


@program()
def _terms(basket: Basket, vol: Array) -> QuoteTerms:
    parts = [_family_terms(basket, family, vol) for family in basket.families]
    return jax.tree.map(lambda *columns: basket.scatter(list(columns)), *parts)


def strips_of(basket: Basket, family: Family) -> tuple[Array, ...]:
    """The rate, time and weight of each quote's options, and the quote's forward and strike."""
    annuity, rate, time = (x[family.which] for x in (family.swaps.annuity, family.swaps.rate, family.swaps.vol_time))
    weight = annuity * family.held[family.span]
    forward = (weight * rate).sum(-1) / weight.sum(-1)
    return (
        rate,
        time,
        weight,
        forward,
        basket.strike[family.rows] + basket.relative[family.rows] * forward,
    )


def _family_terms(basket: Basket, family: Family, vols: Array) -> QuoteTerms:
    rate, time, weight, forward, strike = strips_of(basket, family)
    vol, is_black, shift = (x[family.rows, None] for x in (vols, basket.is_black, basket.shift))
    root = safe_sqrt(time)
    k = strike[:, None]
    call = k >= rate
    usable = is_black & (rate + shift > 0)
    black = black_value(jnp.where(usable, rate + shift, 1.0), jnp.where(usable, k + shift, 1.0), vol * root, call)
    value = jnp.sum(weight * jnp.where(is_black, black, bachelier_value(rate, k, vol * root, call)), -1)
    normal_vol = jnp.where(is_black[:, 0], flat_vol(value, rate, k, root, weight, call, "normal"), vol[:, 0])
    deviation = jnp.where(normal_vol[:, None] * root > 0, normal_vol[:, None] * root, 1.0)
    vega = jnp.sum(weight * root * jax.scipy.stats.norm.pdf((rate - k) / deviation), -1)
    last_time = jnp.max(jnp.where(weight > 0, time, 0.0), -1)
    lowest = jnp.min(jnp.where(weight > 0, rate, jnp.inf), -1)
    return QuoteTerms(forward, strike, last_time, lowest, value, normal_vol, vega)


def normal_vols(basket: Basket, values: np.ndarray) -> np.ndarray:
    """The flat normal vol of each time value."""
    return _by_quote(_normal_vols, basket, values)


@program()
def _normal_vols(basket: Basket, values: Array) -> Array:
    parts = []
    for family in basket.families:
        rate, time, weight, _, strike = strips_of(basket, family)
        k = strike[:, None]
        parts.append(flat_vol(values[family.rows], rate, k, safe_sqrt(time), weight, k >= rate, "normal"))
    return basket.scatter(parts)

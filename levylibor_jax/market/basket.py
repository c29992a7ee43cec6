"""Quoted instruments laid out for pricing, by a model or from their quoted vols.

Prices here are time values: each caplet or swaption is taken on its out-of-the-money side.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.kernel import smiles_of, values_from
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.formulas.implied import flat_vol
from levylibor_jax.formulas.vanilla import bachelier_value, black_value
from levylibor_jax.market.placement import Placement
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.products.swaps import Options, Swaps, annuity_and_rate, single_periods, variance_time
from levylibor_jax.support.arrays import AnyArray, safe_sqrt


class Group(eqx.Module):
    """Quotes that are each a sum of the options `which`, at one strike, over those that `held` marks."""

    rows: Int[AnyArray, " quote"]
    which: Int[AnyArray, "#quote option"]
    held: Float[AnyArray, "span option"]
    span: Int[AnyArray, " quote"]
    # Caps at one strike share their caplets: `source` is the first quote at each distinct strike.
    source: Int[AnyArray, " strike"]
    strike_index: Int[AnyArray, " quote"]


class Basket(eqx.Module):
    """Each family is a set of swaps with the groups of quotes that are written on them."""

    families: tuple[tuple[Swaps, tuple[Group, ...]], ...]
    strike: Float[AnyArray, " quote"]
    relative: AnyArray
    is_black: AnyArray
    shift: Float[AnyArray, " quote"]

    def scatter(self, parts: list[AnyArray]) -> Array:
        """Put one array for each group back in the order of the quotes."""
        rows = jnp.concatenate([group.rows for _, groups in self.families for group in groups])
        return jnp.concatenate(parts)[jnp.argsort(rows)]


class Terms(eqx.Module):
    """What the curve and the quoted vols say of each instrument."""

    forward: AnyArray
    strike: AnyArray
    last_time: AnyArray  # over which the vol of the last option accrues
    lowest_forward: AnyArray
    value: AnyArray
    normal_vol: AnyArray
    vega: AnyArray  # in the normal vol


def basket_of(quotes: Quotes, placement: Placement, rows: np.ndarray) -> Basket:
    """The basket of the given rows, which must all have a place on the grid."""
    quotes, start, end = quotes[rows], placement.start[rows], placement.end[rows]
    cap, caplet, swaption = (np.flatnonzero(quotes.kind == kind) for kind in ("cap", "caplet", "swaption"))
    families, groups = [], []
    periods = np.union1d(np.arange(start[cap].min(), end[cap].max()) if cap.size else cap, start[caplet])
    if cap.size:
        ends, span = np.unique(end[cap], return_inverse=True)
        held = (periods >= start[cap[0]]) & (periods < ends[:, None])
        keys = np.stack([quotes.strike[cap], np.where(quotes.relative[cap], end[cap], -1)], -1)
        _, source, strike_index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        groups.append(Group(cap, np.arange(periods.size)[None], held.astype(float), span, source, strike_index))
    if caplet.size:
        groups.append(_singles(caplet, np.searchsorted(periods, start[caplet])))
    if groups:
        families.append((single_periods(periods, placement.backward), tuple(groups)))
    if swaption.size:
        terms = np.stack([start, end, placement.fixed_every[rows]], -1)[swaption]
        distinct, which = np.unique(terms, axis=0, return_inverse=True)
        families.append((Swaps(distinct[:, 0], distinct[:, 1], distinct[:, 2], "swap"), (_singles(swaption, which),)))
    return Basket(tuple(families), quotes.strike, quotes.relative, quotes.vol_type == "black", quotes.shift)


def _singles(rows: np.ndarray, which: np.ndarray) -> Group:
    each = np.arange(rows.size)
    return Group(rows, which.reshape(-1, 1), np.ones((1, 1)), np.zeros_like(each), each, each)


def options_of_group(swaps: Swaps, group: Group, strike: Array, rate: Array) -> Options:
    """The distinct out-of-the-money options of a group, as [strike, option]."""
    strikes = strike[group.rows[group.source], None]
    return Options(swaps, group.which, strikes, jnp.where(strikes >= rate[group.which], 1.0, -1.0), jnp.ones(()))


def sum_to_quotes(group: Group, values: AnyArray) -> AnyArray:
    return (values @ group.held.T)[group.strike_index, group.span]


def model_values(model: LevyLiborModel, basket: Basket, strike: Array, method: FastMethod) -> tuple[Array, list]:
    """The model's time value of each quote, and the smiles of each family."""
    parts, all_smiles = [], []
    for swaps, groups in basket.families:
        all_smiles.append(smiles := smiles_of(model, swaps, method))
        for group in groups:
            options = options_of_group(swaps, group, strike, smiles[1])
            parts.append(sum_to_quotes(group, values_from(smiles, options, method)))
    return basket.scatter(parts), all_smiles


@jax.jit
def terms_of(market: TermStructure, basket: Basket, vol: Array) -> Terms:
    parts = [_group_terms(market, basket, swaps, group, vol) for swaps, groups in basket.families for group in groups]
    return jax.tree.map(lambda *columns: basket.scatter(list(columns)), *parts)


def _strips(market: TermStructure, basket: Basket, swaps: Swaps, group: Group) -> tuple[Array, ...]:
    """The rate, time and weight of each quote's options, and the quote's forward and strike."""
    annuity, rate = (x[group.which] for x in annuity_and_rate(market, swaps))
    weight, time = annuity * group.held[group.span], variance_time(market, swaps)[group.which]
    forward = jnp.sum(weight * rate, -1) / jnp.sum(weight, -1)
    return (
        rate,
        time,
        weight,
        forward,
        basket.strike[group.rows] + jnp.where(basket.relative[group.rows], forward, 0.0),
    )


def _group_terms(market: TermStructure, basket: Basket, swaps: Swaps, group: Group, vols: Array) -> Terms:
    rate, time, weight, forward, strike = _strips(market, basket, swaps, group)
    vol, is_black, shift = (x[group.rows, None] for x in (vols, basket.is_black, basket.shift))
    root, k = safe_sqrt(time), strike[:, None]
    call, usable = k >= rate, is_black & (rate + shift > 0)
    black = black_value(jnp.where(usable, rate + shift, 1.0), jnp.where(usable, k + shift, 1.0), vol * root, call)
    value = jnp.sum(weight * jnp.where(is_black, black, bachelier_value(rate, k, vol * root, call)), -1)
    normal_vol = jnp.where(is_black[:, 0], flat_vol(value, rate, k, root, weight, call, "normal"), vol[:, 0])
    deviation = jnp.where(normal_vol[:, None] * root > 0, normal_vol[:, None] * root, 1.0)
    vega = jnp.sum(weight * root * jax.scipy.stats.norm.pdf((rate - k) / deviation), -1)
    last_time, lowest = (
        jnp.max(jnp.where(weight > 0, time, 0.0), -1),
        jnp.min(jnp.where(weight > 0, rate, jnp.inf), -1),
    )
    return Terms(forward, strike, last_time, lowest, value, normal_vol, vega)


@jax.jit
def normal_vols(market: TermStructure, basket: Basket, values: Array) -> Array:
    """The flat normal vol of each time value."""
    parts = []
    for swaps, groups in basket.families:
        for group in groups:
            rate, time, weight, _, strike = _strips(market, basket, swaps, group)
            k = strike[:, None]
            parts.append(flat_vol(values[group.rows], rate, k, safe_sqrt(time), weight, k >= rate, "normal"))
    return basket.scatter(parts)

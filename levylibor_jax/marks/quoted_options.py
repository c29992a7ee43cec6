"""The options behind each quote, with their time values by a model and by the quoted vols."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from levylibor_jax.claims.swaps import Swaps, padded_swaps
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.smiles import SmileBlock
from levylibor_jax.formulas.black_derivatives import unit_black
from levylibor_jax.formulas.time_values import time_value
from levylibor_jax.market.placement import Placement
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.marks.residuals import Coordinates, coordinates_of
from levylibor_jax.runtime.values import rows_of
from levylibor_jax.support.arrays import AnyArray, a_little_more, filled_up, joined, pad_last

_QUOTE_BLOCK = 64


class QuotedFamily(eqx.Module):
    """Quotes that are each a sum of options at one strike."""

    swaps: Swaps
    which: Int[AnyArray, "quote option"]
    held: Float[AnyArray, "quote option"]
    strike: Float[AnyArray, " quote"]
    relative: Bool[AnyArray, " quote"]


class QuotedVols(NamedTuple):
    vol: Float[AnyArray, " quote"]
    is_black: Bool[AnyArray, " quote"]
    shift: Float[AnyArray, " quote"]


class QuotedOptions(NamedTuple):
    """Each option is taken on its out-of-the-money side."""

    swap: Coordinates  # as [quote, option]
    rate: Float[Array, "quote option"]
    weight: Float[Array, "quote option"]  # with the annuity
    value: Float[Array, "quote option"]  # by the model, per unit of weight
    strike: Float[Array, "quote 1"]

    @property
    def distance(self) -> Array:
        return jnp.where(self.strike >= self.rate, 1.0, -1.0) * (self.strike - self.rate)

    @property
    def offset(self) -> Float[Array, " quote"]:
        """The distance of each quote's strike from the money."""
        return (self.weight * (self.strike - self.rate)).sum(-1) / self.weight.sum(-1)

    def total(self, values: Array) -> Float[Array, " quote"]:
        return jnp.sum(self.weight * values, -1)


class QuotedKind(NamedTuple):
    """The caps and caplets among some quotes, or the swaptions. Copies of a family's last quote fill it up."""

    families: tuple[QuotedFamily, ...]
    rows: Int[np.ndarray, " quote"]  # among all the quotes


def quoted_kind(quotes: Quotes, placement: Placement, chosen: Bool[np.ndarray, " quote"]) -> QuotedKind:
    families = []
    all_rows = []
    for members, options in placement.families:
        rows = np.flatnonzero(chosen & np.isin(placement.instrument, members))
        if not rows.size:
            continue
        rows = filled_up(rows, a_little_more(rows.size, _QUOTE_BLOCK))
        instrument = np.searchsorted(members, placement.instrument[rows])
        which, held = (np.reshape(x, (members.size, -1)) for x in np.broadcast_arrays(options.which, options.weight))
        count = int(np.sum(options.swaps.needed))
        swaps = padded_swaps(rows_of(options.swaps, np.arange(count)), a_little_more(count))
        families.append(
            QuotedFamily(swaps, which[instrument], held[instrument], quotes.strike[rows], quotes.relative[rows])
        )
        all_rows.append(rows)
    return QuotedKind(tuple(families), np.concatenate(all_rows))


class PricedSwaps(NamedTuple):
    swap: Coordinates
    smiles: object  # the method's


def priced_options(
    families: tuple[QuotedFamily, ...], blocks: list[SmileBlock], method: FastMethod, now: Array | float
) -> tuple[QuotedOptions, list[PricedSwaps]]:
    """The families' quotes end to end, and each family's swaps. There is a block for each family."""
    width = max(family.which.shape[1] for family in families)
    parts = []
    swaps = []
    for family, block in zip(families, blocks, strict=True):
        annuity, rate, smiles = block.quoted(None, method, now)
        places = jax.vmap(lambda swap: coordinates_of(swap, now))(block.swaps)
        extra = width - family.which.shape[1]
        which = jnp.pad(family.which, ((0, 0), (0, extra)), "edge")
        weight = annuity[which] * pad_last(family.held, 0, extra)
        forward = jnp.sum(weight * rate[which], -1) / jnp.sum(weight, -1)
        strike = (family.strike + family.relative * forward)[:, None]
        moneyness = strike - rate[which]
        value = method._value(smiles, which, moneyness, jnp.where(moneyness >= 0, 1.0, -1.0))
        parts.append(QuotedOptions(jax.tree.map(lambda x: x[which], places), rate[which], weight, value, strike))  # noqa: B023
        swaps.append(PricedSwaps(places, smiles))
    return joined(parts), swaps


def market_values(options: QuotedOptions, quoted: QuotedVols) -> Float[Array, " quote"]:
    vol, is_black, shift = (x[:, None] for x in quoted)
    deviation = jnp.maximum(vol * options.swap.root_time, 1e-12)
    level = jnp.where(is_black & (options.rate + shift > 0), options.rate + shift, 1.0)
    side = jnp.where(options.strike >= options.rate, 1.0, -1.0)
    black = level * unit_black(1 + (options.strike - options.rate) / level, deviation, side)[0]
    return options.total(jnp.where(is_black, black, time_value(options.distance, deviation)))


def market_vegas(options: QuotedOptions, quoted: QuotedVols) -> Float[Array, " quote"]:
    ones = jnp.ones_like(quoted.vol)
    return jax.jvp(lambda vol: market_values(options, quoted._replace(vol=vol)), (quoted.vol,), (ones,))[1]


def vols_for(options: QuotedOptions, quoted: QuotedVols, values: Float[Array, " quote"]) -> Float[Array, " quote"]:
    """The vols, each of its quote's own type, that give these values. They lie from 2e-7 to 50."""

    def halve(step: Array, vol: Array) -> Array:
        excess = market_values(options, quoted._replace(vol=vol)) - values
        return vol * jnp.exp(-jnp.sign(excess) * 5 * 0.5**step)

    return jax.lax.fori_loop(0, 44, halve, jnp.full_like(values, 0.003))

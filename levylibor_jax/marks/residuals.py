"""Market less model, in normal vol, for any swap and strike. See "Marks" in docs/mathematics.md."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.marks.densities import ProbedSmile, without_arbitrage
from levylibor_jax.marks.interpolation import Cubics, Trapezoids
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.support.arrays import AnyArray, safe_sqrt, take_each

# Day counts alone put a swap's gearing this far from 1.
_DAY_COUNTS = 0.05
_ALONG_A_SWAP = (np.arange(32) + 0.5) / 32


class Coordinates(NamedTuple):
    """Where a swap lies among the quotes."""

    expiry: Array
    length: Array
    end: Array
    compounds: Array  # whether it is one period that is fixed in arrears
    gearing: Array  # on the index
    index_rate: Array  # its rate without gearing, spreads and fees
    root_time: Array


def coordinates_of(swap: Underlying, now: Array | float = 0.0) -> Coordinates:
    """The vol time of a period that compounds already allows for the share that has fixed."""
    compounds = swap.expiry > swap.start.time + DATE_TOLERANCE
    share = swap.floating_share
    geared = (jnp.abs(share - 1) > _DAY_COUNTS) & (share != 0) & ~compounds
    gearing = jnp.where(geared, share, 1.0)
    return Coordinates(
        expiry=jnp.minimum(swap.expiry, swap.start.time),
        length=swap.length,
        end=swap.start.time + swap.length,
        compounds=compounds,
        gearing=gearing,
        index_rate=jnp.where(compounds, swap.rate, swap.floating_rate / gearing),
        root_time=safe_sqrt(swap.vol_time - now),
    )


class SwaptionMatrix(NamedTuple):
    """Swaptions by expiry and length. Each expiry may have lengths of its own."""

    expiries: Trapezoids
    lengths: Trapezoids

    def weights(self, swap: Coordinates) -> Float[Array, " swaption"]:
        return self.expiries.at(swap.expiry) * self.lengths.at(swap.length)


class Buckets(NamedTuple):
    """For each quoted maturity, the caplets that it adds, by their ends."""

    ends: Trapezoids
    period: Float[AnyArray, ""]  # of the longest caplet

    def weights(self, swap: Coordinates) -> Float[Array, " bucket"]:
        """A longer swap takes the mean over the caplets that it spans."""
        ends = swap.end[..., None] - _ALONG_A_SWAP * jnp.maximum(swap.length - self.period, 0.0)[..., None]
        return jnp.mean(self.ends.at(ends), -2)


class SwaptionResiduals(NamedTuple):
    """A level for every quoted swaption, and a shape by the strike less the forward for those that have a smile."""

    quoted: SwaptionMatrix
    levels: Float[AnyArray, " swaption"]
    with_smiles: SwaptionMatrix
    smiles: Cubics
    smooth: Float[AnyArray, "smile piece 4"]  # on the same knots, for digitals
    at_the_money: Float[AnyArray, " smile"]  # a smile less this is its shape
    offsets: Float[Array, "smile 2"]  # the lowest and the highest that were quoted

    def forward(self, swap: Coordinates) -> Array:
        """Where the swap's own rate lies among the knots."""
        return jnp.zeros_like(swap.index_rate)

    def coefficients(self, swap: Coordinates, smooth: bool) -> Float[Array, "piece 4"]:
        weights = self.with_smiles.weights(swap)
        blend = jnp.tensordot(weights, self.smooth if smooth else self.smiles.coefficients, 1)
        return blend.at[:, 0].add(self.quoted.weights(swap) @ self.levels - weights @ self.at_the_money)


class CapletResiduals(NamedTuple):
    """A smile by the strike itself for each bucket."""

    buckets: Buckets
    smiles: Cubics
    smooth: Float[AnyArray, "bucket piece 4"]
    strikes: Float[Array, "bucket 2"]  # the lowest and the highest that were quoted

    def forward(self, swap: Coordinates) -> Array:
        return swap.index_rate

    def coefficients(self, swap: Coordinates, smooth: bool) -> Float[Array, "piece 4"]:
        return jnp.tensordot(self.buckets.weights(swap), self.smooth if smooth else self.smiles.coefficients, 1)


class ResidualSmile(NamedTuple):
    """Where a swap lies among the quotes. Its fields may be stacked."""

    swap: Coordinates
    from_swaptions: Float[Array, "*swap piece 4"] | None
    from_caplets: Float[Array, "*swap piece 4"] | None


class Residuals(NamedTuple):
    """Where one kind was not quoted, the other serves for both."""

    swaptions: SwaptionResiduals | None
    caplets: CapletResiduals | None
    shortest_swaption: Float[AnyArray, ""]

    def swaption_share(self, swap: Coordinates) -> Array:
        """It rises with a swap's length, from 0 for a caplet to 1 for the shortest quoted swaption."""
        if self.caplets is None or self.swaptions is None:
            return jnp.full_like(swap.length, self.caplets is None)
        period = self.caplets.buckets.period
        return jnp.where(
            swap.compounds, 0.0, jnp.clip((swap.length - period) / (self.shortest_swaption - period), 0, 1)
        )

    def smile_of(self, swap: Coordinates, model: Callable[[Array], ProbedSmile], smooth: bool) -> ResidualSmile:
        """`model` probes the swap's own smile, on knots at some offsets from its forward."""

        def part(kind: SwaptionResiduals | CapletResiduals | None, share: Array) -> Array | None:
            if kind is None:
                return None
            blend = Cubics(kind.smiles.knots, kind.coefficients(swap, smooth))
            forward = kind.forward(swap)
            return share * without_arbitrage(model(blend.knots - forward), blend, forward)

        share = self.swaption_share(swap)
        return ResidualSmile(swap, part(self.swaptions, share), part(self.caplets, 1 - share))

    def deviations(self, smiles: ResidualSmile, which: Array, moneyness: Array) -> Array:
        """The residual times the root of the time, from stacked smiles."""
        swap = smiles.swap
        columns = [1 / swap.gearing, swap.index_rate, jnp.abs(swap.gearing) * swap.root_time]
        per_gearing, index_rate, scale = take_each(columns, which)
        offset = moneyness * per_gearing
        parts = []
        if self.swaptions is not None and smiles.from_swaptions is not None:
            parts.append(Cubics(self.swaptions.smiles.knots, smiles.from_swaptions).at(which, offset))
        if self.caplets is not None and smiles.from_caplets is not None:
            strike = index_rate + offset
            parts.append(Cubics(self.caplets.smiles.knots, smiles.from_caplets).at(which, strike))
        return sum(parts[1:], parts[0]) * scale

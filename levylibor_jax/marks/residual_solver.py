"""The residuals at which marks equal the quotes. They can be differentiated in the quotes and in the model's values."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.formulas.time_values import gain_from, implied_deviation
from levylibor_jax.marks.interpolation import Cubics, on_knots, smooth_near, through
from levylibor_jax.marks.quoted_options import QuotedOptions
from levylibor_jax.marks.residual_layout import CapletLayout, Smiles, SwaptionLayout
from levylibor_jax.marks.residuals import CapletResiduals, SwaptionResiduals
from levylibor_jax.runtime.values import rows_of
from levylibor_jax.support.arrays import safe_divide

_LARGEST_RESIDUAL = 0.1
_BISECTIONS = 40
_LEAST_REACH = 0.01


def _shared_knots(smiles: Smiles, strikes: Float[Array, " quote"]) -> Array:
    """The strikes, with half their range again on either side, and finer knots that crowd towards each strike.

    Those that fill up lie far beyond the others.
    """
    quoted = strikes[smiles.strikes]
    reach = jnp.maximum((quoted[-1] - quoted[0]) / 2, _LEAST_REACH)
    beyond = jnp.arange(quoted.size) - smiles.strike_count
    edges = jnp.append(quoted[0] - reach, quoted + jnp.where(beyond < 0, 0.0, reach + beyond))
    shares = (1 - np.cos(np.pi * np.arange(smiles.parts) / smiles.parts)) / 2
    return jnp.append(edges[:-1, None] + jnp.diff(edges)[:, None] * shares, edges[-1])


def _curves(
    strikes: Array, residuals: Array, count: Array, mend: Array, knots: Array
) -> tuple[Float[Array, "piece 4"], Float[Array, "piece 4"]]:
    """One smile through its quotes, and its smooth twin."""
    exact = on_knots(through(strikes, residuals, count), knots) + mend
    return exact, smooth_near(strikes, residuals, count, knots).coefficients


def _ends(smiles: Smiles, strikes: Float[Array, " quote"]) -> Float[Array, "smile 2"]:
    return jnp.stack([strikes[smiles.quotes[:, 0]], strikes[smiles.quotes[:, -1]]], -1)


def swaption_residuals(
    layout: SwaptionLayout, options: QuotedOptions, market: Float[Array, " quote"]
) -> SwaptionResiduals:
    distance = options.distance
    gap = implied_deviation(distance, market[:, None] / options.weight) - implied_deviation(distance, options.value)
    residuals = safe_divide(gap, options.swap.root_time)[:, 0]
    offsets = (options.strike - options.rate)[:, 0]
    own = layout.smiles
    knots = _shared_knots(own, offsets)
    by_smile = (offsets[own.quotes], residuals[own.quotes], own.counts, own.mends)
    exact, smooth = jax.vmap(_curves, (0, 0, 0, 0, None))(*by_smile, knots)
    smiles = Cubics(knots, exact)

    anchors = layout.anchors
    found = smiles.at(jnp.arange(own.counts.size), jnp.append(0.0, offsets[anchors])[:, None])
    at_the_money = found[0]
    weights = layout.with_smiles.weights(rows_of(options.swap, anchors))[:, 0]
    levels = residuals[anchors] - jnp.sum(weights * (found[1:] - at_the_money), -1)
    ends = _ends(own, offsets)
    return SwaptionResiduals(layout.quoted, levels, layout.with_smiles, smiles, smooth, at_the_money, ends)


def caplet_residuals(layout: CapletLayout, options: QuotedOptions, market: Float[Array, " quote"]) -> CapletResiduals:
    """From the shortest maturity on, each cap gives one residual to the caplets that it adds."""
    smiles = layout.smiles
    knots = _shared_knots(smiles, options.strike[:, 0])
    each = jnp.arange(smiles.counts.size)

    def add_bucket(known: Array, bucket: Array) -> tuple[Array, Array]:
        quotes = smiles.quotes[bucket]
        caps = rows_of(options, quotes)
        weights = layout.buckets.ends.at(caps.swap.end) * caps.swap.root_time[..., None]
        earlier = jnp.einsum("qob,qb->qo", weights, Cubics(knots, known).at(each, caps.strike))
        residuals = _matching(caps, earlier, weights[..., bucket], market[quotes])
        exact, smooth = _curves(caps.strike[:, 0], residuals, smiles.counts[bucket], smiles.mends[bucket], knots)
        return known.at[bucket].set(exact), smooth

    exact, smooth = jax.lax.scan(add_bucket, jnp.zeros_like(smiles.mends), each)
    return CapletResiduals(layout.buckets, Cubics(knots, exact), smooth, _ends(smiles, options.strike[:, 0]))


def _excess(residuals: Array, caps: QuotedOptions, earlier: Array, own: Array, market: Array) -> Array:
    """Each cap's mark less its quote. Its caplets' deviations move by earlier + own * residual."""
    return caps.total(caps.value + gain_from(caps.distance, caps.value, earlier + own * residuals[:, None])) - market


def _matching(caps: QuotedOptions, earlier: Array, own: Array, market: Array) -> Array:
    """Find each cap's residual by bisection, or 0 if none matches. A step of Newton's carries the derivatives."""
    given = (caps, earlier, own, market)
    held = jax.lax.stop_gradient(given)

    def halve(step: Array, residuals: Array) -> Array:
        return residuals - jnp.sign(_excess(residuals, *held)) * _LARGEST_RESIDUAL * 0.5 ** (step + 1)

    near = jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros_like(market))
    slope = jax.jvp(lambda residuals: _excess(residuals, *held), (near,), (jnp.ones_like(near),))[1]
    found = (jnp.abs(near) < 0.999 * _LARGEST_RESIDUAL) & (slope > 0)
    return jnp.where(found, near - _excess(near, *given) / jnp.where(found, slope, 1.0), 0.0)

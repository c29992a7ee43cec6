"""The residuals at which marks equal the quotes. They can be differentiated in the quotes and in the model's values."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.engines.marking.interpolation import Cubics, on_knots, through
from levylibor_jax.engines.marking.residuals import CapletResiduals, SwaptionResiduals
from levylibor_jax.formulas.time_values import gain_from, implied_deviation
from levylibor_jax.market.quoted_options import QuotedOptions
from levylibor_jax.market.residual_layout import CapletLayout, Smiles, SwaptionLayout
from levylibor_jax.support.arrays import rows_of, safe_divide

_LARGEST_RESIDUAL = 0.1
_BISECTIONS = 40


def _shared_knots(smiles: Smiles, strikes: Float[Array, " quote"]) -> Array:
    """Those that fill up lie far beyond the others."""
    return strikes[smiles.knots] + jnp.maximum(jnp.arange(smiles.knots.size) - smiles.knot_count + 1, 0)


def _ends(smiles: Smiles, strikes: Float[Array, " quote"]) -> Float[Array, "smile 2"]:
    return jnp.stack([strikes[smiles.quotes[:, 0]], strikes[smiles.quotes[:, -1]]], -1)


def swaption_residuals(
    layout: SwaptionLayout, options: QuotedOptions, market: Float[Array, " quote"]
) -> SwaptionResiduals:
    distance = options.distance
    gap = implied_deviation(distance, market[:, None] / options.weight) - implied_deviation(distance, options.value)
    residuals = safe_divide(gap, options.swap.root_time)[:, 0]
    offsets = (options.strike - options.rate)[:, 0]
    knots = _shared_knots(layout.smiles, offsets)

    def shape_of(quotes: Array, count: Array) -> Array:
        smile = through(offsets[quotes], residuals[quotes], count)
        at_the_money = smile.at(jnp.zeros((), int), jnp.zeros(()))
        return on_knots(smile, knots).at[:, 0].add(-at_the_money)

    shapes = Cubics(knots, jax.vmap(shape_of)(layout.smiles.quotes, layout.smiles.counts))
    anchors = layout.anchors
    weights = layout.with_smiles.weights(rows_of(options.swap, anchors))[:, 0]
    each_shape = shapes.at(jnp.arange(weights.shape[1]), offsets[anchors, None])
    levels = residuals[anchors] - jnp.sum(weights * each_shape, -1)
    return SwaptionResiduals(layout.quoted, levels, layout.with_smiles, shapes, _ends(layout.smiles, offsets))


def caplet_residuals(layout: CapletLayout, options: QuotedOptions, market: Float[Array, " quote"]) -> CapletResiduals:
    """From the shortest maturity on, each cap gives one residual to the caplets that it adds."""
    smiles = layout.smiles
    knots = _shared_knots(smiles, options.strike[:, 0])
    each = jnp.arange(smiles.counts.size)

    def add_bucket(known: Array, bucket: Array) -> tuple[Array, None]:
        quotes = smiles.quotes[bucket]
        caps = rows_of(options, quotes)
        weights = layout.buckets.ends.at(caps.swap.end) * caps.swap.root_time[..., None]
        earlier = jnp.einsum("qob,qb->qo", weights, Cubics(knots, known).at(each, caps.strike))
        residuals = _matching(caps, earlier, weights[..., bucket], market[quotes])
        smile = through(caps.strike[:, 0], residuals, smiles.counts[bucket])
        return known.at[bucket].set(on_knots(smile, knots)), None

    coefficients, _ = jax.lax.scan(add_bucket, jnp.zeros((each.size, knots.size + 1, 4)), each)
    return CapletResiduals(layout.buckets, Cubics(knots, coefficients), _ends(smiles, options.strike[:, 0]))


def _excess(residuals: Array, caps: QuotedOptions, earlier: Array, own: Array, market: Array) -> Array:
    """Of each cap's mark over its quote. Its caplets' deviations move by earlier + own * residual."""
    return caps.total(caps.value + gain_from(caps.distance, caps.value, earlier + own * residuals[:, None])) - market


def _matching(caps: QuotedOptions, earlier: Array, own: Array, market: Array) -> Array:
    """By bisection, and a step of Newton's that carries the derivatives. It is 0 for a cap that nothing matches."""
    given = (caps, earlier, own, market)
    held = jax.lax.stop_gradient(given)

    def halve(step: Array, residuals: Array) -> Array:
        return residuals - jnp.sign(_excess(residuals, *held)) * _LARGEST_RESIDUAL * 0.5 ** (step + 1)

    near = jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros_like(market))
    slope = jax.jvp(lambda residuals: _excess(residuals, *held), (near,), (jnp.ones_like(near),))[1]
    found = (jnp.abs(near) < 0.999 * _LARGEST_RESIDUAL) & (slope > 0)
    return jnp.where(found, near - _excess(near, *given) / jnp.where(found, slope, 1.0), 0.0)

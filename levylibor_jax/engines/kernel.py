"""The compiled path from options to present values, for either fast engine."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.engines.method import FastMethod
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.products.swaps import Options, Swaps, annuity_and_rate
from levylibor_jax.support.batches import across_devices, in_blocks, map_in_batches

_SMILE_WORKSPACE = 2**20
_BLOCK = 2**21


def smiles_of(model: LevyLiborModel, swaps: Swaps, method: FastMethod, now: Array | float = 0.0) -> tuple:
    """Each swap's annuity, rate and smile."""
    annuity, rate = annuity_and_rate(model, swaps)
    batch = max(1, _SMILE_WORKSPACE // method._workspace(model, swaps))
    return annuity, rate, map_in_batches(lambda row: method._smile(model, row[0], row[1], now), (swaps, rate), batch)


def values_from(smiles: tuple, options: Options, method: FastMethod, mesh: Mesh | None = None) -> Array:
    def on_device(smiles: tuple, *arrays: Array) -> Array:
        annuity, rate, shapes = smiles

        def block(which: Array, strike: Array, sign: Array, weight: Array) -> Array:
            values = method._value(shapes, which, strike - rate[which], sign)
            values = annuity[which] * weight * values
            return jnp.sum(values, -1) if options.strip else values

        return in_blocks(block, arrays, _BLOCK, options.strip)

    arrays: list[Any] = [jnp.asarray(x) for x in (options.which, options.strike, options.sign, options.weight)]
    return across_devices(on_device, smiles, arrays, mesh, options.strip)


@functools.partial(jax.jit, static_argnames="mesh")
def present_values(
    model: LevyLiborModel, options: Options, method: FastMethod, now: Array | float = 0.0, mesh: Mesh | None = None
) -> Array:
    return values_from(smiles_of(model, options.swaps, method, now), options, method, mesh)

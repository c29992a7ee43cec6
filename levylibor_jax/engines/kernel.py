"""From options to present values, for either fast engine."""

import math

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.coupon_blocks import linear_values
from levylibor_jax.claims.linear import Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.option_blocks import OptionBlocks
from levylibor_jax.engines.replication.settlement import method_for, replicates
from levylibor_jax.engines.smiles import smiles_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.support.batches import across_devices, in_blocks
from levylibor_jax.support.compiler_options import WIDE
from levylibor_jax.support.programs import is_transforming, program
from levylibor_jax.support.progress import Progress

_BLOCK = 2**21
# A grid has over this many options, and many of them on each swap.
_LEAST_GRID = 2**11
_STRIKES_OF_A_GRID = 8


def values_from(smiles: tuple, options: Options, method: FastMethod, mesh: Mesh | None = None) -> Array:
    # A book of caps is often differentiated.
    limit = _BLOCK // (64 if replicates(method) else 16 if options.strip else 1)

    def on_device(smiles: tuple, *arrays: Array) -> Array:
        annuity, rate, shapes = smiles

        def block(which: Array, strike: Array, sign: Array, weight: Array) -> Array:
            values = method._value(shapes, which, strike - rate[which], sign)
            values = annuity[which] * weight * values
            return jnp.sum(values, -1) if options.strip else values

        return in_blocks(block, arrays, limit, options.strip)

    arrays = [jnp.asarray(x) for x in (options.which, options.strike, options.sign, options.weight)]
    return across_devices(on_device, smiles, arrays, mesh, options.strip)


@program("mesh", effort=WIDE)
def _present_values(model: LevyLiborModel, options: Options, method: FastMethod, mesh: Mesh | None) -> Array:
    method = method_for(options, method)
    return values_from(smiles_of(model, options.swaps, method), options, method, mesh)


def _is_grid(options: Options) -> bool:
    return math.prod(options.shape) > max(_LEAST_GRID, _STRIKES_OF_A_GRID * options.which.size)


def present_values(
    model: LevyLiborModel,
    part: Options | Linear,
    method: FastMethod,
    mesh: Mesh | None = None,
    progress: Progress = None,
) -> Array:
    """A grid of strikes has a program of its own, which is the quickest to run. Other options share theirs."""
    if isinstance(part, Linear):
        return linear_values(model, part)
    if is_transforming() or mesh is not None or _is_grid(part) or not math.prod(part.shape):
        return _present_values(for_compiling(model), part, method, mesh)
    return jax.device_put(OptionBlocks(model, part, method).values(progress)[0])

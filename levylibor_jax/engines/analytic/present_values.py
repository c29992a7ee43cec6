"""From options to present values, for either fast engine."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.coupon_blocks import linear_values
from levylibor_jax.claims.linear import Futures, Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.analytic.futures import futures_values
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.option_blocks import OptionBlocks
from levylibor_jax.engines.analytic.replication.settlement import method_for, replicates
from levylibor_jax.engines.analytic.smiles import SmileBlock, SmileStages, smiles_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.runtime.batches import Devices, across_devices, device_mesh, in_blocks
from levylibor_jax.runtime.blocks import in_stages_or_whole
from levylibor_jax.runtime.compiler_options import WIDE
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.progress import Progress
from levylibor_jax.runtime.threads import lazy
from levylibor_jax.support.arrays import AnyArray, Tree, altered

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


class OptionPricer:
    """Options under one model and one engine, for any method that adds marks to that engine."""

    def __init__(self, model: LevyLiborModel, options: Options, engine: FastMethod) -> None:
        self.model = model
        self.options = options
        self.engine = engine._engine()
        count = math.prod(options.shape)
        # An empty array goes as a grid does.
        self.is_grid = not 0 < count <= max(_LEAST_GRID, _STRIKES_OF_A_GRID * options.which.size)

    @lazy
    def blocks(self) -> OptionBlocks:
        return OptionBlocks(self.model, self.options, self.engine)

    def values(self, method: FastMethod, devices: Devices = None, progress: Progress = None) -> AnyArray:
        """A grid of strikes has a program of its own, which is the quickest to run. Other options share theirs."""

        def whole() -> Array:
            return _present_values(for_compiling(self.model), self.options, method, device_mesh(devices))

        if devices is not None or self.is_grid:
            return whole()
        return in_stages_or_whole(lambda: self.blocks.values(method, progress), whole)

    def uncorrected_values(self) -> AnyArray:
        """By a Fourier engine, without its correction."""

        def whole() -> Array:
            return _present_values(for_compiling(self.model), self.options, altered(self.engine, order=0), None)

        if self.is_grid:
            return whole()
        return in_stages_or_whole(lambda: self.blocks.values(self.engine, uncorrected=True), whole)

    def by_swap(self, function: Callable[[SmileBlock], Tree]) -> Tree:
        """A function of blocks of the swaps' smiles."""
        stages = SmileStages(self.model, self.engine)
        if self.is_grid:
            return stages.map(function, self.options.swaps)
        return in_stages_or_whole(
            lambda: self.blocks.by_swap(function), lambda: stages.map(function, self.options.swaps)
        )


def present_values(model: LevyLiborModel, part: Options | Linear | Futures, method: FastMethod) -> AnyArray:
    """For a caller that needs nothing more of the part."""
    if isinstance(part, Futures):
        return futures_values(model, part)
    return linear_values(model, part) if isinstance(part, Linear) else OptionPricer(model, part, method).values(method)

"""The compiled path from options to present values, for either fast engine."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.linear import Linear, linear_values
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.claims.underlying import Underlying, map_underlyings
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.marking.method import engine_of
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.replication.averaged import Averaged
from levylibor_jax.engines.replication.paid_later import PaidLater
from levylibor_jax.engines.replication.par_yield import ParYield
from levylibor_jax.engines.replication.slopes import StrikeSlope
from levylibor_jax.engines.replication.spreads import Spread
from levylibor_jax.model.between import is_one_rate
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.term_structure import rates_only
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.batches import across_devices, in_blocks
from levylibor_jax.support.compiler_options import WIDE
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.programs import program

SMILE_WORKSPACE = 2**20
_BLOCK = 2**21


def method_for(options: Options, method: FastMethod) -> FastMethod:
    """The method, wrapped for the way that the options settle."""
    swaps: Swaps | Underlying = options.swaps
    paid = swaps.payment
    if paid is not None and paid.minus is not None:
        if not isinstance(engine_of(method), Fourier):
            raise InputError("Expansion() has no terms for a spread option; use Fourier(), MonteCarlo() or expand.")
        method = Spread(method)
    elif paid is not None:
        method = PaidLater(method)
    elif (swaps.yield_frequency if isinstance(swaps, Swaps) else swaps.cash) is not None:
        method = ParYield(method)
    elif swaps.averaged if isinstance(swaps, Swaps) else swaps.averaging is not None:
        method = Averaged(method)
    return StrikeSlope(method) if options.digital else method


def smiles_of(model: LevyLiborModel, swaps: Swaps | Underlying, method: FastMethod, now: Array | float = 0.0) -> tuple:
    """Each swap's annuity, rate and smile."""

    def smiles(one_rate: bool) -> tuple:
        batch = max(1, SMILE_WORKSPACE // method._workspace(model, one_rate))
        each = altered(swaps, one_rate=one_rate)
        return map_underlyings(lambda swap: method._quoted(model, swap, now), model, each, batch)

    if swaps.one_rate is not None or not isinstance(swaps, Swaps) or not method._is_slow_off_the_grid(model):
        return smiles(bool(swaps.one_rate))
    on_grid = is_one_rate(model.tenor, swaps.floating.start[:, 0], swaps.floating.end[:, 0]) | ~swaps.needed
    return jax.lax.cond(jnp.all(on_grid), lambda: smiles(True), lambda: smiles(False))


def values_from(smiles: tuple, options: Options, method: FastMethod, mesh: Mesh | None = None) -> Array:
    # Replication prices many strikes for each, and a book of caps is often differentiated.
    replicates = isinstance(method, Averaged | ParYield | PaidLater | Spread | StrikeSlope)
    limit = _BLOCK // (64 if replicates else 16 if options.strip else 1)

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
def _present_values(
    model: LevyLiborModel, options: Options, method: FastMethod, now: Array | float, mesh: Mesh | None
) -> Array:
    method = method_for(options, method)
    return values_from(smiles_of(model, options.swaps, method, now), options, method, mesh)


def present_values(
    model: LevyLiborModel,
    part: Options | Linear,
    method: FastMethod,
    now: Array | float = 0.0,
    mesh: Mesh | None = None,
) -> Array:
    if isinstance(part, Linear):
        return linear_values(rates_only(model), part)
    return _present_values(for_compiling(model), part, method, now, mesh)

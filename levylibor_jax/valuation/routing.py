"""Which claims a fast method prices, and their values by it."""

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.linear import Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.checks import check_resolved
from levylibor_jax.engines.expansion.method import Expansion
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.marking.method import engine_of
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import is_traced, summed_to
from levylibor_jax.support.errors import warn
from levylibor_jax.support.progress import Progress
from levylibor_jax.support.traced_checks import voided

Method = FastMethod | MonteCarlo
_ROUNDING = 1e-9


def needs_simulation(claim: Claim, method: Method) -> bool:
    if isinstance(method, MonteCarlo) or claim.rights or claim.scripts:
        return True
    return claim.has_spread_option and not getattr(engine_of(method), "spread_options", False)


def mark_needs_simulation(claim: Claim, method: Method) -> bool:
    """Caps and swaptions never do: the quotes give their marks, whatever the model's own prices are."""
    is_vanilla = not claim.rights and not claim.scripts and all(map(_is_plain, claim.options))
    return needs_simulation(claim, method) and not is_vanilla


def _is_plain(options: Options) -> bool:
    swaps = options.swaps
    return swaps.payment is None and swaps.yield_frequency is None and not (swaps.averaged or options.digital)


def fast_method(method: Method) -> FastMethod:
    return Fourier() if isinstance(method, MonteCarlo) else method


def exact_parts(claim: Claim) -> list[Options | Linear]:
    """Those that a fast method prices."""
    return [*claim.options, *([] if claim.linear is None else [claim.linear])]


def _warn_of_negative_prices(options: Options, values: Array) -> None:
    if is_traced((options, values)) or not getattr(values, "is_fully_addressable", True):
        return
    is_bought = np.all(np.asarray(options.weight) >= 0) and np.all(np.asarray(options.sign) != 0)
    if is_bought and (least := np.min(np.asarray(values), initial=0.0)) < -_ROUNDING:
        warn(
            f"The expansion gives {np.sum(np.asarray(values) < -_ROUNDING)} of {values.size} options a negative price, "
            f"down to {least:.3g}: the jumps are too large for it at that expiry. Use Fourier(), the default."
        )


def fast_values(
    model: LevyLiborModel, claim: Claim, method: FastMethod, mesh: Mesh | None = None, progress: Progress = None
) -> Array:
    parts = [present_values(model, part, method, mesh, progress) for part in exact_parts(claim)]
    if type(engine_of(method)) is Expansion:
        for options, own in zip(claim.options, parts, strict=False):
            _warn_of_negative_prices(options, own)
    values = summed_to(claim.shape, parts)
    if isinstance(engine := engine_of(method), Fourier):
        check_resolved(values, f"Fourier(resolution={engine.resolution})", "raise the resolution or widen the density")
    return voided(values, claim.passed)

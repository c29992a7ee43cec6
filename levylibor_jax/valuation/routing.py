"""Which claims a fast method prices, and their values by it."""

from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.linear import Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.checks import check_resolved
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.marking.method import engine_of
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import summed_to
from levylibor_jax.support.progress import Progress
from levylibor_jax.support.traced_checks import voided

Method = FastMethod | MonteCarlo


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


def fast_values(
    model: LevyLiborModel, claim: Claim, method: FastMethod, mesh: Mesh | None = None, progress: Progress = None
) -> Array:
    values = summed_to(
        claim.shape, [present_values(model, part, method, mesh, progress) for part in exact_parts(claim)]
    )
    if isinstance(engine := engine_of(method), Fourier):
        check_resolved(values, f"Fourier(resolution={engine.resolution})", "raise the resolution or widen the density")
    return voided(values, claim.passed)

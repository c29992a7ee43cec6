"""Which claims a fast method prices, and which are simulated."""

from levylibor_jax.claims.claim import Claim
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.paths.settings import MonteCarlo

Method = FastMethod | MonteCarlo


def needs_simulation(claim: Claim, method: Method) -> bool:
    if claim.futures is not None:
        return False
    if isinstance(method, MonteCarlo) or claim.rights or claim.scripts:
        return True
    return claim.has_spread_option and not getattr(method._engine(), "spread_options", False)


def mark_needs_simulation(claim: Claim, method: Method) -> bool:
    """Caps and swaptions never do: the quotes give their marks, whatever the model's own prices are."""
    is_vanilla = not claim.rights and not claim.scripts and all(options.is_plain for options in claim.options)
    return needs_simulation(claim, method) and not is_vanilla


def fast_method(method: Method) -> FastMethod:
    return Fourier() if isinstance(method, MonteCarlo) else method

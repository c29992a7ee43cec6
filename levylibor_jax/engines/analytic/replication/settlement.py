"""Which replication prices which options."""

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.replication.averaged import Averaged
from levylibor_jax.engines.analytic.replication.paid_later import PaidLater
from levylibor_jax.engines.analytic.replication.par_yield import ParYield
from levylibor_jax.engines.analytic.replication.slopes import StrikeSlope
from levylibor_jax.engines.analytic.replication.spreads import SpreadOption
from levylibor_jax.support.errors import InputError


def replicates(method: FastMethod) -> bool:
    """If so, it prices many strikes for each that is asked for."""
    return isinstance(method, Averaged | ParYield | PaidLater | SpreadOption | StrikeSlope)


def method_for(options: Options, method: FastMethod) -> FastMethod:
    """The method, wrapped for the way that the options settle."""
    swaps: Swaps | Underlying = options.swaps
    paid = swaps.payment
    method = method._smoothed() if options.digital else method
    if paid is not None and paid.minus is not None:
        if not isinstance(method._engine(), Fourier):
            raise InputError("Expansion() has no terms for a spread option; use Fourier(), MonteCarlo() or expand.")
        method = SpreadOption(method)
    elif paid is not None:
        method = PaidLater(method)
    elif (swaps.yield_frequency if isinstance(swaps, Swaps) else swaps.cash) is not None:
        method = ParYield(method)
    elif swaps.averaged if isinstance(swaps, Swaps) else swaps.averaging is not None:
        method = Averaged(method)
    return StrikeSlope(method) if options.digital else method

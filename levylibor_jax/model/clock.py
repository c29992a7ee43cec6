"""A random clock for the factors to run on. See "The random clock" in docs/mathematics.md."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.runtime.checks import finite, increasing, positive, require
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError


class Clock(eqx.Module):
    """All factors run at the speed v, with dv = kappa (1 - v) dt + eta sqrt(v) dW and v = 1 today.

    W is independent of them (Carr, Geman, Madan and Yor's time change). It keeps long-dated smiles from flattening.
    With `dates`, `eta[0]` holds until `dates[0]`, then `eta[1]`, and so on.

    >>> Clock(kappa=0.1, eta=[1.0, 0.5], dates=[2]).eta_at(jnp.array([1.0, 3.0])).tolist()
    [1.0, 0.5]
    """

    kappa: Array
    eta: Array
    dates: Float[Array, " change"] | None

    def __init__(self, kappa: Numbers, eta: Numbers, dates: Numbers = None) -> None:
        self.kappa, self.eta = positive("kappa", kappa), finite("eta", eta)
        self.dates = None if dates is None else increasing("dates", dates)
        require("eta", self.eta, lambda x: x >= 0, "it must be 0 or more")
        if self.eta.shape != (() if self.dates is None else (self.dates.size + 1,)):
            raise InputError(f"eta has shape {self.eta.shape}; give one number, or one more than there are dates.")

    def eta_at(self, times: Array) -> Array:
        if self.dates is None:
            return jnp.full(times.shape, self.eta)
        return self.eta[jnp.sum(times[..., None] > self.dates, -1)]

"""Digitals and densities, as derivatives of a smile in the strike."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.model.libor import LevyLiborModel


class StrikeSlope(FastMethod):
    """-sign dV/dK, which is the digital. Twice over, with a sign of +1, it is the density."""

    method: FastMethod
    twice: bool = eqx.field(static=True, default=False)

    def _quoted(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> tuple[Array, Array, Any]:
        return self.method._quoted(model, swap, now)

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> Any:
        return self.method._smile(model, swap, now)

    def _value(self, smiles: Any, which: Array, moneyness: Array, sign: Array) -> Array:
        inner = StrikeSlope(self.method) if self.twice else self.method
        return (
            -sign
            * jax.jvp(lambda k: inner._value(smiles, which, k, sign), (moneyness,), (jnp.ones_like(moneyness),))[1]
        )

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        return self.method._workspace(model, one_rate)

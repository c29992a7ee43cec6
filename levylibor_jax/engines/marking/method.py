"""A fast method whose smiles pass through the quotes. Replication works on it as on any other."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.marking.interpolation import Cubics
from levylibor_jax.engines.marking.residuals import Residuals, ResidualSmile, coordinates_of
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.formulas.time_values import gain_from
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import safe_divide


class MarkedSmile(NamedTuple):
    model: Any
    residual: ResidualSmile


class Marked(FastMethod):
    method: FastMethod
    residuals: Residuals

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> MarkedSmile:
        return MarkedSmile(self.method._smile(model, swap, now), self.residuals.smile_of(coordinates_of(swap, now)))

    def _value(self, smiles: MarkedSmile, which: Array, moneyness: Array, sign: Array) -> Array:
        side = jnp.where(moneyness >= 0, 1.0, -1.0)
        value = self.method._value(smiles.model, which, moneyness, side)
        move = self.residuals.deviations(smiles.residual, which, moneyness)
        value += gain_from(side * moneyness, value, move)
        return jnp.where(value < 0, 0.0, value) + jnp.where(side == sign, 0.0, -sign * moneyness)

    def vol_ratio(self, smile: MarkedSmile) -> Array:
        """Of one smile at the money: the marked vol over the model's."""
        stacked = jax.tree.map(lambda x: x[None], smile)
        option = (jnp.zeros((), int), jnp.zeros(()), jnp.ones(()))
        value = self.method._value(stacked.model, *option)
        return 1 + safe_divide(self._value(stacked, *option) - value, value)

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        return self.method._workspace(model, one_rate)

    def _is_slow_off_the_grid(self, model: LevyLiborModel) -> bool:
        return self.method._is_slow_off_the_grid(model)


def without_residuals(marked: Marked) -> Marked:
    """It gives the model's own values, by the code that was compiled for the marks."""
    swaptions, caplets, _ = residuals = marked.residuals

    def flat(curves: Cubics) -> Cubics:
        return curves._replace(coefficients=np.zeros(curves.coefficients.shape))

    if swaptions is not None:
        swaptions = swaptions._replace(levels=np.zeros(swaptions.levels.shape), shapes=flat(swaptions.shapes))
    if caplets is not None:
        caplets = caplets._replace(smiles=flat(caplets.smiles))
    return Marked(marked.method, residuals._replace(swaptions=swaptions, caplets=caplets))


def engine_of(method: Any) -> Any:
    """The method without its marks."""
    return method.method if isinstance(method, Marked) else method

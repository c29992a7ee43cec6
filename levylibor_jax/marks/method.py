"""A fast method whose smiles pass through the quotes. Replication works on it as on any other."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.formulas.time_values import gain_from, implied_deviation
from levylibor_jax.marks.densities import ProbedSmile, probed
from levylibor_jax.marks.residuals import Coordinates, Residuals, ResidualSmile, coordinates_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import altered, safe_divide


class MarkedSmile(NamedTuple):
    model: Any
    residual: ResidualSmile


def probed_smile(method: FastMethod, smile: Any, swap: Coordinates, offsets: Array) -> ProbedSmile:
    """One of a method's smiles, as that of the index itself: without the swap's gearing."""
    smile, swap, offsets = jax.lax.stop_gradient((smile, swap, offsets))
    stacked = jax.tree.map(lambda x: x[None], smile)

    def deviations_at(probes: Array) -> Array:
        moneyness = swap.gearing * probes
        value = method._value(stacked, jnp.zeros((), int), moneyness, jnp.where(moneyness >= 0, 1.0, -1.0))
        return implied_deviation(jnp.abs(moneyness), value) / jnp.abs(swap.gearing)

    return probed(deviations_at, offsets, swap.root_time)


class Marked(FastMethod):
    """If it is `smooth`, it follows the level, skew and wings of the quotes, and not each of them."""

    method: FastMethod
    residuals: Residuals
    smooth: bool = eqx.field(static=True, default=False)

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> MarkedSmile:
        return self.with_residual(self.method._smile(model, swap, now), coordinates_of(swap, now))

    def with_residual(self, smile: Any, swap: Coordinates) -> MarkedSmile:
        model = functools.partial(probed_smile, self.method, smile, swap)
        return MarkedSmile(smile, self.residuals.smile_of(swap, model, self.smooth))

    def _value(self, smiles: MarkedSmile, which: Array, moneyness: Array, sign: Array) -> Array:
        side = jnp.where(moneyness >= 0, 1.0, -1.0)
        value = self.method._value(smiles.model, which, moneyness, side)
        move = self.residuals.deviations(smiles.residual, which, moneyness)
        value += gain_from(side * moneyness, value, move)
        return jnp.where(value < 0, 0.0, value) + jnp.where(side == sign, 0.0, -sign * moneyness)

    def _engine(self) -> FastMethod:
        return self.method

    def _smoothed(self) -> FastMethod:
        return altered(self, smooth=True)

    def _vol_ratio(self, smile: MarkedSmile) -> Array:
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

    def zeroed(kind: Any, *names: str) -> Any:
        zeros = {name: np.zeros(getattr(kind, name).shape) for name in ("smooth", *names)}
        return kind._replace(smiles=kind.smiles._replace(coefficients=zeros["smooth"]), **zeros)

    swaptions = swaptions and zeroed(swaptions, "levels", "at_the_money")
    return altered(marked, residuals=residuals._replace(swaptions=swaptions, caplets=caplets and zeroed(caplets)))

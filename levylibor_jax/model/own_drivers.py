"""Users' own drivers, made safe to compile."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.model import drivers
from levylibor_jax.model.drivers import Driver, Factor, Piecewise, regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import undated
from levylibor_jax.runtime.closures import Closure, closure_of
from levylibor_jax.support.arrays import altered

_ORDERS = (2, 3, 4)


class BoundDriver(Driver):
    """A driver with whatever its methods read now, such as a global."""

    driver: Driver
    moments: Closure
    density_at: Closure

    @property
    def has_jumps(self) -> bool:  # type: ignore[override]
        return self.driver.has_jumps

    def moment(self, order: int) -> Array:
        return self.moments(_as_floats(self.driver))[_ORDERS.index(order)]

    def density(self, z: Array) -> Array:
        return jax.vmap(lambda size: self.density_at(_as_floats(self.driver), size))(z.reshape(-1, 1)).reshape(z.shape)


def _as_floats(driver: Driver) -> Driver:
    return jax.tree.map(lambda x: jnp.asarray(x, float), driver)


def is_own(factor: Factor) -> bool:
    return type(regimes(factor)[0]).__module__ not in (drivers.__name__, __name__)


def _bound(driver: Driver) -> BoundDriver:
    like = jax.eval_shape(_as_floats, driver)
    moments = closure_of(lambda driver: [jnp.asarray(driver.moment(order), float) for order in _ORDERS], like)
    density = closure_of(lambda driver, z: driver.density(z), like, jax.ShapeDtypeStruct((1,), jnp.result_type(float)))
    return BoundDriver(driver, moments, density)


def unbound(driver: Driver) -> Driver:
    return driver.driver if isinstance(driver, BoundDriver) else driver


def for_compiling(model: LevyLiborModel) -> LevyLiborModel:
    """The model as compiled code takes it: with no date in its structure, and nothing hidden in its drivers."""

    def bound(factor: Factor) -> Factor:
        return (
            altered(factor, drivers=tuple(map(_bound, factor.drivers)))
            if isinstance(factor, Piecewise)
            else _bound(factor)
        )

    return altered(
        undated(model), factors=tuple(bound(factor) if is_own(factor) else factor for factor in model.factors)
    )

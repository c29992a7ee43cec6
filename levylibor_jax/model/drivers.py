"""The Lévy processes that drive the rates."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from levylibor_jax.formulas.gamma import log_gamma
from levylibor_jax.runtime.checks import increasing, positive, require, scalar
from levylibor_jax.runtime.values import array_module, concrete
from levylibor_jax.support.arrays import AnyArray, Numbers
from levylibor_jax.support.errors import InputError


class Driver(eqx.Module):
    """A compensated Lévy process. Subclass it, declare the parameters as fields, and write two methods.

    Whatever `moment(2)` holds beyond the second moment of `density` is Brownian variance.
    """

    has_jumps: ClassVar[bool] = True

    @abc.abstractmethod
    def moment(self, order: int) -> Array:
        """The integral of z^order against the Lévy measure, for order >= 2, plus any Brownian variance at 2."""

    @abc.abstractmethod
    def density(self, z: Array) -> Array:
        """Jumps a year per unit of size, element by element. Never called at z = 0."""

    def _is_valid(self) -> Array | bool:
        """What the constructor checks, for parameters that `jit` has hidden from it."""
        return True


class Brownian(Driver):
    """Brownian motion with volatility `sigma`."""

    sigma: Array
    has_jumps: ClassVar[bool] = False

    def __init__(self, sigma: Numbers) -> None:
        self.sigma = positive("sigma", sigma, or_zero=True)

    def moment(self, order: int) -> Array:
        return self.sigma**2 if order == 2 else jnp.zeros_like(self.sigma)

    def _is_valid(self) -> Array:
        return self.sigma >= 0

    def density(self, z: Array) -> Array:
        return jnp.zeros_like(z)


class CGMY(Driver):
    """Density C exp(-G |z|) / |z|^(1 + Y) for z < 0, and the same with M for z > 0. Y = 0 is variance gamma.

    >>> print(f"{CGMY(C=0.1, G=20, M=10, Y=1.2).moment(2) ** 0.5:.2f}")
    0.17
    """

    C: Array
    G: Array
    M: Array
    Y: Array

    def __init__(self, C: Numbers, G: Numbers, M: Numbers, Y: Numbers) -> None:
        self.C = positive("C", C, or_zero=True)
        self.G = positive("G", G)
        self.M = positive("M", M)
        self.Y = scalar("Y", Y)
        require("Y", self.Y, lambda x: x < 2, "it must be under 2, or the variance is infinite")

    def _is_valid(self) -> Array:
        return (self.C >= 0) & (self.G > 0) & (self.M > 0) & (self.Y < 2)

    def moment(self, order: int) -> Array:
        power = self.Y - order
        # Gamma(order - Y) by recurrence, so that all orders share one gamma function.
        gamma = math.prod((lower - self.Y for lower in range(2, order)), start=jnp.exp(log_gamma(2 - self.Y)))
        right, left = jnp.exp(power * jnp.log(jnp.stack([self.M, self.G])))
        return self.C * gamma * (right + (-1) ** order * left)

    def density(self, z: Array) -> Array:
        decay = jnp.where(z > 0, self.M, -self.G) * z
        return self.C * jnp.exp(-decay - (1 + self.Y) * jnp.log(jnp.abs(z)))


class NIG(Driver):
    """Normal inverse Gaussian: density delta alpha exp(beta z) K1(alpha |z|) / (pi |z|), with |beta| < alpha."""

    alpha: Array
    beta: Array
    delta: Array

    def __init__(self, alpha: Numbers, beta: Numbers, delta: Numbers) -> None:
        self.alpha = positive("alpha", alpha)
        self.beta = scalar("beta", beta)
        self.delta = positive("delta", delta, or_zero=True)
        if (limit := concrete(self.alpha)) is not None:
            require("beta", self.beta, lambda x: abs(x) < limit, f"its size must be under alpha = {limit:g}")

    def _is_valid(self) -> Array:
        return (abs(self.beta) < self.alpha) & (self.delta >= 0)

    def moment(self, order: int) -> Array:
        # Taylor coefficients of sqrt(alpha^2 - (beta + u)^2), from those of its square.
        square: list[Numbers] = [self.alpha**2 - self.beta**2, -2 * self.beta, -1.0] + [0.0] * order
        root = [jnp.sqrt(square[0])]
        for degree in range(1, order + 1):
            cross = sum(root[i] * root[degree - i] for i in range(1, degree))
            root.append((square[degree] - cross) / (2 * root[0]))
        return -self.delta * math.factorial(order) * root[order]

    def density(self, z: Array) -> Array:
        x = self.alpha * jnp.abs(z)
        return self.delta / math.pi * jnp.exp(self.beta * z - x) * _scaled_bessel(x) / z**2


@functools.cache
def _bessel_series() -> list[float]:
    def smooth(t: Numbers) -> Numbers:
        x = ((1 + t) / (1 - t)) ** 2
        return x * scipy.special.k1e(x) / np.sqrt(1 + x)

    return np.polynomial.chebyshev.chebinterpolate(smooth, 40).tolist()


def _scaled_bessel(x: Array) -> Array:
    """x exp(x) K1(x), which JAX lacks, as a Chebyshev series fitted to SciPy's."""
    root = jnp.sqrt(x)
    t = (root - 1) / (root + 1)
    first, *rest = _bessel_series()
    current = previous = jnp.zeros_like(t)
    for coefficient in reversed(rest):
        current, previous = coefficient + 2 * t * current - previous, current
    return (first + t * current - previous) * jnp.sqrt(1 + x)


class Merton(Driver):
    """Brownian motion plus `intensity` jumps a year, of normal size with the given `mean` and `std`."""

    intensity: Array
    mean: Array
    std: Array
    sigma: Array

    def __init__(self, intensity: Numbers, mean: Numbers, std: Numbers, sigma: Numbers = 0.0) -> None:
        self.intensity = positive("intensity", intensity, or_zero=True)
        self.mean = scalar("mean", mean)
        self.std = positive("std", std)
        self.sigma = positive("sigma", sigma, or_zero=True)

    def _is_valid(self) -> Array:
        return (self.intensity >= 0) & (self.std > 0) & (self.sigma >= 0)

    def moment(self, order: int) -> Array:
        previous = jnp.ones_like(self.mean)
        current = self.mean
        for degree in range(1, order):
            previous, current = current, self.mean * current + degree * self.std**2 * previous
        return self.intensity * current + (self.sigma**2 if order == 2 else 0.0)

    def density(self, z: Array) -> Array:
        peak = self.intensity / (math.sqrt(2 * math.pi) * self.std)
        return peak * jnp.exp(-0.5 * ((z - self.mean) / self.std) ** 2)


class Kou(Driver):
    """Brownian motion plus exponential jumps: up with chance `p_up` and mean 1 / `eta_up`, else down."""

    intensity: Array
    p_up: Array
    eta_up: Array
    eta_down: Array
    sigma: Array

    def __init__(
        self, intensity: Numbers, p_up: Numbers, eta_up: Numbers, eta_down: Numbers, sigma: Numbers = 0.0
    ) -> None:
        self.intensity = positive("intensity", intensity, or_zero=True)
        self.p_up = positive("p_up", p_up, or_zero=True)
        require("p_up", self.p_up, lambda x: x <= 1, "a chance lies between 0 and 1")
        self.eta_up = positive("eta_up", eta_up)
        self.eta_down = positive("eta_down", eta_down)
        self.sigma = positive("sigma", sigma, or_zero=True)

    def _is_valid(self) -> Array:
        is_a_chance = (self.p_up >= 0) & (self.p_up <= 1)
        return (self.intensity >= 0) & is_a_chance & (self.eta_up > 0) & (self.eta_down > 0) & (self.sigma >= 0)

    def moment(self, order: int) -> Array:
        sides = self.p_up / self.eta_up**order + (1 - self.p_up) / (-self.eta_down) ** order
        return self.intensity * math.factorial(order) * sides + (self.sigma**2 if order == 2 else 0.0)

    def density(self, z: Array) -> Array:
        rate = jnp.where(z > 0, self.eta_up, self.eta_down)
        return self.intensity * jnp.where(z > 0, self.p_up, 1 - self.p_up) * rate * jnp.exp(-rate * jnp.abs(z))


class Piecewise(eqx.Module):
    """A factor whose parameters change: `drivers[0]` until `dates[0]`, then `drivers[1]`, and so on."""

    dates: Array
    drivers: tuple[Driver, ...]

    def __init__(self, dates: Numbers, drivers: Sequence[Driver]) -> None:
        self.dates = increasing("dates", dates)
        self.drivers = tuple(drivers)
        if len(self.drivers) != self.dates.size + 1:
            raise InputError(
                f"Piecewise has {self.dates.size} dates and {len(self.drivers)} drivers; "
                "give one driver more than dates."
            )
        kinds = sorted({type(driver).__name__ for driver in self.drivers})
        if len(kinds) > 1 or not isinstance(self.drivers[0], Driver):
            raise InputError(f"Piecewise holds {' and '.join(kinds)}; give drivers of one class.")

    @property
    def has_jumps(self) -> bool:
        return self.drivers[0].has_jumps


Factor = Driver | Piecewise


def regimes(factor: Factor) -> tuple[Driver, ...]:
    return factor.drivers if isinstance(factor, Piecewise) else (factor,)


def stack_regimes(factor: Factor) -> Driver:
    """One driver whose parameters have a leading axis over the factor's regimes."""
    return jax.tree.map(lambda *leaves: jnp.stack([jnp.asarray(x, float) for x in leaves]), *regimes(factor))


def regime_at(factor: Factor, times: AnyArray) -> AnyArray:
    if isinstance(factor, Piecewise):
        xp = array_module(times, factor.dates)
        return xp.sum(xp.asarray(times)[..., None] > xp.asarray(factor.dates), -1)
    return np.zeros(times.shape, int)

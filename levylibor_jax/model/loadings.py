"""Parametric loadings. Each form is constant on an interval of the tenor grid, as an array is."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.runtime.checks import common_shape, finite, increasing, positive
from levylibor_jax.support.arrays import Numbers, gauss_legendre, pad_last, safe_sqrt
from levylibor_jax.support.errors import InputError


class LoadingForm(eqx.Module):
    @abc.abstractmethod
    def on(self, tenor: Float[Array, " dates"]) -> Float[Array, "#interval #factor #rate"]:
        """The loadings on a tenor grid. Entries for rates that have fixed are ignored."""

    @abc.abstractmethod
    def _factor_count(self) -> int:
        """1 if it serves any number."""


def _times_within(tenor: Array, fractions: Array) -> Float[Array, "interval fraction"]:
    starts = pad_last(tenor[:-2], 1, 0)
    return starts[:, None] + (tenor[:-1] - starts)[:, None] * fractions


class ABCD(LoadingForm):
    """Rebonato's (a + b t) exp(-c t) + d in the time t to fixing; each a number, or one per factor.

    An interval takes the root mean square of the curve, so each caplet has the curve's exact variance.
    """

    a: Array
    b: Array
    c: Array
    d: Array

    def __init__(self, a: Numbers, b: Numbers, c: Numbers, d: Numbers) -> None:
        self.a = finite("a", a)
        self.b = finite("b", b)
        self.c = finite("c", c)
        self.d = finite("d", d)
        if len(shape := common_shape(a=self.a, b=self.b, c=self.c, d=self.d)) > 1:
            raise InputError(f"ABCD parameters have shape {shape}; give numbers, or one per factor.")

    def _factor_count(self) -> int:
        return max(x.size for x in (self.a, self.b, self.c, self.d))

    def on(self, tenor: Array) -> Array:
        nodes, weights = (jnp.asarray(x, tenor.dtype) for x in gauss_legendre([0, 1], 12))
        left = jnp.maximum(tenor[:-1, None] - _times_within(tenor, nodes)[:, None, None, :], 0.0)
        a, b, c, d = (x.reshape(-1, 1, 1) for x in (self.a, self.b, self.c, self.d))
        curve = (a + b * left) * jnp.exp(-c * left) + d
        return jnp.sign(curve @ weights) * safe_sqrt(curve**2 @ weights)


class Knots(LoadingForm):
    """A product of piecewise-linear curves on the knots `times`, flat beyond them.

    loading = by_fixing(fixing date) * by_time_left(time to fixing) * by_date(calendar time), with times
    taken at the middle of each interval. Each curve has shape [knot] or [factor, knot], and defaults to 1.
    With a `half_life`, the loading halves every so many years from the time `fade_after` on.
    """

    times: Array
    by_fixing: Array
    by_time_left: Array
    by_date: Array
    fade_after: Array | None
    half_life: Array | None

    def __init__(
        self,
        times: Numbers,
        *,
        by_fixing: Numbers = 1.0,
        by_time_left: Numbers = 1.0,
        by_date: Numbers = 1.0,
        fade_after: Numbers = None,
        half_life: Numbers = None,
    ) -> None:
        if (fade_after is None) != (half_life is None):
            raise InputError("fade_after and half_life go together; give both, or neither.")
        self.fade_after = None if fade_after is None else positive("fade_after", fade_after, or_zero=True)
        self.half_life = None if half_life is None else positive("half_life", half_life)
        self.times = increasing("times", times)
        self.by_fixing = finite("by_fixing", by_fixing)
        self.by_time_left = finite("by_time_left", by_time_left)
        self.by_date = finite("by_date", by_date)
        shape = common_shape(
            times=self.times, by_fixing=self.by_fixing, by_time_left=self.by_time_left, by_date=self.by_date
        )
        if len(shape) > 2 or shape[-1] != self.times.size:
            raise InputError(f"The curves have shape {shape}; give [{self.times.size}] values for each factor.")

    def _factor_count(self) -> int:
        return max(len(x) if x.ndim == 2 else 1 for x in (self.by_fixing, self.by_time_left, self.by_date))

    def on(self, tenor: Array) -> Array:
        return self._at(_times_within(tenor, jnp.asarray([0.5], tenor.dtype)), tenor[None, :-1])

    def _at(self, now: Float[Array, "time 1"], fixing: Float[Array, "1 rate"]) -> Float[Array, "#time #factor #rate"]:
        def curve(values: Array, at: Array) -> Array:
            if values.ndim == 0:
                return values.reshape(1, 1, 1)
            values = jnp.atleast_2d(values * jnp.ones_like(self.times))
            ramps = jnp.clip((at[..., None] - self.times[:-1]) / jnp.diff(self.times), 0, 1)
            return values[:, :1] + jnp.einsum("fk,irk->ifr", jnp.diff(values), ramps)

        values = curve(self.by_fixing, fixing) * curve(self.by_time_left, fixing - now) * curve(self.by_date, now)
        if self.half_life is None or self.fade_after is None:
            return values
        return values * jnp.exp2(-jnp.maximum(now - self.fade_after, 0.0) / self.half_life)[..., None]


class PerFactor(LoadingForm):
    """What a list of forms becomes: one form for each factor."""

    forms: tuple[LoadingForm, ...]

    def __init__(self, forms: Sequence[LoadingForm]) -> None:
        self.forms = tuple(forms)
        for index, form in enumerate(self.forms):
            if not isinstance(form, LoadingForm):
                raise InputError(f"loadings[{index}] is {form!r:.60}; in a list of forms each must be ABCD or Knots.")

    def _factor_count(self) -> int:
        if any(form._factor_count() != 1 for form in self.forms):
            raise InputError("In a list of loading forms, each must describe one factor.")
        return len(self.forms)

    def on(self, tenor: Array) -> Array:
        return jnp.concatenate(jnp.broadcast_arrays(*(form.on(tenor) for form in self.forms)), 1)


def is_steady(loadings: Array | LoadingForm, factor: int) -> bool:
    """Whether the form itself shows that a factor's loadings are the same on every interval."""
    if isinstance(loadings, PerFactor):
        return is_steady(loadings.forms[factor % len(loadings.forms)], 0)
    if isinstance(loadings, Knots):
        return loadings.by_time_left.ndim == loadings.by_date.ndim == 0 and loadings.half_life is None
    return not isinstance(loadings, LoadingForm) and (loadings.ndim < 3 or len(loadings) == 1)


def fade_of(loadings: Array | LoadingForm) -> tuple[float, float] | None:
    """The `fade_after` and the `half_life` of the first form, if it has them."""
    first = loadings.forms[0] if isinstance(loadings, PerFactor) else loadings
    if not isinstance(first, Knots) or first.fade_after is None or first.half_life is None:
        return None
    return float(first.fade_after), float(first.half_life)

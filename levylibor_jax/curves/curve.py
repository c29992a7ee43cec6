"""Discount curves, and the term structure that they give on a tenor grid."""

import functools
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.dates.labels import (
    SNAP,
    accruals_between,
    all_to_years,
    schedule_back_from,
    to_years,
    valuation_day,
)
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import Numbers, as_floats, concrete, finite, increasing, is_traced, pad_last, require
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_PAR_RATES, MAX_PILLARS, MAX_RATES, check_size

Interpolation = Literal["log-linear", "log-cubic"]
_COMPOUNDINGS = {"annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}


class Curve(eqx.Module):
    """Discount factors at pillar times, which may be years, tenor labels, or dates with a valuation date.

    Their logs are interpolated linearly or by a natural cubic spline. A curve is never extrapolated.

    >>> print(f"{Curve(['1Y', '2Y'], [0.97, 0.94]).discount(1.5):.4f}")
    0.9549
    """

    times: Float[Array, " pillars"]
    discounts: Float[Array, " pillars"]
    interpolation: Interpolation = eqx.field(static=True)

    def __init__(
        self, times: Any, discounts: Numbers, *, valuation_date: Any = None, interpolation: Interpolation = "log-linear"
    ) -> None:
        pillars, values = _pillars(times, "discounts", discounts, valuation_date)
        require("discounts", values, lambda x: (x > 0) & (x < 5), "a discount factor is above 0, and 1 today")
        if interpolation not in ("log-linear", "log-cubic"):
            raise InputError(f"interpolation is {interpolation!r}; use 'log-linear' or 'log-cubic'.")
        known = concrete(pillars)
        if known is not None and known[0] == 0:
            require("discounts", values, lambda x: (known > 0) | (abs(x - 1) < 1e-9), "at time 0 it must be 1")
            pillars, values = increasing("times after 0", known[1:]), values[1:]
        self.times, self.discounts, self.interpolation = pillars, values, interpolation

    @classmethod
    def from_zero_rates(cls, times: Any, rates: Numbers, *, compounding: str = "continuous", **options: Any) -> "Curve":
        """`compounding` is continuous, simple, annual, semiannual, quarterly or monthly, over ACT/365 time."""
        years, rates = _pillars(times, "rates", rates, options.get("valuation_date"))
        if compounding in _COMPOUNDINGS:
            growth = (1 + rates / _COMPOUNDINGS[compounding]) ** (years * _COMPOUNDINGS[compounding])
        elif compounding in ("continuous", "simple"):
            growth = jnp.exp(rates * years) if compounding == "continuous" else 1 + rates * years
        else:
            raise InputError(f"compounding is {compounding!r}; use continuous, simple, {', '.join(_COMPOUNDINGS)}.")
        return cls(years, 1 / growth, **options)

    @classmethod
    def from_forwards(cls, times: Any, rates: Numbers, *, day_count: str = "ACT/365", **options: Any) -> "Curve":
        """Each rate is the simple rate for the period that ends at its time and starts at the one before."""
        today = valuation_day(options.get("valuation_date"))
        years, rates = _pillars(times, "rates", rates, today)
        require("times", years, lambda x: x > 0, "each time is the end of its rate's period, so it is after today")
        accruals = accruals_between(np.append(0.0, years), day_count, today)
        return cls(years, 1 / jnp.cumprod(1 + accruals * rates), **options)

    @classmethod
    def from_par_rates(
        cls, times: Any, rates: Numbers, *, fixed_period: Any = "1Y", day_count: str = "ACT/360", **options: Any
    ) -> "Curve":
        """Bootstrap par swap or OIS rates that start today and are discounted on the curve itself.

        A rate that matures within one fixed period pays once, as a deposit does.
        """
        today = valuation_day(options.get("valuation_date"))
        years, rates = _pillars(times, "rates", rates, today)
        require("times", years, lambda x: (x > 0) & (x < 200), "a par rate matures after today, within 200 years")
        check_size("par rates", years.size, MAX_PAR_RATES, "keep the liquid maturities")
        period = _period("fixed_period", fixed_period)
        schedules = [schedule_back_from(end, period, today) for end in np.asarray(years, float)]
        payments = np.concatenate([schedule[1:] for schedule in schedules])
        accruals = np.concatenate([accruals_between(schedule, day_count, today) for schedule in schedules])
        swap = np.repeat(np.arange(years.size), [len(schedule) - 1 for schedule in schedules])
        cubic = options.get("interpolation") == "log-cubic"
        logs, misses = _bootstrap(years, rates, *(as_floats("schedule", x) for x in (payments, accruals)), swap, cubic)
        if (missed := concrete(misses)) is not None:
            repriced = np.abs(missed) < 1e3 * np.finfo(missed.dtype).eps
            require("rates", rates, lambda _: repriced, "no curve reprices it. Rates are decimals: 0.03 for 3%")
        return cls(years, jnp.exp(logs), **options)

    def discount(self, times: Numbers) -> Array:
        """The discount factors to times in years."""
        times = finite("times", times)
        if (known := concrete(self.times)) is not None:
            mend = f"the curve runs from 0 to {known[-1]:g} years, so extend it or stop earlier"
            require("times", times, lambda x: (x >= 0) & (x <= known[-1] + SNAP), mend)
        return _discount(self.times, self.discounts, times, self.interpolation == "log-cubic")


def _pillars(times: Any, name: str, values: Numbers, valuation_date: Any) -> tuple[Array, Array]:
    if not is_traced(times):
        check_size("curve pillars", np.size(times), MAX_PILLARS, "thin the curve out")
        times = all_to_years("times", times, valuation_day(valuation_date))
    years, values = increasing("times", times), finite(name, values)
    if values.shape != years.shape:
        raise InputError(f"There are {years.size} times but {name} has shape {values.shape}; give one for each.")
    return years, values


def _period(name: str, value: Any) -> float:
    years = to_years(name, value)
    if not 1 / 400 < years < 200:
        raise InputError(f"{name} is {value!r}; give a length from a day to 200 years, such as 6M or 20Y.")
    return years


def interpolate(pillars: Array, values: Array, times: Array, cubic: bool) -> Array:
    """Interpolate values that are 0 at time 0."""
    x, y = pad_last(pillars, 1, 0), pad_last(values, 1, 0)
    gaps = jnp.diff(x)
    piece = jnp.clip(jnp.searchsorted(x, times, method="sort") - 1, 0, gaps.size - 1)
    right = (times - x[piece]) / gaps[piece]
    left = 1 - right
    line = left * y[piece] + right * y[piece + 1]
    if not cubic or gaps.size < 3:
        return line
    bands = (pad_last(gaps[1:-1], 1, 0), 2 * (gaps[1:] + gaps[:-1]), pad_last(gaps[1:-1], 0, 1))
    bends = pad_last(jax.lax.linalg.tridiagonal_solve(*bands, 6 * jnp.diff(jnp.diff(y) / gaps)[:, None])[:, 0], 1, 1)
    return line + gaps[piece] ** 2 / 6 * ((left**3 - left) * bends[piece] + (right**3 - right) * bends[piece + 1])


@functools.partial(jax.jit, static_argnames="cubic")
def _discount(pillars: Array, discounts: Array, times: Array, cubic: bool) -> Array:
    return jnp.exp(interpolate(pillars, jnp.log(discounts), times, cubic))


@functools.partial(jax.jit, static_argnames="cubic")
def _bootstrap(
    pillars: Array, rates: Array, payments: Array, accruals: Array, swap: Array, cubic: bool
) -> tuple[Array, Array]:
    """Log discounts by Newton's method on all swaps at once, and the swaps' remaining values."""

    def values(logs: Array) -> Array:
        coupons = accruals * jnp.exp(interpolate(pillars, logs, payments, cubic))
        return rates * jax.ops.segment_sum(coupons, swap, rates.size) + jnp.expm1(logs)

    def newton(_: int, logs: Array) -> Array:
        return logs - jnp.linalg.solve(jax.jacfwd(values)(logs), values(logs))

    logs = jax.lax.fori_loop(0, 12, newton, -rates * pillars)
    return logs, values(logs)


def term_structure(
    curve: Curve,
    *,
    period: Any = None,
    max_maturity: Any = None,
    schedule: Any = None,
    discount_curve: Curve | None = None,
    day_count: str = "ACT/365",
    valuation_date: Any = None,
) -> TermStructure:
    """Forward rates from `curve`, discounted on `discount_curve` if there is one.

    The grid runs from today to `max_maturity` in steps of `period`, or over the dates of an explicit
    `schedule`. Under the default day count an accrual is the difference of its times.
    """
    today = valuation_day(valuation_date)
    if schedule is not None and period is None and max_maturity is None:
        tenor = np.asarray(increasing("schedule", all_to_years("schedule", schedule, today), at_least=2), float)
    elif schedule is None and period is not None and max_maturity is not None:
        step, last = _period("period", period), _period("max_maturity", max_maturity)
        count = round(last / step)
        check_size("rates", count, MAX_RATES, "use a longer period or an earlier last maturity")
        if count < 1 or abs(count * step - last) > 1e-4:
            raise InputError(f"max_maturity {max_maturity} is not a whole number of periods of {period}; change one.")
        tenor = np.linspace(0.0, last, count + 1)
    else:
        raise InputError("Give either period and max_maturity, or a schedule.")
    for name, source in (("curve", curve), ("discount curve", discount_curve)):
        if source is not None and (known := concrete(source.times)) is not None and tenor[-1] > known[-1] + SNAP:
            raise InputError(
                f"The {name} ends at {known[-1]:g} years but the grid at {tenor[-1]:g}; "
                "extend the curve or lower the last maturity."
            )
    accruals = accruals_between(tenor, day_count, today if schedule is not None else None)
    index, discounts = (source.discount(tenor) for source in (curve, discount_curve or curve))
    forwards, first, spreads = _rates(index, discounts, as_floats("accruals", accruals))
    return TermStructure(tenor, forwards, first, accruals, spreads)


@jax.jit
def _rates(index: Array, discounts: Array, accruals: Array) -> tuple[Array, Array, Array]:
    forwards, financing = ((x[:-1] / x[1:] - 1) / accruals for x in (index, discounts))
    return forwards, discounts[0], forwards - financing

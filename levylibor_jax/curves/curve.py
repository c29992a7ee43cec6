"""Discount curves."""

import functools
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.curves.bootstrap import KnownCurve, Legs, bootstrap
from levylibor_jax.curves.instruments import BASIS_SWAP, KINDS, CurveConventions, flows_of, instrument_name, pillars_of
from levylibor_jax.curves.interpolation import interpolate
from levylibor_jax.dates.calendars import day_count_name
from levylibor_jax.dates.fixings import as_fixings
from levylibor_jax.dates.indices import as_index
from levylibor_jax.dates.labels import HOLIDAY_DRIFT, accruals_between, all_to_years, valuation_day
from levylibor_jax.dates.sheet_days import SheetDay
from levylibor_jax.runtime.checks import finite, increasing, require
from levylibor_jax.runtime.values import array_module, as_floats, concrete, is_traced
from levylibor_jax.support.arrays import AnyArray, Numbers, altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_PAR_RATES, MAX_PILLARS, check_size

Interpolation = Literal["log-linear", "log-cubic"]
# Leap days and lags carry a trade's last date past its label. A curve's last forward covers this much of that.
GRACE = 1 / 12
_COMPOUNDINGS = {"annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}


class Quoted(eqx.Module):
    """How a bootstrapped curve's log discounts move with its quotes, and with those logs of its discount curve."""

    names: tuple[str, ...] = eqx.field(static=True)
    slopes: Float[Array, "pillar instrument"]
    discount_slopes: Float[Array, "pillar discount_pillar"] | None
    # If it has basis swaps, the same for the curve that they are against, and the name of that curve's index.
    base_slopes: Float[Array, "pillar base_pillar"] | None = None
    base: str | None = eqx.field(static=True, default=None)


class Curve(eqx.Module):
    """Discount factors at pillar times, which may be years, tenor labels, or dates with a valuation date.

    Their logs are interpolated linearly or by a natural cubic spline. `discount` does not extrapolate.

    >>> print(f"{Curve(['1Y', '2Y'], [0.97, 0.94]).discount(1.5):.4f}")
    0.9549
    """

    times: Float[Array, " pillars"]
    discounts: Float[Array, " pillars"]
    interpolation: Interpolation = eqx.field(static=True)
    _quoted: Quoted | None = eqx.field(repr=False)
    _day: SheetDay | None = eqx.field(static=True, init=False, repr=False)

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
            pillars = increasing("times after 0", known[1:])
            values = as_floats("discounts", array_module(values).asarray(values)[1:])
        self.times, self.discounts, self.interpolation = pillars, values, interpolation
        self._quoted = None
        self._day = None

    @classmethod
    def from_zero_rates(
        cls, times: Any, rates: Numbers, *, compounding: str = "continuous", day_count: str = "ACT/365", **options: Any
    ) -> "Curve":
        """`compounding` is continuous, simple, annual, semiannual, quarterly or monthly."""
        today = valuation_day(options.get("valuation_date"))
        pillars, rates = _pillars(times, "rates", rates, today)
        years: Any = pillars
        if day_count_name(day_count) != "ACT/365":
            years = np.array(
                [accruals_between(np.array([0, time]), day_count, today)[0] for time in np.asarray(pillars)]
            )
        if compounding in _COMPOUNDINGS:
            growth = (1 + rates / _COMPOUNDINGS[compounding]) ** (years * _COMPOUNDINGS[compounding])
        elif compounding in ("continuous", "simple"):
            growth = jnp.exp(rates * years) if compounding == "continuous" else 1 + rates * years
        else:
            raise InputError(f"compounding is {compounding!r}; use continuous, simple, {', '.join(_COMPOUNDINGS)}.")
        return cls(pillars, 1 / growth, **options)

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
        cls, times: Any, rates: Numbers, *, fixed_period: Any = None, day_count: str | None = None, **options: Any
    ) -> "Curve":
        """Bootstrap par swap or OIS rates, with the options of `from_instruments`."""
        if options.get("index") is None:
            _pillars(times, "rates", rates, options.get("valuation_date"))
        return cls.from_instruments("swap", times, rates, fixed_period=fixed_period, day_count=day_count, **options)

    @classmethod
    def from_instruments(
        cls,
        kinds: Any,
        ends: Any,
        rates: Numbers,
        *,
        starts: Any = None,
        convexity: Numbers = 0.0,
        index: Any = None,
        valuation_date: Any = None,
        discount_curve: "Curve | None" = None,
        basis_to: "tuple[Any, Curve] | None" = None,
        period: Any = None,
        fixed_period: Any = None,
        day_count: Any = None,
        fixings: Any = None,
        interpolation: Interpolation = "log-linear",
    ) -> "Curve":
        """The curve that reprices deposits, FRAs, futures and par swaps, with a pillar where each ends.

        Args:
            kinds: "deposit", "fra", "future", "monthly future", "swap" or "basis swap", for all or for each. A monthly
                future pays the mean overnight rate of the calendar month that holds its start.
            ends: labels, dates or years. None ends a future after three months, and a monthly one with its month.
            rates: decimals; for a future, 1 - price / 100. The curve can be differentiated in them.
            starts: for FRAs and futures. None is spot, or today if there is no index.
            convexity: what to take off each rate: a future's convexity adjustment.
            index: gives the calendar, lags and day counts. With none, legs are yearly on ACT/360.
            discount_curve: discounts the swaps, in place of the curve itself.
            basis_to: the other index of the basis swaps, and its curve. Their spreads are on the shorter tenor.
            period: of a swap's floating leg, in place of the index's; likewise `fixed_period`, and the
                fixed leg's `day_count`, for all or for each.
            fixings: past overnight rates by date, for a future that is running.

        >>> curve = Curve.from_instruments(["deposit", "fra"], ["6M", "1Y"], [0.04, 0.03], starts=[None, "6M"])
        >>> print(f"{curve.discount(1.0):.5f}")
        0.96544
        """
        ends = np.ravel(np.array(ends, object))
        quotes = finite("rates", rates)
        check_size("par rates", ends.size, MAX_PAR_RATES, "keep the liquid maturities")
        terms: dict[str, Any] = {"kinds": np.array(kinds, object), "starts": np.array(starts, object), "rates": quotes}
        terms |= {"fixed_period": np.array(fixed_period, object), "day_count": np.array(day_count, object)}
        for name, values in (terms | {"convexity": (convexity := finite("convexity", convexity))}).items():
            if not ends.size or values.shape not in (ends.shape, () if name != "rates" else ends.shape):
                raise InputError(f"There are {ends.size} times but {name} has shape {values.shape}; give one for each.")
        rows = [
            (str(kind).lower(), start, end) for kind, start, end in np.broadcast(terms["kinds"], terms["starts"], ends)
        ]
        if unknown := {kind for kind, _, _ in rows} - set(KINDS):
            raise InputError(f"kinds holds {min(unknown)!r}; use {', '.join(KINDS)}.")
        conventions = functools.partial(CurveConventions, as_index(index), valuation_day(valuation_date), period)
        past = as_fixings(fixings)
        has_basis = any(kind == BASIS_SWAP for kind, _, _ in rows)
        other_index, base = (as_index(basis_to[0]), basis_to[1]) if basis_to and has_basis else (None, None)
        of_fixed_legs = np.broadcast(terms["fixed_period"], terms["day_count"], ends)
        instruments = [
            conventions(fixed_leg[0], fixed_leg[1], past, other_index).instrument(*row)
            for row, fixed_leg in zip(rows, of_fixed_legs, strict=True)
        ]
        floating, fixed, scales, offsets, other = zip(*instruments, strict=True)
        names = tuple(instrument_name(*row) for row in rows)
        last = pillars_of([row[0] for row in rows], [row[1] for row in rows], instruments)
        order = np.argsort(last)
        for tie in np.flatnonzero(np.diff(last[order]) == 0):
            raise InputError(f"{names[order[tie]]} and {names[order[tie + 1]]} end on one date; keep one of them.")
        if discount_curve is not None:
            check_reach("discount curve", discount_curve, last.max(), "the instruments", GRACE)
        if base is not None:
            check_reach(
                "curve that the basis swaps are against",
                base,
                max(leg[-1, 1] for leg in other if leg.size),
                "they",
                GRACE,
            )
        xp = jnp if is_traced((quotes, convexity, discount_curve, base)) else np
        scale = np.asarray(scales, quotes.dtype)
        found = bootstrap(
            as_floats("times", last[order]),
            (xp.asarray(quotes) - xp.asarray(convexity)) * scale + np.asarray(offsets, quotes.dtype),
            Legs(*map(flows_of, (floating, fixed, other))),
            *(curve and _known(curve) for curve in (discount_curve, base)),
            interpolation == "log-cubic",
        )
        if (missed := concrete(found.misses)) is not None:
            # A short deposit's rate magnifies the rounding of its discount factor.
            repriced = np.abs(missed) < 1e4 * np.finfo(missed.dtype).eps
            require("rates", quotes, lambda _: repriced, "no curve reprices it. Rates are decimals: 0.03 for 3%")
        curve = cls(last[order], xp.exp(xp.asarray(found.logs)), interpolation=interpolation)
        slopes = as_floats("slopes", xp.asarray(found.slopes) * scale)
        return altered(
            curve,
            _quoted=Quoted(names, slopes, found.discount_slopes, found.base_slopes, getattr(other_index, "name", None)),
        )

    def discount(self, times: Numbers) -> Array:
        """The discount factors to times in years."""
        times = finite("times", times)
        if (known := concrete(self.times)) is not None:
            mend = f"the curve runs from 0 to {known[-1]:g} years, so extend it or stop earlier"
            require("times", times, lambda x: (x >= 0) & (x <= known[-1] + HOLIDAY_DRIFT), mend)
        return as_floats("discounts", discounts_of(self, times))


def _known(curve: Curve) -> KnownCurve:
    xp = array_module(curve.discounts)
    return KnownCurve(curve.times, xp.log(xp.asarray(curve.discounts)), curve.interpolation == "log-cubic")


def _pillars(times: Any, name: str, values: Numbers, valuation_date: Any) -> tuple[Array, Array]:
    if not is_traced(times):
        check_size("curve pillars", np.size(times), MAX_PILLARS, "thin the curve out")
        times = all_to_years("times", times, valuation_day(valuation_date))
    years = increasing("times", times)
    values = finite(name, values)
    if values.shape != years.shape:
        raise InputError(f"There are {years.size} times but {name} has shape {values.shape}; give one for each.")
    return years, values


def check_reach(name: str, curve: Curve, needed: float, what: str, grace: float) -> None:
    if not isinstance(curve, Curve):
        raise InputError(f"The {name} is a {type(curve).__name__}; give a Curve.")
    if (known := concrete(curve.times)) is not None and needed > known[-1] + grace:
        raise InputError(
            f"The {name} ends at {known[-1]:g} years but {what} at {needed:g}; "
            "extend the curve or lower the last maturity."
        )


def log_discounts(curve: Curve, times: AnyArray) -> AnyArray:
    """Unchecked: past the last pillar the last piece goes on."""
    xp = array_module(curve.discounts)
    return interpolate(curve.times, xp.log(xp.asarray(curve.discounts)), times, curve.interpolation == "log-cubic")


def discounts_of(curve: Curve, times: AnyArray) -> AnyArray:
    logs = log_discounts(curve, times)
    return array_module(logs).exp(logs)

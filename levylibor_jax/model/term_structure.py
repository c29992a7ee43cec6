"""Today's rates on a tenor grid.

T_0        T_1        T_2   ...   T_n     n + 1 tenor dates
 |-- rate 0 -|-- rate 1 -|   ...    |     n rates; rate k fixes at T_k and pays at T_{k+1}
interval i = (T_{i-1}, T_i], with T_{-1} = 0
"""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.curves.curve import Curve
from levylibor_jax.dates.indices import Index, as_index, check_currency, find_index
from levylibor_jax.dates.labels import valuation_day
from levylibor_jax.dates.sheet_days import check_one_day
from levylibor_jax.runtime.checks import finite, increasing, positive, require
from levylibor_jax.runtime.traced_checks import nan_unless
from levylibor_jax.runtime.values import concrete, is_traced, to_host
from levylibor_jax.support.arrays import Numbers, Tree, a_little_more, altered, pad_last
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_RATES, check_size

DATE_TOLERANCE = 1e-5  # years, about five minutes: wide enough for float32 and for typed thirds


@dataclasses.dataclass(frozen=True)
class RealDates:
    """The grid of a market that has a valuation date. It is static, so that schedules can be laid out under `jit`."""

    times: tuple[float, ...]
    day_count: str


class TermStructure(eqx.Module):
    """Forward rates and discounting on a tenor grid, with no dynamics.

    Args:
        tenor: the n + 1 dates, in years from today.
        forwards: the n index rates.
        discount: the discount factor to the first tenor date.
        accruals: each rate's year fraction; by default the difference of its dates.
        spreads: each index rate less the discount curve's rate for the same period; 0 on one curve.
        curve: shapes the index's forwards between tenor dates; with none they are flat in each period.
        discount_curve: the same for discounting, if it is another curve.
        index_curves: the curves of the currency's other indices, by name. Each keeps today's basis to `curve`.
        index: the conventions of trades and quotes that are given by date or label; a name or an `Index`.
        valuation_date: today. With one, the tenor dates are static under `jit`; change them only by `replace`.
    """

    tenor: Float[Array, " dates"]
    forwards: Float[Array, " rates"]
    discount: Float[Array, ""]
    accruals: Float[Array, " rates"]
    spreads: Float[Array, " rates"]
    curve: Curve | None
    discount_curve: Curve | None
    index_curves: dict[str, Curve] | None
    index: Index | None = eqx.field(static=True)
    valuation_date: datetime.date | None = eqx.field(static=True)
    _real_dates: RealDates | None = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        tenor: Numbers,
        forwards: Numbers,
        discount: Numbers,
        accruals: Numbers = None,
        spreads: Numbers = 0.0,
        *,
        curve: Curve | None = None,
        discount_curve: Curve | None = None,
        index_curves: Mapping[Index | str, Curve] | None = None,
        index: Index | str | None = None,
        valuation_date: Any = None,
    ) -> None:
        for name, given in (("curve", curve), ("discount_curve", discount_curve)):
            if not isinstance(given, Curve | None):
                raise InputError(f"{name} is {given!r:.60}; give a Curve, or leave it out.")
        self.index, self.valuation_date = as_index(index), valuation_day(valuation_date)
        curves = (curve, discount_curve)
        others = _by_name(index_curves, self.index, curve)
        check_one_day(self.valuation_date, [curve._day for curve in (*curves, *others.values()) if curve is not None])
        self.index_curves = {name: altered(curve, _day=None) for name, curve in others.items()} or None
        # With a valuation date, that stands for the curves' days.
        self.curve, self.discount_curve = (
            altered(curve, _day=None) if curve and self.valuation_date else curve for curve in curves
        )
        if self.index is not None and self.valuation_date is None:
            raise InputError(f"The index {self.index.name} needs a valuation date (--valuation-date).")
        self.tenor = increasing("tenor", tenor, at_least=2)
        count = self.tenor.size - 1
        check_size("rates", count, MAX_RATES, "use a longer period or an earlier last date")
        if accruals is None:
            accruals = jnp.diff(self.tenor) if is_traced(self.tenor) else np.diff(np.asarray(self.tenor))
        self.forwards = _per_rate("forwards", forwards, count)
        self.discount = positive("discount", discount)
        self.accruals = _per_rate("accruals", accruals, count)
        self.spreads = _per_rate("spreads", spreads, count)
        require("accruals", self.accruals, lambda x: x > 0, "it must be above 0")
        fractions, spread = concrete(self.accruals), concrete(self.spreads)
        if fractions is not None and spread is not None:
            mend = "it makes a discount factor negative. Rates are decimals: 0.03 for 3%"
            require("forwards", self.forwards, lambda x: fractions * (x - spread) > -1, mend)
        self._real_dates = None
        if self.valuation_date is not None and fractions is not None and (times := concrete(self.tenor)) is not None:
            self._real_dates = RealDates(tuple(times.tolist()), _day_count_of(times, fractions))

    @property
    def rate_count(self) -> int:
        return self.forwards.shape[-1]

    @property
    def discounts(self) -> Float[Array, " dates"]:
        """The discount factor to each tenor date."""
        growth = jnp.log1p(self.accruals * (self.forwards - self.spreads))
        return self.discount * jnp.exp(-pad_last(jnp.cumsum(growth), 1, 0))


def _by_name(
    curves: Mapping[Index | str, Curve] | None, own: Index | None, own_curve: Curve | None
) -> dict[str, Curve]:
    """In the order of their names, which numbers them."""
    if not isinstance(curves, Mapping | None):
        raise InputError(f"index_curves is {curves!r:.60}; give a dict of curves by the names of their indices.")
    found = {}
    for index, curve in (curves or {}).items():
        named = find_index(index) if isinstance(index, str) else index
        name = str(index) if named is None else named.name
        if not isinstance(curve, Curve):
            raise InputError(f"The curve of {name} is {curve!r:.60}; give a Curve.")
        if own is None or own_curve is None:
            raise InputError(
                f"The curve of {name} has nothing to keep a basis to; give the model an index and a curve."
            )
        if name == own.name or name in found:
            raise InputError(f"{name} has two curves; give one. That of the model's own index is `curve`.")
        check_currency(named, own)
        found[name] = curve
    return dict(sorted(found.items()))


def _day_count_of(tenor: np.ndarray, accruals: np.ndarray) -> str:
    ratios = accruals / np.diff(tenor)
    if np.ptp(ratios) > 1e-4:
        return "30/360"
    return "ACT/360" if ratios[0] > 1.007 else "ACT/365"


def grid_day_count(market: TermStructure) -> str | None:
    """The day count that the grid's accruals imply. None if `jit` hides them."""
    tenor = concrete(market.tenor)
    accruals = concrete(market.accruals)
    if tenor is not None and accruals is not None:
        return _day_count_of(tenor, accruals)
    return None if market._real_dates is None else market._real_dates.day_count


def with_known_tenor(market: TermStructure) -> TermStructure:
    """With its real dates in place of a tenor that `jit` or `vmap` hides. If the two differ, prices are NaN."""
    if market._real_dates is None or concrete(market.tenor) is not None:
        return market
    times = np.array(market._real_dates.times, market.tenor.dtype)
    nan_unless(jnp.all(market.tenor == times))
    return altered(market, tenor=times)


def setting_of(market: TermStructure) -> dict[str, Any]:
    """What ties a grid of rates to the real world, as keyword arguments."""
    return {
        name: getattr(market, name) for name in ("curve", "discount_curve", "index_curves", "index", "valuation_date")
    }


def undated(market: Tree) -> Tree:
    """Without the date and the names, which would make compiled code serve one day alone."""
    curves = {name: getattr(market, name) for name in ("curve", "discount_curve")}
    bare = {name: altered(c, _quoted=None, _day=None) if isinstance(c, Curve) else c for name, c in curves.items()}
    others = getattr(market, "index_curves", None)
    bare["index_curves"] = others and {name: altered(c, _quoted=None) for name, c in others.items()}
    return altered(market, index=None, valuation_date=None, _real_dates=None, **bare)


def grid_only(market: Tree) -> Tree:
    """Without the curves either."""
    return altered(undated(market), curve=None, discount_curve=None, index_curves=None)


def rates_only(market: TermStructure) -> TermStructure:
    """A model without its dynamics, so that compiled code does not depend on them."""
    rates = object.__new__(TermStructure)
    return undated(altered(rates, **{field.name: getattr(market, field.name) for field in dataclasses.fields(rates)}))


def padded_grid(market: TermStructure) -> TermStructure:
    """With idle periods at the end, so that grids of about one size share compiled code.

    They accrue next to nothing, and their rate is the mean of the others, which is all that a fit reads of them.
    """
    host_market = to_host(market)
    extra = a_little_more(market.rate_count) - market.rate_count
    fillings = {"forwards": np.mean(host_market.forwards), "accruals": 1e-14, "spreads": 0.0}
    longer = {name: np.append(getattr(host_market, name), np.full(extra, x)) for name, x in fillings.items()}
    return altered(
        market, tenor=np.append(host_market.tenor, host_market.tenor[-1] + np.arange(1, extra + 1) / 12), **longer
    )


def _per_rate(name: str, value: Numbers, count: int) -> Array:
    if np.isscalar(value):
        value = [value] * count
    array = finite(name, value)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} has shape {array.shape}, but {count + 1} tenor dates need {count} of them.")
    return array if array.ndim else jnp.broadcast_to(array, (count,))

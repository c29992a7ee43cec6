"""Today's rates on a tenor grid.

T_0        T_1        T_2   ...   T_n     n + 1 tenor dates
 |-- rate 0 -|-- rate 1 -|   ...    |     n rates; rate k fixes at T_k and pays at T_{k+1}
interval i = (T_{i-1}, T_i], with T_{-1} = 0
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.support.arrays import Numbers, concrete, finite, increasing, is_traced, pad_last, positive, require
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_RATES, check_size

DATE_TOLERANCE = 1e-5  # years, about five minutes: wide enough for float32 and for typed thirds


class TermStructure(eqx.Module):
    """Forward rates and discounting on a tenor grid, with no dynamics.

    Args:
        tenor: the n + 1 dates, in years from today.
        forwards: the n index rates.
        discount: the discount factor to the first tenor date.
        accruals: each rate's year fraction; by default the difference of its dates.
        spreads: each index rate less the discount curve's rate for the same period; 0 on one curve.
    """

    tenor: Float[Array, " dates"]
    forwards: Float[Array, " rates"]
    discount: Float[Array, ""]
    accruals: Float[Array, " rates"]
    spreads: Float[Array, " rates"]

    def __init__(
        self, tenor: Numbers, forwards: Numbers, discount: Numbers, accruals: Numbers = None, spreads: Numbers = 0.0
    ) -> None:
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

    @property
    def rate_count(self) -> int:
        return self.forwards.shape[-1]

    @property
    def discounts(self) -> Float[Array, " dates"]:
        """The discount factor to each tenor date."""
        growth = jnp.log1p(self.accruals * (self.forwards - self.spreads))
        return self.discount * jnp.exp(-pad_last(jnp.cumsum(growth), 1, 0))


def rates_only(market: TermStructure) -> TermStructure:
    """A model without its dynamics, so that compiled code does not depend on them."""
    return TermStructure(market.tenor, market.forwards, market.discount, market.accruals, market.spreads)


def _per_rate(name: str, value: Numbers, count: int) -> Array:
    if np.isscalar(value):
        value = [value] * count
    array = finite(name, value)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} has shape {array.shape}, but {count + 1} tenor dates need {count} of them.")
    return array if array.ndim else jnp.broadcast_to(array, (count,))


def nearest_date(tenor: Any, times: Any) -> Any:
    """The index of the closest tenor date. NumPy arrays give a NumPy result."""
    xp = np if isinstance(tenor, np.ndarray) else jnp
    return xp.searchsorted((tenor[1:] + tenor[:-1]) / 2, times)


def locate(name: str, tenor: Array, times: Array, first: int, last: int) -> tuple[Any, Any]:
    """The index of each time among tenor[first : last + 1], and whether it is one of those dates.

    A concrete time that is not raises an error; a traced one is reported by the flag.
    """
    dates, known = concrete(tenor), concrete(times)
    if dates is None or known is None:
        index = jnp.clip(nearest_date(jnp.asarray(tenor), times), first, last).astype(int)
        return index, jnp.abs(tenor[index] - times) <= DATE_TOLERANCE
    index = np.clip(nearest_date(dates, known), first, last)
    found = np.abs(dates[index] - known) <= DATE_TOLERANCE
    if not found.all():
        closest = dates[np.ravel(index)[np.argmin(found)]]
        mend = f"it must be a tenor date from {dates[first]:g} to {dates[last]:g}, and the nearest is {closest:.10g}"
        require(name, known, lambda _: found, mend)
    return index, found

"""The term structure that curves give on a tenor grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from levylibor_jax.curves.curve import GRACE, Curve, check_reach, discounts_of
from levylibor_jax.dates.indices import Index, as_index
from levylibor_jax.dates.labels import (
    DAYS_A_YEAR,
    HOLIDAY_DRIFT,
    accruals_between,
    all_to_years,
    length_in_years,
    valuation_day,
)
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.checks import increasing
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_RATES, check_size
from levylibor_jax.support.promotion import usual_promotion

# Days by which spot lags and holidays can put off the end of a trade that is quoted to the last maturity.
_LAST_DELAY = 14


@usual_promotion()
def term_structure(
    curve: Curve,
    *,
    period: Any = None,
    max_maturity: Any = None,
    schedule: Any = None,
    discount_curve: Curve | None = None,
    index_curves: Mapping[Index | str, Curve] | None = None,
    day_count: str | None = None,
    valuation_date: Any = None,
    index: Index | str | None = None,
) -> TermStructure:
    """Forward rates from `curve`, discounted on `discount_curve` if there is one. The result keeps both.

    The grid runs from today to `max_maturity` in steps of `period`, or over the dates of an explicit
    `schedule`. An `index` gives the period and the day count, and the last period is then stretched by
    a few weeks, to where trades of that maturity really end. With none, the day count is ACT/365.
    `index_curves` serve trades on the currency's other indices. The discount curve serves its overnight index.
    """
    today, index = valuation_day(valuation_date), as_index(index)
    if schedule is not None and period is None and max_maturity is None:
        tenor = np.asarray(increasing("schedule", all_to_years("schedule", schedule, today), at_least=2), float)
        last = tenor[-1]
    elif schedule is None and (period is not None or index) and max_maturity is not None:
        tenor = _even_grid(index.period if index and period is None else period, max_maturity)
        last = tenor[-1]
        tenor[-1] += (last / 4 + _LAST_DELAY) / DAYS_A_YEAR if index else 0.0
    else:
        raise InputError("Give max_maturity with a period or an index, or else a schedule.")
    slack = GRACE if index and schedule is not None else HOLIDAY_DRIFT
    for name, source in (("curve", curve), ("discount curve", discount_curve or curve)):
        check_reach(name, source, last, "the grid", slack)
    day_count = day_count or (index.day_count if index else "ACT/365")
    accruals = accruals_between(tenor, day_count, today if schedule is not None else None)
    growth, discounts = (discounts_of(source, tenor) for source in (curve, discount_curve or curve))
    forwards, first, spreads = _rates(growth, discounts, accruals)
    setting: dict[str, Any] = {"curve": curve, "discount_curve": discount_curve, "valuation_date": today}
    market = TermStructure(tenor, forwards, first, accruals, spreads, index=index, index_curves=index_curves, **setting)
    for name, source in (market.index_curves or {}).items():
        check_reach(f"curve of {name}", source, last, "the grid", slack)
    return market


def _even_grid(period: Any, max_maturity: Any) -> np.ndarray:
    step = length_in_years("period", period)
    last = length_in_years("max_maturity", max_maturity)
    count = round(last / step)
    check_size("rates", count, MAX_RATES, "use a longer period or an earlier last maturity")
    if count < 1 or abs(count * step - last) > 1e-4:
        raise InputError(f"max_maturity {max_maturity} is not a whole number of periods of {period}; change one.")
    return np.linspace(0.0, last, count + 1)


def _rates(index: Array, discounts: Array, accruals: np.ndarray) -> tuple[Array, Array, Array]:
    forwards, financing = ((x[:-1] / x[1:] - 1) / accruals for x in (index, discounts))
    return forwards, discounts[0], forwards - financing

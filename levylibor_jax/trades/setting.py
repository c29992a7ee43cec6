"""Whether a trade is laid out in years or on real dates, and by whose conventions."""

import dataclasses
import datetime

import numpy as np

from levylibor_jax.dates.calendars import day_of
from levylibor_jax.dates.fixings import Fixings
from levylibor_jax.dates.indices import NAMED, Index, check_currency, overnight_twin
from levylibor_jax.dates.labels import (
    DAYS_A_YEAR,
    is_whole_months,
    label_on_grid,
    one_valuation_date,
    tenor_label,
    to_years,
)
from levylibor_jax.model.between import DISCOUNT_CURVE, FIRST_INDEX_CURVE
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure, grid_day_count
from levylibor_jax.runtime.traced_checks import nan_unless
from levylibor_jax.runtime.values import array_module, as_known, concrete
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.errors import InputError, warn
from levylibor_jax.trades.terms import Dates, Lengths, Times, When
from levylibor_jax.trades.trade_calendar import TradeCalendar

# The name of the index that a grid implies, whose rate has whatever period a trade gives it.
IMPLIED_INDEX = "index"


@dataclasses.dataclass(frozen=True)
class Setting:
    market: TermStructure
    today: datetime.date | None
    calendar: TradeCalendar | None  # None if the trade is laid out in years
    first: "Setting | None" = None  # that of the earlier day, for a trade that is held from one

    @property
    def index(self) -> Index | None:
        return self.market.index if self.calendar is None else self.calendar.index

    @property
    def curve(self) -> int:
        """The number of the curve that projects the trade's index."""
        index, own = self.index, self.market.index
        if (number := curve_of(self.market, index)) is None:
            assert index is not None
            assert own is not None
            raise InputError(
                f"The model is of {own.name}, and has no curve for {index.name}; give one in index_curves "
                f"(calibrate --index-curve {index.name}=FILE), or, if there is no basis, say so (--no-basis, or "
                "no_basis=True in the Index)."
            )
        return number

    def on_index(self, index: Index | None) -> "Setting":
        """For a leg with an index of its own."""
        if index is None or self.calendar is None:
            return self
        check_currency(index, self.market.index)
        fixings = self.calendar.fixings.of(index, is_own=index.name == self.calendar.index.name)
        own = {"index": index, "fixings": fixings, "published": _published(index, self.market)}
        return dataclasses.replace(self, calendar=dataclasses.replace(self.calendar, **own))  # type: ignore[arg-type]

    def curves_like(self, starts: AnyArray) -> np.ndarray | None:
        """That number for each coupon, or None on the model's own curve."""
        return np.full(starts.shape, number) if (number := self.curve) else None

    @property
    def tenor(self) -> AnyArray:
        return as_known(self.market.tenor)

    @property
    def since(self) -> float:
        """The time from which flows and exercise dates count: today, unless the trade is held from an earlier day."""
        return 0.0 if self.calendar is None else -self.calendar.days_held / DAYS_A_YEAR

    @property
    def paid_only(self) -> bool:
        return self.calendar is not None and self.calendar.paid_only

    def years(self, name: str, given: Times) -> AnyArray:
        if not isinstance(given, Dates):
            return given
        known = {
            when: to_years(name, when, None if isinstance(when, str) else self.today) for when in set(given.values)
        }
        times = np.array([known[when] for when in given.values])
        is_label = np.array([isinstance(when, str) for when in given.values])
        if not isinstance(given, Lengths) and is_label.any():
            times = array_module(self.tenor).where(is_label, label_on_grid(self.tenor, times), times)
        return times.reshape(given.shape)


def curve_of(market: TermStructure, index: Index | None) -> int | None:
    """None if the market has no curve for it."""
    own = market.index
    if index is None or own is None or index.name == own.name:
        return 0
    if index.name in (names := list(market.index_curves or ())):
        return FIRST_INDEX_CURVE + names.index(index.name)
    twin = overnight_twin(own)
    if market.discount_curve is not None and twin is not None and index.name == twin.name:
        return DISCOUNT_CURVE
    return 0 if index.no_basis else None


def as_dates(name: str, given: Times) -> Dates:
    if isinstance(given, Dates):
        return given
    years = concrete(given)
    mend = "the trade is on real dates; give a date, or a label such as 18M."
    if years is None:
        raise InputError(f"{name} is in years, which jit and vmap hide, but {mend}")
    if not np.all(is_whole_months(years) & (years >= 0)):
        raise InputError(f"{name} is in years, but {mend}")
    return Dates(tuple(tenor_label(x) for x in years.ravel().tolist()), years.shape)


def setting_for(
    market: TermStructure,
    moments: list[When],
    period: Times,
    index: Index | None,
    fixings: Fixings,
    valuation_date: datetime.date | None,
) -> Setting:
    """Place a trade with these dates and labels, and this floating period, index, fixings and date of its own."""
    today = one_valuation_date(market.valuation_date, valuation_date, "the model")
    index = index or (market.index if moments else None)
    dates = {when for when in moments if isinstance(when, datetime.date)}
    if today is None and (index or dates):
        what = f"The index {index.name}" if index else f"The date {min(dates)}"
        raise InputError(f"{what} needs a valuation date, and the model has none; give one (--valuation-date).")
    if index is None and dates:
        index = _implied_index(market, np.array([to_years("date", date, today) for date in dates]), period)
    if index is None or today is None:
        return Setting(market, today, None)
    calendar = TradeCalendar(index, day_of(today), fixings.of(index, is_own=True), _published(index, market))
    setting = Setting(market, today, calendar)
    check_index(setting, index, period)
    return setting


def _published(index: Index, market: TermStructure) -> Index:
    namesakes = (NAMED.get(index.name), market.index, index)
    calendar = next(namesake.calendar for namesake in namesakes if namesake is not None and namesake.name == index.name)
    return index if calendar == index.calendar else index.replace(calendar=calendar)


def _grid_months(tenor: AnyArray) -> AnyArray:
    """The length of the grid's periods in whole months, or 0 if they are uneven."""
    xp = array_module(tenor)
    lengths = xp.diff(tenor)
    months = xp.round(12 * xp.median(lengths))
    return xp.where(xp.ptp(lengths) > 0.25 * months / 12, 0.0, months)


def grid_index_of(market: TermStructure, period: str | None = None) -> Index | None:
    """What a market with no index implies: its period and day count, and no holidays or lags. None if it is uneven."""
    tenor = concrete(market.tenor)
    day_count = grid_day_count(market)
    if tenor is None or day_count is None:
        return None
    months = int(_grid_months(tenor))
    if period is None and not months:
        return None
    return Index(
        IMPLIED_INDEX, period or f"{months}M", day_count=day_count, fixed_day_count=day_count, roll="unadjusted"
    )


def _implied_index(market: TermStructure, times: np.ndarray, period: Times) -> Index | None:
    """For a trade on dates in a market with no index. None if the dates are to be taken as plain times."""
    tenor = as_known(market.tenor)
    plain = (abs(times[:, None] - tenor).min(-1) <= DATE_TOLERANCE).all()
    if period is None:
        plain |= _grid_months(tenor) == 0
    index = grid_index_of(market, None if period is None else "1M")
    if index is None:
        # A grid that `jit` hides implies nothing, so the trade can be priced only if it needs no calendar.
        nan_unless(plain)
        return None
    return None if plain else index


def _months_of_grid(market: TermStructure) -> int:
    return round(12 * np.median(np.diff(as_known(market.tenor))))


def _has_tenor_basis(setting: Setting, index: Index, period: Times) -> bool:
    """Whether a term rate of another period is asked of a model with two curves. False where `jit` hides that."""
    market = setting.market
    spreads = concrete(market.spreads)
    if index.overnight or spreads is None or concrete(market.tenor) is None or np.abs(spreads).max() <= 1e-9:
        return False
    years = concrete(to_years("period", index.period) if period is None else setting.years("period", period))
    usual = _months_of_grid(market) if market.index is None else round(12 * to_years("period", index.period))
    if years is None:
        return False
    months = np.round(12 * years)
    resets = market.index is not None and index.name != market.index.name
    return bool(np.any(months % usual != 0 if resets else months != usual))


def check_index(setting: Setting, index: Index, period: Times) -> None:
    """A `period` that is not the index's own is projected on the index's curve all the same."""
    own = setting.market.index
    check_currency(index, own)
    if not index.no_basis and _has_tenor_basis(setting, index, period):
        warn(
            f"A trade or quote has another period than {index.name if own else 'the model'}, and is projected on its "
            "curve: the basis between them is left out."
        )

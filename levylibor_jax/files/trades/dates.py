"""When a row's trade starts and ends, and on which index's conventions."""

import datetime
from typing import Any

import numpy as np

from levylibor_jax.dates import calendars
from levylibor_jax.dates.fixings import as_fixings
from levylibor_jax.dates.indices import Index, currency_of, find_index, is_month_end, overnight_twin, spot_day
from levylibor_jax.dates.labels import DAYS_A_YEAR, as_date, to_years
from levylibor_jax.files.sheets.cells import words
from levylibor_jax.files.sheets.subjects import subject_of_index, subject_of_title
from levylibor_jax.files.trades.cells import Moment, Row
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.grid_periods import periods_of_grid
from levylibor_jax.trades.schedules import RollOn
from levylibor_jax.trades.setting import curve_of, grid_index_of
from levylibor_jax.trades.trade_calendar import TradeCalendar

# A product's arguments, by name.
Keywords = dict[str, Any]

_MOMENTS = ("expiry", "start", "end")
YEARLY = "yearly fixed legs where no fixed_period is given"


def index_of(row: Row, role: str = "index") -> Index | None:
    """The one that the row names, or else the model's."""
    name = row.term(role)
    index = row.market.index if name is None else row.indices.get(name.upper()) or find_index(name)
    if name is not None and index is None:
        raise row.error(role, "use a named index such as USD-SOFR or EUR-EURIBOR-6M, or the model's own")
    currency = index and currency_of(index)
    if words(row.cell("currency") or "") not in ("", (currency or "").lower()) and currency:
        flag = row.reader.ignore_flag(row.table.header_row, row.table.columns["currency"][0])
        raise row.error("currency", f"the index is in {currency}, so use another model, or set it aside with {flag}")
    if index is not None and row.no_basis and curve_of(row.market, index) is None:
        row.reader.account.told.append(f"no basis for {index.name}")
        return index.replace(no_basis=True)
    return index


def conventions(row: Row) -> Keywords:
    """The trade's `index`, with any conventions that the row states, and how its periods are counted."""
    index = index_of(row)
    changes = {
        "calendar": row.term("calendar"),
        "roll": roll_of(row),
        "end_of_month": row.term("end_of_month"),
        **{role: row.term(role) for role in ("spot_lag", "payment_lag")},
        # A named index has its own lag from a fixing to its loan; the row's is then a term of the coupon.
        "fixing_lag": row.term("fixing_lag") if _defines_the_index(row, index) else None,
        # A grid's rate has no conventions but those that the row gives it.
        "day_count": None if index else row.term("day_count"),
    }
    changes = {name: value for name, value in changes.items() if value is not None}
    if changes.get("end_of_month") is False and index is not None and index.overnight:
        _refuse_length_from_month_end(row, index)
    _check_discounting(row)
    _name_the_defaults(row, index)
    own = index if changes or "index" in row else None
    if changes:
        if (base := index or grid_index_of(row.market)) is None:
            raise row.error(next(iter(changes)), "name the trade's index too")
        try:
            own = base.replace(**changes)
        except InputError as error:
            raise row.reader.error(f"trade {row.name!r}: {error}", row.row) from None
    return {"index": own} | rolling_of(row)


def _check_discounting(row: Row) -> None:
    """A model is discounted on its overnight index if it has a discount curve, and else on its own."""
    own = row.market.index
    if (text := row.term("discounting")) is None:
        return
    discounting = own and (own if row.market.discount_curve is None else overnight_twin(own))
    if discounting and not subject_of_title(text).agrees_with(subject_of_index(discounting)):
        flag = row.reader.ignore_flag(row.table.header_row, row.table.columns["discounting"][0])
        raise row.error("discounting", f"the model is discounted on {discounting.name}; if that is meant, set {flag}")
    row.reader.assume("that the discount curve which a trade names is the model's")


def _refuse_length_from_month_end(row: Row, index: Index) -> None:
    if row.reader.today is None or isinstance(row.term("end"), datetime.date):
        return
    calendar = TradeCalendar(index, calendars.day_of(row.reader.today), as_fixings(None), index)
    start, expiry = (
        when if isinstance(when, str | datetime.date) else None for when in map(row.term, ("start", "expiry"))
    )
    first = calendar.start(start) if start or not expiry else spot_day(index, calendar.expiry(expiry))
    if is_month_end(index, first):
        raise row.error("end_of_month", f"from a month's end, a length on {index.name} keeps to them; give an end date")


def _defines_the_index(row: Row, index: Index | None) -> bool:
    return index is None or ("spot_lag" in row and not index.overnight)


def roll_of(row: Row) -> str | None:
    if words(row.cells.get("roll", "")) == "imm":
        return None
    return row.term("roll")


def rolling_of(row: Row) -> Keywords:
    stub = row.term("stub")
    rule = row.term("schedule_rule")
    if rule in calendars.STUBS and stub is not None and stub.split()[1] != rule.split()[1]:
        raise row.error("schedule_rule", f"it disagrees with the stub, {stub}; correct one of them")
    said_imm = [role for role in ("roll", "roll_date") if words(row.cells.get(role, "")) == "imm"]
    row.read.update(said_imm)
    ways: list[RollOn] = ["IMM"] if said_imm or rule == "IMM" else []
    for role in (role for role in ("roll_date", "period_dates") if row.has_term(role) and role not in said_imm):
        dates = tuple(when for when in row.moments(role) if isinstance(when, datetime.date))
        if len(dates) < len(row.moments(role)) or (role == "roll_date" and len(dates) > 1):
            raise row.error(role, "give one date as the roll date, or a list of period dates with ; between them")
        ways.append(dates[0] if role == "roll_date" else dates)
        if len(ways) > 1:
            raise row.error(role, "give just one of IMM, a roll date and period dates")
    if not (ways or stub or rule):
        row.reader.assume("periods counted back from the end, where no stub is given")
    return {"stub": stub or (None if rule == "IMM" else rule), "roll_on": ways[0] if ways else None}


def _name_the_defaults(row: Row, index: Index | None) -> None:
    if index is None:
        row.reader.assume("the model's own periods and day count, and no holidays or lags, where a trade states none")
    else:
        periods = f"{index.period} periods" + " (in a swap, those of its fixed leg)" * index.overnight
        row.reader.assume(
            f"the conventions of {index.name} where a trade states none: {periods} on {index.day_count}, "
            f"fixed legs {index.fixed_period} on {index.fixed_day_count}, calendar {index.calendar}, {index.roll}, "
            f"spot lag {index.spot_lag}, payment lag {index.payment_lag}"
        )
    if index is not None and "index" not in row:
        row.reader.assume(f"the model's index, {index.name}, where none is named")


def option_dates(row: Row, expiry: Moment | None) -> Keywords:
    """The dates of an option on a swap. A start alone is taken for the expiry."""
    start = row.term("start")
    if expiry is None and start is None:
        raise row.error("start", "give the expiry")
    dates = {"expiry": start, "start": None} if expiry is None else {"expiry": expiry, "start": start}
    return dates | _end(row, dates["start"] or dates["expiry"], row.term("end"), keeps_tenor=True)


def leg_dates(row: Row, expiry: Moment | None, *, keeps_tenor: bool = False) -> Keywords:
    """The dates of a trade that has no option's expiry. Beside a start, an `expiry` can only be its end."""
    start, end = row.term("start"), row.term("end")
    if start is None:
        start = expiry
    elif expiry is not None and end is None and "tenor" not in row:
        end = expiry
    elif expiry not in (None, end):
        raise row.error("expiry", "it fits neither the start nor the end, so leave it empty")
    if start is None:
        row.reader.assume("a start at spot where none is given")
    return {"start": start} | _end(row, start, end, keeps_tenor=keeps_tenor)


def period_dates(row: Row) -> Keywords:
    """The dates of a single period, whose end may be left out. Beside a start, an `expiry` can only be its fixing."""
    expiry, start, end = map(row.term, _MOMENTS)
    if start is None:
        start = expiry
    elif expiry not in (None, end) and not 0 <= row.years(start) - row.years(expiry) < 7 / DAYS_A_YEAR:  # type: ignore[arg-type]
        raise row.error("expiry", "it fits neither the start nor the end, so leave it empty")
    if start is None:
        raise row.error("start", "give the expiry")
    return {"expiry": start} | ({} if end is None and "tenor" not in row else _end(row, start, end))


def _end(row: Row, first: Moment | None, end: Moment | None, *, keeps_tenor: bool = False) -> Keywords:
    length = row.term("tenor")
    if end is None and length is None:
        raise row.error("end", "give the end date, or a tenor")
    if end is not None and length is not None:
        implied = (0.0 if first is None else row.years(first)) + to_years("tenor", length)
        # Spot lags, holidays and leap days put them a little apart.
        if abs(implied - row.years(end)) > 0.01 + row.years(end) / 1400 + 6 / DAYS_A_YEAR:
            raise row.error("tenor", f"it disagrees with the end, {end}; correct one of them")
    if end is not None or length is None:
        return {"end": end}
    if keeps_tenor and (index_of(row) or row.cells.keys() & _CONVENTIONS):
        return {"tenor": length}
    if first is None:
        return {"end": length}
    if isinstance(length, str) and not isinstance(first, float):
        return {"end": first + length if isinstance(first, str) else as_date(length, first)}
    return {"end": row.years(first) + to_years("tenor", length)}


_CONVENTIONS = {"calendar", "roll", "end_of_month", "spot_lag", "fixing_lag", "payment_lag", "day_count"}


def is_in_years(row: Row, dates: Keywords, index: Index | None) -> bool:
    """With no date, and either no index or a time that is no label."""
    if any(isinstance(when, datetime.date) for when in dates.values()):
        return False
    return not (index or row.market.index) or any(isinstance(when, float) for when in dates.values())


def in_years(row: Row, dates: Keywords) -> Keywords:
    given = {name: when for name, when in dates.items() if when is not None}
    years = {name: row.years(when) if name in _MOMENTS else to_years(name, when) for name, when in given.items()}
    if any(isinstance(when, str) and abs(years[name] - to_years(name, when)) > 1e-5 for name, when in given.items()):
        row.reader.assume("that a label within days of a tenor date means that date")
    return years


def swap_dates(row: Row, dates: Keywords, index: Index | None) -> Keywords:
    """With its periods. On a model with no index, the fixed leg pays yearly unless the row says otherwise."""
    on_grid = is_in_years(row, dates, index)
    dates = in_years(row, dates) if on_grid else dates
    if row.market.index is not None or (index is not None and not on_grid):
        return dates
    if dates.get("fixed_period") is None:
        row.reader.assume(YEARLY)
    if not on_grid:
        return dates | {"fixed_period": dates.get("fixed_period") or "1Y"}
    tenor = np.asarray(row.market.tenor)
    first = dates.get("start", dates.get("expiry", tenor[0]))
    length = dates.pop("fixed_period", None) or max(1.0, float(np.diff(tenor).min()))
    end = dates["end"] if "end" in dates else first + dates["tenor"]
    every = 0 if "period" in dates else float(periods_of_grid(tenor, first, end, length))
    return dates | ({"fixed_every": every} if every else {"fixed_period": length})


def dates_of_periods(row: Row, dates: Keywords, shared: Keywords) -> Keywords:
    dates = dates | {"period": row.term("period") or row.term("frequency")}
    return in_years(row, dates) if is_in_years(row, dates, shared["index"]) else dates


def refuse_schedule(row: Row, shared: Keywords) -> None:
    on_imm_dates = ("roll",) if shared["roll_on"] == "IMM" else ()
    roles = ("stub", "schedule_rule", "roll_date", "period_dates", *on_imm_dates)
    row.refuse_terms(roles, "this type of trade has one period, so leave it empty")


def one_period(row: Row, shared: Keywords) -> Keywords:
    refuse_schedule(row, shared)
    return dates_of_periods(row, period_dates(row), shared)

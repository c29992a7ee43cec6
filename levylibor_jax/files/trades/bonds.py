"""A bond, from the cells of its row."""

import dataclasses
import datetime
import re

import numpy as np

from levylibor_jax.dates import calendars
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import length_in_months
from levylibor_jax.files.quotes.cms import swap_lengths
from levylibor_jax.files.sheets.cells import words
from levylibor_jax.files.trades.bookings import Booking
from levylibor_jax.files.trades.cells import Moment, Row
from levylibor_jax.files.trades.columns import DAILY
from levylibor_jax.files.trades.coupons import arrears_of, coupon_limits, floating_rate, spreads_in, strikes_of
from levylibor_jax.files.trades.dates import Keywords, conventions, in_years, index_of, is_in_years, leg_dates, roll_of
from levylibor_jax.files.trades.exercise import exercise_dates, exercise_terms
from levylibor_jax.files.trades.kinds import Kind
from levylibor_jax.trades.bond_schedules import ends_a_month
from levylibor_jax.trades.overnight import Compounded
from levylibor_jax.trades.products import bonds
from levylibor_jax.trades.rates import Rate, SwapRate
from levylibor_jax.trades.term_rates import Term

_FLOATING = {"floating", "floater", "frn", "cms", "steepener"}


def bond_booking(row: Row, kind: Kind) -> Booking:
    if row.term("payment_lag"):
        raise row.error("payment_lag", "a bond pays on its coupon dates, so leave it empty")
    floats = bool(kind.words & _FLOATING) or "length" in row
    shared = conventions(row) | {
        "roll": roll_of(row),
        "day_count": row.agreed("fixed_day_count", "day_count"),
        "end_of_month": row.term("end_of_month"),
    }
    index = index_of(row)
    shared |= _settlement(row, index)
    period = row.agreed("fixed_period", "frequency", "period")
    usual = period or ("1Y" if index is None else index.period if floats else index.fixed_period)
    dates = _dates(row, shared) | {"period": period if index else usual}
    shared |= _first_coupon(row, shared, dates["issue_date"], usual)
    if not floats:
        _name_the_defaults(row, shared, period, usual)
    if (
        shared["end_of_month"] is None
        and isinstance(dates["maturity"], datetime.date)
        and ends_a_month(dates["maturity"])
    ):
        row.reader.assume("that a bond which matures at a month's end pays at month ends (a column 'end of month')")
    by_trade = dates | (_floating_coupon(row) if floats else _fixed_coupon(row, "zero" in kind.words))
    oas = row.rate("oas", *([] if floats else ["spread"])) or None
    shared["rate"] = _rate_of(row, kind, index) if floats else None
    booking = Booking(bonds.Bond, shared, by_trade | {"oas": oas}, clean_price=_clean_price(row, oas))
    shared |= _calls(row, kind, booking, usual) | _puts(row, kind, booking)
    if shared.keys() & {"call_dates", "put_dates"}:
        shared["exercised"] = row.exercised()
    return _accreting(row, booking) if "zero" in kind.words and "call_dates" in shared else booking


def _rate_of(row: Row, kind: Kind, index: Index | None) -> Rate:
    if "length" not in row and not kind.words & {"cms", "steepener"}:
        return floating_rate(row) or (Compounded() if index and index.overnight else Term())
    lengths = swap_lengths(row.cell("length") or "") or []
    if len(lengths) < (2 if kind.words & {"spread", "steepener"} else 1):
        raise row.error("length", "give the CMS tenor, such as 10Y, or 10Y-2Y for a spread")
    terms: Keywords = {"in_arrears": bool(arrears_of(row)), "fixing_lag": row.term("fixing_lag")}
    terms |= {"fixed_period": None if index else "1Y", "observed": row.numbers("observed", 1)}
    terms |= dict(zip(("length", "minus"), lengths, strict=False))
    return SwapRate(**terms)


def _settlement(row: Row, index: Index | None) -> Keywords:
    lag = row.term("settlement_lag")
    if lag is None:
        usual = bonds.usual_settlement_lag(index)
        row.reader.assume(f"that a bond's price is for settlement at T+{usual}, where no settlement lag is given")
    return {"settlement_lag": lag, "ex_coupon_days": row.term("ex_coupon_days")}


def _dates(row: Row, shared: Keywords) -> Keywords:
    row.agreed("start", "issue_date")
    if "issue_date" in row:
        start = {"start": row.cells["issue_date"]}
        row = dataclasses.replace(row, cells=row.cells | start, headers=row.headers | {"start": "issue date"})
    if "start" not in row and isinstance(maturity := row.term("end"), datetime.date) and "tenor" not in row:
        row.reader.assume("that a bond is running from its last coupon date, where no issue date is given")
        return {"issue_date": None, "maturity": maturity}
    if "start" not in row and "tenor" in row and isinstance(row.term("end"), datetime.date):
        raise row.error("tenor", "beside a maturity date, give the issue date in its place")
    dates = leg_dates(row, None)
    if is_in_years(row, dates, shared["index"]):
        dates = in_years(row, dates)
    return {"issue_date": dates.get("start"), "maturity": dates["end"]}


def _first_coupon(row: Row, shared: Keywords, issued: Moment | None, period: Moment) -> Keywords:
    """The later coupons roll on its date, and the first period is as long as it takes."""
    if (first := row.term("first_coupon")) is None:
        return {}
    if (
        not (isinstance(first, datetime.date) and isinstance(issued, datetime.date))
        or shared["roll_on"]
        or shared["stub"]
    ):
        raise row.error("first_coupon", "give it as a date, with an issue date, and with no stub or roll date")
    months = length_in_months("period", period)
    earlier = [calendars.date_of(calendars.add_months(calendars.day_of(first), -count * months)) for count in (1, 2)]
    if not earlier[1] < issued < first:
        raise row.error("first_coupon", "it must come less than two periods after the issue date")
    return {"roll_on": first, "stub": "long front" if issued < earlier[0] else "short front"}


def _name_the_defaults(row: Row, shared: Keywords, period: Moment | None, usual: Moment) -> None:
    if shared["day_count"] is None:
        row.reader.assume(f"that a bond accrues on {bonds.BOND_DAY_COUNT}, where no day count is given")
    elif re.fullmatch(r"act(ual)? act(ual)?", words(shared["day_count"])):
        row.reader.assume("that ACT/ACT is ISDA's (most bonds have ACT/ACT ICMA)")
    if shared["roll"] is None:
        row.reader.assume("that a bond accrues between unadjusted dates and pays on the next business day")
    if period is None:
        row.reader.assume(f"that a bond pays every {usual}, where no frequency is given")


def _fixed_coupon(row: Row, is_zero: bool) -> Keywords:
    if is_zero:
        # Only its calls can need a yield.
        if row.rate("coupon", "strike") and not ("exercise" in row or "expiry" in row):
            raise row.error("coupon" if "coupon" in row else "strike", "a zero pays none, so leave it empty")
        return {"coupon": 0.0}
    coupons = strikes_of(row, "coupon", "strike")
    return {"coupon": coupons["strike"], "coupon_steps": coupons["strike_steps"]}


def _floating_coupon(row: Row) -> Keywords:
    if "spread" not in row:
        row.reader.assume("a margin of 0 on a floating bond, where no spread is given")
    spreads = spreads_in(row)
    margin = spreads["spread"] or 0.0
    return {"coupon": margin, "coupon_steps": spreads.get("spread_steps")} | coupon_limits(row, margin)


def _clean_price(row: Row, spread: float | None) -> float | None:
    price = row.term("clean_price")
    if isinstance(price, tuple) or (price is not None and (price <= 0 or (spread is not None and not row.unknown))):
        raise row.error("clean_price", "give one price over 0, such as 101.5%, or else an OAS")
    if row.unknown:
        row.reader.assume("that a bond is solved for its clean price, by default par, at its OAS, by default 0")
    elif price is None and spread is None and "oas" not in row:
        row.reader.assume("no credit spread on a bond, where no OAS or clean price is given")
    return price


def _calls(row: Row, kind: Kind, booking: Booking, usual: Moment) -> Keywords:
    if not (kind.callable or "exercise" in row or "expiry" in row):
        if kind.style == "American" or (kind.style == "Bermudan" and "put_dates" not in row):
            raise row.error("style", "give the bond's call dates too, or leave it empty")
        return {}
    daily = words(row.cells.get("every", "")) in DAILY
    any_day = daily or kind.style == "American"
    if kind.style == "European" and (len(exercise_dates(row)) > 1 or row.has_term("every")):
        raise row.error("style", "a European call has one date, so use Bermudan")
    if daily:
        row.cell("every")
    if any_day or kind.style == "European":
        terms = {"exercise": _in_step(row, booking, exercise_dates(row)), "notice": row.notice()}
    else:
        terms = exercise_terms(row, booking, usual)
    if any_day:
        row.reader.note("calls on any day, tried on the coupon dates and about weekly (see docs/bonds.md)")
    named = {"call_dates": terms["exercise"], "call_every": terms.get("every"), "notice": terms["notice"]}
    return named | {"call_price": row.term("call_price"), "call_any_day": any_day}


def _in_step(row: Row, booking: Booking, dates: list[Moment]) -> tuple[Moment, ...]:
    """In years if the bond is."""
    return tuple(map(row.years, dates) if isinstance(booking.by_trade["maturity"], float) else dates)


def _puts(row: Row, kind: Kind, booking: Booking) -> Keywords:
    if "put_dates" not in row:
        if kind.puttable:
            raise row.error("put_dates", "give the dates on which the holder can put the bond")
        return {}
    dates = _in_step(row, booking, row.moments("put_dates"))
    return {
        "put_dates": dates,
        "put_price": row.term("put_price"),
        "put_every": row.term("put_every"),
        "notice": row.notice(),
    }


def _accreting(row: Row, booking: Booking) -> Booking:
    """A callable zero whose call prices are not the amounts that are paid, but shares of its accreted value."""
    shared, by_trade = booking.shared, booking.by_trade
    if shared["call_price"] is not None and np.min(shared["call_price"]) < 1:
        row.reader.assume("that a zero's call prices under par are the amounts that are paid")
        return booking
    if "put_dates" in shared or shared["call_any_day"]:
        raise row.error("call_price", "a zero with puts, or with calls on any day, needs its accreted call prices")
    row.reader.assume("that a zero is called at its value accreted at the coupon, times any call price")
    index = shared["index"] or (row.market.index if shared["roll"] else None)
    calls = {"exercise": shared["call_dates"], "every": shared["call_every"], "zero_coupon": True}
    calls |= {
        name: shared[name]
        for name in ("notice", "call_price", "stub", "roll_on", "exercised", "settlement_lag", "ex_coupon_days")
    }
    calls["fixed_day_count"] = shared["day_count"] or bonds.BOND_DAY_COUNT
    calls["index"] = index and index.replace(roll=shared["roll"] or "unadjusted")
    terms = {
        "start": by_trade["issue_date"],
        "end": by_trade["maturity"],
        "fixed_period": by_trade["period"],
        "spread": by_trade["oas"],
    }
    terms |= strikes_of(row, "coupon", "strike")
    return dataclasses.replace(booking, product=bonds.CallableBond, shared=calls, by_trade=terms)

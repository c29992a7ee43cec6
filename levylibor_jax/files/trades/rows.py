"""Each type of trade, from the cells of its row. A builder reads the terms that its type has, and no others."""

import dataclasses
import datetime
from collections.abc import Callable

import numpy as np

from levylibor_jax.files.quotes.cms import swap_lengths
from levylibor_jax.files.sheets.cells import words
from levylibor_jax.files.sheets.units import unit_in
from levylibor_jax.files.trades.bonds import bond_booking
from levylibor_jax.files.trades.bookings import Booking
from levylibor_jax.files.trades.cells import Row, split_schedule
from levylibor_jax.files.trades.columns import ANSWERS, PAYS
from levylibor_jax.files.trades.coupons import (
    arrears_of,
    coupon_limits,
    floating_rate,
    option_strikes,
    spreads_in,
    strikes_of,
)
from levylibor_jax.files.trades.dates import (
    YEARLY,
    Keywords,
    conventions,
    dates_of_periods,
    index_of,
    leg_dates,
    one_period,
    option_dates,
    swap_dates,
)
from levylibor_jax.files.trades.exercise import exercise_dates, exercise_terms, fixed_period_of
from levylibor_jax.files.trades.kinds import Kind, own_flows_settle, type_of
from levylibor_jax.files.trades.linear import basis_swap_booking, fra_booking, future_booking, zero_coupon_booking
from levylibor_jax.trades.products import bonds, callables, caps, cms, swaps
from levylibor_jax.trades.products.linear import FRA, BasisSwap, Future, ZeroCouponSwap
from levylibor_jax.trades.products.product import Product, WithPremium

# Of the notional. A smaller bare number is more likely a price per unit, per 100 or in bp.
_LEAST_PREMIUM = 5e-6


def _as_leg(dates: Keywords) -> Keywords:
    return {"maturity" if name == "end" else name: when for name, when in dates.items()}


def _day_count(row: Row) -> str | None:
    """How the floating coupons accrue. With no index it is the rate's too, and among the conventions."""
    return row.term("day_count") if index_of(row) else None


def _cap(row: Row, kind: Kind) -> Booking:
    own_flows_settle(row, kind)
    backward = row.term("backward")
    shared = conventions(row) | {"backward": backward, "day_count": _day_count(row)}
    shared["rate"] = floating_rate(row, backward)
    if issubclass(kind.product, caps.Caplet | caps.Floorlet):
        by_trade = one_period(row, shared)
    else:
        by_trade = _as_leg(dates_of_periods(row, leg_dates(row, row.term("expiry")), shared))
        index = index_of(row)
        if by_trade.get("start") is None and not (backward or arrears_of(row) or (index and index.overnight)):
            row.reader.assume("that a cap from spot leaves out its first period, whose rate has fixed")
    by_trade |= option_strikes(row, kind.product) | spreads_in(row)
    if (steps := by_trade.pop("spread_steps", None)) is not None:
        if by_trade["strike_steps"] is not None and by_trade["strike_steps"].size != steps.size:
            raise row.error("spread", "give as many steps as the strike has")
        by_trade["strike_steps"] = (0.0 if by_trade["strike_steps"] is None else by_trade["strike_steps"]) - steps
    if kind.product is caps.Collar:
        by_trade["floor_strike"] = row.rate("floor_strike", "floor")
        if by_trade["floor_strike"] is None:
            raise row.error("floor_strike", "give a rate such as 0.03 or 3%")
    return Booking(kind.product, shared, by_trade)


def _on_swap(row: Row, kind: Kind, dates: Keywords) -> Booking:
    shared = conventions(row)
    shared |= {"payer": kind.payer, "fixed_day_count": row.term("fixed_day_count"), "day_count": _day_count(row)}
    if shared["day_count"] and row.headers["day_count"].startswith(("d", "b")):
        row.reader.assume("that a swap's day count is its floating leg's (a column 'fixed day count' gives the other)")
    index = index_of(row)
    if row.term("backward") not in (None, bool(index and index.overnight)):
        raise row.error("backward", "it applies to caps and floors alone, so leave it empty")
    periods = {role: row.term(role) for role in ("period", "fixed_period")}
    by_trade = swap_dates(row, dates | periods, shared["index"])
    spreads = spreads_in(row)
    by_trade |= strikes_of(row, "strike", "coupon") | coupon_limits(row, spreads["spread"]) | spreads
    return Booking(kind.product, shared | {"rate": floating_rate(row)}, by_trade)


def _swap(row: Row, kind: Kind) -> Booking:
    own_flows_settle(row, kind)
    return _on_swap(row, kind, leg_dates(row, None if kind.callable else row.term("expiry"), keeps_tenor=True))


def _side_taken(row: Row) -> str | bool | None:
    """Which swap an expired straddle became, or False if none."""
    if (cell := row.cell("exercised")) is None or ANSWERS.get(words(cell)) is False:
        return None if cell is None else False
    if words(cell) not in PAYS:
        raise row.error("exercised", "for a straddle use payer, receiver or no")
    return "payer" if PAYS[words(cell)] else "receiver"


def _swaption(row: Row, kind: Kind) -> Booking:
    booking = _on_swap(row, kind, option_dates(row, row.term("expiry")))
    shared = booking.shared
    by_trade = booking.by_trade
    settlement = row.term("settlement")
    shared = shared | {"settlement": settlement}
    shared["exercised"] = _side_taken(row) if kind.product is swaps.Straddle else row.exercised()
    is_linear = (
        by_trade["floor"] is None and by_trade["cap"] is None and (shared["rate"] is None or shared["rate"]._is_linear)
    )
    if is_linear or kind.product is swaps.Straddle or settlement == "par yield":
        return dataclasses.replace(booking, shared=shared)
    # Its coupons are no holding of bonds, so it is simulated.
    return Booking(callables.Bermudan, shared | {"exercise": (by_trade["expiry"],)}, by_trade | {"expiry": None})


def _bermudan(row: Row, kind: Kind) -> Booking:
    booking = _on_swap(row, kind, option_dates(row, exercise_dates(row)[0]))
    if (settlement := row.term("settlement")) == "par yield":
        raise row.error("type", "a Bermudan is a payer or a receiver swaption, and is not settled at its par yield")
    shared = booking.shared | exercise_terms(row, booking, fixed_period_of(row)) | {"fee": row.numbers("fee", 0.2)}
    return Booking(kind.product, shared | {"settlement": settlement}, booking.by_trade | {"expiry": None})


def _structured(row: Row, kind: Kind) -> Booking:
    """On swap rates, or a range accrual."""
    own_flows_settle(row, kind)
    shared = conventions(row) | {"day_count": _day_count(row)}
    if row.term("backward"):
        raise row.error("backward", "this coupon fixes in advance, so leave it empty")
    if kind.product in (cms.CMSCap, cms.CMSFloor, cms.CMSSwap):
        shared |= {"in_arrears": arrears_of(row), "fixing_lag": row.term("fixing_lag")}
        if shared["in_arrears"] is None:
            row.reader.assume("that a CMS rate fixes in advance, where no column 'in arrears' says otherwise")
    elif arrears_of(row):
        raise row.error(
            "in_arrears" if "in_arrears" in row else "reset", "this type says when it fixes, so leave it empty"
        )
    elif (index := index_of(row)) and row.term("fixing_lag") not in (None, index.fixing_lag, index.spot_lag):
        raise row.error("fixing_lag", "this type says when it fixes, so leave it empty")
    if issubclass(kind.product, cms.StructuredLeg):
        by_trade = _as_leg(dates_of_periods(row, leg_dates(row, None if kind.callable else row.term("expiry")), shared))
    else:
        by_trade = one_period(row, shared)
        by_trade["pay"] = by_trade.pop("end", None)
    lengths = swap_lengths(row.cell("length") or "") or []
    needs_rate = "length" in row or kind.product is not cms.RangeAccrual
    if (needs_rate and not lengths) or ("spread" in kind.words and len(lengths) < 2):
        raise row.error("length", "give the CMS tenor, such as 10Y, or 10Y-2Y for a spread")
    by_trade |= dict(zip(("length", "minus"), lengths, strict=False))
    if lengths and ("fixed_period" in row or not (shared["index"] or row.market.index)):
        by_trade["fixed_period"] = row.term("fixed_period") or "1Y"
        if "fixed_period" not in row:
            row.reader.assume(YEARLY)
    if (observed := row.numbers("observed", 1)) is not None:
        by_trade["observed"] = np.atleast_1d(observed)
    return Booking(kind.product, shared, by_trade)


def _cms_option(row: Row, kind: Kind) -> Booking:
    booking = _structured(row, kind)
    strikes = (
        strikes_of(row, "strike", default=0.0) if kind.product is cms.CMSCoupon else option_strikes(row, kind.product)
    )
    return dataclasses.replace(booking, by_trade=booking.by_trade | strikes)


def _funded(row: Row, kind: Kind, coupon: Keywords) -> Booking:
    """Structured coupons against a fixed rate, or the index."""
    booking = _structured(row, kind)
    shared = booking.shared | {"funded": row.term("funding")}
    return Booking(kind.product, shared, booking.by_trade | coupon | strikes_of(row, "strike", default=0.0))


def _cms_swap(row: Row, kind: Kind) -> Booking:
    spreads = spreads_in(row)
    return _funded(row, kind, coupon_limits(row, spreads["spread"]) | spreads)


def _range_accrual(row: Row, kind: Kind) -> Booking:
    if "coupon" not in row:
        raise row.error("coupon", "give the rate that accrues")
    if "observe" not in row:
        row.reader.assume("that a range is observed on each business day, where no observation period is given")
    booking = _funded(row, kind, {role: row.rate(role) for role in ("coupon", "lower", "upper")})
    said = words(row.cells.get("observe", ""))
    if said in ("daily", "business days", "calendar days"):
        row.cell("observe")
        return dataclasses.replace(booking, shared=booking.shared | {"calendar_days": said == "calendar days"})
    return dataclasses.replace(booking, shared=booking.shared | {"observe": row.term("observe")})


_BUILDERS: dict[type, Callable[[Row, Kind], Booking]] = {
    **dict.fromkeys((caps.Cap, caps.Floor, caps.Collar, caps.Caplet, caps.Floorlet), _cap),
    **dict.fromkeys((caps.DigitalCaplet, caps.DigitalFloorlet), _cap),
    **dict.fromkeys((cms.CMSCaplet, cms.CMSFloorlet, cms.CMSCoupon, cms.CMSCap, cms.CMSFloor), _cms_option),
    swaps.Swap: _swap,
    swaps.Swaption: _swaption,
    swaps.Straddle: _swaption,
    callables.Bermudan: _bermudan,
    bonds.Bond: bond_booking,
    cms.CMSSwap: _cms_swap,
    cms.RangeAccrual: _range_accrual,
    BasisSwap: basis_swap_booking,
    ZeroCouponSwap: zero_coupon_booking,
    FRA: fra_booking,
    Future: future_booking,
}


def _notionals(row: Row) -> tuple[float, np.ndarray | None]:
    """The position, and any schedule of notionals per unit of it."""
    side = row.cell("side")
    is_short = side is not None and words(side) not in PAYS and row.term("side") == -1
    direction = -1.0 if is_short else 1.0
    if "notional" not in row.headers:
        return direction, None
    cell = row.cell("notional")
    found = [row.reader.amount(part, row.row) for part in split_schedule("" if cell is None else cell)]
    amounts = [amount for amount in found if amount is not None]
    if len(amounts) < len(found):
        raise row.error("notional", "give an amount, negative if short")
    if min(amounts) < 0 and (side is not None or max(amounts) > 0):
        raise row.error("notional", "with a side, give a positive amount; and a schedule has one sign")
    size = max(amounts, key=abs)
    return direction * size, np.divide(amounts, size) if len(amounts) > 1 and size else None


def _premium(row: Row, booking: Booking, notional: float) -> Keywords:
    """An amount, or with % or bp a share of the notional. The buyer pays it."""
    if (cell := row.cell("premium")) is None or not row.has_term("premium"):
        row.read.update([] if cell is None else ["premium_date"])
        return {}
    header = row.headers["premium"]
    number, unit = row.reader.number(cell, row.row) or (row.reader.amount(cell, row.row), None)
    if "premium" in row.rates:
        share = row.rates["premium"][0]
    elif number is None:
        raise row.error("premium", "give an amount, or a share of the notional such as 0.25%")
    elif unit := unit or unit_in(header):
        share = number / {"percent": 100, "bp": 10_000}.get(unit, 1)
    elif notional and abs(number) > _LEAST_PREMIUM * abs(notional * row.scale):
        share = number / abs(notional * row.scale)
    else:
        raise row.error("premium", "it is too small to be an amount, so write it with % or bp")
    if abs(share) > 1:
        raise row.error("premium", "it is over the notional; write it in the notional's units, or with % or bp")
    if (date := row.term("premium_date")) is None:
        raise row.error("premium_date", "give the date on which the premium is paid")
    row.reader.assume("that a premium is paid by the buyer, who has the long position")
    is_dated = any(isinstance(value, str | datetime.date) for value in booking.by_trade.values())
    return {"premium": share, "premium_date": date if is_dated else row.years(date)}


def _cancellation(row: Row, booking: Booking) -> Keywords:
    """A short position turns the trade round, and so the holder of its right too."""
    if "holder" not in row:
        raise row.error("holder", "say in a column 'call right' who can end it: us or them")
    ours = row.term("holder") == (booking.notional >= 0)
    usual = fixed_period_of(row) if booking.product is swaps.Swap else row.term("period") or "1Y"
    return exercise_terms(row, booking, usual) | {"fee": row.numbers("fee", 0.2), "ours": ours}


def _given(keywords: Keywords) -> Keywords:
    return {name: value for name, value in keywords.items() if value is not None}


def booking_of(row: Row) -> Booking:
    kind = type_of(row)
    booking = _BUILDERS[kind.product](row, kind)
    notional, notionals = _notionals(row)
    if notionals is not None and not issubclass(booking.product, Product | bonds.Bond):
        raise row.error("notional", "this type of trade has one period, so give one amount")
    premium = _premium(row, booking, notional) if issubclass(booking.product, WithPremium) else {}
    by_trade = _given(booking.by_trade | {"notionals": notionals} | premium)
    if row.at_the_money and ("strike" not in by_trade or kind.product in (bonds.Bond, caps.Collar)):
        raise row.error("strike", "this type of trade has no one strike at the money, so give a rate")
    terms: Keywords = {"notional": notional, "at_the_money": row.at_the_money}
    booking = dataclasses.replace(booking, shared=_given(booking.shared), by_trade=by_trade, **terms)
    if kind.callable and kind.product is not bonds.Bond:
        booking = dataclasses.replace(booking, cancel=_given(_cancellation(row, booking)))
    row.refuse_unread()
    return booking

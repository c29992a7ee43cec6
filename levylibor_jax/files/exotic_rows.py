"""A row of a trade table that holds a callable, a CMS, a digital or a range accrual.

Each is read as the plain trade that has its dates, and then given its own terms.
"""

import dataclasses
import re
from typing import Any

from levylibor_jax.files.cells import words
from levylibor_jax.files.coupon_quote_files import swap_lengths
from levylibor_jax.files.tables import is_neutral
from levylibor_jax.files.trade_rows import Row, Trade, split_schedule
from levylibor_jax.products import cms, digitals
from levylibor_jax.products.callables import Bermudan, CallableBond

COLUMNS = {
    "exercise": r"(exercise|call|cancel(lation)?) (dates|schedule)",
    "every": r"(exercise|call|cancel(lation)?) (period|freq(uency)?)|every",
    "notice": r"(exercise |call )?notice( period)?",
    "fee": r"(exercise|call|cancel(lation)?) fees?",
    "call_price": r"call prices?",
    "holder": r"(call|cancel(lation)?) right|callable by|cancell?able by",
    "length": r"cms( tenors?| length| index)?",
    "gearing": r"gearing|leverage",
    "coupon": r"coupon( rate)?",
    "cap": r"coupon cap",
    "floor": r"coupon floor",
    "lower": r"lower (bound|barrier)",
    "upper": r"upper (bound|barrier)",
    "observe": r"observation (period|freq(uency)?)|observe",
    "funding": r"funding leg|against",
    "observed": r"observed",
}
RATES = ("coupon", "cap", "floor", "lower", "upper")
_CALLS = ("exercise", "every", "notice")
_COUPONS: dict[str, Any] = {
    "cms caplet": cms.CMSCaplet,
    "cms floorlet": cms.CMSFloorlet,
    "cms coupon": cms.CMSCoupon,
    "cms cap": cms.CMSCap,
    "cms floor": cms.CMSFloor,
    "cms swap": cms.CMSSwap,
    "range accrual": digitals.RangeAccrual,
}
_DIGITALS = {"digital caplet": digitals.DigitalCaplet, "digital floorlet": digitals.DigitalFloorlet}
_HOLDERS = dict.fromkeys(("us", "ours", "we"), True) | dict.fromkeys(("them", "theirs", "counterparty"), False)


def _as_plain(row: Row, kind: str, used: tuple[str, ...], **changes: Any) -> Trade:
    """Of the further terms, this type of trade has those that are `used`. A change to None empties a cell."""
    live = [role for role in COLUMNS if role in row.cells and role not in used and not is_neutral(row.cells[role])]
    for role in (role for role in live if (role, row.cells[role]) not in (("gearing", 1.0), ("gearing", "1"))):
        aside = f"--column trades.ignore={row.headers[role]!r}"
        raise row.error(role, f"this type of trade has no such term, so leave it empty or set it aside with {aside}")
    cells = {role: cell for role, cell in (row.cells | {"type": kind} | changes).items() if cell is not None}
    rates = {role: own for role, own in row.rates.items() if role not in RATES}
    if "coupon" in used and "strike" not in rates:
        rates["strike"] = row.rates.get("coupon", []) if kind.endswith("swap") and "coupon" in row.rates else [0.0]
    return dataclasses.replace(row, cells=cells, rates=rates).trade()


def _amounts(row: Row, role: str) -> Any:
    """Per unit notional: one, or several."""
    found = [row.reader.number(part, row.row) for part in split_schedule(row.cells[role])]
    if None in found:
        raise row.error(role, "give numbers, such as 0.25% or 1.01")
    scales: dict[Any, float] = {None: 1.0, "percent": 0.01, "bp": 1e-4}
    values = tuple(value * scales[unit] for value, unit in filter(None, found))
    if role != "gearing" and max(map(abs, values)) > {"call_price": 5, "fee": 0.2}.get(role, 1):
        raise row.error(role, "it is per unit notional, so write it with % or bp")
    return values if len(values) > 1 else values[0]


def _calls(row: Row, trade: Trade) -> dict[str, Any]:
    """With one date and no exercise period, each period's start from then on is an exercise date."""
    cells: Any = split_schedule(row.cells["exercise"]) if "exercise" in row.cells else [row.cells.get("expiry")]
    if cells == [None]:
        raise row.error("expiry", "give the first exercise date, or a list of exercise dates")
    dates = [
        dataclasses.replace(row, cells=row.cells | {"expiry": cell}, headers=row.headers | {"expiry": ""}).moment(
            "expiry"
        )
        for cell in cells
    ]
    if "exercise" in row.cells and "expiry" in row.cells and row.moment("expiry") != dates[0]:
        raise row.error("expiry", "it is not the first of the exercise dates, so correct it or leave it empty")
    terms = {"every": row.moment("every"), "notice": row.moment("notice")}
    if "exercise" not in row.cells and terms["every"] is None:
        index = trade.shared.get("index") or row.market.index
        fixed = row.moment("fixed_period") or (index.fixed_period if index else "1Y")
        terms["every"] = fixed if trade.product not in _COUPONS.values() else row.moment("period") or "1Y"
        row.reader.assume(f"exercise every {terms['every']} where one exercise date is given, and no exercise period")
    if isinstance(trade.own.get("end", trade.own.get("maturity")), float):
        dates = [row.years(date) for date in dates]
    return {"exercise": tuple(dates), **terms} | {
        role: _amounts(row, role) for role in ("fee", "call_price") if role in row.cells
    }


def _bermudan(row: Row, kind: str) -> Trade:
    first = split_schedule(row.cells["exercise"])[0] if "exercise" in row.cells else row.cells.get("expiry")
    headed = dataclasses.replace(row, headers={"expiry": ""} | row.headers)
    trade = _as_plain(headed, kind, (*_CALLS, "fee"), style=None, expiry=first)
    if trade.product.__name__ != "Swaption" or trade.shared.pop("settlement") == "par yield":
        raise row.error("type", "a Bermudan is a payer or a receiver swaption, and is not settled at its par yield")
    own = {name: x for name, x in trade.own.items() if name != "expiry"}
    return Trade(Bermudan, trade.shared | _calls(row, trade), own, trade.notional)


def _bond(row: Row, kind: str) -> Trade:
    if ("strike" in row.rates) == ("coupon" in row.rates):
        raise row.error("coupon", "give a bond's rate as its coupon or as its strike, and not as both")
    trade = _as_plain(row, "receiver swap", (*_CALLS, "call_price", "coupon"), style=None, expiry=None)
    shared = {name: x for name, x in trade.shared.items() if name != "payer"} | {"zero_coupon": "zero" in kind}
    return Trade(CallableBond, shared | _calls(row, trade), trade.own, trade.notional)


def _coupons(row: Row, kind: str, spread: bool, calls: tuple[str, ...]) -> Trade:
    swap, accrual = kind == "cms swap", kind == "range accrual"
    used = ("length", "observed", *calls) + ("gearing", "cap", "floor", "funding") * swap
    used += ("lower", "upper", "observe", "funding", "coupon") * accrual
    if swap or accrual or kind == "cms coupon":
        row = dataclasses.replace(row, rates={"strike": [0.0]} | row.rates)
    alone = kind in ("cms caplet", "cms floorlet", "cms coupon")
    trade = _as_plain(
        row, "caplet" if alone else "cap", used, fixed_period=None, **dict.fromkeys(("expiry", "style") * bool(calls))
    )
    own, shared = dict(trade.own), dict(trade.shared)
    if shared.pop("backward", None):
        raise row.error("backward", "this coupon fixes in advance, so leave it empty")
    lengths = swap_lengths(row.cells.get("length", "")) or []
    if (not lengths and ("length" in row.cells or not accrual)) or (spread and len(lengths) < 2):
        raise row.error("length", "give the CMS tenor, such as 10Y, or 10Y-2Y for a spread")
    own |= dict(zip(("length", "minus"), lengths, strict=False)) | ({"pay": own.pop("end")} if "end" in own else {})
    own |= {role: _amounts(row, role) for role in ("gearing",) if role in row.cells and swap}
    own |= {role: row.rates[role][0] for role in RATES if role in row.rates and role in used}
    for role in (role for role in RATES if len(row.rates.get(role, [0])) > 1):
        raise row.error(role, "give one rate")
    if accrual and "coupon" not in own:
        raise row.error("coupon", "give the rate that accrues")
    if lengths and ("fixed_period" in row.cells or not (shared.get("index") or row.market.index)):
        own["fixed_period"] = row.moment("fixed_period") or "1Y"
        if "fixed_period" not in row.cells:
            row.reader.assume("yearly fixed legs where no fixed_period is given")
    if "observed" in row.cells:
        own["observed"] = list(x) if isinstance(x := _amounts(row, "observed"), tuple) else [x]
    if swap or accrual:
        shared["funded"] = row.choice(
            "funding", {"": False, "fixed": False, "index": True, "floating": True}, "fixed or index"
        )
    shared |= {"observe": row.moment("observe")} if "observe" in row.cells else {}
    return Trade(
        _COUPONS[kind],
        {name: x for name, x in shared.items() if name != "backward"},
        {name: x for name, x in own.items() if name != "end"},
        trade.notional,
    )


def _cancellable(row: Row, trade: Trade) -> Trade:
    """A short position turns the trade round, and so the holder of its right too."""
    if "holder" not in row.cells:
        raise row.error("holder", "say in a column 'call right' who can end it: us or them")
    ours = row.choice("holder", _HOLDERS, "us or them") == (trade.notional >= 0)
    return dataclasses.replace(trade, cancel=tuple((_calls(row, trade) | {"ours": ours}).items()))


def trade_of(row: Row) -> Trade:
    text, style = words(row.cells.get("type", "")), words(row.cells.get("style", ""))
    qualifiers = "bermudan|callable|cancell?able" + "|spread" * ("cms" in text)
    kind = " ".join(re.sub(rf"\b({qualifiers})\b", "", text).split())
    ends = re.search(r"\b(callable|cancell?able)\b", text) is not None
    calls = (*_CALLS, "fee", "holder") * ends
    if "bermudan" in (*text.split(), style) and not ends:
        row.choice("style", {"": 0, "bermudan": 0}, "Bermudan, as the type says")
        return _bermudan(row, kind)
    if ends:
        row.choice("style", {"": 0, "bermudan": 0}, "Bermudan")
    if ends and re.fullmatch(r"(fixed (rate )?)?bond|zero( coupon)?( bond)?", kind):
        return _bond(row, kind)
    if kind in _COUPONS:
        trade = _coupons(row, kind, "spread" in text, calls)
    elif kind in _DIGITALS and not ends:
        trade = dataclasses.replace(_as_plain(row, kind.removeprefix("digital "), ()), product=_DIGITALS[kind])
    elif ends:
        trade = _as_plain(row, kind, calls, expiry=None, style=None)
    else:
        trade = _as_plain(row, row.cells.get("type", ""), ())  # type: ignore[arg-type]
    return _cancellable(row, trade) if ends else trade

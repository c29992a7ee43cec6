"""The terms of a row's coupons: strikes, limits, and how the index fixes."""

import numpy as np

from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import to_years
from levylibor_jax.files.trades.cells import Row
from levylibor_jax.files.trades.dates import Keywords, index_of
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.overnight import Compounded
from levylibor_jax.trades.rates import IndexRate
from levylibor_jax.trades.term_rates import Term


def strikes_of(row: Row, *roles: str, default: float | None = None) -> Keywords:
    strikes = row.rate_schedule(*roles) or ([] if default is None else [default])
    if not strikes:
        raise row.error(roles[0], "give a rate such as 0.03 or 3%")
    if not row.rates.keys() & set(roles):
        row.reader.assume("a fixed rate of 0 against a coupon, where none is given")
    return {"strike": strikes[0], "strike_steps": np.subtract(strikes, strikes[0]) if len(strikes) > 1 else None}


def spreads_in(row: Row) -> Keywords:
    spreads = row.rate_schedule("spread") or [0.0]
    if len(spreads) == 1:
        return {"spread": spreads[0] or None}
    for role in (role for role in ("index_floor", "index_cap") if role in row):
        raise row.error(role, "with a stepped spread, give the limit on the coupon, in a column 'floor' or 'cap'")
    return {"spread": spreads[0], "spread_steps": np.subtract(spreads, spreads[0])}


def averaging_of(row: Row) -> bool | None:
    return row.agreed("averaging", "accrual_method")


def arrears_of(row: Row) -> bool | None:
    return row.agreed("in_arrears", "reset")


def resets_of(row: Row, index: Index | None) -> str | None:
    """How a period that is longer than its term rate's counts the resets."""
    period = row.term("period") if "period" in row else row.term("frequency") if "frequency" in row.read else None
    if index is None or index.overnight or not isinstance(period, str):
        return None
    count = to_years("period", period) / to_years("period", index.period)
    if count < 1.5 or abs(count - round(count)) > 1e-6:
        return None
    if (averaged := averaging_of(row)) is None:
        row.reader.assume(
            f"that {index.name} resets within a swap's longer periods, compounded (a column 'compounding')"
        )
    return None if averaged is None else "averaged" if averaged else "compounded"


def option_strikes(row: Row, product: type) -> Keywords:
    """A column of cap rates or floor rates may stand for the strike."""
    is_floor = "Floor" in product.__name__
    return strikes_of(row, "strike", *(("floor_strike", "floor") if is_floor else ("cap",)), "cap_strike")


def coupon_limits(row: Row, spread: float | None) -> Keywords:
    """A floor or a cap on the index itself is one on the coupon, after the gearing and the `spread`."""
    gearing = row.numbers("gearing", np.inf)
    if isinstance(gearing, tuple):
        raise row.error("gearing", "give one number")
    limits = {"floor": row.rate("floor", "floor_strike"), "cap": row.rate("cap", "cap_strike")}
    if spread and any(limit is not None for limit in limits.values()):
        row.reader.assume("that a floor or a cap is on the coupon with its spread (or use a column 'index floor')")
    slope = 1.0 if gearing is None else gearing
    for role, name in zip(
        ("index_floor", "index_cap"), ("floor", "cap") if slope > 0 else ("cap", "floor"), strict=True
    ):
        if (level := row.rate(role)) is None:
            continue
        if limits[name] is not None:
            raise row.error(role, f"the coupon has a {name} too; give one of them")
        limits[name] = slope * level + (spread or 0.0)
    return limits | {"gearing": None if slope == 1 else slope}


def floating_rate(row: Row, backward: bool | None = None) -> IndexRate | None:
    """None if it is just the index's."""
    index = index_of(row)
    compounds = bool(index and index.overnight) if backward is None else backward
    kind, terms = (Compounded, _overnight_terms(row)) if compounds else (Term, _term_rate_terms(row))
    if not any(value is not None and value is not False for value in terms.values()):
        return None
    try:
        return kind(**{name: value for name, value in terms.items() if value is not None})
    except InputError as error:
        raise row.reader.error(f"trade {row.name!r}: {error}", row.row) from None


def _term_rate_terms(row: Row) -> Keywords:
    index = index_of(row)
    lag = row.term("fixing_lag")
    terms = {"in_arrears": arrears_of(row), "fixing_lag": None if index is None or lag == index.fixing_lag else lag}
    return terms | {"resets": resets_of(row, index), "stub_rate": row.rate("stub_rate")}


def _lockout_of_cut_off(row: Row, stated: int | None) -> int | None:
    """The day of the cut-off still has its own fixing, so it locks one day fewer."""
    lockout = max((row.term("rate_cut_off") or 0) - 1, 0)
    if stated not in (None, lockout):
        raise row.error("rate_cut_off", f"that is a lockout of {lockout}, and not of {stated}; give one of them")
    row.reader.assume("that a rate cut-off of n repeats the fixing of n business days before a period's end")
    return lockout or None


def _overnight_terms(row: Row) -> Keywords:
    if row.term("fixing_lag"):
        raise row.error("fixing_lag", "on an overnight rate that is a lookback, so state it in a column 'lookback'")
    if arrears_of(row) is False:
        role = "reset" if "reset" in row else "in_arrears"
        raise row.error(role, "an overnight rate that is set in advance is not priced; if it is not, leave this empty")
    days = {role: row.term(role) if row.has_term(role) else None for role in ("lookback", "lockout")}
    if row.has_term("rate_cut_off"):
        days["lockout"] = _lockout_of_cut_off(row, days["lockout"])
    if not any(role in row for role in ("lookback", "lockout", "rate_cut_off", "averaging", "accrual_method")):
        row.reader.assume("that an overnight rate is compounded, with no lookback or lockout, where none is given")
    if row.cells.keys() & {"floor", "cap", "index_floor", "index_cap"}:
        row.reader.assume("that a floor or a cap on an overnight rate is on the period's rate, and not on each day's")
    shift = row.term("observation_shift")
    if days["lookback"] and shift is None:
        row.reader.assume("a lookback with no observation shift, where none is given")
    return days | {"shift": shift, "averaged": averaging_of(row)}

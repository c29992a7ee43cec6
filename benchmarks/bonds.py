"""What a bond loses by being called on some days only."""

import numpy as np
import QuantLib as ql

import levylibor_jax as ll
from benchmarks.harness import show

_TODAY = ql.Date(14, 3, 2025)
_ISSUED = ql.Date(15, 11, 2024)
_RATE, _VOL, _COUPON = 0.04, 0.01, 0.05


def _ho_lee(years):
    """With a shift of 1 over the accrual, bonds are log-normal."""
    tenor = np.arange(2 * years + 1) / 2
    terms = {"shift": 2.0, "valuation_date": _TODAY.to_date()}
    return ll.LevyLiborModel(tenor, 2 * np.expm1(_RATE / 2), 1.0, [ll.Brownian(_VOL / 2)], **terms)


def _on_a_tree(first_call, maturity, every):
    """QuantLib moves a call in the week before a coupon onto that coupon, so those days are left out."""
    coupons = ql.MakeSchedule(_ISSUED, maturity, ql.Period("6M"))
    skipped = {date - days for date in coupons for days in range(1, 8)}
    days = [date + day for date in coupons if first_call <= date < maturity for day in range(0, 181, every)]
    days = [day for day in days if day not in skipped]
    calls = [ql.Callability(ql.BondPrice(100, ql.BondPrice.Clean), ql.Callability.Call, day) for day in days]
    day_count = ql.ActualActual(ql.ActualActual.ISMA)
    bond = ql.CallableFixedRateBond(0, 100, coupons, [_COUPON], day_count, ql.Unadjusted, 100, _ISSUED, calls)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, _RATE, ql.Actual365Fixed()))
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(ql.HullWhite(curve, 1e-5, _VOL), 2000))
    return bond.NPV() / 100


def any_day():
    """A 5% bond that is callable at par, against a tree with more calls, in bp of principal."""
    ql.Settings.instance().evaluationDate = _TODAY
    rows = []
    for first, last, every in ((2, 5, 1), (2, 10, 1), (5, 30, 7)):
        first_call, maturity = (_ISSUED + ql.Period(years, ql.Years) for years in (first, last))
        terms = {"issue_date": _ISSUED.to_date(), "period": "6M", "call_dates": first_call.to_date()}
        found = ll.estimate(_ho_lee(last), ll.Bond(maturity.to_date(), _COUPON, call_any_day=True, **terms))
        step = 365 * float(np.diff(found.exercise_times).mean())
        error = float(found.price) - _on_a_tree(first_call, maturity, every)
        rows.append([f"{last}Y, from year {first}", step, every, f"{1e4 * error:.2f}", f"{1e4 * found.stderr:.2f}"])
    show(["", "days between calls", "on the tree", "over the tree", "s.e."], rows)

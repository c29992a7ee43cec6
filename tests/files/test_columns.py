"""Every column that the trade reader knows changes the trade, or is refused for that type. Nothing is priced."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from support import TODAY

import levylibor_jax as ll
from levylibor_jax.files.trades.columns import COLUMNS
from levylibor_jax.files.trades.kinds import PRODUCTS
from levylibor_jax.trades.resolve import claim_of

# For each role, its header and values that are no default. The dates fall on a holiday, a weekend and a month's end.
CELLS = {
    "index": ("index", "EUR-EURIBOR-3M", "EUR-ESTR"),
    "discounting": ("discount curve", "USD-SOFR"),
    "fixing_lag": ("fixing lag", 5),
    "expiry": ("expiry", "2025-11-14", "2027-03-01"),
    "start": ("start", "2026-06-03"),
    "end": ("end", "2028-06-07"),
    "tenor": ("tenor", "18M"),
    "strike": ("strike", "2.5%"),
    "coupon": ("coupon", "2.5%"),
    "cap_strike": ("cap strike", "6%"),
    "floor_strike": ("floor strike", "1%"),
    "cap": ("cap", "6%"),
    "floor": ("floor", "1%"),
    "gearing": ("gearing", 2),
    "spread": ("spread", "25bp"),
    "notional": ("notional", 7),
    "side": ("side", "short"),
    "pays": ("pay or receive", "receive"),
    "period": ("period", "3M", "1M"),
    "fixed_period": ("fixed period", "6M", "1M"),
    "day_count": ("day count", "ACT/365"),
    "fixed_day_count": ("fixed day count", "ACT/365"),
    "spot_lag": ("spot lag", 5),
    "payment_lag": ("payment lag", 5),
    "calendar": ("calendar", "Japan"),
    "roll": ("roll convention", "following", "preceding"),
    "end_of_month": ("end of month", "yes", "no"),
    "stub": ("stub", "short back"),
    "backward": ("backward", "yes", "no"),
    "style": ("style", "Bermudan", "American"),
    "exercised": ("exercised", "yes"),
    "settlement_lag": ("settlement lag", 4),
    "ex_coupon_days": ("ex-coupon days", 7),
    "settlement": ("settlement", "collateralised cash", "par yield"),
    "currency": ("currency", "USD"),
    "exercise": ("exercise dates", "2026-02-26;2027-02-25"),
    "every": ("exercise period", "6M"),
    "notice": ("notice", "1M"),
    "fee": ("exercise fee", "10bp"),
    "call_price": ("call price", "102%"),
    "holder": ("call right", "them"),
    "length": ("cms tenor", "1Y"),
    "lower": ("lower bound", "1%"),
    "upper": ("upper bound", "6%"),
    "observe": ("observation period", "3M"),
    "funding": ("funding leg", "index"),
    "observed": ("observed", "3%"),
    "lookback": ("lookback", 3),
    "lockout": ("lockout", 3),
    "rate_cut_off": ("rate cut-off", 3),
    "observation_shift": ("observation shift", "yes"),
    "averaging": ("averaging", "yes"),
    "accrual_method": ("accrual method", "averaged"),
    "in_arrears": ("in arrears", "yes", "no"),
    "reset": ("reset", "in arrears", "in advance"),
    "index_floor": ("index floor", "1%"),
    "index_cap": ("index cap", "6%"),
    "roll_date": ("roll date", "2026-07-15"),
    "period_dates": ("period dates", "2026-10-15;2027-10-15"),
    "schedule_rule": ("date generation", "forward"),
    "frequency": ("frequency", "3M", "1M"),
    "issue_date": ("issue date", "2025-06-04"),
    "first_coupon": ("first coupon date", "2026-07-15"),
    "put_dates": ("put dates", "2028-04-30"),
    "put_price": ("put price", "98%"),
    "put_every": ("put frequency", "1Y"),
    "oas": ("oas", "50bp"),
    "clean_price": ("clean price", 99),
    "stub_rate": ("stub rate", "1%"),
    "pay_index": ("pay index", "EUR-EURIBOR-1M"),
    "receive_index": ("receive index", "EUR-EURIBOR-1M"),
    "pay_spread": ("pay spread", "5bp"),
    "receive_spread": ("receive spread", "5bp"),
    "contract": ("contract", "ERZ6"),
    "futures_price": ("price", 96.5),
    "premium": ("premium", "10bp"),
    "premium_date": ("premium date", "2025-06-04"),
}
LEG = {"start": "2026-01-31", "end": "2029-04-30", "strike": "3%"}
ONE_PERIOD = {"expiry": "2026-01-31", "strike": "3%"}
OPTION = {"expiry": "2026-02-26", "end": "2029-04-30", "strike": "3%"}
BOND = {"issue date": "2026-01-15", "end": "2029-04-30"}
CMS = {"cms tenor": "2Y"}
CALLS = {"expiry": "2027-04-30", "call right": "us"}
TYPES = {
    **dict.fromkeys(("cap", "floor", "payer swap"), LEG),
    "collar": LEG | {"floor strike": "2%"},
    **dict.fromkeys(("caplet", "floorlet", "digital caplet", "digital floorlet"), ONE_PERIOD),
    **dict.fromkeys(("payer swaption", "straddle", "bermudan payer"), OPTION),
    **dict.fromkeys(("cms caplet", "cms floorlet", "cms coupon"), ONE_PERIOD | CMS),
    **dict.fromkeys(("cms cap", "cms floor", "cms swap"), LEG | CMS),
    "range accrual": LEG | {"coupon": "5%", "lower bound": "2%", "observation period": "1M"},
    "cancellable payer swap": LEG | CALLS,
    "cancellable cms swap": LEG | CMS | CALLS,
    "basis swap": {"start": "2026-01-31", "end": "2029-04-30", "pay index": "ESTR", "receive index": "Euribor 6M"},
    "payer zero coupon swap": LEG,
    "fra": {"start": "2026-01-31", "strike": "3%", "index": "EUR-EURIBOR-6M"},
    "future": {"start": "2026-01-31", "price": 97},
    "bond": BOND | {"coupon": "3%"},
    "cms bond": BOND | CMS,
    "floating bond": BOND | {"spread": "50bp"},
    "zero": BOND,
    "callable bond": BOND | {"coupon": "3%", "expiry": "2027-04-30"},
    "callable zero": BOND | {"coupon": "3%", "expiry": "2027-04-30"},
}
# These set a convention of the trade's index, or of its schedule, which some dates do not feel.
CONVENTIONS = {"index", "spot_lag", "calendar", "roll", "end_of_month"}


@functools.cache
def market_on(index):
    curve = ll.Curve.from_zero_rates([30], [0.03])
    others = {"EUR-ESTR": curve, "EUR-EURIBOR-6M": curve}
    del others[index]
    return ll.term_structure(curve, index=index, index_curves=others, valuation_date=TODAY, max_maturity="8Y")


def resolved(row, market):
    """The product's terms, and all that follows from them. None if the row is refused."""
    try:
        trades = ll.read_trades(pd.DataFrame([{"notional": 1} | row]), market, explain=None)
    except ll.InputError:
        return None
    (product,) = trades._book.products
    bond_terms = [getattr(product, name, None) for name in ("settlement_lag", "ex_coupon_days", "exercised")]
    effects = (vars(claim_of(product, market)), trades._book.notionals, bond_terms, trades._clean_prices)
    return [
        (structure, [np.asarray(x).tolist() for x in leaves])
        for leaves, structure in map(jax.tree.flatten, (product, effects))
    ]


def test_every_column_and_every_type_is_tried():
    assert {*CELLS, "name", "id", "type"} == set(COLUMNS)
    assert all(any(name in kind for kind in TYPES) for name in PRODUCTS)


@pytest.mark.filterwarnings("ignore::levylibor_jax.AccuracyWarning")
@pytest.mark.parametrize("index", ["EUR-EURIBOR-6M", "EUR-ESTR"])
@pytest.mark.parametrize("kind", TYPES)
def test_a_column_changes_the_trade_or_is_refused(kind, index):
    market = market_on(index)
    row = {"type": kind} | TYPES[kind]
    plain = resolved(row, market)
    assert plain is not None
    dropped = []
    for role, (header, *values) in CELLS.items():
        level = 0 if role in CONVENTIONS else 1
        outcomes = (resolved(row | {header: value}, market) for value in values)
        if all(own is not None and own[level] == plain[level] for own in outcomes):
            dropped.append(role)
    assert not dropped, ", ".join(dropped)

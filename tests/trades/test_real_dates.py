"""Trades on an index's conventions, against QuantLib's instruments and exact values."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from support import DATA, TODAY, dated_fit, flat_model, model_from, run, trade_values

import levylibor_jax as ll

NOW = ql.Date(14, 3, 2025)
BOND_BASIS = ql.Thirty360(ql.Thirty360.BondBasis)
# QuantLib's index, and the fixed leg's day count and the payment lag of its market.
MARKETS = {
    "USD-SOFR": (ql.Sofr, ql.Actual360(), 2),
    "EUR-ESTR": (ql.Estr, ql.Actual360(), 1),
    "GBP-SONIA": (ql.Sonia, ql.Actual365Fixed(), 0),
    "EUR-EURIBOR-3M": (ql.Euribor3M, BOND_BASIS, 0),
    "EUR-EURIBOR-6M": (ql.Euribor6M, BOND_BASIS, 0),
}


def both_curves(level):
    days = np.array([0, 40, 200, 430, 1100, 2000, 4100])
    discounts = np.exp(-days / 365 * (level + 0.004 * np.sin(days / 700)))
    theirs = ql.DiscountCurve([NOW + int(day) for day in days], discounts.tolist(), ql.Actual365Fixed())
    return ll.Curve(days / 365, discounts), ql.YieldTermStructureHandle(theirs)


class QuantLibBook:
    def __init__(self, name, forwards, discounts):
        ql.Settings.instance().evaluationDate = NOW
        kind, self.fixed_basis, self.lag = MARKETS[name]
        self.index, self.discounts, self.overnight = kind(forwards), discounts, "EURIBOR" not in name
        self.calendar, self.fixings = self.index.fixingCalendar(), {}
        for day in self.calendar.businessDayList(NOW - 800, NOW - 1):
            self.fixings[day.to_date()] = 0.03 + 0.002 * np.sin(day.serialNumber())
            self.index.addFixing(day, self.fixings[day.to_date()])

    def schedule(self, start, end, period, stub):
        rule = ql.DateGeneration.Backward if stub == "short front" else ql.DateGeneration.Forward
        return ql.Schedule(start, end, period, self.calendar, ql.ModifiedFollowing, ql.ModifiedFollowing, rule, False)

    def floating(self, schedule, notionals, spread):
        if self.overnight:
            return ql.OvernightLeg(
                notionals, schedule, self.index, spreads=[spread], paymentCalendar=self.calendar, paymentLag=self.lag
            )
        return ql.IborLeg(notionals, schedule, self.index, spreads=[spread])

    def swap(self, start, end, stub, strike, spread):
        """An amortising payer swap, and its notionals."""
        yearly = self.schedule(start, end, ql.Period("1Y"), stub)
        notionals = np.linspace(1, 0.4, len(yearly) - 1).tolist()
        fixed = ql.FixedRateLeg(
            yearly, self.fixed_basis, notionals, [strike], paymentCalendar=self.calendar, paymentLag=self.lag
        )
        periods = yearly if self.overnight else self.schedule(start, end, self.index.tenor(), stub)
        own = [notionals[sum(day >= edge for edge in yearly) - 1] for day in list(periods)[:-1]]
        swap = ql.Swap(fixed, self.floating(periods, own, spread))
        swap.setPricingEngine(ql.DiscountingSwapEngine(self.discounts))
        return swap.NPV(), notionals

    def cap(self, start, end, stub, strike, spread):
        periods = self.schedule(start, end, ql.Period("3M") if self.overnight else self.index.tenor(), stub)
        coupons = [ql.as_floating_rate_coupon(c) for c in self.floating(periods, [1.0], spread) if c.date() > NOW]
        return sum(max(c.rate() - strike, 0) * c.accrualPeriod() * self.discounts.discount(c.date()) for c in coupons)


@pytest.mark.long
@pytest.mark.parametrize("name", MARKETS)
def test_at_zero_vol_random_trades_are_quantlibs_and_with_vol_parity_holds(name):
    (index_curve, forwards), (discount_curve, discounts) = both_curves(0.031), both_curves(0.027)
    theirs, random = QuantLibBook(name, forwards, discounts), np.random.default_rng(len(name))
    market = ll.term_structure(
        index_curve, discount_curve=discount_curve, index=name, valuation_date=TODAY, period="6M", max_maturity="10Y"
    )
    rows, expected = [], []
    for number in range(200):
        kind = ("payer swap", "cap", "payer", "receiver")[number % 4]
        expiry = theirs.calendar.adjust(NOW + int(random.integers(1 if number % 4 > 1 else -700, 1000)))
        start = theirs.calendar.advance(expiry, int(random.choice([2, 2, 90])), ql.Days)
        end = start + ql.Period(int(random.integers(25, 72)), ql.Months) + int(random.choice([0, 0, 45]))
        terms = (
            str(random.choice(["short front", "short back"])),
            random.uniform(0.02, 0.04),
            random.choice([0, 0.002]),
        )
        value, notionals = (theirs.cap(start, end, *terms), [1.0]) if kind == "cap" else theirs.swap(start, end, *terms)
        expected.append({"payer": max(value, 0), "receiver": max(-value, 0)}.get(kind, value))
        dates = (expiry.to_date() if number % 4 > 1 else "", start.to_date(), end.to_date())
        rows.append((kind, *dates, *terms, ";".join(f"{x:.15f}" for x in notionals)))
    table = pd.DataFrame(rows, columns=["type", "expiry", "start", "end", "stub", "strike", "spread", "notional"])

    def values(sigma, table):
        model = ll.LevyLiborModel.on(market, [ll.Brownian(sigma)], shift=0.02)
        return np.array(list(trade_values(model, table, fixings=theirs.fixings).values()))

    np.testing.assert_allclose(values(0.0, table), expected, rtol=0, atol=1e-10)
    opposite = table.replace({"cap": "floor", "payer": "receiver", "receiver": "payer"})
    with_vol, without = (values(sigma, table) - values(sigma, opposite) for sigma in (0.2, 0.0))
    np.testing.assert_allclose(with_vol, without, rtol=0, atol=1e-14)
    assert np.median(values(0.2, table) - expected) > 1e-4


def test_a_par_yield_swaption_at_zero_vol_is_quantlibs():
    curve, handle = both_curves(0.031)
    index = QuantLibBook("EUR-EURIBOR-6M", handle, handle).index
    start = ql.TARGET().advance(expiry := ql.Date(16, 3, 2026), 2, ql.Days)
    swap = ql.MakeVanillaSwap(ql.Period("5Y"), index, 0.02, ql.Period("0D"), effectiveDate=start)
    swaption = ql.Swaption(swap, ql.EuropeanExercise(expiry), ql.Settlement.Cash, ql.Settlement.ParYieldCurve)
    swaption.setPricingEngine(ql.BachelierSwaptionEngine(handle, ql.QuoteHandle(ql.SimpleQuote(0.0))))
    market = ll.term_structure(curve, index="EUR-EURIBOR-6M", valuation_date=TODAY, max_maturity="10Y")
    ours = ll.Swaption("1Y", strike=0.02, tenor="5Y", settlement="par yield")
    assert ll.price(ll.LevyLiborModel.on(market, [ll.Brownian(0.0)]), ours) == pytest.approx(swaption.NPV(), abs=1e-10)


@pytest.mark.parametrize("book", ["book-euribor", "book-sofr"])
def test_the_reference_books(book):
    case = json.loads((DATA / book / "values.json").read_text())
    model, trades = model_from(case["model"], valuation_date=case["valuation_date"]), DATA / book / "trades.csv"
    assert trade_values(model, trades, fixings=DATA / book / "fixings.csv") == pytest.approx(case["values"], rel=3e-4)
    with pytest.raises(ll.InputError, match=r"row 2: The .* fixing of (2024-11-18|2025-01-22) is missing"):
        ll.read_trades(trades, model)


def one_trade(model, options=None, **cells):
    table = pd.DataFrame([{"notional": 1e6} | {name.replace("_", " "): cell for name, cell in cells.items()}])
    return trade_values(model, table, **options or {})["row 2"]


def test_short_expiries_are_not_moved():
    assert one_trade(flat_model(), type="payer", expiry="1W", tenor="2Y", strike="3.01%") == pytest.approx(
        745, rel=0.02
    )
    monthly = [one_trade(flat_model("1M"), type="payer", expiry=f"{n}D", tenor="2Y", strike="3.01%") for n in (23, 37)]
    assert monthly == pytest.approx([1397, 1785], rel=0.02)


def test_a_date_near_a_late_tenor_date_is_not_moved():
    market = ll.term_structure(ll.Curve.from_zero_rates([31], [0.03]), period="1Y", max_maturity="31Y")
    rates = ll.forward_rate(market, ll.Caplet(29, 0.0, end=30 + np.array([0, 14 / 365])))
    np.testing.assert_allclose(rates, np.expm1(0.03 * np.array([1, 379 / 365])) / [1, 379 / 365])


def test_the_fixed_leg_has_its_own_day_count():
    setting = {"index": "EUR-EURIBOR-6M", "valuation_date": TODAY}
    curve = ll.Curve.from_par_rates([f"{n}Y" for n in range(1, 11)], np.full(10, 0.04), **setting)
    market = ll.term_structure(curve, max_maturity="10Y", **setting)
    assert ll.forward_rate(market, ll.Swaption("1Y", "6Y", 0.0)) == pytest.approx(0.04, abs=1e-6)


def test_a_grid_that_starts_at_spot_leaves_out_the_period_that_has_fixed():
    market = ll.TermStructure(np.array([4, 188, 369]) / 365, [0.02, 0.04], 0.9997)
    assert ll.forward_rate(market, ll.Cap("1Y", 0.0)) == pytest.approx(0.04)


def test_a_fixing_lag_shortens_the_option():
    model = flat_model(valuation_date=TODAY)
    lagged, plain = (one_trade(model, type="caplet", start="2025-09-17", strike="2.98%", fixing_lag=n) for n in (2, 0))
    assert lagged / plain == pytest.approx((185 / 187) ** 0.5, abs=2e-4)


def test_a_cap_that_has_begun_is_priced_with_its_fixing():
    model, fixing = flat_model(valuation_date=TODAY), {"fixings": {datetime.date(2025, 3, 9): 0.04}}
    value = one_trade(model, fixing, type="cap", start="2025-03-09", end="2025-09-09", strike="3%")
    assert value == pytest.approx(1e6 * 0.01 * 184 / 360 * np.exp(-0.03 * 179 / 365))


def test_a_cap_on_another_index_has_its_periods_and_needs_its_curve():
    alone = flat_model(index="EUR-EURIBOR-6M", valuation_date=TODAY)
    model = alone.replace(index_curves={"EUR-EURIBOR-3M": alone.curve})
    cap = ll.Cap("1Y", 0.03, index="EUR-EURIBOR-3M")
    caplets = ll.Caplet(["3M", "6M", "9M"], 0.03, index="EUR-EURIBOR-3M")
    assert ll.price(model, cap) == pytest.approx(float(ll.price(model, caplets).sum()))
    with pytest.raises(ll.InputError, match="no curve for EUR-EURIBOR-3M"):
        ll.price(alone, cap)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"index": "USD-SOFR"}, "model is of EUR-EURIBOR-6M"),
        ({"index": "EUR-EONIA"}, "index of trade"),
        ({"lookback": 5}, "lookback of trade .* no such term"),
        ({"lockout_days": 2}, "lockout of trade .* no such term"),
        ({"index": "EUR-ESTR", "fixing_lag": 2}, "is a lookback"),
        ({"end": "2036-01-10"}, "rates from 2025-03-14 to 2035-03"),
        ({"type": "payer", "expiry": "1Y", "settlement": "cash"}, "collateralised cash or par yield"),
        ({"notional": "3m;2m"}, "one for each of the trade's 9 periods"),
    ],
)
def test_a_term_that_cannot_be_honoured_is_refused_by_name(cells, message):
    with pytest.raises(ll.InputError, match=message):
        one_trade(
            flat_model(index="EUR-EURIBOR-6M", valuation_date=TODAY),
            **{"type": "cap", "end": "5Y", "strike": "3%"} | cells,
        )


def test_an_index_of_ones_own_is_kept_in_the_model_file_with_the_date(tmp_path):
    stibor = ll.Index("SEK-STIBOR-3M", "3M", calendar="Sweden", spot_lag=2, fixing_lag=2, fixed_day_count="30E/360")
    ll.save(flat_model(index=stibor, valuation_date=TODAY), tmp_path / "model.json")
    model = ll.load(tmp_path / "model.json")
    assert (model.index, str(model.valuation_date)) == (stibor, TODAY)
    by_name = one_trade(model, type="cap", end="1Y", strike="3%", index="SEK-STIBOR-3M")
    assert by_name == pytest.approx(1e6 * ll.price(model, ll.Cap("1Y", 0.03)))
    with pytest.raises(ll.InputError, match="2025-03-17, but that of the model is 2025-03-14"):
        one_trade(model, {"valuation_date": "2025-03-17"}, type="cap", end="1Y", strike="3%")


@pytest.mark.usefixtures("_brief_fit")
def test_quotes_keep_their_own_index_and_expiry():
    model = flat_model(index="EUR-EURIBOR-6M", valuation_date=TODAY)
    products = [ll.Cap(["1Y", "5Y"], 0.03, period=["3M", "6M"]), ll.Swaption("1M", strike=0.03, tenor="2Y")]
    caps, swaption = (ll.implied_vol(model, each, ll.price(model, each)) for each in products)
    quotes = ll.Quotes.caps([1, 5], 0.03, caps, vol_type="normal", period=["3M", "6M"])
    quotes += ll.Quotes.swaptions("1M", "2Y", 0.03, swaption, vol_type="normal")
    with pytest.warns(ll.AccuracyWarning, match="fewer quotes"):
        fit = ll.calibrate(model, quotes, form="lognormal", tolerance=1e-4)
    assert fit.used.all()
    repriced = np.hstack([ll.implied_vol(model, each, ll.price(fit.model, each)) for each in products])
    np.testing.assert_allclose(1e4 * (repriced - quotes.vol), fit.errors_bp, atol=1e-3)


def test_the_price_command_takes_dates_labels_and_fixed_periods(tmp_path):
    model, path = dated_fit().model, tmp_path / "model.json"
    ll.save(dated_fit(), path)

    def priced(*arguments):
        record = json.loads(run("price", path, "--strike", "3%", "--json", *arguments).stdout)
        return [row["price"] for row in record["prices"]], " ".join(record["warnings"])

    prices, warnings = priced("--expiry", "6M,2026-07-08")
    np.testing.assert_allclose(prices, ll.price(model, ll.Caplet(["6M", "2026-07-08"], 0.03)))
    assert "rest on" not in warnings
    prices, warnings = priced("--product", "payer", "--expiry", "1Y", "--end", "3Y", "--fixed-period", "1M")
    assert prices[0] == pytest.approx(float(ll.price(model, ll.Swaption("1Y", "3Y", 0.03, fixed_period="1M"))))
    assert "correlation between rates, which no quote fixed" in warnings
    assert "a strike far outside" in priced("--expiry", "2Y", "--strike", "15%")[1]

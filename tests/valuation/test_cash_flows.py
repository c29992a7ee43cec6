"""Each flow of trades with the terms of real confirmations, against QuantLib's."""

import datetime
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from support import TODAY, about, solvable_model

import levylibor_jax as ll

NOW = ql.Date(14, 3, 2025)
DAY_COUNTS = {
    "ACT/360": lambda end: ql.Actual360(),
    "ACT/365": lambda end: ql.Actual365Fixed(),
    "30/360": lambda end: ql.Thirty360(ql.Thirty360.BondBasis),
    "30U/360": lambda end: ql.Thirty360(ql.Thirty360.USA),
    "30E/360 ISDA": lambda end: ql.Thirty360(ql.Thirty360.ISDA, end),
    "ACT/365 ISDA": lambda end: ql.ActualActual(ql.ActualActual.Actual365),
    "ACT/ACT (ISDA)": lambda end: ql.ActualActual(ql.ActualActual.ISDA),
    "ACT/ACT ICMA": lambda end: ql.ActualActual(ql.ActualActual.ISMA),
}


@pytest.fixture(autouse=True)
def _today():
    ql.Settings.instance().evaluationDate = NOW


def steep_curve(level):
    days = np.array([0, 40, 200, 430, 1100, 2000, 4100])
    discounts = np.exp(-days / 365 * (level + 0.04 * (1 - np.exp(-days / 900))))
    theirs = ql.DiscountCurve([NOW + int(day) for day in days], discounts.tolist(), ql.Actual365Fixed())
    return ll.Curve(days / 365, discounts), ql.YieldTermStructureHandle(theirs)


class Market:
    """With next to no vol."""

    def __init__(self, name):
        (forwards, their_forwards), (discounts, self.discounts) = steep_curve(0.012), steep_curve(0.01)
        market = ll.term_structure(
            forwards, discount_curve=discounts, index=name, valuation_date=TODAY, max_maturity="10Y"
        )
        self.model = ll.LevyLiborModel.on(market, [ll.Brownian(1e-7)])
        self.forwards = their_forwards
        self.index = {"USD-SOFR": ql.Sofr, "EUR-EURIBOR-6M": ql.Euribor6M}[name](their_forwards)
        self.calendar = self.index.fixingCalendar()
        self.fixings = {}
        for day in self.calendar.businessDayList(NOW - 600, NOW - 1):
            self.fixings[day.to_date()] = 0.02 + 0.005 * np.sin(day.serialNumber())
            self.index.addFixing(day, self.fixings[day.to_date()])

    def schedule(self, rng, months, roll=ql.ModifiedFollowing):
        """Ours and theirs, counted in any of the ways."""
        start = self.calendar.adjust(NOW + int(rng.integers(-300, 500)))
        end = self.calendar.adjust(start + int(rng.integers(800, 1400)))
        way = rng.choice(["short front", "short back", "IMM", "roll date", "list"])
        rule = {"short front": ql.DateGeneration.Backward, "IMM": ql.DateGeneration.ThirdWednesday}.get(way)
        rule, first, own = ql.DateGeneration.Forward if rule is None else rule, ql.Date(), {"stub": str(way)}
        if way == "IMM":
            start, end, own = ql.IMM.nextDate(start), ql.IMM.nextDate(end), {"roll_on": "IMM"}
        elif way == "roll date":
            first = start + int(rng.integers(20, 80))
            own = {"roll_on": first.to_date()}
        theirs = ql.Schedule(start, end, ql.Period(months, ql.Months), self.calendar, roll, roll, rule, False, first)
        period = f"{months}M"
        if way == "list":
            own, period = {"roll_on": [day.to_date() for day in theirs]}, None
        roll = "unadjusted" if roll == ql.Unadjusted else None
        return ll.Schedule(start.to_date(), end.to_date(), period, roll=roll, **own), theirs

    def check(self, leg, coupons, rate=lambda coupon: coupon.rate()):
        trade = ll.Trade([leg], fixings=self.fixings)
        rows = ll.cash_flows(self.model, trade)
        coupons = [ql.as_floating_rate_coupon(each) or ql.as_coupon(each) for each in coupons if each.date() > NOW]
        for row, coupon in zip(rows, coupons, strict=True):
            dates = (coupon.accrualStartDate(), coupon.accrualEndDate(), coupon.date())
            assert (row.start, row.end, row.pay) == tuple(date.to_date() for date in dates)
            assert row.accrual == about(coupon.accrualPeriod(), abs=1e-12)
            assert row.discount == about(self.discounts.discount(coupon.date()), abs=1e-12)
            assert row.amount == about(rate(coupon) * coupon.accrualPeriod() * coupon.nominal(), abs=1e-8), row
        return trade, rows


def limits_of(rng, limited):
    """The terms of a floating coupon, and its rate given QuantLib's without the limits."""
    terms = {"gearing": rng.choice([-1, 1]) * rng.uniform(0.5, 1.5), "spread": rng.uniform(0, 0.05)}
    if not limited:
        return terms, lambda coupon: coupon.rate()
    middle = terms["gearing"] * 0.045 + terms["spread"]
    floor, cap = middle - 0.01, middle + 0.01
    return terms | {"floor": floor, "cap": cap}, lambda coupon: np.clip(coupon.rate(), floor, cap)


def test_fixed_coupons_on_every_day_count_and_schedule():
    market, rng = Market("EUR-EURIBOR-6M"), np.random.default_rng(1)
    for name in [*DAY_COUNTS] * 6:
        roll = ql.Unadjusted if "ICMA" in name else int(rng.choice([ql.Unadjusted, ql.ModifiedFollowing]))
        ours, theirs = market.schedule(rng, int(rng.choice([3, 6, 12])), roll)
        if "ICMA" in name and ours.roll_on is not None and not isinstance(ours.roll_on, datetime.date):
            continue
        notionals = rng.uniform(0.5, 1, len(theirs) - 1).tolist()
        coupons = ql.FixedRateLeg(theirs, DAY_COUNTS[name](theirs.endDate()), notionals, [0.05])
        market.check(ll.Leg(ours, ll.Fixed(0.05), notionals=notionals, day_count=name), coupons)


@pytest.mark.parametrize(("stub", "first"), [("long front", ql.Date(15, 11, 2025)), ("short front", ql.Date())])
def test_icma_measures_a_stub_against_regular_periods(stub, first):
    market, start, end = Market("EUR-EURIBOR-6M"), ql.Date(3, 2, 2025), ql.Date(15, 5, 2029)
    rolling = (market.calendar, ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False, first)
    coupons = ql.FixedRateLeg(
        ql.Schedule(start, end, ql.Period("6M"), *rolling), ql.ActualActual(ql.ActualActual.ISMA), [1.0], [0.05]
    )
    schedule = ll.Schedule(start.to_date(), end.to_date(), "6M", stub=stub, roll="unadjusted")
    market.check(ll.Leg(schedule, ll.Fixed(0.05), day_count="ACT/ACT ICMA"), coupons)


def overnight_leg(market, schedule, terms, **rules):
    own = {"gearings": [terms["gearing"]], "spreads": [terms["spread"]]}
    return ql.OvernightLeg([1.0], schedule, market.index, paymentCalendar=market.calendar, paymentLag=2, **own, **rules)


def test_overnight_coupons_with_lookbacks_shifts_lockouts_and_limits():
    market, rng = Market("USD-SOFR"), np.random.default_rng(2)
    for number in range(24):
        ours, theirs = market.schedule(rng, int(rng.choice([3, 12])))
        lookback, lockout = int(rng.choice([0, 2, 5])), int(rng.choice([0, 0, 3]))
        shift = bool(lookback and rng.integers(2))
        limited = number % 6 == 0
        if limited:
            lookback, lockout, shift = 5, 0, True
        terms, rate = limits_of(rng, limited)
        coupons = overnight_leg(
            market, theirs, terms, lookbackDays=lookback, lockoutDays=lockout, applyObservationShift=shift
        )
        market.check(
            ll.Leg(ours, ll.Compounded(lookback=lookback, lockout=lockout, shift=shift), **terms), coupons, rate
        )


def test_averaged_overnight_coupons():
    market, rng = Market("USD-SOFR"), np.random.default_rng(3)
    for _ in range(4):
        ours, theirs = market.schedule(rng, 3)
        terms, rate = limits_of(rng, limited=True)
        coupons = overnight_leg(market, theirs, terms, averagingMethod=ql.RateAveraging.Simple)
        trade, rows = market.check(ll.Leg(ours, ll.Compounded(averaged=True), **terms), coupons, rate)
    assert sum(row.value for row in rows) == about(ll.price(market.model, trade), abs=1e-14)


@pytest.mark.parametrize("in_arrears", [False, True])
def test_term_coupons_with_fixing_lags_and_limits(in_arrears):
    market, rng = Market("EUR-EURIBOR-6M"), np.random.default_rng(4)
    no_vol = ql.ConstantOptionletVolatility(NOW, market.calendar, ql.Following, 0.0, ql.Actual365Fixed())
    for _ in range(8):
        ours, theirs = market.schedule(rng, 6)
        lag, (terms, rate) = int(rng.choice([0, 2, 10])), limits_of(rng, limited=True)
        own = {"gearings": [terms["gearing"]], "spreads": [terms["spread"]], "isInArrears": in_arrears}
        coupons = ql.IborLeg([1.0], theirs, market.index, ql.Actual365Fixed(), fixingDays=[lag], **own)
        ql.setCouponPricer(coupons, ql.BlackIborCouponPricer(ql.OptionletVolatilityStructureHandle(no_vol)))
        leg = ll.Leg(ours, ll.Term(in_arrears=in_arrears, fixing_lag=lag), day_count="ACT/365", **terms)
        _, rows = market.check(leg, coupons, rate)
        assert rows[-1].fixing == ql.as_floating_rate_coupon(coupons[-1]).fixingDate().to_date()


@pytest.mark.parametrize(("in_arrears", "lag"), [(False, 2), (True, 2), (False, 10)])
def test_cms_coupons_fix_when_quantlibs_do(in_arrears, lag):
    market = Market("EUR-EURIBOR-6M")
    index = ql.EuriborSwapIsdaFixA(ql.Period("2Y"), market.forwards, market.discounts)
    theirs = ql.MakeSchedule(
        ql.Date(18, 6, 2025), ql.Date(18, 6, 2028), ql.Period("6M"), calendar=market.calendar, convention=1
    )
    coupons = ql.CmsLeg([1.0], theirs, index, ql.Actual360(), fixingDays=[lag], isInArrears=in_arrears)
    leg = ll.Leg(ll.Schedule("2025-06-18", "2028-06-18"), ll.SwapRate("2Y", in_arrears=in_arrears, fixing_lag=lag))
    market.check(leg, coupons, lambda coupon: index.fixing(coupon.fixingDate()))


@functools.cache
def gaussian():
    """Ho and Lee's model, and the vol of its short rate."""
    model = solvable_model("no jumps")
    return model, 2 * float(model.factors[0].sigma * model.loadings[0, 0])


def test_a_coupon_in_arrears_has_its_exact_convexity():
    # The growth G over the next period is log-normal, and the coupon is worth P E[G (G - 1)] paid a period later.
    model, vol = gaussian()
    leg = ll.Leg(ll.Schedule(1.0, 9.0), ll.Term(in_arrears=True))
    discounts, growth = np.asarray(model.discounts), 1 + np.asarray(model.forwards) / 2
    fixed = np.arange(3, 19)
    exact = discounts[fixed] * (growth[fixed] * np.exp((vol / 2) ** 2 * fixed / 2) - 1)
    convexity = exact - discounts[fixed] * (growth[fixed] - 1)
    values = np.array([row.value for row in ll.cash_flows(model, ll.Trade([leg]))])
    assert np.all(np.abs(values - exact) < 1e-3 * convexity)
    simulated = ll.estimate(model, ll.Trade([leg]), ll.MonteCarlo(16_384))
    assert abs(simulated.price - exact.sum()) < 3 * simulated.stderr < 0.05 * convexity.sum()


def test_an_averaged_coupon_and_its_floor_have_their_exact_values():
    # The integral of the short rate is normal, and its exponential has the forward as its mean.
    model, vol = gaussian()
    discounts = np.asarray(model.discounts)
    deviation = vol * np.sqrt(7 + 1 / 3)
    mean = np.log(discounts[14] / discounts[16]) - deviation**2 / 2
    floors = np.array([-1.0, 0.02, 0.04, 0.07])
    exact = discounts[16] * (floors + ll.bachelier(mean, floors, deviation, 1.0))
    trade = ll.Trade([ll.Leg(ll.Schedule(7.0, 8.0, 1.0), ll.Compounded(averaged=True), floor=floors)])
    np.testing.assert_allclose(ll.price(model, trade), exact, atol=0.01 * deviation**2 / 2)
    simulated = ll.estimate(model, trade, ll.MonteCarlo(16_384))
    assert np.all(np.abs(simulated.price - exact) < 3 * simulated.stderr + 0.01 * deviation**2 / 2)


def test_the_rows_of_a_book_add_up_to_its_prices():
    market = Market("EUR-EURIBOR-6M")
    fee = ll.Trade([ll.Leg(ll.Schedule(end="2Y"), ll.Fixed(0.01), paid=True)], [ll.Payment("2025-12-25", 0.02)])
    products = [ll.Swap("3Y", [0.02, 0.03]), ll.Swaption("1Y", "3Y", 0.09), ll.Bond("3Y", 0.05, oas=0.01), fee]
    book = ll.Book([(product, -100.0) for product in products])
    rows = ll.cash_flows(market.model, book)
    totals = np.bincount([row.trade for row in rows], [row.value for row in rows])
    np.testing.assert_allclose(totals, ll.price(market.model, book), atol=1e-10)
    others = [(row.trade, row.kind, row.pay) for row in rows if row.kind != "coupon"]
    days = datetime.date(2028, 3, 20), datetime.date(2025, 12, 29)
    assert others == [(2, "right", None), (3, "principal", days[0]), (4, "payment", days[1])]
    with pytest.raises(ll.InputError, match="cannot run under jit"):
        jax.jit(lambda model: ll.cash_flows(model, book))(market.model)


def tarn(periods):
    paid = jnp.cumsum(periods.accruals * jnp.maximum(0.09 - periods.rates, 0.0))
    return jnp.diff(jnp.minimum(paid, 0.15), prepend=0.0)


def test_a_path_payoff_sees_real_dates_and_past_fixings_and_joins_a_book():
    market = Market("EUR-EURIBOR-6M")
    start, end = ql.Date(20, 2, 2024), ql.Date(20, 2, 2029)
    theirs = ql.MakeSchedule(start, end, ql.Period("6M"), calendar=market.calendar, convention=1)
    coupons = [ql.as_floating_rate_coupon(each) for each in ql.IborLeg([1.0], theirs, market.index)]
    paid = np.cumsum([each.accrualPeriod() * (0.09 - each.rate()) for each in coupons])
    amounts = np.diff(np.minimum(paid, 0.15), prepend=0.0)[2:]
    exact = amounts * [market.discounts.discount(each.date()) for each in coupons[2:]]
    assert amounts[0] > 0 == amounts[-1]

    note = ll.PathPayoff(tarn, schedule=ll.Schedule(start.to_date(), end.to_date()), fixings=market.fixings)
    book = ll.Book([(ll.Swap("3Y", [0.02, 0.03]), 1.0), (note, 10.0)])
    assert ll.price(market.model, book, simulation=ll.MonteCarlo(512))[2] == about(10 * exact.sum(), abs=1e-7)
    with pytest.raises(ll.InputError, match="fixing of 2024-02-16 is missing"):
        ll.price(market.model, ll.PathPayoff(tarn, schedule=note.schedule))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ll.Compounded(shift=True), "takes its length from the lookback"),
        (lambda: ll.Compounded(lookback=2.5), "lookback is 2.5"),
        (lambda: ll.Schedule(end="2Y", roll_on=["2026-01-01", "2025-06-01"]), "in order"),
        (lambda: ll.Swap(3.0, 0.03, rate=ll.Compounded(lookback=2)), "needs real dates"),
        (lambda: ll.Swap(3.0, 0.03, roll_on="IMM"), "needs real dates"),
        (lambda: ll.Swap(3.0, 0.03, floor=0.03, cap=0.02), "must not be under the floor"),
        (lambda: ll.Swaption(1.0, 3.0, 0.03, floor=0.0), "a Bermudan with one exercise date"),
        (lambda: ll.Cap(3.0, 0.03, rate=ll.Term(), backward=True), "leave it out"),
        (lambda: ll.Swap(10.0, 0.03, rate=ll.Term(in_arrears=True)), "rate of a coupon cannot be priced"),
    ],
)
def test_a_term_that_cannot_be_honoured_is_refused_by_name(build, message):
    with pytest.raises(ll.InputError, match=message):
        ll.price(gaussian()[0], build())

"""A day's profit and loss, and the commands and pages that show marks."""

import csv
import html.parser
import io
import json

import numpy as np
import pytest
from support import EXAMPLES, TODAY, about, dated_fit, joint_fit, light_fit, requoted, run

import levylibor_jax as ll

pytestmark = pytest.mark.filterwarnings("ignore:The quotes hold an arbitrage")
MONDAY = "2025-03-17"
FIXINGS = {"2024-09-13": 0.031, "2025-03-13": 0.0295, TODAY: 0.0296}
BOOK = ll.Book(
    [
        (ll.Cap(["6Y", "4Y"], [0.0335, 0.04]), [1e8, -5e7]),
        (ll.Swaption(["30M", "1Y"], strike=[0.03, 0.036], tenor=["4Y", "5Y"]), [-1e8, 2e8]),
    ]
)
CAUSES = ("time", "curves", "vols", "second_order", "unexplained")
INSTRUMENTS = [
    ("deposit", None, "6M", 0.02905),
    ("fra", "6M", "12M", 0.03115),
    *(
        ("swap", None, f"{years}Y", rate)
        for years, rate in {2: 0.0324, 3: 0.03355, 5: 0.03495, 7: 0.0357, 10: 0.0362}.items()
    ),
]
HOSTILE = "<img src=x onerror=alert(1)>[red]"


def market_on(date, moves=0.0):
    """The demo's, with its instruments' rates moved."""
    setting = {"index": "EUR-EURIBOR-6M", "valuation_date": date}
    kinds, starts, ends, rates = zip(*INSTRUMENTS, strict=True)
    curve = ll.Curve.from_instruments(kinds, ends, np.array(rates) + moves, starts=starts, **setting)
    return ll.term_structure(curve, max_maturity="10Y", **setting)


def fit_on(date, rate_moves=0.0, vol_moves=0.0, source=joint_fit):
    fit = source()
    model = ll.LevyLiborModel.on(market_on(date, rate_moves), fit.model.factors, fit.model.loadings, fit.model.shift)
    return requoted(fit, fit.quotes.with_vols(fit.quotes.vol + vol_moves), model)


def assert_adds_up(found):
    np.testing.assert_allclose(sum(getattr(found, name) for name in CAUSES), found.total, atol=1e-6)
    np.testing.assert_allclose(found.after - found.before + found.cash, found.total, atol=1e-6)


def test_one_instrument_and_one_quote_explain_their_own_moves():
    before = fit_on(TODAY)
    row = before.quotes.labels.index("swaption 1Yx5Y ATM")
    after = fit_on(TODAY, 2e-4 * (np.arange(len(INSTRUMENTS)) == 4), 1e-4 * (np.arange(len(before.quotes)) == row))
    found = ll.explain_pnl(before, after, BOOK)
    assert_adds_up(found)
    np.testing.assert_allclose(found.total, ll.price(after, BOOK) - ll.price(before, BOOK), atol=1e-6)
    np.testing.assert_allclose([found.time, found.cash, found.unexplained], 0, atol=1e-3)
    delta = ll.greeks(before, BOOK, gamma=False).instrument_delta.values[4]
    np.testing.assert_allclose(
        found.by_instrument.values, 2 * delta * np.eye(len(INSTRUMENTS) + 1)[4], atol=2e-3 * abs(delta)
    )
    assert found.curves.sum() == about(2 * delta, rel=2e-3)
    assert np.abs(np.delete(found.by_quote.values, row)).sum() < 1e-3 * found.by_quote.values[row]
    assert found.vols.sum() == about(ll.market_vega(before, BOOK).values[row], rel=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_the_second_order_grows_with_the_square_of_the_moves(seed):
    random, before = np.random.default_rng(seed), fit_on(TODAY)
    rates, vols = random.normal(2e-5, 1e-5, len(INSTRUMENTS)), random.normal(1e-5, 1e-6, len(before.quotes))
    small, large = (ll.explain_pnl(before, fit_on(TODAY, size * rates, size * vols), BOOK) for size in (1, 2))
    np.testing.assert_allclose([large.curves, large.vols], [2 * small.curves, 2 * small.vols], rtol=1e-3)
    np.testing.assert_allclose(large.second_order, 4 * small.second_order, rtol=0.05)


@pytest.mark.long
def test_a_quote_that_is_gone_moves_to_its_mark_and_a_new_one_is_unexplained():
    whole, later = fit_on(TODAY), fit_on(TODAY, 0.0, 2e-4)
    gone = np.where(np.char.startswith(whole.quotes.labels, "swaption 2Y"), np.nan, 0.0)
    found = ll.explain_pnl(whole, requoted(later, later.quotes.with_vols(later.quotes.vol + gone)), BOOK)
    assert np.abs(found.unexplained).sum() < 0.002 * np.abs(found.total).sum()
    assert found.by_quote.values[np.isnan(gone)].any()
    found = ll.explain_pnl(requoted(whole, whole.quotes.with_vols(whole.quotes.vol + gone)), whole, BOOK)
    np.testing.assert_allclose([found.vols, found.unexplained], [np.zeros(4), found.total], atol=1e-3)
    assert abs(found.total[2]) > 100


def test_trades_pay_mature_and_expire_between_the_days():
    before, after = fit_on(TODAY), fit_on(MONDAY)
    swaps = ll.Swap(["2027-03-17", "2025-03-17"], 0.03, start="2024-09-17", fixings=FIXINGS)
    cap = ll.Cap(["2028-03-17"], 0.025, start="2024-09-17", fixings=FIXINGS)
    terms = {"strike": np.array([0.02, 0.05]), "tenor": ["2Y", "2Y"], "fixings": FIXINGS}
    physical, cash = (ll.Swaption(TODAY, settlement=x, **terms) for x in ("physical", "collateralised cash"))
    book = ll.Book([(product, 1e6) for product in (swaps, cap, physical, cash)])
    found = ll.explain_pnl(before, after, book)
    assert_adds_up(found)

    paid = [181 / 360 * 0.031 - 0.5 * 0.03] * 2 + [181 / 360 * (0.031 - 0.025), 0, 0]
    np.testing.assert_allclose(found.cash, [*1e6 * np.array(paid), found.before[5], 0], atol=1e-6)
    entered = ll.Swap(["2027-03-18"], 0.02, start="2025-03-18", fixings=FIXINGS)
    left = [ll.Swap(["2027-03-17"], 0.03, start="2024-09-17", fixings=FIXINGS), cap, entered]
    marks = ll.price(after, ll.Book([(product, 1e6) for product in left]))
    np.testing.assert_allclose(found.after, [marks[0], 0, marks[1], marks[2], 0, 0, 0], atol=1e-6)
    # The instruments' rates are the same. Their dates have rolled, which moves the curve by under 0.2 bp.
    assert np.abs(found.curves).max() < 0.2e-4 * 2 * 1e6
    np.testing.assert_allclose([found.vols, found.second_order, found.unexplained], 0, atol=0.1)


@pytest.mark.filterwarnings("ignore:.* lie beyond the quoted")
def test_labels_count_from_the_first_day():
    before, after = fit_on(TODAY), fit_on("2025-03-21")
    labelled = ll.Swaption(["1Y", "3D"], strike=[0.036, 0.02], tenor=["5Y", "2Y"], fixings={"2025-03-19": 0.03})
    dated = ll.Swaption(["2026-03-16"], strike=0.036, tenor=["5Y"])
    found = ll.explain_pnl(before, after, ll.Book([(labelled, 1.0)]))
    assert found.after[0] == about(ll.price(after, ll.Book([(dated, 1.0)]))[0], rel=1e-12)
    np.testing.assert_allclose(found.after[1:], found.before[1:], rtol=0.02)


def test_a_swap_rate_that_fixes_on_the_first_day_is_that_day_s():
    before, after = fit_on(TODAY), fit_on(MONDAY, 2e-3)
    rate = ll.forward_rate(before.model, ll.Swaption(TODAY, strike=0.0, tenor="5Y"))
    unstated, stated = (ll.Book([(ll.CMSCaplet([TODAY], "5Y", 0.02, observed=x), 1.0)]) for x in (None, [rate]))
    found = ll.explain_pnl(before, after, unstated)
    np.testing.assert_allclose(found.after, ll.price(after, stated), rtol=1e-9)


def test_coupons_that_read_a_rate_are_paid_between_the_days():
    terms = {"start": "2024-09-17", "period": "6M"}
    cms = ll.CMSCap(["2025-03-17"], "5Y", 0.02, observed=[0.03], **terms)
    accrual = ll.RangeAccrual(["2025-03-17"], 0.04, upper=0.035, observed=[1.0], **terms)
    found = ll.explain_pnl(fit_on(TODAY), fit_on(MONDAY, 1e-2), ll.Book([(cms, 1.0), (accrual, 1.0)]))
    np.testing.assert_allclose([found.cash, found.after], 181 / 360 * np.array([[0.01, 0.04], [0, 0]]), atol=1e-12)


def test_a_range_between_the_days_goes_by_its_fixings_or_as_both_curves_agree():
    """It is observed on two days before the second day."""
    before, risen = fit_on(TODAY), fit_on("2025-03-18", 2e-3)

    def accrual(upper, **terms):
        return ll.Book([(ll.RangeAccrual(["2025-09-14"], 0.04, upper=upper, start=TODAY, **terms), 1.0)])

    for upper, fixings, share in ((0.035, None, 1.0), (0.02, None, 0.0), (0.03, {MONDAY: 0.031}, 0.5)):
        found = ll.explain_pnl(before, risen, accrual(upper, fixings=fixings))
        np.testing.assert_allclose(found.after, ll.price(risen, accrual(upper, observed=[share])), rtol=1e-9)
    with pytest.raises(ll.InputError, match=r"trade 0: its rate crossed a bound .* fixings"):
        ll.explain_pnl(before, risen, accrual(0.03))


LATER = "2025-03-31"
EXPIRING = {"strike": 0.0335, "fixings": {"2025-03-18": 0.03}}
ENTERED = ll.Book([(ll.Swap(["2030-03-20"], 0.0335, start="2025-03-20", fixings=EXPIRING["fixings"]), 1.0)])


def expiring(kind, **terms):
    """A payer that is in the money on the first day, and can be exercised on the fourth."""
    if kind is ll.Swaption:
        return ll.Book([(ll.Swaption(["2025-03-18"], "2030-03-20", **EXPIRING | terms), 1.0)])
    return ll.Book([(ll.Bermudan(["2025-03-18", "2029-03-16"], "2030-03-20", **EXPIRING | terms), 1.0)])


@pytest.mark.filterwarnings("ignore:.* lie beyond the quoted")
@pytest.mark.parametrize("kind", [ll.Swaption, pytest.param(ll.Bermudan, marks=pytest.mark.long)])
def test_an_exercise_between_the_days_is_as_stated_or_as_both_curves_agree(kind):
    paths = ll.MonteCarlo(16_384, rule=ll.LeastSquares(8192))
    before, risen, fallen = (fit_on(*day, source=light_fit) for day in ((TODAY, 5e-4), (LATER, 1e-3), (LATER, -4e-3)))

    def after(fit, **terms):
        found = ll.explain_pnl(before, fit, expiring(kind, **terms), simulation=paths)
        assert_adds_up(found)
        return found.after[0]

    assert after(risen) == about(ll.price(risen, ENTERED)[0], abs=1e-9)
    with pytest.raises(ll.InputError, match=r"trade 0: .* their curves disagree .* 'exercised'"):
        after(fallen)
    assert after(fallen, exercised=True) == about(ll.price(fallen, ENTERED)[0], abs=1e-9)
    last_date = ll.Book([(ll.Swaption(["2029-03-16"], "2030-03-20", 0.0335), 1.0 * (kind is ll.Bermudan))])
    assert after(risen, exercised=False) == about(ll.price(risen, last_date)[0], rel=0.02)


@pytest.mark.parametrize(
    ("dates", "product", "message"),
    [
        ((MONDAY, TODAY), ll.Cap("5Y", 0.03), "give the earlier one first"),
        ((TODAY, MONDAY), ll.Swaption(1.0, 3.0, 0.03), "trade 0: A trade is in years from today"),
        ((TODAY, MONDAY), expiring(ll.Swaption, exercised=True), "has yet to expire"),
        ((TODAY, LATER), expiring(ll.Swaption, settlement="collateralised cash"), "settled in cash between"),
        ((TODAY, LATER), ll.CMSCaplet(MONDAY, "5Y", 0.02), "its swap rate fixed between the two days"),
        ((TODAY, MONDAY), ll.Swap("5Y", 0.03), "fixing of 2025-03-14 is missing"),
    ],
)
def test_what_cannot_be_explained_is_refused(dates, product, message):
    with pytest.raises(ll.InputError, match=message):
        ll.explain_pnl(*map(fit_on, dates), product)


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.fixture
def files(tmp_path):
    ll.save(dated_fit(), tmp_path / "friday.json")
    quotes = dated_fit().quotes
    monday = ll.calibrate(market_on(MONDAY, 3e-4), quotes.with_vols(quotes.vol + 1e-4), start=dated_fit())
    ll.save(monday, tmp_path / "monday.json")
    (tmp_path / "book.csv").write_text((EXAMPLES / "synthetic-book.csv").read_text().replace("Loan cap", HOSTILE))
    return tmp_path, (tmp_path / "book.csv", "--fixings", EXAMPLES / "synthetic-fixings.csv")


@pytest.mark.whole
def test_risk_opens_with_one_screen_and_its_files_gain_the_marks(files):
    folder, book = files
    command = ("risk", folder / "friday.json", *book)
    screen = run(*command, "--report", folder / "risk.html").stdout
    record = json.loads(run(*command, "--json").stdout)
    trades = ll.read_trades(book[0], dated_fit().model, fixings=book[2], explain=None)
    for key, given in (("mark", dated_fit()), ("value", dated_fit().model)):
        values = np.asarray(ll.price(given, trades.book))[trades.order]
        np.testing.assert_allclose([row[key] for row in record["trades"]], values, rtol=1e-9)
        assert f"{values[0]:,.0f}" in screen
        delta = ll.greeks(given, trades.book, gamma=False).instrument_delta.values
        name = "mark_instrument_delta" if key == "mark" else "instrument_delta"
        np.testing.assert_allclose(record["risk"][name]["values"], delta, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(record["risk"]["market_vega"]["values"], ll.market_vega(dated_fit(), trades.book).values)
    assert len(screen.splitlines()) < 25
    assert HOSTILE in screen
    assert "swap 10Y" not in screen
    assert "swap 10Y" not in Page(folder / "risk.html").texts
    assert HOSTILE in Page(folder / "risk.html").texts
    assert not {"img", "script"} & set(Page(folder / "risk.html").tags)
    assert "By forward" in run(*command, "--all").stdout


@pytest.mark.whole
def test_pnl_explains_a_refit_and_writes_its_files(files):
    folder, book = files
    command = ("pnl", folder / "friday.json", folder / "monday.json", *book)
    screen = run(*command, "--report", folder / "pnl.html").stdout
    record = json.loads(run(*command, "--json").stdout)
    rows = list(csv.DictReader(io.StringIO(run(*command, "--csv").stdout)))
    marks = json.loads(run("risk", folder / "monday.json", *book, "--json").stdout)["trades"]
    np.testing.assert_allclose([row["after"] for row in record["trades"]], [row["mark"] for row in marks], rtol=1e-9)
    assert sum(abs(row["unexplained"]) for row in record["trades"]) < 0.01 * sum(
        abs(row["total"]) for row in record["trades"]
    )
    assert sum(float(row["value"]) for row in rows if row["measure"] == "by_quote") == about(record["vols"], rel=1e-4)
    assert f"Profit from {TODAY} to {MONDAY}: {record['total']:,.0f}" in screen
    page = Page(folder / "pnl.html")
    assert {HOSTILE, "time and cash", f"{record['curves']:,.0f}"} < set(page.texts)
    assert not {"img", "script"} & set(page.tags)

    ll.save(dated_fit().model, folder / "bare.json")
    refused = run("pnl", folder / "bare.json", folder / "monday.json", *book)
    assert (refused.exit_code, "holds a model but no fit" in refused.stderr) == (1, True)

"""Callables and coupons in trade files and commands, and quotes on CMS in a fit."""

import json
import warnings

import jax
import numpy as np
import pytest
from support import DATA, EXAMPLES, about, dated_fit, run
from test_coupons import dated_model

import levylibor_jax as ll
from levylibor_jax.files.saved.fit_file import file_text
from levylibor_jax.trades.resolve import claim_of

NOTE = ll.CMSSwap("4Y", "5Y", 0.001, minus="1Y", gearing=3, floor=0.0, cap=0.06, funded=True)
ROWS = {
    "type,expiry,tenor,strike,style|payer,1Y,5Y,3%,Bermudan": ll.Bermudan("1Y", strike=0.03, tenor="5Y", every="1Y"),
    "type,exercise dates,end,strike,exercise fee,notice"
    "|bermudan receiver,2027-03-18;2028-03-20,2032-03-18,3%,10bp;5bp,1M": (
        ll.Bermudan(["2027-03-18", "2028-03-20"], "2032-03-18", 0.03, payer=False, fee=[0.001, 0.0005], notice="1M")
    ),
    "type,first call,end,coupon,spread,call price,call frequency|callable bond,2Y,8Y,4%,50bp,101%,semi-annual": (
        ll.Bond("8Y", 0.04, call_dates="2Y", call_price=1.01, call_every="6M", oas=0.005)
    ),
    "type,expiry,end,strike|callable zero,2Y,8Y,4%": ll.CallableBond("2Y", "8Y", 0.04, zero_coupon=True, every="1Y"),
    "type,expiry,end,strike,call right,side|cancellable payer swap,2Y,8Y,3%,us,short": (
        ll.Cancellable(ll.Swap("8Y", 0.03), "2Y", every="1Y", ours=False)
    ),
    "type,expiry,end,strike,cms tenor,gearing,coupon floor,coupon cap,funding leg,call right"
    "|callable cms spread swap,1Y,4Y,10bp,5Y-1Y,3,0,6%,index,them": ll.Cancellable(NOTE, "1Y", every="1Y", ours=False),
    "type,expiry,strike,cms tenor|cms floorlet,2Y,3%,CMS5Y": ll.CMSFloorlet("2Y", "5Y", 0.03),
    "type,end,strike,cms tenor|cms spread cap,3Y,0.2%,5Y-2Y": ll.CMSCap("3Y", "5Y", 0.002, minus="2Y"),
    "type,expiry,strike|digital floorlet,2Y,3%": ll.DigitalFloorlet("2Y", 0.03),
    "type,end,coupon,lower bound,upper bound,observe|range accrual,2Y,5%,2%,4%,1M": (
        ll.RangeAccrual("2Y", 0.05, 0.02, 0.04, observe="1M")
    ),
}


def read(text, tmp_path):
    (tmp_path / "trades.csv").write_text(text.replace("|", "\n"))
    return ll.read_trades(tmp_path / "trades.csv", dated_model(), explain=None).book.products[0]


def resolved(product):
    claim = claim_of(product, dated_model())
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves((claim.linear, claim.options, claim.rights))])


@pytest.mark.parametrize("text", ROWS, ids=lambda text: text.split("|")[1].split(",")[0])
def test_a_row_is_the_product_that_python_builds(text, tmp_path):
    found = read(text, tmp_path)
    assert type(found) is type(ROWS[text])
    np.testing.assert_allclose(resolved(found), resolved(ROWS[text]), atol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("type,expiry,end,strike|cancellable payer swap,2Y,8Y,3%", "who can end it"),
        ("type,expiry,end,strike,notice|payer,2Y,8Y,3%,1M", "notice of trade"),
        ("type,expiry,end,strike,style|payer,2Y,8Y,3%,American", "'American'"),
        ("type,expiry,end,strike,style|cap,2Y,8Y,3%,Bermudan", "a Bermudan is a payer or a receiver"),
        ("type,expiry,end,strike,call price|callable bond,2Y,8Y,3%,10", "such as 103%"),
        ("type,end,strike,cms tenor|cms spread cap,3Y,0.2%,5Y", "10Y-2Y"),
        ("type,end,strike,cms tenor|cms cap,8Y,3%,5Y", "fit a model that covers it"),
        ("type,expiry,strike|digital spread caplet,2Y,3%", "digital spread caplet"),
        ("type,end,strike,gearing|cap,8Y,3%,2", "gearing of trade"),
    ],
)
def test_a_term_that_is_not_priced_is_refused_by_name(text, message, tmp_path):
    with pytest.raises(ll.InputError, match=message):
        read(text, tmp_path)


@pytest.mark.whole
def test_risk_price_and_validate_take_the_new_products(tmp_path):
    fit, path, paths = dated_fit(), tmp_path / "model.json", ("--paths", 8192)
    ll.save(fit, path)
    result = run("risk", path, EXAMPLES / "synthetic-exotics.csv", *paths, "--json", "--quote-vega")
    assert result.exit_code == 0, result.stderr
    record = json.loads(result.stdout)
    bermudan, bond, cms, digital = record["trades"]
    assert bermudan["european"] < bermudan["value"] == bermudan["option"] > 100 * bermudan["stderr"]
    assert bond["value"] < 0 < bond["option"]
    assert cms["convexity_bp"] == about(1e4 * ll.convexity(fit, ll.CMSCap("4Y", "5Y", 0.035)).adjustment)
    assert digital["value"] == about(1e6 * ll.price(fit.model, ll.DigitalCaplet("3Y", 0.04)))
    assert max(record["risk"]["quote_vega"]["stderr"]) > 0
    assert any("correlation" in text and "Bermudan" in text for text in record["warnings"])

    flags = ("--product", "bermudan-payer", "--expiry", "2Y", "--end", "7Y", "--strike", "3.2%", "--json")
    (row,) = json.loads(run("price", path, *flags, *paths).stdout)["prices"]
    assert 1e7 * row["price"] == about(bermudan["value"], abs=4e7 * row["stderr"])
    (row,) = json.loads(
        run("price", path, "--product", "cms-cap", "--end", "4Y", "--cms", "5Y", "--strike", "3.5%", "--json").stdout
    )["prices"]
    assert 2e7 * row["price"] == about(cms["value"])

    (tmp_path / "cms.csv").write_text("name,type,end,strike,cms tenor\ncap,cms cap,4Y,3.5%,5Y")
    (row,) = json.loads(run("validate", path, "--trades", tmp_path / "cms.csv", *paths, "--json").stdout)["trades"]
    assert row["fast"] == about(row["simulated"], abs=4 * row["stderr"] + 1e-4)


def quotes_from(model):
    """Caplets and 2Y swaptions say little of how the 10Y rate moves with the 2Y."""
    expiries, few = np.array([1.0, 2.0, 4.0, 7.0, 10.0]), np.array([1.0, 3.0])

    def vols(build):
        product = build(ll.forward_rate(model, build(0.0)))
        return ll.implied_vol(model, product, ll.price(model, product))

    quotes = ll.Quotes.caplets(expiries, None, vols(lambda k: ll.Caplet(expiries, k)), vol_type="normal")
    quotes += ll.Quotes.swaptions(
        expiries, 2, None, vols(lambda k: ll.Swaption(expiries, strike=k, tenor=2)), vol_type="normal"
    )
    premiums = ll.price(model, ll.CMSCaplet(few, 10, 0.003, minus=2), ll.Fourier(spread_options=True))
    spread = ll.forward_rate(model, ll.CMSSwap(3, 10, funded=True))
    return quotes, ll.Quotes.spread_options(few, 10, 2, 0.003, premiums) + ll.Quotes.cms_swaps(3, 10, spread)


@pytest.mark.long
@pytest.mark.usefixtures("_brief_fit")
def test_spread_options_among_the_quotes_give_back_the_correlation(tmp_path):
    angles = 1.6 * (1 - np.exp(-np.maximum(np.arange(13) - np.arange(13)[:, None], 0) / 6))
    loadings = np.stack([np.cos(angles), np.sin(angles)], 1)
    model = ll.LevyLiborModel(np.arange(14), np.linspace(0.03, 0.04, 13), 1.0, [ll.Brownian(0.12)] * 2, loadings, 0.04)
    vols, on_cms = quotes_from(model)
    truth = ll.implied_correlation(model, [1.0, 2.0, 3.0], 10, 2)
    with warnings.catch_warnings(action="ignore"):
        fit = ll.calibrate(model, on_cms + ll.Quotes.correlations([2, 9], 10, 2, truth[1]) + vols, form="lognormal")
    assert truth.max() < 0.9
    np.testing.assert_allclose(ll.implied_correlation(fit.model, [1.0, 2.0, 3.0], 10, 2), truth, atol=0.02)
    assert np.abs(fit.errors_bp[:4]).max() < 0.5
    assert fit.left_out == [("correlation 9Y on 10Y-2Y ATM", "reads a rate outside the tenor dates")]
    ll.save(fit, tmp_path / "fit.json")
    assert ll.load_fit(tmp_path / "fit.json").quotes.labels == fit.quotes.labels


def test_a_version_3_file_opens_whole():
    """Never regenerated. Its fit holds quotes on CMS."""
    path = DATA / "model-v3.json"
    saved, rewritten = json.loads(path.read_text()), json.loads(file_text(ll.load_fit(path)))
    assert saved["version"] == 3
    assert rewritten["model"] == saved["model"]
    assert all(rewritten["fit"][name] == saved["fit"][name] for name in ("settings", "result", "quotes"))


def test_quotes_on_cms_are_read_from_a_table(tmp_path):
    text = "type,expiry,tenor,strike,quote\ncms swap,5Y,10Y,,42bp\n"
    text += "spread floorlet,2Y,10Y-2Y,0.1%,3.5bp\ncorrelation,1Y,10Y/2Y,,0.85"
    (tmp_path / "cms.csv").write_text(text)
    quotes = ll.read_cms_quotes(tmp_path / "cms.csv", explain=None)
    assert quotes.labels == [
        "cms swap 5Y on 10Y ATM",
        "spread option 2Y on 10Y-2Y 0.10%",
        "correlation 1Y on 10Y-2Y ATM",
    ]
    np.testing.assert_allclose(quotes.vol, [0.0042, 0.00035, 0.85])
    (tmp_path / "cms.csv").write_text(text.replace("42bp", "42"))
    with pytest.raises(ll.InputError, match="row 2"):
        ll.read_cms_quotes(tmp_path / "cms.csv", explain=None)

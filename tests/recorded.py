"""The trades whose prices and Greeks data/recorded.json holds. Run as a script, this writes that file."""

import json
import warnings

import jax
import numpy as np
from support import DATA, TODAY

import levylibor_jax as ll

SETTINGS = {
    "in years": {"first": 0.7, "second": 1.5, "third": 2.5, "last": 4.0, "length": 2.0, "short": 0.5},
    "on dates": {
        "first": "2025-10-07",
        "second": "2026-09-18",
        "third": "2027-09-20",
        "last": "2029-03-19",
        "length": "2Y",
        "short": "6M",
    },
}
SIMULATION = ll.MonteCarlo(8192, frozen_control=False)
SIMULATED = ("Bermudan", "CallableBond", "Cancellable", "PathPayoff")


def model_for(setting):
    """Two curves and two factors. Jumps would only add compiling: how a trade is laid out does not depend on them."""
    curve = ll.Curve.from_zero_rates([1, 3, 30], [0.025, 0.035, 0.04])
    discounting = ll.Curve.from_zero_rates([1, 3, 30], [0.022, 0.033, 0.037])
    dated = {"index": "EUR-EURIBOR-6M", "valuation_date": TODAY} if setting == "on dates" else {"period": "6M"}
    market = ll.term_structure(curve, discount_curve=discounting, max_maturity="5Y", **dated)
    loadings = np.stack([np.full(10, 0.8), np.linspace(1, -1, 10)])
    return ll.LevyLiborModel.on(market, [ll.Brownian(0.15), ll.Brownian(0.05)], loadings, 0.03)


def ratchet(path):
    return 0.5 * jax.numpy.maximum(path.fixings - jax.numpy.roll(path.fixings, 1).at[0].set(0.03), 0.0)


def trades(first, second, third, last, length, short):
    """One of each product, by its name."""
    products = [
        ll.Caplet(first, 0.035, spread=0.001),
        ll.Floorlet(first, 0.035, end=second, backward=True),
        ll.DigitalCaplet(second, 0.04),
        ll.DigitalFloorlet(first, 0.03, end=second),
        ll.Cap(last, 0.04),
        ll.Floor(third, 0.035, start=first, notionals=[4, 3, 2, 1], strike_steps=[0, 0.001, 0.002, 0.003]),
        ll.Collar(last, 0.045, 0.03, start=first, spread=0.001, stub="short back"),
        ll.Swap(last, 0.035, start=first, payer=False, spread=0.002, fixed_period=length, notionals=[2, 1]),
        ll.Swaption(first, last, 0.04, settlement="par yield"),
        ll.Straddle(first, last, 0.04, start=second, fixed_day_count="ACT/360"),
        ll.CMSCaplet(first, length, 0.04),
        ll.CMSFloorlet(first, length, 0.04, pay=third),
        ll.CMSCoupon(second, length, 0.001, minus=short),
        ll.CMSCap(third, length, 0.04, start=first),
        ll.CMSFloor(third, length, 0.04, day_count="ACT/360"),
        ll.CMSSwap(third, length, 0.002, start=first, gearing=1.2, floor=0.03, cap=0.06, funded=True),
        ll.RangeAccrual(third, 0.05, 0.025, 0.045, start=second, observe="1W", strike=0.02),
        ll.Bermudan([second, third], last, 0.04, fee=0.001),
        ll.CallableBond([second, third], last, 0.04, start=second, fixed_period=short, fixed_day_count="30/360"),
        ll.Cancellable(ll.Swap(last, 0.038), [second, third], ours=False),
        ll.PathPayoff(ratchet, continuous=True),
    ]
    return {type(product).__name__: product for product in products}


def figures(setting, name):
    """The price, the delta to each forward and the vega to each factor, with the standard error of each."""
    model = model_for(setting)
    product = trades(**SETTINGS[setting])[name]
    if name not in SIMULATED:
        risk = ll.greeks(model, ll.Book([(product, 1.0)]), ll.Fourier(order=0), gamma=False)
        values = np.hstack([risk.value, risk.delta.values, risk.vega.values.sum((0, 2))])
        return values, np.zeros(values.size)
    found = ll.estimate(model, product, SIMULATION)
    risk = ll.greeks(model, product, SIMULATION)
    values = np.hstack([found.price, risk.delta.values, risk.vega.values.sum((0, 2))])
    return values, np.hstack([found.stderr, risk.delta.stderr, risk.vega.stderr.sum((0, 2))])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error")
    record = {
        f"{name} {setting}": np.array(figures(setting, name)).tolist()
        for setting, times in SETTINGS.items()
        for name in trades(**times)
    }
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    (DATA / "recorded.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

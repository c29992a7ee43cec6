"""Models and helpers that the tests share. Tests reuse these shapes, so that they share compiled code.

data/reference.json holds prices computed independently of this library: the paper's operators by finite
differences in 90-digit arithmetic, the frozen model on dense Fourier grids, and a jump-adapted simulation.
data/solvable*.json and the two books hold exact prices, by convolution, in models whose bonds are log-Lévy.
"""

import contextlib
import dataclasses
import functools
import json
import os
import socket
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import levylibor_jax as ll
from levylibor_jax.cli.app import app
from levylibor_jax.runtime.program_store import Store

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
EXAMPLES = ROOT / "levylibor_jax" / "cli" / "examples"
REFERENCE = {case["name"]: case for case in json.loads((DATA / "reference.json").read_text())}
SOLVABLE = {case["name"]: case for case in json.loads((DATA / "solvable.json").read_text())}
EXOTICS = json.loads((DATA / "solvable-exotics.json").read_text())
TODAY = "2025-03-14"
STRIKES = np.linspace(0.03, 0.09, 7)
CAPLET = ll.Caplet(5.0, STRIKES)
SWAPTION = ll.Swaption(5.0, 10.0, STRIKES[::6].mean() + np.linspace(-0.03, 0.03, 5))


def model_from(arguments, **more):
    factors = [getattr(ll, f["type"])(**{k: v for k, v in f.items() if k != "type"}) for f in arguments["factors"]]
    return ll.LevyLiborModel(**arguments | {"factors": factors} | more)


def reference_model(name):
    return model_from(REFERENCE[name]["model"])


def solvable_model(name, **more):
    return model_from(SOLVABLE[name]["model"], **more)


def paper_model(case=2, **changes):
    return reference_model(f"paper-case-{case}").replace(**changes)


def reference_options(kind=None):
    pairs = [(name, i) for name, case in REFERENCE.items() for i in range(len(case["options"]))]
    return [(name, i) for name, i in pairs if kind in (None, REFERENCE[name]["options"][i]["kind"])]


def reference_option(name, index):
    option = REFERENCE[name]["options"][index]
    if option["kind"] == "caplet":
        return reference_model(name), ll.Caplet(option["expiry"], option["strikes"]), option
    return reference_model(name), ll.Swaption(option["expiry"], option["end"], option["strikes"]), option


def rich_model(**changes):
    """Uneven dates from today, two curves, a shift, and a driver that changes between tenor dates."""
    changing = ll.Piecewise([1.2], [ll.CGMY(0.3, 9, 7, 0.5), ll.CGMY(0.1, 8, 12, 1.1)])
    model = ll.LevyLiborModel(
        tenor=[0, 0.5, 1, 1.75, 2.5, 3],
        forwards=[-0.002, 0.004, 0.009, 0.013, 0.015],
        discount=1.0,
        factors=[changing, ll.Brownian(0.1)],
        loadings=np.random.default_rng(1).uniform(0.6, 1.1, (5, 2, 5)),
        shift=0.03,
        accruals=[0.51, 0.5, 0.76, 0.77, 0.505],
        spreads=[0.001, 0.0015, 0.002, 0.002, 0.0025],
    )
    return model.replace(**changes)


def about(expected, **tolerance):
    """pytest.approx does not take JAX's arrays."""
    return pytest.approx(float(expected), **tolerance)


def vol_bp(model, product, price):
    return 1e4 * np.asarray(ll.implied_vol(model, product, price))


def gap_bp(model, product, price, other):
    return np.max(np.abs(vol_bp(model, product, price) - vol_bp(model, product, other)))


@functools.cache
def example_market():
    curve = ll.read_curve(EXAMPLES / "synthetic-curve.csv", explain=None)
    caps = ll.read_caps(EXAMPLES / "synthetic-caps.csv", explain=None)
    return ll.term_structure(curve, period="6M", max_maturity="10Y"), caps


@functools.cache
def example_fit():
    return ll.calibrate(*example_market())


@functools.cache
def dated_fit():
    """The demo's."""
    setting = {"index": "EUR-EURIBOR-6M", "valuation_date": TODAY}
    curve = ll.read_curve(EXAMPLES / "synthetic-swap-rates.csv", explain=None, **setting)
    return ll.calibrate(ll.term_structure(curve, max_maturity="10Y", **setting), example_market()[1])


def requoted(fit, quotes=None, model=None):
    """The fit with other quotes or another model, and no refit. Its marks must match the quotes all the same."""
    quotes = fit.quotes if quotes is None else quotes
    reasons = np.where(np.isnan(quotes.vol), "has no vol", "").astype(object)
    return dataclasses.replace(fit, quotes=quotes, reasons=reasons, model=model or fit.model)


@functools.cache
def joint_fit():
    """The demo's model on its caps and on a cube that it never saw, whose 3Y swaps are quoted at the money alone."""
    cube = ll.read_swaptions(EXAMPLES / "synthetic-cube.csv", explain=None)
    expiries = ["6M", "1Y", "2Y", "3Y", "5Y"]
    sparse = ll.Quotes.swaptions(expiries, "3Y", None, [0.0097, 0.0098, 0.0095, 0.0095, 0.0091], vol_type="normal")
    return requoted(dated_fit(), dated_fit().quotes + cube + sparse)


@functools.cache
def light_fit():
    """The same quotes on one Brownian factor, whose simulations compile soonest."""
    fit = joint_fit()
    return requoted(fit, model=ll.LevyLiborModel.on(fit.model, [ll.Brownian(0.115)], shift=0.05))


def caplets_at_3_5(periods):
    return periods.accruals * jax.numpy.maximum(periods.rates - 0.035, 0.0)


def flat_model(period="6M", **setting):
    """A flat curve at 3%, on ACT/360, with no jumps."""
    curve = ll.Curve.from_zero_rates([30], [0.03])
    market = ll.term_structure(curve, period=period, max_maturity="10Y", day_count="ACT/360", **setting)
    return ll.LevyLiborModel.on(market, [ll.Brownian(0.25)])


def trade_values(model, source, **options):
    trades = ll.read_trades(source, model, explain=None, **options)
    return dict(zip(trades.names, np.asarray(ll.price(model, trades.book))[trades.order], strict=True))


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever JAX lowers a program, whether or not the cache then has it."""
    events = []

    def listen(name, duration, **details):
        if name.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def without_proxies():
    """An environment for processes that talk to each other on loopback."""
    return {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | {"JAX_PLATFORMS": "cpu"}


def run(*arguments, stored=False):
    """Unless its programs are to be `stored`, a command shares those that the other tests have compiled."""
    with contextlib.nullcontext() if stored else mock.patch.object(Store, "program", return_value=None):
        return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def sheet_file(folder, text):
    """A file of data/inputs by its name, or a new one from text with | between its rows."""
    if "|" not in text:
        return DATA / "inputs" / f"{text}.csv"
    path = folder / f"sheet{len(list(folder.iterdir()))}.csv"
    path.write_text(text.replace("|", "\n") + "\n")
    return path

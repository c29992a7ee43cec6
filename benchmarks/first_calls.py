"""First calls in Python, each in a process of its own. Only public names are used, for the sake of earlier commits."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax

import levylibor_jax as ll
from benchmarks.cases import paper_model, quarterly_model
from benchmarks.earlier import ROOT
from benchmarks.harness import show
from benchmarks.waiting import trees_of

TODAY = "2025-03-14"
_GRADIENT_ROUNDS = 3  # they are short, so the machine's noise shows


def _gradient(method):
    model = paper_model()
    caplet = ll.Caplet(5, 0.06)
    gradient = jax.jit(jax.grad(ll.price))
    return lambda: gradient(model, caplet, method)


def _book_of_each_kind():
    curve = ll.Curve.from_zero_rates([1, 5, 30], [0.03, 0.033, 0.036])
    market = ll.term_structure(curve, index="EUR-EURIBOR-6M", valuation_date=TODAY, max_maturity="20Y")
    model = ll.LevyLiborModel.on(market, quarterly_model(1).factors, ll.ABCD(0.1, 0.3, 0.6, 0.7))
    products = [
        ll.Caplet("2Y", 0.03),
        ll.Floorlet("3Y", 0.03),
        ll.Cap("5Y", 0.035),
        ll.Floor("7Y", 0.025),
        ll.Collar("6Y", 0.04, 0.02),
        ll.DigitalCaplet("3Y", 0.04),
        ll.Swap("10Y", 0.033),
        ll.Swaption("2Y", "7Y", 0.033),
        ll.Straddle("1Y", "6Y", 0.033),
        ll.CMSCaplet("2Y", "5Y", 0.035),
        ll.CMSCap("4Y", "10Y", 0.035),
        ll.CMSSwap("5Y", "5Y", 0.0),
        ll.RangeAccrual("3Y", 0.04, 0.02, 0.04),
    ]
    book = ll.Book([(product, 1e6) for product in products])
    price = ll.price
    return lambda: price(model, book)


def _load_fit():
    load_fit = ll.load_fit
    return lambda: load_fit(os.environ["MODEL_FILE"])


_JOBS = {
    "jitted gradient, Fourier": lambda: _gradient(ll.Fourier()),
    "jitted gradient, order 2": lambda: _gradient(ll.Expansion(2)),
    "book of 13 fast kinds": _book_of_each_kind,
    "load_fit": _load_fit,
}


def _time_here(job, cache=None):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    if cache:
        ll.enable_cache(cache)
    call = _JOBS[job]()
    began = time.perf_counter()
    used = time.process_time()
    jax.block_until_ready(call())
    print(json.dumps([time.perf_counter() - began, time.process_time() - used]))


def _seconds(tree, *words):
    """On the clock and of CPU."""
    environment = os.environ | {"MODEL_FILE": str(ROOT / "tests" / "data" / "model-v3.json")}
    command = [sys.executable, "-m", __name__, *words]
    return json.loads(subprocess.run(command, cwd=tree, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def first_calls(earlier):
    """The first call of a session, with no cache; and for the book, the first of a second session with one."""
    rows = []
    for job in _JOBS:
        rounds = range(_GRADIENT_ROUNDS if "gradient" in job else 1)
        turns = [[_seconds(tree, job) for tree in trees_of(earlier).values()] for _ in rounds]
        now, *before = map(min, zip(*turns, strict=True))
        rows.append([job, *now, *(x for own in before for x in (*own, own[0] / now[0], own[1] / now[1]))])
    header = ["", "now (s)", "CPU", "earlier (s)", "CPU", "times faster", "in CPU"]
    show(header[: len(rows[0])], rows)
    with tempfile.TemporaryDirectory() as cache:
        sessions = [_seconds(ROOT, "book of 13 fast kinds", cache)[0] for _ in range(2)]
    show(["with enable_cache", "first session (s)", "second"], [["book of 13 fast kinds", *sessions]])


if __name__ == "__main__":
    _time_here(*sys.argv[1:])

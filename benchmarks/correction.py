"""What the correction costs, beside the frozen model."""

import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import levylibor_jax as ll
from benchmarks.cases import paper_model, quarterly_model, snapshots
from benchmarks.harness import race, show, timed

_STRIKES = np.linspace(0.03, 0.09, 7)
_ROUNDS = 3


def _first_caplet(method, _):
    return ll.price(paper_model(), ll.Caplet(5, _STRIKES), method)


def _first_swaption(method, _):
    return ll.price(quarterly_model(40), ll.Swaption(2, 10, _STRIKES), method)


def _first_gradient(method, _):
    return jax.grad(ll.price)(quarterly_model(40), ll.Swaption(2, 10, 0.04), method)


def _first_fit(method, folder):
    snapshot = snapshots(folder)[0]
    return ll.calibrate(snapshot.market(), snapshot.caps(), method=ll.Fourier(5, order=method.order)).model


def _first_expansion(order, _):
    return ll.price(paper_model(), ll.Caplet(5, _STRIKES), ll.Expansion(2))


def _first_expand(order, _):
    return ll.expand(paper_model(), ll.lmm_price(paper_model(), ll.Caplet(5, _STRIKES)), 5)


def _seconds(job, *arguments):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    ll.price, ll.calibrate, paper_model()
    return timed(lambda: job(*arguments))[1]


def _in_new_processes(*jobs):
    """The best time of each job. They take turns."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        return np.min([[pool.submit(_seconds, *job).result() for job in jobs] for _ in range(_ROUNDS)], 0)


def cost(folder):
    """Fourier's order 1 beside its order 0; and the first call of `expand` on `lmm_price`, beside `Expansion`'s."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    methods = [ll.Fourier(order=0), ll.Fourier()]
    rows = []
    for job in (_first_caplet, _first_swaption, _first_gradient, _first_fit):
        rows.append([job.__name__[1:].replace("_", " "), *_in_new_processes(*((job, own, folder) for own in methods))])
    rows.append(["Expansion, and expand", *_in_new_processes((_first_expansion, 2, None), (_first_expand, 2, None))])

    def side_by_side(name, job):
        timings = race({own.order: functools.partial(job, own) for own in methods}, rounds=7)
        rows.append([name, timings[0].best, timings[1].best])

    random = np.random.default_rng(0)
    expiry = random.integers(1, 60, 1000)
    book = ll.Swaption(expiry / 4, random.integers(expiry + 4, 121) / 4, random.uniform(0.02, 0.05, 1000))
    steady = quarterly_model(120, shift=0.05, loadings=0.5)
    fading = steady.replace(loadings=ll.ABCD(0.1, 0.2, 0.5, 0.4))
    for name, model in {"steady": steady, "ABCD": fading, "a clock": fading.replace(clock=ll.Clock(0.2, 0.5))}.items():
        side_by_side(f"1,000 swaptions, {name}", functools.partial(ll.price, model, book))
    side_by_side("compiled fit", lambda method: _first_fit(method, folder))
    show(["seconds", "order 0", "order 1", "ratio"], [[name, a, b, b / a] for name, a, b in rows])

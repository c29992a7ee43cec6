"""Strike grids beside an earlier commit. Each tree has a process, and they take turns."""

import functools
import subprocess
import sys

import jax
import numpy as np

import levylibor_jax as ll
from benchmarks.cases import quarterly_model
from benchmarks.harness import timed
from benchmarks.waiting import show_seconds, trees_of

_JOBS = [f"{method} {product}" for method in ("order-2", "Fourier") for product in ("caplets", "swaptions")]


def _serve():
    """For each job that is read, its seconds."""
    jax.config.update("jax_enable_x64", True)
    model = quarterly_model(40)
    expiry, strikes = np.asarray(model.tenor[:-1, None]), np.linspace(0.01, 0.08, 25_000)
    products = {"caplets": ll.Caplet(expiry, strikes), "swaptions": ll.Swaption(expiry, model.tenor[-1], strikes)}
    methods = {"order-2": ll.Expansion(2), "Fourier": ll.Fourier()}
    print(flush=True)
    for line in sys.stdin:
        method, product = line.split()
        print(timed(functools.partial(ll.price, model, products[product], methods[method]))[1], flush=True)


def _started(tree):
    pipes = subprocess.PIPE
    server = subprocess.Popen([sys.executable, "-m", __name__], cwd=tree, stdin=pipes, stdout=pipes, text=True)
    server.stdout.readline()
    return server


def grids(earlier):
    """40 expiries x 25,000 strikes: the first call and the later ones, each the best over four processes."""
    seconds = {}
    for _ in range(4):
        servers = {name: _started(tree) for name, tree in trees_of(earlier).items()}
        for job in _JOBS:
            for call in ["first call"] + ["later calls"] * 30:
                best = seconds.setdefault(f"{job}, {call}", {})
                for name, server in servers.items():
                    print(job, file=server.stdin, flush=True)
                    best[name] = min(best.get(name, np.inf), float(server.stdout.readline()))
        for server in servers.values():
            server.communicate()
    show_seconds(seconds)


if __name__ == "__main__":
    _serve()

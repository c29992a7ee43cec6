"""Whole commands under two installations of Python and JAX."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.earlier import ROOT
from benchmarks.harness import race, say, show
from benchmarks.waiting import cube_flags


def _output(python, code, *words, cache=""):
    environment = os.environ | {"LEVYLIBOR_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [python, "-c", code, *words]
    return subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True, text=True).stdout


def commands(folder, beside):
    """The demo and the fit of a cube, here and with the Python of --beside: on an empty cache, and then with it."""
    if beside is None:
        say("give --beside, the python of an environment that has this package and another JAX")
        return
    pythons = {"here": sys.executable, "beside": beside}
    for name, python in pythons.items():
        versions = (
            "import jax, platform; from levylibor_jax import *; print(platform.python_version(), jax.__version__)"
        )
        say("{}: Python {}, JAX {}".format(name, *_output(python, versions).split()))
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        jobs = {
            "demo": ["demo", "--out", Path(scratch, "demo")],
            "cube": ["calibrate", *cube_flags(folder), "--out", Path(scratch, "model.json"), "--json"],
        }
        for job, words in jobs.items():
            main = "from levylibor_jax.cli.app import main; main()"
            runs = {
                name: functools.partial(_output, python, main, *words, cache=Path(scratch, name, job))
                for name, python in pythons.items()
            }
            timings = race(runs, rounds=1)
            here, other = timings.values()
            rows.append([f"{job}, first run", here.first, other.first, here.first / other.first])
            rows.append([f"{job}, with the cache", here.best, other.best, here.best / other.best])
    show(["", "here (s)", "beside (s)", "ratio"], rows)
    for name, timing in timings.items():
        fit = json.loads(timing.result)
        say(f"the cube {name}: {fit['steps']} steps, RMSE {fit['rmse_bp']:.4f} bp")

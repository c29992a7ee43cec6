"""The same jobs on the default device and on the CPU, each in a process of its own, under a time limit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks.device_jobs import JOBS
from benchmarks.harness import say, show

_ROOT = Path(__file__).parent.parent
# In seconds: for all the jobs, for one, and what is kept back for each that is still to come.
_BUDGET = 460
_MOST = 130
_LEAST = 25


def _rows_on(platforms, job, limit, folder):
    """For each platform, the rows that the job has finished, and what stopped it. They run side by side."""
    deadline = time.monotonic() + limit
    runs = []
    for number, platform in enumerate(platforms):
        path = folder / f"{job}-{number}.jsonl"
        path.touch()
        command = [sys.executable, "-m", "benchmarks.device_jobs", job, path]
        runs.append((path, subprocess.Popen(command, cwd=_ROOT, env=os.environ | platform)))
    found = []
    for path, process in runs:
        try:
            stop = "failed" if process.wait(max(deadline - time.monotonic(), 0)) else None
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
            stop = f"over {limit:.0f} s"
        found.append(({row["name"]: row for row in map(json.loads, path.read_text().splitlines())}, stop))
    return found


def _difference(own, other):
    if own is None or other is None:
        return ""
    values, others = np.array(own["values"]), np.array(other["values"])
    return f"{np.abs(values - others).max() / np.abs(others).max():.0e}"


def table_rows(job, on_device, on_cpu=({}, None)):
    (rows, stop), (cpu_rows, cpu_stop) = on_device, on_cpu
    table = []
    for name in dict.fromkeys([*rows, *cpu_rows]):
        own, other = rows.get(name), cpu_rows.get(name)
        figures = [(own or {}).get(key, "") for key in ("first", "again", "over_black", "over_copy")]
        table.append([name, _difference(own, other), *figures, (other or {}).get("again", "")])
    return table + ([[f"the rest of {job}", "", stop or "", "", "", "", cpu_stop or ""]] if stop or cpu_stop else [])


def beside_the_cpu():
    """Grids, gradients, a fit and simulations, on the default device and on the CPU."""
    deadline = time.monotonic() + _BUDGET
    is_cpu = jax.default_backend() == "cpu"
    platforms = [{}] if is_cpu else [{}, {"JAX_PLATFORMS": "cpu"}]
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for done, job in enumerate(JOBS, 1):
            limit = min(_MOST, deadline - time.monotonic() - _LEAST * (len(JOBS) - done))
            table += table_rows(job, *_rows_on(platforms, job, limit, Path(folder)))
    show(["", "difference", "first call (s)", "again (s)", "over Black", "over a copy", "again on the CPU (s)"], table)
    say("The difference is the largest between the two devices, over the largest value. A first call compiles.")
    if is_cpu:
        say("The default device is the CPU, so there is no other to compare it with.")

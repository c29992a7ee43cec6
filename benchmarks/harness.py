"""Timing side by side, and printing."""

import dataclasses
import os
import platform
import resource
import sys
import time

import jax


@dataclasses.dataclass
class Timing:
    result: object
    first: float  # the first call, which compiles
    best: float


def timed(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def race(contestants, rounds=15):
    """The contestants take turns, so that a busy machine slows them alike."""
    timings = {name: Timing(*timed(function), float("inf")) for name, function in contestants.items()}
    for _ in range(rounds):
        for name, function in contestants.items():
            timings[name].best = min(timings[name].best, timed(function)[1])
    return timings


def show(header, rows):
    lines = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        print("  ", first.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ", flush=True)


def show_race(timings, baseline):
    rows = [[name, t.first - t.best, 1e3 * t.best, t.best / timings[baseline].best] for name, t in timings.items()]
    show(
        ["", "compile (s)", "run (ms)", f"over {baseline}"],
        [[row[0], f"{max(row[1], 0):.1f}", *row[2:]] for row in rows],
    )


def say(text):
    print(f"   {text}", flush=True)


def device_name():
    devices, host = jax.devices(), f"{platform.machine()}, {os.cpu_count()} cores"
    return f"{len(devices)} x {devices[0].device_kind} ({host}), JAX {jax.__version__}"


def peak_gigabytes(children=True):
    """Of this process or its children, or of the device if it has memory of its own."""
    whose = [resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN] if children else [resource.RUSAGE_SELF]
    resident = max(resource.getrusage(who).ru_maxrss for who in whose)
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return max(resident * (1 if sys.platform == "darwin" else 1024), on_device) / 1e9

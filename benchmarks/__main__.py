"""Run every benchmark, or those named. Each has a process of its own, so that its peak memory is its own."""

import argparse
import importlib
import inspect
import os
import subprocess
import sys
from pathlib import Path

import jax

from benchmarks.harness import device_name, peak_gigabytes

BENCHMARKS = {
    "grids": "expansion.strike_grids",
    "rates": "expansion.number_of_rates",
    "nesting": "expansion.gradient_compilation",
    "float32": "expansion.single_precision",
    "fourier": "simulation.fourier_surface",
    "controls": "simulation.control_variates",
    "halving": "simulation.step_halving",
    "evolver": "simulation.path_steps",
    "solvers": "calibration.solvers",
    "start-up": "calibration.start_up",
    "quote-vega": "risk.quote_vegas",
    "gradient": "risk.book_gradient",
    "many-prices": "memory.many_prices",
    "many-paths": "memory.many_paths",
    "many-trades": "memory.many_trades",
    "long-surface": "memory.long_surface",
    "error-map": "error_map.error_map",
    "heavy-tail": "heavy_tail.heavy_tail",
    "fits": "fits.cap_fits",
    "joint-fits": "fits.joint_fits",
    "dated-book": "books.dated_book",
    "between-dates": "books.between_dates",
    "cube": "cube.fits",
    "cube-simulation": "cube.against_simulation",
    "bermudan": "exercise.against_quantlib",
    "bounds": "exercise.bounds",
    "bermudan-greeks": "exercise.greeks",
}


def run_here(name, market):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    module, function = BENCHMARKS[name].split(".")
    benchmark = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    print(f"\n== {name}: {benchmark.__doc__}\n   on {device_name()}", flush=True)
    benchmark(market) if inspect.signature(benchmark).parameters else benchmark()
    print(f"   peak memory {peak_gigabytes():.2f} GB")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(BENCHMARKS))
    parser.add_argument("--market", type=Path, help="the folder of real snapshots; without it, synthetic quotes")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    if arguments.market and not arguments.market.is_dir():
        parser.error(f"{arguments.market} is not a folder")
    if len(arguments.names) == 1:
        return run_here(arguments.names[0], arguments.market)
    market = ["--market", os.fspath(arguments.market)] if arguments.market else []
    commands = [[sys.executable, "-m", "benchmarks", name, *market] for name in arguments.names or BENCHMARKS]
    return max(abs(subprocess.call(command)) for command in commands)


if __name__ == "__main__":
    sys.exit(main())

"""Run every benchmark, or those named. Each has a process of its own, so that its peak memory is its own."""

import argparse
import contextlib
import importlib
import inspect
import os
import subprocess
import sys
from pathlib import Path

import jax

from benchmarks.earlier import checked_out
from benchmarks.harness import device_name, peak_gigabytes

BENCHMARKS = {
    "device": "device.beside_the_cpu",
    "grids": "expansion.strike_grids",
    "grids-jitted": "expansion.under_own_jit",
    "grids-beside": "beside.grids",
    "rates": "expansion.number_of_rates",
    "nesting": "expansion.gradient_compilation",
    "float32": "expansion.single_precision",
    "fourier": "simulation.fourier_surface",
    "controls": "simulation.control_variates",
    "halving": "simulation.step_halving",
    "evolver": "simulation.path_steps",
    "solvers": "calibration.solvers",
    "start-up": "waiting.commands",
    "demo": "waiting.demo",
    "reading": "reading.many_trades",
    "first-calls": "first_calls.first_calls",
    "mornings": "mornings.three_days",
    "netting-sets": "mornings.sixty_trades",
    "large-netting-sets": "mornings.large_sets",
    "risk-run": "risk_run.five_trades",
    "many-bermudans": "risk_run.many_bermudans",
    "shortcuts": "risk_run.shortcuts",
    "refits": "waiting.refits",
    "releases": "releases.commands",
    "quote-vega": "risk.quote_vegas",
    "marks": "marks.at_and_between_quotes",
    "arbitrage": "arbitrage.marks_without_arbitrage",
    "warm-refits": "arbitrage.warm_refits",
    "mark-cost": "marks.cost",
    "mark-ladders": "mark_ladders.refits",
    "mark-bermudans": "mark_ladders.bermudans",
    "pnl": "pnl.seeded_days",
    "shocks": "what_if.against_refits",
    "var": "what_if.history",
    "hedges": "what_if.hedges",
    "solve": "what_if.fair_coupon",
    "what-if-commands": "what_if.commands",
    "gradient": "risk.book_gradient",
    "many-prices": "memory.many_prices",
    "many-paths": "memory.many_paths",
    "many-trades": "memory.many_trades",
    "long-surface": "memory.long_surface",
    "error-map": "error_map.error_map",
    "long-map": "error_map.long_map",
    "heavy-tail": "heavy_tail.heavy_tail",
    "correction": "correction.cost",
    "fits": "fits.cap_fits",
    "joint-fits": "fits.joint_fits",
    "dated-book": "books.dated_book",
    "large-book": "books.large_book",
    "between-dates": "books.between_dates",
    "cube": "cube.fits",
    "cube-simulation": "cube.against_simulation",
    "bermudan": "exercise.against_quantlib",
    "bounds": "exercise.bounds",
    "bermudan-greeks": "exercise.greeks",
    "bermudan-memory": "exercise.memory",
    "any-day": "bonds.any_day",
    "cms": "coupons.convexity",
    "spreads": "coupons.spread_options",
    "cms-leg": "coupons.leg_cost",
    "scenario-set": "scenario_sets.two_commands",
    "scenario-noise": "scenario_sets.against_simulation",
    "scenario-balance": "scenario_sets.balance",
    "ore": "exposure.against_ore",
    "ore-speed": "exposure.hundred_trades",
    "smile-exposure": "exposure.smile",
    "cva-greeks": "exposure.greeks",
    "ore-collateral": "collateral.against_ore",
    "collateral": "collateral.against_exact_values",
    "collateral-speed": "collateral.speed",
}


def run_here(name, market, earlier, beside):
    """A benchmark that takes the `earlier` tree gives ratios to it. Any other is run there too."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    module, function = BENCHMARKS[name].split(".")
    benchmark = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    print(f"\n== {name}: {benchmark.__doc__}\n   on {device_name()}", flush=True)
    wanted = inspect.signature(benchmark).parameters
    offered = {"folder": market, "earlier": earlier, "beside": beside}
    benchmark(**{key: x for key, x in offered.items() if key in wanted})
    print(f"   peak memory {peak_gigabytes():.2f} GB", flush=True)
    if earlier is None or "earlier" in wanted:
        return 0
    print("\n   At the earlier commit, which fails if it lacks what the benchmark uses:", flush=True)
    return subprocess.call(command_for(name, market), cwd=earlier)


def command_for(name, market, commit=None, beside=None):
    given = {"--market": market, "--against": commit, "--beside": beside}
    flags = [word for flag, x in given.items() if x for word in (flag, x)]
    return [sys.executable, "-m", "benchmarks", name, *flags]


def main():
    # Or this process would take most of a GPU's memory, and leave none for those that it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(BENCHMARKS))
    parser.add_argument("--market", type=Path, help="the folder of real snapshots; without it, synthetic quotes")
    parser.add_argument("--against", metavar="COMMIT", help="run an earlier commit of the library beside this one")
    parser.add_argument("--beside", metavar="PYTHON", type=os.path.abspath, help="for releases: one with another JAX")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    if arguments.market and not arguments.market.is_dir():
        parser.error(f"{arguments.market} is not a folder")
    names, market, commit = arguments.names, arguments.market and arguments.market.resolve(), arguments.against
    if len(names) != 1:
        commands = [command_for(name, market, commit, arguments.beside) for name in names or BENCHMARKS]
        return max(abs(subprocess.call(command)) for command in commands)
    with checked_out(commit) if commit else contextlib.nullcontext() as earlier:
        return run_here(names[0], market, earlier, arguments.beside)


if __name__ == "__main__":
    sys.exit(main())

"""Reading a large sheet of trades. Only public names are used, so that an earlier commit can run beside this one."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax

import levylibor_jax as ll
from benchmarks.harness import timed
from benchmarks.mornings import mixed_book
from benchmarks.waiting import show_seconds, trees_of

_TODAY = "2025-02-10"
_VANILLAS = ("swap",) * 4 + ("cap", "floor", "collar") + ("swaption",) * 5


def many_trades(earlier):
    """`read_trades` on 200,000 dated swaps, caps and swaptions. The commits run at the same time, on a core each."""
    with tempfile.TemporaryDirectory() as scratch:
        sheet = Path(scratch, "trades.csv")
        sheet.write_text(mixed_book(200_000, _TODAY, 30, _VANILLAS))
        command = [sys.executable, "-m", "benchmarks.reading", sheet]
        trees = trees_of(earlier).items()
        runs = {name: subprocess.Popen(command, cwd=tree, stdout=subprocess.PIPE) for name, tree in trees}
        show_seconds({"200,000 trades": {name: float(run.communicate()[0]) for name, run in runs.items()}})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    curve = ll.Curve.from_zero_rates([30], [0.04])
    market = ll.term_structure(curve, index="USD-SOFR", valuation_date=_TODAY, max_maturity="30Y")
    print(timed(lambda: len(ll.read_trades(sys.argv[1], market, explain=None).names))[1])

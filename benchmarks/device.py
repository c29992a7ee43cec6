"""The same jobs on the default device and on the CPU, each in a process of its own, under a time limit.

As many processes as there are cores compile side by side. Then each in turn has the machine to itself, and is timed.
"""

import asyncio
import dataclasses
import json
import os
import sys
from pathlib import Path

import jax
import numpy as np

from benchmarks.device_jobs import JOBS
from benchmarks.harness import say, show

_ROOT = Path(__file__).parent.parent
_SECONDS_TO_COMPILE = 150
_SECONDS_TO_REPEAT = 30


@dataclasses.dataclass
class _Run:
    job: str
    settings: dict
    rows: dict = dataclasses.field(default_factory=dict)
    stop: str = ""  # why it did not finish

    async def start(self):
        command = [sys.executable, "-m", "benchmarks.device_jobs", self.job]
        pipes = dict.fromkeys(("stdin", "stdout"), asyncio.subprocess.PIPE)
        self.process = await asyncio.create_subprocess_exec(
            *command, cwd=_ROOT, env=os.environ | self.settings, **pipes
        )
        await self._read_rows(_SECONDS_TO_COMPILE)

    async def repeat(self):
        if not self.stop:
            self.process.stdin.close()
            await self._read_rows(_SECONDS_TO_REPEAT)
        await self.process.wait()

    async def _read_rows(self, seconds):
        """Up to an empty line."""
        try:
            async with asyncio.timeout(seconds):
                while (line := await self.process.stdout.readline()).strip():
                    row = json.loads(line)
                    self.rows.setdefault(row["name"], {}).update(row)
            self.stop = "" if line else "failed"
        except TimeoutError:
            self.process.kill()
            self.stop = f"over {seconds} s"


async def _finish(runs):
    cores = os.cpu_count()
    for batch in (runs[first : first + cores] for first in range(0, len(runs), cores)):
        await asyncio.gather(*(run.start() for run in batch))
        for run in batch:
            await run.repeat()


def _difference(own, other):
    if not (own and other):
        return ""
    values, others = np.array(own["values"]), np.array(other["values"])
    return f"{np.abs(values - others).max() / np.abs(others).max():.0e}"


def _table_rows(on_device, on_cpu):
    for name in on_device.rows | on_cpu.rows:
        own, other = (run.rows.get(name, {}) for run in (on_device, on_cpu))
        figures = [own.get(key, "") for key in ("first", "again", "Black", "copy")]
        yield [name, _difference(own, other), *figures, other.get("first", ""), other.get("again", "")]
    if on_device.stop or on_cpu.stop:
        yield [f"the rest of {on_device.job}", "", on_device.stop, "", "", "", on_cpu.stop, ""]


def beside_the_cpu():
    """Grids, gradients, a fit and simulations, on the default device and on the CPU."""
    is_cpu = jax.default_backend() == "cpu"
    on_device = [_Run(job, {}) for job in JOBS]
    on_cpu = [_Run(job, {"JAX_PLATFORMS": "cpu"}) for job in JOBS]
    asyncio.run(_finish(on_device if is_cpu else on_device + on_cpu))
    table = [row for runs in zip(on_device, on_cpu, strict=True) for row in _table_rows(*runs)]
    show(["", "difference", "first (s)", "again (s)", "over Black", "over a copy", "CPU: first", "again"], table)
    say("The difference is the largest between the two devices, over the largest value. A first call compiles.")
    if is_cpu:
        say("The default device is the CPU, so there is no other to compare it with.")

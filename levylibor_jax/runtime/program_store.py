"""Traced programs on disk, so that a later command need not trace them. JAX's own cache keeps their compiled code.

An entry is a checksum, a line of JSON, and what `jax.export` wrote. Nothing in it is unpickled.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.extend.mlir.passmanager import PassManager

from levylibor_jax.runtime.compiler_options import Effort, default_device, options_for
from levylibor_jax.runtime.progress import tell
from levylibor_jax.runtime.threads import Job
from levylibor_jax.runtime.workspace import workspace
from levylibor_jax.support.atomic import write_atomically
from levylibor_jax.support.errors import InputError

_DIGEST = hashlib.sha256().digest_size
# Those whose code or numbers can end up in a program.
_TRACED_LIBRARIES = ("jax", "jaxlib", "equinox", "optimistix", "lineax", "optax", "numpy", "scipy")


@functools.cache
def _versions() -> list[str]:
    """The source stands for this library's version, as a checkout can change under one version number."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source.update(path.read_bytes())
    return [source.hexdigest(), *map(importlib.metadata.version, _TRACED_LIBRARIES)]


def _platform() -> str:
    """The default device's platform, as `jax.export` spells it."""
    return "cpu" if default_device().platform == "cpu" else jax.export.default_export_platform()


def _key(name: str, outline: Any, leaves: list, effort: Effort) -> str:
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith("JAX_") and "CACHE" not in pair[0])
    draws = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    setting = (_versions(), settings, draws, _platform(), workspace().width, str(jax.numpy.result_type(float)), effort)
    return hashlib.sha256(
        json.dumps([name, setting, outline, [repr(jax.typeof(x)) for x in leaves]]).encode()
    ).hexdigest()


def _checksum(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()


def _export(function: Callable, leaves: list) -> tuple[Any, Any]:
    """The program has flat results, as JAX would pickle their structure."""
    structures = []

    def flat(*flat_arguments: Any) -> list:
        results, structure = jax.tree.flatten(function(*flat_arguments))
        structures.append(structure)
        return results

    return jax.export.export(jax.jit(flat), platforms=[_platform()])(*leaves), structures[0]


def _compiled(header: dict, program: bytes) -> Any:
    exported = jax.export.deserialize(bytearray(program))

    def call(*leaves: Any) -> list:
        return exported.call(*leaves)

    call.__name__ = header["name"].rpartition(".")[2]
    lowered = jax.jit(call).lower(*exported.in_avals)
    # XLA would keep the long name of every operation, and read them all back on each later run.
    module: Any = lowered.compiler_ir()
    PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)
    return lowered.compile(options_for(header["effort"]))


class Store:
    """A folder of programs, as one run of a command uses it; or with no `command`, a Python session."""

    def __init__(self, folder: Path, command: str | None = None) -> None:
        self.folder = folder
        self.command = command
        self.recent = folder / f"{command}.recent"
        self.loading: dict[str, tuple[dict, Job]] = {}
        self.expected: list[str] = []
        self.used: list[str] = []

    def _begin(self, key: str, body: bytes) -> None:
        line, _, program = body.partition(b"\n")
        header = json.loads(line)
        self.loading[key] = header, Job(functools.partial(_compiled, header, program))

    def _load(self, key: str) -> None:
        """An entry that is missing or damaged is passed over."""
        with contextlib.suppress(OSError):
            content = (path := self.folder / f"{key}.program").read_bytes()
            if _checksum(key, content[_DIGEST:]) == content[:_DIGEST]:
                self._begin(key, content[_DIGEST:])
                os.utime(path)  # the cache drops what was used longest ago

    def load_recent(self) -> None:
        """Begin on what the command's last run used, which this one will probably ask for."""
        with contextlib.suppress(OSError):
            self.expected = re.findall(r"\b[0-9a-f]{64}\b", self.recent.read_text(errors="replace"))
        for key in self.expected[:32]:
            self._load(key)

    def unload(self) -> None:
        """The entries stay on disk."""
        for _, job in self.loading.values():
            job.future.cancel()
        self.loading.clear()

    def close(self) -> None:
        self.unload()
        if self.used and self.used != self.expected:
            with contextlib.suppress(InputError):
                write_atomically(self.recent, "\n".join(self.used))

    def program(self, name: str, function: Callable, structure: Any, leaves: list, effort: Effort) -> Callable | None:
        """`function` of a pytree's `leaves`, as this run or an earlier one traced it. None if it cannot be kept."""
        from levylibor_jax.runtime.outlines import outline_of, structure_of

        try:
            key = _key(name, outline_of(structure), leaves, effort)
        except TypeError:
            return None
        if key not in self.loading:
            self._load(key)
        if key not in self.loading:
            tell("compiling")
            exported, results = _export(function, leaves)
            header = {"name": name, "effort": effort, "results": outline_of(results)}
            self._begin(key, body := json.dumps(header).encode() + b"\n" + bytes(exported.serialize()))
            with contextlib.suppress(InputError):  # a full disk only costs time
                write_atomically(self.folder / f"{key}.program", _checksum(key, body) + body)
        self.used.append(key)
        header, job = self.loading[key]
        results = structure_of(header["results"])
        return lambda *flat_arguments: jax.tree.unflatten(results, job.result()(*flat_arguments))

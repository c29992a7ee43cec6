"""Traced programs on disk, so that a later command need not trace them. JAX's own cache keeps their compiled code."""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy

from levylibor_jax.support.atomic import write_atomically
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.outlines import outline_of, structure_of

SUFFIX = ".program"
_DIGEST = hashlib.sha256().digest_size


@functools.cache
def _versions() -> list[str]:
    """The source stands for this library's version, as a checkout can change under one version number."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source.update(path.read_bytes())
    return [source.hexdigest(), *(module.__version__ for module in (jax, jaxlib, eqx, np, scipy))]


def _key(name: str, structure: Any, leaves: tuple) -> bytes:
    settings = sorted(
        (key, value) for key, value in os.environ.items() if key.startswith("JAX_") and "CACHE" not in key
    )
    setting = (_versions(), settings, jax.default_backend(), str(jax.numpy.result_type(float)))
    return hashlib.sha256(json.dumps([name, setting, outline_of(structure), list(map(repr, leaves))]).encode()).digest()


def _read(path: Path, key: bytes) -> tuple[Any, Any]:
    content = path.read_bytes()
    if hashlib.sha256(key + content[_DIGEST:]).digest() != content[:_DIGEST]:
        raise ValueError(f"{path} is damaged.")
    outline, _, program = content[_DIGEST:].partition(b"\n")
    os.utime(path)  # the cache drops what was used longest ago
    return jax.export.deserialize(bytearray(program)), structure_of(json.loads(outline))


def _export(function: Callable, leaves: list) -> tuple[Any, Any]:
    """The program has flat results, as JAX would pickle their structure."""
    structures = []

    def flat(*own: Any) -> list:
        results, structure = jax.tree.flatten(function(*own))
        structures.append(structure)
        return results

    return jax.export.export(jax.jit(flat))(*leaves), structures[0]


def stored(folder: Path, name: str, function: Callable, structure: Any, types: tuple, leaves: list) -> Callable | None:
    """`function` of a pytree's `leaves`, as it was traced on this run or an earlier one. None if it cannot be kept."""
    try:
        key = _key(name, structure, types)
    except TypeError:
        return None
    path = folder / f"{key.hex()}{SUFFIX}"
    try:
        exported, results = _read(path, key)
    except (OSError, ValueError):
        exported, results = _export(function, leaves)
        with contextlib.suppress(InputError, TypeError):  # a full disk only costs time
            body = json.dumps(outline_of(results)).encode() + b"\n" + bytes(exported.serialize())
            write_atomically(path, hashlib.sha256(key + body).digest() + body)
    return lambda *own: jax.tree.unflatten(results, exported.call(*own))

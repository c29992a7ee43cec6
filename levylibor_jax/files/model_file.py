"""The model file: versioned JSON that a person can read. docs/files.md describes it."""

import dataclasses
import json
import os
import re
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from levylibor_jax.files.sheets import read_bytes
from levylibor_jax.model.drivers import CGMY, NIG, Brownian, Kou, Merton, Piecewise
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.loadings import ABCD, Knots, PerFactor
from levylibor_jax.support.atomic import write_atomically
from levylibor_jax.support.errors import InputError

FORMAT = "levylibor-model"
VERSION = 1

_TYPES = {kind.__name__: kind for kind in (Brownian, CGMY, NIG, Merton, Kou, Piecewise, ABCD, Knots)}
_FLAT_LIST = re.compile(r"\[[^\[\]{}\"]*\]")


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: _encode(getattr(value, field.name)) for field in dataclasses.fields(value)}


def _encode(value: Any) -> Any:
    if isinstance(value, PerFactor):
        return _encode(value.forms)
    if isinstance(value, tuple):
        return [_encode(part) for part in value]
    if not isinstance(value, eqx.Module):
        return np.asarray(value, float).tolist()
    name = type(value).__name__
    if _TYPES.get(name) is not type(value):
        raise InputError(f"A model file cannot hold your own class {name}; use equinox.tree_serialise_leaves.")
    return {"type": name} | _fields(value)


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(part) for part in value]
    if not isinstance(value, dict):
        return value
    name = value.get("type")
    if not isinstance(name, str) or name not in _TYPES:
        raise InputError(f"type is {name!r}; use one of {', '.join(_TYPES)}.")
    return _build(_TYPES[name], {key: part for key, part in value.items() if key != "type"})


def _build(kind: type, arguments: dict[str, Any]) -> Any:
    try:
        return kind(**{name: _decode(value) for name, value in arguments.items()})
    except TypeError as error:
        raise InputError(f"{kind.__name__} {str(error).split('() ', 1)[-1]}; compare it with a saved file.") from None


def model_text(model: LevyLiborModel) -> str:
    check_model(model)
    document = {"format": FORMAT, "version": VERSION, "model": _fields(model)}
    _build(LevyLiborModel, _fields(model))  # never write a file that would not load
    text = json.dumps(document, indent=2)
    return _FLAT_LIST.sub(lambda match: "[" + " ".join(match[0][1:-1].split()) + "]", text) + "\n"


def save(model: LevyLiborModel, path: str | os.PathLike) -> None:
    """Write the model as JSON, atomically. `load` gives back every number exactly."""
    write_atomically(path, model_text(model))


def load(path: str | os.PathLike) -> LevyLiborModel:
    """Read a model that `save` wrote, in this release or an earlier one."""
    data = read_bytes(Path(path))
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a model file: its JSON is broken ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{path} is not a model file: it lacks "format": "{FORMAT}".')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has version {version!r}; a model file has a whole number from 1.")
    if version > VERSION:
        raise InputError(
            f"{path} is a version {version} model file, newer than this release's {VERSION}; upgrade levylibor-jax."
        )
    if not isinstance(document.get("model"), dict):
        raise InputError(f'{path} has no "model" object; compare it with a saved file.')
    try:
        return _build(LevyLiborModel, document["model"])
    except (InputError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None

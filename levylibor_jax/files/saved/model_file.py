"""A model in the model file. docs/files.md describes the format."""

import dataclasses
import datetime
import os
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from levylibor_jax.curves.curve import Curve, Quoted
from levylibor_jax.dates.indices import Index
from levylibor_jax.files.saved.documents import read_document
from levylibor_jax.model.clock import Clock
from levylibor_jax.model.drivers import CGMY, NIG, Brownian, Kou, Merton, Piecewise
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.loadings import ABCD, Knots, PerFactor
from levylibor_jax.runtime.checks import finite
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError, warn


def _curve(quoted: Any = None, **arguments: Any) -> Curve:
    curve = Curve(**arguments)
    if quoted is not None and not (isinstance(quoted, Quoted) and quoted.slopes.shape[0] == curve.times.size):
        raise InputError("A curve's quoted slopes do not fit its pillars; compare it with a saved file.")
    return altered(curve, _quoted=quoted)


def _quoted(names: list, slopes: Any, discount_slopes: Any = None, base_slopes: Any = None, base: Any = None) -> Quoted:
    own = finite("slopes", slopes)
    others = [None if given is None else finite("slopes", given) for given in (discount_slopes, base_slopes)]
    rows = [np.shape(own), *((*given.shape[:-1], len(names)) for given in others if given is not None)]
    if set(rows) != {(len(names),) * 2} or (base is None) != (base_slopes is None):
        raise InputError("A curve's quoted slopes do not fit its instruments; compare it with a saved file.")
    return Quoted(tuple(map(str, names)), own, others[0], others[1], base and str(base))


@dataclasses.dataclass(frozen=True)
class _IndexCurve:
    index: str
    curve: Curve


def _model(index_curves: list[_IndexCurve] | None = None, **arguments: Any) -> LevyLiborModel:
    if not all(isinstance(saved, _IndexCurve) for saved in index_curves or ()):
        raise InputError("Its index_curves are no list of IndexCurve; compare it with a saved file.")
    return LevyLiborModel(**arguments, index_curves={saved.index: saved.curve for saved in index_curves or ()})


_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Brownian, CGMY, NIG, Merton, Kou, Piecewise, ABCD, Knots, Clock, Index, Curve, Quoted)
}
_BUILDERS = _TYPES | {"Curve": _curve, "Quoted": _quoted, "IndexCurve": _IndexCurve}


def _saved(value: Any) -> dict[str, Any]:
    fields = {field.name.lstrip("_"): getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    return {name: part for name, part in fields.items() if part is not None}


def _fields(value: Any) -> dict[str, Any]:
    return {name: _encode(part) for name, part in _saved(value).items()}


def _encode(value: Any) -> Any:
    if isinstance(value, PerFactor):
        return _encode(value.forms)
    if isinstance(value, dict):
        return [{"type": "IndexCurve", "index": name, "curve": _encode(curve)} for name, curve in value.items()]
    if isinstance(value, tuple):
        return [_encode(part) for part in value]
    if isinstance(value, str | int | datetime.date):
        return str(value) if isinstance(value, datetime.date) else value
    if not isinstance(value, eqx.Module | Index):
        return np.asarray(value, float).tolist()
    name = type(value).__name__
    if _TYPES.get(name) is not type(value):
        raise InputError(f"A model file cannot hold your own class {name}; use equinox.tree_serialise_leaves.")
    return {"type": name} | _fields(value)


def _decode(value: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_decode(part) for part in value]
    if not isinstance(value, dict):
        return value
    name = value.get("type")
    if not isinstance(name, str) or name not in _BUILDERS:
        raise InputError(f"type is {name!r:.40}; use one of {', '.join(_BUILDERS)}.")
    return _build(name, _BUILDERS[name], {key: part for key, part in value.items() if key != "type"})


def _build(name: str, builder: Any, arguments: dict[str, Any]) -> Any:
    try:
        built = builder(**{key: _decode(value) for key, value in arguments.items()})
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} {str(error).split('() ', 1)[-1]:.200}; compare it with a saved file.") from None
    # A saved file has every field, so a default in the place of one would be a guess.
    for key in (key for key in _saved(built) if arguments.get(key) is None):
        raise InputError(f'{name} has no "{key}"; compare it with a saved file.')
    return built


def model_section(model: LevyLiborModel) -> dict[str, Any]:
    check_model(model)
    _build("LevyLiborModel", _model, section := _fields(model))  # never write a file that would not load
    return section


def model_in(document: dict[str, Any], path: str | os.PathLike) -> LevyLiborModel:
    try:
        model = _build("LevyLiborModel", _model, document["model"])
    except (InputError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None
    if jnp.result_type(float) != jnp.float64:
        text = (
            f'{path} was rounded to 32-bit floats; to load it exactly, set jax.config.update("jax_enable_x64", True).'
        )
        warn(text)
    return model


def load(path: str | os.PathLike) -> LevyLiborModel:
    """Read the model that `save` wrote, in this release or an earlier one. It warns if 64-bit floats are off."""
    return model_in(read_document(path), path)

"""The structure of a pytree as JSON, and back. Only this library's own records are ever rebuilt, and no code is run."""

import dataclasses
import importlib
from typing import Any

import jax

_PACKAGE = __name__.partition(".")[0] + "."


class _Leaf:
    pass


def _encode(node: Any) -> Any:
    if isinstance(node, _Leaf):
        return []
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if (kind := type(node)) in (list, tuple):
        return [kind.__name__, *map(_encode, node)]
    if kind is dict:
        return ["dict", *([key, _encode(value)] for key, value in node.items())]
    if not kind.__module__.startswith(_PACKAGE) or not (dataclasses.is_dataclass(node) or hasattr(node, "_fields")):
        raise TypeError(f"A {kind.__name__} has no outline.")
    names = getattr(node, "_fields", None) or [field.name for field in dataclasses.fields(node)]
    return [f"{kind.__module__}:{kind.__name__}", *([name, _encode(getattr(node, name))] for name in names)]


def outline_of(structure: Any) -> Any:
    """It raises `TypeError` if the structure holds anything else, such as a user's function."""
    return _encode(jax.tree.unflatten(structure, [_Leaf() for _ in range(structure.num_leaves)]))


def _decode(outline: Any) -> Any:
    if not isinstance(outline, list):
        return outline
    if not outline:
        return _Leaf()
    name, *parts = outline
    if name in ("list", "tuple"):
        return (list if name == "list" else tuple)(map(_decode, parts))
    fields = {key: _decode(value) for key, value in parts}
    if name == "dict":
        return fields
    module, _, title = name.partition(":")
    kind: Any = getattr(importlib.import_module(module), title) if module.startswith(_PACKAGE) else type(None)
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    if not dataclasses.is_dataclass(kind):
        raise TypeError(f"{name} is no record of this library.")
    record: Any = object.__new__(kind)  # type: ignore[arg-type]
    vars(record).update(fields)
    return record


def structure_of(outline: Any) -> Any:
    return jax.tree.structure(_decode(outline))

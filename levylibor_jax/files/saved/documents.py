"""The model file as JSON: its version, its limits and its layout on the page."""

import json
import os
from pathlib import Path
from typing import Any

from levylibor_jax.files.sheets.sources import read_bytes
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_FACTORS, MAX_QUOTES, MAX_RATES, check_size

FORMAT = "levylibor-model"
VERSION = 5

# What the largest model and fit can hold, by the character that marks each.
_LIMITS = {"numbers": (b",", (MAX_RATES + 10) ** 2 * MAX_FACTORS), "lists": (b"[", 50_000), "objects": (b"{", 50_000)}
_LIMITS["quotation marks"] = (b'"', 10 * MAX_QUOTES)


def _text(value: Any, indent: str = "") -> str:
    """A flat list takes one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        return (
            "{\n" + ",\n".join(f"{inner}{json.dumps(k)}: {_text(v, inner)}" for k, v in value.items()) + f"\n{indent}}}"
        )
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + _text(part, inner) for part in value) + f"\n{indent}]"
    return json.dumps(value)


def document_text(sections: dict[str, Any]) -> str:
    return _text({"format": FORMAT, "version": VERSION} | sections) + "\n"


def read_document(path: str | os.PathLike) -> dict[str, Any]:
    """Each version only adds to the one before, so all are read alike."""
    data = read_bytes(Path(path))
    for what, (mark, limit) in _LIMITS.items():
        check_size(f"{what} in {path}", data.count(mark), limit, "no model file is that large")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a model file: its JSON is broken ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{path} is not a model file: it lacks "format": "{FORMAT}".')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has version {version!r:.40}; a model file has a whole number from 1.")
    if version > VERSION:
        raise InputError(
            f"{path} is a version {version!r:.40} model file, newer than this release's {VERSION}; "
            "upgrade levylibor-jax."
        )
    if not isinstance(document.get("model"), dict):
        raise InputError(f'{path} has no "model" object; compare it with a saved file.')
    return document

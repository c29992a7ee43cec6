"""Write reference.md from the public names' docstrings: `make reference`."""

import dataclasses
import inspect
import itertools
import re
import textwrap
from pathlib import Path

import levylibor_jax as ll

PAGE = Path(__file__).with_name("reference.md")
LAYERS = {
    "curves": "Curves",
    "dates": "Indices",
    "model": "Models",
    "trades": "Trades",
    "valuation": "Pricing",
    "engines": "Methods and their results",
    "claims": "What a path payoff sees",
    "market": "Quotes",
    "calibration": "Calibration and validation",
    "risk": "Risk",
    "files": "Files",
    "formulas": "Formulas",
    "runtime": "The cache",
    "support": "Errors",
}


def _parameter(parameter: inspect.Parameter) -> inspect.Parameter:
    """With no type, and with a default only if it is short and plain."""
    default = parameter.default
    plain = default is parameter.empty or isinstance(default, bool | int | float | str | None)
    return parameter.replace(annotation=parameter.empty, default=default if plain else ...)


def _call(name: str, thing: object) -> str:
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return name
    parameters = inspect.signature(thing).parameters.values()
    given = [_parameter(p) for p in parameters if p.name != "self" and not p.name.startswith("_")]
    return name + str(inspect.Signature(given)).replace("Ellipsis", "...")


def _prose(thing: object) -> str:
    """Lists of arguments become bullets, and examples become blocks."""
    text = inspect.getdoc(thing) or ""
    text = re.sub(r"(?m)^(Args|Attributes):\n((?:    .*\n?)+)", lambda found: _bullets(found[2]), text)
    return re.sub(r"(?m)^>>> (?:.+\n?)+", lambda found: f"```pycon\n{found[0].rstrip()}\n```\n", text).strip()


def _bullets(lines: str) -> str:
    return re.sub(r"(?m)^    (\w[\w, ]*):", r"- `\1`:", re.sub(r"\n {5,}", " ", lines))


def _members(name: str, kind: type) -> list[str]:
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    own = [member for member in vars(kind) if not member.startswith("_") and member not in fields]
    return [
        f"- `{_call(f'{name}.{member}', thing)}`: {textwrap.indent(_prose(thing), '  ').lstrip()}"
        for member in own
        if (inspect.isroutine(thing := getattr(kind, member)) or isinstance(thing, property)) and thing.__doc__
    ]


def _entry(name: str) -> list[str]:
    thing = getattr(ll, name)
    members = "\n".join(_members(name, thing)) if inspect.isclass(thing) else ""
    return [f"### {name}", f"`{_call(name, thing)}`", _prose(thing), members]


def reference() -> str:
    parts = [
        "# Reference",
        "Every public name of `levylibor_jax`. `make reference` writes this page from the docstrings.",
    ]
    for layer, title in LAYERS.items():
        names = [name for name in ll.__all__ if getattr(ll, name).__module__.split(".")[1] == layer]
        parts += [f"## {title}", *itertools.chain(*map(_entry, sorted(names, key=str.lower)))]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference())

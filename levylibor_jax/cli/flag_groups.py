"""Arguments of a command that stand for several flags: a dataclass of them, or a reader's settings."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple

import typer

from levylibor_jax.files.settings import DatedSettings, Declaration, TextSettings
from levylibor_jax.support.errors import InputError

Keywords = dict[str, Any]


class FlagGroup(NamedTuple):
    parameters: tuple[inspect.Parameter, ...]
    build: Callable[..., Any]


def parse_rate(name: str, text: str) -> float:
    """0.03, 3% or 300bp."""
    lowered = text.strip().lower()
    scale = 100 if lowered.endswith("%") else 10_000 if lowered.endswith("bp") else 1
    try:
        value = float(lowered.removesuffix("%").removesuffix("bp")) / scale
    except ValueError:
        value = float("nan")
    if not (abs(value) < 0.5 or (scale > 1 and abs(value) < 100)):
        raise InputError(f"{name} is {text!r}; write a rate as 0.03, 3% or 300bp.")
    return value


def _flag_of(setting: Declaration, default: Any, panel: str) -> inspect.Parameter:
    assert setting.flag is not None
    # Left to itself, typer gives a switch a twin that says no.
    names = [f"--{setting.flag}"] if setting.takes is bool else []
    flag = typer.Option(*names, help=setting.help, rich_help_panel=panel, show_default=False)
    annotation = Annotated[(str if setting.takes is float else setting.takes) | None, flag]  # type: ignore[valid-type]
    name = setting.flag.replace("-", "_")
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def flags_of(kind: type[TextSettings], panel: str) -> FlagGroup:
    """They come as the reader's keywords. Those that all files share are in the group of `DatedSettings` alone."""
    shared = DatedSettings.declared().keys() - {"sheet"}
    is_shared = kind is DatedSettings
    declared = {
        key: declaration
        for key, declaration in kind.declared().items()
        if declaration.flag and declaration.takes and (key in shared) == is_shared
    }
    parameters = {key: _flag_of(declaration, getattr(kind, key), panel) for key, declaration in declared.items()}

    def keywords(**flags: Any) -> Keywords:
        given = {key: flags[parameter.name] for key, parameter in parameters.items()}
        rates = (key for key, declaration in declared.items() if declaration.takes is float and given[key] is not None)
        return given | {key: parse_rate(f"--{declared[key].flag}", given[key]) for key in rates}

    return FlagGroup(tuple(parameters.values()), keywords)


def _group_of(parameter: inspect.Parameter) -> FlagGroup | None:
    kind = parameter.annotation
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return FlagGroup(tuple(inspect.signature(kind).parameters.values()), kind)
    return next((note for note in getattr(kind, "__metadata__", ()) if isinstance(note, FlagGroup)), None)


def flags_in(parameters: tuple[inspect.Parameter, ...]) -> Iterator[inspect.Parameter]:
    for parameter in parameters:
        group = _group_of(parameter)
        yield from [parameter] if group is None else flags_in(group.parameters)


def arguments_from(parameters: tuple[inspect.Parameter, ...], flags: Keywords) -> Keywords:
    """Build each group from its flags. One that was not given has its default."""

    def argument(parameter: inspect.Parameter) -> Any:
        if (group := _group_of(parameter)) is None:
            return flags.get(parameter.name, parameter.default)
        return group.build(**arguments_from(group.parameters, flags))

    return {parameter.name: argument(parameter) for parameter in parameters}


def called_with(function: Callable[..., None], output: Any, **flags: Any) -> None:
    """Run a command's function on its flags."""
    _, *parameters = inspect.signature(function).parameters.values()
    function(output, **arguments_from(tuple(parameters), flags))

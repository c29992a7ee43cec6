"""The pages' templates. Whatever they are given is escaped."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2


class Provenance(NamedTuple):
    """What every page says of where its figures come from."""

    about: dict[str, str]
    readings: Sequence[str]
    warnings: Sequence[str]


def rendered(name: str, provenance: Provenance, **contents: Any) -> str:
    loader = jinja2.PackageLoader(__package__, "html")
    template = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name)
    return template.render(**provenance._asdict(), **contents)

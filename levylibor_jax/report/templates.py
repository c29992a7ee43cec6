"""The pages' templates. Whatever they are given is escaped."""

from typing import Any

import jinja2


def rendered(name: str, **contents: Any) -> str:
    loader = jinja2.PackageLoader(__package__, "html")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name).render(**contents)

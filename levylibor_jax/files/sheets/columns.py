"""The declaration of a column, for its reader and for the manual."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Choices(NamedTuple):
    meanings: Mapping[str, Any]  # by a cell's words
    advice: str


class Column(NamedTuple):
    """A table's columns are a dict of these by role. A header takes the first role that it matches."""

    headers: str  # a pattern of their words
    about: str
    holds: Any = None  # how a cell is read, where its reader does not say
    default: str = ""  # what an empty cell means, which the account then names
    title: str = ""  # its header in the manual, if that is not its role

"""The account of a reading: what the file said, what the user said, what was left aside and what was assumed."""

import dataclasses
from collections.abc import Iterable
from typing import Any


def listed(items: Iterable[Any], most: int = 8) -> str:
    items = list(items)
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def listed_as(noun: str, items: Iterable[Any], most: int = 8) -> str:
    """Such as 'row 3', or 'rows 3, 5'."""
    items = list(items)
    return f"{noun}{'s' * (len(items) > 1)} {listed(items, most)}"


@dataclasses.dataclass
class Account:
    found: list[str] = dataclasses.field(default_factory=list)
    stated: list[str] = dataclasses.field(default_factory=list)
    told: list[str] = dataclasses.field(default_factory=list)
    ignored: list[str] = dataclasses.field(default_factory=list)
    assumed: list[str] = dataclasses.field(default_factory=list)

    def settle(self, text: str, *, told: Any = None, stated: Any = None) -> None:
        """File a term under where it came from."""
        (self.told if told else self.stated if stated else self.assumed).append(text)

    def text(self, what: str, source: str) -> str:
        parts = {"The file says": self.stated, "You said": self.told, "Ignored": self.ignored, "Assumed": self.assumed}
        lines = [f"  {title}: {'; '.join(dict.fromkeys(notes))}." for title, notes in parts.items() if notes]
        return "\n".join([f"Read {what} from {source}: {'; '.join(self.found)}.", *lines])

"""Results that are one list of records."""

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

from levylibor_jax.report.tables import csv_text


class Listing(NamedTuple):
    key: str
    rows: list[dict[str, Any]]
    figures: Mapping[str, Any] = {}  # that stand beside the list in JSON

    def csv(self) -> str:
        return csv_text(list(self.rows[0]), (list(row.values()) for row in self.rows))

    def record(self) -> dict[str, Any]:
        return {**self.figures, self.key: self.dated_as_text()}

    def dated_as_text(self) -> list[dict[str, Any]]:
        return [{name: str(x) if isinstance(x, datetime.date) else x for name, x in row.items()} for row in self.rows]

"""The day that a market sheet says it is of. What is read from it keeps that day, so that days are never mixed."""

import dataclasses
import datetime
import itertools
from collections.abc import Iterable

from levylibor_jax.support.errors import InputError

# What a user sets aside for a sheet that is meant to be of another day.
AS_OF = "as-of"


@dataclasses.dataclass(frozen=True)
class SheetDay:
    table: str  # such as "curve" or "caps"
    days: frozenset[datetime.date]  # two, if nothing tells whether the day or the month comes first
    slack: datetime.timedelta = datetime.timedelta(0)

    def is_near(self, days: Iterable[datetime.date], slack: datetime.timedelta = datetime.timedelta(0)) -> bool:
        return any(abs(sheet_day - day) <= max(self.slack, slack) for sheet_day in self.days for day in days)

    @property
    def way_out(self) -> str:
        return (
            f"If that is meant, read it with --column {self.table}.ignore={AS_OF}, "
            f'or in Python with columns={{"ignore": "{AS_OF}"}}.'
        )


def check_one_day(today: datetime.date | None, sheets: Iterable[SheetDay | None]) -> None:
    stated = [sheet for sheet in sheets if sheet is not None]
    for sheet in stated:
        if today is not None and not sheet.is_near([today]):
            raise InputError(
                f"The sheet of the {sheet.table} is dated {min(sheet.days)}, but the valuation date is {today}; "
                f"use that day's sheet. {sheet.way_out}"
            )
    for first, second in itertools.combinations(stated, 2):
        if not first.is_near(second.days, second.slack):
            raise InputError(
                f"The sheet of the {second.table} is dated {min(second.days)}, but that of the {first.table} "
                f"{min(first.days)}; use sheets of one day. {second.way_out}"
            )

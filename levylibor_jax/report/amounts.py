"""Amounts of money as people read them: rounded alike, with separators, and without the rows that hold nothing."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levylibor_jax.report.tables import Table
from levylibor_jax.risk.ladder import Ladder

_DIGITS = 4
_MOST_DECIMALS = 10
# An entry under this share of a ladder's largest counts as empty.
_SMALL = 0.002
_PAIRS_A_ROW = 3


@dataclasses.dataclass(frozen=True)
class Rounding:
    decimals: int

    def __call__(self, amount: float) -> str:
        return f"{round(float(amount), self.decimals) + 0.0:,.{self.decimals}f}" if np.isfinite(amount) else ""

    def with_error(self, amount: float, stderr: float) -> str:
        return self(amount) + f" ± {self(stderr)}" * bool(0 < stderr < np.inf)

    def shows(self, amounts: np.ndarray) -> np.ndarray:
        sizes = np.abs(amounts)
        return (sizes >= _SMALL * np.max(sizes, initial=0.0)) & (sizes.round(self.decimals) > 0)


def rounding_for(*amounts: np.ndarray) -> Rounding:
    """Whole units, unless the largest amount would then keep under four digits."""
    largest = max(np.max(np.nan_to_num(np.abs(column)), initial=0.0) for column in amounts)
    digits = math.floor(math.log10(largest)) + 1 if 0 < largest < np.inf else _DIGITS
    return Rounding(min(max(_DIGITS - digits, 0), _MOST_DECIMALS))


def largest(sizes: np.ndarray, most: int) -> np.ndarray:
    """The rows of the largest, in their own order."""
    return np.sort(np.argsort(-np.abs(sizes), kind="stable")[:most])


def entries(ladder: Ladder, rounding: Rounding, most: int | None = None) -> list[tuple[str, float]]:
    """Those that are not empty, and then the sum of the others if that is not."""
    (labels,) = ladder.labels
    rows = np.flatnonzero(rounding.shows(ladder.values))
    rows = rows[largest(ladder.values[rows], most or rows.size)]
    found = [(labels[row], float(ladder.values[row])) for row in rows]
    others = ladder.total - ladder.values[rows].sum()
    return [*found, ("all others", others)] if round(others, rounding.decimals) else found


def ladder_in_columns(title: str, ladder: Ladder, rounding: Rounding, most: int | None = None) -> Table:
    """Down each pair of columns in turn."""
    cells = [(label, rounding(value)) for label, value in [*entries(ladder, rounding, most), ("total", ladder.total)]]
    height = math.ceil(len(cells) / _PAIRS_A_ROW)
    cells += [("", "")] * (-len(cells) % height)
    rows = [[cell for pair in cells[first::height] for cell in pair] for first in range(height)]
    return Table(title, [""] * len(rows[0]), rows)


class AmountMatrix(NamedTuple):
    rows: Sequence[str]
    columns: Sequence[str]
    values: np.ndarray  # NaN where it is empty
    row_totals: np.ndarray
    column_totals: np.ndarray
    total: float


def without_empty_lines(ladder: Ladder, rounding: Rounding) -> AmountMatrix:
    """The totals count every entry."""
    shown = rounding.shows(ladder.values)
    rows, columns = (np.flatnonzero(shown.any(axis)) for axis in (1, 0))
    return AmountMatrix(
        [ladder.labels[0][row] for row in rows],
        [ladder.labels[1][column] for column in columns],
        np.where(shown, ladder.values, np.nan)[np.ix_(rows, columns)],
        ladder.values.sum(1)[rows],
        ladder.values.sum(0)[columns],
        ladder.total,
    )


def matrix_table(title: str, ladder: Ladder, rounding: Rounding) -> Table:
    """A single column, as of caps alone, is folded like a ladder."""
    matrix = without_empty_lines(ladder, rounding)
    if len(matrix.columns) < 2:
        name = "".join(f", of {column}" for column in matrix.columns)
        by_row = Ladder(ladder.values.sum(1), ladder.labels[:1], ladder.unit, ladder.held_fixed)
        return ladder_in_columns(title + name, by_row, rounding)
    lines = zip(matrix.rows, matrix.values, matrix.row_totals, strict=True)
    rows = [[label, *map(rounding, values), rounding(total)] for label, values, total in lines]
    rows.append(["total", *map(rounding, matrix.column_totals), rounding(matrix.total)])
    return Table(title, ["", *matrix.columns, "total"], rows)


def trade_table(
    title: str,
    names: Sequence[str],
    columns: dict[str, np.ndarray],
    notes: Sequence[str],
    rounding: Rounding,
    most: int,
) -> Table:
    """Past `most` trades, those with the smallest amounts share a row."""
    amounts = np.stack(list(columns.values()), -1)
    shown = largest(np.abs(amounts).max(-1), most if len(names) > most + 1 else len(names))
    rows = [[names[row], *map(rounding, amounts[row]), notes[row]] for row in shown]
    if others := len(names) - shown.size:
        rows.append([f"{others:,} other trades", *map(rounding, np.delete(amounts, shown, 0).sum(0)), ""])
    rows.append(["total", *map(rounding, amounts.sum(0)), ""])
    width = 1 + len(columns) + any(row[-1] for row in rows)
    return Table(title, ["trade", *columns, ""][:width], [row[:width] for row in rows])

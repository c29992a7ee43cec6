"""A book's profit and loss as tables, CSV or JSON."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.report.amounts import Rounding, ladder_in_columns, rounding_for, trade_table
from levylibor_jax.report.records import as_rows
from levylibor_jax.report.tables import Table, csv_text
from levylibor_jax.risk.pnl import ProfitAndLoss

CAUSES = ("time", "curves", "vols", "second_order", "unexplained")
_MARKS = ("before", "after", "cash")
_MOST_TRADES = 10
_MOST_ENTRIES = 16


class PnlReport(NamedTuple):
    names: Sequence[str]
    order: np.ndarray  # of the book's trades, by the rows of the file
    pnl: ProfitAndLoss
    period: str  # in words; empty if the fits have no dates

    def _columns(self, *names: str) -> dict[str, np.ndarray]:
        return {name: getattr(self.pnl, name)[self.order] for name in names}

    @property
    def rounding(self) -> Rounding:
        return rounding_for(*self._columns("total", *CAUSES).values())

    @property
    def unexplained_share(self) -> float:
        """As a share of the summed sizes of the trades' moves."""
        return float(np.abs(self.pnl.unexplained).sum() / max(np.abs(self.pnl.total).sum(), 1e-300))

    @property
    def headline(self) -> str:
        return (
            f"Profit{self.period}: {self.rounding(self.pnl.total.sum())}, with {self.rounding(self.pnl.cash.sum())} "
            f"received in cash. Unexplained: {self.unexplained_share:.1%} of the summed sizes of the trades' moves."
        )

    def _trades(self, title: str, names: Sequence[str], most: int) -> Table:
        columns = {name.replace("_", " "): x for name, x in self._columns(*names).items()}
        notes = [f"s.e. {self.rounding(error)}" if error else "" for error in self.pnl.stderr[self.order]]
        return trade_table(title, self.names, columns, notes, self.rounding, most)

    def causes(self, most: int = _MOST_TRADES) -> Table:
        return self._trades("Profit and loss", ("total", *CAUSES), most)

    def marks(self, most: int) -> Table:
        return self._trades("Marks", (*_MARKS, "total"), most)

    def tables(self, everything: bool) -> list[Table]:
        most = None if everything else _MOST_ENTRIES
        return [
            self.causes(len(self.names) if everything else _MOST_TRADES),
            *([self.marks(len(self.names))] if everything else []),
            ladder_in_columns("Curves", self.pnl.by_instrument, self.rounding, most),
            ladder_in_columns("Vols", self.pnl.by_quote, self.rounding, most),
        ]

    def csv(self) -> str:
        columns = self._columns(*_MARKS, "total", *CAUSES, "stderr")
        rows = [[measure, *pair] for measure, x in columns.items() for pair in zip(self.names, x.tolist(), strict=True)]
        for measure in ("by_instrument", "by_quote"):
            rows += [[measure, *pair] for pair in getattr(self.pnl, measure).items()]
        return csv_text(["measure", "name", "value"], rows)

    def record(self) -> dict[str, Any]:
        columns = self._columns(*_MARKS, "total", *CAUSES)
        return {name: x.sum() for name, x in columns.items()} | {
            "trades": as_rows(name=self.names, **columns, **self._columns("stderr")),
            "by_instrument": vars(self.pnl.by_instrument),
            "by_quote": vars(self.pnl.by_quote),
        }

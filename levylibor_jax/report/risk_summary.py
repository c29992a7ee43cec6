"""A book's risk on one screen."""

import dataclasses
from typing import NamedTuple

import numpy as np

from levylibor_jax.report.amounts import Rounding, ladder_in_columns, matrix_table, rounding_for, trade_table
from levylibor_jax.report.book import BookValues
from levylibor_jax.report.tables import Table
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.sensitivities import Greeks

_MOST_TRADES = 10
_MOST_DELTAS = 22
GAMMA_TITLE = "Gamma, the change of a pillar's delta per bp of all zero rates"


class RiskSummary(NamedTuple):
    """`greeks` are those of the marks, if there are marks."""

    values: BookValues
    greeks: Greeks
    by_pillar: bool  # even if the curves have instruments

    @property
    def delta(self) -> tuple[str, Ladder]:
        if self.by_pillar or self.greeks.instrument_delta is None:
            return "Delta, per bp of a pillar's zero rate", self.greeks.curve_delta
        return "Delta, per bp of an instrument's rate", self.greeks.instrument_delta

    @property
    def vega(self) -> tuple[str, Ladder]:
        """Without quotes it is by rate, for all the loadings of that rate."""
        if (marks := self.values.marks) is not None:
            return "Vega, per bp of normal vol on a whole smile", marks.vega.level
        vega = self.greeks.vega
        by_rate = dataclasses.replace(vega, values=vega.values.sum((0, 1)), labels=vega.labels[2:], stderr=None)
        return "Vega, per bp of a rate's loadings", by_rate

    @property
    def rounding(self) -> Rounding:
        return rounding_for(self.delta[1].values, self.vega[1].values)

    @property
    def theta(self) -> str:
        theta = self.greeks.theta
        assert theta is not None
        noise = "" if theta.stderr is None else f" (s.e. {self.rounding(float(theta.stderr))})"
        return self.rounding(theta.total) + noise

    def _with_noise(self, table: Table, ladder: Ladder, rounding: Rounding | None = None) -> Table:
        if ladder.stderr is None:
            return table
        largest = (rounding or self.rounding)(ladder.stderr.max())
        return dataclasses.replace(table, caption=f"The largest standard error is {largest}.")

    def trades(self, most: int = _MOST_TRADES) -> Table:
        values, marks = self.values, self.values.marks
        columns = {"model value": values.values}
        if marks is not None:
            columns = {"mark": marks.values} | columns | {"difference": marks.values - values.values}
        notes = [", ".join(self._notes(row)) for row in range(len(values.names))]
        return trade_table("Values", values.names, columns, notes, self.rounding, most)

    def _notes(self, row: int) -> list[str]:
        values = self.values
        notes = values.notes(row)
        if "stderr" in values.details and np.isfinite(stderr := values.details["stderr"][row]):
            notes.append(f"s.e. {self.rounding(stderr)}")
        if "lower" in values.details and np.isfinite(lower := values.details["lower"][row]):
            notes.append(f"model bounds {self.rounding(lower)} to {self.rounding(values.details['upper'][row])}")
        if values.marks is not None and (left := values.marks.vega.unhedged[row]) > 0:
            notes.append(f"{left:.1%} of vol risk unhedged")
        return notes

    def tables(self) -> list[Table]:
        title, vega = self.vega
        if vega.values.ndim == 2:
            vegas = matrix_table(title, vega, self.rounding)
        else:
            vegas = ladder_in_columns(title, vega, self.rounding, _MOST_DELTAS)
        deltas = ladder_in_columns(*self.delta, self.rounding, _MOST_DELTAS)
        tables = [self.trades(), self._with_noise(deltas, self.delta[1]), self._with_noise(vegas, vega)]
        if (gamma := self.greeks.curve_gamma) is not None:
            rounding = rounding_for(gamma.values)
            table = ladder_in_columns(GAMMA_TITLE, gamma, rounding, _MOST_DELTAS)
            tables.append(self._with_noise(table, gamma, rounding))
        return tables

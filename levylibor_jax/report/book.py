"""A book's values and risk as tables, CSV or JSON."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from levylibor_jax.report.records import as_rows
from levylibor_jax.report.tables import Table, csv_text, figure, ladder_table
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.sensitivities import Greeks

_MOST_TRADES_SHOWN = 200
_MOST_QUOTES_SHOWN = 20


def details_of(columns: dict[str, np.ndarray], notionals: np.ndarray) -> dict[str, np.ndarray]:
    """From columns per unit notional: amounts for each position, and convexities in bp of the rate."""
    found: dict[str, Any] = {
        name: np.abs(notionals) * columns[name] for name in ("stderr", "option", "european") if name in columns
    }
    if "lower" in columns:
        found["lower"], found["upper"] = np.sort([notionals * columns[name] for name in ("lower", "upper")], 0)
    return found | {f"{name}_bp": 1e4 * columns[name] for name in ("convexity", "far_convexity") if name in columns}


@dataclasses.dataclass(frozen=True)
class BookRisk:
    names: Sequence[str]
    values: np.ndarray
    reliable: np.ndarray
    greeks: Greeks
    quote_vega: Ladder | None = None
    details: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # by trade; NaN where one has none

    def _ladders(self) -> dict[str, Ladder]:
        ladders = {name: value for name, value in vars(self.greeks).items() if isinstance(value, Ladder)}
        ladders |= {} if self.quote_vega is None else {"quote_vega": self.quote_vega}
        vega = self.greeks.vega
        # Errors do not add as values do, so their sum is an upper bound.
        stderr = None if vega.stderr is None else vega.stderr.sum(0)
        return ladders | {
            "vega": Ladder(vega.values.sum(0), vega.labels[1:], f"{vega.unit} at all times", vega.held_fixed, stderr)
        }

    def tables(self) -> list[Table]:
        ladders = self._ladders()
        shown = range(min(len(self.names), _MOST_TRADES_SHOWN))
        rows = [
            [
                self.names[i],
                figure(self.values[i], ",.8g"),
                *(figure(x[i], ",.6g") if np.isfinite(x[i]) else "" for x in self.details.values()),
                "" if self.reliable[i] else "unreliable",
            ]
            for i in shown
        ]
        total = ["total", figure(self.values.sum(), ",.8g"), *[""] * (len(self.details) + 1)]
        more = (
            ""
            if len(rows) == len(self.names)
            else f"The first {len(rows)} of {len(self.names)} trades; --csv gives all."
        )
        vega = ladders["vega"]
        by_rate = {"delta": ladders["delta"]}
        if "gamma" in ladders:
            by_rate["gamma"] = dataclasses.replace(
                ladders["gamma"], values=np.diag(ladders["gamma"].values), labels=vega.labels[1:]
            )
        by_factor = {
            name: dataclasses.replace(vega, values=row, labels=vega.labels[1:])
            for name, row in zip(vega.labels[0], vega.values, strict=True)
        }
        return [
            Table(
                "Values",
                ["trade", "value", *(name.replace("_", " ") for name in self.details), ""],
                [*rows, total],
                more,
            ),
            ladder_table("By forward", by_rate),
            ladder_table("By curve pillar", {name: ladders[name] for name in ("curve_delta", "discount_delta")}),
            *(
                ladder_table("By quoted instrument", {name: ladders[name]})
                for name in ladders.keys() & {"instrument_delta"}
            ),
            ladder_table("Vega", by_factor),
            *self._largest_quote_vegas(),
            *(ladder_table(name.title(), {name: ladders[name]}) for name in ("parameters", "theta") if name in ladders),
        ]

    def _largest_quote_vegas(self) -> list[Table]:
        if (vega := self.quote_vega) is None:
            return []
        rows = np.sort(np.argsort(-np.abs(vega.values))[:_MOST_QUOTES_SHOWN])
        labels = (*(vega.labels[0][row] for row in rows), "all others (--csv gives each)")
        values = np.append(vega.values[rows], np.delete(vega.values, rows).sum())
        return [
            ladder_table(
                "Vega by market quote", {"quote_vega": dataclasses.replace(vega, values=values, labels=(labels,))}
            )
        ]

    def csv(self) -> str:
        trades = zip(self.names, self.values.tolist(), self.reliable, strict=True)
        rows: list[list] = [
            ["value", name, value, "", "" if reliable else "unreliable"] for name, value, reliable in trades
        ]
        for row, stderr in zip(rows, self.details.get("stderr", ()), strict=False):
            row[3] = float(stderr) if np.isfinite(stderr) else ""
        for measure in (name for name in self.details if name != "stderr"):
            pairs = zip(self.names, self.details[measure].tolist(), strict=True)
            rows += [[measure, name, value, "", ""] for name, value in pairs if np.isfinite(value)]
        rows.append(["total", "", float(self.values.sum()), "", ""])
        for measure, ladder in self._ladders().items():
            errors = [""] * ladder.values.size if ladder.stderr is None else ladder.stderr.ravel().tolist()
            rows += [
                [measure, label, value, error, ladder.unit]
                for (label, value), error in zip(ladder.items(), errors, strict=True)
            ]
        return csv_text(["measure", "name", "value", "stderr", "note"], rows)

    def record(self) -> dict[str, Any]:
        return {
            "value": self.values.sum(),
            "trades": as_rows(name=self.names, value=self.values, reliable=self.reliable, **self.details),
            "risk": {name: vars(ladder) for name, ladder in self._ladders().items()},
        }

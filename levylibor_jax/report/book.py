"""A book's values and risk as tables, CSV or JSON."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.report.amounts import Rounding, matrix_table
from levylibor_jax.report.records import as_rows
from levylibor_jax.report.tables import Table, csv_text, figure, ladder_table
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.market_vega import MarketVega
from levylibor_jax.risk.sensitivities import Greeks

_OF_MARKS = ("delta", "curve_delta", "discount_delta", "instrument_delta", "theta")


def details_of(columns: dict[str, np.ndarray], notionals: np.ndarray) -> dict[str, np.ndarray]:
    """From columns per unit notional: amounts for each position, and convexities in bp of the rate."""
    found: dict[str, Any] = {
        name: np.abs(notionals) * columns[name] for name in ("stderr", "option", "european") if name in columns
    }
    if "lower" in columns:
        found["lower"], found["upper"] = np.sort([notionals * columns[name] for name in ("lower", "upper")], 0)
    return found | {f"{name}_bp": 1e4 * columns[name] for name in ("convexity", "far_convexity") if name in columns}


class BookMarks(NamedTuple):
    values: np.ndarray
    greeks: Greeks
    vega: MarketVega


class BookValues(NamedTuple):
    """In the order of the file. `values`, `reliable` and `details` are the model's."""

    names: Sequence[str]
    values: np.ndarray
    reliable: np.ndarray
    details: dict[str, np.ndarray]  # NaN where a trade has none
    marks: BookMarks | None
    statuses: Sequence[str]

    def notes(self, row: int) -> list[str]:
        return list(filter(None, [self.statuses[row], "unreliable" * (not self.reliable[row])]))


@dataclasses.dataclass(frozen=True)
class BookRisk:
    """Everything: the model's own values and Greeks, and those of the marks."""

    book: BookValues
    greeks: Greeks
    quote_vega: Ladder | None = None

    def _details(self) -> dict[str, np.ndarray]:
        if (marks := self.book.marks) is None:
            return self.book.details
        names = ("adjustment", "unhedged") if np.isfinite(marks.vega.adjustment).any() else ()
        return self.book.details | {"mark": marks.values} | {name: getattr(marks.vega, name) for name in names}

    def _ladders(self) -> dict[str, Ladder]:
        ladders = {name: value for name, value in vars(self.greeks).items() if isinstance(value, Ladder)}
        ladders |= {} if self.quote_vega is None else {"quote_vega": self.quote_vega}
        vega = self.greeks.vega
        # Errors do not add as values do, so their sum is an upper bound.
        stderr = None if vega.stderr is None else vega.stderr.sum(0)
        unit = f"{vega.unit} at all times"
        ladders["vega"] = Ladder(vega.values.sum(0), vega.labels[1:], unit, vega.held_fixed, stderr)
        if (marks := self.book.marks) is None:
            return ladders
        ladders |= {f"mark_{name}": getattr(marks.greeks, name) for name in _OF_MARKS if name in ladders}
        ladders |= {} if marks.greeks.curve_gamma is None else {"mark_curve_gamma": marks.greeks.curve_gamma}
        vega = marks.vega
        ladders["market_vega"] = Ladder(vega.values, vega.labels, vega.unit, vega.held_fixed, vega.stderr)
        return ladders | {f"vega_{name}": getattr(vega, name) for name in ("level", "skew", "wings")}

    def _values(self, rounding: Rounding) -> Table:
        book = self.book
        details = self._details()

        def cell(name: str, value: float) -> str:
            if name.endswith("_bp") or name == "unhedged":
                return figure(value, ".1%" if name == "unhedged" else ".2f") if np.isfinite(value) else ""
            return rounding(value)

        columns = {"value": book.values} | details
        rows = [
            [name, *(cell(key, x[row]) for key, x in columns.items()), ", ".join(book.notes(row))]
            for row, name in enumerate(book.names)
        ]
        rows.append(
            ["total", *(rounding(x.sum()) if key in ("value", "mark") else "" for key, x in columns.items()), ""]
        )
        return Table("Every value", ["trade", *(name.replace("_", " ") for name in columns), ""], rows)

    def tables(self, rounding: Rounding) -> list[Table]:
        ladders = self._ladders()

        def beside(title: str, *names: str) -> list[Table]:
            chosen = {key: ladders[key] for name in names for key in (name, f"mark_{name}") if key in ladders}
            return [ladder_table(title, chosen)] if chosen else []

        vega = ladders["vega"]
        if "gamma" in ladders:
            gamma = ladders["gamma"]
            ladders["gamma"] = dataclasses.replace(gamma, values=np.diag(gamma.values), labels=vega.labels[1:])
        by_factor = {
            name: dataclasses.replace(vega, values=row, labels=vega.labels[1:])
            for name, row in zip(vega.labels[0], vega.values, strict=True)
        }
        shapes = [name for name in ("skew", "wings") if f"vega_{name}" in ladders]
        return [
            self._values(rounding),
            *beside("By forward", "delta", "gamma"),
            *beside("By curve pillar", "curve_delta", "discount_delta", "curve_gamma"),
            *beside("By quoted instrument", "instrument_delta"),
            *(matrix_table(f"Vega in the {name}", ladders[f"vega_{name}"], rounding) for name in shapes),
            *beside("Vega by market quote", "market_vega", "quote_vega"),
            ladder_table("Vega", by_factor),
            *beside("Parameters", "parameters"),
            *beside("Theta", "theta"),
        ]

    def csv(self) -> str:
        book = self.book
        details = self._details()
        trades = enumerate(zip(book.names, book.values.tolist(), strict=True))
        rows: list[list] = [["value", name, value, "", ", ".join(book.notes(row))] for row, (name, value) in trades]
        for row, stderr in zip(rows, details.get("stderr", ()), strict=False):
            row[3] = float(stderr) if np.isfinite(stderr) else ""
        for measure in (name for name in details if name != "stderr"):
            pairs = zip(book.names, details[measure].tolist(), strict=True)
            rows += [[measure, name, value, "", ""] for name, value in pairs if np.isfinite(value)]
        rows.append(["total", "", float(book.values.sum()), "", ""])
        if book.marks is not None:
            rows.append(["mark_total", "", float(book.marks.values.sum()), "", ""])
        for measure, ladder in self._ladders().items():
            errors = [""] * ladder.values.size if ladder.stderr is None else ladder.stderr.ravel().tolist()
            rows += [
                [measure, label, value, error, ladder.unit]
                for (label, value), error in zip(ladder.items(), errors, strict=True)
            ]
        return csv_text(["measure", "name", "value", "stderr", "note"], rows)

    def record(self) -> dict[str, Any]:
        book = self.book
        return {
            "value": book.values.sum(),
            **({} if book.marks is None else {"mark": book.marks.values.sum()}),
            "trades": as_rows(
                name=book.names, value=book.values, reliable=book.reliable, status=book.statuses, **self._details()
            ),
            "risk": {name: vars(ladder) for name, ladder in self._ladders().items()},
        }

"""Shocks, value at risk and hedges as tables, CSV, JSON and pages."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from levylibor_jax.report.amounts import Rounding, matrix_table, rounding_for, trade_table
from levylibor_jax.report.charts import bars, chart_of, heat_map
from levylibor_jax.report.listings import Listing
from levylibor_jax.report.plots import as_data_url
from levylibor_jax.report.records import as_rows
from levylibor_jax.report.tables import Figures, Table, csv_text
from levylibor_jax.report.templates import Provenance, rendered
from levylibor_jax.risk.hedging import Hedges
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.stress import Stress
from levylibor_jax.risk.value_at_risk import ValueAtRisk
from levylibor_jax.support.limits import MAX_SHOCKS

_MOST_TRADES = 10
_MOST_ON_A_PAGE = 200
_MOST_DAYS = 25
_WHEN = ("before", "after")


class StressReport(NamedTuple):
    names: Sequence[str]
    order: np.ndarray  # of the book's trades, by the rows of the file
    found: Stress

    @property
    def rounding(self) -> Rounding:
        return rounding_for(self.found.total)

    @property
    def headline(self) -> str:
        shocks, total = self.found.shocks, self.found.total
        return f"The worst of {len(shocks)} shocks is {shocks[np.argmin(total)].name}: {self.rounding(total.min())}."

    def by_shock(self) -> Table:
        found, rounding = self.found, self.rounding
        columns = zip(found.shocks, found.total, found.total_stderr, found.first_order, strict=True)
        rows = [
            [shock.name, rounding(total), rounding(stderr), rounding(first), rounding(total - first)]
            for shock, total, stderr, first in columns
        ]
        return Table("Change in the mark", ["shock", "in full", "s.e.", "first order", "difference"], rows)

    def by_trade(self, shock: int, most: int) -> Table:
        found = self.found
        notes = [f"s.e. {self.rounding(error)}" if error else "" for error in found.stderr[shock, self.order]]
        changes = {"change": found.changes[shock, self.order]}
        return trade_table(f"Under {found.shocks[shock].name}", self.names, changes, notes, self.rounding, most)

    def tables(self, everything: bool) -> list[Table]:
        shown = range(len(self.found.shocks)) if everything else [int(np.argmin(self.found.total))]
        return [
            self.by_shock(),
            *(self.by_trade(shock, len(self.names) if everything else _MOST_TRADES) for shock in shown),
        ]

    def _trades(self) -> list[dict[str, Any]]:
        by_shock = zip(
            self.found.shocks,
            self.found.changes[:, self.order].tolist(),
            self.found.stderr[:, self.order].tolist(),
            strict=True,
        )
        return [
            {"shock": shock.name, "trade": name, "change": change, "stderr": stderr}
            for shock, changes, errors in by_shock
            for name, change, stderr in zip(self.names, changes, errors, strict=True)
        ]

    def _totals(self) -> list[dict[str, Any]]:
        found = self.found
        columns = {"change": found.total, "stderr": found.total_stderr, "first_order": found.first_order}
        return as_rows(
            shock=[shock.name for shock in found.shocks], **{name: x.tolist() for name, x in columns.items()}
        )

    def csv(self) -> str:
        rows = [["change", *row.values()] for row in self._trades()]
        for row in self._totals():
            rows += [
                ["total", row["shock"], "", row["change"], row["stderr"]],
                ["first_order", row["shock"], "", row["first_order"], ""],
            ]
        return csv_text(["measure", "shock", "trade", "value", "stderr"], rows)

    def record(self) -> dict[str, Any]:
        return {"shocks": self._totals(), "trades": self._trades()}

    def page(self, provenance: Provenance) -> str:
        shown = np.sort(np.argsort(self.found.total)[:_MOST_ON_A_PAGE])
        spans = [(self.found.shocks[row].name, 0.0, float(self.found.total[row])) for row in shown]
        return rendered(
            "stress.html",
            provenance,
            summary=self.headline,
            chart=chart_of(
                "Marked again in full", spans, self.rounding, "Quoted vols stay as they are unless they are shocked."
            ),
            table=self.by_shock(),
            by_trade=[self.by_trade(row, _MOST_ON_A_PAGE) for row in shown],
        )


class RiskOfLoss(NamedTuple):
    """The report of a value at risk."""

    names: Sequence[str]
    order: np.ndarray
    found: ValueAtRisk
    days: int

    @property
    def rounding(self) -> Rounding:
        return rounding_for(self.found.changes)

    @property
    def headline(self) -> str:
        found = self.found
        return (
            f"Value at risk at {100 * found.level:g}% over {self.days} day{'s' * (self.days > 1)}: "
            f"{self.rounding.with_error(found.value, found.value_stderr)}. "
            f"Expected shortfall: {self.rounding.with_error(found.shortfall, found.shortfall_stderr)}."
        )

    @property
    def method(self) -> str:
        found = self.found
        marked = f"{found.in_full.sum()} of {found.in_full.size} days are marked in full, the whole tail among them."
        estimated = f" The others are estimated from the gradients, which missed by up to {self.rounding(found.error)}."
        return marked + estimated * (not found.in_full.all())

    def worst_days(self, most: int) -> Table:
        return Table(
            "The worst days", ["day", "profit"], [[day, self.rounding(x)] for day, x in self.found.worst[:most]]
        )

    def _contributions(self) -> dict[str, np.ndarray]:
        return {
            "value_at_risk": self.found.value_by_trade[self.order],
            "shortfall": self.found.shortfall_by_trade[self.order],
        }

    def by_trade(self, most: int) -> Table:
        columns = {name.replace("_", " "): x for name, x in self._contributions().items()}
        return trade_table(
            "Contributions to the loss", self.names, columns, [""] * len(self.names), self.rounding, most
        )

    def tables(self, everything: bool) -> list[Table]:
        return [
            self.by_trade(len(self.names) if everything else _MOST_TRADES),
            self.worst_days(MAX_SHOCKS if everything else _MOST_TRADES),
        ]

    def csv(self) -> str:
        found = self.found
        rows: list[list] = [
            ["value_at_risk", "", found.value, found.value_stderr],
            ["shortfall", "", found.shortfall, found.shortfall_stderr],
        ]
        for measure, values in self._contributions().items():
            rows += [[f"{measure}_by_trade", *pair, ""] for pair in zip(self.names, values.tolist(), strict=True)]
        days = zip(found.shocks, found.changes.tolist(), found.in_full, strict=True)
        rows += [
            ["change" if in_full else "estimated_change", shock.name, change, ""] for shock, change, in_full in days
        ]
        return csv_text(["measure", "name", "value", "stderr"], rows)

    def record(self) -> dict[str, Any]:
        found = self.found
        return {
            "level": found.level,
            "horizon_days": self.days,
            "value_at_risk": found.value,
            "value_at_risk_stderr": found.value_stderr,
            "shortfall": found.shortfall,
            "shortfall_stderr": found.shortfall_stderr,
            "largest_error_of_estimates": found.error,
            "trades": as_rows(name=self.names, **self._contributions()),
            "worst_days": [{"day": day, "change": change} for day, change in found.worst],
            "days": as_rows(day=[shock.name for shock in found.shocks], change=found.changes, in_full=found.in_full),
        }

    def _history(self) -> Figure:
        found = self.found
        figure = Figure(figsize=(10.5, 3.4), layout="constrained")
        panel = figure.subplots()
        colours = np.where(found.changes <= -found.value * (1 - 1e-12), "#c8552b", "#2f6fb3")
        panel.bar(np.arange(found.changes.size), found.changes, width=1.0, color=colours)
        panel.axhline(-found.value, color="#c8552b", linewidth=0.8, label="value at risk")
        ticks = np.unique(np.linspace(0, found.changes.size - 1, 7).astype(int))
        panel.set_xticks(ticks, [found.shocks[row].name for row in ticks])
        panel.set_title("Today's book under each day's move")
        panel.yaxis.set_major_formatter("{x:,.10g}")
        panel.legend(frameon=False)
        return figure

    def page(self, provenance: Provenance) -> str:
        tables = [self.by_trade(_MOST_ON_A_PAGE), self.worst_days(_MOST_DAYS)]
        contents = {"image": as_data_url(self._history()), "method": self.method, "tables": tables}
        return rendered("value_at_risk.html", provenance, summary=self.headline, **contents)


class HedgeReport(NamedTuple):
    found: Hedges

    @property
    def rounding(self) -> Rounding:
        return rounding_for(self.found.delta_before.values, self.found.vega_before.values)

    def _ladders(self) -> dict[str, Ladder]:
        return {name: value for name, value in vars(self.found).items() if isinstance(value, Ladder)}

    @property
    def headline(self) -> str:
        delta, left, vega, vega_left = (
            self.rounding(np.abs(ladder.values).max()) for ladder in self._ladders().values()
        )
        return (
            f"With {len(self.found.names)} trades, the largest delta falls from {delta} to {left}, "
            f"and the largest vega from {vega} to {vega_left}."
        )

    def trades(self) -> Table:
        amount = rounding_for(self.found.notionals)
        rows = [
            [row["name"], *(str(row.get(key, "")) for key in ("type", "strike")), amount(row["notional"])]
            for row in self.found._rows()
        ]
        return Table("Hedges", ["trade", "type", "strike", "notional"], rows, "A negative notional is short.")

    def tables(self) -> list[Table]:
        found, rounding = self.found, self.rounding
        before, after = found.delta_before, found.delta_after
        shown = rounding.shows(np.fmax(np.abs(before.values), np.abs(after.values)))
        rows = [
            [label, rounding(x), rounding(y)]
            for label, x, y, shows in zip(before.labels[0], before.values, after.values, shown, strict=True)
            if shows
        ]
        rows.append(["total", rounding(before.total), rounding(after.total)])
        noise = "" if before.stderr is None else f"The largest standard error is {rounding(before.stderr.max())}."
        return [
            self.trades(),
            Table("Delta, per bp", ["", "before", "after"], rows, noise),
            matrix_table("Vega before, per bp of normal vol", found.vega_before, rounding),
            matrix_table("Vega after", found.vega_after, rounding),
        ]

    def _sheet(self) -> Listing:
        """That `risk` reads. Only the names are the user's own text, as the terms have been read."""
        rows = self.found._rows()
        return Listing(
            "trades",
            [
                {key: Figures(x) if isinstance(x, str) and key != "name" else x for key, x in row.items()}
                for row in rows
            ],
        )

    def csv(self) -> str:
        return self._sheet().csv()

    def record(self) -> dict[str, Any]:
        return self._sheet().record() | {name: vars(ladder) for name, ladder in self._ladders().items()}

    def page(self, provenance: Provenance) -> str:
        found, rounding = self.found, self.rounding
        deltas = [found.delta_before, found.delta_after]
        vegas = [found.vega_before, found.vega_after]
        return rendered(
            "hedges.html",
            provenance,
            summary=self.headline,
            trades=self.trades(),
            charts=[
                bars(f"Delta {when}", ladder, rounding, deltas) for when, ladder in zip(_WHEN, deltas, strict=True)
            ],
            heat_maps=[
                heat_map(f"Vega {when}", ladder, rounding, vegas) for when, ladder in zip(_WHEN, vegas, strict=True)
            ],
            rounding=rounding,
        )

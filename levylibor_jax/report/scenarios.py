"""A scenario set's validation, as tables, CSV and JSON."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from levylibor_jax.dates.labels import is_whole_months, tenor_label
from levylibor_jax.report.records import as_rows
from levylibor_jax.report.tables import Table, csv_text, figure
from levylibor_jax.risk.scenario_checks import FAN_LEVELS, HIGH_RATE, MOST_HIGH_SHARE, Columns, ScenarioValidation

BAND = 1.96
QUANTILES = tuple(f"{level:.1%}" for level in FAN_LEVELS)
_MOST_TIMES = 12
_SHOWN_BONDS = ("zcb_1Y", "zcb_5Y", "zcb_10Y", "zcb_20Y")
_MOST_ASSETS = 9
_HEADER = ("test", "name", "time", "value", "stderr", "expected", "passed")


def rows_where(columns: Columns, chosen: np.ndarray) -> Columns:
    return {name: column[chosen] for name, column in columns.items()}


def _few_times(times: np.ndarray) -> np.ndarray:
    """Whether each is one of a few round ones."""
    every = next((years for years in (1, 2, 5, 10, 20) if times.max() <= years * _MOST_TIMES), 50)
    return (is_whole_months(times / every / 12) & (times > 0)) | (times == times.max())


def _share(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{math.floor(1000 * share + 1e-9) / 10:g}%"


def _passes(passed: np.ndarray) -> str:
    return f"{passed.sum():,} of {passed.size:,} pass"


@dataclasses.dataclass(frozen=True)
class ScenarioReport:
    found: ScenarioValidation

    @property
    def verdict(self) -> str:
        found = self.found
        state = "passes every test" if found.passed else "FAILS"
        return f"The set of {found.trials:,} trials to {tenor_label(found.rates['time'].max())} {state}."

    @property
    def assets(self) -> list[str]:
        """Those that are shown: all of a few, and else a spread of them and the worst."""
        table = self.found.martingales
        names = list(dict.fromkeys(table["asset"].tolist()))
        longest = [name for name in names if name.startswith("zcb")][-1]
        worst = table["asset"][np.argmax(self._distances)]
        shown = (name for name in names if name in (*_SHOWN_BONDS, longest, worst) or not name.startswith("zcb"))
        return names if len(names) <= _MOST_ASSETS else list(shown)

    @property
    def _distances(self) -> np.ndarray:
        table = self.found.martingales
        return np.abs(table["ratio"] - 1) / np.maximum(table["stderr"], 1e-7)

    @property
    def short_rates(self) -> Columns:
        rates = self.found.rates
        return rows_where(rates, rates["maturity"] == rates["maturity"][0])

    def _peak(self, name: str) -> str:
        table = self.short_rates
        row = np.argmax(table[name])
        return (
            f"at most {table[name][row]:.2%} of trials, at {tenor_label(table['time'][row])}"
            if table[name][row]
            else "none"
        )

    @property
    def warnings(self) -> list[str]:
        found = list(self.found.failures)
        if self.short_rates["high"].max() > MOST_HIGH_SHARE:
            found.append(
                f"The {tenor_label(self.short_rates['maturity'][0])} rate is over {HIGH_RATE:.0%} in "
                f"{self._peak('high')}. Calibrate with --long-horizon, or with a lower --flat-vol-above."
            )
        return found

    @property
    def swaption_limit(self) -> str:
        longest = self.found.swaptions["tenor"].max() if self.found.swaptions else 0
        if longest >= 10:
            return ""
        tested = f"Swaptions are tested on swaps of up to {longest}Y alone" if longest else "No swaption is tested"
        return f"{tested}: that needs yearly times, and each yearly bond up to the swap's end (--maturities 1Y:30Y)."

    @property
    def _unstated(self) -> str:
        table = self.found.indices
        names = dict.fromkeys(table["name"][(table["test"] == "vol") & np.isnan(table["expected"])].tolist())
        return "".join(
            f"; give --{name}-vol and --{name}-correlation to test more than that it has a vol" for name in names
        )

    def overview(self) -> Table:
        found = self.found
        random = found.martingales["stderr"] > 1e-7
        within = (
            f"{_share(float(np.mean(self._distances[random] <= BAND)))} lie in their 95% bands"
            if random.any()
            else "no noise"
        )
        rows = [
            ["deflator x cash", f"within {found.cash_error:.1g} of 1"],
            ["martingales", f"{_passes(found.martingales['passed'])}; {within}"],
        ]
        if swaptions := found.swaptions:
            gaps = {name: swaptions["set_bp"] - swaptions[f"{name}_bp"] for name in ("model", "market")}
            gaps = {name: gap[np.isfinite(gap)] for name, gap in gaps.items()}
            sizes = [f"{np.sqrt(np.mean(gap**2)):.2f} bp from the {name}" for name, gap in gaps.items() if gap.size]
            noise = f"noise {np.sqrt(np.mean(swaptions['stderr_bp'] ** 2)):.2f} bp"
            rows.append(["swaptions", f"{_passes(swaptions['passed'])}; RMS {', '.join([*sizes, noise])}"])
        if indices := found.indices:
            judged = np.isfinite(indices["expected"]) | (indices["test"] == "vol")
            rows.append(["indices", _passes(indices["passed"][judged]) + self._unstated])
        rate = f"{tenor_label(self.short_rates['maturity'][0])} rate"
        rows += [[f"{rate} under 0", self._peak("negative")], [f"{rate} over {HIGH_RATE:.0%}", self._peak("high")]]
        caption = f"A test fails past {found.threshold:.1f} standard errors, as there are so many."
        return Table("Validation", ["test", "result"], rows, caption)

    def martingales(self) -> Table:
        table = self.found.martingales
        table = rows_where(table, _few_times(table["time"]))
        cells = np.array([f"{x:.4f} ± {BAND * y:.4f}" for x, y in zip(table["ratio"], table["stderr"], strict=True)])
        columns = [cells[table["asset"] == name].tolist() for name in self.assets]
        rows = list(zip(map(tenor_label, np.unique(table["time"])), *columns, strict=True))
        return Table("", ["time", *self.assets], rows, "With 95% bands.")

    def swaptions(self) -> Table:
        names = ("set_bp", "stderr_bp", "model_bp", "allowance_bp", "market_bp")
        rows = [
            [_swaption_name(row), *(figure(row[name]) for name in names), "yes" if row["passed"] else "NO"]
            for row in as_rows(**self.found.swaptions)
        ]
        caption = "Normal vols in bp. The allowance is for the error of the model's fast price."
        return Table("", ["swaption", "set", "s.e.", "model", "allowance", "market", "passed"], rows, caption)

    def indices(self) -> Table:
        rows = [
            [
                f"{row['name']}: {row['test']}",
                tenor_label(row["time"]),
                *(f"{row[name]:.2%}" if np.isfinite(row[name]) else "" for name in ("value", "stderr", "expected")),
                "NO" if not row["passed"] else "yes" if np.isfinite(row["expected"]) else "",
            ]
            for row in as_rows(**self.found.indices)
        ]
        return Table("", ["", "to", "set", "s.e.", "asked", "passed"], rows)

    def rates(self) -> Table:
        names = (*QUANTILES, "negative", "high")
        rows = [
            [f"{tenor_label(row['maturity'])} at {tenor_label(row['time'])}", *(f"{row[name]:.2%}" for name in names)]
            for row in as_rows(**rows_where(self.found.rates, _few_times(self.found.rates["time"])))
        ]
        return Table("", ["spot rate", *QUANTILES, "under 0", f"over {HIGH_RATE:.0%}"], rows)

    def _rows(self) -> Iterator[list[Any]]:
        found = self.found
        yield ["cash", "largest gap of deflator x cash from 1", "", found.cash_error, "", 0, ""]
        for row in as_rows(**found.martingales):
            yield ["martingale", row["asset"], row["time"], row["ratio"], row["stderr"], 1, int(row["passed"])]
        for row in as_rows(**found.swaptions):
            shared = [_swaption_name(row), row["expiry"], row["set_bp"], row["stderr_bp"]]
            yield ["swaption against model", *shared, row["model_bp"], int(row["passed"])]
            if np.isfinite(row["market_bp"]):
                yield ["swaption against market", *shared, row["market_bp"], ""]
        for row in as_rows(**found.indices):
            expected = row["expected"] if np.isfinite(row["expected"]) else ""
            yield [
                f"index {row['test']}",
                row["name"],
                row["time"],
                row["value"],
                row["stderr"],
                expected,
                int(row["passed"]),
            ]
        titles = {name: f"quantile {name}" for name in QUANTILES} | {"negative": "share negative", "high": "share high"}
        for row in as_rows(**found.rates):
            name = f"spot_{tenor_label(row['maturity'])}"
            yield from ([title, name, row["time"], row[key], "", "", ""] for key, title in titles.items())

    def csv(self) -> str:
        return csv_text(_HEADER, self._rows())

    def record(self) -> dict[str, Any]:
        tables = {
            name: as_rows(**getattr(self.found, name)) for name in ("martingales", "swaptions", "indices", "rates")
        }
        return {"passed": self.found.passed} | vars(self.found) | tables


def _swaption_name(row: dict[str, Any]) -> str:
    return f"{row['expiry']:g}Y into {row['tenor']}Y at {row['offset_bp']:+.0f} bp"

"""The exposures of some netting sets, as tables, CSV and JSON."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from levylibor_jax.report.amounts import Rounding, rounding_for
from levylibor_jax.report.records import as_rows
from levylibor_jax.report.tables import Table, csv_text
from levylibor_jax.risk.exposures import Exposure
from levylibor_jax.risk.ladder import Ladder

_PROFILES = ("epe", "ene", "pfe")
_ADJUSTMENTS = ("cva", "dva")
_LADDERS = {"cva_delta": "CVA delta", "cva_instrument_delta": "CVA delta by instrument", "cva_vega": "CVA vega"}
_ROWS_ON_A_TERMINAL = 12

Columns = dict[str, np.ndarray]


def _ladders(found: Exposure) -> dict[str, Ladder]:
    return {name: getattr(found, name) for name in _LADDERS if getattr(found, name) is not None}


def _errors(ladder: Ladder) -> np.ndarray:
    return np.full(ladder.values.shape, np.nan) if ladder.stderr is None else ladder.stderr


def _adjustments(found: Exposure) -> dict[str, float]:
    names = [name + end for name in _ADJUSTMENTS if getattr(found, name) is not None for end in ("", "_stderr")]
    return {name: getattr(found, name) for name in names}


def _with_error(rounding: Rounding, value: float, stderr: float) -> str:
    return f"{rounding(value)} ± {rounding(stderr)}" if np.isfinite(stderr) else rounding(value)


@dataclasses.dataclass(frozen=True)
class ExposureReport:
    sets: dict[str, Exposure]
    level: float
    paths: int

    @functools.cached_property
    def profiles(self) -> dict[str, Columns]:
        def of_set(own: Exposure) -> Columns:
            columns = {name: getattr(own, name) for name in ("epe", "epe_stderr", "ene", "ene_stderr")}
            return {"time": own.times, **columns, "pfe": own.pfe(self.level), "pfe_stderr": own.pfe_stderr(self.level)}

        return {name: of_set(own) for name, own in self.sets.items()}

    @property
    def titles(self) -> dict[str, str]:
        return {"epe": "EPE", "ene": "ENE", "pfe": f"PFE {100 * self.level:g}%"}

    @property
    def limits(self) -> str:
        return (
            f"{self.paths:,} paths; ± is one standard error. EPE and ENE are discounted to today, and PFE is not. "
            "These are the model's values, not marks. Collateral and wrong-way risk are left out."
        )

    def summary(self) -> Table:
        adjustments = [name for name in _ADJUSTMENTS if any(name in _adjustments(own) for own in self.sets.values())]
        rows = []
        for name, own in self.profiles.items():
            pairs = [(own[x][np.argmax(own[x])], own[f"{x}_stderr"][np.argmax(own[x])]) for x in _PROFILES]
            pairs += [(getattr(self.sets[name], x), getattr(self.sets[name], f"{x}_stderr")) for x in adjustments]
            rows.append([name, *(_with_error(rounding_for(np.array(pair)), *pair) for pair in pairs)])
        header = ["netting set", *(f"peak {title}" for title in self.titles.values()), *map(str.upper, adjustments)]
        return Table("Exposure", header, rows)

    def profile(self, name: str, most_rows: int | None = None) -> Table:
        own = self.profiles[name]
        rounding = rounding_for(*(own[x] for x in _PROFILES))
        every = -(-own["time"].size // (most_rows or own["time"].size))
        rows = [
            [f"{time:.2f}", *(_with_error(rounding, own[x][row], own[f"{x}_stderr"][row]) for x in _PROFILES)]
            for row, time in list(enumerate(own["time"]))[::every]
        ]
        caption = f"One time in {every}; --csv has all." if every > 1 else ""
        return Table(f"Profile of {name}", ["years", *self.titles.values()], rows, caption)

    def greeks(self, name: str) -> list[Table]:
        tables = []
        for key, ladder in _ladders(self.sets[name]).items():
            rounding = rounding_for(ladder.values)
            entries = zip(ladder.labels[0], ladder.values, _errors(ladder), rounding.shows(ladder.values), strict=True)
            rows = [[label, _with_error(rounding, value, error)] for label, value, error, shows in entries if shows]
            rows.append(["total", rounding(ladder.total)])
            tables.append(Table(f"{_LADDERS[key]} of {name}", ["", "change"], rows, f"Change {ladder.unit}."))
        return tables

    def tables(self) -> Iterator[Table]:
        for name in self.sets:
            yield self.profile(name, _ROWS_ON_A_TERMINAL)
            yield from self.greeks(name)
        yield self.summary()

    def _rows(self, name: str) -> Iterator[list[Any]]:
        own = self.profiles[name]
        for figure in _PROFILES:
            columns = (own[key].tolist() for key in ("time", figure, f"{figure}_stderr"))
            yield from ([name, figure, time, "", value, error] for time, value, error in zip(*columns, strict=True))
        figures = _adjustments(self.sets[name])
        yield from ([name, x, "", "", figures[x], figures[f"{x}_stderr"]] for x in _ADJUSTMENTS if x in figures)
        for figure, ladder in _ladders(self.sets[name]).items():
            pairs = zip(ladder.items(), _errors(ladder).tolist(), strict=True)
            yield from ([name, figure, "", label, value, error] for (label, value), error in pairs)

    def csv(self) -> str:
        header = ["netting_set", "figure", "time", "bucket", "value", "stderr"]
        return csv_text(header, (row for name in self.sets for row in self._rows(name)))

    def record(self) -> dict[str, Any]:
        def of_set(name: str, own: Exposure) -> dict[str, Any]:
            ladders = {
                key: {"unit": x.unit, "buckets": as_rows(label=x.labels[0], value=x.values, stderr=_errors(x))}
                for key, x in _ladders(own).items()
            }
            return {"name": name, **_adjustments(own), "profile": as_rows(**self.profiles[name]), **ladders}

        sets = [of_set(*pair) for pair in self.sets.items()]
        return {"paths": self.paths, "level": self.level, "limits": self.limits, "netting_sets": sets}

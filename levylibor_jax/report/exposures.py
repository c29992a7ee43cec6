"""The exposures of some netting sets, as tables, CSV and JSON."""

import dataclasses
import datetime
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.report.amounts import rounding_for
from levylibor_jax.report.records import as_rows
from levylibor_jax.report.tables import Table, csv_text
from levylibor_jax.risk.collateral import Collateral
from levylibor_jax.risk.credit import Credit
from levylibor_jax.risk.exposure_results import Change, Exposure
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.parties import Parties

_PROFILES = ("epe", "ene", "pfe")
_FIGURES = {
    "effective_epe": "effective EPE",
    "cva": "CVA",
    "dva": "DVA",
    "funding_cost": "funding cost",
    "funding_benefit": "funding benefit",
}
_LADDERS = {"cva_delta": "CVA delta", "cva_instrument_delta": "CVA delta by instrument", "cva_vega": "CVA vega"}
_ROWS_ON_A_TERMINAL = 12
_PATHS_FORGOTTEN: dict[str, Any] = {
    "_distributions": [],
    "_allocate": None,
    "uncollateralised": None,
    "with_added": None,
}

Columns = dict[str, np.ndarray]


def _ladders(found: Exposure) -> dict[str, Ladder]:
    return {name: getattr(found, name) for name in _LADDERS if getattr(found, name) is not None}


def _errors(ladder: Ladder) -> np.ndarray:
    return np.full(ladder.values.shape, np.nan) if ladder.stderr is None else ladder.stderr


def _rounded_alone(value: float, stderr: float) -> str:
    return rounding_for(np.array([value, stderr])).with_error(value, stderr)


def _figures_in(columns: Columns) -> list[str]:
    return [name for name in columns if f"{name}_stderr" in columns]


def _profile(found: Exposure, level: float) -> Columns:
    columns = {name: getattr(found, name) for name in ("epe", "epe_stderr", "ene", "ene_stderr")}
    return columns | {"pfe": found.pfe(level), "pfe_stderr": found.pfe_stderr(level)}


def _spreads(credit: Credit | None) -> list[str]:
    if credit is None:
        return ["", ""]
    spreads = [f"{1e4 * spread:.6g} bp" for spread in np.ravel(credit.spread)]
    by_time = spreads if credit.times is None else map("{}: {}".format, credit.times, spreads)
    return [", ".join(by_time), f"{100 * credit.recovery:.6g}%"]


def _agreement(collateral: Collateral | None) -> str:
    if collateral is None:
        return "none"

    def each_side(name: str) -> str:
        theirs, ours = (
            f"{getattr(collateral, whose + name):,.12g}".replace("inf", "unlimited") for whose in ("", "own_")
        )
        return f"{name.replace('_', ' ')} {theirs}" + f" (ours {ours})" * (ours != theirs)

    period = collateral.margin_period
    terms = [each_side("threshold"), each_side("minimum_transfer")]
    terms += [f"independent amount {collateral.independent_amount:,.12g}"] * bool(collateral.independent_amount)
    return "; ".join([*terms, f"margin period {period if isinstance(period, str) else f'{period:.4g} years'}"])


class ValuedSet(NamedTuple):
    """One netting set's results."""

    exposure: Exposure
    parties: Parties
    profile: Columns
    trades: list[str]  # that have their shares
    shares: Columns

    @classmethod
    def of(cls, found: Exposure, parties: Parties, level: float, trades: dict[int, str]) -> "ValuedSet":
        """`trades` are those whose shares are wanted, by their places in the book."""
        profile = {"time": found.times, **_profile(found, level)}
        profile |= {name: getattr(found, name) for name in ("effective_ee", "effective_ee_stderr")}
        for view in ("uncollateralised", "with_added"):
            if (other := getattr(found, view)) is not None:
                profile |= {f"{view}_{name}": column for name, column in _profile(other, level).items()}
        shares = {
            name + end: getattr(found, f"{name}_by_trade{end}")[list(trades)]
            for name in ("cva", "dva")
            for end in ("", "_stderr")
            if trades and getattr(found, name) is not None
        }
        # The result itself would keep every path of every set alive.
        return cls(dataclasses.replace(found, **_PATHS_FORGOTTEN), parties, profile, list(trades.values()), shares)

    @property
    def figures(self) -> dict[str, tuple[float, float]]:
        found = {name: (getattr(self.exposure, name), getattr(self.exposure, f"{name}_stderr")) for name in _FIGURES}
        return {name: pair for name, pair in found.items() if pair[0] is not None}

    @property
    def changes(self) -> dict[str, Change]:
        return self.exposure.changes or {}

    def peak(self, figure: str) -> int:
        return int(np.argmax(self.profile[figure]))


@dataclasses.dataclass(frozen=True)
class ExposureReport:
    sets: dict[str, ValuedSet]
    level: float
    paths: int
    valuation_date: datetime.date | None

    @property
    def titles(self) -> dict[str, str]:
        return {"epe": "EPE", "ene": "ENE", "pfe": f"PFE {100 * self.level:g}%"}

    @property
    def limits(self) -> str:
        has_collateral = any(netting_set.parties.collateral for netting_set in self.sets.values())
        return (
            f"{self.paths:,} paths; ± is one standard error. EPE and ENE are discounted to today, and PFE is not. "
            "These are the model's values, not marks. "
            + "In the margin period both parties pay the trades' flows, and no collateral moves. " * has_collateral
            + "Initial margin models and wrong-way risk are left out."
        )

    def _when(self, time: float) -> str:
        if self.valuation_date is None:
            return f"{time:.2f} years"
        return str(self.valuation_date + datetime.timedelta(round(365 * time)))

    def terms(self) -> Table:
        rows = [
            [name, *_spreads(netting_set.parties.credit), _agreement(netting_set.parties.collateral)]
            for name, netting_set in self.sets.items()
        ]
        parties = next(iter(self.sets.values())).parties
        ours = ["Our spread is {}, and our recovery {}.".format(*_spreads(parties.own_credit))] * bool(
            parties.own_credit
        )
        if parties.funding_spread is not None:
            ours.append(f"Our funding spread is {1e4 * parties.funding_spread:.6g} bp.")
        return Table("Terms", ["netting set", "spread", "recovery", "collateral"], rows, " ".join(ours))

    def peaks(self) -> Table:
        rows = []
        for name, netting_set in self.sets.items():
            for figure, title in self.titles.items():
                row = netting_set.peak(figure)
                amount = _rounded_alone(netting_set.profile[figure][row], netting_set.profile[f"{figure}_stderr"][row])
                rows.append([name, title, amount, self._when(netting_set.profile["time"][row])])
        return Table("Peaks", ["netting set", "", "peak", "at"], rows)

    def summary(self) -> Table:
        figures = list(next(iter(self.sets.values())).figures)
        rows = []
        for name, netting_set in self.sets.items():
            rows.append([name, *(_rounded_alone(*netting_set.figures[x]) for x in figures)])
            if netting_set.changes:
                rows.append(
                    [
                        "  the new trades add",
                        *(_rounded_alone(*netting_set.changes[x]) if x in netting_set.changes else "" for x in figures),
                    ]
                )
        return Table("Exposure", ["netting set", *map(_FIGURES.__getitem__, figures)], rows)

    def profile(self, name: str, most_rows: int | None = None) -> Table:
        netting_set = self.sets[name]
        columns = netting_set.profile
        titles = (
            self.titles | {"uncollateralised_epe": "EPE, no collateral"}
            if netting_set.parties.collateral
            else self.titles
        )
        rounding = rounding_for(*(columns[x] for x in _PROFILES))
        count = columns["time"].size
        every = -(-count // (most_rows or count))
        rows = [
            [
                f"{columns['time'][row]:.2f}",
                *(rounding.with_error(columns[x][row], columns[f"{x}_stderr"][row]) for x in titles),
            ]
            for row in sorted({*range(0, count, every), *map(netting_set.peak, _PROFILES)})
        ]
        caption = f"One time in {every}, and the peaks; --csv has all." if every > 1 else ""
        return Table(f"Profile of {name}", ["years", *titles.values()], rows, caption)

    def details(self, name: str) -> list[Table]:
        """The shares by trade, and the Greeks."""
        netting_set = self.sets[name]
        tables = []
        if figures := _figures_in(netting_set.shares):
            rounding = rounding_for(*(netting_set.shares[x] for x in figures))
            rows = [
                [
                    trade,
                    *(
                        rounding.with_error(netting_set.shares[x][row], netting_set.shares[f"{x}_stderr"][row])
                        for x in figures
                    ),
                ]
                for row, trade in enumerate(netting_set.trades)
            ]
            rows.append(["total", *(rounding.with_error(*netting_set.figures[x]) for x in figures)])
            tables.append(Table(f"Shares in {name}", ["trade", *map(str.upper, figures)], rows))
        for key, ladder in _ladders(netting_set.exposure).items():
            rounding = rounding_for(ladder.values)
            entries = zip(ladder.labels[0], ladder.values, _errors(ladder), rounding.shows(ladder.values), strict=True)
            rows = [[label, rounding.with_error(value, error)] for label, value, error, shows in entries if shows]
            rows.append(["total", rounding(ladder.total)])
            tables.append(Table(f"{_LADDERS[key]} of {name}", ["", "change"], rows, f"Change {ladder.unit}."))
        return tables

    def tables(self) -> Iterator[Table]:
        for name in self.sets:
            yield self.profile(name, _ROWS_ON_A_TERMINAL)
            yield from self.details(name)
        if any(netting_set.parties.collateral or netting_set.parties.adjustments for netting_set in self.sets.values()):
            yield self.terms()
        yield from (self.peaks(), self.summary())

    def _rows(self, name: str) -> Iterator[list[Any]]:
        netting_set = self.sets[name]
        for figure in _figures_in(netting_set.profile):
            columns = (netting_set.profile[key].tolist() for key in ("time", figure, f"{figure}_stderr"))
            yield from ([name, figure, time, "", value, error] for time, value, error in zip(*columns, strict=True))
        yield from ([name, figure, "", "", *pair] for figure, pair in netting_set.figures.items())
        yield from ([name, f"{figure}_change", "", "", *pair] for figure, pair in netting_set.changes.items())
        for figure in _figures_in(netting_set.shares):
            shares = zip(
                netting_set.trades,
                netting_set.shares[figure].tolist(),
                netting_set.shares[f"{figure}_stderr"].tolist(),
                strict=True,
            )
            yield from ([name, f"{figure}_by_trade", "", *share] for share in shares)
        for figure, ladder in _ladders(netting_set.exposure).items():
            pairs = zip(ladder.items(), _errors(ladder).tolist(), strict=True)
            yield from ([name, figure, "", label, value, error] for (label, value), error in pairs)

    def csv(self) -> str:
        header = ["netting_set", "figure", "time", "bucket", "value", "stderr"]
        return csv_text(header, (row for name in self.sets for row in self._rows(name)))

    def record(self) -> dict[str, Any]:
        def of_set(name: str, netting_set: ValuedSet) -> dict[str, Any]:
            pairs = netting_set.figures | {f"{figure}_change": pair for figure, pair in netting_set.changes.items()}
            record: dict[str, Any] = {"name": name, "collateral": _agreement(netting_set.parties.collateral)}
            for figure, (value, stderr) in pairs.items():
                record |= {figure: value, f"{figure}_stderr": stderr}
            record["profile"] = as_rows(**netting_set.profile)
            if netting_set.shares:
                record["trades"] = as_rows(name=netting_set.trades, **netting_set.shares)
            return record | {
                key: {"unit": x.unit, "buckets": as_rows(label=x.labels[0], value=x.values, stderr=_errors(x))}
                for key, x in _ladders(netting_set.exposure).items()
            }

        sets = [of_set(*pair) for pair in self.sets.items()]
        return {"paths": self.paths, "level": self.level, "limits": self.limits, "netting_sets": sets}

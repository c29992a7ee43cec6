"""Results as plain tables, which the terminal, the HTML page and CSV files all show."""

import csv
import dataclasses
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levylibor_jax.calibration.result import Calibration, rms
from levylibor_jax.market.quotes import Quotes, instrument_label
from levylibor_jax.risk.ladder import Ladder

if TYPE_CHECKING:  # it would import the whole simulation
    from levylibor_jax.calibration.validation import Validation

_IN_BP = ("diffusion", "jump", "steady_jump", "slope", "bend")
# What a spreadsheet would turn into a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"\s*[=+\-@\t\r\uff1d\uff0b\uff0d\uff20].*|[\d\s.,:/%$(e)+-]*\d[\d\s.,:/%$(e)+-]*|true|false", re.I | re.S
)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


@dataclasses.dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


def figure(value: float, style: str = ".2f") -> str:
    return format(value + 0.0, style) if np.isfinite(value) else "n/a"


def by_instrument(quotes: Quotes, chosen: np.ndarray) -> dict[str, np.ndarray]:
    """The chosen rows of each cap, caplet or swaption, in order of kind and date."""
    groups = defaultdict(list)
    for row in np.lexsort((quotes.end, np.nan_to_num(quotes.expiry), quotes.kind)):
        if chosen[row]:
            groups[instrument_label(quotes, row)].append(row)
    return {name: np.array(rows) for name, rows in groups.items()}


def parameter_tables(fit: Calibration) -> list[Table]:
    """One table for each set of labels, with a row for each parameter that shares them."""
    groups: dict[tuple[str, ...], list] = defaultdict(list)
    for name, labels in fit._problem.space.layout:
        scale = 1e4 if name in _IN_BP else 1
        cells = []
        pairs = zip(np.atleast_1d(fit.parameters[name]), np.atleast_1d(fit.standard_errors[name]), strict=True)
        for label, (value, error) in zip(labels, pairs, strict=True):
            full = f"{name} {label}".strip()
            mark = "!" * (full in fit.at_bound) + "?" * (full in fit.unidentified)
            spread = f" ±{scale * error:.2g}" if labels == ("",) and np.isfinite(error) else ""
            cells.append(f"{scale * value:.{5 if labels == ('',) else 3}g}{spread}{mark}")
        header = next((known for known in groups if known[: len(labels)] == labels), labels)
        if labels[-1] == "steady" and labels[:-1] in groups:
            groups[labels] = [[*row, ""] for row in groups.pop(labels[:-1])]
        groups[header].append([name + " (bp)" * (scale > 1), *cells, *[""] * (len(header) - len(labels))])
    tables = [
        Table("", ["parameter", *(label or "value" for label in labels)], rows) for labels, rows in groups.items()
    ]
    tables[0] = dataclasses.replace(tables[0], title="Parameters")
    tables[-1] = dataclasses.replace(tables[-1], caption="! at a bound; ? little identified by the quotes")
    return tables


def _grouped(quotes: Quotes, chosen: np.ndarray) -> dict[str, np.ndarray]:
    """By instrument, but with the swaptions of one expiry together if there are many."""
    groups = by_instrument(quotes, chosen)
    if sum(name.startswith("swaption") for name in groups) <= 12:
        return groups
    merged = defaultdict(list)
    for name, rows in groups.items():
        merged[name.split("x")[0]].append(rows)
    return {name: np.concatenate(parts) for name, parts in merged.items()}


def error_table(fit: Calibration) -> Table:
    groups = _grouped(fit.quotes, fit.used)
    groups |= {
        f"all {kind}s": np.flatnonzero(fit.used & (fit.quotes.kind == kind))
        for kind in np.unique(fit.quotes.kind[fit.used])
    }
    errors = {name: fit.errors_bp[rows] for name, rows in groups.items()}
    rows = [[name, str(e.size), figure(rms(e)), figure(e[np.argmax(np.abs(e))], "+.2f")] for name, e in errors.items()]
    return Table("Errors (bp of normal vol)", ["instrument", "quotes", "RMSE", "worst"], rows)


def left_out_table(fit: Calibration, examples: int) -> Table:
    groups = defaultdict(list)
    for label, reason in fit.left_out:
        groups[reason].append(label)
    rows = [
        [reason, str(len(names)), ", ".join(names[:examples]) + ", ..." * (len(names) > examples)]
        for reason, names in groups.items()
    ]
    return Table("Left out", ["the quote", "count", "quotes"], rows)


def fit_summary(fit: Calibration) -> str:
    return (
        f"{fit.status.capitalize()} after {fit.steps} steps: RMSE {fit.rmse_bp:.2f} bp on {fit.used.sum()} of "
        f"{len(fit.quotes)} quotes. Chance of a rate crossing -shift: {fit.crossing:.2%}."
    )


def validation_table(check: "Validation", most_rows: int = 80) -> Table:
    """Every instrument and strike, or past `most_rows` the worst strike of each instrument."""
    rows = np.arange(len(check.instruments))
    caption = ""
    if rows.size > most_rows:
        size = np.nan_to_num(np.abs(check.errors_bp["Fourier"]), nan=np.inf)
        groups = _grouped(check.instruments, np.ones(rows.size, bool))
        rows = np.array([group[np.argmax(size[group])] for group in groups.values()])
        caption = "Fourier's worst strike in each. "
    body = [
        [label, figure(check.simulated_bp[row]), figure(check.stderr_bp[row]) + "?" * int(not check.reliable[row])]
        + [figure(errors[row], "+.2f") for errors in check.errors_bp.values()]
        for row, label in zip(rows, check.instruments[rows].labels, strict=True)
    ]
    for kind in np.unique(check.instruments.kind):
        chosen = [errors[check.instruments.kind == kind] for errors in check.errors_bp.values()]
        body.append([f"RMS, all {kind}s", "", "", *(figure(rms(errors)) for errors in chosen)])
        body.append([f"worst, all {kind}s", "", "", *(figure(np.max(np.abs(errors))) for errors in chosen)])
    caption += f"{check.paths:,} paths. n/a: the price implies no vol. ?: the standard error is in doubt."
    return Table(
        "Less simulation (bp of normal vol)", ["instrument", "simulated", "s.e.", *check.errors_bp], body, caption
    )


def price_table(title: str, columns: dict[str, Any]) -> Table:
    styles = {
        "strike": ".4%",
        "forward": ".4%",
        "price": ".8f",
        "stderr": ".2g",
        "normal_vol_bp": ".2f",
        "error_bp": ".2f",
        "crossing": ".2%",
        "convexity": ".4%",
        "far_convexity": ".4%",
    }
    shown = {name: column for name, column in columns.items() if name not in ("expiry", "end") or any(column)}
    cells = [
        [
            ("yes" if x else "NO")
            if name == "reliable"
            else x
            if isinstance(x, str)
            else figure(x, styles.get(name, "g"))
            for x in column
        ]
        for name, column in shown.items()
    ]
    return Table(
        title, [name.replace("_bp", " (bp)").replace("_", " ") for name in shown], list(zip(*cells, strict=True))
    )


def record_table(title: str, records: list[dict[str, Any]], styles: dict[str, str], note: str) -> Table:
    """A row for each record. What is None stays empty."""

    def cell(name: str, value: Any) -> str:
        return "" if value is None else value if isinstance(value, str) else figure(value, styles.get(name, "g"))

    rows = [[cell(name, value) for name, value in record.items()] for record in records]
    return Table(title, [name.replace("_bp", " (bp)") for name in records[0]], rows, note)


def ladder_table(title: str, ladders: dict[str, Ladder]) -> Table:
    """Ladders that share their labels, side by side."""
    labels = [label for label, _ in next(iter(ladders.values())).items()]
    columns = [np.ravel(ladder.values) for ladder in ladders.values()]
    rows = [
        [label, *(figure(column[i], ",.6g") for column in columns)]
        for i, label in enumerate(labels)
        if any(c[i] for c in columns)
    ]
    notes = dict.fromkeys(f"{ladder.unit}; held fixed: {ladder.held_fixed}." for ladder in ladders.values())
    return Table(title, ["", *ladders], rows, "\n".join(notes))


class Figures(str):
    """Text of our own, such as 3.25% or a date, that is meant to be read as what it says."""


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would not keep as text gets a leading apostrophe, and a terminal gets no codes."""
    output = io.StringIO()
    writer = csv.writer(output)
    writer.writerow(header)
    writer.writerows(
        [_as_text(cell) if isinstance(cell, str) and not isinstance(cell, Figures) else cell for cell in row]
        for row in rows
    )
    return output.getvalue()


def _as_text(cell: str) -> str:
    return "'" * bool(_NOT_TEXT.fullmatch(cell)) + _CONTROL.sub("\ufffd", cell)

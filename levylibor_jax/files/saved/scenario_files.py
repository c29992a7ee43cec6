"""Writing a scenario set, a batch of trials at a time. docs/scenarios.md describes the columns."""

import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Float

from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.risk.scenario_sets import ScenarioSet, spot_rates_of
from levylibor_jax.runtime.progress import Progress
from levylibor_jax.support.atomic import drafting
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_SCENARIO_NUMBERS, check_size

FIRST_COLUMNS = ("trial", "time", "deflator", "cash")
# The deflator and the cash account keep more digits, so that their product is 1.
_FIRST_STYLES = ("%d", "%.12g", "%.15g", "%.15g")
_STYLE = "%.10g"
_ROWS_AT_ONCE = 4096

Rows = Float[np.ndarray, "row column"]


def is_parquet(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"A scenario set is kept as .csv or .parquet, and {path.name} is neither; rename it.")
    return path.suffix.lower() == ".parquet"


def arrow(module: str = "") -> Any:
    try:
        return importlib.import_module(f"pyarrow{module}")
    except ImportError:
        raise InputError("Parquet needs an extra: pip install 'levylibor-jax[parquet]'. Or use .csv.") from None


def _rows(found: ScenarioSet, spot_rates: bool, progress: Progress) -> Iterator[Rows]:
    done = 0
    for cash, bonds, indices, _ in found._batches(progress):
        trial, time = np.meshgrid(done + 1.0 + np.arange(len(cash)), found.times, indexing="ij")
        curve = spot_rates_of(bonds, found.maturities) if spot_rates else bonds
        table = np.concatenate([np.stack([trial, time, 1 / cash, cash], -1), curve, indices], -1)
        yield table.reshape(-1, table.shape[-1])
        done += len(cash)


def _write_csv(file: BinaryIO, header: list[str], batches: Iterator[Rows]) -> None:
    line = ",".join([*_FIRST_STYLES, *[_STYLE] * (len(header) - len(FIRST_COLUMNS))]).encode() + b"\n"
    file.write(",".join(header).encode() + b"\n")
    for batch in batches:
        for first in range(0, len(batch), _ROWS_AT_ONCE):
            rows = batch[first : first + _ROWS_AT_ONCE]
            file.write(line * len(rows) % tuple(rows.ravel().tolist()))


def _write_parquet(file: BinaryIO, header: list[str], batches: Iterator[Rows]) -> None:
    schema = arrow().schema([(name, "int64" if name == "trial" else "float64") for name in header])
    with arrow(".parquet").ParquetWriter(file, schema, use_dictionary=False) as writer:
        for batch in batches:
            writer.write_table(arrow().table([batch[:, 0].astype(int), *batch.T[1:]], schema=schema))


def write_scenarios(
    scenarios: ScenarioSet, path: str | os.PathLike, *, spot_rates: bool = False, progress: Progress = None
) -> None:
    """Write a row for each trial and time to a .csv or .parquet file, atomically, and without holding the set.

    Args:
        spot_rates: give each maturity's rate, compounded yearly, in the place of its bond's price.
    """
    if not isinstance(scenarios, ScenarioSet):
        raise InputError(f"scenarios is a {type(scenarios).__name__}; give the result of scenarios.")
    write = _write_parquet if is_parquet(Path(path)) else _write_csv
    curve = [f"{'spot' if spot_rates else 'zcb'}_{tenor_label(length)}" for length in scenarios.maturities]
    header = [*FIRST_COLUMNS, *curve, *scenarios._index_names]
    count = scenarios.trials * scenarios.times.size * len(header)
    check_size("numbers in one file", count, MAX_SCENARIO_NUMBERS, "write fewer trials, times or maturities")
    with drafting(Path(path)) as file:
        write(file, header, _rows(scenarios, spot_rates, progress))

"""Reading a scenario set back, a batch of whole trials at a time, to validate it."""

import csv
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from levylibor_jax.calibration.result import Calibration
from levylibor_jax.dates.labels import label_parts, to_years
from levylibor_jax.files.saved.scenario_files import FIRST_COLUMNS, Rows, arrow, is_parquet
from levylibor_jax.marks.quoted_model import model_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.risk.scenario_checks import ScenarioValidation, SetAxes, TrialBatch, validation_of
from levylibor_jax.risk.total_returns import INDEX_NAMES, IndexSettings, TotalReturn
from levylibor_jax.runtime.checks import require_float64
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_TRIAL_NUMBERS, check_size
from levylibor_jax.support.promotion import usual_promotion

_NUMBERS_AT_ONCE = 2**19
_CURVE_COLUMN = re.compile(r"(zcb|spot)_(.+)")


def _csv_rows(path: Path) -> Iterator[tuple[list[str], Rows]]:
    with path.open(encoding="utf-8-sig") as file:
        header = [name.strip() for name in next(csv.reader(file), [])]
        _check_header(path, header)
        filled = (line for line in file if line.strip())
        while lines := list(itertools.islice(filled, _NUMBERS_AT_ONCE // len(header) + 1)):
            yield header, np.loadtxt(lines, delimiter=",", quotechar='"', comments=None, ndmin=2)


def _parquet_rows(path: Path) -> Iterator[tuple[list[str], Rows]]:
    with arrow(".parquet").ParquetFile(path, pre_buffer=False) as file:
        header = file.schema_arrow.names
        _check_header(path, header)
        for group in range(file.num_row_groups):
            for batch in file.iter_batches(_NUMBERS_AT_ONCE // len(header) + 1, [group]):
                yield header, np.column_stack([np.asarray(column, float) for column in batch.columns])


def _check_header(path: Path, header: list[str]) -> None:
    if tuple(header[: len(FIRST_COLUMNS)]) != FIRST_COLUMNS:
        raise InputError(f"{path} is not a scenario set: its header must start with {','.join(FIRST_COLUMNS)}.")
    for name in header[len(FIRST_COLUMNS) :]:
        match = _CURVE_COLUMN.fullmatch(name)
        if name not in INDEX_NAMES and not (match and label_parts(match[2]) and to_years(name, match[2]) > 0):
            raise InputError(f"{path} has the column {name!r:.40}; use zcb_5Y, spot_5Y, equity or property.")
    if not any(map(_CURVE_COLUMN.fullmatch, header)):
        raise InputError(f"{path} has no bond and no spot rate; add a column such as zcb_1Y.")


def _checked_rows(path: Path) -> Iterator[tuple[list[str], Rows]]:
    done = 0
    try:
        for header, rows in (_parquet_rows if is_parquet(path) else _csv_rows)(path):
            if rows.shape[1] != len(header) or not np.isfinite(rows).all():
                raise ValueError("each row needs a finite number in each column")
            yield header, rows
            done += len(rows)
    except InputError:
        raise
    except (OSError, ValueError, csv.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path} past its first {done:,} rows: {cause!s:.200}.") from None
    if not done:
        raise InputError(f"{path} has no rows; write the set again.")


def _whole_trials(path: Path) -> Iterator[tuple[list[str], Rows]]:
    left: list[Rows] = []
    for header, rows in _checked_rows(path):
        rows = np.concatenate([*left, rows])
        last_trial = np.argmax(rows[:, 0] == rows[-1, 0])
        check_size(f"rows of one trial in {path}", len(rows) - int(last_trial), MAX_TRIAL_NUMBERS, "sort it by trial")
        left = [rows[last_trial:]]
        if last_trial:
            yield header, rows[:last_trial]
    yield header, left[0]


def _batch(path: Path, header: list[str], layout: SetAxes, rows: Rows) -> TrialBatch:
    size = layout.times.size
    first_rows = np.arange(len(rows)) // size * size
    astray = (rows[:, 1] != np.resize(layout.times, len(rows))) | (rows[:, 0] != rows[first_rows, 0])
    if astray.any() or len(rows) % size:
        trial = rows[first_rows[np.argmax(astray) if astray.any() else -1], 0]
        raise InputError(
            f"{path}: trial {trial:g} lacks the times of the first; sort by trial and time, and fill it in."
        )
    table = rows.reshape(-1, size, len(header))
    places = [place for place, name in enumerate(header) if _CURVE_COLUMN.fullmatch(name)]
    is_rate = np.array([header[place].startswith("spot") for place in places])
    curve = table[..., places]
    for trial in table[np.any(curve + is_rate <= 0, (1, 2)), 0, 0]:
        raise InputError(f"{path}: trial {trial:g} has a bond that is worth nothing or less; correct it.")
    bonds = np.where(is_rate, (1 + curve * is_rate) ** -layout.maturities, curve)
    return TrialBatch(table[..., 2], table[..., 3], bonds, table[..., [header.index(x) for x in layout.index_names]])


@usual_promotion()
def validate_scenarios(
    model: LevyLiborModel | Calibration,
    path: str | os.PathLike,
    *,
    equity: TotalReturn | None = None,
    property: TotalReturn | None = None,
    index_correlation: float | None = None,
) -> ScenarioValidation:
    """Test a written scenario set against the model, from the file alone and with plain means.

    With a fit in the place of the model, swaptions are set beside the market's quotes too. The indices are tested
    against the settings that `scenarios` was given. Without those, each must only have a vol.
    """
    own = model_of(model)
    require_float64("validate_scenarios", own.forwards)
    settings = IndexSettings.of(equity, property, index_correlation)
    path = Path(path)
    trials = _whole_trials(path)
    header, first = next(trials)
    times = first[first[:, 0] == first[0, 0], 1]
    if times.size < 2 or times[0] < 0 or np.any(np.diff(times) <= 0):
        raise InputError(f"{path}: its first trial needs two or more times, which rise; sort by trial and time.")
    maturities = [to_years(name, match[2]) for name in header if (match := _CURVE_COLUMN.fullmatch(name))]
    layout = SetAxes(times, np.array(maturities), tuple(name for name in header if name in INDEX_NAMES))
    batches = (_batch(path, header, layout, rows) for _, rows in itertools.chain([(header, first)], trials))
    return validation_of(own, model if isinstance(model, Calibration) else None, layout, batches, settings)

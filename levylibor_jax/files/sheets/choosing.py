"""Choosing the sheet of a workbook, and giving the account of its reading."""

from collections.abc import Callable
from typing import TypeVar

from levylibor_jax.dates.indices import as_index
from levylibor_jax.files.settings import SheetSettings
from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.cells import CellError, Reader
from levylibor_jax.files.sheets.grids import Sheet
from levylibor_jax.files.sheets.sources import open_sheets
from levylibor_jax.files.sheets.tables import NoTable
from levylibor_jax.support.errors import InputError

Result = TypeVar("Result")


def read_sheets(
    settings: SheetSettings,
    read: Callable[[Reader], Result],
    *,
    what: str | None = None,
    sheets: list[Sheet] | None = None,
    belong_together: Callable[[list[Result]], bool] = lambda _: False,
) -> list[Result]:
    """Read the chosen sheet, or else the only visible one that holds `what`, or several that `belong_together`."""
    source, explain, what = settings.source, settings.explain, what or settings.table
    sheets = sheets or open_sheets(source, settings.sheet, settings.encoding)
    today, index = getattr(settings, "valuation_date", None), as_index(getattr(settings, "index", None))
    hidden = [each.name for each in sheets if each.hidden and settings.sheet is None]
    results, errors = [], []
    for candidate in (each for each in sheets if each.name not in hidden):
        reader = Reader(candidate, settings.decimal, settings.date_order, today, settings.columns, what, index)
        try:
            results.append((reader, read(reader)))
        except InputError as error:
            named = str(error).startswith(candidate.source)
            errors.append((candidate.name, error if named else InputError(f"{candidate.source}: {error}")))
    near_misses = [(name, error) for name, error in errors if not isinstance(error, NoTable)]
    flag = f"--{what}-sheet"
    # A sheet with a faulty cell is the kind that was asked for, so no other may stand in for it.
    for _, cause in near_misses:
        if isinstance(cause, CellError) and results:
            raise InputError(f"{cause} Or choose the sheet {listed(r.sheet.name for r, _ in results)} with {flag}.")
    if not results and (len(errors) == 1 or len(near_misses) == 1):
        raise InputError(str((near_misses or errors)[0][1]))
    if len(results) != 1 and not (results and belong_together([result for _, result in results])):
        names = [reader.sheet.name for reader, _ in results] or [each.name for each in sheets]
        state = f"several sheets hold {what}" if results else f"no visible sheet reads as {what} by itself"
        raise InputError(f"{source}: {state}; choose one of {', '.join(names)} with {flag}.")
    account = results[0][0].account
    account.ignored += [f"sheet {name} passed over (choose it with {flag})" for name, _ in near_misses]
    account.ignored += [f"hidden sheet {name}" for name in hidden]
    for reader, _ in results if explain is not None else ():
        explain(reader.account.text(what, reader.sheet.source))  # type: ignore[misc]
    return [result for _, result in results]

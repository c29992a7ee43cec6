"""Solvency II's shocks of the risk-free curve, as the formulas of EIOPA's workbook apply them.

With r the rate without the volatility adjustment, up adds max(1%, factor |r|). Down takes off factor r, and leaves a
negative rate as it is. The adjustment is then added again, and the result is rounded as the published rates are.
"""

import numpy as np

from levylibor_jax.files.sheets.cells import Reader, words
from levylibor_jax.files.sheets.grids import Sheet
from levylibor_jax.support.errors import InputError

_LEAST_RISE = 0.01
_DIGITS = 5
# Of the standard formula, in percent, as the workbooks of 2016 to 2026 have them. They are linear between.
_YEARS = (*range(1, 21), 90)
_STANDARD = {
    "up": (70, 70, 64, 59, 55, 52, 49, 47, 44, 42, 39, 37, 35, 34, 33, 31, 30, 29, 27, 26, 20),
    "down": (75, 65, 56, 50, 46, 42, 39, 36, 33, 31, 30, 29, 28, 28, 27, 28, 28, 28, 29, 29, 20),
}


def _factors_in(sheet: Sheet, shock: str, years: np.ndarray) -> np.ndarray:
    """Each row starts with its year."""
    headers = (
        column for cells in sheet.rows for column, cell in enumerate(cells) if words(cell).startswith(f"shock {shock}")
    )
    column = next(headers, None)
    by_year = {next((cell for cell in cells if cell != ""), None): cells[column] for cells in sheet.rows if column}
    factors = [by_year.get(year) for year in years.tolist()]
    for year, factor in zip(years, factors, strict=True):
        if not (isinstance(factor, float) and 0 <= factor <= 1):
            raise InputError(
                f"{sheet.source}: its sheet {sheet.name} has no factor {shock} for year {year:g}; "
                "use the workbook as published."
            )
    return np.array(factors)


def shock_of(reader: Reader, sheets: list[Sheet], shock: str, years: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The moves of the rates without the volatility adjustment, before rounding."""
    if sheet := next((sheet for sheet in sheets if words(sheet.name) == "shocks"), None):
        factors = _factors_in(sheet, shock, years)
        reader.account.found.append(f"shocked {shock} by the workbook's factors")
    else:
        factors = np.interp(years, _YEARS, _STANDARD[shock]) / 100
        reader.account.found.append(f"shocked {shock}")
        reader.assume("the factors of the standard formula of 2016, as there is no sheet of shocks")
    if shock == "up":
        return np.maximum(factors * np.abs(rates), _LEAST_RISE)
    return -factors * np.maximum(rates, 0.0)


def rounded_as_published(rates: np.ndarray) -> np.ndarray:
    """A half goes away from 0, as in a spreadsheet."""
    return np.round(rates + 1e-13 * np.sign(rates), _DIGITS)

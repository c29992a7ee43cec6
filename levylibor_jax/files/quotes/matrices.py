"""Raw quotes from a matrix or a cube."""

import itertools

from levylibor_jax.files.quotes.axes import expiries_come_first, headings_of_matrix, stated_order, usual_order
from levylibor_jax.files.quotes.raw import RawQuotes, about_strikes
from levylibor_jax.files.settings import AXES
from levylibor_jax.files.sheets.cells import Reader, words
from levylibor_jax.files.sheets.matrices import Matrix, account_for
from levylibor_jax.files.sheets.tables import title_lines
from levylibor_jax.files.sheets.times import ANY_TIMES, EXPIRIES, SWAP_TENORS, stated_time_unit, unit_of_times
from levylibor_jax.files.sheets.units import Located
from levylibor_jax.support.limits import MAX_QUOTES, check_size


def _text_around(reader: Reader, matrix: Matrix, below: list[int]) -> tuple[list[str], list[str]]:
    """Cell by cell, and line by line."""
    top = matrix.header_row
    side = matrix.label_columns[0]
    # Remarks under the matrix count, unless another block follows that they may be about.
    are_remarks = all(sum(cell != "" for cell in reader.rows[row]) <= 2 for row in below)
    remarks = [reader.rows[row] for row in below] if are_remarks else []
    margin = [cell for row in (top, *matrix.rows) for cell in reader.rows[row][: min(side, matrix.value_columns[0])]]
    others = [str(cell) for cell in (*margin, reader.rows[top][side]) if cell != ""]
    lines = [" ".join(str(cell) for cell in cells if cell != "") for cells in (*reader.rows[:top], *remarks)]
    reader.find_valuation_date(lines)
    cells = [*title_lines(reader, top), *(str(cell) for cell in itertools.chain(*remarks) if cell != ""), *others]
    return cells, [*lines, reader.sheet.name, *others]


def _years_along(reader: Reader, cells: list[Located], heading: str, titled: str | None) -> list[float]:
    heading = unit_of_times(reader, [cell for _, cell in cells], words(heading), titled)
    return [reader.years("the label", cell, row, heading) for row, cell in cells]


def _swaption_times(
    reader: Reader, axes: list[list[Located]], headings: tuple[str, str], lines: list[str], told: str | None
) -> list[list[float]]:
    """The expiries and the swap tenors of a matrix or a cube, from its two axes in the order of the sheet."""
    stated = stated_order(*map(words, headings)) if told is None else told == AXES[0]
    subjects = (SWAP_TENORS, EXPIRIES) if stated is False else (EXPIRIES, SWAP_TENORS)
    first, second = (
        _years_along(reader, cells, heading, stated_time_unit(lines, subject))
        for cells, heading, subject in zip(axes, headings, subjects, strict=True)
    )
    order = stated
    if told is None:
        usual = usual_order(*map(words, headings))
        order = expiries_come_first(reader, first, second, stated, usual, f"set --swaption-axes ({', '.join(AXES)})")
    text = f"{'expiries' if order else 'swap tenors'} down the side" + " (--swaption-axes)" * (stated is None)
    reader.account.settle(text, told=told, stated=stated is not None)
    return [first, second] if order else [second, first]


def from_matrix(
    reader: Reader, matrix: Matrix, label_count: int, tenors_across: bool, axes: str | None = None
) -> RawQuotes:
    check_size("quotes", len(matrix.rows) * len(matrix.value_columns), MAX_QUOTES, "thin them out")
    top = matrix.header_row
    header = reader.rows[top]
    places = [(row, column) for row in matrix.rows for column in matrix.value_columns]
    labels = matrix.label_columns[:label_count]
    titles, lines = _text_around(reader, matrix, account_for(reader, matrix, labels))
    down = [[(row, reader.rows[row][label]) for row, _ in places] for label in labels]
    across = [(top, header[column]) for _, column in places]
    corner = str(header[labels[0]])
    if tenors_across:
        times = _swaption_times(reader, [down[0], across], headings_of_matrix(reader, matrix), lines, axes)
    elif label_count == 2:
        times = _swaption_times(reader, down, (corner, str(header[labels[1]])), lines, axes)
    else:
        times = [_years_along(reader, down[0], corner, stated_time_unit(lines, ANY_TIMES))]
    extras: dict[str, tuple[str, list[Located]]] = {}
    if matrix.units_row is not None:
        extras["unit"] = ("", [(matrix.units_row, reader.rows[matrix.units_row][column]) for _, column in places])
    if matrix.period_column is not None:
        periods = [(row, reader.rows[row][matrix.period_column]) for row, _ in places]
        extras["period"] = (words(header[matrix.period_column]), periods)
    values = [[(row, reader.rows[row][column]) for row, column in places]]
    unread = [column for column in range(len(header)) if column not in (*labels, *matrix.value_columns)]
    strikes = None if tenors_across else across
    return RawQuotes(times, strikes, values, about_strikes(titles), "", titles, extras, lines, top, unread)

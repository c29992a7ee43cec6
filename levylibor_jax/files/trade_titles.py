"""Terms that a title states for all the trades under it, such as 'Index: Euribor 3M'."""

import dataclasses
import itertools
import re
from collections.abc import Iterator

from levylibor_jax.dates.indices import Index
from levylibor_jax.files.cells import words
from levylibor_jax.files.grids import Cell
from levylibor_jax.files.stated import stated_index
from levylibor_jax.files.tables import Table, role_of
from levylibor_jax.files.trade_columns import COLUMNS

# Above a table these words are about the report, or about the sum of the book.
_OF_THE_REPORT = ("name", "id", "type", "start", "end", "expiry", "period", "frequency", "notional")
_OF_THE_CURVE = re.compile(r"discount|curve|collateral|csa")


def _pairs(rows: list[list[Cell]]) -> Iterator[tuple[str, Cell]]:
    """Each 'key: value' in a cell, and each cell with the one after it."""
    for cells in rows:
        filled = [cell for cell in cells if cell != ""]
        for part in (part for cell in filled for part in re.split(r"[;,]\s", str(cell))):
            if pair := re.fullmatch(r"([^:=]+)[:=]\s*(\S.*)", part):
                yield pair[1].strip(), pair[2]
        if len(filled) == 2:
            yield str(filled[0]).rstrip(":= "), filled[1]


def _stated_terms(table: Table, model_index: Index | None) -> dict[str, tuple[str, Cell]]:
    """By role, the key and the value."""
    above = table.reader.rows[: table.header_row]
    pairs = ((role_of(key, COLUMNS), key, value) for key, value in _pairs(above))
    found = {role: (key, value) for role, key, value in pairs if role is not None and role not in _OF_THE_REPORT}
    texts = (str(cell) for cell in itertools.chain(*above) if not _OF_THE_CURVE.search(words(cell)))
    named = [index.name for index in stated_index(" ".join(texts))]
    if "index" not in found and len(named) == 1 and model_index is not None and named[0] != model_index.name:
        found["index"] = ("index", named[0])
    return found


def with_title_terms(table: Table, model_index: Index | None) -> Table:
    """Each such term as one more column, so that it is read, refused or set aside as a column is."""
    reader = table.reader
    trades = set(table.rows)
    for role, (key, value) in _stated_terms(table, model_index).items():
        if role in table:
            continue
        if words(key) in map(words, reader.unwanted):
            reader.ignore(f"the title's {key}")
            continue
        reader.note(f"{key} is {value} for every trade, as the title says")
        added = ((key if row == table.header_row else value if row in trades else "") for row in itertools.count())
        reader.rows = [[*cells, cell] for cells, cell in zip(reader.rows, added, strict=False)]
        columns = table.columns | {role: [len(table.headers)]}
        table = dataclasses.replace(table, headers=[*table.headers, words(key)], columns=columns)
    return table

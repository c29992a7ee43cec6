"""Terms that a title states for all the trades under it, such as 'Index: Euribor 3M'."""

import itertools
import re
from collections.abc import Iterator

from levylibor_jax.dates.indices import Index, currency_of
from levylibor_jax.files.sheets.cells import words
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.stated import other_currency, stated_index
from levylibor_jax.files.sheets.tables import SheetTable, role_of, title_lines
from levylibor_jax.files.trades.columns import COLUMNS

# Above a table these words are about the report, or about the sum of the book.
_OF_THE_REPORT = ("name", "id", "type", "start", "end", "expiry", "period", "frequency", "notional")
_OF_THE_CURVE = re.compile(r"discount|curve|collateral|csa")
_POSITIONS = "(caps|floors|swaptions|options|positions)"
_SOLD = re.compile(rf"\b(sold|written|short) {_POSITIONS}\b|\b{_POSITIONS} (sold|written)\b")


def _pairs(rows: list[list[Cell]]) -> Iterator[tuple[str, Cell]]:
    """Each 'key: value' in a cell, and each cell with the one after it."""
    for cells in rows:
        filled = [cell for cell in cells if cell != ""]
        for part in (part for cell in filled for part in re.split(r"[;,]\s", str(cell))):
            if pair := re.fullmatch(r"([^:=]+)[:=]\s*(\S.*)", part):
                yield pair[1].strip(), pair[2]
        if len(filled) == 2:
            yield str(filled[0]).rstrip(":= "), filled[1]


def _stated_terms(table: SheetTable, model_index: Index | None) -> dict[str, tuple[str, Cell]]:
    """By role, the key and the value."""
    above = table.reader.rows[: table.header_row]
    pairs = ((role_of(key, COLUMNS), key, value) for key, value in _pairs(above))
    found = {role: (key, value) for role, key, value in pairs if role is not None and role not in _OF_THE_REPORT}
    if model_index is None:
        return found
    texts = [str(cell) for cell in itertools.chain(*above) if not _OF_THE_CURVE.search(words(cell))]
    indices = [index.name for index in stated_index(" ".join(texts))]
    if len(indices) == 1 and indices[0] != model_index.name:
        found.setdefault("index", ("index", indices[0]))
    if currency := other_currency(texts, currency_of(model_index)):
        found.setdefault("currency", ("currency", currency))
    return found


def _refuse_unsigned_sales(table: SheetTable) -> None:
    """'Sold caps' may be the trades themselves, or what they hedge."""
    reader = table.reader
    titles = [line for line in title_lines(reader, table.header_row) if _SOLD.search(words(line))]
    if not titles or "side" in table:
        return
    amounts = (reader.amount(cell, row) for row, cell in table.cells("notional"))
    if all((amount or 0) >= 0 for amount in amounts) and not reader.sets_aside("side"):
        mend = f"add a column 'side', or, if they are long, set {reader.column_flag('ignore', 'side')}"
        raise reader.error(f"its title says {titles[0]!r}, but no trade is short; {mend}.")


def with_title_terms(table: SheetTable, model_index: Index | None) -> SheetTable:
    """Each such term as one more column, so that it is read, refused or set aside as a column is."""
    reader = table.reader
    for role, (key, value) in _stated_terms(table, model_index).items():
        if role in table or reader.sets_aside(key):
            continue
        reader.note(f"{key} is {value} for every trade, as the title says")
        table = table.with_column(role, key, value)
    _refuse_unsigned_sales(table)
    return table

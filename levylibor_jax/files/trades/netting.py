"""Which netting set each trade of a table is in."""

import re

from levylibor_jax.files.sheets.cells import as_name, is_missing, words
from levylibor_jax.files.sheets.tables import SheetTable

WHOLE_BOOK = "all trades"
_NETTING_SET = re.compile(r"netting( ?(set|agreement|group))?( ?(name|id|code|number|no|ref))?")
_COUNTERPARTY = re.compile(r"(counter ?party|cpty|cp|client|customer)( ?(name|id|code|number|no|ref|lei))?")


def _column(table: SheetTable, pattern: re.Pattern) -> int | None:
    offered = (column for column in table.unused() if column not in table.reader.ignored_columns)
    return next((column for column in offered if pattern.fullmatch(table.headers[column])), None)


def _names(table: SheetTable, column: int) -> list[str]:
    return [as_name(cell) for _, cell in table.column(column)]


def netting_sets_in(table: SheetTable, picked: str | None) -> tuple[str, ...]:
    """`picked` is the column that the user has named, if any."""
    reader = table.reader
    party = _column(table, _COUNTERPARTY)
    if picked is None:
        column = next((found for found in (_column(table, _NETTING_SET), party) if found is not None), None)
    elif (column := reader.column_named(picked, reader.rows[table.header_row])) is None:
        raise reader.error(f"there is no column {picked!r}.", table.header_row)
    if column is None:
        reader.assume(f"one netting set ({reader.column_flag('netting_set', 'HEADER')})")
        return (WHOLE_BOOK,) * len(table.rows)
    for row in (row for row, cell in table.column(column) if is_missing(cell)):
        raise reader.error(f"it has no {table.title(column)}; name its netting set, or one of its own.", row)
    table.used.add(column)
    reader.note(f"netting sets in column {table.title(column)}")
    names = _names(table, column)
    spellings: dict[str, str] = {}
    for row, name in zip(table.rows, names, strict=True):
        if (other := spellings.setdefault(words(name) or name, name)) != name:
            raise reader.error(
                f"the netting sets {other!r} and {name!r} look like one; spell them alike, or rename one.", row
            )
    if party is not None and picked is None:
        first: dict[str, str] = {}
        for row, name, party_name in zip(table.rows, names, _names(table, party), strict=True):
            if party_name and first.setdefault(name, party_name) != party_name:
                cause = f"the netting set {name!r} holds trades with {first[name]!r} and with {party_name!r}"
                raise reader.error(f"{cause}; give each counterparty its own.", row)
    return tuple(names)

"""Reading shocks from a user's table."""

from collections import defaultdict
from typing import Any

import numpy as np

from levylibor_jax.dates.labels import label_parts, tenor_label
from levylibor_jax.files.settings import ShockSettings, taking
from levylibor_jax.files.sheets.cells import Reader, as_name, is_missing
from levylibor_jax.files.sheets.choosing import read_sheets
from levylibor_jax.files.sheets.columns import Column
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.tables import SheetTable, find_table
from levylibor_jax.risk.shocks import Shock
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_SHOCKS, check_size

COLUMNS = {
    "name": Column(r"(shock|scenario)( name)?|name", "the rows of one name make up one shock", title="shock"),
    "time": Column(r"time|tenor|term|maturity|pillar|expiry", "where a move applies; empty is everywhere"),
    "rates": Column(
        r"(zero )?(rates?|curves?)( (move|shift|shock|change)s?)?", "the move of the zero rates, with its unit"
    ),
    "vols": Column(r"(normal )?vol(s|atilit(y|ies))?( (move|shift|shock|change)s?)?", "likewise of the normal vols"),
}


@taking(ShockSettings)
def read_shocks(settings: ShockSettings) -> list[Shock]:
    """From the columns `shock`, `rates` and `vols`. With a column `time`, the rows of one name make up one shock."""

    def read(reader: Reader) -> list[Shock]:
        table = find_table(reader, COLUMNS, [("rates", "vols")])
        check_size("rows of shocks", len(table.rows), MAX_SHOCKS, "take fewer")
        moves = {part: table.spreads(part) for part in ("rates", "vols")}
        times = [_time(table, row, cell) for row, cell in table.cells("time")]
        groups = defaultdict(list)
        for place, (row, cell) in enumerate(table.cells("name")):
            if cell == "" and times[place] is not None and "name" in table:
                raise reader.error("it has a time but no name; say which shock it is part of.", row)
            is_alone = cell == "" and times[place] is None
            groups[place if is_alone else as_name(cell)].append(place)
        shocks = [_shock(table, name, places, times, moves) for name, places in groups.items()]
        table.close_unless_numbers()
        reader.account.found.append(f"{len(shocks)} shocks")
        reader.assume("that they move zero rates and normal vols")
        return shocks

    return read_sheets(settings, read)[0]


def _time(table: SheetTable, row: int, cell: Cell) -> str | None:
    if is_missing(cell):
        return None
    if isinstance(cell, str) and all(map(label_parts, cell.lower().split("x"))):
        return cell
    return tenor_label(table.reader.years("time", cell, row, table.header("time")))


def _shock(table: SheetTable, name: str | int, places: list[int], times: list, moves: dict[str, np.ndarray]) -> Shock:
    parts: dict[str, Any] = {}
    for part, column in moves.items():
        given = [place for place in places if not np.isnan(column[place])]
        by_time = {times[place]: float(column[place]) for place in given}
        if len(by_time) < len(given) or (None in by_time and len(given) > 1):
            raise table.reader.error(
                f"the shock {name!r} moves {part} twice; give each row its own time.", table.rows[given[-1]]
            )
        parts[part] = by_time.get(None, by_time or 0.0)
    try:
        return Shock(**parts, name=name if isinstance(name, str) else "")
    except InputError as cause:
        raise table.reader.error(str(cause), table.rows[places[0]]) from None
